"""The method "vi": maximise the evidence lower bound (ELBO) from several starts, and weight draws from the fits.

A fit that maximises the ELBO keeps to one mode, and is too narrow wherever the family lacks the posterior's shape. So
the proposal is a mixture of all fits, of wider copies and of the prior, and its weights are judged like any others.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.errors import NotDifferentiable, SimulatorError
from pyprob_like.inference.budget import Meter
from pyprob_like.inference.methods.importance import most_samples, take_enough
from pyprob_like.inference.methods.variational.family import Approximation
from pyprob_like.inference.methods.variational.objectives import BlackBox, Estimate, Mixture, Objective, Reparameterised
from pyprob_like.inference.query import FEWEST_STARTS, Method, Query
from pyprob_like.inference.results import Posterior
from pyprob_like.inference.weighted_traces import WeightedTraces
from pyprob_like.parallel import child_seed
from pyprob_like.traces import Observations

#: The most traces among which starts are chosen, and the share of the budget that they may take.
_FIRST_TRACES, _FIRST_SHARE = 512, 0.1
#: The share of what is then left that fitting may take.
_FITTING_SHARE = 0.7
#: A fit's rate is halved after a window of so many steps in which its ELBO has not risen. It ends below the last rate.
_WINDOW, _FIRST_RATE, _LAST_RATE, _MOST_STEPS = 4, 0.8, 0.08, 400
#: It also ends once the standard deviation of its log weights is this small.
_CLOSE_ENOUGH = 0.1
#: Starts are doubled, up to so many, while only one has found a mode with this share of the best fit's evidence.
_MOST_STARTS, _LEAST_MODE = 64, 0.02
#: Two fits are at different modes if each mean is √(this² + d) of the other's standard deviations away.
_MODES_APART = 4.0
#: The shares of the proposal that go to wide copies of the fits and to the prior, and that the fits have evenly.
_WIDE_SHARE, _PRIOR_SHARE, _EVEN_SHARE = 0.1, 0.1, 0.2
#: The stream of the seed for fitting. Those of the sample's batches are numbered from 0.
_FITTING_STREAM = 2**32 - 3


class VariationalInference(Method):
    """By reparameterised gradients where the simulator has them for all draws, and else by the score function."""

    name, title = "vi", "variational inference"
    advice = 'Raise the budget. If the posterior is far from a normal, use the method "hmc" or "adaptive".'
    uses_chains = False

    def run(self, query: Query) -> Posterior:
        fitting = query.subquery(seed=child_seed(query.seed, _FITTING_STREAM))
        size = max(1, query.meter.part(_FIRST_SHARE).at_most(_FIRST_TRACES))
        first = fitting.target.generate(size, proposal=query.proposal, seed=fitting.rng)
        if not (first.log_weights > -np.inf).any():
            return fitting.weighted_posterior(first)  # Its error says what rules them out.
        # A normal over logarithms may go far beyond the prior. If the simulator fails within it, it will do so again.
        with suppress(NotDifferentiable, SimulatorError):
            return _fit_and_weight(query, Reparameterised(fitting, first), first)
        return _fit_and_weight(query, BlackBox(fitting, first), first)


def _fit_and_weight(query: Query, objective: Objective, first: WeightedTraces) -> Posterior:
    starts, fits, meter = _starts(first.log_weights), list[_Fit](), query.meter.part(_FITTING_SHARE)
    while rows := starts[len(fits) : max(FEWEST_STARTS, 2 * len(fits))]:
        fits += [_Fit(objective.start_at(row)) for row in rows]
        _maximise(query, objective, fits, meter)
        if not _has_mode_found_once(fits, objective.always_used):
            break
    job, total = objective.job(_proposal(fits, objective.prior)), max(1, query.meter.at_most(most_samples(query)))
    sampling = query.subquery()
    batches = sampling.map_with_seed(job, total, query.seed, query.runner.batch_size(query.num_samples))
    posterior = sampling.weighted_posterior(take_enough(batches, sampling))
    for concern in _blind_spots(first, fits, objective, query.target.observations):
        posterior.diagnostics = posterior.diagnostics.with_concern(concern)
    query.target.statistics.add(sampling.target.statistics)
    return posterior


def _maximise(query: Query, objective: Objective, fits: Sequence["_Fit"], meter: Meter) -> None:
    """Step the fits until all have ended, or the budget has."""
    for step in range(_MOST_STEPS):
        moving = [fit for fit in fits if fit.rate >= _LAST_RATE]
        if not (moving and meter.allows(len(moving) * objective.samples)):
            break
        for fit, estimate in zip(moving, objective.estimates([fit.approximation for fit in moving]), strict=True):
            fit.step(estimate)
        query.show_progress(0, f"vi: step {step + 1}, ELBO {max(fit.elbo for fit in fits):,.1f}")


def _has_mode_found_once(fits: Sequence["_Fit"], coordinates: Array) -> bool:
    """Whether a fit with some evidence is far from all others, in the marked coordinates.

    The share of starts that are alone at a mode estimates the chance that another would find a new one (Good, 1953).
    """
    fits = [fit for fit in fits if fit.log_evidence > -math.inf]
    if len(fits) < 2:
        return False
    means = np.array([fit.approximation.mean for fit in fits])
    log_probs = np.array([fit.approximation.log_prob(means, np.broadcast_to(coordinates, means.shape)) for fit in fits])
    is_near = 2 * (log_probs.diagonal()[:, None] - log_probs) < _MODES_APART**2 + coordinates.sum()
    log_evidences = np.array([fit.log_evidence for fit in fits])
    is_heavy = log_evidences > log_evidences.max() + math.log(_LEAST_MODE)
    return bool((is_heavy & ((is_near | is_near.T).sum(axis=1) == 1)).any())


def _blind_spots(
    first: WeightedTraces, fits: Sequence["_Fit"], objective: Objective, observations: Observations
) -> Iterator[str]:
    """Concerns about modes that the fits are likely to lack, which their weights would not show."""
    if len(fits) < FEWEST_STARTS:
        yield f"it was fitted from only {len(fits)} starts, so it could well miss a mode"
    elif _has_mode_found_once(fits, objective.always_used):
        yield "it has a mode that only one of its starts found, so there may be others that none did"
    for site, column in first.latents(observations).items():
        visits = np.bincount(column.traces, minlength=len(first))[first.finished]
        if site.control and column.values.dtype.kind == "f" and visits.max() > max(1, visits.min()):
            yield f"each length of the loop at {site.label!r} is a mode of its own, and its fits may lack some"
            return


def _starts(log_weights: Array) -> list[int]:
    """The heaviest few traces, and then others, since a heavy mode may have a poor basin."""
    possible = np.flatnonzero(log_weights > -np.inf)
    heaviest = possible[np.argsort(-log_weights[possible])[: FEWEST_STARTS // 2]]
    return list(dict.fromkeys([*heaviest.tolist(), *possible[:_MOST_STARTS].tolist()]))[:_MOST_STARTS]


@dataclass
class _Fit:
    """An approximation on its way up the ELBO."""

    approximation: Approximation
    rate: float = _FIRST_RATE
    #: The mean log weight of the possible draws in the last whole window, and the log of the mean weight in any step.
    elbo: float = -math.inf
    log_evidence: float = -math.inf
    _window: list[Array] = field(default_factory=list)

    def step(self, estimate: Estimate) -> None:
        log_weights, gradient = estimate
        if gradient is None or not all(np.isfinite(part).all() for part in gradient):
            self.rate /= 1.2
            return
        self.approximation = self.approximation.stepped(gradient, self.rate)
        self.log_evidence = special.logsumexp(log_weights) - math.log(len(log_weights))
        self._window.append(log_weights[log_weights > -np.inf])
        if len(self._window[-1]) == len(log_weights) and log_weights.std() < _CLOSE_ENOUGH:
            self.rate = 0
        elif len(self._window) == _WINDOW:
            window, self._window = np.concatenate(self._window), []
            if window.mean() < self.elbo + window.std() / math.sqrt(len(window)):
                self.rate /= 2
            self.elbo = window.mean()


def _proposal(fits: Sequence[_Fit], prior: Approximation) -> Mixture:
    """The fits, mostly by the evidence that each has found, with their wide copies and the prior."""
    fits = [fit for fit in fits if fit.log_evidence > -math.inf]
    if not fits:
        return Mixture([prior], np.zeros(1))
    by_evidence = special.softmax([fit.log_evidence for fit in fits])
    shares = (1 - _PRIOR_SHARE) * ((1 - _EVEN_SHARE) * by_evidence + _EVEN_SHARE / len(fits))
    components = [fit.approximation.widened(amount) for amount in (0.15, 2.0) for fit in fits]
    return Mixture([*components, prior], np.log([*(1 - _WIDE_SHARE) * shares, *_WIDE_SHARE * shares, _PRIOR_SHARE]))
