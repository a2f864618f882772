"""Find the distribution class for a family's name and its parameters' names, as they come over the wire.

A simulator may send any set of parameters that the class's constructor takes. To learn where each belongs, and what the
defaults of the others are, the constructor is called once with placeholders.
"""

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
class _SentParameter:
    """A placeholder for the parameter at this position among those that a message holds."""

    index: int


@dataclass(frozen=True)
class WireFamily:
    """A distribution class, and how to fill in its parameters from those that a simulator sends.

    For each of the parameter `names`, `sources` holds either a `_SentParameter` or a default value.
    """

    distribution_class: type[Distribution]
    names: tuple[str, ...]
    sources: tuple[Any, ...]

    def params(self, sent_values: Sequence[Any], rows: int | None = None) -> tuple[Any, ...]:
        """Return the parameters in the class's order. With `rows`, defaults become columns of that length."""
        params = []
        for source in self.sources:
            if isinstance(source, _SentParameter):
                params.append(sent_values[source.index])
            else:
                params.append(source if rows is None else np.full(rows, source))
        return tuple(params)

    def shape(self, sent_shapes: Sequence[Shape]) -> Shape:
        """Return the shape to which the sent parameters broadcast, followed by the largest of their event shapes."""
        sent = [
            (name, sent_shapes[source.index])
            for name, source in zip(self.names, self.sources, strict=True)
            if isinstance(source, _SentParameter)
        ]
        if any(len(shape) < self.distribution_class.constraints[name].rank for name, shape in sent):
            raise ProtocolError(f"a {self.distribution_class.__name__} with one number where it needs an array")
        splits = [(shape, len(shape) - self.distribution_class.constraints[name].rank) for name, shape in sent]
        event_shape = max((shape[batch_rank:] for shape, batch_rank in splits), key=math.prod, default=())
        try:
            return (*np.broadcast_shapes(*(shape[:batch_rank] for shape, batch_rank in splits)), *event_shape)
        except ValueError:
            raise ProtocolError(
                f"a {self.distribution_class.__name__} whose shapes do not broadcast: {list(sent_shapes)}"
            ) from None


@lru_cache(maxsize=256)
def find_family(name: str, parameters: tuple[str, ...]) -> WireFamily:
    """Return the family called `name` with these `parameters`, or raise `ProtocolError` if there is none."""
    distribution_class: Any = Distribution.families.get(name)
    if not hasattr(distribution_class, "constraints"):
        raise ProtocolError(f"the unknown distribution {name!r:.60}")
    if issubclass(distribution_class, Foreign):
        raise ProtocolError("a distribution of the user's own class, which cannot be sent. Use a built-in family")
    if distribution_class.takes_names(parameters):
        return WireFamily(distribution_class, parameters, tuple(map(_SentParameter, range(len(parameters)))))
    try:
        if len(set(parameters)) < len(parameters):
            raise TypeError("a parameter is repeated")
        example = distribution_class(**{parameter: _SentParameter(index) for index, parameter in enumerate(parameters)})
    except (TypeError, ValueError, AttributeError) as error:
        raise ProtocolError(f"a {name} with the parameters {parameters!r:.200}: {error}") from None
    return WireFamily(distribution_class, example.names, example.params)
