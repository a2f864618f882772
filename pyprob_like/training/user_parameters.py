"""Fit tensors that belong to the user, in place: a guide's parameters, or a simulator's parameters θ.

Both are fitted the same way. The user's function is run again on tensors, with its draws fixed to known values.
`LogDensityTerms` sums the log densities of its statements, and `InPlaceAdam` follows their gradient. The draws are
constants, so they may be discrete and may steer the control flow.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pyprob_like.arrays import Array
from pyprob_like.errors import ArgumentError, Error, InferenceError, SimulatorError, warn
from pyprob_like.execution import Model, Step, describe_error, messages
from pyprob_like.execution.backends.greenlets import Divergence, Greenlets
from pyprob_like.execution.backends.tensors import as_tensors, run_with_tensors
from pyprob_like.global_generators import seeded_globals
from pyprob_like.inference import Guide, require_usable
from pyprob_like.nn import Architecture
from pyprob_like.nn.graphs import named_tensors
from pyprob_like.primitives import Message, answer_without_inference, controller
from pyprob_like.text import listed
from pyprob_like.traces import SAMPLE, Observations, Traces
from pyprob_like.traces.by_name import ByName, outputs_of
from pyprob_like.training.densities import LogDensityTerms
from pyprob_like.training.learner import Backward, Learner, TrainingExamples, Validation, pop_mean
from pyprob_like.training.optimizers import Adam
from pyprob_like.training.ranks import ProcessGroup

#: Up to so many numbers are taken to have a meaning each, and not to be the weights of a layer.
FEW_NUMBERS = 64
#: Adam moves a parameter by at most about its rate in a step. One that has settled wanders by far less than this share
#: of that.
_STILL_MOVING = 0.4


class InPlaceAdam:
    """Adam on a user's tensors, with checks for the usual mistakes. All ranks begin from the values of the first."""

    def __init__(self, parameters: Sequence[Tensor], group: ProcessGroup) -> None:
        self.parameters = list(parameters)
        self._group = group
        self._adam = Adam(fused=False)
        self._named = {str(index): parameter for index, parameter in enumerate(parameters)}
        self._dropped_steps = 0
        self._losses_seen = 0
        self._first_graph: set[Any] = set()
        self.synchronise()

    def synchronise(self) -> None:
        """Give every rank the first rank's values."""
        self.assign(self._group.broadcast(self.values()))

    def gradients(self, loss: Tensor) -> list[Tensor | None]:
        """The gradient of the loss for each parameter, or None where it does not depend on one."""
        if not (loss.requires_grad and self.parameters):
            return [None] * len(self.parameters)
        self._refuse_stale_tensors(loss)
        try:
            return list(torch.autograd.grad(loss, self.parameters, allow_unused=True))
        except RuntimeError as error:
            raise ArgumentError(f"Torch cannot find the parameters' gradient: {error!s:.300}") from error

    def step(self, gradients: Sequence[Tensor | None], rate: float) -> None:
        """Take a step with the mean of the ranks' gradients, unless that is not finite."""
        for parameter, gradient in zip(self.parameters, gradients, strict=True):
            parameter.grad = gradient
        ranks_using = self._group.average_gradients(self.parameters, [gradient is not None for gradient in gradients])
        for parameter, count in zip(self.parameters, ranks_using, strict=True):
            parameter.grad = parameter.grad if count else None
        if all(parameter.grad is None or parameter.grad.isfinite().all() for parameter in self.parameters):
            self._adam.step(self.parameters, rate)
        else:
            self._dropped_steps += 1
        for parameter in self.parameters:
            parameter.grad = None

    def warn_of_unfitted(self, owner: str) -> None:
        """Warn of what a finished run has not fitted. `owner` is the word for whose parameters they are."""
        unmoved = []
        for index, parameter in enumerate(self.parameters):
            squares = self._adam.states.get(parameter, {}).get("exp_avg_sq", torch.zeros_like(parameter))
            if not squares.any():
                unmoved.append(f"parameter {index}")
            elif squares.numel() <= FEW_NUMBERS:
                unmoved += [f"parameter {index} at {place}" for place in (squares == 0).nonzero().tolist()]
        if self._dropped_steps:
            warn(
                f"{self._dropped_steps:,} steps left the {owner}'s parameters alone, because their gradient was not "
                "finite. The fit ignores whatever caused that: look for a root or a logarithm of zero."
            )
        elif unmoved:
            warn(
                f"Part of the {owner} never had a gradient, and was not fitted: {listed(unmoved)}. It must reach a "
                "distribution as a tensor, not through float or NumPy; and a guide's draw must have a latent's name."
            )

    def _refuse_stale_tensors(self, loss: Tensor) -> None:
        """Refuse a tensor that was derived from the parameters before the run, and so never changes with them.

        Such a tensor shows as an operation that is in the autograd graphs of both of the first two losses.
        """
        self._losses_seen += 1
        if self._losses_seen <= 2:
            graph = _autograd_nodes([loss.grad_fn])
            stale = _autograd_nodes(node for node in graph & self._first_graph if not hasattr(node, "variable"))
            self._first_graph = graph if self._losses_seen == 1 else set()
            if {id(getattr(node, "variable", None)) for node in stale} & set(map(id, self.parameters)):
                raise ArgumentError(
                    "Something that depends on the parameters was computed once, outside of the function, and so "
                    "cannot follow them. Compute it anew in each execution."
                )

    def distance(self, values: Sequence[Array]) -> float:
        """The largest root mean square by which a parameter differs from its entry in `values`."""
        pairs = zip(self.values(), values, strict=True)
        return max((math.sqrt(np.mean((now - then) ** 2)) for now, then in pairs if now.size), default=0.0)

    def values(self) -> list[Array]:
        """A float64 copy of each parameter."""
        return [parameter.detach().cpu().double().numpy().copy() for parameter in self.parameters]

    @torch.no_grad()
    def assign(self, values: Sequence[Array]) -> None:
        for parameter, value in zip(self.parameters, values, strict=True):
            parameter.copy_(torch.tensor(value, dtype=parameter.dtype))

    def to_tree(self) -> dict[str, Any]:
        return {"values": self.values(), "adam": self._adam.to_tree(self._named), "dropped": self._dropped_steps}

    def restore(self, tree: dict[str, Any]) -> None:
        self.assign(tree["values"])
        self._adam.restore(self._named, tree["adam"])
        self._dropped_steps = tree["dropped"]


