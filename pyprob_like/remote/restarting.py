"""The back end for a PPX 1.0 program that can run only once: a fresh process for each execution.

While some processes run, as many again are starting for the executions that come next. So each needs its seed ahead of
time. If the command has a `{seed}`, that is an uncontrolled draw with which every execution begins, so the trace
records it and a replay has the same noise. Otherwise it comes from the batch's generator.
"""

from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.distributions import DiscreteUniform
from pyprob_like.execution import Answer, Round, messages
from pyprob_like.primitives import Message
from pyprob_like.remote.launcher import placeholders_in
from pyprob_like.remote.link import LARGEST_SEED, Link
from pyprob_like.remote.pool import ConnectionPool
from pyprob_like.remote.stock import StockExecutions
from pyprob_like.traces import SAMPLE
from pyprob_like.traces.traces import SEED

#: The message that `pp.seed` sends.
_SEED_DRAW: Message = (SAMPLE, SEED, SEED, False, DiscreteUniform, DiscreteUniform.names), (1, LARGEST_SEED), None


class RestartingExecutions(StockExecutions):
    """The `Executions` of a batch in which no process has a second run. An idle link has no process."""

    has_costly_pauses = False  # Beside the start of a process, they cost nothing.

    def __init__(self, pool: ConnectionPool, rng: np.random.Generator) -> None:
        super().__init__(pool, rng)
        self._seeds: dict[int, int] = {}
        #: The processes that were started for executions that have not begun, by id.
        self._ahead: dict[int, Link] = {}

    def start(self, ids: Array) -> Round:
        if len(ids) and "seed" in placeholders_in(self._pool.links[0].endpoint.command):
            round_ = Round()
            messages.gather(ids, [_SEED_DRAW] * len(ids), round_)
            return round_
        self._enqueue(ids, self._rng.integers(1, LARGEST_SEED, size=len(ids), endpoint=True))
        return self.resume([])

    def resume(self, answers: Sequence[Answer]) -> Round:
        for_processes = []
        for events, values in answers:
            # Only `start` makes the events of executions that have no process, so a group has all or none of those.
            if events.site.prefix == SEED and int(events.ids[0]) not in self._runs:
                self._enqueue(events.ids, values)
            else:
                for_processes.append(Answer(events, values))
        return super().resume(for_processes)

    def close(self, hurry: bool = True) -> None:
        try:
            self._pool.close()
        finally:
            super().close(hurry)

    def _enqueue(self, ids: Array, seeds: Array) -> None:
        self._unstarted.extend(ids.tolist())
        self._seeds.update(zip(ids.tolist(), map(int, seeds), strict=True))

    def _take_link(self) -> Link | None:
        for i in islice(self._unstarted, len(self._ahead), len(self._ahead) + len(self._idle_links)):
            self._ahead[i] = self._idle_links.popleft()
            self._ahead[i].begin_opening(self._seeds.pop(i))
        if 2 * len(self._runs) >= len(self._pool.links):
            return None
        link = self._ahead.pop(self._unstarted[0])
        self._pool.finish_opening(link)
        return link

    def _give_back(self, link: Link) -> None:
        link.close()
        super()._give_back(link)

    def _abandon(self, ids: Iterable[int]) -> None:
        """Stop these executions' processes, whether they run or were started ahead."""
        for i in ids:
            if link := (self._runs.pop(i).link if i in self._runs else self._ahead.pop(i, None)):
                self._give_back(link)
