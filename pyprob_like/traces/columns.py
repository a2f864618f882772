"""The events at one site across many traces, and searches among events.

A search packs two integers, such as a trace and a step, into one sortable key. Counting or finding the events of all
traces is then a single binary search.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pyprob_like.arrays import Array, join_values
from pyprob_like.distributions import Distribution
from pyprob_like.errors import FileFormatError
from pyprob_like.traces.labels import Labels, labels_from_tree, merged_labels
from pyprob_like.traces.sites import Site


@dataclass(frozen=True, slots=True)
class Column:
    """The events at one site. Each array has one row for each event, sorted by trace and then by step."""

    #: The index of the trace that the event belongs to.
    traces: Array
    #: How many events of any site came earlier in the trace.
    steps: Array
    #: How many earlier events in the trace had this site's prefix. That is the second half of the address.
    counts: Array
    #: What was drawn, observed or tagged, with shape (events, ...).
    values: Array
    #: The batch of priors. Only training needs it, so only simulated draws keep it.
    prior: Distribution | None = None
    #: What the labels of the values have in common, if they have any.
    labels: Labels | None = None

    def stands_alone(self) -> bool:
        """Whether no other site shares the prefix, so that `counts` run 0, 1, 2, ... in every trace."""
        lengths = np.diff(np.searchsorted(self.traces, np.arange(self.traces[-1] + 2, dtype=self.traces.dtype)))
        return bool(self.counts.sum(dtype=np.int64) == (lengths * (lengths - 1) // 2).sum())

    def take(self, rows: Array | slice, traces: Array) -> "Column":
        """Return some rows, renumbered as events of the traces `traces`."""
        prior = None if self.prior is None else self.prior.take(rows)
        steps, counts, values = self.steps[rows], self.counts[rows], self.values[rows]
        return Column(traces.astype(np.int32), steps, counts, values, prior, self.labels)

    @classmethod
    def concatenate(cls, parts: Sequence["Column"], offsets: Sequence[int]) -> Self:
        """Join the rows of several columns, adding an offset to the trace indices of each."""
        priors = [part.prior for part in parts if part.prior is not None]
        return cls(
            np.concatenate([part.traces + offset for part, offset in zip(parts, offsets, strict=True)]),
            np.concatenate([part.steps for part in parts]),
            np.concatenate([part.counts for part in parts]),
            join_values([part.values for part in parts]),
            type(priors[0]).concatenate(priors) if len(priors) == len(parts) else None,
            merged_labels(part.labels for part in parts),
        )

    def to_tree(self) -> dict[str, Any]:
        """Return the column in the form that `storage` writes."""
        prior = None if self.prior is None else list(self.prior.given)
        return {
            "traces": self.traces,
            "steps": self.steps,
            "counts": self.counts,
            "values": self.values,
            "prior": prior,
            "labels": self.labels,
        }

    @classmethod
    def from_tree(cls, site: Site, tree: dict[str, Any]) -> Self:
        """Rebuild the column of a site from what `to_tree` gave."""
        prior = None
        if tree["prior"] is not None:
            if site.family not in Distribution.families:
                raise FileFormatError(f"The file has draws from {site.family!r}. Import that class, then load it.")
            prior = Distribution.families[site.family].of(site.parameters, tree["prior"])
        return cls(
            tree["traces"], tree["steps"], tree["counts"], tree["values"], prior, labels_from_tree(tree["labels"])
        )


def count_earlier(counted: Sequence[Column], columns: Sequence[Column]) -> list[Array]:
    """For each event of each of `columns`, count the events of the `counted` columns that came earlier in its trace.

    If both arguments are the columns of one name, the result is the iteration of each event.
    """
    if not counted:
        return [np.zeros(len(column.traces), dtype=np.int64) for column in columns]
    times = np.concatenate([_times(column) for column in counted])
    times.sort(kind="stable")
    last = max((int(column.traces[-1]) for column in columns), default=0)
    starts = np.searchsorted(times, np.arange(last + 1) << 32)
    return [np.searchsorted(times, _times(column)) - starts[column.traces] for column in columns]


def pair_keys(major: Array, minor: Array) -> Array:
    """Pack pairs of integers into int64 keys that sort as the pairs do. `key >> 32` gives `major` back."""
    return (major.astype(np.int64, copy=False) << 32) + minor


def find_keys(known: Array, wanted: Array) -> tuple[Array, Array]:
    """Look up keys among the sorted `known` ones. Returns a row for each, and whether that row really has the key."""
    rows = np.minimum(known.searchsorted(wanted), len(known) - 1)
    return rows, known[rows] == wanted


def _times(column: Column) -> Array:
    """Return the key (trace, step) of each event, which orders the events of all sites."""
    return pair_keys(column.traces, column.steps)
