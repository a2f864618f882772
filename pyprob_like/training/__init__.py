"""Fitting networks, guides and simulators' parameters."""

from pyprob_like.training.checkpoints import Checkpoint
from pyprob_like.training.optimizer import Optimizer
from pyprob_like.training.sleep import train
from pyprob_like.training.wake import refine
from pyprob_like.training.wake_run import Wake

__all__ = ["Checkpoint", "Optimizer", "Wake", "refine", "train"]
