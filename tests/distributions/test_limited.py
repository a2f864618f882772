"""Truncated and Censored: their maths against SciPy, and posteriors with them against quadrature."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pyprob_like as pp
from pyprob_like import distributions as d
from pyprob_like.distributions import Censored, Normal, Truncated
from tests.models import train_small
from tests.monte_carlo import SIGMAS, assert_evidence, assert_expectation, assert_moments

#: A distribution, its twin in SciPy, and two limits.
CASES = [
    (Normal(1, 2), stats.norm(1, 2), -1, 2),
    (Normal(0, 1), stats.norm(), -30, -29),
    (d.LogNormal(0, 1), stats.lognorm(1), 0.5, np.inf),
    (d.Gamma(2, 1), stats.gamma(2), -np.inf, 3),
    (d.StudentT(3), stats.t(3), 0, 50),
    (stats.expon(scale=2), stats.expon(scale=2), 1, 4),
    (d.Mixture([Normal(0, 1), Normal(0, 1)]), stats.norm(), 0.5, 2),
    (d.Poisson(4), stats.poisson(4), 1, np.inf),
    (d.Binomial(20, 0.3), stats.binom(20, 0.3), 4, 9),
]


def log_density(twin, x):
    return twin.logpmf(x) if hasattr(twin, "logpmf") else twin.logpdf(x)


def just_below(twin, limit):
    return limit - 1 if hasattr(twin, "logpmf") else limit


@pytest.mark.parametrize(("inner", "twin", "low", "high"), CASES)
def test_truncated(inner, twin, low, high):
    dist = Truncated(inner, low, high)
    draws = dist.repeated(4000).sample(np.random.default_rng(0))
    below = twin.cdf(just_below(twin, low))
    mass = twin.cdf(high) - below
    assert low <= draws.min() <= draws.max() <= high
    np.testing.assert_allclose(dist.log_prob(draws), log_density(twin, draws) - np.log(mass), atol=1e-8)
    np.testing.assert_allclose(np.exp(dist.log_cdf(draws)), (twin.cdf(draws) - below) / mass, atol=1e-8)
    assert dist.log_prob([low - 1, high + 1]).tolist() == [-np.inf] * 2
    share = (twin.cdf(middle := np.median(draws)) - below) / mass
    assert np.mean(draws <= middle) == pytest.approx(share, abs=SIGMAS * 0.5 / 4000**0.5)


@pytest.mark.parametrize(("inner", "twin", "low", "high"), CASES)
def test_censored(inner, twin, low, high):
    dist = Censored(inner, low, high)
    draws = dist.repeated(4000).sample(np.random.default_rng(0))
    for limit, mass in ((low, twin.cdf(low)), (high, twin.sf(just_below(twin, high)))):
        assert np.exp(dist.log_prob(limit)) == pytest.approx(mass, rel=1e-8, abs=0)
        assert np.mean(draws == limit) == pytest.approx(mass, abs=SIGMAS * 0.5 / 4000**0.5)
    between = draws[(low < draws) & (draws < high)]
    np.testing.assert_allclose(dist.log_prob(between), log_density(twin, between), atol=1e-8)
    assert dist.log_prob([low - 1, high + 1]).tolist() == [-np.inf] * 2


@given(st.sampled_from(CASES), st.sampled_from([Censored, Truncated]), st.floats(-6, 6))
def test_z_maps_to_the_value_that_owns_it(case, family, z):
    dist = family(case[0], *case[2:])
    low, high = dist.z_interval(dist.from_z(z))
    assert low - 1e-3 <= z <= high + 1e-3


def test_limits_broadcast_and_families_nest():
    dist = Censored(Truncated(Normal([[0], [1]], 1), low=-1), high=[0, 1, 2])
    assert dist.shape == (2, 3)
    assert np.exp(dist.log_prob(1)[1, 1]) == pytest.approx(0.5 / stats.norm.sf(-2))
    halves = d.Mixture([Truncated(Normal(0, 1), high=0), Truncated(Normal(0, 1), low=0)])
    assert halves.log_cdf(0.7) == pytest.approx(stats.norm.logcdf(0.7))
    assert repr(Censored(Normal(0, 1), 0)) == "Censored(Normal(loc=0, scale=1), low=0, high=inf)"
    assert Truncated(d.Poisson(3), 2, 2).sample() == Truncated(d.Poisson(3), 1.5, 2.5).sample() == 2


@pytest.mark.parametrize(
    ("dist", "cause"),
    [
        (Censored(Normal(0, 1), 2, 1), "low must be below high"),
        (Censored(Normal(0, -1), 0), "scale must be"),
        (Censored(d.Poisson(2), 0.5), "whole numbers"),
        (Truncated(d.Exponential(1), high=-1), "must lie between"),
        (Truncated(d.Poisson(2), 0.2, 0.8), "must lie between"),
    ],
)
def test_invalid_parameters(dist, cause):
    with pytest.raises(pp.ArgumentError, match=cause):
        dist.sample()


@pytest.mark.parametrize(
    "inner", [d.Categorical([1, 1]), d.VonMises(0, 1), d.Dirichlet([1, 1]), d.Exact(1), Censored(Normal(0, 1), 0)]
)
def test_a_family_with_no_order_is_refused(inner):
    with pytest.raises(TypeError, match="one ordered number"):
        Truncated(inner, 0)


def summarize(values, joint):
    """The mean, the standard deviation and the log evidence, from the joint probability at each of some values."""
    mean = np.average(values, weights=joint)
    return mean, np.average((values - mean) ** 2, weights=joint) ** 0.5, np.log(joint.sum())


def assay():
    level = pp.sample(Truncated(d.StudentT(3, 1, 1), low=0), name="level")
    for _ in range(4):
        pp.observe(Censored(Normal(level, 0.5), low=1, high=1.8), name="y")


@pytest.fixture(scope="module")
def assay_network():
    return train_small(assay, 20_000)


@pytest.mark.parametrize("method", ["is", "lw", "smc", "mh"])
def test_censored_readings_under_a_truncated_prior(method, assay_network):
    levels = np.arange(0.0005, 8, 0.001)
    noise = stats.norm(levels, 0.5)
    joint = 0.001 * stats.t.pdf(levels, 3, 1) / stats.t.sf(0, 3, 1) * noise.cdf(1) ** 2 * noise.pdf(1.3) * noise.sf(1.8)
    mean, std, log_evidence = summarize(levels, joint)
    network = assay_network if method == "is" else None
    posterior = pp.infer(assay, {"y": ["<1", 1.3, 1, ">1.8"]}, method=method, network=network, seed=0)
    assert_moments(posterior, "level", mean, std)
    assert_evidence(posterior, log_evidence)
    assert method != "is" or posterior.ess > 7000


def rainfall():
    """The limit is itself drawn, so a draw that MH keeps may cease to be at it."""
    floor = 0.5 * pp.sample(d.Bernoulli(0.4), name="is_wet")
    rain = pp.sample(Censored(Normal(0, 1), low=floor), name="rain")
    pp.observe(Normal(rain, 0.4), name="y")


@pytest.mark.parametrize("method", ["is", "smc", "mh"])
def test_a_censored_prior(method, tmp_path):
    values, joint = [], []
    for floor, probability in ((0, 0.6), (0.5, 0.4)):
        above = np.arange(floor + 0.0005, 6, 0.001)
        values.append(np.append(floor, above))
        prior = probability * np.append(stats.norm.cdf(floor), 0.001 * stats.norm.pdf(above))
        joint.append(prior * stats.norm.pdf(0.4, values[-1], 0.4))
    values, joint = np.concatenate(values), np.concatenate(joint)
    mean, std, log_evidence = summarize(values, joint)
    network = None
    if method == "is":
        train_small(rainfall, 20_000).save(tmp_path / "network.h5")
        network = pp.load(tmp_path / "network.h5")
    posterior = pp.infer(rainfall, {"y": 0.4}, method=method, network=network, seed=0)
    assert_moments(posterior, "rain", mean, std)
    assert_expectation(posterior, posterior["rain"] == 0, joint[0] / joint.sum())
    assert_evidence(posterior, log_evidence)
    assert method != "is" or posterior.ess > 7000


def test_a_proposal_for_a_censored_prior_is_refused():
    def model():
        pp.observe(Normal(pp.sample(Censored(Normal(0, 1), 0), name="x", proposal=Normal(0, 1)), 1), name="y")

    with pytest.raises(pp.SimulatorError, match="Censored"):
        pp.infer(model, {"y": 1}, method="is", seed=0)


def test_the_network_alone_is_not_reweighted_for_another_limit():
    def black_box(low):
        def model():
            x = pp.sample(Censored(Normal(0, 1), low), name="x")
            pp.observe(d.Exact(x + pp.sample(Normal(0, 1), control=False, name="noise")), name="y")

        return model

    network = pp.train(black_box(0.0), 500, passes=1, seed=0)
    with pytest.raises(pp.InferenceError, match="prior"):
        pp.infer(black_box(0.5), {"y": 1}, network=network, seed=0)
    with pytest.raises(pp.ObservationError, match="network alone cannot compare"):
        network.infer({"y": "<1"}, seed=0)


def readings(dist):
    def model():
        pp.sample(Normal(0, 1), name="x")
        pp.observe(dist, name="y")

    return model


@pytest.mark.parametrize(
    "data", [["<1", 2.5, None], ["≤ 1", "2.5", None], pd.Series(["<1", "2.5", None]), np.array(["<1", 2.5, None])]
)
def test_a_value_with_a_sign_is_its_limit(data):
    posterior = pp.infer(readings(Censored(Normal(np.zeros(3), 1), [1, 2, 3])), {"y": data}, method="lw", seed=0)
    assert posterior.log_evidence == pytest.approx(stats.norm.logcdf(1) + stats.norm.logpdf(2.5))


@pytest.mark.parametrize("method", ["auto", "smc", "mh"])
@pytest.mark.parametrize(
    ("dist", "datum", "cause"),
    [
        (Normal(0, 1), "<1", r"is not Censored. Observe it as Censored\(distribution, low=1\)"),
        (Censored(Normal(0, 1), 0.5), "<1", "Censored at low=0.5"),
        (Censored(Normal(0, 1), 1), ">1", "Censored at high=inf"),
        (Censored(d.Poisson(3), 5), "<5", "write <=5"),
        (Censored(Normal(0, 1), 1), "<LOD", "must be real numbers"),
        (Censored(Normal(0, 1), 1), "1", "must be real numbers"),
    ],
)
def test_a_sign_that_does_not_fit_the_output_is_refused(dist, datum, cause, method):
    with pytest.raises(pp.ObservationError, match=cause):
        pp.infer(readings(dist), [{"y": 5}, {"y": datum}], method=method, num_samples=2000, seed=0)
