"""Draws that an execution makes with no pause are those that it would have been sent."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pyprob_like as pp
from pyprob_like import distributions as d
from pyprob_like.execution import Batch
from pyprob_like.execution.batch import run_forward
from tests.monte_carlo import assert_evidence, assert_moments

either_way = pytest.mark.parametrize("reentrant", [True, False])

#: A distribution of each family that is drawn locally, and its twin in SciPy.
TWINS = {
    "uniform": (d.Uniform(-1, 3), stats.uniform(-1, 4)),
    "normal": (d.Normal(2, 3), stats.norm(2, 3)),
    "log_normal": (d.LogNormal(0.5, 0.8), stats.lognorm(0.8, scale=math.exp(0.5))),
    "exponential": (d.Exponential(4), stats.expon(scale=1 / 4)),
    "gamma": (d.Gamma(3, 2), stats.gamma(3, scale=1 / 2)),
    "bernoulli": (d.Bernoulli(0.3), stats.bernoulli(0.3)),
    "discrete_uniform": (d.DiscreteUniform(-2, 9), stats.randint(-2, 10)),
    "poisson": (d.Poisson(3.5), stats.poisson(3.5)),
    "binomial": (d.Binomial(20, 0.3), stats.binom(20, 0.3)),
}


def every_family():
    for _ in range(500):
        for name, (dist, _) in TWINS.items():
            value = pp.sample(dist, name=name, control=False)
            assert type(value) is (int if dist.discrete else float)


@either_way
def test_each_family_has_its_distribution(reentrant):
    traces = pp.simulate(pp.Model(every_family, reentrant=reentrant), 12, seed=0)
    for name, (dist, twin) in TWINS.items():
        values = np.sort(traces[name], axis=None)
        assert (len(values), values.dtype.kind) == (6000, "i" if dist.discrete else "f")
        distance = np.abs(values.searchsorted(values, "right") / len(values) - twin.cdf(values)).max()
        assert distance < stats.kstwo(len(values)).isf(1e-5), name


def test_noise_takes_no_round_of_its_own():
    with Batch(pp.Model(every_family, reentrant=True), 4, np.random.default_rng(0)) as batch:
        batch.allow_local_draws(lambda site: True)
        run_forward(batch)
        assert len(batch.journal.groups()) < 50


statements = st.tuples(st.sampled_from(["noise", "count", "array", "latent", "output", "tag"]), st.sampled_from("ab"))


@either_way
@settings(max_examples=20)
@given(program=st.lists(statements, min_size=1, max_size=25))
def test_traces_have_every_draw_in_its_place_and_replay(reentrant, program):
    def simulator():
        seen, x = [], 0.0
        for kind, address in program:
            if x > 1:  # Executions part, so that they are at different statements in one round.
                x = pp.sample(d.Normal(0, 1), address="extra", control=False)
                seen.append(x)
            if kind == "tag":
                pp.tag(x, f"tag_{address}")
            elif kind == "output":
                x = pp.observe(d.Normal(x, 1), 0.5, address=f"y_{address}")
            else:
                dist = {"count": d.Poisson(abs(x) + 0.5), "array": d.Normal([x], 1)}.get(kind, d.Normal(x, 1))
                x = float(np.squeeze(pp.sample(dist, address=address, control=kind == "latent")))
                seen.append(x)
        return str(seen)

    target = pp.Target(pp.Model(simulator, reentrant=reentrant))
    traces = target.generate(9, seed=0)
    drawn = [[] for _ in range(9)]
    for site, column in traces.columns.items():
        for trace, step, value in zip(column.traces, column.steps, column.values, strict=True):
            drawn[trace] += [(step, float(np.squeeze(value)))] * (site.kind == "sample")
    assert [str([value for _, value in sorted(steps)]) for steps in drawn] == list(traces.results)
    # A replay pauses at every statement, and raises unless each has its recorded address and prior.
    np.testing.assert_allclose(target.replay(traces).log_weights, traces.log_weights)


def noisy_walk():
    """The increments between readings are N(drift, 1), of which ten draws of noise make the variance."""
    drift, level, rng = pp.sample(d.Normal(0, 1), name="drift"), 0.0, pp.Random(control=False)
    for _ in range(3):
        level += drift + sum(rng.gauss(0.0, 0.1**0.5) for _ in range(10))
        pp.observe(d.Normal(level, 1), name="y")


@either_way
def test_the_posterior_is_exact(reentrant):
    data, times = np.array([1.0, 2.5, 2.8]), np.arange(1, 4)
    covariance = np.outer(times, times) + np.minimum.outer(times, times) + np.eye(3)
    gain = np.linalg.solve(covariance, times)
    model = pp.Model(noisy_walk, reentrant=reentrant)
    posterior = pp.infer(model, {"y": data}, method="lw", num_samples=2000, seed=0)
    assert_moments(posterior, "drift", gain @ data, math.sqrt(1 - gain @ times))
    assert_evidence(posterior, stats.multivariate_normal(cov=covariance).logpdf(data))


@either_way
@pytest.mark.parametrize(
    "invalid",
    [
        *(d.Normal(0, -1), d.Normal(math.nan, 1), d.Uniform(1, 1), d.Uniform(0, math.inf), d.LogNormal(0, 0)),
        *(d.Exponential(0), d.Gamma(1, -1), d.Bernoulli(1.5), d.DiscreteUniform(2, 1), d.Binomial(2.5, 0.5)),
        d.Poisson(-1),
    ],
    ids=str,
)
def test_an_invalid_parameter_is_named(reentrant, invalid):
    def simulator():
        pp.sample(d.Normal(0, 1), control=False)
        pp.sample(invalid, name="broken", control=False)

    with pytest.raises(pp.SimulatorError, match="broken"):
        pp.simulate(pp.Model(simulator, reentrant=reentrant), 3, seed=0)


@either_way
def test_an_endless_loop_meets_the_event_limit(reentrant):
    def simulator():
        rng = pp.Random(control=False)
        while True:
            rng.random()

    with pytest.raises(pp.SimulatorError, match="30,000"):
        pp.simulate(pp.Model(simulator, reentrant=reentrant, limits=pp.Limits(events=30_000)), 3, seed=0)


@either_way
def test_noise_that_is_given_data_is_scored(reentrant):
    def simulator():
        pp.sample(d.Normal(0, 1), control=False)
        return pp.sample(d.Normal(0, 1), name="wind", control=False)

    traces = pp.Target(pp.Model(simulator, reentrant=reentrant), {"wind": 2.0}).generate(20, seed=0)
    assert set(traces.results) == {2.0}
    np.testing.assert_allclose(traces.log_weights, stats.norm.logpdf(2))
