"""What stands between simulators and algorithms: start, resume, fork and kill, on whole batches.

A back end implements `Simulator` and `Executions`. Algorithms use them through `Batch`, which adds everything that
is the same for all back ends.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.distributions import Distribution
from pyprob_like.errors import ArgumentError, ReplayError, require_count
from pyprob_like.traces import Site

if TYPE_CHECKING:
    from pyprob_like.execution.batch import Batch

_UNNUMBERED = np.empty(0, dtype=np.int32)


class _Usual(int):
    """A limit that the user did not give."""


@dataclass(frozen=True)
class Limits:
    """Bounds on a simulator's executions."""

    #: Statements in one execution. Reaching it is an error under either failure policy.
    events: int = 50_000
    #: Executions in one batch. They are all in memory at once, and a batch is one worker's unit of work.
    #: By default 1,024; or 2,048 for fibers, and 4,096 for a vectorized model.
    batch: int = _Usual(1024)
    #: Bytes in one message from a remote simulator, and values in one of its arrays.
    message: int = 2**28
    tensor: int = 2**24

    def __post_init__(self) -> None:
        for name in ("events", "batch", "message", "tensor"):
            if not isinstance(given := getattr(self, name), _Usual):
                object.__setattr__(self, name, require_count(f"Limits.{name}", given))

    def _with_usual_batch(self, size: int) -> "Limits":
        return replace(self, batch=_Usual(size)) if isinstance(self.batch, _Usual) else self


@dataclass(slots=True)
class Events:
    """Executions that are paused at one site: a row each."""

    site: Site
    ids: Array
    #: The distributions of a `sample` or an `observe`, as a batch.
    prior: Distribution | None = None
    #: The values of a `tag` or a `factor`, or those written into an `observe` (NaN where missing). For a marked
    #: rejection loop, its `extra_tries` and `extra_loops`; and for each try, whether it is accepted.
    values: Array | None = None
    #: As in `Column`. `Batch` fills these in.
    steps: Array = field(default_factory=lambda: _UNNUMBERED)
    counts: Array = field(default_factory=lambda: _UNNUMBERED)
    #: If some row of a `sample` has an `InlineProposal`: that or None, for each.
    proposals: Array | None = None

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, rows: Array) -> "Events":
        prior = None if self.prior is None else self.prior.take(rows)
        values = None if self.values is None else self.values[rows]
        proposals = None if self.proposals is None else self.proposals[rows]
        steps, counts = (own if own is _UNNUMBERED else own[rows] for own in (self.steps, self.counts))
        return Events(self.site, self.ids[rows], prior, values, steps, counts, proposals)

    @property
    def dist(self) -> Distribution:
        """`prior`, for code that handles only `sample` and `observe`."""
        assert self.prior is not None
        return self.prior


class Answer(NamedTuple):
    """The values, shape (n, *site.shape), with which paused executions go on."""

    events: Events
    values: Array


class Failure(NamedTuple):
    """Why an execution ended without a result. `reason` continues the sentence "The simulator ..."."""

    reason: str
    cause: BaseException | None = None
    #: The last that the simulator printed.
    output: str = ""
    #: What to do about a failure that no policy may discard.
    remedy: str = ""


@dataclass(slots=True)
class Round:
    """What became of the executions that moved. Each is in exactly one of these."""

    paused: list[Events] = field(default_factory=list)
    returned: dict[int, Any] = field(default_factory=dict)
    failed: dict[int, Failure] = field(default_factory=dict)


class Step(NamedTuple):
    """One event of one execution, as a row of `events`. `reply` is its answer's row, shape (1, ...), if it had one."""

    events: Events
    row: int
    reply: Any


