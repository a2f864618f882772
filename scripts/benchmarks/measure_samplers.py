"""One run of emcee, dynesty or pocoMC. Runs in the samplers' environment, and prints JSON.

That environment cannot import our simulators, so their data and constants come in a file, from measure_hard.py.
Each sampler knows only the prior at first, and stops by the rule that its documentation gives. Every point at which it
evaluates the likelihood counts as an execution, warm-up included. Points that the prior rules out cost nothing.
The docstring of each sampler's function says how it is set up, and why.
"""

import json
import math
import sys
import time
from abc import ABC, abstractmethod
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize, special, stats

#: emcee stops when its chain is this many autocorrelation times long, or after so many steps.
CHAIN_LENGTH, MOST_STEPS = 50, 200_000
#: The shares of a chain that are tried as its burn-in. The one that leaves the largest ESS is taken.
BURN_IN_SHARES = (0.02, 0.05, 0.1, 0.2, 0.5)
#: Above this many parameters, dynesty draws by random walks.
MANY_PARAMETERS = 20
#: dynesty is stopped after this many executions.
MOST_EXECUTIONS = 3_000_000


class Problem(ABC):
    """Independent priors and a likelihood, which counts its evaluations."""

    priors: list[Any]
    executions = 0

    def log_likelihood(self, theta: np.ndarray) -> np.ndarray:
        """Return log p(data | theta), shape (...), for parameters of shape (..., size)."""
        self.executions += theta.size // len(self.priors)
        return self.evaluate(theta)

    def log_joint(self, theta: np.ndarray) -> np.ndarray:
        """Return log p(theta, data) up to a constant, shape (n,), for parameters of shape (n, size)."""
        log_density = self.log_prior(theta)
        possible = np.isfinite(log_density)
        log_density[possible] += self.log_likelihood(theta[possible])
        return log_density

    @abstractmethod
    def evaluate(self, theta: np.ndarray) -> np.ndarray:
        """Return the log likelihood without counting it."""

    @abstractmethod
    def log_prior(self, theta: np.ndarray) -> np.ndarray:
        """Return log p(theta) up to a constant, shape (n,), for parameters of shape (n, size)."""

    @abstractmethod
    def from_unit_cube(self, u: np.ndarray) -> np.ndarray:
        """Return the priors' quantiles at `u`, shape (..., size)."""


class Influenza(Problem):
    """The model of simulators/influenza, with the same Runge-Kutta steps."""

    MEANS, SDS, RATE = np.array([2, 0.4]), np.array([1, 0.5]), 5

    def __init__(self, counts: list[float]) -> None:
        self.counts = np.array(counts)
        self.priors = [stats.truncnorm(-m / s, np.inf, m, s) for m, s in zip(self.MEANS, self.SDS, strict=True)]
        self.priors.append(stats.expon(scale=1 / self.RATE))

    def infected(self, beta: float, gamma: float) -> np.ndarray:
        """Return the number infected at the end of each day."""

        def slopes(log_s: float, log_i: float) -> tuple[float, float]:
            return -beta * math.exp(log_i) / 763, beta * math.exp(log_s) / 763 - gamma

        s, i, h, path = math.log(762), 0.0, 1 / 4, []
        for _ in range(4 * len(self.counts)):
            s1, i1 = slopes(s, i)
            s2, i2 = slopes(s + h / 2 * s1, i + h / 2 * i1)
            s3, i3 = slopes(s + h / 2 * s2, i + h / 2 * i2)
            s4, i4 = slopes(s + h * s3, i + h * i3)
            s, i = s + h / 6 * (s1 + 2 * s2 + 2 * s3 + s4), i + h / 6 * (i1 + 2 * i2 + 2 * i3 + i4)
            path.append(i)
        return np.exp(path[3::4])

    def evaluate(self, theta: np.ndarray) -> np.ndarray:
        if theta.ndim > 1:
            return np.array([self.evaluate(row) for row in theta])
        beta, gamma, overdispersion = theta.tolist()
        phi, odds, counts = 1 / overdispersion, overdispersion * self.infected(beta, gamma), self.counts
        log_ways = special.gammaln(counts + phi) - special.gammaln(phi) - special.gammaln(counts + 1)
        return (log_ways + counts * np.log(odds) - (counts + phi) * np.log1p(odds)).sum()

    def log_prior(self, theta: np.ndarray) -> np.ndarray:
        log_density = -np.square((theta[:, :2] - self.MEANS) / self.SDS).sum(axis=1) / 2 - self.RATE * theta[:, 2]
        return np.where((theta > 0).all(axis=1), log_density, -np.inf)

    def from_unit_cube(self, u: np.ndarray) -> np.ndarray:
        rates = self.MEANS - self.SDS * special.ndtri((1 - u[..., :2]) * special.ndtr(self.MEANS / self.SDS))
        return np.concatenate([rates, -np.log1p(-u[..., 2:]) / self.RATE], axis=-1)


class Collinear(Problem):
    """The model of simulators/collinear."""

    def __init__(self, design: list[list[float]], y: list[float], prior_sd: float, noise: float) -> None:
        self.design, self.y, self.prior_sd = np.array(design) / noise, np.array(y) / noise, prior_sd
        self.log_constant = -len(y) * math.log(2 * math.pi * noise**2) / 2
        self.priors = [stats.norm(0, prior_sd)] * self.design.shape[1]

    def evaluate(self, theta: np.ndarray) -> np.ndarray:
        residuals = theta @ self.design.T - self.y
        return self.log_constant - np.square(residuals).sum(axis=-1) / 2

    def log_prior(self, theta: np.ndarray) -> np.ndarray:
        return -np.square(theta).sum(axis=-1) / (2 * self.prior_sd**2)

    def from_unit_cube(self, u: np.ndarray) -> np.ndarray:
        return self.prior_sd * special.ndtri(u)


