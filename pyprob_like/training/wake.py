"""`refine`: tune a proposal on real observations, and fit the simulator's own parameters.

In reweighted wake-wake, a step runs importance sampling on a few real observations, which is the wake phase. The
weighted samples then train the proposal, together with some simulated traces so that it does not forget those. The same
samples give the gradient of the log evidence for the simulator's parameters θ. In autoencoding, a step instead follows
the gradient of a bound on that evidence, through the guide's draws.
"""

import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import asdict, dataclass
from functools import partial
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyprob_like.arrays import Array
from pyprob_like.datasets import profile_model
from pyprob_like.errors import ArgumentError, InferenceError, NoLikelihood, require_count, warn
from pyprob_like.execution import AnyModel, Model, Simulator, as_model, simulate_batch
from pyprob_like.execution.traced import Traced
from pyprob_like.global_generators import seeded_globals
from pyprob_like.inference import (
    Guide,
    Refinement,
    RunStatistics,
    Target,
    as_data_sets,
    as_guide,
    as_proposal,
    tensors_in,
)
from pyprob_like.inference.run_statistics import naming_errors
from pyprob_like.nn import Architecture, Network
from pyprob_like.nn.scoring import ConditioningData
from pyprob_like.parallel import Runner, child_seed
from pyprob_like.storage import PathLike
from pyprob_like.traces import Observations, Origin, Traces
from pyprob_like.traces.observations import require_defined
from pyprob_like.training.autoencoding import BOUNDS, Autoencoder, StackedObservations, require_reparameterisable
from pyprob_like.training.checkpoints import CheckpointFile
from pyprob_like.training.data import possible
from pyprob_like.training.learner import (
    TRACES_FOR_SCALING,
    LearnerFactory,
    Trainable,
    TrainingExamples,
    pop_mean,
    runs_after,
)
from pyprob_like.training.loop import (
    BATCH_STREAM,
    HELD_OUT_STREAM,
    INITIAL_STREAM,
    ORDER_STREAM,
    SPLIT_STREAM,
    TrainingRun,
)
from pyprob_like.training.network_learner import NetworkFactory
from pyprob_like.training.options import (
    DEFAULT_HELD_OUT,
    DEFAULT_SLEEP_SHARE,
    DEFAULT_STEPS,
    Checkpoint,
    Optimizer,
    RunOptions,
    Wake,
)
from pyprob_like.training.ranks import ProcessGroup, usable_device
from pyprob_like.training.user_parameters import FEW_NUMBERS, GuideFactory, GuideLearner, InPlaceAdam, SimulatorFitter
from pyprob_like.training.wake_phase import WakePhase, WakeResult

#: At most so many observations are held out, and the proposal is evaluated on each with so many samples.
_MOST_HELD_OUT, _EVALUATION_SAMPLES = 32, 512
#: One execution is replayed for the gradient of θ for every so many that are run.
_RUNS_PER_REPLAY = 8
#: A run in which this many observations have been tried, and none had any weight, is given up.
_MOST_FRUITLESS_TRIES = 50
#: A run warns if it leaves less than this part of the share of effective samples that it began with.
_WORSE = 0.7


