"""What stands between simulators and algorithms: start, resume, fork and kill, on whole batches.

A simulator is a set of paused executions. Each statement that an execution reaches is an *event*, and the execution
waits there for its answer. A back end implements `Executions`: given some `Answer`s, it runs those executions to their
next events and reports a `Round`, in which the events at each site form one group of `Events`.

Algorithms use a back end through `Batch`, which adds everything that is the same for all back ends.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.distributions import Distribution
from pyprob_like.errors import require_count
from pyprob_like.traces import Site
from pyprob_like.traces.labels import Labels

#: The steps and counts of events that `Batch` has not numbered yet.
_UNNUMBERED = np.empty(0, dtype=np.int32)


class DefaultInt(int):
    """The default of an integer option. Its type tells it from the same number given by the user."""


@dataclass(frozen=True)
class Limits:
    """Bounds on a simulator's executions.

    Args:
        events: The most statements in one execution. Reaching it is an error under either failure policy.
        batch: The most executions in one batch. They are all in memory at once, and a batch is one worker's unit of
            work. By default it is 1,024; or 2,048 for fibers, and 4,096 for a vectorized model. A slow simulator
            gets fewer, unless this is given.
        message: The most bytes in one message from a remote simulator.
        tensor: The most values in one array from a remote simulator.

    Example:
        >>> def long_walk():
        ...     return sum(pp.sample(Normal(0, 1), name="step") for _ in range(100))
        >>> model = pp.Model(long_walk, limits=pp.Limits(events=50))
        >>> try:
        ...     pp.simulate(model, 1, seed=0)
        ... except pp.SimulatorError as error:
        ...     print(str(error).splitlines()[0])
        The simulator long_walk reached the limit of 50 events in one execution, at sample 'step'.
    """

    events: int = 50_000
    batch: int = DefaultInt(1024)
    message: int = 2**28
    tensor: int = 2**24

    def __post_init__(self) -> None:
        for name in ("events", "batch", "message", "tensor"):
            if not isinstance(given := getattr(self, name), DefaultInt):
                object.__setattr__(self, name, require_count(f"Limits.{name}", given))

    def _with_default_batch(self, size: int) -> "Limits":
        """These limits with another default size of a batch. A size that the user gave is kept."""
        return replace(self, batch=DefaultInt(size)) if isinstance(self.batch, DefaultInt) else self


@dataclass(slots=True)
class Events:
    """The events of the executions that are paused at one site. Each array has a row for each execution."""

    site: Site
    #: The ids of the executions.
    ids: Array
    #: The distributions of a `sample`, an `observe` or a `covariate`, as a batch.
    prior: Distribution | None = None
    #: The values of a `tag` or a `factor`, or those written into an `observe` (NaN where missing). For a marked
    #: rejection loop, its `extra_tries` and `extra_loops`; and for each try, whether it is accepted.
    values: Array | None = None
    #: How many events came earlier in each execution, and how many of them had this prefix. `Batch` fills these in.
    steps: Array = field(default_factory=lambda: _UNNUMBERED)
    counts: Array = field(default_factory=lambda: _UNNUMBERED)
    #: The `InlineProposal` of each row of a `sample`, or None for a row without one. It is None if no row has one.
    proposals: Array | None = None
    #: The `Designs` of each row of a `covariate` whose source is no distribution.
    sources: Array | None = None
    #: The labels that the values of all rows have, if they have any.
    labels: Labels | None = None

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, rows: Array) -> "Events":
        """Select some rows, by a mask or by their indices."""
        prior = None if self.prior is None else self.prior.take(rows)
        values = None if self.values is None else self.values[rows]
        proposals = None if self.proposals is None else self.proposals[rows]
        sources = None if self.sources is None else self.sources[rows]
        steps = self.steps if self.steps is _UNNUMBERED else self.steps[rows]
        counts = self.counts if self.counts is _UNNUMBERED else self.counts[rows]
        return Events(self.site, self.ids[rows], prior, values, steps, counts, proposals, sources, self.labels)

    @property
    def dist(self) -> Distribution:
        """The `prior` of a `sample` or an `observe`, for code that knows it is not None."""
        assert self.prior is not None
        return self.prior


class Answer(NamedTuple):
    """The values, shape (n, *site.shape), with which paused executions go on. A covariate's have any shape."""

    events: Events
    values: Array


class Failure(NamedTuple):
    """Why an execution ended without a result. `reason` continues the sentence "The simulator ..."."""

    reason: str
    cause: BaseException | None = None
    #: The end of what the simulator printed.
    output: str = ""
    #: What to do about a failure that no policy may discard.
    remedy: str = ""
    #: What to do about a failure that may be discarded, in place of the advice to discard it.
    advice: str = ""


@dataclass(slots=True)
class Round:
    """What became of the executions that moved. Each is paused, has returned a value, or has failed."""

    paused: list[Events] = field(default_factory=list)
    returned: dict[int, Any] = field(default_factory=dict)
    failed: dict[int, Failure] = field(default_factory=dict)
    #: The draws that they made by themselves on the way, as a group for each site. An execution's rows are adjacent and
    #: in order. Their `steps` and `counts` begin at zero in each round, and `Batch` adds what came earlier.
    drawn: list[Answer] = field(default_factory=list)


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


@runtime_checkable
class DrawsLocally(Protocol):
    """`Executions` that can make some draws by themselves, and report them as the `drawn` of a round."""

    def allow_local_draws(self, allows: Callable[[Site], bool] | None, rng: np.random.Generator) -> None:
        """Say which statements would be answered from their own distributions, or with None that this has ended."""


class Assumption(Enum):
    """What is taken to be true of a simulator, for speed, until its executions show otherwise."""

    #: Executions can be interleaved in one process without disturbing each other.
    REENTRANT = auto()
    #: The state of a `scan` holds all that its steps change, so a fork can start from that state.
    SCAN_STATE_IS_COMPLETE = auto()
    #: Copies of the simulator in several processes share no scratch file and no noise.
    COPIES_ARE_INDEPENDENT = auto()
    #: No `sample` has a proposal written into it. This one is made anew for each query, and given up by its target.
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
