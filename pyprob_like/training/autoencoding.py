"""Lower bounds on the log evidence, whose gradients fit a guide and a model's parameters together.

For K draws x from the guide q, with the weights w = p(x, y; θ) / q(x | y; φ), the bounds of one observation y are

    "elbo"    mean(log w), the evidence lower bound (Kingma and Welling, 2014)
    "iwae"    log mean(w), the importance-weighted bound (Burda et al., 2016)

The guide and the model are written for one observation. `torch.vmap` runs each of them once for a whole minibatch, and
where it cannot, as when Python branches on a draw, each draw gets a call of its own.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyprob_like.distributions.conversion import TORCH_FAMILIES, keeps_tensors
from pyprob_like.errors import ArgumentError, Error, NotDifferentiable, ObservationError, SimulatorError
from pyprob_like.execution import Simulator, describe_error
from pyprob_like.execution.differentiable import (
    DifferentiableRuns,
    Operand,
    Points,
    TermKey,
    Terms,
    as_reply,
    parameters_and_shape,
    without_checks,
)
from pyprob_like.inference import Guide, Target
from pyprob_like.inference.unconstrained import UnconstrainedSpace
from pyprob_like.primitives import Message, controller
from pyprob_like.traces import TAG, Observations

#: Each bound, as a function from log weights of shape (..., K) to shape (...).
BOUNDS: dict[str, Callable[[Tensor], Tensor]] = {
    "elbo": lambda log_weights: log_weights.mean(-1),
    "iwae": lambda log_weights: log_weights.logsumexp(-1) - math.log(log_weights.shape[-1]),
}

_CHECKED_DRAWS = 16

#: Observations that have the same names and shapes: by name, a tensor with a row for each.
Minibatch = Mapping[str, Tensor]


class GuidedWeights(NamedTuple):
    """What K draws from the guide give for each of n observations. Both have shape (n, K)."""

    log_weights: Tensor
    #: Σ log q over the draws that are not reparameterised, such as discrete ones. None if there are none.
    log_scored: Tensor | None

    def surrogate(self, objective: str) -> Tensor:
        """Shape (n,): the bound L, with a gradient that is an unbiased estimate of that of E[L].

        Draws that are not reparameterised add Σₖ (L - Lₖ) ∇ log q(xₖ). The control variate Lₖ is the bound with the
        mean of the other log weights in place of number k, so it is independent of that draw (Mnih and Rezende, 2016).
        """
        bound, (log_weights, log_scored) = BOUNDS[objective], self
        if log_scored is None:
            return bound(log_weights)
        if (size := log_weights.shape[1]) < 2:
            raise ArgumentError("A guide with discrete draws needs Wake.executions to be 2 or more.")
        fixed = log_weights.detach()
        others = (fixed.sum(1, keepdim=True) - fixed) / (size - 1)
        baselines = bound(torch.where(torch.eye(size, dtype=torch.bool), others[:, None], fixed[:, None]))
        return bound(log_weights) + ((bound(fixed)[:, None] - baselines) * (log_scored - log_scored.detach())).sum(1)


class Autoencoder:
    """A guide and a model, which must make the same draws, as a differentiable function of a minibatch."""

    def __init__(self, model: Simulator, guide: Guide) -> None:
        self._guide, self._dtype = guide, torch.get_default_dtype()
        self._runs = DifferentiableRuns(model, Observations({}), self._dtype)
        self._guide_is_batched = True

    @property
    def is_batched(self) -> bool:
        """Whether one call of each has served every minibatch so far."""
        return self._guide_is_batched and bool(self._runs.is_batched)

    def __call__(self, data: Minibatch, samples: int) -> GuidedWeights:
        """Weight so many `samples` for each observation. They come from torch's global generator."""
        size = len(next(iter(data.values())))
        repeated = {name: table.repeat_interleave(samples, dim=0) for name, table in data.items()}
        guided = None
        with without_checks():
            if self._guide_is_batched:
                with suppress(Exception):  # A call for one draw will give the error, if there is a true one.
                    guided = self._draw_together(data, size, samples)
                self._guide_is_batched = guided is not None
            if guided is not None:
                parts = [self._weight(*guided, repeated)]
            else:
                rows = ({name: table[[row]] for name, table in repeated.items()} for row in range(size * samples))
                parts = [self._weight(*self._draw_one(row), row) for row in rows]
        log_weights = torch.cat([part.log_weights for part in parts]).reshape(size, samples)
        if all(part.log_scored is None for part in parts):
            return GuidedWeights(log_weights, None)
        log_scored = [torch.zeros(1) if part.log_scored is None else part.log_scored for part in parts]
        return GuidedWeights(log_weights, torch.cat(log_scored).reshape(size, samples))

    def _weight(self, draws: Mapping[str, Tensor], guide_terms: Terms, data: Minibatch) -> GuidedWeights:
        """log w = log p(draws, data) - log q(draws), for each row."""
        try:
            model_terms, failed = self._runs(Points(draws, guide_terms.size, data=data))
        except NotDifferentiable as error:
            if not error.name:
                raise
            if error.name in data:
                raise ObservationError(f"The data for {error.name!r} are not what the simulator emits.") from None
            raise ArgumentError(
                f"For a bound, the guide must make exactly the simulator's draws, in the same shapes. They differ in "
                f'{error.name!r}. The objective "wake" allows that.'
            ) from None
        if failed.any():
            raise SimulatorError(f"Given the guide's draws, the simulator {self._runs.last_failure}.")
        log_q = list(guide_terms.by_statement())
        scored = [terms for statement, terms in log_q if not _in_torch(statement.family).has_rsample]
        log_weights = model_terms.total()[: guide_terms.size] - sum(terms for _, terms in log_q)
        return GuidedWeights(log_weights, sum(scored[1:], scored[0]) if scored else None)

    def _draw_together(self, data: Minibatch, size: int, samples: int) -> tuple[dict[str, Tensor], Terms]:
        """The inner map is over the samples alone, so that what comes before the first draw is computed once."""
        terms = Terms(size * samples, self._dtype)

        def run(observation: Minibatch, _: Tensor) -> tuple[dict[str, Tensor], list[Tensor]]:
            return self._run_guide(observation, terms), terms.stacked()

        mapped = partial(torch.vmap, out_dims=(0, 1), randomness="different")
        draws, stacked = mapped(mapped(run, (None, 0)), (0, None))(dict(data), torch.empty(samples))
        terms.mapped = [tensor.flatten(1, 2) for tensor in stacked]
        return {name: table.flatten(0, 1) for name, table in draws.items()}, terms

    def _draw_one(self, data: Minibatch) -> tuple[dict[str, Tensor], Terms]:
        terms = Terms(1, self._dtype)
        try:
            draws = self._run_guide({name: table[0] for name, table in data.items()}, terms)
        except Error:
            raise
        except Exception as error:
            raise SimulatorError(f"The guide {self._guide.name} {describe_error(error)}.") from error
        return {name: table[None] for name, table in draws.items()}, terms

    def _run_guide(self, observation: Minibatch, terms: Terms) -> dict[str, Tensor]:
        """Add the guide's statements to `terms`, and give its draws by name, with a first axis of iterations."""
        draws = defaultdict[str, list[Tensor]](list)

        def answer(message: Message) -> Any:
            kind, prefix, name, _, family, names = message[0]
            self._guide.require_allowed(kind)
            if kind == TAG:
                return None
            params, shape = parameters_and_shape(message, None, self._dtype)
            tensors = [torch.as_tensor(param.data, dtype=self._dtype) for param in params]
            x = Operand(_draw(family, dict(zip(names, tensors, strict=False)), shape).to(self._dtype), shape)
            terms.add(TermKey(kind, name or prefix, family, names), [x, *params], None)
            draws[name or prefix].append(x.data)
            return as_reply(x, family, None)

        def call() -> None:
            controller.set(answer)
            keeps_tensors.set(True)
            self._guide({name: value.clone() for name, value in observation.items()})

        copy_context().run(call)
        return {name: torch.stack(values) for name, values in draws.items()}


