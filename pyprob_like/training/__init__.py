"""Fitting networks."""

from pyprob_like.training.optimizer import Optimizer
from pyprob_like.training.sleep import train

__all__ = ["Optimizer", "train"]
