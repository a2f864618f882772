"""From a family's name and its parameters' names on the wire to a distribution class."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from pyprob_like.arrays import Shape
from pyprob_like.distributions import Distribution
from pyprob_like.distributions.foreign import Foreign
from pyprob_like.errors import ProtocolError


@dataclass(frozen=True)
class _Given:
    index: int


@dataclass(frozen=True)
class Family:
    """A class, all the parameter `names` that it then has, and where each comes from: the wire, or a default."""

    kind: type[Distribution]
    names: tuple[str, ...]
    sources: tuple[Any, ...]

    def params(self, given: Sequence[Any], rows: int | None = None) -> tuple[Any, ...]:
        """The parameters in the class's order. With `rows`, defaults become columns of that length."""
        return tuple(
            given[source.index] if isinstance(source, _Given) else source if rows is None else np.full(rows, source)
            for source in self.sources
        )

    def shape(self, given: Sequence[Shape]) -> Shape:
        """The shape to which parameters of these shapes broadcast, with any axes of their own."""
        sent = [
            (name, given[source.index])
            for name, source in zip(self.names, self.sources, strict=True)
            if isinstance(source, _Given)
        ]
        if any(len(shape) < self.kind.constraints[name].rank for name, shape in sent):
            raise ProtocolError(f"a {self.kind.__name__} with one number where it needs an array")
        cuts = [(shape, len(shape) - self.kind.constraints[name].rank) for name, shape in sent]
        own_axes = max((shape[cut:] for shape, cut in cuts), key=math.prod, default=())
        try:
            return (*np.broadcast_shapes(*(shape[:cut] for shape, cut in cuts)), *own_axes)
        except ValueError:
            raise ProtocolError(f"a {self.kind.__name__} whose shapes do not broadcast: {list(given)}") from None


@lru_cache(maxsize=256)
def find_family(name: str, parameters: tuple[str, ...]) -> Family:
    kind: Any = Distribution.families.get(name)
    if not hasattr(kind, "constraints"):
        raise ProtocolError(f"the unknown distribution {name!r:.60}")
    if issubclass(kind, Foreign):
        raise ProtocolError("a distribution of the user's own class, which cannot be sent. Use a built-in family")
    if kind.takes_names(parameters):
        return Family(kind, parameters, tuple(map(_Given, range(len(parameters)))))
    try:
        if len(set(parameters)) < len(parameters):
            raise TypeError("a parameter is repeated")
        example = kind(**{parameter: _Given(index) for index, parameter in enumerate(parameters)})
    except (TypeError, ValueError, AttributeError) as error:
        raise ProtocolError(f"a {name} with the parameters {parameters!r:.200}: {error}") from None
    return Family(kind, example.names, example.params)
