"""Unconstrained coordinates: smooth maps from all real numbers onto the support of a prior.

    real numbers        x = u
    (low, ∞)            x = low + exp(u)
    (-∞, high)          x = high - exp(u)
    (low, high)         x = low + (high - low) σ(u), for the logistic function σ
    K shares of one     K - 1 coordinates, of which σ(uᵢ) is the part that share i takes of what is left

A density over u is the one over x times the Jacobian |dx/du|. Bounds may depend on earlier draws, so they are read from
a statement's own parameters. The same code serves NumPy arrays and torch tensors, and imports no torch.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.distributions import from_scipy
from pyprob_like.distributions.base import Distribution
from pyprob_like.distributions.beta import Beta
from pyprob_like.distributions.dirichlet import Dirichlet
from pyprob_like.distributions.kinds import Continuous, Positive
from pyprob_like.distributions.limited import ContinuousTruncated, _inner_family
from pyprob_like.distributions.mixture import Mixture, _signature
from pyprob_like.distributions.multivariate_normal import MultivariateNormal
from pyprob_like.distributions.truncated_normal import TruncatedNormal
from pyprob_like.distributions.uniform import Uniform
from pyprob_like.distributions.von_mises import VonMises

#: A value on the very edge of its support is taken to lie this far inside, so that its coordinate is finite.
_TINY = 1e-300


class Support(NamedTuple):
    """Where the draws of a continuous family lie. Each bound is a float, or an array that broadcasts to a draw."""

    low: Any = -math.inf
    high: Any = math.inf
    is_simplex: bool = False

    def coordinate_shape(self, shape: Shape) -> Shape:
        """The shape of the coordinates of a draw of this shape."""
        return (*shape[:-1], shape[-1] - 1) if self.is_simplex else shape

    def constrain(self, u: Any, xp: Any = np) -> tuple[Any, Any]:
        """The values x at the coordinates u, and terms in the shape of x whose sum is log |dx/du|.

        `xp` is the module of the arrays, NumPy or torch. The terms are None if x = u.
        """
        low, high = self.low, self.high
        if self.is_simplex:
            zeros = xp.zeros_like(u.sum(-1)[..., None])
            log_left = xp.concatenate([zeros, _log_sigmoid(-u, xp).cumsum(-1)], -1)
            log_shares = log_left + xp.concatenate([_log_sigmoid(u, xp), zeros], -1)
            return xp.exp(log_shares), log_shares
        if type(low) is type(high) is float:
            if high == math.inf:
                return (u, None) if low == -math.inf else (low + xp.exp(u), u)
            if low > -math.inf:
                log_share = _log_sigmoid(u, xp)
                return low + (high - low) * xp.exp(log_share), 2 * log_share - u + math.log(high - low)
        # An infinite bound is replaced before any arithmetic, which would make the gradient NaN.
        low, high = low + xp.zeros_like(u), high + xp.zeros_like(u)
        has_low, has_high = xp.isfinite(low), xp.isfinite(high)
        has_both, has_one = has_low & has_high, has_low ^ has_high
        low, high = xp.where(has_low, low, 0.0), xp.where(has_high, high, 0.0)
        width, log_share = xp.where(has_both, high - low, 1.0), _log_sigmoid(u, xp)
        log_distance = xp.where(has_one, u, 0.0)
        one_sided = xp.where(has_low, low + xp.exp(log_distance), high - xp.exp(log_distance))
        x = xp.where(has_both, low + width * xp.exp(log_share), xp.where(has_one, one_sided, u))
        return x, xp.where(has_both, 2 * log_share - u + xp.log(width), log_distance)

    def unconstrain(self, x: Array) -> Array:
        """The coordinates of some values."""
        if self.is_simplex:
            later_shares = x[..., :0:-1].cumsum(axis=-1)[..., ::-1]
            return np.log(np.maximum(x[..., :-1], _TINY)) - np.log(np.maximum(later_shares, _TINY))
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        log_above = np.log(np.where(has_low, np.maximum(x - self.low, _TINY), 1))
        log_below = np.log(np.where(has_high, np.maximum(self.high - x, _TINY), 1))
        return np.where(has_low, log_above - log_below, np.where(has_high, log_below, x))

    def is_on_edge(self, x: Array) -> Array:
        """Which values are as near to a bound as a float can be. Each stands for all coordinates beyond its own."""
        with np.errstate(invalid="ignore"):
            low_gap, high_gap = (np.maximum(2 * np.spacing(np.abs(end)), _TINY) for end in (self.low, self.high))
        return (x - self.low <= low_gap) | ((self.high - x <= high_gap) & (not self.is_simplex))


def support_of(family: type[Distribution], names: tuple[str, ...], params: Sequence[Any], xp: Any = np) -> Any:
    """The `Support` of a distribution, whose `params` are floats or arrays of the module `xp`.

    It is None for a family that has no unconstrained coordinates: one that is discrete or has atoms, or whose bounds
    depend on its parameters in a way that is not known here.
    """
    if family in (Uniform, Beta, TruncatedNormal):
        return Support(*params[-2:])
    if family is ContinuousTruncated:
        inner = support_of(*_inner_family(names), params[2:], xp)
        return inner and Support(_larger(params[0], inner.low, xp), -_larger(-params[1], -inner.high, xp))
    if family is from_scipy.SciPyContinuous:
        generator, (loc, scale) = from_scipy.find(names[0].partition(".")[0]), params[-2:]
        if type(generator)._get_support.__qualname__.partition(".")[0] != "rv_generic":
            return None
        low, high = (end if math.isinf(end) else loc + scale * end for end in map(float, (generator.a, generator.b)))
        return Support(low, high)
    if issubclass(family, Mixture):
        supports = {_fixed_support(component) for component, _ in _signature(names)}
        return supports.pop() if len(supports) == 1 else None
    return _fixed_support(family)


def _fixed_support(family: type[Distribution]) -> Support | None:
    """The support of a continuous family, if it is the same for all parameters."""
    if family is Dirichlet:
        return Support(0.0, 1.0, is_simplex=True)
    if family is VonMises:
        return Support(-math.pi, math.pi)
    bounds: object = family._support
    if family is MultivariateNormal or (issubclass(family, Continuous) and bounds is Distribution._support):
        return Support()
    return Support(0.0) if bounds is Positive._support else None


def _larger(a: Any, b: Any, xp: Any) -> Any:
    return max(a, b) if type(a) is type(b) is float else xp.where(a > b, a, b)


def _log_sigmoid(u: Any, xp: Any) -> Any:
    return -xp.logaddexp(xp.zeros_like(u), -u)
