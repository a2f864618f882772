"""`train`, the sleep phase: learn to propose the latents of simulated traces from their outputs.

This is inference compilation. A simulated trace is an exact posterior sample given its own outputs, so fitting
q(x | y) to such traces by maximum likelihood needs no weights and no likelihood.
"""

import math
import os
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import asdict, dataclass
from itertools import chain, islice
from numbers import Real
from typing import Any

import numpy as np
import torch

from pyprob_like.errors import ArgumentError, Error, NoLikelihood, SimulatorError, require_count, warn
from pyprob_like.execution import AnyModel, Restart, Simulator, as_model, simulate_batch
from pyprob_like.inference import Guide, as_guide
from pyprob_like.nn import Architecture, Network
from pyprob_like.nn.network import needs_deep_network
from pyprob_like.nn.packing import PackedTraces
from pyprob_like.nn.scoring import log_ratios
from pyprob_like.nn.threads import torch_threads
from pyprob_like.parallel import Runner, child_seed
from pyprob_like.programs import is_model_file
from pyprob_like.progress import progress_bar
from pyprob_like.storage import PathLike
from pyprob_like.traces import OBSERVE, Dataset, Traces
from pyprob_like.traces.by_name import outputs_of
from pyprob_like.training.checkpoints import CheckpointFile
from pyprob_like.training.data import (
    Batching,
    FreshTraces,
    OverlappedBatches,
    PendingStructure,
    StoredTraces,
    TraceSource,
    possible,
    require_possible,
)
from pyprob_like.training.emulation import MOST_SIMULATIONS, can_emulate, with_emulated_outputs
from pyprob_like.training.kept_simulations import KeptSimulations, keeps_simulations
from pyprob_like.training.learner import (
    TRACES_FOR_SCALING,
    Backward,
    LearnerFactory,
    Trainable,
    TrainingExamples,
    Validation,
    runs_after,
)
from pyprob_like.training.loop import BATCH_STREAM, EMULATION_STREAM, HELD_OUT_STREAM, Schedule, TrainingRun
from pyprob_like.training.network_learner import NetworkFactory, NetworkLearner
from pyprob_like.training.options import DEFAULT_TRACES, HEAVY_BYTES, Checkpoint, Optimizer, RunOptions
from pyprob_like.training.ranks import ProcessGroup, usable_device
from pyprob_like.training.replay import ReplayBuffer, is_worth_replaying
from pyprob_like.training.user_parameters import GuideFactory
from pyprob_like.training.wake_phase import WakePhase

#: The logs have the loss of at most so many names.
_MOST_NAMES_LOGGED = 100
#: For the logs, the effective sample size (ESS) is measured on so many held-out traces, with so many samples each.
_ESS_QUERIES, _ESS_SAMPLES = 4, 128
#: ESS is measured less often where its executions would be more than this share of the training traces.
_SHARE_FOR_ESS = 0.1
#: A step on a smaller batch takes one thread, and is too short to be worth overlapping.
_BYTES_FOR_THREADS = 100_000
#: Simulating a block costs by the sites that it reaches. With more than these, large blocks gain more than overlap.
_FEW_SITES = 256
#: By default, a deep network passes over stored traces so many times, or learns from so many if that is fewer.
_DEEP_PASSES, _MOST_DEEP_TRACES = 40, 1_000_000
#: A network has overfitted if its loss on so many training traces is so many nats below that on held-out ones.
_TRACES_FOR_GAP, _LEAST_GAP = 1000, 0.3


