"""Executions in lockstep, as algorithms see them.

A `Simulator` opens the executions of a back end, and a `Batch` drives them. It adds what all back ends share: the
addresses of events, checks of parameters, the failure policy, the event limit and the journal. An algorithm only
supplies a `Controller`, which answers each round of events:

    with Batch(model, size, rng) as batch:
        batch.run(controller)
        traces = batch.traces()
        model.audit_batch(batch, log_weights)

`simulate_batch`, at the end of this module, is the simplest case: it answers every event from the prior.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal, NamedTuple, NoReturn, Self

import numpy as np

from pyprob_like.arrays import Array, stack_values
from pyprob_like.errors import ArgumentError, ProtocolError, ReplayError, SimulatorError
from pyprob_like.execution import failures
from pyprob_like.execution.covariates import CovariateDraws, GivenCovariates
from pyprob_like.execution.forecast import Forecast
from pyprob_like.execution.interface import (
    Answer,
    Assumption,
    DefaultInt,
    DrawsLocally,
    Events,
    Executions,
    Failure,
    Limits,
    Round,
)
from pyprob_like.execution.journal import Counters, Journal
from pyprob_like.execution.program_runs import ProgramRuns
from pyprob_like.execution.timing import RunTimer, TimedExecution
from pyprob_like.traces import COVARIATE, FACTOR, LOOP, OBSERVE, SAMPLE, TRY, Ending, Observations, Site, Traces
from pyprob_like.traces.tries import without_undone_tries

#: Takes the groups of events in a round, and gives the values with which to answer each group.
Controller = Callable[[Sequence[Events]], Sequence[Array]]
#: Takes a group of events, and gives the mask of the rows that are to stay paused.
Hold = Callable[[Events], Array]

#: After so many events, and each time that their total doubles, one execution is finished alone.
_EVENTS_BEFORE_RUNNING_ONE_ALONE = 250_000


class Simulator(ABC):
    """Anything whose executions can be controlled: a `Model` or a `RemoteModel`.

    It opens the `Executions` of each batch, audits batches, and remembers which `Assumption`s it has given up.
    """

    name: str = "simulator"
    on_failure: Literal["raise", "discard"] = "raise"
    limits: Limits = Limits()
    #: Whether executions may be interleaved. With None they are, and audits look for any harm that it does.
    reentrant: bool | None = None
    #: Whether a fork may start from the state of a `scan`.
    forks_from_scan_states = True
    #: Whether copies of it may run in several processes.
    allows_workers = True
    #: Our own seconds for each event of an execution that runs alone, which a timing leaves out.
    overhead_per_event = 1e-4
    #: What checks have found that makes every posterior unreliable. Each is a phrase, with advice.
    concerns: tuple[tuple[str, str], ...] = ()

    def _set_policy(self, on_failure: Literal["raise", "discard"], limits: Limits | None) -> None:
        """Check and store the failure policy and the limits that a user gave."""
        if on_failure not in ("raise", "discard"):
            raise ArgumentError(f'on_failure must be "raise" or "discard", not {on_failure!r}.')
        if not isinstance(limits, Limits | None):
            raise ArgumentError(f"limits must be a Limits, such as Limits(events=1_000_000), not {limits!r}.")
        self.on_failure, self.limits = on_failure, limits or self.limits

    @abstractmethod
    def open_executions(self, size: int, rng: np.random.Generator, forking: bool = False) -> Executions:
        """Open an empty set of executions, for ids below `size`.

        The simulator's own randomness is seeded from `rng`. The executions may be forked only with `forking`.
        """

    @abstractmethod
    def can_fork(self, size: int) -> bool:
        """Whether it can hold `size` paused executions at once, and copy them."""

    @property
    def runs_vectorized(self) -> bool:
        """Whether the executions of a batch can only move together, and cost little more than one."""
        return False

    @property
    def can_stop_early(self) -> bool:
        """Whether killing a paused execution spares the rest of its work."""
        return True

    @property
    def num_processes(self) -> int:
        """How many processes share the executions of one batch."""
        return 1

    @property
    def run_timer(self) -> RunTimer:
        """What is known of the simulator's cost. It is made on first use, as a subclass may skip `__init__`."""
        if "_run_timer" not in vars(self):
            vars(self)["_run_timer"] = RunTimer()
        timer: RunTimer = vars(self)["_run_timer"]
        return timer

    @property
    def seconds_per_run(self) -> float | None:
        """The simulator's own time for one whole execution, or None until `Runner.time_simulator` has measured it."""
        return self.run_timer.seconds_per_run

    @property
    def is_slow(self) -> bool:
        """Whether an execution is known to take 15 milliseconds or more."""
        return self.run_timer.is_slow

    @property
    def has_small_batches(self) -> bool:
        """Whether the simulator is slow, and the user has left the size of its batches open."""
        return self.is_slow and isinstance(self.limits.batch, DefaultInt)

    @property
    def identity(self) -> object:
        """The object under which to remember facts about the simulator, for as long as that lives."""
        return self

    @property
    def needs_trial(self) -> bool:
        """Whether a few executions should be run and audited before any real work."""
        return False

    def audit_batch(self, batch: "Batch", log_weights: Array) -> None:  # noqa: B027 - isolated executions need no audit
        """Raise `Restart` if the executions of a batch that has ended disturbed each other."""

    def audit_failure(self, batch: "Batch", culprit: int) -> None:  # noqa: B027
        """Raise `Restart` if this execution went wrong only because the others disturbed it."""

    def audit_replay(self, batch: "Batch", error: ReplayError) -> None:  # noqa: B027
        """Raise `Restart` if a replay may have differed only because of an `Assumption`."""

    def differentiable_program(self) -> Callable[[], Any] | None:
        """For gradients: a function that makes one execution by the Python statements, whose replies are tensors.

        Its statements have the names that they have in a batch. It is None if the simulator cannot compute in torch.
        """
        return None

    def code_digest(self) -> str:
        """A text that changes if the simulator is rewritten, as far as that can be told without running it."""
        return self.name

    def own_methods(self) -> dict[str, Any]:
        """By name, each `Method` that only this kind of simulator has, because it needs more than executions."""
        return {}

    def fingerprint(self) -> str | None:
        """A kind and a digest, with a space between them, which do not depend on the model's name or place.

        Two simulators with one kind and different digests are not written alike. None if nothing is known.
        """
        return None

    @contextmanager
    def kept_closed(self) -> Iterator[None]:
        """If the user has closed the simulator, close it again after a block that uses it."""
        yield

    def prepare_for_workers(self) -> None:  # noqa: B027
        """Make whatever checks are due before copies of the simulator run in other processes."""

    def drop_copy(self) -> None:  # noqa: B027
        """End any process that holds a copy of this one. Between calls, the user may change what it has copied."""

    def abort_executions(self) -> None:  # noqa: B027
        """Leave nothing running, after some work has ended in an error or Ctrl-C."""

    def give_up(self, assumption: Assumption) -> None:
        """Run all later executions without an assumption that has proved false."""
        if assumption is Assumption.REENTRANT:
            self.reentrant = False
        elif assumption is Assumption.COPIES_ARE_INDEPENDENT:
            self.allows_workers = False
        else:
            assert assumption is Assumption.SCAN_STATE_IS_COMPLETE
            self.forks_from_scan_states = False


