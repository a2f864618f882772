"""The steps that the adaptive methods share: a pilot, the fit of a proposal, and a weighted sample from that."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import SimulatorError
from pyprob_like.inference.budget import Meter
from pyprob_like.inference.coordinates import VectorLayout
from pyprob_like.inference.methods.adaptive.ladder import (
    Fit,
    adapt_by_tempering,
    tempered_weights,
    with_independent_ladders,
)
from pyprob_like.inference.methods.adaptive.laplace import Modes, find_modes
from pyprob_like.inference.methods.adaptive.likelihood import Estimator, Likelihood
from pyprob_like.inference.methods.adaptive.mixture import NormalMixture, log_prior
from pyprob_like.inference.methods.adaptive.pilot import Pilot, has_several_peaks
from pyprob_like.inference.methods.importance import short_run
from pyprob_like.inference.proposals import Prior
from pyprob_like.inference.query import Query
from pyprob_like.inference.results import LEAST_ESS, Posterior
from pyprob_like.inference.weighted_traces import WeightedTraces
from pyprob_like.inference.weights import effective_size
from pyprob_like.parallel import child_seed

#: The shares of what is left of the budget for the search for modes, for the ladders, and for the weighted sample
#: while chains stand by.
_SEARCH_SHARE, _LADDER_SHARE, _SAMPLE_SHARE = 0.3, 0.5, 0.5
#: Normals at the modes need no second opinion if they lead to this share of effective samples.
_SUFFICIENT_SHARE = 0.2
#: The draws from the network or the prior that show where to begin, if no method has been tried before.
_FIRST_DRAWS = 2048
#: A sample whose weights have a heavy tail is used to fit the proposal again, at most so many times.
_MOST_REFITS = 2
#: Fewer effective samples than this say nothing of how many more points would be enough.
_LEAST_ESS_TO_EXTEND = 5
#: Draws from the prior are sparse if under this share of them is effective. A mode that holds the second share of the
#: posterior then needs so many effective samples of its own.
_SPARSE_SHARE, _SIGNIFICANT_SHARE, _LEAST_ESS_OF_MODE = 0.1, 0.02, 10
#: The particles of a filter while its proposal is first fitted, and the trajectories that are kept from each filter.
_FIRST_PARTICLES, _TRAJECTORIES = 32, 8
#: The variance of a filter's log likelihood that costs least for an effective sample (Tran et al., 2013), and the
#: pairs of filters that measure it.
_BEST_VARIANCE, _PAIRS = 1.0, 24
#: A fit at this power is only a little wider than the posterior, and not worth improving with larger filters.
_SUFFICIENT_POWER = 0.4
#: The budget must pay for so many filters, which limits their size.
_FEWEST_FILTERS = 1200


class Adaptation:
    """The state of one query. It begins with the samples of `earlier` attempts, or else with a short run of its own."""

    def __init__(self, query: Query, earlier: Sequence[WeightedTraces]) -> None:
        self.query, self.rng = query, np.random.default_rng(child_seed(query.seed, 0))
        self._root, self._has_network = child_seed(query.seed, 1), not isinstance(query.proposal, Prior)
        if not earlier:
            earlier = short_run(query.subquery(), _FIRST_DRAWS, self._seed())
            query.runner.announce_if_long(query.meter.at_most(query.num_samples), "budget= limits them.")
        self.earlier, self.pilot = earlier, Pilot(query, earlier, self.rng, self._seed)

    def likelihood(self, estimator: Estimator) -> Likelihood:
        return Likelihood(self.query, estimator, self._seed)

    def fit(self, likelihood: Likelihood) -> Fit | None:
        """Begin at the modes, or else at the network's draws. If modes may be lacking, add ladders from the prior."""
        layout, meter = likelihood.estimator.layout, self.query.meter
        if not layout.size:
            return None
        modes, first = self.modes(likelihood, scan_size=self.query.num_samples), None
        ladders = meter.part(_LADDER_SHARE)
        if modes and not modes.is_cut_short:
            first = adapt_by_tempering(likelihood, modes.mixture, 1.0, ladders.part(0.5), self.rng)
            if first is not None and modes.is_complete and first.ess_share >= _SUFFICIENT_SHARE:
                return first
        elif self._has_network and self.earlier:
            z = self.pilot.earlier_points(layout).z
            start = NormalMixture.standard(layout.size).refit(z, np.ones(len(z)), self.rng)
            first = adapt_by_tempering(likelihood, start, 0.0, ladders.part(0.5), self.rng)
        fit = with_independent_ladders(likelihood, [first] if first else [], ladders, self.rng)
        # What looked like countless modes may be one curved ridge, which the ladders have then covered unaided.
        if fit and modes and modes.is_cut_short and not fit.covers(modes.points, modes.log_densities):
            return replace(fit, concerns=(f"it has found {len(modes.points)} modes, and there seem to be more",))
        return fit

    def sample(
        self, likelihood: Likelihood, fit: Fit | None, fewest_points: int = 0, has_fallback: bool = False
    ) -> Posterior:
        """Draw from the fitted proposal, or else from the prior. Weights with a heavy tail lead to a new fit."""
        query, mixture = self.query, fit.mixture if fit else NormalMixture.standard(likelihood.dimensions)
        meter = query.meter.part(_SAMPLE_SHARE) if has_fallback else query.meter
        for refits in range(_MOST_REFITS + 1):
            spent = meter.spent
            z, posterior = self._draw_enough(likelihood, mixture.defensive(), fewest_points, meter)
            if posterior.reliable or refits == _MOST_REFITS or not meter.allows(meter.spent - spent) or not z.size:
                break
            weights = tempered_weights(posterior.log_weights[:: likelihood.estimator.trajectories], LEAST_ESS)
            mixture = mixture.refit(z, weights, self.rng)
            if likelihood.estimator.particles == 1 and fit is not None:
                better = adapt_by_tempering(likelihood, mixture, fit.power, meter.part(_LADDER_SHARE), self.rng)
                mixture = better.mixture if better else mixture
        for concern in fit.concerns if fit else ():
            posterior.diagnostics = posterior.diagnostics.with_concern(concern)
        return posterior

    def _draw_enough(
        self, likelihood: Likelihood, proposal: NormalMixture, fewest: int, meter: Meter
    ) -> tuple[Array, Posterior]:
        """The points and their posterior: `num_samples` traces, and more if the ESS is short and within reach."""
        query, trajectories, batches = (
            self.query,
            likelihood.estimator.trajectories,
            list[tuple[Array, WeightedTraces]](),
        )
        needed, spent = max(1.5 * LEAST_ESS, query.target_ess or 0), meter.spent
        wanted = max(fewest, math.ceil(needed if query.target_ess else query.num_samples / trajectories))
        points, more = 0, max(1, query.meter.at_most(wanted, likelihood.cost))
        while more:
            with query.interruptible(batches):
                for batch in likelihood.weighted_batches(proposal, more):
                    batches.append(batch)
                    points += len(batch[0])
                    query.show_progress(min(points / wanted, 0.99), query.method.name)
                    if not query.meter.allows(0):
                        break
            log_weights = np.concatenate([traces.log_weights[::trajectories] for _, traces in batches])
            ess = effective_size(log_weights)
            lacking, cost = math.ceil(points * (1.05 * needed / max(ess, 1) - 1)), (meter.spent - spent) / points
            is_within_reach = ess >= _LEAST_ESS_TO_EXTEND and meter.allows(lacking * cost / 2)
            goes_on = (
                ess < needed and meter.allows(0) and (is_within_reach or points * trajectories < query.num_samples)
            )
            more = meter.at_most(min(lacking, 3 * points), 1.05 * cost) if goes_on else 0
        traces = WeightedTraces.concatenate([traces for _, traces in batches])
        return np.concatenate([z for z, _ in batches]), query.weighted_posterior(traces, judges_branches=False)

    def modes(self, likelihood: Likelihood, scan_size: int) -> Modes | None:
        """The posterior's modes by Newton's method. None if the likelihood is flat or noisy, or the search fails."""
        if self.pilot.is_flat or likelihood.estimator.particles > 1:
            return None
        starts, fewest = self.pilot.starts(likelihood.estimator.layout)
        try:
            return find_modes(likelihood, starts, fewest, scan_size, self.query.meter.part(_SEARCH_SHARE), self.rng)
        except SimulatorError:
            # A search passes through places that have no part in the posterior. The ladders raise for any that do.
            self.query.runner.abort()
            return None

    def _seed(self) -> np.random.SeedSequence:
        return self._root.spawn(1)[0]


