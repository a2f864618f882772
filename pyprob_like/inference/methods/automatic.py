"""The method "auto": go on to a slower method for as long as the diagnostics of the last one fail."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyprob_like.errors import InferenceError, NoLikelihood, NotDifferentiable, ReplayError
from pyprob_like.inference.methods.adaptive import (
    AdaptiveChains,
    ParticleMarginal,
    fit_one_vector,
    has_long_process,
    unsampled_mode,
)
from pyprob_like.inference.methods.alone import ProposalAlone, cannot_be_weighted
from pyprob_like.inference.methods.hmc import HamiltonianMonteCarlo
from pyprob_like.inference.methods.importance import ImportanceSampling, LikelihoodWeighting
from pyprob_like.inference.methods.smc import SequentialMonteCarlo
from pyprob_like.inference.proposals import Prior
from pyprob_like.inference.query import Method, NothingPossible, Query
from pyprob_like.inference.results import LEAST_ESS, Attempt, Posterior
from pyprob_like.inference.results.diagnostics import LARGEST_PARETO_K
from pyprob_like.inference.run_statistics import RunStatistics
from pyprob_like.inference.weighted_traces import WeightedTraces
from pyprob_like.parallel import child_seed

#: The share of what is left of the budget that a method may use while another stands by.
_BUDGET_SHARE = 0.4
#: The share for SMC or PMMH if only MH could follow. MH mixes slowly on many discrete draws, or on a long process.
_LARGE_BUDGET_SHARE = 0.8
_TRACES_FOR_SHAPE = 256
#: Up to so many continuous elements, the adaptive method is about as quick as HMC, and also weighs modes and gives the
#: evidence. With more than so many discrete ones, HMC's single-site moves mix too slowly.
_MOST_WITHOUT_GRADIENTS, _MOST_DISCRETE_WITH_GRADIENTS = 16, 20
#: A method is not worth starting on fewer executions than this.
_FEWEST_EXECUTIONS = 1000
#: An unbiased estimate is e³ times too high at most one time in twenty, however poor it is otherwise.
_MOST_EXCESS_EVIDENCE = 3
_FALLBACK_REASON = "Weights were not enough, and the slower methods that follow may use all of the budget. "
#: Below so many samples, the bound on Pareto k is stricter than it is for any number of them.
_FEW_SAMPLES = 2200
#: Few weights are sound if so many and such a share are effective. From the second share on, k is too noisy to count.
_LEAST_ESS_TO_JUDGE, _LEAST_SHARE, _SHARE_WITH_ANY_TAIL = 10, 0.05, 0.25


class Automatic(Method):
    """Importance sampling; HMC, if it applies; SMC or particle filters; then MH on an adapted proposal.

    With no likelihood it takes the network alone.
    """

    name = "auto"
    begins_with_importance_sampling = True

    def run(self, query: Query) -> Posterior:
        try:
            if query.presampled or not cannot_be_weighted(query.target, query.proposal, query.runner, query.seed):
                return _weights_then_slower_methods(query)
        except NoLikelihood:
            if not query.target.names_read_by(query.proposal):
                raise
        attempts = _Attempts(query)
        attempts.run(ProposalAlone(), presampled=None)
        return attempts.result()


class _SearchedWeighting(LikelihoodWeighting):
    """Likelihood weighting that, before it passes, looks for a narrow mode that its draws have missed."""

    name = LikelihoodWeighting.name

    def run(self, query: Query) -> Posterior:
        posterior = super().run(query)
        if posterior.reliable and (concern := unsampled_mode(replace(query, seed=_stream(query, 4)), posterior)):
            posterior.diagnostics = posterior.diagnostics.with_concern(concern)
        return posterior


def _weights_then_slower_methods(query: Query) -> Posterior:
    attempts, meter, started = _Attempts(query), query.meter, time.perf_counter()

    def is_worth_going_on() -> bool:
        # No method passes with so few samples.
        too_few = query.target_ess is None and query.num_samples < LEAST_ESS
        return not (attempts.is_settled or too_few) and meter.allows(_FEWEST_EXECUTIONS)

    first = _SearchedWeighting() if isinstance(query.proposal, Prior) else ImportanceSampling()
    if query.target_ess is None:
        attempts.run(first)
    else:
        attempts.run(first, meter=meter.part(_BUDGET_SHARE), has_fallback=True)
    attempts.settle_if_only_too_few()
    if is_worth_going_on():
        advice = "Ctrl-C ends that with the posterior so far, and budget= limits it."
        seconds_each = (time.perf_counter() - started) / max(1, meter.spent)
        query.runner.announce_if_long(int(min(meter.left, 1e15)), advice, _FALLBACK_REASON, seconds_each)
    if is_worth_going_on() and _suits_gradients(attempts.particles, query):
        attempts.run(HamiltonianMonteCarlo(attempts.particles), meter=meter.part(_BUDGET_SHARE), seed=_stream(query, 5))
    is_long = False
    if is_worth_going_on() and attempts.latest_statistics.report.draws_between_data:
        is_small, is_long = _shape_of_draws(attempts.particles, query)
        share = _BUDGET_SHARE if is_small or is_long else _LARGE_BUDGET_SHARE
        options = {"seed": _stream(query, 1), "has_fallback": True, "goes_on_until_reliable": not is_small}
        attempts.run(SequentialMonteCarlo(), meter=meter.part(share), **options)
        is_long = is_long or _shape_of_draws(attempts.particles, query)[1]
    if is_worth_going_on() and is_long:
        attempts.run(
            ParticleMarginal(attempts.particles), meter=meter.part(_LARGE_BUDGET_SHARE), seed=_stream(query, 3)
        )
    if is_worth_going_on():
        attempts.run(AdaptiveChains(attempts.particles), seed=_stream(query, 2), presampled=None)
    if is_worth_going_on() and attempts.has_refused and not is_long:
        attempts.run(ParticleMarginal(attempts.particles), seed=_stream(query, 3))
    return attempts.result()


def _suits_gradients(particles: Sequence[WeightedTraces], query: Query) -> bool:
    """Whether the simulator runs on tensors, and has too many draws for a search for modes, most of them continuous."""
    if not particles or query.target.model.differentiable_program() is None:
        return False
    latents = particles[0].latents(query.target.observations).values()
    sizes = np.array([column.values.size / len(particles[0]) for column in latents])
    continuous = sizes[[column.values.dtype.kind == "f" for column in latents]].sum()
    return bool(continuous > _MOST_WITHOUT_GRADIENTS and sizes.sum() - continuous <= _MOST_DISCRETE_WITH_GRADIENTS)


def _shape_of_draws(particles: Sequence[WeightedTraces], query: Query) -> tuple[bool, bool]:
    """Whether the draws of the possible traces fit one vector; and if not, whether they make a long process."""
    if not particles:
        return False, False
    traces = particles[0].copies(np.flatnonzero(particles[0].log_weights > -np.inf)[:_TRACES_FOR_SHAPE])
    latents = traces.latents(query.target.observations)
    is_small = fit_one_vector(latents, len(traces))
    return is_small, not is_small and has_long_process(latents, len(traces))


class _Attempts:
    """Methods that are tried on one query. The result is that of the last to give one."""

    def __init__(self, query: Query) -> None:
        self._query = query
        self._attempts: list[Attempt] = []
        self._error: InferenceError | None = None
        self._posterior: Posterior | None = None
        #: Those of the method that gave the posterior, and of the last one that ran to its end.
        self._statistics = self.latest_statistics = RunStatistics()
        #: The weighted traces from which chains may start.
        self.particles: list[WeightedTraces] = []
        #: Whether some method passed, and whether the last one refused a simulator that cannot be replayed.
        self.is_settled = self.has_refused = False

    def run(self, method: Method, **changes: Any) -> None:
        """Try a method on the query with some changes."""
        query, spent_before = self._query.subquery(method=method, **changes), self._query.meter.spent
        concerns: tuple[str, ...] = ("it was interrupted",)
        name, title, self.has_refused = method.name, method.title, False
        try:
            with query.interruptible(self.particles):
                diagnostics = self._accept(method.run(query)).diagnostics
                name, title, concerns = diagnostics.method, diagnostics.title, diagnostics.concerns
                self._statistics = self.latest_statistics = query.target.statistics
        except NothingPossible as error:
            concerns, self.latest_statistics = ("it found no execution of non-zero weight",), query.target.statistics
            # Only SMC can tell which observed value none can pass.
            if self._error is None or isinstance(method, SequentialMonteCarlo):
                self._error = error
        except ReplayError as error:
            if not self._attempts:
                raise
            concerns = (f"it cannot be used, because the simulator has hidden randomness or state ({error.where})",)
            self.has_refused = True
        except NotDifferentiable as error:
            concerns = (f"it cannot be used, because {error.reason}",)
        self.is_settled |= not concerns
        self._attempts.append(Attempt(name, self._query.meter.spent - spent_before, concerns, title))

    def settle_if_only_too_few(self) -> None:
        """Try no other method if the weights are sound, and a few times as many of them would pass."""
        if self._posterior is None or self.is_settled or self._query.target_ess is not None:
            return
        diagnostics = self._posterior.diagnostics
        share = diagnostics.ess / diagnostics.num_samples
        has_light_tail = share >= _SHARE_WITH_ANY_TAIL or not diagnostics.pareto_k > LARGEST_PARETO_K
        if diagnostics.num_samples < _FEW_SAMPLES and diagnostics.ess >= _LEAST_ESS_TO_JUDGE and share >= _LEAST_SHARE:
            self.is_settled = has_light_tail
        if self.is_settled:
            enough = 100 * math.ceil(max(2 * LEAST_ESS / share, 2 * diagnostics.num_samples) / 100)
            concern = f"it has too few samples, where num_samples={enough} should do"
            self._posterior.diagnostics = replace(diagnostics.with_concern(concern), advice="")

    def result(self) -> Posterior:
        """The last posterior, whose statistics become the query's own, with the record of all attempts."""
        if self._posterior is None:
            self.latest_statistics.warn_of_failures()
            tried = "".join(f"\n  {attempt}" for attempt in self._attempts) if len(self._attempts) > 1 else ""
            raise InferenceError(f"{self._error}{tried and ' Methods tried:'}{tried}")
        self._query.target.statistics.add(self._statistics)
        self._posterior.diagnostics = replace(self._posterior.diagnostics, attempts=tuple(self._attempts))
        return self._posterior

    def _accept(self, posterior: Posterior) -> Posterior:
        """Take a posterior in place of the last, with a concern if its evidence is far below that one's."""
        earlier, self._posterior, self.particles = self._posterior, posterior, [posterior.traces]
        # Chains do not rest on their evidence, so a large error in it is no fault of theirs.
        allowed = _MOST_EXCESS_EVIDENCE * (1 + posterior.log_evidence_error if posterior.diagnostics.chains else 1)
        if earlier is not None and (excess := earlier.log_evidence - posterior.log_evidence) > allowed:
            posterior.diagnostics = posterior.diagnostics.with_concern(
                f"it has lost particles that the first method found, whose log evidence is higher by {excess:.1f}"
            )
            self.particles.append(earlier.traces)
        return posterior


def _stream(query: Query, number: int) -> np.random.SeedSequence:
    """A stream of the seed apart from those of the first method, which are numbered by batch."""
    return child_seed(child_seed(query.seed, 2**32 - 1), number)
