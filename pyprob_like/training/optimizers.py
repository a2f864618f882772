"""The two update rules, Adam and Muon, and weight averaging. Parameters may join or grow, as new sites appear.

Muon (Jordan et al., 2024) is momentum whose update to each matrix is made nearly orthogonal. Every direction then
learns at the same pace, which matters in runs of a few hundred steps.

Torch's classes are not used. Its Adam would import torch's compiler, which takes over two seconds, and its Muon
iterates in bfloat16, which most CPUs emulate slowly.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim.adam import adam

from pyprob_like.arrays import Array

#: Muon's learning rate, as a multiple of Adam's.
MUON_RATE = 4.0
#: The gradient is clipped to this norm.
LARGEST_GRADIENT = 2.0
_BETA1, _BETA2, _EPSILON = 0.9, 0.99, 1e-8
_MUON_MOMENTUM = 0.9
#: Without weight decay, Muon's updates let the weights grow all through a long run.
_MUON_DECAY = 0.05
#: Each Newton-Schulz iteration maps a singular value x to a x + b x³ + c x⁵. These (a, b, c) are minimax fits to 1 on
#: the range that the one before leaves, and together take [0.003, 1] into [0.77, 1.23].
_NEWTON_SCHULZ = (
    (7.2994, -20.1711, 14.4541),
    (4.0972, -3.5673, 0.8054),
    (3.7552, -3.153, 0.7039),
    (2.5268, -1.8369, 0.4243),
)
#: In the average of the weights, step t counts in proportion to this power of t.
_AVERAGING_POWER = 10


class Adam:
    """Adam, by torch's function. Only `fused` is fast, and it needs gradients laid out as their parameters are."""

    def __init__(self, fused: bool) -> None:
        self._fused = fused
        self.states: dict[Tensor, dict[str, Tensor]] = {}

    @torch.no_grad()
    def step(self, parameters: Iterable[Tensor], rate: float) -> None:
        """Update those of the parameters that have a gradient."""
        gradients = {parameter: parameter.grad for parameter in parameters if parameter.grad is not None}
        for parameter in gradients:
            if parameter not in self.states:
                self.states[parameter] = {
                    "step": torch.zeros((), dtype=torch.float32, device=parameter.device),
                    "exp_avg": torch.zeros_like(parameter),
                    "exp_avg_sq": torch.zeros_like(parameter),
                }
        means, squares, steps = (
            [self.states[parameter][key] for parameter in gradients] for key in ("exp_avg", "exp_avg_sq", "step")
        )
        adam(
            *(list(gradients), list(gradients.values()), means, squares, [], steps),
            foreach=False,
            fused=self._fused,
            amsgrad=False,
            beta1=_BETA1,
            beta2=_BETA2,
            lr=rate,
            weight_decay=0,
            eps=_EPSILON,
            maximize=False,
        )

    def to_tree(self, named: Mapping[str, Tensor]) -> dict[str, dict[str, Array]]:
        """The moments and the step count of each parameter that has any, under its key in `named`."""
        states = {name: self.states[parameter] for name, parameter in named.items() if parameter in self.states}
        return {name: {key: value.cpu().numpy() for key, value in state.items()} for name, state in states.items()}

    def restore(self, named: Mapping[str, Tensor], tree: dict[str, dict[str, Array]]) -> None:
        for name, state in tree.items():
            self.states[named[name]] = {key: torch.tensor(state[key], device=named[name].device) for key in state}


class RowGradient(NamedTuple):
    """The gradient of a table, in the rows that a step used."""

    #: Their indices, or None if it used all.
    rows: Tensor | None
    values: Tensor

    @classmethod
    def of(cls, gradient: Tensor) -> "RowGradient":
        if not gradient.is_sparse:
            is_used = gradient.abs().amax(dim=1) != 0
            return cls(None, gradient) if is_used.all() else cls(is_used.nonzero()[:, 0], gradient[is_used])
        rows = gradient._indices()[0]
        # The gradient of a single gather has no repeats, and looking for them would copy it.
        gradient = gradient if (rows[1:] > rows[:-1]).all() else gradient.coalesce()
        return cls(gradient._indices()[0], gradient._values())


class RowAdam:
    """Adam for tables that grow. It moves only the rows that a step used, and each row counts its own steps."""

    def __init__(self) -> None:
        #: By the name of a table, the moments and the step count of each row.
        self.states: dict[str, dict[str, Tensor]] = {}

    @torch.no_grad()
    def step(self, name: str, table: Tensor, gradient: RowGradient, rate: float) -> None:
        """Update the table that has this name."""
        state, (rows, values) = self._state_of(name, table), gradient
        used = {key: array if rows is None else array.index_select(0, rows) for key, array in state.items()}
        steps = used["step"].add_(1)
        means = used["exp_avg"].lerp_(values, 1 - _BETA1)
        squares = used["exp_avg_sq"].mul_(_BETA2).addcmul_(values, values, value=1 - _BETA2)
        change = squares.sqrt().add_(_EPSILON)
        torch.div(means, change, out=change).mul_(-rate * (1 - _BETA2**steps).sqrt() / (1 - _BETA1**steps))
        if rows is None:
            table.add_(change)
            return
        table.index_add_(0, rows, change)
        for key, array in state.items():
            _put_rows(array, rows, used[key])

    def _state_of(self, name: str, table: Tensor) -> dict[str, Tensor]:
        widths = {"step": 1, "exp_avg": table.shape[1], "exp_avg_sq": table.shape[1]}
        state = self.states.get(name) or {key: table.new_zeros(0, width) for key, width in widths.items()}
        if num_new := len(table) - len(state["step"]):
            state = {key: torch.cat([state[key], table.new_zeros(num_new, width)]) for key, width in widths.items()}
        self.states[name] = state
        return state

    def to_tree(self) -> dict[str, dict[str, Array]]:
        return {name: {key: array.cpu().numpy() for key, array in state.items()} for name, state in self.states.items()}

    def restore(self, tree: dict[str, dict[str, Array]], device: torch.device) -> None:
        for name, state in tree.items():
            self.states[name] = {key: torch.tensor(array, device=device) for key, array in state.items()}