def fit_with_particle_filters(adaptation: Adaptation, layout: VectorLayout) -> tuple[Likelihood, Fit | None]:
    """Fit a proposal with small particle filters, and enlarge them until their log likelihood has a variance near 1."""
    query, rng = adaptation.query, adaptation.rng
    largest = max(2, min(query.target.model.limits.batch, int(min(query.meter.left / _FEWEST_FILTERS, 1e9))))
    likelihood = adaptation.likelihood(Estimator(layout, min(_FIRST_PARTICLES, largest), _TRAJECTORIES))
    likelihood(np.zeros((1, layout.size)))  # This shows what a filter costs in replays.
    fit = adaptation.fit(likelihood)
    while query.meter.allows(20 * _PAIRS * likelihood.cost):
        mixture, particles = fit.mixture if fit else NormalMixture.standard(layout.size), likelihood.estimator.particles
        first, second = np.split(likelihood(np.tile(mixture.sample(_PAIRS, rng), (2, 1))), 2)
        with np.errstate(invalid="ignore"):
            variance = np.mean(np.minimum(np.nan_to_num(first - second, nan=np.inf) ** 2, 25)) / 2
        affordable = query.meter.left / _FEWEST_FILTERS * particles / likelihood.cost
        best = int(np.clip(min(particles * variance / _BEST_VARIANCE, affordable), _TRAJECTORIES, largest))
        if best < 1.5 * particles:
            return likelihood.with_particles(min(best, largest) if variance < _BEST_VARIANCE else particles), fit
        likelihood = likelihood.with_particles(best)
        if (
            fit is not None
            and fit.power < _SUFFICIENT_POWER
            and (better := adapt_by_tempering(likelihood, fit.mixture, fit.power, query.meter.part(0.25), rng))
        ):
            fit = replace(better, concerns=fit.concerns)
    return likelihood, fit


