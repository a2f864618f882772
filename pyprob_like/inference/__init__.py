"""Algorithms, written once against the execution interface, and the posteriors that they give."""

from pyprob_like.inference.budget import Budget
from pyprob_like.inference.infer import infer
from pyprob_like.inference.proposals.guide import Guide
from pyprob_like.inference.proposals.proposal import Description, Proposal, ProposalState, Proposed, from_prior
from pyprob_like.inference.results.posterior import Posterior
from pyprob_like.inference.results.refinement import Refinement
from pyprob_like.inference.results.summary import Summary
from pyprob_like.inference.results.trust import Diagnostics
from pyprob_like.inference.script import Constraints, FixedValues

__all__ = [
    "Budget",
    "Constraints",
    "Description",
    "Diagnostics",
    "FixedValues",
    "Guide",
    "Posterior",
    "Proposal",
    "ProposalState",
    "Proposed",
    "Refinement",
    "Summary",
    "from_prior",
    "infer",
]
