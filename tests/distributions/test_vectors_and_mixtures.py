"""The families that SciPy's one-number twins cannot stand for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import pyprob_like as pp
from pyprob_like import distributions as d
from tests.distributions.cases import name_of
from tests.monte_carlo import SIGMAS

MEAN, COVARIANCE = np.array([1.0, -2, 0]), np.array([[2, 0.9, -0.3], [0.9, 1, 0], [-0.3, 0, 0.5]])
NORMAL = stats.multivariate_normal(MEAN, COVARIANCE)
VECTORS = [
    (d.MultivariateNormal(MEAN, COVARIANCE), NORMAL.logpdf, MEAN, COVARIANCE),
    (d.MultivariateNormal(MEAN, precision_matrix=np.linalg.inv(COVARIANCE)), NORMAL.logpdf, MEAN, COVARIANCE),
    (d.MultivariateNormal(MEAN, scale_tril=np.linalg.cholesky(COVARIANCE)), NORMAL.logpdf, MEAN, COVARIANCE),
    (
        d.Dirichlet([0.5, 2, 4]),
        lambda x: shares.logpdf(x.T),
        (shares := stats.dirichlet([0.5, 2, 4])).mean(),
        shares.cov(),
    ),
    (
        d.Multinomial(12, [1, 2, 5]),
        (counts := stats.multinomial(12, [1 / 8, 2 / 8, 5 / 8])).logpmf,
        counts.mean(),
        counts.cov(),
    ),
]
N = 10_000


def batch(dist, n=N):
    return type(dist).stack(dist.names, [dist.params]).take(np.zeros(n, dtype=int))


def assert_mean(values, exact):
    assert np.all(np.abs(values.mean(axis=0) - exact) <= SIGMAS * values.std(axis=0) / len(values) ** 0.5 + 1e-12)


@pytest.mark.parametrize(("dist", "log_density", "mean", "covariance"), VECTORS, ids=name_of)
def test_vectors_agree_with_scipy(dist, log_density, mean, covariance):
    many, rng = batch(dist), np.random.default_rng(0)
    for x in (many.draw(rng), many.from_z(rng.standard_normal((N, 3)))):
        assert_mean(x, mean)
        assert_mean((x - mean)[:, None] * (x - mean)[..., None], covariance)
        assert many.log_prob(x) == pytest.approx(log_density(x))
    assert many.from_parts(many.to_parts(x)) == pytest.approx(x)


@pytest.mark.parametrize(
    ("dist", "first", "marginal", "second"),
    [
        (VECTORS[0][0], 3.0, stats.norm.logpdf(3, 1, 2**0.5), -2 + 0.9),
        (VECTORS[3][0], 0.4, stats.beta.logpdf(0.4, 0.5, 6), 0.6 / 3),
        (VECTORS[4][0], 5.0, stats.binom.logpmf(5, 12, 1 / 8), 2),
    ],
    ids=name_of,
)
def test_missing_elements_are_integrated_out_and_drawn_given_the_rest(dist, first, marginal, second):
    posterior = pp.infer(lambda: pp.observe(dist, name="y"), {"y": [first, None, None]}, num_samples=2000, seed=0)
    assert posterior.log_evidence == pytest.approx(marginal)
    assert_mean(posterior["y"][:, :2], [first, second])


@given(st.lists(st.floats(0.2, 500), min_size=2, max_size=5), st.integers(0, 100))
def test_dirichlet_coordinates_survive_a_round_trip(concentration, seed):
    z, dist = 2 * np.random.default_rng(seed).standard_normal(len(concentration)), d.Dirichlet(concentration)
    assert dist.from_z(z).sum() == pytest.approx(1)
    assert dist.to_z(dist.from_z(z))[:-1] == pytest.approx(z[:-1], abs=1e-6)


@pytest.mark.parametrize("kappa", [0, 0.5, 8, 3000])
def test_von_mises(kappa):
    dist, rng = d.VonMises(3, kappa), np.random.default_rng(0)
    x = batch(dist, 2000).draw(rng)
    assert np.abs(x).max() <= np.pi
    assert dist.log_prob(x + 2 * np.pi) == pytest.approx(stats.vonmises(max(kappa, 1e-300), 3).logpdf(x))
    assert stats.kstest(dist.to_z(x), "norm").pvalue > 1e-4
    assert dist.from_z(dist.to_z(x)) == pytest.approx(x, abs=1e-7)
    mass, _ = integrate.quad(lambda angle: np.exp(dist.log_prob(angle)), 3, 3.03)
    assert np.exp(dist.log_cdf(3.03)) == pytest.approx(0.5 + mass)


def test_a_mixture_of_two_families():
    dist, parts = d.Mixture([d.Normal(-4, 0.5), stats.gamma(3)], [1, 3]), (stats.norm(-4, 0.5), stats.gamma(3))
    x = batch(dist, 2000).draw(np.random.default_rng(0))
    assert np.exp(dist.log_prob(x)) == pytest.approx(0.25 * parts[0].pdf(x) + 0.75 * parts[1].pdf(x))
    assert np.exp(dist.log_cdf(x)) == pytest.approx(0.25 * parts[0].cdf(x) + 0.75 * parts[1].cdf(x))
    assert stats.kstest(dist.to_z(x), "norm").pvalue > 1e-4
    assert dist.from_z(dist.to_z(x)) == pytest.approx(x)


def test_a_mixture_of_counts_and_one_of_vectors():
    inflated, rng = d.Mixture([d.Poisson(0), d.Poisson(20)], [0.3, 0.7]), np.random.default_rng(0)
    assert np.exp(inflated.log_prob([0, 20, 0.5])) == pytest.approx([0.3, 0.7 * stats.poisson.pmf(20, 20), 0])
    assert_mean(batch(inflated).from_z(rng.standard_normal(N)), 14)
    pair = d.Mixture([d.MultivariateNormal([side, side], np.eye(2)) for side in (-9, 9)])
    assert (batch(pair).draw(rng).prod(axis=1) > 0).all()
    assert pair.log_prob([9, 9]) == pytest.approx(-np.log(4 * np.pi))
    assert (batch(pair).complete(np.full((N, 2), [9, np.nan]), rng) > 0).all()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: d.MultivariateNormal([0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: d.MultivariateNormal([0, 0, 0], np.eye(2)), "a row for each"),
        (lambda: d.MultivariateNormal([0, 0], [1, 1]), "a matrix"),
        (lambda: d.Dirichlet([1, 0]), "concentration"),
        (lambda: d.Multinomial(2.5, [1, 1]), "total_count"),
        (lambda: d.VonMises(0, -1), "concentration"),
        (lambda: d.Mixture([d.Normal(0, 1), d.Normal(0, -1)]), "1.Normal.scale must be positive"),
        (lambda: d.Mixture([d.Normal(0, 1), d.Normal(0, 1)], [1, 1, 1]), "one weight"),
        (lambda: d.Mixture([d.Normal(0, 1), d.Poisson(1)]), "all continuous or all discrete"),
        (lambda: d.Exact(np.nan), "value"),
        (lambda: d.Exact(1.0, tolerance=0), "tolerance"),
    ],
)
def test_a_bad_parameter_is_named(make, cause):
    with pytest.raises(pp.SimulatorError, match=cause):
        pp.simulate(lambda: pp.sample(make()), 2)
