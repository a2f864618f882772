"""The R package. It has a column in test_matrix.py, and a case in test_covariates.py too."""

import json
import re
import subprocess
import tarfile

import numpy as np
import pytest
from scipy import integrate, stats
from typer.testing import CliRunner

import pyprob_like as pp
from pyprob_like.cli.simulator_side import app
from tests import exact
from tests.models import ROOT, unreliable
from tests.monte_carlo import assert_evidence, assert_moments
from tests.remote.conftest import PROGRAMS

# The first to run installs the package.
pytestmark = [unreliable, pytest.mark.slow]
EXAMPLE = ROOT / "simulators/reed_frost_r"


def test_the_command_writes_a_package_that_stands_alone(tmp_path):
    with tarfile.open(CliRunner().invoke(app, ["r-package", str(tmp_path / "new")]).stdout.strip()) as archive:
        assert "pyproblike/src/library/src/pyprob_like.cpp" in archive.getnames()
        assert f"Version: {pp.__version__}\n" in archive.extractfile("pyproblike/DESCRIPTION").read().decode()


def test_the_documented_example_runs_by_itself(rscript, tmp_path):
    (tmp_path / "counts.R").write_text(re.search(r"```r\n(.*?)```", (ROOT / "docs/r.md").read_text(), re.DOTALL)[1])
    lines = subprocess.check_output([*rscript, tmp_path / "counts.R"], text=True).splitlines()
    assert [line.split()[0] for line in lines] == ["area", "density", "count", "result"]


def test_at_the_console_set_seed_works_and_mistakes_are_errors(rscript):
    lines = subprocess.check_output([*rscript, PROGRAMS / "cases.R", "console"], text=True).splitlines()
    causes = ["at 'x', scale must be positive", "do not broadcast", "such as ppl_normal", "must be numbers"]
    causes += ["with ppl_covariate_array", "must be in a list", "as a factor", "is empty"]
    assert all(cause in line for cause, line in zip(causes, lines, strict=True))


def test_the_families_are_those_of_r(launch):
    posterior = pp.infer(launch("r", "families"), method="lw", num_samples=2, seed=0)
    assert posterior.log_weights == pytest.approx(posterior.results)


def test_a_matrix_keeps_its_indices(launch):
    posterior = pp.infer(launch("r", "arrays"), {"counts": [3, 1]}, method="lw", num_samples=2, seed=0)
    assert posterior.mean("x") == pytest.approx(np.array([[1, 3, 5], [2, 4, 6]]))
    assert np.array_equal(posterior["x"], posterior.results)
    assert np.array_equal(posterior["x"][:, 1], posterior["second_row"])
    assert posterior["seen"].tolist() == [[3, 1]] * 2


def test_covariates_come_back_as_text_and_as_logicals(launch):
    data = {"sites": ["é", "é", "far west"], "open": [True, False, True]}
    assert pp.infer(launch("r", "typed"), data, method="lw", num_samples=2).results.tolist() == [[2, 8, 0]] * 2


def test_copies_of_a_particle_get_noise_of_their_own_and_replays_repeat_it(launch):
    model, data = launch("r", "noisy_walk"), [2.5, 0.5, 2.0]
    posterior = pp.infer(model, {"y": data}, method="smc", num_samples=300, seed=0)
    means, stds, log_evidence = exact.kalman(data, persistence=1, noise=1)
    assert_moments(posterior, None, means, stds)
    assert_evidence(posterior, log_evidence)
    assert len(set(posterior.results[:, 0])) < len(set(posterior.results[:, 2]))
    assert set(np.ravel(posterior.predict(10, model=model, seed=0).results)) <= set(posterior.results.ravel())


def test_noise_in_and_after_a_rejection_loop_repeats_without_the_rejected_tries(launch):
    model = launch("r", "positive")
    posterior = pp.infer(model, {"y": 1}, method="lw", num_samples=20, seed=0)
    assert posterior["x"].min() > 0
    assert len(set(posterior["noise"].ravel())) == 40
    assert set(posterior.predict(20, model=model, seed=0)["noise"].ravel()) <= set(posterior["noise"].ravel())


def test_an_error_fails_its_execution_with_its_message(launch):
    with pytest.warns(pp.InferenceWarning, match=r"in solve_it\(\), the solver diverged"):
        posterior = pp.infer(
            launch("r", "troubled", on_failure="discard"), {"y": 0}, method="lw", num_samples=20, seed=0
        )
    assert np.array_equal(posterior["t"] > 0.5, posterior.weights == 0)
    with pytest.raises(pp.SimulatorError, match="R left the simulator without returning"):
        pp.simulate(launch("r", "aborts"), 1)


def reed_frost_likelihood(r0, contacts, reported):
    """The forward algorithm over the numbers of susceptibles and of cases."""
    counts = np.arange(contacts + 1)
    forward = np.zeros((contacts + 1, contacts + 1))
    forward[contacts, 1] = 1
    # By susceptibles, cases and new cases.
    moves = stats.binom.pmf(counts, counts[:, None, None], -np.expm1(-r0 * counts[:, None] / contacts))
    for count in reported:
        joint = np.einsum("sc,scn->sn", forward, moves) * stats.poisson.pmf(count, 0.8 * counts + 0.1)
        forward = np.column_stack([np.roll(joint[:, new], -new) for new in counts])
    return forward.sum()


def test_the_reed_frost_example_is_exact(rscript):
    data, grid = json.loads((EXAMPLE / "observations.json").read_text()), np.linspace(0, 10, 101)
    likelihood = [reed_frost_likelihood(r0, data["contacts"], data["reported"]) for r0 in grid]
    joint = stats.gamma.pdf(grid, 4, scale=0.5) * likelihood
    evidence, first, second = (integrate.simpson(joint * grid**power, x=grid) for power in range(3))
    with pp.RemoteModel.launch([*rscript, EXAMPLE / "reed_frost.R"]) as model:
        posterior = pp.infer(model, data, method="lw", num_samples=230, seed=0)
    assert_moments(posterior, "R0", first / evidence, np.sqrt(second / evidence - (first / evidence) ** 2))
    assert_evidence(posterior, np.log(evidence))
