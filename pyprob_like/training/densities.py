"""Log densities with gradients, for the statements of a simulator or a guide that ran with tensors.

The package's distributions compute in NumPy. `LogDensityTerms` collects the statements of many executions, groups them
by site, and scores each group again in torch, so that each density is one operation on tensors.
A parameter whose gradient would be wrong, such as one that moves a support, is refused.
"""

from collections.abc import Hashable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyprob_like.arrays import Array, detached
from pyprob_like.distributions import Distribution, Mixture
from pyprob_like.distributions.foreign import Foreign
from pyprob_like.distributions.tensor_densities import has_formula, log_prob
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
            self._factors.append(weight * value.cpu().double())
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
                _require_gradients(dist, params, self._fitted)
            except ArgumentError as error:
                raise ArgumentError(f"At {name!r}: {error}") from None
            params = list(map(_broadcast, params, dist.given))
            log_densities = log_prob(type(dist), dist.names, params, _copy_as_tensor(values))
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


def _require_gradients(dist: Distribution, params: Sequence[Tensor], fitted: Sequence[Tensor]) -> None:
    """Raise if one of the `params` of `dist` depends on the `fitted` tensors, and would have a wrong gradient."""
    if isinstance(dist, Mixture):
        remaining = iter(params[1:])
        for component in dist.components:
            _require_gradients(component, list(islice(remaining, len(component.names))), fitted)
        return
    family = type(dist).__name__
    for name, param in zip(dist.names, params, strict=True):
        moves_support = name in _SUPPORT_PARAMETERS or (name == "total_count" and family in _FAMILIES_WITH_TRIALS)
        if (moves_support or not has_formula(type(dist))) and _depends(param, fitted):
            cause = "it moves the support" if moves_support else "that family has no gradients; use one of torch's"
            raise ArgumentError(f"The {name} of a {family} cannot be fitted: {cause}.")


def _depends(tensor: Any, fitted: Sequence[Tensor]) -> bool:
    """Whether a tensor was computed from any of the fitted ones."""
    if not (isinstance(tensor, Tensor) and tensor.requires_grad and fitted):
        return False
    gradients = torch.autograd.grad(tensor.sum(), list(fitted), retain_graph=True, allow_unused=True)
    return any(gradient is not None for gradient in gradients)
