"""The back end for a Python simulator that must run one execution at a time.

A round of one execution costs about as much as a round of a thousand. So an execution does not wait at a statement
whose answer is known: a tag, a factor, or an output or a draw that is `Expected`. Those statements are queued. The
queues of executions that reach their end are kept back, and then handed over in lockstep, as if they had been
interleaved. Each answer that then comes is checked against the one that was taken.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.execution.backends import messages
from pyprob_like.execution.backends.greenlets import Greenlets, repeats_step
from pyprob_like.execution.backends.local_draws import LocalDraws, count_draws
from pyprob_like.execution.expected import Expected
from pyprob_like.execution.interface import Answer, Round, Step
from pyprob_like.primitives import Message
from pyprob_like.traces import COVARIATE, FACTOR, LOOP, OBSERVE, SAMPLE, TAG, Site
from pyprob_like.traces.comparison import PLAIN_NUMBERS, same_values

#: An execution waits once it has queued so many statements, or made so many local draws, so that limits are checked.
_MOST_QUEUED, _MOST_LOCAL_DRAWS = 10_000, 20_000
#: The queues are handed over once they take the memory of so many statements, each of about so many bytes.
_MOST_KEPT_BACK, _BYTES_OF_A_STATEMENT = 200_000, 400
#: Stands for the reply of a statement that must wait for its answer.
_UNKNOWN = object()


class _Statement(NamedTuple):
    message: Message
    #: What the execution went on with. It is None if that has no meaning, as for a tag.
    reply: Any
    #: The log of the local draws just before it.
    drawn: bytes | bytearray


class _Progress:
    """How far the running execution has come through what is expected of it."""

    def __init__(self, draws: Iterator[Step]) -> None:
        self.draws = draws
        #: How often it has reached each name.
        self.iterations = Counter[str]()


class SequentialGreenlets(Greenlets):
    """The `Executions` of a Python function, each of which runs to its end before the next starts."""

    has_costly_pauses = True

    def __init__(self, fn: Callable[[], Any], rng: np.random.Generator, ends_at_failure: bool) -> None:
        super().__init__(fn, False, rng, ends_at_failure=ends_at_failure)
        self._unstarted: deque[int] = deque()
        self._expected, self._progress = Expected(), _Progress(iter(()))
        #: The statements of each execution that are still to be answered. It stands at the last of them.
        self._queues: dict[int, deque[_Statement]] = {}
        #: The executions that have returned, and whose queues are kept back; and about how much those hold.
        self._kept_back: list[int] = []
        self._num_kept_back = 0

    def allow_local_draws(self, allows: Callable[[Site], bool] | None, rng: np.random.Generator) -> None:
        super().allow_local_draws(allows, rng)
        if allows is not None:
            self._begin_local_draws(LocalDraws(self._pause, allows, rng, _MOST_LOCAL_DRAWS))

    def expect(self, expected: Expected) -> None:
        self._expected = expected

    def start(self, ids: Array) -> Round:
        self._unstarted.extend(ids.tolist())
        return self.resume([])

    def resume(self, answers: Sequence[Answer]) -> Round:
        moving = []
        for events, values in answers:
            for i, reply in zip(events.ids.tolist(), messages.scatter(values), strict=True):
                taken = self._queues[i].popleft().reply
                if self._queues[i] and not (taken is None or same_values(taken, reply)):
                    raise RuntimeError(f"An execution went on from {events.site} with {taken}, and not with {reply}.")
                if self._queues[i] or self._run(i, reply):
                    moving.append(i)
        while not (moving or self._running) and self._unstarted and self._num_kept_back < _MOST_KEPT_BACK:
            i = self._unstarted.popleft()
            self._spawn(i)
            self._queues[i], self._progress = deque(), _Progress(self._expected.draws_of(i))
            if self._run(i, self._execute):
                moving.append(i)
        if not moving:
            moving, self._kept_back, self._num_kept_back = self._kept_back, [], 0
        return self._hand_over([i for i in moving if i in self._queues])

    def kill(self, ids: Array) -> None:
        super().kill(ids)
        if not_started := {i for i in ids.tolist() if self._queues.pop(i, None) is None}:
            self._unstarted = deque(i for i in self._unstarted if i not in not_started)

    def _run(self, i: int, reply: Any) -> bool:
        """Run an execution for as long as its answers are known. Returns whether it needs the controller now."""
        execution, queue = self._running[i], self._queues[i]
        message = self._switch(i, reply)
        while len(queue) < _MOST_QUEUED and (reply := self._known_reply(message)) is not _UNKNOWN:
            head, params, value = message
            copied = head, messages.snapshot(params), value if value is None else messages.snapshot(value)
            queue.append(_Statement(copied, reply, self._take_log(execution)))
            message = self._switch(i, reply.copy() if type(reply) is np.ndarray else reply)
        queue.append(_Statement(message, None, self._take_log(execution)))
        self._num_kept_back += sum(1 + len(statement.drawn) // _BYTES_OF_A_STATEMENT for statement in queue)
        if message[0] is not messages.RETURNED:
            return True
        self._release(i)
        self._kept_back.append(i)
        return False

    def _switch(self, i: int, reply: Any) -> Message:
        """Give an execution a reply, run any programs that it then asks for, and return its next message."""
        message: Message = self._running[i].switch(reply)
        return self._pass_programs(np.array([i]), [message])[1][0] if self.programs.is_used else message

    def _unreported(self, i: int) -> int:
        queued = (1 + count_draws(statement.drawn) for statement in self._queues[i])
        return super()._unreported(i) + sum(queued)

    def _known_reply(self, message: Message) -> Any:
        """The reply to a statement of the running execution, or `_UNKNOWN`."""
        head, params, value = message
        kind, progress = head[0], self._progress
        if kind == TAG:
            return None
        if kind == FACTOR:
            return None if type(value) in PLAIN_NUMBERS and -math.inf < value < math.inf else _UNKNOWN
        label = head[2] or head[1]
        if kind not in (SAMPLE, OBSERVE, COVARIATE, LOOP) or not (isinstance(label, str) and isinstance(head[1], str)):
            return _UNKNOWN
        iteration = progress.iterations[label]
        progress.iterations[label] = iteration + 1
        if kind == OBSERVE:
            output = self._expected.outputs.get(head)
            reply = None if output is None else output.value_at(iteration, params, value)
            return _UNKNOWN if reply is None else reply
        if kind == LOOP or (kind == SAMPLE and head[3]):
            step = next(progress.draws, None)
            if step is not None and value is None and repeats_step(message, step):
                return messages.scatter(step.reply)[0]
            progress.draws = iter(())
        return _UNKNOWN

    def _hand_over(self, ids: list[int]) -> Round:
        """The round that has the first queued statement of each of these executions."""
        round_ = Round()
        if ids:
            statements, array = [self._queues[i][0] for i in ids], np.array(ids)
            sent, _, logs = zip(*statements, strict=True)
            if self._local_draws is not None:
                round_.drawn = self._local_draws.gather(array, logs)
            messages.gather(array, sent, round_)
            for i in (*round_.returned, *round_.failed):
                del self._queues[i]
                self._end(i)
        return round_
