"""Figures of posteriors and diagnostics, drawn from plain arrays. Importing this package loads matplotlib.

Each function returns a `PanelGrid`, which can be shown or rendered as a picture. Draws are arrays of shape (n, ...) by
name, and may be masked. A `warning` is text to show above the panels, or "". The `repeated` names are those
whose second axis counts the times that a statement was reached. `subscripts` has, by name, the labels to show in place
of indices.
"""

from pyprob_like.plots.checks import calibration, chains, predictive, training
from pyprob_like.plots.graphs import graph
from pyprob_like.plots.marginals import corner, marginals
from pyprob_like.plots.sheet import PanelGrid

__all__ = ["PanelGrid", "calibration", "chains", "corner", "graph", "marginals", "predictive", "training"]
