"""The Mixture family. Its parameters are its weights and those of its components, named as in "0.Normal.loc"."""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property, reduce
from itertools import groupby, islice
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyprob_like.arrays import Array, Shape, in_every_element
from pyprob_like.distributions import inversion
from pyprob_like.distributions.base import Distribution
from pyprob_like.distributions.constraints import LOG_WEIGHTS, WEIGHTS, Constraint
from pyprob_like.distributions.conversion import as_distribution
from pyprob_like.distributions.kinds import Continuous, Count, Inverted, choose
from pyprob_like.distributions.special import log_normalise, z_from_tails


class _Constraints(dict[str, Constraint]):
    def __missing__(self, name: str) -> Constraint:
        _, family, own = name.split(".", 2)
        return Distribution.families[family].constraints[own]


class Mixture(Distribution):
    """One of `distributions`, chosen with `probs` (by default evenly). Each element of an array chooses for itself.

    The components may be of different families, but all continuous or all discrete, and all vectors or none.
    """

    constraints: ClassVar = _Constraints(probs=WEIGHTS, logits=LOG_WEIGHTS)

    def __init__(
        self, distributions: Sequence[Any], probs: ArrayLike | None = None, logits: ArrayLike | None = None
    ) -> None:
        if probs is not None and logits is not None:
            raise TypeError("Mixture takes either probs or logits.")
        components = [own if isinstance(own, Distribution) else as_distribution(own) for own in distributions]
        self.__class__, names = _kind(tuple((type(own), own.names) for own in components))
        weights = logits if logits is not None else [1.0] * len(components) if probs is None else probs
        self.names = ("probs" if logits is None else "logits", *names)
        self.params = (weights, *(parameter for own in components for parameter in own.params))

    @classmethod
    def takes_names(cls, names: tuple[str, ...]) -> bool:
        try:
            return names[0] in ("probs", "logits") and _kind(_signature(names)) == (cls, names[1:])
        except (LookupError, TypeError, ValueError):
            return False

    @cached_property
    def components(self) -> list[Any]:
        given = iter(self.given[1:])
        return [family.of(names, list(islice(given, len(names)))) for family, names in _signature(self.names)]

    @property
    def shape(self) -> Shape:
        return self.components[0].shape

    def _relations(self, **given: Array) -> Iterator[tuple[Array, str]]:
        weights, components = self.given[0], self.components
        yield np.full(weights.shape[:-1], weights.shape[-1] == len(components)), "each component needs one weight"
        alike = len({own.shape for own in components}) == 1
        yield np.full(weights.shape[:-1], alike), "the components' vectors must have one length"
        for number, own in enumerate(components):
            yield from ((~where, f"in component {number}, {rule}") for where, rule in own.faults)

    def _convert(self, **given: Array) -> tuple[Array, ...]:
        """A log weight for each component, and then their arrays."""
        log_weights = log_normalise(np.log(given["probs"]) if "probs" in given else given["logits"])
        return *np.moveaxis(log_weights, -1, 0), *(array for own in self.components for array in own.arrays)

    def log_prob(self, value: ArrayLike) -> Array:
        with np.errstate(invalid="ignore"):
            return np.logaddexp.reduce(self._weighted([own.log_prob(value) for own in self.components]), axis=-1)

    def log_present(self, value: Array) -> Array:
        return np.logaddexp.reduce(self._weighted([own.log_present(value) for own in self.components]), axis=-1)

    def draw(self, rng: np.random.Generator) -> Array:
        return self._pick([0.0] * len(self.components), [own.draw(rng) for own in self.components], rng)

    def complete(self, value: Array, rng: np.random.Generator) -> Array:
        options = [own.complete(value, rng) for own in self.components]
        return self._pick([own.log_present(value) for own in self.components], options, rng)

    @property
    def on_simplex(self) -> bool:
        return any(own.on_simplex for own in self.components)

    def bounds(self) -> tuple[Array, Array]:
        lows, highs = zip(*(own.bounds() for own in self.components), strict=True)
        return reduce(np.minimum, lows), reduce(np.maximum, highs)

    def log_prob_of_draws(self, value: Array) -> Array:
        return np.logaddexp.reduce(self._weighted([own.log_prob_of_draws(value) for own in self.components]), axis=-1)

    def covers(self, prior: Distribution) -> Array:
        each = zip(self.components, self.arrays, strict=False)
        return np.any([own.covers(prior) & in_every_element(w > -np.inf) for own, w in each], axis=0)

    def _weighted(self, log_probs: Sequence[Any]) -> Array:
        """log(weight × probability), with the components along the last axis."""
        with np.errstate(invalid="ignore"):
            terms = [np.where(w > -np.inf, w + own, -np.inf) for own, w in zip(log_probs, self.arrays, strict=False)]
        return np.stack(terms, axis=-1)

    def _pick(self, log_probs: Sequence[Any], options: list[Array], rng: np.random.Generator) -> Array:
        with np.errstate(invalid="ignore"):
            chosen = choose(log_normalise(self._weighted(log_probs)), rng)
        stacked = np.stack(options, axis=-1)
        index = np.reshape(chosen, (*np.shape(chosen), *[1] * (self.event_axes + 1)))
        return np.take_along_axis(stacked, index, axis=-1)[..., 0]

    def __repr__(self) -> str:
        params = iter(self.params[1:])
        parts = [family.of(names, list(islice(params, len(names)))) for family, names in _signature(self.names)]
        return f"Mixture({parts}, {self.names[0]}={self.params[0]})"


