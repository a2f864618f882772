import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from pyprob_like import distributions as d
from pyprob_like.distributions.kinds import Ordered
from tests.distributions.cases import AWKWARD, PAIRS, log_density, name_of

ALL = PAIRS + AWKWARD
ORDERED = [pair for pair in ALL if isinstance(pair[0], Ordered)]
every = pytest.mark.parametrize(("dist", "twin"), ALL, ids=name_of)
ordered = pytest.mark.parametrize(("dist", "twin"), ORDERED, ids=name_of)

#: Out to tail probabilities of 1e-198.
Z = np.array([-30, -20, -12, -8, -5, -2, -0.5, 0.1, 1, 3, 5, 8, 12, 20, 30])


def test_every_family_has_a_case():
    elsewhere = {"Dirichlet", "Exact", "Mixture", "Multinomial", "MultivariateNormal", "VonMises"}
    elsewhere |= {"Censored", "Truncated"}
    assert {type(dist).__name__ for dist, _ in PAIRS} == set(d.__all__) - {"Distribution", *elsewhere}


@every
def test_log_prob(dist, twin):
    x = dist.from_z(Z) if isinstance(dist, Ordered) else np.arange(4)
    x = np.concatenate([x[(np.abs(x) < 1e150) & ((np.abs(x) > 1e-150) | (x == 0))], [-7.0, -1, 0.25, 2.5, 30]])
    with np.errstate(all="ignore"):
        expected = log_density(twin, x)
    assert dist.log_prob(x) == pytest.approx(expected, rel=1e-8, abs=1e-8)


@ordered
def test_both_tails(dist, twin):
    x = dist.from_z(Z)
    low, high = twin.support()
    # SciPy loses its precision next to a bound that is not zero, and overflows beyond 1e150.
    x = x[
        (np.abs(x) < 1e150) & (dist.discrete | (np.abs(x - low) > 1e-7 * abs(x)) & (np.abs(x - high) > 1e-7 * abs(x)))
    ]
    x = x[(np.abs(x) > 1e-7) | (not isinstance(dist, d.TruncatedNormal | d.HalfNormal))]
    with np.errstate(all="ignore"):
        log_cdf, log_sf = twin.logcdf(x), twin.logsf(x)
    lower = log_cdf < log_sf
    expected, computed = np.where(lower, log_cdf, log_sf), np.where(lower, dist.log_cdf(x), dist.log_sf(x))
    assert np.isfinite(expected).sum() >= 4
    assert computed[np.isfinite(expected)] == pytest.approx(expected[np.isfinite(expected)], rel=1e-6)


@ordered
def test_quantiles(dist, twin):
    z = np.array([-4, -2, -0.5, 0.1, 1, 3, 4])
    assert dist.from_z(z) == pytest.approx(twin.ppf(special.ndtr(z)), rel=1e-7, abs=0)


@pytest.mark.parametrize("dist", [dist for dist, _ in ORDERED], ids=name_of)
@given(z=st.floats(-37, 37))
def test_z_maps_to_the_value_that_owns_it(dist, z):
    x = dist.from_z(z)
    assert np.isfinite(dist.log_prob(x))
    if dist.discrete:
        low, high = dist.z_interval(x)
        assert low < z <= high
    else:
        x = float(x)
        slack = 1e-9 * abs(x) + 1e-14 * isinstance(dist, d.TruncatedNormal)
        assert dist.z_interval(x - slack)[0] - 1e-6 <= z <= dist.z_interval(x + slack)[1] + 1e-6


@every
def test_draws(dist, twin):
    rng = np.random.default_rng(0)
    x = type(dist).stack(dist.names, [dist.params] * 20_000).draw(rng)
    assert x.dtype == (np.int64 if dist.discrete else np.float64)
    # A count is spread over its own step of the CDF, which makes it uniform as well.
    uniform = twin.cdf(x) - (rng.random(len(x)) * twin.pmf(x) if dist.discrete else 0)
    assert stats.kstest(uniform, "uniform").pvalue > 1e-4


@every
def test_array_parameters_give_independent_elements(dist, twin):
    first, *others = dist.params
    arrays = type(dist)(**dict(zip(dist.names, (np.array([[first] * 3] * 2), *others), strict=True)))
    x = arrays.sample(np.random.default_rng(0))
    assert x.shape == arrays.shape == (2, 3)
    assert arrays.log_prob(x) == pytest.approx(log_density(twin, x), rel=1e-8, abs=1e-8)
    assert type(dist.sample()) is (int if dist.discrete else float)
