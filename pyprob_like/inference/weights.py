"""All arithmetic on importance weights, and the weighted statistics of draws, some of which may be absent."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyprob_like.arrays import Array, Shape
from pyprob_like.errors import InferenceError

_FEWEST_IN_TAIL = 5
#: Weights that are all within this factor of their mean are level, and have no tail to speak of.
LEVEL_WITHIN = 10


class Weights:
    """The n weights w of a sample, made from their logs. At least one must be positive."""

    def __init__(self, log_weights: ArrayLike) -> None:
        self.log = np.asarray(log_weights, dtype=np.float64)
        largest = self.log.max()
        if not np.isfinite(largest):
            raise InferenceError(f"The weights cannot be normalised: the largest log weight is {largest}.")
        with np.errstate(under="ignore"):
            scaled = np.exp(self.log - largest)
            total = scaled.sum()
            #: w̄ = w / Σw, shape (n,).
            self.normalised: Array = scaled / total
            #: The effective sample size, (Σw)² / Σw².
            self.ess = float(total**2 / np.square(scaled).sum())
        #: log(Σw / n), which estimates the log evidence.
        self.log_mean = float(largest + math.log(total / len(scaled)))

    def pareto_k(self) -> float:
        """The shape of a generalised Pareto fit to the largest weights (Vehtari et al., 2024).

        Above 0.7, estimates converge too slowly to be of use. It is minus infinity when many weights tie for the
        largest, so that there is no tail, and NaN when too few stand out from the rest to fit one.
        """
        n = len(self.log)
        tail = int(min(n / 5, 3 * math.sqrt(n)))
        if tail < _FEWEST_IN_TAIL:
            return math.nan
        largest = np.sort(np.partition(self.normalised, n - tail - 1)[n - tail - 1 :])
        largest /= largest[-1]
        # Discrete models give equal weights, up to rounding. The fit is for values strictly above its threshold.
        if largest[-_FEWEST_IN_TAIL] > 1 - 1e-9:
            return -math.inf
        above = largest[largest > largest[0] * (1 + 1e-9) + 1e-300]
        if len(above) < _FEWEST_IN_TAIL:
            return math.nan
        return _pareto_shape(above - largest[0])

    def by_family(self, eve_indices: Array) -> "Weights":
        """The total weight of each family of samples with one Eve index, up to a factor, padded with zeros to n."""
        if np.diff(np.sort(eve_indices)).all():
            return self
        _, families = np.unique(eve_indices, return_inverse=True)
        with np.errstate(divide="ignore"):
            return Weights(np.log(np.bincount(families, self.normalised, len(self.log))))

    def resample(self, n: int, rng: np.random.Generator) -> Array:
        """Draw n sorted indices by systematic resampling: index i comes ⌊n w̄ᵢ⌋ or ⌈n w̄ᵢ⌉ times."""
        return _inverse_cdf(self.normalised, (1 - rng.random() + np.arange(n)) / n)

    def thin(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Choose n different samples, with log weights whose mean is as before (Fearnhead and Clifford, 2003).

        Those above a threshold c keep their weight. Each other is chosen with probability w / c, and then weighs c.
        """
        order = np.argsort(-self.normalised, kind="stable")
        descending = self.normalised[order]
        thresholds = descending[::-1].cumsum()[::-1][:n] / np.arange(n, 0, -1)
        heavy = int(np.append(np.flatnonzero(descending[:n] < thresholds), n)[0])
        rows, log_weights = order[:n].copy(), self.log[order[:n]]
        if heavy < n:
            light = np.sort(order[heavy:])
            rows[heavy:] = light[Weights(self.log[light]).resample(n - heavy, rng)]
            log_weights[heavy:] = math.log(thresholds[heavy] * len(order)) + self.log_mean
        in_order = np.argsort(rows)
        return rows[in_order], log_weights[in_order] + math.log(n / len(order))


def effective_size(log_weights: Array) -> float:
    """The effective sample size of some log weights. It is zero if all of the weights are."""
    return Weights(log_weights).ess if log_weights.max() > -np.inf else 0.0


