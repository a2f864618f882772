"""What the stand-ins for Python's and NumPy's generators share.

Each draw becomes a `sample` statement, whose address is the place in the simulator that called the generator. Choices
and shuffles are built from such statements. Seeding is ignored, and what cannot be expressed is refused.
"""

import math
import random
import sys
from collections.abc import Callable
from pathlib import Path
from types import CodeType, FrameType
from typing import Any, NoReturn

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.call_sites import call_site
from pyprob_like.distributions import Categorical, DiscreteUniform, Distribution, Uniform
from pyprob_like.distributions.from_scipy import SciPyContinuous
from pyprob_like.errors import ArgumentError, warn
from pyprob_like.noise import shortcuts
from pyprob_like.primitives import Head, controller, sample
from pyprob_like.traces import SAMPLE

#: Frames in these files are skipped in finding the caller. Inherited methods of `random.Random` call our overrides.
_INTERNAL_PATHS = (str(Path(__file__).parent), random.__file__)
#: An even choice among more items is a draw of their index, whose cost does not grow with their number.
_MAX_CATEGORIES = 64
#: An array of categoricals holds its weights once for each element. A larger one is drawn through uniforms.
_MAX_WEIGHTS = 10_000
#: The addresses at which an ignored seed has been warned of.
_seeded_at: set[str] = set()
#: The head that `number` sends for each (id of the calling code, offset of its instruction, family, control). The value
#: holds the code, so that its id is not reused. It is emptied at this size, for programs that keep compiling code.
_heads: dict[tuple[int, int, type, bool], tuple[Head, CodeType]] = {}
_MOST_HEADS = 10_000


class StatementSampler:
    """Makes a generator's draws as `sample` statements at the caller's address."""

    def __init__(self, control: bool, record: bool) -> None:
        if not isinstance(control, bool):
            raise ArgumentError(f"control must be True or False, not {control!r}. Draws follow the seed of the run.")
        if not isinstance(record, bool):
            raise ArgumentError(f"record must be True or False, not {record!r}.")
        self.control, self.record = control and record, record

    def __call__(self, dist: Distribution) -> Any:
        return sample(dist, address=_caller_address(), control=self.control)

    def number(self, family: Any, params: tuple[float, ...]) -> Any:
        """Draw from `family(*params)`, for a generator's own method.

        Simulators call those methods millions of times. So this sends the message of the `sample` statement itself,
        with the head that it has kept for the caller, which takes half the time.
        """
        if (send := controller.get()) is None or shortcuts:
            return self(family(*params))
        caller = sys._getframe(2)
        if (known := _heads.get((id(caller.f_code), caller.f_lasti, family, self.control))) is None:
            caller = _outside_of_generators(caller)
            if (known := _heads.get(key := (id(caller.f_code), caller.f_lasti, family, self.control))) is None:
                if len(_heads) >= _MOST_HEADS:
                    _heads.clear()
                head = SAMPLE, call_site(caller), None, self.control, family, family.names
                known = _heads[key] = head, caller.f_code
        return send((known[0], params, None))

    def scaled(self, make: Callable[[Any], Distribution], scale: Any, constant: Any) -> Any:
        """Draw from `make(scale)`. Generators allow a scale of zero, and then give the `constant`."""
        if not isinstance(scale, np.ndarray):
            if scale != 0:
                return self(make(scale))
            return constant + 0.0 if np.ndim(constant) else float(constant)
        if scale.all():
            return self(make(scale))
        return np.where(scale == 0, constant, self(make(np.where(scale == 0, 1, scale))))

    def triangular(self, low: Any, mode: Any, high: Any) -> Any:
        width = high - low
        return self(SciPyContinuous("triang", {"c": (mode - low) / width, "loc": low, "scale": width}))

    def indices(self, n: int, shape: tuple[int, ...], weights: Array | None = None) -> Any:
        """Draw an array of this shape of indices below n, with replacement, in proportion to any `weights`."""
        if weights is None and n > _MAX_CATEGORIES:
            return self(DiscreteUniform(np.zeros(shape), n - 1))
        if shape and n * math.prod(shape) > _MAX_WEIGHTS:
            totals = np.cumsum(np.ones(n) if weights is None else weights)
            return totals.searchsorted(totals[-1] * self(Uniform(np.zeros(shape), 1)))
        return self(Categorical(np.broadcast_to(np.ones(n) if weights is None else weights, (*shape, n))))

    def distinct_indices(self, n: int, k: int, weights: Array | None = None) -> list[int]:
        """Draw k different indices below n, in order. With no weights, one statement draws k Fisher-Yates swaps."""
        if not 0 <= k <= (n if weights is None else np.count_nonzero(weights)):
            raise ValueError(f"Cannot take {k} different items: there are too few that can be drawn.")
        chosen: list[int] = []
        if weights is None:
            # The index now at each position that a swap has touched. Any other position still holds its own number.
            moved: dict[int, int] = {}
            swaps = self(DiscreteUniform(np.arange(k), n - 1)).tolist() if k else ()
            for position, partner in enumerate(swaps):
                chosen.append(moved.get(partner, partner))
                moved[partner] = moved.get(position, position)
            return chosen
        for _ in range(k):
            chosen.append(self(Categorical(weights)))
            weights = np.where(np.arange(n) == chosen[-1], 0, weights)
        return chosen

    def shuffle(self, sequence: Any) -> None:
        """Shuffle a list, or an array along its first axis, in place."""
        original: Any = sequence.copy() if isinstance(sequence, np.ndarray) else list(sequence)
        for position, index in enumerate(self.distinct_indices(len(sequence), len(sequence))):
            sequence[position] = original[index]


def ignore_seed() -> None:
    """Warn that seeding has no effect, once for each place in the simulator that does it."""
    if (address := _caller_address()) not in _seeded_at:
        _seeded_at.add(address)
        warn(
            f"The seed at {address!r} is ignored: draws follow the seed of the run. A simulator that seeds again "
            "to repeat its draws gets new ones."
        )


def refuse(method: str) -> NoReturn:
    """Raise the error for a generator's method that has no equivalent in `sample` statements."""
    raise ArgumentError(
        f"{method} cannot be expressed as sample statements. Use another method; or an ordinary generator, whose draws "
        "are then hidden randomness"
    )


def _caller_address() -> str:
    """Return the address of the simulator's call that has led here."""
    return call_site(_outside_of_generators(sys._getframe(2)))


def _outside_of_generators(frame: FrameType) -> FrameType:
    """Return the nearest frame, from this one outwards, that is not in this package's generators or in `random`."""
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_INTERNAL_PATHS):
        frame = frame.f_back
    return frame
