"""Run the executions of a Python simulator in a process that can be killed, so that each has a timeout.

Nothing can interrupt a compiled library within its own process. So the simulator runs in a fork of the controller,
with a greenlet for each execution, and `WatchedProcess.execute` stands in for it: a function that passes on the
statements and their replies. The greenlet back end runs that like any other, with its forks and audits.

When an execution's time is up, an alarm raises an exception in it. If that has no effect, or leaves a child behind, the
process is killed with all that it started. The executions that were paused in it are then played back in a new one.
"""

import contextvars
import itertools
import os
import pickle
import signal
import sys
import threading
import time
import warnings
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from multiprocessing.connection import Connection, Pipe
from random import getrandbits  # Imported by name, so that `intercept` does not replace it.
from typing import Any, NoReturn

import numpy as np
from greenlet import getcurrent, greenlet
from threadpoolctl import threadpool_limits

from pyprob_like import noise, primitives
from pyprob_like.errors import warn
from pyprob_like.execution.backends import messages
from pyprob_like.execution.backends.greenlets import new_greenlet, unwind
from pyprob_like.execution.failures import ExecutionFailed, failure_of, where_raised
from pyprob_like.execution.interface import Assumption, Failure, Restart
from pyprob_like.execution.program_runs import RUN
from pyprob_like.global_generators import seed_globals
from pyprob_like.primitives import Message
from pyprob_like.programs.running import Supervisor, SupervisorLost, program_runner
from pyprob_like.programs.supervisor import describe_status, kill_group
from pyprob_like.traces.comparison import same_messages

#: How long an execution has to respond to its alarm, before its process is killed.
_GRACE_SECONDS = 0.5
#: How long a new process may take to get ready.
_START_SECONDS = 60.0
_OWN_GENERATOR_NOTICE = (
    "A simulator with a timeout runs in a copy of this process, so its own random generator starts from the same state "
    "in each call, and repeats its noise. Seed that generator with pp.seed() in each execution."
)
_OWN_GENERATOR_REMEDY = (
    "Its process had to be replaced, and in the new one the simulator's own random generator starts over, so noise "
    "would be repeated. Seed that generator with pp.seed() in each execution."
)


class _TimeIsUp(BaseException):
    """What the alarm raises. A simulator's `except Exception` does not catch it."""


@dataclass
class _Execution:
    """What the controller knows of an execution in the process."""

    key: int
    seconds_left: float
    #: The process in which it is paused, and the message at which it is.
    process: "_Process | None" = None
    message: Message | None = None
    #: The reply to each earlier message.
    replies: list[Any] = field(default_factory=list)