class Executions(Protocol):
    """A set of paused executions, numbered by the caller.

    An execution reports one event at a time and gets an answer to each. A back end that has no need of some answer
    may run ahead, and hand over the events that it has queued in later rounds. One that can hold only a few
    executions starts the others as those end. So a round need not mention every execution, and resuming with no
    answers asks for whatever has happened since.
    """

    def start(self, ids: Array) -> Round:
        """Run new executions to their first event."""

    def resume(self, answers: Sequence[Answer]) -> Round:
        """Run some paused executions to their next event. The others stay paused."""

    def fork(self, parents: Array, children: Array) -> int:
        """Make each child a copy of its parent, paused at the same event, if the simulator `can_fork`.

        Returns how many of them it had to replay from their start.
        """

    def kill(self, ids: Array) -> None:
        """End executions without a result. Those that have ended already are passed over."""

    def close(self, hurry: bool = True) -> None:
        """Kill every execution and release what they hold. Without `hurry`, another batch may well follow."""


class Assumption(Enum):
    """What is taken to be true of a simulator, for speed, until its executions show otherwise."""

    #: Executions can be interleaved in one process without disturbing each other.
    REENTRANT = auto()
    #: The state of a `scan` holds all that its steps change, so a fork can start from that state.
    SCAN_STATE_IS_COMPLETE = auto()
    #: No `sample` has a proposal written into it.
    NO_INLINE_PROPOSALS = auto()


class Restart(Exception):
    """An assumption has proved false, so the work that relied on it must start over without it.

    Args:
        assumption: What the simulator must give up.
        notice: The warning for the user, if the change costs them something.
        may_be_transient: Whether the cause may lie outside the simulator, as when a process is killed. The batch is
            then run once more before anything is given up.
    """

    def __init__(self, assumption: Assumption, notice: str = "", may_be_transient: bool = False) -> None:
        super().__init__(assumption, notice, may_be_transient)
        self.assumption, self.notice, self.may_be_transient = assumption, notice, may_be_transient

    def __str__(self) -> str:
        return self.notice


class Simulator(ABC):
    """Anything whose executions can be controlled."""

    name: str = "simulator"
    on_failure: Literal["raise", "discard"] = "raise"
    limits: Limits = Limits()
    #: Whether executions may be interleaved. With None they are, and audits check that it does no harm.
    reentrant: bool | None = None
    #: What is known of the other two `Assumption`s.
    forks_from_scan_states = True
    has_inline_proposals = False

    def _set_policy(self, on_failure: Literal["raise", "discard"], limits: Limits | None) -> None:
        if on_failure not in ("raise", "discard"):
            raise ArgumentError(f'on_failure must be "raise" or "discard", not {on_failure!r}.')
        if not isinstance(limits, Limits | None):
            raise ArgumentError(f"limits must be a Limits, such as Limits(events=1_000_000), not {limits!r}.")
        self.on_failure, self.limits = on_failure, limits or self.limits

    @abstractmethod
    def open_executions(self, size: int, rng: np.random.Generator, forking: bool = False) -> Executions:
        """An empty set of executions, for ids below `size`. Randomness of the simulator's own is seeded from `rng`.

        Only with `forking` may they be forked.
        """

    @abstractmethod
    def can_fork(self, size: int) -> bool:
        """Whether it can hold `size` paused executions at once, and copy them."""

    @property
    def moves_as_one(self) -> bool:
        """Whether the executions of a batch can only move together, and cost little more than one."""
        return False

    @property
    def needs_trial(self) -> bool:
        """Whether a few executions should be run and audited before any real work."""
        return False

    def audit_batch(self, batch: "Batch", log_weights: Array) -> None:  # noqa: B027 - isolated executions need no audit
        """Raise `Restart` if the executions of a batch that has ended disturbed each other."""

    def audit_failure(self, batch: "Batch", culprit: int) -> None:  # noqa: B027
        """Raise `Restart` if this execution went wrong only because the others disturbed it."""

    def audit_replay(self, batch: "Batch", error: ReplayError) -> None:  # noqa: B027
        """Raise `Restart` if a replay may have differed only because of a shortcut."""

    def abort_executions(self) -> None:  # noqa: B027
        """Some work has ended in an error or Ctrl-C. Leave nothing running."""

    def give_up(self, assumption: Assumption) -> None:
        """Run all later executions without an assumption that has proved false."""
        if assumption is Assumption.REENTRANT:
            self.reentrant = False
        elif assumption is Assumption.SCAN_STATE_IS_COMPLETE:
            self.forks_from_scan_states = False
        else:
            self.has_inline_proposals = True
