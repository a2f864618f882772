"""The simulator's side of the batch extension, for a Python model.

A session runs one `Batch` as the controller's `Commands` direct, which gives it forks by replay and the audit for
shared state. It checks every command against the protocol's rules, and gathers the events into reports.
"""

import copy
import json
import time
from collections import deque
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from pyprob_like.arrays import Array, object_array, stack_values
from pyprob_like.distributions.base import LARGEST_COUNT
from pyprob_like.distributions.designs import CovariateType
from pyprob_like.errors import ProtocolError
from pyprob_like.execution import Answer, Batch, Events, Model
from pyprob_like.execution.covariates import rows_by_shape, stack_designs
from pyprob_like.remote.batch_codec import ABSENT, FAILURE, INTEGER, REAL, RETURN, TEXT, Commands, EventLayout, Report
from pyprob_like.remote.covariates import Offer, read_answer, value_types
from pyprob_like.text import listed
from pyprob_like.traces import COVARIATE, FACTOR, OBSERVE, TAG

#: The most executions that one session may have.
_MAX_SESSION_SIZE = 1 << 20
#: A report is sent after this long, or once it holds this many numbers, even if work remains.
_SECONDS_BETWEEN_REPORTS = 0.5
_MAX_REPORT_NUMBERS = 1 << 21


