"""Variational inference. `family` has the approximation q and its gradients, `objectives` runs a target under it, and
`method` fits it and weights draws from it."""

from pyprob_like.inference.methods.variational.method import VariationalInference

__all__ = ["VariationalInference"]
