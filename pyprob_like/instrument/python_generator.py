"""A stand-in for `random.Random`."""

import math
import operator
import random
from collections.abc import MutableSequence, Sequence
from functools import partial
from typing import Any, NoReturn, Self

import numpy as np

from pyprob_like import distributions as d
from pyprob_like.distributions.from_scipy import SciPyContinuous
from pyprob_like.instrument.drawing import StatementSampler, ignore_seed, refuse
from pyprob_like.instrument.unrecorded import stop_recording

#: Parameters are floats, which hold whole numbers of this many bits.
_EXACT_BITS = 48


class Random(random.Random):
    """A `random.Random` whose draws are `sample` statements, addressed at the caller.

    Pass it to code that takes a generator, and that code becomes a model without being edited. It has no state, so
    seeding it has no effect. Its methods take the arguments of `random.Random`'s.

    Args:
        control: With False, the draws always come from their own distributions. They are then noise, which inference
            does not propose but can still replay.
        record: With False, the draws are such noise whatever `control` is, and come from a real generator at its
            own speed. The trace records only that generator's seeds: one at the first draw, and one at the first
            after each output.

    Example:
        >>> def two_dice(rng):
        ...     return rng.randint(1, 6) + rng.randint(1, 6)
        >>> totals = pp.simulate(lambda: two_dice(pp.Random()), 100, seed=0).results
        >>> bool(2 <= totals.min() <= totals.max() <= 12)
        True
    """

    def __new__(cls, *args: Any, **options: Any) -> Self:
        kind: Any = _UnrecordedRandom if cls is Random and options.get("record") is False else cls
        instance: Self = super().__new__(kind)
        return instance

    def __init__(self, *, control: bool = True, record: bool = True) -> None:
        self._draw = StatementSampler(control, record)
        if not record:
            stop_recording(self, (random.Random,))

    def __reduce__(self) -> Any:
        return partial(Random, control=self._draw.control, record=self._draw.record), ()

    def seed(self, a: Any = None, version: int = 2) -> None:
        ignore_seed()

    def getstate(self) -> NoReturn:
        refuse("getstate")

    def setstate(self, state: Any) -> NoReturn:
        refuse("setstate")

    def random(self) -> float:
        return self._draw.number(d.Uniform, (0.0, 1.0))

    def getrandbits(self, k: int) -> int:
        if k < 0:
            raise ValueError("number of bits must be non-negative")
        return sum(
            self._draw(d.DiscreteUniform(0, 2 ** min(_EXACT_BITS, k - shift) - 1)) << shift
            for shift in range(0, k, _EXACT_BITS)
        )

    def randrange(self, start: Any, stop: Any = None, step: int = 1) -> int:
        if stop is None and step != 1:
            raise TypeError("Missing a non-None stop argument")
        start, stop = (int(end) if isinstance(end, float) and end.is_integer() else end for end in (start, stop))
        options = range(start) if stop is None else range(start, stop, step)
        if not options or max(abs(options[0]), abs(options[-1])) >> _EXACT_BITS:
            return super().randrange(start, stop, step)
        if step == 1:
            return self._draw(d.DiscreteUniform(options[0], options[-1]))
        return options[self._draw(d.DiscreteUniform(0, len(options) - 1))]

    def choice(self, seq: Any) -> Any:
        if not len(seq):
            raise IndexError("Cannot choose from an empty sequence")
        return seq[self._draw.indices(len(seq), ())]

    def choices(self, population: Any, weights: Any = None, *, cum_weights: Any = None, k: int = 1) -> list[Any]:
        if weights is not None and cum_weights is not None:
            raise TypeError("Cannot specify both weights and cumulative weights")
        if cum_weights is not None:
            weights = np.diff(list(cum_weights), prepend=0)
        if weights is not None:
            weights = np.fromiter(weights, dtype=np.float64)
            if len(weights) != len(population):
                raise ValueError("The number of weights does not match the population")
        return [population[self._draw.indices(len(population), (), weights)] for _ in range(k)]

    def sample(self, population: Any, k: int, *, counts: Any = None) -> list[Any]:
        if counts is not None or not isinstance(population, Sequence):
            return super().sample(population, k, counts=counts)
        return [population[index] for index in self._draw.distinct_indices(len(population), operator.index(k))]

    def shuffle(self, x: MutableSequence[Any]) -> None:
        self._draw.shuffle(x)

    def uniform(self, a: float, b: float) -> float:
        return float(a) if a == b else self._draw.number(d.Uniform, (min(a, b), max(a, b)))

    def triangular(self, low: float = 0.0, high: float = 1.0, mode: float | None = None) -> float:
        mode = (low + high) / 2 if mode is None else mode
        return low if low == high else self._draw.triangular(min(low, high), mode, max(low, high))

    def gauss(self, mu: float = 0.0, sigma: float = 1.0) -> float:
        if isinstance(sigma, float) and sigma > 0:
            return self._draw.number(d.Normal, (mu, sigma))
        return self._draw.scaled(partial(d.Normal, mu), abs(sigma), mu)

    normalvariate = gauss

    def lognormvariate(self, mu: float, sigma: float) -> float:
        return self._draw(d.LogNormal(mu, abs(sigma))) if sigma else math.exp(mu)

    def expovariate(self, lambd: float = 1.0) -> float:
        return math.copysign(self._draw.number(d.Exponential, (abs(lambd),)), lambd)

    def vonmisesvariate(self, mu: float, kappa: float) -> float:
        return self._draw(d.VonMises(mu, kappa)) % math.tau

    def gammavariate(self, alpha: float, beta: float) -> float:
        return self._draw(d.Gamma(alpha, 1 / beta))

    def betavariate(self, alpha: float, beta: float) -> float:
        return self._draw(d.Beta(alpha, beta))

    def paretovariate(self, alpha: float) -> float:
        return self._draw(SciPyContinuous("pareto", {"b": alpha, "loc": 0, "scale": 1}))

    def weibullvariate(self, alpha: float, beta: float) -> float:
        return self._draw(d.Weibull(alpha, beta))

    def binomialvariate(self, n: int = 1, p: float = 0.5) -> int:
        return self._draw(d.Binomial(n, p))


class _UnrecordedRandom(Random):
    """A `Random` with `record=False`. Its cheapest method is in a slot, which saves a tenth of that call's time."""

    __slots__ = ("random",)
