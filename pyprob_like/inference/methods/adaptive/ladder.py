"""Fit a proposal to a posterior by rounds of importance sampling, on a ladder of tempered targets φ(z) L(z)^β.

Each round draws from the last fit, takes the highest power β that leaves enough effective samples, and fits again. The
last few rounds are pooled, with the mean of their proposals as the density (Cornuet et al., 2012). The samples of all
rounds are then thrown away, so no flaw of the fit can bias the posterior.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.inference.budget import Meter
from pyprob_like.inference.methods.adaptive.likelihood import Likelihood
from pyprob_like.inference.methods.adaptive.mixture import NormalMixture, log_prior, log_sum_exp
from pyprob_like.inference.weights import Weights, effective_size

#: The points of a round: at least so many, and so many for each dimension. Filters cost more, and get a quarter.
_FEWEST_POINTS, _POINTS_PER_DIMENSION = 500, 60
#: A small budget makes the rounds smaller, so that it pays for so many of them.
_FEWEST_ROUNDS = 8
_POOLED_ROUNDS, _MOST_ROUNDS = 5, 200
#: The effective samples that a power must leave, and the fewest that a fit is given, as shares of a round.
_ESS_FOR_POWER, _ESS_FOR_FIT = 0.3, 0.1
#: The ratio of one power that is tried to the next.
_POWER_RATIO = 0.8
#: A proposal with this share of effective samples is not worth improving.
_GOOD_SHARE = 0.9
#: So many rounds in a row may bring neither a higher power nor a better fit.
_PATIENCE = 2
_MOST_LADDERS = 6
#: One fit misses the points where its log density is so far below another's. They count from this share of the mass.
_MISSED_BELOW, _MISSED_SHARE = 5.0, 0.01
#: A point is covered if its log weight exceeds that of the mean by less than this.
_COVERED_BELOW = 3.0


@dataclass(frozen=True)
class Fit:
    """A fitted proposal, and the pooled points that it was last judged on."""

    mixture: NormalMixture
    #: The power that the ladder reached. Noise in the likelihood can keep it below 1.
    power: float
    #: The share of effective samples in the last round, at a power of 1.
    ess_share: float
    #: Shapes (n, d), (n,) and (n,): the points, log φ - log q, and log L.
    z: Array
    log_ratios: Array
    log_likelihoods: Array
    #: Why the proposal may lack a mode, as phrases.
    concerns: tuple[str, ...] = ()

    def log_mass(self, power: float, rows: Array | slice = slice(None)) -> float:
        """The log of the integral of φ L^power, over the region of some of the points."""
        log_weights = _tempered(self.log_ratios, self.log_likelihoods, power)[rows]
        return float(np.logaddexp.reduce(log_weights, initial=-np.inf)) - math.log(len(self.z))

    def covers(self, points: Array, log_densities: Array) -> bool:
        """Whether no point with this log φ L would get a weight far above the mean."""
        log_weights = log_densities - self.mixture.defensive().log_prob(points)
        return bool(log_weights.max() < self.log_mass(1.0) + _COVERED_BELOW)

    def log_mass_missed_by(self, other: NormalMixture, power: float) -> float:
        is_missed = other.defensive().log_prob(self.z) < self.mixture.defensive().log_prob(self.z) - _MISSED_BELOW
        return self.log_mass(power, is_missed)


def adapt_by_tempering(
    likelihood: Likelihood, mixture: NormalMixture, power: float, meter: Meter, rng: np.random.Generator
) -> Fit | None:
    """Adapt a mixture, at powers from this one up. None if no point was possible, or the budget allows no round."""
    size = max(_FEWEST_POINTS, _POINTS_PER_DIMENSION * likelihood.dimensions)
    size //= 4 if likelihood.estimator.particles > 1 else 1
    size = max(meter.at_most(size, _FEWEST_ROUNDS * likelihood.cost), min(size, 10 * (likelihood.dimensions + 2)))
    rounds: deque[tuple[NormalMixture, Array, Array]] = deque(maxlen=_POOLED_ROUNDS)
    fit, idle_rounds = None, 0
    for _ in range(_MOST_ROUNDS):
        if idle_rounds >= _PATIENCE or not meter.allows(size * likelihood.cost):
            break
        proposal = mixture.defensive()
        latest = proposal.sample(size, rng)
        rounds.append((proposal, latest, likelihood(latest)))
        proposals, points, estimates = zip(*rounds, strict=True)
        z, log_likelihoods = np.concatenate(points), np.concatenate(estimates)
        idle_rounds += 1
        if log_likelihoods.max() == -np.inf:
            continue
        log_proposals = np.array([earlier.log_prob(z) for earlier in proposals])
        log_ratios = log_prior(z) - log_sum_exp(log_proposals) + math.log(len(rounds))
        ess_share = effective_size(log_prior(latest) - log_proposals[-1, -size:] + estimates[-1]) / size
        if ess_share >= _GOOD_SHARE:
            return Fit(mixture, 1.0, ess_share, z, log_ratios, log_likelihoods)
        last_power, power = power, _next_power(log_ratios, log_likelihoods, power, _ESS_FOR_POWER * size)
        weights = tempered_weights(_tempered(log_ratios, log_likelihoods, power), _ESS_FOR_FIT * size)
        last_mixture, mixture = mixture, mixture.refit(z, weights, rng)
        # Chance alone gives a gain of half the number of parameters.
        gain = weights @ (mixture.log_prob(z) - last_mixture.log_prob(z)) / (weights @ weights)
        if power * _POWER_RATIO**1.5 > last_power or gain > len(mixture.shares) * mixture.parameters_per_component:
            idle_rounds = 0
        fit = Fit(mixture, power, ess_share, z, log_ratios, log_likelihoods)
    return fit


def with_independent_ladders(
    likelihood: Likelihood, fits: Sequence[Fit], meter: Meter, rng: np.random.Generator
) -> Fit | None:
    """Climb from the prior until a ladder finds no mass that earlier `fits` miss, and join them all.

    Once any two have disagreed, two ladders in a row must find nothing new.
    """
    fits, prior = list(fits), NormalMixture.standard(likelihood.dimensions)
    still_needed, has_found_more, has_disagreed = 1, False, False
    for _ in range(_MOST_LADDERS):
        if not still_needed or (fit := adapt_by_tempering(likelihood, prior, 0.0, meter.part(0.5), rng)) is None:
            break
        if fits:
            power = max(other.power for other in (*fits, fit))
            least = max(other.log_mass(power) for other in (*fits, fit)) + math.log(_MISSED_SHARE)
            has_found_more = fit.log_mass_missed_by(_joined(fits), power) > least
            has_missed = max(other.log_mass_missed_by(fit.mixture, power) for other in fits) > least
            has_disagreed |= has_found_more or has_missed
            if has_found_more:
                still_needed = 2
            elif len(fits) > 1 or not has_missed:  # A second ladder that misses what the first found confirms nothing.
                still_needed -= 1
        fits.append(fit)
    if len(fits) < 2:
        return fits[0] if fits else None
    mixture, power = _joined(fits), max(fit.power for fit in fits)
    joined = replace(fits[-1], mixture=mixture)
    if has_disagreed:
        joined = adapt_by_tempering(likelihood, mixture, power, meter, rng) or joined
    concerns = ("each independent search found mass that the others had missed, so there may be more modes",)
    return replace(joined, concerns=concerns if has_found_more else ())


def tempered_weights(log_weights: Array, least_ess: float) -> Array:
    """The normalised weights, raised to a power below 1 if that is needed to leave so many effective samples."""
    possible = log_weights > -np.inf
    least_ess, scaled = min(least_ess, np.count_nonzero(possible) / 2), log_weights - log_weights.max()
    while effective_size(scaled) < least_ess:
        scaled = scaled * _POWER_RATIO
    return Weights(scaled).normalised


def _joined(fits: Sequence[Fit]) -> NormalMixture:
    power = max(fit.power for fit in fits)
    return NormalMixture.of([fit.mixture for fit in fits], np.array([fit.log_mass(power) for fit in fits]))


def _next_power(log_ratios: Array, log_likelihoods: Array, least: float, needed_ess: float) -> float:
    """The highest power, from the `least` up, that leaves the needed ESS. If none does, the one that leaves most."""
    finite = log_likelihoods[log_likelihoods > -np.inf]
    lowest = min(1.0, max(least, 0.01 / max(finite.max() - np.median(finite), 0.01)))
    steps = math.ceil(math.log(lowest) / math.log(_POWER_RATIO))
    powers = np.maximum(_POWER_RATIO ** np.arange(steps + 1), lowest)
    sizes = np.array([effective_size(_tempered(log_ratios, log_likelihoods, power)) for power in powers])
    return float(powers[np.argmax(sizes >= min(needed_ess, 0.9 * sizes.max()))])


def _tempered(log_ratios: Array, log_likelihoods: Array, power: float) -> Array:
    """The log weights for φ L^power. An impossible point has none even at a power of zero."""
    return log_ratios + max(power, 1e-300) * log_likelihoods
