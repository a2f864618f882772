"""A user's observed data, checked once and laid out for lookup by iteration.

Users mark a missing value with None or a mask, and an undefined one with NaN. They may give no infinity. From here on,
NaN marks a missing value and `UNDEFINED` an undefined one. Simulators and traces have no missing values, and so have
NaN for an undefined one, as users do.

A censored value may be given as text, such as "<0.5". It becomes its number, and its sign is kept beside it. Other
text is kept for a covariate, whose categories it may name, and is an error for anything else.

Data keep the labels that they came with. `aligned` gives them in the order of a simulator's labels.
"""

import copy
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Final, NamedTuple, TypeAlias

import numpy as np

from pyprob_like.arrays import Array, Shape, unwrap_scalar
from pyprob_like.distributions import Censored, Distribution
from pyprob_like.errors import ObservationError
from pyprob_like.traces.labels import ROWS, Alignment, Axis, Labels, padded_labels, split_mappings

#: Stands for a user's NaN among the data: a value that is known to be undefined.
UNDEFINED: Final = np.inf

#: How a simulator says that an output may be undefined.
ALLOW_NAN_ADVICE: Final = (
    "If NaN means that the output is undefined, as the mean of no events is, emit it as Exact(value, allow_nan=True) "
    "(ppl_exact_or_nan in C and Fortran, ppl::ExactOrNaN in C++)."
)
_MISSING_ADVICE = "Data must be finite: mark a missing value with None or a mask (null in JSON)."

#: The sign before a censored value.
CENSORING_SIGN: Final = re.compile(r"\s*(<=|>=|[<>≤≥])\s*")
#: The code of each sign. It is negative for a lower limit, and its size is 2 if the sign leaves out the number itself.
_SIGN_CODES = {"<": -2, "<=": -1, "≤": -1, "≥": 1, ">=": 1, ">": 2}
#: One set of data remembers at most so many of its alignments.
_MOST_ALIGNMENTS = 1024

#: The labels of the data under one name: those of one array, or a list with those of each value of a sequence.
DataLabels: TypeAlias = Labels | list[Labels | None]


class _TextError(ObservationError):
    """A value holds text."""


class _RaggedError(ObservationError):
    """The parts of a value have different shapes."""


def as_data(name: str, value: Any) -> Array:
    """Convert the observation `name` to a float64 array, with NaN for `None` and for masked entries.

    A NaN of the user's becomes `UNDEFINED`, and an infinity is an `ObservationError`.
    """
    if value is None:
        return np.array(np.nan)
    if type(value) is int and abs(value) < 1e308:
        return np.array(float(value))
    if isinstance(value, list | tuple) and not all(type(part) is float for part in value):
        return _stack(name, [None if part is None else as_data(name, part) for part in value])
    try:
        array = np.ma.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ObservationError(f"The observation {name!r} cannot be read as numbers: {error}") from error
    if array.dtype == object and array.ndim and not isinstance(value, list | tuple):
        return as_data(name, array.tolist())
    if array.dtype.kind not in "biuf":
        error_type = _TextError if array.dtype.kind == "U" else ObservationError
        raise error_type(f"The observation {name!r} must be real numbers, and has {value!r:.60}.")
    data, missing = array.data.astype(np.float64), np.ma.getmaskarray(array)
    if (infinite := np.isinf(data) & ~missing).any():
        raise ObservationError(
            f"The observation {name!r} has {data[infinite][0]}{_at_index(infinite)}. {_MISSING_ADVICE}"
        )
    if hasattr(value, "isnull") and (ambiguous := np.isnan(data)).any():
        raise ObservationError(
            f"The observation {name!r} has nan{_at_index(ambiguous)}, which in a {type(value).__name__} may be missing "
            "or undefined. Give a list or a NumPy array: mark a missing value with None or a mask, and an undefined "
            "one, for an output with allow_nan, with NaN."
        )
    return np.where(missing, np.nan, nan_to_undefined(data))


