"""The batch axis of a vectorized simulator.

One call of such a simulator serves many executions, and execution i is row i of its arrays. An array is *batched* if
its first axis has the length of the batch axis. Any other value is *shared* by all executions. Length is the only
clue, so `axis_size_for` avoids the lengths of the simulator's shared arrays.

`BatchAxis` tells the two kinds apart, and `BatchedTree` does so inside any object. With them, `batched_events` turns a
call's message into events, and `run_as_scalar` presents a vectorized simulator as an ordinary one.
"""

import io
import itertools
import pickle
from collections.abc import Callable, Container
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from pyprob_like import primitives
from pyprob_like.arrays import Array, as_floats, detached, is_tensor, object_array
from pyprob_like.distributions import Distribution
from pyprob_like.distributions.conversion import as_distribution
from pyprob_like.distributions.foreign import Foreign
from pyprob_like.execution.backends import messages
from pyprob_like.execution.interface import Events
from pyprob_like.primitives import InlineProposal, Message
from pyprob_like.traces import COVARIATE, FACTOR, OBSERVE, SAMPLE, TAG, Site, as_data
from pyprob_like.traces.comparison import PLAIN_NUMBERS
from pyprob_like.traces.labels import Labels, labels_of, labels_of_parameters, may_have_labels
from pyprob_like.traces.observations import require_defined

#: The length of the batch axis, while a vectorized simulator runs.
current_axis_size: ContextVar[int | None] = ContextVar("current_axis_size", default=None)


def axis_size_for(num_executions: int, shared_lengths: Container[int]) -> int:
    """The shortest batch axis that holds so many executions, and that no shared array could be mistaken for.

    It has two rows or more, so that `if x > 0` is an error for any number of executions.
    """
    return next(size for size in itertools.count(max(num_executions, 2)) if size not in shared_lengths)


@dataclass(frozen=True)
class BatchAxis:
    """The leading axis, of length `size`, that runs over executions.

    Where a method takes a `rank`, that is the least number of axes which the value has for a single execution.
    """

    size: int
    #: Called with the length of each array that turns out to be shared.
    on_shared_length: Callable[[int], None] = lambda length: None

    def is_batched(self, value: Any, rank: int = 0) -> bool:
        """Whether the value is an array with the batch axis, and `rank` or more axes after it."""
        if not _is_array(value) or value.ndim <= rank:
            return False
        if len(value) != self.size:
            self.on_shared_length(len(value))
        return len(value) == self.size

    def broadcast(self, value: Any, rank: int = 0) -> Array:
        """A float64 copy of shape (size, ...). In a list such as [p, 1 - p], each element may be batched."""
        if type(value) in PLAIN_NUMBERS:
            return np.full(self.size, value, dtype=np.float64)
        if isinstance(value, list | tuple) and self._contains_batched(value):
            return np.stack([self.broadcast(element) for element in value], axis=1)
        array = as_floats(value)
        return array if self.is_batched(array, rank) else np.broadcast_to(array, (self.size, *array.shape))

    def first_row(self, value: Any, rank: int = 0) -> Any:
        """What a parameter is for the first execution. A tensor keeps its gradient."""
        if isinstance(value, list | tuple):
            if self._contains_batched(value):
                return [self.first_row(element) for element in value]
            return value[0] if len(value) == self.size and np.ndim(detached(value)) > rank else value
        return value[0] if self.is_batched(value, rank) else value

    def unstack(self, value: Any) -> list[Any]:
        """Split a tag or a return value into a list of what it is for each execution."""
        if value is None or type(value) in PLAIN_NUMBERS:
            return [value] * self.size
        if type(value) is np.ndarray and self.is_batched(value):
            return messages.scatter(value)
        if type(value) in (tuple, list) and value:
            return list(map(type(value), zip(*map(self.unstack, value), strict=True)))
        tree = BatchedTree.flatten(value, self)
        return [tree.row(index) for index in range(self.size)]

    def _contains_batched(self, elements: list[Any] | tuple[Any, ...]) -> bool:
        # Every element is looked at, so that `on_shared_length` hears of them all.
        batched = [
            self._contains_batched(element) if isinstance(element, list | tuple) else self.is_batched(element)
            for element in elements
        ]
        return any(batched)


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) or is_tensor(value)


