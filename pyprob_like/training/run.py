"""The training loop, on one rank. The sleep phase and wake-wake each fill in what a step is."""

import signal
from abc import ABC, abstractmethod
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from pyprob_like.errors import ArgumentError, SimulatorError, require_count, warn
from pyprob_like.inference import Guide
from pyprob_like.nn import Network
from pyprob_like.parallel import child_seed, seed_sequence
from pyprob_like.progress import progress_bar
from pyprob_like.storage import PathLike
from pyprob_like.training.checkpoints import Checkpoint, CheckpointFile
from pyprob_like.training.interruptions import Interruptions
from pyprob_like.training.lessons import Learner
from pyprob_like.training.monitor import Monitor
from pyprob_like.training.schedule import Schedule
from pyprob_like.training.team import Team

Batch = TypeVar("Batch")

#: The streams of a run's seed.
HELD_OUT, BATCHES, NETWORK, _STEPS = range(4)


@dataclass(frozen=True)
class Options:
    """The arguments that `train` and `refine` share."""

    seed: int | None
    log_dir: PathLike | None
    progress: bool | None
    checkpoint: Checkpoint | None

    @classmethod
    def checked(
        cls, seed: int | None, log_dir: PathLike | None, progress: bool | None, checkpoint: Checkpoint | PathLike | None
    ) -> "Options":
        if checkpoint is not None and not isinstance(checkpoint, Checkpoint):
            checkpoint = Checkpoint(checkpoint)
        if log_dir is not None and Path(log_dir).is_file():
            raise ArgumentError(f"log_dir must be a folder, and {log_dir} is a file.")
        return cls(None if seed is None else require_count("seed", seed, least=0), log_dir, progress, checkpoint)


class Run(ABC, Generic[Batch]):
    """All randomness is a function of the seed, the rank and the position, so a checkpoint needs no generator."""

    _title: str
    #: What the schedule counts, how many of those a step is, and after how many they repeat.
    _unit: str
    _stride: int
    _distinct: float
    #: Where the logs' horizontal axis stood before this run.
    _offset = 0
    _learner: Learner[Network | Guide]

    def __init__(self, planned: int, options: Options, team: Team, file: CheckpointFile | None) -> None:
        """Only rank 0 has a `file`."""
        self._options, self._team, self._file = options, team, file
        self._saved = saved = team.share(file.read() if file else None)
        self._seed = team.share(seed_sequence(saved["seed"] if saved else options.seed))
        self._schedule = Schedule(**saved["schedule"]) if saved else Schedule(planned, planned)
        self._monitor: Monitor | None = None
        self._signals = Interruptions(catch_termination=options.checkpoint is not None)

    @abstractmethod
    def _fetch(self) -> Batch:
        """The next step's. This may take long, and may be interrupted."""

    @abstractmethod
    def _learn(self, batch: Batch | None, rng: np.random.Generator) -> bool:
        """As `Learner.step`."""

    @abstractmethod
    def _validate(self, signals: Interruptions) -> None: ...

    @abstractmethod
    def _note(self) -> str:
        """For the progress bar."""

    @abstractmethod
    def _result(self, after_error: bool) -> Network | Guide:
        """After an error, other ranks may be gone."""

    def finish(self) -> Network | Guide:
        options, schedule = self._options, self._schedule
        with ExitStack() as stack:
            signals = stack.enter_context(self._signals)
            if options.log_dir is not None and self._team.rank == 0:
                self._monitor = Monitor(options.log_dir, self._offset + schedule.done, self._unit)
                stack.callback(self._monitor.close)
            try:
                self._loop(signals)
            except BaseException as error:
                if self._is_whole():
                    self._save()
                if isinstance(error, SimulatorError):
                    error.network = self._result(after_error=True)
                raise
            saved = self._save()
        received, finished = self._team.gather(signals.received), schedule.is_finished
        terminated = signal.SIGTERM in received
        if any(received) and (terminated or not finished) and self._team.rank == 0:
            more = f"The same call goes on from {self._file.path}." if self._file and saved else ""
            done = f"{schedule.done:,} of {schedule.end:,} {self._unit}"
            warn(f"{self._title} was interrupted after {done}. {more or 'The best so far is kept.'}")
        if terminated:
            raise SystemExit(128 + signal.SIGTERM)
        if any(received) and self._stop_after is not None and not finished:
            raise KeyboardInterrupt  # The caller would take a return for the end of an instalment, and go on.
        if finished and self._team.rank == 0:
            self._learner.report()
        return self._result(after_error=False)

    def _loop(self, signals: Interruptions) -> None:
        """Until the end of the run or of the instalment, or a signal on any rank."""
        schedule, team = self._schedule, self._team
        with progress_bar(self._title, schedule.planned, self._options.progress if team.rank == 0 else False) as update:
            steps = 0
            while True:
                if schedule.validation_is_due(self._stride, self._distinct):
                    self._validate(signals)
                update(schedule.done, self._note())
                if schedule.is_finished or steps == self._stop_after:
                    return
                if self._file:
                    self._file.save_if_due(self._state)
                batch = None
                with signals.allowed():
                    batch = None if signals.received else self._fetch()
                if not self._learn(batch, np.random.default_rng(self._step_seed(_STEPS))):
                    return
                schedule.done, steps = min(schedule.end, schedule.done + self._stride), steps + 1

    def _step_seed(self, stream: int) -> np.random.SeedSequence:
        return child_seed(child_seed(child_seed(self._seed, stream), self._team.rank), self._schedule.done)

    @property
    def _stop_after(self) -> int | None:
        return None if self._options.checkpoint is None else self._options.checkpoint.stop_after

    def _is_whole(self) -> bool:
        return self._learner.is_whole

    def _state(self) -> dict[str, Any]:
        return {"seed": self._seed.entropy, "schedule": asdict(self._schedule), "learner": self._learner.to_tree()}

    def _save(self) -> bool:
        return self._file is not None and self._file.save(self._state())
