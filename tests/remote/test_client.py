"""Building with the client library, and running with no controller."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import pyprob_like as pp
from pyprob_like.remote.compiling import CLIENT
from tests.command import run_forked
from tests.distributions.cases import PAIRS
from tests.models import ROOT
from tests.monte_carlo import SIGMAS
from tests.remote.conftest import COMMAND

EXAMPLES = dict(re.findall(r"```(c|cpp|fortran)\n(.*?)```", (ROOT / "docs/remote.md").read_text(), re.DOTALL))
FILES = {"c": "counts.c", "cpp": "counts.cpp", "fortran": "counts.f90"}

FORTRAN = """
program main
  use pyprob_like
  call ppl_main("arrays", simulate)
contains
  subroutine simulate()
    real(dp) :: loc(2, 3), x(2, 3), u
    real(dp), allocatable :: times(:), table(:, :)
    character(len=9) :: arm
    call random_number(u)
    call ppl_covariate_array([u, u], "times", times)
    call ppl_covariate_array(ppl_normal(reshape([0.0_dp], [1, 1]), 1.0_dp), "table", table)
    arm = ppl_covariate_category([character(len=9) :: "placebo", "high dose"], "arm")
    u = ppl_covariate(1.0_dp, "dose") + ppl_covariate(ppl_uniform(0.0_dp, 1.0_dp), "age")
    call ppl_tag([times, table(:, 1), u, real(len_trim(arm), dp)], "inputs")
    loc = reshape([0, 10, 20, 30, 40, 50], [2, 3])
    call ppl_sample_array(ppl_normal(loc, 0.01_dp), "x", x)
    call ppl_tag(x(2, 1:3:2), "strided")
    call ppl_tag(ppl_observed(ppl_categorical([0.0_dp, 1.0_dp]), "k"), "seen")
    call ppl_observe(ppl_normal(0.0_dp, 1.0_dp), "written", 0.0_dp)
    call ppl_factor(-2.0_dp)
    call ppl_rejection("positive")
    do
      u = ppl_sample(ppl_von_mises(0.0_dp, 1.0_dp), "angle")
      if (.not. ppl_retry("positive", u > 0)) exit
    end do
    u = ppl_sample(ppl_censored(ppl_mixture([ppl_truncated(ppl_normal(0.0_dp, 1.0_dp), high=-1.0_dp), &
      ppl_truncated(ppl_exponential(1.0_dp), 3.0_dp)], [1.0_dp, 3.0_dp]), -1.0_dp, 3.0_dp), "nested")
    call ppl_sample_array(ppl_dirichlet(loc + 1), "shares", loc)
    call ppl_sample_array(ppl_multinomial(4.0_dp, loc(:, 1)), "counts", loc(:, 2))
    call ppl_sample_array(ppl_multivariate_normal(loc(:, 2), 1d-8 * reshape([1, 0, 0, 1], [2, 2])), "near", loc(:, 3))
    if (ppl_sample(ppl_bernoulli(0.2_dp), "fails", control=.false.) > 0) call ppl_fail("dry")
    call ppl_tag(real(rand(), dp), "legacy")
    call random_number(u)
    call ppl_result(u)
  end subroutine
end program
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def assert_counts_posterior(program, folder):
    (folder / "data.csv").write_text("count\n3\n1\n4\n")
    options = ["--observations", "data.csv", "--num-samples", "2000", "--seed", "0", "--json"]
    content = json.loads(run_forked(folder, "infer", "--command", program, *options).stdout)
    assert content["variables"]["rate"]["mean"] == pytest.approx(10 / 4, abs=SIGMAS * (10 / 16 / content["ess"]) ** 0.5)


@pytest.mark.parametrize("language", FILES)
def test_the_documented_example_builds_with_the_printed_line(build, tmp_path, language):
    (tmp_path / FILES[language]).write_text(EXAMPLES[language])
    # Other tests have the optimised library.
    line = run(COMMAND, "compile-line", FILES[language]).strip() + " -O0"
    if language == "cpp":
        # scripts/check-install runs this line with the library's source.
        line = line.replace(str(CLIENT / "src/pyprob_like.cpp"), str(build.library()))
    run("sh", input=line, cwd=tmp_path)
    assert run("./counts", cwd=tmp_path).startswith("rate = ")
    assert_counts_posterior("./counts", tmp_path)


def test_cmake_and_the_abi(tmp_path):
    for language, file in FILES.items():
        (tmp_path / file).write_text(EXAMPLES[language])
    (tmp_path / "CMakeLists.txt").write_text(f"""
cmake_minimum_required(VERSION 3.16)
project(counts C CXX Fortran)
add_subdirectory({run(COMMAND, "client-path").strip()} pyprob_like)
add_executable(in_c counts.c)
target_link_libraries(in_c pyprob_like::client)
target_compile_options(in_c PRIVATE -std=c99 -pedantic -Wall -Werror)
add_executable(in_fortran counts.f90)
target_link_libraries(in_fortran pyprob_like::fortran)
""")
    run("cmake", "-B", "build", "-DBUILD_SHARED_LIBS=ON", cwd=tmp_path)
    run("cmake", "--build", "build", cwd=tmp_path)
    for program in ("build/in_c", "build/in_fortran"):
        assert_counts_posterior(program, tmp_path)
    symbols = run("nm", "--dynamic", "--defined-only", tmp_path / "build/pyprob_like/libpyprob_like_client.so")
    names = "size sample_at observe_at factor_at tag_array result_array fail seed unrecorded_seed serve run"
    names += " covariate_from covariate_among covariate_seed shape_at rejection_at retry_at standalone"
    names += " random_bits random_uniform random_normal"
    assert set(re.findall(r" T (\w+)", symbols)) == {f"ppl_{name}" for name in names.split()}


