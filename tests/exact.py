"""Exact answers for the reference models, computed without the package."""

import math
from functools import cache

import numpy as np
from scipy import integrate, special, stats

from simulators.dosing import dosing as drug
from simulators.hmm import hmm


def gaussian(data):
    """The mean, the standard deviation and the log evidence."""
    variance = 1 / (1 / 5 + len(data) / 2)
    evidence = stats.multivariate_normal(np.ones(len(data)), 5 + 2 * np.eye(len(data))).logpdf(data)
    return variance * (1 / 5 + sum(data) / 2), variance**0.5, evidence


def forward_backward(data):
    """P(state t = k | data) of shape (len(data) + 1, 3), and the log evidence."""
    transitions, likelihoods = np.array(hmm.TRANSITIONS), stats.norm(hmm.LEVELS).pdf(np.array(data)[:, None])
    forward, backward = [np.array(hmm.INITIAL)], [np.ones(3)]
    for early, late in zip(likelihoods, likelihoods[::-1], strict=True):
        forward.append(forward[-1] @ transitions * early)
        backward.append(transitions @ (late * backward[-1]))
    evidence = forward[-1].sum()
    return np.array(forward) * np.array(backward[::-1]) / evidence, np.log(evidence)


def influenza(counts):
    """By quadrature: the mean and standard deviation of each quantity, and the log evidence."""
    axes = np.linspace(1.2, 2.5, 79), np.linspace(0.25, 1.0, 61), np.linspace(np.log(0.003), np.log(3), 50)
    beta, gamma = (grid.ravel() for grid in np.meshgrid(*axes[:2]))

    def slopes(_, y):
        s, i = y.reshape(2, -1)
        return np.concatenate([-beta * s * i / 763, beta * s * i / 763 - gamma * i])

    start = np.repeat([762.0, 1.0], len(beta))
    infected = integrate.solve_ivp(slopes, (0, 14), start, t_eval=np.arange(1, 15), rtol=1e-9, atol=1e-9).y[len(beta) :]
    log_prior = stats.truncnorm(-2, np.inf, 2, 1).logpdf(beta) + stats.truncnorm(-0.8, np.inf, 0.4, 0.5).logpdf(gamma)
    inverse = np.exp(axes[2])[:, None]
    likelihood = stats.nbinom(1 / inverse[..., None], 1 / (1 + infected * inverse[..., None])).logpmf(counts).sum(-1)
    joint = log_prior + stats.expon(scale=0.2).logpdf(inverse) + np.log(inverse) + likelihood
    weights = special.softmax(joint)
    moments = {}
    for name, values in {"beta": beta, "gamma": gamma, "overdispersion": inverse, "R0": beta / gamma}.items():
        mean = (weights * values).sum()
        moments[name] = mean, np.sqrt((weights * (values - mean) ** 2).sum())
    return moments, special.logsumexp(joint) + sum(np.log(axis[1] - axis[0]) for axis in axes)


def kalman(data, persistence=0.9, noise=0.3):
    """For the random walk: the mean and standard deviation of each state given all data, and the log evidence."""
    filtered, log_evidence, mean, variance = [], 0.0, 0.0, 0.0
    for y in data:
        mean, variance = persistence * mean, persistence**2 * variance + 1
        if y is not None:
            log_evidence += stats.norm.logpdf(y, mean, (variance + noise**2) ** 0.5)
            gain = variance / (variance + noise**2)
            mean, variance = mean + gain * (y - mean), variance * (1 - gain)
        filtered.append((mean, variance))
    smoothed = [filtered[-1]]
    for mean, variance in reversed(filtered[:-1]):
        ahead = persistence**2 * variance + 1
        gain, (later_mean, later_variance) = persistence * variance / ahead, smoothed[-1]
        smoothed.append(
            (mean + gain * (later_mean - persistence * mean), variance + gain**2 * (later_variance - ahead))
        )
    means, variances = np.array(smoothed[::-1]).T
    return means, np.sqrt(variances), log_evidence


