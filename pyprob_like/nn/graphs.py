"""A user's module as plain data: the tensor operations that `torch.export` finds in it."""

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

_ARITHMETIC = {name: getattr(operator, name) for name in ("getitem", "add", "sub", "mul", "floordiv", "mod")}
_CONSTANTS = (torch.dtype, torch.layout, torch.memory_format)
#: These reach past a tensor's own numbers, as do private operations and those that take a file name.
_REFUSED = ("set", "set_", "resize_", "resize_as_", "save", "warn")


def state_of(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """Its parameters and buffers, each once."""
    return chain(module.named_parameters(), module.named_buffers())


def export(module: nn.Module, example: Tensor) -> dict[str, Any]:
    """What it computes in evaluation mode, for a batch of any size. Any exception means that this cannot be said."""
    with _quiet():
        program = torch.export.export(module, (example,), dynamic_shapes=({0: torch.export.Dim.AUTO},), strict=False)
    names = {id(tensor): name for name, tensor in state_of(module)}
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
        [node.name, _name(node.target), _plain(list(node.args)), {k: _plain(v) for k, v in node.kwargs.items()}]
        for node in nodes
        if "assert" not in str(node.target)
    ]
    state = [
        [name, own.detach().numpy() * 0, isinstance(own, nn.Parameter), own.requires_grad]
        for name, own in state_of(module)
    ]
    return {"inputs": inputs, "steps": steps, "result": _plain(last.args[0][0]), "state": state}


class Graph(nn.Module):
    """The module that `export` describes. Its state has the same names, and is zero until it is filled in."""

    def __init__(self, tree: dict[str, Any]) -> None:
        super().__init__()
        self._tree = tree
        for _, name, _, _ in tree["steps"]:
            _operation(name)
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

    def forward(self, x: Tensor) -> Tensor:
        known: dict[str, Any] = {}
        state = dict(state_of(self))

        def value(item: Any) -> Any:
            match item:
                case list():
                    return [value(own) for own in item]
                case {"node": name}:
                    return known[name]
                case {"state": name}:
                    return state[name]
                case {"array": np.ndarray() as array}:
                    return torch.tensor(array, device=x.device)
                case {"torch": name} if isinstance(getattr(torch, name), _CONSTANTS):
                    return getattr(torch, name)
                case {"input": _}:
                    return x
                case {"device": _}:
                    return x.device
            return item

        known.update((name, value(item)) for name, item in self._tree["inputs"].items())
        for result, name, arguments, keywords in self._tree["steps"]:
            known[result] = _operation(name)(*value(arguments), **{key: value(own) for key, own in keywords.items()})
        return value(self._tree["result"])


def _name(target: Any) -> str:
    name = target.__name__ if target in _ARITHMETIC.values() else str(target)
    _operation(name)
    return name


def _operation(name: str) -> Callable[..., Any]:
    if name in _ARITHMETIC:
        return _ARITHMETIC[name]
    match name.split("."):
        case ["aten", own, overload] if own not in _REFUSED and not own.startswith("_"):
            found = getattr(getattr(torch.ops.aten, own, None), overload, None)
            if isinstance(found, torch._ops.OpOverload) and "filename" not in str(found._schema):
                return found
    raise ValueError(f"{name} is not a plain tensor operation")


def _plain(item: Any) -> Any:
    match item:
        case torch.fx.Node():
            return {"node": item.name}
        case list() | tuple():
            return [_plain(own) for own in item]
        case torch.device():
            return {"device": None}
        case None | bool() | int() | float() | str():
            return item
        case _ if isinstance(item, _CONSTANTS):
            return {"torch": str(item).removeprefix("torch.")}
    raise ValueError(f"{item!r:.60} is not plain data")


@contextmanager
def _quiet() -> Iterator[None]:
    """A failed export prints pages, and the caller has a word of its own for that."""
    level = logging.root.manager.disable
    logging.disable()
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(StringIO()):
            yield
    finally:
        logging.disable(level)
