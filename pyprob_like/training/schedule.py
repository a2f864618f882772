"""How far a run has come: its learning rate, when it validates, and when it ends."""

import math
from dataclasses import dataclass

from pyprob_like.training.optimizer import Optimizer

_FEWEST_VALIDATIONS = 10
_FEWEST_STEPS_BETWEEN, _MOST_STEPS_BETWEEN = 10, 200


@dataclass
class Schedule:
    """Counts are of traces over all ranks, or in wake-wake of steps."""

    planned: int
    #: Less than planned, after an early stop.
    end: int
    done: int = 0
    validated: int = 0
    #: Validations in a row that did not improve, since traces began to repeat.
    stale: int = 0
    #: Where an early stop began.
    stopping_from: int | None = None

    @property
    def is_finished(self) -> bool:
        return self.done >= self.end

    def rate(self, optimizer: Optimizer, batch: int) -> float:
        """An early stop still takes the rate down to zero, because that is where a network gains most."""
        if self.stopping_from is None:
            return optimizer.rate_at(self.done, self.planned, batch)
        left = (self.end - self.done) / (self.end - self.stopping_from)
        return left * optimizer.rate_at(self.stopping_from, self.planned, batch)

    def validation_is_due(self, batch: int, distinct: float) -> bool:
        """Ten times in a run or more, and about once in each pass."""
        steps = min(_MOST_STEPS_BETWEEN, math.ceil(self.planned / batch / _FEWEST_VALIDATIONS))
        since = self.done - self.validated
        return since >= min(steps * batch, max(distinct, _FEWEST_STEPS_BETWEEN * batch)) or (
            since > 0 and self.is_finished
        )

    def note_validation(self, improved: bool, distinct: float, patience: int | None) -> None:
        since, self.validated = self.done - self.validated, self.done
        self.stale = 0 if improved or self.done <= distinct else self.stale + 1
        if patience is not None and self.stale >= patience and self.stopping_from is None:
            self.stopping_from, self.end = self.done, min(self.end, self.done + 2 * since)
