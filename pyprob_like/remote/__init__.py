"""Simulators in other processes and languages: the controller's side, the Python server, and the C client's source."""

from pyprob_like.remote.model import RemoteModel

__all__ = ["RemoteModel"]
