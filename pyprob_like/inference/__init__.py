"""Inference: a `Target` and its verbs, the proposals and methods that use them, and the posteriors that they give."""

from pyprob_like.inference.budget import Budget
from pyprob_like.inference.checks import Check
from pyprob_like.inference.constraints import FixedValues, NamedValues
from pyprob_like.inference.infer import as_data_sets, infer, infer_without_model, require_fixed_priors
from pyprob_like.inference.methods import METHODS
from pyprob_like.inference.particles import Particles
from pyprob_like.inference.prediction import hidden_randomness
from pyprob_like.inference.proposals import (
    Draw,
    FollowedDraws,
    Guide,
    LookAheadFeatures,
    Prior,
    Proposal,
    ProposalState,
    Proposed,
    RewindableState,
    as_guide,
    as_network,
    as_proposal,
    from_prior,
    require_usable,
    tensors_in,
)
from pyprob_like.inference.query import Method, Query
from pyprob_like.inference.refinement import Refinement
from pyprob_like.inference.results import UNUSUAL, Diagnostics, Posterior, Summary
from pyprob_like.inference.run_statistics import RunStatistics
from pyprob_like.inference.target import Target
from pyprob_like.inference.weighted_traces import Keep, WeightedTraces
from pyprob_like.inference.weights import Weights

__all__ = [
    "METHODS",
    "UNUSUAL",
    "Budget",
    "Check",
    "Diagnostics",
    "Draw",
    "FixedValues",
    "FollowedDraws",
    "Guide",
    "Keep",
    "LookAheadFeatures",
    "Method",
    "NamedValues",
    "Particles",
    "Posterior",
    "Prior",
    "Proposal",
    "ProposalState",
    "Proposed",
    "Query",
    "Refinement",
    "RewindableState",
    "RunStatistics",
    "Summary",
    "Target",
    "WeightedTraces",
    "Weights",
    "as_data_sets",
    "as_guide",
    "as_network",
    "as_proposal",
    "from_prior",
    "hidden_randomness",
    "infer",
    "infer_without_model",
    "require_fixed_priors",
    "require_usable",
    "tensors_in",
]