def require_reparameterisable(target: Target, guide: Guide, rng: np.random.Generator) -> None:
    """Raise if, at some of the guide's draws, the model's gradient is cut or its addresses change with their values."""
    traces = target.generate(_CHECKED_DRAWS, proposal=guide, seed=rng)
    traces = traces.copies(np.flatnonzero(traces.log_weights > -np.inf))
    if any(column.values.dtype.kind == "f" for column in traces.latents(target.observations).values()):
        space = UnconstrainedSpace(target, traces)
        point = space.point_of(traces)
        vectors = space.vectors(point)
        space.traces_at(point, space.evaluate(point, vectors)[0], rng, "values")
        space.require_whole_gradient(point, np.nanstd(vectors, axis=0), rng)


def _in_torch(family: Any) -> Any:
    """The class of torch's that draws from a family."""
    if family.__name__ not in TORCH_FAMILIES or family.__name__ in ("Multinomial", "NegativeBinomial"):
        raise ArgumentError(f'For a bound, a guide cannot draw from a {family.__name__}. The objective "wake" can.')
    return getattr(torch.distributions, family.__name__)


def _draw(family: Any, params: dict[str, Tensor], shape: tuple[int, ...]) -> Tensor:
    """One draw, which is a differentiable function of the parameters if the family allows that."""
    if family.__name__ in ("Normal", "LogNormal"):  # Torch draws their noise in place, which vmap cannot do.
        normal = params["loc"] + params["scale"] * torch.randn(shape)
        return normal if family.__name__ == "Normal" else normal.exp()
    if family.__name__ == "Beta":
        low, high = params.pop("low"), params.pop("high")
        return low + (high - low) * _in_torch(family)(**params).expand(shape).rsample()
    dist = _in_torch(family)(**params)
    return dist.rsample() if dist.has_rsample else dist.sample()


