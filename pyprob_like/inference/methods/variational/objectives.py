"""Two ways to run a target under an `Approximation`, for its gradient and then for weighted samples.

`BlackBox` needs only `Target.generate`. Its q is over each draw's coordinate z, in which the prior is a standard
normal, and has parameters for each address, so addresses may come and go. `Reparameterised` follows the gradient of
`Target.log_density`, and its q is over the unconstrained coordinates.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions.kinds import Finite, Ordered, choose
from pyprob_like.errors import NotDifferentiable
from pyprob_like.execution import Events
from pyprob_like.inference.constraints import FixedValues
from pyprob_like.inference.coordinates import VectorLayout, coordinates
from pyprob_like.inference.methods.variational.family import Approximation, Gradient
from pyprob_like.inference.proposals import FollowedDraws, Proposal, ProposalState, Proposed
from pyprob_like.inference.query import Query
from pyprob_like.inference.target import Target, TargetJob
from pyprob_like.inference.unconstrained import (
    UnconstrainedSpace,
    joined,
    share_on_edges,
    split_by_name,
    unconstrained_draws,
)
from pyprob_like.inference.weighted_traces import WeightedTraces
from pyprob_like.inference.weights import Weights
from pyprob_like.traces import Observations

#: Up to so many coordinates, q has their correlations: from weights alone, and from gradients.
_MOST_DENSE_BY_SCORES, _MOST_DENSE_BY_GRADIENTS = 20, 100
#: A fit starts with this share of the prior's spread.
_FIRST_SCALE = 0.3
#: Bounds on the executions for one gradient of one fit.
_FEWEST_SAMPLES, _MOST_SAMPLES = 24, 256
#: The most weight that unconstrained coordinates may lose, in draws that round to a bound of their support.
_MOST_ON_EDGES = 0.001


class Estimate(NamedTuple):
    """What some draws from one approximation show. There is no gradient if too few of them were possible."""

    log_weights: Array
    gradient: Gradient | None


class Mixture(NamedTuple):
    components: Sequence[Approximation]
    log_shares: Array

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Each draw's component, its ε and its point: shapes (size,), (size, d) and (size, d)."""
        chosen = rng.permutation(Weights(self.log_shares).resample(size, rng))
        noise = rng.standard_normal((size, len(self.components[0].mean)))
        points = np.empty_like(noise)
        for index, component in enumerate(self.components):
            points[chosen == index] = component.at(noise[chosen == index])
        return chosen, noise, points

    def log_prob(self, log_probs: Array) -> Array:
        """log Σ share × q, shape (n,), from the log q of each component, shape (n, components)."""
        return special.logsumexp(log_probs + self.log_shares, axis=1)


class Objective(Protocol):
    #: The executions that one gradient of one approximation takes.
    samples: int
    #: The prior, or what is nearest to it in the family.
    prior: Approximation
    #: Shape (d,): which coordinates every execution reads.
    always_used: Array

    def start_at(self, row: int) -> Approximation:
        """A narrow approximation around one of the first traces."""

    def estimates(self, approximations: Sequence[Approximation]) -> list[Estimate]:
        """Draw from each, for its log weights and its gradient."""

    def job(self, mixture: Mixture) -> TargetJob[WeightedTraces]:
        """The job that draws traces with the weights w = p(x, data) / Σ share × q(x). The last q is the prior."""


