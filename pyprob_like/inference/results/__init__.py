"""Posteriors: their diagnostics, summaries, plots and exports."""

from pyprob_like.inference.results.branches import unresolved_branch
from pyprob_like.inference.results.diagnostics import (
    FEWEST_DRAWS,
    LEAST_ESS,
    UNUSUAL,
    Attempt,
    Convergence,
    Diagnostics,
    judge_chains,
)
from pyprob_like.inference.results.posterior import Posterior
from pyprob_like.inference.results.summary import Summary

__all__ = [
    "FEWEST_DRAWS",
    "LEAST_ESS",
    "UNUSUAL",
    "Attempt",
    "Convergence",
    "Diagnostics",
    "Posterior",
    "Summary",
    "judge_chains",
    "unresolved_branch",
]