def refine(
    model: AnyModel,
    network: Network | Callable[[Any], Any] | None,
    observations: Sequence[Mapping[str, Any]],
    *,
    steps: int = DEFAULT_STEPS,
    seed: int | None = None,
    parameters: Any = None,
    sleep_share: float = DEFAULT_SLEEP_SHARE,
    held_out: float | Sequence[Mapping[str, Any]] = DEFAULT_HELD_OUT,
    wake: Wake | None = None,
    workers: int = 1,
    device: str | torch.device = "cpu",
    log_dir: PathLike | None = None,
    progress: bool | None = None,
    checkpoint: Checkpoint | PathLike | None = None,
    guide: Callable[[Any], Any] | None = None,
    objective: Literal["wake", "elbo", "iwae"] = "wake",
) -> Any:
    """Tune a network or a guide to real observations, and optionally fit the simulator's parameters to them.

    Each step runs importance sampling on a few of them, and minimises -Σ w̄ log q(x | y) with the normalised weights w̄
    held constant. Ctrl-C ends it early. Under torchrun, all ranks refine one network.

    Args:
        model: The simulator.
        network: The network to begin from, which is not changed. None begins with an untrained one. A guide may stand
            here too, with the same effect as in `guide`.
        observations: A list of real observations, each with its values by name.
        steps: The number of gradient steps.
        seed: One seed gives one network, whatever the number of workers.
        parameters: The simulator's parameters, to be fitted in place by maximum likelihood: an `nn.Parameter`, a
            module, or a list of them. That needs `Model(fn, tensors=True)`.
        sleep_share: The part of the loss that comes from simulated traces, so that the network does not forget them.
        held_out: The share of the observations, up to 32 of them, that only judge the result. Or a list of others.
        wake: The sizes and rates of a step.
        workers: Processes that run the simulator.
        device: Where torch trains. The network is returned on the CPU.
        log_dir: A folder for TensorBoard logs.
        progress: Whether to show a bar on standard error. `None` shows one in a terminal or a notebook.
        checkpoint: A file in which to save the run as it goes, and from which to resume it; or a `Checkpoint`.
        guide: An `nn.Module` or a `Guide` to fit in place, instead of a network. `network` must then be None.
        objective: "wake" is the loss above. "elbo" and "iwae" maximise the evidence lower bound or the importance-
            weighted bound, as a variational autoencoder does. They need a guide and `tensors=True`, and have no sleep.

    Returns:
        A new `Network`, or a `Guide` if one was given. Its `refinement` says how it did before and after.

    Example:
        >>> def model():
        ...     mu = pp.sample(Normal(0, 1), name="mu")
        ...     pp.observe(Normal(mu, 1), name="y")
        >>> network = pp.train(model, 500, seed=0)
        >>> refined = pp.refine(model, network, [{"y": 3.0}, {"y": 3.5}, {"y": 4.0}], steps=5, seed=0)
        >>> refined.refinement.steps, refined.refinement.num_observations
        (5, 3)
    """
    simulator = as_model(model)
    options = RunOptions.checked(seed, log_dir, progress, checkpoint)
    theta = _simulator_parameters(parameters, simulator, workers)
    factory: LearnerFactory
    if guide is None and (network is None or isinstance(network, Network)):
        factory = NetworkFactory(Architecture() if network is None else network.architecture, network)
    else:
        factory = _guide_factory(network, guide, theta)
        sleep_share = sleep_share if factory.start.parameters else 0
    if not (isinstance(sleep_share, Real) and 0 <= sleep_share <= 1):
        raise ArgumentError(f"sleep_share must lie between 0 and 1, not {sleep_share!r}.")
    if objective not in ("wake", *BOUNDS):
        raise ArgumentError(f'objective must be "wake", "elbo" or "iwae", not {objective!r:.60}.')
    if objective != "wake" and not (isinstance(factory, GuideFactory) and simulator.differentiable_program()):
        raise ArgumentError(f'The objective "{objective}" needs a guide, and a model with tensors=True.')
    settings = WakeSettings(
        factory=factory,
        observations=_observation_list(observations, "observations"),
        held_out=_held_out(held_out),
        steps=require_count("steps", steps),
        parameters=theta,
        sleep_share=float(sleep_share) if objective == "wake" else 0.0,
        wake=wake or Wake(),
        objective=objective,
    )
    require_count("Wake.executions", settings.wake.executions, 1 if objective == "elbo" else 2)
    if settings.wake.executions > simulator.limits.batch:
        raise ArgumentError(
            f"Wake.executions is {settings.wake.executions}, and they must fit in one batch. Lower it, or raise "
            f"Limits.batch, which is {simulator.limits.batch}."
        )
    group = ProcessGroup.join(usable_device(device))
    if objective != "wake" and group.device.type != "cpu":
        raise ArgumentError(f'The objective "{objective}" runs on the CPU only. Leave device out, or use "wake".')
    with closing(Runner(simulator, workers)) as runner:
        file = None
        if options.checkpoint is not None and group.rank == 0:
            # A simulator whose parameters change cannot be known by what it draws.
            origin = Origin(simulator.name) if theta else profile_model(runner).origin
            file = CheckpointFile(options.checkpoint, origin, settings.to_tree() | {"seed": options.seed})
        run_class = WakeRun if objective == "wake" else AutoencodingRun
        return run_class(runner, settings, options, group, file).run()


