"""The simulator behind the frozen files. It calls for every part of a network."""

import numpy as np

import pyprob_like as pp
from pyprob_like import distributions as d

#: The call that the frozen checkpoints stopped in.
TRAINING = {"num_traces": 640, "seed": 0}
REFINING = {"steps": 4, "seed": 0, "held_out": 0}
FOCUSING = {"num_traces": 120, "rounds": 2, "seed": 0, "architecture": pp.Architecture(hidden=4, summary=4)}


def model():
    mu = pp.sample(d.Normal(0, 1), name="mu")
    shares = pp.sample(d.Dirichlet([2, 3, 4]), name="shares")
    count = pp.sample(d.Poisson(1), name="count")
    for _ in range(8):
        pp.observe(d.Normal(mu + pp.sample(d.Categorical(shares)), 1), name="series")
    for _ in range(1 + min(count, 3)):
        pp.observe(d.Normal(mu, 2), name="set")
    noise = pp.sample(d.Mixture([d.Normal(0, 1), d.Laplace(0, 2)]), control=False)
    pp.observe(d.Normal(np.full((8, 8), mu), 30), name="image")
    pp.observe(d.Normal([mu, noise], 3), name="own")
    pp.factor(-0.1 * count)
    pp.tag(f"{count} of them", "text")
    return {"mu": mu, "more": (count, None)}


def architecture():
    import torch

    torch.manual_seed(0)
    encoder = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Tanh())
    return pp.Architecture(hidden=4, summary=4, components=2, window=2, sets="set", encoders={"own": encoder})


def data_of(traces, index):
    found = {name: traces[name][index] for name in ("series", "image", "own")}
    return found | {"set": np.ma.compressed(traces["set"][index])}


def served():
    """For the recording of the protocol."""
    x = pp.rejection(lambda: pp.sample(d.Normal(0, 1), name="x"), lambda x: x > 0)
    pp.observe(d.Normal([x, x], 1), name="y")
    pp.tag(f"{x > 1}", "text")
    return {"x": x}


#: Data for `experiment`, and a value for each of its draws.
EXPERIMENT = {"arm": "b", "x": [0.5, -1, 2], "y": [1, 0, 2], "z": (np.arange(66).reshape(33, 2) / 30).tolist()}
EXPERIMENT_DRAWS = {"slope": [0.5], "effect": [np.linspace(-1, 1, 33)]}


def experiment():
    """Covariates of each kind, and more groups than are proposed in turn."""
    arm, x = pp.covariate(["a", "b"], "arm"), pp.covariate(lambda rng: rng.normal(size=rng.integers(2, 5)), "x")
    slope, effect = pp.sample(d.Normal(0, 1), name="slope"), pp.sample(d.Normal(np.zeros(33), 1), name="effect")
    pp.observe(d.Normal(slope * x + (arm == "b"), 1), name="y")
    pp.observe(d.Normal(effect[:, None], np.ones(2)), name="z")


def black_box():
    theta = pp.sample(d.Normal([0, 0], 1), name="theta")
    pp.observe(d.Exact(theta + pp.sample(d.Normal([0, 0], 0.3), name="noise", control=False)), name="y")
