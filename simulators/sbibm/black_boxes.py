"""Tasks of the simulation-based inference benchmark (Lueckmann et al., 2021) as black boxes.

Each takes its parameters from `sample`, makes its noise with a generator of its own, and has one `Exact` output.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.integrate import odeint

import pyprob_like as pp
from pyprob_like.distributions import Distribution, Exact, LogNormal, Normal, Uniform

Simulate = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def two_moons(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    angle, radius = rng.uniform(-math.pi / 2, math.pi / 2), rng.normal(0.1, 0.01)
    shift = np.array([-abs(theta[0] + theta[1]), theta[1] - theta[0]]) / math.sqrt(2)
    return np.array([radius * math.cos(angle) + 0.25, radius * math.sin(angle)]) + shift


def gaussian_mixture(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The posterior is a sharp peak inside a wide one."""
    return rng.normal(theta, 1.0 if rng.random() < 0.5 else 0.1)


def slcp(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Four points in a plane, as eight numbers."""
    wide, high = theta[2] ** 2, theta[3] ** 2
    shared = math.tanh(theta[4]) * wide * high
    covariance = [[wide**2 + 1e-6, shared], [shared, high**2 + 1e-6]]
    return rng.multivariate_normal(theta[:2], covariance, size=4, method="cholesky").ravel()


def lotka_volterra(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Ten noisy counts of prey, and then ten of predators."""
    birth, predation, death, growth = theta

    def slopes(logs: np.ndarray, time: float) -> tuple[float, float]:
        return birth - predation * math.exp(logs[1]), growth * math.exp(logs[0]) - death

    logs = odeint(slopes, np.log([30.0, 1.0]), 2.1 * np.arange(10), rtol=1e-6, atol=1e-6).T.ravel()
    return rng.lognormal(logs.clip(math.log(1e-10), math.log(1e4)), 0.1)


def gaussian_linear(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(theta, math.sqrt(0.1))


def sir(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """How many of 1,000 people are found infected, on ten days of an epidemic among a million."""
    contact, recovery = theta

    def slopes(logs: np.ndarray, time: float) -> tuple[float, float]:
        return -contact * math.exp(logs[1]), contact * math.exp(logs[0]) - recovery

    infected = np.exp(odeint(slopes, np.log([1 - 1e-6, 1e-6]), 17.0 * np.arange(10), rtol=1e-6, atol=1e-6)[:, 1])
    return rng.binomial(1000, infected.clip(0, 1)).astype(float)


TASKS: dict[str, tuple[Distribution, Simulate]] = {
    "two_moons": (Uniform([-1, -1], 1), two_moons),
    "gaussian_mixture": (Uniform([-10, -10], 10), gaussian_mixture),
    "slcp": (Uniform(np.full(5, -3.0), 3), slcp),
    "lotka_volterra": (LogNormal([-0.125, -3, -0.125, -3], 0.5), lotka_volterra),
    "gaussian_linear": (Normal(np.zeros(10), math.sqrt(0.1)), gaussian_linear),
    "sir": (LogNormal(np.log([0.4, 0.125]), [0.5, 0.2]), sir),
}


def black_box(task: str, rng: np.random.Generator) -> pp.Model:
    """The model of one of the `TASKS`, whose noise comes from `rng`."""
    return pp.Model(partial(_run, *TASKS[task], rng), name=task, reentrant=True)


def _run(prior: Distribution, simulate: Simulate, rng: np.random.Generator) -> None:
    pp.observe(Exact(simulate(pp.sample(prior, name="theta"), rng)), name="x")
