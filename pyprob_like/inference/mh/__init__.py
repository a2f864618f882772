"""Metropolis-Hastings."""

from pyprob_like.inference.mh.chains import metropolis_hastings

__all__ = ["metropolis_hastings"]