def _split_signs(name: str, value: Any) -> tuple[Any, Any]:
    """Split data with text into their numbers and the codes of their signs, both as nested lists. No sign has code 0.

    A number may be text too, as pandas leaves it in a column that has censored values. In pandas, NaN is missing.
    """
    if hasattr(value, "isnull"):
        value = np.ma.masked_array(np.asarray(value, dtype=object), np.asarray(value.isnull()))
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        parts = [_split_signs(name, part) for part in value]
        return [number for number, _ in parts], [code for _, code in parts]
    if not isinstance(value, str):
        return value, None if value is None else 0
    sign = CENSORING_SIGN.match(value)
    try:
        return float(value[sign.end() if sign else 0 :]), _SIGN_CODES[sign[1]] if sign else 0
    except ValueError:
        raise ObservationError(f"The observation {name!r} must be real numbers, and has {value!r:.60}.") from None


def _split_labels(name: str, value: Any) -> tuple[Any, DataLabels | None]:
    """Return the data with lists in place of mappings, and their labels if they have any."""
    try:
        if not isinstance(value, list | tuple):
            return split_mappings(value)
        if set(map(type, value)) <= {float, int, type(None)}:
            return value, None
        parts, labels = map(list, zip(*map(split_mappings, value), strict=True))
    except ValueError as error:
        raise ObservationError(f"The observation {name!r} is no array: {error}.") from None
    if not any(labels):
        return value, None
    return parts, (Axis(), *labels[0]) if len(set(labels)) == 1 else labels


def _as_text(value: Any) -> Array | None:
    """The value as an array of `str` objects, or None unless it is text throughout."""
    elements = np.array(value, dtype=object)
    is_text = not np.ma.is_masked(value) and all(isinstance(element, str) for element in elements.flat)
    return elements.astype(str).astype(object) if is_text else None


def nan_to_undefined(values: Array) -> Array:
    """Convert values as a simulator has them to data: NaN becomes `UNDEFINED`."""
    return np.where(undefined, UNDEFINED, values) if (undefined := np.isnan(values)).any() else values


def undefined_to_nan(data: Array) -> Array:
    """Convert data to values as a simulator has them: `UNDEFINED` becomes NaN, which a missing value is already."""
    return np.where(data == UNDEFINED, np.nan, data)


def as_masked(data: Array) -> np.ma.MaskedArray:
    """Invert `as_data`: a missing value is masked, and an undefined one is NaN."""
    return np.ma.masked_array(undefined_to_nan(data), np.isnan(data))


def require_defined(name: str, observed_values: "ObservedValues | Array | None") -> None:
    """Raise an `ObservationError` if the data under `name` hold an undefined value.

    This is the check for an output whose family lacks `allows_nan`. An array must come from `as_data`.
    """
    parts = [observed_values]
    if isinstance(observed_values, ObservedValues):
        parts = [*observed_values.items] if observed_values.whole is None else [observed_values.whole]
    for position, part in enumerate(parts):
        if part is not None and np.any(undefined := part == UNDEFINED):
            where = _at_index(np.asarray(undefined), [position] if len(parts) > 1 else [])
            raise ObservationError(
                f"The observation {name!r} has nan{where}. {_MISSING_ADVICE} That is only for a value that was not "
                f"measured, since it says nothing about the draws. {ALLOW_NAN_ADVICE}"
            )


def require_censored(name: str, dist: Distribution, data: Array, sign_codes: Array) -> None:
    """Raise an `ObservationError` unless each of the `data` that had a sign is at that limit of a `Censored` batch."""
    has_sign = np.nan_to_num(sign_codes) != 0
    is_wrong = has_sign
    if isinstance(dist, Censored):
        limits = np.where(sign_codes < 0, *dist.given[:2])
        is_wrong = has_sign & ((data != limits) | (dist.discrete & (np.abs(sign_codes) == 2)))
    if not is_wrong.any():
        return
    index = tuple(np.argwhere(is_wrong)[0])
    sign = next(sign for sign, code in _SIGN_CODES.items() if code == sign_codes[index])
    side = "low" if sign_codes[index] < 0 else "high"
    if not isinstance(dist, Censored):
        problem = f"is not Censored. Observe it as Censored(distribution, {side}={data[index]:g})"
    elif data[index] != limits[index]:
        problem = f"is Censored at {side}={limits[index]:g}. The two must agree"
    else:
        problem = f"is a count, whose limit includes {data[index]:g}. If that is meant, write {sign}={data[index]:g}"
    raise ObservationError(f"The observation {name!r} has {sign}{data[index]:g}, and the output {problem}.")


