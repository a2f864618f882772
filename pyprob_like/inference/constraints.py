"""Values that executions must take in place of a draw.

`Constraints` hold them by address, as recorded traces do. `NamedValues` hold them by name, as users write them.
"""

from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.arrays import Array, as_floats
from pyprob_like.errors import ArgumentError
from pyprob_like.execution import Events
from pyprob_like.traces import Column, Site, Traces
from pyprob_like.traces.columns import find_keys, pair_keys
from pyprob_like.traces.labels import Alignment, Labels, labels_of

#: The cut of a trace that is followed to its end.
NO_CUT = np.iinfo(np.int32).max


class FixedValues(NamedTuple):
    """Values of shape (n, *site.shape), which the events marked in `rows` must take in place of a draw."""

    rows: Array
    values: Array

    def over(self, drawn: Array) -> Array:
        """The fixed values in their rows, and the `drawn` ones in the others."""
        return np.where(self.rows.reshape(-1, *[1] * (drawn.ndim - 1)), self.values, drawn)


class Constraints:
    """Makes execution i follow trace i: for its first `cuts[i]` events, or else to its end.

    If there are more cuts than traces, the executions that have no trace are free.
    """

    def __init__(self, traces: Traces, cuts: Array | None = None) -> None:
        self.traces, self.cuts = traces, cuts
        self._last_steps = np.full(len(traces), NO_CUT) if cuts is None else cuts
        self._addresses: dict[Site, Array] = {}

    def find(self, site: Site, ids: Array, counts: Array) -> tuple[Array, Array]:
        """For each execution, the row of the site's column that has its address, and whether there is such a row."""
        if site not in self._addresses:
            column = self.traces.columns[site]
            self._addresses[site] = pair_keys(column.traces, column.counts)
        return find_keys(self._addresses[site], pair_keys(ids, counts))

    def values_for(self, events: Events) -> FixedValues | None:
        """The recorded values that these events must take, or None if all of them are free."""
        if events.site not in self.traces.columns:
            return None
        rows, recorded = self.find(events.site, events.ids, events.counts)
        recorded &= events.steps < self._last_steps[events.ids]
        return FixedValues(recorded, self.traces.columns[events.site].values[rows]) if recorded.any() else None

    def controlled_draws(self, conditioned: Container[str]) -> dict[Site, Column]:
        """The controlled draws before the cuts, apart from those whose names are `conditioned` on data."""
        draws = {}
        for site, column in self.traces.columns.items():
            before_cut = column.steps < self._last_steps[column.traces]
            if site.control and site.label not in conditioned and before_cut.any():
                draws[site] = column.take(before_cut, column.traces[before_cut])
        return draws


class NamedValues:
    """A user's values for the draws of `size` traces. NaN marks an element that is not given.

    Each array is laid out as `traces[name]` is: a row for each trace, an axis of iterations if the name is reached
    several times, and then the draw's own axes. An array in the shape of one draw serves every trace.
    """

    def __init__(self, values: Mapping[str, Any], size: int | None, argument: str) -> None:
        """With no `size`, it is the length of the arrays. Errors call the values by the name of their `argument`."""
        if not isinstance(values, Mapping):
            raise ArgumentError(f"{argument} maps names to arrays, as in {{'mu': [0.5, 1.0]}}, not {values!r:.60}.")
        self._argument = argument
        #: Where the arrays' lengths set the size, a vector cannot also stand for one draw that serves every trace.
        self._shares_arrays = size is not None
        self.arrays = {name: self._as_numbers(name, array) for name, array in values.items()}
        self.size = self._common_length() if size is None else size
        self._labels = {name: labels for name, array in values.items() if (labels := labels_of(array))}

    def align(self, name: str, labels: Labels | None) -> None:
        """Put the values under a name in the order of a draw's labels, if both have any."""
        if labels and name in self._labels:
            alignment = Alignment.of(labels, self._labels[name], whole=True)
            if alignment.problem:
                raise ArgumentError(f"In {self._argument}, {name!r} {alignment.problem}")
            self.arrays[name], self._labels[name] = alignment(self.arrays[name]), alignment.labels

    def select(self, site: Site, traces: Array, iterations: Array) -> Array:
        """Shape (n, *site.shape): the values of draws at a site, which are each some iteration of some trace."""
        table = self._by_iteration(site)
        within = iterations < table.shape[1]
        padded = np.full((len(traces), *table.shape[2:]), np.nan)
        padded[within] = table[traces[within], iterations[within]]
        index: tuple[Any, ...] = (slice(None), *map(slice, site.shape))
        return padded[index]

    def count(self, site: Site) -> Array:
        """For each trace, how many elements are given under the name of this site."""
        return np.count_nonzero(~np.isnan(self._by_iteration(site)).reshape(self.size, -1), axis=1)

    def require_iterations(self, site: Site) -> None:
        """Raise unless the values for a site that is drawn several times have an axis of iterations."""
        if self.arrays[site.label].ndim < 2 + len(site.shape):
            raise ArgumentError(
                f"{site.label!r} is drawn several times, so in {self._argument} it needs a row for each trace and a "
                f"column for each iteration, and not the shape {self.arrays[site.label].shape}. For one path, give "
                "[path]; to leave an iteration free, give NaN."
            )

    def require_no_excess(self, sites: Sequence[Site]) -> None:
        """Raise if the values under the name of these sites have elements beyond the largest of their shapes."""
        largest = np.max([site.shape for site in sites if len(site.shape) == len(sites[0].shape)], axis=0)
        if np.greater(self._by_iteration(sites[0]).shape[2:], largest).any():
            raise self._shape_error(sites[0])

    def _by_iteration(self, site: Site) -> Array:
        """Shape (size, iterations, ...). Draws of several sizes may share a name, so later axes may be too long."""
        array, rank = self.arrays[site.label], len(site.shape)
        if array.shape == site.shape and (not rank or self._shares_arrays):
            return np.broadcast_to(array, (self.size, 1, *site.shape))
        table = array[:, None] if array.ndim == 1 + rank else array
        if table.ndim != 2 + rank or len(table) != self.size or np.less(table.shape[2:], site.shape).any():
            raise self._shape_error(site)
        return table

    def _shape_error(self, site: Site) -> ArgumentError:
        return ArgumentError(
            f"In {self._argument}, {site.label!r} has shape {self.arrays[site.label].shape}. It needs a row for each "
            f"of {self.size:,} traces: shape {(self.size, *site.shape)}, with a second axis of iterations if it is "
            "drawn several times."
        )

    def _as_numbers(self, name: str, array: Any) -> Array:
        try:
            return as_floats(array)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ArgumentError(f"In {self._argument}, {name!r} is not an array of numbers: {error}") from None

    def _common_length(self) -> int:
        lengths = {len(array) for array in self.arrays.values() if array.ndim}
        if len(lengths) > 1 or 0 in lengths:
            shapes = ", ".join(f"{name!r} has shape {array.shape}" for name, array in self.arrays.items())
            raise ArgumentError(f"In {self._argument}, every array needs a row for each point, but {shapes}.")
        return lengths.pop() if lengths else 1
