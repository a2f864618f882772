"""The training loop, on one rank."""

import copy
import math
import signal
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass
from itertools import chain
from typing import Any

import numpy as np

from pyprob_like.errors import ArgumentError, InferenceError, SimulatorError, listed, suggest, warn
from pyprob_like.execution import Simulator, child_seed, seed_sequence
from pyprob_like.nn import Architecture, Network
from pyprob_like.progress import progress_bar
from pyprob_like.storage import PathLike
from pyprob_like.traces import Traces
from pyprob_like.training.batching import Batching
from pyprob_like.training.checkpoints import CheckpointFile
from pyprob_like.training.interruptions import Interruptions
from pyprob_like.training.learner import Learner
from pyprob_like.training.monitor import Monitor
from pyprob_like.training.optimizer import Optimizer
from pyprob_like.training.schedule import Schedule
from pyprob_like.training.sources import Source, possible, require_possible
from pyprob_like.training.team import Team

_TRACES_FOR_SCALING = 2048
#: The streams of a run's seed.
_HELD_OUT, _BATCHES, _NETWORK, _STEPS = range(4)


@dataclass(frozen=True)
class Plan:
    num_traces: int
    seed: int | None
    architecture: Architecture
    optimizer: Optimizer
    #: A network to go on from.
    network: Network | None
    #: For measuring ESS.
    model: Simulator | None
    log_dir: PathLike | None
    progress: bool | None
    stop_after: int | None


