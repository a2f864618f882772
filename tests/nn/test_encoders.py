"""Observations of every kind are read with no configuration."""

from functools import partial

import numpy as np
import pytest

import pyprob_like as pp
from pyprob_like import distributions as d
from pyprob_like.nn.scoring import log_ratios
from tests.models import g, scrambled, unreliable, vectorized
from tests.monte_carlo import assert_evidence, assert_moments


def readings(as_array):
    mu, n = pp.sample(d.Normal(0, 1), name="mu"), pp.sample(d.DiscreteUniform(1, 20), name="n")
    for _ in range(1 if as_array else n):
        pp.observe(d.Normal(np.full(n, mu) if as_array else mu, 1), name="y")


@pytest.mark.parametrize(("as_array", "sets"), [(False, ()), (True, ()), (True, "y")])
def test_a_varying_number_of_readings(as_array, sets):
    model = partial(readings, as_array)
    network = pp.train(model, 10_000, seed=0, architecture=pp.Architecture(sets=sets))
    for data in ([1.0, 0.2, 1.4], np.cos(np.arange(17)) - 0.5, [1, None, 2]):
        present = [value for value in data if value is not None]
        posterior = pp.infer(model, {"y": data}, network=network, method="is", num_samples=2000, seed=0)
        assert_moments(posterior, "mu", sum(present) / (len(present) + 1), (len(present) + 1) ** -0.5)
        assert posterior.ess > 300


@unreliable
def test_the_order_of_a_set_does_not_matter():
    model = partial(readings, False)
    query = partial(
        pp.infer, model, network=scrambled(model, 0.1, sets="y"), method="proposal", num_samples=300, seed=0
    )
    first, shuffled, other = (query({"y": data})["mu"] for data in ([1, 2, 5], [5, 1, 2], [1, 2, 3]))
    assert first == pytest.approx(shuffled, abs=1e-4)
    assert first != pytest.approx(other, abs=1e-4)


def blob(shape):
    """Where it lies along the last axis."""
    place = pp.sample(d.Uniform(0.2, 0.8), name="place")
    profile = np.exp(-(((np.linspace(0, 1, shape[-1]) - place) / 0.15) ** 2))
    pp.observe(d.Normal(np.broadcast_to(profile, shape), 0.03 * np.prod(shape) ** 0.5), name="y")


def untidy():
    x = pp.sample(d.Normal(0, 1), name="x")
    pp.observe(d.Normal([1e-9 * x, 1e9 + 1e6 * x, 0], [2e-10, 2e5, 1]), name="mixed units")
    pp.observe(d.Exact(7), name="constant")
    pp.observe(d.Cauchy(np.full(3, x), 0.3), name="outliers")


@vectorized
def vector_after_a_loop():
    pp.observe(d.Normal(np.stack([pp.sample(d.Normal(0, 1), name="x") for _ in range(15)], axis=1), 0.5), name="y")


@pytest.mark.parametrize(
    "model",
    [*(partial(blob, shape) for shape in [(600,), (3, 16, 24), (8, 8, 10)]), untidy, vector_after_a_loop],
    ids=["series", "image", "volume", "untidy", "vector after a loop"],
)
def test_the_network_learns_to_read(model):
    network, truth = pp.train(model, 6000, passes=1, seed=0), pp.simulate(model, 1, seed=5)
    data = {name: truth[name][0] for name in network.observed}
    guided = pp.infer(model, data, network=network, method="is", num_samples=1000, seed=0)
    assert guided.ess > 500
    assert network.history[-1]["validation_loss"] < -1.2


@unreliable
def test_counts_over_eight_orders_of_magnitude():
    def model():
        pp.observe(d.NegativeBinomial(10, mean=10 ** pp.sample(d.Uniform(0, 8), name="x")), name="n")

    network = pp.train(model, 20_000, seed=0)
    for count in (20, 3e4, 2e7):
        posterior = pp.infer(model, {"n": count}, network=network, method="is", num_samples=1000, seed=0)
        assert posterior.ess > 600
        assert_evidence(posterior, -np.log(8 * np.log(10) * count), slack=1e-3)


def test_values_larger_than_any_in_training_are_cut_for_the_network_alone():
    def model(sizes):
        rows, columns = (sizes[pp.sample(d.Bernoulli(0.5), control=False)] for _ in range(2))
        pp.observe(d.Normal(np.full((rows, columns), pp.sample(d.Normal(0, 1), name="mu")), 10), name="y")

    network = scrambled(partial(model, [8, 9]), 0.05)
    assert log_ratios(network, pp.simulate(partial(model, [2, 12]), 20, seed=0)).isfinite().all()
    posterior = pp.infer(partial(model, [10, 10]), {"y": np.ones((10, 10))}, network=network, num_samples=2000, seed=0)
    assert_moments(posterior, "mu", 0.5, 0.5**0.5)


def test_a_name_that_is_never_emitted_is_refused():
    with pytest.raises(pp.ArgumentError, match=r"'Y', which the simulator never emitted\. Did you mean 'y'"):
        pp.train(g, 100, architecture=pp.Architecture(sets="Y"))
