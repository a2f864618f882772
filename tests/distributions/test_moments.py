"""`mean`, `variance` and `stddev`, against SciPy."""

import numpy as np
import pytest
from scipy import stats

from pyprob_like import distributions as d
from pyprob_like.distributions.constraints import REAL
from pyprob_like.distributions.conversion import as_distribution
from tests.distributions.cases import AWKWARD, PAIRS, name_of

COVARIANCE = [[2, 1], [1, 3]]


def of_clipped(twin, low, high):
    mean = twin.expect(lambda x: np.clip(x, low, high))
    return mean, twin.expect(lambda x: (np.clip(x, low, high) - mean) ** 2)


def of_truncated(twin, low, high=None):
    mean = twin.expect(lb=low, ub=high, conditional=True)
    return mean, twin.expect(lambda x: (x - mean) ** 2, lb=low, ub=high, conditional=True)


CASES = [
    # SciPy calls the mean of a t with few degrees of freedom infinite, though it has two such tails.
    *((dist, twin.stats) for dist, twin in PAIRS + AWKWARD if getattr(dist, "df", 2) > 1),
    (d.StudentT([0.6, 1.5]), lambda: ([np.nan, 0], [np.nan, np.inf])),
    (as_distribution(stats.gumbel_r(1, 2)), stats.gumbel_r(1, 2).stats),
    (d.Dirichlet([1, 2, 4]), lambda: (stats.dirichlet.mean([1, 2, 4]), stats.dirichlet.var([1, 2, 4]))),
    (d.Multinomial([5, 9], [1, 3]), lambda: stats.binom([[5], [9]], [0.25, 0.75]).stats()),
    (d.MultivariateNormal([0, 1], precision_matrix=np.linalg.inv(COVARIANCE)), lambda: ([0, 1], [2, 3])),
    (d.VonMises(1, 2), lambda: (1, 1 - stats.vonmises(2).expect(np.cos))),
    (d.Exact([1, 2]), lambda: ([1, 2], [0, 0])),
    (d.Exact(1.0, 0.5), stats.uniform(0.5, 1).stats),
    (d.Truncated(d.Normal([0, 1], 2), 0.5), stats.truncnorm([0.25, -0.25], np.inf, [0, 1], 2).stats),
    (d.Truncated(d.Gamma(3, 1), 1, 4), lambda: of_truncated(stats.gamma(3), 1, 4)),
    (d.Truncated(d.Poisson(2), 1), lambda: of_truncated(stats.poisson(2), 1)),
    (d.Truncated(d.Geometric(1e-6), 5), stats.geom(1e-6, loc=4).stats),
    (d.Truncated(d.Cauchy(0, 1), [0, -np.inf]), lambda: ([np.inf, np.nan], [np.inf, np.nan])),
    (d.Truncated(d.StudentT(2), 0), lambda: (2**0.5, np.inf)),
    (d.Censored(d.Normal(0, 1), 0.3, 2), lambda: of_clipped(stats.norm(), 0.3, 2)),
    (d.Censored(d.Poisson(3), 1, 4), lambda: of_clipped(stats.poisson(3), 1, 4)),
    (d.Mixture([d.Normal([0, 4], 1), d.Normal(4, 3), d.Cauchy(0, 1)], [1, 3, 0]), lambda: ([3, 4], [10, 7])),
    (d.Mixture([d.Bernoulli(0.5), d.Poisson(2.5)]), lambda: (1.5, 2.375)),
    (d.Mixture([d.MultivariateNormal([m, 0], COVARIANCE) for m in (0, 2)]), lambda: ([1, 0], [3, 3])),
]


@pytest.mark.parametrize(("dist", "moments"), CASES, ids=name_of)
def test_moments(dist, moments):
    mean, variance = moments()
    for ours, theirs in ((dist.mean, mean), (dist.variance, variance), (dist.stddev, np.sqrt(variance))):
        assert isinstance(ours, np.ndarray if dist.shape else float | int)
        assert np.shape(ours) == dist.shape
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-9)


def test_parameters_and_attributes_of_these_names_stay_as_they_were_given():
    class Spread(d.Distribution):
        names, constraints = ("mean",), {"mean": REAL}

        def __init__(self, mean):
            self.params, self.stddev = (mean,), "wide"

    means = [1, 2]
    assert d.NegativeBinomial(3, mean=means).mean is means
    assert (Spread(means).mean, Spread(means).stddev, hasattr(Spread(means), "variance")) == (means, "wide", False)
