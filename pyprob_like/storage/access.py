"""What every reader of files shares: limits on their size, and errors of the system told apart from damage.

A file is refused before it is read, if reading would take more than its reader's limit. docs/limits.md lists them.
"""

import errno
import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from pyprob_like.errors import Error

#: The most bytes of text that is parsed whole, such as a table of observations, JSON or a template.
MOST_TEXT_BYTES = 64 * 10**6
#: For each version of Linux's control groups: the controller's name, where its groups are, and the file of a limit.
_CONTROL_GROUPS = {"": ("/sys/fs/cgroup", "memory.max"), "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes")}
#: Reading that takes less is never refused, which saves small files from asking the system.
_NEGLIGIBLE_BYTES = 10**7


def in_megabytes(size: int) -> str:
    """A number of bytes as text, such as "1,200 MB". It is rounded up."""
    return f"{-(-size // 10**6):,} MB"


def memory_limit() -> int:
    """The bytes that this process may use: the machine's, or fewer under ulimit -v, a container or a scheduler."""
    import psutil

    limits = [psutil.virtual_memory().total]
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller in _CONTROL_GROUPS:
                root, name = _CONTROL_GROUPS[controller]
                for folder in (Path(group), *Path(group).parents):
                    with suppress(OSError, ValueError):
                        limits.append(int(Path(f"{root}{folder}", name).read_text()))
    return min(limit for limit in limits if limit > 0)


@contextmanager
def within_memory(path: os.PathLike[str] | str, needed: int, error: type[Error], remedy: str) -> Iterator[None]:
    """Guard a block that reads a file, and takes about `needed` bytes to do so.

    It raises the `error` at once if the process may not have that many, and also if the block runs out of memory.
    """

    def refusal() -> Error:
        return error(
            f"Reading {path} takes about {in_megabytes(needed)} of memory, and this process may use "
            f"{in_megabytes(memory_limit())} in all. {remedy}"
        )

    if needed > _NEGLIGIBLE_BYTES and needed > memory_limit():
        raise refusal()
    try:
        yield
    except MemoryError:
        raise refusal() from None


def is_system_error(error: BaseException) -> bool:
    """Whether the system failed to give a file's bytes. A damaged file can cause only a seek to an impossible place."""
    return isinstance(error, OSError) and error.errno not in (None, 0, errno.EINVAL, errno.EOVERFLOW)


@contextmanager
def open_for_parser(path: os.PathLike[str] | str) -> Iterator[Any]:
    """Open a binary file for a library that may swallow an error of the system, or report it as damage.

    If reading fails with an error such as EIO or ESTALE, the block ends with that, whatever else it raised or returned.
    """
    with Path(path).open("rb") as file:
        stream = _WatchedStream(file)
        try:
            yield stream
        except Exception:
            if stream.error is None:
                raise
        if stream.error is not None:
            raise OSError(stream.error.errno, stream.error.strerror, os.fspath(path))


class _WatchedStream(io.RawIOBase):
    """Reads from a file, and keeps the first `error` of the system that this meets."""

    def __init__(self, file: BinaryIO) -> None:
        self._file: Any = file
        self.error: OSError | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._watched(self._file.readinto, buffer)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._watched(self._file.seek, offset, whence)

    def _watched(self, method: Callable[..., int], *arguments: Any) -> int:
        try:
            return method(*arguments)
        except OSError as error:
            if self.error is None and is_system_error(error):
                # Its traceback would make a cycle through HDF5, which is never collected and crashes the exit.
                self.error = OSError(error.errno, error.strerror)
            raise
