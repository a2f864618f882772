"""Find which covariates go with each reading of an output, and which group of latents each reading belongs to.

An experiment's data are a table with a row for each reading: its value, its time or input, and its group. A simulator
hands those over as separate names, in arrays or in loops. `find_readings` puts them together again from the first
traces, and `pooling.py` embeds the result. A wrong guess costs effective samples, and never biases a weight.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.distributions.kinds import Ordered
from pyprob_like.nn.features import OutputSpec, Scaling
from pyprob_like.traces import Column, Site

#: A latent array has its groups proposed side by side if it has more than this many, and else one after another.
MOST_GROUPS_IN_TURN = 32
#: A latent array with more elements than this cannot be proposed one element after another.
LARGEST_AUTOREGRESSIVE = 256
#: One reading, and one value of a covariate, has at most so many numbers.
_WIDEST_READING, _WIDEST_COVARIATE = 16, 32
#: A reading belongs to an element of a latent array if their correlation is so many standard errors from zero, and so
#: many times that of any other element.
_LEAST_CORRELATION, _LEAST_LEAD = 6.0, 1.5
#: Correlations are looked at for so many groups or more, since dense layers cope with fewer, and up to so many in all.
_FEWEST_HIDDEN_GROUPS, _MOST_CORRELATIONS = 8, 2**24
#: Readings are smoothed onto so many values of their time or input.
_GRID_POINTS = 16


@dataclass(frozen=True)
class PairedCovariate:
    """A covariate that has a value for each reading. Its first `rank` axes are the output's from `offset` on."""

    name: str
    offset: int
    rank: int


@dataclass(frozen=True)
class Grouping:
    """How readings fall into groups, for latent arrays that have `shape` among their axes. One of three ways applies.

    The groups are the output's axes from `axis` on; or `index` has each reading's group; or a `covariate` has that,
    counted from `first`, or with `is_counts` has the number of readings in each group.
    """

    shape: Shape
    axis: int | None = None
    index: Array | None = None
    covariate: str | None = None
    first: int = 0
    is_counts: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def offset_in(self, shape: Shape) -> int | None:
        """The first axis from which a latent array of this shape has the groups, or None if it has not."""
        return next(_offsets(self.shape, shape), None)


@dataclass(frozen=True)
class Readings:
    """One output as a table. The names of the fields, and of those of its parts, are keys in saved files."""

    name: str
    #: How many of the output's axes run over readings. Any others are the numbers of one reading.
    rank: int
    covariates: tuple[PairedCovariate, ...]
    groupings: tuple[Grouping, ...]
    #: For the numbers of a reading and then those of its covariates. All readings share it, unlike an `OutputSpec`'s.
    scaling: Scaling
    #: Quantiles of the first covariate that has one number for each reading, and which of those numbers it is.
    grid: Array
    grid_column: int

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> Self:
        covariates = tuple(PairedCovariate(**covariate) for covariate in tree["covariates"])
        groupings = tuple(Grouping(**grouping) for grouping in tree["groupings"])
        return cls(
            tree["name"],
            tree["rank"],
            covariates,
            groupings,
            Scaling(**tree["scaling"]),
            tree["grid"],
            tree["grid_column"],
        )

    @property
    def names(self) -> list[str]:
        """The output, and the covariates that go with it or say how it is grouped."""
        indices = [grouping.covariate for grouping in self.groupings if grouping.covariate is not None]
        return [self.name, *(covariate.name for covariate in self.covariates), *indices]


class _Table(NamedTuple):
    """The values under one name in the first traces, of shape (traces, *`OutputSpec.dims`), with NaN for padding."""

    spec: OutputSpec
    values: Array

    @property
    def lengths(self) -> Array:
        """Each trace's length along the first axis."""
        return (~np.isnan(self.values)).reshape(*self.values.shape[:2], -1).any(axis=2).sum(axis=1)


def find_readings(
    specs: Sequence[OutputSpec], columns: Mapping[str, list[Column]], latents: Mapping[Site, Column], num_traces: int
) -> list[Readings]:
    """The outputs among `specs` that have covariates or groups, given the columns of each and of the latent draws."""
    arrays = {site: column for site, column in latents.items() if math.prod(site.shape) > 1}
    if not arrays and not any(spec.is_covariate for spec in specs):
        return []
    tables = [_Table(spec, spec.padded_values(num_traces, columns[spec.name])) for spec in specs if spec.dims]
    covariates = [table for table in tables if table.spec.is_covariate]
    groupings = {
        table.spec.name: _groupings(table, covariates, arrays) for table in tables if not table.spec.is_covariate
    }
    # Groups that are proposed side by side get no other view of the data, so they also need any single values.
    known = [grouping for of_output in groupings.values() for grouping in of_output]
    side_by_side = {grouping.shape for grouping in known if grouping.size > MOST_GROUPS_IN_TURN}
    side_by_side |= {site.shape for site in arrays if math.prod(site.shape) > LARGEST_AUTOREGRESSIVE}
    indices = {grouping.covariate for grouping in known}
    readings = []
    for table in tables:
        name, candidates = table.spec.name, [c for c in covariates if c.spec.name not in indices]
        of_output = groupings.get(name, [])
        if table.spec.dims in side_by_side and not table.spec.varies and name not in indices:
            of_output = [*of_output, Grouping(table.spec.dims, axis=0)]
        paired = [] if table.spec.is_covariate else [pair for c in candidates if (pair := _pair(table, c))]
        if paired or of_output:
            readings.append(_readings(table, paired, of_output, {c.spec.name: c for c in covariates}))
    return readings


