"""A short run from the prior, which shows which draws can be adapted as one vector, and where searches may start."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions import Exact
from pyprob_like.distributions.kinds import Finite, Ordered, choose
from pyprob_like.execution import Events
from pyprob_like.inference.constraints import FixedValues
from pyprob_like.inference.coordinates import VectorLayout
from pyprob_like.inference.methods.adaptive.ladder import tempered_weights
from pyprob_like.inference.methods.adaptive.laplace import MOST_DIMENSIONS_FOR_PEAKS, peaks
from pyprob_like.inference.methods.adaptive.likelihood import EncodedTraces
from pyprob_like.inference.methods.moves import find_loops
from pyprob_like.inference.proposals import FollowedDraws, Proposal, ProposalState, Proposed
from pyprob_like.inference.query import Query
from pyprob_like.inference.target import Target
from pyprob_like.inference.weighted_traces import WeightedTraces
from pyprob_like.traces import FACTOR, Column, Observations, Site, Traces
from pyprob_like.traces.traces import SEED

_SIZE = 256
#: The pilot and the earlier samples that are run again may each take this share of the budget.
_BUDGET_SHARE = 0.05
#: The most elements in a vector, and the most discrete ones. Newton's method takes d² / 2 executions a step.
_MOST_ELEMENTS, _MOST_DISCRETE = 128, 6
#: The most parameters before a hidden process. The largest arrays beyond that count as part of the process.
_MOST_PARAMETERS = 32
#: A site that is drawn so many times in the average execution makes a long process.
_LONG = 10
#: The most starts that hold a continuous draw, and the half-width of the interval that it then stands for.
_MOST_HELD, _HELD_WITHIN = 16, 0.3


class Pilot:
    """Executions from the prior, and the best sample in each branch of an `earlier` attempt, with their priors."""

    def __init__(
        self,
        query: Query,
        earlier: Sequence[WeightedTraces],
        rng: np.random.Generator,
        seeds: Callable[[], np.random.SeedSequence],
    ) -> None:
        self._query, self._earlier, self._rng, self._seeds = query.subquery(), earlier, rng, seeds
        self._size = max(1, query.meter.at_most(_SIZE, 1 / _BUDGET_SHARE))
        batches = self._query.map_with_seed(_from_prior, self._size, seeds(), query.runner.batch_size(self._size))
        traces = WeightedTraces.concatenate(list(batches))
        if earlier and len(rows := _best_of_branches(earlier[0], query.target.observations)[: self._size // 4]):
            traces = WeightedTraces.concatenate([self._replayed(earlier[0], rows), traces])
        self.report = self._query.target.statistics.report
        if traces.finished.any():
            self.report.check_spelling(query.target.observations)
        possible = np.flatnonzero(traces.log_weights > -np.inf)
        self.has_possible = bool(len(possible))
        # An execution that was ruled out ends early, and would make a fixed loop look like one that varies.
        self._traces = traces.copies(possible) if self.has_possible else traces
        self._latents = self._traces.latents(query.target.observations)
        #: Whether an output is `Exact`, so that the likelihood is flat where it is not zero.
        self.is_flat = any(isinstance(column.prior, Exact) for column in traces.columns.values())

    def whole_layout(self) -> VectorLayout | None:
        """A layout of all draws, or else of the controlled ones. None if they are too many, or their number varies."""
        latents = _with_coordinates(self._latents)
        for columns in (latents, {site: column for site, column in latents.items() if site.control}):
            if columns and fit_one_vector(columns, len(self._traces)):
                return VectorLayout.of(columns)
        return None

    def parameter_layout(self) -> VectorLayout:
        """A layout of the controlled draws whose sites are never reached after an output or a factor."""
        first_outputs, given = np.full(len(self._traces), np.inf), self._query.target.observations.given
        for site, column in self._traces.columns.items():
            if site.kind == FACTOR or (site.is_observed(given) and site.label not in self.report.covariates):
                np.minimum.at(first_outputs, column.traces, column.steps)
        latents = _with_coordinates(self._latents)
        late = {site.prefix for site, column in latents.items() if (column.steps > first_outputs[column.traces]).any()}
        early = [site for site in latents if site.control and site.prefix not in late]
        sizes = np.array([_elements({site: latents[site]}) for site in early], dtype=np.int64)
        order = np.argsort(sizes, kind="stable")
        chosen = np.sort(order[sizes[order].cumsum() <= _MOST_PARAMETERS])
        return VectorLayout.of({early[index]: latents[early[index]] for index in chosen})

    def starts(self, layout: VectorLayout) -> tuple[EncodedTraces, int]:
        """Points to search from, and how many of the first it takes to have one in each branch.

        The pilot's own traces alternate with the peaks among the earlier samples.
        """
        placed = {site: column for site, column in self._latents.items() if site in layout.places}
        ranks = _ranks_in_branches(placed, len(self._traces))
        points = EncodedTraces.of(layout, placed, len(ranks), self._rng)
        values = layout.gather(placed, {site: column.values for site, column in placed.items()}, len(ranks))
        held = _held_in_branches(points.take(ranks == 0), values[ranks == 0])
        points = EncodedTraces.concatenate([held, points.take(np.argsort(ranks, kind="stable"))])
        needed = len(held.z) + int((ranks == 0).sum())
        if not self._earlier:
            return points, needed
        rows = _peaks(self._earlier[0], layout, self._query.target.observations)[: 1 + self._size // 4]
        order = np.argsort(np.concatenate([np.arange(len(rows)) - 0.5, np.arange(len(points.z))]))
        starts = EncodedTraces.concatenate([self._earlier_at(layout, rows), points]).take(order)
        return starts, needed + min(needed, len(rows))

    def earlier_points(self, layout: VectorLayout) -> EncodedTraces:
        """Different samples of an earlier attempt, drawn by weights that are tempered enough to leave so many."""
        weights = tempered_weights(self._earlier[0].log_weights, self._size)
        rows = self._rng.choice(len(weights), min(self._size, int((weights > 0).sum())), replace=False, p=weights)
        return self._earlier_at(layout, rows)

    def _earlier_at(self, layout: VectorLayout, rows: Array) -> EncodedTraces:
        latents = self._replayed(self._earlier[0], rows).latents(self._query.target.observations)
        return EncodedTraces.of(layout, latents, len(rows), self._rng)

    def _replayed(self, traces: Traces, rows: Array) -> WeightedTraces:
        """Run some traces again, for the priors that they have lost."""
        batches = np.array_split(rows, math.ceil(len(rows) / self._query.runner.batch_size(len(rows))))
        jobs = [(partial(_replay, Traces.take(traces, batch)), len(batch)) for batch in batches]
        return WeightedTraces.concatenate(list(self._query.run_each(jobs, self._seeds())))


class _EvenCategories(Proposal):
    """Half of the time, the first draw at a site of categories takes any possible one with equal chance.

    That shows branches which the prior all but never takes. Its log ratios are zero, since no weight is used.
    """

    is_user_written = False

    def begin(
        self, observations: Observations, size: int, weighted: bool = True, followed: FollowedDraws = None
    ) -> ProposalState:
        return _EvenCategoriesState()


class _EvenCategoriesState(ProposalState):
    def propose(
        self, draws: Sequence[Events], rng: np.random.Generator, fixed: Sequence[FixedValues | None]
    ) -> list[Proposed]:
        proposed = super().propose(draws, rng, fixed)
        for events, (values, _) in zip(draws, proposed, strict=True):
            if isinstance(events.dist, Finite) and (rows := (events.counts == 0) & (events.ids % 2 == 1)).any():
                values[rows] = choose(np.where(events.dist.log_masses()[rows] > -np.inf, 0, -np.inf), rng)
        return proposed


def _ranks_in_branches(latents: Mapping[Site, Column], size: int, rows: Array | slice = slice(None)) -> Array:
    """For some of `size` traces in turn, how many before it have the same addresses and the same discrete values."""
    keys, rng = np.zeros(size, dtype=np.int64), np.random.default_rng(0)
    for column in latents.values():
        # A hash: each address and element has a random multiplier.
        values = column.values.reshape(len(column.traces), -1)
        multipliers = rng.integers(2**62, size=(int(column.counts.max()) + 1, values.shape[1]))[column.counts]
        codes = 1 + values if values.dtype.kind in "biu" else 1
        np.add.at(keys, column.traces, (multipliers * codes).sum(axis=1))
    keys = keys[rows]
    order, ranks = np.argsort(keys, kind="stable"), np.empty(len(keys), dtype=np.int64)
    ranks[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return ranks


def _held_in_branches(points: EncodedTraces, values: Array) -> EncodedTraces:
    """Starts for branches that a continuous draw decides, from a point in each branch and its values, NaN if absent.

    A search would follow that draw's prior out of a rare branch. So each start holds one draw that all branches have
    within a short interval, as if it were discrete. The most extreme draws are tried first.
    """
    is_discrete = points.low < points.high
    by_discrete_values = np.unique(np.where(is_discrete, np.nan_to_num(values), 0), axis=0)
    is_shared = ~np.isnan(values).any(axis=0) & ~is_discrete.any(axis=0) & (len(by_discrete_values) < len(values))
    rows, places = np.nonzero(np.broadcast_to(is_shared, values.shape))
    chosen = np.argsort(-np.abs(points.z[rows, places]), kind="stable")[:_MOST_HELD]
    held, index = points.take(rows[chosen]), (np.arange(len(chosen)), places[chosen])
    held.low[index] -= _HELD_WITHIN
    held.high[index] += _HELD_WITHIN
    return held


def _best_of_branches(traces: WeightedTraces, observations: Observations) -> Array:
    """The trace of the highest likelihood in each branch, if there are several, from the highest down."""
    possible = np.flatnonzero(traces.log_weights > -np.inf)
    rows = possible[np.argsort(-traces.log_likelihood[possible], kind="stable")]
    latents = {site: column for site, column in traces.latents(observations).items() if site.control}
    ranks = _ranks_in_branches(latents, len(traces), rows)
    return rows[ranks == 0] if (ranks == 0).sum() > 1 else rows[:0]


def _peaks(traces: WeightedTraces, layout: VectorLayout, observations: Observations) -> Array:
    """The traces whose likelihood is a peak. The normal scores of their values stand in for coordinates."""
    latents = traces.latents(observations)
    table = layout.gather(latents, {site: column.values for site, column in latents.items()}, len(traces))
    ranks = np.column_stack([np.searchsorted(np.sort(values), values) for values in table.T])
    scores = special.ndtri((ranks + 0.5) / len(traces))
    return peaks(scores, np.where(traces.log_weights > -np.inf, traces.log_likelihood, -np.inf))


def has_several_peaks(traces: WeightedTraces, observations: Observations) -> bool:
    """Whether the traces have a few continuous draws and no others, and a likelihood with more than one peak."""
    latents = traces.latents(observations)
    is_continuous = all(column.values.dtype.kind == "f" for column in latents.values())
    if not (is_continuous and 0 < _elements(latents) <= MOST_DIMENSIONS_FOR_PEAKS):
        return False
    return len(_peaks(traces, VectorLayout.of(latents), observations)) > 1


def has_long_process(latents: Mapping[Site, Column], size: int) -> bool:
    """Whether `size` traces have a long loop of draws, and no loop of varying length before it."""
    long = [column for column in latents.values() if len(column.traces) >= _LONG * size]
    starts = np.full(size, np.inf)
    for column in long:
        np.minimum.at(starts, column.traces, column.steps)
    early = {site: column for site, column in latents.items() if (column.steps < starts[column.traces]).all()}
    return bool(long) and not find_loops(early, size)


def fit_one_vector(latents: Mapping[Site, Column], size: int) -> bool:
    """Whether the draws of `size` traces are few enough to adapt as one vector, and make no loop of varying length."""
    discrete = {site: column for site, column in latents.items() if column.values.dtype.kind != "f"}
    is_small = _elements(latents) <= _MOST_ELEMENTS and _elements(discrete) <= _MOST_DISCRETE
    return is_small and not find_loops(latents, size)


def _from_prior(target: Target, size: int, rng: np.random.Generator) -> WeightedTraces:
    return target.softened().generate(size, proposal=_EvenCategories(), seed=rng)


def _replay(traces: Traces, target: Target, size: int, rng: np.random.Generator) -> WeightedTraces:
    return target.softened().replay(traces, seed=rng, check=False)


def _with_coordinates(latents: Mapping[Site, Column]) -> dict[Site, Column]:
    """A seed has a coordinate too, but nothing is smooth in it."""
    return {
        site: column
        for site, column in latents.items()
        if isinstance(column.prior, Ordered | Finite) and site.label != SEED
    }


def _elements(columns: Mapping[Site, Column]) -> int:
    return sum((int(column.counts.max()) + 1) * math.prod(site.shape) for site, column in columns.items())
