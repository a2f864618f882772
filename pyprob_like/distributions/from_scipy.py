"""Wrap any of SciPy's named families of single numbers, so that it is batched and gets a learned proposal.

The names of the parameters carry that of the family, as in "gumbel_r.loc", so two classes serve all families. SciPy
calls an unfrozen family such as `scipy.stats.gumbel_r` a *generator*.
"""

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

#: The discrete families whose samplers take only integer types for their whole parameters.
_NEED_INTEGERS = ("binom", "betabinom", "hypergeom", "nhypergeom", "randint")


class _SciPyConstraints(dict[str, Constraint]):
    """Allows any number for any parameter. SciPy itself judges them, in `_relations`."""

    def __missing__(self, name: str) -> Constraint:
        return EXTENDED_REAL


class _SciPy(Distribution):
    """A family of `scipy.stats`, given by its name and its parameters, with the maths left to SciPy."""

    constraints: ClassVar = _SciPyConstraints()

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
        return (self._generator.logpmf if self.discrete else self._generator.logpdf)(
            x, *self._with_integer_types(arrays)
        )

    def _draw(self, rng: np.random.Generator, *arrays: Array) -> Array:
        return np.asarray(
            self._generator.rvs(*self._with_integer_types(arrays), size=arrays[0].shape, random_state=rng)
        )

    def _moments(self, *arrays: Array) -> tuple[Array, Array]:
        return self._generator.stats(*arrays, moments="mv")

    def _to_z(self, x: Array, *arrays: Array) -> Array:
        return z_from_tails(self._generator.logcdf(x, *arrays), self._generator.logsf(x, *arrays))

    def _from_z(self, z: Array, *arrays: Array) -> Array:
        # Some discrete quantiles search without end far out. A search corrects this one in any case.
        tail = special.ndtr(-np.minimum(np.abs(z), 5 if self.discrete else np.inf))
        return np.where(z < 0, self._generator.ppf(tail, *arrays), self._generator.isf(tail, *arrays))

    def _with_integer_types(self, arrays: tuple[Array, ...]) -> list[Array]:
        """Cast whole parameters to int64 for the families that need it: NumPy refuses a float number of trials."""
        if self._generator.name not in _NEED_INTEGERS:
            return list(arrays)
        return [
            array.astype(np.int64) if ((array == np.floor(array)) & (np.abs(array) < 2**53)).all() else array
            for array in arrays
        ]

    def __repr__(self) -> str:
        return super().__repr__().replace(type(self).__name__, "scipy.stats", 1)


class SciPyContinuous(_SciPy, Inverted):
    """A family of `scipy.stats` that draws real numbers."""


class SciPyCount(_SciPy, Count):
    """A family of `scipy.stats` that draws whole numbers."""


@cache
def find(name: str) -> Any:
    """Return `scipy.stats.<name>` if that is a family of numbers whose parameters are numbers too, or else None."""
    from scipy import stats  # This import takes half a second.

    generator = getattr(stats, name, None)
    usable = isinstance(generator, stats.rv_continuous | stats.rv_discrete) and name != "poisson_binom"
    return generator if usable else None


def parameter_names(generator: Any) -> list[str]:
    """List a SciPy family's parameters in order: its shapes, `loc`, and `scale` if it is continuous."""
    return [*(generator.shapes or "").replace(",", " ").split(), "loc", *["scale"] * hasattr(generator, "pdf")]
