import gc
from functools import cache

import pytest
from hypothesis import HealthCheck, settings

import pyprob_like as pp
from tests.models import ROOT, g, small_network

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    slow = set((ROOT / "tests/slow.txt").read_text().splitlines())
    for item in items:
        if item.nodeid.partition("[")[0] in slow:
            item.add_marker(pytest.mark.slow)
    # The longest tests are in this folder itself. They go first, so that no worker is left alone with one at the end.
    items.sort(key=lambda item: item.path.parent != ROOT / "tests")


def pytest_collection_finish():
    """Every library is loaded by now. Full collections would trace all their objects, over and over."""
    gc.freeze()


@pytest.fixture(scope="session")
def trained():
    """A network for a simulator, trained once in each process."""
    return cache(lambda simulator, num_traces=10_000: pp.train(simulator, num_traces, passes=1, seed=0))


@pytest.fixture
def g_network(trained):
    return trained(g)


@pytest.fixture(params=["lw", "is"])
def posterior_of(request):
    """Infers by each method in turn."""

    def infer(simulator, observations, **options):
        network = small_network(simulator) if request.param == "is" else None
        return pp.infer(simulator, observations, network=network, method=request.param, **{"seed": 0, **options})

    return infer
