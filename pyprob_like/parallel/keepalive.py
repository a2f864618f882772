"""Turn on TCP keepalive for the connections of a library that has no option for it.

A host that loses its power or its network closes no connection, so whoever reads from it waits on. With keepalive the
kernel probes a quiet connection, and drops it if no answer comes. A peer that is only busy is not affected, since its
kernel answers.
"""

import math
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

#: The number of probes that a silent host gets.
_PROBES = 8


@contextmanager
def keepalive_for_new_connections(seconds: int) -> Iterator[None]:
    """Make the TCP connections that are opened in this block fail once their peer has been silent for `seconds`.

    This does nothing on systems other than Linux.
    """
    earlier_sockets = _open_sockets()
    yield
    for name, descriptor in _open_sockets().items():
        if name not in earlier_sockets:
            with suppress(OSError):  # It is not TCP, or another thread has closed it.
                _set_keepalive(descriptor, seconds)


def _open_sockets() -> dict[str, int]:
    """This process's sockets, as a mapping from the kernel's name for each to its file descriptor."""
    descriptors = {}
    for link in Path("/proc/self/fd").glob("*"):
        with suppress(OSError):
            if (name := str(link.readlink())).startswith("socket:"):
                descriptors[name] = int(link.name)
    return descriptors


def _set_keepalive(descriptor: int, seconds: int) -> None:
    if sys.platform == "linux":
        interval, was_blocking = math.ceil(seconds / _PROBES), os.get_blocking(descriptor)
        with socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as duplicate:
            # After `socket.setdefaulttimeout`, Python makes the duplicate non-blocking, and so the original too.
            os.set_blocking(descriptor, was_blocking)
            duplicate.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, interval)
            duplicate.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, interval)
            # This limits both the probing and the resending of data.
            duplicate.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 1000 * seconds)
            duplicate.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
