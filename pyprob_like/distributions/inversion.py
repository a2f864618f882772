"""Invert a rising function z(x) on whole arrays, for quantiles that have no formula."""

from collections.abc import Callable, Sequence

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.distributions.base import LARGEST_COUNT

Rising = Callable[..., Array]

_FAR, _MOST_STEPS = 1e4, 60
_INFINITY = np.float64(np.inf).view(np.int64)


def search_integer(to_z: Rising, z: Array, guess: Array, arrays: Sequence[Array]) -> Array:
    """The smallest whole k with to_z(k, *arrays) ≥ z: doubling strides away from the guess, then bisection."""
    flat, target = [array.ravel() for array in arrays], z.ravel()
    short, enough = np.full(z.size, -np.inf), np.full(z.size, np.inf)
    rows, probe, stride = np.arange(z.size), np.minimum(guess, LARGEST_COUNT).ravel(), 1.0
    while rows.size:
        reached = (to_z(probe, *(array[rows] for array in flat)) >= target[rows]) | (probe >= LARGEST_COUNT)
        enough[rows[reached]], short[rows[~reached]] = probe[reached], probe[~reached]
        low, high = short[rows], enough[rows]
        step = np.maximum(stride, np.spacing(np.abs(probe)))
        probe = np.where(np.isinf(low), high - step, np.where(np.isinf(high), low + step, np.floor((low + high) / 2)))
        unsettled = (probe > low) & (probe < high)
        rows, probe, stride = rows[unsettled], probe[unsettled], stride * 2
    return enough.reshape(z.shape)


def correct_real(to_z: Rising, z: Array, guess: Array, arrays: Sequence[Array]) -> Array:
    """The guess where to_z(guess, *arrays) = z, and elsewhere the root, by bisection over all floats."""
    x = np.array(guess, dtype=np.float64)
    missed = ~(np.abs(to_z(x, *arrays) - z) <= 1e-9 * (1 + np.abs(z)))
    if missed.any():
        target, chosen = z[missed], [array[missed] for array in arrays]
        low, high = np.full(target.shape, -_INFINITY), np.full(target.shape, _INFINITY)
        for _ in range(64):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            reached = to_z(_float_at(middle), *chosen) >= target
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        x[missed] = _float_at(high)
    return x


def between(to_z: Rising, z: Array, low: Array | float, high: Array, arrays: Sequence[Array]) -> Array:
    """The x in [low, high] with to_z(x, *arrays) = z, or else the end that comes nearer."""
    from scipy.optimize.elementwise import find_root  # It is slow to import, and few families need it.

    def miss(x: Array, target: Array, *own: Array) -> Array:
        return np.clip(to_z(x, *own), -_FAR, _FAR) - target

    found = find_root(miss, (low, high), args=(z, *arrays), tolerances={"fatol": 1e-12}, maxiter=_MOST_STEPS)
    return np.where(np.isnan(found.x), np.where(found.f_bracket[1] < 0, high, low), found.x)


def _float_at(rank: Array) -> Array:
    """The rank-th float from zero: the bits of positive floats rise with their value."""
    return np.copysign(np.abs(rank).view(np.float64), rank)
