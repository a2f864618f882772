"""Run a simulator again along a trace that has been changed."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.distributions.kinds import Finite, Ordered
from pyprob_like.execution import Events
from pyprob_like.inference.methods.mh.coordinates import to_z
from pyprob_like.inference.proposals.proposal import Prior, Proposed
from pyprob_like.inference.script import Constraints, FixedValues
from pyprob_like.traces import Column, Site


@dataclass
class Change:
    """What a move does to the latents of each chain. Arrays are by site, in the shape of the site's values."""

    #: In place of the current values.
    values: dict[Site, Array] = field(default_factory=dict)
    #: Coordinates to take, under whatever prior the element then has. NaN where it keeps its value.
    z: dict[Site, Array] = field(default_factory=dict)
    #: What each element that takes a coordinate adds to the log acceptance ratio, if it is reached again.
    log_gains: dict[Site, Array] = field(default_factory=dict)
    #: The rows of a site that are drawn afresh.
    redrawn: dict[Site, Array] = field(default_factory=dict)
    #: Whether a category is drawn afresh when its prior has changed.
    redraws_categories: bool = False
    #: For each chain, the step before which missing outputs keep their values. By default all are drawn afresh.
    cuts: Array | None = None
    #: By prefix, for each chain: a count, and +1 to insert a turn there, -1 to remove one, or 0.
    shifts: dict[str, tuple[Array, Array]] = field(default_factory=dict)

    def old_counts(self, events: Events) -> Array:
        """The counts that these events had in the old trace. A turn that was inserted has -1."""
        if events.site.prefix not in self.shifts:
            return events.counts
        place, direction = (array[events.ids] for array in self.shifts[events.site.prefix])
        shifted = np.where((events.counts == place) & (direction > 0), -1, events.counts - direction)
        return np.where(events.counts < place, events.counts, shifted)


class Reuse(Prior):
    """The `ProposalState` that answers a draw from the old trace if that has its address, and from the prior if not.

    A draw from the prior cancels in the acceptance ratio, as does one that is dropped. So does one that keeps its
    coordinate. One that goes from the value x to x', most often the same, adds log p'(x') - log p(x), for its new prior
    p' and its old one p.
    """

    def __init__(self, script: Constraints, latents: Mapping[Site, Column], change: Change) -> None:
        self.unknown = Counter()
        self._script, self._latents, self._change = script, latents, change
        #: For each execution, how many elements have taken a coordinate.
        self.moved = np.zeros(len(script.traces), dtype=np.int64)
        self._log_priors: dict[Site, Array] = {}
        # A category is reused when their number changes, so that a mixture can gain or lose a component.
        self._alike: dict[Site, list[Site]] = {}
        for site in latents:
            self._alike.setdefault(site.any_size, []).append(site)

    def propose(
        self, draws: Sequence[Events], rng: np.random.Generator, given: Sequence[FixedValues | None]
    ) -> list[Proposed]:
        return [self._answer(events, rng) for events in draws]

    def _answer(self, events: Events, rng: np.random.Generator) -> Proposed:
        values, log_ratio = None, np.zeros(len(events))
        for site in self._alike.get(events.site.any_size, ()):
            rows, found = self._script.find(site, events.ids, self._change.old_counts(events))
            if self._change.redraws_categories and isinstance(events.prior, Finite):
                found &= self._has_same_prior(site, rows, events)
            if site in self._change.redrawn:
                found &= ~np.isin(rows, self._change.redrawn[site])
            if (count := np.count_nonzero(found)) == len(events):
                return self._reuse(site, rows, events, rng)
            if count:
                values = events.dist.draw(rng) if values is None else values
                values[found], log_ratio[found] = self._reuse(site, rows[found], events.take(found), rng)
        return Proposed(events.dist.draw(rng) if values is None else values, log_ratio)

    def _reuse(self, site: Site, rows: Array, events: Events, rng: np.random.Generator) -> Proposed:
        change, column, prior = self._change, self._latents[site], events.dist
        if site not in self._log_priors:
            assert column.prior is not None
            self._log_priors[site] = column.prior.log_drawn(column.values)
        values = change.values.get(site, column.values)[rows]
        with np.errstate(invalid="ignore"):
            terms = prior.log_drawn(values) - self._log_priors[site][rows]
        if site in change.z and (moving := ~np.isnan(z := change.z[site][rows])).any():
            assert isinstance(prior, Ordered)
            self.moved[events.ids] += moving.reshape(len(rows), -1).sum(axis=1)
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
        old = self._latents[site].prior
        if site != events.site or old is None:
            return np.zeros(len(rows), dtype=bool)
        return (old.given[0][rows] == events.dist.given[0]).reshape(len(rows), -1).all(axis=1)
