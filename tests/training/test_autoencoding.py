"""The bounds of `refine`: their gradients against exact ones, and fits against maximum likelihood."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Beta, Censored, Gamma, LogNormal, Normal, Poisson, Uniform
from pyprob_like.training.autoencoding import BOUNDS, Autoencoder
from tests.monte_carlo import SIGMAS

READINGS = np.random.default_rng(0).normal(0.7, 1.1, 40)
DATA = [{"y": y} for y in READINGS]


def linear_gaussian(link=lambda z: z, **options):
    """The model, its centre, a guide that can be exact, and its intercept, slope and log scale."""
    centre, phi = nn.Parameter(torch.tensor(0.0)), nn.Parameter(torch.zeros(3))

    def model():
        pp.observe(Normal(link(pp.sample(Normal(centre, 1), name="z")), 0.5), name="y")

    guide = pp.Guide(
        lambda data: pp.sample(Normal(phi[0] + phi[1] * data["y"], phi[2].exp()), name="z"), parameters=phi
    )
    return pp.Model(model, tensors=True, **options), centre, guide, phi


def assert_unbiased(autoencoder, objective, samples, parameters, exact, size):
    estimates = []
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        for _ in range(30):
            bound = autoencoder({"y": torch.full((size,), 2.0)}, samples).surrogate(objective).mean()
            estimates.append(torch.cat([slope.ravel() for slope in torch.autograd.grad(bound, parameters)]).numpy())
    assert np.all(np.abs(np.mean(estimates, axis=0) - exact) < SIGMAS * stats.sem(estimates))


@pytest.mark.parametrize(
    ("link", "vectorized", "size"),
    [(lambda z: z, False, 500), (lambda z: z, True, 500), (lambda z: z.abs() if z > 0 else z, False, 8)],
)
def test_reparameterised_gradients_average_to_those_of_the_elbo(link, vectorized, size):
    model, centre, guide, phi = linear_gaussian(link, vectorized=vectorized)
    assert_unbiased(Autoencoder(model, guide), "elbo", 2, [centre, phi], [0, 8, 16, -4], size)


@pytest.mark.parametrize("objective", ["elbo", "iwae"])
def test_gradients_for_discrete_draws_average_to_those_of_the_enumerated_bound(objective):
    logits = nn.Parameter(torch.tensor([-0.5, 0.3]))

    def model():
        pp.observe(Normal(2.0 * pp.sample(Bernoulli(logits=logits[0]), name="z"), 1), name="y")

    guide = pp.Guide(lambda data: pp.sample(Bernoulli(logits=logits[1]), name="z"), parameters=logits)
    z = torch.tensor(list(itertools.product([0.0, 1.0], repeat=3)))
    log_p, log_q = (torch.distributions.Bernoulli(logits=logit).log_prob(z) for logit in logits)
    weights = (log_p + torch.distributions.Normal(2 * z, 1).log_prob(torch.tensor(2.0)) - log_q).exp()
    bounds = weights.log().mean(1) if objective == "elbo" else weights.mean(1).log()
    (exact,) = torch.autograd.grad(log_q.sum(1).exp() @ bounds, logits)
    assert_unbiased(Autoencoder(pp.Model(model, tensors=True), guide), objective, 3, [logits], exact.numpy(), 500)


@pytest.mark.parametrize(
    ("prior", "likelihood", "posterior", "evidence"),
    [
        (Gamma(2, 1), Poisson, lambda y: Gamma(2 + y, 2), 1 / 4),
        (Uniform(0, 1), Bernoulli, lambda y: Beta(1 + y, 2 - y), 1 / 2),
        (
            LogNormal(0, 1),
            lambda z: Normal(z.log(), 1),
            lambda y: LogNormal(y / 2, 0.5**0.5),
            stats.norm.pdf(1, 0, 2**0.5),
        ),
    ],
)
def test_an_exact_guide_makes_both_bounds_the_log_evidence(prior, likelihood, posterior, evidence):
    model = pp.Model(lambda: pp.observe(likelihood(pp.sample(prior, name="z")), name="y"), tensors=True)
    weights = Autoencoder(model, pp.Guide(lambda data: pp.sample(posterior(data["y"]), name="z")))(
        {"y": torch.ones(2)}, 3
    )
    for bound in BOUNDS.values():
        assert bound(weights.log_weights).numpy() == pytest.approx(math.log(evidence), abs=1e-4)


@pytest.mark.parametrize("objective", ["elbo", "iwae"])
def test_a_guide_and_a_parameter_are_fitted_together(objective):
    model, centre, guide, phi = linear_gaussian()
    options = {"objective": objective, "held_out": 0, "wake": pp.Wake(40, 4, learning_rate=0.05), "seed": 0}
    report = pp.refine(model, guide, DATA, parameters=centre, **options).refinement
    assert centre.item() == pytest.approx(READINGS.mean(), abs=0.03)
    assert phi.tolist() == pytest.approx([0.2 * READINGS.mean(), 0.8, math.log(0.2) / 2], abs=0.06)
    assert report.ess_share_before < 0.5 < 0.97 < report.ess_share_after


def test_observations_may_differ_in_shape_and_have_gaps_and_covariates():
    slope, shift = nn.Parameter(torch.tensor(0.0)), nn.Parameter(torch.tensor(0.0))

    def line():
        x = pp.covariate(lambda rng: rng.normal(size=rng.integers(2, 4)), "x")
        pp.observe(Normal(slope * x + 0.01 * pp.sample(Normal(0, 1), name="z"), 1), name="y")

    guide = pp.Guide(lambda data: pp.sample(Normal(shift, 1), name="z"), parameters=shift)
    data = [{"x": [1, 2], "y": [1, None]}, {"x": [1, 1], "y": [2, 0]}, {"x": [1, 2, 1], "y": [3, 2, 2]}]
    options = {"objective": "elbo", "held_out": 0, "steps": 120, "wake": pp.Wake(3, 1), "seed": 0}
    pp.refine(pp.Model(line, tensors=True), guide, data, parameters=slope, **options)
    assert slope.item() == pytest.approx(12 / 9, abs=0.04)


@pytest.mark.filterwarnings("ignore:.*still on their way")
def test_a_run_resumes_exactly(tmp_path):
    results = []
    for checkpoints in ([None], [pp.Checkpoint(tmp_path / "run.h5", stop_after=7)] * 2):
        for checkpoint in checkpoints:
            model, centre, guide, phi = linear_gaussian()
            pp.refine(model, guide, DATA, parameters=centre, objective="iwae", steps=14, checkpoint=checkpoint, seed=0)
        results.append([centre.item(), *phi.tolist()])
    assert results[0] == results[1]


def guide_of(dist, name="z"):
    shift = nn.Parameter(torch.tensor(0.0))
    return pp.Guide(lambda data: pp.sample(dist(shift), name=name), parameters=shift)


def positive():
    pp.observe(Normal(pp.sample(Gamma(2, 1), name="z"), 1), name="y")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"objective": "kl"}, '"wake", "elbo" or "iwae"'),
        ({"network": None}, "needs a guide"),
        ({"model": positive}, "tensors=True"),
        ({"objective": "iwae", "wake": pp.Wake(executions=1)}, "Wake.executions"),
        ({"network": guide_of(lambda shift: Normal(shift, 1), "x")}, "exactly the simulator's draws.*'z'"),
        ({"network": guide_of(lambda shift: Censored(Normal(shift, 1), 0))}, "cannot draw from a"),
        ({"network": guide_of(lambda shift: 1 / 0)}, "The guide .*ZeroDivisionError"),
        ({"model": pp.Model(positive, tensors=True)}, "not finite"),
        ({"model": linear_gaussian(lambda z: z.detach())[0]}, "to the draw 'z' is cut"),
        ({"observations": [{"y": 1, "other": 2}]}, "'other' are not what the simulator emits"),
        ({"observations": [{"y": "<1"}]}, "plain arrays"),
    ],
)
def test_mistakes_are_named(changes, message):
    model, _, guide, _ = linear_gaussian()
    arguments = {"model": model, "network": guide, "observations": DATA[:1], "objective": "elbo", "steps": 2, "seed": 0}
    with pytest.raises(pp.Error, match=message):
        pp.refine(**arguments | changes)
