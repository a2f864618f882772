"""Run a simulator along given draws, on tensors that keep their gradients. Importing this module imports torch.

Every answer is known beforehand, so the simulator runs straight through. A `Follower` answers its statements, and
hands each distribution and value to `Terms`, which scores all those of one site in one operation.

`DifferentiableRuns` evaluates many points at once, in the fastest way that the simulator allows. A vectorized one gets
them along its batch axis. Any other is tried under `torch.vmap`, which fails if Python branches on a draw or turns it
into a number. Each point then gets a call of its own.
"""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyprob_like import noise, primitives
from pyprob_like.arrays import Array, Shape, as_floats, unwrap_scalar
from pyprob_like.distributions import Categorical, Distribution
from pyprob_like.distributions.bijections import support_of
from pyprob_like.distributions.conversion import keeps_tensors
from pyprob_like.distributions.designs import CovariateType
from pyprob_like.distributions.foreign import Foreign
from pyprob_like.distributions.tensor_densities import log_prob
from pyprob_like.errors import NotDifferentiable
from pyprob_like.execution.backends.batch_axis import axis_size_for, current_axis_size
from pyprob_like.execution.backends.tensors import as_input
from pyprob_like.execution.batch import Simulator
from pyprob_like.execution.covariates import given_values
from pyprob_like.execution.failures import describe_error
from pyprob_like.execution.model import Model
from pyprob_like.primitives import Message
from pyprob_like.traces import COVARIATE, FACTOR, LOOP, OBSERVE, SAMPLE, TAG, Observations, as_data


class TermKey(NamedTuple):
    """What the statements that are scored together have in common. A factor or a Jacobian has no family."""

    kind: str
    label: str
    family: Any = None
    names: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.kind} {self.label!r}"


class Operand(NamedTuple):
    """A value or a parameter: a float, an array or a tensor."""

    data: Any
    #: Its shape for one point, and whether it has a first axis over points as well.
    shape: Shape = ()
    is_batched: bool = False

    def with_axes(self, ndim: int) -> Any:
        """The data as a float or a tensor that broadcasts to a value with `ndim` axes for each point."""
        data = torch.from_numpy(self.data) if isinstance(self.data, np.ndarray) else self.data
        return data[:, *[None] * (ndim - len(self.shape))] if self.is_batched and ndim > len(self.shape) else data


@dataclass
class _Group:
    statement: TermKey
    #: For each time that it was reached: the value and then the parameters; and the point, in a call for one.
    operands: list[Sequence[Operand]] = field(default_factory=list)
    points: list[int] = field(default_factory=list)


class Terms:
    """The statements of some points, in groups of one site and shape."""

    def __init__(self, size: int, dtype: torch.dtype) -> None:
        self.size, self.dtype = size, dtype
        self._groups: dict[Hashable, _Group] = {}
        #: The stacked tensors of the groups, if they have come out of `vmap` with an axis over points.
        self.mapped: Sequence[Tensor] | None = None

    def add(self, statement: TermKey, operands: Sequence[Operand], point: int | None) -> None:
        key = (statement, *((type(data) is Tensor, shape, is_batched) for data, shape, is_batched in operands))
        if (group := self._groups.get(key)) is None:
            group = self._groups[key] = _Group(statement)
        group.operands.append(operands)
        if point is not None:
            group.points.append(point)

    def stacked(self) -> list[Tensor]:
        """Each operand of each group that is a tensor, stacked along a new first axis."""
        columns = (column for group in self._groups.values() for column in zip(*group.operands, strict=True))
        return [
            torch.stack([operand.data for operand in column]) if len(column) > 1 else column[0].data[None]
            for column in columns
            if type(column[0].data) is Tensor
        ]

    def by_statement(self) -> Iterator[tuple[TermKey, Tensor]]:
        """For each group, the sum of its log densities at each point: shape (size,), or (1,) if all are equal."""
        tensors = iter(self.stacked() if self.mapped is None else self.mapped)
        for group in self._groups.values():
            statement, columns = group.statement, []
            ranks = [0] if statement.family is None else _ranks(statement.family, statement.names)
            ndim = max(len(operand.shape) - rank for operand, rank in zip(group.operands[0], ranks, strict=True))
            for column, rank in zip(zip(*group.operands, strict=True), ranks, strict=True):
                data, shape, is_batched = column[0]
                if type(data) is Tensor:
                    stacked, is_batched = next(tensors), is_batched or self.mapped is not None
                else:
                    stacked = torch.from_numpy(np.array([operand.data for operand in column])).to(self.dtype)
                leading = (len(column), stacked.shape[1] if is_batched else 1, *[1] * (ndim + rank - len(shape)))
                columns.append(stacked.reshape(*leading, *shape))
            terms = columns[0] if statement.family is None else _log_present(statement, columns[0], columns[1:])
            if group.points:
                sums = terms.reshape(len(terms), -1).sum(1)
                yield statement, sums.new_zeros(self.size).index_add(0, torch.tensor(group.points), sums)
            else:
                yield statement, terms.sum([0, *range(2, terms.ndim)])

    def total(self) -> Tensor:
        """Shape (size,): the sum of all log densities, factors and Jacobians."""
        return sum((terms for _, terms in self.by_statement()), torch.zeros(self.size, dtype=self.dtype))


