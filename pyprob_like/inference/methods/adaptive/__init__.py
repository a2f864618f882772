"""Methods that learn their proposal from the query itself, for posteriors that a network or the prior cannot reach."""

from pyprob_like.inference.methods.adaptive.adaptation import unsampled_mode
from pyprob_like.inference.methods.adaptive.methods import Adaptive, AdaptiveChains, ParticleMarginal
from pyprob_like.inference.methods.adaptive.pilot import fit_one_vector, has_long_process

__all__ = ["Adaptive", "AdaptiveChains", "ParticleMarginal", "fit_one_vector", "has_long_process", "unsampled_mode"]
