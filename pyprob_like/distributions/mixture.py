"""The Mixture family.

A mixture is batched like any other family, so it has one flat list of parameters: its weights, and then those of its
components, with names such as "0.Normal.loc". The constructor picks the subclass that suits the components, because
only a mixture with a CDF gets a learned proposal.
"""

from collections.abc import Iterable, Iterator, Sequence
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


class _MixtureConstraints(dict[str, Constraint]):
    """Looks up the constraint of a parameter such as "0.Normal.loc" in the family of its component."""

    def __missing__(self, name: str) -> Constraint:
        _, family, parameter = name.split(".", 2)
        return Distribution.families[family].constraints[parameter]


class Mixture(Distribution):
    """A draw from one of several distributions, chosen at random.

    Each element of an array, or each vector, chooses its component independently of the others.

    Args:
        distributions: The components. They may be of different families, but must be all continuous or all discrete,
            and all vectors or none. `Exact` cannot be one.
        probs: The weight of each component, along the last axis. They need not sum to one, and by default are equal.
        logits: The logarithms of the weights, in place of `probs`.

    Example:
        >>> zero_inflated = Mixture([Poisson(0), Poisson(20)], probs=[0.3, 0.7])
        >>> print(np.exp(zero_inflated.log_prob(0)).round(2))
        0.3
    """

    constraints: ClassVar = _MixtureConstraints(probs=WEIGHTS, logits=LOG_WEIGHTS)

    def __init__(
        self, distributions: Sequence[Any], probs: ArrayLike | None = None, logits: ArrayLike | None = None
    ) -> None:
        if probs is not None and logits is not None:
            raise TypeError("Mixture takes either probs or logits.")
        components = [dist if isinstance(dist, Distribution) else as_distribution(dist) for dist in distributions]
        self.__class__, names = _class_and_names(tuple((type(component), component.names) for component in components))
        if logits is None:
            weights_name, weights = "probs", [1.0] * len(components) if probs is None else probs
        else:
            weights_name, weights = "logits", logits
        self.names = (weights_name, *names)
        self.params = (weights, *(parameter for component in components for parameter in component.params))

    @classmethod
    def takes_names(cls, names: tuple[str, ...]) -> bool:
        try:
            return names[0] in ("probs", "logits") and _class_and_names(_signature(names)) == (cls, names[1:])
        except (LookupError, TypeError, ValueError):
            return False

    @cached_property
    def components(self) -> list[Any]:
        """The components, rebuilt from the flat parameters. Those of a batch are batches."""
        given = iter(self.given[1:])
        return [family.of(names, list(islice(given, len(names)))) for family, names in _signature(self.names)]

    @property
    def shape(self) -> Shape:
        return self.components[0].shape

    def _relations(self, **given: Array) -> Iterator[tuple[Array, str]]:
        weights, components = self.given[0], self.components
        yield np.full(weights.shape[:-1], weights.shape[-1] == len(components)), "each component needs one weight"
        alike = len({component.shape for component in components}) == 1
        yield np.full(weights.shape[:-1], alike), "the components' vectors must have one length"
        for number, component in enumerate(components):
            yield from ((~where, f"in component {number}, {rule}") for where, rule in component.faults)

    def _convert(self, **given: Array) -> tuple[Array, ...]:
        """Return a log weight for each component, followed by the `arrays` of all components."""
        log_weights = log_normalise(np.log(given["probs"]) if "probs" in given else given["logits"])
        return *np.moveaxis(log_weights, -1, 0), *(array for component in self.components for array in component.arrays)

    def _moments(self, *arrays: Array) -> tuple[Array, Array]:
        weights = np.exp(arrays[: len(self.components)])
        weights = weights[..., None] if self.event_axes else weights
        # A component of weight zero may have no moments.
        means, variances = np.where(weights > 0, np.stack([part._moment_arrays for part in self.components], axis=1), 0)
        mean = (weights * means).sum(axis=0)
        variance = (weights * (variances + (means - mean) ** 2)).sum(axis=0)
        return mean, np.where(np.isinf(mean), np.inf, variance)

    def log_prob(self, value: ArrayLike) -> Array:
        with np.errstate(invalid="ignore"):
            return self._log_marginal([component.log_prob(value) for component in self.components])

    def log_present(self, value: Array) -> Array:
        return self._log_marginal([component.log_present(value) for component in self.components])

    def draw(self, rng: np.random.Generator) -> Array:
        candidates = [component.draw(rng) for component in self.components]
        return self._choose_component([0.0] * len(self.components), candidates, rng)

    def complete(self, value: Array, rng: np.random.Generator) -> Array:
        candidates = [component.complete(value, rng) for component in self.components]
        return self._choose_component([component.log_present(value) for component in self.components], candidates, rng)

    @property
    def on_simplex(self) -> bool:
        return any(component.on_simplex for component in self.components)

    def bounds(self) -> tuple[Array, Array]:
        return _hull(component.bounds() for component in self.components)

    def log_prob_of_draws(self, value: Array) -> Array:
        return self._log_marginal([component.log_prob_of_draws(value) for component in self.components])

    def covers(self, prior: Distribution) -> Array:
        covered = [
            component.covers(prior) & in_every_element(log_weight > -np.inf)
            for component, log_weight in zip(self.components, self.arrays, strict=False)
        ]
        return np.any(covered, axis=0)

    def _log_joint(self, log_probs: Sequence[Any]) -> Array:
        """Compute log(w_k p_k) from each component's log p_k, with the components k along a new last axis."""
        with np.errstate(invalid="ignore"):
            terms = [
                np.where(log_weight > -np.inf, log_weight + log_prob, -np.inf)
                for log_prob, log_weight in zip(log_probs, self.arrays, strict=False)
            ]
        return np.stack(terms, axis=-1)

    def _log_marginal(self, log_probs: Sequence[Any]) -> Array:
        """Compute log Σ w_k p_k from each component's log p_k."""
        return np.logaddexp.reduce(self._log_joint(log_probs), axis=-1)

    def _choose_component(self, log_probs: Sequence[Any], candidates: list[Array], rng: np.random.Generator) -> Array:
        """Choose component k in proportion to w_k exp(log_probs[k]), and return its value from `candidates`."""
        with np.errstate(invalid="ignore"):
            chosen = choose(log_normalise(self._log_joint(log_probs)), rng)
        stacked = np.stack(candidates, axis=-1)
        index = np.reshape(chosen, (*np.shape(chosen), *[1] * (self.event_axes + 1)))
        return np.take_along_axis(stacked, index, axis=-1)[..., 0]

    def __repr__(self) -> str:
        params = iter(self.params[1:])
        components = [family.of(names, list(islice(params, len(names)))) for family, names in _signature(self.names)]
        return f"Mixture({components}, {self.names[0]}={self.params[0]})"


