"""A user's module as an encoder: trained, saved with no pickle, and opened where its class does not exist."""

import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

import pyprob_like as pp
from pyprob_like import storage
from pyprob_like.distributions import Normal
from tests.models import ROOT
from tests.monte_carlo import assert_moments

DATA = {"y": [1.0] * 6}


def model():
    pp.observe(Normal(np.full(6, pp.sample(Normal(0, 1), name="mu")), 1), name="y")


class Custom(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Conv1d(1, 4, 3), nn.BatchNorm1d(4), nn.Dropout(0.02), nn.Tanh())
        self.recurrent, self.frozen = nn.GRU(4, 4, batch_first=True), nn.Linear(6, 2).requires_grad_(False)
        self.offset = torch.ones(4)

    def forward(self, x):
        states, _ = self.recurrent(self.layers(x.view(x.shape[0], 1, -1)).mT)
        return torch.cat([states.mean(1) + self.offset, self.frozen(x), x.mean(1, keepdim=True)], 1)


class Branching(nn.Linear):
    def forward(self, x):
        return super().forward(x) if x.sum() > -1e9 else x


def weights(network):
    return pp.infer(model, DATA, network=network, method="is", num_samples=1000, seed=0).log_weights


def train(module, num_traces=3000, **options):
    return pp.train(model, num_traces, seed=0, architecture=pp.Architecture(encoders={"y": module}), **options)


def test_it_is_trained_saved_resumed_and_opened_without_its_class(tmp_path):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        module = Custom()
    before, network = module.layers[0].weight.clone(), train(module)
    (trained,) = (embedding.module for embedding in network.encoder.user_embeddings)
    assert torch.equal(module.layers[0].weight, before)
    assert not torch.equal(trained.layers[0].weight, before)
    assert torch.equal(trained.frozen.weight, module.frozen.weight)
    posterior = pp.infer(model, DATA, network=network, num_samples=2000, seed=0)
    assert_moments(posterior, "mu", 6 / 7, 7**-0.5)
    assert posterior.ess > 1400

    instalment = partial(train, module, checkpoint=pp.Checkpoint(tmp_path / "run.h5", stop_after=100))
    assert not instalment().finished
    assert np.array_equal(weights(instalment()), weights(network))

    network.save(path := tmp_path / "network.h5")
    code = "import sys, pyprob_like as pp; pp.load(sys.argv[1]).save(sys.argv[1]); assert 'tests' not in sys.modules"
    subprocess.run([sys.executable, "-c", code, path], check=True, cwd=ROOT)
    assert weights(pp.load(path)) == pytest.approx(weights(network), abs=1e-4)
    assert pp.train(model, 1000, seed=1, network=pp.load(path), optimizer=pp.Optimizer(learning_rate=1e-3)).finished

    _, tree = storage.read_file(path, "network")
    for operation in ("aten.from_file.default", "os.system", "aten._print.default", "aten.__class__.default"):
        tree["graphs"]["y"]["steps"][0][1] = operation
        storage.write_file(path, "network", tree)
        with pytest.raises(pp.FileFormatError, match="not a plain tensor operation"):
            pp.load(path)


def test_one_that_cannot_be_written_down_keeps_its_weights(tmp_path):
    with pytest.warns(pp.InferenceWarning, match="its weights alone"):
        network = train(Branching(6, 3), 1000)
    network.save(path := tmp_path / "network.h5")
    with pytest.raises(pp.FileFormatError, match=r"load\(path, encoders="):
        pp.load(path)
    with pytest.raises(pp.FileFormatError, match="do not fit"):
        pp.load(path, encoders={"y": Branching(6, 4)})
    assert np.array_equal(weights(pp.load(path, encoders={"y": Branching(6, 3)})), weights(network))


def test_a_module_that_does_not_fit_the_data_is_named():
    with pytest.raises(pp.ArgumentError, match=r"encoder of 'y' failed on a batch of shape \(2, 6\)"):
        train(nn.Linear(5, 3), 100)
    with pytest.raises(pp.ArgumentError, match="map names to torch modules"):
        pp.Architecture(encoders={"y": np.mean})
