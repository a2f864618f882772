"""Run the command line in a process of its own, without paying each time for the imports.

Each process is forked from a server that has loaded the libraries. Tests of how the installed command starts, is
stopped or starts workers run `COMMAND` itself.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from pyprob_like.cli import main

COMMAND = Path(sys.executable).with_name("pyprob-like")

_forking = multiprocessing.get_context("forkserver")
_forking.set_forkserver_preload([__name__, "pyprob_like.training.sleep", "matplotlib.figure"])


def run_installed(folder, *arguments, status=0, **options):
    """Run the installed command in a new interpreter, and check its exit status."""
    done = subprocess.run([COMMAND, *arguments], capture_output=True, text=True, cwd=folder, timeout=300, **options)
    assert done.returncode == status, done.stderr
    return done


def run_forked(folder, *arguments, status=0):
    """As `run_installed`, in a forked process."""
    with tempfile.NamedTemporaryFile("r") as stdout, tempfile.NamedTemporaryFile("r") as stderr:
        process = _forking.Process(target=_main, args=(folder, arguments, stdout.name, stderr.name))
        process.start()
        try:
            process.join(300)
        finally:
            process.kill()
        done = subprocess.CompletedProcess(arguments, process.exitcode, stdout.read(), stderr.read())
    assert done.returncode == status, done.stderr
    return done


def _main(folder, arguments, *outputs):
    os.chdir(folder)
    for descriptor, path in enumerate(outputs, start=1):
        os.dup2(os.open(path, os.O_WRONLY), descriptor)
    sys.argv = [str(COMMAND), *map(str, arguments)]
    main()
