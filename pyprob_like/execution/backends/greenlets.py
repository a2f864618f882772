"""The back end for ordinary Python simulators: each execution is a greenlet.

A statement builds a message and switches to the controller's greenlet, which pauses the execution. Once every execution
has paused, their messages are gathered into a round, and each greenlet is switched back to with its reply. A fork
plays back its parent's tape in a new greenlet. `Greenlets.replay` takes one execution through recorded steps, for the
audit and for gradients. An execution also pauses while a program runs for it, as `program_runs` describes. It does not
pause for the noise that `local_draws` can make.
"""

import contextvars
import gc
import operator
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from greenlet import GreenletExit, getcurrent, greenlet

from pyprob_like import noise, primitives
from pyprob_like.arrays import Array
from pyprob_like.errors import ReplayError
from pyprob_like.execution.backends import messages
from pyprob_like.execution.backends.local_draws import LocalDraws, count_draws
from pyprob_like.execution.backends.tape import ScalarTape
from pyprob_like.execution.failures import failure_of
from pyprob_like.execution.interface import Answer, Restart, Round, Step
from pyprob_like.execution.program_runs import RUN, ProgramRuns, RecordedRun
from pyprob_like.global_generators import seeded_globals
from pyprob_like.primitives import Message
from pyprob_like.programs.running import Outcome, Request, program_runner, run_now
from pyprob_like.traces import COVARIATE, SAMPLE, Site, comparison

#: A simulator with a bare `except` can swallow the exception that ends it, so that is thrown up to this many times.
_MAX_KILL_ATTEMPTS = 100
#: While a batch runs, the garbage collector waits for at least this many new objects.
_GC_THRESHOLD = 20_000
#: How many finished greenlets each thread keeps for later executions.
_MAX_IDLE_GREENLETS = 1024
#: An execution pauses after so many local draws, which bounds the memory that the logs of a batch take.
_MOST_LOCAL_DRAWS = 2000
#: How many frames of the C stack torch reads whenever it raises an error.
_BACKTRACE_DEPTH = 64


class Divergence(Exception):
    """A replay did not do what the recording did. Its text says where: "at observe 'y'"."""

    def __init__(self, where: str, message: Message) -> None:
        super().__init__(where)
        #: The message that the replay sent instead.
        self.message = message


