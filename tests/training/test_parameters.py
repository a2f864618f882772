"""Simulators on tensors, their parameters θ, and those of guides."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from torch import nn

import pyprob_like as pp
from pyprob_like import distributions as d
from pyprob_like.distributions.conversion import as_distribution
from pyprob_like.nn import Architecture
from pyprob_like.nn.scoring import ConditioningData
from pyprob_like.traces import Observations
from pyprob_like.training.densities import LogDensityTerms
from pyprob_like.training.learner import TrainingExamples
from pyprob_like.training.ranks import ProcessGroup
from pyprob_like.training.user_parameters import GuideLearner, SimulatorFitter
from pyprob_like.training.wake_phase import WakePhase
from tests.models import G_LOG_EVIDENCE, g, unreliable
from tests.monte_carlo import SIGMAS, assert_evidence, assert_moments

ALONE = ProcessGroup(0, 1, torch.device("cpu"))
SMALL = {"steps": 4, "seed": 0, "wake": pp.Wake(2, 8, 8)}
unsettled = pytest.mark.filterwarnings("ignore:.*still on their way")


def parameter(*values):
    return nn.Parameter(torch.tensor(values))


def linear(theta):
    """y is N(θ[0], 1 + exp(2 θ[1]))."""
    x = pp.sample(d.Normal(theta[0], 1), name="mu")
    pp.observe(torch.distributions.Normal(x, theta[1].exp()), name="y")


class Affine(nn.Module):
    def __init__(self, slope=0.0, offset=0.0, log_scale=0.0):
        super().__init__()
        self.phi = parameter(slope, offset, log_scale)

    def forward(self, data):
        pp.sample(d.Normal(self.phi[0] * data["y"] + self.phi[1], self.phi[2].exp()), name="mu")


@unreliable
@pytest.mark.parametrize("method", ["lw", "smc", "mh"])
def test_a_model_that_calls_torch_on_its_draws(method):
    class Ported(pp.Model):
        def __init__(self):
            super().__init__(tensors=True)
            self.double = nn.Linear(1, 1)
            self.double.weight.data[:], self.double.bias.data[:] = 2, 0

        def forward(self):
            half = pp.sample(d.Normal(torch.zeros(1), 0.5), name="half")
            mu = self.double(half).sum() * torch.ones(3)[pp.sample(d.Categorical(torch.ones(3)))]
            pp.tag(torch.exp(mu).log(), "mu")
            assert isinstance(pp.observe(d.Normal(mu, 1), name="y"), torch.Tensor)
            return mu

    posterior = pp.infer(Ported(), {"y": 2}, method=method, num_samples=1000, budget=6000, seed=0)
    for name in (None, "mu"):
        assert_moments(posterior, name, 1, 0.5**0.5)
    assert_evidence(posterior, G_LOG_EVIDENCE)
    assert isinstance(Ported()(), float)


def assert_mean(estimates, exact):
    error = np.std(estimates, axis=0) / len(estimates) ** 0.5
    assert (error < 0.03).all()
    assert (np.abs(np.mean(estimates, axis=0) - exact) < SIGMAS * error).all(), (
        f"{np.mean(estimates, axis=0)}, not {exact}"
    )


def test_both_gradients_are_the_analytic_ones_only_while_the_weights_are_constant():
    """At θ = 0 the model is G, so given y = 2 the posterior is N(1, 1/2). The guide is N(m, s²)."""
    theta, m, s = parameter(0.0, 0.0), 0.2, 1.3
    model, guide = pp.Model(partial(linear, theta), tensors=True), pp.Guide(Affine(0.0, m, float(np.log(s))))
    of_model, of_guide = SimulatorFitter(model, [theta], ALONE, None), GuideLearner(guide, Architecture(), ALONE, None)
    for_theta, for_phi, with_free_weights = [], [], []
    for rng in map(np.random.default_rng, range(10)):
        outcome = WakePhase(Observations({"y": 2}), guide, True, 256)(model, 512, rng)
        for_theta.append(of_model.gradients(outcome.histories)[0].numpy())
        traces, weights, data = outcome.examples
        loss = of_guide.losses_by_name(
            [TrainingExamples(traces, weights, ConditioningData([data], np.zeros(len(traces), int)))], rng
        )
        for_phi.append(of_guide.optimizer.gradients(loss["mu"])[0].numpy())

        x, phi = torch.tensor(traces["mu"]), guide.fn.phi
        log_q = torch.distributions.Normal(2 * phi[0] + phi[1], phi[2].exp()).log_prob(x)
        free = (-(x**2) / 2 - (2 - x) ** 2 / 2 - log_q).softmax(dim=0)
        with_free_weights.append(torch.autograd.grad(-free @ log_q, phi)[0].numpy())

    assert_mean(for_theta, [-1, -0.5])
    exact = [2 * (m - 1) / s**2, (m - 1) / s**2, 1 - (0.5 + (1 - m) ** 2) / s**2]
    assert_mean(for_phi, exact)
    with pytest.raises(AssertionError, match=", not"):
        assert_mean(with_free_weights, exact)


def test_theta_reaches_the_maximum_likelihood_of_a_linear_gaussian_model():
    y, theta = np.random.default_rng(0).normal(2, 2, 48), parameter(0.0, 0.0)
    model, data = pp.Model(partial(linear, theta), vectorized=True, tensors=True), [{"y": value} for value in y]
    network = pp.refine(
        model, None, data, parameters=theta, held_out=0, steps=150, wake=pp.Wake(4, 48, 32, 0.01, 0.1), seed=0
    )
    # A third of each estimate's own standard error.
    assert theta[0].item() == pytest.approx(y.mean(), abs=0.1)
    assert (1 + (2 * theta[1]).exp()).sqrt().item() == pytest.approx(y.std(), abs=0.07)
    assert network.refinement.log_evidence_after > network.refinement.log_evidence_before + 0.5


class TwoBranches(nn.Module):
    def __init__(self):
        super().__init__()
        self.logit, self.means = nn.Parameter(torch.tensor(0.0)), parameter(-0.5, 0.5)

    def forward(self):
        if pp.sample(d.Bernoulli(logits=self.logit), name="upper"):
            pp.observe(d.Normal(self.means[1], 1), name="y")
        else:
            pp.observe(d.Normal(self.means[0], 1), name="y")


def test_the_weights_and_means_of_a_mixture_that_branches():
    rng, mixture = np.random.default_rng(0), TwoBranches()
    y = rng.normal(np.where(rng.random(96) < 0.3, 2, -1.5))

    def loss(theta):
        return -np.log(stats.logistic.cdf([-theta[0], theta[0]]) @ stats.norm.pdf(y, theta[1:, None])).sum()

    model, data = pp.Model(mixture, tensors=True), [{"y": value} for value in y]
    pp.refine(model, None, data, parameters=mixture, held_out=0, steps=120, wake=pp.Wake(6, 24, 32, 0.01, 0.1), seed=0)
    estimates = [mixture.logit.item(), *mixture.means.tolist()]
    assert estimates == pytest.approx(optimize.minimize(loss, [0, -1, 1]).x, abs=0.1)


def test_the_chance_of_acceptance_in_a_marked_loop_has_its_gradient():
    """x is N(θ, 1) given that it is positive. With no data the evidence is 1 for every θ."""
    theta = parameter(0.0)
    model = pp.Model(lambda: pp.rejection(lambda: pp.sample(d.Normal(theta[0], 1)), lambda x: x > 0), tensors=True)
    job = WakePhase(
        Observations({}),
        pp.Network.for_traces(pp.simulate(model, 50, seed=0), Architecture(), np.random.default_rng(0)),
        True,
        1000,
    )
    (gradient,) = SimulatorFitter(model, [theta], ALONE, None).gradients(
        job(model, 1000, np.random.default_rng(0)).histories
    )
    assert abs(gradient.item()) < SIGMAS * (2 / 1000) ** 0.5


def positive(t):
    return 0.5 + t.exp()


FAMILIES = [
    lambda t: d.Bernoulli(t.sigmoid()),
    lambda t: d.Beta(positive(t), 2, -1, 3),
    lambda t: d.Binomial(9, logits=t),
    lambda t: d.Categorical([t[0].exp(), 0, 1]),
    lambda t: d.Categorical(logits=t),
    lambda t: d.Cauchy(t, positive(t[0])),
    lambda t: d.Dirichlet(positive(t)),
    lambda t: d.Exponential(positive(t)),
    lambda t: d.Gamma(positive(t[0]), positive(t[1])),
    lambda t: d.Geometric(t.sigmoid()),
    lambda t: d.HalfCauchy(positive(t)),
    lambda t: d.HalfNormal(positive(t)),
    lambda t: d.Laplace(t, 2),
    lambda t: d.LogNormal(t[0], positive(t[1])),
    lambda t: d.Multinomial(7, positive(t)),
    lambda t: d.MultivariateNormal(t, precision_matrix=positive(t).diag() + 0.2),
    lambda t: d.NegativeBinomial(positive(t[0]), mean=positive(t[1])),
    lambda t: d.NegativeBinomial(3, t.sigmoid()),
    lambda t: d.Normal(np.zeros((3, 1)), positive(t)),
    lambda t: d.Poisson(positive(t) * torch.tensor([0, 1])),
    lambda t: d.StudentT(positive(t), t[0]),
    lambda t: d.TruncatedNormal(t[0], positive(t[1]), [-np.inf, 1, 30], [0, 2, np.inf]),
    lambda t: d.VonMises(t[0], positive(t[1])),
    lambda t: d.Weibull(positive(t[0]), positive(t[1])),
    lambda t: d.Mixture([d.Gamma(positive(t[0]), 1), d.Normal(t[1], 1), d.Uniform(0, 1)], [t[0].exp(), 1, 1]),
    lambda t: d.Mixture([d.MultivariateNormal(t, np.eye(2)), d.MultivariateNormal(-t, np.eye(2))], logits=t),
    lambda t: torch.distributions.Independent(torch.distributions.Normal(t, 1), 1),
    lambda t: torch.distributions.Gumbel(t[0], positive(t[1])),
]


@pytest.mark.parametrize("make", FAMILIES)
def test_every_family_has_the_gradient_of_its_own_density(make):
    theta = nn.Parameter(torch.tensor([0.3, -0.4], dtype=torch.float64))
    terms, values = LogDensityTerms([theta]), []

    def record(message, reply):
        values.append(reply)
        terms.add(1.0, message, reply)

    np.random.seed(0)
    pp.Model(lambda: [pp.sample(make(theta)) for _ in range(6)], tensors=True).execution_program(record)()

    def log_density(at):
        dist = make(torch.tensor(at))
        dist = dist if isinstance(dist, d.Distribution) else as_distribution(dist)
        return sum(np.sum(dist.log_prob(value)) for value in values)

    at, total = theta.detach().numpy(), terms.total()
    assert total.item() == pytest.approx(log_density(at), rel=1e-6)
    slopes = [(log_density(at + step) - log_density(at - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert torch.autograd.grad(total, theta)[0].tolist() == pytest.approx(slopes, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    ("noise", "error", "message"),
    [
        (
            lambda x, t: d.Uniform(x - 9 - t, x + 9),
            pp.ArgumentError,
            "At 'y': The low of a Uniform .* moves the support",
        ),
        (lambda x, t: d.Normal(x + t + torch.randn(()), 1), pp.InferenceError, "randomness that bypasses sample"),
        (lambda x, t: torch.distributions.Pareto(0.1 + t, 3.0), pp.ArgumentError, "The support of 'y' depends"),
        (lambda x, t: d.Normal(d.Normal(t, 1).log_prob(x), 1), pp.SimulatorError, "use those of torch.distributions"),
    ],
)
def test_what_cannot_be_fitted_is_refused(noise, error, message):
    theta = parameter(0.0)
    model = pp.Model(
        lambda: pp.observe(noise(pp.sample(d.Normal(0, 1)), theta[0]), name="y"), tensors=True, reentrant=True
    )
    with pytest.raises(error, match=message):
        pp.refine(model, None, [{"y": 1}], parameters=theta, **SMALL)
    assert theta.item() == 0


@unsettled
@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (lambda x, t: x + t[0] + t[1].item(), r"not fitted: parameter 0 at \[1\]"),
        (lambda x, t: x + (t.exp().sum() * (x > 0)).sqrt(), "gradient was not finite"),
    ],
)
def test_a_partial_fit_is_announced(mean, message):
    theta = parameter(0.0, 0.0)
    model = pp.Model(lambda: pp.observe(d.Normal(mean(pp.sample(d.Normal(0, 1)), theta), 1), name="y"), tensors=True)
    with pytest.warns(pp.InferenceWarning, match=message):
        pp.refine(model, None, [{"y": 0}], parameters=theta, **SMALL)


def test_a_tensor_that_was_derived_beforehand_is_refused():
    theta = parameter(0.0, 0.0)
    with pytest.raises(pp.ArgumentError, match="computed once, outside of the function"):
        pp.refine(pp.Model(partial(linear, theta + 0.1), tensors=True), None, [{"y": 0}], parameters=theta, **SMALL)


def test_updates_in_place_and_no_grad_leave_the_gradient_right():
    drift = parameter(0.0)

    def model():
        with torch.no_grad():
            level = pp.sample(d.Normal(0, 1e-6), name="level")
        for _ in range(3):
            pp.observe(d.Normal(level, np.ones(2)[::-1]), name="y")
            level += drift[0]

    model, guide = pp.Model(model, tensors=True), pp.Guide(lambda data: None)
    outcome = WakePhase(Observations({"y": [[5, 5], [1, 1], [2, 2]]}), guide, True, 2)(
        model, 4, np.random.default_rng(0)
    )
    assert torch.is_grad_enabled()
    (gradient,) = SimulatorFitter(model, [drift], ALONE, None).gradients(outcome.histories)
    assert gradient.item() == pytest.approx(-2 * (1 + 2 * 2), abs=1e-3)


def test_parameters_that_are_unused_or_unsettled_or_need_tensors(g_network):
    theta, unused = parameter(0.0, 0.0), parameter(0.0)
    with pytest.warns(pp.InferenceWarning) as caught:
        pp.refine(
            pp.Model(partial(linear, theta), tensors=True), g_network, [{"y": 5}], parameters=[theta, unused], **SMALL
        )
    assert "was not fitted: parameter 1." in str(caught[0].message)
    assert "still on their way" in str(caught[1].message)
    with pytest.raises(pp.ArgumentError, match="tensors=True"):
        pp.refine(g, g_network, [{"y": 5}], parameters=theta)
    with pytest.raises(pp.SimulatorError, match="needs tensors=True"):
        pp.simulate(partial(linear, theta), 1)


@unsettled
def test_theta_and_a_guide_resume_exactly(tmp_path):
    def run(**options):
        theta, guide = parameter(0.0, 0.0), Affine()
        model = pp.Model(partial(linear, theta), tensors=True)
        pp.refine(model, guide, [{"y": 1}, {"y": 2}], parameters=theta, **SMALL, **options)
        return [*theta.tolist(), *guide.phi.tolist()]

    checkpoint = pp.Checkpoint(tmp_path / "state.h5", stop_after=2)
    assert run(checkpoint=checkpoint) != run(checkpoint=checkpoint) == run()
    with pytest.raises(pp.FileFormatError, match="the checkpoint of a guide"):
        pp.load(checkpoint.path)


def test_train_and_refine_fit_a_guide_to_the_exact_posterior():
    best = [0.5, 0, np.log(0.5) / 2]
    guide = pp.train(g, 6000, guide=Affine(), optimizer=pp.Optimizer(learning_rate=0.05), seed=0)
    assert guide.fn.phi.tolist() == pytest.approx(best, abs=0.05)
    posterior = pp.infer(g, {"y": 2}, guide=guide, num_samples=1000, seed=0)
    assert_moments(posterior, "mu", 1, 0.5**0.5)
    assert posterior.ess > 950

    data, wake = [{"y": y} for y in (-2, 0, 2, 3)], pp.Wake(2, 32, learning_rate=0.08)
    guide = pp.refine(g, Affine(), data, sleep_share=0, steps=70, wake=wake, seed=0)
    assert guide.fn.phi.tolist() == pytest.approx(best, abs=0.08)
    assert guide.refinement.ess_share_after > 0.95


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda phi: pp.sample(d.Exponential(phi.exp()), name="mu"), "cannot draw every value of 'mu'"),
        (lambda phi: pp.sample(d.Normal(phi, 1), name="Mu"), "has none of the simulator's draws"),
        (lambda phi: 1 / 0, "raised ZeroDivisionError"),
    ],
)
def test_a_guide_that_cannot_be_fitted(make, message):
    phi = nn.Parameter(torch.tensor(0.0))
    with pytest.raises(pp.Error, match=message):
        pp.train(g, 100, guide=pp.Guide(lambda data: make(phi), parameters=phi))


def test_refining_says_so_if_a_guide_learned_nothing():
    phi = nn.Parameter(torch.tensor(0.0))
    guide = pp.Guide(lambda data: pp.sample(d.Normal(phi, 1), name="Mu"), parameters=phi)
    with pytest.warns(pp.InferenceWarning, match="Part of the guide never had a gradient"):
        pp.refine(g, guide, [{"y": 0}], **SMALL)


def test_refine_takes_a_guide_by_keyword_or_as_the_network_and_not_both(g_network):
    data, module = [{"y": 1}, {"y": 2}], Affine()
    by_keyword = pp.refine(g, None, data, guide=module, **SMALL)
    assert isinstance(by_keyword, pp.Guide)
    assert by_keyword.fn is module
    assert module.phi.tolist() == pp.refine(g, Affine(), data, **SMALL).fn.phi.tolist() != [0, 0, 0]
    for network in (g_network, Affine()):
        with pytest.raises(pp.ArgumentError, match="a network or a guide, and not both"):
            pp.refine(g, network, data, guide=Affine(), **SMALL)