def _ranks(family: type[Distribution], names: tuple[str, ...]) -> list[int]:
    """How many last axes make up one value, and one of each parameter."""
    return [family.event_axes, *(family.constraints[name].rank for name in names)]


def _log_present(statement: TermKey, x: Tensor, params: Sequence[Tensor]) -> Tensor:
    """The log densities of a group, which are zero for data that are missing."""
    if statement.kind == SAMPLE or x.requires_grad or not (is_nan := x.isnan()).any():
        return log_prob(statement.family, statement.names, params, x)
    is_missing = is_nan.any(-1) if statement.family.event_axes else is_nan
    if statement.family.event_axes and (is_missing != is_nan.all(-1)).any():
        raise NotDifferentiable.because(f"a vector at {statement} is missing in part")
    if is_missing.all():
        return torch.zeros(is_missing.shape, dtype=x.dtype)
    # A datum that is present stands in for those that are not, whose gradient would otherwise be NaN.
    filled = torch.where(is_nan, x[~is_missing][0], x)
    return torch.where(is_missing, 0.0, log_prob(statement.family, statement.names, params, filled))


class Points(NamedTuple):
    """Where to evaluate a simulator's density."""

    #: Each draw by name, laid out as `traces[name]` is, with NaN where a point does not make it.
    draws: Mapping[str, Tensor]
    size: int
    #: Whether a draw whose prior has unconstrained coordinates is given in those.
    unconstrained: bool = False
    #: Outputs and covariates that differ between the points, laid out in the same way.
    data: Mapping[str, Tensor] = {}


