"""The training loop on one rank, with its schedule and its logs.

The loop fetches a batch, learns from it, and now and then validates and saves a checkpoint. `SleepRun` and `WakeRun`
each fill in what a batch is. All randomness is a function of the seed, the rank and the position in the run, so a
checkpoint needs no generator and no queue.
"""

import math
import signal
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from pyprob_like.errors import SimulatorError, warn
from pyprob_like.parallel import DeferredSignals, child_seed, seed_sequence
from pyprob_like.progress import progress_bar
from pyprob_like.storage import PathLike
from pyprob_like.traces import Observations, Traces
from pyprob_like.training.checkpoints import CheckpointFile
from pyprob_like.training.learner import Learner, LearnerFactory, Trainable
from pyprob_like.training.options import Optimizer, RunOptions
from pyprob_like.training.ranks import ProcessGroup

BatchT = TypeVar("BatchT")

#: The independent streams of a run's seed. Two of them shuffle and split the real observations of a wake run.
HELD_OUT_STREAM, BATCH_STREAM, INITIAL_STREAM, _STEP_STREAM, ORDER_STREAM, SPLIT_STREAM, EMULATION_STREAM = range(7)

_FEWEST_VALIDATIONS = 10
#: Bounds on the steps between two validations. The first holds where passes over stored traces are shorter.
_FEWEST_STEPS_BETWEEN, _MOST_STEPS_BETWEEN = 10, 200


@dataclass
class Schedule:
    """How far a run has come, which decides its learning rate, when it validates, and when it ends.

    Positions count traces over all ranks, or in a wake run steps. The names of the fields are keys in checkpoints.
    """

    #: The length of the run as it was asked for.
    planned: int
    #: Where the run ends, which is before `planned` after an early stop.
    end: int
    done: int = 0
    #: The position of the last validation.
    validated: int = 0
    #: How many validations in a row did not improve, since traces began to repeat.
    stale: int = 0
    #: Where an early stop began.
    stopping_from: int | None = None

    @property
    def is_finished(self) -> bool:
        return self.done >= self.end

    def rate(self, optimizer: Optimizer, step_size: int) -> float:
        """The next step's learning rate. An early stop still takes it down to zero, where a network gains most."""
        if self.stopping_from is None:
            return optimizer.rate_at(self.done, self.planned, step_size)
        share_left = (self.end - self.done) / (self.end - self.stopping_from)
        return share_left * optimizer.rate_at(self.stopping_from, self.planned, step_size)

    def validation_is_due(self, step_size: int, pass_length: float) -> bool:
        """Whether to validate now. A run does so ten times or more, about once in each pass, and at its end."""
        steps = min(_MOST_STEPS_BETWEEN, math.ceil(self.planned / step_size / _FEWEST_VALIDATIONS))
        interval = min(steps * step_size, max(pass_length, _FEWEST_STEPS_BETWEEN * step_size))
        since = self.done - self.validated
        return since >= interval or (since > 0 and self.is_finished)

    def note_validation(self, improved: bool, pass_length: float, patience: int | None) -> None:
        """Record a validation. Once patience runs out, the run ends within two more intervals."""
        since = self.done - self.validated
        self.validated = self.done
        self.stale = 0 if improved or self.done <= pass_length else self.stale + 1
        if patience is not None and self.stale >= patience and self.stopping_from is None:
            self.stopping_from = self.done
            self.end = min(self.end, self.done + 2 * since)


class TensorBoardLog:
    """Writes scalars, and the speed of the run, against a position that counts `unit`s from `start`."""

    def __init__(self, log_dir: PathLike, start: int, unit: str) -> None:
        from torch.utils.tensorboard import SummaryWriter

        # A run that resumes hides whatever its last start logged after the checkpoint.
        self._writer: Any = SummaryWriter(str(log_dir), purge_step=start + 1 if start else None)
        self._unit = unit
        self._last_position, self._last_time = start, time.monotonic()

    def write(self, position: int, scalars: Mapping[str, float]) -> None:
        now = time.monotonic()
        speed = (position - self._last_position) / (now - self._last_time)
        for tag, value in (*scalars.items(), (f"{self._unit}_per_second", speed)):
            self._writer.add_scalar(tag, value, position)
        self._writer.flush()
        self._last_position, self._last_time = position, now

    def close(self) -> None:
        self._writer.close()


