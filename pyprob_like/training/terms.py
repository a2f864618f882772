"""The statements of executions that ran with tensors, summed into one weighted log density."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyprob_like.arrays import Array, detached
from pyprob_like.distributions import Distribution
from pyprob_like.distributions.foreign import Foreign
from pyprob_like.errors import ArgumentError
from pyprob_like.primitives import Head, Message
from pyprob_like.traces import FACTOR
from pyprob_like.training.densities import depends, log_density


class _Row(NamedTuple):
    params: Sequence[Any]
    value: Any
    weight: float
    #: For an object of another library's, which must be asked at once.
    log_density: Any


class Group(NamedTuple):
    """The rows of one site."""

    name: str
    batch: Distribution
    values: Array
    rows: list[_Row]


class Terms:
    """Statements are grouped by site, so that each density is one operation on tensors."""

    def __init__(self, fitted: Sequence[Tensor]) -> None:
        self._fitted = fitted
        self._rows: dict[tuple[Head, Hashable], list[_Row]] = {}
        self._factors: list[Tensor] = []
        #: What must not depend on the fitted tensors, with words for it.
        self._fixed: list[tuple[str, Tensor]] = []

    def add(self, weight: float, message: Message, reply: Any) -> None:
        """The simulator may go on to change its tensors in place, so none is kept as it is."""
        head, params, value = message
        if head[0] == FACTOR and isinstance(value, Tensor):
            self._factors.append(weight * value.double())
        elif head[4] is not None:
            name, terms, fixed = head[2] or head[1], None, {"datum": [value]}
            if issubclass(head[4], Foreign):
                terms, fixed["support"] = (
                    _tensor(params[-1].log_terms(np.array(reply))).sum(),
                    params[-1].support_ends(),
                )
            else:
                params = tuple(map(_tensor, params))
            for part, ends in fixed.items():
                self._fixed += [(f"The {part} of {name!r}", end.clone()) for end in ends if isinstance(end, Tensor)]
            shapes = np.shape(reply), tuple(getattr(own, "shape", ()) for own in params)
            self._rows.setdefault((head, shapes), []).append(_Row(params, reply, weight, terms))

    def groups(self) -> list[Group]:
        return [
            Group(
                name or prefix,
                family.stack(names, [detached(row.params) for row in rows]),
                np.array([row.value for row in rows]),
                rows,
            )
            for ((_, prefix, name, _, family, names), _), rows in self._rows.items()
        ]

    def of_group(self, group: Group) -> Tensor:
        """Σ weight × log density."""
        name, batch, values, rows = group
        if isinstance(batch, Foreign):
            terms = torch.stack([row.log_density for row in rows])
        else:
            columns = [torch.stack(column) for column in zip(*(row.params for row in rows), strict=True)]
            try:
                terms = log_density(batch, list(map(_shaped, columns, batch.given)), values, self._fitted)
            except ArgumentError as error:
                raise ArgumentError(f"At {name!r}: {error}") from None
        return terms.reshape(len(rows), -1).sum(dim=1).double() @ _tensor(np.array([row.weight for row in rows]))

    def total(self) -> Tensor:
        """Of every group and factor."""
        for what, tensor in self._fixed:
            if depends(tensor, self._fitted):
                raise ArgumentError(f"{what} depends on a parameter, which therefore cannot be fitted.")
        return sum([*map(self.of_group, self.groups()), *self._factors], torch.zeros((), dtype=torch.float64))


def _tensor(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.cpu().clone()
    if isinstance(value, list | tuple) and value:
        return torch.stack([_tensor(item).double() for item in value])
    return torch.from_numpy(np.array(value, dtype=np.float64))


def _shaped(column: Tensor, like: Array) -> Tensor:
    """Broadcast behind the first axis."""
    return column.double()[:, *[None] * (like.ndim - column.ndim)].expand(like.shape)
