"""A target's log density with its gradient, and the checks that the gradient is whole. This module imports torch.

`Target` builds one `TensorDensity` when a gradient is first wanted. The density is computed apart from the one that the
other verbs give, so a method can hold each to the other.
"""

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyprob_like.arrays import Array
from pyprob_like.errors import NotDifferentiable
from pyprob_like.execution import Simulator
from pyprob_like.execution.differentiable import DifferentiableRuns, Points, TermKey
from pyprob_like.execution.traced import Traced
from pyprob_like.traces import Observations

#: The lengths of the finite differences, in posterior standard deviations. A slope must agree with one of them.
_STEPS = (1e-1, 1e-2, 1e-3)
#: They agree within this share of their sum, plus this much for each standard deviation.
_RELATIVE, _ABSOLUTE = 0.03, 0.02
#: The relative and absolute difference that rounding in float32 may make to a log density.
_ROUNDING = (1e-4, 0.05)


class TensorDensity:
    """log p(draws, data) of a simulator that runs on tensors. Values are by name, with a row for each point."""

    def __init__(self, model: Simulator, data: Observations) -> None:
        self.runs = DifferentiableRuns(model, data)
        self._failed = -math.inf if model.on_failure == "discard" else math.nan
        self._traced: dict[Hashable, Traced] = {}

    def __call__(self, values: Mapping[str, Any], size: int, unconstrained: bool) -> Tensor:
        """Shape (size,). It is NaN where the simulator fails or gives an invalid parameter, unless it may discard."""
        draws = {name: torch.as_tensor(value, dtype=torch.float64) for name, value in values.items()}
        draws = {name: table if table.ndim else table.expand(size) for name, table in draws.items()}
        terms, failed = self.runs(Points(draws, size, unconstrained))
        total = terms.total()[:size]
        # A draw that rounds to a pole of its prior is no failure to discard: the posterior goes on beyond it.
        is_valid = total < math.inf
        invalid = self._failed if math.isnan(self._failed) else torch.where(total == math.inf, math.nan, self._failed)
        return torch.where(is_valid & torch.from_numpy(~failed) if failed.any() else is_valid, total, invalid)

    def checked(self, values: Mapping[str, Any], unconstrained: bool, expected: Array) -> Tensor:
        """The log density, which must be the `expected` one of an ordinary run wherever that is above zero."""
        is_possible = expected > -math.inf
        total = torch.full(expected.shape, -math.inf, dtype=torch.float64)
        if is_possible.any():
            possible = {name: value[is_possible] if value.ndim else value for name, value in values.items()}
            total[is_possible] = self(possible, int(is_possible.sum()), unconstrained)
        self.require_same(total.detach().numpy(), expected)
        return total

    def require_same(self, log_density: Array, expected: Array) -> None:
        """Raise unless some of these log densities are those that ordinary runs gave."""
        if np.allclose(log_density, expected, *_ROUNDING):
            return
        if self.runs.last_failure and not np.isfinite(log_density).all():
            raise NotDifferentiable.because(f"when its draws have gradients, it {self.runs.last_failure}")
        raise NotDifferentiable.because(
            "it gave two densities for the same draws. It has hidden randomness, which bypasses sample, or it goes on "
            "from an output whose data are missing. Draw those through sample"
        )

    @torch.enable_grad()
    def with_gradient(self, values: Mapping[str, Array], names: Collection[str]) -> tuple[Array, dict[str, Array]]:
        """The log density in unconstrained coordinates, and its gradient for the values of some names."""
        tensors = [torch.from_numpy(np.array(array, order="C")) for array in values.values()]
        key = tuple(values), tuple(names), len(tensors[0])
        function: Callable[..., list[Tensor]] = partial(self._value_and_gradients, *key)
        if self.runs.is_batched:
            function = self._traced.setdefault(key, Traced(function))
        total, *gradients = (tensor.detach().numpy() for tensor in function(*tensors))
        return total, dict(zip(names, gradients, strict=True))

    def _value_and_gradients(
        self, all_names: Sequence[str], names: Sequence[str], size: int, *values: Tensor
    ) -> list[Tensor]:
        tensors = {name: value.requires_grad_(name in names) for name, value in zip(all_names, values, strict=True)}
        total = self(tensors, size, unconstrained=True)
        return [total, *_gradients(total, tensors, names).values()]

    @torch.enable_grad()
    def require_whole_gradient(self, values: Mapping[str, Array], directions: Mapping[str, Array]) -> None:
        """Raise if, at most of these points, a slope in one of the `directions` differs from finite differences.

        Each direction is for the values of one name, and about one posterior standard deviation long.
        """
        tensors = _as_leaves(values, directions)
        slopes = {
            statement: _gradients(terms, tensors, directions)
            for statement, terms in self._by_statement(tensors).items()
        }
        for name, direction in directions.items():
            size, present = len(direction), ~np.isnan(values[name]).reshape(len(direction), -1).all(axis=1)
            agrees = {statement: np.zeros(size, dtype=bool) for statement in slopes}
            for step in _STEPS:
                above, below = (
                    self._by_statement(_as_leaves({**values, name: values[name] + sign * step * direction}, ()))
                    for sign in (1, -1)
                )
                for statement in slopes.keys() & above.keys() & below.keys():
                    slope = (slopes[statement][name].numpy() * direction).reshape(size, -1).sum(axis=1)
                    difference = (above[statement] - below[statement]).detach().numpy() / (2 * step)
                    with np.errstate(invalid="ignore"):
                        allowed = _RELATIVE * (np.abs(slope) + np.abs(difference)) + _ABSOLUTE
                        agrees[statement] |= ~(np.abs(slope - difference) > allowed) & ~np.isnan(slope)
                cut = [statement for statement in slopes if 2 * (present & ~agrees[statement]).sum() > present.sum()]
                if not (cut := [statement for statement in cut if statement in above and statement in below]):
                    break
            else:
                raise NotDifferentiable.because(
                    f"the gradient from {cut[0]} to the draw {name!r} is cut, or is not finite. Between them the "
                    "simulator leaves torch, as by float(), math, NumPy, detach() or torch.tensor(), takes a root "
                    "of zero, or needs more digits than its type of float has"
                )

    def _by_statement(self, tensors: Mapping[str, Tensor]) -> dict[TermKey, Tensor]:
        """The log density at each point, split by the kind and the name of the statements."""
        size, sums = len(next(iter(tensors.values()))), dict[TermKey, Tensor]()
        for statement, terms in self.runs(Points(tensors, size, unconstrained=True))[0].by_statement():
            key = TermKey(statement.kind, statement.label)
            sums[key] = sums.get(key, torch.zeros(size, dtype=torch.float64)) + terms[:size]
        return sums


def _as_leaves(values: Mapping[str, Array], names: Collection[str]) -> dict[str, Tensor]:
    return {name: torch.from_numpy(array).requires_grad_(name in names) for name, array in values.items()}


def _gradients(total: Tensor, tensors: Mapping[str, Tensor], names: Collection[str]) -> dict[str, Tensor]:
    """The gradient of each point's term of `total` for its own row. Points are independent, so one pass gives all."""
    if not total.requires_grad:
        return {name: torch.zeros_like(tensors[name]) for name in names}
    inputs = [tensors[name] for name in names]
    try:
        gradients = torch.autograd.grad(total.sum(), inputs, retain_graph=True, materialize_grads=True)
    except RuntimeError as error:
        raise NotDifferentiable.because(f"torch cannot find its gradient: {error!s:.300}") from error
    return dict(zip(names, gradients, strict=True))
