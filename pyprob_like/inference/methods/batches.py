"""Join independent batches of weighted traces, until there are enough."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ObservationError
from pyprob_like.execution import all_failed
from pyprob_like.inference.account import Account
from pyprob_like.inference.request import NothingPossible, Outcome, Request, Weighted
from pyprob_like.inference.results.trust import LEAST_ESS, Diagnostics
from pyprob_like.inference.weights import Weights
from pyprob_like.traces import Traces

#: The effective sample size is computed again when the sample has grown by this factor.
_GROWTH = 1.05


def wanted(request: Request) -> int:
    """The most samples that a run may draw."""
    return request.goal.num_samples if request.goal.target_ess is None else 2**62


def join(method: str, batches: Iterable[Weighted], request: Request) -> Outcome:
    """Take batches until they end, the target is reached or the time is up."""
    observations, goal = request.query.observations, request.goal
    taken, account, size, next_look = [], Account(), 0, 0.0
    for batch in batches:
        taken.append(batch._replace(founders=batch.founders + size))
        size += len(batch.traces)
        account.add(batch.account)
        request.meter.spend(batch.account.executions)
        if batch.traces.finished.any():
            account.tally.check_spelling(observations)
        if goal.target_ess is None:
            request.show_progress(size / goal.num_samples, method)
        elif size >= next_look:
            next_look = _GROWTH * size
            if _is_settled(taken, size, max(goal.target_ess, LEAST_ESS), request):
                break
        if not request.meter.allows(0):
            break

    traces = Traces.concatenate([batch.traces for batch in taken])
    if traces.failures == size:
        raise all_failed(account.executions, account.first_failure)
    hint = ' If the data are right, the proposal has missed them: try the method "lw".' if method == "is" else ""
    if not traces.finished.any():
        explain = account.tally.all_died if method == "smc" else account.tally.all_zero
        raise NothingPossible(explain(size) + hint, account)
    try:
        account.tally.check(observations)
    except ObservationError as error:
        account.warn_of_failures()
        raise ObservationError(f"{error}{hint}") from None
    log_weights, founders = _columns(taken)
    weights = Weights(log_weights)
    diagnostics = Diagnostics.of_weights(method, weights, founders, goal.target_ess)
    resamplings = max(batch.resamplings for batch in taken)
    return Outcome(traces, weights, founders, replace(diagnostics, resamplings=resamplings), account)


def _is_settled(taken: list[Weighted], size: int, target: float, request: Request) -> bool:
    """Whether the target has been reached, or is not worth pursuing."""
    log_weights, founders = _columns(taken)
    ess = Weights(log_weights).by_family(founders).ess if log_weights.max() > -math.inf else 0.0
    request.show_progress(ess / target, f"ESS {ess:,.0f}")
    if ess >= target or size < request.goal.num_samples:
        return ess >= target
    meter = request.meter
    return not ess or (request.has_fallback and (ess < LEAST_ESS / 10 or meter.spent * (target / ess - 1) > meter.left))


def _columns(batches: list[Weighted]) -> tuple[Array, Array]:
    return np.concatenate([b.log_weights for b in batches]), np.concatenate([b.founders for b in batches])
