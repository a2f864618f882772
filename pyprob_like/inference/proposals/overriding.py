"""What inline proposals and guides share: they answer some draws, and leave the others to another proposer."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.distributions import Distribution
from pyprob_like.execution import Events
from pyprob_like.inference.proposals.blend import Blend
from pyprob_like.inference.proposals.proposal import Description, ProposalState, Proposed
from pyprob_like.inference.script import FixedValues


class Offer(NamedTuple):
    """A batch of proposals for some rows of a group, with draws from them if those are made already."""

    rows: Array
    proposal: Distribution
    values: Array | None = None


class Overriding(ABC):
    """A `ProposalState`. The `inner` one is told every value, so that a network goes on from it.

    A user's proposal may leave the prior's support, which ends the execution, and a guide has one value for each
    address. Neither suits the extra tries of a marked rejection loop.
    """

    rewinds = False

    def __init__(self, inner: ProposalState, weighted: bool) -> None:
        self._inner, self._weighted, self.unknown = inner, weighted, inner.unknown

    @abstractmethod
    def _offers(self, events: Events, rng: np.random.Generator) -> Iterator[Offer]: ...

    def propose(
        self, draws: Sequence[Events], rng: np.random.Generator, given: Sequence[FixedValues | None]
    ) -> list[Proposed]:
        own = [self._answer(events, rng, scripted) for events, scripted in zip(draws, given, strict=True)]
        inner = self._inner.propose(draws, rng, [fixed for fixed, _ in own])
        return [
            Proposed(values, np.where(np.isnan(ours), theirs, ours))
            for (values, theirs), (_, ours) in zip(inner, own, strict=True)
        ]

    def note(self, events: Events) -> None:
        self._inner.note(events)

    def describe(self, events: Events) -> Description:
        return self._inner.describe(events)

    def fork(self, parents: Array, children: Array) -> None:
        self._inner.fork(parents, children)

    def mark(self, ids: Array, depth: int) -> None:
        self._inner.mark(ids, depth)

    def rewind(self, ids: Array, depth: int) -> None:
        self._inner.rewind(ids, depth)

    def _answer(
        self, events: Events, rng: np.random.Generator, given: FixedValues | None
    ) -> tuple[FixedValues | None, Array]:
        """The values that the inner proposer must take, and their log ratios: NaN where its own hold."""
        log_ratio = np.full(len(events), np.nan)
        # A prior that is an Exact real number has no density to compare, and one value to give.
        if not (offers := list(self._offers(events, rng))) or not events.dist.has_likelihood:
            return given, log_ratio
        values = events.dist.draw(rng) if given is None else given.over(events.dist.draw(rng))
        free = np.ones(len(events), dtype=bool) if given is None else ~given.rows
        for rows, proposal, offered in offers:
            blend = Blend(events.site.label, events.dist.take(rows), proposal, events.counts[rows], self._weighted)
            chosen = blend.choose(proposal.draw(rng) if offered is None else offered, values[rows], rng)
            chosen = FixedValues(free[rows], chosen).over(values[rows])
            log_ratio[rows] = blend.log_ratio(chosen)
            # An execution of weight zero keeps a draw from the prior, which a network can be told.
            values[rows] = FixedValues(log_ratio[rows] > -np.inf, chosen).over(values[rows])
        return FixedValues(~free | ~np.isnan(log_ratio), values), log_ratio
