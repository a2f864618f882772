"""Run a simulator with some of its draws set: the proposal states behind `Target.update`, `given` and `log_density`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from pyprob_like.arrays import Array, in_every_element
from pyprob_like.distributions.base import LARGEST_COUNT
from pyprob_like.distributions.bijections import support_of
from pyprob_like.distributions.kinds import Finite, Ordered
from pyprob_like.errors import ArgumentError
from pyprob_like.execution import Batch, Counters, Events
from pyprob_like.inference.constraints import Constraints, FixedValues, NamedValues
from pyprob_like.inference.coordinates import to_z
from pyprob_like.inference.proposals import ProposalState, Proposed, from_prior
from pyprob_like.traces import Column, Site, Traces
from pyprob_like.traces.columns import count_earlier


@dataclass
class Change:
    """What an update does to the latents of each trace. Arrays are by site, in the shape of the site's values."""

    #: Values to take in place of the present ones.
    values: dict[Site, Array] = field(default_factory=dict)
    #: Coordinates to take, under whatever prior the element then has. NaN where it keeps its value.
    z: dict[Site, Array] = field(default_factory=dict)
    #: What each element that takes a coordinate adds to the log acceptance ratio, if it is reached again.
    log_gains: dict[Site, Array] = field(default_factory=dict)
    #: If given, the change is refused for a trace unless exactly this many of its elements take a coordinate.
    required_coordinates: int | None = None
    #: The rows of a site that are drawn afresh.
    redrawn: dict[Site, Array] = field(default_factory=dict)
    #: Whether a category is drawn afresh when its prior has changed.
    redraws_categories: bool = False
    #: For each trace, the step before which missing outputs keep their values. By default all are drawn afresh.
    cuts: Array | None = None
    #: By prefix, for each trace: a count, and +1 to insert an iteration there, -1 to remove one, or 0.
    shifts: dict[str, tuple[Array, Array]] = field(default_factory=dict)

    @classmethod
    def by_name(cls, latents: Mapping[Site, Column], named: NamedValues, first_row: int) -> Self:
        """The change that sets a user's values, for traces that begin at row `first_row` of those."""
        change = cls()
        for site, column, new in _values_by_site(latents, named, first_row):
            is_set, values = ~np.isnan(new), column.values.copy()
            if values.dtype.kind != "f":
                if (new[is_set] != np.floor(new[is_set])).any():
                    raise ArgumentError(f"{site.label!r} is drawn from {site.family}, so it takes only whole numbers.")
                new = np.clip(new, -LARGEST_COUNT, LARGEST_COUNT)
            values[is_set] = new[is_set]
            change.values[site] = values
        return change

    def old_counts(self, events: Events) -> Array:
        """The counts that these events had in the old trace. An iteration that was inserted has -1."""
        if events.site.prefix not in self.shifts:
            return events.counts
        place, direction = (array[events.ids] for array in self.shifts[events.site.prefix])
        shifted = np.where((events.counts == place) & (direction > 0), -1, events.counts - direction)
        return np.where(events.counts < place, events.counts, shifted)


def require_values_taken(changed: Traces, latents: Mapping[Site, Column], named: NamedValues, first_row: int) -> None:
    """Raise if a changed trace has drawn afresh where a user gave a value. The user's own ratio would then be wrong."""
    for site, column, wanted in _values_by_site(latents, named, first_row):
        if not in_every_element(np.isnan(wanted) | (wanted == column.values))[changed.finished[column.traces]].all():
            raise ArgumentError(
                f"A value was given for {site.label!r}, but the changed trace draws that where the old one did not, "
                f"or from another family ({site.family}). Such a draw comes from its prior: give NaN for it."
            )


def _values_by_site(
    latents: Mapping[Site, Column], named: NamedValues, first_row: int
) -> Iterator[tuple[Site, Column, Array]]:
    """For each site whose name a user gave values for: its column, and those values in the shape of the column's."""
    for name in named.arrays:
        if columns := {site: column for site, column in latents.items() if site.label == name}:
            namesakes = list(columns.values())
            for (site, column), iterations in zip(columns.items(), count_earlier(namesakes, namesakes), strict=True):
                named.align(name, column.labels)
                yield site, column, named.select(site, first_row + column.traces, iterations)


