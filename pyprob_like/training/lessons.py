"""What a step learns from, and what anything that learns a proposal must do."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.nn.scoring import Shown
from pyprob_like.traces import Traces

Fitted_co = TypeVar("Fitted_co", covariant=True)


class Examples(NamedTuple):
    """Their loss is -Σ weights × log q(draws | data), plus a constant. Weights are plain numbers, with no gradient."""

    traces: Traces
    weights: Array
    #: The data, unless they are the traces' own outputs.
    shown: Shown | None = None

    @classmethod
    def evenly(cls, traces: Traces, total: float = 1.0) -> "Examples":
        return cls(traces, np.full(len(traces), total / max(1, len(traces))))


class Validation(NamedTuple):
    """Mean losses for each trace."""

    training_loss: float
    loss: float
    by_name: dict[str, float]


class Learner(Protocol[Fitted_co]):
    """Fits a network or a guide over all ranks, and keeps the one that did best on held-out traces."""

    best_loss: float
    #: False while a step is half applied.
    is_whole: bool
    #: Of the steps since they were last taken by `take_mean`.
    losses: list[float]

    @property
    def fitted(self) -> Fitted_co:
        """As it is now."""

    def step(self, lesson: Sequence[Examples] | None, rate: float, rng: np.random.Generator) -> bool:
        """Learn from a lesson on each rank. If any has None, nothing changes, and all return False.

        A gradient that is not finite is not applied.
        """

    def validate(self, held_out: Traces) -> Validation:
        """Score it on the held-out traces of all ranks."""

    def align(self) -> None:
        """Take the first rank's values."""

    def report(self) -> None:
        """Warn of anything that the user should know, once the run has finished."""

    def best(self) -> Fitted_co:
        """The best that was validated, or else the latest. It is on the CPU, and has the history of the whole run."""

    def to_tree(self) -> dict[str, Any]: ...


def take_mean(losses: list[float]) -> float:
    """And empty the list."""
    mean = sum(losses) / len(losses) if losses else math.nan
    losses.clear()
    return mean
