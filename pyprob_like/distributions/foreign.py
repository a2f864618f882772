"""Use any object that can draw and give a log density as a distribution.

Such an object is asked one execution at a time, and has no learned proposal. Nothing is known of its parameters, so a
draw under a fixed seed and the log density of that draw stand in for them.
"""

import inspect
from collections.abc import Sequence
from contextvars import Context
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from pyprob_like.arrays import Array, Shape, is_tensor, object_array
from pyprob_like.distributions.base import Distribution
from pyprob_like.distributions.constraints import Constraint
from pyprob_like.errors import ObservationError, SimulatorError
from pyprob_like.global_generators import seeded_globals

_DRAW_METHODS = ("rvs", "sample")
_DENSITY_METHODS = ("log_prob", "logpmf", "logpdf")
_NUMBER = Constraint("a number", lambda x: ~np.isnan(x))


class ForeignObject:
    """A user's distribution object, as it was when it was given to a statement.

    Replays do not look into it. They compare its `example`, which is a draw under a fixed seed, and the `log_density`
    of that draw. Its `title` is the name of its class, for errors.
    """

    __slots__ = ("_object", "_template", "example", "log_density", "title")

    def __init__(self, dist: Any) -> None:
        self._object = _snapshot(dist)
        self.title = type(dist).__name__
        rng = np.random.default_rng(0)
        with seeded_globals(rng, even_idle_gpu=False):
            # The draw runs in an empty context, so that `intercept` makes no statement of it. It is kept in the
            # object's own type, which may be a tensor.
            self._template = Context().run(self._draw, rng)
        self.example = _as_numbers(self._template)
        self.log_density = self._log_density(self.example)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw one value, which must have the shape and the kind of number that the `example` has."""
        self._require_unchanged()
        value = _as_numbers(self._draw(rng))
        if value.shape != self.example.shape or (self.example.dtype.kind != "f" and (value % 1).any()):
            raise SimulatorError(
                f"A {self.title} drew both {self.example} and {value}. Its draws must have one shape, and be always "
                "floats or always integers."
            )
        return value

    def log_prob(self, value: Array) -> float:
        """Return the log density of one whole value, summed over its elements."""
        self._require_unchanged()
        return self._log_density(value)

    def _require_unchanged(self) -> None:
        """Raise a `SimulatorError` if the `example` no longer has the log density that it had."""
        if self._log_density(self.example) != self.log_density:
            raise SimulatorError(
                f"A {self.title} has changed since it was given to sample or observe, or its density is random. "
                "Make a new one for each statement."
            )

    def _draw(self, rng: np.random.Generator) -> Any:
        method = _find_method(self._object, _DRAW_METHODS)
        keyword = _generator_keyword(getattr(method, "__func__", method))
        return method(**{keyword: rng} if keyword else {})

    def _log_density(self, value: Array) -> float:
        return float(_as_numbers(self.log_terms(value)).sum())

    def support_ends(self) -> list[Any]:
        """Return the lower and upper bound that a torch distribution states. Each is None if it is not stated."""
        support = getattr(self._object, "support", None) if is_tensor(self._template) else None
        return [getattr(support, end, None) for end in ("lower_bound", "upper_bound")]

    def log_terms(self, value: Array) -> Any:
        """Return the log density of a value just as the object gives it: not summed, and perhaps with a gradient."""
        argument: Any = value.astype(self.example.dtype)
        if (argument != value).any() and self.example.dtype.kind != "f":
            raise ObservationError(
                f"A {self.title} drew an integer, and its datum {value} is not one. If it can be, always draw floats."
            )
        if is_tensor(self._template):
            argument = self._template.new_tensor(argument)
            support = getattr(self._object, "support", None)
            if hasattr(support, "check") and not support.check(argument).all():  # type: ignore[union-attr]
                return -np.inf
        elif not argument.ndim:
            argument = argument.item()
        with np.errstate(all="ignore"):
            return _find_method(self._object, _DENSITY_METHODS)(argument)


class Foreign(Distribution):
    """The `Distribution` that wraps a user's object which draws floats, or a batch of such objects.

    Its parameters are a draw under a fixed seed and the log density of that draw, which differ if the objects do.
    """

    names = ("example", "log_density")
    constraints: ClassVar = {"example": _NUMBER, "log_density": _NUMBER}
    mixes = False
    #: The `ForeignObject` of each row of a batch. A batch that was read from a file has none.
    sources: Array | None = None

    def __init__(self, source: ForeignObject) -> None:
        self.params = (source.example, source.log_density, source)
        self.given = (source.example, np.array(source.log_density))
        self.sources = np.array(source, dtype=object)

    @staticmethod
    def fits(candidate: Any) -> bool:
        """Whether an object, which must not be a class, has a method that draws and one that gives a log density."""
        return not isinstance(candidate, type) and all(
            _find_method(candidate, names) for names in (_DRAW_METHODS, _DENSITY_METHODS)
        )

    @staticmethod
    def around(dist: Any) -> "Foreign":
        """Wrap a user's object as a `Foreign`, or as a `DiscreteForeign` if it draws integers."""
        source = ForeignObject(dist)
        return (Foreign if source.example.dtype.kind == "f" else DiscreteForeign)(source)

    @classmethod
    def stack(cls, names: tuple[str, ...], rows: Sequence[tuple[Any, ...]]) -> Self:
        examples, log_densities, sources = zip(*rows, strict=True)
        columns = [np.array(examples, dtype=np.float64), np.array(log_densities)]
        return cls.of(names, columns)._with_sources(object_array(sources))

    @classmethod
    def concatenate(cls, batches: Sequence[Self]) -> Self:
        sources = [batch.sources for batch in batches if batch.sources is not None]
        return (
            super()
            .concatenate(batches)
            ._with_sources(np.concatenate(sources) if len(sources) == len(batches) else None)
        )

    def take(self, rows: Any) -> Self:
        return (
            super()
            .take(rows)
            ._with_sources(None if self.sources is None else np.asarray(self.sources[rows], dtype=object))
        )

    @property
    def shape(self) -> Shape:
        return self.given[0].shape

    @property
    def on_simplex(self) -> None:
        return None

    def draw(self, rng: np.random.Generator) -> Array:
        drawn = np.array([source.draw(rng) for source in self._sources()])
        return drawn.reshape(self.shape).astype(np.int64 if self.discrete else np.float64)

    def log_prob(self, value: ArrayLike) -> Array:
        """Return one log density for each whole draw, and not one for each element."""
        return self.log_present(np.asarray(value, dtype=np.float64))

    def log_present(self, value: Array) -> Array:
        log_probs = []
        for source, row in zip(self._sources(), value.reshape(self.given[1].size, -1), strict=True):
            missing = np.isnan(row)
            if missing.any() and not missing.all():
                raise ObservationError(f"A value of a {source.title} cannot be missing in part: it has no marginals.")
            log_probs.append(0.0 if missing.any() else source.log_prob(row.reshape(source.example.shape)))
            if np.isnan(log_probs[-1]):
                raise SimulatorError(f"A {source.title} gave NaN as the log density of {row}. For zero, give -inf.")
        return np.reshape(log_probs, self.given[1].shape)

    def _with_sources(self, sources: Array | None) -> Self:
        self.sources = sources
        return self

    def _sources(self) -> list[ForeignObject]:
        assert self.sources is not None
        return self.sources.ravel().tolist()

    def __repr__(self) -> str:
        return f"a {self._sources()[0].title}" if self.sources is not None else "a distribution of the user's own"