class ReusedDraws(ProposalState):
    """Answers a draw from the changed old trace if that has its address, and from the prior if not.

    Its log ratios are the draws' terms in the acceptance ratio. A draw from the prior cancels there, as does one that
    is dropped. So does one that keeps its coordinate. One that goes from the value x to x', most often the same, adds
    log p'(x') - log p(x), for its new prior p' and its old one p.
    """

    answers_uncontrolled = True

    def __init__(self, old: Traces, latents: Mapping[Site, Column], change: Change) -> None:
        super().__init__()
        self._old, self._latents, self._change = Constraints(old), latents, change
        self._coordinates_taken = np.zeros(len(old), dtype=np.int64)
        self._old_log_priors: dict[Site, Array] = {}
        # A category is reused when their number changes, so that a mixture can gain or lose a component.
        self._old_sites: dict[Site, list[Site]] = {}
        for site in latents:
            self._old_sites.setdefault(site.without_categories, []).append(site)

    def propose(
        self, draws: Sequence[Events], rng: np.random.Generator, fixed: Sequence[FixedValues | None]
    ) -> list[Proposed]:
        return [self._answer(events, rng) for events in draws]

    def refused(self) -> Array:
        """Which executions did not take the number of coordinates that the change requires."""
        required = self._change.required_coordinates
        return self._coordinates_taken != (self._coordinates_taken if required is None else required)

    def _answer(self, events: Events, rng: np.random.Generator) -> Proposed:
        values, log_ratio = None, np.zeros(len(events))
        for site in self._old_sites.get(events.site.without_categories, ()):
            rows, reused = self._old.find(site, events.ids, self._change.old_counts(events))
            if self._change.redraws_categories and isinstance(events.prior, Finite):
                reused &= self._has_same_prior(site, rows, events)
            if site in self._change.redrawn:
                reused &= ~np.isin(rows, self._change.redrawn[site])
            if (count := np.count_nonzero(reused)) == len(events):
                return self._reuse(site, rows, events, rng)
            if count:
                values = events.dist.draw(rng) if values is None else values
                values[reused], log_ratio[reused] = self._reuse(site, rows[reused], events.take(reused), rng)
        return Proposed(events.dist.draw(rng) if values is None else values, log_ratio)

    def _reuse(self, site: Site, rows: Array, events: Events, rng: np.random.Generator) -> Proposed:
        """Answer events with the changed `rows` of the old traces' column at `site`."""
        change, column, prior = self._change, self._latents[site], events.dist
        if site not in self._old_log_priors:
            assert column.prior is not None
            self._old_log_priors[site] = column.prior.log_drawn(column.values)
        values = change.values.get(site, column.values)[rows]
        with np.errstate(invalid="ignore"):
            terms = prior.log_drawn(values) - self._old_log_priors[site][rows]
        if prior.has_atoms and column.prior is not None:
            # The probability of an atom has no ratio to a density.
            was_atom = column.prior.take(rows).is_atom(column.values[rows])
            terms = np.where(prior.is_atom(values) == was_atom, terms, -np.inf)
        if site in change.z and (moving := ~np.isnan(z := change.z[site][rows])).any():
            assert isinstance(prior, Ordered)
            self._coordinates_taken[events.ids] += moving.reshape(len(rows), -1).sum(axis=1)
            log_gains = np.where(moving, change.log_gains[site][rows] if site in change.log_gains else 0, 0)
            if prior.event_axes and not moving.all():
                # The other elements of a vector cannot keep their values, so they keep their coordinates.
                assert isinstance(column.prior, Ordered)
                z = np.where(moving, z, to_z(column.prior.take(rows), column.values[rows], rng))
                moving = np.broadcast_to(moving.any(axis=-1, keepdims=True), z.shape)
            values = np.where(moving, prior.from_z(np.where(moving, z, 0)), values)
            terms = np.where(moving, log_gains, terms)
        # A density that is not finite on either side gives no ratio, and the move is refused both ways.
        terms = np.where(terms < np.inf, terms, -np.inf)
        return Proposed(values, terms if terms.ndim == 1 else terms.reshape(len(rows), -1).sum(axis=1))

    def _has_same_prior(self, site: Site, rows: Array, events: Events) -> Array:
        old_prior = self._latents[site].prior
        if site != events.site or old_prior is None:
            return np.zeros(len(rows), dtype=bool)
        return (old_prior.given[0][rows] == events.dist.given[0]).reshape(len(rows), -1).all(axis=1)