class DiscreteMixture(Mixture):
    """A mixture of whole numbers that has no CDF, because some component is a `Categorical` or a `Bernoulli`."""

    discrete = True


class VectorMixture(Mixture):
    """A mixture of families of real vectors."""

    event_axes = 1


class DiscreteVectorMixture(VectorMixture):
    """A mixture of families of vectors of counts."""

    discrete = True


class _WithCdf(Mixture):
    """A mixture whose components all have a CDF F_k, so that its own is Σ w_k F_k."""

    def _split_arrays(self, arrays: Sequence[Array]) -> Iterator[tuple[Any, Array, list[Array]]]:
        """Split the mixture's flat `arrays`, and yield each component with its log weight and its own arrays."""
        rest = iter(arrays[len(self.components) :])
        for component, log_weight in zip(self.components, arrays, strict=False):
            yield component, log_weight, list(islice(rest, len(component.arrays)))

    def _support(self, *arrays: Array) -> tuple[Array, Array]:
        return _hull(component._support(*parameters) for component, _, parameters in self._split_arrays(arrays))

    def _to_z(self, x: Array, *arrays: Array) -> Array:
        weighted_z = [
            (log_weight, component._z(x, *parameters))
            for component, log_weight, parameters in self._split_arrays(arrays)
        ]
        log_cdf = reduce(np.logaddexp, [log_weight + special.log_ndtr(z) for log_weight, z in weighted_z])
        log_sf = reduce(np.logaddexp, [log_weight + special.log_ndtr(-z) for log_weight, z in weighted_z])
        return z_from_tails(log_cdf, log_sf)

    def _bracket(self, z: Array, arrays: Sequence[Array]) -> tuple[Array, Array]:
        """Return the lowest and the highest of the components' quantiles at z. The mixture's lies between them."""
        quantiles = [component._from_z(z, *parameters) for component, _, parameters in self._split_arrays(arrays)]
        return reduce(np.fmin, quantiles), reduce(np.fmax, quantiles)


class ContinuousMixture(_WithCdf, Inverted):
    """A mixture of real numbers with a CDF, whose quantiles come from a root finder."""

    def _from_z(self, z: Array, *arrays: Array) -> Array:
        return inversion.between(self._z, z, *self._bracket(z, arrays), arrays)


class CountMixture(_WithCdf, Count):
    """A mixture of counts with a CDF, whose quantiles come from a search that starts at a component's."""

    def _from_z(self, z: Array, *arrays: Array) -> Array:
        low, high = self._bracket(z, arrays)
        return np.where(z < 0, low, high)


#: The family and the parameter names of each component.
Signature = tuple[tuple[type[Distribution], tuple[str, ...]], ...]


@cache
def _signature(names: tuple[str, ...]) -> Signature:
    """Recover each component's family and parameter names from the `names` of a mixture."""
    by_component = groupby((name.split(".", 2) for name in names[1:]), key=lambda fields: fields[:2])
    return tuple(
        (Distribution.families[family], tuple(parameter for _, _, parameter in group))
        for (_, family), group in by_component
    )


def _hull(intervals: Iterable[tuple[Any, Any]]) -> tuple[Array, Array]:
    """Return the smallest interval that contains all of these (low, high) pairs, element by element."""
    lows, highs = zip(*intervals, strict=True)
    return reduce(np.minimum, lows), reduce(np.maximum, highs)


@cache
def _class_and_names(signature: Signature) -> tuple[type[Mixture], tuple[str, ...]]:
    """Return the subclass of `Mixture` for such components, and the flat names of their parameters."""
    families = [family for family, _ in signature]
    if not all(family.mixes for family in families):
        raise TypeError(
            "A Mixture takes no Exact, no Censored real number (censor the mixture instead), and no object that "
            "pyprob_like.distributions cannot express."
        )
    if len({(family.discrete, family.event_axes) for family in families}) != 1:
        raise TypeError("A Mixture needs components that are all continuous or all discrete, and all vectors or none.")
    cls: type[Mixture]
    if families[0].event_axes:
        cls = DiscreteVectorMixture if families[0].discrete else VectorMixture
    elif all(issubclass(family, (Continuous, Count)) and family.z_rises for family in families):
        cls = CountMixture if families[0].discrete else ContinuousMixture
    else:
        cls = DiscreteMixture if families[0].discrete else Mixture
    return cls, tuple(f"{i}.{family.__name__}.{name}" for i, (family, names) in enumerate(signature) for name in names)
