"""Where draws come from, besides the network: the protocol, the prior, and users' own proposals."""
