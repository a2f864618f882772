"""Gradient steps on a simulator's own parameters θ."""

from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyprob_like.arrays import Array
from pyprob_like.errors import InferenceError, SimulatorError, warn
from pyprob_like.execution import Model, Step, messages
from pyprob_like.execution.backends.greenlets import Divergence, Greenlets
from pyprob_like.training.descent import Descent
from pyprob_like.training.team import Team
from pyprob_like.training.terms import Terms

#: Adam moves a parameter by at most about its rate in a step. One that has settled wanders by far less than this share
#: of that.
_STILL_MOVING = 0.4


class ModelLearner:
    """Minimises -Σ w̄ log p(x, y; θ), whose gradient estimates that of -log p(y; θ).

    Executions are replayed with their draws as constants, so these may be discrete and may steer the control flow.
    """

    def __init__(self, model: Model, parameters: Sequence[Tensor], team: Team, tree: dict[str, Any] | None) -> None:
        self._model, self.descent = model, Descent(parameters, team)
        #: The values when the second half of the run began, and the sum of the rates since.
        self._halfway: list[Array] | None = None
        self._travel = 0.0
        if tree is not None:
            self.descent.restore(tree)
            self._halfway, self._travel = tree["halfway"], tree["travel"]

    def gradients(self, histories: Sequence[tuple[list[Step], float]]) -> list[Tensor | None]:
        """Of the loss for these executions and weights."""
        terms = Terms(self.descent.parameters)
        with torch.enable_grad():
            for steps, weight in histories:
                _replay(self._model.execution_program(partial(terms.add, weight)), steps)
            return self.descent.gradients(-terms.total())

    def step(self, gradients: Sequence[Tensor | None], rate: float, share_done: float) -> None:
        if share_done >= 0.5:
            self._halfway, self._travel = self._halfway or self.descent.values(), self._travel + rate
        self.descent.step(gradients, rate)

    def report(self) -> None:
        """Once the run has finished."""
        self.descent.report("simulator")
        if self._halfway is not None and self.descent.distance(self._halfway) > _STILL_MOVING * self._travel:
            warn(
                "The simulator's parameters were still on their way in the second half of the run. Refine again, "
                "with more steps or a higher Wake.parameter_rate."
            )

    def to_tree(self) -> dict[str, Any]:
        return self.descent.to_tree() | {"halfway": self._halfway, "travel": self._travel}


def _replay(program: Callable[[], Any], steps: Sequence[Step]) -> None:
    with closing(Greenlets(program, interleave=False, rng=None)) as alone:
        try:
            (head, _, value), where = alone.replay(0, steps), ""
        except Divergence as divergence:
            (head, _, value), where = divergence.message, str(divergence)
    if head is messages.FAILED:
        raise SimulatorError(f"In a replay for its gradient, the simulator {value.reason}.") from value.cause
    if where or head is not messages.RETURNED:
        raise InferenceError(
            f"Fitting a simulator's parameters replays it, and a replay differed {where or 'at its end'}. It has "
            "randomness that bypasses sample, such as dropout, or keeps state between executions."
        )
