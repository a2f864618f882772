"""Marked rejection loops under a proposal (Naderiparizi et al., 2022).

The accepted draws x have the density q(x) / q(A), where A is the event that a try is accepted. They should have
p(x) / p(A). So their weight is

    p(x) / q(x)  ×  K / N  ×  T,

where K of N more tries from q are accepted, and M more loops from p take a mean of T tries. Those estimate q(A) and
1 / p(A) without bias, and independently of x and of each other.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.execution import Batch, Counters, Events
from pyprob_like.inference.proposals.proposal import ProposalState, Proposed, from_prior
from pyprob_like.inference.script import FixedValues
from pyprob_like.traces import LOOP

#: After so many tries a loop goes on from the prior, which surely ends. It then needs no weight.
_MOST_TRIES = 100


class _Level:
    """For each execution, its loop at one depth. The N tries come first, then the M loops, and then the real one."""

    def __init__(self, size: int) -> None:
        self.table = np.zeros((9, size))
        self.log_ratio, self.n, self.m, self.trials, self.accepted, self.loops, self.turns, self.real, self.free = (
            self.table
        )
        self.counts = Counters(size)

    def is_trial(self, ids: Array) -> Array:
        return self.trials[ids] < self.n[ids]

    def is_real(self, ids: Array) -> Array:
        return self.loops[ids] == self.m[ids]

    def uses_prior(self, ids: Array) -> Array:
        return (self.free[ids] > 0) | np.where(self.is_real(ids), self.real[ids] >= _MOST_TRIES, ~self.is_trial(ids))


class Rejections:
    """Stands between a `Weigher` and its proposer, which is made to forget each try that is undone.

    Unless it `corrects`, there are no more tries than the loop's own, and each keeps its ratio, as if unmarked.
    """

    def __init__(self, batch: Batch, proposer: ProposalState, log_ratio: Array, corrects: bool) -> None:
        self._batch, self._proposer, self._log_ratio, self._corrects = batch, proposer, log_ratio, corrects
        self._levels: list[_Level] = []
        #: By prefix: the draws since the first loop began, and those of them that have not been undone.
        self._made, self._standing = Counters(batch.size), Counters(batch.size)
        self._uses_prior = np.zeros(batch.size, dtype=bool)

    def answer(self, events: Events) -> Array:
        """At the start of a loop or the end of a try: whether to make a try."""
        assert events.values is not None
        depths, again = self._batch.depths[events.ids], np.ones(len(events), dtype=bool)
        for depth in np.unique(depths).tolist():
            rows = depths == depth
            if events.site.kind == LOOP:
                self._begin(depth, events.ids[rows], events.values[rows])
            else:
                again[rows] = self._end_try(depth - 1, events.ids[rows], events.values[rows])
        self._batch.stop_impossible(events, np.where(again | (depths > 1), 0, self._log_ratio[events.ids]))
        return again

    def propose(
        self, draws: Sequence[Events], rng: np.random.Generator, given: Sequence[FixedValues | None]
    ) -> list[Proposed]:
        results, asked, parts, fixed = [], [], [], []
        for events, own in zip(draws, given, strict=True):
            results.append(from_prior(events, rng, own))
            counts = self._counts(events)
            if (rows := ~self._uses_prior[events.ids]).any():
                asked.append((results[-1], rows))
                parts.append(replace(events.take(rows), counts=counts[rows]))
                fixed.append(None if own is None else FixedValues(own.rows[rows], own.values[rows]))
        for (result, rows), proposed in zip(asked, self._proposer.propose(parts, rng, fixed), strict=True):
            result.values[rows], result.log_ratio[rows] = proposed
        return results

    def note(self, events: Events) -> None:
        """Events that the proposer does not answer may share a prefix with those that it does."""
        self._counts(events)

    def fork(self, parents: Array, children: Array) -> None:
        self._uses_prior[children] = self._uses_prior[parents]
        for counters in (self._made, self._standing, *(level.counts for level in self._levels)):
            counters.fork(parents, children)
        for level in self._levels:
            level.table[:, children] = level.table[:, parents]

    def _counts(self, events: Events) -> Array:
        """As they will be once the undone tries are taken out."""
        prefix, ids = events.site.prefix, events.ids
        return events.counts - self._made.advance(prefix, ids) + self._standing.advance(prefix, ids)

    def _begin(self, depth: int, ids: Array, sizes: Array) -> None:
        if depth == len(self._levels):
            self._levels.append(_Level(self._batch.size))
        level, weighted = self._levels[depth], self._corrects & ~self._uses_prior[ids]
        for outer in self._levels[:depth]:
            weighted &= outer.is_real(ids)
        level.table[:, ids] = 0
        level.n[ids], level.m[ids] = sizes.T * weighted
        level.log_ratio[ids], level.free[ids] = self._log_ratio[ids], self._uses_prior[ids]
        level.counts.adopt(self._standing, ids)
        self._proposer.mark(ids, depth)

    def _end_try(self, depth: int, ids: Array, accepted: Array) -> Array:
        level = self._levels[depth]
        trial, real = level.is_trial(ids), level.is_real(ids)
        again, timed = ~(real & accepted), ~(trial | real)
        corrected = ids[~again & (level.n[ids] > 0) & ~self._uses_prior[ids]]
        with np.errstate(divide="ignore"):
            share, turns = level.accepted[corrected] / level.n[corrected], level.turns[corrected] / level.m[corrected]
            self._log_ratio[corrected] += np.log(share * turns)

        level.trials[ids] += trial
        level.accepted[ids] += trial & accepted
        level.turns[ids] += timed
        level.loops[ids] += timed & accepted
        level.real[ids] += real
        self._uses_prior[ids] = np.where(again, level.uses_prior(ids), level.free[ids] > 0)
        undone = ids[again]
        if self._corrects:
            self._log_ratio[undone] = level.log_ratio[undone]
        self._standing.adopt(level.counts, undone)
        self._proposer.rewind(undone, depth)
        return again