def test_fortran_arrays_failures_and_random_number(build, tmp_path):
    (tmp_path / "arrays.f90").write_text(FORTRAN)
    model = pp.RemoteModel.launch(build(tmp_path / "arrays.f90"), on_failure="discard")
    design = {"times": [1, 2, 3], "table": [[4, 5, 6], [0, 0, 0]], "arm": "placebo", "dose": 5, "age": 3}
    with model, pytest.warns(pp.InferenceWarning, match="failed: dry"):
        posterior = pp.infer(model, {"k": 1} | design, num_samples=500, seed=0)
    assert posterior.mean("inputs") == pytest.approx([1, 2, 3, 4, 5, 6, 8, 7])
    assert posterior.mean("x") == pytest.approx(np.arange(0, 60, 10).reshape(3, 2), abs=0.01)
    assert np.array_equal(posterior["strided"], posterior["x"][:, ::2, 1])
    assert posterior.mean("seen") == 1
    assert posterior["angle"].min() > 0
    assert posterior.mean("nested") == pytest.approx(2, abs=SIGMAS * (3 / posterior.ess) ** 0.5)
    assert np.allclose(posterior["shares"].sum(axis=2), 1)
    assert posterior.mean("near").sum() == pytest.approx(4, abs=1e-3)
    assert posterior.log_weights.max() == pytest.approx(stats.norm.logpdf(0) - 2)
    assert stats.kstest(posterior["legacy"].compressed(), "uniform").pvalue > 1e-4
    assert stats.kstest(posterior.results.compressed(), "uniform").pvalue > 1e-4


def test_with_no_controller_it_draws_from_the_prior(cases):
    draws, rng = defaultdict(list), np.random.default_rng(0)
    for line in run(cases, "many_families", env=os.environ | {"PYPROB_LIKE_SEED": "1"}).splitlines():
        name, _, *values = line.split()
        draws[name].extend(map(float, values))
    twins = {type(dist).__name__: twin for dist, twin in PAIRS} | {
        "far": stats.truncnorm(50, 51),
        "narrow": stats.truncnorm(-0.2, 0.3),
        "mean": stats.nbinom(0.3, 0.3 / 2000.3),
        "grid": stats.norm(np.tile(np.repeat([0, 100], 3), 4000), np.tile([1, 2, 3], 8000)),
    }
    for name, twin in twins.items():
        x = np.array(draws[name])
        uniform = twin.cdf(x) - (rng.random(len(x)) * twin.pmf(x) if hasattr(twin, "pmf") else 0)
        assert stats.kstest(uniform, "uniform").pvalue > 1e-4, name


def test_outputs_with_no_noise(launch, cases):
    model = launch("forked", "no_noise")
    posterior = pp.infer(model, {"whole": 2, "near": 3, "real": None}, num_samples=1200, seed=0)
    assert posterior.quantile("x", [0, 1]) == pytest.approx([2.5, 3], abs=0.03)
    with pytest.raises(pp.InferenceError, match="'real' is an Exact real number"):
        pp.infer(model, {"whole": None, "near": None, "real": 1})
    x, whole, near, real = (float(line.split()[2]) for line in run(cases, "no_noise").splitlines()[:4])
    assert (whole, real, abs(near - x) <= 0.5) == (int(x), x, True)


def test_default_addresses_come_from_the_source(launch):
    first, second, third = pp.simulate(launch("forked", "call_sites"), 1).columns
    file, _, line = first.prefix.split(":")
    assert (file, second.prefix) == ("cases.cpp", f"cases.cpp:operator():{int(line) + 1}")
    assert (third.prefix, third.name) == ("elsewhere", "c")


def test_the_committed_bindings_are_those_of_the_schema(tmp_path):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    copy = shutil.copytree(CLIENT.parent, tmp_path / "pyprob_like/remote")
    run(tmp_path / "scripts/bindings")
    for file in ("generated/ppx_generated.py", "client/src/ppx_generated.h"):
        # Names and slots, which unlike the code around them are the same from any version of flatc.
        fields = [set(re.findall(r"VT_\w+ = \d+|def \w+Add\w+", (r / file).read_text())) for r in (copy, CLIENT.parent)]
        assert fields[0] == fields[1] != set()


def test_the_wheel_has_the_client_s_source(tmp_path):
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    shutil.copytree(ROOT / "pyprob_like", tmp_path / "pyprob_like")
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--quiet", ".", cwd=tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        shipped = set(wheel.namelist())
    needed = [ROOT / "pyprob_like/py.typed", CLIENT.parent / "ppx.fbs", *filter(Path.is_file, CLIENT.rglob("*"))]
    assert {str(file.relative_to(ROOT)) for file in needed} <= shipped
