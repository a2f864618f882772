"""The inference network, which proposes a simulator's draws given its observations.

From the bottom up: `features` scales observed values, `embeddings` encodes them, `heads` turns outputs into proposal
distributions, and `layers` holds all the weights. Two passes run those layers: `scoring` in torch for training, and
`forward` with `proposal` in NumPy for inference. `sampling` drives that pass with no simulator, and `network`
puts the public class on top.
"""

from pyprob_like.nn.architecture import Architecture
from pyprob_like.nn.network import Network

__all__ = ["Architecture", "Network"]