class Follower:
    """The controller of one call. It answers each statement with its given value, and adds that to the `terms`.

    Args:
        runs: What is known of the simulator and its data.
        tables: The draws and data by name: those of one point, or with a first axis over the `axis_size` points.
        terms: Collects the statements.
        point: The number of the point, if the call is one of several.
    """

    def __init__(
        self,
        runs: "DifferentiableRuns",
        points: Points,
        tables: Mapping[str, Tensor],
        terms: Terms,
        *,
        point: int | None = None,
        axis_size: int | None = None,
    ) -> None:
        self._runs, self._points, self._tables, self.terms = runs, points, tables, terms
        self._point, self._axis_size = point, axis_size
        self._iterations: Counter[str] = Counter()
        #: By name: how many elements of its table have been used, and how many of its shared observed values.
        self.elements_used: Counter[str] = Counter()
        self._data_used: Counter[str] = Counter()
        self._rows: dict[str, Sequence[Tensor]] = {}
        self.last_statement = "its start"

    def run(self, program: Callable[[], Any]) -> None:
        def call() -> None:
            primitives.controller.set(self._answer)
            keeps_tensors.set(True)
            current_axis_size.set(self._axis_size)
            noise.renew_noise()
            program()

        copy_context().run(call)
        lengths = self._runs.data_lengths.items()
        if any(self._data_used[name] != length for name, length in lengths if name not in self._runs.covariates):
            self._add_factor(TermKey(FACTOR, "the number of outputs"), -math.inf)

    def _answer(self, message: Message) -> Any:
        (kind, prefix, name, _, family, names), params, value = message
        label = name or prefix
        if kind == TAG:
            return None
        self.last_statement = f"{kind} {label!r}"
        if kind == LOOP:
            raise NotDifferentiable.because(f"the number of draws varies in the rejection loop at {label!r}")
        if kind == FACTOR:
            return self._add_factor(TermKey(FACTOR, label), value)
        iteration = self._iterations[label]
        self._iterations[label] = iteration + 1
        if iteration >= self._runs.most_events:
            raise RuntimeError(f"{self.last_statement} was reached {iteration:,} times")
        if family is not None:
            operands, shape = parameters_and_shape(message, self._axis_size, self.terms.dtype)
        if kind == COVARIATE:
            value_type = (
                value.value_type if family is None else lambda: CovariateType(len(shape), "fi"[family.discrete])
            )
            return self._covariate(label, iteration, value_type)
        is_datum = kind == OBSERVE or label in self._runs.data.given or label in self._points.data
        statement = TermKey(OBSERVE if is_datum else SAMPLE, label, family, names)
        x = (
            self._datum(label, iteration, shape, value)
            if is_datum
            else self.draw(statement, iteration, shape, operands)
        )
        if not operands:
            self._add_foreign(statement, params[-1], x)
        elif type(x.data) is Tensor or not np.isnan(x.data).all():
            self.terms.add(statement, [x, *operands], self._point)
        return as_reply(x, family, self._axis_size)

    def draw(self, statement: TermKey, iteration: int, shape: Shape, params: Sequence[Operand]) -> Operand:
        """The value of a latent draw. If it is given by its coordinates, its Jacobian joins the terms."""
        support = None
        if self._points.unconstrained and params:
            bounds = [operand.with_axes(len(shape)) for operand in params]
            support = support_of(statement.family, statement.names, bounds, torch)
        x = self._look_up(statement.label, iteration, support.coordinate_shape(shape) if support else shape)
        if x is None or (self._point is not None and x.isnan().any()):
            raise NotDifferentiable.addresses_differ(statement.label)
        if support:
            x, log_jacobian = support.constrain(x, torch)
            if log_jacobian is not None:
                jacobian = Operand(log_jacobian, shape, self._axis_size is not None)
                self.terms.add(TermKey(SAMPLE, statement.label), [jacobian], self._point)
        return Operand(x, shape, self._axis_size is not None)

    def _look_up(self, name: str, iteration: int, shape: Shape) -> Tensor | None:
        """The entry of a table for one iteration, cut to a shape. None if the table has no such entry."""
        if name not in self._tables:
            return None
        axis = int(self._axis_size is not None)
        if name not in self._rows:
            table = self._tables[name]
            self._rows[name] = [table] if table.ndim == axis + len(shape) else table.unbind(axis)
        if iteration >= len(self._rows[name]):
            return None
        entry = self._rows[name][iteration]
        if entry.shape[axis:] != shape:
            entry = entry[..., *map(slice, shape)]  # type: ignore[index]
        self.elements_used[name] += math.prod(shape)
        return entry if entry.shape[axis:] == shape else None

    def _datum(self, name: str, iteration: int, shape: Shape, written: Any) -> Operand:
        """The observed value of an output, with NaN for what is missing."""
        if name in self._points.data:
            if (entry := self._look_up(name, iteration, shape)) is None:
                raise NotDifferentiable.addresses_differ(name)
            return Operand(entry, shape, self._axis_size is not None)
        if (observed := self._runs.data.get(name)) is not None:
            table = observed.table(shape)
            position = min(iteration, len(table.rows) - 1)
            self._data_used[name] += table.used if table.fits[position] else len(observed) + 1
            return Operand(table.values[table.rows[position], ...], shape)
        if written is None or name in self._runs.data:
            return Operand(np.full(shape, np.nan), shape)
        written = written if _has_tensor(written) else as_data(name, written)
        x = _operand(written, len(shape), self._axis_size, self.terms.dtype)
        if x.shape == shape:
            return x
        return Operand(torch.as_tensor(x.with_axes(0), dtype=self.terms.dtype).expand(shape), shape)

    def _covariate(self, name: str, iteration: int, value_type: Callable[[], CovariateType]) -> Any:
        runs = self._runs
        if name not in runs.covariates:
            runs.covariates[name] = value_type()
        if name in self._points.data:
            table, axis, (rank, kind, _) = self._tables[name], int(self._axis_size is not None), runs.covariates[name]
            value = table if table.ndim == axis + rank else table.select(axis, iteration)
            self.elements_used[name] += math.prod(value.shape[axis:])
            return value.to({"b": torch.bool, "i": torch.int64}.get(kind, torch.get_default_dtype()), copy=True)
        design = given_values(runs.data, name, runs.covariates[name])[iteration]
        return as_input(unwrap_scalar(design) if self._axis_size is None else design[None].repeat(self._axis_size, 0))

    def _add_factor(self, statement: TermKey, log_weight: Any) -> None:
        self.terms.add(statement, [_operand(log_weight, 0, self._axis_size, self.terms.dtype)], self._point)

    def _add_foreign(self, statement: TermKey, source: Any, x: Operand) -> None:
        """Score a value under another library's distribution, which has a gradient only for its own parameters."""
        if type(x.data) is Tensor and x.data.requires_grad:
            raise NotDifferentiable.because(f"the {source.title} at {statement} gives no gradient for its value")
        values = np.array(x.data)
        if not np.isnan(values).all():
            terms = [torch.as_tensor(source.log_terms(row)).sum() for row in (values if x.is_batched else values[None])]
            self._add_factor(statement._replace(family=None), torch.stack(terms) if x.is_batched else terms[0])


