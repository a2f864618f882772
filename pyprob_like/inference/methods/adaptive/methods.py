"""The methods "adaptive" and "pmmh", and the chains that "auto" runs on an adapted proposal."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ReplayError
from pyprob_like.inference.methods.adaptive.adaptation import Adaptation, fit_with_particle_filters
from pyprob_like.inference.methods.adaptive.likelihood import Estimator
from pyprob_like.inference.methods.adaptive.tempering import temper
from pyprob_like.inference.methods.mh import MetropolisHastings
from pyprob_like.inference.query import FEWEST_STARTS, Method, NothingPossible, Query
from pyprob_like.inference.results import FEWEST_DRAWS, Posterior
from pyprob_like.inference.weighted_traces import WeightedTraces
from pyprob_like.inference.weights import Weights
from pyprob_like.parallel import child_seed

#: The share of what is left of the budget that the SMC sampler may use.
_TEMPERING_SHARE = 0.35
#: Equal weights are worth having while chains accept this share of their steps, and so lose about a fifth of the ESS.
_LEAST_ACCEPTANCE = 0.89
#: Chains are not worth starting on fewer executions.
_FEWEST_FOR_CHAINS = 100
#: Chains do not start from particles whose evidence is so far below the best, in its logarithm.
_NEGLIGIBLE = 8.0


class Adaptive(Method):
    """Adaptive importance sampling. Where that does not apply or does not pass, an SMC sampler and then chains.

    It makes use of the weighted samples of `earlier` attempts.
    """

    name, title = "adaptive", "adaptive importance sampling"
    advice = 'Raise the budget. For parameters that come before a long hidden process, use the method "pmmh".'
    _fewest_points = 0

    def __init__(self, earlier: Sequence[WeightedTraces] = ()) -> None:
        self._earlier = earlier

    def run(self, query: Query) -> Posterior:
        adaptation, weighted = Adaptation(query, self._earlier), None
        if adaptation.pilot.has_possible and (layout := adaptation.pilot.whole_layout()):
            likelihood = adaptation.likelihood(Estimator(layout))
            if fit := adaptation.fit(likelihood):
                with suppress(NothingPossible):
                    weighted = adaptation.sample(likelihood, fit, self._fewest_points, has_fallback=True)
        if weighted is None:
            return _chains_after_tempering(query, adaptation.earlier)
        result = self._from_weights(query, weighted, adaptation.rng)
        lacks_chains = self._must_give_chains(query) and not result.diagnostics.chains
        if (lacks_chains and query.meter.allows(_FEWEST_FOR_CHAINS)) or (
            not result.reliable and query.meter.allows(query.meter.spent)
        ):
            with suppress(ReplayError, NothingPossible), query.interruptible([result]):
                chains = _chains_after_tempering(query, [*adaptation.earlier, weighted.traces])
                result = chains if lacks_chains or chains.reliable or chains.ess > result.ess else result
        return result

    def _must_give_chains(self, query: Query) -> bool:
        return False

    def _from_weights(self, query: Query, weighted: Posterior, rng: np.random.Generator) -> Posterior:
        return query.thinned(weighted)


class AdaptiveChains(Adaptive):
    """Metropolis-Hastings with adaptation as its warm-up, whose evidence it hands on.

    Each step proposes the next draw from the fitted proposal q, and takes it with probability min(1, w' / w) for the
    weights w = φ L / q. A chain keeps the estimate of L that it accepted, so one with noise is pseudo-marginal (Andrieu
    and Roberts, 2009). If these chains refuse many steps or do not pass, the result is the weighted sample itself,
    unless the user has set a number of chains.
    """

    name, title, advice = MetropolisHastings.name, MetropolisHastings.title, MetropolisHastings.advice
    #: R-hat needs some hundreds of steps in each chain, however few samples are kept.
    _fewest_points = 3000

    def _must_give_chains(self, query: Query) -> bool:
        return query.chains is not None

    def _from_weights(self, query: Query, weighted: Posterior, rng: np.random.Generator) -> Posterior:
        chains, must_give_chains = query.chains or FEWEST_STARTS, self._must_give_chains(query)
        # If the user has asked for chains, and no budget is left for ordinary ones, these must do.
        is_last_chance = must_give_chains and not query.meter.allows(_FEWEST_FOR_CHAINS)
        if (weighted.reliable or is_last_chance) and len(weighted) >= FEWEST_DRAWS * chains:
            states = _independence_chains(weighted.log_weights, chains, rng)
            acceptance = float(np.mean(states[1:] != states[:-1]))
            if acceptance >= _LEAST_ACCEPTANCE or must_give_chains:
                traces, size = weighted.traces.copies(states.ravel()), None if query.target_ess else query.num_samples
                posterior = query.posterior_of_chains(traces, chains, size, thins=True)
                if posterior.reliable or is_last_chance:
                    concerns = weighted.diagnostics.concerns or posterior.diagnostics.concerns
                    rates = {"adapted": acceptance}
                    posterior.diagnostics = replace(posterior.diagnostics, acceptance=rates, concerns=concerns)
                    posterior.set_evidence(weighted.log_evidence, weighted.log_evidence_error)
                    return posterior
        weighted = query.thinned(weighted)
        weighted.diagnostics = replace(weighted.diagnostics, method=Adaptive.name, title=Adaptive.title)
        return weighted


def _independence_chains(log_weights: Array, chains: int, rng: np.random.Generator) -> Array:
    """Shape (steps, chains): which sample each chain is at. They start by weight, and propose the samples in turn."""
    steps = len(log_weights) // chains
    states = np.empty((steps + 1, chains), dtype=np.int64)
    states[0] = Weights(log_weights).resample(chains, rng)
    for step, proposed in enumerate(np.arange(steps * chains).reshape(steps, chains)):
        is_accepted = log_weights[states[step]] - rng.exponential(size=chains) <= log_weights[proposed]
        states[step + 1] = np.where(is_accepted, proposed, states[step])
    return states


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
        adaptation = Adaptation(query, self._earlier)
        pilot = adaptation.pilot
        if pilot.report.draws_between_data:
            with suppress(ReplayError):
                return query.thinned(
                    adaptation.sample(*fit_with_particle_filters(adaptation, pilot.parameter_layout()))
                )
        likelihood = adaptation.likelihood(Estimator(pilot.whole_layout() or pilot.parameter_layout()))
        return query.thinned(adaptation.sample(likelihood, adaptation.fit(likelihood)))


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