def _guide_factory(network: Any, given: Any, theta: Sequence[Tensor]) -> GuideFactory:
    """The factory for a guide that was given as either argument. Tensors that are also in θ are fitted only as θ."""
    if given is not None and network is not None:
        raise ArgumentError("refine fits a network or a guide, and not both at once.")
    if given is None and not callable(network):
        raise ArgumentError(f"network must be a Network, from train or load, a guide or None, not {network!r:.60}.")
    guide = as_guide(network if given is None else given)
    guide.parameters = [tensor for tensor in guide.parameters if not any(tensor is other for other in theta)]
    if not (guide.parameters or theta):
        raise ArgumentError(f"The guide {guide.name} has nothing to fit. Give Guide(fn, parameters=...).")
    return GuideFactory(Architecture(), guide)


def _simulator_parameters(given: Any, model: Simulator, workers: int) -> list[Tensor]:
    """The tensors θ in the argument `parameters`, once it is clear that they can be fitted."""
    if given is None:
        return []
    if not (isinstance(model, Model) and model.tensors):
        raise ArgumentError("Only a Python simulator made with Model(fn, tensors=True) can have its parameters fitted.")
    if workers != 1:
        raise ArgumentError("Workers would not see the parameters change. Use workers=1, and torchrun for more cores.")
    if not (tensors := tensors_in(given)):
        raise ArgumentError("parameters has no tensor that requires a gradient.")
    return tensors


def _observation_list(given: Any, title: str) -> list[Observations]:
    if not (isinstance(given, list | tuple) and given):
        raise ArgumentError(f"{title} must be a list such as [{{'y': 8}}, {{'y': 9}}], not {given!r:.60}.")
    return as_data_sets(given, title)


def _held_out(given: Any) -> float | list[Observations]:
    if not isinstance(given, Real):
        return _observation_list(given, "held_out")
    if not 0 <= float(given) < 1:
        raise ArgumentError(f"held_out is a share, at least 0 and below 1, or a list of observations; not {given!r}.")
    return float(given)


@dataclass(frozen=True)
class WakeSettings:
    """What a wake run is to do, once the arguments of `refine` are checked."""

    factory: LearnerFactory
    observations: Sequence[Observations]
    #: The share of `observations` to hold out, or a list of others.
    held_out: float | Sequence[Observations]
    steps: int
    #: The simulator's parameters θ, if any are to be fitted.
    parameters: Sequence[Tensor]
    sleep_share: float
    wake: Wake
    objective: str = "wake"

    def to_tree(self) -> dict[str, Any]:
        """The settings as a checkpoint compares them. An error shows the keys to the user."""
        return asdict(self.wake) | {
            "steps": self.steps,
            "objective": self.objective,
            "sleep_share": self.sleep_share,
            "the first network": self.factory.fingerprint(),
            "the digest of the observations": _digest(self.observations),
            "held_out": _digest(self.held_out) if isinstance(self.held_out, Sequence) else self.held_out,
            "the shapes of the parameters": [tuple(parameter.shape) for parameter in self.parameters],
        }


def _digest(data: Sequence[Observations]) -> str:
    return hashlib.sha256(repr([observations.plain() for observations in data]).encode()).hexdigest()[:12]


class _WakeBatch(NamedTuple):
    """All that one step of a wake run learns from."""

    examples: list[TrainingExamples]
    theta_gradients: list[Tensor | None]
    #: The wake phase's result for each observation of the step, with that observation's index.
    results: list[tuple[int, WakeResult]]


