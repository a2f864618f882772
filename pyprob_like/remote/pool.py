"""The connections behind one `RemoteModel`."""

import threading
import weakref
from collections.abc import Sequence
from typing import TYPE_CHECKING

from pyprob_like.errors import SimulatorError, warn
from pyprob_like.remote.link import Endpoint, Link
from pyprob_like.remote.stock_codec import Decoder
from pyprob_like.remote.wire import Greeting

if TYPE_CHECKING:
    from pyprob_like.remote.model import RemoteModel


class Pool:
    """Copies of one simulator. One batch at a time has the use of them."""

    def __init__(self, model: "RemoteModel", endpoints: Sequence[Endpoint]) -> None:
        # A model that nobody holds any more must stop its processes at once, so this makes no cycle.
        self.model: RemoteModel = weakref.proxy(model)
        self.links = [Link(endpoint, model.limits) for endpoint in endpoints]
        self.decoder = Decoder(model.limits)
        self.greeting: Greeting | None = None
        #: What the simulators have had to say, so that it is said once.
        self.notices: set[str] = set()
        self._lock = threading.RLock()

    def acquire(self) -> Greeting:
        """Wait for our turn, and open whichever links are not open."""
        self._lock.acquire()
        try:
            closed = [link for link in self.links if not link.is_open]
            if self.greeting and self.model.on_failure == "discard":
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

    def recover(self, link: Link) -> bool:
        """Restart a lost simulator, or reconnect to it. One that is not ours and stays away leaves the pool."""
        try:
            self._open([link])
        except SimulatorError as error:
            if link.endpoint.command or len(self.links) == 1:
                raise
            self.links.remove(link)
            warn(f"{error} The work goes on without it.")
            return False
        return True

    def close(self, wait: bool = True) -> None:
        """Without `wait`, leave the links alone if another thread is using them."""
        if self._lock.acquire(wait):
            try:
                for link in self.links:
                    link.close()
            finally:
                self._lock.release()

    def _open(self, links: Sequence[Link]) -> None:
        for link in links:
            link.begin_opening()
        for link in links:
            link.finish_opening(self.model.startup_timeout)
            self.greeting = first = self.greeting or link.greeting
            if (link.greeting.model, link.greeting.extended) != (first.model, first.extended):
                link.close()
                raise SimulatorError(
                    f"The simulator {link.endpoint} is {link.greeting.model!r} on {link.greeting.system!r}, where "
                    f"{first.model!r} on {first.system!r} was met first. A pool must be copies of one program."
                )
