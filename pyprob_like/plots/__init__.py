"""Drawing, from plain arrays. Importing this loads matplotlib."""

from pyprob_like.plots.checks import calibration, chains, predictive, training
from pyprob_like.plots.marginals import marginals
from pyprob_like.plots.sheet import Sheet

__all__ = ["Sheet", "calibration", "chains", "marginals", "predictive", "training"]