class Batch:
    """`size` executions of a simulator, with ids from 0.

    It is a context manager, which ends every execution on exit. Only a batch made with `forking` can `fork`.
    """

    def __init__(self, model: Simulator, size: int, rng: np.random.Generator, forking: bool = False) -> None:
        self.model, self.size, self.rng, self._forking = model, size, rng, forking
        #: How many forks were replayed from their start.
        self.replays = 0
        self.journal = Journal(size)
        self.draw_covariates = CovariateDraws(size, rng)
        #: The executions that have ended, by id: with a value, with a failure, or killed with weight zero.
        self.returned: dict[int, Any] = {}
        self.failed: dict[int, Failure] = {}
        self.ruled_out: set[int] = set()
        #: For each execution, how many marked rejection loops it is inside.
        self.depths = np.zeros(size, dtype=np.int64)
        self._has_loops = False
        #: How many executions have started, how many events they have had, and the most that any one can have had.
        self._started = self._events_run = self._most_steps = 0
        self._note_local_draws: Callable[[Events], None] | None = None
        #: The ids of the executions that the next `resume` kills.
        self._stopping: list[Array] = []
        #: For each execution, how many events it has had: in all, and with each prefix.
        self._steps = np.zeros(size, dtype=np.int32)
        self._counts = Counters(size)
        #: The times of the batch's one execution, if the simulator is being timed.
        self._timed: TimedExecution | None = None
        if size == 1 and (recording := model.run_timer.recording) is not None:
            self._timed = TimedExecution()
            recording.append(self._timed)

    def __enter__(self) -> Self:
        self.executions = self.model.open_executions(self.size, self.rng, self._forking)
        #: The runs of programs, if the back end pauses for those.
        self.programs: ProgramRuns | None = getattr(self.executions, "programs", None)
        if self.programs is not None:
            self.programs.steps = self._steps
        return self

    def __exit__(self, exception_type: object, *exception: object) -> None:
        # The controller refers to this batch. With a cycle, the journal would stay until the next full collection.
        self._note_local_draws = None
        self.executions.close(hurry=exception_type is not None)

    def allow_local_draws(self, allows: Callable[[Site], bool], note: Callable[[Events], None] | None = None) -> None:
        """Let executions draw for themselves, if they can, at the statements that the controller leaves to the prior.

        The controller then never sees those events, but `note` gets them. This ends at the first marked rejection loop.
        The back end may outlive the batch, and keeps `allows`, which should therefore hold nothing large.
        """
        self._note_local_draws = note
        if isinstance(self.executions, DrawsLocally):
            self.executions.allow_local_draws(allows, self.rng)

    @property
    def has_costly_pauses(self) -> bool:
        """Whether it pays to foresee draws, because few executions share a round or each pause is a round trip."""
        return not self.model.run_timer.has_slow_events and getattr(self.executions, "has_costly_pauses", False)

    def set_forecast(self, forecast: Forecast) -> None:
        """Tell the back end, if it can use that, the forecast of the executions that start next."""
        if (set_forecast := getattr(self.executions, "set_forecast", None)) is not None:
            set_forecast(forecast)

    def start(self, ids: Array | None = None) -> list[Events]:
        """Start executions, by default all. Returns the events at which they pause."""
        ids = np.arange(self.size) if ids is None else ids
        self._started += len(ids)
        self.model.run_timer.runs += len(ids)
        return self._accept(self._move(self.executions.start, ids))

    def kill(self, ids: Array) -> None:
        """End paused executions with weight zero."""
        self.executions.kill(ids)
        self.ruled_out.update(ids.tolist())

    def resume(self, answers: Sequence[Answer]) -> list[Events]:
        """Answer some paused events. Returns the events that follow."""
        for events, values in answers:
            self.journal.add(events, values)
            if events.site.kind in (LOOP, TRY):
                # The answer to a try is whether to try again, so False leaves the loop.
                self.depths[events.ids] += 1 if events.site.kind == LOOP else values - 1
                if not self._has_loops and isinstance(self.executions, DrawsLocally):
                    self.executions.allow_local_draws(None, self.rng)
                self._has_loops = True
        if self._stopping:
            stopped = np.concatenate(self._stopping)
            self._stopping = []
            self.kill(stopped)
            answers = _answers_without(answers, stopped)
        return self._accept(self._move(self.executions.resume, answers))

    def _move(self, move: Callable[[Any], Round], argument: Any) -> Round:
        """Call the back end's `start` or `resume`, and time it if that is wanted."""
        if self._timed is None:
            return move(argument)
        with self._timed.timing_step():
            round_ = move(argument)
        self._timed.returned |= bool(round_.returned)
        return round_

    def stop_impossible(self, events: Events, log_weights: Array) -> None:
        """End the executions whose log weight is minus infinity, when these events are answered.

        What follows an impossible observation is a state that the simulator could never reach, and may well crash it.
        """
        if np.count_nonzero(impossible := log_weights == -np.inf):
            self.stop(events.ids[impossible])
            if self._timed is not None:
                self._timed.was_impossible = events.site.kind in (OBSERVE, FACTOR)

    def stop(self, ids: Array) -> None:
        """End executions when the events at which they are paused are answered."""
        if len(ids):
            self._stopping.append(ids)

    @property
    def ended(self) -> set[int]:
        """The ids of the executions that have returned, failed or been ruled out."""
        return {*self.returned, *self.failed, *self.ruled_out}

    def fork(self, paused: Sequence[Events], ancestors: Array) -> list[Events]:
        """Make execution i a copy of execution `ancestors[i]`, whether that is paused or has ended.

        An execution with offspring must be its own ancestor, so that only the extra offspring cost anything.
        `paused` are all unanswered events; the result replaces them.
        """
        children = np.flatnonzero(ancestors != np.arange(self.size))
        parents = ancestors[children]
        if (ancestors[parents] != parents).any():
            raise ValueError("An execution with offspring must be its own ancestor.")
        has_ended = np.zeros(self.size, dtype=bool)
        has_ended[list(self.ended)] = True
        running = ~has_ended[parents]
        self.executions.kill(children)
        try:
            self.replays += self.executions.fork(parents[running], children[running])
        except ReplayError as error:
            self.model.audit_replay(self, error)
            raise
        self.journal.fork(parents, children)
        self._counts.fork(parents, children)
        self._steps[children] = self._steps[parents]
        self.depths[children] = self.depths[parents]
        ended = [(i, int(ancestors[i])) for i in np.flatnonzero(has_ended[ancestors]).tolist()]
        self.returned = {i: self.returned[j] for i, j in ended if j in self.returned}
        self.failed = {i: self.failed[j] for i, j in ended if j in self.failed}
        self.ruled_out = {i for i, j in ended if j in self.ruled_out}
        forked = []
        for events in paused:
            row_of = np.full(self.size, -1)
            row_of[events.ids] = np.arange(len(events))
            ids = np.flatnonzero(row_of[ancestors] >= 0)
            if ids.size:
                forked.append(replace(events.take(row_of[ancestors[ids]]), ids=ids))
        return forked

    def run(self, controller: Controller) -> None:
        """Run every execution to its end."""
        self.advance(self.start(), controller)

    def advance(self, paused: list[Events], controller: Controller, hold: Hold | None = None) -> list[Events]:
        """Run every execution that has started until it ends or is to be held. Returns the events that are held."""
        held: list[Events] = []
        events_before, run_alone_after = self._events_run, _EVENTS_BEFORE_RUNNING_ONE_ALONE
        while True:
            paused = _set_aside(paused, hold, held)
            # Count executions, since nothing may be paused while a back end that holds few has more to start.
            if len(self.returned) + len(self.failed) + len(self.ruled_out) + sum(map(len, held)) == self._started:
                return held
            events_run = self._events_run - events_before
            if paused and events_run > run_alone_after and not self.model.runs_vectorized:
                paused = self._advance_one_alone(paused, controller, hold)
                run_alone_after = 2 * events_run
            else:
                paused = self._step(paused, controller)

    def _step(self, paused: Sequence[Events], controller: Controller) -> list[Events]:
        return self.resume([Answer(*pair) for pair in zip(paused, controller(paused), strict=True)])

    def _advance_one_alone(self, paused: list[Events], controller: Controller, hold: Hold | None) -> list[Events]:
        """Advance one execution alone, so that an endless loop meets the limit once and not a thousand times over."""
        chosen = paused[0].ids[0]
        waiting: list[Events] = []
        while True:
            paused = _set_aside(paused, lambda events: events.ids != chosen, waiting)
            paused = _set_aside(paused, hold, waiting)
            if not paused:
                return waiting
            paused = self._step(paused, controller)

    def traces(self, keep: Callable[[Site], bool] = lambda site: True, priors: Container[str] = ()) -> Traces:
        """The traces of a batch that has ended, at the sites to `keep`.

        Distributions are kept only for the kinds of statement in `priors`.
        """
        endings = np.full(self.size, Ending.RETURNED, dtype=np.int8)
        endings[list(self.failed)] = Ending.FAILED
        endings[list(self.ruled_out)] = Ending.RULED_OUT
        returned = stack_values([self.returned[i] for i in sorted(self.returned)])
        return Traces(self.journal.columns(keep, priors), endings, returned, self.model.name)

    def first_failure(self, among: Container[int] | None = None) -> str | None:
        """Explain the first failure in the batch, or the first `among` some ids. None means that there was none."""
        for i, failure in self.failed.items():
            if among is None or i in among:
                return self._explain(i, failure)
        return None

    def refuse_in_loop(self, ids: Array | list[int], what: object) -> None:
        """Raise if any of these executions, which have reached `what`, is inside a marked rejection loop."""
        if self._has_loops and (inside := np.flatnonzero(self.depths[ids])).size:
            self._raise(int(ids[inside[0]]), failures.unfinished_loop(what))

    def _accept(self, round_: Round) -> list[Events]:
        """Give events their addresses, and take out the executions that have ended or cannot go on."""
        if round_.drawn:
            self._accept_local_draws(round_.drawn)
        self._most_steps += 1
        if round_.returned or round_.failed:
            self.returned.update(round_.returned)
            self._fail(round_.failed)
            self.refuse_in_loop(list(round_.returned), "its end")
        paused = []
        for events in round_.paused:
            events.steps = self._steps[events.ids]
            events.counts = self._counts.advance(events.site.prefix, events.ids)
            self._steps[events.ids] = events.steps + 1
            self._events_run += len(events)
            if self._most_steps > self.model.limits.events:
                self._check_event_limit(events)
            if events.site.kind in (OBSERVE, COVARIATE, FACTOR):
                self.refuse_in_loop(events.ids, events.site)
            elif events.site.kind == TRY and not self.depths[events.ids].all():
                raise ProtocolError(f"The simulator {self.model.name} ended a try outside of any rejection loop.")
            if invalid := failures.invalid_rows(events):
                broken = np.isin(events.ids, list(invalid))
                self.journal.add(events.take(broken), None)
                self.executions.kill(events.ids[broken])
                self._fail(invalid)
                events = events.take(~broken)
            if len(events):
                paused.append(events)
        return paused

    def _accept_local_draws(self, drawn: Sequence[Answer]) -> None:
        """Give their addresses to the draws that executions have made by themselves, and record them."""
        for events, values in drawn:
            events.steps = events.steps + self._steps[events.ids]
            events.counts = events.counts + self._counts[events.site.prefix][events.ids]
            self.journal.add_sequences(events, values)
        for events, _ in drawn:
            lengths = np.bincount(events.ids, minlength=self.size).astype(np.int32)
            self._steps += lengths
            self._counts[events.site.prefix][:] += lengths
            self._events_run += len(events)
            self._most_steps += int(lengths.max())
            if self._note_local_draws is not None:
                self._note_local_draws(events)
        for events, _ in drawn if self._most_steps > self.model.limits.events else ():
            self._check_event_limit(events)

    def _check_event_limit(self, events: Events) -> None:
        if events.steps.max() >= self.model.limits.events:
            longest = int(events.ids[events.steps.argmax()])
            self._raise(longest, failures.at_event_limit(events.site, self.model.limits))

    def _fail(self, failed: dict[int, Failure]) -> None:
        """Apply the failure policy: raise at the first failure, or record those that may be discarded."""
        for i, failure in failed.items():
            failure = failures.inside_loop(failure) if self.depths[i] else failure
            if failure.remedy or self.model.on_failure == "raise":
                self.failed[i] = failure
                self._raise(i, failure)
            # The cause is dropped, because its traceback holds every frame of the execution.
            self.failed[i] = failure._replace(cause=None)

    def _raise(self, culprit: int, failure: Failure) -> NoReturn:
        """End the batch with an error. The audit comes first, since interleaving may be what broke the execution."""
        self.executions.kill(np.arange(self.size))
        self.model.audit_failure(self, culprit)
        advice = failure.remedy or ("" if failure.advice else failures.DISCARD_ADVICE)
        raise SimulatorError(f"{self._explain(culprit, failure)}\n{advice}".rstrip()) from failure.cause

    def _explain(self, culprit: int, failure: Failure) -> str:
        return failures.explain(self.model.name, failure, self.journal.history(np.array([culprit]))[0])