class WatchedProcess:
    """The process of one model, in which each execution may take `timeout` seconds. It is started when it is needed."""

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        #: Each thread has a `process` of its own.
        self._of_thread = threading.local()
        self._keys = itertools.count()
        #: The replies of an execution that returned, and whether it has shown that each process has the same noise.
        self._example: list[Any] | None = None
        self._repeats_noise: bool | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return WatchedProcess, (self.timeout,)

    def close(self) -> None:
        """Kill the process. The next one will have the simulator and its globals as they then are."""
        if (process := vars(self._of_thread).pop("process", None)) is not None:
            process.kill()

    def execute(self, fn: Callable[[], Any]) -> Any:
        """Run one execution of `fn` in the process, as if it ran here."""
        send, run_program = primitives.controller.get(), program_runner.get()
        assert send is not None
        assert run_program is not None
        execution, reply = _Execution(next(self._keys), self.timeout), None
        try:
            while True:
                head, _, value = message = self._advance(fn, execution, reply)
                if head == messages.RETURNED:
                    self._example = execution.replies if self._example is None else self._example
                    return value
                if head == messages.FAILED:
                    raise ExecutionFailed(value)
                if head == RUN:
                    allowed = min(value.timeout or np.inf, execution.seconds_left)
                    reply = run_program(replace(value, timeout=max(allowed, 1e-3)))
                    execution.seconds_left -= reply.seconds
                    if execution.seconds_left <= 0:
                        raise ExecutionFailed(Failure(f"{self._too_long}, in {value.program}"))
                else:
                    reply = send(message)
        finally:
            if execution.process is not None:
                execution.process.abandoned.append(execution.key)

    @property
    def _too_long(self) -> str:
        return f"did not end within its timeout of {self.timeout:g} seconds"

    def _advance(self, fn: Callable[[], Any], execution: _Execution, reply: Any) -> Message:
        """Start an execution or give it its reply, and return its next message."""
        process: _Process | None = getattr(self._of_thread, "process", None)
        if process is None or not process.is_ours:
            if self._repeats_noise is None and self._would_repeat_noise(fn):
                warn(_OWN_GENERATOR_NOTICE)
            process = self._of_thread.process = _Process(fn)
        if execution.process is not None:
            if execution.process is not process:
                played_back = process.play_back(execution.key, execution.replies, self.timeout)[-1]
                if execution.message is None or not same_messages(played_back, execution.message):
                    raise Restart(Assumption.REENTRANT)
            execution.replies.append(reply)
        started, execution.process = time.monotonic(), process
        execution.message = head, params, value = process.step(execution.key, reply, execution.seconds_left)
        execution.seconds_left -= time.monotonic() - started
        if head != messages.FAILED:
            return execution.message
        if isinstance(value.cause, _TimeIsUp):
            value = Failure(f"{self._too_long}{value.reason}")
            if process.is_ours and process.has_children():
                process.kill()
        if not process.is_ours and self._would_repeat_noise(fn):
            value = value._replace(remedy=_OWN_GENERATOR_REMEDY)
        return head, params, value

    def _would_repeat_noise(self, fn: Callable[[], Any]) -> bool:
        """Whether the simulator has noise that differs between executions, but starts alike in each fork."""
        if self._example is None or self._repeats_noise is not None:
            return bool(self._repeats_noise)
        histories = []
        for count in (2, 1):
            process = _Process(fn, global_seed=0)
            histories += [process.play_back(next(self._keys), self._example, self.timeout) for _ in range(count)]
            process.kill()
            if _same_histories(histories[0], histories[1]):
                break
        self._repeats_noise = len(histories) == 3 and _same_histories(histories[0], histories[2])
        return self._repeats_noise


def _same_histories(a: Sequence[Message], b: Sequence[Message]) -> bool:
    return len(a) == len(b) and all(map(same_messages, a, b))


class _Process:
    """A fork of this process that runs executions of `fn`. A `global_seed` gives them all one seed."""

    def __init__(self, fn: Callable[[], Any], global_seed: int | None = None) -> None:
        #: The keys of executions that the process is to forget, which go with the next message.
        self.abandoned: list[int] = []
        self._global_seed, self._controller_pid = global_seed, os.getpid()
        supervisor = Supervisor.of_this_thread()
        self._connection, child_end = Pipe()
        _flush_output()
        # Python warns that other threads may hold locks. If one does, the execution that needs it runs out of time.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            self._pid = os.fork()
        if not self._pid:
            self._connection.close()
            _serve(fn, child_end)
        child_end.close()
        self.kill = weakref.finalize(self, _kill, self._pid, self._connection, supervisor, self._controller_pid)
        supervisor.send("guard", self._pid)
        # The time that it takes to get ready is no execution's. If it fails to, the first step says so.
        with suppress(EOFError, ConnectionError):
            if self._connection.poll(_START_SECONDS):
                self._connection.recv_bytes()

    @property
    def is_ours(self) -> bool:
        """Whether it is alive, and was not started by a process of which this is a fork."""
        return self.kill.alive and os.getpid() == self._controller_pid

    def step(self, key: int, reply: Any, seconds: float) -> Message:
        """Run an execution to its next message. If the process hangs or dies, it is killed and that is a failure."""
        # Only an execution's start uses the seed. The batch has seeded this process's global generator.
        seed = getrandbits(63) if self._global_seed is None else self._global_seed
        abandoned, self.abandoned, seconds = self.abandoned, [], max(seconds, 1e-3)
        try:
            self._connection.send((abandoned, key, reply, seconds, seed))
            if self._connection.poll(seconds + _GRACE_SECONDS):
                message: Message = self._connection.recv()
                return message
        except (EOFError, ConnectionError):
            return messages.FAILED, (), Failure(f"ended its process, which {describe_status(self.kill() or 0)}")
        except BaseException:
            self.kill()
            raise
        self.kill()
        return messages.FAILED, (), Failure(", in code that cannot be interrupted", _TimeIsUp())

    def play_back(self, key: int, replies: Sequence[Any], seconds: float) -> list[Message]:
        """Start an execution, give it these replies for as long as it takes them, and return its messages."""
        history = [self.step(key, None, seconds)]
        for reply in replies:
            if history[-1][0] in (messages.RETURNED, messages.FAILED):
                break
            history.append(self.step(key, reply, seconds))
        return history

    def has_children(self) -> bool:
        """Whether some process that it has started is still there."""
        return bool(_others_in_session(self._pid))


