"""The wake phase for one real observation: importance sampling, and the traces to learn from."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ObservationError
from pyprob_like.execution import Batch, Simulator, Step
from pyprob_like.inference import Guide
from pyprob_like.inference.account import Account
from pyprob_like.inference.conditioning import Conditioner
from pyprob_like.inference.proposals.proposal import Prior
from pyprob_like.inference.queries import query_for
from pyprob_like.inference.weighing import Weigher
from pyprob_like.inference.weights import Weights
from pyprob_like.nn import Network
from pyprob_like.traces import OBSERVE, SAMPLE, Observations, Site, Traces
from pyprob_like.traces.tries import accepted_only
from pyprob_like.training.learner import Trainable

#: A trace with a smaller share of the weight is not worth scoring.
_NEGLIGIBLE = 1e-7


class WakeResult(NamedTuple):
    """What importance sampling gave for one real observation."""

    account: Account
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
    proposal: Trainable
    #: Whether the result has `examples` for the proposal to learn from.
    keeps_examples: bool = False
    #: How many executions to resample for the result's `histories`.
    num_resampled: int = 0

    def __call__(self, model: Simulator, size: int, rng: np.random.Generator) -> WakeResult:
        data, proposal = self.observations, self.proposal
        guide = proposal if isinstance(proposal, Guide) else None
        query = query_for(model, data, proposal if isinstance(proposal, Network) else Prior(), guide, rng)
        with Batch(model, size, rng) as batch:
            # The chance that a try is accepted depends on the simulator's parameters, as only the rejected ones show.
            proposer, conditioner = query.proposal.begin(query.shown, size), Conditioner(data, size)
            batch.run(weigher := Weigher(batch, conditioner, proposer, corrects_loops=not self.num_resampled))
            traces, account = weigher.finish(whole=self.keeps_examples)
            model.audit_batch(batch, weigher.log_weights)
        if weigher.log_weights.max() == -np.inf:
            return WakeResult(account, skip_reason=self._skip_reason(account, traces))
        weights = Weights(weigher.log_weights)
        outcome = WakeResult(account, weights.ess / size, weights.log_mean)
        if self.keeps_examples:
            kept = np.flatnonzero(weights.normalised > _NEGLIGIBLE)
            examples = accepted_only(traces.take(kept))
            examples.columns = {site: column for site, column in examples.columns.items() if self._is_read(site)}
            outcome = outcome._replace(examples=(examples, weights.normalised[kept], query.shown))
        if self.num_resampled:
            ids, counts = np.unique(weights.resample(self.num_resampled, rng), return_counts=True)
            shares = (counts / self.num_resampled).tolist()
            outcome = outcome._replace(histories=tuple(zip(batch.journal.history(ids), shares, strict=True)))
        return outcome

    def _is_read(self, site: Site) -> bool:
        """Whether the learner reads a site's column. A draw that was given data counts only if it is an output."""
        if site.kind == SAMPLE and self.observations.get(site.label) is not None:
            return isinstance(self.proposal, Network) and self.proposal.architecture.is_output(site)
        return site.kind in (SAMPLE, OBSERVE)

    def _skip_reason(self, account: Account, traces: Traces) -> str:
        """Say why every weight was zero."""
        if traces.failures == len(traces):
            return f"All {len(traces):,} executions failed. The first of them:\n{account.first_failure}"
        if not traces.finished.any():
            return account.tally.all_zero(len(traces))
        account.tally.check_spelling(self.observations)
        try:
            account.tally.check(self.observations)
        except ObservationError as error:
            return str(error)
        return account.tally.all_zero(len(traces))
