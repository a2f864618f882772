"""Check that the copies of a simulator in several processes share neither a scratch file nor their noise.

A simulator that is right by itself goes wrong in two processes if both write one file, or if both start from the same
state of its own generator. Neither shows in any one trace. So with each result a worker sends a `CopyReport`, and
`Copies` compares those. What is shared raises `Restart`, and the work is done again in this process alone.

Only the files that Python opens are seen. One that a child or a compiled library both writes and reads is not.
"""

import hashlib
import os
import socket
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from pyprob_like.arrays import Array
from pyprob_like.execution import Assumption, Restart

#: A process notes no more files than this. A scratch file is among the first.
_MAX_FILES = 1000
_IGNORED_FOLDERS = ("/proc/", "/sys/", "/dev/")
_IGNORED_PARTS = ("__pycache__", "site-packages")


class CopyReport(NamedTuple):
    """What one copy of a simulator has done so far."""

    #: The host and the id of its process.
    process: tuple[str, int]
    #: The files that it has overwritten or removed, and those that it has read which changed meanwhile.
    scratch_files: list[str]
    #: The `digest_of` its first executions, which had the same draws as those of the other copies. It may be empty.
    first_noise: str


def this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def digest_of(numbers: Sequence[Array]) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in numbers)).hexdigest()


class Copies:
    """The reports of the copies of the simulator `name`."""

    def __init__(self, name: str) -> None:
        self._name = name
        #: The first process to report each scratch file, and each digest.
        self._file_users: dict[tuple[str, str], tuple[str, int]] = {}
        self._noise_users: dict[str, tuple[str, int]] = {}
        #: Whether the simulator has noise of its own, and so much that equal digests are no coincidence.
        self.compares_noise = False

    @property
    def have_scratch_files(self) -> bool:
        return bool(self._file_users)

    def compare(self, report: CopyReport) -> None:
        """Raise `Restart` if another copy has reported one of these files, or the same noise."""
        for path in report.scratch_files:
            # Each host is taken to have a temporary folder of its own, and to share all others.
            host = report.process[0] if Path(path).is_relative_to(tempfile.gettempdir()) else ""
            if self._file_users.setdefault((host, path), report.process) != report.process:
                raise Restart(
                    Assumption.COPIES_ARE_INDEPENDENT,
                    f"The workers of the simulator {self._name} all use the file {path}, so one could read another's "
                    "output. The work starts over in this process alone. To use workers, give each execution its own "
                    "files, with pp.run or tempfile.",
                )
        first_user = self._noise_users.setdefault(report.first_noise, report.process)
        if self.compares_noise and report.first_noise and first_user != report.process:
            raise Restart(
                Assumption.COPIES_ARE_INDEPENDENT,
                f"The simulator {self._name} has a random generator of its own, or other state that lasts between "
                "executions, and two workers drew the same noise from it. The work starts over in this process alone. "
                "To use workers, seed that generator with pp.seed() in each execution.",
            )


class FileWatch:
    """Notes the files that this process opens. It writes them to a log, so that those of its forks are noted too."""

    def __init__(self) -> None:
        with tempfile.NamedTemporaryFile() as file:
            self._log = os.open(file.name, os.O_RDWR | os.O_APPEND)
        self._noted: set[str] = set()
        self._started = time.time()
        sys.addaudithook(self._note)

    def restart(self) -> None:
        """Forget the files so far."""
        os.ftruncate(self._log, 0)
        self._noted, self._started = set(), time.time()

    def scratch_files(self) -> list[str]:
        """The files that were overwritten or removed, or were read and have changed since the watch began."""
        entries = os.fsdecode(os.pread(self._log, os.fstat(self._log).st_size, 0)).split("\0")[:-1]
        appended = {entry[1:] for entry in entries if entry[0] == "a"}
        scratch_files = {entry[1:] for entry in entries if entry[0] == "w" and not Path(entry[1:]).is_dir()}
        for path in {entry[1:] for entry in entries if entry[0] == "r"} - appended:
            with suppress(OSError, ValueError):
                if Path(path).is_file() and Path(path).stat().st_mtime > self._started:
                    scratch_files.add(path)
        return sorted(scratch_files)

    def _note(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and not isinstance(arguments[0], int) and not arguments[2] & os.O_EXCL:
            flags = arguments[2]
            use = "a" if flags & os.O_APPEND else "w" if flags & (os.O_TRUNC | os.O_WRONLY) else "r"
        elif event == "os.remove" and arguments[1] in (None, -1):
            use = "w"
        else:
            return
        if len(self._noted) < _MAX_FILES:
            path = str(Path(os.fsdecode(arguments[0])).absolute())
            is_ignored = path.startswith(_IGNORED_FOLDERS) or any(part in path for part in _IGNORED_PARTS)
            if not is_ignored and use + path not in self._noted:
                self._noted.add(use + path)
                os.write(self._log, os.fsencode(f"{use}{path}\0"))
