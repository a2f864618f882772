"""A look-ahead term for resampling, fitted to one query.

A network places draws where later data will want them, and a weight so far counts that against them. Resampling on
it would undo the network's work. So particles are resampled on w ψ, where ψ estimates the weight still to come:

    ψ ≈ E[final weight / weight so far | the execution so far] = p(later data | the execution so far).

Offspring are weighted by 1 / ψ, so any positive ψ leaves the posterior and the evidence right. It is log-linear in
the network's features, with coefficients for each stage, and is fitted to a pilot run that is then thrown away.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from threadpoolctl import threadpool_limits

from pyprob_like.arrays import Array
from pyprob_like.execution import Batch, Simulator
from pyprob_like.inference.methods.smc.stages import Stages, run_through
from pyprob_like.inference.weighing import Query
from pyprob_like.inference.weights import Weights

_FEWEST_TO_FIT = 16
#: The horizon is moved up when what ψ leaves unexplained has less than this share of effective samples.
_LEAST_SHARE = 0.6
#: Log weights that fall further than this below the usual are all alike to the fit.
_DEEPEST_FALL = 3.0
_RIDGES = np.array([1e9, 10, 1, 0.1, 0.01, 0.001])
#: A part of the weight that later data cancel needs a slope of -1, which holds beyond the pilot's range as well.
_FREEDOM_OF_WEIGHTS = 10
_REWEIGHTINGS = 3
_CAPPED = 0.02


@dataclass(frozen=True)
class Twist:
    """log ψ = features · slopes[k] + offsets[k] at stage k + 1. The last row is zero, for all later stages."""

    slopes: Array
    offsets: Array

    def __call__(self, stages: Array, features: Array) -> Array:
        rows = np.minimum(stages, len(self.offsets)) - 1
        if not self.slopes.size:
            return np.zeros(len(rows))
        return np.nan_to_num((features * self.slopes[rows]).sum(axis=1) + self.offsets[rows], posinf=0, neginf=0)

    @classmethod
    def fit(cls, log_weights: Array, features: Array, final: Array, first_weight: int) -> Self:
        """From shapes (stages, n), (stages, n, d) and (n,). Features from `first_weight` on are log weights.

        It works backwards. The weight to come is read at a horizon, where ψ stands in for the rest, because over a
        long trace the final weights are too uneven to learn from.
        """
        slopes = np.zeros((len(features) + 1, features.shape[2]))
        offsets, at_horizon = np.zeros(len(slopes)), final.copy()
        freedom = np.where(np.arange(features.shape[2]) < first_weight, 1, _FREEDOM_OF_WEIGHTS)
        for k in reversed(range(len(features))):
            running = np.isfinite(log_weights[k]) & np.isfinite(features[k]).all(axis=1)
            if np.count_nonzero(running) < _FEWEST_TO_FIT:
                continue
            so_far, own = log_weights[k, running], features[k, running]
            to_come = at_horizon[running] - so_far
            if np.count_nonzero(np.isfinite(to_come)) < _FEWEST_TO_FIT:
                at_horizon[running] = so_far
                continue
            # A particle that is heavy so far has further to fall.
            floor = np.median(to_come[np.isfinite(to_come)]) - np.maximum(_DEEPEST_FALL, 1 + so_far - np.median(so_far))
            slopes[k] = _regress(own, np.maximum(to_come, floor), freedom)
            log_psi = own @ slopes[k]
            offsets[k] = Weights(to_come).log_mean - Weights(log_psi).log_mean
            if Weights(to_come - log_psi).ess < _LEAST_SHARE * len(own):
                at_horizon[running] = so_far + log_psi + offsets[k]
        return cls(slopes, offsets)


@dataclass(frozen=True)
class Pilot:
    """The `Job` that runs importance sampling, and fits a `Twist` to it."""

    query: Query

    def __call__(self, model: Simulator, size: int, rng: np.random.Generator) -> Twist:
        with Batch(model, size, rng) as batch:
            stages = Stages(weigher := self.query.weigher(batch))
            table = run_through(stages, lambda e: np.column_stack([stages.log_weights(e.ids), stages.features(e)]))
            weigher.finish()
            model.audit_batch(batch, weigher.log_weights)
        if not table.size:
            return Twist(np.zeros((1, 0)), np.zeros(1))
        # The last bits of a product depend on the number of threads, which differs in a worker.
        with threadpool_limits(1, "blas"):
            return Twist.fit(table[..., 0], table[..., 1:], weigher.log_weights, stages.first_weight)


def capped(log_weights: Array) -> Array:
    """The heaviest few twisted weights, lowered to the next. That only changes their ψ.

    ψ is extrapolated for a rare particle, such as one with a draw from the prior, and must not let it take over.
    """
    alive = np.sort(log_weights[log_weights > -np.inf])
    return np.minimum(log_weights, alive[-1 - int(_CAPPED * len(alive))])


def _regress(features: Array, targets: Array, freedom: Array) -> Array:
    """The slopes of a ridge regression with Huber's weights.

    The penalty is on the slopes over `freedom`, in standard units. Its size is chosen by leaving one out.
    """
    spread = features.std(axis=0)
    scale = np.divide(freedom, spread, out=np.zeros_like(spread), where=spread > 1e-6)
    residuals = targets - np.median(targets)
    for _ in range(_REWEIGHTINGS):
        bound = 2 * np.median(np.abs(residuals)) + 0.05
        shares = bound / np.maximum(np.abs(residuals), bound)
        shares /= shares.sum()
        root = np.sqrt(shares)
        x, y = (features - shares @ features) * scale * root[:, None], (targets - shares @ targets) * root
        variances, axes = np.linalg.eigh(x.T @ x)
        along, inverse = x @ axes, 1 / (np.maximum(variances, 0)[:, None] + _RIDGES)
        fits = (y @ along)[:, None] * inverse
        misses = y[:, None] - along @ fits
        left_out = misses / np.maximum(1 - shares[:, None] - along**2 @ inverse, 1e-3)
        best = np.abs(left_out).sum(axis=0).argmin()
        residuals = misses[:, best] / root
    return scale * (axes @ fits[:, best])
