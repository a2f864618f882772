"""A linear Gaussian series with a noisy reading after each step, whose persistence and step size are unknown."""

import numpy as np

import pyprob_like as pp
from pyprob_like.distributions import LogNormal, Normal, Uniform

NOISE = 0.5
STEPS = 200
#: The prior's standard deviation of log(step_sd), whose mean is 0.
LOG_SD_SPREAD = 1.0


def model(steps: int = STEPS) -> float:
    persistence = pp.sample(Uniform(0, 1), name="persistence")
    step_sd = pp.sample(LogNormal(0, LOG_SD_SPREAD), name="step_sd")

    def step(x: float, t: int) -> float:
        x = pp.sample(Normal(persistence * x, step_sd), name="x")
        pp.observe(Normal(x, NOISE), name="y")
        return x

    return pp.scan(step, 0.0, steps)


# The same code serves a whole batch in one call.
vectorized = pp.Model(model, vectorized=True, name="state_space")


def data(steps: int = STEPS, seed: int = 0, persistence: float = 0.8, step_sd: float = 0.5) -> dict[str, np.ndarray]:
    """Observations of one series with the given parameters."""
    rng, states = np.random.default_rng(seed), [0.0]
    for _ in range(steps):
        states.append(rng.normal(persistence * states[-1], step_sd))
    return {"y": rng.normal(states[1:], NOISE)}


def log_likelihood(y: np.ndarray, persistence: np.ndarray, step_sd: np.ndarray) -> np.ndarray:
    """log p(y | persistence, step_sd) by the Kalman filter, in the shape to which the parameters broadcast."""
    total = mean = variance = 0.0
    for reading in y:
        mean, variance = persistence * mean, persistence**2 * variance + step_sd**2
        residual, reading_variance = reading - mean, variance + NOISE**2
        total = total - (residual**2 / reading_variance + np.log(2 * np.pi * reading_variance)) / 2
        gain = variance / reading_variance
        mean, variance = mean + gain * residual, variance * (1 - gain)
    return total


def exact(y: np.ndarray) -> tuple[dict[str, tuple[float, float]], float]:
    """The posterior mean and standard deviation of each parameter, and the log evidence, by summing over a grid."""
    cells = 200
    persistence = (np.arange(cells)[:, None] + 0.5) / cells
    log_sds, spacing = np.linspace(-6, 6, 401, retstep=True)
    log_joint = Normal(0, LOG_SD_SPREAD).log_prob(log_sds) + log_likelihood(y, persistence, np.exp(log_sds))
    log_total = np.logaddexp.reduce(log_joint, axis=None)
    weights, moments = np.exp(log_joint - log_total), {}
    for name, values in {"persistence": persistence, "step_sd": np.exp(log_sds)}.items():
        mean = (weights * values).sum()
        moments[name] = mean, np.sqrt((weights * (values - mean) ** 2).sum())
    return moments, log_total + np.log(spacing / cells)
