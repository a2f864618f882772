"""The sources of a covariate that are no distribution: a function of a generator, and a list of real designs.

Simulation takes a covariate's value from its source. A query gives the value itself, and the source then only says of
what kind it must be. Unlike a draw, a value may be text, and its shape may differ from one execution to the next.
"""

from collections.abc import Mapping, Sequence
from contextvars import Context
from typing import Any, NamedTuple, Self

import numpy as np

from pyprob_like.arrays import Array, detached

_SOURCES = "a distribution, a function of a NumPy generator, or a list of designs"


class CovariateType(NamedTuple):
    """What all values of one covariate have in common."""

    #: The number of axes.
    rank: int
    #: NumPy's letter for the elements: "b" for booleans, "i" for integers, "f" for floats, and "O" for text.
    kind: str
    #: The texts that it can be, if those are known.
    categories: tuple[str, ...] = ()


class Designs:
    """The function or the list that a `covariate` statement was given. It travels as the value of its message.

    Replays neither copy it nor look into it, since they have the value that it gave.
    """

    __slots__ = ("_source", "given")

    def __init__(self, source: Any) -> None:
        #: The source as it was given, with any labels.
        self.given = source
        if not callable(source):
            source = source.to_numpy() if hasattr(source, "to_numpy") else source
            if isinstance(source, str | bytes | Mapping) or not hasattr(source, "__getitem__") or np.isscalar(source):
                raise TypeError(f"The source of a covariate is {_SOURCES}, and not {source!r:.60}")
            if not len(source):
                raise ValueError("The list of a covariate's designs is empty")
        self._source = source

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @property
    def identity(self) -> int:
        """A number that is equal for statements which were given the very same object."""
        return id(self._source)

    @property
    def lengths_vary(self) -> bool:
        """Whether this is a list of arrays that differ in length."""
        if callable(self._source) or not np.ndim(self._source[0]):
            return False
        return any(len(design) != len(self._source[0]) for design in self._source)

    def draw(self, rng: np.random.Generator, position: float | None = None) -> Array:
        """Draw one value. A `position` between 0 and 1 chooses from a list, in place of the generator."""
        return as_design(self.pick(rng, position))

    def pick(self, rng: np.random.Generator, position: float | None = None) -> Any:
        """As `draw`, but the value is just as the source has it."""
        if callable(self._source):
            # In an empty context, `intercept` makes no statement of the function's draws.
            return Context().run(self._source, rng)
        return self._source[int(len(self._source) * (rng.random() if position is None else position))]

    def value_type(self) -> CovariateType:
        """The type of the values, from the whole of a list or from one call of a function."""
        if callable(self._source):
            example = self.draw(np.random.default_rng(0))
            return CovariateType(example.ndim, example.dtype.kind)
        return common_type(list(map(as_design, self._source)))


def common_type(designs: Sequence[Array]) -> CovariateType:
    """The type of some values that `as_design` gave, with their texts as its categories."""
    ranks = {design.ndim for design in designs}
    kinds = {design.dtype.kind for design in designs if design.size} or {"f"}
    if len(ranks) > 1 or ("O" in kinds and len(kinds) > 1):
        raise ValueError("all of its designs must have one number of axes, and be all numbers or all text")
    texts = (text for design in designs for text in design.flat) if "O" in kinds else ()
    return CovariateType(ranks.pop(), max(kinds, key="bifO".index), tuple(dict.fromkeys(texts)))


def as_design(value: Any) -> Array:
    """Convert a covariate's value to an array of booleans, of int64, of finite float64, or of `str` objects."""
    array = np.asarray(detached(value))
    if array.dtype.kind in "UO" and all(isinstance(text, str) for text in np.asarray(value, dtype=object).flat):
        return array.astype(str).astype(object)
    array = np.array(array.tolist()) if array.dtype == object else array
    if array.dtype.kind not in "biuf" or np.ma.is_masked(value) or not np.isfinite(array).all():
        raise ValueError(f"a value must be text, a finite number or an array of either, and is not {value!r:.60}")
    return array.astype({"b": bool, "f": np.float64}.get(array.dtype.kind, np.int64))
