"""The batch size and the schedule of the learning rate."""

import math
from dataclasses import dataclass

from pyprob_like.errors import ArgumentError, require_count

_WARM_UP = 0.1
#: A step has a fixed cost, which a few heavy traces outweigh. And the loss has a term for each draw: where there are
#: few, more steps teach more than larger ones.
HEAVY_BYTES, _FEW_DRAWS = 10_000, 10
_FEWEST_STEPS, _ENOUGH_STEPS = 150, 3000


@dataclass(frozen=True)
class Optimizer:
    """Muon for the matrices between hidden layers and Adam for the rest, on a one-cycle schedule."""

    #: Traces in one step of one rank. By default 256, or 128 if they have few draws and 64 if they are large. A short
    #: run takes fewer, and a long one up to four times as many, and at most 512.
    batch_size: int | None = None
    #: Adam's peak rate. By default 0.012, and lower for runs of more than 400 steps.
    learning_rate: float | None = None
    #: Once stored traces repeat, stop after this many validations in a row that bring no gain. None never stops.
    patience: int | None = 5

    def __post_init__(self) -> None:
        for name in ("batch_size", "patience"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, require_count(f"Optimizer.{name}", getattr(self, name)))
        if self.learning_rate is not None and not 0 < self.learning_rate < math.inf:
            raise ArgumentError(f"Optimizer.learning_rate must be positive, not {self.learning_rate!r}.")

    def batch_for(self, num_traces: int, ranks: int, draws: float, nbytes: float) -> int:
        """Traces in one step, over all ranks, if each has about so many draws and bytes."""
        usual, own = 64 if nbytes > HEAVY_BYTES else 128 if draws < _FEW_DRAWS else 256, num_traces // ranks
        most = max(usual, min(4 * usual, 512, own // _ENOUGH_STEPS))
        return ranks * (self.batch_size or min(most, max(math.ceil(16 / ranks), own // _FEWEST_STEPS)))

    def rate_at(self, done: int, num_traces: int, batch: int) -> float:
        """The learning rate after `done` traces: a straight rise, then half a cosine down to zero."""
        share, steps = done / num_traces, num_traces / batch
        peak = self.learning_rate or max(0.0005, 0.012 * min(1.0, math.sqrt(400 / steps)))
        if share < _WARM_UP:
            return peak * (0.04 + 0.96 * share / _WARM_UP)
        return peak * (1 + math.cos(math.pi * (share - _WARM_UP) / (1 - _WARM_UP))) / 2
