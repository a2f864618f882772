"""Importance sampling. With the prior as its proposal, it is likelihood weighting."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.execution import Batch, Events, Simulator
from pyprob_like.execution.prior import answer_from_prior
from pyprob_like.inference.conditioning import Conditioner
from pyprob_like.inference.proposal import Proposal
from pyprob_like.inference.tally import Tally
from pyprob_like.traces import FACTOR, SAMPLE, Observations, Traces


class Weighted(NamedTuple):
    """One batch's outcome."""

    traces: Traces
    log_weights: Array
    tally: Tally
    unknown_sites: Counter[str]
    first_failure: str | None


@dataclass(frozen=True)
class ImportanceSampling:
    """The `Job` that weights each execution by

        log w = Σ log p(y | ...) over the data  +  Σ factors  +  Σ [log p(x | ...) - log q(x | ...)] over the draws,

    and by zero if it failed, or emitted more or fewer values than there are data. The mean of w is p(data).
    """

    observations: Observations
    proposal: Proposal
    #: What the proposal is shown: the observations, and the data that are written into the simulator.
    shown: Observations

    def __call__(self, model: Simulator, size: int, rng: np.random.Generator) -> Weighted:
        conditioner = Conditioner(self.observations, size)
        proposer = self.proposal.begin(self.shown, size)
        log_weights = np.zeros(size)

        def controller(paused: Sequence[Events]) -> list[Array]:
            answers, draws = {}, {}
            for index, events in enumerate(paused):
                if conditioner.covers(events.site):
                    answers[index], log_likelihood = conditioner.answer(batch, events)
                    log_weights[events.ids] += log_likelihood
                    proposer.note(events)
                elif events.site.control:
                    draws[index] = events
                else:
                    answers[index] = answer_from_prior(batch, events)
                    if events.site.kind == FACTOR:
                        log_weights[events.ids] += answers[index]
            if draws:
                for index, proposed in zip(draws, proposer.propose(list(draws.values()), rng), strict=True):
                    answers[index] = proposed.values
                    log_weights[draws[index].ids] += proposed.log_ratio
            return [answers[index] for index in range(len(paused))]

        with Batch(model, size, rng) as batch:
            batch.run(controller)
            traces = batch.traces(keep=lambda site: site.kind != FACTOR and not conditioner.repeats_data(site))
            fits, tally = conditioner.finish(traces.finished)
            log_weights[~fits] = -np.inf
            model.audit(batch, log_weights)
        tally.latents = {site.label for site in traces.columns if site.kind == SAMPLE}
        return Weighted(traces, log_weights, tally, proposer.unknown, batch.first_failure())
