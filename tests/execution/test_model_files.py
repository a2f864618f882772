"""Models from TOML files."""

import json
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pyprob_like as pp
from pyprob_like.cli.models import find_model
from pyprob_like.programs.outputs import OutputReader, interpolated
from pyprob_like.programs.templates import Template
from tests.models import ROOT, unreliable
from tests.monte_carlo import assert_evidence, assert_moments

pytestmark = pytest.mark.usefixtures("folders")

LINE = """
command = ["awk", "-v", "slope={{slope}}", "-f", "line.awk", "times.txt"]
copy = ["line.awk"]
[templates]
"times.txt" = "times.template"
[covariates]
t = [[1, 2, 3], [0.5]]
[priors]
slope = { distribution = "Normal", loc = 0, scale = 1 }
[outputs.y]
file = "out.csv"
column = "y"
size = "t"
noise = { distribution = "Normal", scale = 2 }
"""


@pytest.fixture
def write(tmp_path):
    """Writes the model of a line, with some text replaced, and returns its path."""
    (tmp_path / "times.template").write_text(r"{{t|\n}}")
    (tmp_path / "line.awk").write_text('BEGIN { print "t,y" > "out.csv" } { print $1 "," slope * $1 > "out.csv" }')

    def write(old="", new="", text=LINE):
        assert old in text
        (tmp_path / "line.toml").write_text(text.replace(old, new, 1))
        return tmp_path / "line.toml"

    return write


@unreliable
@pytest.mark.slow
def test_ngspice_gives_the_posterior_of_a_grid(tmp_path):
    folder = ROOT / "simulators/diode"
    assert len((folder / "diode.toml").read_text().splitlines()) <= 25
    data = json.loads((folder / "observations.json").read_text())
    # One run of ngspice, with none of our code, sweeps a circuit that has a diode for each point of the grid.
    log_saturation, resistance = (a.ravel() for a in np.meshgrid(np.linspace(-10.5, -9.5, 21), np.arange(3.1, 9, 0.2)))
    lines = ["grid", "V in 0 0"]
    for i, (s, r) in enumerate(zip(log_saturation, resistance, strict=True)):
        lines += [f"V{i} in n{i} 0", f"D{i} n{i} 0 m{i}", f".model m{i} D(IS={10**s} RS={r} N=1.5)"]
    saves = [f"wrdata grid.txt i(V{i})" for i in range(len(resistance))]
    lines += [".control", "dc V 0.6 1.0 0.1", "set appendwrite", *saves, "quit", ".endc", ".end"]
    subprocess.run(["ngspice", "-n", "-b"], input="\n".join(lines), text=True, cwd=tmp_path, capture_output=True)
    currents = np.loadtxt(tmp_path / "grid.txt")[:, 1].reshape(-1, 5)
    mass = stats.lognorm(0.15, scale=currents).pdf(data["current"]).prod(axis=1)
    mass *= stats.norm(-10, 0.15).pdf(log_saturation) * 0.05 / 30

    posterior = pp.infer(folder / "diode.toml", data, method="lw", num_samples=400, seed=0)
    for name, grid in {"log_saturation": log_saturation, "resistance": resistance}.items():
        mean = np.average(grid, weights=mass)
        assert_moments(posterior, name, mean, np.average((grid - mean) ** 2, weights=mass) ** 0.5)
    assert_evidence(posterior, np.log(mass.sum()))


@unreliable
def test_a_line_with_covariates(write):
    posterior = pp.infer(str(write()), {"t": [1, 2], "y": [1, 2]}, method="lw", num_samples=200, seed=0)
    assert_moments(posterior, "slope", 5 / 9, 2 / 3)
    assert posterior.predict(3, covariates={"t": [1, 2, 3, 4]})["y"].shape == (3, 4)


def test_values_are_data_and_a_seed_repeats_the_noise(write, tmp_path):
    text = """
command = ["awk", "BEGIN { srand(ENVIRON[\\"SEED\\"] + 0) } { print; print \\"r = \\" rand() > \\"r.txt\\" }"]
stdin = "input.template"
env = { SEED = "{{seed}}" }
[covariates]
label = ["{{n}} $(exit 1); `x`"]
[priors]
rate = { distribution = "Truncated", dist = { distribution = "Normal", loc = 3, scale = 1 }, low = 1 }
n = { distribution = "Poisson", rate = "rate" }
[outputs]
count = { key = "{{n}} $(exit 1); `x`.0.n", integer = true }
r = { file = "r.txt", pattern = 'r = (\\S+)' }
"""
    (tmp_path / "input.template").write_text('{"{{label}}": [{"n": {{n}}}]}')
    first, again = (pp.simulate(pp.Model(write(text=text), limits=pp.Limits(batch=8)), 8, seed=0) for _ in range(2))
    assert first["count"].dtype == np.int64
    assert np.array_equal(first["count"], first["n"])
    assert np.array_equal(first["r"], again["r"])
    assert len(set(first["r"])) == 8


