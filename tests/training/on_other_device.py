"""Tests on `other_device`, which test_devices.py runs in a process of their own."""

import numpy as np
import pytest
import torch
from torch import nn

import pyprob_like as pp
from pyprob_like.distributions import Categorical, DiscreteUniform, Exact, Normal, Poisson
from pyprob_like.nn import layers
from tests.models import g
from tests.training.other_device import DEVICE, calls, generator

SMALL = {"seed": 0, "architecture": pp.Architecture(hidden=8, summary=8), "optimizer": pp.Optimizer(32)}
DATA = [{"y": 1.0}, {"y": 2.0}]
pytestmark = pytest.mark.filterwarnings("ignore::pyprob_like.InferenceWarning")


def many_kinds():
    """Counts, categories, rare sites, an array, a series, an image, and enough draws for a memory."""
    branch = pp.sample(DiscreteUniform(0, 60), name="branch")
    x = pp.sample(Poisson(3), name="count") + pp.sample(Categorical([0.5, 0.5]), name="kind")
    x += pp.sample(Normal(0, 1), name=f"x{branch}") + pp.sample(Normal(np.zeros(3), 1), name="array").sum()
    pp.observe(Normal(np.full((8, 8), x), 1), name="image")
    for _ in range(6):
        x = pp.sample(Normal(x, 1), name="step")
        pp.observe(Normal(x, 1), name="y")


def groups_with_covariates():
    time = pp.covariate(Normal(np.zeros((40, 3)), 1), "time")
    pp.observe(Normal(pp.sample(Normal(np.zeros(40), 1), name="slope")[:, None] * time, 1), name="y")


def black_box():
    pp.observe(Exact(pp.sample(Normal(np.zeros(2), 1), name="x") + np.random.normal(size=2)), name="y")


class Linear(nn.Module):
    def __init__(self):
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(2))
        self.register_buffer("num_calls", torch.zeros(()))
        self.devices = set()

    def forward(self, data):
        self.num_calls += 1
        mu = pp.sample(Normal(self.weights[0] * data["y"], self.weights[1].exp()), name="mu")
        self.devices.add((self.weights.device.type, data["y"].device.type, mu.device.type))


def assert_close(ours, theirs):
    assert all(parameter.is_cpu for parameter in ours.parameters())
    for a, b in zip(ours.parameters(), theirs.parameters(), strict=True):
        assert torch.allclose(a, b, atol=2e-3)


def test_the_device_refuses_what_a_gpu_does():
    tensor = torch.ones(2, device=DEVICE)
    for misuse in (lambda: tensor + torch.ones(2), tensor.numpy, tensor.double, lambda: torch.special.log_ndtr(tensor)):
        with pytest.raises((RuntimeError, TypeError)):
            misuse()


@pytest.mark.parametrize("simulator", [many_kinds, groups_with_covariates, black_box])
def test_a_network_trains_and_resumes_as_on_the_cpu(simulator, tmp_path, monkeypatch):
    monkeypatch.setattr(layers, "_UNSHARED_NUMBERS", 8)
    traces, before = pp.simulate(pp.Model(simulator, reentrant=True), 150, seed=0), calls["lstm"]
    pp.train(traces, 128, device="other", checkpoint=pp.Checkpoint(tmp_path / "run.h5", stop_after=2), **SMALL)
    network = pp.train(traces, 128, device="other", checkpoint=tmp_path / "run.h5", **SMALL)
    assert calls["lstm"] >= before + 4
    on_cpu = pp.train(traces, 128, **SMALL)
    losses = [[row["validation_loss"] for row in trained.history] for trained in (network, on_cpu)]
    assert losses[0] == pytest.approx(losses[1], abs=1e-3)
    assert all(parameter.is_cpu for parameter in network.parameters())


def test_workers_get_the_network_on_the_cpu():
    """They have no such device, and could not take a tensor that lay on it."""
    start, options = pp.train(g, 64, **SMALL), {"steps": 3, "seed": 0, "wake": pp.Wake(2, 8, 8), "held_out": 0}
    assert_close(pp.refine(g, start, DATA, device="other", workers=2, **options), pp.refine(g, start, DATA, **options))


@pytest.mark.parametrize(
    "fit",
    [
        lambda **options: pp.train(g, 24, optimizer=pp.Optimizer(8), seed=0, **options),
        lambda **options: pp.refine(g, None, DATA, steps=3, wake=pp.Wake(1, 4, 4), seed=0, **options),
    ],
)
def test_a_guide_computes_on_the_device_and_stays_where_it_was(fit):
    ours, theirs = Linear(), Linear()
    fit(guide=ours, device="other")
    fit(guide=theirs)
    assert ours.devices - {("cpu",) * 3} == {("other",) * 3}
    assert ours.num_calls == theirs.num_calls
    assert ours.weights.all()
    assert_close(ours, theirs)


def test_a_guide_that_cannot_be_moved_is_refused():
    module = Linear()
    with pytest.raises(pp.ArgumentError, match=r"no nn\.Module"):
        pp.train(g, 24, guide=pp.Guide(lambda data: module(data), parameters=module), device="other")
    with pytest.raises(pp.ArgumentError, match="on the CPU only"):
        pp.refine(pp.Model(g, tensors=True), module, DATA, objective="elbo", device="other")


def test_the_seed_reaches_the_generator_of_the_device_and_leaves_it_as_it_was():
    def noise(seed):
        model = pp.Model(lambda: pp.tag(torch.randn((), device=DEVICE), "noise"), reentrant=True)
        return pp.simulate(model, 3, seed=seed)["noise"].tolist()

    first = noise(0)
    torch.randn(1, device=DEVICE)
    state = generator.get_state()
    assert first == noise(0) != noise(1)
    assert generator.get_state().equal(state)
