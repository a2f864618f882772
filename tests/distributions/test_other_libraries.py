"""SciPy's and torch's distributions, and users' own, as priors and as noise."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import pyprob_like as pp
from pyprob_like.distributions import Normal
from pyprob_like.distributions.conversion import TORCH_FAMILIES, as_distribution
from pyprob_like.distributions.foreign import Foreign
from tests.models import G_LOG_EVIDENCE, train_small, unreliable
from tests.monte_carlo import SIGMAS, assert_evidence, assert_moments

THREE = torch.tensor([0.2, 0.3, 0.5])
TORCH = [
    td.Bernoulli(logits=-1.0), td.Beta(2.0, 5.0), td.Binomial(9, torch.tensor(0.3)), td.Categorical(THREE),
    td.Cauchy(1.0, 2.0), td.Dirichlet(THREE + 1), td.Exponential(3.0), td.Gamma(2.0, 3.0), td.Geometric(0.3),
    td.HalfCauchy(2.0), td.HalfNormal(2.0), td.Laplace(1.0, 2.0), td.LogNormal(1.0, 0.5), td.Multinomial(6, THREE),
    td.MultivariateNormal(THREE, torch.eye(3) + 0.5), td.NegativeBinomial(4, 0.3), td.Normal(THREE, 2.0),
    td.Poisson(3.0), td.StudentT(4.0, 1.0, 2.0), td.Uniform(1.0, 3.0), td.VonMises(1.0, 2.0), td.Weibull(2.0, 3.0),
]  # fmt: skip
SCIPY = [
    stats.gumbel_r(1, scale=2), stats.skewnorm(a=3), stats.betabinom(9, 2, 3), stats.geom(0.3, loc=2),
    stats.vonmises(2, 1), stats.multivariate_normal([0, 1], [[2, 1], [1, 2]]), stats.dirichlet([1, 2, 3]),
    stats.multinomial(5, [0.2, 0.8]),
]  # fmt: skip
NEWER = [stats.Normal(mu=10, sigma=1), stats.Uniform(a=4, b=6)]


class Bell:
    """A user's own normal."""

    def __init__(self, center):
        self.center = center

    def sample(self):
        return self.center + np.random.standard_normal()

    def log_prob(self, x):
        return -0.5 * (x - self.center) ** 2 - 0.5 * math.log(2 * math.pi)


def name_of(dist):
    return type(getattr(dist, "dist", dist)).__name__


def test_every_torch_family_in_the_table_is_tested():
    assert set(map(name_of, TORCH)) == set(TORCH_FAMILIES)


@pytest.mark.parametrize("theirs", [*TORCH, td.Gumbel(0.0, 1.0), td.Independent(td.Normal(THREE, 1), 1)], ids=name_of)
def test_torch_objects_keep_their_meaning(theirs):
    ours = as_distribution(theirs)
    assert isinstance(ours, Foreign) == isinstance(theirs, td.Gumbel)
    x = ours.sample(np.random.default_rng(0))
    assert ours.log_prob(x).sum() == pytest.approx(theirs.log_prob(torch.tensor(x).float()).sum().item(), abs=1e-4)


@pytest.mark.parametrize("theirs", [*SCIPY, stats.wishart(3, np.eye(2)), stats.Normal(mu=1, sigma=2)], ids=name_of)
def test_scipy_objects_keep_their_meaning(theirs):
    ours = as_distribution(theirs)
    assert isinstance(ours, Foreign) == (theirs not in SCIPY)
    x = ours.sample(np.random.default_rng(0))
    assert ours.log_prob(x) == pytest.approx((theirs.logpmf if ours.discrete else theirs.logpdf)(x))


def test_scipy_and_torch_priors_get_a_learned_proposal():
    def model():
        pp.observe(Normal(pp.sample(GUMBEL, name="a"), 0.1), name="y")
        pp.observe(td.Normal(pp.sample(STANDARD, name="mu"), 1.0, validate_args=False), name="z")

    GUMBEL, STANDARD = stats.gumbel_r(), td.Normal(0.0, 1.0)
    posterior = pp.infer(model, {"y": 1, "z": 2}, network=train_small(model, 4000), num_samples=2000, seed=0)
    assert posterior.ess > 1000
    assert_moments(posterior, "mu", 1, 0.5**0.5)