class BlackBox:
    """Score-function gradients (Ranganath et al., 2014). Addresses that the `first` traces lack keep their priors."""

    def __init__(self, query: Query, first: WeightedTraces) -> None:
        self._query = query
        latents = {site: column for site, column in first.latents(query.target.observations).items() if site.control}
        z = coordinates(latents, query.rng)
        self._layouts = _Layouts(
            VectorLayout.of({site: latents[site] for site in z}),
            VectorLayout.of({site: column for site, column in latents.items() if site.categories}),
        )
        self._starts = self._layouts.ordered.gather(latents, z, len(first))
        d = self._layouts.ordered.size
        self.always_used: Array = np.isnan(self._starts[first.finished]).sum(axis=0) == 0
        is_dense = d <= _MOST_DENSE_BY_SCORES and bool(self.always_used.all())
        self.prior = Approximation.around(np.zeros(d), np.ones(d), is_dense, np.zeros(self._layouts.num_logits))
        parameters = d + (d * (d + 1) // 2 if is_dense else d) + self._layouts.num_logits
        self.samples = min(max(2 * parameters, _FEWEST_SAMPLES), _MOST_SAMPLES)

    def start_at(self, row: int) -> Approximation:
        mean = np.clip(np.nan_to_num(self._starts[row]), -8, 8)
        return Approximation(mean, _FIRST_SCALE * self.prior.root, self._query.rng.normal(0, 1, len(self.prior.logits)))

    def estimates(self, approximations: Sequence[Approximation]) -> list[Estimate]:
        mixture = Mixture(approximations, np.zeros(len(approximations)))
        batches = self._query.map(partial(_scored_batch, self._layouts, mixture), self.samples * len(approximations))
        chosen, *columns = map(np.concatenate, zip(*batches, strict=True))
        estimates = []
        for index, approximation in enumerate(approximations):
            noise, log_weights, used, scores = (column[chosen == index] for column in columns)
            gradient, is_possible = None, log_weights > -np.inf
            if is_possible.any():
                # One impossible draw makes the ELBO minus infinity, so it counts as a little worse than the worst.
                floored = np.maximum(log_weights, log_weights[is_possible].min() - 1)
                gradient = approximation.score_gradient(noise, floored, used, scores)
            estimates.append(Estimate(log_weights, gradient))
        return estimates

    def job(self, mixture: Mixture) -> TargetJob[WeightedTraces]:
        return partial(_weighted_by_coordinates, self._layouts, mixture)


@dataclass(frozen=True)
class _Layouts:
    """The places of the elements that have a coordinate z, and of those that are categories."""

    ordered: VectorLayout
    finite: VectorLayout

    @property
    def width(self) -> int:
        """The number of logits at each place of a category."""
        return max((site.categories for site in self.finite.places), default=0)

    @property
    def num_logits(self) -> int:
        return self.finite.size * self.width


class _MixtureDraws(Proposal, ProposalState):
    """Answers one batch with draws from a mixture. Its log ratios are zero, and `log_ratios` has the true ones."""

    is_user_written = False

    def __init__(self, layouts: _Layouts, mixture: Mixture, size: int, rng: np.random.Generator) -> None:
        ProposalState.__init__(self)
        self._layouts, self._components = layouts, mixture.components
        self.chosen, self.noise, self._z = mixture.draw(size, rng)
        self.used = np.full(self._z.shape, mixture.components[0].is_dense)
        shape = (layouts.finite.size, layouts.width)
        self._logits = np.stack([component.logits.reshape(shape) for component in mixture.components])
        self.logit_scores = np.zeros((size, *shape))
        #: For each execution and component, Σ [log q - log p] over the categories so far.
        self._log_tilts = np.zeros((size, len(mixture.components)))

    def begin(
        self, observations: Observations, size: int, weighted: bool = True, followed: FollowedDraws = None
    ) -> ProposalState:
        return self

    def propose(
        self, draws: Sequence[Events], rng: np.random.Generator, fixed: Sequence[FixedValues | None]
    ) -> list[Proposed]:
        return [Proposed(self._values(events, rng), np.zeros(len(events))) for events in draws]

    def log_ratios(self) -> Array:
        """Shape (size, components): log q(x) - log p(x) over the draws that each execution has made."""
        log_prior = -np.einsum("ij,ij->i", self._z**2 + math.log(2 * math.pi), self.used) / 2
        log_probs = np.stack([component.log_prob(self._z, self.used) for component in self._components], axis=1)
        return log_probs - log_prior[:, None] + self._log_tilts

    def _values(self, events: Events, rng: np.random.Generator) -> Array:
        layout = self._layouts.finite if events.site.categories else self._layouts.ordered
        if events.site not in layout.places:
            return events.dist.draw(rng)
        places = layout.places[events.site].take(events.counts, axis=0, mode="clip")
        has_place = places[:, 0] >= 0
        ids, places, prior = events.ids[has_place, None], places[has_place], events.dist.take(has_place)
        values = events.dist.draw(rng)
        if has_place.any() and isinstance(prior, Finite):
            values[has_place] = self._categories(prior, ids, places, rng).reshape(prior.shape)
        elif has_place.any() and isinstance(prior, Ordered):
            self.used[ids, places] = True
            values[has_place] = prior.from_z(self._z[ids, places].reshape(prior.shape))
        return values

    def _categories(self, prior: Finite, ids: Array, places: Array, rng: np.random.Generator) -> Array:
        """Draw from q ∝ p exp(logits). Below, axes are components, executions, elements and categories."""
        log_prior = prior.log_masses().reshape(*places.shape, prior.categories)
        logits = self._logits[:, places, : prior.categories]
        log_tilts = logits - special.logsumexp(logits + log_prior, axis=-1, keepdims=True)
        log_masses = log_prior + log_tilts[self.chosen[ids[:, 0]], np.arange(len(ids))]
        values = choose(log_masses, rng)
        is_drawn = values[..., None] == np.arange(prior.categories)
        self._log_tilts[ids[:, 0]] += (log_tilts * is_drawn).sum(axis=(2, 3)).T
        self.logit_scores[ids, places, : prior.categories] = is_drawn - np.exp(log_masses)
        return values


def _scored_batch(
    layouts: _Layouts, mixture: Mixture, target: Target, size: int, rng: np.random.Generator
) -> tuple[Array, ...]:
    """Each execution's component, and the arguments of `score_gradient`, with weights for that component alone."""
    draws, target.audits_sparsely = _MixtureDraws(layouts, mixture, size, rng), True
    log_weights = target.generate(size, proposal=draws, seed=rng, keep="values").log_weights
    log_weights -= draws.log_ratios()[np.arange(size), draws.chosen]
    return draws.chosen, draws.noise, log_weights, draws.used, draws.logit_scores.reshape(size, layouts.num_logits)


def _weighted_by_coordinates(
    layouts: _Layouts, mixture: Mixture, target: Target, size: int, rng: np.random.Generator
) -> WeightedTraces:
    draws = _MixtureDraws(layouts, mixture, size, rng)
    traces = target.generate(size, proposal=draws, seed=rng, keep="values")
    traces.log_weights -= mixture.log_prob(draws.log_ratios())
    return traces


class Reparameterised:
    """Gradients through the simulator (Kucukelbir et al., 2017). Raises `NotDifferentiable` if they do not apply."""

    def __init__(self, query: Query, first: WeightedTraces) -> None:
        self._rng = query.rng
        query.target.tensor_density  # noqa: B018 - refuses a simulator with no tensors
        possible = first.copies(np.flatnonzero(first.log_weights > -np.inf))
        self._space = space = UnconstrainedSpace(query.target, possible)
        if space.held or space.varying:
            raise NotDifferentiable.because("not all of its draws are continuous and always made")
        if share_on_edges(possible, query.target.observations) > _MOST_ON_EDGES:
            raise NotDifferentiable.because("some of its draws are closer to a bound than floats can tell")
        self.always_used = np.ones(space.size, dtype=bool)
        self._starts = space.vectors(space.point_of(first))
        starts = self._starts[first.log_weights > -np.inf]
        low, middle, high = np.quantile(starts, [0.16, 0.5, 0.84], axis=0)
        is_dense = space.size <= _MOST_DENSE_BY_GRADIENTS
        self.prior = Approximation.around(middle, np.where(high > low, (high - low) / 2, 1), is_dense)
        self.samples = _FEWEST_SAMPLES + 2 * space.size * is_dense
        point = space.split(starts[:_FEWEST_SAMPLES])
        space.traces_at(point, space.evaluate(point, starts[:_FEWEST_SAMPLES])[0], self._rng, "values")
        space.require_whole_gradient(point, _FIRST_SCALE * self.prior.scales, self._rng)

    def start_at(self, row: int) -> Approximation:
        return Approximation(self._starts[row], _FIRST_SCALE * self.prior.root)

    def estimates(self, approximations: Sequence[Approximation]) -> list[Estimate]:
        noises = self._rng.standard_normal((len(approximations), self.samples, self._space.size))
        estimates = []
        for approximation, noise in zip(approximations, noises, strict=True):
            points = approximation.at(noise)
            log_density, gradients = self._space.evaluate(self._space.split(points), points)
            is_finite, gradient = np.isfinite(log_density) & np.isfinite(gradients).all(axis=1), None
            if 2 * is_finite.sum() > self.samples:
                gradient = approximation.reparameterised_gradient(noise[is_finite], gradients[is_finite])
            log_weights = np.where(is_finite, log_density - approximation.log_prob(points), -np.inf)
            estimates.append(Estimate(log_weights, gradient))
        return estimates

    def job(self, mixture: Mixture) -> TargetJob[WeightedTraces]:
        return partial(_weighted_at_points, self._space.shapes, mixture)


def _weighted_at_points(
    shapes: dict[str, tuple[int, ...]], mixture: Mixture, target: Target, size: int, rng: np.random.Generator
) -> WeightedTraces:
    """The last component stands for the prior itself, whose tails and funnels no normal has."""
    chosen, _, points = mixture.draw(size, rng)
    is_prior = chosen == len(mixture.components) - 1
    if count := int(is_prior.sum()):
        from_prior = unconstrained_draws(target.generate(count, seed=rng), target.observations)
        points[is_prior] = joined(from_prior, shapes, count)
        if sum(np.isfinite(table).sum() for table in from_prior.values()) > np.isfinite(points[is_prior]).sum():
            raise NotDifferentiable.because("some executions make other draws")
    traces = target.generate(size, given=split_by_name(points, shapes), unconstrained=True, seed=rng, keep="values")
    is_possible = traces.log_weights > -np.inf
    if ((traces.log_likelihood > -np.inf) & (~is_possible | np.isnan(points).any(axis=1))).any():
        raise NotDifferentiable.because("some executions do not make all of its draws")
    log_probs = [component.log_prob(points[is_possible]) for component in mixture.components[:-1]]
    log_prior = traces.log_weights[is_possible] - traces.log_likelihood[is_possible]
    traces.log_weights[is_possible] -= mixture.log_prob(np.stack([*log_probs, log_prior], axis=1))
    return traces
