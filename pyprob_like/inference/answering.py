"""Answer the queries of one call of `infer`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pyprob_like.errors import ArgumentError, warn
from pyprob_like.execution import Model
from pyprob_like.inference.budget import Budget, Meter
from pyprob_like.inference.methods import fallback
from pyprob_like.inference.methods.importance import ImportanceSampling
from pyprob_like.inference.methods.sharing import sample_together
from pyprob_like.inference.proposals.guide import Guide
from pyprob_like.inference.proposals.guided import Guided
from pyprob_like.inference.proposals.inline import MetInline
from pyprob_like.inference.proposals.proposal import Proposal, Trained
from pyprob_like.inference.queries import naming, query_for, with_inline
from pyprob_like.inference.request import Goal, Outcome, Request, Weighted
from pyprob_like.inference.results.posterior import Posterior
from pyprob_like.inference.results.trust import UNUSUAL
from pyprob_like.inference.weighing import Query
from pyprob_like.parallel import Runner, child_seed, seed_of
from pyprob_like.progress import progress_bar
from pyprob_like.traces import Observations
from pyprob_like.traces.together import layout

#: Executions in which "is" with no network must meet an inline proposal.
_LOOK = 128
#: The stream of the seed for shared batches. Those of the queries are numbered from 0.
_SHARED = 2**32 - 1


@dataclass(frozen=True)
class Plan:
    """The checked arguments of `infer`."""

    method: str
    proposal: Proposal
    guide: Guide | None
    goal: Goal
    budget: Budget
    seed: np.random.SeedSequence
    progress: bool | None
    #: Whether the queries came as a list, so that messages name them.
    many: bool

    @property
    def shares_batches(self) -> bool:
        """Whether each query begins with importance sampling, of a size that is known beforehand."""
        fixed = self.goal.target_ess is None and self.budget.seconds is None
        affordable = self.budget.executions is None or self.budget.executions >= self.goal.num_samples
        return fixed and affordable and self.guide is None and self.method in ("auto", "lw", "is", "proposal")


def answer_all(plan: Plan, queries: Sequence[Observations], runner: Runner) -> list[Posterior]:
    """The first runs by itself. That soon shows any mistake, and whether the data have a likelihood."""
    proposal = plan.proposal.fixed() if isinstance(plan.proposal, Trained) else plan.proposal
    posteriors: list[Posterior] = []
    drawn: dict[int, Weighted] = {}
    with progress_bar("Sampling", plan.goal.num_samples * len(queries), plan.progress) as update:

        def show(share: float, note: str) -> None:
            update(int((len(posteriors) + len(drawn) + min(share, 1)) * plan.goal.num_samples), note)

        for index, data in enumerate(queries):
            with naming(prefix := f"observations[{index}]: " if plan.many else ""):
                seed, own = child_seed(plan.seed, index), drawn.pop(index, None)
                query = query_for(runner.model, data, proposal, plan.guide, np.random.default_rng(seed))
                query = replace(query, watchful=plan.method != "lw")
                request = Request(runner, query, plan.goal, Meter.of(plan.budget), seed, show, drawn=own)
                outcome = _run("proposal" if own and posteriors[0].method == "proposal" else plan.method, request, plan)
                show(1, "")
                posteriors.append(_posterior(outcome, request, plan, prefix))
            if index == 0 and plan.shares_batches:
                like, others = _others(query, queries, weighted=posteriors[0].method != "proposal")
                for i, found in sample_together(
                    runner, like, others, plan.goal.num_samples, child_seed(plan.seed, _SHARED)
                ):
                    drawn[i] = found
                    show(0, "")
    return posteriors


def _others(first: Query, queries: Sequence[Observations], weighted: bool) -> tuple[Query, dict[int, Observations]]:
    """The queries that can begin as the first did. Data under other names may have a likelihood where it had none."""
    others = dict(enumerate(queries[1:], start=1))
    if weighted:
        return first, others
    alike = {index: data for index, data in others.items() if layout(data) == layout(first.observations)}
    return replace(first, weighted=False, watchful=False), alike


def _run(method: str, request: Request, plan: Plan) -> Outcome:
    """Few simulators have inline proposals. So a query begins without them, and starts over if it meets one."""
    algorithm, query = fallback.automatic if method == "auto" else partial(fallback.only, method), request.query
    try:
        if method in ("is", "proposal") and query.method == "lw":
            if method == "is" and isinstance(model := request.runner.model, Model):
                list(request.runner.map(ImportanceSampling(query), min(_LOOK, model.limits.batch), request.seed))
            raise ArgumentError(f'The method "{method}" needs a network or a guide. Train one, or use "lw".')
        return algorithm(request)
    except MetInline:
        query = with_inline(request.runner.model, query, np.random.default_rng(request.seed))
        return algorithm(replace(request, query=query, meter=Meter.of(plan.budget), drawn=None))


def _posterior(outcome: Outcome, request: Request, plan: Plan, prefix: str) -> Posterior:
    """After warning of whatever the user must know."""
    account, query = outcome.account, request.query
    if isinstance(query.proposal, Guided):
        query.proposal.warn_if_unused(outcome.traces)
    account.warn(prefix)
    unusual = isinstance(plan.proposal, Trained) and plan.proposal.finds_unusual(query.shown)
    counts: dict[str, Any] = {"failures": account.failures, "unknown_sites": dict(account.unknown_sites)}
    diagnostics = replace(outcome.diagnostics, **counts, unusual=unusual, seed=seed_of(plan.seed))
    if unusual:
        warn(f"{prefix}{UNUSUAL}")
    if diagnostics.concerns:
        warn(f"{prefix}{diagnostics.verdict}\n{diagnostics.history}".rstrip())
    return Posterior(outcome.traces, outcome.weights, diagnostics, query.observations.plain(), request.runner.model)
