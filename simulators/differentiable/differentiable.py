"""Models with many continuous latents, written in torch so that "hmc" and "vi" can follow their gradients.

Each function gives a model and data that were simulated from it with a fixed seed.
"""

from typing import Any

import numpy as np
import torch

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, HalfNormal, Normal

Problem = tuple[pp.Model, dict[str, Any]]


def normals(size: int = 1000) -> Problem:
    """Independent latents with one reading each. The posterior of each is Normal(0.8 y, √0.2)."""

    def independent_normals() -> None:
        x = pp.sample(Normal(torch.zeros(size), 1), name="x")
        pp.observe(Normal(x, 0.5), name="y")

    return pp.Model(independent_normals, tensors=True), {"y": np.random.default_rng(0).normal(0, 1.25**0.5, size)}


def hierarchy(groups: int = 200, readings: int = 5) -> Problem:
    """Groups whose means scatter around a common one, with an unknown spread and unknown noise."""

    def hierarchical() -> None:
        mean = pp.sample(Normal(0, 5), name="mean")
        spread = pp.sample(HalfNormal(2), name="spread")
        noise = pp.sample(HalfNormal(2), name="noise")
        effects = pp.sample(Normal(mean * torch.ones(groups), spread), name="effects")
        pp.observe(Normal(effects[:, None].expand(groups, readings), noise), name="y")

    rng = np.random.default_rng(0)
    return pp.Model(hierarchical, tensors=True), {"y": rng.normal(rng.normal(1, 1, (groups, 1)), 1, (groups, readings))}


def design(rows: int = 1000, features: int = 25) -> np.ndarray:
    """The inputs of the logistic regression. Its features have correlations of 0.5."""
    rng = np.random.default_rng(0)
    return (rng.normal(size=(rows, features)) + rng.normal(size=(rows, 1))) / 2**0.5


def logistic(rows: int = 1000, features: int = 25) -> Problem:
    """A logistic regression."""
    rng, x = np.random.default_rng(1), torch.tensor(design(rows, features), dtype=torch.float32)
    outcomes = x.numpy() @ rng.normal(0, 0.5, features) + rng.logistic(size=rows) > 0

    def logistic_regression() -> None:
        weights = pp.sample(Normal(torch.zeros(features), 1), name="weights")
        pp.observe(Bernoulli(logits=x @ weights), name="y")

    return pp.Model(logistic_regression, tensors=True), {"y": outcomes.astype(int)}


def funnel(centred: bool = True, size: int = 9) -> Problem:
    """Neal's funnel. As it is usually written, no one step size suits both its neck and its mouth."""

    def neal_funnel() -> torch.Tensor:
        scale = (pp.sample(Normal(0, 3), name="log variance") / 2).exp()
        x = pp.sample(Normal(torch.zeros(size), scale if centred else 1), name="x")
        return x if centred else scale * x

    return pp.Model(neal_funnel, tensors=True), {}
