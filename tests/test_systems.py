"""Closed pipes, failing disks, and systems that lack something."""

import errno
import io
import itertools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyprob_like as pp
from tests.command import COMMAND, run_forked
from tests.models import ROOT, g

GAUSSIAN = f"{ROOT}/simulators/gaussian/gaussian.py:model"


def test_the_version_option(tmp_path):
    assert run_forked(tmp_path, "--version").stdout == f"pyprob-like {pp.__version__}\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "files"),
    [
        (["infer", "--observations", "y.csv", "--output", "p.csv", "--report", "r.html"], ["p.csv", "r.html"]),
        (["calibrate", "--num-observations", "20", "--plot", "c.png"], ["c.png"]),
    ],
    ids=["infer", "calibrate"],
)
def test_files_are_saved_though_nobody_reads_the_output(arguments, files, tmp_path):
    (tmp_path / "y.csv").write_text("unused,y\na,1\nb,2\n")  # So a warning comes before the work.
    reader, writer = os.pipe()
    os.close(reader)
    command = [COMMAND, *arguments, GAUSSIAN, "--num-samples", "200"]
    subprocess.run(command, cwd=tmp_path, stdout=writer, stderr=writer, timeout=300)
    os.close(writer)
    assert all((tmp_path / name).stat().st_size > 1000 for name in files)


def test_results_are_printed_though_they_cannot_be_saved(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "y.json").write_text('{"y": 2}')
    (tmp_path / "sim.py").write_text(
        "import pyprob_like as pp, shutil\n"
        "def model():\n"
        "    shutil.rmtree('out', ignore_errors=True)\n"
        "    pp.observe(pp.distributions.Normal(pp.sample(pp.distributions.Normal(0, 1), name='mu'), 1), name='y')\n"
    )
    query = ["infer", "sim.py:model", "--observations", "y.json", "--num-samples", "500", "--output", "out/p.h5"]
    done = run_forked(tmp_path, *query, status=1)
    assert "mu" in done.stdout
    assert "Cannot write out/p.h5" in done.stderr


@pytest.fixture
def fail_read(monkeypatch):
    """Makes one later read or seek of a file fail, as a network file system may. The result says whether it has."""
    plain_open = Path.open

    def arrange(path, position, code):
        calls, failures = itertools.count(), []

        def count():
            if next(calls) == position:
                failures.append(code)
                raise OSError(code, os.strerror(code))

        class Flaky(io.FileIO):
            def readinto(self, buffer):
                count()
                return super().readinto(buffer)

            def seek(self, *arguments):
                count()
                return super().seek(*arguments)

        def open_file(self, mode="r", *arguments, **options):
            return Flaky(self) if (self, mode) == (path, "rb") else plain_open(self, mode, *arguments, **options)

        monkeypatch.setattr(Path, "open", open_file)
        return failures

    return arrange


@pytest.mark.parametrize("name", ["traces.h5", "y.npz", "y.npy", "y.xlsx"])
def test_an_error_of_the_system_at_any_read_is_not_called_damage(name, fail_read, tmp_path):
    path = tmp_path / name
    {
        "traces.h5": lambda: pp.simulate(g, 10, seed=0).save(path),
        "y.npz": lambda: np.savez(path, y=2),
        "y.npy": lambda: np.save(path, 2),
        "y.xlsx": lambda: pd.DataFrame({"y": [2]}).to_excel(path, index=False),
    }[name]()
    for position in itertools.count():
        failures = fail_read(path, position, code := (errno.EIO, errno.ESTALE)[position % 2])
        try:
            pp.load(path) if name == "traces.h5" else pp.read_observations(path, g)
        except OSError as error:
            assert (error.errno, error.filename) == (code, str(path))  # noqa: PT017
        else:
            assert position > 1
            assert not failures
            break


@pytest.mark.parametrize("position", [0, 5, 30, 60])
def test_no_shard_is_remade_for_an_error_of_the_system(position, fail_read, tmp_path):
    shard = pp.simulate(g, 20, path=tmp_path, shard_size=10, seed=0).files[1].path
    before = shard.stat().st_ino
    fail_read(shard, position, errno.ESTALE)
    with pytest.raises(OSError, match=shard.name):
        pp.simulate(g, 20, path=tmp_path, shard_size=10, seed=0)
    assert shard.stat().st_ino == before


@pytest.mark.slow
def test_a_process_that_has_met_such_an_error_exits_cleanly():
    """HDF5 closes at exit whatever it failed to close before, when it can no longer call Python."""
    test = f"{__file__}::{test_an_error_of_the_system_at_any_read_is_not_called_damage.__name__}[traces.h5]"
    done = subprocess.run([sys.executable, "-m", "pytest", "-q", test], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout


def test_without_process_groups_no_process_is_started(monkeypatch):
    """These functions are what Windows lacks."""
    for name in ("killpg", "fork", "setsid", "environb"):
        monkeypatch.delattr(os, name)
    monkeypatch.setattr(
        subprocess.Popen, "__init__", lambda *arguments, **options: pytest.fail("A process was started.")
    )
    with pytest.raises(pp.ArgumentError, match=r"Launching a simulator does not work on Windows.*tcp://127"):
        pp.RemoteModel.launch([sys.executable])
    with pytest.raises(pp.ArgumentError, match="run does not work on Windows"):
        pp.run(["true"])
    with pytest.raises(pp.ArgumentError, match="timeout does not work on Windows"):
        pp.Model(g, timeout=1)
