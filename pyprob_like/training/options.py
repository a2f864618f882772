"""The options of training, and their defaults. The command line reads them, so torch is not imported."""

import math
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Self

from pyprob_like.errors import ArgumentError, require_count
from pyprob_like.execution import DefaultInt
from pyprob_like.storage import PathLike

#: The default of `train`'s `num_traces`.
DEFAULT_TRACES = DefaultInt(100_000)
#: The default of `focus`'s `num_traces`. By default it has so many rounds, if each then has so many runs.
DEFAULT_FOCUS_TRACES, MOST_ROUNDS, FEWEST_TRACES_PER_ROUND = 10_000, 4, 250
#: The defaults of `refine`'s `steps`, `sleep_share` and `held_out`.
DEFAULT_STEPS, DEFAULT_SLEEP_SHARE, DEFAULT_HELD_OUT = 300, 0.5, 0.1

#: The learning rate rises during this share of a run.
_WARM_UP = 0.1
#: A step has a fixed cost, which a few traces of more than this many bytes outweigh.
HEAVY_BYTES = 10_000
#: The loss has a term for each draw. Where traces have fewer than this, more steps teach more than larger ones.
_FEW_DRAWS = 10
#: Batches shrink so that a run has the first number of steps, and grow once it has more than the second.
_FEWEST_STEPS, _ENOUGH_STEPS = 150, 3000


@dataclass(frozen=True)
class Optimizer:
    """The batch size, the learning rate and the early stopping of `train`.

    A network is trained by Muon for the matrices between hidden layers and Adam for the rest, on a one-cycle schedule.

    Args:
        batch_size: The number of traces in one step of one rank. By default it is 256, or 128 if they have few draws
            and 64 if they are large. A short run takes fewer, and a long one up to four times as many, and at most 512.
            Also by default, small traces from a simulator are joined by as many from earlier in the run.
        learning_rate: Adam's peak rate. By default it is 0.012, and lower for runs of more than 400 steps.
        patience: Once stored traces repeat, stop after this many validations in a row that bring no gain. None never
            stops.

    Example:
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")
        >>> pp.train(model, 500, optimizer=pp.Optimizer(batch_size=50, learning_rate=0.005), seed=0).finished
        True
    """

    batch_size: int | None = None
    learning_rate: float | None = None
    patience: int | None = 5

    def __post_init__(self) -> None:
        for name in ("batch_size", "patience"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, require_count(f"Optimizer.{name}", getattr(self, name)))
        if self.learning_rate is not None and not 0 < self.learning_rate < math.inf:
            raise ArgumentError(f"Optimizer.learning_rate must be positive, not {self.learning_rate!r}.")

    def batch_for(self, num_traces: int, ranks: int, draws_per_trace: float, bytes_per_trace: float) -> int:
        """The number of traces in one step, over all ranks, for a run of `num_traces`."""
        usual = 64 if bytes_per_trace > HEAVY_BYTES else 128 if draws_per_trace < _FEW_DRAWS else 256
        per_rank = num_traces // ranks
        largest = max(usual, min(4 * usual, 512, per_rank // _ENOUGH_STEPS))
        return ranks * (self.batch_size or min(largest, max(math.ceil(16 / ranks), per_rank // _FEWEST_STEPS)))

    def rate_at(self, done: int, num_traces: int, batch_size: int) -> float:
        """The learning rate after `done` traces: a straight rise, then half a cosine down to zero."""
        share, steps = done / num_traces, num_traces / batch_size
        peak = self.learning_rate or max(0.0005, 0.012 * min(1.0, math.sqrt(400 / steps)))
        if share < _WARM_UP:
            return peak * (0.04 + 0.96 * share / _WARM_UP)
        return peak * (1 + math.cos(math.pi * (share - _WARM_UP) / (1 - _WARM_UP))) / 2


@dataclass(frozen=True)
class Wake:
    """The sizes and rates of a step of `refine`. The sizes are those of one rank.

    Args:
        observations: The number of real observations in a step.
        executions: The number of importance samples for each real observation. Only the ELBO can do with one.
        sleep_traces: The number of simulated traces in a step.
        learning_rate: The peak rate for the network or the guide.
        parameter_rate: The peak rate for the simulator's parameters. By default it is 0.05, or 0.005 if they have more
            than 64 numbers.

    Example:
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")
        >>> wake = pp.Wake(observations=2, executions=16)
        >>> pp.refine(model, None, [{"y": 1}, {"y": 2}], steps=3, wake=wake, seed=0).refinement.steps
        3
    """

    observations: int = 8
    executions: int = 64
    sleep_traces: int = 128
    learning_rate: float = 0.004
    parameter_rate: float | None = None

    def __post_init__(self) -> None:
        for name, least in (("observations", 1), ("executions", 1), ("sleep_traces", 1)):
            object.__setattr__(self, name, require_count(f"Wake.{name}", getattr(self, name), least))
        for name in ("learning_rate", "parameter_rate"):
            if getattr(self, name) is not None and not 0 < getattr(self, name) < math.inf:
                raise ArgumentError(f"Wake.{name} must be positive, not {getattr(self, name)!r}.")


@dataclass(frozen=True)
class Checkpoint:
    """Where and when `train` or `refine` saves its state. If the file is there, the run goes on from it.

    Args:
        path: The checkpoint's file.
        seconds: The time between saves. There is also one at the end, at an error, and on Ctrl-C or SIGTERM.
        stop_after: Save and return after this many steps of this call, to train in instalments.

    Example:
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")
        >>> pp.train(model, 500, checkpoint=pp.Checkpoint("run.h5", stop_after=10), seed=0).finished
        False
        >>> pp.train(model, 500, checkpoint=pp.Checkpoint("run.h5"), seed=0).finished
        True
    """

    path: PathLike
    seconds: float = 300
    stop_after: int | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.seconds, Real) and 0 <= self.seconds <= math.inf):
            raise ArgumentError(f"Checkpoint.seconds must be a number that is not negative, not {self.seconds!r}.")
        if self.stop_after is not None:
            object.__setattr__(self, "stop_after", require_count("Checkpoint.stop_after", self.stop_after))


@dataclass(frozen=True)
class RunOptions:
    """The arguments that `train` and `refine` share, and pass on to the loop."""

    seed: int | None
    log_dir: PathLike | None
    progress: bool | None
    checkpoint: Checkpoint | None

    @classmethod
    def checked(
        cls, seed: int | None, log_dir: PathLike | None, progress: bool | None, checkpoint: Checkpoint | PathLike | None
    ) -> Self:
        """Check the arguments as a user gave them."""
        if checkpoint is not None and not isinstance(checkpoint, Checkpoint):
            checkpoint = Checkpoint(checkpoint)
        if log_dir is not None and Path(log_dir).is_file():
            raise ArgumentError(f"log_dir must be a folder, and {log_dir} is a file.")
        return cls(None if seed is None else require_count("seed", seed, least=0), log_dir, progress, checkpoint)