def _at_index(marked: Array, outer: Sequence[int] = ()) -> str:
    """The words that place the first marked element, in an array that is itself at the index `outer`."""
    index = [*outer, *np.argwhere(marked)[0]]
    return f" at index {', '.join(map(str, index))}" if index else ""


def _stack(name: str, parts: list[Array | None]) -> Array:
    """Stack the parts of an observation into one array, with NaN in the place of each part that is None."""
    shapes = {part.shape for part in parts if part is not None} or {()}
    if len(shapes) > 1:
        raise _RaggedError(f"The observation {name!r} is no array: its parts have the shapes {sorted(shapes)}.")
    blank = np.full(shapes.pop(), np.nan)
    return np.stack([blank if part is None else part for part in parts])


class ValueTable(NamedTuple):
    """The observed values under one name, laid out so that events of one shape can look them up by iteration."""

    #: The values that have the events' shape, after a first row of NaN that stands for a missing value.
    values: Array
    #: The row of `values` for each iteration. The last entry serves all iterations beyond the data.
    rows: Array
    #: For each entry of `rows`, whether the data have a value of the right shape there, or mark it as missing.
    fits: Array
    #: How many of the `ObservedValues.items` one event uses up: all if it takes the data whole, and otherwise one.
    used: int

    def select(self, iterations: Array) -> tuple[Array, Array, int]:
        """Look up events by their iterations. Returns their observed values, which of those fit, and `used`."""
        values = self.values.take(self.rows.take(iterations, mode="clip"), axis=0)
        return values, self.fits.take(iterations, mode="clip"), self.used


