"""Gradient steps on a guide's parameters, and the best of them so far."""

import math
from collections import Counter
from collections.abc import Sequence
from contextvars import copy_context
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyprob_like.arrays import Array
from pyprob_like.errors import Error, InferenceError, SimulatorError
from pyprob_like.execution import describe_error, messages
from pyprob_like.execution.backends.tensors import as_tensors, run_with_tensors
from pyprob_like.global_generators import seeded_globals
from pyprob_like.inference import Guide
from pyprob_like.inference.proposals.blend import require_usable
from pyprob_like.nn import Architecture
from pyprob_like.primitives import Message, answer_alone, controller
from pyprob_like.traces import SAMPLE, Traces
from pyprob_like.traces.by_name import ByName, outputs_of
from pyprob_like.training.descent import Descent
from pyprob_like.training.lessons import Examples, Validation, take_mean
from pyprob_like.training.team import Team
from pyprob_like.training.terms import Terms


class GuideLearner:
    """A `Learner`. Its loss is -log q over the draws that the guide shares with a trace.

    The guide is run with the trace's values. Its auxiliary draws are made afresh, and have no term of their own.
    """

    def __init__(self, guide: Guide, architecture: Architecture, team: Team, tree: dict[str, Any] | None) -> None:
        """`architecture` only says which statements are outputs. `tree` is a state to go on from."""
        self.fitted, self._architecture, self._team = guide, architecture, team
        self.descent, self.is_whole = Descent(guide.parameters, team), True
        self.losses: list[float] = []
        self._best: list[Array] | None = None
        self.best_loss = math.inf
        if tree is not None:
            self.descent.restore(tree["guide"])
            guide.history, self.losses = tree["history"], tree["losses"]
            self._best, self.best_loss = tree["best"], tree["best_loss"]

    def step(self, lesson: Sequence[Examples] | None, rate: float, rng: np.random.Generator) -> bool:
        with torch.enable_grad():
            by_name = self.losses_by_name(lesson if lesson and self.fitted.parameters else (), rng)
            loss = sum(by_name.values(), torch.zeros((), dtype=torch.float64))
        gradients = self.descent.gradients(loss)
        stopping, total = self._team.total([lesson is None, loss.item()]).tolist()
        if not stopping:
            self.is_whole = False
            self.descent.step(gradients, rate)
            self.losses.append(total / self._team.size)
            self.is_whole = True
        return not stopping

    def align(self) -> None:
        self.descent.align()

    def report(self) -> None:
        self.descent.report("guide")

    @torch.no_grad()
    def validate(self, held_out: Traces) -> Validation:
        self.align()
        own = self.losses_by_name([Examples.evenly(held_out, len(held_out))], np.random.default_rng(0))
        sums: Counter[str] = Counter()
        for found in self._team.gather({name: loss.item() for name, loss in own.items()}):
            sums.update(found)
        if not sums:
            raise InferenceError(
                f"There is nothing to learn: the guide {self.fitted.name} has none of the simulator's draws. They are "
                "matched by name."
            )
        (count,) = self._team.total([len(held_out)]).tolist()
        if (loss := sums.total() / count) < self.best_loss:
            self._best, self.best_loss = self.descent.values(), loss
        return Validation(take_mean(self.losses), loss, {name: total / count for name, total in sums.items()})

    def best(self) -> Guide:
        if self._best is not None:
            self.descent.assign(self._best)
        return self.fitted

    def to_tree(self) -> dict[str, Any]:
        progress = {"history": self.fitted.history, "losses": self.losses}
        return {"guide": self.descent.to_tree(), "best": self._best, "best_loss": self.best_loss} | progress

    def losses_by_name(self, lesson: Sequence[Examples], rng: np.random.Generator) -> dict[str, Tensor]:
        terms, losses = Terms(self.fitted.parameters), dict[str, Tensor]()
        with seeded_globals(rng):
            for traces, weights, shown in lesson:
                data, rows = shown or (outputs_of(traces, self._architecture.is_output), np.arange(len(traces)))
                tensors = [as_tensors(own.numbers()) for own in data]
                draws = ByName(traces.columns, self._architecture.is_proposed).lists(len(traces))
                for row, own, weight in zip(rows.tolist(), draws, weights.tolist(), strict=True):
                    copy_context().run(self._follow, tensors[row], own, weight, terms, rng)
        for group in terms.groups():
            require_usable(group.name, group.batch, group.values.shape, group.values.dtype.kind != "f")
            if (group.batch.log_prob(group.values) == -np.inf).any():
                raise InferenceError(
                    f"The guide {self.fitted.name} cannot draw every value of {group.name!r} that the simulator can, "
                    "so it cannot be fitted. Give that draw a distribution with the support of its prior."
                )
            losses[group.name] = losses.get(group.name, 0) - terms.of_group(group)
        return losses

    def _follow(
        self, data: Any, draws: dict[str, list[Array]], weight: float, terms: Terms, rng: np.random.Generator
    ) -> None:
        """One execution, which never has to wait for an answer."""
        shared = False

        def answer(message: Message) -> Any:
            nonlocal shared
            kind, prefix, name = message[0][:3]
            self.fitted.require_allowed(kind)
            waiting = draws.get(name or prefix) if kind == SAMPLE else None
            shared = bool(waiting)
            return messages.scatter(waiting.pop(0)[None])[0] if waiting else answer_alone(message, rng)

        def record(message: Message, reply: Any) -> None:
            if shared:
                terms.add(weight, message, reply)

        controller.set(answer)
        try:
            run_with_tensors(lambda: self.fitted(data), record)
        except Error:
            raise
        except Exception as error:
            raise SimulatorError(f"The guide {self.fitted.name} {describe_error(error)}.") from error
