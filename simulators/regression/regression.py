"""A straight line through 3 to 20 readings at any inputs. One network serves every design."""

import numpy as np

import pyprob_like as pp
from pyprob_like.distributions import Normal

NOISE = 0.5


def draw_inputs(rng: np.random.Generator) -> np.ndarray:
    """Inputs that are spread over all of -3 to 3, or bunched anywhere in it."""
    low, high = np.sort(rng.uniform(-4, 4, 2)).clip(-3, 3)
    return rng.uniform(low, high, rng.integers(3, 21))


def model() -> None:
    x = pp.covariate(draw_inputs, "x")
    intercept, slope = pp.sample(Normal(0, 2), name="intercept"), pp.sample(Normal(0, 1), name="slope")
    pp.observe(Normal(intercept + slope * x, NOISE), name="y")


def in_a_loop() -> None:
    """The same model, with a statement for each reading."""
    x = pp.covariate(draw_inputs, "x")
    intercept, slope = pp.sample(Normal(0, 2), name="intercept"), pp.sample(Normal(0, 1), name="slope")
    for value in x:
        pp.observe(Normal(intercept + slope * value, NOISE), name="y")


def exact(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The posterior mean and covariance of the intercept and the slope, and the log evidence."""
    design, prior = np.column_stack([np.ones(len(x)), x]), np.diag([4.0, 1.0])
    marginal = design @ prior @ design.T + NOISE**2 * np.eye(len(x))
    gain = prior @ design.T @ np.linalg.inv(marginal)
    log_evidence = -0.5 * (y @ np.linalg.solve(marginal, y) + np.linalg.slogdet(2 * np.pi * marginal)[1])
    return gain @ y, prior - gain @ design @ prior, log_evidence