class Greenlets:
    """The `Executions` of a Python function.

    Args:
        fn: The function that each execution calls.
        interleave: Whether the caller runs executions side by side.
        rng: Seeds the global generators until `close`. With None they and the garbage collector are left alone.
        forking: Whether each execution keeps a tape, so that it can be forked.
        checkpoint_scans: Whether tapes save the states of scans, once there has been a fork.
        ends_at_failure: Whether a failure ends the batch, so that a round should not wait for other programs then.
    """

    def __init__(
        self,
        fn: Callable[[], Any],
        interleave: bool,
        rng: np.random.Generator | None,
        forking: bool = False,
        checkpoint_scans: bool = False,
        ends_at_failure: bool = False,
    ) -> None:
        self._fn, self.interleave, self._forking = fn, interleave, forking
        self._checkpoint_scans, self._ends_at_failure = checkpoint_scans, ends_at_failure
        self.programs = ProgramRuns(interleave, self._unreported)
        self._wants_checkpoints = False
        self._tapes: dict[int, ScalarTape] = {}
        #: Whether some fork has started from the state of a scan.
        self.skipped_scan_steps = False
        self._running: dict[int, greenlet] = {}
        self._local_draws: LocalDraws | None = None
        #: Makes the `LocalDraws`, while those are allowed and have not begun.
        self._new_local_draws: Callable[[], LocalDraws] | None = None
        # Executions see the caller's context variables, such as NumPy's error state, and each has its own copy.
        self._context = contextvars.copy_context()
        self._pause = getcurrent().switch
        #: What statements call. It is `_pause`, with no Python frame in between, until local draws begin.
        self._send = partial(self._pause)
        self._context.run(primitives.controller.set, self._send)
        self._context.run(primitives.scanner.set, None)
        self._context.run(primitives.repeater.set, None)
        self._context.run(program_runner.set, partial(_wait_for_program, self.programs, self._pause))
        self._cleanup = ExitStack()
        self._cleanup.enter_context(noise.executions_in_this_thread())
        self._context.run(noise.renew_noise)
        if rng is not None:
            self._cleanup.enter_context(seeded_globals(rng))
            self._cleanup.enter_context(raised_gc_threshold())

    def allow_local_draws(self, allows: Callable[[Site], bool] | None, rng: np.random.Generator) -> None:
        """As `DrawsLocally` says. Only noise is drawn so, since other statements cost as little in a round."""

        def is_allowed_noise(site: Site) -> bool:
            return allows is not None and site.kind == SAMPLE and not site.control and allows(site)

        noise.point(self._send, self._pause)
        self._new_local_draws = allows and partial(LocalDraws, self._pause, is_allowed_noise, rng, _MOST_LOCAL_DRAWS)

    def start(self, ids: Array) -> Round:
        round_ = Round()
        if len(ids):
            self._gather(ids, [self._spawn(i).switch(self._execute) for i in ids.tolist()], round_)
        return round_

    def resume(self, answers: Sequence[Answer]) -> Round:
        round_, running = Round(), self._running
        if answers:
            sent: list[Message] = []
            for events, values in answers:
                # Each switch delivers a reply and returns the next message. `map` keeps this hot loop in C.
                sent += map(greenlet.switch, map(running.__getitem__, events.ids.tolist()), messages.scatter(values))
            ids = answers[0].events.ids if len(answers) == 1 else np.concatenate([a.events.ids for a in answers])
            self._gather(ids, sent, round_)
        elif self.programs.waiting:
            self._gather(np.zeros(0, dtype=int), [], round_)
        return round_

    def fork(self, parents: Array, children: Array) -> int:
        self._wants_checkpoints = self._checkpoint_scans
        full_replays = 0
        for parent, child in zip(parents.tolist(), children.tolist(), strict=True):
            tape = self._tapes[parent].copy()
            if self.programs.recorded:
                self.programs.recorded[child] = self.programs.recorded.get(parent, ())
            head, _, value = self._spawn(child, tape).switch(self._execute)
            self.skipped_scan_steps |= tape.skipped_scan_steps
            full_replays += not tape.skipped_scan_steps
            if head is messages.DIVERGED:
                raise ReplayError.at(value)
            if head is messages.RETURNED or head is messages.FAILED:
                raise ReplayError.at("its end" if head is messages.RETURNED else f"a point where it {value.reason}")
        return full_replays

    def replay(self, i: int, steps: Sequence[Step], runs: Sequence[RecordedRun] | None = None) -> Message:
        """Start execution `i`, take it through `steps`, and return the message at which it then stands.

        Raises `Divergence` at the first message that is not exactly the recorded event. With `runs`, it must ask for
        just those, and gets their outcomes. Without them its programs are run.
        """
        execution, recorded = self._spawn(i), iter(runs or ())

        def go_on(reply: Any) -> Message:
            message: Message = execution.switch(reply)
            while message[0] is RUN:
                if runs is None:
                    message = execution.switch(run_now(replace(message[2], keep_failed=False)))
                elif (run := next(recorded, None)) is not None and run.request == message[2]:
                    message = execution.switch(run.outcome)
                else:
                    raise Divergence(f"in the input of {message[2].program}", message)
            return message

        message = go_on(self._execute)
        for step in steps:
            if not repeats_step(message, step):
                raise Divergence(f"at {step.events.site}", message)
            if step.reply is not None:
                message = go_on(messages.scatter(step.reply)[0])
        return message

    def kill(self, ids: Array) -> None:
        killed = set(ids.tolist())
        self.programs.cancel(killed)
        for i in killed:
            self._end(i)

    def close(self, hurry: bool = True) -> None:
        with self._cleanup:
            self.programs.cancel(set(self._running))
            for i in list(self._running):
                self._end(i)
            self._tapes.clear()

    def _spawn(self, i: int, tape: ScalarTape | None = None) -> greenlet:
        """Prepare the greenlet of execution `i`. Switching to it with `_execute` starts the execution."""
        execution = self._running[i] = _acquire_greenlet()
        context = execution.gr_context = self._context.copy()
        if self._forking:
            tape = self._tapes[i] = tape or ScalarTape(self._send, lambda: self._wants_checkpoints)
            context.run(primitives.controller.set, tape.send)
            context.run(primitives.scanner.set, tape.scan)
            context.run(program_runner.set, partial(_wait_for_program, self.programs, tape.send))
        return execution

    def _execute(self) -> Message:
        """Run the simulator, inside an execution's greenlet, and return its last message."""
        try:
            return messages.RETURNED, (), messages.snapshot(self._fn())
        except Restart:
            raise
        except (Exception, SystemExit) as error:
            return messages.FAILED, (), failure_of(error)
        finally:
            if noise.shortcuts:
                noise.close_shortcuts()

    def _gather(self, ids: Array, sent: Sequence[Message], round_: Round) -> None:
        """Add messages to the round, and free the greenlets of the executions that have ended."""
        if self.programs.is_used:
            ids, sent = self._pass_programs(ids, sent)
        if self._local_draws is not None and self._local_draws.logs:
            round_.drawn = self._local_draws.gather(ids, [self._take_log(self._running[i]) for i in ids.tolist()])
        messages.gather(ids, sent, round_)
        for i in round_.returned:
            self._release(i)
        for i in round_.failed:
            self._end(i)
        # They slow every statement a little, so they begin only once the simulator has shown that it has noise.
        if self._new_local_draws and any(e.site.kind == SAMPLE and not e.site.control for e in round_.paused):
            self._begin_local_draws(self._new_local_draws())

    def _begin_local_draws(self, local_draws: LocalDraws) -> None:
        self._local_draws, self._new_local_draws = local_draws, None
        noise.point(self._send, local_draws.send)

    def _take_log(self, execution: greenlet) -> bytes | bytearray:
        """Remove and return the log of an execution's local draws."""
        return b"" if self._local_draws is None else self._local_draws.logs.pop(execution, b"")

    def _unreported(self, i: int) -> int:
        """How many events of a running execution no round has had yet."""
        return 0 if self._local_draws is None else count_draws(self._local_draws.logs.get(self._running[i], b""))

    def _pass_programs(self, ids: Array, sent: Sequence[Message]) -> tuple[Array, list[Message]]:
        """Run the programs that executions wait for, side by side, until each has sent a message of another kind."""
        arrived: dict[int, Message] = {}
        has_failure = False

        def take(i: int, message: Message) -> bool:
            head, params, value = message
            if head is RUN:
                self.programs.submit(i, value)
            elif head is messages.FAILED and not value.output and (runs := self.programs.recorded.get(i)):
                arrived[i] = head, params, value._replace(output=runs[-1].outcome.last_output())
            else:
                arrived[i] = message
            return head is messages.FAILED

        for i, message in zip(ids.tolist(), sent, strict=True):
            has_failure |= take(i, message)
        while self.programs.waiting and not (has_failure and self._ends_at_failure):
            has_failure |= take(*self.programs.resume_next(lambda i, outcome: self._running[i].switch(outcome)))
        return np.array(list(arrived)), list(arrived.values())

    def _end(self, i: int) -> None:
        if (execution := self._running.pop(i, None)) is not None:
            unwind(execution)
            self._take_log(execution)

    def _release(self, i: int) -> None:
        """Keep the greenlet of an execution that has returned for another."""
        _release_greenlet(self._running.pop(i))