def own_g():
    pp.observe(Bell(pp.sample(Bell(0), name="mu")), name="y")


@unreliable
@pytest.mark.parametrize("method", ["lw", "smc", "mh"])
def test_a_users_class_is_a_prior_and_a_noise(method):
    posterior = pp.infer(own_g, {"y": 2}, method=method, num_samples=2000, budget=6000, seed=0)
    assert_moments(posterior, "mu", 1, 0.5**0.5)
    assert_evidence(posterior, G_LOG_EVIDENCE)


def test_a_prior_without_a_proposal_gets_a_notice_and_later_draws_read_its_value(tmp_path):
    def model():
        pp.observe(Normal(pp.sample(Bell(0), name="own") + pp.sample(Normal(0, 3), name="ours"), 0.1), name="y")

    pp.simulate(model, 6000, seed=0).save(tmp_path / "traces.h5")
    with pytest.warns(pp.InferenceWarning, match="prior of 'own', so it is drawn from itself"):
        network = pp.train(pp.load(tmp_path / "traces.h5"), 10_000, seed=0)
    posterior = pp.infer(model, {"y": 1}, network=network, num_samples=2000, seed=0)
    assert_moments(posterior, "own", 1 / 10.01, (1 - 1 / 10.01) ** 0.5)
    assert posterior.ess > 1000


def test_scipys_newer_objects_keep_their_parameters():
    traces = pp.simulate(lambda: [pp.sample(own) for own in NEWER], 100, seed=0)
    assert traces.results.mean(axis=0) == pytest.approx([10, 5], abs=0.5)


@pytest.mark.parametrize(
    ("build", "classic"),
    [
        (lambda: stats.truncate(stats.Normal(), 0, 2), stats.truncnorm(0, 2)),
        (lambda: stats.Normal(mu=[0, 1], sigma=1), stats.norm([0, 1])),
        (lambda: stats.exp(stats.Normal()), stats.lognorm(1)),
        (lambda: abs(stats.Normal()), stats.halfnorm()),
        (lambda: stats.order_statistic(stats.Uniform(a=0, b=1), r=1, n=3), stats.beta(1, 3)),
        (lambda: stats.Mixture([stats.Normal(), stats.Normal()], weights=[0.3, 0.7]), stats.norm()),
        *[(lambda: stats.Binomial(n=[4, 5], p=0.3), stats.binom([4, 5], 0.3))] * hasattr(stats, "Binomial"),
    ],
    ids=lambda value: "" if callable(value) else value.dist.name,
)
def test_scipys_newer_objects_as_priors_and_as_noise(build, classic):
    dist, datum, n = build(), classic.median(), 100

    def model():
        pp.sample(dist, name="x")
        pp.observe(dist, name="y")

    posterior = pp.infer(model, {"y": datum}, method="lw", num_samples=n + 1, seed=0)
    assert (np.abs(posterior.mean("x") - classic.mean()) < SIGMAS * classic.std() / n**0.5).all()
    log_density = classic.logpmf if hasattr(classic.dist, "pmf") else classic.logpdf
    assert posterior.log_evidence == pytest.approx(log_density(datum).sum(), abs=1e-9)


def test_draws_that_are_only_sometimes_whole_are_not_rounded():
    class Clipped(Bell):
        def sample(self):
            return max(0, super().sample())

    with pytest.raises(pp.SimulatorError, match="always floats or always integers"):
        pp.simulate(lambda: pp.sample(Clipped(-2)), 500, seed=0)
    with pytest.raises(pp.ObservationError, match="always draw floats"):
        pp.infer(lambda: pp.observe(Clipped(-2), name="y"), {"y": 0.5})


def test_one_seed_gives_one_result_from_a_users_class():
    first, second = (pp.simulate(own_g, 50, seed=3)["y"] for _ in range(2))
    assert np.array_equal(first, second)
    assert len(set(first)) == 50