def test_it_serves_wherever_a_model_does(write, tmp_path):
    model = find_model(str(write()))
    assert pickle.loads(pickle.dumps(model)).fingerprint() == model.fingerprint()
    with ThreadPoolExecutor(2) as executor:
        assert len(pp.simulate(write(), 5, executor=executor)) == 5
    assert pp.Model(write("copy", 'timeout = 5\non_failure = "discard"\ncopy')).fingerprint() == model.fingerprint()
    assert pp.Model(tmp_path / "line.toml").on_failure == "discard"
    assert pp.Model(write("scale = 2", "scale = 3")).fingerprint() != model.fingerprint()
    for name in ("line.awk", "times.template"):
        digest = pp.Model(write()).code_digest()
        (tmp_path / name).write_text((tmp_path / name).read_text() + "\n")
        assert pp.Model(write()).code_digest() != digest


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[priors]", "[priors", "not valid TOML.*line 8"),
        ("[priors]", "[prior]", "prior is no key.*Did you mean 'priors'"),
        ("[priors]", "[priors]\ntimeout = 5", "priors.timeout must be a table"),
        ('size = "t"', "timeout = 5", "outputs.y.timeout is no key.*above its first table"),
        ("copy", 'timeout = "long"\ncopy', "timeout must be a number"),
        ("copy", 'on_failure = "skip"\ncopy', "on_failure must be"),
        ('"awk"', '"{{slope}}"', "command must begin with the name of a program"),
        ('"awk"', '"./absent"', "command names './absent', which cannot be read"),
        ("{{slope}}", "{{slop}}", r"command\[2\] has {{slop}}.*Did you mean 'slope'"),
        ("{{slope}}", "{{slope.__class__}}", "is none of"),
        ("{{slope}}", "{{slope:{t}}}", "a placeholder is like"),
        ("{{slope}}", "1", "priors.slope is never used"),
        ('["line.awk"]', '["absent"]', "copy has 'absent'"),
        ('"times.template"', '"absent"', 'templates."times.txt" cannot be read'),
        ('"times.txt" =', '"../times.txt" =', "templates.*inside the program's own folder"),
        ("[0.5]]", '"a"]', "covariates.t is not a valid list"),
        ('"Normal", loc', '"Normle", loc', "priors.slope.distribution.*Did you mean 'Normal'"),
        ("loc = 0", "mean = 0", "priors.slope.mean is no key. Those here are distribution, loc, scale"),
        ("loc = 0", 'loc = "1 + 1"', "priors.slope.loc is '1 . 1', and must be a number"),
        ("scale = 1", "scale = -1", "priors.slope is not a valid Normal"),
        ("[outputs.y]", "[outputs.t]", "outputs.t needs a name"),
        ('column = "y"', "column = 0", "outputs.y.column must be above zero"),
        ('column = "y"', 'column = "y"\nkey = "y"', "outputs.y has both column and key"),
        ('column = "y"', 'pattern = "y"', "outputs.y.pattern needs one group"),
        ("scale = 2", "loc = 0, scale = 2", "outputs.y.noise does not use the program's value"),
        ("scale = 2", "scale = 2, low = 1", "noise.low is no parameter of Normal. For a detection limit"),
        ('size = "t"', 'interpolate = { at = "t" }', "interpolate needs the column of the grid"),
        ('size = "t"', 'interpolate = { column = 1, at = "y" }', "interpolate.at is 'y', which is no covariate"),
    ],
)
def test_a_mistake_is_named_by_its_key(write, old, new, words):
    with pytest.raises(pp.ArgumentError, match=words):
        pp.Model(write(old, new))


@pytest.mark.parametrize(
    ("printed", "words"),
    [
        (r"t,y\n1,*****", r"has '\*+' in place of a number"),
        (r"t,y\n1,nan", "nan in place of a finite number"),
        (r"t,y\n1", "a row of 1 cells"),
        (r"t,y\n1,2\n2,3", "2 numbers in place of 1"),
        ("", "no column with the title 'y'"),
    ],
)
def test_garbled_output_fails_the_execution(write, tmp_path, printed, words):
    (tmp_path / "line.awk").write_text(f'BEGIN {{ print "{printed}" > "out.csv"; print "diverged" > "/dev/stderr" }}')
    with pytest.raises(pp.SimulatorError, match=rf"(?s)outputs.y, and its file 'out.csv'.*{words}.*\| diverged"):
        pp.infer(write(), {"t": [1], "y": [1]})


