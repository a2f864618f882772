"""A simulator as a likelihood L(z) of a vector z, whose prior is the standard normal φ.

A layout gives some addresses a place in z. A draw there takes the value whose coordinate that is, and any other comes
from its prior. With z drawn from φ, that is just the simulator, whatever the layout. So the likelihood of an execution
is an unbiased estimate of L(z), and φ(z) L(z) / q(z) is a proper weight for any proposal q. The estimate has noise if
draws lie outside the layout, or if the simulator has a generator of its own. A particle filter makes that smaller.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions import Distribution
from pyprob_like.distributions.kinds import Finite, Ordered
from pyprob_like.errors import ReplayError
from pyprob_like.execution import Events
from pyprob_like.inference.constraints import FixedValues
from pyprob_like.inference.coordinates import VectorLayout, draw_within
from pyprob_like.inference.methods.adaptive.mixture import NormalMixture, log_prior
from pyprob_like.inference.particles import in_place
from pyprob_like.inference.proposals import FollowedDraws, Proposal, ProposalState, Proposed, from_prior
from pyprob_like.inference.query import Query
from pyprob_like.inference.target import Target
from pyprob_like.inference.weighted_traces import WeightedTraces
from pyprob_like.traces import Column, Observations, Site

#: Filters are resampled when the mean of their shares of effective particles falls below this.
_THRESHOLD = 0.5


class EncodedTraces(NamedTuple):
    """Some traces as vectors. Each array has shape (n, d). A discrete value stands for z from `low` to `high`."""

    z: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, layout: VectorLayout, latents: Mapping[Site, Column], size: int, rng: np.random.Generator) -> Self:
        """The coordinates of `size` traces. Those that a trace does not reach are drawn from their prior."""
        ends = {site: _z_interval(column) for site, column in latents.items() if site in layout.places}
        low, high = (layout.gather(latents, {site: pair[i] for site, pair in ends.items()}, size) for i in (0, 1))
        is_absent, unused = ~(low <= high) | np.isinf(low) & (low == high), rng.standard_normal(low.shape)
        low, high = np.where(is_absent, unused, low), np.where(is_absent, unused, high)
        return cls(draw_within(low, high, rng), low, high)

    @classmethod
    def concatenate(cls, parts: Sequence["EncodedTraces"]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Array) -> "EncodedTraces":
        return EncodedTraces(self.z[rows], self.low[rows], self.high[rows])


def _z_interval(column: Column) -> tuple[Array, Array]:
    if isinstance(column.prior, Ordered):
        return column.prior.z_interval(column.values)
    assert isinstance(column.prior, Finite)
    cdf = _cdf(column.prior)
    edges = special.ndtri(np.concatenate([np.zeros_like(cdf[..., :1]), cdf], axis=-1))
    low, high = (np.take_along_axis(edges, column.values[..., None] + i, axis=-1)[..., 0] for i in (0, 1))
    return low, high


def _cdf(prior: Finite) -> Array:
    cumulative = np.exp(prior.log_masses()).cumsum(axis=-1)
    return cumulative / cumulative[..., -1:]


def _from_z(prior: Distribution, z: Array) -> Array:
    if isinstance(prior, Ordered):
        return prior.from_z(z)
    assert isinstance(prior, Finite)
    return (_cdf(prior) < np.maximum(special.ndtr(z), 1e-300)[..., None]).sum(axis=-1)


class _AtCoordinates(Proposal):
    """Gives execution i of the first batch the coordinates z[i]. Later batches run particles again to fork them."""

    is_user_written = False

    def __init__(self, layout: VectorLayout, z: Array) -> None:
        self._layout, self._z, self._has_begun = layout, z, False

    def begin(
        self, observations: Observations, size: int, weighted: bool = True, followed: FollowedDraws = None
    ) -> ProposalState:
        is_rerun, self._has_begun = self._has_begun, True
        return _CoordinateState(self._layout, None if is_rerun else self._z)


class _CoordinateState(ProposalState):
    """Its log ratios are zero. It needs no `fork`, since a particle's ancestor has the same coordinates."""

    def __init__(self, layout: VectorLayout, z: Array | None) -> None:
        super().__init__()
        self._layout, self._z = layout, z
        self.answers_uncontrolled = not all(site.control for site in layout.places)

    def propose(
        self, draws: Sequence[Events], rng: np.random.Generator, fixed: Sequence[FixedValues | None]
    ) -> list[Proposed]:
        return [self._answer(events, rng, values) for events, values in zip(draws, fixed, strict=True)]

    def _answer(self, events: Events, rng: np.random.Generator, fixed: FixedValues | None) -> Proposed:
        if events.site not in self._layout.places:
            return from_prior(events, rng, fixed)
        places = self._layout.places[events.site].take(events.counts, axis=0, mode="clip")
        if self._z is None:
            if ((places[:, 0] >= 0) & (True if fixed is None else ~fixed.rows)).any():
                # A parameter comes after the fork, and a batch of reruns does not know whose coordinates are whose.
                raise ReplayError.at(events.site)
            return from_prior(events, rng, fixed)
        z = self._z[events.ids[:, None], places]
        if (places < 0).any():
            z = np.where(places < 0, rng.standard_normal(z.shape), z)
        return Proposed(_from_z(events.dist, z.reshape(len(events), *events.site.shape)), np.zeros(len(events)))


