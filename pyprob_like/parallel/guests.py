"""Run batches in processes that are not ours: those of a user's executor."""

import threading
from typing import Any

from pyprob_like.execution import Simulator
from pyprob_like.parallel import fidelity
from pyprob_like.parallel.jobs import Task, perform
from pyprob_like.parallel.packing import unpack, unpack_anew

#: No word comes when a run has ended, so a model is let go after this long, with any programs that it launched.
_IDLE_SECONDS = 10.0


class _Lodging:
    """The one model that this process holds.

    Batches take turns, even where the executor has threads: they would share the simulator's globals and the global
    generators.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._packed = b""
        self._model: Simulator | None = None
        self._timer: threading.Timer | None = None

    def perform(self, model: bytes, settings: bytes, job: bytes, task: Task) -> Any:
        with self._lock:
            if self._timer is not None:
                self._timer.cancel()
            try:
                return perform(self._admit(model, settings), unpack(job), task)
            except BaseException:
                self._let_go()
                raise
            finally:
                self._timer = threading.Timer(_IDLE_SECONDS, self._expire)
                self._timer.daemon = True
                self._timer.start()

    def _admit(self, model: bytes, settings: bytes) -> Simulator:
        if self._model is None or model + settings != self._packed:
            self._let_go()
            self._model, self._packed = unpack_anew(model), model + settings
            fidelity.adopt(unpack(settings))
        assert self._model is not None
        return self._model

    def _expire(self) -> None:
        with self._lock:
            if self._timer is threading.current_thread():
                self._let_go()

    def _let_go(self) -> None:
        model, self._model = self._model, None
        if model is not None:
            model.abort_executions()


_lodging = _Lodging()


def perform_as_guest(model: bytes, settings: bytes, job: bytes, task: Task) -> Any:
    return _lodging.perform(model, settings, job, task)
