"""Methods that learn their proposal from the query itself, for posteriors that a network or the prior cannot reach."""

from pyprob_like.inference.methods.adaptive.methods import Adaptive, AdaptiveChains, ParticleMarginal
from pyprob_like.inference.methods.adaptive.pilot import has_long_process, has_parameters

__all__ = ["Adaptive", "AdaptiveChains", "ParticleMarginal", "has_long_process", "has_parameters"]