class ObservedValues:
    """The observed data under one name: one value, or a sequence of them for a name that is reached several times.

    Which of the two `[8, 9]` is depends on the site that asks. A site of shape (2,) takes it whole, and a scalar site
    takes one number in each iteration.
    """

    def __init__(self, name: str, value: Any, labels: DataLabels | None = None) -> None:
        """`labels` are for a value that has lost its own, as one from `plain` has."""
        self._name = name
        value, self.labels = _split_labels(name, value) if labels is None else (value, labels)
        #: After `aligned`, why the order cannot be trusted: by iteration, or under None for all of the data.
        self.problems: dict[int | None, str] = {}
        #: All of the data as one array, unless its values have different shapes.
        self.whole: Array | None = None
        #: The data as a sequence. `None` is a missing value of any shape.
        self.items: list[Array | None]
        #: The code of the sign of each element, if some were written as censored values.
        self.signs: ObservedValues | None = None
        #: The data as an array of `str` objects, if they are all text.
        self.text: Array | None = None
        #: Why the data are no numbers, if they are not. Zeros then stand in for them, which only give their shape.
        self._not_numbers = ""
        try:
            self._convert(name, value)
        except _TextError as error:
            self.text = _as_text(value)
            try:
                self._convert_censored(name, value, error)
            except ObservationError as not_numbers:
                if self.text is None:
                    raise
                self._not_numbers = str(not_numbers)
                self._convert(name, np.zeros(self.text.shape))
        if isinstance(self.labels, tuple) and self.whole is None:
            if self.labels[0] != Axis():
                raise ObservationError(f"The observation {name!r} is no array: its parts differ in shape.")
            self.labels = [self.labels[1:]] * len(self.items)
        self._tables: dict[Shape, ValueTable] = {}
        parts = self.items if self.whole is None else [self.whole]
        #: Whether no value, and no element of one, is missing.
        self.complete = all(part is not None and not np.isnan(part).any() for part in parts)
        #: Whether some element is undefined, and whether some is a number.
        self.has_undefined = any(part is not None and (part == UNDEFINED).any() for part in parts)
        self.has_numbers = any(part is not None and np.isfinite(part).any() for part in parts)

    def _convert(self, name: str, value: Any) -> None:
        try:
            self.whole = as_data(name, value)
            rows = np.atleast_1d(self.whole)
            given = value if isinstance(value, list | tuple) else rows
            missing = np.isnan(rows) if rows.ndim == 1 else [part is None for part in given]
            self.items = [None if is_missing else row for is_missing, row in zip(missing, rows, strict=True)]
        except _RaggedError:
            self.items = [None if part is None else as_data(name, part) for part in value]

    def _convert_censored(self, name: str, value: Any, without_signs: ObservationError) -> None:
        numbers, codes = _split_signs(name, value)
        signs = ObservedValues(name, codes)
        if not any(part is not None and np.nan_to_num(part).any() for part in signs.items):
            raise without_signs
        self._convert(name, numbers)
        self.signs = signs

    def aligned(self, wanted: Labels | None, whole: bool = False) -> "ObservedValues":
        """Return the data in the order of a simulator's labels, as far as that is certain. See `require_aligned`.

        With `whole`, labels that are lacking or in excess are a problem even where the shapes would show that.
        """
        if self.labels is None:
            return self
        if isinstance(self.labels, tuple):
            assert self.whole is not None
            alignment = Alignment.of(wanted, padded_labels(self.labels, self.whole.ndim), whole)
            aligned = copy.copy(self) if alignment.changes_nothing else self._rearranged(alignment)
            aligned.labels, aligned.problems = alignment.labels, {None: alignment.problem} if alignment.problem else {}
            return aligned
        is_one_value = self.whole is not None and self.whole.ndim == len(wanted or ())
        alignments = [
            Alignment.of(
                wanted and wanted[is_one_value:], padded_labels(labels or (), 0 if item is None else item.ndim), whole
            )
            for labels, item in zip(self.labels, self.items, strict=True)
        ]
        aligned = self._rearranged(alignments)
        aligned.labels = [alignment.labels for alignment in alignments]
        aligned.problems = {None if is_one_value else i: a.problem for i, a in enumerate(alignments) if a.problem}
        return aligned

    def require_aligned(self, iterations: Iterable[int] | None = None) -> None:
        """Raise an `ObservationError` if `aligned` could not order the values at these iterations, or any at all."""
        for key in (None, *(self.problems if iterations is None else iterations)) if self.problems else ():
            if key in self.problems:
                subject = "The observation" if key is None else f"Value {key + 1} of the observation"
                raise ObservationError(f"{subject} {self._name!r} {self.problems[key]}")

    def _rearranged(self, alignment: Alignment | list[Alignment]) -> "ObservedValues":
        """A copy in which one alignment has been applied to the whole, or one of a list to each value."""
        moved = copy.copy(self)
        moved._tables, moved.signs = {}, None if self.signs is None else self.signs._rearranged(alignment)
        if isinstance(alignment, list):
            moved.items = [None if x is None else move(x) for move, x in zip(alignment, self.items, strict=True)]
            moved.whole = None
            with suppress(_RaggedError):
                moved.whole = _stack(self._name, moved.items)
            if self.text is not None:
                moved.text = np.stack([move(row) for move, row in zip(alignment, self.text, strict=True)])
        else:
            assert self.whole is not None
            moved.whole, moved.text = alignment(self.whole), None if self.text is None else alignment(self.text)
            moved.items = [None if not row.ndim and np.isnan(row) else row for row in moved.whole]
        return moved

    @property
    def axes(self) -> list[Axis]:
        """Every axis that has labels, but for row numbers in rising order, which many sets of data differ in."""
        several = self.labels if isinstance(self.labels, list) else [self.labels]
        axes = (axis for labels in several for axis in labels or () if axis != Axis())
        return [axis for axis in axes if not (axis.kind == ROWS and axis.is_sorted)]

    def require_numbers(self) -> None:
        """Raise an `ObservationError` if the data are text that is no censored value."""
        if self._not_numbers:
            raise ObservationError(self._not_numbers)

    def table(self, shape: Shape) -> ValueTable:
        """Return the observed values, laid out for events of this shape."""
        if shape not in self._tables:
            self.require_numbers()
            self._tables[shape] = self._build_table(shape)
        return self._tables[shape]

    def _build_table(self, shape: Shape) -> ValueTable:
        by_iteration, used = self.items, 1
        # An empty list cannot say how long its rows would be, so it is the whole of any shape with no rows.
        if self.whole is not None and (self.whole.shape == shape or self.whole.shape == shape[:1] == (0,)):
            by_iteration, used = [np.reshape(self.whole, shape)], len(self)
        present = {
            iteration: value
            for iteration, value in enumerate(by_iteration)
            if value is not None and value.shape == shape
        }
        rows = np.zeros(len(by_iteration) + 1, dtype=np.int64)
        rows[list(present)] = range(1, len(present) + 1)
        fits = (rows > 0) | [*(value is None for value in by_iteration), False]
        values = np.array([np.full(shape, np.nan), *present.values()])
        return ValueTable(values, rows, fits, used)

    def sequence(self, rank: int) -> list[Array | None]:
        """List the values that a site with `rank` axes would take, in order of iteration."""
        return [self.whole] if self.whole is not None and self.whole.ndim == rank else list(self.items)

    def designs(self, rank: int) -> list[Array | None]:
        """As `sequence`, for a covariate, which takes text as it is."""
        if self.text is None:
            return self.sequence(rank)
        return [self.text] if self.text.ndim <= rank else [self.text[row, ...] for row in range(len(self.text))]

    def plain(self) -> Any:
        """Return the data as nested lists, with `None` where a value is missing and NaN where it is undefined."""
        if self.text is not None:
            return self.text.tolist()
        if self.whole is not None and self.whole.ndim < 2:
            return as_masked(self.whole).tolist()
        return [None if value is None else as_masked(value).tolist() for value in self.items]

    def numbers(self) -> Any:
        """Return a float or an array as `as_data` gives it, or a list if the values differ in shape. Text stays so."""
        if self.text is not None and self._not_numbers:
            return unwrap_scalar(self.text.copy())
        if self.whole is None:
            return [None if value is None else value.copy() for value in self.items]
        return self.whole.copy() if self.whole.ndim else self.whole.item()

    def __len__(self) -> int:
        return len(self.items)

    def __str__(self) -> str:
        if self.whole is not None:
            return f"shape {self.whole.shape}"
        return "values of the shapes " + ", ".join(str(None if value is None else value.shape) for value in self.items)


