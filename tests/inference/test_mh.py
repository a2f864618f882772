import random
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Gamma, Normal, Poisson, Uniform
from pyprob_like.inference.coordinates import to_z
from pyprob_like.inference.methods import tuning
from simulators.influenza import influenza
from tests.models import bounded_readings, broken_above_half, g, g_with_global, unreliable, vectorized
from tests.monte_carlo import assert_expectation, assert_moments
from tests.test_reference_models import COUNTS, check_influenza

mh = partial(pp.infer, method="mh", seed=0, num_samples=3000)


def test_influenza_converges_with_default_settings():
    posterior = pp.infer(influenza.vectorized, {"in_bed": COUNTS}, method="mh", seed=0)
    found = posterior.diagnostics
    assert posterior.reliable
    assert posterior.r_hat < 1.01
    assert min(posterior.ess, found.ess_tail) > 2000
    assert (len(posterior), found.chains) == (10_000, 64)
    assert 0.1 < found.acceptance["block"] < 0.5
    assert np.isnan(posterior.log_evidence)
    assert posterior.resample(10).weights == pytest.approx(0.1)
    check_influenza(posterior)


def test_parameters_on_a_narrow_ridge_mix():
    def model():
        a, b = pp.sample(Normal(0, 1), name="a"), pp.sample(Normal(0, 1), name="b")
        pp.observe(Normal(a + b, 1e-3), name="y")

    posterior = mh(model, {"y": 2})
    assert posterior.reliable
    assert_moments(posterior, "a", 1, 0.5**0.5)


@unreliable
def test_a_branch_that_changes_a_support_is_crossed():
    def model():
        low = 5 * pp.sample(Bernoulli(0.3), name="far")
        pp.observe(Normal(pp.sample(Uniform(low, low + 1), name="x") - low, 0.01), name="y")

    posterior = mh(model, {"y": 0.5}, budget=40_000, chains=64)
    assert_expectation(posterior, posterior["far"], 0.3)


def test_chains_cross_between_narrow_modes():
    def model():
        x = pp.sample(Normal(0.3, 1), name="x")
        pp.observe(Normal(x * x, 0.02), name="y")

    posterior = mh(model, {"y": 2})
    assert posterior.reliable
    assert_expectation(posterior, posterior["x"] > 0, special.expit(0.6 * 2**0.5), slack=0.001)


def test_chains_that_are_stuck_in_different_modes_are_flagged():
    def model():
        bits = pp.sample(Bernoulli(np.full(12, 0.5)), name="bits")
        pp.observe(Normal(abs(bits.sum() - 6), 0.1), name="y")

    with pytest.warns(pp.InferenceWarning, match=r"not reliable: its chains (disagree on|never moved in) 'bits\["):
        posterior = mh(model, {"y": 6}, budget=8000)
    assert posterior.r_hat > 1.5
    assert posterior.attempts[0].executions <= 8000


@unreliable
def test_a_start_is_found_where_the_prior_has_one_in_a_million():
    def model():
        for _ in range(4):
            pp.observe(Uniform((x := pp.sample(Uniform(0, 1), name="x")) - 0.015, x + 0.015), name="y")

    posterior = mh(vectorized(model), {"y": [0.5] * 4}, budget=120_000, num_samples=4800)
    assert_moments(posterior, "x", 0.5, 0.03 / 12**0.5)


@unreliable
@pytest.mark.parametrize("seed", range(3))
def test_chains_that_share_a_start_cannot_vouch_for_it(seed):
    def model():
        bits = pp.sample(Bernoulli(np.full(11, 0.5)), name="bits")
        pp.factor(0.0 if bits.min() == bits.max() else -np.inf)

    assert not mh(model, budget=20_000, seed=seed).reliable


def test_a_search_that_finds_no_start_says_what_stopped_it():
    with pytest.raises(pp.InferenceError, match=r"No start of non-zero density.*value 3 of the observation 'reading'"):
        mh(bounded_readings, {"reading": [0.5, 0.2, 40, 0.7]}, budget=20_000)


@pytest.mark.filterwarnings("ignore:.*does not repeat itself")
@pytest.mark.parametrize("reentrant", [None, True, False])
@pytest.mark.parametrize("draw", [random.random, np.random.default_rng(0).random])
def test_a_draw_that_bypasses_sample_is_refused(draw, reentrant):
    def model():
        pp.observe(Normal(pp.sample(Normal(0, 1), name="mu") + draw(), 1), name="y")

    with pytest.raises(pp.InferenceError, match=r"at observe 'y'.*hidden randomness, which bypasses sample"):
        mh(pp.Model(model, reentrant=reentrant), {"y": 0}, num_samples=100)


@unreliable
def test_shared_state_gets_a_notice_and_the_right_answer():
    with pytest.warns(pp.InferenceWarning, match="shares state"):
        posterior = mh(g_with_global, {"y": 2}, num_samples=600, budget=2500)
    assert_moments(posterior, "mu", 1, 0.5**0.5)


def test_a_proposal_that_fails_is_refused_and_counted():
    with pytest.warns(pp.InferenceWarning, match="executions failed"):
        posterior = mh(pp.Model(broken_above_half, on_failure="discard"), {"y": 0})
    assert posterior.failures > 1000
    assert_moments(posterior, "t", 0.25, 0.5 / 12**0.5)


def test_a_prior_with_much_of_its_mass_at_the_smallest_float():
    def model():
        shape = (0.001, 0.002)[pp.sample(Bernoulli(0.5), name="which")]
        return pp.sample(Gamma(shape, 1), name="x") < 1e-300

    posterior = mh(model)
    assert_expectation(posterior, posterior["which"], 0.5)
    assert_expectation(posterior, posterior.results, stats.gamma.cdf(1e-300, [0.001, 0.002]).mean())


def test_values_that_only_refused_proposals_had_leave_no_mark():
    def model():
        mu = g()
        return mu if mu > 0 else None

    assert mh(model, {"y": 9}).mean() == pytest.approx(4.5, abs=0.1)


def test_a_simulator_with_nothing_to_draw():
    assert mh(lambda: pp.observe(Normal(0, 1), 1.0), num_samples=200).mean() == 1


def test_nothing_is_tuned_after_warm_up(monkeypatch):
    calls = []
    for name in ("adapt", "refit", "moves"):
        original = getattr(tuning.Tuning, name)
        monkeypatch.setattr(
            tuning.Tuning, name, lambda *a, name=name, original=original: calls.append(name) or original(*a)
        )
    steps = mh(g, {"y": 2}).diagnostics.steps
    assert set(calls[-2 * (steps // 10) :]) == {"moves"}


@given(rate=st.floats(0.01, 1e4), z=st.floats(-30, 30), seed=st.integers(0, 9))
def test_a_count_s_coordinate_leads_back_to_it(rate, z, seed):
    prior = Poisson(np.array([rate]))
    count = prior.from_z([z])
    assert prior.from_z(to_z(prior, count, np.random.default_rng(seed))) == count
