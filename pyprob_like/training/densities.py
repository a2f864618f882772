"""Log densities with gradients, for the statements of a simulator or a guide that ran with tensors.

The package's distributions compute in NumPy. `LogDensityTerms` collects the statements of many executions, groups them
by site, and scores each group again with `torch.distributions`, so that each density is one operation on tensors.
A parameter whose gradient would be wrong, such as one that moves a support, is refused.
"""

from collections.abc import Callable, Hashable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyprob_like.arrays import Array, detached
from pyprob_like.distributions import Distribution, Mixture
from pyprob_like.distributions.conversion import TORCH_FAMILIES
from pyprob_like.distributions.foreign import Foreign
from pyprob_like.errors import ArgumentError
from pyprob_like.primitives import Head, Message
from pyprob_like.traces import COVARIATE, FACTOR

#: A change in one of these parameters moves the support. The mean gradient of log p is then not that of the evidence.
_SUPPORT_PARAMETERS = {"low", "high", "value", "tolerance"}
#: In these families, `total_count` moves the support too.
_FAMILIES_WITH_TRIALS = {"Binomial", "Multinomial"}


class _Term(NamedTuple):
    """One statement of one execution."""

    params: Sequence[Any]
    value: Any
    weight: float
    #: The log density under another library's distribution, which must be asked at once. Otherwise None.
    log_density: Any


class SiteTerms(NamedTuple):
    """The statements at one site, with their distributions and their values stacked."""

    name: str
    dist: Distribution
    values: Array
    terms: list[_Term]


class LogDensityTerms:
    """Collects statements, and sums Σ weight × log density with a gradient for the tensors that are `fitted`."""

    def __init__(self, fitted: Sequence[Tensor]) -> None:
        self._fitted = fitted
        self._terms: dict[tuple[Head, Hashable], list[_Term]] = {}
        self._factors: list[Tensor] = []
        #: Tensors that must not depend on the fitted ones, each with the words that an error calls it by.
        self._constants: list[tuple[str, Tensor]] = []

    def add(self, weight: float, message: Message, reply: Any) -> None:
        """Add a statement and its value. Tensors are copied, because the simulator may go on to change them."""
        head, params, value = message
        if head[0] == FACTOR and isinstance(value, Tensor):
            self._factors.append(weight * value.double())
        elif (family := head[4]) is not None and head[0] != COVARIATE:
            name = head[2] or head[1]
            log_density = None
            constants = {"datum": [value]}
            if issubclass(family, Foreign):
                log_density = _copy_as_tensor(params[-1].log_terms(np.array(reply))).sum()
                constants["support"] = params[-1].support_ends()
            else:
                params = tuple(map(_copy_as_tensor, params))
            for role, values in constants.items():
                self._constants += [(f"The {role} of {name!r}", v.clone()) for v in values if isinstance(v, Tensor)]
            shapes = np.shape(reply), tuple(getattr(param, "shape", ()) for param in params)
            self._terms.setdefault((head, shapes), []).append(_Term(params, reply, weight, log_density))

    def by_site(self) -> list[SiteTerms]:
        """The statements so far, grouped by their site and their shapes."""
        return [
            SiteTerms(
                name or prefix,
                family.stack(names, [detached(term.params) for term in terms]),
                np.array([term.value for term in terms]),
                terms,
            )
            for ((_, prefix, name, _, family, names), _), terms in self._terms.items()
        ]

    def site_total(self, site: SiteTerms) -> Tensor:
        """The scalar Σ weight × log density over the statements at one site."""
        name, dist, values, terms = site
        if isinstance(dist, Foreign):
            log_densities = torch.stack([term.log_density for term in terms])
        else:
            params = [torch.stack(column) for column in zip(*(term.params for term in terms), strict=True)]
            try:
                log_densities = _log_density(dist, list(map(_broadcast, params, dist.given)), values, self._fitted)
            except ArgumentError as error:
                raise ArgumentError(f"At {name!r}: {error}") from None
        weights = _copy_as_tensor(np.array([term.weight for term in terms]))
        return log_densities.reshape(len(terms), -1).sum(dim=1).double() @ weights

    def total(self) -> Tensor:
        """The scalar Σ weight × log density over all statements, plus Σ weight × factor."""
        for description, tensor in self._constants:
            if _depends(tensor, self._fitted):
                raise ArgumentError(f"{description} depends on a parameter, which therefore cannot be fitted.")
        return sum([*map(self.site_total, self.by_site()), *self._factors], torch.zeros((), dtype=torch.float64))