def _autograd_nodes(roots: Iterable[Any]) -> set[Any]:
    """Every node of the autograd graph that can be reached from these."""
    reached, waiting = set(), list(roots)
    while waiting:
        node = waiting.pop()
        if node is not None and node not in reached:
            reached.add(node)
            waiting.extend(source for source, _ in node.next_functions)
    return reached


@dataclass(frozen=True)
class GuideFactory:
    """The `LearnerFactory` for the guide `start`. The architecture only says which statements are outputs."""

    architecture: Architecture
    start: Guide
    tunes_threads = False

    def fingerprint(self) -> str:
        """A guide changes in place, so it is known by the shapes of its parameters and not by their values."""
        return f"a guide with the shapes {[tuple(parameter.shape) for parameter in self.start.parameters]}"

    def create(
        self,
        group: ProcessGroup,
        first_traces: Callable[[], Traces],
        seed: np.random.SeedSequence,
        real_data: Sequence[Observations] = (),
    ) -> Learner:
        return GuideLearner(self.start, self.architecture, group, None)

    def restore(self, tree: dict[str, Any], group: ProcessGroup) -> Learner:
        return GuideLearner(self.start, self.architecture, group, tree)


class GuideLearner:
    """The `Learner` of a `Guide`. Its loss is -Σ weights × log q, over the draws that the guide shares with a trace.

    The guide is run with the trace's values. Its auxiliary draws are made afresh, and have no term of their own.
    """

    def __init__(
        self, guide: Guide, architecture: Architecture, group: ProcessGroup, saved: dict[str, Any] | None
    ) -> None:
        """Begin to fit a guide, or go on from the `saved` result of `to_tree`."""
        self.current = guide
        self.optimizer = InPlaceAdam(guide.parameters, group)
        self.losses: list[float] = []
        self.best_loss = math.inf
        self.is_consistent = True
        self._best_values: list[Array] | None = None
        self._architecture = architecture
        self._group = group
        self._is_moved = group.device.type != "cpu" and any(p.device != group.device for p in guide.parameters)
        if self._is_moved and not isinstance(guide.fn, nn.Module):
            raise ArgumentError(
                f"The guide {guide.name} cannot be trained on {group.device}, because its parameters are elsewhere and "
                "it is no nn.Module. Make it one, or leave device out."
            )
        if saved is not None:
            self.optimizer.restore(saved["guide"])
            guide.history = saved["history"]
            self.losses = saved["losses"]
            self._best_values, self.best_loss = saved["best"], saved["best_loss"]

    def step(
        self,
        examples: Sequence[TrainingExamples] | None,
        rate: float,
        rng: np.random.Generator,
        backward: Backward = Tensor.backward,
    ) -> bool:
        with torch.enable_grad():
            by_name = self.losses_by_name(examples if examples and self.current.parameters else (), rng)
            loss = sum(by_name.values(), torch.zeros((), dtype=torch.float64))
        gradients = self.optimizer.gradients(loss)
        ranks_stopping, total_loss = self._group.sum([examples is None, loss.item()]).tolist()
        if ranks_stopping:
            return False
        self.is_consistent = False
        self.optimizer.step(gradients, rate)
        self.losses.append(total_loss / self._group.size)
        self.is_consistent = True
        return True

    def synchronise(self) -> None:
        self.optimizer.synchronise()

    @torch.no_grad()
    def validate(self, held_out: Traces) -> Validation:
        self.synchronise()
        by_name = self.losses_by_name([TrainingExamples.evenly(held_out, len(held_out))], np.random.default_rng(0))
        sums: Counter[str] = Counter()
        for of_rank in self._group.gather({name: loss.item() for name, loss in by_name.items()}):
            sums.update(of_rank)
        if not sums:
            raise InferenceError(
                f"There is nothing to learn: the guide {self.current.name} has none of the simulator's draws. They are "
                "matched by name."
            )
        (count,) = self._group.sum([len(held_out)]).tolist()
        loss = sums.total() / count
        if loss < self.best_loss:
            self._best_values, self.best_loss = self.optimizer.values(), loss
        return Validation(pop_mean(self.losses), loss, {name: total / count for name, total in sums.items()})

    def best(self) -> Guide:
        if self._best_values is not None:
            self.optimizer.assign(self._best_values)
        return self.current

    def for_inference(self) -> Guide:
        return self.current

    def note_structure(self, traces: Traces) -> None:
        pass

    def warn_of_problems(self) -> None:
        self.optimizer.warn_of_unfitted("guide")

    def to_tree(self) -> dict[str, Any]:
        return {
            "guide": self.optimizer.to_tree(),
            "best": self._best_values,
            "best_loss": self.best_loss,
            "history": self.current.history,
            "losses": self.losses,
        }

    def losses_by_name(self, examples: Sequence[TrainingExamples], rng: np.random.Generator) -> dict[str, Tensor]:
        """For each name that the guide shares with the traces, the scalar -Σ weights × log q of its draws."""
        terms = LogDensityTerms(self.current.parameters)
        with seeded_globals(rng), self._on_device() as guide:
            for traces, weights, data in examples:
                observed, rows = data or (outputs_of(traces, self._architecture.is_observed), np.arange(len(traces)))
                inputs = [as_tensors(observations.numbers()) for observations in observed]
                draws_by_trace = ByName(traces.columns, self._architecture.is_proposed).lists(len(traces))
                for row, draws, weight in zip(rows.tolist(), draws_by_trace, weights.tolist(), strict=True):
                    copy_context().run(self._run_guide, partial(guide, inputs[row]), draws, weight, terms, rng)
        losses: dict[str, Tensor] = {}
        for site in terms.by_site():
            require_usable(site.name, site.dist, site.values.shape, site.values.dtype.kind != "f")
            if (site.dist.log_prob(site.values) == -np.inf).any():
                raise InferenceError(
                    f"The guide {self.current.name} cannot draw every value of {site.name!r} that the simulator can, "
                    "so it cannot be fitted. Give that draw a distribution with the support of its prior."
                )
            losses[site.name] = losses.get(site.name, 0) - terms.site_total(site)
        return losses

    def _on_device(self) -> AbstractContextManager[Callable[[Any], Any]]:
        if self._is_moved and isinstance(module := self.current.fn, nn.Module):
            return _computing_on(self._group.device, module)
        return nullcontext(self.current)

    def _run_guide(
        self,
        call: Callable[[], Any],
        draws: dict[str, list[Array]],
        weight: float,
        terms: LogDensityTerms,
        rng: np.random.Generator,
    ) -> None:
        """Make one `call` of the guide with one trace's `draws`, and add the statements that took them to `terms`.

        Every answer is known beforehand, so the guide runs straight through and needs no greenlet.
        """
        is_shared = False

        def answer(message: Message) -> Any:
            nonlocal is_shared
            kind, prefix, name = message[0][:3]
            self.current.require_allowed(kind)
            waiting = draws.get(name or prefix) if kind == SAMPLE else None
            is_shared = bool(waiting)
            return messages.scatter(waiting.pop(0)[None])[0] if waiting else answer_without_inference(message, rng)

        def record(message: Message, reply: Any) -> None:
            if is_shared:
                terms.add(weight, message, reply)

        controller.set(answer)
        try:
            run_with_tensors(call, record)
        except Error:
            raise
        except Exception as error:
            raise SimulatorError(f"The guide {self.current.name} {describe_error(error)}.") from error


