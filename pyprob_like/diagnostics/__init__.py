"""Checks of whether to trust a simulator, a network or a posterior: inspection, calibration, evidence and reports."""

from pyprob_like.diagnostics.calibration import Calibration
from pyprob_like.diagnostics.evidence import ModelComparison, compare
from pyprob_like.diagnostics.ranking import calibrate
from pyprob_like.diagnostics.reports import report

__all__ = ["Calibration", "ModelComparison", "calibrate", "compare", "report"]
