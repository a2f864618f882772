"""The events of many executions, as columns of arrays.

There is no object for a single trace. Each site has one `Column` with its events from all traces, so reading a name or
resampling costs a few array operations for each site.
"""

from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import suppress
from enum import IntEnum
from itertools import accumulate
from typing import Any, NoReturn, Self

import numpy as np

from pyprob_like import storage
from pyprob_like.arrays import Array, join_values
from pyprob_like.errors import ArgumentError, UnknownNameError
from pyprob_like.text import listed, suggest
from pyprob_like.traces.columns import Column, count_earlier
from pyprob_like.traces.importing import columns_from_arrays
from pyprob_like.traces.labels import Labels, Subscripts, merge_labels_by_name, subscripts_of
from pyprob_like.traces.labels import element_label as element_label
from pyprob_like.traces.sites import FACTOR, Site

#: The name under which summaries and exports show the simulator's return value.
RETURN = "(return)"
#: The name of the draw with which a simulator seeds a generator of its own.
SEED = "(seed)"


class Ending(IntEnum):
    """How an execution ended."""

    RETURNED = 0
    FAILED = 1
    #: The execution was stopped when its weight became zero.
    RULED_OUT = 2


class Traces:
    """The record of many executions of a simulator, which `simulate` gives and `load` opens.

    `traces[name]` holds what was drawn, observed or tagged under a name, and `results` the return values. Each has a
    row for each trace. `len(traces)` counts the traces, those that failed included.

    Example:
        >>> def model():
        ...     mu = pp.sample(Normal(0, 1), name="mu")
        ...     return [pp.observe(Normal(mu, 1), name="y") for _ in range(3)]
        >>> traces = pp.simulate(model, 10, seed=0)
        >>> len(traces), traces.names, traces.failures
        (10, ['mu', 'y'], 0)
        >>> traces["mu"].shape, traces["y"].shape, traces.results.shape
        ((10,), (10, 3), (10, 3))
    """

    #: The `Simulator.fingerprint` of the model, for traces just as `simulate` gave them.
    fingerprint: str | None = None

    def __init__(self, columns: dict[Site, Column], endings: Array, returned: Array, model: str = "") -> None:
        self.columns = columns
        #: An `Ending` for each trace. A trace that did not return keeps the events that came before its end.
        self.endings = endings
        #: The return values, with rows only for the traces that returned.
        self.returned = returned
        #: The name of the simulator.
        self.model = model

    @staticmethod
    def from_arrays(
        priors: Mapping[str, Any],
        draws: Mapping[str, Any],
        outputs: Mapping[str, Any],
        *,
        allow_nan: bool = False,
        covariates: Mapping[str, Any] | None = None,
    ) -> "Traces":
        """Make traces for `train` from simulations that were run elsewhere.

        They are what `simulate` would give for a function that draws from each prior by name, in order, and then
        observes each output as `Exact`. Draws that do not look like their priors get a warning. Rows that are in some
        order are shuffled, with a warning, because training holds out the first ones.

        Args:
            priors: For each name, the distribution that its draws came from: anything that `sample` takes. A prior of
                one number, with draws of shape (n, k), stands for k independent ones.
            draws: For each of those names, an array, a list, a tensor or a pandas object, with a row for each run.
                The columns of a frame are labels, by which it is aligned with its prior and with later data.
            outputs: The same for each output. One of an integer type is an exact count.
            allow_nan: Whether NaN in an output means "undefined", as in `Exact`. Otherwise it is an error.
            covariates: The known inputs of each run, as numbers or as text, laid out as the outputs are.

        Returns:
            The `Traces`, with None as each return value.

        Example:
            >>> rng = np.random.default_rng(0)
            >>> mu = rng.normal(0, 1, 500)
            >>> y = rng.normal(mu[:, None], 0.5, (500, 3))
            >>> pp.Traces.from_arrays({"mu": Normal(0, 1)}, {"mu": mu}, {"y": y})
            <500 traces with 'mu', 'y'>
        """
        columns = columns_from_arrays(priors, draws, outputs, allow_nan, covariates)
        size = len(next(iter(columns.values())).traces)
        return Traces(columns, np.full(size, Ending.RETURNED, dtype=np.int8), np.full(size, None), "arrays")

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
    def labels(self) -> dict[str, Labels]:
        """For each name whose values had pandas or xarray labels, the `name` and the `labels` of each of their axes."""
        return merge_labels_by_name({}, ((site.label, column.labels) for site, column in self.columns.items()))

    @property
    def subscripts(self) -> dict[str, Subscripts]:
        """For each name that has labels, the texts that tables and plots show in place of its indices."""
        return {name: subscripts_of(labels) for name, labels in self.labels.items()}

    @property
    def finished(self) -> Array:
        """Whether each trace returned, and so neither failed nor was ruled out. Shape (n,)."""
        return self.endings == Ending.RETURNED

    @property
    def failures(self) -> int:
        """The number of executions that failed."""
        return int(np.count_nonzero(self.endings == Ending.FAILED))

    @property
    def lengths(self) -> Array:
        """The number of events in each trace."""
        trace_indices = [column.traces for column in self.columns.values()]
        return np.bincount(np.concatenate([np.zeros(0, np.int32), *trace_indices]), minlength=len(self))

    @property
    def nbytes(self) -> int:
        """The number of bytes that the arrays of these traces take in memory."""
        arrays = [self.endings, self.returned]
        for column in self.columns.values():
            arrays += [column.traces, column.steps, column.counts, column.values]
            arrays += () if column.prior is None else column.prior.given
        return sum(array.nbytes for array in arrays)

    @property
    def results(self) -> Array:
        """The return values, with shape (n, ...). They are masked for traces that failed or were ruled out."""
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
        """Return what was drawn, observed or tagged under a name.

        Args:
            name: One of `names`. Any other raises an `UnknownNameError`.

        Returns:
            An array of shape (n, *shape), or (n, k, *shape) for a name that some trace reaches k > 1 times. It is
            masked where a trace lacks a value.

        Example:
            >>> pp.simulate(lambda: pp.sample(Normal([0, 0], 1), name="x"), 10, seed=0)["x"].shape
            (10, 2)
        """
        columns = [column for site, column in self.columns.items() if site.label == name and site.kind != FACTOR]
        if not columns:
            self.missing(name, self.names)
        if len({column.values.ndim for column in columns}) > 1:
            shapes = listed(sorted({str(column.values.shape[1:]) for column in columns}))
            raise ArgumentError(f"{name!r} has the shapes {shapes}, which make no one array. Give each its own name.")
        counts_are_iterations = len(columns) == 1 and columns[0].stands_alone()
        iterations_by_column = [columns[0].counts] if counts_are_iterations else count_earlier(columns, columns)
        num_iterations = 1 + max(int(iterations.max()) for iterations in iterations_by_column)
        largest_shape = np.max([column.values.shape[1:] for column in columns], axis=0).astype(int)
        shape = (len(self), num_iterations, *largest_shape)
        values = np.zeros(shape, dtype=np.result_type(*(column.values for column in columns)))
        absent = np.ones(shape, dtype=bool)
        for column, iterations in zip(columns, iterations_by_column, strict=True):
            where: tuple[Any, ...] = (column.traces, iterations, *map(slice, column.values.shape[1:]))
            values[where] = column.values
            absent[where] = False
        table = np.ma.MaskedArray(values, absent) if absent.any() else values
        return table[:, 0] if num_iterations == 1 else table

    def numbers(self) -> dict[str, Array]:
        """Map each name whose values make one array of numbers to that array. Return values go by "(return)"."""
        by_name = {}
        for name in self.names:
            with suppress(ArgumentError):
                by_name[name] = self[name]
        return {name: values for name, values in (by_name | {RETURN: self.results}).items() if values.dtype != object}

    def names_except(self, names: Container[str]) -> list[str]:
        """List the names that are not among `names`, with "(return)" if some trace returned a value."""
        returns = any(value is not None for value in self.returned)
        return [name for name in (*self.names, *[RETURN] * returns) if name not in names]

    @staticmethod
    def missing(name: str, names: list[str]) -> NoReturn:
        """Raise the `UnknownNameError` for a `name` that is not among `names`, and suggest the nearest."""
        known = listed(map(repr, names))
        raise UnknownNameError(f"No trace has {name!r}.{suggest(str(name), names)} The names are: {known}.")

    def split(self, size: int) -> list["Traces"]:
        """Cut the traces into runs of `size`, of which the last may be shorter. The runs share these arrays."""
        edges = np.append(np.arange(0, len(self), size), len(self))
        parts: list[dict[Site, Column]] = [{} for _ in edges[1:]]
        for site, column in self.columns.items():
            bounds = column.traces.searchsorted(edges.astype(column.traces.dtype))
            for index in np.flatnonzero(np.diff(bounds)).tolist():
                rows = slice(bounds[index], bounds[index + 1])
                parts[index][site] = column.take(rows, column.traces[rows] - edges[index])
        returned_edges = np.append(0, self.finished.cumsum())[edges]
        return [
            Traces(
                columns,
                self.endings[edges[i] : edges[i + 1]],
                self.returned[returned_edges[i] : returned_edges[i + 1]],
                self.model,
            )
            for i, columns in enumerate(parts)
        ]

    def take(self, indices: Array) -> "Traces":
        """Copy the traces at `indices`, in that order. An index may repeat. A boolean mask serves as well."""
        indices = np.asarray(indices)
        indices = (np.arange(len(self))[indices] if indices.dtype == bool else indices).astype(np.int32, copy=False)
        columns = {}
        for site, column in self.columns.items():
            starts = np.searchsorted(column.traces, indices)
            lengths = np.searchsorted(column.traces, indices, side="right") - starts
            new_traces = np.repeat(np.arange(len(indices)), lengths)
            if new_traces.size:
                # These are the ranges of rows [start, start + length) of the chosen traces, end to end.
                rows = np.arange(new_traces.size) + (starts - lengths.cumsum() + lengths)[new_traces]
                columns[site] = column.take(rows, new_traces)
        finished = self.finished
        kept = indices[finished[indices]]
        # The row of a trace in `returned` is its index, less the earlier traces that did not return.
        returned = self.returned[kept - np.searchsorted(np.flatnonzero(~finished), kept)]
        return Traces(columns, self.endings[indices], returned, self.model)

    @classmethod
    def concatenate(cls, parts: Sequence["Traces"]) -> Self:
        """Join several sets of traces from one simulator, in order."""
        by_site: dict[Site, tuple[list[Column], list[int]]] = {}
        for part, offset in zip(parts, accumulate(map(len, parts), initial=0), strict=False):
            for site, column in part.columns.items():
                columns, offsets = by_site.setdefault(site, ([], []))
                columns.append(column)
                offsets.append(offset)
        return cls(
            {site: Column.concatenate(columns, offsets) for site, (columns, offsets) in by_site.items()},
            np.concatenate([part.endings for part in parts]),
            join_values([part.returned for part in parts]),
            parts[0].model,
        )

    def save(self, path: storage.PathLike) -> None:
        """Write the traces to an HDF5 file that `load` opens.

        Args:
            path: The file to write. One that exists is replaced.

        Example:
            >>> pp.simulate(lambda: pp.sample(Normal(0, 1), name="x"), 10, seed=0).save("traces.h5")
            >>> pp.load("traces.h5")
            <10 traces with 'x'>
        """
        storage.write_file(path, "traces", self.to_tree() | {"fingerprint": self.fingerprint})

    def to_tree(self) -> dict[str, Any]:
        """Return the traces in the form that `storage` writes."""
        columns = [{"site": site._asdict(), **column.to_tree()} for site, column in self.columns.items()]
        return {"model": self.model, "columns": columns, "endings": self.endings, "returned": self.returned}

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> Self:
        """Rebuild traces from what `to_tree` gave."""
        sites = [(Site(**column["site"]), column) for column in tree["columns"]]
        columns = {site: Column.from_tree(site, column) for site, column in sites}
        traces = cls(columns, tree["endings"], tree["returned"], tree["model"])
        traces.fingerprint = tree.get("fingerprint")
        return traces
