"""The audit: checking that the executions of a batch did not disturb each other.

Batching is correct only if each execution would have done the same alone. So a few are run again with their recorded
draws, and every event is compared with the journal.

- `audit_interleaved` is for greenlets, which disturb each other through shared state. It replays executions one at a
  time, and compares them bit for bit.
- `audit_vectorized` is for a vectorized simulator, whose arrays may mix rows. It replays some executions in a smaller
  call, and allows for rounding.
- `audit_programs` is for programs that ran side by side. `audit_interleaved` takes their recorded outcomes, so that
  their noise is no difference. Once for each model, this runs two of them again, to find a scratch file.

A slow simulator gets a few seconds of replays on first use, and after that no more than 1% of its runs.

Where a slower way of running may help, a difference raises `Restart`. More replays then tell shared state from
hidden randomness, so that the notice can name the cause.
"""

import math
import time
from collections.abc import Callable, Container, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.distributions import Exact
from pyprob_like.errors import SimulatorError
from pyprob_like.execution import failures
from pyprob_like.execution.backends import messages
from pyprob_like.execution.backends.batch_axis import BatchAxis, axis_size_for
from pyprob_like.execution.backends.greenlets import Divergence, Greenlets
from pyprob_like.execution.backends.tape import BatchedStatement
from pyprob_like.execution.backends.vectorized import VectorizedCall
from pyprob_like.execution.batch import Batch
from pyprob_like.execution.covariates import rows_by_shape
from pyprob_like.execution.interface import Assumption, Restart, Step
from pyprob_like.execution.program_runs import RecordedRun
from pyprob_like.primitives import Message
from pyprob_like.traces import COVARIATE, OBSERVE, SAMPLE, TRY, Site
from pyprob_like.traces.comparison import ACROSS_BATCH_SIZES, same_events, same_results, same_values

#: The share of a batch that is run again, and the fewest executions that are, in general and in a model's first audit.
_AUDITED_SHARE = 0.01
_MIN_AUDITED = 3
_MIN_AUDITED_ON_FIRST_USE = 8
#: One audit adds executions for at most this many sites that no audit has reached.
_MAX_NEW_SITES = 32
#: The time that the first audit of a slow simulator may take, and the fewest executions that it replays even so. One
#: would not do, because the last to write a shared variable reads back what it wrote.
_FIRST_AUDIT_SECONDS = 3.0
_MIN_AUDITED_IF_SLOW = 2
#: An audit of a simulator that was never timed ends after this long, if it has replayed its share of the batch.
_MAX_AUDIT_SECONDS = 5.0
#: How much of an execution that met the event limit is replayed. Shared state that makes a loop endless shows early.
_MAX_STEPS_OF_ENDLESS_LOOP = 5000
#: How many replays must agree with one another to rule out hidden randomness.
_REPEATABILITY_RUNS = 4
#: A program whose run differed alone must repeat itself in so many executions, for that not to count as its noise.
_EXECUTIONS_TO_RULE_OUT_NOISE = 8


def skipped_scan_steps(batch: Batch) -> bool:
    """Whether some execution of the batch was forked from the state of a scan."""
    return getattr(batch.executions, "skipped_scan_steps", False)


def has_run_programs(batch: Batch) -> bool:
    """Whether some execution of the batch has paused for a program."""
    return batch.programs is not None and bool(batch.programs.recorded)


def restart_after_divergence(batch: Batch, where: str, is_repeatable: bool) -> Restart:
    """Decide which assumption to give up, and what to tell the user, after a replay has differed at `where`.

    `is_repeatable` says whether replays that each ran alone agreed with one another.
    """
    name = batch.model.name
    if skipped_scan_steps(batch):
        return Restart(
            Assumption.SCAN_STATE_IS_COMPLETE,
            f"The simulator {name} cannot be forked from the state of its scan: a replay differed {where}. "
            "Most often the step changes something besides its state, such as a list or a variable outside it. Forks "
            "now replay from the start, which is slower. For full speed, keep all that changes in the state.",
        )
    if is_repeatable:
        return Restart(
            Assumption.REENTRANT,
            f"The simulator {name} shares state between executions: one that was replayed alone differed "
            f"{where}. It now runs one execution at a time, which is slower, and is no remedy if state carries "
            "over from one execution to the next. For full speed, keep its state in local variables. "
            "Model(..., reentrant=False) skips this check and this notice.",
        )
    return Restart(
        Assumption.REENTRANT,
        f"The simulator {name} does not repeat itself given the same draws: a replay differed {where}. It has "
        "randomness that bypasses sample, or carries state from one execution to the next. Shared state cannot be "
        "ruled out, so it now runs one execution at a time, which is slower. For full speed, draw through sample; "
        "or, if executions share nothing but a random generator, use Model(..., reentrant=True).",
    )


