"""The SMC sampler (Del Moral, Doucet and Jasra, 2006), for traces that no one vector describes.

Populations of whole traces go from the prior to the posterior through the targets p(x) L(x)^β. At each rung they are
weighted by L^Δβ, resampled, and moved by Metropolis-Hastings. A population's product of mean weights estimates the
evidence. The populations share their ladder and their moves but no particles, so their spread gives the error.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.inference.budget import Meter
from pyprob_like.inference.methods.adaptive.likelihood import by_population, resample_within
from pyprob_like.inference.methods.mh import STEPS_IN_SEGMENT, Chains
from pyprob_like.inference.query import FEWEST_STARTS, Query
from pyprob_like.inference.weighted_traces import WeightedTraces

_POPULATIONS = FEWEST_STARTS
#: Each has a particle for so many of the samples that are asked for, within the bounds that follow.
_SAMPLES_PER_PARTICLE, _FEWEST_PARTICLES, _MOST_PARTICLES = 160, 16, 256
#: A small budget makes the populations smaller, so that it pays for so many rungs.
_FEWEST_RUNGS = 8
#: The next power leaves this share of the living particles effective, in the median population.
_ESS_SHARE = 0.6
#: Particles take a segment of steps at each rung for every so many of their elements, up to the second number.
_ELEMENTS_PER_SEGMENT, _MOST_SEGMENTS = 30, 4


class Populations(NamedTuple):
    """The weighted particles of the populations that have any, and the evidence from all of them."""

    particles: list[WeightedTraces]
    log_evidence: float
    log_evidence_error: float


def temper(query: Query, meter: Meter) -> Populations | None:
    """Run the populations. When the budget ends, they go to the posterior in one step. None if all of them die."""
    size = int(np.clip(query.num_samples // _SAMPLES_PER_PARTICLE, _FEWEST_PARTICLES, _MOST_PARTICLES))
    size = max(2, meter.at_most(size, _POPULATIONS * _FEWEST_RUNGS * STEPS_IN_SEGMENT))
    if not meter.allows(2 * size * _POPULATIONS):
        return None
    chains = Chains(replace(query, target=query.target.softened()).subquery(), size * _POPULATIONS)
    chains.start_from_prior()
    log_evidences, rng, chains.power = np.zeros(_POPULATIONS), chains.rng, 0.0
    latents = chains.traces.latents(query.target.observations).values()
    elements = sum(column.values.size for column in latents) / chains.size
    segments = int(np.clip(math.ceil(elements / _ELEMENTS_PER_SEGMENT), 1, _MOST_SEGMENTS))
    while True:
        log_likelihoods = chains.traces.log_likelihood
        if log_likelihoods.max() == -np.inf:
            return None
        increase = 1 - chains.power
        if meter.allows(chains.size * (2 * segments * STEPS_IN_SEGMENT + 2)):
            increase = _next_increase(log_likelihoods, increase)
        if increase == 1 - chains.power:
            break
        weights, log_means = by_population(increase * log_likelihoods, _POPULATIONS)
        log_evidences += log_means
        chains.power, chains.traces = chains.power + increase, chains.traces.copies(resample_within(weights, size, rng))
        chains.tuning.refit([chains.traces.copies(np.flatnonzero(chains.traces.log_likelihood > -np.inf))], rng)
        for _ in range(segments):
            if progress := chains.advance(meter, [False] * STEPS_IN_SEGMENT):
                chains.tuning.adapt(progress.acceptance)
        query.show_progress(0, f"{query.method.name}: tempering, at the power {chains.power:.2g}")
    # The true likelihood of an `Exact` output is the softened one, or else zero.
    traces = chains.replayed_by(query.subquery())
    log_weights = np.where(traces.log_likelihood > -np.inf, increase * log_likelihoods, -np.inf)
    traces.log_weights, traces.eve_indices = log_weights + log_evidences.repeat(size), np.arange(len(traces))
    log_evidences = by_population(traces.log_weights, _POPULATIONS)[1]
    if log_evidences.max() == -np.inf:
        return None
    living = [part for part, log_mean in zip(traces.split(size), log_evidences, strict=True) if log_mean > -np.inf]
    return Populations(living, float(by_population(log_evidences, 1)[1][0]), _log_evidence_error(log_evidences))


def _next_increase(log_likelihoods: Array, most: float) -> float:
    """The largest increase of the power, to within a fifth, that leaves enough effective particles."""
    living = np.count_nonzero(log_likelihoods.reshape(_POPULATIONS, -1) > -np.inf, axis=1)
    increase = most
    while True:
        weights = by_population(increase * log_likelihoods, _POPULATIONS)[0][living > 0]
        if np.median(weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1) / living[living > 0]) >= _ESS_SHARE:
            return increase
        increase *= 0.8


def _log_evidence_error(log_evidences: Array) -> float:
    """The error of the log of the mean of m evidences.

    For a small spread s of their logs it is s / √m. For a large one the mean is usually too low, by about s² / 4,
    since the rare high estimates that would make it unbiased are missing.
    """
    relative, finite = by_population(log_evidences, 1)[0][0], log_evidences[log_evidences > -np.inf]
    variance = float(finite.var(ddof=1)) if len(finite) > 1 else 0.0
    return math.hypot(math.sqrt(max(variance, float(relative.var(ddof=1))) / len(relative)), variance / 4)
