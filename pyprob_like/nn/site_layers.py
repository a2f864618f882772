"""The parameters that belong to one site. Every turn of a loop shares them."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import nn

from pyprob_like.arrays import Array
from pyprob_like.distributions import Distribution
from pyprob_like.nn.answers import LONGEST_CHAIN, Chain, independent
from pyprob_like.nn.attention import SLOTS
from pyprob_like.nn.heads import has_head, head_for
from pyprob_like.nn.scaling import Scaling
from pyprob_like.traces import Site

_FEWEST_CATEGORIES = 8
_MOST_PARAMETERS = 2048


def shared_site(site: Site) -> Site:
    """The site whose layers this one uses. Categoricals share them up to the next power of two."""
    if site.family != "Categorical":
        return site
    return site._replace(categories=max(_FEWEST_CATEGORIES, 1 << (site.categories - 1).bit_length()))


class SiteLayers(nn.Module):
    """`ask` embeds the site and its prior, `answer` gives the head's outputs, and `tell` embeds the value drawn.

    A site with no `head` is drawn from its prior, and later draws are still told the value.
    """

    def __init__(self, tree: dict[str, Any], hidden: int, components: int, aligned: int, remembers: bool) -> None:
        """From what `describe` gives. Each element of an array has so many `aligned` features of the data."""
        super().__init__()
        self._tree, self.site = tree, Site(**tree["site"])
        self._prior, self._value, self._element = (
            None if tree[key] is None else Scaling(**tree[key]) for key in ("prior", "value", "element")
        )
        #: False if some draws here, or all, are left to the prior.
        self.proposes: bool = tree["proposes"]
        self.size = math.prod(self.site.shape)
        self.head = head_for(self.site, components) if tree["has_head"] else None
        self.ask = nn.Linear(_width(self._prior), hidden)
        self.tell = nn.Linear((self.head.echoes * self.size if self.head else 0) + _width(self._value), hidden)
        self.key = nn.Parameter(torch.zeros(SLOTS)) if remembers else None
        self.answer: Chain | nn.Linear | None = None
        if self.head and 1 < self.size <= LONGEST_CHAIN:
            self.answer = Chain(self.head, self.size, aligned + _width(self._element), hidden)
        elif self.head:
            self.answer = independent(self.head, self.size, hidden)

    @staticmethod
    def describe(site: Site, prior: Distribution, values: Array) -> dict[str, Any]:
        """Layers whose scaling suits these first draws at the site."""
        site, elements = shared_site(site), _elements(prior)
        return {
            "site": site._asdict(),
            "has_head": has_head(prior),
            "proposes": has_head(prior) and not prior.loses_parts().any(),
            "prior": asdict(Scaling.fit(_parameters(site, prior.arrays))),
            "value": None if site.categories else asdict(Scaling.fit(_rows(values))),
            "element": asdict(Scaling.fit(np.concatenate(elements))) if site.shape and elements.size else None,
        }

    def to_tree(self) -> dict[str, Any]:
        return self._tree

    def prior_features(self, prior: Distribution, rows: Array | slice = slice(None)) -> Array:
        assert self._prior is not None
        return self._prior(_parameters(self.site, [array[rows] for array in prior.arrays]))

    def near(self, prior: Distribution, aligned: Array) -> Array:
        """For a `Chain`, shape (n, size, features). `aligned` may have one row for all."""
        aligned = np.broadcast_to(aligned, (prior.shape[0], *aligned.shape[1:]))
        return aligned if self._element is None else np.concatenate([aligned, self._element(_elements(prior))], axis=2)

    def value_features(self, values: Array, echo: Array) -> Array:
        parts = [echo] if self._value is None else [echo, self._value(_rows(values))]
        return np.concatenate(parts, axis=1, dtype=np.float32)


def _width(scaling: Scaling | None) -> int:
    return 0 if scaling is None else len(scaling.center)


def _parameters(site: Site, arrays: Sequence[Array]) -> Array:
    if site.family != "Categorical":
        return np.concatenate([_rows(array)[:, :_MOST_PARAMETERS] for array in arrays], axis=1)
    (log_masses,) = arrays
    padded = np.full((*log_masses.shape[:-1], site.categories), np.nan)
    padded[..., : log_masses.shape[-1]] = log_masses
    categories = np.full((len(padded), 1), float(log_masses.shape[-1]))
    return np.concatenate([_rows(padded)[:, :_MOST_PARAMETERS], categories], axis=1)


def _elements(prior: Distribution) -> Array:
    """The parameters that each element has for itself: shape (n, size, parameters)."""
    own = [_rows(array) for array in prior.arrays if array.shape == prior.shape]
    return np.stack(own, axis=2) if own else np.zeros((0, 0, 0))


def _rows(array: Array) -> Array:
    return array.reshape(len(array), -1).astype(np.float64, copy=False)
