"""The interface carries algorithms that pause, fork and kill executions."""

import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Normal
from pyprob_like.execution import Answer, Batch, answer_from_prior
from pyprob_like.inference.particles import in_place


def advance(batch, paused):
    return batch.resume([Answer(events, answer_from_prior(batch, events)) for events in paused])


def run_with_forks(model, size, forks, seed):
    with Batch(model, size, np.random.default_rng(seed), forking=True) as batch:
        paused = batch.start()
        for parents in forks:
            paused = advance(batch, batch.fork(paused, in_place(np.array(parents))))
        while paused:
            paused = advance(batch, paused)
        return batch.traces()


@given(forks=st.lists(st.lists(st.integers(0, 5), min_size=6, max_size=6), max_size=8), seed=st.integers(0, 99))
def test_a_trace_is_what_its_execution_saw_whatever_the_forks(forks, seed):
    def model():
        seen = [pp.sample(Normal(0, 1), name="x")]
        while pp.sample(Bernoulli(0.6)):
            seen.append(pp.sample(Normal(seen[-1], 1), name="x"))
        return {"seen": seen}

    traces = run_with_forks(pp.Model(model), 6, forks, seed)
    assert [np.ma.compressed(row).tolist() for row in traces["x"]] == [result["seen"] for result in traces.results]
    counts = next(column.counts for site, column in traces.columns.items() if site.name == "x")
    assert counts.tolist() == [count for result in traces.results for count in range(len(result["seen"]))]


def test_a_fork_refuses_hidden_randomness_and_names_the_site():
    model = pp.Model(lambda: pp.sample(Normal(random.random(), 1), name="x"), reentrant=True)
    with (
        Batch(model, 2, np.random.default_rng(0), forking=True) as batch,
        pytest.raises(pp.InferenceError, match="at sample 'x'"),
    ):
        batch.fork(batch.start(), np.array([0, 0]))