class Observations(Mapping[str, ObservedValues | None]):
    """The observed data, by name. A name that maps to `None` is missing altogether, however often it is reached."""

    def __init__(self, data: Mapping[str, Any], labels: Mapping[str, DataLabels] | None = None) -> None:
        """`labels` are for data that have lost their own, as those from `plain` have."""
        self._alignments: dict[object, Observations] = {}
        if not isinstance(data, Mapping):
            is_row = hasattr(data, "to_dict") and getattr(data, "ndim", None) == 1
            got = (
                f"a {type(data).__name__}. If its labels are the names, give its to_dict()"
                if is_row
                else f"{data!r:.60}"
            )
            raise ObservationError(f"Observations map names to values, as in {{'y': [8, 9]}}, and got {got}.")
        self._data: dict[str, ObservedValues | None] = {}
        for name, value in data.items():
            if not isinstance(name, str):
                raise ObservationError(f"The name of an observation must be text, not {name!r}.")
            if value is None or value is np.ma.masked:
                self._data[name] = None
            elif isinstance(value, ObservedValues):
                self._data[name] = value
            else:
                self._data[name] = ObservedValues(name, value, (labels or {}).get(name))

    @cached_property
    def labels(self) -> dict[str, DataLabels]:
        """The labels of the data, for the names that have any in some member."""
        items = (item for member in self.members for item in member.items())
        return {name: observed.labels for name, observed in items if observed is not None and observed.labels}

    def aligned(self, wanted: Mapping[str, Labels | None], covariates: Collection[str] = ()) -> "Observations":
        """Return the data in the order of a simulator's labels, by name. The same labels give the same object.

        Nothing is raised here, as `ObservedValues.require_aligned` does that. The `covariates` must match whole.
        """
        if not self.labels:
            return self
        key = tuple((name, wanted.get(name), name in covariates) for name in self.labels)
        if key not in self._alignments:
            if len(self._alignments) >= _MOST_ALIGNMENTS:
                self._alignments.clear()
            self._alignments[key] = self._build_aligned(wanted, covariates)
        return self._alignments[key]

    def _build_aligned(self, wanted: Mapping[str, Labels | None], covariates: Collection[str]) -> "Observations":
        labelled = {name: observed for name, observed in self.items() if observed is not None and observed.labels}
        # The labels of designs may well differ, as the dates of two subjects' visits do, and then say nothing.
        fixed = {name: tuple(Axis() if a.varies else a for a in wanted.get(name) or ()) for name in covariates}
        wanted = {**wanted, **fixed}
        aligned = {name: observed.aligned(wanted.get(name), name in covariates) for name, observed in labelled.items()}
        return Observations(self._data | aligned)

    def require_one_order(
        self, wanted: Mapping[str, Labels], covariates: Collection[str], names: Iterable[str]
    ) -> None:
        """Raise if the simulator has no labels for one of the `names`, and other labels show its data out of order.

        Draws and covariates reach a simulator as plain arrays, so an output that it computes from them has their order
        and not their labels. `wanted` has those of its draws too, and these data must be `aligned` with it.
        """
        labelled = {name for name, labels in wanted.items() if any(axis.has_true_labels for axis in labels)}
        of_draws = {name: wanted[name] for name in labelled if name not in self}
        for member in self.members:
            of_data = {name: labels for name in names if isinstance(labels := member.labels.get(name), tuple)}
            references = of_draws | {name: of_data[name] for name in covariates if name in of_data}
            for name, reference in itertools.product(of_data, references):
                if name == reference or (name in labelled and reference in labelled):
                    continue
                axes = references[reference]
                if any(a.reorders(b) and a.texts not in [c.texts for c in axes] for a in of_data[name] for b in axes):
                    raise ObservationError(
                        f"The observation {name!r} has the labels of {reference!r} in another order, and the simulator "
                        "would pair them by position. Put them in one order, or label both in the simulator. If the "
                        "positions are right, give a list or to_numpy()."
                    )

    @cached_property
    def given(self) -> frozenset[str]:
        """The names that are not missing altogether."""
        return frozenset(name for name, observed in self._data.items() if observed is not None)

    def __getitem__(self, name: str) -> ObservedValues | None:
        return self._data[name]

    def __contains__(self, name: object) -> bool:
        return name in self._data

    def get(self, name: str, default: Any = None) -> ObservedValues | None:
        return self._data.get(name, default)

    def __iter__(self) -> Iterator[str]:
        return iter(self._data)

    def __len__(self) -> int:
        return len(self._data)

    def select(self, name: str, shape: Shape, iterations: Array, ids: Array) -> tuple[Array, Array, int]:
        """Look up the observed values under `name`, which must have data, for some events of one shape.

        The events are at `iterations` of the executions `ids`. Only a subclass whose executions have different data
        needs the ids. The result is that of `ValueTable.select`.
        """
        observed = self._data[name]
        assert observed is not None
        return observed.table(shape).select(iterations)

    @property
    def members(self) -> Sequence["Observations"]:
        """The sets of data on which a batch is run. Only a subclass for batches that queries share has several."""
        return [self]

    def owners(self, size: int) -> Array:
        """For each execution in a batch of `size`, return the index of its data among the `members`."""
        return np.arange(size) * len(self.members) // size

    def numbers(self) -> dict[str, Any]:
        """Return the data as a user's proposal gets them: floats and arrays, NaN if missing and inf if undefined."""
        return {name: None if observed is None else observed.numbers() for name, observed in self.items()}

    def plain(self) -> dict[str, Any]:
        """Return the data as a user would write them: nested lists, with `None` if missing and NaN if undefined."""
        return {name: None if observed is None else observed.plain() for name, observed in self.items()}
