"""Marked rejection loops under a proposal (Naderiparizi et al., 2022).

The accepted draws x have the density q(x) / q(A), where A is the event that a try is accepted. They should have
p(x) / p(A). So their weight is

    p(x) / q(x)  ×  K / N  ×  T,

where K of N extra tries from q are accepted, and M extra loops from p take a mean of T tries. Those estimate q(A) and
1 / p(A) without bias, and independently of x and of each other.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.execution import Batch, Counters, Events
from pyprob_like.inference.constraints import FixedValues
from pyprob_like.inference.proposals.state import Proposed, RewindableState, from_prior
from pyprob_like.traces import LOOP

#: After so many tries a loop goes on from the prior, which surely ends. It then needs no weight.
_MOST_TRIES = 100


class _LoopsAtDepth:
    """Each execution's loop at one depth. Its N extra tries come first, then its M extra loops, then the real one."""

    def __init__(self, size: int) -> None:
        #: The arrays below are its rows, so that a fork is one copy.
        self.table = np.zeros((9, size))
        #: The execution's log ratio when the loop began, and whether an outer loop was using the prior then.
        self.log_ratio_at_start, self.outer_uses_prior = self.table[:2]
        #: N, how many of those tries have been made, and K.
        self.extra_tries, self.extra_tries_made, self.extra_tries_accepted = self.table[2:5]
        #: M, how many of those loops have ended, and the tries that they have taken.
        self.extra_loops, self.extra_loops_ended, self.tries_in_extra_loops = self.table[5:8]
        self.real_tries = self.table[8]
        #: By prefix, the draws that stood when the loop began.
        self.counts_at_start = Counters(size)

    def in_extra_try(self, ids: Array) -> Array:
        return self.extra_tries_made[ids] < self.extra_tries[ids]

    def in_real_loop(self, ids: Array) -> Array:
        return self.extra_loops_ended[ids] == self.extra_loops[ids]

    def uses_prior(self, ids: Array) -> Array:
        """Whether the next try of each execution draws from the prior."""
        by_itself = np.where(self.in_real_loop(ids), self.real_tries[ids] >= _MOST_TRIES, ~self.in_extra_try(ids))
        return (self.outer_uses_prior[ids] > 0) | by_itself


class RejectionLoops:
    """Stands between the weighting handler and its proposal, which is made to forget each try that is undone.

    It changes the handler's `log_ratio` in place. Unless it `corrects`, there are no extra tries, and each try keeps
    its ratio, as if the loop were not marked.
    """

    def __init__(self, batch: Batch, proposal: RewindableState, log_ratio: Array, corrects: bool) -> None:
        self._batch, self._proposal, self._log_ratio, self._corrects = batch, proposal, log_ratio, corrects
        self._by_depth: list[_LoopsAtDepth] = []
        #: By prefix: the draws since the first loop began, and those of them that have not been undone.
        self._made, self._standing = Counters(batch.size), Counters(batch.size)
        self._uses_prior = np.zeros(batch.size, dtype=bool)

    def answer(self, events: Events) -> Array:
        """Say whether to make a try, at the start of a loop or at the end of a try."""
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
        self, draws: Sequence[Events], rng: np.random.Generator, fixed: Sequence[FixedValues | None]
    ) -> list[Proposed]:
        """As `ProposalState.propose`. The proposal is asked only for the tries that do not use the prior."""
        answers, places, asked, asked_fixed = [], [], [], []
        for events, values in zip(draws, fixed, strict=True):
            answers.append(from_prior(events, rng, values))
            counts = self._standing_counts(events)
            if (rows := ~self._uses_prior[events.ids]).any():
                places.append((answers[-1], rows))
                asked.append(replace(events.take(rows), counts=counts[rows]))
                asked_fixed.append(None if values is None else FixedValues(values.rows[rows], values.values[rows]))
        for (answer, rows), proposed in zip(places, self._proposal.propose(asked, rng, asked_fixed), strict=True):
            answer.values[rows], answer.log_ratio[rows] = proposed
        return answers

    def note(self, events: Events) -> None:
        """Count events that the proposal does not answer, since they may share a prefix with those that it does."""
        self._standing_counts(events)

    def fork(self, parents: Array, children: Array) -> None:
        """Give each child the loops of its parent."""
        self._uses_prior[children] = self._uses_prior[parents]
        for counters in (self._made, self._standing, *(loops.counts_at_start for loops in self._by_depth)):
            counters.fork(parents, children)
        for loops in self._by_depth:
            loops.table[:, children] = loops.table[:, parents]

    def _standing_counts(self, events: Events) -> Array:
        """Count these events, and give the address counts that they will have once undone tries are taken out."""
        prefix, ids = events.site.prefix, events.ids
        return events.counts - self._made.advance(prefix, ids) + self._standing.advance(prefix, ids)

    def _begin(self, depth: int, ids: Array, extra_sizes: Array) -> None:
        if depth == len(self._by_depth):
            self._by_depth.append(_LoopsAtDepth(self._batch.size))
        loops, needs_correction = self._by_depth[depth], self._corrects & ~self._uses_prior[ids]
        for outer in self._by_depth[:depth]:
            needs_correction &= outer.in_real_loop(ids)
        loops.table[:, ids] = 0
        loops.extra_tries[ids], loops.extra_loops[ids] = extra_sizes.T * needs_correction
        loops.log_ratio_at_start[ids], loops.outer_uses_prior[ids] = self._log_ratio[ids], self._uses_prior[ids]
        loops.counts_at_start.adopt(self._standing, ids)
        self._proposal.mark(ids, depth)

    def _end_try(self, depth: int, ids: Array, accepted: Array) -> Array:
        """Count a try, correct the weight if it ends the real loop, and else undo it. Returns which try again."""
        loops = self._by_depth[depth]
        in_extra_try, in_real_loop = loops.in_extra_try(ids), loops.in_real_loop(ids)
        in_extra_loop, again = ~(in_extra_try | in_real_loop), ~(in_real_loop & accepted)
        corrected = ids[~again & (loops.extra_tries[ids] > 0) & ~self._uses_prior[ids]]
        acceptance_rate = loops.extra_tries_accepted[corrected] / loops.extra_tries[corrected]
        mean_tries = loops.tries_in_extra_loops[corrected] / loops.extra_loops[corrected]
        with np.errstate(divide="ignore"):
            self._log_ratio[corrected] += np.log(acceptance_rate * mean_tries)

        loops.extra_tries_made[ids] += in_extra_try
        loops.extra_tries_accepted[ids] += in_extra_try & accepted
        loops.tries_in_extra_loops[ids] += in_extra_loop
        loops.extra_loops_ended[ids] += in_extra_loop & accepted
        loops.real_tries[ids] += in_real_loop
        self._uses_prior[ids] = np.where(again, loops.uses_prior(ids), loops.outer_uses_prior[ids] > 0)
        undone = ids[again]
        if self._corrects:
            self._log_ratio[undone] = loops.log_ratio_at_start[undone]
        self._standing.adopt(loops.counts_at_start, undone)
        self._proposal.rewind(undone, depth)
        return again
