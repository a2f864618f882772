"""Special functions in log space, where SciPy's underflow or cancel.

The continued fractions are those of the NIST Digital Library of Mathematical Functions, sections 8.9 and 8.17.
"""

import numpy as np
from scipy import special

from pyprob_like.arrays import Array, for_last_axis

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
LOG_TWO = np.log(2.0)

#: Below this log probability, SciPy's result is near underflow, and a continued fraction takes its place.
_UNDERFLOW = np.log(1e-250)
#: The number of steps with which a continued fraction is evaluated.
_DEPTH = 60


def log_one_minus_exp(x: Array) -> Array:
    """Compute log(1 - exp(x)) for x ≤ 0."""
    return np.where(x > -LOG_TWO, np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


def log_normalise(logits: Array) -> Array:
    """Shift logits so that their exponentials sum to one along the last axis. This is the log softmax."""
    logits = for_last_axis(logits)
    shifted = logits - np.maximum.reduce(logits, axis=-1, keepdims=True)
    return shifted - np.log(np.add.reduce(np.exp(shifted), axis=-1, keepdims=True))


def log_sum(terms: Array) -> Array:
    """Compute log Σ exp(terms) along the last axis."""
    if terms.size <= 256:
        return np.logaddexp.reduce(terms, axis=-1)
    terms = for_last_axis(terms)
    largest = np.nan_to_num(terms.max(axis=-1))
    with np.errstate(divide="ignore"):
        return largest + np.log(np.exp(terms - largest[..., None]).sum(axis=-1))


def log_normal_mass(low: Array, high: Array) -> Array:
    """Compute log(Φ(high) - Φ(low)) for the standard normal CDF Φ, in whichever tail is nearer."""
    flip = low > 0
    upper = special.log_ndtr(np.where(flip, -low, high))
    lower = special.log_ndtr(np.where(flip, -high, low))
    return np.where(upper == -np.inf, -np.inf, upper + log_one_minus_exp(np.minimum(lower - upper, 0.0)))


def z_from_tails(log_cdf: Array, log_sf: Array) -> Array:
    """Compute probit(F) from the smaller of log F and log(1 - F), which is the more precise."""
    z = special.ndtri_exp(np.minimum(log_cdf, log_sf))
    return np.where(log_cdf <= log_sf, z, -z)


def z_from_hazard(hazard: Array) -> Array:
    """Compute probit(F) from the cumulative hazard, where 1 - F = exp(-hazard)."""
    return -special.ndtri_exp(-hazard)


def log_poisson(k: Array, rate: Array, log_rate: Array) -> Array:
    """Compute log(rate^k exp(-rate) / Γ(k + 1)) for real k > -1."""
    direct = np.where(k == 0, 0.0, k * log_rate) - rate - special.gammaln(k + 1)
    large = k > 1e3
    if not large.any():
        return direct
    # The terms of `direct` cancel when the rate is near a large k. Stirling's series takes the difference first.
    excess = (rate - k) / k
    stirling = k * (np.log1p(excess) - excess) - 0.5 * np.log(k) - LOG_ROOT_TWO_PI - (1 - 1 / (30 * k * k)) / (12 * k)
    return np.where(large & (np.abs(excess) < 0.5), stirling, direct)


def log_binomial(a: Array, b: Array, logits: Array) -> Array:
    """Compute log(Γ(a + b + 1) / (Γ(a + 1) Γ(b + 1)) p^a (1 - p)^b), where p = expit(logits).

    It is written as a ratio of Poisson terms, so that nothing cancels.
    """
    n = a + b
    log_n = np.log(n)
    return (
        log_poisson(a, n * special.expit(logits), log_n + special.log_expit(logits))
        + log_poisson(b, n * special.expit(-logits), log_n + special.log_expit(-logits))
        - log_poisson(n, n, log_n)
    )


def gamma_z(a: Array, x: Array) -> Array:
    """Compute probit(P(a, x)), where P is the regularised lower incomplete gamma function."""
    log_cdf, log_sf = np.array(np.log(special.gammainc(a, x))), np.array(np.log(special.gammaincc(a, x)))
    # With a large a, SciPy's series also stops short of convergence beyond 4.5 standard deviations.
    floor = np.where(a > 1e4, np.log(2e-5), _UNDERFLOW)
    if (far := (log_cdf < floor) & (x > 0)).any():
        log_cdf[far] = _far_lower_gamma(a[far], x[far])
    if (far := (log_sf < floor) & (x < np.inf) & (x > a + 1)).any():
        log_sf[far] = _far_upper_gamma(a[far], x[far])
    return z_from_tails(log_cdf, log_sf)


def log_beta_tails(a: Array, b: Array, logits: Array) -> tuple[Array, Array]:
    """Compute log I and log(1 - I), where I is the regularised incomplete beta function at x = expit(logits)."""
    flip = logits > 0
    # I(x; a, b) = 1 - I(1 - x; b, a), so only x ≤ 1/2 is needed, where floats are more precise.
    a, b = np.where(flip, b, a), np.where(flip, a, b)
    logits = np.asarray(-np.abs(logits))
    x = special.expit(logits)
    lower, upper = np.array(np.log(special.betainc(a, b, x))), np.array(np.log(special.betaincc(a, b, x)))
    if (far := (lower < _UNDERFLOW) & (logits > -np.inf)).any():
        lower[far] = _far_lower_beta(a[far], b[far], logits[far])
    if (far := upper < _UNDERFLOW).any():
        upper[far] = _far_lower_beta(b[far], a[far], -logits[far])
    return np.where(flip, upper, lower), np.where(flip, lower, upper)


def _far_lower_gamma(a: Array, x: Array) -> Array:
    """Compute log P(a, x) far in the lower tail of the gamma distribution, by a continued fraction."""
    fraction = np.ones_like(x)
    for m in range(_DEPTH, -1, -1):
        fraction = 1 + (m + 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2) * fraction)
        fraction = 1 - (a + m) * x / ((a + 2 * m) * (a + 2 * m + 1) * fraction)
    return log_poisson(a, x, np.log(x)) - np.log(fraction)


def _far_upper_gamma(a: Array, x: Array) -> Array:
    """Compute log(1 - P(a, x)) far in the upper tail of the gamma distribution, by a continued fraction."""
    fraction = x - a + 2 * _DEPTH + 1
    for m in range(_DEPTH, 0, -1):
        fraction = x - a + 2 * m - 1 - m * (m - a) / fraction
    return log_poisson(a, x, np.log(x)) + np.log(a) - np.log(fraction)


def _far_lower_beta(a: Array, b: Array, logits: Array) -> Array:
    """Compute log I(expit(logits); a, b) far in the lower tail of the beta distribution, by a continued fraction."""
    x = special.expit(logits)
    fraction = np.ones_like(x)
    for m in range(_DEPTH, -1, -1):
        fraction = 1 + (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2) * fraction)
        fraction = 1 - (a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1) * fraction)
    return log_binomial(a, b, logits) + np.log(b / (a + b)) - np.log(fraction)