@dataclass(frozen=True)
class Estimator:
    """Estimates L(z) by one execution for each point, or by a bootstrap filter of several `particles`."""

    layout: VectorLayout
    particles: int = 1
    #: How many traces it gives for each point.
    trajectories: int = 1

    def __call__(self, z: Array, target: Target, rng: np.random.Generator) -> WeightedTraces:
        """Traces for each row of z in turn, whose log weight is the log of its estimate."""
        target.audits_sparsely = True
        proposal = _AtCoordinates(self.layout, np.repeat(z, self.particles, axis=0))
        if self.particles == 1:
            return target.generate(len(z), proposal=proposal, seed=rng, keep="values")
        with target.particles(len(z) * self.particles, proposal=proposal, seed=rng, keep="values") as particles:
            while particles.advance():
                weights, _ = by_population(particles.log_weights, len(z))
                # A fork costs the whole batch, so all filters share one.
                if (1 / (weights**2).mean(axis=1)).mean() < _THRESHOLD:
                    with np.errstate(divide="ignore"):
                        particles.fork(in_place(resample_within(weights, self.particles, rng)), np.log(weights).ravel())
            traces = particles.finish()
        weights, log_estimates = by_population(traces.log_weights, len(z))
        first_eve_indices = traces.eve_indices[:: self.particles]
        traces = traces.copies(resample_within(weights, self.trajectories, rng))
        traces.log_weights, traces.eve_indices = (
            log_estimates.repeat(self.trajectories),
            first_eve_indices.repeat(self.trajectories),
        )
        return traces


def by_population(log_weights: Array, populations: int) -> tuple[Array, Array]:
    """For populations of one size: a row of each one's weights over their mean, and the log of that mean.

    The row of a population that has died is all ones.
    """
    table = log_weights.reshape(populations, -1)
    largest = table.max(axis=1, keepdims=True)
    with np.errstate(invalid="ignore", under="ignore"):
        weights = np.where(largest > -np.inf, np.exp(table - largest), 1.0)
    means = weights.mean(axis=1, keepdims=True)
    return weights / means, (largest + np.log(means))[:, 0]


def resample_within(weights: Array, n: int, rng: np.random.Generator) -> Array:
    """Draw n from each row by systematic resampling. Returns sorted indices into the flattened weights."""
    cumulative = weights.cumsum(axis=1)
    offsets = rng.uniform(1e-9, 1 - 1e-9, (len(weights), 1))
    passed = (n * (cumulative / cumulative[:, -1:]) + offsets).astype(np.int64)
    return np.arange(weights.size).repeat(np.diff(passed, axis=1, prepend=0).ravel())


def _log_estimates(estimator: Estimator, z: Array, target: Target, size: int, rng: np.random.Generator) -> Array:
    return estimator(z, target.softened(), rng).log_weights[:: estimator.trajectories]


def _weighted_batch(
    estimator: Estimator, proposal: NormalMixture, target: Target, size: int, rng: np.random.Generator
) -> tuple[Array, WeightedTraces]:
    z = proposal.sample(size // estimator.particles, rng)
    return z, estimator(z, target, rng)


class Likelihood:
    """An `Estimator` at work for a query, on its workers and within its budget."""

    def __init__(self, query: Query, estimator: Estimator, seeds: Callable[[], np.random.SeedSequence]) -> None:
        self.query, self.estimator, self._seeds = query, estimator, seeds
        #: The executions that a point takes. A filter's replays count, so it is measured.
        self.cost = float(estimator.particles)

    @property
    def dimensions(self) -> int:
        return self.estimator.layout.size

    def with_particles(self, particles: int) -> "Likelihood":
        resized = Likelihood(self.query, replace(self.estimator, particles=particles), self._seeds)
        resized.cost = self.cost * particles / self.estimator.particles
        return resized

    def __call__(self, z: Array) -> Array:
        """Shape (n,): log L at each row of z, with `Exact` outputs softened. The statistics leave these runs out."""
        query, spent, per_batch = self.query.subquery(), self.query.meter.spent, self._points_per_batch(len(z))
        parts = np.array_split(z, math.ceil(len(z) / per_batch))
        jobs = [(partial(_log_estimates, self.estimator, part), len(part) * self.estimator.particles) for part in parts]
        log_estimates = np.concatenate(list(query.run_each(jobs, self._seeds())))
        self.cost = (query.meter.spent - spent) / len(z)
        query.show_progress(0, f"{query.method.name}: adapting, {query.meter.spent:,} executions")
        return log_estimates

    def weighted_batches(self, proposal: NormalMixture, points: int) -> Iterator[tuple[Array, WeightedTraces]]:
        """Draw points z from a proposal q. Yields them in batches, with their traces, whose weights are φ L / q."""
        particles, job = self.estimator.particles, partial(_weighted_batch, self.estimator, proposal)
        size = self._points_per_batch(points) * particles
        for z, traces in self.query.map_with_seed(job, points * particles, self._seeds(), size):
            traces.log_weights = traces.log_weights + (log_prior(z) - proposal.log_prob(z)).repeat(
                self.estimator.trajectories
            )
            yield z, traces

    def _points_per_batch(self, points: int) -> int:
        particles, query = self.estimator.particles, self.query
        return max(1, min(query.runner.batch_size(points * particles), query.target.model.limits.batch) // particles)
