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
        self._data: list[tuple[str, Tensor]] = []

    def add(self, weight: float, message: Message, reply: Any) -> None:
        head, params, value = message
        if head[0] == FACTOR and isinstance(value, Tensor):
            self._factors.append(weight * value.double())
        elif head[4] is not None:
            if isinstance(value, Tensor) and value.requires_grad:
                self._data.append((head[2] or head[1], value))
            params = params if issubclass(head[4], Foreign) else tuple(map(_tensor, params))
            shapes = np.shape(reply), tuple(getattr(own, "shape", ()) for own in params)
            self._rows.setdefault((head, shapes), []).append(_Row(params, reply, weight))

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
            sources = (row.params[-1] for row in rows)
            terms = torch.stack([_tensor(own.log_terms(x)).sum() for own, x in zip(sources, values, strict=True)])
        else:
            columns = [torch.stack(column) for column in zip(*(row.params for row in rows), strict=True)]
            try:
                terms = log_density(batch, list(map(_shaped, columns, batch.given)), values, self._fitted)
            except ArgumentError as error:
                raise ArgumentError(f"At {name!r}: {error}") from None
        return terms.reshape(len(rows), -1).sum(dim=1).double() @ torch.tensor([row.weight for row in rows]).double()

    def total(self) -> Tensor:
        """Of every group and factor."""
        for name, datum in self._data:
            if depends(datum, self._fitted):
                raise ArgumentError(f"The datum of {name!r} depends on a parameter that is being fitted.")
        return sum([*map(self.of_group, self.groups()), *self._factors], torch.zeros((), dtype=torch.float64))


def _tensor(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.cpu()
    if isinstance(value, list | tuple) and value:
        return torch.stack([_tensor(item).double() for item in value])
    return torch.tensor(value, dtype=torch.float64)


def _shaped(column: Tensor, like: Array) -> Tensor:
    """Broadcast behind the first axis."""
    return column.double()[:, *[None] * (like.ndim - column.ndim)].expand(like.shape)
