"""The runs of a simulator that moves are made of."""

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.execution import Batch, Simulator
from pyprob_like.inference.account import Account
from pyprob_like.inference.conditioning import Conditioner
from pyprob_like.inference.methods.mh.reuse import Change, Reuse
from pyprob_like.inference.methods.mh.states import States
from pyprob_like.inference.proposals.proposal import Prior, ProposalState
from pyprob_like.inference.script import Constraints
from pyprob_like.inference.weighing import Query, Weigher
from pyprob_like.traces import Column, Ending, Site, Traces

#: An audit takes at least three executions, so auditing every batch of chains would be far more than 1%.
_EXECUTIONS_BETWEEN_AUDITS = 300


class Simulation:
    """Runs one execution for each of `size` chains at a time, and keeps the account of them all."""

    def __init__(self, model: Simulator, query: Query, size: int, rng: np.random.Generator) -> None:
        self.query, self.size, self.rng = query, size, rng
        self.account = Account()
        self._model = model

    def latents(self, states: States) -> dict[Site, Column]:
        return states.latents(self.query.observations)

    def propose(self) -> tuple[States, Array]:
        """Whole traces from the proposal, and their log p - log q."""
        return self._run(self.query.proposal.begin(self.query.shown, self.size))

    def follow(self, traces: Traces) -> States:
        """The states that have the draws of these traces."""
        return self._run(Prior(), Constraints(traces))[0]

    def replay(self, states: States, score: bool) -> Array:
        """Refuse a simulator that does not repeat these states. With `score`, returns their log p - log q."""
        proposal = self.query.proposal if score else Prior()
        script = Constraints(states.traces)
        return self._run(proposal.begin(self.query.shown, self.size, script=script), script, check=True)[1]

    def rerun(self, states: States, change: Change) -> tuple[States, Array, Array]:
        """The changed states, the sum of the terms that `Reuse` gives, and `Reuse.moved`."""
        reuse = Reuse(Constraints(states.traces), self.latents(states), change)
        script = None if change.cuts is None else Constraints(states.traces, change.cuts)
        return *self._run(reuse, script, every_draw=True), reuse.moved

    def _run(
        self, proposer: ProposalState, script: Constraints | None = None, check: bool = False, every_draw: bool = False
    ) -> tuple[States, Array]:
        with Batch(self._model, self.size, self.rng) as batch:
            weigher = Weigher(batch, Conditioner(self.query.observations, self.size), proposer, script, every_draw)
            batch.run(weigher)
            traces, account = weigher.finish(whole=True)
            if self.rng.random() * _EXECUTIONS_BETWEEN_AUDITS < self.size or check:
                self._model.audit_batch(batch, weigher.log_likelihood)
            if check and script is not None:
                script.check(batch, traces)
        self.account.add(account)
        stopped = traces.endings == Ending.RULED_OUT
        progress = np.where(stopped, weigher.data + weigher.factors, -1)
        return States(traces, weigher.log_likelihood, progress), weigher.log_ratio
