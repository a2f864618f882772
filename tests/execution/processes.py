"""Look for what runs of programs leave behind."""

import tempfile
import time

import psutil
import pytest


@pytest.fixture
def folders(tmp_path, monkeypatch):
    """The folder in which runs get theirs, two at a time. It must be empty at the end."""
    root = tmp_path / "runs"
    root.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(root))
    monkeypatch.setenv("TMPDIR", str(root))
    monkeypatch.setenv("PYPROB_LIKE_PROGRAMS", "2")
    yield root
    assert eventually(lambda: not list(root.iterdir()))


def eventually(holds):
    deadline = time.monotonic() + 60
    while not holds() and time.monotonic() < deadline:
        time.sleep(0.02)
    return holds()


def is_gone(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def assert_all_end(log):
    """Each line of the file is the id of a process."""
    pids = log.read_text().split()
    assert pids
    assert eventually(lambda: all(map(is_gone, pids)))


def hanging(log):
    """A command that hangs in a grandchild, whose id it adds to the log."""
    return ["sh", "-c", 'echo stuck >&2; sleep 600 & echo $! >> "$0"; wait', str(log)]
