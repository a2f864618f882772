"""Sequential Monte Carlo."""

from pyprob_like.inference.methods.smc.filtering import sequential_monte_carlo

__all__ = ["sequential_monte_carlo"]