def _pareto_shape(excess: Array) -> float:
    """Fit k to sorted excesses over a threshold as Zhang and Stephens (2009) do, shrunk towards 1/2 as in PSIS.

    With θ = -k / σ, the best k is mean log(1 - θ x). θ is averaged over a grid, by its profile likelihood. ArviZ
    gives the same number, and takes longer to import than a query takes to run.
    """
    n, points = len(excess), 30 + math.isqrt(len(excess))
    quartile, quantiles = excess[(n + 2) // 4 - 1], (np.arange(points) + 0.5) / points
    with np.errstate(all="ignore"):
        thetas = 1 / excess[-1] + (1 - quantiles**-0.5) / (3 * quartile)
        shapes = np.log1p(-np.outer(thetas, excess)).mean(axis=1)
        theta = special.softmax(n * (np.log(-thetas / shapes) - shapes)) @ thetas
        return float((np.log1p(-theta * excess).sum() + 5) / (n + 10))


def tail_error(terms: Array, weights: Array, pareto_k: float) -> float:
    """What a heavy tail of the normalised weights adds to the standard error of a sum of positive terms.

    The sample's own variance is then too low, as it lacks the rare terms that matter most. Under a Pareto tail, terms
    larger than the largest so far, t, add t / (1 - k) to the expected sum. Twice that covers the errors on normal and
    lognormal examples. It is phased in as the weights' k goes from 0.3 to 0.55, and as the largest of them exceeds ten
    times the average.
    """
    unevenness = 1 - LEVEL_WITHIN / (weights.max() * np.count_nonzero(weights))
    if not (pareto_k > 0.3 and unevenness > 0 and 0 < terms.max() < np.inf):
        return 0.0
    k = min(0.85, np.fmax(pareto_k, Weights(np.log(terms[terms > 0])).pareto_k()))
    return float(min(1.0, (pareto_k - 0.3) / 0.25) * unevenness * 2 * terms.max() / (1 - k))


def weighted_mean(values: Array, weights: Array) -> float:
    """Σ w̄ x. It is measured from the heaviest value, so that a constant comes back exactly."""
    origin = values[weights.argmax()] if np.isfinite(values).all() else 0.0
    return float(origin + np.average(values - origin, weights=weights))


def weighted_std(values: Array, weights: Array) -> float:
    """√Σ w̄ (x - mean)²."""
    with np.errstate(invalid="ignore", over="ignore", under="ignore"):
        return float(np.sqrt(np.average((values - weighted_mean(values, weights)) ** 2, weights=weights)))


def standard_error(values: Array, weights: Array, pareto_k: float = math.nan) -> float:
    """The Monte Carlo error of the weighted mean of independent samples: √(Σ w̄² (x - mean)² + `tail_error`²)."""
    with np.errstate(invalid="ignore", over="ignore", under="ignore"):
        shares = weights / weights.sum()
        terms = shares * np.abs(values - weighted_mean(values, weights))
        return math.hypot(np.linalg.norm(terms), tail_error(terms, shares, pareto_k))


def weighted_quantile(values: Array, weights: Array, q: Array) -> Array:
    """The smallest value at which the cumulative weight reaches each share q. All weights must be positive."""
    if np.isnan(values).any():
        return np.full(q.shape, np.nan)
    order = np.argsort(values)
    return values[order[_inverse_cdf(weights[order], q)]]


def weighted_elements(draws: Array, weights: Array) -> Iterator[tuple[Shape, Array, Array]]:
    """For each element of draws of shape (n, ...): its index, and its values and weights where both exist."""
    data, absent, counted = np.ma.getdata(draws), np.ma.getmaskarray(draws), weights > 0
    for index in np.ndindex(draws.shape[1:]):
        rows = counted & ~absent[:, *index]
        yield index, data[:, *index][rows].astype(np.float64), weights[rows]


def by_element(statistic: Callable[[Array, Array], Any], draws: Array, weights: Array, shape: Shape) -> Any:
    """A statistic of `shape` for each element: a float or an array, with NaN where no weighted trace has a value."""
    table = np.full((*draws.shape[1:], *shape), np.nan)
    for index, values, present_weights in weighted_elements(draws, weights):
        if len(values):
            table[index] = statistic(values, present_weights)
    return np.moveaxis(table, range(-len(shape), 0), range(len(shape))) if table.ndim else table.item()


def _inverse_cdf(weights: Array, shares: Array) -> Array:
    cumulative = weights.cumsum()
    return np.searchsorted(cumulative, shares * cumulative[-1])
