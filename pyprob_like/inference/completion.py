"""Run the rest of the simulator for traces that stop at their last controlled draw, once something of it is needed."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ArgumentError, InferenceError, warn
from pyprob_like.execution import Simulator
from pyprob_like.inference.target import Target
from pyprob_like.inference.weighted_traces import WeightedTraces
from pyprob_like.parallel import Runner, child_seed
from pyprob_like.progress import progress_bar
from pyprob_like.text import listed
from pyprob_like.traces import Ending, Observations, Traces

#: An export runs the simulator unasked if that is expected to take no more seconds than this.
_MOST_SECONDS_UNASKED = 60
#: A simulator whose first run took longer is not run again just to be timed.
_MOST_SECONDS_TO_TIME = 2
#: Executions that fail are tried so many times at most, and so many times even if no more of them succeed.
_MOST_TRIES, _FEWEST_TRIES = 100, 3


@dataclass(frozen=True)
class Deferred:
    """The names that a posterior lacks until its simulator is run, with "(return)" for the return value."""

    names: tuple[str, ...]
    model: Simulator | None = None
    #: How long its first run took, which is an upper bound: that run pays for imports too.
    first_run_seconds: float = np.inf

    def is_quick(self, traces: WeightedTraces, observations: Observations) -> bool:
        """Whether the simulator is at hand, and completing these traces is worth doing unasked."""
        if self.model is None or len(traces) * self.first_run_seconds <= _MOST_SECONDS_UNASKED:
            return self.model is not None
        if self.model.seconds_per_run is None and self.first_run_seconds > _MOST_SECONDS_TO_TIME:
            return False
        runner, target = Runner(self.model, 1), Target(self.model, observations).unscored()
        with self.model.kept_closed():
            runner.supervise(partial(runner.time_simulator, target.job(partial(_run_some, traces))))
        seconds = self.model.seconds_per_run
        return self.model.runs_vectorized or len(traces) * (seconds or 0) <= _MOST_SECONDS_UNASKED

    def require_model(self) -> Simulator:
        if self.model is None:
            raise ArgumentError(
                f"Only the simulator can compute {listed(map(repr, self.names))}, and this posterior does not have it "
                "at hand. Give it, as in posterior.complete(model=model)."
            )
        return self.model


def completed(
    target: Target, traces: WeightedTraces, seed: np.random.SeedSequence, progress: bool | None, runner: Runner
) -> WeightedTraces:
    """Run each trace of non-zero weight to its end, with the draws that it has. The target counts the executions.

    The network has learned from executions that succeeded, so its draws already allow for the chance of that. One that
    fails is therefore tried again with other noise, and keeps its weight even if it never succeeds.
    """
    pending = np.flatnonzero(traces.log_weights > -np.inf)
    unfinished = Traces(traces.columns, np.full(len(traces), Ending.FAILED, np.int8), traces.returned[:0], traces.model)
    parts: list[Traces] = [unfinished]
    rows, total = np.arange(len(traces)), len(pending)
    with progress_bar("Running the simulator", total, progress, partial(runner.expected_seconds, total)) as update:
        runner.try_out(target.job(partial(_run_some, traces.copies(pending[:_MOST_TRIES]))))
        runner.announce_if_long(total, "posterior.resample(200) would need 200.", "Each sample needs a run. ")
        for attempt in range(_MOST_TRIES):
            size, succeeded = runner.batch_size(len(pending)), []
            batches = traces.copies(pending).split(size)
            jobs = ((target.job(partial(_run_to_end, batch)), len(batch)) for batch in batches)
            for index, ((part, is_complete), statistics) in enumerate(runner.run_each(jobs, child_seed(seed, attempt))):
                target.record(statistics)
                succeeded.append(pending[index * size + np.flatnonzero(is_complete)])
                rows[succeeded[-1]] = sum(map(len, parts)) + np.flatnonzero(is_complete)
                parts.append(part)
                update(total - len(pending) + sum(map(len, succeeded)), "")
            pending = np.setdiff1d(pending, np.concatenate(succeeded))
            if not len(pending) or (attempt + 1 >= _FEWEST_TRIES and not sum(map(len, succeeded))):
                break
    cause = target.statistics.first_failure or "It made other draws, or emitted other outputs, than the posterior has."
    if len(pending) == total:
        raise InferenceError(f"The simulator {target.model.name} could complete none of the samples. {cause}")
    if len(pending):
        warn(
            f"The simulator could not complete {len(pending):,} of {total:,} samples, whose values are masked. {cause}"
        )
    return WeightedTraces.of(Traces.concatenate(parts).take(rows), traces.log_weights)


def _run_some(traces: WeightedTraces, target: Target, size: int, rng: np.random.Generator) -> None:
    _run_to_end(traces.copies(np.arange(size) % len(traces)), target, size, rng)


def _run_to_end(traces: WeightedTraces, target: Target, size: int, rng: np.random.Generator) -> tuple[Traces, Array]:
    """Replay the traces, and tell which have finished with just the controlled draws that they had."""
    replayed = target.replay(traces, seed=rng, check=False).values_only(target.statistics.report.imputed)
    is_complete = replayed.log_weights > -np.inf
    for site in traces.columns | replayed.columns:
        if site.control and site.label not in target.observations:
            before, after = (
                np.bincount(part.columns[site].traces, minlength=size) if site in part.columns else 0
                for part in (traces, replayed)
            )
            is_complete &= before == after
    return replayed, is_complete
