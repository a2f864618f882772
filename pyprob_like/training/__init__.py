"""Fitting networks."""

from pyprob_like.training.learner import Optimizer
from pyprob_like.training.sleep import train

__all__ = ["Optimizer", "train"]
