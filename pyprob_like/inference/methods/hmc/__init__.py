"""Hamiltonian Monte Carlo. `dynamics` has the kernel and its tuning, on vectors; `chains` joins those to a target."""

from pyprob_like.inference.methods.hmc.chains import HamiltonianMonteCarlo

__all__ = ["HamiltonianMonteCarlo"]
