"""Where SciPy underflows or cancels, the reference is mpmath."""

import mpmath as mp
import numpy as np
import pytest

from pyprob_like import distributions as d

mp.mp.dps = 60


def poisson(k, rate):
    return k * mp.log(rate) - rate - mp.loggamma(k + 1)


def test_a_count_of_1e8():
    assert d.Poisson(1e8).log_prob(1e8) == pytest.approx(-10.129, abs=5e-4)


@pytest.mark.parametrize("rate", [2000, 10**8, 10**15])
@pytest.mark.parametrize("z", [-30, 0, 3])
def test_large_poisson_counts(rate, z):
    k = int(rate + z * rate**0.5)
    assert d.Poisson(rate).log_prob(k) == pytest.approx(float(poisson(k, rate)), abs=1e-6)


def test_negative_binomial_tends_to_poisson():
    k = np.arange(0, 300, 10)
    assert d.NegativeBinomial(1e14, mean=100).log_prob(k) == pytest.approx(d.Poisson(100).log_prob(k), abs=1e-7)


@pytest.mark.parametrize(
    ("computed", "exact"),
    [
        (lambda: d.Gamma(3, 1).log_sf(5000), lambda: mp.gammainc(3, 5000, mp.inf, regularized=True)),
        (lambda: d.Gamma(300, 1).log_cdf(1), lambda: mp.gammainc(300, 0, 1, regularized=True)),
        (lambda: d.Poisson(2).log_sf(900), lambda: mp.gammainc(901, 0, 2, regularized=True)),
        (lambda: d.Poisson(3000).log_cdf(5), lambda: mp.gammainc(6, 3000, mp.inf, regularized=True)),
        (lambda: d.Beta(400, 3).log_cdf(0.01), lambda: mp.betainc(400, 3, 0, 0.01, regularized=True)),
        (lambda: d.Beta(2, 5000).log_sf(0.25), lambda: mp.betainc(5000, 2, 0, 0.75, regularized=True)),
        (lambda: d.Binomial(5000, 0.5).log_cdf(3), lambda: mp.betainc(4997, 4, 0, 0.5, regularized=True)),
        (lambda: d.NegativeBinomial(2, 0.5).log_sf(4000), lambda: mp.betainc(4001, 2, 0, 0.5, regularized=True)),
        (
            lambda: d.StudentT(4).log_sf(1e200),
            lambda: mp.betainc(2, 0.5, 0, 4 / mp.mpf(10) ** 400, regularized=True) / 2,
        ),
        (lambda: d.Weibull(1, 50).log_cdf(1e-20), lambda: mp.mpf(10) ** -1000),
        (lambda: d.HalfNormal(1).log_sf(100), lambda: mp.erfc(100 / mp.sqrt(2))),
        (lambda: d.HalfNormal(1).log_cdf(1e-100), lambda: mp.erf(1e-100 / mp.sqrt(2))),
        (lambda: d.Laplace(0, 1).log_cdf(-5000), lambda: mp.exp(-5000) / 2),
        (lambda: d.Cauchy(0, 1).log_prob(1e200), lambda: 1 / (mp.pi * mp.mpf(10) ** 400)),
        (lambda: d.Bernoulli(logits=900).log_prob(0), lambda: mp.exp(-900)),
        (lambda: d.Binomial(3, logits=-900).log_prob(2), lambda: 3 * mp.exp(-1800)),
    ],
)
def test_tails_below_the_smallest_float(computed, exact):
    assert computed() == pytest.approx(float(mp.log(exact())), rel=1e-9)


@pytest.mark.parametrize("z", [-9, -5, -4.2, 4.2, 5, 9])
def test_tails_of_a_poisson_with_a_large_rate(z):
    dist, k = d.Poisson(1e8), int(1e8 + z * 1e4)
    tail = k - np.arange(100_000) if z < 0 else k + 1 + np.arange(100_000)
    computed = dist.log_cdf(k) if z < 0 else dist.log_sf(k)
    assert computed == pytest.approx(np.logaddexp.reduce(dist.log_prob(tail)), abs=1e-6)


@pytest.mark.parametrize("dist", [d.Gamma(3, 1), d.Beta(400, 900), d.StudentT(30)], ids=repr)
@pytest.mark.parametrize("z", [-45, 45])
def test_quantiles_beyond_the_smallest_float(dist, z):
    assert dist.to_z(dist.from_z(z)) == pytest.approx(z, abs=1e-6)


@pytest.mark.parametrize(
    ("dist", "only"),
    [
        (d.Poisson(0), 0),
        (d.Binomial(0, 0.5), 0),
        (d.Binomial(7, 0), 0),
        (d.Binomial(7, 1), 7),
        (d.NegativeBinomial(2, mean=0), 0),
        (d.Geometric(1), 0),
        (d.DiscreteUniform(4, 4), 4),
    ],
    ids=repr,
)
def test_a_count_with_one_possible_value(dist, only):
    assert dist.sample() == only
    assert dist.from_z([-30, 0, 30]).tolist() == [only] * 3
    assert dist.log_prob([only, only + 1, only - 1]) == pytest.approx([0, -np.inf, -np.inf])


def test_a_positive_draw_is_never_zero():
    rng = np.random.default_rng(0)
    assert d.Gamma(np.full(1000, 0.001), 1).sample(rng).min() > 0
    x = d.Beta(np.full(1000, 0.001), 0.001).sample(rng)
    assert 0 < x.min() <= x.max() < 1


def test_huge_rates_draw_with_the_right_spread():
    x = d.Poisson(np.full(10_000, 1e14)).sample(np.random.default_rng(0))
    assert (x - 1e14).std() == pytest.approx(1e7, rel=4.5 / (2 * 10_000) ** 0.5)