class DiscreteForeign(Foreign):
    """A `Foreign` whose object draws integers."""

    discrete = True


def _find_method(dist: Any, names: Sequence[str]) -> Any:
    """Return the first method among `names` that works on the object, or None.

    SciPy's distributions have both `logpmf` and `logpdf`, and only the one that goes with their type works.
    """
    has_masses = hasattr(getattr(dist, "dist", dist), "logpmf") and not _is_scipy_real_variable(type(dist))
    usable = (name for name in names if name != "logpmf" or has_masses)
    return next((method for name in usable if callable(method := getattr(dist, name, None))), None)


def _is_scipy_real_variable(cls: type) -> bool:
    """Whether this is a continuous one of SciPy's newer random variables, whose base classes are not public."""
    bases = {base.__name__ for base in cls.__mro__ if base.__module__.startswith("scipy.stats.")}
    return not bases.isdisjoint(("ContinuousDistribution", "Mixture"))


@cache
def _generator_keyword(function: Any) -> str | None:
    """Return the name of the argument through which a function takes a generator, or None if it has none."""
    return next((name for name in ("rng", "random_state") if name in inspect.signature(function).parameters), None)


def _snapshot(dist: Any) -> Any:
    """Copy an object's attributes, and its arrays and lists. If they are not all of its state, return the object.

    A deep copy would repeat the draws of a generator. And `copy.copy` runs the class's code, which for SciPy's `Normal`
    gives the standard one.
    """
    cls = type(dist)
    if not hasattr(dist, "__dict__") or any(vars(base).get("__slots__") for base in cls.__mro__):
        return dist
    try:
        snapshot = object.__new__(cls)
    except TypeError:
        return dist
    vars(snapshot).update(
        (name, attribute.copy() if type(attribute) in (np.ndarray, list) else attribute)
        for name, attribute in vars(dist).items()
    )
    return snapshot


def _as_numbers(value: Any) -> Array:
    """Convert what a user's object gave to a float64 or an int64 array."""
    array = np.asarray(value.detach().cpu() if is_tensor(value) else value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"a distribution must draw numbers, and this one gave {value!r:.60}")
    return array.astype(np.float64 if array.dtype.kind == "f" else np.int64)
