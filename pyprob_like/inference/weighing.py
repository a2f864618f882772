"""The controller that every method uses: it answers the events of a batch, and keeps each execution's weight."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.execution import Batch, Events, answer_from_prior
from pyprob_like.inference.account import Account
from pyprob_like.inference.conditioning import Conditioner
from pyprob_like.inference.proposals.inline import MetInline
from pyprob_like.inference.proposals.proposal import Prior, Proposal, ProposalState
from pyprob_like.inference.proposals.rejections import Rejections
from pyprob_like.inference.script import Constraints, FixedValues
from pyprob_like.traces import FACTOR, LOOP, OBSERVE, SAMPLE, TAG, TRY, Observations, Site, Traces
from pyprob_like.traces.tries import accepted_only


@dataclass(frozen=True)
class Query:
    observations: Observations
    proposal: Proposal
    #: What the proposal is shown: the observations, and the data that are written into the simulator.
    shown: Observations
    #: False for the method "proposal", which takes the draws as they come.
    weighted: bool = True
    #: Whether to raise `MetInline` at a draw that has a proposal of its own.
    watchful: bool = False

    def weigher(self, batch: Batch, script: Constraints | None = None) -> "Weigher":
        proposer = self.proposal.begin(self.shown, batch.size, self.weighted, script)
        conditioner = Conditioner(self.observations, batch.size, scores=self.weighted)
        return Weigher(batch, conditioner, proposer, script, corrects_loops=self.weighted, watchful=self.watchful)

    @property
    def method(self) -> str:
        """What importance sampling is called with this query."""
        return "lw" if isinstance(self.proposal, Prior) else "is" if self.weighted else "proposal"

    def from_prior(self) -> "Query":
        return replace(self, proposal=Prior(), watchful=False)


class Weigher:
    """A `Controller`. For each execution so far, with shape (size,):

        log_likelihood = Σ log p(y | ...) over the data  +  Σ factors
        log_ratio = Σ [log p(x | ...) - log q(x | ...)] over the draws

    Draws that are in the `script` take its values, and are scored as if they had been proposed. The proposer
    answers controlled draws, or `every_draw`, and then the script has only missing outputs to give. Unless it
    `corrects_loops`, a marked rejection loop is weighted as a plain one.
    """

    def __init__(
        self,
        batch: Batch,
        conditioner: Conditioner,
        proposer: ProposalState,
        script: Constraints | None = None,
        every_draw: bool = False,
        corrects_loops: bool = False,
        watchful: bool = False,
    ) -> None:
        self.batch, self.proposer, self.conditioner = batch, proposer, conditioner
        self._script, self._every_draw, self._corrects_loops = script, every_draw, corrects_loops
        self._watchful = watchful
        self._rejections: Rejections | None = None
        self.log_likelihood, self.log_ratio = self._logs = np.zeros((2, batch.size))
        #: How many data and factors each execution has passed, and its stage when it last drew.
        self.data, self.factors, self._drew_at = self._counts = np.zeros((3, batch.size), dtype=np.int64)
        self._interleaves = False

    def __call__(self, paused: Sequence[Events]) -> list[Array]:
        answers, draws = {}, {}
        for index, events in enumerate(paused):
            site = events.site
            if self._rejections is not None and site.kind in (SAMPLE, TAG) and not site.control:
                self._rejections.note(events)
            if self.conditioner.covers(site):
                if site.kind == SAMPLE:  # The batch has checked every observe.
                    self.batch.refuse_in_loop(events.ids, f"{site}, which is given data,")
                answers[index], log_likelihood = self.conditioner.answer(self.batch, events, self._script)
                self._weigh(events, log_likelihood, self.data, self.conditioner.has_data(events))
                self.proposer.note(events)
            elif site.kind == SAMPLE:
                if not self._interleaves:
                    self._drew_at[events.ids] = self.stages(events.ids)
                if events.proposals is not None and self._watchful:
                    raise MetInline
                if site.control or self._every_draw:
                    draws[index] = events
                else:
                    drawn, given = events.dist.draw(self.batch.rng), self._given(events)
                    answers[index] = drawn if given is None else given.over(drawn)
            elif site.kind in (LOOP, TRY) and self.proposer.rewinds:
                if self._rejections is None:
                    self._rejections = Rejections(self.batch, self.proposer, self.log_ratio, self._corrects_loops)
                answers[index] = self._rejections.answer(events)
            else:
                answers[index] = answer_from_prior(self.batch, events)
                if site.kind == FACTOR:
                    self._weigh(events, answers[index], self.factors, True)
        if draws:
            groups = list(draws.values())
            scripted = [None if self._every_draw else self._given(events) for events in groups]
            proposed = (self._rejections or self.proposer).propose(groups, self.batch.rng, scripted)
            for (index, events), (values, log_ratio) in zip(draws.items(), proposed, strict=True):
                answers[index] = values
                self.log_ratio[events.ids] += log_ratio
                self.batch.stop_impossible(events, log_ratio)
        return [answers[index] for index in range(len(paused))]

    @property
    def log_weights(self) -> Array:
        return self.log_likelihood + self.log_ratio

    def stages(self, ids: Array) -> Array:
        """How far executions have come, in data passed.

        Factors count only where they outnumber the data. Otherwise one that is on some branches alone would leave
        those a datum behind the others for good, and SMC would compare weights that have different terms.
        """
        return np.maximum(self.data[ids], self.factors[ids] - 1)

    def begins_stage(self, events: Events) -> Array:
        """For each of these events, whether answering it will raise the stage."""
        ids = events.ids
        if events.site.kind == FACTOR:
            return self.factors[ids] > self.stages(ids)
        return (self.data[ids] == self.stages(ids)) & self.conditioner.has_data(events)

    def fork(self, parents: Array, children: Array) -> None:
        for table in (self._logs, self._counts):
            table[:, children] = table[:, parents]
        self.conditioner.fork(parents, children)
        self.proposer.fork(parents, children)
        if self._rejections is not None:
            self._rejections.fork(parents, children)

    def _worth_keeping(self, site: Site) -> bool:
        """Whether a posterior needs the values at this site."""
        return site.kind != FACTOR and not self.conditioner.repeats_data(site)

    def finish(self, whole: bool = False) -> tuple[Traces, Account]:
        """Once the batch has ended. `whole` traces have every site, every distribution and every try.

        The likelihood becomes zero for an execution that failed, or emitted more or fewer values than there are data.
        """
        batch = self.batch
        priors: Container[str] = (SAMPLE, OBSERVE) if whole else ()
        traces = batch.traces(lambda site: whole or self._worth_keeping(site), priors)
        fits, tally = self.conditioner.finish(traces.finished)
        self.log_likelihood[~fits] = -np.inf
        tally.latents = {site.label for site in traces.columns if site.kind == SAMPLE}
        tally.interleaves = self._interleaves
        executions = batch.size + batch.replays
        account = Account(tally, executions, len(batch.failed), batch.first_failure(), self.proposer.unknown)
        return traces if whole else accepted_only(traces), account

    def _weigh(self, events: Events, log_likelihood: Array, passed: Array, counts: Array | bool) -> None:
        self.log_likelihood[events.ids] += log_likelihood
        passed[events.ids] += counts
        self._interleaves = self._interleaves or bool(np.count_nonzero(self._drew_at[events.ids] * counts))

    def _given(self, events: Events) -> FixedValues | None:
        return None if self._script is None else self._script.given(events)


def slimmed(whole: Traces, account: Account) -> Traces:
    """What a posterior keeps: no distributions, factors or undone tries, and no outputs that repeat the data."""
    columns = {
        site: replace(column, prior=None)
        for site, column in whole.columns.items()
        if site.kind != FACTOR and (site.kind != OBSERVE or site.label in account.tally.drawn)
    }
    return accepted_only(Traces(columns, whole.endings, whole.returned, whole.model))
