import fcntl
import os
import shutil
import subprocess
import sys
import tarfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

import pyprob_like as pp
from pyprob_like.remote.compiling import CLIENT, compiler_line, write_r_package

PROGRAMS = Path(__file__).parent / "programs"
COMMAND = Path(sys.executable).with_name("pyprob-like")
STOCK = [sys.executable, PROGRAMS / "stock_simulator.py"]
SANITIZERS = ("-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")


@pytest.fixture(scope="session")
def build(tmp_path_factory):
    """Compiles a program with the printed compiler line. The library is compiled once, for all programs and workers."""
    library, own = CLIENT / "src/pyprob_like.cpp", tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own

    def once(name, flags, command):
        folder = shared / f"built-{name}{''.join(flags)}"
        folder.mkdir(exist_ok=True)
        with (folder / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (folder / name).exists():
                subprocess.run([*command(folder / name), *flags], check=True, cwd=folder)
        return folder / name

    def compiled(flags):
        return once(
            "library.o",
            flags,
            lambda output: ["c++", "-O2", "-fPIC", "-Wall", "-Wextra", "-Werror", "-c", library, "-o", output],
        )

    def program(source, flags=()):
        def line(output):
            words = [*compiler_line([source], output), "-Wall"]
            return [compiled(flags) if word == str(library) else word for word in words]

        return once(source.stem, flags, line)

    def installation(r_library):
        with tarfile.open(write_r_package(r_library.parent)) as archive:
            archive.extractall(r_library.parent, filter="data")
        # An object that is newer than its source is not compiled again.
        shutil.copy(compiled(()), r_library.parent / "pyproblike/src/client.o")
        r_library.mkdir()
        return ["R", "CMD", "INSTALL", "--no-test-load", f"--library={r_library}", "pyproblike"]

    program.library = lambda: compiled(())
    program.r_library = lambda: once("r", (), installation)
    return program


@pytest.fixture(scope="session")
def cases(build):
    return build(PROGRAMS / "cases.cpp")


@pytest.fixture
def rscript(build, monkeypatch):
    """The command that runs an R script, with the package installed."""
    monkeypatch.setenv("R_LIBS", str(build.r_library()))
    return ["Rscript", "--vanilla", "--default-packages=stats"]


@pytest.fixture
def launch(cases, request):
    """Launches one of the test simulators, over a kind of connection."""
    with ExitStack() as stack:

        def launch(kind, name, **options):
            if kind == "python":
                command = [COMMAND, "serve", f"{PROGRAMS}/python_cases.py:{name}"]
            elif kind == "r":
                command = [*request.getfixturevalue("rscript"), PROGRAMS / "cases.R", name]
            else:
                command = [cases, name, *["--fibers"] * (kind in ("fibers", "stock", "pool"))]
            stock = {"extension": False, "processes": 4 if kind == "pool" else 1} if kind in ("stock", "pool") else {}
            return stack.enter_context(pp.RemoteModel.launch(command, **stock | options))

        yield launch


@pytest.fixture
def listening(tmp_path):
    """Starts a simulator that no model owns. Returns its address and its process."""
    processes = []

    def start(*command, tcp=False, **options):
        log = tmp_path / f"log{len(processes)}"
        address = "tcp://127.0.0.1:*" if tcp else f"ipc://@pyprob-like-test-{time.monotonic_ns()}"
        with log.open("w") as file:
            processes.append(subprocess.Popen([*command, address], stdout=file, stderr=file, **options))
        if tcp:
            wait_until(lambda: "\n" in log.read_text())
            address = log.read_text().split()[2]
        processes[-1].log = log
        return address, processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def processes_with(word):
    """The live processes that have this in their command line."""
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if word.encode() in (folder / "cmdline").read_bytes():
                found.append(int(folder.name))
    return found