def weighted(samples: np.ndarray, weights: np.ndarray, log_evidence: float) -> dict[str, Any]:
    """Summarize weighted samples. Their ESS is Kish's, (Σ w)² / Σ w², which takes them to be independent."""
    means, ess = np.average(samples, axis=0, weights=weights), weights.sum() ** 2 / np.square(weights).sum()
    return {"ess": ess, "means": means.tolist(), "log_evidence": float(log_evidence)}


def posterior_mode(problem: Problem) -> np.ndarray:
    """Climb to the posterior's mode by L-BFGS-B, from the best of 100 draws from the prior."""
    draws = problem.from_unit_cube(np.random.uniform(size=(100, len(problem.priors))))
    start = draws[problem.log_joint(draws).argmax()]
    bounds = [np.add(prior.support(), (1e-3, -1e-3)) for prior in problem.priors]
    return optimize.minimize(lambda theta: -problem.log_joint(theta[None])[0], start, bounds=bounds).x


def run_emcee(problem: Problem, seed: int, differential_evolution: bool = False) -> dict[str, Any]:
    """Run emcee with its default stretch move, or with the differential evolution that its tutorial on moves offers.

    As its tutorials advise, the walkers start in a small ball around an optimizer's result, and run for 50
    autocorrelation times. Walkers that start all over the prior can stay stuck far from the posterior.
    The ESS is walkers × steps after burn-in / the longest autocorrelation time of any parameter.
    """
    import emcee

    def autocorrelation_times(chain: np.ndarray) -> float:
        return len(chain) / emcee.autocorr.integrated_time(chain, tol=0).max()

    np.random.seed(seed)
    size = len(problem.priors)
    # Only one step in `size` is stored, which is far less than an autocorrelation time.
    walkers, thin = max(32, 4 * size), size
    move = emcee.moves.DEMove() if differential_evolution else emcee.moves.StretchMove()
    sampler = emcee.EnsembleSampler(walkers, size, problem.log_joint, moves=move, vectorize=True)
    state = posterior_mode(problem) + 1e-4 * np.random.standard_normal((walkers, size))
    while True:
        state = sampler.run_mcmc(state, max(200, sampler.iteration // 4), thin_by=thin)
        chains = (sampler.get_chain(discard=int(share * sampler.iteration)) for share in BURN_IN_SHARES)
        chain = max(chains, key=autocorrelation_times)
        length = float(autocorrelation_times(chain))
        if length >= CHAIN_LENGTH or sampler.iteration * thin >= MOST_STEPS:
            means = chain.mean(axis=(0, 1)).tolist()
            return {"ess": walkers * length, "means": means, "log_evidence": math.nan, "capped": length < CHAIN_LENGTH}


def run_dynesty(problem: Problem, seed: int, live_points: int = 500) -> dict[str, Any]:
    """Run dynamic nested sampling, which dynesty recommends for posteriors, to its default ESS of 10,000.

    The bound is one ellipsoid, since these posteriors have one mode. It is enlarged by a fixed factor, as dynesty
    advises where bootstrapping makes it too large. With many parameters, new points come from random walks, which take
    fewer executions than the default slices do. Fewer `live_points` than the default reach the posterior sooner, at the
    price of a rougher evidence. With 30 parameters the evidence comes out too high, and the ESS flatters the means.
    """
    import dynesty

    size = len(problem.priors)
    options = {"nlive": live_points, "sample": "rwalk" if size > MANY_PARAMETERS else "auto"}
    rng = np.random.default_rng(seed)
    sampler = dynesty.DynamicNestedSampler(
        problem.log_likelihood, problem.from_unit_cube, size, bound="single", bootstrap=0, rstate=rng, **options
    )
    sampler.run_nested(maxcall=MOST_EXECUTIONS, print_progress=False)
    results = sampler.results
    summary = weighted(results.samples, results.importance_weights(), results.logz[-1])
    return summary | {"capped": bool(sampler.ncall >= MOST_EXECUTIONS)}


def run_pocomc(problem: Problem, seed: int, flow: str | None = None) -> dict[str, Any]:
    """Run pocoMC to its default ESS of 4,096, preconditioned by the normalizing flow named `flow`, or by none.

    Its documentation says that none is needed for a posterior with one mode and no strong nonlinear correlations.
    The benchmark tries the smallest flow as well, "maf3", because the default one takes several times as long to train.
    """
    import pocomc

    options = {"flow": flow} if flow else {"precondition": False}
    prior = pocomc.Prior(problem.priors)
    sampler = pocomc.Sampler(prior, problem.log_likelihood, vectorize=True, random_state=seed, **options)
    sampler.run(progress=False)
    samples, weights, *_ = sampler.posterior(trim_importance_weights=False)
    return weighted(samples, weights, sampler.evidence()[0])


def sample(peer: str, path: str, seed: str, options: str = "{}") -> dict[str, Any]:
    """Run the peer with the module name `peer`, with `options` as JSON, on the problem in the file at `path`."""
    constants = json.loads(Path(path).read_text())
    problem = Influenza(**constants) if "counts" in constants else Collinear(**constants)
    run = {"emcee": run_emcee, "dynesty": run_dynesty, "pocomc": run_pocomc}[peer]
    # The import is no part of the measurement.
    import_module(peer)
    started = time.perf_counter()
    summary = run(problem, int(seed), **json.loads(options))
    return summary | {"executions": problem.executions, "seconds": time.perf_counter() - started}


if __name__ == "__main__":
    print(json.dumps(sample(*sys.argv[1:])))