class WakeRun(TrainingRun[Any]):
    """A run whose batches are importance samples for real observations, and traces from the prior.

    The proposal's loss is (1 - sleep_share) × mean over observations of -Σ w̄ log q + sleep_share × sleep loss.
    """

    _title = "Refining"
    _unit = "steps"
    _step_size = 1
    _pass_length = math.inf

    def __init__(
        self,
        runner: Runner,
        settings: WakeSettings,
        options: RunOptions,
        group: ProcessGroup,
        file: CheckpointFile | None,
    ) -> None:
        super().__init__(settings.steps, options, group, file)
        saved = self._saved or {}
        self._runner = runner
        self._settings = settings
        self._training_indices, self._held_out = self._split()
        self._check_undefined_values()
        self._theta_fitter = None
        if isinstance(runner.model, Model) and settings.parameters:
            self._theta_fitter = SimulatorFitter(runner.model, settings.parameters, group, saved.get("parameters"))
        #: True from when the proposal has taken a step until θ and the counts have caught up.
        self._is_mid_step = False
        training_data = [settings.observations[index] for index in self._training_indices]
        self._learner = self._make_learner(settings.factory, self._first_traces, training_data)
        self._proposal = as_proposal(self._learner.for_inference(), runner.model)
        self._statistics = RunStatistics()
        self._last_ess_shares: list[float] = []
        #: Over all ranks: how many observations steps have tried, how many they skipped, and why for the first.
        self._tried, self._skipped, self._first_skip_reason = saved.get("tally", (0, 0, ""))
        self._is_logged = group.broadcast(options.log_dir is not None)
        #: What `_evaluate` gave at the start of the run, and at its end.
        self._scores_before = saved["before"] if saved else self._evaluate(interruptible=False)
        self._scores_after: Array | None = saved.get("after")

    def _split(self) -> tuple[list[int], Sequence[Observations]]:
        """The indices of the observations to learn from, and the observations to hold out."""
        observations, held_out = self._settings.observations, self._settings.held_out
        order = np.random.default_rng(child_seed(self._seed, SPLIT_STREAM)).permutation(len(observations)).tolist()
        if isinstance(held_out, Sequence):
            return order, held_out
        count = min(_MOST_HELD_OUT, math.floor(held_out * len(observations)))
        return order[count:], [observations[index] for index in order[:count]]

    def _check_undefined_values(self) -> None:
        """Refuse NaN in the data of an output that does not allow it now, and not when a step comes to those data."""
        held_out = self._settings.held_out if isinstance(self._settings.held_out, Sequence) else ()
        undefined = [
            (f"{argument}[{index}]: ", name, observed)
            for argument, data_sets in (("observations", self._settings.observations), ("held_out", held_out))
            for index, data in enumerate(data_sets)
            for name, observed in data.items()
            if observed is not None and observed.has_undefined
        ]
        sites = self._first_traces().columns if undefined else {}
        for prefix, name, observed in undefined:
            if {site.allows_nan for site in sites if site.label == name} == {False}:
                with naming_errors(prefix):
                    require_defined(name, observed)

    def _first_traces(self) -> Traces:
        """Traces for `LearnerFactory.create`. A proposal that exists has its scaling, and needs only a few."""
        count = TRACES_FOR_SCALING if self._settings.factory.start is None else self._settings.wake.sleep_traces
        return self._simulate(count, child_seed(self._seed, INITIAL_STREAM))

    def _simulate(self, count: int, seed: np.random.SeedSequence) -> Traces:
        """Simulate traces from the prior, for the sleep part of the loss."""
        limit = self._runner.model.limits.batch
        jobs = [(simulate_batch, min(limit, count - start)) for start in range(0, count, limit)]
        batches = self._runner.supervise(lambda: list(self._runner.run_each(jobs, seed)))
        return Traces.concatenate([batch.traces for batch in batches])

    def _wake(self, jobs: Sequence[WakePhase], size: int, seed: np.random.SeedSequence) -> list[WakeResult]:
        """Run each job with `size` executions."""
        try:
            return self._runner.supervise(lambda: list(self._runner.run_each([(job, size) for job in jobs], seed)))
        except NoLikelihood as error:
            raise InferenceError(f"Refining needs importance weights. {error}") from None

    def _fetch(self) -> Any:
        wake, sleep_share, seed = self._settings.wake, self._settings.sleep_share, self._step_seed(BATCH_STREAM)
        indices = self._next_indices()
        replays = 0 if self._theta_fitter is None else math.ceil(wake.executions / _RUNS_PER_REPLAY)
        data = [self._settings.observations[index] for index in indices]
        jobs = [
            WakePhase(observations, self._proposal, keeps_examples=True, num_resampled=replays) for observations in data
        ]
        results = self._wake(jobs, wake.executions, child_seed(seed, 0))
        samples = [result.examples for result in results if result.examples is not None]
        examples = [_pool(samples, 1 - sleep_share)] if samples and sleep_share < 1 else []
        if sleep_share:
            traces = self._simulate(wake.sleep_traces, child_seed(seed, 1))
            examples.append(TrainingExamples.evenly(possible(traces), sleep_share))
        histories = [(steps, share / len(samples)) for result in results for steps, share in result.histories]
        theta_gradients = [] if self._theta_fitter is None else self._theta_fitter.gradients(histories)
        return _WakeBatch(examples, theta_gradients, list(zip(indices, results, strict=True)))

    def _next_indices(self) -> list[int]:
        """The indices of the observations of this rank's next step. Each pass over them has an order of its own."""
        indices, count = self._training_indices, self._settings.wake.observations
        pass_number, offset = divmod((self._schedule.done * self._group.size + self._group.rank) * count, len(indices))
        passes = range(pass_number, pass_number + math.ceil((offset + count) / len(indices)))
        seeds = (child_seed(child_seed(self._seed, ORDER_STREAM), number) for number in passes)
        order = np.concatenate([np.random.default_rng(seed).permutation(len(indices)) for seed in seeds])
        return [indices[place] for place in order[offset : offset + count].tolist()]

    def _learn(self, batch: Any, rng: np.random.Generator) -> bool:
        examples = None if batch is None else batch.examples
        if not self._learner.step(examples, self._rate(self._settings.wake.learning_rate), rng) or batch is None:
            return False
        self._is_mid_step = True
        for traces, _, _ in batch.examples:  # Fitting the simulator's parameters may change its priors.
            self._learner.note_structure(traces)
        if isinstance(self._proposal, Network):
            self._proposal = as_proposal(self._learner.for_inference(), self._runner.model)
        self._step_theta(batch.theta_gradients)
        self._record(batch.results)
        self._is_mid_step = False
        return True

    def _step_theta(self, gradients: Sequence[Tensor | None]) -> None:
        if self._theta_fitter is not None:
            theta_size = sum(parameter.numel() for parameter in self._settings.parameters)
            peak = self._settings.wake.parameter_rate or (0.05 if theta_size <= FEW_NUMBERS else 0.005)
            self._theta_fitter.step(gradients, self._rate(peak), self._schedule.done / self._schedule.end)

    def _rate(self, peak: float) -> float:
        return self._schedule.rate(Optimizer(learning_rate=peak), self._step_size)

    def _record(self, results: list[tuple[int, WakeResult]]) -> None:
        """Count a step's failures and skipped observations, and give up if no observation has ever had weight."""
        for _, result in results:
            self._statistics.add(result.statistics)
        self._last_ess_shares = [result.ess_share for _, result in results]
        reasons = [f"observations[{index}]: {result.skip_reason}" for index, result in results if result.skip_reason]
        tried, skipped = self._group.sum([len(results), len(reasons)]).tolist()
        self._tried += int(tried)
        self._skipped += int(skipped)
        if skipped and not self._first_skip_reason:
            self._first_skip_reason = next(reason for of_rank in self._group.gather(reasons) for reason in of_rank)
        if self._skipped == self._tried >= min(_MOST_FRUITLESS_TRIES, self._schedule.end * tried):
            raise InferenceError(
                f"Nothing can be learned: no observation has had any weight. For {self._first_skip_reason}"
            )

    def _is_consistent(self) -> bool:
        return super()._is_consistent() and not self._is_mid_step

    def _status(self) -> str:
        return f"ESS {np.median(self._last_ess_shares):.0%}" if self._last_ess_shares else ""

    def _evaluate(self, interruptible: bool) -> Array:
        """Score the proposal on the held-out observations, or on some training ones if none is held out.

        Returns shape (observations, 2): the share of effective samples and the log evidence, or NaN if interrupted.
        """
        group, observations = self._group, self._settings.observations
        data = self._held_out or [observations[index] for index in self._training_indices[:_MOST_HELD_OUT]]
        rank_rows = slice(group.rank, None, group.size)
        scores = np.zeros((len(data), 2))
        scores[rank_rows] = np.nan
        seed = child_seed(child_seed(self._seed, HELD_OUT_STREAM), group.rank)
        with self._signals.interruptible() if interruptible else nullcontext():
            scores[rank_rows] = np.reshape(self._scores(data[rank_rows], seed), (-1, 2))
        return group.sum(scores)

    def _scores(self, data: Sequence[Observations], seed: np.random.SeedSequence) -> list[tuple[float, float]]:
        """For each observation, the share of effective samples and the log evidence."""
        jobs = [WakePhase(observed, self._proposal) for observed in data]
        size = min(_EVALUATION_SAMPLES, self._runner.model.limits.batch)
        return [(result.ess_share, result.log_evidence) for result in self._wake(jobs, size, seed)]

    def _validate(self) -> None:
        """Synchronise the ranks. Evaluating takes many executions, so before the end it is done only for the logs."""
        schedule, loss = self._schedule, pop_mean(self._learner.losses)
        self._learner.synchronise()
        if self._theta_fitter is not None:
            self._theta_fitter.optimizer.synchronise()
        if self._is_logged or schedule.is_finished:
            scores = self._evaluate(interruptible=True)
            if np.isnan(scores).any():
                return
            self._scores_after = scores if schedule.is_finished else None
            if self._log is not None:
                report = self._refinement(scores)
                scalars = {"loss/training": loss, "ess/median_share": report.ess_share_after, "skipped": report.skipped}
                self._log.write(schedule.done, scalars | {"log_evidence": report.log_evidence_after})
        schedule.validated = schedule.done

    def _refinement(self, after: Array | None) -> Refinement:
        """Compare scores with those of the start. The evidence counts only observations that had weight both times."""
        before = self._scores_before
        scores = np.stack([before, np.full_like(before, np.nan) if after is None else after])
        had_weight = (scores[..., 1] != -np.inf).all(axis=0)
        ess_shares = np.median(scores[..., 0], axis=1).tolist()
        log_evidences = scores[:, had_weight, 1].mean(axis=1).tolist() if had_weight.any() else [-math.inf] * 2
        counts = (self._schedule.done, len(self._training_indices), len(self._held_out), self._skipped)
        return Refinement(*counts, *ess_shares, *log_evidences)

    def _result(self, after_error: bool) -> Trainable:
        finished = self._schedule.is_finished and not after_error
        report = self._refinement(self._scores_after)
        if finished and self._group.rank == 0:
            self._warn_of_problems(report)
        fitted = self._learner.best()
        fitted.finished = finished
        fitted.refinement = report
        wake, has_sleep = self._settings.wake, bool(self._settings.sleep_share)
        per_step = self._group.size * (wake.observations * wake.executions + has_sleep * wake.sleep_traces)
        fitted.runs = runs_after(self._settings.factory.start, self._schedule.done * per_step)
        return fitted

    def _warn_of_problems(self, report: Refinement) -> None:
        self._statistics.warn_of_failures()
        self._statistics.report.warn_of_unused_outputs()
        if self._skipped:
            warn(
                f"An observation was skipped {self._skipped:,} times of {self._tried:,}, because all its weights were "
                f"zero. The first was {self._first_skip_reason}"
            )
        if self._theta_fitter is not None:
            self._theta_fitter.warn_of_problems()
        elif report.ess_share_after < _WORSE * report.ess_share_before:
            warn(
                f"Refining took the median share of effective samples from {report.ess_share_before:.0%} down to "
                f"{report.ess_share_after:.0%}. Give more observations, or a lower Wake.learning_rate."
            )

    def _state(self) -> dict[str, Any]:
        return super()._state() | {
            "before": self._scores_before,
            "after": self._scores_after,
            "tally": (self._tried, self._skipped, self._first_skip_reason),
            "parameters": None if self._theta_fitter is None else self._theta_fitter.to_tree(),
        }