def train(
    model_or_traces: Simulator | Callable[[], Any] | Traces | PathLike,
    num_traces: int = DEFAULT_TRACES,
    *,
    seed: int | None = None,
    workers: int = 1,
    device: str | torch.device = "cpu",
    log_dir: PathLike | None = None,
    progress: bool | None = None,
    architecture: Architecture | None = None,
    optimizer: Optimizer | None = None,
    passes: float | None = None,
    checkpoint: Checkpoint | PathLike | None = None,
    network: Network | None = None,
    model: AnyModel | None = None,
    guide: Callable[[Any], Any] | None = None,
) -> Any:
    """Train a proposal network, and return it as it was when it did best on held-out traces.

    It minimises E[log p(x) - log q(x | y)] over latents x and outputs y from the simulator. Ctrl-C ends training
    early, and returns the best network so far. Under torchrun, all ranks train one network, and each returns it.

    If an output has no likelihood, the network's own draws may be the posterior. It is then larger, trains for longer,
    and keeps its coverage on held-out traces as `checks`. For one observation, `focus` makes more of the same runs.

    Args:
        model_or_traces: A simulator; or `Traces` from `simulate`, or the folder of a dataset. Stored traces are
            reused as needed, until the held-out loss stops falling.
        num_traces: How many traces to learn from, over all ranks. By default, at least all that are stored. Under
            100,000 runs of a simulator that is slow or has an `Exact` output are kept, and reused as stored ones are.
        seed: One seed gives one network, whatever the number of workers.
        workers: Processes that run the simulator.
        device: Where torch trains. The network is returned on the CPU.
        log_dir: A folder for TensorBoard logs.
        progress: Whether to show a bar on standard error. `None` shows one in a terminal or a notebook.
        architecture: The network's sizes, and how it reads the observations.
        optimizer: The batch size, the learning rate and the patience.
        passes: How often to go over the traces, at most. For stored ones it takes the place of `num_traces`. A
            simulator's are kept for it, unless it is 1.
        checkpoint: A file in which to save the run as it goes, and from which to resume it; or a `Checkpoint`.
            Simulations that are kept go into a folder of the same name, with ".traces" added.
        network: A network to train further. It is not changed.
        model: The simulator of stored traces, so that the effective sample size can be logged.
        guide: An `nn.Module` or a `Guide` to fit instead of a network. Its parameters change in place.

    Returns:
        A `Network`, or a `Guide` if one was given.

    Example:
        >>> def model():
        ...     mu = pp.sample(Normal(0, 1), name="mu")
        ...     pp.observe(Normal(mu, 1), name="y")
        >>> network = pp.train(model, 2000, seed=0)
        >>> posterior = pp.infer(model, {"y": 2}, network=network, num_samples=1000, seed=0)
        >>> round(float(posterior.mean("mu")))
        1
    """
    total = require_count("num_traces", num_traces)
    optimizer = optimizer or Optimizer()
    options = RunOptions.checked(seed, log_dir, progress, checkpoint)
    architecture = architecture_for(architecture, network)
    factory: LearnerFactory
    if guide is None:
        factory = NetworkFactory(architecture, network)
    else:
        factory = GuideFactory(architecture, _guide_to_fit(guide, network))
    given = as_model(model_or_traces) if is_model_file(model_or_traces) else model_or_traces
    given = Dataset.open(given) if isinstance(given, str | os.PathLike) else given
    group = ProcessGroup.join(usable_device(device))
    arguments: dict[str, Any] = {"num_traces": int(num_traces), "passes": passes, "seed": options.seed}
    arguments |= architecture.to_tree() | asdict(optimizer)
    _check_passes(passes)

    def fit(source: TraceSource, planned: int, simulator: Simulator | None, may_emulate: bool = False) -> Trainable:
        file = None
        if options.checkpoint is not None and group.rank == 0:
            is_stored = isinstance(source, StoredTraces)
            settings = arguments | {"using stored traces": is_stored, "the first network": factory.fingerprint()}
            file = CheckpointFile(options.checkpoint, source.origin(), settings)
        may_replay = guide is None and passes is None and optimizer.batch_size is None and group.size == 1
        run_settings = SleepSettings(planned, factory, optimizer, simulator, may_emulate, may_replay)
        return SleepRun(source, run_settings, options, group, file).run()

    def fit_stored(traces: Traces, num_traces: int, simulator: Simulator | None) -> Trainable:
        with closing(StoredTraces(traces, group, architecture)) as source:
            held_out = source.held_out(np.random.SeedSequence(0))
            is_deep = guide is None and (network.is_deep if network else needs_deep_network(held_out, architecture))
            return fit(
                source,
                _stored_total(num_traces, passes, source.num_distinct, is_deep),
                simulator,
                is_deep and passes is None and num_traces is DEFAULT_TRACES,
            )

    if isinstance(given, Traces):
        if workers != 1:
            raise ArgumentError("workers run a simulator, and stored traces need none. For more cores, use torchrun.")
        return fit_stored(given, num_traces, None if model is None else as_model(model))
    if model is not None:
        raise ArgumentError("model goes with stored traces, and the first argument is a simulator already.")
    simulator = as_model(given)
    with (
        closing(FreshTraces(simulator, workers, total, group, architecture)) as fresh,
        progress_bar("Training", total, options.progress if group.rank == 0 else False, fresh.expected_seconds),
    ):
        if not keeps_simulations(simulator, total, passes, options, group.size):
            fresh.time_simulator()
            return fit(fresh, total, simulator)
        simulations = KeptSimulations(simulator, total, workers, options)
        return _fit_kept(simulations, lambda traces: fit_stored(traces, DEFAULT_TRACES, simulator))