@dataclass(frozen=True)
class BatchedTree:
    """A copy of any value, as a structure and its leaves. Pickle finds the arrays, however deep in users' classes."""

    #: The pickled value, with a reference in place of each leaf.
    structure: bytes
    batched_leaves: list[Any]
    #: The shared arrays, and the classes, functions and modules that the value refers to.
    shared_leaves: list[Any]

    @classmethod
    def flatten(cls, value: Any, axis: BatchAxis) -> "BatchedTree":
        file = io.BytesIO()
        pickler = _LeafPickler(file, axis)
        pickler.dump(value)
        return cls(file.getvalue(), pickler.batched_leaves, pickler.shared_leaves)

    def unflatten(self) -> Any:
        """A new copy of the whole value."""
        return self._build(list(map(_copy_leaf, self.batched_leaves)))

    def row(self, index: int) -> Any:
        """The value for one execution, in which a batched array of one axis has become a Python number."""
        leaves = [leaf[index] if leaf.ndim > 1 else leaf[index : index + 1].item() for leaf in self.batched_leaves]
        return self._build(leaves)

    def take(self, rows: Array) -> "BatchedTree":
        return replace(self, batched_leaves=[leaf[rows] for leaf in self.batched_leaves])

    def overwrite(self, rows: Array, source: "BatchedTree") -> None:
        """Copy some rows from another tree into this one, in place."""
        shapes, source_shapes = ([leaf.shape for leaf in tree.batched_leaves] for tree in (self, source))
        if self.structure != source.structure or shapes != source_shapes:
            raise ValueError("each try of a vectorized rejection loop must give arrays of the same shapes")
        for leaf, source_leaf in zip(self.batched_leaves, source.batched_leaves, strict=True):
            leaf[rows] = source_leaf[rows]

    def _build(self, batched_leaves: list[Any]) -> Any:
        return _LeafUnpickler(self.structure, batched_leaves, list(map(_copy_leaf, self.shared_leaves))).load()


#: Whether a leaf is batched, and its index among the leaves of that kind.
_LeafReference = tuple[bool, int]


class _LeafPickler(pickle.Pickler):
    """Pickles the structure of a value, and collects copies of its leaves."""

    def __init__(self, file: io.BytesIO, axis: BatchAxis) -> None:
        super().__init__(file)
        self._axis = axis
        self.batched_leaves: list[Any] = []
        self.shared_leaves: list[Any] = []
        # By the id of each leaf. The leaf is held too, so that its id is not reused.
        self._references: dict[int, tuple[_LeafReference, Any]] = {}

    def persistent_id(self, node: Any) -> _LeafReference | None:
        if not (_is_array(node) or isinstance(node, type | FunctionType | ModuleType)):
            return None
        if id(node) not in self._references:
            is_batched = self._axis.is_batched(node)
            leaves = self.batched_leaves if is_batched else self.shared_leaves
            self._references[id(node)] = (is_batched, len(leaves)), node
            leaves.append(_copy_leaf(node))
        return self._references[id(node)][0]


class _LeafUnpickler(pickle.Unpickler):
    """Builds a value from its pickled structure and the given leaves."""

    def __init__(self, structure: bytes, batched_leaves: list[Any], shared_leaves: list[Any]) -> None:
        super().__init__(io.BytesIO(structure))
        self._batched_leaves, self._shared_leaves = batched_leaves, shared_leaves

    def persistent_load(self, reference: _LeafReference) -> Any:
        is_batched, index = reference
        return (self._batched_leaves if is_batched else self._shared_leaves)[index]


def _copy_leaf(leaf: Any) -> Any:
    return messages.snapshot(leaf) if _is_array(leaf) else leaf


def batched_events(message: Message, axis: BatchAxis) -> Events:
    """Turn the message of a vectorized call into events, with one for each row of the batch axis."""
    head, params, value = message
    kind, prefix, name, control, family, names = head
    ids = np.arange(axis.size)
    if kind == COVARIATE and family is None:
        return messages.events_of(head, ids, (), [value] * axis.size)
    if kind not in (SAMPLE, OBSERVE, COVARIATE):
        values = axis.broadcast(value).tolist() if kind == FACTOR else axis.unstack(value)
        return messages.events_of(head, ids, (), values)
    messages.check_names(head)
    prior = batched_distribution(family, names, params, axis)
    site = Site.of(kind, prefix, name or None, bool(control), prior)
    labels = _batched_labels(site, prior, params, axis)
    if value is None:
        return Events(site, ids, prior, labels=labels)
    if kind == SAMPLE:
        proposal = _BatchedInlineProposal(value, axis)
        proposals = [InlineProposal(partial(proposal, row)) for row in range(axis.size)]
        return Events(site, ids, prior, proposals=object_array(proposals), labels=labels)
    if axis.is_batched(value, len(site.shape)):
        data = as_data(site.label, value)
        if not site.allows_nan:
            require_defined(site.label, data)
        messages.check_written_shape(site, data.shape[1:])
        return Events(site, ids, prior, data, labels=labels)
    shared_data = messages.written_data(site, [value], labels)
    return Events(site, ids, prior, None if shared_data is None else shared_data.repeat(axis.size, 0), labels=labels)


