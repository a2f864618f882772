"""Sequential Monte Carlo: the particle filter, a run of several independent populations, and the look-ahead term.

A network places draws where later data will want them, and a weight so far counts that against them. Resampling on
it would undo the network's work. So particles are resampled on w ψ, where ψ estimates the weight still to come:

    ψ ≈ E[final weight / weight so far | the execution so far] = p(later data | the execution so far).

Offspring are weighted by 1 / ψ, so any positive ψ leaves the posterior and the evidence right. It is log-linear in
the network's features, with coefficients for each stage, and is fitted to a pilot run that is then thrown away.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from threadpoolctl import threadpool_limits

from pyprob_like.arrays import Array
from pyprob_like.inference.methods.importance import most_samples, take_enough
from pyprob_like.inference.particles import StageFeatures, in_place
from pyprob_like.inference.proposals import Proposal
from pyprob_like.inference.query import Method, Query
from pyprob_like.inference.results import Posterior
from pyprob_like.inference.run_statistics import ObservationReport
from pyprob_like.inference.target import Target
from pyprob_like.inference.weighted_traces import WeightedTraces
from pyprob_like.inference.weights import Weights
from pyprob_like.parallel import child_seed

#: Particles are resampled when their effective number falls below this share.
_THRESHOLD = 0.5
#: About this share of the offspring is spread evenly over the living particles.
_EVEN_SHARE = 0.1
_SMALLEST_PILOT, _LARGEST_PILOT = 64, 512
#: Later populations are planned to cost this many times the replays of the first.
_MARGIN = 1.25

_FEWEST_TO_FIT = 16
#: The horizon is moved up when what ψ leaves unexplained has less than this share of effective samples.
_LEAST_ESS_SHARE = 0.6
#: Log weights that fall further than this below the usual are all alike to the fit.
_DEEPEST_FALL = 3.0
#: The penalties among which the regression chooses.
_RIDGES = np.array([1e9, 10, 1, 0.1, 0.01, 0.001])
#: A part of the weight that later data cancel needs a slope of -1, which holds beyond the pilot's range as well.
_FREEDOM_OF_WEIGHTS = 10
_REWEIGHTINGS = 3
#: The share of the particles whose twisted weights are capped.
_CAPPED_SHARE = 0.02


@dataclass(frozen=True)
class ParticleFilter:
    """The job that runs one population.

    Resampling draws ancestors in proportion to w ψ, for the look-ahead term ψ, and gives each offspring the weight
    mean(w ψ) / ψ. That leaves the expectation of Σ w f / n unchanged for any f, so the mean of the final weights is an
    unbiased estimate of p(data).
    """

    proposal: Proposal
    twist: "Twist | None"
    #: Resampling stops once there have been more replays than this, or at this time.
    most_replays: float = math.inf
    deadline: float = math.inf

    def __call__(self, target: Target, size: int, rng: np.random.Generator) -> WeightedTraces:
        with target.particles(size, proposal=self.proposal, seed=rng, keep="values") as particles:
            particles.look_ahead = self.twist
            while particles.advance():
                log_weights = particles.log_weights
                weights = Weights(_capped(log_weights + particles.log_look_ahead) if self.twist else log_weights)
                affordable = particles.replays <= self.most_replays and time.time() < self.deadline
                if weights.ess < _THRESHOLD * size and affordable:
                    weights = _with_floor(weights)
                    particles.fork(in_place(weights.resample(size, rng)), weights.log)
            return particles.finish()


class SequentialMonteCarlo(Method):
    """Independent populations, each as large as a batch may be. They count in proportion to their evidence."""

    name, title = "smc", "sequential Monte Carlo"
    advice = "Train a network, draw more samples, or make each population larger with Limits(batch=...)."
    uses_chains, ends_by_itself = False, True

    def run(self, query: Query) -> Posterior:
        return query.thinned(query.weighted_posterior(take_enough(_populations(query), query)))

    def explain_zero_weights(self, report: ObservationReport, total: int) -> str:
        return report.explain_dead_particles(total)


def _with_floor(weights: Weights) -> Weights:
    """Share some offspring evenly among the living, so that a branch which one outlier has set back can recover.

    That only changes ψ.
    """
    alive = weights.log > -np.inf
    floor = weights.log_mean + math.log(_EVEN_SHARE * len(alive) / np.count_nonzero(alive))
    return Weights(np.where(alive, np.logaddexp(weights.log, floor), -np.inf))


def _populations(query: Query) -> Iterator[WeightedTraces]:
    """Run populations. The first shows what one costs in replays, and so how many more the budget allows."""
    meter, statistics = query.meter, query.target.statistics
    job = ParticleFilter(query.proposal, _twist_from_pilot(query), deadline=meter.deadline)
    size = math.ceil(query.num_samples / math.ceil(query.num_samples / query.target.model.limits.batch))
    size = max(1, meter.at_most(size, cost=2))
    # One resampling may replay nearly all particles.
    first_job, spent_before = replace(job, most_replays=meter.left - 2 * size), meter.spent
    (first,) = query.map_with_seed(first_job, size, child_seed(query.seed, 1), size)
    yield first
    replays, wanted = meter.spent - spent_before - size, most_samples(query) - size
    forks_are_free = statistics.resamplings and not replays
    total = meter.at_most(wanted, cost=1 if forks_are_free else 2 + _MARGIN * replays / size)
    if total < wanted:
        total -= total % size
    if total:
        job = replace(job, most_replays=0 if forks_are_free else (meter.left / total - 2) * size)
        yield from query.map_with_seed(job, total, child_seed(query.seed, 2), size)


def _twist_from_pilot(query: Query) -> "Twist | None":
    """Fit the look-ahead term to a run that is then thrown away. A proposal that reads no data needs none."""
    size = min(max(query.num_samples, _SMALLEST_PILOT), _LARGEST_PILOT, query.target.model.limits.batch)
    if not query.target.names_read_by(query.proposal) or query.meter.left < 2 * size:
        return None
    (twist,) = query.subquery().map_with_seed(
        partial(_fit_twist, query.proposal), size, child_seed(query.seed, 0), size
    )
    return twist


@dataclass(frozen=True)
class Twist:
    """The look-ahead term: log ψ = features · slopes[k] + offsets[k] at stage k + 1.

    The last row is zero, and serves all later stages.
    """

    slopes: Array
    offsets: Array

    def __call__(self, stages: Array, features: Array) -> Array:
        rows = np.minimum(stages, len(self.offsets)) - 1
        if not self.slopes.size:
            return np.zeros(len(rows))
        return np.nan_to_num((features * self.slopes[rows]).sum(axis=1) + self.offsets[rows], posinf=0, neginf=0)

    @classmethod
    def fit(cls, pilot: StageFeatures) -> Self:
        """Regress the log weight that is still to come on the features, at each stage of a pilot run.

        It works backwards. The weight to come is read at a horizon, where ψ stands in for the rest, because over a
        long trace the final weights are too uneven to learn from.
        """
        log_weights, features, final_log_weights, first_weight_column = pilot
        slopes = np.zeros((len(features) + 1, features.shape[2]))
        offsets, at_horizon = np.zeros(len(slopes)), final_log_weights.copy()
        freedom = np.where(np.arange(features.shape[2]) < first_weight_column, 1, _FREEDOM_OF_WEIGHTS)
        for k in reversed(range(len(features))):
            running = np.isfinite(log_weights[k]) & np.isfinite(features[k]).all(axis=1)
            if np.count_nonzero(running) < _FEWEST_TO_FIT:
                continue
            so_far, regressors = log_weights[k, running], features[k, running]
            to_come = at_horizon[running] - so_far
            if np.count_nonzero(np.isfinite(to_come)) < _FEWEST_TO_FIT:
                at_horizon[running] = so_far
                continue
            # A particle that is heavy so far has further to fall.
            floor = np.median(to_come[np.isfinite(to_come)]) - np.maximum(_DEEPEST_FALL, 1 + so_far - np.median(so_far))
            slopes[k] = _regress(regressors, np.maximum(to_come, floor), freedom)
            log_psi = regressors @ slopes[k]
            offsets[k] = Weights(to_come).log_mean - Weights(log_psi).log_mean
            if Weights(to_come - log_psi).ess < _LEAST_ESS_SHARE * len(regressors):
                at_horizon[running] = so_far + log_psi + offsets[k]
        return cls(slopes, offsets)


def _fit_twist(proposal: Proposal, target: Target, size: int, rng: np.random.Generator) -> Twist:
    """With its proposal bound, the job that runs a pilot population with no resampling, and fits a `Twist` to it."""
    with target.particles(size, proposal=proposal, seed=rng, keep="values") as particles:
        pilot = particles.stage_features()
    # The last bits of a product depend on the number of threads, which differs in a worker.
    with threadpool_limits(1, "blas"):
        return Twist.fit(pilot)


def _capped(log_weights: Array) -> Array:
    """Lower the heaviest few twisted log weights to the next. That only changes their ψ.

    ψ is extrapolated for a rare particle, such as one with a draw from the prior, and must not let it take over.
    """
    alive = np.sort(log_weights[log_weights > -np.inf])
    return np.minimum(log_weights, alive[-1 - int(_CAPPED_SHARE * len(alive))])


def _regress(features: Array, targets: Array, freedom: Array) -> Array:
    """The slopes of a ridge regression with Huber's weights.

    The penalty is on the slopes over `freedom`, in standard units. Its size is chosen by leaving one out.
    """
    spread = features.std(axis=0)
    scale = np.divide(freedom, spread, out=np.zeros_like(spread), where=spread > 1e-6)
    residuals = targets - np.median(targets)
    for _ in range(_REWEIGHTINGS):
        bound = 2 * np.median(np.abs(residuals)) + 0.05
        shares = bound / np.maximum(np.abs(residuals), bound)
        shares /= shares.sum()
        root = np.sqrt(shares)
        x, y = (features - shares @ features) * scale * root[:, None], (targets - shares @ targets) * root
        variances, axes = np.linalg.eigh(x.T @ x)
        along, inverse = x @ axes, 1 / (np.maximum(variances, 0)[:, None] + _RIDGES)
        fits = (y @ along)[:, None] * inverse
        misses = y[:, None] - along @ fits
        left_out = misses / np.maximum(1 - shares[:, None] - along**2 @ inverse, 1e-3)
        best = np.abs(left_out).sum(axis=0).argmin()
        residuals = misses[:, best] / root
    return scale * (axes @ fits[:, best])
