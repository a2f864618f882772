"""Any object that can draw and give a log density. It is asked one execution at a time, and has no learned proposal."""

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

_DRAWS, _DENSITIES = ("rvs", "sample"), ("log_prob", "logpmf", "logpdf")
_NUMBER = Constraint("a number", lambda x: ~np.isnan(x))


class Source:
    """A user's object as it was at its statement. Replays do not look into it: they compare its `example`."""

    __slots__ = ("_object", "_template", "example", "log_density", "title")

    def __init__(self, given: Any) -> None:
        self._object, self.title = _snapshot(given), type(given).__name__
        with seeded_globals(rng := np.random.default_rng(0)):
            # In a context of its own, where `intercept` makes no statement of it.
            self._template = Context().run(self._draw, rng)
        self.example = _numbers(self._template)
        self.log_density = self._log_density(self.example)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def draw(self, rng: np.random.Generator) -> Array:
        self._check()
        value = _numbers(self._draw(rng))
        if value.shape != self.example.shape or (self.example.dtype.kind != "f" and (value % 1).any()):
            raise SimulatorError(
                f"A {self.title} drew both {self.example} and {value}. Its draws must have one shape, and be always "
                "floats or always integers."
            )
        return value

    def log_prob(self, value: Array) -> float:
        self._check()
        return self._log_density(value)

    def _check(self) -> None:
        if self._log_density(self.example) != self.log_density:
            raise SimulatorError(
                f"A {self.title} has changed since it was given to sample or observe, or its density is random. "
                "Make a new one for each statement."
            )

    def _draw(self, rng: np.random.Generator) -> Any:
        method = _method(self._object, _DRAWS)
        keyword = _generator_keyword(getattr(method, "__func__", method))
        return method(**{keyword: rng} if keyword else {})

    def _log_density(self, value: Array) -> float:
        return float(_numbers(self.log_terms(value)).sum())

    def support_ends(self) -> list[Any]:
        """Those that an object of torch's states."""
        support = getattr(self._object, "support", None) if is_tensor(self._template) else None
        return [getattr(support, end, None) for end in ("lower_bound", "upper_bound")]

    def log_terms(self, value: Array) -> Any:
        """What the object itself gives, which may have a gradient."""
        given: Any = value.astype(self.example.dtype)
        if (given != value).any() and self.example.dtype.kind != "f":
            raise ObservationError(
                f"A {self.title} drew an integer, and its datum {value} is not one. If it can be, always draw floats."
            )
        if is_tensor(self._template):
            given = self._template.new_tensor(given)
            support = getattr(self._object, "support", None)
            if hasattr(support, "check") and not support.check(given).all():  # type: ignore[union-attr]
                return -np.inf
        elif not given.ndim:
            given = given.item()
        with np.errstate(all="ignore"):
            return _method(self._object, _DENSITIES)(given)


class Foreign(Distribution):
    """Its parameters are a draw under a fixed seed and that draw's log density, which differ if the objects do."""

    names = ("example", "log_density")
    constraints: ClassVar = {"example": _NUMBER, "log_density": _NUMBER}
    mixes = False
    #: A `Source` for each row of a batch. One that was read from a file has none.
    sources: Array | None = None

    def __init__(self, source: Source) -> None:
        self.params = (source.example, source.log_density, source)
        self.given, self.sources = (source.example, np.array(source.log_density)), np.array(source, dtype=object)

    @staticmethod
    def fits(given: Any) -> bool:
        return not isinstance(given, type) and all(_method(given, names) for names in (_DRAWS, _DENSITIES))

    @staticmethod
    def around(given: Any) -> "Foreign":
        source = Source(given)
        return (Foreign if source.example.dtype.kind == "f" else DiscreteForeign)(source)

    @classmethod
    def stack(cls, names: tuple[str, ...], rows: Sequence[tuple[Any, ...]]) -> Self:
        examples, log_densities, sources = zip(*rows, strict=True)
        columns = [np.array(examples, dtype=np.float64), np.array(log_densities)]
        return cls.of(names, columns)._with(object_array(sources))

    @classmethod
    def concatenate(cls, batches: Sequence[Self]) -> Self:
        sources = [batch.sources for batch in batches if batch.sources is not None]
        return super().concatenate(batches)._with(np.concatenate(sources) if len(sources) == len(batches) else None)

    def take(self, rows: Any) -> Self:
        return super().take(rows)._with(None if self.sources is None else np.asarray(self.sources[rows], dtype=object))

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
        """Of each whole draw."""
        return self.log_present(np.asarray(value, dtype=np.float64))

    def log_present(self, value: Array) -> Array:
        log_probs = []
        for source, own in zip(self._sources(), value.reshape(self.given[1].size, -1), strict=True):
            if (gaps := np.isnan(own)).any() and not gaps.all():
                raise ObservationError(f"A value of a {source.title} cannot be missing in part: it has no marginals.")
            log_probs.append(0.0 if gaps.any() else source.log_prob(own.reshape(source.example.shape)))
            if np.isnan(log_probs[-1]):
                raise SimulatorError(f"A {source.title} gave NaN as the log density of {own}. For zero, give -inf.")
        return np.reshape(log_probs, self.given[1].shape)

    def _with(self, sources: Array | None) -> Self:
        self.sources = sources
        return self

    def _sources(self) -> list[Source]:
        assert self.sources is not None
        return self.sources.ravel().tolist()

    def __repr__(self) -> str:
        return f"a {self._sources()[0].title}" if self.sources is not None else "a distribution of the user's own"


class DiscreteForeign(Foreign):
    discrete = True


def _method(given: Any, names: Sequence[str]) -> Any:
    """SciPy's frozen families have a method of each kind, and only the one that goes with their type works."""
    inner = getattr(given, "dist", given)
    usable = (name for name in names if name != "logpmf" or hasattr(inner, name))
    if hasattr(given, "pmf") and hasattr(given, "icdf") and given.logpmf(given.median()) == -np.inf:
        usable = (name for name in names if name != "logpmf")
    return next((method for name in usable if callable(method := getattr(given, name, None))), None)


@cache
def _generator_keyword(function: Any) -> str | None:
    return next((name for name in ("rng", "random_state") if name in inspect.signature(function).parameters), None)


def _snapshot(given: Any) -> Any:
    """Its attributes, with arrays and lists copied; or the object itself, if that is not all there is to it.

    A deep copy would repeat the draws of a generator. And `copy.copy` runs the class's code, which for SciPy's
    `Normal` gives the standard one.
    """
    kind = type(given)
    if not hasattr(given, "__dict__") or any(vars(base).get("__slots__") for base in kind.__mro__):
        return given
    try:
        twin = object.__new__(kind)
    except TypeError:
        return given
    vars(twin).update(
        (name, own.copy() if type(own) in (np.ndarray, list) else own) for name, own in vars(given).items()
    )
    return twin


def _numbers(value: Any) -> Array:
    array = np.asarray(value.detach().cpu() if is_tensor(value) else value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"a distribution must draw numbers, and this one gave {value!r:.60}")
    return array.astype(np.float64 if array.dtype.kind == "f" else np.int64)
