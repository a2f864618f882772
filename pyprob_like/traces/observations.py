"""Users' data, checked once. From here on, NaN marks a missing value."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.errors import ObservationError


class _RaggedError(ObservationError):
    """The parts of a value have different shapes."""


def as_data(name: str, value: Any) -> Array:
    """A float64 array with NaN for `None` and masked entries. A NaN or an infinity of the user's is an error."""
    if value is None:
        return np.array(np.nan)
    if type(value) is int and abs(value) < 1e308:
        return np.array(float(value))
    if isinstance(value, list | tuple) and not all(type(item) is float for item in value):
        return _stack(name, [None if item is None else as_data(name, item) for item in value])
    try:
        array = np.ma.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ObservationError(f"The observation {name!r} cannot be read as numbers: {error}") from error
    if array.dtype == object and array.ndim and not isinstance(value, list | tuple):
        return as_data(name, array.tolist())
    if array.dtype.kind not in "biuf":
        raise ObservationError(f"The observation {name!r} must be real numbers, and has {value!r:.60}.")
    data, missing = array.data.astype(np.float64), np.ma.getmaskarray(array)
    if (bad := ~np.isfinite(data) & ~missing).any():
        where = f" at index {', '.join(map(str, np.argwhere(bad)[0]))}" if data.ndim else ""
        raise ObservationError(
            f"The observation {name!r} has {data[bad][0]}{where}. Data must be finite: mark a missing value "
            "with None or a mask (null in JSON)."
        )
    return np.where(missing, np.nan, data)


def _stack(name: str, items: list[Array | None]) -> Array:
    shapes = {item.shape for item in items if item is not None} or {()}
    if len(shapes) > 1:
        raise _RaggedError(f"The observation {name!r} is no array: its parts have the shapes {sorted(shapes)}.")
    blank = np.full(shapes.pop(), np.nan)
    return np.stack([blank if item is None else item for item in items])


class Table(NamedTuple):
    """A datum, laid out for events of one shape."""

    #: The first is missing.
    values: Array
    #: For each turn, and then for all later ones: its row of `values`, and whether the datum has a value that fits.
    rows: Array
    fits: Array
    #: How many items of the datum one value uses up.
    used: int

    def select(self, turns: Array) -> tuple[Array, Array, int]:
        """For events that are each the `turns`-th of their trace: the values, which of them fit, and `used`."""
        values = self.values.take(self.rows.take(turns, mode="clip"), axis=0)
        return values, self.fits.take(turns, mode="clip"), self.used


class Datum:
    """The data under one name: one value, or a sequence of them for a name that is reached several times.

    Which of the two `[8, 9]` is depends on the site that asks: a 2-vector takes it whole, a scalar takes it in turns.
    """

    def __init__(self, name: str, value: Any) -> None:
        #: All of the data as one array, unless its values have different shapes.
        self.whole: Array | None = None
        #: The data as a sequence. `None` is a missing value of any shape.
        self.items: list[Array | None]
        try:
            self.whole = as_data(name, value)
            rows = np.atleast_1d(self.whole)
            given = value if isinstance(value, list | tuple) else rows
            gaps = np.isnan(rows) if rows.ndim == 1 else [item is None for item in given]
            self.items = [None if gap else row for gap, row in zip(gaps, rows, strict=True)]
        except _RaggedError:
            self.items = [None if item is None else as_data(name, item) for item in value]
        self._tables: dict[Shape, Table] = {}
        parts = self.items if self.whole is None else [self.whole]
        self.complete = all(part is not None and not np.isnan(part).any() for part in parts)

    def table(self, shape: Shape) -> "Table":
        """The values for events of this shape."""
        if shape not in self._tables:
            # A list with no rows cannot say how long they would be.
            whole = self.whole is not None and (self.whole.shape == shape or self.whole.shape == shape[:1] == (0,))
            items = [np.reshape(self.whole, shape)] if whole and self.whole is not None else self.items
            present = {turn: item for turn, item in enumerate(items) if item is not None and item.shape == shape}
            rows = np.zeros(len(items) + 1, dtype=np.int64)
            rows[list(present)] = range(1, len(present) + 1)
            fits = (rows > 0) | [*(item is None for item in items), False]
            values = np.array([np.full(shape, np.nan), *present.values()])
            self._tables[shape] = Table(values, rows, fits, len(self) if whole else 1)
        return self._tables[shape]

    def sequence(self, rank: int) -> list[Array | None]:
        """The values that a site with `rank` axes would take, in order."""
        return [self.whole] if self.whole is not None and self.whole.ndim == rank else list(self.items)

    def plain(self) -> Any:
        """The data as nested lists, with `None` where a value is missing."""
        if self.whole is not None and self.whole.ndim < 2:
            return np.ma.masked_invalid(self.whole).tolist()
        return [None if item is None else np.ma.masked_invalid(item).tolist() for item in self.items]

    def numbers(self) -> Any:
        """A float or an array, with NaN where a value is missing; or a list, if the values differ in shape."""
        if self.whole is None:
            return [None if item is None else item.copy() for item in self.items]
        return self.whole.copy() if self.whole.ndim else self.whole.item()

    def __len__(self) -> int:
        return len(self.items)

    def __str__(self) -> str:
        if self.whole is not None:
            return f"shape {self.whole.shape}"
        return "values of the shapes " + ", ".join(str(None if item is None else item.shape) for item in self.items)


class Observations(Mapping[str, Datum | None]):
    """Data by name. A name that maps to `None` is missing altogether, however often it is reached."""

    def __init__(self, data: Mapping[str, Any]) -> None:
        if not isinstance(data, Mapping):
            raise ObservationError(f"Observations map names to values, as in {{'y': [8, 9]}}, and got {data!r:.60}.")
        self._data: dict[str, Datum | None] = {}
        for name, value in data.items():
            if not isinstance(name, str):
                raise ObservationError(f"The name of an observation must be text, not {name!r}.")
            self._data[name] = None if value is None or value is np.ma.masked else Datum(name, value)

    @cached_property
    def given(self) -> frozenset[str]:
        """The names that are not missing altogether."""
        return frozenset(name for name, datum in self._data.items() if datum is not None)

    def __getitem__(self, name: str) -> Datum | None:
        return self._data[name]

    def __contains__(self, name: object) -> bool:
        return name in self._data

    def get(self, name: str, default: Any = None) -> Datum | None:
        return self._data.get(name, default)

    def __iter__(self) -> Iterator[str]:
        return iter(self._data)

    def __len__(self) -> int:
        return len(self._data)

    def select(self, name: str, shape: Shape, turns: Array, ids: Array) -> tuple[Array, Array, int]:
        """As `Table.select`, for the executions `ids` and a name that has data."""
        datum = self._data[name]
        assert datum is not None
        return datum.table(shape).select(turns)

    @property
    def members(self) -> Sequence["Observations"]:
        """The sets of data that a batch is run on. See `Together`."""
        return [self]

    def owners(self, size: int) -> Array:
        """For each execution of such a batch, the index of its member."""
        return np.arange(size) * len(self.members) // size

    def numbers(self) -> dict[str, Any]:
        """The data as a user's proposal gets them."""
        return {name: None if datum is None else datum.numbers() for name, datum in self.items()}

    def plain(self) -> dict[str, Any]:
        """The data in the form that a user would write."""
        return {name: None if datum is None else datum.plain() for name, datum in self.items()}
