"""Where controlled draws come from: the prior, a network, or something that a user has written."""

from pyprob_like.inference.proposals.base import Draw, FollowedDraws, Prior, Proposal
from pyprob_like.inference.proposals.guide import (
    Guide,
    as_guide,
    as_network,
    as_proposal,
    combine_proposals,
    tensors_in,
)
from pyprob_like.inference.proposals.rejection import RejectionLoops
from pyprob_like.inference.proposals.speculation import SpeculativeState, speculative
from pyprob_like.inference.proposals.state import (
    LookAheadFeatures,
    ProposalState,
    Proposed,
    RewindableState,
    from_prior,
    require_usable,
)

__all__ = [
    "Draw",
    "FollowedDraws",
    "Guide",
    "LookAheadFeatures",
    "Prior",
    "Proposal",
    "ProposalState",
    "Proposed",
    "RejectionLoops",
    "RewindableState",
    "SpeculativeState",
    "as_guide",
    "as_network",
    "as_proposal",
    "combine_proposals",
    "from_prior",
    "require_usable",
    "speculative",
    "tensors_in",
]
