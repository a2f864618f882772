"""The wake phase for one real observation: importance sampling, and the traces to learn from."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ObservationError
from pyprob_like.execution import Simulator, Step, all_failed
from pyprob_like.inference import Keep, Proposal, RunStatistics, Target, Weights, as_proposal
from pyprob_like.traces import COVARIATE, OBSERVE, SAMPLE, Observations, Site, Traces
from pyprob_like.traces.tries import without_undone_tries

#: A trace with a smaller share of the weight is not worth scoring.
_NEGLIGIBLE = 1e-7


class WakeResult(NamedTuple):
    """What importance sampling gave for one real observation."""

    statistics: RunStatistics
    #: The effective sample size, as a share of the executions.
    ess_share: float = 0.0
    log_evidence: float = -np.inf
    #: Why all weights were zero, if they were. The result then has no examples and no histories.
    skip_reason: str = ""
    #: The traces, their normalised weights w̄, and the data as the proposal saw them.
    examples: tuple[Traces, Array, Observations] | None = None
    #: The steps of some executions that were resampled by weight, each with the share of the draws that fell on it.
    histories: tuple[tuple[list[Step], float], ...] = ()


@dataclass(frozen=True)
class WakePhase:
    """A `Job` that runs importance sampling on one real observation, with the proposal that is being fitted.

    The weights are w = p(x, y) / q(x | y), where q includes its defensive share, as in inference. They are NumPy
    arrays, so no gradient can flow through them.
    """

    observations: Observations
    #: A `Proposal`, or a guide.
    proposal: Any
    #: Whether the result has `examples` for the proposal to learn from.
    keeps_examples: bool = False
    #: How many executions to resample for the result's `histories`.
    num_resampled: int = 0

    def __call__(self, model: Simulator, size: int, rng: np.random.Generator) -> WakeResult:
        target = Target(model, self.observations).for_supervised_work()
        proposal = as_proposal(self.proposal, model)
        # The chance that a try is accepted depends on the simulator's parameters, as only the rejected ones show.
        keep: Keep = "all" if self.num_resampled else "accepted" if self.keeps_examples else "values"
        traces = target.generate(size, proposal=proposal, seed=rng, keep=keep)
        if traces.log_weights.max() == -np.inf:
            return WakeResult(target.statistics, skip_reason=self._skip_reason(target.statistics, traces))
        weights = Weights(traces.log_weights)
        result = WakeResult(target.statistics, weights.ess / size, weights.log_mean)
        if self.keeps_examples:
            kept = np.flatnonzero(weights.normalised > _NEGLIGIBLE)
            examples = without_undone_tries(traces.take(kept))
            examples.columns = {
                site: column for site, column in examples.columns.items() if self._is_read(site, proposal)
            }
            result = result._replace(examples=(examples, weights.normalised[kept], target.data_shown_to(proposal)))
        if self.num_resampled:
            assert traces.journal is not None
            ids, counts = np.unique(weights.resample(self.num_resampled, rng), return_counts=True)
            shares = (counts / self.num_resampled).tolist()
            result = result._replace(histories=tuple(zip(traces.journal.history(ids), shares, strict=True)))
        return result

    def _is_read(self, site: Site, proposal: Proposal) -> bool:
        """Whether the learner reads a site's column. A draw that was given data counts only if it is an output."""
        if site.kind == SAMPLE and site.label in self.observations.given:
            return site.label in proposal.names_read
        return site.kind in (SAMPLE, OBSERVE, COVARIATE)

    def _skip_reason(self, statistics: RunStatistics, traces: Traces) -> str:
        """Say why every weight was zero."""
        if traces.failures == len(traces):
            return str(all_failed(len(traces), statistics.first_failure))
        if traces.finished.any():
            statistics.report.check_spelling(self.observations)
            try:
                statistics.report.check(self.observations)
            except ObservationError as error:
                return str(error)
        return statistics.report.explain_zero_weights(len(traces))