def _wait_for_program(programs: ProgramRuns, send: Callable[[Message], Any], request: Request) -> Outcome:
    programs.note(request)
    outcome: Outcome = send((RUN, (), request))
    return outcome


def new_greenlet(fn: Callable[[], Any]) -> greenlet:
    """A greenlet that calls a function with no arguments, in which a library can take a backtrace of the C stack.

    Beyond a greenlet's first frame, that stack holds what other greenlets have left there, and reading on into it
    crashes the process. So the function is called through nested iterators, each of which adds one small frame.
    """

    def call_through_padding(*_ignored: object) -> Any:
        calls: Iterator[Any] = map(operator.call, [fn])
        for _ in range(_BACKTRACE_DEPTH):
            calls = islice(calls, None)
        return next(calls)

    return greenlet(call_through_padding)


def unwind(execution: greenlet | None) -> None:
    """End a paused greenlet by raising an exception in it, so that its `finally` blocks run."""
    for _ in range(_MAX_KILL_ATTEMPTS):
        if not execution:
            break
        execution.throw(GreenletExit)


def repeats_step(message: Message, step: Step) -> bool:
    """Whether a message is the recorded event, to the last bit."""
    (kind, prefix, name, control, family, names), params, value = message
    events, site = step.events, step.events.site
    if (kind, prefix, name or None, bool(control)) != site[:4]:
        return False
    if events.prior is not None:
        same_family = family is type(events.prior) and names == site.parameters
        if not (same_family and comparison.same_parameters(params, events.prior, step.row)):
            return False
    if events.values is None:
        # An inline proposal and the source of a covariate are no part of what the simulator means.
        return value is None or kind in (SAMPLE, COVARIATE)
    paused = messages.as_round(message).paused
    if not paused:
        return False
    replayed = np.full(site.shape, np.nan)[()] if paused[0].values is None else paused[0].values[0]
    return comparison.same_values(events.values[step.row], replayed)


@contextmanager
def raised_gc_threshold() -> Iterator[None]:
    """Collect garbage less often. A round's messages exceed the usual threshold, at a cost of a fifth of the time."""
    youngest, *older = gc.get_threshold()
    # A threshold of zero means that collection is off, and it stays so.
    gc.set_threshold(youngest and max(youngest, _GC_THRESHOLD), *older)
    try:
        yield
    finally:
        gc.set_threshold(youngest, *older)


class _IdleGreenlets(threading.local):
    """Finished greenlets that wait for another execution. A new one maps memory, which costs several statements."""

    def __init__(self) -> None:
        self.greenlets: list[greenlet] = []


_idle = _IdleGreenlets()


def _acquire_greenlet() -> greenlet:
    """An idle or a new greenlet. Switched to with a function, it calls that and switches back with the result."""
    if not _idle.greenlets:
        created = new_greenlet(_call_functions_forever)
        created.switch()
        return created
    reused = _idle.greenlets.pop()
    reused.parent = getcurrent()
    return reused


def _release_greenlet(finished: greenlet) -> None:
    """Make a greenlet idle once it has delivered its result. It keeps no reference to that execution."""
    finished.gr_context = None
    if len(_idle.greenlets) < _MAX_IDLE_GREENLETS:
        finished.switch()
        _idle.greenlets.append(finished)


def _call_functions_forever() -> None:
    while True:
        # The parent switches here with a function, which no variable holds on to after the call.
        last_message = getcurrent().parent.switch()()
        getcurrent().parent.switch(last_message)
        del last_message
