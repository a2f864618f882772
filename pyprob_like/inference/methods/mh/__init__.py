"""Metropolis-Hastings."""

from pyprob_like.inference.methods.mh.chains import metropolis_hastings

__all__ = ["metropolis_hastings"]
