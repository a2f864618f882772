"""Importance sampling. With the prior as its proposal, it is likelihood weighting."""

from dataclasses import dataclass, replace

import numpy as np

from pyprob_like.errors import InferenceError
from pyprob_like.execution import Batch, Simulator
from pyprob_like.inference.methods import batches
from pyprob_like.inference.request import Outcome, Request, Weighted
from pyprob_like.inference.weighing import Query
from pyprob_like.text import listed
from pyprob_like.traces import SAMPLE

#: The network has learned from executions that survived. Where survival is down to noise, dropping counts it twice.
_NOTABLE_LOSS = 0.1


def importance_sampling(request: Request) -> Outcome:
    runner, query = request.runner, request.query
    total = max(1, request.meter.at_most(batches.wanted(request)))
    size = runner.batch_size(request.goal.num_samples)
    drawn = [request.drawn] if request.drawn else runner.map(ImportanceSampling(query), total, request.seed, size)
    outcome = batches.join(query.method, drawn, request)
    return outcome if query.weighted else _approximate(outcome, query)


def _approximate(outcome: Outcome, query: Query) -> Outcome:
    """The network's own draws. Whatever it does not read or propose, no weight makes up for."""
    tally, network = outcome.account.tally, query.proposal
    given = [*(name for name, datum in query.observations.items() if datum is not None), *sorted(tally.written)]
    if unread := [name for name in given if name not in network.observed]:
        raise InferenceError(
            f"The network does not read {listed(map(repr, unread))}, so its own draws would ignore those data. Train "
            "one on this simulator, and name any sample that is given data in Architecture(observed=...)."
        )
    concerns = ["it is approximate, since no likelihood has checked the network's draws"]
    draws = [site for site in outcome.traces.columns if site.kind == SAMPLE and site.label not in tally.outputs]
    if blind := dict.fromkeys(site.label for site in draws if not network.proposes(site)):
        concerns.append(f"{listed(map(repr, blind))} came from the prior, whatever the data")
    if (lost := float(np.mean(outcome.weights.log == -np.inf))) > _NOTABLE_LOSS:
        concerns.append(
            f"{lost:.0%} of the draws failed or did not fit the data and were dropped, which may make it too narrow"
        )
    concerns.extend(outcome.diagnostics.concerns)
    return outcome._replace(diagnostics=replace(outcome.diagnostics, log_evidence=np.nan, concerns=tuple(concerns)))


@dataclass(frozen=True)
class ImportanceSampling:
    """The `Job` that weights each execution by

        log w = Σ log p(y | ...) over the data  +  Σ factors  +  Σ [log p(x | ...) - log q(x | ...)] over the draws,

    and by zero if it failed, or emitted more or fewer values than there are data. The mean of w is p(data).
    If the query is not `weighted`, only the factors count.
    """

    query: Query

    def __call__(self, model: Simulator, size: int, rng: np.random.Generator) -> Weighted:
        return self.run(model, size, rng)[1]

    def run(self, model: Simulator, size: int, rng: np.random.Generator) -> tuple[Batch, Weighted]:
        with Batch(model, size, rng) as batch:
            weigher = self.query.weigher(batch)
            batch.run(weigher)
            traces, account = weigher.finish()
            log_weights = weigher.log_weights if self.query.weighted else weigher.log_likelihood
            model.audit_batch(batch, log_weights)
        return batch, Weighted(traces, log_weights, np.arange(size), account)
