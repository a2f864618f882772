import gc

import pytest

import pyprob_like as pp
from pyprob_like.execution.journal import Journal
from simulators.gaussian import gaussian
from simulators.marsaglia import marsaglia
from tests.models import small_network, unreliable, vectorized

MODELS = {
    "interleaved": gaussian.model,
    "vectorized": vectorized(gaussian.model),
    "one at a time": pp.Model(gaussian.model, reentrant=False),
    "a marked loop": marsaglia.marked,
}


def count_journals():
    return sum(type(tracked) is Journal for tracked in gc.get_objects())


@unreliable
@pytest.mark.parametrize("method", ["lw", "is", "smc"])
@pytest.mark.parametrize("name", MODELS)
def test_batches_are_freed_without_the_collector(name, method):
    """Arrays do not count towards a collection, so batches in a reference cycle pile up during a long query."""
    network = None if method == "lw" else small_network(MODELS[name])
    gc.disable()
    try:
        before = count_journals()
        pp.infer(MODELS[name], {"y": [2, 3]}, network=network, method=method, num_samples=200, seed=0)
        assert count_journals() <= before
    finally:
        gc.enable()