class ServerSession:
    """The executions of one controller's batch, in the server's process."""

    def __init__(self, model: Model, commands: Commands) -> None:
        _require(commands.size <= _MAX_SESSION_SIZE, f"a session has at most {_MAX_SESSION_SIZE:,} executions")
        _require(commands.timeout > 0 and commands.max_events > 0, "a session needs a timeout and max_events")
        self.token = commands.session
        self._size = commands.size
        # What to do about a failure is for the controller to say.
        self._model = copy.copy(model)
        vars(self._model).update(on_failure="discard", limits=replace(model.limits, events=commands.max_events))
        self._stack = ExitStack()
        #: The batch is opened by the first start, whose seed it takes.
        self._opened_batch: Batch | None = None
        #: The ids of all executions that were ever started or forked.
        self._used_ids: set[int] = set()
        #: For each paused execution, the group of events that it is in, and its row there.
        self._paused: dict[int, tuple[Events, int]] = {}
        self._unstarted: Array = np.zeros(0, dtype=np.int64)
        #: Answers from the controller that have not yet been passed to the batch.
        self._pending_answers: deque[Answer] = deque()
        self._writer = _ReportWriter()

    def close(self) -> None:
        self._stack.close()

    def execute(self, commands: Commands) -> Report:
        """Carry out the commands, as far as fits into one report, and return that report."""
        work = (commands.kill, commands.fork_parents, commands.start, commands.resume, commands.audit)
        _require(not (self._busy and any(map(len, work))), "new commands came before the last were reported")
        self._kill(commands.kill)
        self._fork(commands.fork_parents, commands.fork_children)
        self._start(commands.start, commands.seeds)
        self._resume(commands.resume, commands.values, commands.texts)
        self._advance()
        self._audit(commands.audit, commands.log_weights)
        interleaved = self._model.reentrant is not False
        return self._writer.take_report(self._capacity, forks=interleaved, audits=self._model.reentrant is None)

    @property
    def _capacity(self) -> int:
        return 1 if self._model.reentrant is False else _MAX_SESSION_SIZE

    @property
    def _busy(self) -> bool:
        """Whether earlier commands have left work to do."""
        return bool(len(self._unstarted) or self._pending_answers)

    @property
    def _batch(self) -> Batch:
        _require(self._opened_batch is not None, "no execution has been started")
        assert self._opened_batch is not None
        return self._opened_batch

    def _kill(self, ids: Array) -> None:
        paused_ids = [i for i in ids.tolist() if self._paused.pop(i, None)]
        if paused_ids:
            self._batch.kill(np.array(paused_ids))

    def _admit(self, ids: Array, taken_ids: Any) -> None:
        """Check that new executions have distinct ids that are not taken, and that there is room for them."""
        new_ids = set(ids.tolist())
        free = len(new_ids) == len(ids) and (ids < self._size).all() and new_ids.isdisjoint(taken_ids)
        _require(bool(free), "a new execution needs a free id below the session's size")
        _require(len(self._paused) + len(ids) <= self._capacity, "there are more executions than the capacity")
        self._used_ids |= new_ids

    def _fork(self, parents: Array, children: Array) -> None:
        _require(len(parents) == len(children), "each fork needs a child")
        if len(parents):
            _require(self._paused.keys() >= set(parents.tolist()), "only a paused execution can be forked")
            self._admit(children, self._paused)
            ancestors = np.arange(self._size)
            ancestors[children] = parents
            groups = [events.take(rows) for events, rows, _ in self._take_paused(list(self._paused))]
            for events in self._batch.fork(groups, ancestors):
                self._pause(events)

    def _start(self, ids: Array, seeds: Array) -> None:
        _require(len(ids) == len(seeds), "each start needs a seed")
        if len(ids):
            self._admit(ids, self._used_ids)
            self._unstarted = ids
            if self._opened_batch is None:
                batch = Batch(self._model, self._size, np.random.default_rng(seeds[0]), forking=True)
                self._opened_batch = self._stack.enter_context(batch)

    def _resume(self, ids: Array, values: Array, texts: list[str]) -> None:
        """Cut the flat `values` into an answer for each paused execution, and queue those for `_advance`."""
        groups = self._take_paused(ids.tolist())
        widths = np.zeros(len(ids), dtype=np.int64)
        covariate_types: dict[int, CovariateType] = {}
        for events, rows, positions in groups:
            if events.site.kind == COVARIATE:
                covariate_types.update(zip(positions.tolist(), value_types(events.take(rows)), strict=True))
            else:
                widths[positions] = np.prod(events.site.shape)
        # A covariate's answer tells its own width, so where one starts is known only after those before it.
        designs, starts, covariates_width = {}, widths.cumsum(), 0
        for position, value_type in sorted(covariate_types.items()):
            design = designs[position] = read_answer(value_type, values[starts[position] + covariates_width :], texts)
            widths[position] = design.ndim + design.size
            covariates_width += design.ndim + design.size
        _require(widths.sum() == len(values), f"there must be {widths.sum():,} values, not {len(values):,}")
        starts = widths.cumsum() - widths
        for events, rows, positions in groups:
            if events.site.kind == COVARIATE:
                answers = stack_designs([designs[position] for position in positions.tolist()])
                self._pending_answers.append(Answer(events.take(rows), answers))
                continue
            answers = values[starts[positions, None] + np.arange(widths[positions[0]])].reshape(
                len(rows), *events.site.shape
            )
            is_valid = ~np.isinf(answers) if events.site.allows_nan else np.isfinite(answers)
            _require(bool(is_valid.all()), "values must be finite")
            if events.prior is None:
                answers = answers != 0
            elif events.prior.discrete:
                answers = np.clip(answers, -LARGEST_COUNT, LARGEST_COUNT).astype(np.int64)
            self._pending_answers.append(Answer(events.take(rows), answers))

    def _take_paused(self, ids: list[int]) -> list[tuple[Events, Array, Array]]:
        """Remove `ids` from the paused executions, and return them by group of events.

        Each group comes with the rows of those executions in it, and their positions in `ids`.
        """
        groups: dict[int, tuple[Events, list[int], list[int]]] = {}
        for position, i in enumerate(ids):
            _require(i in self._paused, "only a paused execution can be resumed")
            events, row = self._paused.pop(i)
            _, rows, positions = groups.setdefault(id(events), (events, [], []))
            rows.append(row)
            positions.append(position)
        return [(events, np.array(rows), np.array(positions)) for events, rows, positions in groups.values()]

    def _advance(self) -> None:
        """Do the queued work in growing slices, so that even a slow simulator reports about twice a second."""
        until = time.monotonic() + _SECONDS_BETWEEN_REPORTS
        slice_size = 1
        while self._busy and time.monotonic() < until and self._writer.number_count < _MAX_REPORT_NUMBERS:
            began = time.monotonic()
            if len(self._unstarted):
                ids, self._unstarted = np.split(self._unstarted, [slice_size])
                self._report_events(ids, self._batch.start(ids))
            else:
                events, values = self._pending_answers.popleft()
                if len(events) > slice_size:
                    now, later = np.split(np.arange(len(events)), [slice_size])
                    self._pending_answers.appendleft(Answer(events.take(later), values[later]))
                    events, values = events.take(now), values[now]
                else:
                    slice_size = 0  # The next group may be at a slower statement.
                self._report_events(events.ids, self._batch.resume([Answer(events, values)]))
            quick = time.monotonic() - began < _SECONDS_BETWEEN_REPORTS / 16
            slice_size = max(1, min(8 * slice_size, self._size) if quick else slice_size)

    def _report_events(self, ids: Array, paused: list[Events]) -> None:
        """Report what became of the executions `ids`, running them on past events that need no answer."""
        batch = self._batch
        while paused:
            answers = []
            for events in paused:
                if events.sources is not None:
                    self._offer(events)
                    continue
                self._writer.add_events(events)
                if events.site.kind in (TAG, FACTOR):
                    assert events.values is not None
                    answers.append(Answer(events, events.values))
                else:
                    self._pause(events)
            paused = batch.resume(answers) if answers else []
        if returned := [i for i in ids.tolist() if i in batch.returned]:
            self._writer.add_values(
                EventLayout(RETURN), np.array(returned), stack_values([batch.returned[i] for i in returned])
            )
        if failed := [i for i in ids.tolist() if i in batch.failed]:
            reasons = [f"it {batch.failed[i].reason}. {batch.failed[i].advice}".removesuffix(". ") for i in failed]
            self._writer.add(EventLayout(FAILURE, form=TEXT), np.array(failed), [], reasons)

    def _offer(self, events: Events) -> None:
        """Draw covariates from their functions or lists, report those values, and pause."""
        drawn, types = self._batch.draw_covariates(events), value_types(events)
        offers = object_array([None] * len(events))
        for shape, (rows, designs) in rows_by_shape(drawn).items():
            for value_type in dict.fromkeys(types[row] for row in rows):
                chosen = np.array([types[row] == value_type for row in rows])
                layout = EventLayout(COVARIATE, events.site.prefix, events.site.label, waits=True, shape=shape)
                ids, values = events.ids[rows[chosen]], designs[chosen]
                if value_type.kind == "O":
                    texts = list(map(json.dumps, values.reshape(len(ids), -1).tolist()))
                    self._writer.add(layout._replace(form=TEXT).with_categories(value_type.categories), ids, [], texts)
                else:
                    self._writer.add_values(layout, ids, values.astype(float) if value_type.kind == "f" else values)
                offers[rows[chosen]] = object_array([Offer(np.asarray(value), value_type) for value in values])
        self._pause(replace(events, sources=offers))

    def _pause(self, events: Events) -> None:
        self._paused.update((i, (events, row)) for row, i in enumerate(events.ids.tolist()))

    def _audit(self, ids: Array, log_weights: Array) -> None:
        _require(len(ids) == len(log_weights), "each audited execution needs a log weight")
        if len(ids):
            _require(not self._paused and not self._busy, "an audit comes when all executions have ended")
            _require(self._used_ids >= set(ids.tolist()), "only an execution that was started can be audited")
            priority = np.full(self._size, -np.inf)
            priority[ids] = log_weights
            self._model.audit_batch(self._batch, priority)