def _sample_size(num_executions: int, first_use: bool = False) -> int:
    """How many executions of a batch are run again."""
    return max(math.ceil(_AUDITED_SHARE * num_executions), _MIN_AUDITED_ON_FIRST_USE if first_use else _MIN_AUDITED)


# Interleaved executions.


def choose_executions(batch: Batch, log_weights: Array, audited_sites: set[Site]) -> Array:
    """Choose about 1% of a batch to audit: the heaviest executions, one that failed, and others at random.

    Executions that reached a site which is not among the `audited_sites` are added.
    """
    ended = np.array(sorted(batch.ended))
    count = _sample_size(len(ended), first_use=not audited_sites)
    chosen = set(ended[np.argsort(-log_weights[ended], kind="stable")[: math.ceil(count / 3)]].tolist())
    chosen.update(list(batch.failed)[:1])
    for ids in sorted(batch.journal.visitors(audited_sites).values(), key=len)[:_MAX_NEW_SITES]:
        # Take the first and the last, because the last to write a shared variable reads back what it wrote.
        chosen.update((int(ids[0]), int(ids[-1])))
    for i in batch.rng.permutation(ended)[:count].tolist():
        if len(chosen) < count:
            chosen.add(i)
    return np.array(sorted(chosen))


def replays_allowed(batch: Batch, at_once: int = 1) -> int:
    """How many executions an audit of this batch of a slow simulator may replay, in multiples of `at_once`."""
    timer = batch.model.run_timer
    if not timer.was_audited:
        # Executions that were ruled out may have stopped before the part of the simulator that shares state.
        timer.was_audited = bool(batch.returned) or any(e.site.kind == OBSERVE for e, _ in batch.journal.groups())
        affordable = int(_FIRST_AUDIT_SECONDS / (timer.seconds_per_run or 1))
        return min(max(affordable, _MIN_AUDITED_IF_SLOW), _MIN_AUDITED_ON_FIRST_USE)
    timer.replays_due += _AUDITED_SHARE * batch.size
    allowed = at_once * int(timer.replays_due / at_once)
    timer.replays_due -= allowed
    return allowed


def affordable_executions(batch: Batch, ids: Array, log_weights: Array) -> Array:
    """The heaviest of the chosen executions `ids`, as many as an audit of a slow simulator may replay."""
    count = max(replays_allowed(batch), _MIN_AUDITED_IF_SLOW if skipped_scan_steps(batch) else 0)
    return ids[np.argsort(-log_weights[ids], kind="stable")[:count]]


def audit_interleaved(fn: Callable[[], Any], batch: Batch, ids: Array, audited_sites: set[Site]) -> None:
    """Raise `Restart` unless each of the executions `ids` does the same alone. Add their sites to `audited_sites`."""
    ended, deadline = batch.ended, time.monotonic() + _MAX_AUDIT_SECONDS
    for count, (i, steps) in enumerate(zip(ids.tolist(), _histories(batch, ids), strict=True)):
        if count >= max(_MIN_AUDITED_IF_SLOW, _AUDITED_SHARE * batch.size) and time.monotonic() > deadline:
            return
        if i not in ended:  # It was stopped at the event limit.
            del steps[_MAX_STEPS_OF_ENDLESS_LOOP:]
        runs = () if batch.programs is None else batch.programs.recorded.get(i, ())
        if divergence := _divergence(fn, batch, i, steps, runs):
            is_repeatable = _is_repeatable_alone(fn, batch, steps, runs)
            if not is_repeatable and _has_only_exact_outputs(batch) and not skipped_scan_steps(batch):
                # A black box with a generator of its own is the usual kind, and nothing is wrong with it.
                raise Restart(Assumption.REENTRANT)
            raise restart_after_divergence(batch, divergence, is_repeatable)
        audited_sites.update(step.events.site for step in steps)


