"""Algorithms, written once against the execution interface, and the posteriors that they give."""

from pyprob_like.inference.budget import Budget
from pyprob_like.inference.infer import infer
from pyprob_like.inference.proposals.guide import Guide
from pyprob_like.inference.proposals.proposal import Proposal, Proposed, Proposer
from pyprob_like.inference.results.posterior import Posterior
from pyprob_like.inference.results.refinement import Refinement
from pyprob_like.inference.results.summary import Summary
from pyprob_like.inference.results.trust import Diagnostics

__all__ = [
    "Budget",
    "Diagnostics",
    "Guide",
    "Posterior",
    "Proposal",
    "Proposed",
    "Proposer",
    "Refinement",
    "Summary",
    "infer",
]