def _put_rows(table: Tensor, rows: Tensor, values: Tensor) -> None:
    """Overwrite some rows. On the CPU NumPy copies each as a block, which is several times faster than torch."""
    if table.device.type == "cpu":
        table.numpy()[rows.numpy()] = values.numpy()
    else:
        table.index_copy_(0, rows, values)


@torch.no_grad()
def clip_gradients(gradients: list[Tensor]) -> bool:
    """Scale gradients in place to a joint norm of at most `LARGEST_GRADIENT`. Returns whether they are finite."""
    norm = nn.utils.get_total_norm(gradients).item()
    if LARGEST_GRADIENT < norm < math.inf:
        torch._foreach_mul_(gradients, LARGEST_GRADIENT / norm)
    return math.isfinite(norm)


class Muon:
    """Muon, for matrices. The kernel of a convolution counts as a matrix with a row for each output channel."""

    def __init__(self) -> None:
        self.momenta: dict[Tensor, Tensor] = {}

    def add(self, matrices: Iterable[Tensor]) -> None:
        """Take on those of the matrices that are new."""
        self.momenta |= {matrix: torch.zeros_like(matrix) for matrix in matrices if matrix not in self.momenta}

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Update the matrices that have a gradient."""
        for matrix, momentum in self.momenta.items():
            if matrix.grad is not None:
                momentum.lerp_(matrix.grad, 1 - _MUON_MOMENTUM)
                update = _orthogonalise(matrix.grad.lerp(momentum, _MUON_MOMENTUM).flatten(1))
                rows, columns = update.shape
                matrix.mul_(1 - rate * _MUON_DECAY)
                matrix.sub_(update.reshape(matrix.shape), alpha=rate * max(1, rows / columns) ** 0.5)

    def to_tree(self, named: Mapping[str, Tensor]) -> dict[str, Array]:
        """The momentum of each matrix, under its key in `named`."""
        return {name: self.momenta[matrix].cpu().numpy() for name, matrix in named.items() if matrix in self.momenta}

    def restore(self, named: Mapping[str, Tensor], tree: dict[str, Array]) -> None:
        for name, matrix in named.items():
            if name in tree:
                self.momenta[matrix] = torch.tensor(tree[name], device=matrix.device)


class WeightAverage:
    """A running average of the weights, mostly over the last tenth of the steps so far (Shamir and Zhang, 2013).

    At any step it is about as good as if the learning rate had just been taken down to zero. So a run on few traces can
    stop wherever it begins to overfit.
    """

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._averages: dict[str, Tensor] = {}
        self._steps = 0

    @torch.no_grad()
    def update(self) -> None:
        """Take in the present values of the module's parameters."""
        self._steps += 1
        parameters, averages = self._paired()
        torch._foreach_lerp_(averages, parameters, (_AVERAGING_POWER + 1) / (_AVERAGING_POWER + self._steps))

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Inside this block, the parameters have their averaged values, if there has been an update."""
        self._swap()
        try:
            yield
        finally:
            self._swap()

    def _swap(self) -> None:
        for parameter, average in zip(*self._paired(), strict=True) if self._steps else ():
            parameter.data, average.data = average.data, parameter.data

    def _paired(self) -> tuple[list[Tensor], list[Tensor]]:
        """The parameters that are learned, and their averages. A new parameter or row begins at its present value."""
        learned = {name: parameter for name, parameter in self._module.named_parameters() if parameter.requires_grad}
        for name, parameter in learned.items():
            if (average := self._averages.get(name)) is None:
                self._averages[name] = parameter.detach().clone()
            elif average.shape != parameter.shape:
                self._averages[name] = torch.cat([average, parameter.detach()[len(average) :]])
        return list(learned.values()), [self._averages[name] for name in learned]

    def to_tree(self, named: Mapping[str, Tensor]) -> dict[str, Any]:
        """The number of steps, and the average of each parameter under its key in `named`."""
        averages = dict(zip(*self._paired(), strict=True)) if self._steps else {}
        weights = {name: averages[key].cpu().numpy() for name, key in named.items() if key in averages}
        return {"steps": self._steps, "weights": weights}

    def restore(self, named: Mapping[str, Tensor], tree: dict[str, Any]) -> None:
        self._steps = tree["steps"]
        paths: dict[Tensor, str] = {parameter: path for path, parameter in self._module.named_parameters()}
        for name, weights in tree["weights"].items():
            self._averages[paths[named[name]]] = torch.tensor(weights, device=named[name].device)


def _orthogonalise(matrix: Tensor) -> Tensor:
    """A matrix with the same singular vectors, and singular values near 1."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalise(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-12)
    for a, b, c in _NEWTON_SCHULZ:
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=b, alpha=c), matrix, beta=a)
    return matrix
