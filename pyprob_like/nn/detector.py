"""Tell whether data are like those that a network learned from, and if not, which output is at fault.

The detector keeps a short summary of each of some hundred training traces. Data may be far from all of those, or one
output may be far from what the others lead one to expect.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.nn.features import EMITTED, MISSING, SCALED, OutputSpec
from pyprob_like.traces.observations import UNDEFINED
from pyprob_like.traces.traces import element_label

#: The detector keeps at most this many summaries of each origin, of at most this many columns.
MOST_SUMMARIES, _MOST_COLUMNS = 500, 128
#: Data are unusual beyond floor + margin × the largest gap between simulated summaries. Without the margin, one
#: simulated observation in MOST_SUMMARIES would be unusual. The floor is in standard deviations.
_MARGIN, _FLOOR = 1.5, 0.2
#: How far an undefined value is from the median. A great distance would widen the gaps, and so hide unusual numbers.
_UNDEFINED_DISTANCE = 2.0
#: An output is predicted from the others by a regression on so many neighbours, or so many for each column.
_FEWEST_NEIGHBOURS, _NEIGHBOURS_PER_COLUMN = 50, 4
#: No prediction is taken to be surer than this, in standard deviations of all simulated values.
_LEAST_SPREAD = 0.01
#: An outlier's residual is over the floor, and over the margin × the largest among so many simulated summaries.
_RESIDUAL_FLOOR, _RESIDUAL_MARGIN, _SUMMARIES_FOR_RESIDUALS = 5.0, 1.5, 250
#: The length of a column's tail is the distance that its outermost so many distinct values span.
_VALUES_IN_TAIL = 20


def summarise(outputs: Sequence[OutputSpec], features: dict[str, Array], num_traces: int) -> Array:
    """Summaries of shape (traces, columns), for the out-of-distribution detector. They are NaN where data are missing.

    The columns are each output's scaled values and the log of their number. If there are many, neighbours are averaged.
    A column is `UNDEFINED` if most of its values are.
    """
    parts = [np.zeros((num_traces, 1))]
    for output in outputs:
        channels = features[output.name]
        values = np.where(channels[..., MISSING] > 0, np.nan, channels[..., SCALED])
        values[channels[..., MISSING] < 0] = UNDEFINED
        values = values[:, : output.length].reshape(num_traces, -1)
        log_count = np.log1p(channels[..., EMITTED].reshape(num_traces, -1).sum(axis=1, keepdims=True))
        parts += [values, np.where(np.isnan(values).all(axis=1, keepdims=True), np.nan, log_count)]
    table = np.concatenate(parts, axis=1)
    starts = _column_starts(table.shape[1])
    sums = np.add.reduceat(np.nan_to_num(table, posinf=0), starts, axis=1)
    counts = np.add.reduceat(1.0 - np.isnan(table), starts, axis=1)
    undefined = np.add.reduceat(1.0 * (table == UNDEFINED), starts, axis=1)
    means = np.where(2 * undefined > counts, UNDEFINED, sums / np.maximum(counts - undefined, 1))
    half_present = 2 * counts >= np.diff(starts, append=table.shape[1])
    return np.where(half_present, means, np.nan).astype(np.float16)


def column_labels(outputs: Sequence[OutputSpec]) -> list[str]:
    """For each column of `summarise`, the words for what it holds."""
    labels = [""]
    for output in outputs:
        shape = (output.length, *output.shape) if output.length > 1 else output.shape
        labels += [repr(element_label(output.name, index)) for index in np.ndindex(shape)]
        labels.append(f"the size of {output.name!r}")
    groups = [
        list(filter(None, group)) or [""] for group in np.split(np.array(labels), _column_starts(len(labels))[1:])
    ]
    return [str(group[0]) if len(group) == 1 else f"the mean of {group[0]} to {group[-1]}" for group in groups]


def _column_starts(num_values: int) -> Array:
    """The first of the values that each column of a summary averages."""
    return np.unique(np.linspace(0, num_values, _MOST_COLUMNS, endpoint=False).astype(int))


class Outlier(NamedTuple):
    """A column of a summary, and how many standard deviations it lies above what is expected of it."""

    column: int
    residual: float


def _coordinates(summaries: Array) -> Array:
    """Points between which to measure distances. Each column gets a second axis, for its being undefined."""
    undefined = summaries == UNDEFINED
    return np.concatenate([np.where(undefined, 0, summaries), _UNDEFINED_DISTANCE * undefined], axis=-1, dtype=float)


@dataclass(frozen=True)
class OutOfDistributionDetector:
    """A nearest-neighbour test on the rows that `summarise` gives. The names of the fields are keys in saved files.

    Data are unusual if their nearest known summary is much further off than any simulated one is from its neighbour.
    """

    #: Summaries of training traces.
    simulated: Array
    #: Summaries of the real observations that the network was refined on.
    real: Array | None = None

    def with_real(self, summaries: Array) -> Self:
        """A detector that knows these real data too. The newest are kept if there are too many."""
        summaries = summaries if self.real is None else np.concatenate([summaries, self.real])
        return replace(self, real=np.nan_to_num(summaries[:MOST_SUMMARIES], posinf=UNDEFINED))

    def is_unusual(self, summary: Array) -> bool:
        """Whether one summary is far from all known ones, in the columns where it is not missing."""
        present = ~np.isnan(summary)
        known = self.simulated if self.real is None else np.concatenate([self.simulated, self.real])
        if UNDEFINED in summary and UNDEFINED not in known:
            return True
        nearest = np.linalg.norm(_coordinates(known[:, present]) - _coordinates(summary[present]), axis=1).min()
        largest_gap = self._largest_gap if present.all() else self._largest_gap_in(present)
        return bool(nearest > _FLOOR + _MARGIN * largest_gap)

    @cached_property
    def _largest_gap(self) -> float:
        return self._largest_gap_in(slice(None))

    def _largest_gap_in(self, columns: Array | slice) -> float:
        """The largest distance from a simulated summary to its nearest neighbour, in these columns."""
        rows = _coordinates(self.simulated[:, columns])
        norms = (rows**2).sum(axis=1)
        squares = norms[:, None] + norms - 2 * rows @ rows.T
        np.fill_diagonal(squares, np.inf)
        return float(np.sqrt(squares.min(axis=1).max().clip(0)))

    def outlier(self, summary: Array, is_unusual: bool) -> Outlier | None:
        """The column that fits worst with the others, if it fits far worse than in simulations or `is_unusual`.

        Failing that, a column that is far beyond the range of its simulated values.
        """
        columns = np.flatnonzero(np.isfinite(summary))
        if len(self.simulated) <= 2:
            return None
        residuals = _residuals(self._numbers[:, columns], summary[columns].astype(float))
        excess = np.abs(residuals) / self._residual_bounds[columns]
        # An outlier throws off the predictions of other columns, but by fewer standard deviations than its own.
        worst = int(np.abs(residuals).argmax())
        if excess.max() > 1 or (is_unusual and abs(residuals[worst]) > _RESIDUAL_FLOOR):
            return Outlier(int(columns[worst]), float(residuals[worst]))
        for column in columns:
            value, (low, high) = float(summary[column]), self._ranges[column]
            if not low <= value <= high:
                return Outlier(int(column), value)
        return None

    @cached_property
    def _ranges(self) -> list[tuple[float, float]]:
        """Each column's simulated range, extended by k lengths of its tails, so that a sharp edge stays sharp.

        With n summaries, even a Cauchy tail passes that with a chance near 1 / (n k). So k is the number of columns.
        """
        columns = [np.unique(column[np.isfinite(column)]).astype(float) for column in self.simulated.T]
        lengths = max(2, sum(len(values) > _VALUES_IN_TAIL for values in columns))
        return [
            (
                values[0] - lengths * (values[_VALUES_IN_TAIL] - values[0]) - _LEAST_SPREAD,
                values[-1] + lengths * (values[-1] - values[-1 - _VALUES_IN_TAIL]) + _LEAST_SPREAD,
            )
            if len(values) > _VALUES_IN_TAIL
            else (-np.inf, np.inf)
            for values in columns
        ]

    @cached_property
    def _numbers(self) -> Array:
        """The simulated summaries, with the median in place of an undefined value."""
        return np.where(self.simulated == UNDEFINED, 0, self.simulated).astype(float)

    @cached_property
    def _residual_bounds(self) -> Array:
        """For each column, the size of residual beyond which data are flagged."""
        rows = self._numbers
        left_out = range(min(len(rows), _SUMMARIES_FOR_RESIDUALS))
        residuals = np.array([_residuals(np.delete(rows, row, axis=0), rows[row]) for row in left_out])
        return np.maximum(_RESIDUAL_FLOOR, _RESIDUAL_MARGIN * np.abs(residuals).max(axis=0))


def _residuals(known: Array, summary: Array) -> Array:
    """For each column, the standardised residual of a linear regression on the others, among the nearest known rows.

    If those rows have the mean m and the precision matrix P, that is [P (summary - m)]ⱼ / √Pⱼⱼ.
    """
    count = min(len(known), max(_FEWEST_NEIGHBOURS, _NEIGHBOURS_PER_COLUMN * len(summary)))
    neighbours = known[np.argpartition(np.square(known - summary).sum(axis=1), count - 1)[:count]]
    mean = neighbours.mean(axis=0)
    centred = neighbours - mean
    precision = np.linalg.inv(centred.T @ centred / count + _LEAST_SPREAD**2 * np.eye(len(summary)))
    return precision @ (summary - mean) / np.sqrt(precision.diagonal())
