"""Invert an increasing function z(x) on whole arrays, for quantiles that have no formula."""

from collections.abc import Callable, Sequence

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.distributions.base import LARGEST_COUNT

#: A function to_z(x, *arrays) that increases with x.
Increasing = Callable[..., Array]

#: The root finder needs finite values, so z is clipped to this size.
_LARGEST_Z = 1e4
_MOST_ROOT_STEPS = 60
#: The bits of infinity as an integer, which is its rank among the positive floats.
_RANK_OF_INFINITY = np.float64(np.inf).view(np.int64)


def search_integer(to_z: Increasing, z: Array, guess: Array, arrays: Sequence[Array]) -> Array:
    """Find the smallest whole k with to_z(k, *arrays) ≥ z, by doubling strides from the guess and then bisecting."""
    flat = [array.ravel() for array in arrays]
    target = z.ravel()
    # Each answer lies above the largest k known to fall short, and at or below the smallest known to be enough.
    short, enough = np.full(z.size, -np.inf), np.full(z.size, np.inf)
    rows = np.arange(z.size)
    probe = np.minimum(guess, LARGEST_COUNT).ravel()
    stride = 1.0
    while rows.size:
        reached = (to_z(probe, *(array[rows] for array in flat)) >= target[rows]) | (probe >= LARGEST_COUNT)
        enough[rows[reached]] = probe[reached]
        short[rows[~reached]] = probe[~reached]
        low, high = short[rows], enough[rows]
        step = np.maximum(stride, np.spacing(np.abs(probe)))
        probe = np.where(np.isinf(low), high - step, np.where(np.isinf(high), low + step, np.floor((low + high) / 2)))
        unsettled = (probe > low) & (probe < high)
        rows, probe = rows[unsettled], probe[unsettled]
        stride *= 2
    return enough.reshape(z.shape)


def correct_real(to_z: Increasing, z: Array, guess: Array, arrays: Sequence[Array]) -> Array:
    """Solve to_z(x, *arrays) = z. The guess is kept where it is right, and elsewhere all floats are bisected."""
    x = np.array(guess, dtype=np.float64)
    missed = ~(np.abs(to_z(x, *arrays) - z) <= 1e-9 * (1 + np.abs(z)))
    if missed.any():
        target, parameters = z[missed], [array[missed] for array in arrays]
        low, high = np.full(target.shape, -_RANK_OF_INFINITY), np.full(target.shape, _RANK_OF_INFINITY)
        for _ in range(64):
            # This is (low + high) // 2, without overflow.
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            reached = to_z(_float_at(middle), *parameters) >= target
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        x[missed] = _float_at(high)
    return x


def between(to_z: Increasing, z: Array, low: Array | float, high: Array, arrays: Sequence[Array]) -> Array:
    """Find the x in [low, high] with to_z(x, *arrays) = z. If there is none, return the end that comes nearer."""
    from scipy.optimize.elementwise import find_root  # It is slow to import, and few families need it.

    def residual(x: Array, target: Array, *parameters: Array) -> Array:
        return np.clip(to_z(x, *parameters), -_LARGEST_Z, _LARGEST_Z) - target

    root = find_root(residual, (low, high), args=(z, *arrays), tolerances={"fatol": 1e-12}, maxiter=_MOST_ROOT_STEPS)
    return np.where(np.isnan(root.x), np.where(root.f_bracket[1] < 0, high, low), root.x)


def _float_at(rank: Array) -> Array:
    """Return the rank-th float from zero. The bits of positive floats, read as integers, rise with their value."""
    return np.copysign(np.abs(rank).view(np.float64), rank)
