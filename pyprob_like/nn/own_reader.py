"""A user's module as the reader of an output."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from pyprob_like.errors import ArgumentError, warn
from pyprob_like.nn import graphs
from pyprob_like.nn.outputs import Output
from pyprob_like.nn.readers import Reader


class OwnReader(Reader):
    """The module gets scaled values, with zero for a gap: shape (traces, *shape), or (traces, items, *shape)."""

    def __init__(self, output: Output, module: nn.Module) -> None:
        super().__init__(output)
        try:
            self.module = copy.deepcopy(module).cpu().float().eval()
        except Exception as error:
            raise ArgumentError(
                f"The encoder of {output.name!r} cannot be copied. If it has lazy layers, call it once first: {error}"
            ) from error
        self._shape = (output.length, *output.shape) if output.length > 1 else output.shape or (1,)
        example = self._example(2)
        try:
            with torch.no_grad():
                result = self.module(example)
            if not (isinstance(result, Tensor) and result.ndim and len(result) == 2):
                raise TypeError(f"it must return a tensor with a row for each, and gave {result!r:.60}")
        except Exception as error:
            raise ArgumentError(
                f"The encoder of {output.name!r} failed on a batch of shape {tuple(example.shape)}: {error}"
            ) from error
        self.width = result[0].numel()
        #: What a file keeps in place of the module's code.
        self.graph = module.to_tree() if isinstance(module, graphs.Graph) else None

    def forward(self, features: Tensor) -> Tensor:
        values = features[:, : self.output.length, ..., 0].reshape(len(features), *self._shape).contiguous()
        return self.module(values).reshape(len(features), -1).float()

    def find_graph(self) -> None:
        try:
            self.graph = self.graph or self._checked(graphs.export(copy.deepcopy(self.module), self._example(2)))
        except Exception as error:
            name, cause = self.output.name, (str(error).strip() or repr(error)).splitlines()[0]
            warn(
                f"The encoder of {name!r} cannot be written down as tensor operations ({cause:.200}). A file will hold "
                f"its weights alone, and open with load(path, encoders={{{name!r}: a module of the same kind}})."
            )

    @torch.no_grad()
    def _checked(self, tree: dict[str, Any]) -> dict[str, Any]:
        twin, state = graphs.Graph(tree), dict(graphs.state_of(self.module))
        for name, tensor in graphs.state_of(twin):
            tensor.copy_(state[name])
        for example in map(self._example, (1, 3)):
            if not torch.allclose(twin(example), self.module(example), rtol=1e-4, atol=1e-5):
                raise ValueError("they give another result")
        return tree

    def _example(self, size: int) -> Tensor:
        return torch.randn(size, *self._shape, generator=torch.Generator().manual_seed(size), dtype=torch.float32)
