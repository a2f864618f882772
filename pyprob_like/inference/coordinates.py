"""Draws in their prior's coordinates, and traces as vectors.

The coordinate of a draw x is z = probit(F(x)), where F is its prior's CDF. A priori all coordinates are independent
and N(0, 1), whatever the families, so one step size and one covariance can serve a whole trace.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions.kinds import Ordered
from pyprob_like.distributions.special import log_normal_mass
from pyprob_like.traces import Column, Site


def to_z(prior: Ordered, values: Array, rng: np.random.Generator) -> Array:
    """The coordinates of values. One that stands for an interval of z, as a count does, gets a draw within that."""
    return draw_within(*prior.z_interval(values), rng)


def draw_within(low: Array, high: Array, rng: np.random.Generator) -> Array:
    """Draws from N(0, 1) cut to these intervals, any of which may be a single point."""
    if not (low < high).any():
        return high
    # Turned so that the interval lies mostly below zero, where log Φ keeps its precision.
    sign = np.where(low > 0, -1.0, 1.0)
    with np.errstate(all="ignore"):
        below = special.log_ndtr(np.where(low > 0, -high, low))
        within = log_normal_mass(low, high) + np.log1p(-rng.random(low.shape))
        z = sign * special.ndtri_exp(np.minimum(np.logaddexp(below, within), -1e-300))
    return np.where(low < high, np.clip(z, low, high), high)


def coordinates(latents: Mapping[Site, Column], rng: np.random.Generator) -> dict[Site, Array]:
    """For each site whose family is ordered, the coordinates z in the shape of its values."""
    return {
        site: to_z(column.prior, column.values, rng)
        for site, column in latents.items()
        if isinstance(column.prior, Ordered)
    }


@dataclass(frozen=True)
class VectorLayout:
    """Numbers some elements of some addresses, so that a trace can be read as a vector."""

    #: For each site, shape (counts + 1, elements): the place in the vector, or -1. The last row is for later counts.
    places: dict[Site, Array]
    size: int

    @classmethod
    def of(cls, columns: Mapping[Site, Column]) -> Self:
        """A layout with a place for every element of every address in these columns."""
        places, size = {}, 0
        for site, column in columns.items():
            shape = (int(column.counts.max()) + 1, math.prod(site.shape))
            numbered = size + np.arange(math.prod(shape)).reshape(shape)
            places[site] = np.concatenate([numbered, np.full_like(numbered[:1], -1)])
            size += numbered.size
        return cls(places, size)

    def select(self, kept: Array) -> "VectorLayout":
        """The layout of a shorter vector, which has only the places `kept`, in that order."""
        renumbered = np.full(self.size + 1, -1)
        renumbered[kept] = np.arange(len(kept))
        places = {site: renumbered[numbered] for site, numbered in self.places.items()}
        return VectorLayout({site: numbered for site, numbered in places.items() if numbered.max() >= 0}, len(kept))

    def gather(self, columns: Mapping[Site, Column], values: Mapping[Site, Array], traces: int) -> Array:
        """Turn values by site into vectors of shape (traces, size), with NaN where a trace lacks the address."""
        vectors = np.full((traces, self.size + 1), np.nan)
        for site in self.places.keys() & values.keys():
            vectors[self._index(site, columns[site])] = values[site].reshape(len(values[site]), -1)
        return vectors[:, :-1]

    def scatter(self, columns: Mapping[Site, Column], vectors: Array) -> dict[Site, Array]:
        """Turn vectors into an array for each site, in the shape of its values. An element with no place is NaN."""
        padded = np.column_stack([vectors, np.full(len(vectors), np.nan)])
        return {
            site: padded[self._index(site, column)].reshape(column.values.shape)
            for site, column in columns.items()
            if site in self.places
        }

    def label(self, place: int) -> str:
        """The name and index of the element at a place, such as "x[3]"."""
        site = next(site for site, numbered in self.places.items() if (numbered == place).any())
        ((count, element),) = np.argwhere(self.places[site] == place)
        is_repeated = len(self.places[site]) > 2
        index = [*[int(count)] * is_repeated, *map(int, np.unravel_index(element, site.shape))]
        return f"{site.label}{index or ''}"

    def _index(self, site: Site, column: Column) -> tuple[Array, Array]:
        return column.traces[:, None], self.places[site].take(column.counts, axis=0, mode="clip")
