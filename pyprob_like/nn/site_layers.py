"""The parameters that belong to one site. Every turn of a loop shares them."""

from dataclasses import asdict
from typing import Any, Self

import numpy as np
import torch
from torch import nn

from pyprob_like.arrays import Array
from pyprob_like.distributions import Distribution
from pyprob_like.nn.architecture import Architecture
from pyprob_like.nn.heads import head_for
from pyprob_like.nn.scaling import Scaling
from pyprob_like.traces import Site


class SiteLayers(nn.Module):
    """`ask` embeds the site and its prior, `answer` gives the head's outputs, and `tell` embeds the value drawn."""

    def __init__(
        self, site: Site, prior_scaling: Scaling, value_scaling: Scaling | None, architecture: Architecture
    ) -> None:
        super().__init__()
        self.site, self.head = site, head_for(site, architecture.components)
        self._prior_scaling, self._value_scaling = prior_scaling, value_scaling
        values = 0 if value_scaling is None else len(value_scaling.center)
        self.ask = nn.Linear(len(prior_scaling.center), architecture.hidden)
        self.tell = nn.Linear(self.head.echoes + values, architecture.hidden)
        self.answer = nn.Linear(architecture.hidden, self.head.outputs)
        with torch.no_grad():
            self.answer.weight.zero_()
            self.answer.bias.copy_(self.head.initial_bias())

    @staticmethod
    def describe(site: Site, prior: Distribution, values: Array) -> dict[str, Any]:
        """The tree of layers whose scaling suits these first draws at the site."""
        return _tree(site, Scaling.fit(_parameters(prior)), None if site.categories else Scaling.fit(_rows(values)))

    def prior_features(self, prior: Distribution) -> Array:
        return self._prior_scaling(_parameters(prior))

    def value_features(self, values: Array, echo: Array) -> Array:
        parts = [echo] if self._value_scaling is None else [echo, self._value_scaling(_rows(values))]
        return np.concatenate(parts, axis=1, dtype=np.float32)

    def to_tree(self) -> dict[str, Any]:
        return _tree(self.site, self._prior_scaling, self._value_scaling)

    @classmethod
    def from_tree(cls, tree: dict[str, Any], architecture: Architecture) -> Self:
        value_scaling = None if tree["value"] is None else Scaling(**tree["value"])
        return cls(Site(**tree["site"]), Scaling(**tree["prior"]), value_scaling, architecture)


def _tree(site: Site, prior: Scaling, value: Scaling | None) -> dict[str, Any]:
    return {"site": site._asdict(), "prior": asdict(prior), "value": None if value is None else asdict(value)}


def _parameters(prior: Distribution) -> Array:
    return np.concatenate([_rows(array) for array in prior.arrays], axis=1)


def _rows(array: Array) -> Array:
    return array.reshape(len(array), -1).astype(np.float64, copy=False)
