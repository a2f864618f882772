"""The interface carries algorithms that pause, fork and kill executions."""

import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Normal
from pyprob_like.execution import Answer, Batch
from pyprob_like.execution.prior import answer_from_prior
from pyprob_like.inference.weights import Weights


def in_place(parents):
    """The same offspring, arranged so that each parent keeps its own id."""
    ancestors, (survivors, first) = np.full(len(parents), -1), np.unique(parents, return_index=True)
    ancestors[survivors] = survivors
    ancestors[ancestors < 0] = np.delete(parents, first)
    return ancestors


def advance(batch, paused):
    return batch.resume([Answer(events, answer_from_prior(batch, events)) for events in paused])


def test_a_particle_filter_matches_the_kalman_filter():
    data, size, rng = [0.5, 1.4, 0.3, -1.0, -0.2], 4000, np.random.default_rng(0)

    def walk():
        x = 0.0
        for _ in data:
            x = pp.sample(Normal(0.9 * x, 1), name="x")
            pp.observe(Normal(x, 0.6), name="y")
        return x

    mean = variance = exact = estimate = relative_variance = 0.0
    with Batch(pp.Model(walk), size, rng) as batch:
        paused = batch.start()
        for y in data:
            (events,) = advance(batch, paused)
            weights = Weights(events.prior.log_prob(y))
            estimate, relative_variance = estimate + weights.log_mean, relative_variance + 1 / weights.ess
            (events,) = batch.fork([events], in_place(weights.resample(size, rng)))
            paused = batch.resume([Answer(events, np.full(size, y))])

            mean, variance = 0.9 * mean, 0.81 * variance + 1
            exact += stats.norm(mean, (variance + 0.36) ** 0.5).logpdf(y)
            gain = variance / (variance + 0.36)
            mean, variance = mean + gain * (y - mean), variance * (1 - gain)
        traces = batch.traces()
    assert estimate == pytest.approx(exact, abs=4.5 * relative_variance**0.5)
    assert traces.results.mean() == pytest.approx(mean, abs=4.5 * (variance * relative_variance) ** 0.5)
    assert np.array_equal(traces["x"][:, -1], traces.results)


@given(forks=st.lists(st.lists(st.integers(0, 5), min_size=6, max_size=6), max_size=8), seed=st.integers(0, 99))
def test_a_trace_is_what_its_execution_saw_whatever_the_forks(forks, seed):
    def model():
        seen = [pp.sample(Normal(0, 1), name="x")]
        while pp.sample(Bernoulli(0.6)):
            seen.append(pp.sample(Normal(seen[-1], 1), name="x"))
        return {"seen": seen}

    with Batch(pp.Model(model), 6, np.random.default_rng(seed)) as batch:
        paused = batch.start()
        for parents in forks:
            paused = advance(batch, batch.fork(paused, in_place(np.array(parents))))
        while paused:
            paused = advance(batch, paused)
        traces = batch.traces()
    assert [np.ma.compressed(row).tolist() for row in traces["x"]] == [result["seen"] for result in traces.results]
    counts = next(column.counts for site, column in traces.columns.items() if site.name == "x")
    assert counts.tolist() == [count for result in traces.results for count in range(len(result["seen"]))]


def test_a_fork_refuses_hidden_randomness_and_names_the_site():
    model = pp.Model(lambda: pp.sample(Normal(random.random(), 1), name="x"))
    with Batch(model, 2, np.random.default_rng(0)) as batch, pytest.raises(pp.InferenceError, match="at sample 'x'"):
        batch.fork(batch.start(), np.array([0, 0]))