class AutoencodingRun(WakeRun):
    """A run whose loss is minus the mean bound of a minibatch. What it fetches is that loss, and then its gradients."""

    _learner: GuideLearner

    def __init__(self, runner: Runner, settings: WakeSettings, options: RunOptions, *arguments: Any) -> None:
        guide = settings.factory.start
        assert isinstance(guide, Guide)
        self._autoencoder, self._data = Autoencoder(runner.model, guide), StackedObservations(settings.observations)
        super().__init__(runner, settings, options, *arguments)
        #: It finds the gradients for the guide and for θ in one pass, and takes no steps.
        self._both = InPlaceAdam([*guide.parameters, *settings.parameters], self._group)
        self._traced: dict[tuple[str, ...], Traced] = {}
        target = Target(runner.model, settings.observations[self._training_indices[0]])
        require_reparameterisable(target, guide, np.random.default_rng(child_seed(self._seed, INITIAL_STREAM)))

    def _fetch(self) -> list[Tensor]:
        parts = []
        with seeded_globals(np.random.default_rng(self._step_seed(BATCH_STREAM))), torch.enable_grad():
            for data in self._data.minibatches(self._next_indices()):
                function: Callable[..., list[Tensor]] = partial(self._loss_and_gradients, tuple(data))
                if self._autoencoder.is_batched:
                    function = self._traced.setdefault(tuple(data), Traced(function))
                parts.append(function(*data.values(), *self._both.parameters))
        return [sum(terms[1:], terms[0].clone()) for terms in zip(*parts, strict=True)]

    def _loss_and_gradients(self, names: Sequence[str], *tensors: Tensor) -> list[Tensor]:
        """The `tensors` are the data under those names, and then the parameters, so that a record follows both."""
        wake, parameters = self._settings.wake, self._both.parameters
        weights = self._autoencoder(dict(zip(names, tensors, strict=False)), wake.executions)
        loss = weights.surrogate(self._settings.objective).sum() / -wake.observations
        pairs = zip(parameters, self._both.gradients(loss), strict=True)
        return [loss.detach(), *(torch.zeros_like(parameter) if slope is None else slope for parameter, slope in pairs)]

    def _learn(self, batch: Any, rng: np.random.Generator) -> bool:
        ranks_stopping, total_loss = self._group.sum([batch is None, batch[0].item() if batch else 0]).tolist()
        if ranks_stopping:
            return False
        # The optimisers drop a step whose gradient is not finite, and warn of it.
        gradients = batch[1:] if math.isfinite(total_loss) else [gradient * math.nan for gradient in batch[1:]]
        optimizer, self._is_mid_step = self._learner.optimizer, True
        optimizer.step(gradients[: len(optimizer.parameters)], self._rate(self._settings.wake.learning_rate))
        self._step_theta(gradients[len(optimizer.parameters) :])
        self._learner.losses.append(total_loss / self._group.size)
        self._is_mid_step = False
        return True

    def _status(self) -> str:
        return f"bound {-self._learner.losses[-1]:,.2f}" if self._learner.losses else ""

    @torch.no_grad()
    def _scores(self, data: Sequence[Observations], seed: np.random.SeedSequence) -> list[tuple[float, float]]:
        scores, stacked = [], StackedObservations(data)
        with seeded_globals(np.random.default_rng(seed)):
            for index in range(len(data)):
                log_weights = self._autoencoder(stacked.minibatches([index])[0], _EVALUATION_SAMPLES)[0][0].double()
                if not (self._schedule.done or log_weights.isfinite().all()):
                    raise InferenceError(
                        "The bound is not finite. The guide must draw only values that are possible under the priors "
                        'and the data, and all parameters must be valid. The objective "wake" allows impossible draws.'
                    )
                ess = 1 / log_weights.softmax(0).square().sum().item()
                scores.append((ess / _EVALUATION_SAMPLES, BOUNDS["iwae"](log_weights).item()))
        return scores


def _pool(samples: Sequence[tuple[Traces, Array, Observations]], total: float) -> TrainingExamples:
    """Join the weighted samples of several observations. Each counts the same, and all weights sum to `total`."""
    traces, weights, data = zip(*samples, strict=True)
    rows = np.repeat(np.arange(len(samples)), list(map(len, traces)))
    pooled_weights = np.concatenate(weights) * (total / len(samples))
    return TrainingExamples(Traces.concatenate(traces), pooled_weights, ConditioningData(data, rows))
