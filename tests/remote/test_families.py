"""The client library's rejection loops, vector families, and families that have components."""

import os
import subprocess
from collections import defaultdict

import numpy as np
import pytest
from scipy import stats

import pyprob_like as pp
from pyprob_like import distributions as d
from pyprob_like.remote.families import find_family
from tests.models import train_small, unreliable
from tests.monte_carlo import assert_evidence, assert_moments

pytestmark = unreliable
MATRIX = [[2, 1, 0.5], [1, 3, -1], [0.5, -1, 1]]
TWINS = {
    "angle": d.VonMises(3, 4),
    "wide_angle": d.VonMises(0, 0.5),
    "covariance": d.MultivariateNormal([1, 2, 3], MATRIX),
    "precision": d.MultivariateNormal([1, 2, 3], precision_matrix=MATRIX),
    "cholesky": d.MultivariateNormal([1, 2], scale_tril=[[1, 0], [-2, 0.5]]),
    "shares": d.Dirichlet([[1, 2, 3], [0.5, 4, 4]]),
    "counts": d.Multinomial([5, 20], [1, 0, 3, 2]),
    "mixture": d.Mixture([d.Normal([-3, 0], 1), d.Beta(2, 5), d.Truncated(d.Gamma(3, 2), 2)], [1, 2, 3]),
    "vectors": d.Mixture([d.Dirichlet([1, 5]), d.Dirichlet([5, 2])], [1, 2]),
    "truncated": d.Truncated(d.Poisson(1), 1, 3),
    "censored": d.Censored(d.Mixture([d.Normal(0, 1), d.Normal(3, 1)]), 0, 3),
}


def assert_likelihood(model, twins):
    """The model's outputs are independent of its draws, and have the distributions `twins`."""
    rng = np.random.default_rng(0)
    data = {name: twin.sample(rng) for name, twin in twins.items()}
    posterior = pp.infer(model, data, method="lw", num_samples=10, seed=0)
    assert posterior.log_evidence == pytest.approx(sum(twins[name].log_prob(data[name]).sum() for name in data))
    return posterior


def test_the_likelihoods_are_those_of_python(launch):
    assert_likelihood(launch("fibers", "compound_outputs"), TWINS)
    twins = {name: TWINS[name] for name in ("angle", "covariance", "truncated", "censored")}
    twins |= {"one_share": d.Dirichlet([1, 2, 3]), "one_count": d.Multinomial(5, [1, 2, 3])}
    assert assert_likelihood(launch("forked", "compound_in_c"), twins).results.min() > 0


def test_draws_with_no_controller_are_those_of_python(cases):
    output = subprocess.check_output([cases, "many_compounds"], env=os.environ | {"PYPROB_LIKE_SEED": "1"}, text=True)
    draws, rng = defaultdict(list), np.random.default_rng(0)
    for name, _, *values in map(str.split, output.splitlines()):
        draws[name].append(list(map(float, values)))
    for name, twin in TWINS.items():
        ours = np.array(draws[name])
        theirs = type(twin).stack(twin.names, [twin.params] * 2000).draw(rng).reshape(ours.shape)
        # Each element alone, and some sums of them, which show the correlations.
        for direction in [*np.eye(ours.shape[1]), *rng.normal(size=(2, ours.shape[1]))]:
            samples = (np.round(values @ direction, 6) for values in (ours, theirs))
            assert stats.ks_2samp(*samples, method="asymp").pvalue > 1e-5, name


def test_a_mixture_needs_a_weight_for_each_component(launch):
    with pytest.raises(pp.SimulatorError, match="at 'x', each component needs one weight"):
        pp.simulate(launch("fibers", "uneven_mixture"), 1)


@pytest.mark.parametrize(
    ("family", "names"),
    [
        ("Mixture", "probs"),
        ("Mixture", "0.Normal.loc 0.Normal.scale"),
        ("Mixture", "probs 1.Poisson.rate"),
        ("Mixture", "probs 0.Poisson.rate 1.Exponential.rate"),
        ("Truncated", "low Poisson.rate Exponential.rate"),
        ("Censored", "low Dirichlet.concentration"),
        ("Censored", "low Unknown.rate"),
    ],
)
def test_components_that_do_not_fit_are_refused(family, names):
    with pytest.raises(pp.ProtocolError):
        find_family(family, tuple(names.split()))


def test_a_served_mixture_may_hold_a_family_of_scipy():
    dist = d.Truncated(d.Mixture([stats.gumbel_r(1, 2), d.Beta(2, 5)]), 0.1)
    family = find_family(type(dist).__name__, dist.names)
    assert (family.distribution_class, family.names) == (type(dist), dist.names)
    assert family.params(dist.params) == dist.params


def assert_positive_normal(posterior):
    """x is a standard normal above 0, and y ~ Normal(x, 1) was 1."""
    twin = stats.truncnorm(-(0.5**0.5), np.inf, 0.5, 0.5**0.5)
    assert_moments(posterior, None, twin.mean(), twin.std())
    assert_evidence(posterior, np.log(2 * stats.norm.pdf(1, scale=2**0.5) * stats.norm.cdf(0.5**0.5)))


@pytest.mark.slow
def test_a_marked_rejection_loop(launch):
    """With a network, the controller asks for extra tries and loops."""
    network = train_small(launch("fibers", "positive"), 2000, passes=1)
    for kind in ("forked", "fibers"):
        posterior = pp.infer(launch(kind, "positive"), {"y": 1}, network=network, method="is", num_samples=400, seed=0)
        assert_positive_normal(posterior)
        assert np.array_equal(posterior["x"], posterior.results[:, 0])


def test_under_ppx_1_a_marked_loop_is_a_plain_one(launch):
    assert_positive_normal(pp.infer(launch("stock", "positive"), {"y": 1}, method="lw", num_samples=300, seed=0))
