"""Find how long the arrays are that all executions share. A batch of such a size could be mistaken for them."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from pyprob_like import primitives
from pyprob_like.errors import Error
from pyprob_like.execution.batch import Batch
from pyprob_like.execution.interface import Executions, Limits, Simulator
from pyprob_like.execution.prior import run_forward
from pyprob_like.execution.vectorized.executions import VectorExecutions
from pyprob_like.execution.vectorized.lanes import Lanes, Parcel

#: Each shows the arrays that are as long as the other.
_WIDTHS = (23, 29)


def shared_lengths(fn: Callable[[], Any], limits: Limits) -> frozenset[int]:
    """From two calls with draws from the prior. Whatever goes wrong in them is left for the real work to report."""
    survey = _Survey(fn, limits)
    for width in _WIDTHS:
        with suppress(Error), Batch(survey, width, np.random.default_rng(0)) as batch:
            run_forward(batch)
    return frozenset(survey.lengths)


class _Survey(Simulator):
    def __init__(self, fn: Callable[[], Any], limits: Limits) -> None:
        self._fn, self.lengths = fn, set[int]()
        self._set_policy("discard", limits)

    @property
    def moves_as_one(self) -> bool:
        return True

    def open_executions(self, size: int, rng: np.random.Generator, forking: bool = False) -> Executions:
        lanes = Lanes(size, self.lengths.add)
        return VectorExecutions(lambda: self._run(lanes), lanes, self.lengths, rng, thorough=True, scans=False)

    def can_fork(self, size: int) -> bool:
        return False

    def _run(self, lanes: Lanes) -> Any:
        """The states of scans count too."""
        scan = primitives.scanner.get()
        assert scan is not None

        def look(state: Any) -> Any:
            with suppress(Exception):
                Parcel.of(state, lanes)
            return state

        primitives.scanner.set(lambda step, state, n: scan(lambda state, t: look(step(state, t)), state, n))
        return self._fn()
