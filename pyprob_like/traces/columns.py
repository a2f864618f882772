"""Every event at one site, across traces."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pyprob_like.arrays import Array, join_values
from pyprob_like.distributions import Distribution
from pyprob_like.errors import FileFormatError
from pyprob_like.traces.sites import Site


@dataclass(frozen=True, slots=True)
class Column:
    """One row per event, sorted by trace and then by step."""

    traces: Array
    #: How many events of any site came earlier in the trace.
    steps: Array
    #: How many of those had this prefix: the second half of the address.
    counts: Array
    values: Array
    #: The batch of priors. Only training needs it, so only simulated draws keep it.
    prior: Distribution | None = None

    def stands_alone(self) -> bool:
        """Whether no other site shares the prefix, so that `counts` run 0, 1, 2, ... in every trace."""
        lengths = np.diff(np.searchsorted(self.traces, np.arange(self.traces[-1] + 2, dtype=self.traces.dtype)))
        return bool(self.counts.sum(dtype=np.int64) == (lengths * (lengths - 1) // 2).sum())

    def take(self, rows: Array | slice, traces: Array) -> "Column":
        """Some rows, as events of the traces numbered `traces`."""
        prior = None if self.prior is None else self.prior.take(rows)
        return Column(traces.astype(np.int32), self.steps[rows], self.counts[rows], self.values[rows], prior)

    @classmethod
    def concatenate(cls, parts: Sequence["Column"], offsets: Sequence[int]) -> Self:
        """The rows of all parts, with an offset added to each part's trace numbers."""
        priors = [part.prior for part in parts if part.prior is not None]
        return cls(
            np.concatenate([part.traces + offset for part, offset in zip(parts, offsets, strict=True)]),
            np.concatenate([part.steps for part in parts]),
            np.concatenate([part.counts for part in parts]),
            join_values([part.values for part in parts]),
            type(priors[0]).concatenate(priors) if len(priors) == len(parts) else None,
        )

    def to_tree(self) -> dict[str, Any]:
        prior = None if self.prior is None else list(self.prior.given)
        return {
            "traces": self.traces,
            "steps": self.steps,
            "counts": self.counts,
            "values": self.values,
            "prior": prior,
        }

    @classmethod
    def from_tree(cls, site: Site, tree: dict[str, Any]) -> Self:
        prior = None
        if tree["prior"] is not None:
            if site.family not in Distribution.families:
                raise FileFormatError(f"The file has draws from {site.family!r}. Import that class, then load it.")
            prior = Distribution.families[site.family].of(site.parameters, tree["prior"])
        return cls(tree["traces"], tree["steps"], tree["counts"], tree["values"], prior)


def earlier(counted: Sequence[Column], columns: Sequence[Column]) -> list[Array]:
    """For each event of each of `columns`, how many events of the `counted` columns came earlier in its trace."""
    if not counted:
        return [np.zeros(len(column.traces), dtype=np.int64) for column in columns]
    times = np.concatenate([_times(column) for column in counted])
    times.sort(kind="stable")
    last = max((int(column.traces[-1]) for column in columns), default=0)
    starts = np.searchsorted(times, np.arange(last + 1) << 32)
    return [np.searchsorted(times, _times(column)) - starts[column.traces] for column in columns]


def pair_keys(major: Array, minor: Array) -> Array:
    """Numbers that sort as the pairs do."""
    return (major.astype(np.int64, copy=False) << 32) + minor


def find_keys(known: Array, wanted: Array) -> tuple[Array, Array]:
    """For each key that is wanted, a row of the sorted `known` ones, and whether that has it."""
    rows = np.minimum(known.searchsorted(wanted), len(known) - 1)
    return rows, known[rows] == wanted


def _times(column: Column) -> Array:
    return pair_keys(column.traces, column.steps)