class Run:
    """All randomness is a function of the seed, the rank and the position, so a checkpoint needs no generator."""

    def __init__(self, source: Source, plan: Plan, team: Team, file: CheckpointFile | None) -> None:
        """Only rank 0 has a `file`."""
        self._source, self._plan, self._team, self._file = source, plan, team, file
        saved = team.share(file.read() if file else None)
        self._seed = team.share(seed_sequence(saved["seed"] if saved else plan.seed))
        self._schedule = schedule = Schedule(**saved["schedule"]) if saved else Schedule(*[plan.num_traces] * 2)
        self._held_out = possible(held_out := source.held_out(child_seed(self._seed, _HELD_OUT)))
        draws = (len(own.traces) for site, own in self._held_out.columns.items() if plan.architecture.is_proposed(site))
        usable, *totals = team.total([len(self._held_out), sum(draws), self._held_out.nbytes])
        if not usable:
            require_possible(held_out)
        size = plan.optimizer.batch_for(schedule.planned, team.size, *(total / usable for total in totals))
        if saved and saved["ranks"] == team.size:
            size = saved["batch_size"]  # The held-out traces of a dataset that has grown may suggest another.
        batching = team.share(Batching.fit(size // team.size, source, held_out))
        self._batch_size = size
        span = range(schedule.done // team.size, math.ceil(schedule.planned / team.size))
        self._stream = batching.batches(source, span, child_seed(self._seed, _BATCHES))
        self._batches: Iterator[Traces] = self._stream
        if saved:
            self._learner = Learner.from_tree(saved["learner"], self._held_out, team, plan.architecture.encoders)
            if saved["distinct"] != source.distinct:
                self._note_other_traces()
        else:
            self._learner = Learner(self._first_network().to(team.device), self._held_out, team)
            self._learner.validate()
        history = [] if plan.network is None else plan.network.history
        self._traces_before = int(history[-1]["traces"]) if history else 0
        self._monitor: Monitor | None = None

    def finish(self, catch_termination: bool) -> Network:
        plan, schedule = self._plan, self._schedule
        with ExitStack() as stack:
            stack.enter_context(closing(self._stream))
            signals = stack.enter_context(Interruptions(catch_termination))
            if plan.log_dir is not None and self._team.rank == 0:
                self._monitor = Monitor(plan.log_dir, self._traces_before + schedule.done, self._held_out, plan.model)
                stack.callback(self._monitor.close)
            try:
                self._loop(signals)
            except BaseException as error:
                if self._learner.is_whole:
                    self._save()
                if isinstance(error, SimulatorError):
                    error.network = self._result(validate=self._team.size == 1)
                raise
            saved = self._save()
        received, finished = self._team.gather(signals.received), schedule.done >= schedule.end
        terminated = signal.SIGTERM in received
        if any(received) and (terminated or not finished) and self._team.rank == 0:
            more = f"The same call goes on from {self._file.path}." if self._file and saved else ""
            done = f"{schedule.done:,} of {schedule.end:,}"
            warn(f"Training was interrupted after {done} traces. {more or 'The best network is kept.'}")
        if terminated:
            raise SystemExit(128 + signal.SIGTERM)
        if any(received) and plan.stop_after is not None and not finished:
            raise KeyboardInterrupt  # The caller would take a return for the end of an instalment, and go on.
        self._source.report()
        network = self._result(validate=True)
        own = [row["validation_loss"] for row in network.history if row["traces"] > self._traces_before]
        if plan.network is not None and finished and self._learner.best_loss not in own and self._team.rank == 0:
            warn("The network never did better than at the start, and comes back as it was. Train it for longer.")
        return network

    def _loop(self, signals: Interruptions) -> None:
        """Until the end of the run or of the instalment, or a signal on any rank."""
        plan, schedule, learner, team = self._plan, self._schedule, self._learner, self._team
        with progress_bar("Training", schedule.planned, plan.progress if team.rank == 0 else False) as update:
            steps = 0
            while True:
                if schedule.validation_is_due(self._batch_size, self._source.distinct):
                    self._validate(signals)
                update(schedule.done, f"loss {learner.best_loss:.3f}")
                if schedule.done >= schedule.end or steps == plan.stop_after:
                    return
                if self._file:
                    self._file.save_if_due(self._state)
                batch = None
                with signals.allowed():
                    batch = None if signals.received else next(self._batches)
                seed = child_seed(child_seed(child_seed(self._seed, _STEPS), team.rank), schedule.done)
                rate = schedule.rate(plan.optimizer, self._batch_size)
                if not learner.step(None if batch is None else possible(batch), rate, np.random.default_rng(seed)):
                    return
                schedule.done, steps = min(schedule.end, schedule.done + self._batch_size), steps + 1

    def _note_other_traces(self) -> None:
        schedule = self._schedule
        if schedule.done < schedule.end:
            self._learner.best_loss = math.inf  # Other traces may now be held out.
        if self._file is not None:
            warn(
                f"The number of stored traces has changed since {self._file.path} was saved. Its run keeps to its "
                f"plan, and has {schedule.end - schedule.done:,} traces to go. Delete it to make a new plan."
            )

    def _validate(self, signals: Interruptions | None) -> None:
        schedule, learner, before = self._schedule, self._learner, self._learner.best_loss
        found, traces = learner.validate(), self._traces_before + schedule.done
        learner.network.history.append(
            {"traces": traces, "training_loss": found.training_loss, "validation_loss": found.loss}
        )
        schedule.note_validation(found.loss < before, self._source.distinct, self._plan.optimizer.patience)
        if self._monitor is not None and signals is not None:
            with signals.allowed():
                self._monitor.log(traces, found, learner.network, is_last=schedule.done >= schedule.end)

    def _result(self, validate: bool) -> Network:
        if validate and (self._schedule.done > self._schedule.validated or not self._learner.network.history):
            self._validate(None)
        network = self._learner.best()
        network.finished = self._schedule.done >= self._schedule.end
        return network

    def _state(self) -> dict[str, Any]:
        place = {"seed": self._seed.entropy, "schedule": asdict(self._schedule), "distinct": self._source.distinct}
        place |= {"ranks": self._team.size, "batch_size": self._batch_size}
        return place | {"learner": self._learner.to_tree()}

    def _save(self) -> bool:
        return self._file is not None and self._file.save(self._state())

    def _first_network(self) -> Network:
        """Rank 0 builds it from its first traces. They are learned from too."""
        first: list[Traces] = []
        tree: dict[str, Any] = {}
        if self._team.rank == 0:
            for batch in self._stream:
                first.append(batch)
                if sum(map(len, first)) >= _TRACES_FOR_SCALING:
                    break
            rng = np.random.default_rng(child_seed(self._seed, _NETWORK))
            tree = _network_for(require_possible(Traces.concatenate(first)), self._plan, rng).to_tree()
        self._batches = chain(iter(first), self._stream)
        return Network.from_tree(self._team.share(tree), self._plan.architecture.encoders)


def _network_for(traces: Traces, plan: Plan, rng: np.random.Generator) -> Network:
    architecture = plan.architecture
    if plan.network is None:
        network = Network.for_traces(traces, architecture, rng)
    else:
        network = copy.deepcopy(plan.network)
        network.take_in(traces)
        outputs = dict.fromkeys(site.label for site in traces.columns if architecture.is_output(site))
        if unread := [name for name in outputs if name not in network.observed]:
            warn(f"The network cannot read {listed(map(repr, unread))}, which it was not built for. A new one could.")
    if absent := [name for name in architecture.observed if name not in network.observed]:
        raise ArgumentError(f"Architecture.observed has {listed(map(repr, absent))}, which the simulator never drew.")
    if absent := [name for name in (*architecture.sets, *architecture.encoders) if name not in network.observed]:
        raise ArgumentError(
            f"Architecture names {listed(map(repr, absent))}, which the simulator never emitted."
            f"{suggest(str(absent[0]), network.observed)}"
        )
    if not network.sites:
        raise InferenceError(
            f"There is nothing to learn: {network.model} made no controlled draw"
            f"{' besides those in Architecture.observed' if architecture.observed else ''}. "
            "Mark its latents with sample."
        )
    if blind := dict.fromkeys(site.label for site in network.sites if not network.proposes(site)):
        warn(
            f"No proposal can be learned for the prior of {listed(map(repr, blind))}, so it is drawn from itself. "
            "Weights stay right, but fewer samples are effective if the data say much about it. The page "
            "Simulators lists the priors that get a proposal."
        )
    if not network.observed:
        warn(
            f"{network.model} never called observe, so the network can learn only the prior. If data will be given to "
            "a sample, name it in Architecture(observed=...)."
        )
    return network
