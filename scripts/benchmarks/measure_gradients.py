"""Our side of gradients.py, and the autoencoder in plain torch. Prints JSON."""

import json
import math
import sys
import time
from typing import Any

import numpy as np
import torch
from arviz_stats.base import array_stats
from torch import Tensor
from torch.nn import functional

import pyprob_like as pp
from simulators.differentiable import differentiable
from simulators.digits import digits

STEPS, BATCH, RATE = 2000, 100, 0.004


def hmc(name: str, folder: str, seed: str) -> dict[str, Any]:
    """Run with default settings, and leave the data and the draws in the folder."""
    model, data = getattr(differentiable, name)()
    np.savez(f"{folder}/data.npz", design=differentiable.design(), **data)
    started = time.perf_counter()
    posterior = pp.infer(model, data, method="hmc", seed=int(seed))
    seconds, chains = time.perf_counter() - started, posterior.diagnostics.chains
    draws = np.column_stack([posterior[name] for name in posterior.names])
    np.save(f"{folder}/draws.npy", draws.reshape(-1, chains, draws.shape[1]).swapaxes(0, 1))
    return {"seconds": seconds, "reliable": posterior.reliable}


def ess(folder: str) -> dict[str, Any]:
    """The least bulk ESS of any element, from draws of shape (chains, steps, elements)."""
    draws = np.load(f"{folder}/draws.npy").astype(float)
    return {"ess": float(array_stats.ess(np.moveaxis(draws, 2, 0), method="bulk").min())}


def refine(objective: Any, samples: str, seed: str) -> dict[str, Any]:
    torch.manual_seed(int(seed))
    model, encoder, (training, test) = digits.Digits(), digits.Encoder(), digits.images()
    wake = pp.Wake(BATCH, int(samples), learning_rate=RATE, parameter_rate=RATE)
    options = {"parameters": model.decoder, "objective": objective, "wake": wake, "held_out": 0, "seed": int(seed)}
    started = time.perf_counter()
    pp.refine(model, encoder, [{"image": image} for image in training], steps=STEPS, **options)
    return _result(time.perf_counter() - started, model, encoder, test, objective, int(samples))


def plain(objective: str, samples: str, seed: str) -> dict[str, Any]:
    """The same networks, first weights, optimiser and schedule, with no library but torch."""
    torch.manual_seed(int(seed))
    model, encoder, (training, test) = digits.Digits(), digits.Encoder(), digits.images()
    adam = torch.optim.Adam([*encoder.parameters(), *model.decoder.parameters()], betas=(0.9, 0.99))
    schedule, started = pp.Optimizer(learning_rate=RATE), time.perf_counter()
    images = torch.tensor(training, dtype=torch.float32)
    order = torch.cat([torch.randperm(len(images)) for _ in range(math.ceil(STEPS * BATCH / len(images)))])
    for step, rows in enumerate(order.split(BATCH)[:STEPS]):
        adam.param_groups[0]["lr"] = schedule.rate_at(step, STEPS, 1)
        adam.zero_grad()
        (-_bound(model, encoder, images[rows], objective, int(samples))).backward()
        adam.step()
    return _result(time.perf_counter() - started, model, encoder, test, objective, int(samples))


def _bound(model: digits.Digits, encoder: digits.Encoder, images: Tensor, objective: str, samples: int) -> Tensor:
    loc, log_scale = encoder.layers(images).chunk(2, dim=1)
    noise = torch.randn(samples, *loc.shape)
    code = loc + log_scale.exp() * noise
    logits = model.decoder(code)
    losses = functional.binary_cross_entropy_with_logits(logits, images.expand_as(logits), reduction="none")
    log_weights = ((noise**2 - code**2) / 2 + log_scale).sum(-1) - losses.sum(-1)
    return log_weights.mean() if objective == "elbo" else log_weights.logsumexp(0).mean() - math.log(samples)


@torch.no_grad()
def _result(seconds: float, model: Any, encoder: Any, test: np.ndarray, objective: str, samples: int) -> dict[str, Any]:
    images = torch.tensor(test, dtype=torch.float32).repeat(100, 1)
    return {"seconds": seconds, "bound": _bound(model, encoder, images, objective, samples).item()}


if __name__ == "__main__":
    part = {"hmc": hmc, "ess": ess, "refine": refine, "plain": plain}[sys.argv[1]]
    print(json.dumps(part(*sys.argv[2:])))