def parameters_and_shape(
    message: Message, axis_size: int | None, dtype: torch.dtype = torch.float64
) -> tuple[list[Operand], Shape]:
    """A statement's parameters, and the shape of its value at one point. Another library's family has none."""
    (*_, family, names), params, _ = message
    if issubclass(family, Foreign):
        return [], params[0].shape
    ranks = _ranks(family, names)[1:]
    operands = [_operand(param, rank, axis_size, dtype) for param, rank in zip(params, ranks, strict=False)]
    shapes = {operand.shape[: len(operand.shape) - rank] for operand, rank in zip(operands, ranks, strict=True)}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    return operands, shape + operands[-1].shape[-1:] * family.event_axes


def log_prob_of(message: Message, reply: Tensor, axis_size: int | None) -> Tensor:
    """The log density of a statement's reply, with its gradient: one number, or one for each row of a batch axis."""
    (operands, shape), terms = parameters_and_shape(message, axis_size), Terms(axis_size or 1, torch.float64)
    if not operands:
        return torch.as_tensor(message[1][-1].log_terms(np.array(reply))).sum()
    x = Operand(reply.to(torch.float64, copy=True), shape, axis_size is not None)
    terms.add(TermKey(SAMPLE, "", *message[0][4:]), [x, *operands], None)
    return terms.total() if axis_size else terms.total()[0]


def as_reply(x: Operand, family: type[Distribution], axis_size: int | None) -> Tensor:
    """A value as the simulator gets it in any other run. For a missing output that points share, it is zero here."""
    is_index = issubclass(family, Categorical) or (family.discrete and not x.shape and axis_size is None)
    value = x.data if type(x.data) is Tensor else torch.as_tensor(np.nan_to_num(x.data))
    if axis_size is not None and not x.is_batched:
        value = value.expand(axis_size, *x.shape)
    return value.to(torch.int64 if is_index else torch.get_default_dtype(), copy=True)


def _operand(given: Any, rank: int, axis_size: int | None, dtype: torch.dtype) -> Operand:
    """A copy of a parameter, since the simulator may go on to change it. `rank` is the fewest axes of its own."""
    if isinstance(given, float | int):
        return Operand(float(given))
    if isinstance(given, Tensor):
        data: Any = given.to(dtype, copy=True)
    elif _has_tensor(given):
        parts = [_operand(part, 0, axis_size, dtype) for part in given]
        is_batched = any(part.is_batched for part in parts)
        tensors = [torch.as_tensor(part.data, dtype=dtype) for part in parts]
        stacked = torch.stack(torch.broadcast_tensors(*tensors), int(is_batched))
        return Operand(stacked, tuple(stacked.shape[is_batched:]), is_batched)
    else:
        data = as_floats(given)
    is_batched = data.ndim > rank and data.shape[0] == axis_size
    return Operand(data, tuple(data.shape[is_batched:]), is_batched)