def mixture(data):
    """P(components = k | data) for k from 0, and the log evidence, by summing over the partitions of the data."""
    spread = np.geomspace(1e-4, 60, 4000)

    @cache
    def cluster(members):
        y, n = np.take(data, members), len(members)
        squares = y @ y - y.sum() ** 2 / (n + 1)
        density = np.exp(-spread - squares / (2 * spread**2)) / ((2 * np.pi * spread**2) ** (n / 2) * (n + 1) ** 0.5)
        return integrate.trapezoid(density, spread) * math.factorial(n)

    partitions = [[]]
    for i in range(len(data)):
        joined = [[*p[:j], (*p[j], i), *p[j + 1 :]] for p in partitions for j in range(len(p))]
        partitions = joined + [[*p, (i,)] for p in partitions]
    joint = np.zeros(40)
    for partition in partitions:
        likelihood = math.prod(map(cluster, partition))
        for k in range(len(partition), len(joint)):
            joint[k] += likelihood * math.perm(k, len(partition)) / special.poch(k, len(data))
    joint *= stats.poisson.pmf(np.arange(len(joint)) - 1, 3)
    return joint / joint.sum(), np.log(joint.sum())


def dosing(levels):
    """The mean and the standard deviation of each latent, and the log evidence, on a grid over their z."""
    z, step = np.linspace(-12, 12, 1200, retstep=True)
    latents = {"clearance": drug.CLEARANCE.from_z(z)[:, None], "volume": drug.VOLUME.from_z(z)[None]}
    joint = np.outer(stats.norm.pdf(z), stats.norm.pdf(z)) * step**2
    for hour, level in zip(drug.HOURS, levels, strict=True):
        joint *= stats.norm.pdf(level, drug.level(*latents.values(), hour), drug.NOISE)
    means = {name: (joint * x).sum() / joint.sum() for name, x in latents.items()}
    stds = {name: np.sqrt((joint * (x - means[name]) ** 2).sum() / joint.sum()) for name, x in latents.items()}
    return {name: (means[name], stds[name]) for name in latents}, np.log(joint.sum())


def drifting_walk(data):
    """For a walk with steps of N(drift, 1), drift ~ N(0, 1), and readings with unit noise.

    Returns the mean and standard deviation of the drift and of the last level, and the log evidence.
    """
    times = np.arange(1.0, len(data) + 1)
    levels = np.outer(times, times) + np.minimum.outer(times, times)
    readings = levels + np.eye(len(data))
    moments = {}
    for name, variance, covariances in (("drift", 1, times), ("level", levels[-1, -1], levels[-1])):
        gains = np.linalg.solve(readings, covariances)
        moments[name] = gains @ data, np.sqrt(variance - gains @ covariances)
    return moments, stats.multivariate_normal(cov=readings).logpdf(data)


def epidemic(counts):
    """For the stochastic epidemic, by weighting three million draws from the prior, which takes ten seconds.

    Returns the mean and standard deviation of beta, the log evidence, and the effective sample size behind them.
    """
    rng, n = np.random.default_rng(0), 3_000_000
    beta, gamma, overdispersion = rng.normal(2, 1, n), rng.normal(0.4, 0.5, n), rng.exponential(0.2, n)
    state = np.stack([beta, gamma, 1 / overdispersion, np.full(n, 762), np.ones(n), np.zeros(n)])[
        :, (beta > 0) & (gamma > 0)
    ]
    total = state.shape[1]
    for count in counts:
        beta, gamma, phi, susceptible, infected, log_weights = state
        infections = rng.binomial(susceptible.astype(int), -np.expm1(-beta * infected / 763))
        infected += infections - rng.binomial(infected.astype(int), -np.expm1(-gamma))
        susceptible -= infections
        log_weights += stats.nbinom.logpmf(count, phi, phi / (phi + infected + 0.1))
        state = state[:, log_weights > -90]
    weights = np.exp(state[-1])
    ess, mean = weights.sum() ** 2 / (weights @ weights), np.average(state[0], weights=weights)
    std = np.average((state[0] - mean) ** 2, weights=weights) ** 0.5
    return mean, std, np.log(weights.sum() / total), ess
