"""`Executions` that are the lanes of one call. Execution i is lane i."""

from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ObservationError, ReplayError
from pyprob_like.execution.interface import Answer, Assumption, Events, Failure, Restart, Round
from pyprob_like.execution.vectorized import statements
from pyprob_like.execution.vectorized.call import Call, Entry, tape_for
from pyprob_like.execution.vectorized.lanes import Lanes, width_for
from pyprob_like.global_generators import seeded_globals
from pyprob_like.traces import OBSERVE, SAMPLE, TRY

_NO_CULPRIT = (
    "That was in a call for {count:,} executions, and running them again in smaller calls did not show which. A "
    "vectorized simulator must keep its executions apart, and draw only through sample."
)
_OUT_OF_STEP = (
    "The executions of a vectorized simulator pass different numbers of data, so SMC cannot pause them together. It "
    "now gets a call for each execution, which is far slower."
)


class VectorExecutions:
    """A lane whose execution has ended stays in the arrays, and is given another lane's values.

    When the call raises, smaller calls find out whose fault that is: all of them if `thorough`, and else the first.
    With `scans`, a fork starts from the state of a scan.
    """

    def __init__(
        self,
        fn: Callable[[], Any],
        lanes: Lanes,
        shared_lengths: Container[int],
        rng: np.random.Generator,
        thorough: bool,
        scans: bool,
    ) -> None:
        self._fn, self._lanes, self._shared_lengths = fn, lanes, shared_lengths
        self._thorough, self._scans, self._saving = thorough, scans, False
        self._live = np.zeros(lanes.width, dtype=bool)
        self._call: Call | None = None
        #: Whether some fork has started from the state of a scan.
        self.skipped = False
        self._settings = ExitStack()
        self._settings.enter_context(seeded_globals(rng))

    def start(self, ids: Array) -> Round:
        """All at once."""
        assert self._call is None
        self._live[ids] = True
        self._call = Call(self._fn, self._lanes)
        return self._report(self._call)

    def resume(self, answers: Sequence[Answer]) -> Round:
        call = self._call
        if call is None or call.pending is None or not self._live.any():
            return Round()
        waiting, kind = np.count_nonzero(self._live & call.active), call.pending.site.kind
        if sum(len(events) for events, _ in answers) < waiting:
            if answers:
                raise Restart(Assumption.REENTRANT, _OUT_OF_STEP)
            return Round()
        if kind == TRY:
            reply = np.zeros(self._lanes.width, dtype=bool)
        elif not answers:  # All who were still in a rejection loop have been killed.
            return self._report(self._start_over(call.tape, self._living()))
        elif kind in (SAMPLE, OBSERVE):
            reply = answers[0].values[:1].repeat(self._lanes.width, axis=0)
        else:
            reply = None
        if reply is not None:
            for events, values in answers:
                reply[events.ids] = values
        call.answer(reply)
        return self._report(call)

    def fork(self, parents: Array, children: Array) -> int:
        old = self._call
        if not len(parents):
            return 0
        assert old is not None
        assert old.pending is not None
        rows, self._saving = self._living(), self._scans
        rows[children], self._live[children] = parents, True
        new = self._start_over(old.tape, rows)
        if new.pending is None or not statements.agree(new.pending, old.pending.take(rows), self._live & new.active):
            raise ReplayError.at(old.pending.site)
        return 0 if new.skipped else len(children)

    def kill(self, ids: Array) -> None:
        self._live[ids] = False

    def close(self, hurry: bool = True) -> None:
        with self._settings:
            if self._call is not None:
                self._call.close()

    def _living(self) -> Array:
        """For each lane, itself or else a live one."""
        return np.where(self._live, np.arange(len(self._live)), self._live.argmax())

    def _start_over(self, tape: Sequence[Entry], rows: Array) -> Call:
        assert self._call is not None
        self._call.close()
        self._call = call = Call(self._fn, self._lanes, tape_for(tape, rows), self._saving)
        self.skipped |= call.skipped
        if call.diverged:
            raise ReplayError.at(call.diverged)
        return call

    def _report(self, call: Call) -> Round:
        round_ = Round()
        if call.failure is not None:
            call = self._recover(call, call.failure, round_)
        ids = np.flatnonzero(self._live & call.active)
        if call.results is not None:
            results = call.results if len(ids) == len(call.results) else [call.results[i] for i in ids.tolist()]
            round_.returned = dict(zip(ids.tolist(), results, strict=True))
            self._live[:] = False
        elif (events := call.pending) is not None and len(ids):
            own = events if len(ids) == len(events) else events.take(ids)
            round_.paused.append(Events(own.site, ids, own.prior, own.values, proposals=own.proposals))
        return round_

    def _recover(self, call: Call, failure: Failure, into: Round) -> Call:
        """Find the executions that fail, and go on without them."""
        ids = np.flatnonzero(self._live)
        try:
            for culprit, own in self._culprits(call.tape, ids):
                if isinstance(own.cause, ObservationError) and not own.reason:
                    raise own.cause
                into.failed[culprit], self._live[culprit] = own, False
                if not self._thorough:
                    return call
            if not self._live.any() or (call := self._start_over(call.tape, self._living())).failure is None:
                return call
        except ReplayError:
            pass
        if not failure.reason and failure.cause is not None:
            raise failure.cause
        into.failed = {int(ids[0]): failure._replace(remedy=_NO_CULPRIT.format(count=len(ids)))}
        self._live[:] = False
        return call

    def _culprits(self, tape: Sequence[Entry], ids: Array) -> Iterator[tuple[int, Failure]]:
        rows = np.resize(ids, width_for(len(ids), self._shared_lengths))
        with closing(Call(self._fn, Lanes(len(rows)), tape_for(tape, rows))) as call:
            if call.diverged:
                raise ReplayError.at(call.diverged)
            failure = call.failure
        if failure is not None and len(ids) == 1:
            yield int(ids[0]), failure
        elif failure is not None:
            for half in np.array_split(ids, 2):
                yield from self._culprits(tape, half)
