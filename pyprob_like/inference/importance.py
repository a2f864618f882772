"""Importance sampling. With the prior as its proposal, it is likelihood weighting."""

from dataclasses import dataclass

import numpy as np

from pyprob_like.execution import Batch, Simulator
from pyprob_like.inference import batches
from pyprob_like.inference.batches import Weighted
from pyprob_like.inference.proposal import Prior
from pyprob_like.inference.request import Outcome, Request
from pyprob_like.inference.weighing import Query


def importance_sampling(request: Request) -> Outcome:
    runner, query = request.runner, request.query
    total = max(1, request.meter.at_most(batches.wanted(request)))
    size = runner.batch_size(request.goal.num_samples)
    method = "lw" if isinstance(query.proposal, Prior) else "is"
    return batches.join(method, runner.map(ImportanceSampling(query), total, request.seed, size), request)


@dataclass(frozen=True)
class ImportanceSampling:
    """The `Job` that weights each execution by

        log w = Σ log p(y | ...) over the data  +  Σ factors  +  Σ [log p(x | ...) - log q(x | ...)] over the draws,

    and by zero if it failed, or emitted more or fewer values than there are data. The mean of w is p(data).
    """

    query: Query

    def __call__(self, model: Simulator, size: int, rng: np.random.Generator) -> Weighted:
        with Batch(model, size, rng) as batch:
            weigher = self.query.weigher(batch)
            batch.run(weigher)
            traces, account = weigher.finish()
            model.audit(batch, weigher.log_weights)
        return Weighted(traces, weigher.log_weights, np.arange(size), account)