class StackedObservations:
    """Observations as tensors, from which minibatches are taken."""

    def __init__(self, observations: Sequence[Observations]) -> None:
        rows = defaultdict[object, list[dict[str, Any]]](list)
        #: For each observation: its names and shapes, and its row among those that have the same.
        self._places: list[tuple[object, int]] = []
        for data in observations:
            given = {name: values for name in sorted(data) if (values := data[name]) is not None}
            for name, values in given.items():
                values.require_numbers()
                if values.whole is None or values.axes or values.signs is not None or values.has_undefined:
                    raise ObservationError(
                        f"A bound takes plain arrays, and {name!r} is ragged, or has labels, signs or NaN. Mark a "
                        'missing value with None. The objective "wake" takes any data.'
                    )
            if not given:
                raise ObservationError("A bound needs some data in every observation.")
            arrays: dict[str, Any] = {name: values.whole for name, values in given.items()}
            layout = tuple((name, array.shape) for name, array in arrays.items())
            self._places.append((layout, len(rows[layout])))
            rows[layout].append(arrays)
        self._tables = {
            layout: {name: torch.tensor(np.array([row[name] for row in alike])) for name in alike[0]}
            for layout, alike in rows.items()
        }

    def minibatches(self, indices: Sequence[int]) -> list[Minibatch]:
        """Some observations, with one minibatch for each set of names and shapes among them."""
        rows, dtype = defaultdict[object, list[int]](list), torch.get_default_dtype()
        for layout, row in map(self._places.__getitem__, indices):
            rows[layout].append(row)
        return [
            {name: table[np.array(chosen)].to(dtype) for name, table in self._tables[layout].items()}
            for layout, chosen in rows.items()
        ]
