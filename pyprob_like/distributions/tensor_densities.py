"""The log density of any family, on torch tensors and with gradients. Importing this module imports torch.

The common families have a formula here or in `torch.distributions`. Any other, such as a censored one or a user's own,
is scored by its NumPy code, and differentiated by central differences in float64.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from pyprob_like.arrays import Array
from pyprob_like.distributions import constraints
from pyprob_like.distributions.base import Distribution
from pyprob_like.distributions.bijections import support_of
from pyprob_like.distributions.conversion import TORCH_FAMILIES
from pyprob_like.distributions.mixture import Mixture, _signature

#: The rules whose tests work on tensors as they are. A parameter that breaks any other makes the formulas NaN.
_CHECKED = (
    constraints.POSITIVE,
    constraints.NON_NEGATIVE,
    constraints.PROBABILITY,
    constraints.PROBABILITY_BELOW_ONE,
)
#: The step of a central difference, relative to the number that it changes, which counts as at least `_LEAST_SIZE`.
_STEP, _LEAST_SIZE = 1e-6, 1e-3


def log_prob(family: type[Distribution], names: tuple[str, ...], params: Sequence[Tensor], x: Tensor) -> Tensor:
    """log p(x | params) for each element, or each vector. All tensors have the same number of leading axes.

    It is minus infinity outside of the support, and NaN where a parameter is invalid.
    """
    if issubclass(family, Mixture):
        return _mixture(names, params, x)
    if not has_formula(family):
        return _ByDifferences.apply(family, names, x, *params)  # type: ignore[no-untyped-call]
    formula, named = _FORMULAS[family.__name__], dict(zip(names, params, strict=True))
    if (is_possible := _is_possible(family, named, x)) is None or is_possible.all():
        log_probs = formula(x, **named)
    else:
        # Outside of its support a formula may give anything, and its gradient NaN.
        log_probs = formula(torch.where(is_possible, x, 0.0 if family.discrete else 0.5), **named)
        log_probs = torch.where(is_possible.all(-1) if family.event_axes else is_possible, log_probs, -math.inf)
    for name, param in named.items():
        if (rule := family.constraints[name]) in _CHECKED and not (holds := rule.holds(param)).all():  # type: ignore[arg-type]
            log_probs = torch.where(holds, log_probs, math.nan)
    return log_probs


def has_formula(family: type[Distribution]) -> bool:
    """Whether the gradient of a family's log density is exact, and not one of finite differences."""
    return family.__module__.startswith("pyprob_like.") and family.__name__ in _FORMULAS


def _is_possible(family: type[Distribution], named: dict[str, Tensor], x: Tensor) -> Tensor | None:
    """Which elements lie in the support. It is None if all real numbers do."""
    if family.discrete:
        most: Any = math.inf
        if family.__name__ == "Categorical":
            most = next(iter(named.values())).shape[-1] - 1
        elif family.__name__ in ("Bernoulli", "Binomial"):
            most = named.get("total_count", 1)
        return x == x.floor().clamp(min=0).clamp(max=most)
    if family.__name__ == "VonMises":
        return None
    low, high, is_simplex = support_of(family, tuple(named), tuple(named.values()), torch)
    if is_simplex:
        return (x >= 0) & ((x.sum(-1, keepdim=True) - 1).abs() < 1e-5)
    return None if type(low) is float and low == -math.inf else ~((x < low) | (x > high))


def _mixture(names: tuple[str, ...], params: Sequence[Tensor], x: Tensor) -> Tensor:
    remaining = iter(params[1:])
    components = [log_prob(family, own, list(islice(remaining, len(own))), x) for family, own in _signature(names)]
    joint = torch.stack(torch.broadcast_tensors(*components), -1) + _log_shares(**{names[0]: params[0]})
    return joint.logsumexp(-1)


def _log_shares(probs: Tensor | None = None, logits: Any = None) -> Tensor:
    """Normalised log weights along the last axis. One of zero has no gradient, where a plain logarithm has NaN."""
    if probs is not None:
        logits = torch.where(probs == 0, -math.inf, torch.where(probs == 0, 1.0, probs).log())
    return logits.log_softmax(-1)


