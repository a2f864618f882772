"""Save a user's torch module as plain data, and run it again where its class does not exist.

`export` lists the tensor operations that `torch.export` finds in a module, and `ExportedModule` interprets that list.
A file therefore needs no pickle. It may name only public operations on tensors, so loading it runs no foreign code.
"""

import logging
import operator
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr
from io import StringIO
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

#: The Python operators that a graph may use on sizes and tuples.
_ARITHMETIC = {name: getattr(operator, name) for name in ("getitem", "add", "sub", "mul", "floordiv", "mod")}
#: The types of torch's named constants, such as torch.float32, which are saved by name.
_CONSTANTS = (torch.dtype, torch.layout, torch.memory_format)
#: Operations that reach past a tensor's numbers. Private ones, and those that take a file name, are refused too.
_REFUSED = ("set", "set_", "resize_", "resize_as_", "save", "warn")


def named_tensors(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """The parameters and buffers of a module by name, each once."""
    return chain(module.named_parameters(), module.named_buffers())


def export(module: nn.Module, example: Tensor) -> dict[str, Any]:
    """Describe what a module computes in evaluation mode, for a batch of any size.

    Any exception means that the module cannot be described. docs/formats.md has the keys of the result.
    """
    with _quiet():
        program = torch.export.export(module, (example,), dynamic_shapes=({0: torch.export.Dim.AUTO},), strict=False)
    names = {id(tensor): name for name, tensor in named_tensors(module)}
    inputs: dict[str, Any] = {}
    for spec in program.graph_signature.input_specs:
        if spec.target is None:
            inputs[spec.arg.name] = {"input": None}
        elif spec.kind.name in ("PARAMETER", "BUFFER"):
            inputs[spec.arg.name] = {"state": names[id(operator.attrgetter(spec.target)(module))]}
        else:
            constant: Any = program.constants[spec.target]
            inputs[spec.arg.name] = {"array": constant.detach().numpy()}
    *nodes, last = (node for node in program.graph.nodes if node.op != "placeholder")
    steps = [
        [
            node.name,
            _operation_name(node.target),
            _plain(list(node.args)),
            {k: _plain(v) for k, v in node.kwargs.items()},
        ]
        for node in nodes
        if "assert" not in str(node.target)
    ]
    state = [
        [name, tensor.detach().numpy() * 0, isinstance(tensor, nn.Parameter), tensor.requires_grad]
        for name, tensor in named_tensors(module)
    ]
    return {"inputs": inputs, "steps": steps, "result": _plain(last.args[0][0]), "state": state}


class ExportedModule(nn.Module):
    """The module that `export` describes. Its state has the same names, and is zero until it is filled in."""

    def __init__(self, tree: dict[str, Any]) -> None:
        super().__init__()
        self._tree = tree
        for _, name, _, _ in tree["steps"]:
            _operation(name)  # Refuse a forbidden operation on loading, and not on first use.
        for name, zeros, is_parameter, is_learned in tree["state"]:
            *path, last = name.split(".")
            owner: nn.Module = self
            for part in path:
                if part not in owner._modules:
                    owner.add_module(part, nn.Module())
                owner = owner.get_submodule(part)
            if is_parameter:
                owner.register_parameter(last, nn.Parameter(torch.tensor(zeros), is_learned))
            else:
                owner.register_buffer(last, torch.tensor(zeros))

    def to_tree(self) -> dict[str, Any]:
        return self._tree

    def forward(self, batch: Tensor) -> Tensor:
        node_values: dict[str, Any] = {}
        state = dict(named_tensors(self))

        def resolve(argument: Any) -> Any:
            match argument:
                case list():
                    return [resolve(element) for element in argument]
                case {"node": name}:
                    return node_values[name]
                case {"state": name}:
                    return state[name]
                case {"array": np.ndarray() as array}:
                    return torch.tensor(array, device=batch.device)
                case {"torch": name} if isinstance(getattr(torch, name), _CONSTANTS):
                    return getattr(torch, name)
                case {"input": _}:
                    return batch
                case {"device": _}:
                    return batch.device
            return argument

        node_values.update((node, resolve(source)) for node, source in self._tree["inputs"].items())
        for node, name, arguments, keywords in self._tree["steps"]:
            options = {keyword: resolve(argument) for keyword, argument in keywords.items()}
            node_values[node] = _operation(name)(*resolve(arguments), **options)
        return resolve(self._tree["result"])


def _operation_name(target: Any) -> str:
    """The name under which the target of a node is saved. Raises `ValueError` if it is not allowed."""
    name = target.__name__ if target in _ARITHMETIC.values() else str(target)
    _operation(name)
    return name


def _operation(name: str) -> Callable[..., Any]:
    """The function that a saved name stands for. Raises `ValueError` if it is not allowed."""
    if name in _ARITHMETIC:
        return _ARITHMETIC[name]
    match name.split("."):
        case ["aten", function, overload] if function not in _REFUSED and not function.startswith("_"):
            operation = getattr(getattr(torch.ops.aten, function, None), overload, None)
            if isinstance(operation, torch._ops.OpOverload) and "filename" not in str(operation._schema):
                return operation
    raise ValueError(f"{name} is not a plain tensor operation")


def _plain(argument: Any) -> Any:
    """The argument of a node as plain data."""
    match argument:
        case torch.fx.Node():
            return {"node": argument.name}
        case list() | tuple():
            return [_plain(element) for element in argument]
        case torch.device():
            return {"device": None}
        case None | bool() | int() | float() | str():
            return argument
        case _ if isinstance(argument, _CONSTANTS):
            return {"torch": str(argument).removeprefix("torch.")}
    raise ValueError(f"{argument!r:.60} is not plain data")


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence logs, warnings and standard error. A failed export prints pages, and the caller warns in one line."""
    level = logging.root.manager.disable
    logging.disable()
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(StringIO()):
            yield
    finally:
        logging.disable(level)
