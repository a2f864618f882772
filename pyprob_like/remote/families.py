"""Find the distribution class for a family's name and its parameters' names, as they come over the wire.

A simulator may send any set of parameters that the class's constructor takes. To learn where each belongs, and what the
defaults of the others are, the constructor is called once with placeholders. The parameters of the distributions
inside a `Mixture`, `Truncated` or `Censored` have names such as "0.Normal.loc" and "Normal.loc".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from pyprob_like.arrays import Shape
from pyprob_like.distributions import Censored, Distribution, Mixture, Truncated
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

    def sent(self, params: Sequence[Any]) -> list[Any]:
        """Return those of the class's parameters that a simulator sends, in the order that it sends them."""
        pairs = zip(self.sources, params, strict=True)
        by_index = {source.index: param for source, param in pairs if isinstance(source, _SentParameter)}
        return [by_index[index] for index in sorted(by_index)]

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
    try:
        if len(set(parameters)) < len(parameters):
            raise TypeError("a parameter is repeated")
        example = _construct(name, {parameter: _SentParameter(index) for index, parameter in enumerate(parameters)})
    except (TypeError, ValueError, AttributeError) as error:
        raise ProtocolError(f"a {name} with the parameters {parameters!r:.200}: {error}") from None
    return WireFamily(type(example), example.names, example.params)


def _find_class(name: str) -> Any:
    distribution_class: Any = Distribution.families.get(name)
    if not hasattr(distribution_class, "constraints"):
        raise ProtocolError(f"the unknown distribution {name!r:.60}")
    if issubclass(distribution_class, Foreign):
        raise ProtocolError("a distribution of the user's own class, which cannot be sent. Use a built-in family")
    return distribution_class


def _construct(name: str, arguments: dict[str, Any]) -> Distribution:
    """Call the constructor of a family, after those of the distributions inside it."""
    distribution_class = _find_class(name)
    if not issubclass(distribution_class, Mixture | Truncated | Censored):
        if distribution_class.takes_names(tuple(arguments)):
            return distribution_class.of(tuple(arguments), list(arguments.values()))
        return distribution_class(**arguments)
    is_mixture = issubclass(distribution_class, Mixture)
    inner_arguments: dict[tuple[int, str], dict[str, Any]] = {}
    for path, value in arguments.items():
        if "." in path:
            number, family, parameter = (path if is_mixture else f"0.{path}").split(".", 2)
            inner_arguments.setdefault((int(number), family), {})[parameter] = value
    if [number for number, _ in sorted(inner_arguments)] != list(range(len(inner_arguments) or 1)):
        raise TypeError("it needs one family for each component, and they count from 0")
    components = [_construct(family, inner_arguments[number, family]) for number, family in sorted(inner_arguments)]
    outer_arguments = {path: value for path, value in arguments.items() if "." not in path}
    if is_mixture and not outer_arguments:
        raise TypeError("it needs probs or logits")
    return distribution_class(components if is_mixture else components[0], **outer_arguments)