class _ReportWriter:
    """Gathers events into the next report, and declares each site the first time that it is met."""

    def __init__(self) -> None:
        self._site_indices: dict[EventLayout, int] = {}
        self._clear()

    def _clear(self) -> None:
        self._report = Report()
        #: How many numbers the next report holds so far.
        self.number_count = 0
        #: The pieces of the next report's `executions`, `site_indices` and `data`.
        self._columns: tuple[list[Array], ...] = ([], [], [])

    def add_events(self, events: Events) -> None:
        """Add a group of events at one statement."""
        site, prior = events.site, events.prior
        if site.kind == OBSERVE and (axes := [axis for axis in events.labels or () if axis.has_true_labels]):
            self._report.notice = self._report.notice or (
                f"its output {site.label!r} has labels, which the protocol does not carry. Data are paired with it by "
                f"position, so give them in the order {' by '.join(listed(map(repr, axis.texts)) for axis in axes)}."
            )
        parameter_values = [] if prior is None else list(prior.given)
        parameters = tuple(zip(site.parameters, (array.shape[1:] for array in parameter_values), strict=True))
        waits = site.kind not in (TAG, FACTOR)
        layout = EventLayout(site.kind, site.prefix, site.name or "", site.control, waits, site.family, parameters)
        if events.values is None:
            self.add(layout, events.ids, parameter_values)
        else:
            self.add_values(layout, events.ids, events.values, parameter_values)

    def add_values(self, layout: EventLayout, ids: Array, values: Array, parameters: list[Array] | None = None) -> None:
        """Add events that carry values: as numbers if they are numeric, and otherwise as JSON."""
        if values.dtype != object:
            form = REAL if values.dtype.kind == "f" else INTEGER
            self.add(layout._replace(form=form, shape=values.shape[1:]), ids, [*(parameters or ()), values])
        elif layout.kind == RETURN and all(value is None for value in values):
            self.add(layout._replace(form=ABSENT), ids, [])
        else:
            self.add(layout._replace(form=TEXT), ids, [], list(map(_as_json, values)))

    def add(self, layout: EventLayout, ids: Array, arrays: list[Array], texts: list[str] | None = None) -> None:
        """Add an event for each of `ids`. The `arrays` have a row for each, and are in the layout's order."""
        if layout not in self._site_indices:
            self._site_indices[layout] = len(self._site_indices)
            self._report.sites.append(layout)
        data = np.concatenate([np.zeros((len(ids), 0)), *(array.reshape(len(ids), -1) for array in arrays)], axis=1)
        pieces = (ids, np.full(len(ids), self._site_indices[layout]), data.ravel())
        for column, piece in zip(self._columns, pieces, strict=True):
            column.append(piece)
        self._report.texts.extend(texts or ())
        self.number_count += data.size

    def take_report(self, capacity: int, forks: bool, audits: bool) -> Report:
        """Return the report of all that was added since the last one."""
        executions, indices, data = (np.concatenate([np.zeros(0), *column]) for column in self._columns)
        report = replace(self._report, executions=executions, site_indices=indices, data=data)
        self._clear()
        return replace(report, capacity=capacity, forks=forks, audits=audits)


def _as_json(value: Any) -> str:
    """Encode a value as JSON. Whatever JSON cannot hold is sent as its repr."""
    try:
        return json.dumps(
            value, default=lambda unknown: unknown.tolist() if hasattr(unknown, "tolist") else repr(unknown)
        )
    except (TypeError, ValueError):
        return json.dumps(repr(value))


def _require(condition: bool, rule: str) -> None:
    """Raise a `ProtocolError` that states the `rule`, unless the condition holds."""
    if not condition:
        raise ProtocolError(f"protocol error: {rule}")