class DiscreteMixture(Mixture):
    discrete = True


class VectorMixture(Mixture):
    event_axes = 1


class DiscreteVectorMixture(VectorMixture):
    discrete = True


class _WithCdf(Mixture):
    def _each(self, arrays: Sequence[Array]) -> Iterator[tuple[Any, Array, list[Array]]]:
        """Each component, its log weight and its arrays."""
        rest = iter(arrays[len(self.components) :])
        for own, log_weight in zip(self.components, arrays, strict=False):
            yield own, log_weight, list(islice(rest, len(own.arrays)))

    def _support(self, *arrays: Array) -> tuple[Array, Array]:
        lows, highs = zip(*(own._support(*theirs) for own, _, theirs in self._each(arrays)), strict=True)
        return reduce(np.minimum, lows), reduce(np.maximum, highs)

    def _to_z(self, x: Array, *arrays: Array) -> Array:
        parts = [(log_weight, own._z(x, *theirs)) for own, log_weight, theirs in self._each(arrays)]
        tails = (reduce(np.logaddexp, [w + special.log_ndtr(sign * z) for w, z in parts]) for sign in (1, -1))
        return z_from_tails(*tails)

    def _bracket(self, z: Array, arrays: Sequence[Array]) -> tuple[Array, Array]:
        """A mixture's quantile lies between those of its components."""
        quantiles = [own._from_z(z, *theirs) for own, _, theirs in self._each(arrays)]
        return reduce(np.fmin, quantiles), reduce(np.fmax, quantiles)


class ContinuousMixture(_WithCdf, Inverted):
    def _from_z(self, z: Array, *arrays: Array) -> Array:
        return inversion.between(self._z, z, *self._bracket(z, arrays), arrays)


class CountMixture(_WithCdf, Count):
    def _from_z(self, z: Array, *arrays: Array) -> Array:
        low, high = self._bracket(z, arrays)
        return np.where(z < 0, low, high)


Signature = tuple[tuple[type[Distribution], tuple[str, ...]], ...]


@cache
def _signature(names: tuple[str, ...]) -> Signature:
    parts = groupby((name.split(".", 2) for name in names[1:]), key=lambda part: part[:2])
    return tuple((Distribution.families[family], tuple(part[2] for part in own)) for (_, family), own in parts)


@cache
def _kind(signature: Signature) -> tuple[type[Mixture], tuple[str, ...]]:
    """The class for such components, and the names of their parameters."""
    families = [family for family, _ in signature]
    if not all(family.mixes for family in families):
        raise TypeError("A Mixture takes no Exact, and no object that pyprob_like.distributions cannot express.")
    if len({(family.discrete, family.event_axes) for family in families}) != 1:
        raise TypeError("A Mixture needs components that are all continuous or all discrete, and all vectors or none.")
    kind: type[Mixture]
    if families[0].event_axes:
        kind = DiscreteVectorMixture if families[0].discrete else VectorMixture
    elif all(issubclass(family, (Continuous, Count)) and family.z_rises for family in families):
        kind = CountMixture if families[0].discrete else ContinuousMixture
    else:
        kind = DiscreteMixture if families[0].discrete else Mixture
    return kind, tuple(f"{i}.{family.__name__}.{name}" for i, (family, names) in enumerate(signature) for name in names)
