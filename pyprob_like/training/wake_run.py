"""A run of reweighted wake-wake, on one rank."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from pyprob_like.arrays import Array
from pyprob_like.errors import ArgumentError, InferenceError, require_count, warn
from pyprob_like.execution import Model, simulate_batch
from pyprob_like.inference import Guide, Refinement
from pyprob_like.inference.account import Account
from pyprob_like.inference.conditioning import NoLikelihood
from pyprob_like.nn import Architecture, Network
from pyprob_like.nn.scoring import Shown
from pyprob_like.parallel import Runner, child_seed
from pyprob_like.traces import Observations, Traces
from pyprob_like.training.checkpoints import CheckpointFile
from pyprob_like.training.descent import FEW_NUMBERS
from pyprob_like.training.first_network import TRACES_FOR_SCALING, network_for
from pyprob_like.training.guide_learner import GuideLearner
from pyprob_like.training.interruptions import Interruptions
from pyprob_like.training.lessons import Examples, take_mean
from pyprob_like.training.model_learner import ModelLearner
from pyprob_like.training.network_learner import NetworkLearner
from pyprob_like.training.optimizer import Optimizer
from pyprob_like.training.run import BATCHES, HELD_OUT, NETWORK, Options, Run
from pyprob_like.training.sources import possible
from pyprob_like.training.team import Team
from pyprob_like.training.waking import Waking, Woken

_ORDER, _SPLIT = 4, 5
_MOST_HELD_OUT, _SAMPLES_TO_JUDGE = 32, 512
#: One execution is replayed for the gradient of θ for every so many that are run.
_RUNS_PER_REPLAY = 8
#: A run in which this many observations have been tried, and none had any weight, is given up.
_PATIENCE = 50
_WORSE = 0.7


@dataclass(frozen=True)
class Wake:
    """The sizes and rates of a step of `refine`. The sizes are those of one rank."""

    #: Real observations, and executions for each.
    observations: int = 8
    executions: int = 64
    #: Simulated traces.
    sleep_traces: int = 128
    #: The peak rate for the network or the guide.
    learning_rate: float = 0.004
    #: The peak rate for the simulator's parameters. By default 0.05, or 0.005 if there are more than 64 numbers.
    parameter_rate: float | None = None

    def __post_init__(self) -> None:
        for name, least in (("observations", 1), ("executions", 2), ("sleep_traces", 1)):
            object.__setattr__(self, name, require_count(f"Wake.{name}", getattr(self, name), least))
        for name in ("learning_rate", "parameter_rate"):
            if getattr(self, name) is not None and not 0 < getattr(self, name) < math.inf:
                raise ArgumentError(f"Wake.{name} must be positive, not {getattr(self, name)!r}.")


@dataclass(frozen=True)
class Plan:
    steps: int
    #: None for a new network.
    start: Network | Guide | None
    observations: Sequence[Observations]
    #: A share of those, or others.
    held_out: float | Sequence[Observations]
    parameters: Sequence[Tensor]
    sleep_share: float
    wake: Wake


class _Batch(NamedTuple):
    lesson: list[Examples]
    #: For θ.
    gradients: list[Tensor | None]
    #: By index into the observations.
    woken: list[tuple[int, Woken]]


class WakeRun(Run[_Batch]):
    """The proposal's loss is (1 - sleep_share) × mean over observations of -Σ w̄ log q + sleep_share × sleep loss."""

    _title, _unit, _stride, _distinct = "Refining", "steps", 1, math.inf

    def __init__(self, runner: Runner, plan: Plan, options: Options, team: Team, file: CheckpointFile | None) -> None:
        super().__init__(plan.steps, options, team, file)
        self._runner, self._plan, saved = runner, plan, self._saved or {}
        self._taught, self._held_out = self._split()
        self._theta, self._between_steps = None, False
        if isinstance(runner.model, Model) and plan.parameters:
            self._theta = ModelLearner(runner.model, plan.parameters, team, saved.get("parameters"))
        architecture = plan.start.architecture if isinstance(plan.start, Network) else Architecture()
        if isinstance(plan.start, Guide):
            self._learner = GuideLearner(plan.start, architecture, team, saved.get("learner"))
        elif saved:
            self._learner = NetworkLearner.from_tree(saved["learner"], team, architecture.encoders)
        else:
            self._learner = NetworkLearner(self._first_network(architecture, plan.start).to(team.device), team)
        self._account, self._shares = Account(), list[float]()
        #: Over all ranks: the observations that steps have tried, those that they skipped, and why they did the first.
        self._tried, self._skipped, self._obstacle = saved.get("tally", (0, 0, ""))
        self._logs = team.share(options.log_dir is not None)
        self._before = saved["before"] if saved else self._judge()
        self._after: Array | None = saved.get("after")

    def _split(self) -> tuple[list[int], Sequence[Observations]]:
        """The indices of the observations to learn from, and those to hold out."""
        every, held_out = self._plan.observations, self._plan.held_out
        order = np.random.default_rng(child_seed(self._seed, _SPLIT)).permutation(len(every)).tolist()
        if isinstance(held_out, Sequence):
            return order, held_out
        count = min(_MOST_HELD_OUT, math.floor(held_out * len(every)))
        return order[count:], [every[index] for index in order[:count]]

    def _first_network(self, architecture: Architecture, start: Network | None) -> Network:
        tree: dict[str, Any] = {}
        if self._team.rank == 0:
            seed = child_seed(self._seed, NETWORK)
            traces = self._sleep(TRACES_FOR_SCALING if start is None else self._plan.wake.sleep_traces, seed)
            network = network_for(traces, architecture, start, np.random.default_rng(seed))
            network.take_in_real([self._plan.observations[index] for index in self._taught])
            tree = network.to_tree()
        return Network.from_tree(self._team.share(tree), architecture.encoders)

    def _sleep(self, total: int, seed: np.random.SeedSequence) -> Traces:
        most = self._runner.model.limits.batch
        jobs = [(simulate_batch, min(most, total - start)) for start in range(0, total, most)]
        return Traces.concatenate(
            [own.traces for own in self._runner.supervise(lambda: list(self._runner.each(jobs, seed)))]
        )

    def _wake(self, jobs: Sequence[Waking], size: int, seed: np.random.SeedSequence) -> list[Woken]:
        try:
            return self._runner.supervise(lambda: list(self._runner.each([(job, size) for job in jobs], seed)))
        except NoLikelihood as error:
            raise InferenceError(f"Refining needs importance weights. {error}") from None

    def _fetch(self) -> _Batch:
        plan, wake, seed = self._plan, self._plan.wake, self._step_seed(BATCHES)
        first = (self._schedule.done * self._team.size + self._team.rank) * wake.observations
        indices = [self._index_at(place) for place in range(first, first + wake.observations)]
        replays = 0 if self._theta is None else math.ceil(wake.executions / _RUNS_PER_REPLAY)
        jobs = [Waking(plan.observations[index], self._learner.fitted, True, replays) for index in indices]
        woken = self._wake(jobs, wake.executions, child_seed(seed, 0))
        found = [own.examples for own in woken if own.examples is not None]
        lesson = [_joined(found, 1 - plan.sleep_share)] if found and plan.sleep_share < 1 else []
        if plan.sleep_share:
            traces = possible(self._sleep(wake.sleep_traces, child_seed(seed, 1)))
            lesson.append(Examples.evenly(traces, plan.sleep_share))
        histories = [(steps, share / len(found)) for own in woken for steps, share in own.histories]
        gradients = [] if self._theta is None else self._theta.gradients(histories)
        return _Batch(lesson, gradients, list(zip(indices, woken, strict=True)))

    def _index_at(self, place: int) -> int:
        """Each pass over the observations has an order of its own."""
        number, offset = divmod(place, len(self._taught))
        rng = np.random.default_rng(child_seed(child_seed(self._seed, _ORDER), number))
        return self._taught[rng.permutation(len(self._taught))[offset]]

    def _learn(self, batch: _Batch | None, rng: np.random.Generator) -> bool:
        wake, schedule = self._plan.wake, self._schedule
        lesson = None if batch is None else batch.lesson
        if not self._learner.step(lesson, self._rate(wake.learning_rate), rng) or batch is None:
            return False
        self._between_steps = True
        if self._theta is not None:
            usual = 0.05 if sum(own.numel() for own in self._plan.parameters) <= FEW_NUMBERS else 0.005
            self._theta.step(batch.gradients, self._rate(wake.parameter_rate or usual), schedule.done / schedule.end)
        self._count(batch.woken)
        self._between_steps = False
        return True

    def _rate(self, peak: float) -> float:
        return self._schedule.rate(Optimizer(learning_rate=peak), 1)

    def _count(self, woken: list[tuple[int, Woken]]) -> None:
        for _, own in woken:
            self._account.add(own.account)
        self._shares = [own.ess for _, own in woken]
        own_obstacles = [f"observations[{index}]: {own.obstacle}" for index, own in woken if own.obstacle]
        tried, skipped = self._team.total([len(woken), len(own_obstacles)]).tolist()
        self._tried, self._skipped = self._tried + int(tried), self._skipped + int(skipped)
        if skipped and not self._obstacle:
            self._obstacle = next(own for found in self._team.gather(own_obstacles) for own in found)
        if self._skipped == self._tried >= min(_PATIENCE, self._schedule.end * tried):
            raise InferenceError(f"Nothing can be learned: no observation has had any weight. For {self._obstacle}")

    def _is_whole(self) -> bool:
        return super()._is_whole() and not self._between_steps

    def _note(self) -> str:
        return f"ESS {np.median(self._shares):.0%}" if self._shares else ""

    def _judge(self, signals: Interruptions | None = None) -> Array:
        """For each held-out observation, the share of effective samples and the log evidence. NaN if interrupted."""
        team, every = self._team, self._plan.observations
        judged = self._held_out or [every[index] for index in self._taught[:_MOST_HELD_OUT]]
        found, own = np.zeros((len(judged), 2)), slice(team.rank, None, team.size)
        jobs, found[own] = [Waking(data, self._learner.fitted) for data in judged[own]], np.nan
        size, seed = min(_SAMPLES_TO_JUDGE, self._runner.model.limits.batch), child_seed(self._seed, HELD_OUT)
        with nullcontext() if signals is None else signals.allowed():
            for row, woken in zip(found[own], self._wake(jobs, size, child_seed(seed, team.rank)), strict=True):
                row[:] = woken.ess, woken.log_evidence
        return team.total(found)

    def _validate(self, signals: Interruptions) -> None:
        """Judging takes many executions, so before the end it is done only for the logs."""
        schedule, loss = self._schedule, take_mean(self._learner.losses)
        self._learner.align()
        if self._theta is not None:
            self._theta.descent.align()
        if self._logs or schedule.is_finished:
            report = self._report(found := self._judge(signals))
            if np.isnan(found).any():
                return
            self._after = found if schedule.is_finished else None
            if self._monitor is not None:
                scalars = {"loss/training": loss, "ess/median_share": report.ess_share_after, "skipped": report.skipped}
                self._monitor.log(schedule.done, scalars | {"log_evidence": report.log_evidence_after})
        schedule.validated = schedule.done

    def _report(self, after: Array | None) -> Refinement:
        both = np.stack([self._before, np.full_like(self._before, np.nan) if after is None else after])
        weighted = (both[..., 1] != -np.inf).all(axis=0)
        log_evidence = both[:, weighted, 1].mean(axis=1).tolist() if weighted.any() else [-math.inf] * 2
        counts = (self._schedule.done, len(self._taught), len(self._held_out), self._skipped)
        return Refinement(*counts, *np.median(both[..., 0], axis=1).tolist(), *log_evidence)

    def _result(self, after_error: bool) -> Network | Guide:
        finished, report = self._schedule.is_finished and not after_error, self._report(self._after)
        if finished and self._team.rank == 0:
            self._warn(report)
        fitted = self._learner.best()
        fitted.finished, fitted.refinement = finished, report
        return fitted

    def _warn(self, report: Refinement) -> None:
        self._account.warn_of_failures()
        self._account.tally.warn_of_unused_outputs()
        if self._skipped:
            warn(
                f"An observation was skipped {self._skipped:,} times of {self._tried:,}, because all its weights were "
                f"zero. The first was {self._obstacle}"
            )
        if self._theta is not None:
            self._theta.report()
        elif report.ess_share_after < _WORSE * report.ess_share_before:
            warn(
                f"Refining took the median share of effective samples from {report.ess_share_before:.0%} down to "
                f"{report.ess_share_after:.0%}. Give more observations, or a lower Wake.learning_rate."
            )

    def _state(self) -> dict[str, Any]:
        own = {"before": self._before, "after": self._after, "tally": (self._tried, self._skipped, self._obstacle)}
        return super()._state() | own | {"parameters": None if self._theta is None else self._theta.to_tree()}


def _joined(found: Sequence[tuple[Traces, Array, Observations]], total: float) -> Examples:
    """Each observation counts the same, and all of them `total`."""
    traces, weights, data = zip(*found, strict=True)
    rows = np.repeat(np.arange(len(found)), list(map(len, traces)))
    return Examples(Traces.concatenate(traces), np.concatenate(weights) * (total / len(found)), Shown(data, rows))
