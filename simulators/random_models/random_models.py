"""Random models with exact posteriors, by which to measure how often a posterior that is called reliable is wrong.

Each family takes a generator and makes one `Problem`. Half of them have several modes, often of unequal width.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import pyprob_like as pp
from pyprob_like.distributions import Categorical, Exact, Gamma, Normal, Poisson


class Problem(NamedTuple):
    """A vectorized model, its data, the exact posterior mean of its draw "x", and the exact log evidence."""

    model: pp.Model
    data: dict[str, Any]
    mean: np.ndarray
    log_evidence: float


def _log_uniform(rng: np.random.Generator, low: float, high: float, size: int | None = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _linear_answer(design: np.ndarray, noise: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """For x ~ N(0, I) and y ~ N(design x, noise): the posterior mean and the log evidence."""
    marginal = design @ design.T + noise
    return design.T @ np.linalg.solve(marginal, y), stats.multivariate_normal(cov=marginal).logpdf(y)


def regression(rng: np.random.Generator) -> Problem:
    """Up to 12 correlated coefficients. The truth may be three times as far out as the prior expects."""
    d, noise = rng.integers(1, 13), _log_uniform(rng, 0.02, 2)
    design = rng.standard_normal((d + 2, d)) + 2 * rng.standard_normal((d + 2, 1))
    y = rng.normal(design @ rng.normal(0, rng.uniform(1, 3), d), noise)

    def model() -> None:
        pp.observe(Normal(pp.sample(Normal(np.zeros(d), 1), name="x") @ design.T, noise), name="y")

    return Problem(pp.Model(model, vectorized=True), {"y": y}, *_linear_answer(design, noise**2 * np.eye(d + 2), y))


def counts(rng: np.random.Generator) -> Problem:
    """Up to 5 rates of Poisson counts, whose posteriors are skewed."""
    d, shape = rng.integers(1, 6), _log_uniform(rng, 0.3, 5)
    exposures = _log_uniform(rng, 1, 1000, d)
    y = rng.poisson(exposures * rng.gamma(shape, size=d))

    def model() -> None:
        pp.observe(Poisson(exposures * pp.sample(Gamma(np.full(d, shape), 1), name="x")), name="y")

    log_evidence = stats.nbinom.logpmf(y, shape, 1 / (1 + exposures)).sum()
    return Problem(pp.Model(model, vectorized=True), {"y": y}, (shape + y) / (1 + exposures), log_evidence)


def _modes(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Centres and widths of 2 to 4 equally likely readings of x in up to 4 dimensions, and the exact answers."""
    k, d = rng.integers(2, 5), rng.integers(1, 5)
    centres, widths = rng.standard_normal((k, d)), _log_uniform(rng, 0.02, 0.4, k)
    log_masses = stats.norm.logpdf(centres, scale=np.hypot(1, widths)[:, None]).sum(axis=1) - np.log(k)
    return centres, widths, special.softmax(log_masses) / (1 + widths**2) @ centres, special.logsumexp(log_masses)


def branches(rng: np.random.Generator) -> Problem:
    """A discrete draw chooses the mode, and one may be 20 times as narrow as another."""
    centres, widths, mean, log_evidence = _modes(rng)

    def model() -> None:
        branch = pp.sample(Categorical(np.ones(len(widths))), name="branch")
        x = pp.sample(Normal(np.zeros(centres.shape[1]), 1), name="x")
        pp.observe(Normal(x - centres[branch], widths[branch][:, None]), name="y")

    return Problem(pp.Model(model, vectorized=True), {"y": np.zeros(centres.shape[1])}, mean, log_evidence)


def hidden_modes(rng: np.random.Generator) -> Problem:
    """The same modes summed in one factor, so that no draw tells them apart and a narrow one has a small basin."""
    centres, widths, mean, log_evidence = _modes(rng)

    def model() -> None:
        x = pp.sample(Normal(np.zeros(centres.shape[1]), 1), name="x")
        terms = stats.norm.logpdf(x[:, None], centres, widths[:, None]).sum(axis=2)
        pp.factor(special.logsumexp(terms, axis=1) - np.log(len(widths)))

    return Problem(pp.Model(model, vectorized=True), {}, mean, log_evidence)


