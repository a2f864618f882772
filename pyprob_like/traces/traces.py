"""Many executions' events, as columns of arrays."""

from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from enum import IntEnum
from itertools import accumulate
from typing import Any, NoReturn, Self

import numpy as np

from pyprob_like import storage
from pyprob_like.arrays import Array, Shape, join_values
from pyprob_like.errors import ArgumentError, UnknownNameError
from pyprob_like.text import listed, suggest
from pyprob_like.traces.columns import Column, earlier
from pyprob_like.traces.sites import FACTOR, Site

RETURN = "(return)"
#: The draw with which a simulator on the C client seeds a generator of its own.
SEED = "(seed)"


def element_label(name: str, index: Shape) -> str:
    return f"{name}{list(index) if index else ''}"


class Ending(IntEnum):
    RETURNED = 0
    FAILED = 1
    #: It was stopped when its weight became zero.
    RULED_OUT = 2


class Traces:
    """`traces[name]` holds what was drawn, observed or tagged under a name, and `results` the return values."""

    def __init__(self, columns: dict[Site, Column], endings: Array, returned: Array, model: str = "") -> None:
        self.columns = columns
        #: An `Ending` for each trace. One that did not return keeps the events that came before.
        self.endings = endings
        #: The return values of those that did.
        self.returned = returned
        self.model = model

    def __len__(self) -> int:
        return len(self.endings)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __repr__(self) -> str:
        return f"<{len(self)} traces with {listed(map(repr, self.names))}>"

    @property
    def names(self) -> list[str]:
        """Every name, in the order first reached. A site without one goes by its prefix."""
        return list(dict.fromkeys(site.label for site in self.columns if site.kind != FACTOR))

    @property
    def finished(self) -> Array:
        """Which traces returned."""
        return self.endings == Ending.RETURNED

    @property
    def failures(self) -> int:
        return int(np.count_nonzero(self.endings == Ending.FAILED))

    @property
    def lengths(self) -> Array:
        """The number of events in each trace."""
        owners = [column.traces for column in self.columns.values()]
        return np.bincount(np.concatenate([np.zeros(0, np.int32), *owners]), minlength=len(self))

    @property
    def nbytes(self) -> int:
        """What their arrays take in memory."""
        arrays = [self.endings, self.returned]
        for column in self.columns.values():
            arrays += [column.traces, column.steps, column.counts, column.values]
            arrays += () if column.prior is None else column.prior.given
        return sum(array.nbytes for array in arrays)

    @property
    def results(self) -> Array:
        """The return values: shape (n, ...), masked for traces that failed or were ruled out."""
        if self.finished.all():
            return self.returned
        results = np.ma.MaskedArray(np.zeros((len(self), *self.returned.shape[1:]), self.returned.dtype), mask=True)
        results[self.finished] = self.returned
        return results

    @property
    def log_factors(self) -> Array:
        """The sum of each trace's `factor` statements, and minus infinity if it did not finish."""
        total = np.where(self.finished, 0.0, -np.inf)
        for site, column in self.columns.items():
            if site.kind == FACTOR:
                total += np.bincount(column.traces, column.values, len(self))
        return total

    def __getitem__(self, name: str) -> Array:
        """Shape (n, *shape), or (n, k, *shape) for a name reached k times. Masked where a trace lacks a value."""
        columns = [column for site, column in self.columns.items() if site.label == name and site.kind != FACTOR]
        if not columns:
            self.missing(name, self.names)
        if len({column.values.ndim for column in columns}) > 1:
            shapes = listed(sorted({str(column.values.shape[1:]) for column in columns}))
            raise ArgumentError(f"{name!r} has the shapes {shapes}, which make no one array. Give each its own name.")
        turns = [columns[0].counts] if len(columns) == 1 and columns[0].stands_alone() else earlier(columns, columns)
        largest = np.max([column.values.shape[1:] for column in columns], axis=0).astype(int)
        shape = (len(self), 1 + max(int(turn.max()) for turn in turns), *largest)
        values = np.zeros(shape, dtype=np.result_type(*(column.values for column in columns)))
        absent = np.ones(shape, dtype=bool)
        for column, turn in zip(columns, turns, strict=True):
            where: tuple[Any, ...] = (column.traces, turn, *map(slice, column.values.shape[1:]))
            values[where], absent[where] = column.values, False
        table = np.ma.MaskedArray(values, absent) if absent.any() else values
        return table[:, 0] if shape[1] == 1 else table

    def numbers(self) -> dict[str, Array]:
        """Every name whose values are numbers that make one array, and such return values as "(return)"."""
        found = {}
        for name in self.names:
            with suppress(ArgumentError):
                found[name] = self[name]
        return {name: own for name, own in (found | {RETURN: self.results}).items() if own.dtype != object}

    def besides(self, names: Container[str]) -> list[str]:
        """All others that have values, "(return)" included."""
        returns = any(value is not None for value in self.returned)
        return [name for name in (*self.names, *[RETURN] * returns) if name not in names]

    @staticmethod
    def missing(name: str, names: list[str]) -> NoReturn:
        known = listed(map(repr, names))
        raise UnknownNameError(f"No trace has {name!r}.{suggest(str(name), names)} The names are: {known}.")

    def split(self, size: int) -> list["Traces"]:
        """Runs of `size` traces, and then the rest. They share this one's arrays."""
        edges = np.append(np.arange(0, len(self), size), len(self))
        parts: list[dict[Site, Column]] = [{} for _ in edges[1:]]
        for site, column in self.columns.items():
            bounds = column.traces.searchsorted(edges.astype(column.traces.dtype))
            for index in np.flatnonzero(np.diff(bounds)).tolist():
                rows = slice(bounds[index], bounds[index + 1])
                parts[index][site] = column.take(rows, column.traces[rows] - edges[index])
        returns = np.append(0, self.finished.cumsum())[edges]
        return [
            Traces(
                columns, self.endings[edges[i] : edges[i + 1]], self.returned[returns[i] : returns[i + 1]], self.model
            )
            for i, columns in enumerate(parts)
        ]

    def take(self, indices: Array) -> "Traces":
        """The traces at `indices`, in that order. An index may repeat."""
        indices, columns = np.asarray(indices, dtype=np.int32), {}
        for site, column in self.columns.items():
            starts = np.searchsorted(column.traces, indices)
            lengths = np.searchsorted(column.traces, indices, side="right") - starts
            owners = np.repeat(np.arange(len(indices)), lengths)
            if owners.size:
                rows = np.arange(owners.size) + (starts - lengths.cumsum() + lengths)[owners]
                columns[site] = column.take(rows, owners)
        finished = self.finished
        kept = indices[finished[indices]]
        returned = self.returned[kept - np.searchsorted(np.flatnonzero(~finished), kept)]
        return Traces(columns, self.endings[indices], returned, self.model)

    @classmethod
    def concatenate(cls, parts: Sequence["Traces"]) -> Self:
        pieces: dict[Site, tuple[list[Column], list[int]]] = {}
        for part, offset in zip(parts, accumulate(map(len, parts), initial=0), strict=False):
            for site, column in part.columns.items():
                columns, offsets = pieces.setdefault(site, ([], []))
                columns.append(column)
                offsets.append(offset)
        return cls(
            {site: Column.concatenate(*piece) for site, piece in pieces.items()},
            np.concatenate([part.endings for part in parts]),
            join_values([part.returned for part in parts]),
            parts[0].model,
        )

    def save(self, path: storage.PathLike) -> None:
        """Write an HDF5 file that `load` opens."""
        storage.write_file(path, "traces", self.to_tree())

    def to_tree(self) -> dict[str, Any]:
        columns = [{"site": site._asdict(), **column.to_tree()} for site, column in self.columns.items()]
        return {"model": self.model, "columns": columns, "endings": self.endings, "returned": self.returned}

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> Self:
        sites = [(Site(**column["site"]), column) for column in tree["columns"]]
        columns = {site: Column.from_tree(site, column) for site, column in sites}
        return cls(columns, tree["endings"], tree["returned"], tree["model"])