def _has_tensor(value: Any) -> bool:
    return isinstance(value, Tensor) or (isinstance(value, list | tuple) and any(map(_has_tensor, value)))


class DifferentiableRuns:
    """A simulator with some data, as a differentiable function of its draws.

    Args:
        model: A simulator that has a `differentiable_program`.
        data: The observations that all points share, in the order of the simulator's labels.
        dtype: The type in which densities are computed. The simulator itself gets torch's default type.
    """

    def __init__(self, model: Simulator, data: Observations, dtype: torch.dtype = torch.float64) -> None:
        program = model.differentiable_program()
        assert program is not None
        self._model, self._program, self._dtype = model, program, dtype
        self.data, self.most_events = data, model.limits.events
        self.data_lengths = {name: len(observed) for name, observed in data.items() if observed is not None}
        #: The type of each covariate that has been met.
        self.covariates: dict[str, CovariateType] = {}
        #: Whether one call can serve all points. It is None until that has been tried.
        self.is_batched: bool | None = None
        #: What the simulator did when it last failed, as words that follow "it".
        self.last_failure = ""

    def __call__(self, points: Points) -> tuple[Terms, Array]:
        """Run every point. Returns the terms of their densities, and which points failed."""
        failed = np.zeros(points.size, dtype=bool)
        with without_checks():
            if self.is_batched is not False:
                try:
                    terms = self._run_together(points)
                    self.is_batched = True
                    return terms, failed
                except Exception:
                    # Calls for single points will show whether one of them is at fault, and give its error.
                    self.is_batched = bool(self.is_batched)
            terms, tables = Terms(points.size, self._dtype), {**points.draws, **points.data}
            rows, counts = {name: table.unbind() for name, table in tables.items()}, _count_given(points)
            for point in range(points.size):
                follower = Follower(self, points, {name: row[point] for name, row in rows.items()}, terms, point=point)
                try:
                    follower.run(self._program)
                    _require_all_used(follower, {name: count[point] for name, count in counts.items()})
                except NotDifferentiable:
                    raise
                except Exception as error:
                    self.last_failure, failed[point] = describe_error(error), True
                    if "requires grad" in str(error):
                        raise NotDifferentiable.because(
                            f"it leaves torch after {follower.last_statement}: it {self.last_failure}. Constants that "
                            "meet a draw must be tensors too"
                        ) from error
        return terms, failed

    def _run_together(self, points: Points) -> Terms:
        tables, model = {**points.draws, **points.data}, self._model
        if isinstance(model, Model) and model.runs_vectorized:
            size = axis_size_for(points.size, model._shared_lengths)
            if size > points.size:
                tables = {name: table[np.arange(size) % points.size] for name, table in tables.items()}
            follower = Follower(self, points, tables, Terms(size, self._dtype), axis_size=size)
            follower.run(model.forward)
        else:
            terms, followers = Terms(points.size, self._dtype), []

            def run(*rows: Tensor) -> list[Tensor]:
                followers.append(Follower(self, points, dict(zip(tables, rows, strict=True)), terms))
                followers[0].run(self._program)
                return terms.stacked()

            terms.mapped = torch.vmap(run, out_dims=1)(*tables.values())
            (follower,) = followers
        _require_all_used(follower, _count_given(points))
        return follower.terms


def _count_given(points: Points) -> dict[str, Array]:
    """By name, how many elements each point has in its table."""
    counts = {name: np.full(points.size, table[0].numel()) for name, table in {**points.draws, **points.data}.items()}
    for name, table in points.draws.items():
        if (is_absent := table.isnan()).any():
            counts[name] -= is_absent.numpy().reshape(points.size, -1).sum(axis=1)
    return counts


def _require_all_used(follower: Follower, counts: Mapping[str, Any]) -> None:
    for name, count in counts.items():
        if np.any(count != follower.elements_used[name]):
            raise NotDifferentiable.addresses_differ(name)


@contextmanager
def without_checks() -> Iterator[None]:
    """Turn off warnings and torch's checks of parameters, since points may lie where the prior would never go."""
    validates = torch.distributions.Distribution._validate_args
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        torch.distributions.Distribution.set_default_validate_args(validates)