def audit_programs(fn: Callable[[], Any], batch: Batch) -> None:
    """Raise `Restart` if programs that repeat themselves alone did something else side by side.

    Those with noise of their own cannot be checked in this way, and pass.
    """
    timer = batch.model.run_timer
    if timer.were_programs_audited or batch.programs is None:
        return
    recorded = batch.programs.recorded
    # A run that hung is not waited for again. One that failed otherwise comes first, as a collision may be the cause.
    ids = [i for i, runs in recorded.items() if runs and not any(run.outcome.status < 0 for run in runs)]
    ids = sorted(ids, key=lambda i: i not in batch.failed)[:_EXECUTIONS_TO_RULE_OUT_NOISE]
    if len(ids) < _MIN_AUDITED_IF_SLOW:
        return
    timer.were_programs_audited, divergences = True, list[str]()
    for count, (i, steps) in enumerate(zip(ids, _histories(batch, np.array(ids)), strict=True)):
        if count >= _MIN_AUDITED_IF_SLOW and not divergences:
            return
        if divergence := _divergence(fn, batch, i, steps, None):
            divergences.append(divergence)
        if divergences and not _is_repeatable_alone(fn, batch, steps, None):
            return
    if len(divergences) >= min(2, len(ids) - 1):
        raise Restart(
            Assumption.REENTRANT,
            f"The programs of the simulator {batch.model.name} disturb each other: one that was run again alone led to "
            f"something else {divergences[0]}. Most often they write one file outside their own folders, or take a "
            "seed from the clock. They now run one at a time. To use every core, name their files by relative paths, "
            "and give them a seed.",
        )


def _histories(batch: Batch, ids: Array) -> list[list[Step]]:
    """The steps for replays of some executions. What would have followed the killing of one must not run now."""
    histories = batch.journal.history(ids)
    for i, steps in zip(ids.tolist(), histories, strict=True):
        if i in batch.ruled_out and steps:
            steps[-1] = steps[-1]._replace(reply=None)
    return histories


def _divergence(
    fn: Callable[[], Any], batch: Batch, i: int, steps: Sequence[Step], runs: Sequence[RecordedRun] | None
) -> str:
    """Replay execution `i` alone, with any recorded `runs`, and say where it differs. That is empty if it does not."""
    batch.model.run_timer.runs += not runs
    try:
        with closing(Greenlets(fn, interleave=False, rng=None)) as alone:
            _check_ending(batch, i, alone.replay(i, steps, runs))
    except Divergence as divergence:
        return str(divergence)
    return ""


def _has_only_exact_outputs(batch: Batch) -> bool:
    outputs = [events for events, _ in batch.journal.groups() if events.site.kind == OBSERVE]
    return bool(outputs) and all(isinstance(e.prior, Exact) and "tolerance" not in e.site.parameters for e in outputs)


def _check_ending(batch: Batch, i: int, last_message: Message) -> None:
    """Raise `Divergence` unless a replay of execution `i` returned the same value as it did, or failed as it did."""
    head, _, value = last_message
    if i in batch.returned:
        if head is not messages.RETURNED or not same_values(batch.returned[i], value):
            raise Divergence("at the return value", last_message)
    elif i in batch.failed:
        round_ = messages.as_round(last_message)
        if not (round_.failed or any(map(failures.invalid_rows, round_.paused))):
            raise Divergence(f"where it {batch.failed[i].reason}", last_message)


def _is_repeatable_alone(
    fn: Callable[[], Any], batch: Batch, steps: Sequence[Step], runs: Sequence[RecordedRun] | None
) -> bool:
    """Whether replays that each run alone agree with one another, up to where they leave the recording."""
    endings = []
    for _ in range(_MIN_AUDITED_IF_SLOW if batch.model.is_slow else _REPEATABILITY_RUNS):
        batch.model.run_timer.runs += not runs
        with closing(Greenlets(fn, interleave=False, rng=None)) as alone:
            try:
                head, params, value = alone.replay(0, steps, runs)
            except Divergence as divergence:
                head, params, value = divergence.message
            # Any two failures count as the same ending.
            endings.append(messages.snapshot((head[:3], params, True if head is messages.FAILED else value)))
        if len(endings) > 1 and not same_values(endings[0], endings[-1]):
            return False
    return True


# Vectorized executions.


