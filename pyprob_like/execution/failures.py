"""Find executions that cannot go on, and say what led there."""

import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pyprob_like.errors import SimulatorError, warn
from pyprob_like.execution.interface import Events, Failure, Limits, Step
from pyprob_like.traces import FACTOR, SAMPLE, Site, Traces

DISCARD_ADVICE = (
    'Fix the simulator or narrow its priors. To give such executions weight zero, use on_failure="discard" '
    "(--on-failure discard)."
)

_DRAWS_AT_EACH_END = 8


def invalid_rows(events: Events) -> dict[int, Failure]:
    """The executions whose parameters or log weight are invalid."""
    invalid = {}
    if events.prior is not None:
        for where, rule in reversed(events.prior.faults):
            for row in np.flatnonzero(where.reshape(len(events), -1).any(axis=1)):
                reason = f"reached {events.site} with {events.prior.take(row)!r}, but {rule}"
                invalid[int(events.ids[row])] = Failure(reason)
    elif events.site.kind == FACTOR and events.values is not None:
        for row in np.flatnonzero(~(events.values < np.inf)):
            reason = f"gave {events.site} the log weight {events.values[row]}, but it must be finite or minus infinity"
            invalid[int(events.ids[row])] = Failure(reason)
    return invalid


def endless(site: Site, limits: Limits) -> Failure:
    """The failure at the event limit."""
    return Failure(
        f"reached the limit of {limits.events:,} events in one execution, at {site}",
        remedy="Look for a loop that never ends. If executions really are this long, raise the limit with "
        "limits=Limits(events=...) (--max-events).",
    )


def inside_loop(failure: Failure) -> Failure:
    """A failure in a marked rejection loop. The try may be one of those that are only run to be forgotten."""
    remedy = "A failure inside rejection cannot be discarded. Catch it in draw, and let accept refuse that try."
    return failure._replace(remedy=failure.remedy or remedy)


def misplaced(what: object) -> Failure:
    """A marked rejection loop that holds more than draws and tags, or that an exception has left."""
    return Failure(
        f"reached {what} before a rejection loop had ended",
        remedy="Data and factors belong outside of rejection, and no exception may leave it.",
    )


def describe_error(error: BaseException) -> str:
    """The `Failure.reason` for an exception in a user's code."""
    package = str(Path(__file__).parents[1])
    frames = [(f.f_code, line) for f, line in traceback.walk_tb(error.__traceback__)]
    own = [(code, line) for code, line in frames if not code.co_filename.startswith(package)]
    where = "".join(f" (in {code.co_name}, {Path(code.co_filename).name} line {line})" for code, line in own[-1:])
    return f"raised {type(error).__name__}: {error}{where}"


def explain(model: str, failure: Failure, steps: Sequence[Step]) -> str:
    """What went wrong, and the draws that led there."""
    draws = [step for step in steps if step.events.site.kind == SAMPLE and step.reply is not None]
    skipped = len(draws) - 2 * _DRAWS_AT_EACH_END
    if skipped > 1:
        first, last = draws[:_DRAWS_AT_EACH_END], draws[-_DRAWS_AT_EACH_END:]
        lines = [*map(_show, first), f"... {skipped:,} more ...", *map(_show, last)]
    else:
        lines = list(map(_show, draws))
    past = "\n  ".join(["The draws that led there:", *lines]) if draws else "It had drawn nothing yet."
    return f"The simulator {model} {failure.reason}.\n{past}{failure.output}"


def warn_of_failures(failed: int, total: int, first: str | None) -> None:
    """Count discarded executions aloud."""
    if failed:
        warn(f"{failed:,} of {total:,} executions failed and were given weight zero. The first of them:\n{first}")


def all_failed(total: int, first: str | None) -> SimulatorError:
    return SimulatorError(f"All {total:,} executions failed. The first of them:\n{first}")


@dataclass
class FailureCount:
    """Over batches of simulated traces."""

    total: int = 0
    failed: int = 0
    first: str | None = None

    def add(self, traces: Traces, first: str | None) -> None:
        self.total += len(traces)
        self.failed += traces.failures
        self.first = self.first or first

    def warn(self) -> None:
        warn_of_failures(self.failed, self.total, self.first)


def _show(step: Step) -> str:
    count, value = step.events.counts[step.row], step.reply[0]
    text = np.array2string(value, threshold=12, separator=", ") if value.ndim else str(value)
    return f"{step.events.site.label}{f'[{count}]' if count else ''} = {text}"
