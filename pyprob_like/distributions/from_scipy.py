"""Any of SciPy's named families of numbers. Its parameters are named as in "gumbel_r.loc"."""

from collections.abc import Iterator
from functools import cache
from typing import Any, ClassVar

import numpy as np
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions.base import Distribution
from pyprob_like.distributions.constraints import EXTENDED_REAL, Constraint
from pyprob_like.distributions.kinds import Count, Inverted
from pyprob_like.distributions.special import z_from_tails


class _Constraints(dict[str, Constraint]):
    def __missing__(self, name: str) -> Constraint:
        return EXTENDED_REAL


class _SciPy(Distribution):
    constraints: ClassVar = _Constraints()

    def __init__(self, family: str, parameters: dict[str, Any]) -> None:
        self.names = tuple(f"{family}.{name}" for name in parameters)
        self.params = tuple(parameters.values())

    @classmethod
    def takes_names(cls, names: tuple[str, ...]) -> bool:
        family = names[0].partition(".")[0] if names else ""
        generator = find(family)
        fits = generator is not None and hasattr(generator, "pmf") == cls.discrete
        return fits and names == tuple(f"{family}.{name}" for name in parameter_names(generator))

    @property
    def _generator(self) -> Any:
        return find(self.names[0].partition(".")[0])

    def _relations(self, **given: Array) -> Iterator[tuple[Array, str]]:
        low, _ = self._support(*given.values())
        yield ~np.isnan(low), "SciPy must accept the parameters"
        if self.discrete:
            yield self.given[-1] % 1 == 0, "loc must be a whole number"

    def _support(self, *arrays: Array) -> tuple[Array, Array]:
        low, high = self._generator.support(*arrays)
        return np.asarray(low, dtype=np.float64), np.asarray(high, dtype=np.float64)

    def _log_prob(self, x: Array, *arrays: Array) -> Array:
        return (self._generator.logpmf if self.discrete else self._generator.logpdf)(x, *self._typed(arrays))

    def _draw(self, rng: np.random.Generator, *arrays: Array) -> Array:
        return np.asarray(self._generator.rvs(*self._typed(arrays), size=arrays[0].shape, random_state=rng))

    def _to_z(self, x: Array, *arrays: Array) -> Array:
        return z_from_tails(self._generator.logcdf(x, *arrays), self._generator.logsf(x, *arrays))

    def _from_z(self, z: Array, *arrays: Array) -> Array:
        # Some discrete quantiles search without end far out. A search corrects this one in any case.
        tail = special.ndtr(-np.minimum(np.abs(z), 5 if self.discrete else np.inf))
        return np.where(z < 0, self._generator.ppf(tail, *arrays), self._generator.isf(tail, *arrays))

    def _typed(self, arrays: tuple[Array, ...]) -> list[Array]:
        """NumPy's samplers refuse a number of trials that is a float."""
        whole = [self.discrete and bool(((a == np.floor(a)) & (np.abs(a) < 2**53)).all()) for a in arrays]
        kept = self._generator.name in ("binom", "betabinom", "hypergeom", "nhypergeom", "randint")
        return [a.astype(np.int64) if is_whole and kept else a for a, is_whole in zip(arrays, whole, strict=True)]

    def __repr__(self) -> str:
        return super().__repr__().replace(type(self).__name__, "scipy.stats", 1)


class SciPyContinuous(_SciPy, Inverted):
    pass


class SciPyCount(_SciPy, Count):
    pass


@cache
def find(name: str) -> Any:
    """The object `scipy.stats.<name>`, if that is a family of numbers whose parameters are numbers too."""
    from scipy import stats  # It takes half a second.

    generator = getattr(stats, name, None)
    usable = isinstance(generator, stats.rv_continuous | stats.rv_discrete) and name != "poisson_binom"
    return generator if usable else None


def parameter_names(generator: Any) -> list[str]:
    return [*(generator.shapes or "").replace(",", " ").split(), "loc", *["scale"] * hasattr(generator, "pdf")]