def _readings(
    output: _Table, paired: list[PairedCovariate], groupings: list[Grouping], covariates: Mapping[str, _Table]
) -> Readings:
    """Choose the axes that run over readings, and fit the scaling."""
    dims = output.spec.dims
    ends = [pair.offset + pair.rank for pair in paired]
    ends += [grouping.axis + len(grouping.shape) + 1 for grouping in groupings if grouping.axis is not None]
    ends += [len(dims) for grouping in groupings if grouping.index is not None]
    rank = min(len(dims), max([1, *ends]))
    while math.prod(dims[rank:]) > _WIDEST_READING:
        rank += 1
    parts = [(output, rank), *((covariates[pair.name], pair.rank) for pair in paired)]
    scalings = [Scaling.fit_some(table.values.reshape(-1, math.prod(table.spec.dims[axes:]))) for table, axes in parts]
    scaling = Scaling(
        *(np.concatenate(arrays) for arrays in zip(*((s.center, s.scale) for s in scalings), strict=True))
    )
    if rank > 1:  # A covariate's index runs along the first axis alone.
        groupings = [grouping for grouping in groupings if grouping.covariate is None]
    grid, column = np.zeros(0), 0
    for (table, _), columns in zip(parts, scalings, strict=True):
        if table is not output and len(columns.center) == 1 and not groupings:
            grid = np.unique(np.nanquantile(table.values, (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS))
            break
        column += len(columns.center)
    return Readings(output.spec.name, rank, tuple(paired), tuple(groupings), scaling, grid, column)


def _pair(output: _Table, covariate: _Table) -> PairedCovariate | None:
    """Match as many of a covariate's first axes as possible with axes of the output."""
    dims = covariate.spec.dims
    for rank in range(len(dims) - bool(covariate.spec.categories), 0, -1):
        for offset in _offsets(dims[:rank], output.spec.dims):
            lengths_agree = offset > 0 or np.array_equal(output.lengths, covariate.lengths)
            if lengths_agree and math.prod(dims[rank:]) <= _WIDEST_COVARIATE:
                return PairedCovariate(covariate.spec.name, offset, rank)
    return None


def _groupings(output: _Table, covariates: Sequence[_Table], latents: Mapping[Site, Column]) -> list[Grouping]:
    """The ways in which an output's readings belong to the elements of latent arrays, several to each."""
    groupings: dict[tuple[Shape, int | None, str | None], Grouping] = {}
    for site, column in latents.items():
        matches = [*_by_covariate(output, covariates, site.shape)] or [*_by_axes(output.spec, site.shape)]
        for grouping in matches or _by_correlation(output, site, column):
            groupings.setdefault((grouping.shape, grouping.axis, grouping.covariate), grouping)
    return list(groupings.values())


def _by_axes(spec: OutputSpec, shape: Shape) -> Iterator[Grouping]:
    """The longest run of a latent array's axes that the output has too, beside others, at each place where it has."""
    for rank in range(len(shape), 0, -1):
        for run in (shape[start : start + rank] for start in range(len(shape) - rank + 1)):
            axes = [axis for axis in _offsets(run, spec.dims) if axis > 0 or not spec.varies]
            if axes and 1 < math.prod(run) < math.prod(spec.dims):
                yield from (Grouping(run, axis) for axis in axes)
                return
        if shape == spec.dims:
            return


def _by_covariate(output: _Table, covariates: Sequence[_Table], shape: Shape) -> Iterator[Grouping]:
    """The covariates of whole numbers that index an axis of a latent array, or count the readings along it."""
    for spec, values in covariates:
        numbers = values[~np.isnan(values)]
        if len(spec.dims) != 1 or spec.categories or not numbers.size or (numbers % 1).any() or numbers.min() < 0:
            continue
        first = min(1, int(numbers.min()))
        if spec.dims[0] in shape and not spec.varies and np.array_equal(values.sum(axis=1), output.lengths):
            yield Grouping(spec.dims, covariate=spec.name, is_counts=True)
        elif (size := int(numbers.max()) + 1 - first) in shape and _pair(output, _Table(spec, values)):
            yield Grouping((size,), covariate=spec.name, first=first)


def _by_correlation(output: _Table, site: Site, column: Column) -> Iterator[Grouping]:
    """The index that a simulator keeps to itself, as in `means[GROUP]`, from which element each reading varies with."""
    values, size = output.values.reshape(len(output.values), -1), math.prod(site.shape)
    is_regular = np.array_equal(column.traces, np.arange(len(values))) and not np.isnan(values).any()
    is_worth_it = len(site.shape) == 1 and _FEWEST_HIDDEN_GROUPS <= size < values.shape[1] <= _MOST_CORRELATIONS / size
    if not (is_regular and is_worth_it and isinstance(column.prior, Ordered)):
        return
    low, high = np.clip(column.prior.z_interval(column.values), -4, 4)
    elements, ranks = _standardised((low + high) / 2), values.argsort(axis=1).argsort(axis=1)
    # Ranks within a trace take out what all groups share. A group's latent may set its spread, and not its level.
    strengths = [np.abs(_standardised(form).T @ elements) for form in (ranks, np.abs(ranks - ranks.mean()))]
    errors = np.maximum(*strengths) / math.sqrt(len(values))
    runner_up, best = np.partition(errors, -2, axis=1)[:, -2:].T
    if np.mean((best > _LEAST_CORRELATION) & (best > _LEAST_LEAD * runner_up)) > 0.5:
        yield Grouping(site.shape, index=errors.argmax(axis=1))


def _standardised(table: Array) -> Array:
    centred = table - table.mean(axis=0)
    return (centred / np.maximum(centred.std(axis=0), 1e-12)).astype(np.float32)


def _offsets(run: Shape, shape: Shape) -> Iterator[int]:
    """The axes of a shape at which a run of lengths begins."""
    return (axis for axis in range(len(shape) - len(run) + 1) if shape[axis : axis + len(run)] == run)