class TrainingRun(ABC, Generic[BatchT]):
    """One rank's part of a run. A subclass sets the attributes below, and writes the abstract methods."""

    #: What the progress bar and warnings call the run.
    _title: str
    #: What the schedule counts.
    _unit: str
    #: How many units one step takes.
    _step_size: int
    #: After how many units the training traces repeat.
    _pass_length: float
    #: How many units earlier runs have put into the history and the logs.
    _offset = 0
    _learner: Learner

    def __init__(self, planned: int, options: RunOptions, group: ProcessGroup, file: CheckpointFile | None) -> None:
        """Begin a run of `planned` units, or resume the one in `file`, which only rank 0 is given."""
        self._options = options
        self._group = group
        self._file = file
        #: The state that the run resumes from, if there is one.
        self._saved = saved = group.broadcast(file.read() if file else None)
        self._seed = group.broadcast(seed_sequence(saved["seed"] if saved else options.seed))
        self._schedule = Schedule(**saved["schedule"]) if saved else Schedule(planned, planned)
        self._log: TensorBoardLog | None = None
        self._signals = DeferredSignals(catch_termination=options.checkpoint is not None)

    @abstractmethod
    def _fetch(self) -> BatchT:
        """Get the next step's batch. This may take long, and may be interrupted."""

    @abstractmethod
    def _learn(self, batch: BatchT | None, rng: np.random.Generator) -> bool:
        """Take a step. If any rank has None for a batch, nothing changes and all return False."""

    @abstractmethod
    def _validate(self) -> None:
        """Measure the proposal, write the logs, and note the validation in the schedule."""

    @abstractmethod
    def _status(self) -> str:
        """The text beside the progress bar."""

    @abstractmethod
    def _result(self, after_error: bool) -> Trainable:
        """The proposal to return. After an error other ranks may be gone, so this must not wait for them."""

    def _expected_seconds(self) -> float | None:
        """About how long the whole run will take, if that is known before it has begun."""
        return None

    def run(self) -> Trainable:
        """Train until the run or the instalment ends, or a signal comes. Save the state, and return the proposal."""
        options, schedule, is_first_rank = self._options, self._schedule, self._group.rank == 0
        with ExitStack() as stack:
            stack.enter_context(self._signals)
            if options.log_dir is not None and is_first_rank:
                self._log = TensorBoardLog(options.log_dir, self._offset + schedule.done, self._unit)
                stack.callback(self._log.close)
            try:
                self._loop()
            except BaseException as error:
                if self._is_consistent():
                    self._save()
                if isinstance(error, SimulatorError):
                    error.network = self._result(after_error=True)
                raise
            was_saved = self._save()
            # Signals are still deferred here, since under Slurm a second SIGTERM follows from torchrun.
            signals = self._group.gather(self._signals.received)
            terminated, finished = signal.SIGTERM in signals, schedule.is_finished
            if any(signals) and (terminated or not finished) and is_first_rank:
                advice = f"The same call goes on from {self._file.path}." if self._file and was_saved else ""
                done = f"{schedule.done:,} of {schedule.end:,} {self._unit}"
                warn(f"{self._title} was interrupted after {done}. {advice or 'The best so far is kept.'}")
        if terminated:
            raise SystemExit(128 + signal.SIGTERM)
        if any(signals) and self._stop_after is not None and not finished:
            raise KeyboardInterrupt  # The caller would take a return for the end of an instalment, and go on.
        if finished and is_first_rank:
            self._learner.warn_of_problems()
        return self._result(after_error=False)

    def _loop(self) -> None:
        """Take steps until the end of the run or of the instalment, or until any rank gets a signal."""
        schedule = self._schedule
        show_progress = self._options.progress if self._group.rank == 0 else False
        with progress_bar(self._title, schedule.planned, show_progress, self._expected_seconds) as update:
            steps = 0
            while True:
                if schedule.validation_is_due(self._step_size, self._pass_length):
                    self._validate()
                update(schedule.done, self._status())
                if schedule.is_finished or steps == self._stop_after:
                    return
                if self._file:
                    self._file.save_if_due(self._state)
                batch = None
                with self._signals.interruptible():
                    batch = None if self._signals.received else self._fetch()
                if not self._learn(batch, np.random.default_rng(self._step_seed(_STEP_STREAM))):
                    return
                schedule.done = min(schedule.end, schedule.done + self._step_size)
                steps += 1

    def _make_learner(
        self, factory: LearnerFactory, first_traces: Callable[[], Traces], real_data: Sequence[Observations] = ()
    ) -> Learner:
        """Restore the checkpoint's learner, or create a new one."""
        if self._saved:
            return factory.restore(self._saved["learner"], self._group)
        return factory.create(self._group, first_traces, child_seed(self._seed, INITIAL_STREAM), real_data)

    def _step_seed(self, stream: int) -> np.random.SeedSequence:
        """The seed that a stream has for this rank at the present position."""
        return child_seed(child_seed(child_seed(self._seed, stream), self._group.rank), self._schedule.done)

    @property
    def _stop_after(self) -> int | None:
        return None if self._options.checkpoint is None else self._options.checkpoint.stop_after

    def _is_consistent(self) -> bool:
        """Whether no step is half applied, so that the state may be saved."""
        return self._learner.is_consistent

    def _state(self) -> dict[str, Any]:
        """What a checkpoint holds of the run."""
        return {"seed": self._seed.entropy, "schedule": asdict(self._schedule), "learner": self._learner.to_tree()}

    def _save(self) -> bool:
        return self._file is not None and self._file.save(self._state())
