"""What both generators share: a draw as a statement at the caller, choices, and refusals."""

import math
import random
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.call_sites import call_site
from pyprob_like.distributions import Categorical, DiscreteUniform, Distribution, Uniform
from pyprob_like.distributions.from_scipy import SciPyContinuous
from pyprob_like.errors import ArgumentError, warn
from pyprob_like.primitives import sample

#: The methods of `random.Random` that are not overridden call those that are.
_NOT_CALLERS = (str(Path(__file__).parent), random.__file__)
#: An even choice among more items is a draw of their index, whose cost does not grow with their number.
_MOST_CATEGORIES = 64
#: An array of categoricals holds its weights once for each element. A larger one is drawn through uniforms.
_MOST_WEIGHTS = 10_000
_seeded_at: set[str] = set()


class Drawing:
    def __init__(self, control: bool) -> None:
        if not isinstance(control, bool):
            raise ArgumentError(f"control must be True or False, not {control!r}. Draws follow the seed of the run.")
        self.control = control

    def __call__(self, dist: Distribution) -> Any:
        return sample(dist, address=_caller(), control=self.control)

    def scaled(self, make: Callable[[Any], Distribution], scale: Any, constant: Any) -> Any:
        """A draw from `make(scale)`. Generators allow a scale of zero, and then give the `constant`."""
        if not isinstance(scale, np.ndarray):
            return self(make(scale)) if scale != 0 else constant + 0.0 if np.ndim(constant) else float(constant)
        if scale.all():
            return self(make(scale))
        return np.where(scale == 0, constant, self(make(np.where(scale == 0, 1, scale))))

    def triangular(self, low: Any, mode: Any, high: Any) -> Any:
        width = high - low
        return self(SciPyContinuous("triang", {"c": (mode - low) / width, "loc": low, "scale": width}))

    def indices(self, n: int, shape: tuple[int, ...], weights: Array | None = None) -> Any:
        """Below n, with replacement."""
        if weights is None and n > _MOST_CATEGORIES:
            return self(DiscreteUniform(np.zeros(shape), n - 1))
        if shape and n * math.prod(shape) > _MOST_WEIGHTS:
            totals = np.cumsum(np.ones(n) if weights is None else weights)
            return totals.searchsorted(totals[-1] * self(Uniform(np.zeros(shape), 1)))
        return self(Categorical(np.broadcast_to(np.ones(n) if weights is None else weights, (*shape, n))))

    def distinct(self, n: int, k: int, weights: Array | None = None) -> list[int]:
        """k different indices below n, in the order drawn. With no weights, one array of Fisher-Yates swaps."""
        if not 0 <= k <= (n if weights is None else np.count_nonzero(weights)):
            raise ValueError(f"Cannot take {k} different items: there are too few that can be drawn.")
        chosen, moved = list[int](), dict[int, int]()
        if weights is None:
            for place, other in enumerate(self(DiscreteUniform(np.arange(k), n - 1)).tolist() if k else ()):
                chosen.append(moved.get(other, other))
                moved[other] = moved.get(place, place)
            return chosen
        for _ in range(k):
            chosen.append(self(Categorical(weights)))
            weights = np.where(np.arange(n) == chosen[-1], 0, weights)
        return chosen

    def shuffle(self, items: Any) -> None:
        before: Any = items.copy() if isinstance(items, np.ndarray) else list(items)
        for place, index in enumerate(self.distinct(len(items), len(items))):
            items[place] = before[index]


def ignore_seed() -> None:
    if (place := _caller()) not in _seeded_at:
        _seeded_at.add(place)
        warn(
            f"The seed at {place!r} is ignored: draws follow the seed of the run. A simulator that seeds again "
            "to repeat its draws gets new ones."
        )


def refuse(method: str) -> NoReturn:
    raise ArgumentError(
        f"{method} cannot be expressed as sample statements. Use another method; or an ordinary generator, whose draws "
        "are then hidden randomness"
    )


def _caller() -> str:
    frame = sys._getframe(2)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_NOT_CALLERS):
        frame = frame.f_back
    return call_site(frame)
