"""Methods and proposals that are written outside the package."""

import numpy as np
import pytest
from scipy import stats

import pyprob_like as pp
from pyprob_like import distributions as d
from tests import exact
from tests.inference.test_every_method import WALK, short_walk
from tests.models import G_LOG_EVIDENCE, broken_above_half, g, g_with_global, scrambled, unreliable
from tests.monte_carlo import assert_evidence, assert_moments


class Weighting(pp.Method):
    name, advice = "my weighting", "Ask for more."

    def run(self, query):
        proposal = query.proposal
        batches = query.map(
            lambda target, size, rng: target.generate(size, proposal=proposal, seed=rng), query.num_samples
        )
        return query.weighted_posterior(pp.WeightedTraces.concatenate(list(batches)))


class Written(pp.Method):
    def __init__(self, run):
        self._run = run

    def run(self, query):
        return self._run(query)


def random_walk(query, steps=400, step_size=1.7):
    target, rng, chains = query.target, query.rng, query.chains or 16
    traces, states = target.generate(chains, seed=rng), []
    while len(states) < steps and query.can_afford(chains):
        proposed, log_ratio = target.update(traces, {"mu": rng.normal(traces["mu"], step_size)}, seed=rng)
        traces = traces.accept(proposed, np.log(rng.random(chains)) < log_ratio)
        states.append(traces)
    return states[len(states) // 10 :]


def test_a_method_gets_the_network_the_workers_and_a_whole_posterior(tmp_path, g_network):
    options = {"method": Weighting(), "network": g_network, "num_samples": 2000, "seed": 0}
    posterior, on_workers = (pp.infer(g, {"y": 2}, workers=workers, **options) for workers in (1, 2))
    assert_moments(posterior, "mu", 1, 0.5**0.5)
    assert_evidence(posterior, G_LOG_EVIDENCE)
    assert posterior.ess > 1500
    assert np.array_equal(posterior.log_weights, on_workers.log_weights)
    assert (posterior.names, posterior.method, posterior.attempts[0].executions) == (["mu"], "my weighting", 2000)
    assert posterior.predict(10, seed=0)["y"].shape == (10,)
    posterior.save(tmp_path / "posterior.h5")
    assert str(pp.load(tmp_path / "posterior.h5").summary()) == str(posterior.summary())


def test_a_method_is_judged_and_gives_its_advice():
    with pytest.warns(pp.InferenceWarning, match="effective sample size .* Ask for more."):
        assert not pp.infer(g, {"y": 12}, method=Weighting(), num_samples=500, seed=0).reliable
    with pytest.warns(pp.InferenceWarning, match="executions failed"):
        assert pp.infer(pp.Model(broken_above_half, on_failure="discard"), {"y": 0}, method=Weighting()).failures
    with pytest.raises(pp.ObservationError, match="never emitted 'yy'"):
        pp.infer(g, {"yy": 2}, method=Weighting(), num_samples=10)


def test_a_method_starts_over_when_the_simulator_shares_state():
    with pytest.warns(pp.InferenceWarning, match="shares state"):
        posterior = pp.infer(g_with_global, {"y": 2}, method=Weighting(), num_samples=1500, seed=0)
    assert_moments(posterior, "mu", 1, 0.5**0.5)


@unreliable
def test_chains_are_right_and_keep_to_the_budget():
    method = Written(lambda query: query.chain_posterior(random_walk(query)))
    posterior = pp.infer(g, {"y": 2}, method=method, seed=0)
    assert_moments(posterior, "mu", 1, 0.5**0.5)
    assert (posterior.method, posterior.diagnostics.chains, len(posterior)) == ("Written", 16, 16 * 360)
    assert posterior.ess < len(posterior) / 2
    assert np.isnan(posterior.log_evidence)
    short = pp.infer(g, {"y": 2}, method=method, budget=500, seed=0)
    assert short.attempts[0].executions <= 500 + 1
    assert "budget ran out" in short.diagnostics.verdict


@unreliable
@pytest.mark.parametrize(
    ("run", "concern"),
    [
        (lambda q: q.chain_posterior(random_walk(q, 100, step_size=0.01)), "chains disagree on"),
        (lambda q: q.chain_posterior([state.take([0]) for state in random_walk(q, 100)]), "one chain"),
        (lambda q: q.weighted_posterior(pp.WeightedTraces.concatenate(random_walk(q, 100))), "few early ancestors"),
        (
            lambda q: q.weighted_posterior(
                pp.WeightedTraces.concatenate([q.target.generate(20, seed=np.random.default_rng(0)) for _ in range(50)])
            ),
            "few early ancestors",
        ),
    ],
)
def test_samples_that_are_not_independent_are_not_called_reliable(run, concern):
    assert concern in pp.infer(g, {"y": 0}, method=Written(run), seed=0).diagnostics.verdict


@unreliable
def test_chains_that_share_a_start_or_never_try_a_draw_are_a_concern():
    def model():
        pp.observe(
            d.Normal(pp.sample(d.Normal(0, 1), name="mu") + 3 * pp.sample(d.Bernoulli(1e-6), name="k"), 1), name="y"
        )

    def from_one_start(query):
        return query.chain_posterior([state.take([0]).resample(8) for state in random_walk(query, 20)])

    assert "8 chains share 1 starts" in pp.infer(g, {"y": 0}, method=Written(from_one_start)).diagnostics.verdict
    method = Written(lambda query: query.chain_posterior(random_walk(query, 20)))
    assert "never tried another value of 'k'" in pp.infer(model, {"y": 9}, method=method, seed=0).diagnostics.verdict


def test_an_inline_proposal_starts_only_its_own_query_over():
    def model():
        if pp.observe(d.Bernoulli(0.5), name="on"):
            pp.sample(d.Normal(0, 1), proposal=d.Normal(0, 1.2))

    model, data = pp.Model(model), [{"on": 0}, {"on": 1}, {"on": 0}]
    assert [posterior.method for posterior in pp.infer(model, data, num_samples=200, seed=0)] == ["lw", "is", "lw"]


@unreliable
def test_chains_at_impossible_traces_are_a_concern():
    def model():
        pp.observe(d.Uniform(0, pp.sample(d.LogNormal(0, 1), name="mu")), name="y")

    method = Written(lambda query: query.chain_posterior(random_walk(query, 20, step_size=0.01)))
    assert "the data rule out" in pp.infer(model, {"y": 1}, method=method, seed=0).diagnostics.verdict
    with pytest.raises(pp.InferenceError, match="No start of non-zero density"):
        pp.infer(model, {"y": -1}, method=method, seed=0)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (Weighting, r"Pass an instance: Weighting\(\)"),
        (type("Impostor", (Weighting,), {"name": "proposal"})(), "name must be text other than"),
        (Written(lambda query: query.target.generate(5)), "must return what query.weighted_posterior"),
        (Written(lambda query: query.weighted_posterior(pp.simulate(g, 5))), "takes the WeightedTraces"),
        (Written(lambda query: query.chain_posterior(query.target.generate(5))), "takes a list"),
        (Written(lambda query: query.chain_posterior([query.target.generate(5) for _ in "ab"])), "no steps of chains"),
        (Written(lambda query: query.chain_posterior([])), "takes a list"),
    ],
)
def test_bad_methods(method, message):
    with pytest.raises(pp.ArgumentError, match=message):
        pp.infer(g, {"y": 2}, method=method)


