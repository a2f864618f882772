"""Fitting networks."""

from pyprob_like.training.checkpoints import Checkpoint
from pyprob_like.training.optimizer import Optimizer
from pyprob_like.training.sleep import train

__all__ = ["Checkpoint", "Optimizer", "train"]
