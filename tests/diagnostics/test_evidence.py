"""Bayes factors against exact ones, and what `simulate` and plots make of factors."""

import json
import subprocess

import numpy as np
import pytest
from scipy import stats

import pyprob_like as pp
from pyprob_like.distributions import Normal
from tests.cli.test_commands import COMMAND
from tests.monte_carlo import SIGMAS

DATA = {"y": [1.0, 2.0, 1.5]}


@pp.Model
def constant():
    pp.observe(Normal(np.full(3, pp.sample(Normal(0, 2), name="mu")), 1), name="y")


@pp.Model
def walk():
    position = 0
    for _ in range(3):
        position = pp.sample(Normal(position, 1), name="position")
        pp.observe(Normal(position, 1), name="y")


EXACT = {
    "constant": stats.multivariate_normal(cov=4 + np.eye(3)).logpdf(DATA["y"]),
    "walk": stats.multivariate_normal(cov=np.minimum.outer([1, 2, 3], [1, 2, 3]) + np.eye(3)).logpdf(DATA["y"]),
}


@pytest.mark.parametrize("method", ["lw", "smc"])
def test_bayes_factors_scatter_about_the_exact_one_by_their_errors(method):
    scores = []
    for seed in range(40):
        posteriors = {
            "walk": pp.infer(walk, DATA, method=method, num_samples=2000, seed=seed),
            "constant": pp.infer(constant, DATA, method="lw", num_samples=2000, seed=100 + seed),
        }
        log_factor, error = pp.compare(posteriors).log_bayes_factor("constant", "walk")
        scores.append((log_factor - (EXACT["constant"] - EXACT["walk"])) / error)
    assert np.mean(scores) == pytest.approx(0, abs=SIGMAS / 40**0.5)
    assert np.std(scores) == pytest.approx(1, abs=SIGMAS / 80**0.5)


def test_the_command_prints_the_same_table(tmp_path):
    posteriors = {"walk": pp.infer(walk, DATA, seed=0), "constant": pp.infer(constant, DATA, seed=1)}
    for label, posterior in posteriors.items():
        posterior.save(tmp_path / f"{label}.h5")
    comparison = pp.compare(posteriors)
    assert list(comparison.probabilities) == ["constant", "walk"]
    assert "times as probable under 'constant' as under 'walk'" in str(comparison)
    command = [COMMAND, "compare", "walk.h5", "constant.h5", "--json"]
    printed = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, check=True).stdout
    assert json.loads(printed) == comparison.to_dict()


def test_what_cannot_be_compared():
    first = pp.infer(walk, DATA, seed=0)
    for other, cause in [
        (pp.infer(constant, {"y": [1.0, None, 1.5]}, seed=0), "different data for 'y'"),
        (pp.infer(constant, DATA, method="mh", seed=0), "'other' has no evidence"),
        (-3.2, "maps text to posteriors"),
    ]:
        with pytest.raises(pp.ArgumentError, match=cause):
            pp.compare({"first": first, "other": other})
    with pytest.raises(pp.ArgumentError, match="two or more"):
        pp.compare({"first": first})


def test_an_unreliable_posterior_is_named():
    with pytest.warns(pp.InferenceWarning):
        few = pp.infer(walk, DATA, method="lw", num_samples=20, seed=0)
    with pytest.warns(pp.InferenceWarning, match="the posterior for 'few' is not reliable"):
        comparison = pp.compare({"many": pp.infer(constant, DATA, seed=0), "few": few})
    assert "Do not trust" in str(comparison)


def positive():
    x = pp.sample(Normal(0, 1), name="x")
    pp.factor(0 if x > 0 else -np.inf)
    pp.observe(Normal(x, 1), name="y")


@pytest.mark.parametrize("is_stored", [False, True])
def test_simulate_says_that_a_factor_ruled_traces_out(is_stored, tmp_path):
    with pytest.warns(pp.InferenceWarning, match=r"A factor ruled out \d+ of the 200 traces"):
        traces = pp.simulate(positive, 200, seed=0, path=tmp_path if is_stored else None)
    if not is_stored:
        assert traces["x"].min() < 0 < traces.take(traces.finished)["x"].min()


def test_simulate_says_that_soft_factors_are_not_applied():
    with pytest.warns(pp.InferenceWarning, match="as if the simulator had no factor"):
        pp.simulate(lambda: pp.factor(-(pp.sample(Normal(0, 1), name="x") ** 2)), 20, seed=0)


def test_the_prior_in_a_plot_has_nothing_that_a_factor_rules_out():
    [axes] = [axes for axes in pp.infer(positive, {"y": 1}, seed=0).plot().axes if axes.has_data()]
    [prior] = [patch.get_data() for patch in axes.patches if patch.get_label() == "prior"]
    below_zero = prior.values[prior.edges[1:] <= 0]
    assert len(below_zero)
    assert not below_zero.any()
