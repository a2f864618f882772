"""What every distribution shares: a constructor that only stores, and maths on whole arrays."""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property, reduce
from operator import iadd
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.random import mtrand
from numpy.typing import ArrayLike

from pyprob_like.arrays import Array, Shape, in_every_element
from pyprob_like.distributions.constraints import Constraint
from pyprob_like.errors import ArgumentError

#: Draws of counts are int64, and stop here.
LARGEST_COUNT = 2**62
_NUMBERS = frozenset((float, int, np.float64))


class _Parameter(NamedTuple):
    """A parameter as an attribute. A `__getattr__` would slow every other attribute of a distribution."""

    name: str

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            return self
        if self.name not in instance.names:
            raise AttributeError(f"{owner.__name__} has no attribute {self.name!r}")
        return instance.params[instance.names.index(self.name)]


class Distribution:
    """One value or an array of independent ones, in the shape to which the parameters broadcast.

    A simulator builds one for every draw, so the constructor only fills `params`. A *batch* is an instance of the
    same class with one row per execution, made by `stack`; checks and maths happen there, once for all rows.

    A family states its `names` and `constraints`, and writes its maths as functions of the `arrays`.
    """

    #: The parameters as they were given, and their names. Some families accept more than one set of names.
    params: tuple[Any, ...]
    names: tuple[str, ...]
    constraints: ClassVar[dict[str, Constraint]]
    discrete: ClassVar[bool] = False
    #: 1 if the last axis of a value is a vector whose elements depend on each other.
    event_axes: ClassVar[int] = 0
    #: Whether it can be a component of a `Mixture`.
    mixes: ClassVar[bool] = True

    #: Every family by its name, which is how files refer to it.
    families: ClassVar[dict[str, type["Distribution"]]] = {}

    def __init_subclass__(cls) -> None:
        known = Distribution.families.get(cls.__name__)
        # A user's class may be defined again, as in a notebook. It never takes the place of one of ours.
        if known is None or not known.__module__.startswith("pyprob_like."):
            Distribution.families[cls.__name__] = cls
        for name in getattr(cls, "constraints", ()):
            if not hasattr(cls, name):
                setattr(cls, name, _Parameter(name))

    # The maths of a family.

    def _convert(self, *args: Any, **given: Any) -> tuple[Array, ...]:
        """The arrays that the maths takes, from the parameters by name."""
        return tuple(given.values())

    def _relations(self, *args: Any, **given: Any) -> Iterator[tuple[Array, str]]:
        """Conditions that tie parameters together: where each holds, and its words."""
        return iter(())

    def _support(self, *arrays: Any, **kwargs: Any) -> tuple[Any, Any]:
        """The lowest and the highest value."""
        return -np.inf, np.inf

    def _log_prob(self, *arrays: Any, **kwargs: Any) -> Array:
        """Takes the value and then the arrays. Only its result within the support is used."""
        raise NotImplementedError

    def _draw(self, *arrays: Any, **kwargs: Any) -> Array:
        """Takes a generator and then the arrays."""
        raise NotImplementedError

    # For users.

    def sample(self, rng: np.random.Generator | None = None) -> Any:
        """A float, an int or an array. Without `rng`, it comes from NumPy's global generator."""
        value = self.draw(np.random.Generator(mtrand.get_bit_generator()) if rng is None else rng)
        return value if value.ndim else value.item()

    def log_prob(self, value: ArrayLike) -> Array:
        """The log density or log mass of each element: minus infinity outside the support."""
        x = np.asarray(value, dtype=np.float64)
        with np.errstate(all="ignore"):
            low, high = self._support(*self.arrays)
            possible = (x >= low) & (x <= high) & np.isfinite(x)
            if self.discrete:
                possible &= x == np.floor(x)
            log_probs = self._log_prob(x, *self.arrays)
        if np.count_nonzero(possible) == possible.size and np.shape(log_probs) == possible.shape:
            return np.array(log_probs)[()]
        return np.where(possible, log_probs, np.where(np.isnan(x), np.nan, -np.inf))[()]

    @property
    def shape(self) -> Shape:
        """The shape of a draw."""
        first = self.given[0]
        return first.shape[: first.ndim - self.constraints[self.names[0]].rank]

    def __repr__(self) -> str:
        with np.printoptions(threshold=12, edgeitems=3):
            shown = ", ".join(f"{name}={value}" for name, value in zip(self.names, self.params, strict=True))
        return f"{type(self).__name__}({shown})"

    # For inference.

    @property
    def has_likelihood(self) -> bool:
        """Whether data can be scored under it."""
        return True

    def log_present(self, value: Array) -> Array:
        """As `log_prob`, with the elements that are NaN integrated out."""
        log_probs, gaps = self.log_prob(value), np.isnan(value)
        return np.where(gaps, 0.0, log_probs) if gaps.any() else log_probs

    def complete(self, value: Array, rng: np.random.Generator) -> Array:
        """The value, with a draw for each element that is NaN, given the others."""
        return np.where(np.isnan(value), self.draw(rng), value)

    def log_drawn(self, value: Array) -> Array:
        """Terms in the shape of a draw that sum to its log density. A float that stands for a tail has its mass."""
        terms = self.log_prob(value)
        if terms.shape == value.shape:
            return terms
        spread = terms.reshape(*terms.shape, *[1] * (value.ndim - terms.ndim)) * (terms.size / value.size)
        return np.broadcast_to(spread, value.shape)

    # A batch as a proposal that a user wrote, or as the prior of one.

    @property
    def on_simplex(self) -> bool | None:
        """Whether its density is one over shares that sum to one. None if that is unknown."""
        return False

    def bounds(self) -> tuple[Any, Any]:
        """No element of a draw lies outside these."""
        with np.errstate(all="ignore"):
            return self._support(*self.arrays)

    def log_prob_of_draws(self, value: Array) -> Array:
        """As `log_prob`, but minus infinity for what is never drawn, such as an angle in another turn."""
        return self.log_prob(value)

    def covers(self, prior: "Distribution") -> Array:
        """The rows that are known to be able to draw whatever the prior can."""
        return np.zeros(self.shape[0], dtype=bool)

    def _encloses(self, prior: "Distribution") -> Array:
        (low, high), (least, most) = self.bounds(), prior.bounds()
        return in_every_element(np.broadcast_to((low <= least) & (high >= most), self.shape))

    # A batch of arrays as a chain of single numbers, its parts, which can be proposed one after another.

    def to_parts(self, value: Array) -> Array:
        """Shape (n, size)."""
        return value.reshape(len(value), -1)

    def part(self, index: int, earlier: Array) -> "Distribution":
        """The batch of priors for one part, given those before it: shape (n, index)."""
        return self.take((slice(None), *np.unravel_index(index, self.shape[1:])))

    def from_parts(self, parts: Array) -> Array:
        return parts.reshape(self.shape)

    def loses_parts(self) -> Array:
        """The rows in which `to_parts` may not undo `from_parts`."""
        return np.zeros(self.shape[0], dtype=bool)

    # For batches.

    @classmethod
    def takes_names(cls, names: tuple[str, ...]) -> bool:
        """For a family whose `names` are not its constructor's: whether an instance can have these."""
        return False

    @classmethod
    def of(cls, names: tuple[str, ...], given: Sequence[Array]) -> Self:
        """An instance from float64 arrays that already have a common shape."""
        self = cls.__new__(cls)
        self.names = names
        self.params = self.given = tuple(given)
        return self

    @classmethod
    def stack(cls, names: tuple[str, ...], rows: Sequence[tuple[Any, ...]]) -> Self:
        """A batch from the `params` of several instances. A `ValueError` if their shapes differ."""
        return cls.from_columns(names, [_column([row[index] for row in rows]) for index in range(len(names))])

    @classmethod
    def from_columns(cls, names: tuple[str, ...], columns: list[Array]) -> Self:
        """A batch from a float64 array of shape (n, ...) for each parameter."""
        return cls.of(names, cls._broadcast(names, columns))

    @classmethod
    def concatenate(cls, batches: Sequence[Self]) -> Self:
        """One batch with the rows of several that have the same `names`."""
        columns = zip(*(batch.given for batch in batches), strict=True)
        return cls.of(batches[0].names, [np.concatenate(column) for column in columns])

    def take(self, rows: Any) -> Self:
        """Some rows of a batch."""
        return self.of(self.names, [array[rows] for array in self.given])

    @classmethod
    def _broadcast(cls, names: tuple[str, ...], columns: list[Array]) -> list[Array]:
        """Give every column of shape (n, ...) the shape (n, *shape of a draw, *its own last axes)."""
        cuts = [column.ndim - cls.constraints[name].rank for name, column in zip(names, columns, strict=True)]
        if cuts.count(1) == len(cuts):
            return columns
        if min(cuts) < 1:
            short = names[cuts.index(min(cuts))]
            needed = "a matrix" if cls.constraints[short].rank > 1 else "a sequence, not one number"
            raise ArgumentError(f"{short} must be {needed}")
        shapes = [column.shape[1:cut] for column, cut in zip(columns, cuts, strict=True)]
        if len(set(shapes)) == 1:
            return columns
        try:
            shape = np.broadcast_shapes(*shapes)
        except ValueError:
            raise ArgumentError(f"the shapes {' and '.join(map(str, shapes))} do not broadcast") from None
        return [
            np.broadcast_to(
                np.expand_dims(column, tuple(range(1, len(shape) - cut + 2))),
                (len(column), *shape, *column.shape[cut:]),
            )
            for column, cut in zip(columns, cuts, strict=True)
        ]

    @cached_property
    def given(self) -> tuple[Array, ...]:
        """`params` as float64 arrays of a common shape."""
        try:
            return tuple(column[0, ...] for column in self.stack(self.names, [self.params]).given)
        except (TypeError, ValueError, OverflowError) as error:
            raise ArgumentError(f"{self!r} is invalid: {error}") from None
        except RuntimeError as error:
            raise ArgumentError(
                f"The methods of {type(self).__name__} use NumPy, so for a gradient use those of torch.distributions"
            ) from error

    @cached_property
    def faults(self) -> list[tuple[Array, str]]:
        """Each rule that some element breaks: where, and the rule's words."""
        given = dict(zip(self.names, self.given, strict=True))
        with np.errstate(all="ignore"):
            rules = self.constraints
            checks = [(rules[name].holds(given[name]), f"{name} must be {rules[name].text}") for name in given]
            checks.extend(self._relations(**given))
        return [(~holds, text) for holds, text in checks if np.count_nonzero(holds) < holds.size]

    @cached_property
    def arrays(self) -> tuple[Array, ...]:
        """The checked parameters, in the one form that the family's maths takes."""
        if self.faults:
            raise ArgumentError(f"{self!r} is invalid: {self.faults[0][1]}")
        with np.errstate(all="ignore"):
            return self._convert(**dict(zip(self.names, self.given, strict=True)))

    def draw(self, rng: np.random.Generator) -> Array:
        """One draw as an array of `shape`: int64 if the family is discrete, else float64."""
        with np.errstate(all="ignore"):
            return self._settle(self._draw(rng, *self.arrays))

    def _settle(self, x: Array) -> Array:
        """Give a computed value its type, and undo any rounding that took it out of the support."""
        if self.discrete:
            return np.asarray(np.minimum(x, LARGEST_COUNT), dtype=np.int64)
        low, high = self._interior()
        return np.asarray(np.minimum(np.maximum(x, low), high), dtype=np.float64)

    def _interior(self) -> tuple[Array, Array]:
        """The floats just inside the support, so that a positive draw is never 0 and can be divided by."""
        low, high = self._support(*self.arrays)
        return _fixed_interior(low, high) if type(low) is type(high) is float else _interior(low, high)


def _interior(low: Any, high: Any) -> tuple[Array, Array]:
    tiny = np.finfo(np.float64).tiny
    with np.errstate(under="ignore"):
        return np.maximum(np.nextafter(low, high), low + tiny), np.minimum(np.nextafter(high, low), high - tiny)


_fixed_interior = cache(_interior)


def _column(values: list[Any]) -> Array:
    kinds = set(map(type, values))
    if kinds <= _NUMBERS:
        return np.fromiter(values, np.float64, len(values))
    # NumPy reads one long list several times faster than many short ones.
    if kinds == {list} and len(set(map(len, values))) == 1:
        flat = _column(reduce(iadd, values, list[Any]()))
        return flat.reshape(len(values), len(values[0]), *flat.shape[1:])
    # NumPy would drop a mask. As NaN, a masked parameter is refused.
    if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
        values = [np.ma.asarray(value, dtype=np.float64).filled(np.nan) for value in values]
    return np.array(values, dtype=np.float64)
