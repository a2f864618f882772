"""Every method on every kind of simulator, against the Kalman filter. A cell that cannot work says why."""

import random

import numpy as np
import pytest

import pyprob_like as pp
from pyprob_like.distributions import Exact, Normal
from tests import exact
from tests.lang.programs import WALK
from tests.models import unreliable
from tests.monte_carlo import SIGMAS, assert_evidence, assert_moments
from tests.remote.programs.python_cases import walk, walk_on_arrays

pytestmark = unreliable
DATA = [2.5, 0.5, 2.0]
MEANS, STDS, LOG_EVIDENCE = exact.kalman(DATA, persistence=1, noise=1)


def step(path, t):
    x = pp.sample(Normal(path[-1] if path else 0.0, 1), name="x")
    pp.observe(Normal(x, 1), name="y")
    return [*path, x]


def scanned():
    return pp.scan(step, [], 3)


class OnSelf(pp.Model):
    def forward(self):
        self.path = []
        while len(self.path) < 3:
            x = pp.sample(Normal(self.path[-1] if self.path else 0.0, 1), name="x")
            self.path = [*self.path, x]
            pp.observe(Normal(x, 1), name="y")
        return self.path


def with_noise(emit):
    path = []
    for _ in range(3):
        path.append(pp.sample(Normal(path[-1] if path else 0.0, 1), name="x"))
        pp.observe(emit(path[-1]), name="y")
    return path


def hidden():
    return with_noise(lambda x: Normal(x + random.gauss(0, 0.3), 0.91**0.5))


def black_box():
    return with_noise(lambda x: Exact(x + pp.sample(Normal(0, 1), control=False)))


KINDS = {
    "function": lambda launch: pp.Model(walk),
    "scan": lambda launch: pp.Model(scanned),
    "shared state": lambda launch: OnSelf(reentrant=False),
    "tensors": lambda launch: pp.Model(walk, tensors=True),
    "vectorized": lambda launch: walk_on_arrays,
    "vectorized scan on tensors": lambda launch: pp.Model(scanned, vectorized=True, tensors=True),
    "Lisp": lambda launch: WALK,
    "hidden randomness": lambda launch: pp.Model(hidden, reentrant=True),
    "no likelihood": lambda launch: pp.Model(black_box),
    "PPX 1.0": lambda launch: launch("stock", "walk"),
    "PPX 1.0 pool": lambda launch: launch("pool", "walk"),
    "forked": lambda launch: launch("forked", "walk"),
    "fibers": lambda launch: launch("fibers", "walk"),
    "served": lambda launch: launch("python", "walk"),
    "served vectorized": lambda launch: launch("python", "walk_on_arrays"),
    "R": lambda launch: launch("r", "walk"),
}
METHODS = ["lw", "is", "smc", "mh", "hmc", "vi", "adaptive", "pmmh", "proposal", "auto"]
REFUSED = {
    **{("hidden randomness", method): "hidden randomness" for method in ("smc", "mh")},
    **{("no likelihood", method): "have no likelihood" for method in METHODS if method not in ("proposal", "auto")},
    **{(kind, "hmc"): "its draws are not tensors" for kind in KINDS if "tensors" not in kind and kind != "Lisp"},
}
OPTIONS = {
    "lw": {"num_samples": 1500},
    "mh": {"chains": 12, "budget": 2500, "num_samples": 10_000},
    "hmc": {"num_samples": 800, "budget": 10_000},
    "vi": {"num_samples": 200, "budget": 1200},
    "adaptive": {"num_samples": 200, "budget": 1000},
    "pmmh": {"num_samples": 1200, "budget": 2000},
}
#: Those whose forks cost no execution.
FORKING = ("Lisp", "forked", "served", "served vectorized", "R")
#: Forking R takes milliseconds, so it gets fewer executions.
FEWER = {
    "lw": {"num_samples": 500},
    "smc": {"num_samples": 300},
    "mh": {"chains": 4, "budget": 1000},
    "vi": {"budget": 800},
    "pmmh": {"budget": 800},
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
def test_cell(launch, trained, kind, method):
    # SMC would not resample with a good network, and MH would need no move but one.
    network = trained(walk) if method in ("is", "proposal", "auto") else None
    options = {"network": network, "method": method, "num_samples": 500, "seed": 0} | OPTIONS.get(method, {})
    if kind == "R":
        options |= FEWER.get(method, {"num_samples": 100})
    if (kind, method) in REFUSED:
        with pytest.raises(pp.InferenceError, match=REFUSED[kind, method]):
            pp.infer(KINDS[kind](launch), {"y": DATA}, **options)
        return
    posterior = pp.infer(KINDS[kind](launch), {"y": DATA}, **options)
    kept = posterior.weights > 0
    assert np.allclose(posterior["x"][kept], posterior.results[kept], rtol=1e-6 * ("tensors" in kind), atol=0)
    assert posterior.approximate == (method == "proposal" or kind == "no likelihood")
    if posterior.approximate:
        assert posterior.mean("x") == pytest.approx(MEANS, abs=0.1 + SIGMAS * STDS.max() / len(posterior) ** 0.5)
        assert posterior.std("x") == pytest.approx(STDS, abs=0.15)
        return
    assert posterior.method == ("is" if method == "auto" else method)
    assert_moments(posterior, "x", MEANS, STDS)
    assert_evidence(posterior, LOG_EVIDENCE)
    if method == "smc":
        assert posterior.diagnostics.resamplings
        assert (posterior.attempts[0].executions == options["num_samples"]) == (kind in FORKING)


@pytest.mark.parametrize("kind", ["forked", "fibers", "python"])
def test_a_batch_that_moves_in_halves(launch, trained, kind):
    options = {"network": trained(walk), "method": "is", "num_samples": 8000, "seed": 0}
    one, two = (pp.infer(launch(kind, "walk", processes=n), {"y": DATA}, budget=1000, **options) for n in (1, 2))
    assert np.array_equal(one.log_weights, two.log_weights)
    assert np.array_equal(one["x"], one.results)
    assert_moments(one, "x", MEANS, STDS)
    assert_evidence(one, LOG_EVIDENCE)


@pytest.mark.parametrize(("kind", "name"), [("fibers", "throws"), ("forked", "crashes"), ("fibers", "invalid")])
def test_failures_in_a_batch_that_moves_in_halves(launch, kind, name):
    options, below = {"method": "lw", "num_samples": 8000, "budget": 1000, "seed": 0}, 0.9 if name == "crashes" else 0.5
    with pytest.warns(pp.InferenceWarning, match="executions failed"):
        posterior = pp.infer(launch(kind, name, on_failure="discard"), {"y": 0}, **options)
    assert np.array_equal(posterior["t"] >= below, posterior.weights == 0)
    model = launch(kind, name)
    for _ in range(2):
        with pytest.raises(pp.SimulatorError, match=r"t = 0\.[5-9]"):
            pp.infer(model, {"y": 0}, **options)


def test_an_endless_loop_in_a_batch_that_moves_in_halves(launch):
    with pytest.raises(pp.SimulatorError, match="limit of 1,500 events"):
        pp.infer(launch("fibers", "endless", limits=pp.Limits(events=1500)), {"y": 0}, seed=0)
