"""Algorithms, written once against the execution interface, and the posteriors that they give."""

from pyprob_like.inference.budget import Budget
from pyprob_like.inference.guide import Guide
from pyprob_like.inference.infer import infer
from pyprob_like.inference.posterior import Posterior
from pyprob_like.inference.proposal import Proposal, Proposed, Proposer
from pyprob_like.inference.refinement import Refinement
from pyprob_like.inference.summary import Summary

__all__ = ["Budget", "Guide", "Posterior", "Proposal", "Proposed", "Proposer", "Refinement", "Summary", "infer"]
