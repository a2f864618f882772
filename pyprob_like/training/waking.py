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

#: A trace with a smaller share of the weight is not worth scoring.
_NEGLIGIBLE = 1e-7


class Woken(NamedTuple):
    account: Account
    #: The share of effective samples.
    ess: float = 0.0
    log_evidence: float = -np.inf
    #: Why all weights were zero, if they were. There is then nothing more.
    obstacle: str = ""
    #: The traces, their normalised weights w̄, and the data as the proposal saw them.
    examples: tuple[Traces, Array, Observations] | None = None
    #: Some executions that were drawn by weight, each with the share of the draws that fell on it.
    histories: tuple[tuple[list[Step], float], ...] = ()


@dataclass(frozen=True)
class Waking:
    """A `Job`. The weights are those of `ImportanceSampling`, defensive share included."""

    observations: Observations
    proposal: Network | Guide
    #: Whether to give `examples`, and for how many draws to give `histories`.
    teaches: bool = False
    resampled: int = 0

    def __call__(self, model: Simulator, size: int, rng: np.random.Generator) -> Woken:
        data, own = self.observations, self.proposal
        guide = own if isinstance(own, Guide) else None
        query = query_for(model, data, own if isinstance(own, Network) else Prior(), guide, rng)
        with Batch(model, size, rng) as batch:
            # The chance that a try is accepted depends on the simulator's parameters, as only the rejected ones show.
            proposer, conditioner = query.proposal.begin(query.shown, size), Conditioner(data, size)
            batch.run(weigher := Weigher(batch, conditioner, proposer, corrects_loops=not self.resampled))
            traces, account = weigher.finish(whole=self.teaches)
            model.audit_batch(batch, weigher.log_weights)
        if weigher.log_weights.max() == -np.inf:
            return Woken(account, obstacle=self._obstacle(account, traces))
        weights = Weights(weigher.log_weights)
        woken = Woken(account, weights.ess / size, weights.log_mean)
        if self.teaches:
            kept = np.flatnonzero(weights.normalised > _NEGLIGIBLE)
            taught = accepted_only(traces.take(kept))
            taught.columns = {site: column for site, column in taught.columns.items() if self._is_read(site)}
            woken = woken._replace(examples=(taught, weights.normalised[kept], query.shown))
        if self.resampled:
            ids, counts = np.unique(weights.resample(self.resampled, rng), return_counts=True)
            shares = (counts / self.resampled).tolist()
            woken = woken._replace(histories=tuple(zip(batch.journal.history(ids), shares, strict=True)))
        return woken

    def _is_read(self, site: Site) -> bool:
        """A draw that was given data was not proposed."""
        if site.kind == SAMPLE and self.observations.get(site.label) is not None:
            return isinstance(self.proposal, Network) and self.proposal.architecture.is_output(site)
        return site.kind in (SAMPLE, OBSERVE)

    def _obstacle(self, account: Account, traces: Traces) -> str:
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
