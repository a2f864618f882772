"""Find the executions that cannot go on, and say what led there.

An execution fails if it raises, gives a statement invalid parameters, meets the event limit or misuses a rejection
loop. `Batch` applies the failure policy, and this module supplies the words: the `Failure` for each cause, the draws
that led to it, and the warning that counts discarded executions.
"""

import selectors
import subprocess
import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pyprob_like.distributions import Exact
from pyprob_like.errors import SimulatorError, warn
from pyprob_like.execution.interface import Events, Failure, Limits, Step
from pyprob_like.programs.running import ProgramError, quoted
from pyprob_like.traces import COVARIATE, FACTOR, SAMPLE, Site, Traces
from pyprob_like.traces.observations import ALLOW_NAN_ADVICE

DISCARD_ADVICE = (
    'Fix the simulator or narrow its priors. To give such executions weight zero, use on_failure="discard" '
    "(--on-failure discard)."
)
_UNDEFINED_ADVICE = f"{ALLOW_NAN_ADVICE} Giving such executions weight zero is right only if the datum is a number."

#: The explanation of a long execution shows this many of its first draws, and as many of its last.
_DRAWS_AT_EACH_END = 8
#: A child's failure is looked for among so many of the exceptions that led to one.
_MAX_CHAINED_ERRORS = 8


def invalid_rows(events: Events) -> dict[int, Failure]:
    """A failure, by id, for each execution whose parameters or log weight are invalid."""
    invalid = {}
    if events.prior is not None:
        # In reverse, so that the first rule that a row breaks is the one reported.
        for where, rule in reversed(events.prior.faults):
            for row in np.flatnonzero(where.reshape(len(events), -1).any(axis=1)):
                prior = events.prior.take(row)
                is_undefined = isinstance(prior, Exact) and not prior.allows_nan and np.isnan(prior.given[0]).any()
                reason = f"reached {events.site} with {prior!r}, but {rule}"
                invalid[int(events.ids[row])] = Failure(reason, advice=_UNDEFINED_ADVICE if is_undefined else "")
    elif events.site.kind == FACTOR and events.values is not None:
        for row in np.flatnonzero(~(events.values < np.inf)):
            reason = f"gave {events.site} the log weight {events.values[row]}, but it must be finite or minus infinity"
            invalid[int(events.ids[row])] = Failure(reason)
    return invalid


def at_event_limit(site: Site, limits: Limits) -> Failure:
    """The failure of an execution that has reached the limit on its number of events."""
    return Failure(
        f"reached the limit of {limits.events:,} events in one execution, at {site}",
        remedy="Look for a loop that never ends. If executions really are this long, raise the limit with "
        "limits=Limits(events=...) (--max-events). Noise from pp.Random(record=False) or the like does not count.",
    )


def inside_loop(failure: Failure) -> Failure:
    """Forbid discarding a failure in a marked rejection loop, whose try may be an extra one that no trace keeps."""
    remedy = "A failure inside rejection cannot be discarded. Catch it in draw, and let accept refuse that try."
    return failure._replace(remedy=failure.remedy or remedy)


def unfinished_loop(what: object) -> Failure:
    """The failure of a marked rejection loop that holds more than draws and tags, or that an exception has left."""
    return Failure(
        f"reached {what} before a rejection loop had ended",
        remedy="Data, covariates and factors belong outside of rejection, and no exception may leave it.",
    )


class ExecutionFailed(Exception):
    """Ends an execution with a `Failure` that was found elsewhere, which is its one argument."""


def failure_of(error: BaseException) -> Failure:
    """The failure of an execution that raised an exception. If a child's failure led to that, its output is shown."""
    if isinstance(error, ExecutionFailed):
        failure: Failure = error.args[0]
        return failure
    if isinstance(error, ProgramError):
        return Failure(error.reason, None, error.output, error.remedy)
    link: BaseException | None = error
    for _ in range(_MAX_CHAINED_ERRORS):
        if isinstance(link, subprocess.CalledProcessError | subprocess.TimeoutExpired):
            printed = quoted("standard error", link.stderr) or quoted("standard output", link.output)
            return Failure(describe_error(error), error, printed)
        link = link and (link.__cause__ or link.__context__)
    return Failure(describe_error(error), error)


def describe_error(error: BaseException) -> str:
    """The `Failure.reason` for an exception in a user's code."""
    return f"raised {type(error).__name__}: {error}{where_raised(error)}"


def where_raised(error: BaseException) -> str:
    """The innermost line of a traceback that is not in this package or in `subprocess`, as " (in f, a.py line 3)"."""
    others = (str(Path(__file__).parents[1]), subprocess.__file__, selectors.__file__)
    frames = [(frame.f_code, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    user_frames = [(code, line) for code, line in frames if not code.co_filename.startswith(others)]
    if not user_frames:
        return ""
    code, line = user_frames[-1]
    return f" (in {code.co_name}, {Path(code.co_filename).name} line {line})"


def explain(model: str, failure: Failure, steps: Sequence[Step]) -> str:
    """Say what went wrong in an execution, and list the draws that led there."""
    draws = [step for step in steps if step.events.site.kind in (SAMPLE, COVARIATE) and step.reply is not None]
    skipped = len(draws) - 2 * _DRAWS_AT_EACH_END
    if skipped > 1:
        first, last = draws[:_DRAWS_AT_EACH_END], draws[-_DRAWS_AT_EACH_END:]
        lines = [*map(_format_draw, first), f"... {skipped:,} more ...", *map(_format_draw, last)]
    else:
        lines = list(map(_format_draw, draws))
    past = "\n  ".join(["The draws that led there:", *lines]) if draws else "It had drawn nothing yet."
    advice = f"\n{failure.advice}" if failure.advice else ""
    return f"The simulator {model} {failure.reason}.\n{past}{failure.output}{advice}"


def warn_of_failures(failed: int, total: int, first: str | None) -> None:
    """Warn of how many executions were discarded, if any were. `first` explains the first of them."""
    if failed:
        warn(f"{failed:,} of {total:,} executions failed and were given weight zero. The first of them:\n{first}")


def all_failed(total: int, first: str | None) -> SimulatorError:
    """The error for a run in which every execution failed. `first` explains the first of them."""
    return SimulatorError(f"All {total:,} executions failed. The first of them:\n{first}")


@dataclass
class FailureCount:
    """A running count of the failures in batches of simulated traces, with the explanation of the first."""

    total: int = 0
    failed: int = 0
    first: str | None = None

    def add(self, traces: Traces, first: str | None) -> None:
        self.total += len(traces)
        self.failed += traces.failures
        self.first = self.first or first

    def warn(self) -> None:
        warn_of_failures(self.failed, self.total, self.first)


def _format_draw(step: Step) -> str:
    """Show a draw as in "x[3] = 0.5"."""
    count, value = step.events.counts[step.row], step.reply[0]
    text = np.array2string(value, threshold=12, separator=", ") if np.ndim(value) else str(value)
    return f"{step.events.site.label}{f'[{count}]' if count else ''} = {text}"
