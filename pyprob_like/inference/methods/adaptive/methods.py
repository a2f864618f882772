"""The methods "adaptive" and "pmmh", and the chains that "auto" runs on an adapted proposal."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ReplayError, SimulatorError
from pyprob_like.inference.budget import Meter
from pyprob_like.inference.coordinates import VectorLayout
from pyprob_like.inference.methods.adaptive.ladder import Fit, climb, flattened, with_independent_ladders
from pyprob_like.inference.methods.adaptive.laplace import find_modes
from pyprob_like.inference.methods.adaptive.likelihood import Estimator, Likelihood
from pyprob_like.inference.methods.adaptive.mixture import NormalMixture, log_prior
from pyprob_like.inference.methods.adaptive.pilot import Pilot, has_several_peaks
from pyprob_like.inference.methods.adaptive.tempering import temper
from pyprob_like.inference.methods.importance import short_run
from pyprob_like.inference.methods.mh import MetropolisHastings
from pyprob_like.inference.proposals import Prior
from pyprob_like.inference.query import FEWEST_STARTS, Method, NothingPossible, Query
from pyprob_like.inference.results import FEWEST_DRAWS, LEAST_ESS, Posterior
from pyprob_like.inference.weighted_traces import WeightedTraces
from pyprob_like.inference.weights import Weights
from pyprob_like.parallel import child_seed

#: The shares of what is left of the budget for the search for modes, for the ladders, for the weighted sample while
#: chains stand by, and for the SMC sampler.
_SEARCH_SHARE, _LADDER_SHARE, _SAMPLE_SHARE, _TEMPERING_SHARE = 0.3, 0.5, 0.5, 0.35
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
#: Chains do not start from particles whose evidence is so far below the best, in its logarithm.
_NEGLIGIBLE = 8.0
#: The particles of a filter while its proposal is first fitted, and the trajectories that are kept from each filter.
_FIRST_PARTICLES, _TRAJECTORIES = 32, 8
#: The variance of a filter's log likelihood that costs least for an effective sample (Tran et al., 2013), and the
#: pairs of filters that measure it.
_BEST_VARIANCE, _PAIRS = 1.0, 24
#: A fit at this power is only a little wider than the posterior, and not worth improving with larger filters.
_SUFFICIENT_POWER = 0.4
#: The budget must pay for so many filters, which limits their size.
_FEWEST_FILTERS = 1200


class Adaptive(Method):
    """Adaptive importance sampling. Where that does not apply or does not pass, an SMC sampler and then chains.

    It makes use of the weighted samples of `earlier` attempts.
    """

    name, title = "adaptive", "adaptive importance sampling"
    advice = 'Raise the budget. For parameters that come before a long hidden process, use the method "pmmh".'

    def __init__(self, earlier: Sequence[WeightedTraces] = ()) -> None:
        self._earlier = earlier

    def run(self, query: Query) -> Posterior:
        adaptation, weighted = _Adaptation(query, self._earlier), None
        if adaptation.pilot.has_possible and (layout := adaptation.pilot.whole_layout()):
            likelihood = adaptation.likelihood(Estimator(layout))
            if fit := adaptation.fit(likelihood):
                with suppress(NothingPossible):
                    weighted = adaptation.sample(likelihood, fit, has_fallback=True)
        if weighted is not None and (weighted.reliable or query.meter.spent > query.meter.left):
            return self._from_weights(query, weighted, adaptation.rng)
        try:
            with query.interruptible([] if weighted is None else [weighted]):
                chains = _chains_after_tempering(query, [*adaptation.earlier, *([weighted.traces] if weighted else [])])
                if weighted is None or chains.reliable or chains.ess > weighted.ess:
                    return chains
        except (ReplayError, NothingPossible):
            if weighted is None:
                raise
        assert weighted is not None
        return self._from_weights(query, weighted, adaptation.rng)

    def _from_weights(self, query: Query, weighted: Posterior, rng: np.random.Generator) -> Posterior:
        return query.thinned(weighted)


class AdaptiveChains(Adaptive):
    """Metropolis-Hastings with adaptation as its warm-up, whose evidence it hands on.

    Each step proposes the next draw from the fitted proposal q, and takes it with probability min(1, w' / w) for the
    weights w = φ L / q. A chain keeps the estimate of L that it accepted, so one with noise is pseudo-marginal (Andrieu
    and Roberts, 2009). If the chains do not pass, the result is the weighted sample itself.
    """

    name, title, advice = MetropolisHastings.name, MetropolisHastings.title, MetropolisHastings.advice

    def _from_weights(self, query: Query, weighted: Posterior, rng: np.random.Generator) -> Posterior:
        chains, log_weights = query.chains or FEWEST_STARTS, weighted.log_weights
        if weighted.reliable and (steps := len(log_weights) // chains) >= FEWEST_DRAWS:
            states = np.empty((steps + 1, chains), dtype=np.int64)
            states[0] = Weights(log_weights).resample(chains, rng)
            for step, proposed in enumerate(np.arange(steps * chains).reshape(steps, chains)):
                is_accepted = log_weights[states[step]] - rng.exponential(size=chains) <= log_weights[proposed]
                states[step + 1] = np.where(is_accepted, proposed, states[step])
            size = len(log_weights) if query.target_ess else query.num_samples
            kept = np.linspace(1, steps, math.ceil(size / chains)).round().astype(int)
            posterior = query.posterior_of_chains(weighted.traces.copies(states[kept].ravel()), chains, size)
            if posterior.reliable:
                acceptance = {"adapted": float(np.mean(states[1:] != states[:-1]))}
                posterior.diagnostics = replace(posterior.diagnostics, steps=steps, acceptance=acceptance)
                posterior.set_evidence(weighted.log_evidence, weighted.log_evidence_error)
                return posterior
        weighted = query.thinned(weighted)
        weighted.diagnostics = replace(weighted.diagnostics, method=Adaptive.name, title=Adaptive.title)
        return weighted


class ParticleMarginal(Method):
    """Parameters from an adapted proposal, each with a particle filter that integrates the hidden process out.

    That is the target of particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010). Its filters are
    weighted and not accepted or refused (Tran et al., 2013), so they run side by side and give the evidence. A
    simulator that cannot be replayed gets single executions in place of filters.
    """

    name, title = "pmmh", "particle marginal sampling"
    advice = "Raise the budget. Write a long loop with scan, so that no execution is run again to fork it."
    uses_chains = False

    def __init__(self, earlier: Sequence[WeightedTraces] = ()) -> None:
        self._earlier = earlier

    def run(self, query: Query) -> Posterior:
        adaptation = _Adaptation(query, self._earlier)
        pilot = adaptation.pilot
        if pilot.report.draws_between_data:
            with suppress(ReplayError):
                return query.thinned(adaptation.sample(*_tuned_filters(adaptation, pilot.parameter_layout())))
        likelihood = adaptation.likelihood(Estimator(pilot.whole_layout() or pilot.parameter_layout()))
        return query.thinned(adaptation.sample(likelihood, adaptation.fit(likelihood)))


def unsampled_mode(query: Query, posterior: Posterior) -> str:
    """The concern about a mode that draws from the prior have all but missed, if Newton's method finds one.

    It is looked for where few draws count, and their likelihood has several peaks in a few continuous dimensions.
    """
    is_sparse = posterior.ess < _SPARSE_SHARE * len(posterior) and query.meter.allows(len(posterior))
    if not (is_sparse and has_several_peaks(posterior.traces, query.target.observations)):
        return ""
    adaptation = _Adaptation(query, [posterior.traces])
    layout = adaptation.pilot.whole_layout()
    modes = layout and adaptation.modes(adaptation.likelihood(Estimator(layout)), scanned=0)[0]
    if not modes:
        return ""
    # The effective samples that n draws from φ give a narrow normal: n φ(mean) √|4π covariance|.
    log_shares = log_prior(modes.means) + np.linalg.slogdet(4 * np.pi * modes.covariances)[1] / 2
    share = modes.shares[len(posterior) * np.exp(log_shares) < _LEAST_ESS_OF_MODE].sum()
    is_significant = _SIGNIFICANT_SHARE < share < 1 - _SIGNIFICANT_SHARE
    return f"it has hardly any samples in a narrow mode that holds about {share:.0%} of the posterior" * bool(
        is_significant
    )


class _Adaptation:
    """The steps of one query: a pilot, the fit of a proposal, and a weighted sample from that."""

    def __init__(self, query: Query, earlier: Sequence[WeightedTraces]) -> None:
        self.query, self.rng = query, np.random.default_rng(child_seed(query.seed, 0))
        self._root, self._has_network = child_seed(query.seed, 1), not isinstance(query.proposal, Prior)
        earlier = earlier or short_run(query.subquery(), _FIRST_DRAWS, self._seed())
        self.earlier, self.pilot = earlier, Pilot(query, earlier, self.rng, self._seed)

    def likelihood(self, estimator: Estimator) -> Likelihood:
        return Likelihood(self.query, estimator, self._seed)

    def fit(self, likelihood: Likelihood) -> Fit | None:
        """Begin at the modes, or else at the network's draws. If modes may be lacking, add ladders from the prior."""
        layout, meter = likelihood.estimator.layout, self.query.meter
        if not layout.size:
            return None
        start, is_complete = self.modes(likelihood, scanned=self.query.num_samples)
        power, ladders = 1.0, meter.part(_LADDER_SHARE)
        if start is None and self._has_network and self.earlier:
            z = self.pilot.earlier_points(layout).z
            start, power = NormalMixture.standard(layout.size).refit(z, np.ones(len(z)), self.rng), 0.0
        first = None if start is None else climb(likelihood, start, power, ladders.part(0.5), self.rng)
        if first is not None and is_complete and first.ess_share >= _SUFFICIENT_SHARE:
            return first
        return with_independent_ladders(likelihood, [first] if first else [], ladders, self.rng)

    def sample(self, likelihood: Likelihood, fit: Fit | None, has_fallback: bool = False) -> Posterior:
        """Draw from the fitted proposal, or else from the prior. Weights with a heavy tail lead to a new fit."""
        query, mixture = self.query, fit.mixture if fit else NormalMixture.standard(likelihood.dimensions)
        meter = query.meter.part(_SAMPLE_SHARE) if has_fallback else query.meter
        for refits in range(_MOST_REFITS + 1):
            spent = meter.spent
            z, posterior = self._draw_enough(likelihood, mixture.defensive(), meter)
            if posterior.reliable or refits == _MOST_REFITS or not meter.allows(meter.spent - spent) or not z.size:
                break
            weights = flattened(posterior.log_weights[:: likelihood.estimator.kept], LEAST_ESS)
            mixture = mixture.refit(z, weights, self.rng)
            if likelihood.estimator.particles == 1 and fit is not None:
                better = climb(likelihood, mixture, fit.power, meter.part(_LADDER_SHARE), self.rng)
                mixture = better.mixture if better else mixture
        for concern in fit.concerns if fit else ():
            posterior.diagnostics = posterior.diagnostics.with_concern(concern)
        return posterior

    def _draw_enough(self, likelihood: Likelihood, proposal: NormalMixture, meter: Meter) -> tuple[Array, Posterior]:
        """The points and their posterior: `num_samples` traces, and more if the ESS is short and within reach."""
        query, kept, batches = self.query, likelihood.estimator.kept, list[tuple[Array, WeightedTraces]]()
        needed, spent = max(1.5 * LEAST_ESS, query.target_ess or 0), meter.spent
        wanted = math.ceil(needed if query.target_ess else query.num_samples / kept)
        points, more = 0, max(1, query.meter.at_most(wanted, likelihood.cost))
        while more:
            with query.interruptible(batches):
                for batch in likelihood.weighted_batches(proposal, more):
                    batches.append(batch)
                    points += len(batch[0])
                    query.show_progress(min(points / wanted, 0.99), query.method.name)
                    if not query.meter.allows(0):
                        break
            log_weights = np.concatenate([traces.log_weights[::kept] for _, traces in batches])
            ess = Weights(log_weights).ess if log_weights.max() > -np.inf else 0.0
            lacking, cost = math.ceil(points * (1.05 * needed / max(ess, 1) - 1)), (meter.spent - spent) / points
            is_within_reach = ess >= _LEAST_ESS_TO_EXTEND and meter.allows(lacking * cost / 2)
            goes_on = ess < needed and meter.allows(0) and (is_within_reach or points * kept < query.num_samples)
            more = meter.at_most(min(lacking, 3 * points), 1.05 * cost) if goes_on else 0
        traces = WeightedTraces.concatenate([traces for _, traces in batches])
        return np.concatenate([z for z, _ in batches]), query.weighted_posterior(traces, judges_branches=False)

    def modes(self, likelihood: Likelihood, scanned: int) -> tuple[NormalMixture | None, bool]:
        """What `find_modes` gives, for a likelihood that Newton's method may suit."""
        if self.pilot.is_flat or likelihood.estimator.particles > 1:
            return None, False
        starts = self.pilot.starts(likelihood.estimator.layout)
        try:
            return find_modes(likelihood, starts, scanned, self.query.meter.part(_SEARCH_SHARE), self.rng)
        except SimulatorError:
            # A search passes through places that have no part in the posterior. The ladders raise for any that do.
            self.query.runner.abort()
            return None, False

    def _seed(self) -> np.random.SeedSequence:
        return self._root.spawn(1)[0]


def _tuned_filters(adaptation: _Adaptation, layout: VectorLayout) -> tuple[Likelihood, Fit | None]:
    """Fit the proposal with small filters. Then enlarge them, and fit on, until their noise is as is best."""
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
            and (better := climb(likelihood, fit.mixture, fit.power, query.meter.part(0.25), rng))
        ):
            fit = replace(better, concerns=fit.concerns)
    return likelihood, fit


def _chains_after_tempering(query: Query, earlier: Sequence[WeightedTraces]) -> Posterior:
    """Run chains from the populations of an SMC sampler, and from any earlier samples that have as much evidence."""
    populations = temper(replace(query, seed=child_seed(query.seed, 2)), query.meter.part(_TEMPERING_SHARE))
    starts = [*(populations.particles if populations else ()), *earlier]
    log_evidences = np.array([Weights(particles.log_weights).log_mean for particles in starts])
    starts = [
        starts[index] for index in np.flatnonzero(log_evidences > log_evidences.max(initial=-np.inf) - _NEGLIGIBLE)
    ]
    posterior = MetropolisHastings(starts).run(replace(query, seed=child_seed(query.seed, 3)))
    if populations:
        posterior.set_evidence(populations.log_evidence, populations.log_evidence_error)
    return posterior