def _copy_as_tensor(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.cpu().clone()
    if isinstance(value, list | tuple) and value:
        return torch.stack([_copy_as_tensor(element).double() for element in value])
    return torch.from_numpy(np.array(value, dtype=np.float64))


def _broadcast(param: Tensor, like: Array) -> Tensor:
    """Broadcast a stacked parameter to the shape of `like`, adding any new axes behind the first."""
    return param.double()[:, *[None] * (like.ndim - param.ndim)].expand(like.shape)


def _log_density(dist: Distribution, params: Sequence[Tensor], values: Array, fitted: Sequence[Tensor]) -> Tensor:
    """`dist.log_prob(values)`, with a gradient for the tensors that are `fitted`.

    `params` are the parameters of `dist`, as float64 tensors in the shapes of `dist.given`.
    """
    family, named = type(dist).__name__, dict(zip(dist.names, params, strict=True))
    if not any(param.requires_grad for param in params):
        return torch.tensor(dist.log_prob(values))
    if isinstance(dist, Mixture):
        return _mixture(dist, params, values, fitted)
    is_built_in = type(dist).__module__.startswith("pyprob_like.")
    has_gradients = is_built_in and (family in _ADAPTED or family in TORCH_FAMILIES)
    for name, param in named.items():
        moves_support = name in _SUPPORT_PARAMETERS or (name == "total_count" and family in _FAMILIES_WITH_TRIALS)
        if (moves_support or not has_gradients) and _depends(param, fitted):
            cause = "it moves the support" if moves_support else "that family has no gradients; use one of torch's"
            raise ArgumentError(f"The {name} of a {family} cannot be fitted: {cause}.")
    if not has_gradients:
        return torch.tensor(dist.log_prob(values))
    x = torch.tensor(values, dtype=torch.float64)
    return _ADAPTED[family](x, **named) if family in _ADAPTED else _torch_log_prob(family, x, **named)


def _depends(tensor: Any, fitted: Sequence[Tensor]) -> bool:
    """Whether a tensor was computed from any of the fitted ones."""
    if not (isinstance(tensor, Tensor) and tensor.requires_grad and fitted):
        return False
    gradients = torch.autograd.grad(tensor.sum(), list(fitted), retain_graph=True, allow_unused=True)
    return any(gradient is not None for gradient in gradients)


def _torch_log_prob(family: str, x: Tensor, **named: Any) -> Tensor:
    return getattr(torch.distributions, family)(**named, validate_args=False).log_prob(x)


def _mixture(mixture: Mixture, params: Sequence[Tensor], values: Array, fitted: Sequence[Tensor]) -> Tensor:
    weights, component_params = params[0], iter(params[1:])
    terms = []
    for component in mixture.components:
        # Outside of its support a component's formula may give anything, and its gradient NaN.
        possible = component.log_prob(values) > -np.inf
        inside = np.where(
            possible[..., *[None] * component.event_axes], values, component.draw(np.random.default_rng(0))
        )
        log_density = _log_density(component, list(islice(component_params, len(component.names))), inside, fitted)
        terms.append(torch.where(torch.tensor(possible), log_density, -torch.inf))
    log_weights = weights.clamp(min=torch.finfo(weights.dtype).tiny).log() if mixture.names[0] == "probs" else weights
    return (torch.stack(terms, dim=-1) + log_weights.log_softmax(dim=-1)).logsumexp(dim=-1)


def _beta(x: Tensor, low: Tensor, high: Tensor, **named: Tensor) -> Tensor:
    return _torch_log_prob("Beta", (x - low) / (high - low), **named) - (high - low).log()


def _multinomial(x: Tensor, total_count: Tensor, **named: Tensor) -> Tensor:
    return _torch_log_prob("Multinomial", x, **named)  # Torch takes the total from the counts.


def _negative_binomial(x: Tensor, total_count: Tensor, mean: Tensor | None = None, **named: Tensor) -> Tensor:
    if mean is not None:
        named = {"logits": mean.clamp(min=torch.finfo(mean.dtype).tiny).log() - total_count.log()}
    return _torch_log_prob("NegativeBinomial", x, total_count=total_count, **named)


def _poisson(x: Tensor, rate: Tensor) -> Tensor:
    return _torch_log_prob("Poisson", x, rate=rate.clamp(min=torch.finfo(rate.dtype).tiny))


def _truncated_normal(x: Tensor, loc: Tensor, scale: Tensor, low: Tensor, high: Tensor) -> Tensor:
    a, b = (torch.where(end.isinf(), 1e3 * end.sign(), (end.nan_to_num(0, 0, 0) - loc) / scale) for end in (low, high))
    # The mass is taken in the lower tail, where it does not cancel.
    lower, upper = (torch.special.log_ndtr(torch.where(a + b > 0, -other, end)) for end, other in ((a, b), (b, a)))
    return _torch_log_prob("Normal", x, loc=loc, scale=scale) - upper - (-(lower - upper).expm1()).log()


#: The log densities of the families that torch lacks, or has in another form.
_ADAPTED: dict[str, Callable[..., Tensor]] = {
    "Beta": _beta,
    "Multinomial": _multinomial,
    "NegativeBinomial": _negative_binomial,
    "Poisson": _poisson,
    "TruncatedNormal": _truncated_normal,
}
