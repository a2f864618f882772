import math

import numpy as np
import pytest
from arviz_stats.base import array_stats
from hypothesis import given
from hypothesis import strategies as st

from pyprob_like.inference.results import Diagnostics
from pyprob_like.inference.weights import Weights

log_weights = st.lists(st.floats(-800, 800) | st.just(-math.inf), min_size=1, max_size=60).filter(
    lambda logs: max(logs) > -math.inf
)


def concerns(logs):
    return " ".join(Diagnostics.of_weights("lw", Weights(logs), np.arange(len(logs))).concerns)


@pytest.mark.parametrize("shift", [0, 1000, -1000])
def test_ess_does_not_depend_on_the_scale(shift):
    weights = Weights(np.log([2, 2, 4]) + shift)
    assert weights.ess == pytest.approx(8 / 3)
    assert weights.normalised == pytest.approx([0.25, 0.25, 0.5])
    assert weights.log_mean == pytest.approx(math.log(8 / 3) + shift)


@given(log_weights, st.integers(1, 200), st.integers(0, 99))
def test_resampling_gives_each_its_share(logs, n, seed):
    weights = Weights(logs)
    counts = np.bincount(weights.resample(n, np.random.default_rng(seed)), minlength=len(logs))
    assert np.all(np.abs(counts - n * weights.normalised) < 1 + 1e-9)
    assert not counts[weights.normalised == 0].any()
    assert 1 - 1e-9 <= weights.ess <= len(logs) + 1e-9
    assert weights.pareto_k() != math.inf


@pytest.mark.parametrize("k", [0.2, 0.5, 1.0])
def test_pareto_k_recovers_a_known_tail_and_agrees_with_arviz(k):
    logs = k * np.random.default_rng(0).exponential(size=100_000)
    assert Weights(logs).pareto_k() == pytest.approx(k, abs=4.5 * (1 + k) / (3 * 100_000**0.5) ** 0.5)
    assert Weights(logs).pareto_k() == pytest.approx(array_stats.pareto_khat(np.exp(logs)[None], r_eff=1, tail="right"))


def test_a_heavy_tail_is_flagged_although_the_ess_looks_fine():
    logs = np.log1p(0.01 * np.random.default_rng(0).pareto(1.0, size=10_000))
    assert Weights(logs).ess > 1000
    assert "heavy tail" in concerns(logs)


def test_a_heavy_tail_on_a_rare_branch_is_flagged_among_equal_weights():
    logs = np.concatenate([np.zeros(9900), np.log1p(np.random.default_rng(0).pareto(0.8, size=100))])
    assert "heavy tail" in concerns(logs)


def test_few_effective_samples_are_flagged():
    assert "effective sample size is 99.0" in concerns(np.where(np.arange(10_000) < 99, 0, -np.inf))
    assert concerns(np.zeros(100)) == ""


def test_a_few_distinct_weights_are_no_tail():
    rng = np.random.default_rng(0)
    logs = rng.choice([0.0, 1.0, 3.0], p=[0.9, 0.09, 0.01], size=10_000) + 1e-15 * rng.normal(size=10_000)
    assert Weights(logs).pareto_k() == -math.inf
    assert concerns(logs) == ""


def test_a_ripple_on_equal_weights_is_no_concern():
    logs = np.log1p(np.minimum(1e-6 * np.random.default_rng(0).pareto(0.7, size=10_000), 2))
    assert Weights(logs).pareto_k() > 1
    assert concerns(logs) == ""
