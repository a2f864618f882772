import math

import numpy as np
import pytest
from scipy import integrate, stats

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Exponential, Gamma, Normal, Poisson, Uniform
from tests.models import G_LOG_EVIDENCE, g, small_network, unreliable
from tests.monte_carlo import SIGMAS, assert_evidence, assert_expectation, assert_moments


def test_conjugate_normal(posterior_of):
    posterior = posterior_of(g, {"y": 2})
    assert_moments(posterior, "mu", 1, 0.5**0.5)
    assert_evidence(posterior, G_LOG_EVIDENCE)
    assert posterior.reliable


def test_without_observations_every_log_weight_is_zero():
    posterior = pp.infer(lambda: [pp.sample(prior) for prior in (Normal(0, 1), Poisson(2), Gamma(1, 1))], {}, seed=0)
    assert not posterior.log_weights.any()
    assert (posterior.ess, posterior.log_evidence, posterior.reliable) == (10_000, 0, True)


def bounded():
    pp.observe(Normal(pp.sample(Uniform(0, 1), name="p"), 0.05), name="y")


def test_draws_stay_in_the_support(posterior_of):
    posterior = posterior_of(bounded, {"y": 1.1}, num_samples=30_000)
    assert 0 <= posterior["p"].min() <= posterior["p"].max() <= 1
    twin = stats.truncnorm(-22, -2, 1.1, 0.05)
    assert twin.mean() == pytest.approx(0.981, abs=5e-4)
    assert_moments(posterior, "p", twin.mean(), twin.std())


def log_rate():
    pp.observe(Poisson(math.exp(pp.sample(Normal(0, 4), name="log_rate"))), name="count")


@pytest.mark.parametrize(("count", "mean"), [(1, -0.473), (8, 1.999)])
def test_small_counts_are_told_apart_among_huge_ones(count, mean, trained):
    posterior = pp.infer(log_rate, {"count": count}, network=trained(log_rate, 30_000), seed=0)
    assert_expectation(posterior, posterior["log_rate"], mean, slack=5e-4)
    assert posterior.ess > 7000


def exponential_rate():
    pp.observe(Poisson(pp.sample(Exponential(1), name="rate")), name="count")


def test_conjugate_poisson(posterior_of):
    posterior = posterior_of(exponential_rate, {"count": 3})
    assert_moments(posterior, "rate", 2, 1)
    assert_evidence(posterior, math.log(1 / 16))


def with_factors():
    x = pp.sample(Normal(0, 1), name="x")
    pp.factor(0.0 if x > 0 else -math.inf)
    pp.factor(-(math.sqrt(x) ** 2))
    pp.observe(Normal(x, 1), name="y")


def test_factors(posterior_of):
    def moment(power):
        return integrate.quad(lambda x: x**power * stats.norm.pdf([x, x - 1]).prod() * math.exp(-x), 0, 20)[0]

    posterior = posterior_of(with_factors, {"y": 1})
    assert_expectation(posterior, posterior["x"], moment(1) / moment(0))
    assert_evidence(posterior, math.log(moment(0)))


def with_nuisance():
    mu = pp.sample(Normal(0, 1), name="mu")
    pp.observe(Normal(mu + pp.sample(Normal(0, 0.6), name="noise", control=False), 0.8), name="y")


def test_an_uncontrolled_draw_comes_from_the_prior(posterior_of):
    posterior = posterior_of(with_nuisance, {"y": 2})
    assert_moments(posterior, "mu", 1, 0.5**0.5)
    assert_evidence(posterior, G_LOG_EVIDENCE)
    assert stats.kstest(posterior["noise"], stats.norm(0, 0.6).cdf).pvalue > 1e-4
    assert [site.name for site in small_network(with_nuisance).sites] == ["mu"]


def branching():
    mean = pp.sample(Normal(3, 1), name="shift") if pp.sample(Bernoulli(0.2), name="shifted") else 0
    pp.observe(Normal(mean, 1), name="y")


def test_a_latent_that_exists_on_one_branch(posterior_of):
    posterior = posterior_of(branching, {"y": 2})
    joint = np.array([0.8 * stats.norm.pdf(2), 0.2 * stats.norm(3, 2**0.5).pdf(2)])
    assert_expectation(posterior, posterior["shifted"], joint[1] / joint.sum())
    assert_evidence(posterior, math.log(joint.sum()))
    row = posterior.summary()["shift"]
    assert row["present"] == pytest.approx(posterior.mean("shifted"))
    assert posterior.mean("shift") == row["mean"] == pytest.approx(2.5, abs=SIGMAS * (0.5 / row["ess"]) ** 0.5)


@unreliable
def test_the_evidence_is_unbiased_in_tiny_runs(posterior_of):
    ratios = np.exp([p.log_evidence - G_LOG_EVIDENCE for p in posterior_of(g, [{"y": 2}] * 400, num_samples=3)])
    assert ratios.mean() == pytest.approx(1, abs=SIGMAS * ratios.std() / 20)


def test_a_query_leaves_no_mark_on_the_next(g_network):
    first = pp.infer(g, {"y": 2}, network=g_network, seed=1)
    with pytest.warns(pp.InferenceWarning, match="not reliable"):
        far = pp.infer(g, {"y": 50}, network=g_network, method="is", seed=2)
    third = pp.infer(g, {"y": 2}, network=g_network, seed=1)
    assert not far.reliable
    assert "not reliable" in str(far.summary())
    assert np.array_equal(first.log_weights, third.log_weights)
    assert np.array_equal(first["mu"], third["mu"])


def test_auto_means_the_network_if_there_is_one(g_network):
    choices = [(None, "auto"), (g_network, "auto"), (g_network, "lw")]
    methods = [
        pp.infer(g, {"y": 0}, network=network, method=m, num_samples=500, seed=0).method for network, m in choices
    ]
    assert methods == ["lw", "is", "lw"]


def test_a_network_for_another_model_counts_the_unknown_sites(g_network):
    with pytest.warns(pp.InferenceWarning, match=r"never seen 1 of the simulator's sites \('rate'\).* 10,000 draws"):
        posterior = pp.infer(exponential_rate, {"count": 3}, network=g_network, seed=0)
    assert posterior.diagnostics.unknown_sites == {"rate": 10_000}
    assert_moments(posterior, "rate", 2, 1)


def test_a_subclass_with_forward():
    class Shifted(pp.Model):
        def __init__(self, shift):
            super().__init__(name="shifted")
            self.shift = shift

        def forward(self):
            return g() + self.shift

    assert_moments(pp.infer(Shifted(10), {"y": 2}, seed=0), None, 11, 0.5**0.5)
