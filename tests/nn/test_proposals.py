"""Every family gets a proposal that learns, and any proposal at all gives exact weights."""

import numpy as np
import pytest
import torch
from scipy import special

import pyprob_like as pp
from pyprob_like import distributions as d
from pyprob_like.execution import Batch, answer_from_prior
from pyprob_like.nn import heads, proposal
from pyprob_like.nn.scoring import log_ratios
from pyprob_like.traces import Observations
from tests.distributions.cases import PAIRS, name_of
from tests.models import G_LOG_EVIDENCE, g, scrambled, train_small, unreliable, vectorized
from tests.monte_carlo import SIGMAS, assert_evidence, assert_expectation, assert_moments

GRID = (np.arange(20_000) + 0.5) / 20_000


@unreliable
@pytest.mark.parametrize(
    ("dist", "twin", "size"), [(*pair, None) for pair in PAIRS] + [(*pair, 2) for pair in PAIRS[:6]], ids=name_of
)
def test_each_family_learns_and_stays_exact(dist, twin, size):
    """Each element is read through noise, on a scale that tames heavy tails. An array's parts are such draws."""
    first, *others = dist.params
    prior = dist if size is None else type(dist)(np.array([first] * size), *others)
    signal = np.arcsinh(twin.ppf(GRID))
    noise, reading = 0.25 * signal.std(), np.quantile(signal, 0.85)

    @vectorized
    def model():
        pp.observe(d.Normal(np.arcsinh(pp.sample(prior, name="x")), noise), name="y")

    likelihood = d.Normal(signal, noise).log_prob(reading)
    weights = special.softmax(likelihood)
    mean = weights @ signal
    data = {"y": np.full(prior.shape, reading)}
    posterior = pp.infer(model, data, network=train_small(model, 4000), num_samples=4000, seed=0)
    seen = np.arcsinh(posterior["x"])
    assert_expectation(posterior, seen, mean, slack=noise * 5e-3)
    assert_expectation(posterior, (seen - mean) ** 2, weights @ (signal - mean) ** 2, slack=noise**2 * 2e-2)
    assert_evidence(posterior, (size or 1) * (special.logsumexp(likelihood) - np.log(len(GRID))), slack=2e-3)
    share_from_prior = (1 / (weights @ weights) / len(GRID)) ** (size or 1)
    assert posterior.ess / 4000 > max(0.4, 1.3 * share_from_prior)


def varied():
    n = pp.sample(d.Poisson(3), name="n")
    total = pp.sample(d.Normal([0, 1], 1), name="pair").sum()
    for _ in range(n):
        kind = pp.sample(d.Categorical([1, 2, 1]), name="kind")
        pp.sample(d.Normal(0, 1), name="noise", control=False)
        total += pp.sample(d.Gamma(1 + kind, 1) if kind else d.Binomial(4, 0.5), name="amount")
        pp.observe(d.Normal(total, 1), name="running")
    pp.observe(d.Normal(total, 1), name="a")
    pp.sample(d.Bernoulli([0.3, 0.6]), name="late")
    pp.observe(d.Normal(n, 1), name="b")
    pp.sample(d.Categorical(np.ones((2, 2 + pp.sample(d.Bernoulli(0.5))))), name="choices")
    pp.sample(d.Multinomial(7, pp.sample(d.Dirichlet([1, 2, 3]))), name="counts")
    pp.sample(d.Mixture([d.MultivariateNormal([side, 0], np.eye(2)) for side in (0, 3)]), name="headless")
    pp.observe(d.Normal([pp.sample(d.Normal(0, 1), name="turn") for _ in range(8)], 1), name="vector")
    pp.observe(d.Normal(np.full((8, 9), total), 1), name="image")


