"""Executions with the same past share a step, and that changes no weight."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import pyprob_like as pp
from pyprob_like import distributions as d
from pyprob_like.nn.proposal import StateTable, UniqueRows
from tests.models import scrambled


@given(seed=st.integers(0, 1000), size=st.integers(1, 200), bound=st.integers(1, 20))
def test_rows_of_one_kind_are_equal(seed, size, bound):
    keys, other, values = np.random.default_rng(seed).integers(bound, size=(3, size))
    unique = UniqueRows.find(keys, [other[:, None] // 8])
    for array in (keys, other // 8):
        assert np.array_equal(unique.expand(array[unique.representatives]), array)
    finer = unique.split(values - 5)
    for array in (keys, other // 8, values):
        assert np.array_equal(finer.expand(array[finer.representatives]), array)


@given(seed=st.integers(0, 1000), size=st.integers(1, 12))
def test_states_behave_as_a_row_for_each_execution(seed, size):
    rng, plain = np.random.default_rng(seed), np.zeros((size, 2))
    states = StateTable(np.zeros((1, 2)), np.zeros(size, dtype=int))
    for _ in range(40):
        ids, new = rng.permutation(size)[: rng.integers(1, size + 1)], rng.random((rng.integers(1, 4), 2))
        rows = rng.integers(len(new), size=len(ids))
        states.put(ids, new, rows)
        plain[ids] = new[rows]
        assert np.array_equal(states[np.arange(size)], plain)


def mostly_alike():
    """Executions that drew the same differ in a prior, in the data that they have passed, or in a count."""
    hidden = pp.sample(d.Categorical([1, 1, 1, 1]), name="hidden", control=False)
    if hidden == 1:
        pp.observe(d.Normal(0, 1), name="y")
    if hidden == 2:
        pp.sample(d.Bernoulli(0.5), name="coin", control=False)
    for _ in range(3):
        pp.sample(d.Bernoulli(0.2 if hidden == 3 else 0.5), name="coin")
        pp.sample(d.Poisson(0.3), name="count")
    for _ in range(3 - (hidden == 1)):
        pp.observe(d.Normal(0, 1), name="y")


def test_a_batch_gets_the_ratios_of_single_executions():
    target, network = pp.Target(mostly_alike, {"y": [-2, 0, 2]}), scrambled(mostly_alike, 0.15)
    together = target.generate(1000, proposal=network, seed=0)
    for trace, log_weight in zip(together.split(1)[:60], together.log_weights, strict=False):
        assert abs(target.replay(trace, proposal=network).log_weights[0] - log_weight) < 1e-4