def _batched_labels(site: Site, prior: Distribution, params: tuple[Any, ...], axis: BatchAxis) -> Labels | None:
    """The labels of one execution's value, from parameters that are batched or shared."""
    if not may_have_labels(params, len(site.shape)):
        return None
    by_parameter = []
    for name, param in zip(prior.names, params, strict=False):
        labels = labels_of(param)
        is_batched = labels and len(labels) > prior.constraints[name].rank and len(param) == axis.size
        by_parameter.append(labels[1:] if labels and is_batched else labels)
    return labels_of_parameters(site, prior, site.shape, by_parameter)


def batched_distribution(
    family: type[Distribution], names: tuple[str, ...], params: tuple[Any, ...], axis: BatchAxis
) -> Distribution:
    """A batch of distributions with a row for each execution, from parameters that are batched or shared."""
    if not issubclass(family, Foreign):
        pairs = zip(names, params, strict=True)
        columns = [axis.broadcast(param, family.constraints[name].rank) for name, param in pairs]
        return family.from_columns(names, columns)
    if axis.is_batched(params[0]):
        raise ValueError("in a vectorized model, only the families of pyprob_like.distributions may depend on draws")
    return family.stack(names, [params] * axis.size)


class _BatchedInlineProposal:
    """Gives each row its part of an inline proposal that was written for all. That is evaluated once, if at all."""

    def __init__(self, inline: InlineProposal, axis: BatchAxis) -> None:
        self._inline, self._axis = inline, axis
        self._batch: Distribution | None = None

    def __call__(self, row: int, data: Any) -> Distribution:
        if self._batch is None:
            given = self._inline.given(data) if self._inline.needs_data else self._inline.given
            proposal = given if isinstance(given, Distribution) else as_distribution(given)
            if isinstance(proposal, Foreign):
                raise ValueError("in a vectorized model it must be of a family of pyprob_like.distributions")
            self._batch = batched_distribution(type(proposal), proposal.names, detached(proposal.params), self._axis)
        return self._batch.take(row)


def run_as_scalar(fn: Callable[[], Any], shared_lengths: Container[int]) -> Any:
    """Run a vectorized simulator as one ordinary execution, and return its result.

    All rows get the same draws, and the first row's statements are passed on. Inline proposals are left out.
    """
    send = primitives.controller.get() or primitives.answer_without_inference
    axis = BatchAxis(axis_size_for(1, shared_lengths))

    def send_first_row(message: Message) -> Any:
        head, params, value = message
        kind, *_, family, names = head
        if kind not in (SAMPLE, OBSERVE, COVARIATE):
            return send((head, (), axis.unstack(detached(value))[0] if kind == TAG else first_if_batched(value)))
        pairs = zip(names, params, strict=False)
        named_params = [axis.first_row(param, family.constraints[name].rank) for name, param in pairs]
        row_params = (*named_params, *params[len(named_params) :])
        reply = send((head, row_params, None if kind == SAMPLE else axis.first_row(value)))
        # Indexing repeats the reply along the batch axis, for arrays and tensors alike.
        row = reply if _is_array(reply) else np.asarray(reply, dtype=object if isinstance(reply, str) else None)
        return row[None][np.zeros(axis.size, dtype=int)]

    def first_if_batched(value: Any) -> Any:
        return value[0] if axis.is_batched(value) else value

    def repeat(draw: Callable[[], Any], accept: Callable[[Any], Any], prefix: str, sizes: Any) -> Any:
        return primitives.repeat(draw, lambda value: first_if_batched(accept(value)), prefix, sizes)

    controller_token = primitives.controller.set(send_first_row)
    repeater_token = primitives.repeater.set(repeat)
    axis_token = current_axis_size.set(axis.size)
    try:
        return axis.unstack(detached(fn()))[0]
    finally:
        primitives.controller.reset(controller_token)
        primitives.repeater.reset(repeater_token)
        current_axis_size.reset(axis_token)
