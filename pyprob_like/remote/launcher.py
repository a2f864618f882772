"""Start a simulator's process, keep the end of its output, and make sure that it never outlives the controller.

The simulator joins the process group of a small guardian process, which waits on a pipe from the controller. When that
pipe closes, the guardian removes the socket's folder and kills the whole group.
"""

import os
import re
import select
import shutil
import signal
import subprocess
import tempfile
import threading
import weakref
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

from pyprob_like.errors import SimulatorError
from pyprob_like.programs.running import require_process_groups

#: The guardian's script. Its input ends when the controller does, even if that is by SIGKILL. A shell starts ten times
#: as fast as Python, which counts where every trace has a process.
_GUARDIAN = 'read -r line; command -p rm -rf -- "$1"; kill -s KILL 0'
#: All other braces are the command's own, and so are those of a shell's ${seed}, of {{seed}} and of Python's f-strings.
_PLACEHOLDER = re.compile(r"(?<![${])\{(address|copy|seed)\}")
_F_STRING = re.compile(r"""[\s(=,]f["']""")
#: How much of a simulator's output is kept, and how much of that an error message shows.
_BYTES_KEPT = 8192
_LINES_SHOWN = 30
#: A socket's path holds about a hundred bytes, so /tmp replaces a temporary folder whose path is longer than this.
_LONGEST_FOLDER = 60


def placeholders_in(command: Sequence[str]) -> set[str]:
    """Which of "address", "copy" and "seed" a command has a placeholder for."""
    return {name for word in command if not _F_STRING.search(word) for name in _PLACEHOLDER.findall(word)}


def fill_in(command: Sequence[str], values: dict[str, str]) -> list[str]:
    """Replace a command's placeholders. If it has none for the address, that becomes the last argument."""
    words = [word if _F_STRING.search(word) else _PLACEHOLDER.sub(lambda m: values[m[1]], word) for word in command]
    return words if "address" in placeholders_in(command) else [*words, values["address"]]


class SimulatorProcess:
    """Runs `command` with a private ipc address. Stopping it stops whatever it has started.

    The address, the number of the `copy` and the `seed` go into the command's placeholders, and into the environment.
    """

    def __init__(self, command: Sequence[str], copy: int, seed: int) -> None:
        require_process_groups("Launching a simulator", "start it yourself, as on tcp://127.0.0.1:5555, and give that")
        path_fits = len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_FOLDER
        folder = tempfile.mkdtemp(prefix="pyprob-like-", dir=None if path_fits else "/tmp")
        self.address = f"ipc://{folder}/socket"
        guardian = subprocess.Popen(
            ["/bin/sh", "-c", _GUARDIAN, "guardian", folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )
        processes = [guardian]
        self.stop = weakref.finalize(self, _stop, processes, folder, os.getpid())
        # The folder already keeps others out, so the simulator needs no key.
        environment = {key: value for key, value in os.environ.items() if key != "PYPROB_LIKE_KEY"}
        values = {"address": self.address, "copy": str(copy), "seed": str(seed)}
        environment |= {f"PYPROB_LIKE_{name.upper()}": value for name, value in values.items()}
        unbuffered = {"PYTHONUNBUFFERED": "1", "GFORTRAN_UNBUFFERED_PRECONNECTED": "y"}
        try:
            self._simulator = subprocess.Popen(
                fill_in(command, values),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                process_group=guardian.pid,
                env=unbuffered | environment,
            )
        except (OSError, ValueError) as error:
            self.stop()
            hint = (
                f" For a program in this folder, write ./{command[0]}."
                if Path(command[0]).is_file() and os.sep not in command[0]
                else ""
            )
            raise SimulatorError(f"Cannot start {command[0]!r}: {getattr(error, 'strerror', error)}.{hint}") from None
        processes.append(self._simulator)
        assert self._simulator.stdout is not None
        self._tail = _OutputTail(self._simulator.stdout)

    def describe_exit(self, wait: float = 0.0) -> str | None:
        """Say how the process ended, or return None if it is still running after `wait` seconds."""
        try:
            status = self._simulator.wait(wait)
        except subprocess.TimeoutExpired:
            return None
        return (
            f"exited with status {status}"
            if status >= 0
            else f"was killed by signal {-status} ({signal.strsignal(-status)})"
        )

    def output(self) -> str:
        """The last lines that the process printed, formatted to follow an error message."""
        lines = self._tail.text().splitlines()[-_LINES_SHOWN:]
        return "\n  | ".join(["\nThe last output of its process, from any execution:", *lines]) if lines else ""


class _OutputTail:
    """Drains a pipe, so that a talkative simulator never blocks, and keeps the end of it."""

    def __init__(self, pipe: IO[bytes]) -> None:
        self._pipe = pipe
        self._kept = b""
        self._lock = threading.Lock()
        os.set_blocking(pipe.fileno(), False)
        threading.Thread(target=self._drain, daemon=True).start()

    def text(self) -> str:
        self._read()
        return self._kept.decode(errors="replace")

    def _drain(self) -> None:
        poller = select.poll()
        poller.register(self._pipe, select.POLLIN)
        # Only this thread closes the pipe, so that it never waits on a descriptor that has gone to another file.
        while self._read():
            poller.poll()
        with self._lock:
            self._pipe.close()

    def _read(self) -> bool:
        """Read what the pipe holds, without blocking. Returns whether more can come."""
        with self._lock, suppress(BlockingIOError):
            chunk = b"" if self._pipe.closed else os.read(self._pipe.fileno(), 1 << 16)
            self._kept = (self._kept + chunk)[-_BYTES_KEPT:]
            return bool(chunk)
        return True


def _stop(processes: list[subprocess.Popen[bytes]], folder: str, controller_pid: int) -> None:
    """Kill the process group and remove the socket's folder. The first of the `processes` is the guardian."""
    if os.getpid() != controller_pid:
        return  # A fork of the controller is exiting.
    with suppress(ProcessLookupError):
        os.killpg(processes[0].pid, signal.SIGKILL)
    for member in processes:
        member.kill()  # In case it has left the group.
        member.wait()
    assert processes[0].stdin is not None
    processes[0].stdin.close()
    shutil.rmtree(folder, ignore_errors=True)
