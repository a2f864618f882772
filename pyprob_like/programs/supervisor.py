"""The process that runs programs for a controller, and leaves none of them behind.

It is started as a script, and imports only the standard library. It makes each run's folder, starts the program in a
process group of its own, collects its output, and removes the folder. So the next program starts as soon as one ends,
whatever the controller is doing. Its input ends when the controller does, even by SIGKILL, and it then kills them all.

Each message is a marshalled tuple, after its length:

    to it     ("run", number, how many may run at once, the temporary folder, request)
              ("cancel", number), ("guard", process group), ("release", process group)
              ("keep", number), for the folder that an outcome names, which is removed if the run is cancelled
    from it   (number, outcome), for each run that is not cancelled

The fields of a request and of an outcome are those of `Request` and `Outcome` in `running`.
"""

import marshal
import os
import select
import shutil
import signal
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

LENGTH_BYTES = 8
FOLDER_PREFIX = "pyprob-like-run-"
#: A program that prints more than this is taken to be in an endless loop. No more is read from its files either.
_MOST_OUTPUT_BYTES = 2**28
FILES_TOO_LARGE = f"left more than the limit of {_MOST_OUTPUT_BYTES >> 20} MB in the files that are read"
_CHUNK_BYTES = 2**16
_LONGEST_WAIT_SECONDS = 3600.0


def framed(message: tuple[Any, ...]) -> bytes:
    """The bytes by which a message is sent."""
    body = marshal.dumps(message)
    return len(body).to_bytes(LENGTH_BYTES) + body


def describe_status(status: int) -> str:
    """Say how a process ended, from an exit status that is negative for a signal."""
    if status >= 0:
        return f"exited with status {status}"
    return f"was killed by signal {-status} ({signal.strsignal(-status)})"


def kill_group(group: int) -> None:
    """Kill whatever is left of a process group."""
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(group, signal.SIGKILL)


