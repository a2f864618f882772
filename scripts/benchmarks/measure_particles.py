"""One run of the PMMH of `particles` on simulators/state_space. Runs in the samplers' environment, and prints JSON.

It has a bootstrap filter, and an adaptive random walk on the persistence and the log of the step's standard deviation.
A pilot chain finds the posterior, where the number of particles is then tuned. The measured chain starts at the pilot's
mean with the pilot's covariance, so it needs no burn-in. The time for the pilot and the tuning is reported apart.
"""

import json
import math
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from emcee.autocorr import integrated_time
from particles import distributions, mcmc, state_space_models

PILOT_STEPS, PILOT_PARTICLES = 300, 300
#: The filters from which the variance of the log likelihood is estimated.
FILTERS = 100
#: Room for a chain, which time cuts short long before.
MOST_STEPS = 1_000_000


class Series(state_space_models.StateSpaceModel):
    """The model of simulators/state_space. Its attributes are `persistence`, `log_step_sd` and `noise`."""

    def PX0(self) -> distributions.Normal:
        return self.PX(0, 0.0)

    def PX(self, t: int, xp: Any) -> distributions.Normal:
        return distributions.Normal(self.persistence * xp, math.exp(self.log_step_sd))

    def PY(self, t: int, xp: Any, x: np.ndarray) -> distributions.Normal:
        return distributions.Normal(x, self.noise)


def pmmh(path: str, seed: str, target_variance: str, duration: str) -> dict[str, Any]:
    """Run a chain for `duration` seconds, with as many particles as give the log likelihood `target_variance`.

    The ESS is the chain's steps / the longer of the two parameters' autocorrelation times.
    """
    constants = json.loads(Path(path).read_text())
    Series.default_params = {"noise": constants["noise"]}
    priors = {
        "log_step_sd": distributions.Normal(0, constants["log_sd_spread"]),
        "persistence": distributions.Uniform(0, 1),
    }
    prior = distributions.StructDist(priors)

    def sampler(steps: int, particles: int, start: np.ndarray, covariance: np.ndarray) -> mcmc.PMMH:
        theta0 = np.array([tuple(start)], dtype=prior.dtype)
        return mcmc.PMMH(
            steps, ssm_cls=Series, prior=prior, data=constants["y"], Nx=particles, theta0=theta0, rw_cov=covariance
        )

    def log_likelihood_variance(particles: int) -> float:
        chain, parameters = sampler(1, particles, mean, covariance), dict(zip(priors, mean, strict=True))
        filters = [chain.alg_instance(parameters) for _ in range(FILTERS)]
        for particle_filter in filters:
            particle_filter.run()
        return np.var([particle_filter.logLt for particle_filter in filters], ddof=1)

    np.random.seed(int(seed))
    started = time.perf_counter()
    pilot = sampler(PILOT_STEPS, PILOT_PARTICLES, np.array([0, 0.5]), 0.1**2 * np.eye(2))
    pilot.run()
    draws = pilot.arr[PILOT_STEPS // 2 :]
    mean, covariance = draws.mean(axis=0), np.cov(draws.T) + 1e-6 * np.eye(2)
    particles = PILOT_PARTICLES
    # The variance is about inversely proportional to the number of particles, so two corrections are enough.
    for _ in range(2):
        particles = math.ceil(particles * log_likelihood_variance(particles) / float(target_variance))
    tuning_seconds = time.perf_counter() - started

    chain, steps = sampler(MOST_STEPS, particles, mean, covariance), 1
    started, cpu_started = time.perf_counter(), time.process_time()
    chain.step0()
    while time.perf_counter() - started < float(duration):
        chain.step(steps)
        steps += 1
    seconds, cpu_seconds = time.perf_counter() - started, time.process_time() - cpu_started
    theta = chain.chain.theta[:steps]
    draws = np.column_stack([theta["persistence"], np.exp(theta["log_step_sd"])])
    return {
        "seconds": seconds,
        "cpu_seconds": cpu_seconds,
        "tuning_seconds": tuning_seconds,
        "particles": particles,
        "variance": log_likelihood_variance(particles),
        "steps": steps,
        "acceptance": chain.nacc / (steps - 1),
        "ess": steps / integrated_time(draws[:, None], tol=0).max(),
        "means": draws.mean(axis=0).tolist(),
        "log_evidence": math.nan,
    }


if __name__ == "__main__":
    print(json.dumps(pmmh(*sys.argv[1:])))