def squares(rng: np.random.Generator) -> Problem:
    """Up to 3 draws are each seen through their square, which makes up to 8 modes of unequal mass."""
    d, noise = rng.integers(1, 4), _log_uniform(rng, 0.02, 0.5)
    shifts = rng.normal(0, 0.5, d)
    y, grid = rng.normal(rng.normal(shifts, 1) ** 2, noise), np.linspace(-8, 8, 160_001)[:, None]

    def model() -> None:
        pp.observe(Normal(pp.sample(Normal(shifts, 1), name="x") ** 2, noise), name="y")

    joint = stats.norm.pdf(grid, shifts) * stats.norm.pdf(y, grid**2, noise) * (grid[1] - grid[0])
    evidences = joint.sum(axis=0)
    return Problem(pp.Model(model, vectorized=True), {"y": y}, grid[:, 0] @ joint / evidences, np.log(evidences).sum())


def ridge(rng: np.random.Generator) -> Problem:
    """Two draws are seen through one random quadratic, so the posterior is a thin ring, parabola or pair of arcs."""
    quadratic, slopes, noise = rng.standard_normal((2, 2)) / 2, rng.standard_normal(2), _log_uniform(rng, 0.02, 0.2)

    def reading(x: np.ndarray) -> np.ndarray:
        return ((x @ quadratic + slopes) * x).sum(axis=-1)

    def model() -> None:
        pp.observe(Normal(reading(pp.sample(Normal(np.zeros(2), 1), name="x")), noise), name="y")

    y, (axis, spacing) = rng.normal(reading(rng.normal(0, 1.5, 2)), noise), np.linspace(-7, 7, 2001, retstep=True)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    joint = np.exp(-((grid**2).sum(axis=1) + ((reading(grid) - y) / noise) ** 2) / 2)
    evidence = joint.sum() * spacing**2 / (2 * np.pi) ** 1.5 / noise
    return Problem(pp.Model(model, vectorized=True), {"y": y}, joint @ grid / joint.sum(), np.log(evidence))


def series(rng: np.random.Generator) -> Problem:
    """A level before up to 20 steps of a random walk, with a reading after each."""
    steps, step_sd, noise = int(rng.integers(3, 21)), _log_uniform(rng, 0.1, 1), _log_uniform(rng, 0.1, 1)
    y = rng.normal(rng.normal(0, 1.5) + rng.normal(0, step_sd, steps).cumsum(), noise)

    def step(state: np.ndarray, t: int) -> np.ndarray:
        state = pp.sample(Normal(state, step_sd), name="state")
        pp.observe(Normal(state, noise), name="y")
        return state

    def model() -> None:
        pp.scan(step, pp.sample(Normal(0, 1), name="x"), steps)

    times = np.arange(1, steps + 1)
    covariance = step_sd**2 * np.minimum.outer(times, times) + noise**2 * np.eye(steps)
    return Problem(pp.Model(model, vectorized=True), {"y": y}, *_linear_answer(np.ones((steps, 1)), covariance, y))


def tolerances(rng: np.random.Generator) -> Problem:
    """Up to 3 outputs with no likelihood, each a draw plus noise, which must match within a tolerance."""
    d, noise, tolerance = rng.integers(1, 4), _log_uniform(rng, 0.05, 0.5), _log_uniform(rng, 0.03, 0.3)
    y, spread = rng.normal(0, 1.5, d), np.hypot(1, noise)

    def model() -> None:
        x = pp.sample(Normal(np.zeros(d), 1), name="x")
        pp.observe(Exact(x + pp.sample(Normal(np.zeros(d), noise), control=False), tolerance), name="y")

    low, high = (y - tolerance) / spread, (y + tolerance) / spread
    log_evidence = np.log((stats.norm.cdf(high) - stats.norm.cdf(low)) / (2 * tolerance)).sum()
    return Problem(pp.Model(model, vectorized=True), {"y": y}, stats.truncnorm.mean(low, high) / spread, log_evidence)


FAMILIES: dict[str, Callable[[np.random.Generator], Problem]] = {
    family.__name__: family
    for family in (regression, counts, series, tolerances, branches, hidden_modes, squares, ridge)
}


def errors(problem: Problem, posterior: pp.Posterior) -> tuple[float, float]:
    """The largest error of a mean of "x", and that of the log evidence, each in the posterior's own standard errors."""
    rows = posterior.summary().variables["x"].values()
    of_means = max(abs(row["mean"] - mean) / row["mcse"] for row, mean in zip(rows, problem.mean, strict=True))
    return of_means, abs(posterior.log_evidence - problem.log_evidence) / posterior.log_evidence_error