class _Run:
    """One run of a program, from the making of its folder to the removal."""

    def __init__(self, number: int, request: dict[str, Any]) -> None:
        self.number, self.request = number, request
        self.pid, self.folder = 0, ""
        self.started = self.deadline = float("inf")
        #: What has come through the pipes of standard output and standard error, by their descriptors.
        self.printed: dict[int, bytearray] = {}
        #: Why the run has failed, if that is not told by its status.
        self.problem = ""

    def start(self, temporary_folder: str) -> None:
        request, child_ends = self.request, list[int]()
        self.folder = tempfile.mkdtemp(prefix=FOLDER_PREFIX, dir=temporary_folder)
        os.chdir(self.folder)
        try:
            for name, content in request["files"]:
                _create(name, content)
            if request["stdin"] is None:
                child_ends.append(os.open(os.devnull, os.O_RDONLY))
            else:
                with tempfile.TemporaryFile(dir=".") as stdin:
                    stdin.write(request["stdin"])
                    stdin.seek(0)
                    child_ends.append(os.dup(stdin.fileno()))
            for _ in range(2):
                our_end, child_end = os.pipe()
                os.set_blocking(our_end, False)
                self.printed[our_end] = bytearray()
                child_ends.append(child_end)
            environment = dict(entry.split(b"=", 1) for entry in request["environment"].split(b"\0") if entry)
            environment[b"PWD"] = os.fsencode(self.folder)
            os.environb[b"PATH"] = environment.get(b"PATH", os.defpath.encode())
            self.started = time.monotonic()
            self.deadline = self.started + (request["timeout"] or float("inf"))
            self.pid = os.posix_spawnp(
                request["command"][0],
                request["command"],
                environment,
                file_actions=[(os.POSIX_SPAWN_DUP2, end, target) for target, end in enumerate(child_ends)],
                setpgroup=0,
                setsigdef=(signal.SIGPIPE, signal.SIGXFSZ),
            )
        finally:
            for end in child_ends:
                os.close(end)
            os.chdir("/")

    def read_pipe(self, pipe: int) -> bool:
        """Take what a pipe holds, without blocking. Returns whether more can come."""
        printed = self.printed[pipe]
        with suppress(BlockingIOError):
            while len(printed) <= _MOST_OUTPUT_BYTES:
                chunk = os.read(pipe, _CHUNK_BYTES)
                printed += chunk
                if len(chunk) < _CHUNK_BYTES:
                    return bool(chunk)
            del printed[:-_CHUNK_BYTES]
            self.stop(f"printed more than {_MOST_OUTPUT_BYTES >> 20} MB")
        return True

    def stop(self, problem: str) -> None:
        self.problem, self.deadline = self.problem or problem, float("inf")
        kill_group(self.pid)
        with suppress(ProcessLookupError):
            os.kill(self.pid, signal.SIGKILL)  # In case it has left its group.

    def finish(self, status: int) -> tuple[Any, ...]:
        """Collect the outcome of a program that has ended, or was never started, and clean up after it."""
        seconds = max(0.0, time.monotonic() - self.started)
        if self.pid:
            kill_group(self.pid)
            for pipe in self.printed:
                self.read_pipe(pipe)
        problem = self.problem or (describe_status(status) if status < 0 or (status and self.request["check"]) else "")
        files: dict[str, bytes] = {}
        for name in () if problem else self.request["read"]:
            try:
                path = Path(self.folder, name)
                if not path.is_file():  # Reading a named pipe could block.
                    raise FileNotFoundError
                if path.stat().st_size + sum(map(len, files.values())) > _MOST_OUTPUT_BYTES:
                    problem = problem or FILES_TOO_LARGE
                    break
                files[name] = path.read_bytes()
            except OSError as error:
                problem = problem or f"left no file {name!r} to read{f' ({error.strerror})' if error.strerror else ''}"
        stdout, stderr = [*map(bytes, self.printed.values()), b"", b""][:2]
        # Whether a run has failed may show only when its output is read, so the controller decides.
        is_kept = bool(self.pid and self.request["keep_failed"])
        self.clean_up(is_kept)
        return bool(self.pid), problem, status, stdout, stderr, files, seconds, self.folder if is_kept else ""

    def clean_up(self, keep_folder: bool = False) -> None:
        while self.printed:
            os.close(self.printed.popitem()[0])
        if self.folder and not keep_folder:
            _remove(self.folder)


def _create(name: str, content: bytes | str) -> None:
    """Make a file from its bytes, or copy the file or the folder at a path."""
    if "/" in name:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, bytes):
        Path(name).write_bytes(content)
    elif Path(content).is_dir():
        shutil.copytree(content, name, dirs_exist_ok=True)
    else:
        shutil.copy(content, name)


def _remove(folder: str) -> None:
    """Remove a folder, even if it holds folders that are read-only."""
    try:
        shutil.rmtree(folder)
    except OSError:
        for parent, names, _ in os.walk(folder):
            for path in (Path(parent, name) for name in ("", *names)):
                with suppress(OSError):
                    if not path.is_symlink():
                        path.chmod(0o700)
        shutil.rmtree(folder, ignore_errors=True)


