"""A linear regression on strongly correlated inputs. Its posterior is a thin, tilted ellipsoid inside a wide prior."""

from functools import cache

import numpy as np

import pyprob_like as pp
from pyprob_like.distributions import Normal

ROWS = 200
CORRELATION = 0.95
PRIOR_SD = 10.0
NOISE = 1.0


@cache
def design(size: int) -> np.ndarray:
    """The fixed inputs, shape (ROWS, size). Columns i and j have the correlation CORRELATION ** |i - j|."""
    lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return np.random.default_rng(size).standard_normal((ROWS, size)) @ np.linalg.cholesky(CORRELATION**lags).T


def model(size: int = 8) -> None:
    coefficients = pp.sample(Normal(np.zeros(size), PRIOR_SD), name="coefficients")
    pp.observe(Normal(coefficients @ design(size).T, NOISE), name="y")


def data(size: int = 8, seed: int = 0) -> dict[str, np.ndarray]:
    """Observations for coefficients that are drawn from the prior."""
    rng = np.random.default_rng(seed)
    return {"y": rng.normal(design(size) @ rng.normal(0, PRIOR_SD, size), NOISE)}


def exact(size: int, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The posterior mean and covariance of the coefficients, and the log evidence."""
    inputs = design(size)
    covariance = np.linalg.inv(inputs.T @ inputs / NOISE**2 + np.eye(size) / PRIOR_SD**2)
    marginal = PRIOR_SD**2 * inputs @ inputs.T + NOISE**2 * np.eye(ROWS)
    log_evidence = -0.5 * (y @ np.linalg.solve(marginal, y) + np.linalg.slogdet(2 * np.pi * marginal)[1])
    return covariance @ inputs.T @ y / NOISE**2, covariance, log_evidence