def _others_in_session(leader: int) -> list[int]:
    import psutil

    members = []
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            if pid != leader and os.getsid(pid) == leader and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                members.append(pid)
    return members


def _kill(pid: int, connection: Connection, supervisor: Supervisor, controller_pid: int) -> int | None:
    """Kill a process with all that it has started, and return its exit status."""
    connection.close()
    if os.getpid() != controller_pid:
        return None
    kill_group(pid)
    for member in (pid, *_others_in_session(pid)):
        with suppress(ProcessLookupError, PermissionError):
            os.kill(member, signal.SIGKILL)
    with suppress(SupervisorLost):
        supervisor.send("release", pid)
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def _flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()


# In the forked process.


def _serve(fn: Callable[[], Any], connection: Connection) -> NoReturn:
    """Run executions as the controller says, until it has gone. This never returns into the controller's own code."""
    try:
        os.setsid()
        signal.signal(signal.SIGALRM, partial(_raise_time_is_up, getcurrent()))
        # The threads of OpenMP do not survive a fork, and work that waited for them would hang.
        threadpool_limits(1, "openmp")
        context, pause = contextvars.copy_context(), getcurrent().switch
        context.run(primitives.controller.set, pause)
        context.run(program_runner.set, lambda request: pause((RUN, (), request)))
        context.run(primitives.scanner.set, None)
        executions: dict[int, greenlet] = {}
        connection.send_bytes(b"ready")
        while True:
            abandoned, key, reply, seconds, seed = connection.recv()
            for ended in abandoned:
                unwind(executions.pop(ended, None))
            if key not in executions:
                executions[key] = new_greenlet(partial(_execute, fn))
                executions[key].gr_context = context.copy()
                seed_globals(np.random.default_rng(seed))
            signal.setitimer(signal.ITIMER_REAL, seconds)
            message = executions[key].switch(reply)
            signal.setitimer(signal.ITIMER_REAL, 0)
            _flush_output()
            connection.send_bytes(_pickled(message))
    finally:
        os._exit(1)


def _raise_time_is_up(server: greenlet, number: int, frame: object) -> None:
    if getcurrent() is not server:  # Otherwise the execution has paused, just in time.
        raise _TimeIsUp


def _execute(fn: Callable[[], Any]) -> Message:
    try:
        return messages.RETURNED, (), fn()
    except _TimeIsUp as alarm:
        return messages.FAILED, (), Failure(where_raised(alarm), _TimeIsUp())
    except (Exception, SystemExit) as error:
        return messages.FAILED, (), failure_of(error)
    finally:
        noise.close_shortcuts()


def _pickled(message: Message) -> bytes:
    """Pickle a message. A failure goes without its exception if that cannot be sent."""
    import cloudpickle

    head, _, value = message
    if head is messages.FAILED:
        try:
            pickle.loads(pickled := pickle.dumps(message))
        except Exception:
            return pickle.dumps((head, (), value._replace(cause=None)))
        return pickled
    try:
        return pickle.dumps(message)
    except Exception:
        try:
            return cloudpickle.dumps(message)
        except Exception as error:
            remedy = "With a timeout, executions run in another process, so what they tag or return must be picklable."
            return pickle.dumps(
                (messages.FAILED, (), Failure(f"gave a value that cannot be sent: {error}", remedy=remedy))
            )
