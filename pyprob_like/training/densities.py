"""Log densities with gradients, for distributions whose parameters are tensors."""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyprob_like.arrays import Array
from pyprob_like.distributions import Distribution, Mixture
from pyprob_like.distributions.conversion import TORCH_FAMILIES
from pyprob_like.errors import ArgumentError

#: A change in one of these moves the support. The mean gradient of log p is then not that of the evidence.
_SUPPORT = {"low", "high", "value", "tolerance"}
_WITH_TRIALS = {"Binomial", "Multinomial"}


def log_density(batch: Distribution, params: Sequence[Tensor], values: Array, fitted: Sequence[Tensor]) -> Tensor:
    """`batch.log_prob(values)`, with a gradient for the tensors that are `fitted`.

    `params` are the batch's own, as float64 tensors in the shapes of `batch.given`.
    """
    family, named = type(batch).__name__, dict(zip(batch.names, params, strict=True))
    if not any(own.requires_grad for own in params):
        return torch.tensor(batch.log_prob(values))
    if isinstance(batch, Mixture):
        return _mixture(batch, params, values, fitted)
    known = type(batch).__module__.startswith("pyprob_like.") and (family in _OWN or family in TORCH_FAMILIES)
    for name, own in named.items():
        moves_support = name in _SUPPORT or (name == "total_count" and family in _WITH_TRIALS)
        if (moves_support or not known) and depends(own, fitted):
            cause = "it moves the support" if moves_support else "that family has no gradients; use one of torch's"
            raise ArgumentError(f"The {name} of a {family} cannot be fitted: {cause}.")
    if not known:
        return torch.tensor(batch.log_prob(values))
    x = torch.tensor(values, dtype=torch.float64)
    return _OWN[family](x, **named) if family in _OWN else _of_torch(family, x, **named)


def depends(tensor: Any, fitted: Sequence[Tensor]) -> bool:
    if not (isinstance(tensor, Tensor) and tensor.requires_grad and fitted):
        return False
    found = torch.autograd.grad(tensor.sum(), list(fitted), retain_graph=True, allow_unused=True)
    return any(gradient is not None for gradient in found)


def _of_torch(family: str, x: Tensor, **named: Any) -> Tensor:
    return getattr(torch.distributions, family)(**named, validate_args=False).log_prob(x)


def _mixture(batch: Mixture, params: Sequence[Tensor], values: Array, fitted: Sequence[Tensor]) -> Tensor:
    weights, rest, terms = params[0], iter(params[1:]), []
    for component in batch.components:
        # Outside of its support a component's formula may give anything, and its gradient NaN.
        possible = component.log_prob(values) > -np.inf
        inside = np.where(
            possible[..., *[None] * component.event_axes], values, component.draw(np.random.default_rng(0))
        )
        own = log_density(component, list(islice(rest, len(component.names))), inside, fitted)
        terms.append(torch.where(torch.tensor(possible), own, -torch.inf))
    log_weights = weights.clamp(min=torch.finfo(weights.dtype).tiny).log() if batch.names[0] == "probs" else weights
    return (torch.stack(terms, dim=-1) + log_weights.log_softmax(dim=-1)).logsumexp(dim=-1)


def _beta(x: Tensor, low: Tensor, high: Tensor, **named: Tensor) -> Tensor:
    return _of_torch("Beta", (x - low) / (high - low), **named) - (high - low).log()


def _multinomial(x: Tensor, total_count: Tensor, **named: Tensor) -> Tensor:
    return _of_torch("Multinomial", x, **named)  # Torch takes the total from the counts.


def _negative_binomial(x: Tensor, total_count: Tensor, mean: Tensor | None = None, **named: Tensor) -> Tensor:
    if mean is not None:
        named = {"logits": mean.clamp(min=torch.finfo(mean.dtype).tiny).log() - total_count.log()}
    return _of_torch("NegativeBinomial", x, total_count=total_count, **named)


def _poisson(x: Tensor, rate: Tensor) -> Tensor:
    return _of_torch("Poisson", x, rate=rate.clamp(min=torch.finfo(rate.dtype).tiny))


def _truncated_normal(x: Tensor, loc: Tensor, scale: Tensor, low: Tensor, high: Tensor) -> Tensor:
    a, b = (torch.where(end.isinf(), 1e3 * end.sign(), (end.nan_to_num(0, 0, 0) - loc) / scale) for end in (low, high))
    # The mass is taken in the lower tail, where it does not cancel.
    lower, upper = (torch.special.log_ndtr(torch.where(a + b > 0, -other, own)) for own, other in ((a, b), (b, a)))
    return _of_torch("Normal", x, loc=loc, scale=scale) - upper - (-(lower - upper).expm1()).log()


_OWN: dict[str, Callable[..., Tensor]] = {
    "Beta": _beta,
    "Multinomial": _multinomial,
    "NegativeBinomial": _negative_binomial,
    "Poisson": _poisson,
    "TruncatedNormal": _truncated_normal,
}