def _fit_kept(simulations: KeptSimulations, fit: Callable[[Traces], Trainable]) -> Trainable:
    """Make the simulations and fit to them. If an error cut them short, raise it, with what was learned."""
    traces = simulations.make()
    try:
        fitted = fit(traces)
    finally:
        simulations.note_training()
    fitted.finished = fitted.finished and simulations.stopped_by is None
    if isinstance(error := simulations.stopped_by, SimulatorError):
        error.network = fitted
        raise error
    return fitted


def _check_passes(passes: float | None) -> None:
    if passes is not None and not (isinstance(passes, Real) and 0 < passes < math.inf):
        raise ArgumentError(f"passes must be a positive number, not {passes!r}.")


def _guide_to_fit(given: Callable[[Any], Any], network: Network | None) -> Guide:
    if network is not None:
        raise ArgumentError("train fits a network or a guide, and not both at once.")
    if not (guide := as_guide(given)).parameters:
        raise ArgumentError(
            f"The guide {guide.name} has nothing to fit. Make it an nn.Module, or give Guide(fn, parameters=...)."
        )
    return guide


def _stored_total(num_traces: int, passes: float | None, num_distinct: float, is_deep: bool) -> int:
    """How many traces a run learns from, if `num_distinct` training traces are stored."""
    if passes is None and num_traces is DEFAULT_TRACES:
        return int(max(num_traces, num_distinct, is_deep * min(_DEEP_PASSES * num_distinct, _MOST_DEEP_TRACES)))
    if passes is None:
        return int(num_traces)
    if num_traces is not DEFAULT_TRACES:
        raise ArgumentError("Give num_traces or passes, and not both.")
    return math.ceil(passes * num_distinct)


def architecture_for(given: Architecture | None, network: Network | None) -> Architecture:
    """The architecture of the run: that of the network if there is one, and otherwise the given or the default."""
    if network is None:
        return given or Architecture()
    if not isinstance(network, Network):
        raise ArgumentError(f"network must be a Network, from train or load, not {network!r:.60}.")
    if given not in (None, network.architecture):
        raise ArgumentError("A network that is trained further keeps its architecture. Leave that argument out.")
    return network.architecture


@dataclass(frozen=True)
class SleepSettings:
    """What a sleep run is to do, once the arguments of `train` are checked."""

    num_traces: int
    factory: LearnerFactory
    optimizer: Optimizer
    #: The simulator with which the logs measure ESS, if it is at hand.
    model: Simulator | None
    #: Whether a run that overfits its stored traces may go on with emulated ones.
    may_emulate: bool
    #: Whether steps on small, fresh traces may learn from earlier batches too.
    may_replay: bool


