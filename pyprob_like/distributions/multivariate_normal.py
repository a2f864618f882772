"""The MultivariateNormal family."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pyprob_like.arrays import Array
from pyprob_like.distributions.constraints import LOWER_TRIANGULAR, POSITIVE_DEFINITE, REAL_VECTOR
from pyprob_like.distributions.joint import JointContinuous
from pyprob_like.distributions.special import LOG_ROOT_TWO_PI


class MultivariateNormal(JointContinuous):
    """Give one of the covariance, its inverse, or its Cholesky factor `scale_tril`."""

    names = ("loc", "covariance_matrix")
    constraints: ClassVar = {
        "loc": REAL_VECTOR,
        "covariance_matrix": POSITIVE_DEFINITE,
        "precision_matrix": POSITIVE_DEFINITE,
        "scale_tril": LOWER_TRIANGULAR,
    }

    def __init__(
        self,
        loc: ArrayLike,
        covariance_matrix: ArrayLike | None = None,
        precision_matrix: ArrayLike | None = None,
        scale_tril: ArrayLike | None = None,
    ) -> None:
        if (covariance_matrix is None) + (precision_matrix is None) + (scale_tril is None) != 2:
            raise TypeError("MultivariateNormal takes one of covariance_matrix, precision_matrix and scale_tril.")
        if covariance_matrix is not None:
            self.params = (loc, covariance_matrix)
        elif precision_matrix is not None:
            self.params, self.names = (loc, precision_matrix), ("loc", "precision_matrix")
        else:
            self.params, self.names = (loc, scale_tril), ("loc", "scale_tril")

    @staticmethod
    def _relations(loc: Array, **others: Array) -> Iterator[tuple[Array, str]]:
        ((name, matrix),) = others.items()
        yield np.full(loc.shape[:-1], matrix.shape[-1] == loc.shape[-1]), f"{name} must have a row for each of loc"

    @staticmethod
    def _convert(loc: Array, **others: Array) -> tuple[Array, ...]:
        ((name, matrix),) = others.items()
        if name == "precision_matrix":
            # If J P J = C C' for the reversal J, then the covariance has the lower factor J inv(C)' J.
            factor = np.linalg.inv(np.linalg.cholesky(matrix[..., ::-1, ::-1]))
            return loc, np.tril(factor.mT[..., ::-1, ::-1])
        return loc, matrix if name == "scale_tril" else np.linalg.cholesky(matrix)

    def _log_present(self, x: Array, loc: Array, factor: Array) -> Array:
        present = ~np.isnan(x)
        if not present.all():
            factor = np.linalg.cholesky(_among(present, factor))
        z = self._to_z(np.where(present, x, loc), loc, factor)
        return (-0.5 * z**2 - np.log(np.linalg.diagonal(factor)) - LOG_ROOT_TWO_PI * present).sum(axis=-1)

    def _complete(self, rng: np.random.Generator, x: Array, loc: Array, factor: Array) -> Array:
        """A free draw, moved by the regression on how far it misses the data."""
        free, present = self._draw(rng, loc, factor), ~np.isnan(x)
        pull = np.linalg.solve(_among(present, factor), np.where(present, x - free, 0)[..., None])
        return free + (factor @ (factor.mT @ pull))[..., 0]

    @staticmethod
    def _to_z(x: Array, loc: Array, factor: Array) -> Array:
        z = x - loc
        for i in range(z.shape[-1]):
            z[..., i] = (z[..., i] - np.vecdot(factor[..., i, :i], z[..., :i])) / factor[..., i, i]
        return z

    @staticmethod
    def _from_z(z: Array, loc: Array, factor: Array) -> Array:
        return loc + (factor @ z[..., None])[..., 0]


def _among(present: Array, factor: Array) -> Array:
    """The covariance of the elements that are present, with the identity in the others' rows and columns."""
    return np.where(present[..., None] & present[..., None, :], factor @ factor.mT, np.eye(present.shape[-1]))
