"""The back end for a Python simulator that must run one execution at a time.

A round of one execution costs about as much as a round of a thousand. So an execution does not wait at a statement
whose answer is known: a tag, a factor, or an output or a draw of the `Forecast`. Those statements are queued. The
queues of executions that reach their end are kept back, and then handed over in lockstep, as if they had been
interleaved. Each answer that then comes is checked against the one that was taken.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.execution.backends import messages
from pyprob_like.execution.backends.greenlets import Greenlets, repeats_step
from pyprob_like.execution.backends.local_draws import LocalDraws, count_draws
from pyprob_like.execution.forecast import Forecast, OutputKey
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
_NOTHING_FORESEEN: Iterator[Any] = iter(())

#: A queued statement: its message; the reply that the execution went on with, which is None for a tag or a factor;
#: and the log of the local draws just before it. It is a plain tuple, because there is one for every statement.
_Statement = tuple[Message, Any, bytes | bytearray]


class SequentialGreenlets(Greenlets):
    """The `Executions` of a Python function, each of which runs to its end before the next starts."""

    has_costly_pauses = True

    def __init__(self, fn: Callable[[], Any], rng: np.random.Generator, ends_at_failure: bool) -> None:
        super().__init__(fn, False, rng, ends_at_failure=ends_at_failure)
        self._unstarted: deque[int] = deque()
        self._forecast = Forecast()
        #: For the running execution: its remaining foreseen statements, and how often it has reached each name.
        self._foreseen: Iterator[Step | OutputKey] = _NOTHING_FORESEEN
        self._iterations: dict[str, int] = {}
        #: The statements of each execution that are still to be answered. The execution is paused at the last of them.
        self._queues: dict[int, deque[_Statement]] = {}
        #: The executions that have returned, and whose queues are kept back; and the memory that the queues have taken
        #: since those were last handed over, counted in statements.
        self._kept_back: list[int] = []
        self._num_kept_back = 0

    def allow_local_draws(self, allows: Callable[[Site], bool] | None, rng: np.random.Generator) -> None:
        super().allow_local_draws(allows, rng)
        if allows is not None:
            self._begin_local_draws(LocalDraws(self._pause, allows, rng, _MOST_LOCAL_DRAWS))

    def set_forecast(self, forecast: Forecast) -> None:
        self._forecast = forecast

    def start(self, ids: Array) -> Round:
        self._unstarted.extend(ids.tolist())
        return self.resume([])

    def resume(self, answers: Sequence[Answer]) -> Round:
        moving = []
        for events, values in answers:
            for i, reply in zip(events.ids.tolist(), messages.scatter(values), strict=True):
                taken = (queue := self._queues[i]).popleft()[1]
                is_same = taken is None or (type(taken) in PLAIN_NUMBERS and taken == reply)
                if queue and not (is_same or same_values(taken, reply)):
                    raise RuntimeError(f"An execution went on from {events.site} with {taken}, and not with {reply}.")
                if queue or self._run(i, reply):
                    moving.append(i)
        while not (moving or self._running) and self._unstarted and self._num_kept_back < _MOST_KEPT_BACK:
            i = self._unstarted.popleft()
            self._spawn(i)
            self._queues[i], self._foreseen, self._iterations = deque(), self._forecast.statements_of(i), {}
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
        logs = {} if self._local_draws is None else self._local_draws.logs
        while reply is not _UNKNOWN:
            message = execution.switch(reply.copy() if type(reply) is np.ndarray else reply)
            if self.programs.is_used:
                message = self._pass_programs(np.array([i]), [message])[1][0]
            head, params, value = message
            reply = self._known_reply(message)
            if len(queue) >= _MOST_QUEUED:
                reply = _UNKNOWN
            if reply is not _UNKNOWN and not (value is None and PLAIN_NUMBERS.issuperset(map(type, params))):
                message = head, messages.snapshot(params), value if value is None else messages.snapshot(value)
            drawn = logs.pop(execution, b"")
            queue.append((message, reply, drawn))
            self._num_kept_back += 1 + len(drawn) // _BYTES_OF_A_STATEMENT
        if head is not messages.RETURNED:
            return True
        self._release(i)
        self._kept_back.append(i)
        return False

    def _unreported(self, i: int) -> int:
        return super()._unreported(i) + sum(1 + count_draws(drawn) for _, _, drawn in self._queues[i])

    def _known_reply(self, message: Message) -> Any:
        """The reply to a statement of the running execution, or `_UNKNOWN`. It counts them, so it must get each one."""
        head, params, value = message
        kind = head[0]
        if kind == TAG:
            return None
        if kind == FACTOR:
            return None if type(value) in PLAIN_NUMBERS and -math.inf < value < math.inf else _UNKNOWN
        label = head[2] or head[1]
        if kind not in (OBSERVE, SAMPLE, COVARIATE, LOOP) or not (isinstance(label, str) and isinstance(head[1], str)):
            return _UNKNOWN
        iteration = self._iterations.get(label, 0)
        self._iterations[label] = iteration + 1
        if kind in (OBSERVE, COVARIATE):
            if next(self._foreseen, None) != head[:3]:
                self._foreseen = _NOTHING_FORESEEN
            output = self._forecast.known_outputs.get(head)
            reply = None if output is None else output.value_at(iteration, params, value)
            return _UNKNOWN if reply is None else reply
        if kind == LOOP or (kind == SAMPLE and head[3]):
            step = next(self._foreseen, None)
            if isinstance(step, Step) and value is None and repeats_step(message, step):
                return messages.scatter(step.reply)[0]
            self._foreseen = _NOTHING_FORESEEN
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
