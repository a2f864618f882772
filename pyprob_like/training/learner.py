"""The protocols between the training loop and what it fits.

Sleep and wake steps have one loss, -Σ w log q(draws | data), over `TrainingExamples`. They differ only in where the
traces and the weights come from. So the runs know nothing of what q is, and use it through two protocols:

- A `LearnerFactory` stands for what the caller asked to have fitted. It is made from the arguments of `train` or
  `refine`, before anything is simulated, and it creates a learner or restores one from a checkpoint.
- A `Learner` owns the proposal and its optimiser during a run. It takes gradient steps, and keeps the best so far.

A run makes these calls, on every rank and in the same order:

    learner = factory.restore(saved, group) if saved else factory.create(group, first_traces, seed)
    until the schedule ends:
        learner.step(examples, rate, rng)
        now and then: learner.validate(held_out) in a sleep run, or learner.synchronise() in a wake run
    return learner.best()

Rank 0 alone also calls `to_tree` for each checkpoint, and `warn_of_problems` at the end. To train another kind of
network, write these two classes for it. `NetworkLearner` and `GuideLearner` are the examples.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from pyprob_like.arrays import Array
from pyprob_like.inference import Refinement
from pyprob_like.nn import Architecture
from pyprob_like.nn.scoring import ConditioningData
from pyprob_like.traces import Observations, Traces
from pyprob_like.training.ranks import ProcessGroup

#: A new learner is given about this many traces, from which to fix its shapes and the scaling of its inputs.
TRACES_FOR_SCALING = 2048

#: A function that runs the backward pass of a loss.
Backward = Callable[[Tensor], None]


class TrainingExamples(NamedTuple):
    """Training examples, whose loss is -Σ weights × log q(draws | data), plus a constant."""

    traces: Traces
    #: Plain numbers with no gradient, of shape (traces,).
    weights: Array
    #: The data that q reads, unless they are the traces' simulated outputs.
    data: ConditioningData | None = None

    @classmethod
    def evenly(cls, traces: Traces, total: float = 1.0) -> "TrainingExamples":
        """Give the traces equal weights, which sum to `total`."""
        return cls(traces, np.full(len(traces), total / max(1, len(traces))))


class Validation(NamedTuple):
    """The mean losses of a trace, as one validation measured them."""

    #: The mean over the steps since the last validation.
    training_loss: float
    #: The mean over the held-out traces.
    loss: float
    #: The part of `loss` that the draws of each name have.
    by_name: dict[str, float]


class Trainable(Protocol):
    """A proposal that `train` and `refine` can return, such as a `Network` or a `Guide`. The run sets these fields."""

    history: list[dict[str, float]]
    finished: bool
    refinement: Refinement | None
    runs: int | None


class Learner(Protocol):
    """Fits one proposal over all ranks, and keeps the version that did best on held-out traces."""

    #: The lowest loss that `validate` has seen. A run resets it to infinity if its held-out traces change.
    best_loss: float
    #: False while a step is half applied. An error at such a time leaves the last checkpoint as it is.
    is_consistent: bool
    #: The training loss of each step since `pop_mean` last emptied the list.
    losses: list[float]

    @property
    def current(self) -> Trainable:
        """The proposal, which steps change in place. Sleep adds to its history."""

    def for_inference(self) -> Trainable:
        """The `current` proposal, or a copy of it on the CPU, where inference runs and whence workers can get it."""

    def step(
        self,
        examples: Sequence[TrainingExamples] | None,
        rate: float,
        rng: np.random.Generator,
        backward: Backward = Tensor.backward,
    ) -> bool:
        """Take one gradient step on the summed loss of the examples, averaged over the ranks.

        A rank that wants to stop passes None. Then nothing changes and every rank returns False; otherwise they return
        True. An empty list still takes part in the step. A gradient that is not finite is not applied.

        All randomness must come from `rng`, so that a resumed run repeats exactly. A learner whose factory
        `tunes_threads` runs its backward pass through `backward`, which may simulate the next batch meanwhile.
        """

    def note_structure(self, traces: Traces) -> None:
        """Take note of what traces have in common. They may include those that failed or were ruled out."""

    def validate(self, held_out: Traces) -> Validation:
        """Synchronise the ranks, score the proposal on the held-out traces of all, and keep it if it is the best."""

    def synchronise(self) -> None:
        """Give every rank the first rank's parameters, in case processors have rounded differently."""

    def best(self) -> Trainable:
        """The best proposal that was validated, or else the latest: on the CPU, with the history of the whole run."""

    def warn_of_problems(self) -> None:
        """Warn of anything that went wrong in a run that has finished, such as parameters that never moved."""

    def to_tree(self) -> dict[str, Any]:
        """The whole state as plain data, from which `LearnerFactory.restore` goes on to the last bit."""


class LearnerFactory(Protocol):
    """Stands for what is to be fitted, and makes its `Learner`."""

    @property
    def start(self) -> Trainable | None:
        """The proposal that the caller gave, or None if a new one is to be built."""

    @property
    def architecture(self) -> Architecture:
        """The user's options. Runs read which sites are observed and proposed, and whether there are encoders."""

    @property
    def tunes_threads(self) -> bool:
        """Whether a sleep run may put small steps on one thread, and overlap the backward pass of large ones."""

    def fingerprint(self) -> str | None:
        """A text that identifies `start`, so that the checkpoint of a run from another start is refused."""

    def create(
        self,
        group: ProcessGroup,
        first_traces: Callable[[], Traces],
        seed: np.random.SeedSequence,
        real_data: Sequence[Observations] = (),
    ) -> Learner:
        """Make the learner of a new run, with the same parameters on every rank.

        `first_traces` gives traces from the prior. It may run the simulator, so call it only if they are needed, once,
        and on rank 0. `real_data` are the observations that a wake run will learn from.
        """

    def restore(self, tree: dict[str, Any], group: ProcessGroup) -> Learner:
        """Make the learner of a resumed run, from what `Learner.to_tree` gave."""


def runs_after(start: Trainable | None, added: int) -> int | None:
    """The `runs` of a proposal that began as `start`, and has learned from so many more."""
    return added if start is None else None if start.runs is None else start.runs + added


def pop_mean(losses: list[float]) -> float:
    """Empty the list, and return the mean of what it held, or NaN if it held nothing."""
    mean = sum(losses) / len(losses) if losses else math.nan
    losses.clear()
    return mean
