"""The proposal network."""

from pyprob_like.nn.architecture import Architecture
from pyprob_like.nn.network import Network

__all__ = ["Architecture", "Network"]
