"""The base class of every distribution.

A simulator builds a distribution for every draw, so a constructor only stores its arguments. The instances from many
executions are then stacked into a *batch*: an instance of the same class with one row for each execution. Checks and
maths happen on the batch, once for all rows.

Parameters pass through three forms. `params` is what the constructor was given. `given` is the same as float64 arrays
of a common shape. `arrays` is `given` after it has been checked and converted to the one form that the family's maths
takes, such as logits in place of probabilities.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, reduce
from operator import iadd
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.random import mtrand
from numpy.typing import ArrayLike

from pyprob_like.arrays import Array, Shape, as_floats, in_every_element, unwrap_scalar, without_repeats
from pyprob_like.distributions.constraints import Constraint
from pyprob_like.errors import ArgumentError

#: Draws of counts are int64, and stop here.
LARGEST_COUNT = 2**62
_SCALAR_TYPES = frozenset((float, int, np.float64))


class _Parameter(NamedTuple):
    """A descriptor that shows a parameter as an attribute. A `__getattr__` would slow every other attribute."""

    name: str

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            return self
        if self.name not in instance.names:
            raise AttributeError(f"{owner.__name__} has no attribute {self.name!r}")
        return instance.params[instance.names.index(self.name)]


class Distribution:
    """The distribution of one value, or of an array of independent ones in the shape to which the parameters broadcast.

    This is the base class of every family. A family states its `names` and `constraints`, stores its arguments in
    `params`, and writes its maths as functions of the `arrays`. An invalid parameter raises an `ArgumentError` when the
    distribution is used, and not when it is built.

    Example:
        >>> dist = Normal([0, 10], 1)
        >>> isinstance(dist, Distribution), dist.shape
        (True, (2,))
    """

    #: The parameters as they were given, and their names. Some families accept more than one set of names.
    params: tuple[Any, ...]
    names: tuple[str, ...]
    #: The rule for each parameter that the family accepts, by name.
    constraints: ClassVar[dict[str, Constraint]]
    #: Whether draws are whole numbers.
    discrete: ClassVar[bool] = False
    #: This is 1 if the last axis of a value is a vector whose elements depend on each other, and otherwise 0.
    event_axes: ClassVar[int] = 0
    #: Whether the family can be a component of a `Mixture`.
    mixes: ClassVar[bool] = True
    #: Whether a family of real numbers has *atoms*: values with a probability of their own, and not a density.
    has_atoms: ClassVar[bool] = False
    #: Whether NaN is one of the family's values, which means "undefined".
    allows_nan: ClassVar[bool] = False

    #: Every family by its name, which is how files refer to it.
    families: ClassVar[dict[str, type["Distribution"]]] = {}

    def __init_subclass__(cls) -> None:
        registered = Distribution.families.get(cls.__name__)
        # A user's class may be defined again, as in a notebook. It never takes the place of one of ours.
        if registered is None or not registered.__module__.startswith("pyprob_like."):
            Distribution.families[cls.__name__] = cls
        for name in getattr(cls, "constraints", ()):
            if not hasattr(cls, name):
                setattr(cls, name, _Parameter(name))

    # The maths that a family supplies.

    def _convert(self, *args: Any, **given: Any) -> tuple[Array, ...]:
        """Convert the parameters, which come as keywords, to the `arrays` that the maths takes."""
        return tuple(given.values())

    def _relations(self, *args: Any, **given: Any) -> Iterator[tuple[Array, str]]:
        """Yield each condition that ties parameters together, as (where it holds, its text for an error)."""
        return iter(())

    def _support(self, *arrays: Any, **kwargs: Any) -> tuple[Any, Any]:
        """Return the lowest and the highest value that is possible, given the `arrays`."""
        return -np.inf, np.inf

    def _log_prob(self, *arrays: Any, **kwargs: Any) -> Array:
        """Compute the log density from (value, *arrays). The result outside the support is ignored."""
        raise NotImplementedError

    def _draw(self, *arrays: Any, **kwargs: Any) -> Array:
        """Draw one array of values from (generator, *arrays)."""
        raise NotImplementedError

    def _moments(self, *arrays: Any, **kwargs: Any) -> tuple[Any, Any]:
        """Compute the mean and the variance of each element from the `arrays`."""
        raise AttributeError(f"The mean and the variance of a {type(self).__name__} are not known.")

    # The public methods.

    def sample(self, rng: np.random.Generator | None = None) -> Any:
        """Draw one value. Inference does not see this draw: inside a simulator, use `pp.sample`.

        Args:
            rng: The NumPy generator to draw from. By default it is NumPy's global one.

        Returns:
            A float, an int, or an array in the distribution's shape.

        Example:
            >>> Normal(np.zeros(3), 1).sample(np.random.default_rng(0)).shape
            (3,)
        """
        return unwrap_scalar(self.draw(np.random.Generator(mtrand.get_bit_generator()) if rng is None else rng))

    def log_prob(self, value: ArrayLike) -> Array:
        """Compute the log density, or for a discrete family the log mass.

        Args:
            value: A number or an array, which is broadcast against the parameters.

        Returns:
            One number for each element, or for each vector if the family draws vectors. It is minus infinity outside
            the support, and NaN where the value is NaN, unless the family has `allow_nan`.

        Example:
            >>> Uniform(0, 2).log_prob([1, 3]).round(2).tolist()
            [-0.69, -inf]
        """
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

    # These three are not plain properties, so that a user's family may set attributes of the same names.

    @cached_property
    def mean(self) -> Any:
        """The mean: a float, or an array in the shape of a draw. It is infinite or NaN if the tails are too heavy.

        Example:
            >>> Gamma(3, 2).mean, Binomial(4, 0.5).variance, Normal(0, [1, 2]).stddev.tolist()
            (1.5, 1.0, [1.0, 2.0])
        """
        return self._parameter_or("mean", lambda: self._moment_arrays[0])

    @cached_property
    def variance(self) -> Any:
        """The variance of each element, laid out as `mean` is."""
        return self._parameter_or("variance", lambda: self._moment_arrays[1])

    @cached_property
    def stddev(self) -> Any:
        """The standard deviation of each element, laid out as `mean` is."""
        return self._parameter_or("stddev", lambda: np.sqrt(self.variance))

    def _parameter_or(self, name: str, compute: Callable[[], Array]) -> Any:
        """Return the parameter of this name as it was given, or if there is none, compute the value."""
        return self.params[self.names.index(name)] if name in self.names else unwrap_scalar(np.array(compute()))

    @cached_property
    def _moment_arrays(self) -> list[Array]:
        """The mean and the variance, as float64 arrays in the shape of a draw."""
        with np.errstate(all="ignore"):
            return [np.broadcast_to(moment, self.shape).astype(np.float64) for moment in self._moments(*self.arrays)]

    def __repr__(self) -> str:
        with np.printoptions(threshold=12, edgeitems=3):
            shown = ", ".join(f"{name}={value}" for name, value in zip(self.names, self.params, strict=True))
        return f"{type(self).__name__}({shown})"

    # Scoring observed and drawn values during inference.

    @property
    def has_likelihood(self) -> bool:
        """Whether observed values can be scored under this distribution."""
        return True

    def log_present(self, value: Array) -> Array:
        """Compute the log marginal density of the elements that are present. Those that are NaN are integrated out."""
        log_probs = self.log_prob(value)
        missing = np.isnan(value)
        return np.where(missing, 0.0, log_probs) if missing.any() else log_probs

    def complete(self, value: Array, rng: np.random.Generator) -> Array:
        """Fill in each element of the value that is NaN with a draw, conditional on the other elements."""
        return np.where(np.isnan(value), self.draw(rng), value)

    def log_drawn(self, value: Array) -> Array:
        """Return terms, in the shape of `value`, whose sum is the log density of that draw.

        The log density of a vector is spread evenly over its elements. A float at the edge of the support, which stands
        for the whole tail beyond it, gets the log mass of that tail.
        """
        terms = self.log_prob(value)
        if terms.shape == value.shape:
            return terms
        spread = terms.reshape(*terms.shape, *[1] * (value.ndim - terms.ndim)) * (terms.size / value.size)
        return np.broadcast_to(spread, value.shape)

    def is_atom(self, value: Array) -> Array:
        """For each element, whether it is one of the atoms of a family that `has_atoms`."""
        return np.zeros(np.shape(value), dtype=bool)

    # Comparing a proposal that a user wrote with its prior. Both are batches.

    @property
    def on_simplex(self) -> bool | None:
        """Whether the density is one over shares that sum to one. It is None if that is unknown."""
        return False

    def bounds(self) -> tuple[Any, Any]:
        """Return a lower and an upper bound for every element of a draw."""
        with np.errstate(all="ignore"):
            return self._support(*self.arrays)

    def log_prob_of_draws(self, value: Array) -> Array:
        """Compute `log_prob`, but with minus infinity for values that are never drawn, such as an angle beyond π."""
        return self.log_prob(value)

    def covers(self, prior: "Distribution") -> Array:
        """For each row, whether this proposal is known to be able to draw whatever `prior` can. Shape (n,)."""
        return np.zeros(self.shape[0], dtype=bool)

    def _encloses(self, prior: "Distribution") -> Array:
        """For each row, whether the bounds of this batch contain those of `prior`. Shape (n,)."""
        low, high = self.bounds()
        prior_low, prior_high = prior.bounds()
        return in_every_element(np.broadcast_to((low <= prior_low) & (high >= prior_high), self.shape))

    # The network proposes an array as a chain of single numbers, its *parts*, one after another.

    def to_parts(self, value: Array) -> Array:
        """Split a batch of values into their parts, with shape (n, number of parts)."""
        return value.reshape(len(value), -1)

    def part(self, index: int, earlier: Array) -> "Distribution":
        """Return the batch of priors for part `index`, given the `earlier` parts, of shape (n, index)."""
        return self.take((slice(None), *np.unravel_index(index, self.shape[1:])))

    def from_parts(self, parts: Array) -> Array:
        """Put a batch of values together from their parts, which have shape (n, number of parts)."""
        return parts.reshape(self.shape)

    def loses_parts(self) -> Array:
        """For each row, whether `to_parts` may fail to recover what `from_parts` was given. Shape (n,)."""
        return np.zeros(self.shape[0], dtype=bool)

    # Building batches, checking their parameters, and drawing from them.

    @classmethod
    def takes_names(cls, names: tuple[str, ...]) -> bool:
        """Whether an instance can have these `names`. This is for families whose `names` are not their arguments'."""
        return False

    @classmethod
    def of(cls, names: tuple[str, ...], given: Sequence[Array]) -> Self:
        """Build an instance, without its constructor, from float64 arrays that already have a common shape."""
        self = cls.__new__(cls)
        self.names = names
        self.params = self.given = tuple(given)
        return self

    @classmethod
    def stack(cls, names: tuple[str, ...], rows: Sequence[tuple[Any, ...]]) -> Self:
        """Build a batch from the `params` of several instances. Raises a `ValueError` if their shapes differ."""
        return cls.from_columns(names, [_stack_parameter([row[index] for row in rows]) for index in range(len(names))])

    @classmethod
    def from_columns(cls, names: tuple[str, ...], columns: list[Array]) -> Self:
        """Build a batch from one float64 array of shape (n, ...) for each parameter."""
        return cls.of(names, cls._broadcast(names, columns))

    @classmethod
    def concatenate(cls, batches: Sequence[Self]) -> Self:
        """Join the rows of several batches that have the same `names`."""
        columns = zip(*(batch.given for batch in batches), strict=True)
        return cls.of(batches[0].names, [np.concatenate(column) for column in columns])

    def take(self, rows: Any) -> Self:
        """Return the batch that has only these rows."""
        return self.of(self.names, [array[rows] for array in self.given])

    def repeated(self, size: int) -> Self:
        """Return the batch in which this one distribution is each of `size` rows. It takes no more memory."""
        return self.of(self.names, [np.broadcast_to(array, (size, *np.shape(array))) for array in self.given])

    @classmethod
    def _broadcast(cls, names: tuple[str, ...], columns: list[Array]) -> list[Array]:
        """Give every column of shape (n, ...) the shape (n, *shape of a draw, *its own last axes)."""
        # How many axes each column has before those of a single parameter, such as a vector of probabilities.
        leading_ndims = [column.ndim - cls.constraints[name].rank for name, column in zip(names, columns, strict=True)]
        if leading_ndims.count(1) == len(leading_ndims):
            return columns
        if min(leading_ndims) < 1:
            short = names[leading_ndims.index(min(leading_ndims))]
            needed = "a matrix" if cls.constraints[short].rank > 1 else "a sequence, not one number"
            raise ArgumentError(f"{short} must be {needed}")
        shapes = [column.shape[1:ndim] for column, ndim in zip(columns, leading_ndims, strict=True)]
        if len(set(shapes)) == 1:
            return columns
        try:
            shape = np.broadcast_shapes(*shapes)
        except ValueError:
            raise ArgumentError(f"the shapes {' and '.join(map(str, shapes))} do not broadcast") from None
        return [
            np.broadcast_to(
                np.expand_dims(column, tuple(range(1, len(shape) - ndim + 2))),
                (len(column), *shape, *column.shape[ndim:]),
            )
            for column, ndim in zip(columns, leading_ndims, strict=True)
        ]

    @cached_property
    def given(self) -> tuple[Array, ...]:
        """The `params` as float64 arrays of a common shape. Their values are not checked yet."""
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
        """Each rule that some parameter breaks, as (where it is broken, the text of the rule)."""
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
        """Draw one array of `shape`. It is int64 if the family is discrete, and otherwise float64."""
        with np.errstate(all="ignore"):
            return self._settle(self._draw(rng, *self.arrays))

    def _settle(self, x: Array) -> Array:
        """Give a computed value its type, and undo any rounding that took it out of the support."""
        if self.discrete:
            return np.asarray(np.minimum(x, LARGEST_COUNT), dtype=np.int64)
        low, high = self._interior()
        return np.asarray(np.minimum(np.maximum(x, low), high), dtype=np.float64)

    def _interior(self) -> tuple[Array, Array]:
        """Return the floats just inside the support. Draws stay between them, so a positive one is never 0."""
        low, high = self._support(*self.arrays)
        if type(low) is type(high) is float:
            return _fixed_interior(low, high)
        return _interior(without_repeats(low), without_repeats(high))


def _interior(low: Any, high: Any) -> tuple[Array, Array]:
    """Return the floats just above `low` and just below `high`, each at least the smallest normal float away."""
    tiny = np.finfo(np.float64).tiny
    with np.errstate(under="ignore"):
        return np.maximum(np.nextafter(low, high), low + tiny), np.minimum(np.nextafter(high, low), high - tiny)


#: Most families have constant bounds, whose interior need only be computed once.
_fixed_interior = cache(_interior)


def _stack_parameter(values: list[Any]) -> Array:
    """Stack the values that one parameter has in n instances into a float64 array of shape (n, ...)."""
    types = set(map(type, values))
    if types <= _SCALAR_TYPES:
        return np.fromiter(values, np.float64, len(values))
    # NumPy reads one long list several times faster than many short ones.
    if types == {list} and len(set(map(len, values))) == 1:
        flat = _stack_parameter(reduce(iadd, values, list[Any]()))
        return flat.reshape(len(values), len(values[0]), *flat.shape[1:])
    # As NaN, a masked parameter is refused.
    if any(issubclass(value_type, np.ma.MaskedArray) for value_type in types):
        values = list(map(as_floats, values))
    return np.array(values, dtype=np.float64)
