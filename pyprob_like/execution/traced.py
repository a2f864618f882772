"""Record the torch operations of a function once, and replay them without its Python. This module imports torch.

For a small model, nine tenths of a gradient's time go to statements, `vmap` and autograd, and not to arithmetic. The
record is made below all of those, so it is a flat list of operations, with the backward pass among them. Whatever does
not depend on the inputs is computed once. Unlike `torch.compile`, this needs no compiler and takes milliseconds.

A function that cannot be recorded faithfully is simply called each time. So is one whose Python has read a number from
a tensor, whenever that number is another than it was.
"""

import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, fx
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

#: The methods by which values leave torch with no operation to record.
_ESCAPES = frozenset({"numpy", "__array__", "tolist", "__dlpack__", "data_ptr"})
#: The functions that read a list of tensors as numbers, with no operation to record.
_CONSTRUCTORS = frozenset({"tensor", "as_tensor", "asarray", "new_tensor"})
#: Operations whose functions in torch take the same arguments, and half the time to call.
_COMMON = {"add", "sub", "mul", "div", "neg", "pow", "exp", "log", "sum", "where", "stack", "all", "lt", "gt", "ge"}
_VIEWS_IN_PLACE = {"squeeze_", "unsqueeze_", "transpose_", "t_"}
#: A record is used once it has agreed with the function on so many other inputs.
_CHECKS = 2

#: Where a tensor's elements lie in memory: its shape, its strides and its offset.
_Layout = tuple[tuple[int, ...], tuple[int, ...], Any]


class Traced:
    """A function from tensors to a list of tensors, which is replayed while the inputs keep their shapes.

    Apart from its inputs, it must depend on nothing that changes. It may draw from torch's global generator.
    """

    def __init__(self, function: Callable[..., list[Tensor]]) -> None:
        self._function = function
        self._signature: object = None
        self._replay: Callable[..., list[Tensor] | None] | None = None
        self._checks_left = _CHECKS

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        signature = [_layout(tensor) for tensor in inputs]
        if self._signature is None:
            recorder = _Recorder(inputs)
            with _EscapeWatcher(recorder), recorder:
                outputs = self._function(*inputs)
            self._signature, self._replay = signature, recorder.compiled(outputs)
            return outputs
        if self._replay is None or signature != self._signature:
            return self._function(*inputs)
        if not self._checks_left:
            return self._replay(*inputs) or self._function(*inputs)
        with torch.random.fork_rng(devices=[]):
            replayed = self._replay(*inputs)
        outputs = self._function(*inputs)
        if replayed and all(a.allclose(b, equal_nan=True) for a, b in zip(replayed, outputs, strict=True)):
            self._checks_left -= 1
        elif replayed:
            self._replay = None
        return outputs

    @property
    def is_replayed(self) -> bool:
        return self._replay is not None and not self._checks_left


def _layout(tensor: Tensor) -> _Layout:
    return tuple(tensor.shape), tensor.stride(), tensor.storage_offset()


class _Recorder(TorchDispatchMode):
    """Adds to a graph each operation that is random or depends on the inputs. Any other tensor is a constant."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._graph = fx.Graph()
        self._constant_list, self._constants = self._graph.placeholder("constants"), list[Tensor]()
        #: By the id of each tensor that varies: its node, and the tensor, so that the id is not reused.
        self.nodes = {id(tensor): (self._graph.placeholder(f"input_{i}"), tensor) for i, tensor in enumerate(inputs)}
        #: By the id of each view among those: the node and the layout of the tensor whose memory it shares.
        self._bases: dict[int, tuple[fx.Node, _Layout]] = {}
        #: Each number that Python has read, by its node.
        self._guards: dict[fx.Node, Any] = {}
        self.is_faithful = True

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise torch imports its compiler, which takes seconds.

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, tensors = kwargs or {}, list[Tensor]()
        fx.node.map_aggregate((args, kwargs), lambda arg: tensors.append(arg) if isinstance(arg, Tensor) else None)
        varying = [tensor for tensor in tensors if id(tensor) in self.nodes]
        is_view = len(tensors) == len(varying) == 1 and (op.is_view or op._opname in _VIEWS_IN_PLACE)
        base = is_view and self._bases.get(id(args[0]), (self.nodes[id(args[0])][0], _layout(args[0])))
        try:
            result = op(*args, **kwargs)
        except Exception:
            self.is_faithful = False  # The function may catch it, and that is a branch with no guard.
            raise
        if op._schema.is_mutable and not is_view:
            self.is_faithful &= bool(varying) and varying[0] is tensors[0] and torch.Tag.inplace_view not in op.tags
        if not (varying or torch.Tag.nondeterministic_seeded in op.tags):
            return result
        if torch.Tag.dynamic_output_shape in op.tags:
            self.is_faithful &= op is torch.ops.aten.index.Tensor and all(t.dtype != torch.bool for t in varying)
        if base and isinstance(result, Tensor) and result.dtype == args[0].dtype:
            # A chain of views is one view of the tensor at its start, or none.
            self._bases[id(result)] = node, layout = base
            if _layout(result) != layout:
                node = self._graph.call_function(torch.as_strided, (node, *_layout(result)))
        elif op is torch.ops.aten._to_copy.default and result.device == args[0].device and result.is_contiguous():
            options: dict[str, Any] = {"copy": True, "memory_format": torch.contiguous_format}
            node = self._graph.call_method("to", (self._argument(args[0]), result.dtype), options)
        else:
            function = getattr(torch, op._opname) if op._opname in _COMMON else op
            node = self._graph.call_function(function, *fx.node.map_aggregate((args, kwargs), self._argument))
        if isinstance(result, Tensor):
            self.nodes[id(result)] = node, result
        elif isinstance(result, tuple | list):
            for index, part in enumerate(result):
                if part is not None:
                    self.nodes[id(part)] = self._graph.call_function(operator.getitem, (node, index)), part
        else:
            self._guards[node] = result
        return result

    def _argument(self, given: Any) -> Any:
        if not isinstance(given, Tensor):
            return given
        if id(given) in self.nodes:
            return self.nodes[id(given)][0]
        self._constants.append(given)
        return self._graph.call_function(operator.getitem, (self._constant_list, len(self._constants) - 1))

    def compiled(self, outputs: Sequence[Tensor]) -> Callable[..., list[Tensor] | None] | None:
        """The replay, which gives None where the record does not hold. There is none unless the record is faithful."""
        if not self.is_faithful:
            return None
        self._graph.output((list(map(self._argument, outputs)), list(self._guards)))
        self._graph.eliminate_dead_code()
        forward = fx.GraphModule(torch.nn.Module(), self._graph).forward
        constants, expected = self._constants, list(self._guards.values())

        def replay(*inputs: Tensor) -> list[Tensor] | None:
            with torch.inference_mode(), suppress(RuntimeError, IndexError, TypeError):
                results, numbers = forward(constants, *inputs)
                return results if numbers == expected else None
            return None

        return replay


class _EscapeWatcher(TorchFunctionMode):
    """Tells a recorder when a tensor that varies is handed to NumPy, or is read into a list or out of one."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, escaped = getattr(function, "__name__", ""), list[Any]()
        if name in _ESCAPES:
            escaped.append(args[0])
        elif name in _CONSTRUCTORS:
            fx.node.map_aggregate([arg for arg in args if isinstance(arg, list | tuple)], escaped.append)
        if any(id(value) in self._recorder.nodes for value in escaped):
            self._recorder.is_faithful = False
        return function(*args, **(kwargs or {}))