def audit_vectorized(fn: Callable[[], Any], shared_lengths: Container[int], batch: Batch, log_weights: Array) -> None:
    """Raise unless the heaviest executions, and some others, do the same in a smaller call.

    A simulator that mixes rows gets a `SimulatorError`, since no way of running it would be right.
    """
    if not batch.returned:
        return
    returned = _of_one_call(batch, np.fromiter(batch.returned, dtype=np.int64))
    count = min(_sample_size(len(returned)), math.ceil(len(returned) / 2))
    heaviest = returned[np.argsort(-log_weights[returned])[: math.ceil(count / 3)]]
    others = batch.rng.choice(returned, count - len(heaviest))
    # The heaviest go last. Where weights tie it is execution 0, and in row 0 again it would hide a use of x[0].
    ids = np.resize([*others, *heaviest], axis_size_for(count, shared_lengths))
    statements = _recorded_statements(batch, ids)
    with closing(VectorizedCall(fn, BatchAxis(len(ids)), statements)) as call:
        recorded_results = [batch.returned[i] for i in ids.tolist()]
        if not call.diverged_at and same_results(recorded_results, call.results, ACROSS_BATCH_SIZES):
            return
        where = f"at {call.diverged_at}" if call.diverged_at else "at its end, or in its return value"
    if skipped_scan_steps(batch):
        raise restart_after_divergence(batch, where, is_repeatable=False)
    if not _is_repeatable_call(fn, call, statements):
        raise Restart(
            Assumption.REENTRANT,
            f"The simulator {batch.model.name} does not repeat itself given the same draws: a replay differed {where}. "
            "It has randomness that bypasses sample, or carries state from one call to the next, so its executions "
            "may not be independent. It now gets a call for each execution, which is far slower. For full speed, draw "
            "through sample; or, if each execution gets random numbers of its own, use Model(..., reentrant=True).",
        )
    raise SimulatorError(
        f"The executions of the vectorized simulator {batch.model.name} are not independent: in a call for "
        f"{len(ids):,} and not {batch.size:,}, the same draws led to something else {where}. The first axis of each "
        "draw runs over executions, and must stay first: join arrays with np.stack(..., axis=1). Look for a sum, "
        "mean, max, any or len along it; an index into it; a solver whose adaptive step all share (tighten its "
        "tolerances); and a loop that goes on until all are done (use rejection for that). If the cause is only "
        "rounding, as in a chaotic system, Model(..., reentrant=True) skips this check."
    ) from (call.failure and call.failure.cause)


def _of_one_call(batch: Batch, ids: Array) -> Array:
    """Those of the executions whose covariates have the shapes that the first one's have."""
    for events, values in batch.journal.groups():
        if events.site.kind == COVARIATE and values is not None:
            for rows, _ in rows_by_shape(values).values():
                if ids[0] in events.ids[rows]:
                    ids = ids[np.isin(ids, events.ids[rows])]
    return ids


def _recorded_statements(batch: Batch, ids: Array) -> list[BatchedStatement]:
    """The tape for a call whose rows repeat `ids`. It is read from the journal, which keeps every step of a scan."""
    statements = []
    for (events, values), rows, positions in batch.journal.lineage(ids):
        active = np.zeros(len(ids), dtype=bool)
        active[positions] = True
        # An execution that took no part in the statement is given the row of one that did.
        source_rows = np.full(len(ids), rows[0])
        source_rows[positions] = rows
        reply = values[source_rows] if values is not None and events.site.kind in (SAMPLE, OBSERVE, TRY) else None
        if values is not None and events.site.kind == COVARIATE:
            ((_, reply),) = rows_by_shape(values[source_rows]).values()
        statements.append(BatchedStatement(active, events.take(source_rows), reply))
    return statements


def _is_repeatable_call(fn: Callable[[], Any], first: VectorizedCall, statements: list[BatchedStatement]) -> bool:
    """Whether more calls with the same tape end as the `first` did."""
    for _ in range(_REPEATABILITY_RUNS - 1):
        with closing(VectorizedCall(fn, first.axis, statements)) as call:
            if first.pending is None or call.pending is None:
                agrees = first.pending is call.pending and same_results(first.results, call.results, ACROSS_BATCH_SIZES)
            else:
                agrees = same_events(first.pending, call.pending, first.tape.active, ACROSS_BATCH_SIZES)
        if not agrees:
            return False
    return True