class ParticleGibbs(pp.Method):
    name = "particle Gibbs"
    advice = "Use more sweeps or more particles."

    def __init__(self, particles=10, sweeps=500):
        self.particles, self.sweeps = particles, sweeps

    def sweep(self, query, retained):
        """One pass of SMC, conditional on `retained` unless that is None. Gives one trace."""
        n, rng = self.particles, query.rng
        with query.target.particles(n, proposal=query.proposal, retained=retained, seed=rng) as particles:
            while particles.advance():
                ancestors = rng.choice(n, n, p=particles.weights)
                if retained is not None:
                    ancestors[0] = 0
                particles.fork(ancestors)
            traces = particles.finish()
        return traces.take([rng.choice(n, p=traces.weights)])

    def run(self, query):
        chains, states = [None] * (query.chains or 4), []
        while len(states) < self.sweeps and query.can_afford(len(chains) * self.particles):
            chains = [self.sweep(query, trace) for trace in chains]
            states.append(pp.WeightedTraces.concatenate(chains))
        return query.chain_posterior(states[len(states) // 10 :])


@unreliable
def test_particle_gibbs_matches_the_kalman_smoother():
    def model():
        x = 0.0
        for _ in range(3):
            x = pp.sample(d.Normal(0.9 * x, 1), name="x")
            pp.observe(d.Normal(x, 1), name="y")

    posterior = pp.infer(model, {"y": [1, 2.5, 2]}, method=ParticleGibbs(particles=5, sweeps=400), seed=0)
    assert_moments(posterior, "x", *exact.kalman([1, 2.5, 2], noise=1)[:2])


class LocallyOptimal(pp.Proposal):
    def distribution(self, draw):
        variance = 1 / (1 + 0.3**-2)
        reading = draw.observations["y"][draw.iterations]
        return d.Normal(variance * (0.9 * draw.previous("x", default=0) + reading / 0.3**2), variance**0.5)


class Returning(pp.Proposal):
    def __init__(self, choose):
        self.distribution = choose


@pytest.mark.parametrize("options", [{}, {"reentrant": False}, {"vectorized": True}], ids=str)
def test_a_proposal_sees_each_execution_s_own_past_through_forks(options):
    target, rng = pp.Target(pp.Model(short_walk, **options), {"y": WALK[:4]}), np.random.default_rng(0)
    with target.particles(30, proposal=LocallyOptimal(), seed=rng) as particles:
        for _ in range(3):
            particles.advance()
            particles.fork(rng.integers(30, size=30), np.zeros(30))
        traces = particles.finish()
    before = np.column_stack([np.zeros(30), traces["x"][:, :-1]])
    assert np.allclose(traces.log_weights, stats.norm.logpdf(WALK[:4], 0.9 * before, 1.09**0.5).sum(axis=1))


@pytest.mark.parametrize("method", ["is", "smc", "mh"])
def test_a_proposal_serves_every_method(method):
    posterior = pp.infer(short_walk, {"y": WALK[:4]}, guide=LocallyOptimal(), method=method, num_samples=1000, seed=0)
    means, stds, log_evidence = exact.kalman(WALK[:4])
    assert_moments(posterior, "x", means, stds)
    assert_evidence(posterior, log_evidence)
    assert posterior.diagnostics.acceptance["whole trace"] > 0.5 if method == "mh" else posterior.ess > 700


@unreliable
def test_a_proposal_leaves_draws_to_the_network_and_gets_a_defensive_share(g_network):
    options = {"network": g_network, "method": "is", "num_samples": 4000, "seed": 0}
    with pytest.warns(pp.InferenceWarning, match="gave no distribution for 'mu'"):
        assert pp.infer(g, {"y": 2}, guide=Returning(lambda draw: None), **options).ess > 3000
    with pytest.warns(pp.InferenceWarning, match="looked up 'Mu'"):
        pp.infer(g, {"y": 2}, guide=Returning(lambda draw: d.Normal(draw.previous("Mu", 1), 1)), **options)
    narrow = pp.infer(g, {"y": 2}, guide=Returning(lambda draw: d.Uniform(0, 3)), **options)
    assert_moments(narrow, "mu", 1, 0.5**0.5)


@pytest.mark.parametrize(
    ("prior", "proposal"),
    [
        (d.Normal(np.zeros((2, 3)), 1), d.StudentT(4, [0.1, 0.2, 0.3], 1)),
        (d.Categorical([1, 2, 3]), d.Categorical([1, 1, 1])),
        (d.Dirichlet([2, 2, 2]), d.Dirichlet([1, 1, 2])),
        (d.MultivariateNormal([0, 0], np.eye(2)), d.MultivariateNormal([0.3, 0], 2 * np.eye(2))),
        (d.MultivariateNormal([0, 0], np.eye(2)), d.Normal(0, 1.5)),
        (d.Normal(0, 1), d.Mixture([d.Normal(-1, 1), d.Normal(1, 1)])),
        (d.Normal(0, 1), stats.logistic(0, 1)),
    ],
)
def test_a_proposal_of_any_family_is_broadcast_and_weighted(prior, proposal):
    posterior = pp.infer(lambda: pp.sample(prior), guide=Returning(lambda draw: proposal), num_samples=600, seed=0)
    assert np.ptp(posterior.log_weights) > 0.1
    assert_evidence(posterior, 0)


@pytest.mark.parametrize(
    ("proposal", "message"),
    [
        (pp.Proposal(), "needs a method distribution"),
        (Returning(lambda draw: d.Normal([0, 1], 1)), r"loc has shape \(2,\), which does not broadcast"),
        (Returning(lambda draw: d.Poisson(1)), "must be continuous"),
        (Returning(lambda draw: draw.observations["z"]), "raised KeyError: 'z'"),
    ],
)
def test_bad_proposals(proposal, message):
    with pytest.raises(pp.SimulatorError, match=f"The proposal for 'mu' .*{message}"):
        pp.infer(g, {"y": 2}, guide=proposal)


def test_a_network_is_no_guide():
    with pytest.raises(pp.ArgumentError, match="as network="):
        pp.infer(g, {"y": 2}, guide=scrambled(g, 0))


def test_a_query_leaves_a_guide_as_it_was():
    guide = pp.Guide(lambda data: pp.sample(d.Normal(data["y"] / 2, 1), name="mu"))
    before = vars(guide).copy()
    pp.infer(pp.Model(g, tensors=True, limits=pp.Limits(events=99)), {"y": 2}, guide=guide, num_samples=300, seed=0)
    assert vars(guide) == before


def test_points_that_give_every_draw_are_states_of_chains():
    def model():
        pp.observe(d.Normal(pp.sample(d.Normal(0, 1), name="a") + pp.sample(d.Normal(0, 1), name="b"), 1), name="y")

    def run(query, names="ab"):
        points = query.rng.multivariate_normal([1, 1], np.eye(2) - 1 / 3, (150, 8))
        givens = (dict(zip(names, step.T, strict=False)) for step in points)
        return query.chain_posterior([query.target.generate(8, given=given, seed=query.rng) for given in givens])

    assert_moments(pp.infer(model, {"y": 3}, method=Written(run), seed=0), "b", 1, (2 / 3) ** 0.5)
    with pytest.raises(pp.ArgumentError, match="give generate every draw"):
        pp.infer(model, {"y": 3}, method=Written(lambda query: run(query, "a")), seed=0)
