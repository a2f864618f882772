"""The particle filter, and a run of several."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.execution import Simulator
from pyprob_like.inference.methods import batches
from pyprob_like.inference.methods.smc.particles import open_particles
from pyprob_like.inference.methods.smc.twist import Pilot, Twist, capped
from pyprob_like.inference.request import Outcome, Request, Weighted
from pyprob_like.inference.weighing import Query
from pyprob_like.inference.weights import Weights
from pyprob_like.parallel import child_seed

#: Particles are resampled when their effective number falls below this share.
_THRESHOLD = 0.5
_DEFENSIVE = 0.1
_SMALLEST_PILOT, _LARGEST_PILOT = 64, 512
#: Populations are planned to cost this much more than the first one did.
_MARGIN = 1.25


def sequential_monte_carlo(request: Request) -> Outcome:
    """Independent populations, each as large as a batch may be. They count in proportion to their evidence."""
    return batches.join("smc", _populations(request), request)


@dataclass(frozen=True)
class ParticleFilter:
    """The `Job` that runs one population.

    A particle's weight w is that of importance sampling, times a correction c. Resampling draws ancestors in
    proportion to w ψ, and gives each offspring the weight mean(w ψ) / ψ. That leaves the expectation of Σ w f / n
    unchanged for any f, so the mean of the final weights is an unbiased estimate of p(data).
    """

    query: Query
    twist: Twist | None
    #: Resampling stops once there have been more replays than this, or at this time.
    most_replays: float = math.inf
    deadline: float = math.inf

    def __call__(self, model: Simulator, size: int, rng: np.random.Generator) -> Weighted:
        log_corrections, founders, resamplings = np.zeros(size), np.arange(size), 0
        with open_particles(model, size, rng, self.query, self.twist) as particles:
            for log_weights, log_psi, drawing in particles.stages():
                if not drawing or log_weights.max() == -np.inf:
                    continue
                log_weights = log_corrections + log_weights
                weights = Weights(log_weights if self.twist is None else capped(log_weights + log_psi))
                affordable = particles.replays <= self.most_replays and time.time() < self.deadline
                if weights.ess < _THRESHOLD * size and affordable:
                    weights = _defended(weights)
                    ancestors = in_place(weights.resample(size, rng))
                    particles.fork(ancestors)
                    log_corrections = log_corrections[ancestors] + weights.log_mean - weights.log[ancestors]
                    founders, resamplings = founders[ancestors], resamplings + 1
            traces, log_weights, account = particles.finish()
        return Weighted(traces, log_corrections + log_weights, founders, account, resamplings)


def in_place(parents: Array) -> Array:
    """The same offspring, arranged so that each parent stays where it is and only the extra ones need a fork."""
    ancestors, (survivors, first) = np.full(len(parents), -1), np.unique(parents, return_index=True)
    ancestors[survivors] = survivors
    ancestors[ancestors < 0] = np.delete(parents, first)
    return ancestors


def _defended(weights: Weights) -> Weights:
    """Share some offspring evenly among the living, so that a branch which one outlier has set back can recover.

    That only changes ψ.
    """
    floor = weights.log_mean + math.log(_DEFENSIVE * len(weights.log) / np.count_nonzero(weights.log > -np.inf))
    return Weights(np.where(weights.log > -np.inf, np.logaddexp(weights.log, floor), -np.inf))


def _populations(request: Request) -> Iterator[Weighted]:
    """The first shows what one costs in replays, and so how many more the budget allows."""
    runner, meter, num_samples = request.runner, request.meter, request.goal.num_samples
    job = ParticleFilter(request.query, _fit_twist(request), deadline=meter.deadline)
    size = math.ceil(num_samples / math.ceil(num_samples / runner.model.limits.batch))
    size = max(1, meter.at_most(size, each=2))
    # One resampling may replay nearly all particles.
    (first,) = runner.map(replace(job, most_replays=meter.left - 2 * size), size, child_seed(request.seed, 1), size)
    yield first
    replays, wanted = first.account.executions - size, batches.wanted(request) - size
    forks_are_free = first.resamplings and not replays
    total = meter.at_most(wanted, each=1 if forks_are_free else 2 + _MARGIN * replays / size)
    if total := total if total == wanted else total - total % size:
        job = replace(job, most_replays=0 if forks_are_free else (meter.left / total - 2) * size)
        yield from runner.map(job, total, child_seed(request.seed, 2), size)


def _fit_twist(request: Request) -> Twist | None:
    """A proposal that reads no data does not look ahead, and needs none."""
    size = min(max(request.goal.num_samples, _SMALLEST_PILOT), _LARGEST_PILOT, request.runner.model.limits.batch)
    if not request.query.proposal.observed or request.meter.left < 2 * size:
        return None
    request.meter.spend(size)
    (twist,) = request.runner.map(Pilot(request.query), size, child_seed(request.seed, 0), size)
    return twist
