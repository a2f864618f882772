"""Each group of a latent array is shown its own readings, however the simulator lays them out."""

from functools import partial

import numpy as np
import pytest
import torch

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Dirichlet, LogNormal, MultivariateNormal, Normal, Poisson
from pyprob_like.nn import proposal
from pyprob_like.nn.forward import CachedEncoding
from pyprob_like.nn.heads import GroupedLayer
from pyprob_like.nn.scoring import ConditioningData, log_ratios
from pyprob_like.traces.by_name import outputs_of
from simulators.groups import groups
from tests.models import scrambled, vectorized
from tests.monte_carlo import assert_evidence, assert_expectation

GROUPS = 40
SIZES = np.arange(GROUPS) % 4 + 1
INDEX = np.repeat(np.arange(GROUPS), SIZES)


def means(shape=GROUPS):
    return pp.sample(Normal(np.zeros(shape), 1), name="mean")


def emit(levels):
    pp.observe(Normal(levels, 0.01), name="y")


def draw_sizes(rng):
    return rng.integers(1, 5, GROUPS)


def by_index(first):
    index = pp.covariate(lambda rng: rng.permutation(np.repeat(np.arange(GROUPS), draw_sizes(rng))) + first, "group")
    emit(means()[index - first])


def by_counts():
    counts = pp.covariate(draw_sizes, "count")
    emit(np.repeat(means(), counts))


def in_a_loop():
    for mean, size in zip(means(), SIZES, strict=True):
        emit(np.full(size, mean))


LAYOUTS = {
    "rows": lambda: emit(means()[:, None] + np.zeros(3)),
    "columns": lambda: emit(means() + np.zeros((3, 1))),
    "middle axis": lambda: emit(means()[:, None] + np.zeros((2, 1, 3))),
    "two axes": lambda: emit(means((8, 5))[..., None] + np.zeros(3)),
    "few groups": lambda: emit(means(4)[:, None] + np.zeros(3)),
    "one reading each": lambda: emit(means(300)),
    "index": partial(by_index, 0),
    "index from one": partial(by_index, 1),
    "counts": by_counts,
    "hidden index": lambda: emit(means()[INDEX]),
    "loop": in_a_loop,
}


def first_data(traces):
    return outputs_of(traces, lambda site: site.is_observed(()))[0]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_element_is_shown_its_own_readings(layout):
    traces = pp.simulate(LAYOUTS[layout], 200, seed=0)
    network = pp.Network.for_traces(traces, pp.Architecture(), np.random.default_rng(0))
    network = pp.Network.from_tree(network.to_tree())
    ((index, group_of_element),) = network.site_tables[0].groups.group_of_element.items()
    shown = CachedEncoding(network, [first_data(traces)]).groups[index].means[0, group_of_element]
    assert shown == pytest.approx(traces["mean"][0].ravel(), abs=0.05)


def many_families():
    time = pp.covariate(Normal(np.zeros((GROUPS, 3)), 1), "time")
    size = pp.covariate(Normal(np.zeros(GROUPS), 1), "size")
    intercept = pp.rejection(means, lambda values: values[0] > -0.5)
    slope, kind = pp.sample(Normal(intercept, 1), name="slope"), pp.sample(Bernoulli(np.full(GROUPS, 0.3)), name="kind")
    count = pp.sample(Poisson(np.full(GROUPS, 2)), name="count")
    pair = pp.sample(MultivariateNormal(np.zeros((GROUPS, 2)), [[1, 0.5], [0.5, 1]]), name="pair")
    shares, transposed = pp.sample(Dirichlet(np.ones((GROUPS, 3))), name="shares"), means((2, GROUPS))
    level = intercept + kind + count + size + pair.sum(axis=1) + transposed.sum(axis=0)
    pp.observe(Normal(level[:, None] + slope[:, None] * time + shares, 1), name="y")


def test_training_and_inference_compute_the_same_grouped_proposal(monkeypatch):
    monkeypatch.setattr(proposal, "_WIDENED_SHARE", 1e-12)
    monkeypatch.setattr(proposal, "_ELEMENTS_AT_ONCE", 300)
    network, data = scrambled(many_families, 0.02, defensive=1e-12), first_data(pp.simulate(many_families, 1, seed=1))
    assert all(isinstance(layers.output_layer, GroupedLayer) for layers in network.sites.values())
    traces = pp.Target(many_families, data).generate(20, proposal=network, seed=0)
    # The network forgets a rejected try, so only the accepted ones can be scored in one pass.
    accepted = np.flatnonzero(traces.lengths == traces.lengths.min())
    with torch.no_grad():
        scored = log_ratios(network, traces.take(accepted), data=ConditioningData([data], np.zeros(len(accepted), int)))
    assert 2 < len(accepted) < 20
    assert (traces.log_weights - traces.log_likelihood)[accepted] == pytest.approx(scored.numpy(), abs=2e-3)


def on_arrays():
    level, spread = pp.sample(Normal(0, 2), name="level"), pp.sample(LogNormal(0, 0.5), name="spread")
    mean = pp.sample(Normal(level[:, None], spread[:, None] + np.zeros(GROUPS)), name="mean")
    pp.observe(Normal(mean[..., None], np.ones(4)), name="y")


@pytest.fixture(scope="module")
def network():
    return pp.train(vectorized(on_arrays), 15_000, optimizer=pp.Optimizer(batch_size=50), seed=0)


@pytest.mark.parametrize("sizes", [np.full(GROUPS, 4), SIZES], ids=["equal", "unequal"])
def test_groups_get_the_exact_posterior_from_most_samples(network, sizes):
    rng, is_gap = np.random.default_rng(0), np.arange(4) >= sizes[:, None]
    y = np.ma.masked_array(rng.normal(rng.normal(0.5, 1.2, (GROUPS, 1)), 1, (GROUPS, 4)), is_gap)
    posterior = pp.infer(partial(groups.balanced, GROUPS, 4), {"y": y}, network=network, num_samples=2000, seed=0)
    posterior_means, log_evidence = groups.exact(np.nonzero(~is_gap)[0], y.compressed())
    for name, mean in posterior_means.items():
        assert_expectation(posterior, posterior[name], mean)
    assert_evidence(posterior, log_evidence)
    assert (posterior.method, posterior.ess > 600) == ("is", True)
