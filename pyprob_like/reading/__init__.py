"""Observations from files and data frames, as people save them."""

from pyprob_like.reading.files import is_source, read_observations

__all__ = ["is_source", "read_observations"]