class _Supervisor:
    """The event loop. It never blocks on the controller, which may be busy, or itself be sending."""

    def __init__(self) -> None:
        #: The arguments of the runs that wait for their turn, by number; and those under way, by process id.
        self._queued: dict[int, tuple[Any, ...]] = {}
        self._running: dict[int, _Run] = {}
        self._guarded_groups: set[int] = set()
        #: The folders of runs that have ended, by number, until the controller has decided on them.
        self._held_folders: dict[int, str] = {}
        self._received, self._unsent = bytearray(), bytearray()
        self._poller, self._run_of_pipe = select.poll(), dict[int, _Run]()
        self._is_ending = False

    def serve(self) -> None:
        signals, wake_up = os.pipe()
        for descriptor in (wake_up, 1):
            os.set_blocking(descriptor, False)
        signal.set_wakeup_fd(wake_up, warn_on_full_buffer=False)
        for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
            signal.signal(number, self._on_signal)
        for descriptor in (0, signals):
            self._poller.register(descriptor, select.POLLIN)
        try:
            while not self._is_ending:
                self._poller.register(1, select.POLLOUT if self._unsent else 0)
                soonest = min((run.deadline for run in self._running.values()), default=float("inf"))
                seconds = min(max(0.0, soonest - time.monotonic()), _LONGEST_WAIT_SECONDS)
                ready = dict(self._poller.poll(1000 * seconds))
                for pipe in ready.keys() & self._run_of_pipe.keys():
                    if not self._run_of_pipe[pipe].read_pipe(pipe):
                        self._forget_pipe(pipe)
                if signals in ready:
                    os.read(signals, _CHUNK_BYTES)
                    self._reap()
                if 0 in ready:
                    self._receive()
                self._stop_overdue()
                self._start_queued()
                if self._unsent:
                    with suppress(BlockingIOError):
                        del self._unsent[: os.write(1, self._unsent)]
        except BrokenPipeError:
            pass
        finally:
            for group in self._guarded_groups:
                kill_group(group)
            for run in list(self._running.values()):
                self._cancel(run)
            for folder in self._held_folders.values():
                _remove(folder)

    def _on_signal(self, number: int, frame: object) -> None:
        self._is_ending |= number != signal.SIGCHLD

    def _receive(self) -> None:
        chunk, received = os.read(0, _CHUNK_BYTES), self._received
        self._is_ending |= not chunk
        received += chunk
        while len(received) >= (end := LENGTH_BYTES + int.from_bytes(received[:LENGTH_BYTES])):
            verb, number, *arguments = marshal.loads(received[LENGTH_BYTES:end])
            del received[:end]
            if verb == "run":
                self._queued[number] = tuple(arguments)
            elif verb == "guard":
                self._guarded_groups.add(number)
            elif verb == "release":
                self._guarded_groups.discard(number)
            elif verb == "keep":
                self._held_folders.pop(number, None)
            elif number in self._held_folders:
                _remove(self._held_folders.pop(number))
            elif self._queued.pop(number, None) is None:
                for run in [run for run in self._running.values() if run.number == number]:
                    self._cancel(run)

    def _start_queued(self) -> None:
        while self._queued and not self._is_ending:
            number, (most_at_once, temporary_folder, request) = next(iter(self._queued.items()))
            if len(self._running) >= most_at_once:
                return
            del self._queued[number]
            run = _Run(number, request)
            try:
                run.start(temporary_folder)
            except (OSError, ValueError) as error:
                run.problem = f"could not be started: {error}"
                self._unsent += framed((number, run.finish(0)))
                continue
            self._running[run.pid] = run
            for pipe in run.printed:
                self._run_of_pipe[pipe] = run
                self._poller.register(pipe, select.POLLIN)

    def _reap(self) -> None:
        while self._running and (ended := os.waitpid(-1, os.WNOHANG))[0]:
            run = self._forget(self._running[ended[0]])
            if run.request["keep_failed"]:
                self._held_folders[run.number] = run.folder
            self._unsent += framed((run.number, run.finish(os.waitstatus_to_exitcode(ended[1]))))

    def _stop_overdue(self) -> None:
        for run in self._running.values():
            if run.deadline <= time.monotonic():
                run.stop(f"did not end within its timeout of {run.request['timeout']:.3g} seconds")

    def _cancel(self, run: _Run) -> None:
        self._forget(run).stop("was cancelled")
        os.waitpid(run.pid, 0)
        run.clean_up()

    def _forget(self, run: _Run) -> _Run:
        for pipe in run.printed.keys() & self._run_of_pipe.keys():
            self._forget_pipe(pipe)
        return self._running.pop(run.pid)

    def _forget_pipe(self, pipe: int) -> None:
        del self._run_of_pipe[pipe]
        self._poller.unregister(pipe)


if __name__ == "__main__":
    # It leaves the controller's tree of processes, so that it can still clean up after all of those are killed.
    if os.fork():
        os._exit(0)
    _Supervisor().serve()