@contextmanager
def _computing_on(device: torch.device, guide: nn.Module) -> Iterator[Callable[[Any], Any]]:
    """Give a function that calls the guide with its tensors, its data and its draws on a device.

    The guide itself stays where it is, for inference and for workers. Gradients flow back to its parameters, and its
    buffers get their new values at the end of the block.
    """
    moved = {name: tensor.to(device) for name, tensor in named_tensors(guide)}

    def call(data: Any) -> Any:
        send = controller.get()
        assert send is not None
        controller.set(lambda message: _moved(send(message), device))
        return torch.func.functional_call(guide, moved, (_moved(data, device),))

    yield call
    with torch.no_grad():
        for name, buffer in guide.named_buffers():
            if not buffer.equal(latest := moved[name].to(buffer.device)):
                buffer.copy_(latest)


def _moved(value: Any, device: torch.device) -> Any:
    """Move the tensors in any dict or list."""
    if isinstance(value, dict):
        return {name: _moved(member, device) for name, member in value.items()}
    if isinstance(value, list):
        return [_moved(member, device) for member in value]
    return value.to(device) if isinstance(value, Tensor) else value


class SimulatorFitter:
    """Fits a simulator's parameters θ by maximum likelihood, alongside a wake run's `Learner`.

    It minimises -Σ w̄ log p(x, y; θ) over importance samples x with normalised weights w̄. The gradient of that
    estimates the gradient of -log p(y; θ).
    """

    def __init__(
        self, model: Model, parameters: Sequence[Tensor], group: ProcessGroup, saved: dict[str, Any] | None
    ) -> None:
        """Begin to fit the parameters, or go on from the `saved` result of `to_tree`."""
        self._model = model
        self.optimizer = InPlaceAdam(parameters, group)
        #: The values when the second half of the run began, and the sum of the learning rates since.
        self._halfway_values: list[Array] | None = None
        self._summed_rates = 0.0
        if saved is not None:
            self.optimizer.restore(saved)
            self._halfway_values, self._summed_rates = saved["halfway"], saved["travel"]

    def gradients(self, histories: Sequence[tuple[list[Step], float]]) -> list[Tensor | None]:
        """Replay executions, each given as its steps and its weight, and return the loss's gradients for θ."""
        terms = LogDensityTerms(self.optimizer.parameters)
        with torch.enable_grad():
            for steps, weight in histories:
                _replay(self._model.execution_program(partial(terms.add, weight)), steps)
            return self.optimizer.gradients(-terms.total())

    def step(self, gradients: Sequence[Tensor | None], rate: float, share_done: float) -> None:
        """Apply the gradients, when `share_done` of the run has passed."""
        if share_done >= 0.5:
            self._halfway_values = self._halfway_values or self.optimizer.values()
            self._summed_rates += rate
        self.optimizer.step(gradients, rate)

    def warn_of_problems(self) -> None:
        """Warn of parameters that a finished run has not fitted, or that had not settled."""
        self.optimizer.warn_of_unfitted("simulator")
        halfway = self._halfway_values
        if halfway is not None and self.optimizer.distance(halfway) > _STILL_MOVING * self._summed_rates:
            warn(
                "The simulator's parameters were still on their way in the second half of the run. Refine again, "
                "with more steps or a higher Wake.parameter_rate."
            )

    def to_tree(self) -> dict[str, Any]:
        return self.optimizer.to_tree() | {"halfway": self._halfway_values, "travel": self._summed_rates}


def _replay(program: Callable[[], Any], steps: Sequence[Step]) -> None:
    """Run one execution through its recorded steps, and raise an error unless it follows them to its return."""
    where = ""
    with closing(Greenlets(program, interleave=False, rng=None)) as executions:
        try:
            head, _, value = executions.replay(0, steps)
        except Divergence as divergence:
            head, _, value = divergence.message
            where = str(divergence)
    if head is messages.FAILED:
        raise SimulatorError(f"In a replay for its gradient, the simulator {value.reason}.") from value.cause
    if where or head is not messages.RETURNED:
        raise InferenceError(
            f"Fitting a simulator's parameters replays it, and a replay differed {where or 'at its end'}. It has "
            "randomness that bypasses sample, such as dropout, or keeps state between executions."
        )