@pytest.mark.parametrize(
    ("text", "where"),
    [
        ('\ufeffResults for y, in mm\r\n"t","y"\r\n1,1.5\r\n\r\n2,-2e3\r\n', {"column": "y"}),
        ("t;y\n1;1,5\n2;-2000\n", {"column": "y"}),
        ("#  t   y\n  1  0.15D+01\n# a note\n  2  -.2+004\n", {"column": "y"}),
        ("t\ty\n1\t1.5\n2\t-2000\n", {"column": 2, "skip": 1}),
        ("1.5, -2000\n", {}),
        ('{"rows": [{"y": 1.5}, {"y": -2000}]}', {"key": "rows.y"}),
    ],
)
def test_outputs_as_programs_write_them(text, where):
    assert OutputReader(**where)(text).tolist() == [1.5, -2000]


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2), st.sampled_from(["", "|,", r"|\n"]))
def test_numbers_come_back_to_the_last_bit(numbers, separator):
    text = Template("{{x" + separator + "}}", ["x"]).fill({"x": np.array(numbers)})
    assert OutputReader()(text).tolist() == numbers


def test_formats():
    values = {"x": np.array([[1.0, 2], [3, 4]]), "n": 7}
    assert Template("{{ n:03d }}{{x[1]:5.1f|;}}{\n{{x:g}}", values).fill(values) == "007  3.0;  4.0{\n1 2\n3 4"


@pytest.mark.slow
def test_the_command_line():
    arguments = ["inspect", ROOT / "simulators/diode/diode.toml", "--num-traces", "5", "--timeout", "60", "--json"]
    done = subprocess.run([sys.executable, "-m", "pyprob_like", *arguments], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["hidden_randomness"] == "no"


def test_a_detection_limit_keeps_the_median_of_the_noise(write):
    noise = '{ distribution = "Censored", low = 3, dist = { distribution = "LogNormal", scale = 0.5 } }'
    model = write('{ distribution = "Normal", scale = 2 }', noise, LINE.replace("loc = 0", "loc = 20"))
    log_density = pp.Target(model, {"t": [1, 2], "y": ["<3", 5]}).log_density({"slope": np.array([2.0])})
    likelihood = stats.lognorm(0.5, scale=2).logcdf(3) + stats.lognorm(0.5, scale=4).logpdf(5)
    assert log_density == pytest.approx([stats.norm(20).logpdf(2) + likelihood])
    with pytest.raises(pp.SimulatorError, match="gives 0, and the median of LogNormal noise must be above zero"):
        pp.infer(model, {"t": [0, 2], "y": ["<3", 5]}, method="lw", num_samples=2, seed=0)


@pytest.mark.parametrize(("at", "expected"), [('"t"', [1, 3]), ("[2.5, 0]", [2.5, 0])])
def test_a_column_on_the_programs_own_grid(write, tmp_path, at, expected):
    (tmp_path / "times.template").write_text("0\n0.7\n{{t[-1]}}\n")
    text = LINE.replace("[[1, 2, 3], [0.5]]", "[[1, 3]]").rpartition("noise")[0]
    traces = pp.simulate(write('size = "t"', f'interpolate = {{ column = "t", at = {at} }}', text), 2, seed=0)
    assert np.allclose(traces["y"], np.outer(traces["slope"], expected), atol=1e-4)
    with pytest.raises(pp.SimulatorError, match=r"3 numbers in place of 2. If it has a grid of its own, add interp"):
        pp.simulate(write(text=text), 1, seed=0)


def test_interpolation_at_a_jump_and_at_the_ends():
    grid, values = np.array([0, 1, 1, 1.9999]), np.array([0, 2, 5, 5.0])
    assert interpolated(grid, values, [0.5, 1, 2]).tolist() == [1, 5, 5]
    for point in (-0.1, 2.1, np.nan):
        with pytest.raises(ValueError, match=f"grid from 0 to 1.9999, which does not reach {point}"):
            interpolated(grid, values, [1, point])
    with pytest.raises(ValueError, match=r"falls from 1.9999 to 1"):
        interpolated(grid[::-1], values, 1)
