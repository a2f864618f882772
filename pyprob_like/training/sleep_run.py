"""A run of the sleep phase, on one rank."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
import torch

from pyprob_like.errors import Error, warn
from pyprob_like.execution import Restart, Simulator
from pyprob_like.inference import Guide
from pyprob_like.inference.conditioning import NoLikelihood
from pyprob_like.nn import Architecture, Network
from pyprob_like.nn.threads import torch_threads
from pyprob_like.parallel import child_seed
from pyprob_like.traces import Traces
from pyprob_like.traces.by_name import outputs_of
from pyprob_like.training.batching import Batching
from pyprob_like.training.checkpoints import CheckpointFile
from pyprob_like.training.first_network import TRACES_FOR_SCALING, network_for
from pyprob_like.training.guide_learner import GuideLearner
from pyprob_like.training.interruptions import Interruptions
from pyprob_like.training.lessons import Examples, Validation
from pyprob_like.training.network_learner import NetworkLearner
from pyprob_like.training.optimizer import HEAVY_BYTES, Optimizer
from pyprob_like.training.overlap import Overlap
from pyprob_like.training.run import BATCHES, HELD_OUT, NETWORK, Options, Run
from pyprob_like.training.sources import Fresh, Source, possible, require_possible
from pyprob_like.training.team import Team
from pyprob_like.training.waking import Waking

_MOST_NAMES_LOGGED = 100
_QUERIES, _SAMPLES = 4, 128
#: ESS is measured less often where its executions would be more than this share of the training traces.
_SHARE_FOR_ESS = 0.1
#: A step on a smaller batch takes one thread, and is too short to be worth overlapping.
_BYTES_FOR_THREADS = 100_000


@dataclass(frozen=True)
class Plan:
    num_traces: int
    architecture: Architecture
    optimizer: Optimizer
    #: A network to go on from, or a guide to fit.
    start: Network | Guide | None
    #: For measuring ESS.
    model: Simulator | None


class SleepRun(Run[Traces]):
    _title, _unit = "Training", "traces"

    def __init__(self, source: Source, plan: Plan, options: Options, team: Team, file: CheckpointFile | None) -> None:
        super().__init__(plan.num_traces, options, team, file)
        self._source, self._plan, self._distinct = source, plan, source.distinct
        saved, schedule = self._saved, self._schedule
        self._held_out = possible(held_out := source.held_out(child_seed(self._seed, HELD_OUT)))
        draws = (len(own.traces) for site, own in self._held_out.columns.items() if plan.architecture.is_proposed(site))
        usable, *totals = team.total([len(self._held_out), sum(draws), self._held_out.nbytes])
        if not usable:
            require_possible(held_out)
        size = plan.optimizer.batch_for(schedule.planned, team.size, *(total / usable for total in totals))
        if saved and saved["ranks"] == team.size:
            size = saved["batch_size"]  # The held-out traces of a dataset that has grown may suggest another.
        batching = team.share(Batching.fit(size // team.size, source, held_out))
        self._stride, self._is_heavy = size, (nbytes := totals[1] / usable) > HEAVY_BYTES
        is_large = nbytes * size / team.size > _BYTES_FOR_THREADS or bool(plan.architecture.encoders)
        self._threads = torch.get_num_threads() if is_large or isinstance(plan.start, Guide) else 1
        self._may_overlap = is_large and isinstance(source, Fresh) and source.take_in_steps(batching.size)
        span = range(schedule.done // team.size, math.ceil(schedule.planned / team.size))
        self._stream = batching.batches(source, span, child_seed(self._seed, BATCHES))
        self._batches: Iterator[Traces] = self._stream
        history = [] if plan.start is None else plan.start.history
        self._offset = saved["offset"] if saved else int(history[-1]["traces"]) if history else 0
        self._measured = schedule.done
        if isinstance(plan.start, Guide):
            self._learner = GuideLearner(plan.start, plan.architecture, team, saved["learner"] if saved else None)
        elif saved:
            self._learner = NetworkLearner.from_tree(saved["learner"], team, plan.architecture.encoders)
        else:
            self._learner = NetworkLearner(self._first_network().to(team.device), team)
        if not saved:
            self._learner.validate(self._held_out)
        elif saved["distinct"] != source.distinct:
            self._note_other_traces()

    def finish(self) -> Network | Guide:
        with closing(self._stream), self._overlapping():
            fitted = super().finish()
        self._source.report()
        own = [row["validation_loss"] for row in fitted.history if row["traces"] > self._offset]
        if self._plan.start and fitted.finished and self._learner.best_loss not in own and self._team.rank == 0:
            kind = type(fitted).__name__.lower()
            warn(f"The {kind} never did better than at the start, and comes back as it was. Train it for longer.")
        return fitted

    @contextmanager
    def _overlapping(self) -> Iterator[None]:
        """Whether it does depends on no timing and not on the workers, because threads change the last bits."""
        learner = self._learner
        # The gradient for heavy traces takes far longer than simulating them, and is better given both of two threads.
        if not (self._may_overlap and isinstance(learner, NetworkLearner) and self._threads > 1 + self._is_heavy):
            yield
            return
        with closing(Overlap(self._batches, self._signals.allowed)) as overlap:
            self._batches, learner.backward = overlap, overlap.backward
            yield

    def _fetch(self) -> Traces:
        return next(self._batches)

    def _learn(self, batch: Traces | None, rng: np.random.Generator) -> bool:
        rate = self._schedule.rate(self._plan.optimizer, self._stride)
        with torch_threads(self._threads):
            return self._learner.step(None if batch is None else [Examples.evenly(possible(batch))], rate, rng)

    def _note(self) -> str:
        return f"loss {self._learner.best_loss:.3f}"

    def _note_other_traces(self) -> None:
        schedule = self._schedule
        if not schedule.is_finished:
            self._learner.best_loss = math.inf  # Other traces may now be held out.
        if self._file is not None:
            warn(
                f"The number of stored traces has changed since {self._file.path} was saved. Its run keeps to its "
                f"plan, and has {schedule.end - schedule.done:,} traces to go. Delete it to make a new plan."
            )

    def _validate(self, signals: Interruptions) -> None:
        found = self._score()
        if self._monitor is not None:
            scalars = {"loss/training": found.training_loss, "loss/validation": found.loss}
            scalars |= {f"loss_by_site/{name}": own for name, own in islice(found.by_name.items(), _MOST_NAMES_LOGGED)}
            with signals.allowed():
                scalars |= self._ess()
            self._monitor.log(self._offset + self._schedule.done, scalars)

    def _score(self) -> Validation:
        schedule, learner, before = self._schedule, self._learner, self._learner.best_loss
        with torch_threads(self._threads):
            found, traces = learner.validate(self._held_out), self._offset + schedule.done
        learner.fitted.history.append(
            {"traces": traces, "training_loss": found.training_loss, "validation_loss": found.loss}
        )
        schedule.note_validation(found.loss < before, self._distinct, self._plan.optimizer.patience)
        return found

    def _ess(self) -> dict[str, float]:
        """The shares in importance sampling, given a few held-out traces. One that fails has none."""
        model, schedule, shares = self._plan.model, self._schedule, []
        is_due = schedule.is_finished or _SHARE_FOR_ESS * (schedule.done - self._measured) >= _QUERIES * _SAMPLES
        if model is None or not is_due:
            return {}
        self._measured, few = schedule.done, self._held_out.take(np.arange(min(_QUERIES, len(self._held_out))))
        for index, data in enumerate(outputs_of(few, self._plan.architecture.is_output)):
            try:
                job = Waking(data, self._learner.fitted)
                shares.append(job(model, min(_SAMPLES, model.limits.batch), np.random.default_rng(index)).ess)
            except NoLikelihood:
                return {}
            except (Error, Restart):
                shares.append(0.0)
        return {"ess/median_share": float(np.median(shares)), "ess/least_share": min(shares)} if shares else {}

    def _result(self, after_error: bool) -> Network | Guide:
        unscored = self._schedule.done > self._schedule.validated or not self._learner.fitted.history
        if unscored and (self._team.size == 1 or not after_error):
            # The error may have been the guide's own.
            with suppress(*[Error] * after_error):
                self._score()
        fitted = self._learner.best()
        fitted.finished, fitted.refinement = self._schedule.is_finished, None
        return fitted

    def _state(self) -> dict[str, Any]:
        own = {"distinct": self._distinct, "ranks": self._team.size, "batch_size": self._stride, "offset": self._offset}
        return super()._state() | own

    def _first_network(self) -> Network:
        """Rank 0 builds it from its first traces. They are learned from too."""
        first: list[Traces] = []
        tree: dict[str, Any] = {}
        if self._team.rank == 0:
            for batch in self._stream:
                first.append(batch)
                if sum(map(len, first)) >= TRACES_FOR_SCALING:
                    break
            rng = np.random.default_rng(child_seed(self._seed, NETWORK))
            start = self._plan.start if isinstance(self._plan.start, Network) else None
            tree = network_for(Traces.concatenate(first), self._plan.architecture, start, rng).to_tree()
        self._batches = chain(iter(first), self._stream)
        return Network.from_tree(self._team.share(tree), self._plan.architecture.encoders)