def _times(count: Tensor, log_chance: Tensor) -> Tensor:
    """count × log_chance, which is zero for a count of zero even if the chance is zero."""
    return count * torch.where(count == 0, 0.0, log_chance)


def _times_log(count: Tensor, chance: Tensor) -> Tensor:
    return count * torch.where(count == 0, 1.0, chance).log()


def _trials(successes: Tensor, failures: Tensor, probs: Tensor | None = None, logits: Any = None) -> Tensor:
    """The log probability of one sequence of trials."""
    if probs is not None:
        return _times_log(successes, probs) + _times_log(failures, 1 - probs)
    return _times(successes, functional.logsigmoid(logits)) + _times(failures, functional.logsigmoid(-logits))


def _bernoulli(x: Tensor, probs: Tensor | None = None, logits: Any = None) -> Tensor:
    return functional.logsigmoid((2 * x - 1) * logits) if probs is None else torch.where(x == 1, probs, 1 - probs).log()


def _beta(x: Tensor, concentration1: Tensor, concentration0: Tensor, low: Tensor, high: Tensor) -> Tensor:
    a, b, width = concentration1, concentration0, high - low
    powers = torch.xlogy(a - 1, (x - low) / width) + torch.xlogy(b - 1, (high - x) / width)
    return powers + ((a + b).lgamma() - a.lgamma() - b.lgamma() - width.log())


def _binomial(x: Tensor, total_count: Tensor, **odds: Tensor) -> Tensor:
    failures = total_count - x
    return _trials(x, failures, **odds) + ((total_count + 1).lgamma() - (x + 1).lgamma() - (failures + 1).lgamma())


def _categorical(x: Tensor, **weights: Tensor) -> Tensor:
    return _log_shares(**weights).take_along_dim(x.long()[..., None], -1)[..., 0]


def _multinomial(x: Tensor, total_count: Tensor, **weights: Tensor) -> Tensor:
    log_probs = (_times(x, _log_shares(**weights)) - (x + 1).lgamma()).sum(-1) + (total_count + 1).lgamma()
    return torch.where(x.sum(-1) == total_count, log_probs, -math.inf)


def _multivariate_normal(x: Tensor, loc: Tensor, **matrices: Tensor) -> Tensor:
    ((name, matrix),) = matrices.items()
    root = matrix if name == "scale_tril" else torch.linalg.cholesky_ex(matrix).L
    offsets, log_determinant = (x - loc)[..., None], root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    if name == "precision_matrix":
        whitened, log_determinant = root.mT @ offsets, -log_determinant
    else:
        whitened = torch.linalg.solve_triangular(root, offsets, upper=False)
    return -0.5 * whitened.square().sum((-2, -1)) - log_determinant - x.shape[-1] / 2 * math.log(2 * math.pi)


def _negative_binomial(x: Tensor, total_count: Tensor, mean: Tensor | None = None, **odds: Tensor) -> Tensor:
    odds = odds if mean is None else {"probs": mean / (mean + total_count)}
    return _trials(x, total_count, **odds) + ((x + total_count).lgamma() - total_count.lgamma() - (x + 1).lgamma())


def _normal(x: Tensor, loc: Tensor | float, scale: Tensor) -> Tensor:
    return torch.addcmul(-(scale * math.sqrt(2 * math.pi)).log(), z := (x - loc) / scale, z, value=-0.5)


def _truncated_normal(x: Tensor, loc: Tensor, scale: Tensor, low: Tensor, high: Tensor) -> Tensor:
    a, b = (torch.where(end.isinf(), 1e3 * end.sign(), (end.nan_to_num(0, 0, 0) - loc) / scale) for end in (low, high))
    # The mass is taken in the lower tail, where it does not cancel.
    lower, upper = (torch.special.log_ndtr(torch.where(a + b > 0, -other, end)) for end, other in ((a, b), (b, a)))
    return _normal(x, loc, scale) - upper - (-(lower - upper).expm1()).log()


def _von_mises(x: Tensor, loc: Tensor, concentration: Tensor) -> Tensor:
    return concentration * ((x - loc).cos() - 1) - (2 * math.pi * torch.special.i0e(concentration)).log()


def _from_torch(family: str, x: Tensor, **named: Tensor) -> Tensor:
    return getattr(torch.distributions, family)(**named, validate_args=False).log_prob(x)