def _set_aside(paused: list[Events], hold: Hold | None, held: list[Events]) -> list[Events]:
    """Append the rows that `hold` selects to `held`, and return the other rows."""
    if hold is None:
        return paused
    moving = []
    for events in paused:
        rows = hold(events)
        count = np.count_nonzero(rows)
        if count:
            held.append(events if count == len(events) else events.take(rows))
        if count < len(events):
            moving.append(events.take(~rows) if count else events)
    return moving


def _answers_without(answers: Sequence[Answer], ids: Array) -> list[Answer]:
    """Leave the executions `ids` out of some answers."""
    remaining = []
    for events, values in answers:
        rows = ~np.isin(events.ids, ids)
        if rows.any():
            remaining.append(Answer(events.take(rows), values[rows]))
    return remaining


class Simulated(NamedTuple):
    """A batch of traces from the prior, and the explanation of its first failure if it had one."""

    traces: Traces
    first_failure: str | None


def answer_from_prior(batch: Batch, events: Events) -> Array:
    """Answer events as the simulator would by itself.

    A `sample`, an `observe` or a `covariate` gets a draw, a `tag` or a `factor` keeps its value, and a rejected try is
    repeated.
    """
    if events.site.kind == COVARIATE:
        return batch.draw_covariates(events)
    if events.prior is not None:
        return events.prior.draw(batch.rng)
    assert events.values is not None
    if events.site.kind == FACTOR:
        batch.stop_impossible(events, events.values)
    if events.site.kind == LOOP:
        return np.ones(len(events), dtype=bool)
    return ~events.values if events.site.kind == TRY else events.values


def run_forward(
    batch: Batch, design: Observations | None = None, answer: Callable[[Batch, Events], Array] = answer_from_prior
) -> None:
    """Run every execution of a batch to its end, by default from the prior. Covariates follow a `design`, if given."""
    given = None if design is None else GivenCovariates(design, batch.size)

    def answer_each(events: Events) -> Array:
        if given is not None and events.site.kind == COVARIATE:
            return given(events, events.counts)[0]
        return answer(batch, events)

    batch.run(lambda paused: list(map(answer_each, paused)))


def simulate_batch(
    model: Simulator,
    size: int,
    rng: np.random.Generator,
    design: Observations | None = None,
    answer: Callable[[Batch, Events], Array] = answer_from_prior,
) -> Simulated:
    """Draw latents and outputs alike, as `run_forward` does. This is a `Job` for a `Runner`."""
    with Batch(model, size, rng) as batch:
        if answer is answer_from_prior:
            batch.allow_local_draws(lambda site: site.kind in (SAMPLE, OBSERVE))
        run_forward(batch, design, answer)
        traces = without_undone_tries(batch.traces(priors=[SAMPLE]))
        model.audit_batch(batch, traces.log_factors)
    return Simulated(traces, batch.first_failure())
