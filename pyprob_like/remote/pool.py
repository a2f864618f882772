"""The connections behind one `RemoteModel`.

The pool opens its links when a batch needs them, checks that all lead to the same program, and reopens those that are
lost. The back ends of both dialects reach the processes, and the model's settings, through it.
"""

import copy
import math
import os
import threading
import weakref
from collections import Counter
from collections.abc import Sequence
from typing import Literal, Protocol, Self

from pyprob_like.errors import SimulatorError, warn
from pyprob_like.execution import Limits
from pyprob_like.remote.link import Endpoint, Link
from pyprob_like.remote.stock_codec import StockDecoder
from pyprob_like.remote.wire import Greeting

#: Failures are blamed on the age of a process if there are this many, and their p-value is below this.
_FEWEST_FAILURES = 3
_SIGNIFICANCE = 1e-5


class RemoteSettings(Protocol):
    """What the pool and the back ends read from a `RemoteModel`. Some of it changes after the pool is made."""

    name: str
    limits: Limits
    on_failure: Literal["raise", "discard"]
    #: Seconds that an execution may take from one draw to the next.
    timeout: float

    @property
    def startup_timeout(self) -> float:
        """Seconds to wait for a handshake."""

    @property
    def isolated(self) -> bool:
        """Whether each process may hold only one execution at a time."""


class RunsByAge:
    """How the runs of launched PPX 1.0 processes ended, by age: how many the process had completed before."""

    def __init__(self) -> None:
        self.num_returned = 0
        #: The greatest age at which a run has returned.
        self.oldest_returned = -1
        self.failures: Counter[int] = Counter()

    def add_return(self, age: int) -> None:
        self.num_returned += 1
        self.oldest_returned = max(self.oldest_returned, age)

    def always_fails_at(self, age: int) -> bool:
        """Whether all runs of this age have failed, and too many for chance, by Fisher's exact test."""
        at_age, total = self.failures[age], self.failures.total()
        if age <= self.oldest_returned or at_age < _FEWEST_FAILURES:
            return False
        return math.comb(total, at_age) / math.comb(total + self.num_returned, at_age) < _SIGNIFICANCE


class ConnectionPool:
    """Links to copies of one simulator. One batch at a time uses them, between `acquire` and `release`."""

    def __init__(self, model: RemoteSettings, endpoints: Sequence[Endpoint], is_in_worker: bool = False) -> None:
        # A model that nobody holds any more must stop its processes at once, so this reference is weak.
        self.settings: RemoteSettings = weakref.proxy(model)
        #: Whether each execution gets a fresh process. Half of the links are then for those that are started ahead.
        self.restarts = endpoints[0].restart
        slots = [*endpoints, *endpoints] if self.restarts else endpoints
        # Workers cannot agree on who has which numbers, but their process ids differ.
        first_copy = os.getpid() * len(slots) if is_in_worker else 0
        self.links = [
            Link(endpoint, model.limits, number, model.timeout) for number, endpoint in enumerate(slots, first_copy)
        ]
        self.runs_by_age = RunsByAge()
        self.decoder = StockDecoder(model.limits)
        #: The first handshake that was received, with which all later ones must agree.
        self.greeting: Greeting | None = None
        #: The simulators' notices that the user has been warned of, so that none is repeated.
        self.notices: set[str] = set()
        self._lock = threading.RLock()

    def acquire(self) -> Greeting:
        """Wait until no other thread uses the pool, open the links that are closed, and return the handshake."""
        self._lock.acquire()
        try:
            closed = [link for link in self.links if not link.is_open]
            if self.restarts:
                # A batch starts its own processes, with its own seeds. This one only gives the program's name.
                self._open([] if self.greeting else closed[:1])
                self.close()
            elif self.greeting and self.settings.on_failure == "discard":
                for link in closed:
                    self.recover(link)
            else:
                self._open(closed)
        except BaseException:
            self.close()
            self.release()
            raise
        assert self.greeting is not None
        return self.greeting

    def release(self) -> None:
        self._lock.release()

    def part(self, links: Sequence[Link]) -> Self:
        """A pool of only these links, under the same lock. It keeps their processes from one run to the next."""
        part = copy.copy(self)
        part.links, part.restarts, part.runs_by_age = list(links), False, RunsByAge()
        return part

    def recover(self, link: Link) -> bool:
        """Restart a lost simulator, or reconnect to it, and return whether that worked.

        An unreachable simulator leaves the pool with a warning. If we launched it, or it is the last, that is an error.
        """
        try:
            self._open([link])
        except SimulatorError as error:
            if link.endpoint.command or len(self.links) == 1:
                raise
            self.links.remove(link)
            warn(f"{error} The work goes on without it.")
            return False
        return True

    def finish_opening(self, link: Link) -> None:
        """Wait for a link's handshake, and check that it leads to the same program as the others."""
        link.finish_opening(self.settings.startup_timeout)
        self.greeting = first = self.greeting or link.greeting
        if (link.greeting.model, link.greeting.extended) != (first.model, first.extended):
            link.close()
            raise SimulatorError(
                f"The simulator {link.endpoint} is {link.greeting.model!r} on {link.greeting.system!r}, where "
                f"{first.model!r} on {first.system!r} was met first. A pool must be copies of one program."
            )

    def close(self, wait: bool = True) -> None:
        """Close every link. Without `wait`, leave them alone if another thread is using them."""
        if self._lock.acquire(wait):
            try:
                for link in self.links:
                    link.close()
            finally:
                self._lock.release()

    def _open(self, links: Sequence[Link]) -> None:
        """Begin every handshake before waiting for any, so that the processes start in parallel."""
        for link in links:
            link.begin_opening()
        for link in links:
            self.finish_opening(link)
