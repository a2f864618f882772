"""What a few executions show of the simulator at hand, and whether it is the one that a network learned from.

Weights would correct for any difference between the two. A network's own draws are right only for its own simulator.
"""

import time
import weakref
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.inference.checks import Check
from pyprob_like.inference.proposals import Proposal
from pyprob_like.inference.target import Target
from pyprob_like.traces import LOOP, Structure, Traces

#: So many executions are tried for one that finishes.
_MOST_TRIES = 32
_RETRAIN = "Train on this simulator. If the change cannot alter the outputs, calibrate will confirm that."
_REFOCUS = "Focus again with this simulator, unless the change cannot alter its outputs."


class Run(NamedTuple):
    """What one execution showed of a simulator."""

    structure: Structure
    has_marked_loop: bool
    seconds: float
    #: The outputs whose data are written into the simulator.
    written: set[str]
    #: The execution with simulated outputs in place of the data, unless it could mislead as a sample of the simulator.
    simulated: Traces | None


#: By a simulator's `identity`, or for a method its object; and then by its code and the names that were given data.
_first_runs: "weakref.WeakKeyDictionary[Any, dict[Hashable, Run]]" = weakref.WeakKeyDictionary()


def first_run(target: Target, proposal: Proposal) -> Run | None:
    """One whole run, which is made again only if the simulator's code or constants are seen to change."""
    identity, runs = target.model.identity, dict[Hashable, Run]()
    with suppress(TypeError):  # Not every callable can be a key.
        runs = _first_runs.setdefault(getattr(identity, "__self__", identity), runs)
    key = target.model.code_digest(), target.observations.given
    if key not in runs and (run := one_run(target, proposal, None)) is not None:
        runs[key] = run
    return runs.get(key)


def one_run(target: Target, proposal: Proposal, stops: dict[str, int] | None) -> Run | None:
    """Run executions, as far as the `stops` if there are any, until one gets there. None if none does."""
    view, rng = target.for_supervised_work(target.meter).unscored(stops), np.random.default_rng(0)
    for _ in range(_MOST_TRIES):
        started = time.perf_counter()
        trace = view.generate(1, proposal=proposal, seed=rng)
        seconds = time.perf_counter() - started
        if (structure := Structure.of(trace, target.observations.given)) is not None:
            has_marked_loop = any(site.kind == LOOP for site in trace.columns)
            simulated = None if stops or has_marked_loop else _as_simulated(trace, structure, target, proposal)
            return Run(structure, has_marked_loop, seconds, view.statistics.report.written, simulated)
    return None


def simulator_check(target: Target, proposal: Proposal, first: Run | None, has_new_priors: bool) -> tuple[Check, ...]:
    """The check that the simulator is the one that was trained on, by its fingerprint and its first run."""
    if proposal.structure is None:
        return ()
    if has_new_priors:
        return (Check("simulator", None, "the draws are reweighted for new priors, which would hide any other change"),)
    is_other = "this is not the simulator that was trained on"
    advice = _REFOCUS if proposal.is_focused else _RETRAIN
    if first is not None and first.simulated is not None and proposal.finds_run_unlikely(first.simulated):
        return (Check("simulator", False, f"{is_other}, as a run of it is unlike any in training", advice),)
    is_same = same_fingerprints(target.model.fingerprint(), proposal.fingerprint)
    if is_same is None:
        return (Check("simulator", None, "its code cannot be compared with the code that was trained on"),)
    if is_same:
        return (Check("simulator", True, "no change shows in its code or in its first run"),)
    return (Check("simulator", False, f"{is_other}, as its code or its constants differ", advice),)


def same_fingerprints(first: str | None, second: str | None) -> bool | None:
    """Whether two simulators are written alike. None if their fingerprints are unknown, or of different kinds."""
    if first is None or second is None or first.partition(" ")[0] != second.partition(" ")[0]:
        return None
    return first == second


def _as_simulated(trace: Traces, structure: Structure, target: Target, proposal: Proposal) -> Traces | None:
    """A whole execution with a draw of each output in place of its datum.

    None if an output in a loop may have fed the data back into the simulator, or unusual data may have led it astray.
    """
    data = structure.aligned(target.observations)
    if any(output.most > 1 for output in structure.outputs.values()) or proposal.finds_unusual(data):
        return None
    columns, rng = dict(trace.columns), np.random.default_rng(0)
    for site, column in trace.columns.items():
        if site.is_observed(target.observations.given) and column.prior is not None:
            columns[site] = replace(column, values=column.prior.draw(rng), prior=None)
    return Traces(columns, trace.endings, trace.returned, trace.model)
