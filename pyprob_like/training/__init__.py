"""Fit networks, guides and the parameters of simulators.

`train` (sleep.py) learns from simulated traces, and `refine` (wake.py) from real observations. Both fill in the steps
of one loop (loop.py), and know what they fit only through the protocols of learner.py. `focus` (rounds.py) calls
`train` in rounds, on simulations near one observation.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyprob_like.training.options import Checkpoint, Optimizer, Wake

if TYPE_CHECKING:
    from pyprob_like.training.rounds import focus
    from pyprob_like.training.sleep import train
    from pyprob_like.training.wake import refine

__all__ = ["Checkpoint", "Optimizer", "Wake", "focus", "refine", "train"]

# These need torch, and the command line reads the defaults in options.py without it.
_LAZY = {"train": "sleep", "refine": "wake", "focus": "rounds"}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _LAZY:
            return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