_FORMULAS: dict[str, Callable[..., Tensor]] = {
    "Bernoulli": _bernoulli,
    "Beta": _beta,
    "Binomial": _binomial,
    "Categorical": _categorical,
    "Geometric": lambda x, **odds: _trials(torch.ones_like(x), x, **odds),
    "HalfNormal": lambda x, scale: _normal(x, 0.0, scale) + math.log(2),
    "LogNormal": lambda x, loc, scale: _normal(log_x := x.log(), loc, scale) - log_x,
    "Multinomial": _multinomial,
    "MultivariateNormal": _multivariate_normal,
    "NegativeBinomial": _negative_binomial,
    "Normal": _normal,
    "Poisson": lambda x, rate: _times_log(x, rate) - rate - (x + 1).lgamma(),
    "TruncatedNormal": _truncated_normal,
    "Uniform": lambda x, low, high: torch.zeros_like(x) - (high - low).log(),
    "VonMises": _von_mises,
}
_FORMULAS |= {family: partial(_from_torch, family) for family in TORCH_FAMILIES if family not in _FORMULAS}


class _ByDifferences(torch.autograd.Function):
    """A family's own log density. Its elements are independent, so one difference serves all of a parameter."""

    @staticmethod
    def forward(ctx: Any, family: type[Distribution], names: tuple[str, ...], *tensors: Tensor) -> Tensor:
        ranks = [family.event_axes, *(family.constraints[name].rank for name in names)]
        arrays = [tensor.detach().double().numpy() for tensor in tensors]
        ctx.shapes = [
            (array.shape[: array.ndim - rank], array.shape[array.ndim - rank :])
            for array, rank in zip(arrays, ranks, strict=True)
        ]
        ctx.shape = np.broadcast_shapes(*(leading for leading, _ in ctx.shapes))
        ctx.rows = [
            np.broadcast_to(array, ctx.shape + last).reshape(-1, *last)
            for array, (_, last) in zip(arrays, ctx.shapes, strict=True)
        ]
        ctx.score = partial(_log_prob_of_rows, family, names)
        return torch.from_numpy(ctx.score(ctx.rows).reshape(ctx.shape)).to(tensors[0].dtype)

    @staticmethod
    def backward(ctx: Any, *outer: Tensor) -> tuple[Tensor | None, ...]:
        gradients: list[Tensor | None] = [None] * len(ctx.needs_input_grad)
        for position in np.flatnonzero(ctx.needs_input_grad[2:]):
            rows, (leading, last) = ctx.rows[position], ctx.shapes[position]
            slopes = np.zeros(rows.shape)
            for element in np.ndindex(last):
                index, steps = (slice(None), *element), np.zeros(rows.shape)
                steps[index] = _STEP * np.maximum(np.abs(rows[index]), _LEAST_SIZE)
                with np.errstate(all="ignore"):
                    above, below = (
                        ctx.score([*ctx.rows[:position], rows + sign * steps, *ctx.rows[position + 1 :]])
                        for sign in (1, -1)
                    )
                    slopes[index] = np.nan_to_num((above - below) / (2 * steps[index]), nan=0, posinf=0, neginf=0)
            gradient = torch.from_numpy(slopes.reshape(ctx.shape + last)) * outer[0][..., *[None] * len(last)]
            gradients[2 + position] = gradient.sum_to_size(leading + last).to(outer[0].dtype)
        return tuple(gradients)


def _log_prob_of_rows(family: type[Distribution], names: tuple[str, ...], columns: Sequence[Array]) -> Array:
    """Shape (n,), from the values and then each parameter, with n rows each. It is NaN where those are invalid."""
    x, dist, log_probs = columns[0], family.of(names, columns[1:]), np.full(len(columns[0]), np.nan)
    rows = np.arange(len(x))
    # Some rules are tested only once the others hold.
    while len(rows) and dist.faults:
        is_valid = ~np.any([where.reshape(len(rows), -1).any(axis=1) for where, _ in dist.faults], axis=0)
        rows, dist = rows[is_valid], dist.take(is_valid)
    if len(rows):
        log_probs[rows] = dist.log_prob(x[rows])
    return log_probs