class SleepRun(TrainingRun[Traces]):
    """A run whose batches are traces from the prior, with equal weights. It validates on held-out traces.

    If it stops early because the network has overfitted, it may start its schedule again, with emulated outputs.
    """

    _title = "Training"
    _unit = "traces"

    def __init__(
        self,
        source: TraceSource,
        settings: SleepSettings,
        options: RunOptions,
        group: ProcessGroup,
        file: CheckpointFile | None,
    ) -> None:
        super().__init__(settings.num_traces, options, group, file)
        saved, schedule, factory = self._saved, self._schedule, settings.factory
        self._source = source
        self._settings = settings
        self._pass_length = source.num_distinct

        held_out = source.held_out(child_seed(self._seed, HELD_OUT_STREAM))
        self._held_out = possible(held_out)
        packed = PackedTraces.of(self._held_out, factory.architecture.is_observed)
        columns = packed.draws
        num_usable, num_draws, num_bytes, num_held_out = group.sum(
            [len(self._held_out), sum(len(column.traces) for column in columns), self._held_out.nbytes, len(held_out)]
        )
        self._num_held_out = int(num_held_out)
        if not num_usable:
            require_possible(held_out)
        draws_per_trace, bytes_per_trace = num_draws / num_usable, num_bytes / num_usable

        self._step_size = settings.optimizer.batch_for(schedule.planned, group.size, draws_per_trace, bytes_per_trace)
        if saved and saved["ranks"] == group.size:
            # The held-out traces of a dataset that has grown may suggest another size.
            self._step_size = saved["batch_size"]
        batching = group.broadcast(Batching.fit(self._step_size // group.size, source, held_out))
        self._threads, self._overlaps = self._plan_threads(bytes_per_trace, batching.size, len(packed.sites))
        self._backward: Backward = torch.Tensor.backward
        self._batching = batching
        self._replay = None
        is_fresh, architecture = math.isinf(source.num_distinct), factory.architecture
        if settings.may_replay and is_fresh and is_worth_replaying(self._held_out, schedule.planned, architecture):
            self._replay = ReplayBuffer(batching.size, architecture.is_observed, saved["replay"] if saved else None)
        self._pending_structure = PendingStructure()
        self._is_emulating: bool = bool(saved and saved.get("emulating"))
        self._stream = self._read_batches()
        self._batches: Iterator[Traces] = self._stream

        if saved:
            self._offset = saved["offset"]
        elif factory.start is not None and factory.start.history:
            self._offset = int(factory.start.history[-1]["traces"])
        self._ess_measured_at = schedule.done
        self._learner = self._make_learner(factory, self._peek_first_traces)
        if not saved:
            self._learner.validate(self._held_out)
        elif saved["distinct"] != source.num_distinct:
            self._note_changed_dataset()

    def _read_batches(self) -> Generator[Traces, None, None]:
        """The batches from the present position on. An emulator is fitted anew from the seed, and so is never saved."""
        source, schedule, ranks = self._source, self._schedule, self._group.size
        if self._is_emulating:
            network, rng = self._learner.current, np.random.default_rng(child_seed(self._seed, EMULATION_STREAM))
            assert isinstance(network, Network)
            assert network.structure is not None
            with torch_threads(1):
                traces = with_emulated_outputs(
                    self._first_traces(MOST_SIMULATIONS), self._held_out, network.structure, rng
                )
            source = StoredTraces(traces, self._group, network.architecture, holds_out=False)
        span = range(schedule.done // ranks, math.ceil(schedule.planned / ranks))
        yield from self._batching.batches(source, span, child_seed(self._seed, BATCH_STREAM))

    def _first_traces(self, most: int) -> Iterator[Traces]:
        """Up to so many of the stored training traces, of which those that are not `possible` are left out."""
        blocks = self._source.blocks(range(int(min(most, self._pass_length))), child_seed(self._seed, EMULATION_STREAM))
        return filter(len, map(possible, blocks))

    def _plan_threads(self, bytes_per_trace: float, batch_size: int, num_sites: int) -> tuple[int, bool]:
        """How many threads a step takes, and whether the next batch is simulated during its backward pass.

        Neither depends on timing or on the workers, because threads change the last bits of a result.
        """
        factory = self._settings.factory
        step_bytes = bytes_per_trace * self._step_size / self._group.size
        is_large = step_bytes > _BYTES_FOR_THREADS or bool(factory.architecture.encoders)
        threads = torch.get_num_threads() if is_large or not factory.tunes_threads else 1
        has_block_per_step = is_large and num_sites <= _FEW_SITES and self._source.match_blocks_to(batch_size)
        # The gradient for heavy traces takes far longer than simulating them, and is better given both of two threads.
        fewest_to_overlap = 3 if bytes_per_trace > HEAVY_BYTES else 2
        return threads, has_block_per_step and factory.tunes_threads and threads >= fewest_to_overlap

    def _peek_first_traces(self) -> Traces:
        """The traces of the first batches, for building a network. Those batches are still learned from."""
        first: list[Traces] = []
        for batch in self._stream:
            first.append(batch)
            if sum(map(len, first)) >= TRACES_FOR_SCALING:
                break
        self._batches = chain(iter(first), self._stream)
        return PackedTraces.concatenate(first)

    def _note_changed_dataset(self) -> None:
        schedule = self._schedule
        if not schedule.is_finished:
            self._learner.best_loss = math.inf  # Other traces may now be held out.
        if self._file is not None:
            warn(
                f"The number of stored traces has changed since {self._file.path} was saved. Its run keeps to its "
                f"plan, and has {schedule.end - schedule.done:,} traces to go. Delete it to make a new plan."
            )

    def run(self) -> Trainable:
        with closing(self._stream), self._overlapping() if self._overlaps else nullcontext():
            fitted = super().run()
        if isinstance(fitted, Network) and self._calls_for_emulation(fitted):
            self._begin_emulation(fitted)
            with closing(self._stream):
                return super().run()
        self._source.warn_of_failures()
        losses = [row["validation_loss"] for row in fitted.history if row["traces"] > self._offset]
        never_improved = self._settings.factory.start is not None and self._learner.best_loss not in losses
        if never_improved and fitted.finished and self._group.rank == 0 and not self._is_emulating:
            kind = type(fitted).__name__.lower()
            warn(f"The {kind} never did better than at the start, and comes back as it was. Train it for longer.")
        return fitted

    def _calls_for_emulation(self, network: Network) -> bool:
        """Whether the run has stopped early, with a network that does far better on its training traces."""
        has_stopped_early = network.finished and self._schedule.stopping_from is not None and not self._signals.received
        is_small = self._group.size == 1 and self._pass_length <= MOST_SIMULATIONS
        if self._is_emulating or not (
            self._settings.may_emulate and has_stopped_early and is_small and can_emulate(network.structure)
        ):
            return False
        with torch.no_grad(), torch_threads(self._threads):
            losses = log_ratios(network, PackedTraces.concatenate(list(self._first_traces(_TRACES_FOR_GAP))))
        return self._learner.best_loss - losses.mean().item() > _LEAST_GAP

    def _begin_emulation(self, network: Network) -> None:
        """Start the schedule again from this network, which stays the best unless another does better."""
        self._offset += self._schedule.done
        self._schedule = Schedule(self._schedule.planned, self._schedule.planned)
        self._learner = NetworkLearner(network.snapshot().to(self._group.device), self._group)
        self._learner.validate(self._held_out)
        self._is_emulating, self._backward = True, torch.Tensor.backward
        self._batches = self._stream = self._read_batches()

    @contextmanager
    def _overlapping(self) -> Iterator[None]:
        """Inside this block, each backward pass fetches the next batch."""
        with closing(OverlappedBatches(self._batches, self._signals.interruptible)) as batches:
            self._batches, self._backward = batches, batches.backward
            yield

    def _fetch(self) -> Traces:
        return next(self._batches)

    def _learn(self, batch: Traces | None, rng: np.random.Generator) -> bool:
        rate = self._schedule.rate(self._settings.optimizer, self._step_size)
        traces = batch if batch is None or self._replay is None else self._replay.with_earlier(batch, rng)
        examples = None if traces is None else [TrainingExamples.evenly(possible(traces))]
        window = self._step_size * self._batching.batches_per_window
        if batch is not None and not self._is_emulating and self._schedule.done < self._pass_length + window:
            self._pending_structure.add(batch)
            if self._pending_structure.is_due:
                self._note_structure()
        with torch_threads(self._threads):
            has_stepped = self._learner.step(examples, rate, rng, self._backward)
        if batch is not None and self._replay is not None:
            self._replay.add(batch)
        return has_stepped

    def _note_structure(self) -> None:
        if (traces := self._pending_structure.pop()) is not None:
            self._learner.note_structure(traces)

    def _expected_seconds(self) -> float | None:
        return self._source.expected_seconds()

    def _status(self) -> str:
        return f"loss {self._learner.best_loss:.3f}"

    def _validate(self) -> None:
        validation = self._score_held_out()
        if self._log is not None:
            scalars = {"loss/training": validation.training_loss, "loss/validation": validation.loss}
            for name, loss in islice(validation.by_name.items(), _MOST_NAMES_LOGGED):
                scalars[f"loss_by_site/{name}"] = loss
            with self._signals.interruptible():
                scalars |= self._measure_ess()
            self._log.write(self._offset + self._schedule.done, scalars)

    def _score_held_out(self) -> Validation:
        """Validate the proposal, and note the losses in its history and in the schedule."""
        best_before = self._learner.best_loss
        if self._group.size > 1:  # Ranks tell each other their structures when they validate.
            self._note_structure()
        with torch_threads(self._threads):
            validation = self._learner.validate(self._held_out)
        traces = self._offset + self._schedule.done
        self._learner.current.history.append(
            {"traces": traces, "training_loss": validation.training_loss, "validation_loss": validation.loss}
        )
        improved = validation.loss < best_before
        # A second schedule has to undo the first one's overfitting before it can do better.
        patience = None if self._is_emulating else self._settings.optimizer.patience
        self._schedule.note_validation(improved, self._pass_length, patience)
        return validation

    def _measure_ess(self) -> dict[str, float]:
        """Scalars for the logs: the shares of effective samples given the outputs of a few held-out traces.

        A query that fails counts as a share of zero. A simulator that is slow or has no likelihood gets none.
        """
        model, schedule = self._settings.model, self._schedule
        affordable = _SHARE_FOR_ESS * (schedule.done - self._ess_measured_at)
        if model is None or not (schedule.is_finished or affordable >= _ESS_QUERIES * _ESS_SAMPLES):
            return {}
        self._ess_measured_at = schedule.done
        outputs = [site for site in self._held_out.columns if site.kind == OBSERVE]
        if any(site.family == "Exact" and "tolerance" not in site.parameters for site in outputs):
            return {}
        with suppress(Error, Restart):
            Runner(model, 1).time_simulator(simulate_batch)
        if model.is_slow:
            return {}
        traces = self._held_out.take(np.arange(min(_ESS_QUERIES, len(self._held_out))))
        shares, proposal = [], self._learner.for_inference()
        for index, data in enumerate(outputs_of(traces, self._settings.factory.architecture.is_observed)):
            try:
                job = WakePhase(data, proposal)
                shares.append(job(model, min(_ESS_SAMPLES, model.limits.batch), np.random.default_rng(index)).ess_share)
            except NoLikelihood:
                return {}
            except (Error, Restart):
                shares.append(0.0)
        return {"ess/median_share": float(np.median(shares)), "ess/least_share": min(shares)} if shares else {}

    def _result(self, after_error: bool) -> Trainable:
        self._note_structure()
        is_unscored = self._schedule.done > self._schedule.validated or not self._learner.current.history
        if is_unscored and (self._group.size == 1 or not after_error):
            # The error may have been a guide's, which scoring would raise again.
            with suppress(Error) if after_error else nullcontext():
                self._score_held_out()
        fitted = self._learner.best()
        fitted.finished = self._schedule.is_finished
        fitted.refinement = None
        learned_from = int(self._pass_length if self._is_emulating else min(self._schedule.done, self._pass_length))
        fitted.runs = runs_after(self._settings.factory.start, learned_from + self._num_held_out)
        if isinstance(fitted, Network):
            fitted.fingerprint = self._source.fingerprint()
            if self._group.rank == 0:
                with torch_threads(self._threads):
                    fitted.score_held_out(self._held_out)
            fitted.record = fitted.record if after_error else self._group.broadcast(fitted.record)
        return fitted

    def _state(self) -> dict[str, Any]:
        self._note_structure()
        return super()._state() | {
            "distinct": self._pass_length,
            "ranks": self._group.size,
            "batch_size": self._step_size,
            "offset": self._offset,
            "emulating": self._is_emulating,
            "replay": None if self._replay is None or self._schedule.is_finished else self._replay.to_tree(),
        }
