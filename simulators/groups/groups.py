"""A hierarchical model: the means of groups scatter about a common level, and each group has a few readings."""

import numpy as np

import pyprob_like as pp
from pyprob_like.distributions import LogNormal, Normal


def draw_means(num_groups: int) -> np.ndarray:
    """Draw what the groups share first, and then the mean of each."""
    level, spread = pp.sample(Normal(0, 2), name="level"), pp.sample(LogNormal(0, 0.5), name="spread")
    return pp.sample(Normal(np.full(num_groups, level), spread), name="mean")


def balanced(num_groups: int = 60, size: int = 5) -> None:
    """An array with a row for each group. A group with fewer readings has None for the others."""
    pp.observe(Normal(draw_means(num_groups)[:, None], np.ones(size)), name="y")


def unbalanced(num_groups: int = 500) -> None:
    """A long table, in which the covariate says whose each reading is."""
    group = pp.covariate(lambda rng: np.repeat(np.arange(num_groups), rng.integers(1, 11, num_groups)), "group")
    pp.observe(Normal(draw_means(num_groups)[group], 1), name="y")


def exact(group: np.ndarray, y: np.ndarray) -> tuple[dict[str, np.ndarray], float]:
    """The posterior mean of each name, and the log evidence. All is normal given the spread, which is summed over."""
    counts = np.bincount(group)
    averages = np.bincount(group, y) / counts
    log_spreads, step = np.linspace(-4, 4, 4001, retstep=True)
    variances = np.exp(2 * log_spreads)[:, None] + 1 / counts
    precision, weighted_sum = 1 / 4 + (1 / variances).sum(axis=1), (averages / variances).sum(axis=1)
    levels = weighted_sum / precision
    squares = np.square(y - averages[group]).sum() + (averages**2 / variances).sum(axis=1) - weighted_sum * levels
    log_determinants = np.log(counts * variances).sum(axis=1) + np.log(4 * precision)
    log_joint = Normal(0, 0.5).log_prob(log_spreads) - (squares + log_determinants + len(y) * np.log(2 * np.pi)) / 2
    log_total = np.logaddexp.reduce(log_joint)
    weights = np.exp(log_joint - log_total)
    means = averages + (levels[:, None] - averages) / (counts * variances)
    posterior_means = {"level": weights @ levels, "spread": weights @ np.exp(log_spreads), "mean": weights @ means}
    return posterior_means, log_total + np.log(step)