def test_training_and_inference_compute_the_same_proposal(monkeypatch):
    monkeypatch.setattr(proposal, "_WIDENED_SHARE", 1e-12)
    network, rng = scrambled(varied, 0.04, defensive=1e-12), np.random.default_rng(0)
    data = {"running": [1.0, 3.0, 4.0], "a": 4.5, "b": 2.0, "vector": np.arange(8.0), "image": np.eye(8, 9)}
    assert network.memory is not None
    assert network.image_attention is not None
    assert network.encoder.loop_arrays
    proposer, stepped = network.begin(Observations(data), 300), np.zeros(300)

    def controller(paused):
        draws = [events for events in paused if events.site.control]
        answers = dict(zip(map(id, draws), proposer.propose(draws, rng, [None] * len(draws)), strict=True))
        for events in paused:
            if id(events) in answers:
                stepped[events.ids] += answers[id(events)].log_ratio
                yield answers[id(events)].values
            elif events.site.name in data:
                proposer.note_output(events)
                yield np.reshape(data[events.site.name], (-1, *events.site.shape)).take(events.counts, 0, mode="clip")
            else:
                yield answer_from_prior(batch, events)

    with Batch(pp.Model(varied), 300, rng) as batch:
        batch.run(controller)
        traces = batch.traces(priors=["sample"])
    fitting = traces["n"] == 3
    assert fitting.sum() > 20
    assert stepped[fitting].std() > 0.3
    assert log_ratios(network, traces).detach().numpy()[fitting] == pytest.approx(stepped[fitting], abs=2e-3)


@pytest.mark.parametrize("dist", [dist for dist, _ in PAIRS] + [d.Poisson(1e12), d.Gamma(0.001, 1)], ids=name_of)
def test_any_proposal_is_normalised_and_bounded(dist):
    @vectorized
    def model():
        pp.sample(dist, name="x")
        pp.observe(d.Normal(0, 1), name="y")

    posterior = pp.infer(model, {"y": None}, network=scrambled(model, 0.15, defensive=0.3), seed=0)
    assert posterior.ess < 9999
    assert_evidence(posterior, 0.0)
    assert posterior.log_weights.max() <= -np.log(0.3) + 1e-9
    prior = pp.simulate(model, 20_000, seed=1)["x"]
    cut = np.quantile(prior, 0.6)
    assert_expectation(posterior, posterior["x"] <= cut, np.mean(prior <= cut), slack=SIGMAS * 0.5 / 20_000**0.5)


def test_a_proposal_that_misses_altogether_is_rescued_by_the_prior():
    network = scrambled(g, 0.0)
    with torch.no_grad():
        next(iter(network.sites.values())).output_layer.bias.view(3, -1)[1:] = torch.tensor([[-20.0], [-5.0]])
    posterior = pp.infer(g, {"y": 2}, network=network, num_samples=40_000, seed=0)
    assert_moments(posterior, "mu", 1, 0.5**0.5)
    assert_evidence(posterior, G_LOG_EVIDENCE)


@pytest.mark.parametrize("dist", [d.Gamma(2, 1), d.Poisson(4), d.Categorical([1, 2, 3])], ids=name_of)
def test_outputs_of_zero_are_the_prior(dist):
    prior = type(dist).stack(dist.names, [dist.params] * 50)
    head = heads.CategoricalHead(8) if isinstance(dist, d.Categorical) else heads.MixtureHead(4)
    drawn = head.draw(
        np.zeros((50, head.num_outputs)), prior, heads.DrawSettings(np.zeros(50, bool), 1e-15), np.random.default_rng(0)
    )
    assert drawn.log_q_over_p == pytest.approx(np.zeros(50), abs=1e-9)


def chain(steps):
    x = 0.0
    for _ in range(steps):
        x = pp.sample(d.Normal(0.5 * x, 1), name="x")
        pp.observe(d.Normal(x, 0.5), name="y")


def test_a_loop_has_proposals_beyond_the_turns_seen_in_training():
    network = pp.train(vectorized(lambda: chain(8)), 10_000, seed=0)
    data = {"y": pp.simulate(lambda: chain(12), 1, seed=1)["y"][0]}
    posterior = pp.infer(lambda: chain(12), data, network=network, num_samples=2000, seed=0)
    assert posterior.diagnostics.unknown_sites == {}
    assert posterior.ess > 300


def test_outputs_with_a_name_each_are_read_as_a_series():
    @vectorized
    def model():
        for step in range(12):
            pp.observe(d.Normal(pp.sample(d.Normal(0, 1), name="x"), 0.3), name=f"y{step}")

    data = {f"y{step}": np.sin(step) for step in range(12)}
    assert pp.infer(model, data, network=pp.train(model, 10_000, seed=0), num_samples=2000, seed=0).ess > 800


@pytest.mark.parametrize(("offset", "unit"), [(0, 1e-30), (0, 1e30), (1e9, 1)])
def test_units_do_not_matter(offset, unit):
    def model():
        pp.observe(d.Normal(pp.sample(d.Normal(offset, unit), name="x"), 0.1 * unit), name="y")

    assert pp.infer(model, {"y": offset + unit}, network=pp.train(model, 5000, seed=0), seed=0).ess > 7000
