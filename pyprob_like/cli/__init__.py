"""The `pyprob-like` command."""

from pyprob_like.cli.commands import main

__all__ = ["main"]