def unsampled_mode(query: Query, posterior: Posterior) -> str:
    """The concern about a mode that draws from the prior have all but missed, if Newton's method finds one.

    It is looked for where few draws count, and their likelihood has several peaks in a few continuous dimensions.
    """
    is_sparse = posterior.ess < _SPARSE_SHARE * len(posterior) and query.meter.allows(len(posterior))
    if not (is_sparse and has_several_peaks(posterior.traces, query.target.observations)):
        return ""
    adaptation = Adaptation(query, [posterior.traces])
    layout = adaptation.pilot.whole_layout()
    if not (modes := layout and adaptation.modes(adaptation.likelihood(Estimator(layout)), scan_size=0)):
        return ""
    # The effective samples that n draws from φ give a narrow normal: n φ(mean) √|4π covariance|.
    normals = modes.mixture
    log_shares = log_prior(normals.means) + np.linalg.slogdet(4 * np.pi * normals.covariances)[1] / 2
    share = normals.shares[len(posterior) * np.exp(log_shares) < _LEAST_ESS_OF_MODE].sum()
    if modes.is_cut_short or not _SIGNIFICANT_SHARE < share < 1 - _SIGNIFICANT_SHARE:
        return ""
    return f"it has hardly any samples in narrow modes that hold about {share:.0%} of the posterior"