class GivenDraws(ProposalState):
    """Answers a draw with the user's value for its name and iteration, whose log ratio is then log p(x).

    Other controlled draws are left to the `fallback`, which is told the given ones too. With no fallback, a draw that
    has no value is an error. Execution i takes row `first_row + i` of the values. If those are `unconstrained`
    coordinates u, the log ratio is log p(x) + log |dx/du|.
    """

    answers_uncontrolled = True

    def __init__(
        self, batch: Batch, named: NamedValues, first_row: int, fallback: ProposalState | None, unconstrained: bool
    ) -> None:
        super().__init__()
        self._unconstrained = unconstrained
        self._batch, self._named, self._first_row = batch, named, first_row
        self._needs_all, self._fallback = fallback is None, fallback or ProposalState()
        self.unknown_sites, self.subclass_use = self._fallback.unknown_sites, self._fallback.subclass_use
        self._iterations, self._elements_used = Counters(batch.size), Counters(batch.size)
        self._sites: dict[str, Site] = {}
        #: Whether every draw so far has been given.
        self.has_all = True

    def propose(
        self, draws: Sequence[Events], rng: np.random.Generator, fixed: Sequence[FixedValues | None]
    ) -> list[Proposed]:
        given, log_priors = zip(*(self._look_up(events, rng) for events in draws), strict=True)
        controlled = [index for index, events in enumerate(draws) if events.site.control]
        proposed = self._fallback.propose([draws[i] for i in controlled], rng, [given[i] for i in controlled])
        by_index, answers = dict(zip(controlled, proposed, strict=True)), []
        for index, (events, values, log_prior) in enumerate(zip(draws, given, log_priors, strict=True)):
            drawn, log_ratio = by_index[index] if index in by_index else from_prior(events, rng, values)
            answers.append(
                Proposed(drawn, log_ratio if values is None else np.where(values.rows, log_prior, log_ratio))
            )
        return answers

    def note_output(self, events: Events) -> None:
        self._fallback.note_output(events)

    def unused(self) -> dict[str, Array]:
        """For each name, which executions have not drawn all of the values that they were given."""
        rows = slice(self._first_row, self._first_row + self._batch.size)
        unused = {}
        for name, array in self._named.arrays.items():
            if name in self._sites:
                unused[name] = self._elements_used[name] < self._named.count(self._sites[name])[rows]
            else:
                has_rows = array.shape[:1] == (self._named.size,)
                is_blank = in_every_element(np.isnan(array[rows])) if has_rows else np.isnan(array).all()
                unused[name] = np.broadcast_to(~is_blank, self._batch.size)
        return unused

    def _look_up(self, events: Events, rng: np.random.Generator) -> tuple[FixedValues | None, Array]:
        """The values that are given for these events, and their log priors."""
        site, name, prior = events.site, events.site.label, events.dist
        iterations = self._iterations.advance(name, events.ids)
        support = support_of(type(prior), prior.names, prior.given) if self._unconstrained else None
        if support is not None:
            site = site._replace(shape=support.coordinate_shape(site.shape))
        values = np.full((len(events), *site.shape), np.nan)
        if name in self._named.arrays:
            self._sites[name] = site
            self._named.align(name, events.labels)
            if iterations.any():
                self._named.require_iterations(site)
            values = self._named.select(site, self._first_row + events.ids, iterations)
        is_given = in_every_element(~np.isnan(values))
        self.has_all &= bool(is_given.all())
        lacking = ~is_given if self._needs_all else ~is_given & ~in_every_element(np.isnan(values))
        if lacking.any():
            row, iteration = self._first_row + events.ids[lacking][0], iterations[lacking][0]
            raise ArgumentError(
                f"Row {row} has no whole value for {name!r}{f' in its iteration {iteration}' if iteration else ''}. "
                + (
                    "A density needs every draw, those with control=False too."
                    if self._needs_all
                    else "Give all of an array's elements, or none."
                )
            )
        if not is_given.any() or not math.prod(prior.shape):
            return None, np.zeros(len(events))
        if self._batch.depths[events.ids[is_given]].any():
            raise ArgumentError(
                f"{name!r} is drawn in a rejection loop, so it has no known density and cannot be given."
            )
        if not prior.has_likelihood:
            raise ArgumentError(
                f"{name!r} is drawn from an Exact real number, so it has no density and cannot be given."
            )
        self._elements_used[name][events.ids] += is_given * values[0].size
        drawn = prior.draw(rng)
        with np.errstate(all="ignore"):
            values, log_jacobian = (values, None) if support is None else support.constrain(values)
            log_prior = prior.log_prob(FixedValues(is_given, values).over(drawn)).reshape(len(events), -1).sum(axis=1)
            if log_jacobian is not None:
                log_prior = log_prior + log_jacobian.reshape(len(events), -1).sum(axis=1)
                # A coordinate far out rounds to the very edge of the support, where a density may be infinite.
                log_prior[is_given & ~(log_prior < np.inf)] = -np.inf
        # An execution of weight zero keeps a draw from the prior, which a network can be told.
        possible = FixedValues(is_given & (log_prior > -np.inf), values).over(drawn)
        return FixedValues(is_given, possible.astype(drawn.dtype)), log_prior
