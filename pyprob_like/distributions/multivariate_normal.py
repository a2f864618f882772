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
    """The normal distribution of a vector of d correlated numbers. Give exactly one of the three matrices.

    Args:
        loc: The mean, of shape (..., d).
        covariance_matrix: The covariance, of shape (..., d, d), symmetric and positive definite.
        precision_matrix: The inverse of the covariance.
        scale_tril: The lower triangular Cholesky factor L of the covariance L L', with a positive diagonal.

    Example:
        >>> dist = MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
        >>> np.exp(dist.log_prob([[1, 1], [1, -1]])).round(3).tolist()
        [0.094, 0.025]
    """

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
    def _moments(loc: Array, cholesky: Array) -> tuple[Array, Array]:
        return loc, (cholesky**2).sum(axis=-1)

    @staticmethod
    def _convert(loc: Array, **others: Array) -> tuple[Array, ...]:
        """Return the mean and the lower Cholesky factor of the covariance, whichever matrix was given."""
        ((name, matrix),) = others.items()
        if name == "precision_matrix":
            # If J P J = C C' for the reversal J, then the covariance has the lower factor J inv(C)' J.
            inverse = np.linalg.inv(np.linalg.cholesky(matrix[..., ::-1, ::-1]))
            return loc, np.tril(inverse.mT[..., ::-1, ::-1])
        return loc, matrix if name == "scale_tril" else np.linalg.cholesky(matrix)

    def _log_present(self, x: Array, loc: Array, cholesky: Array) -> Array:
        present = ~np.isnan(x)
        if not present.all():
            cholesky = np.linalg.cholesky(_marginal_covariance(present, cholesky))
        z = self._to_z(np.where(present, x, loc), loc, cholesky)
        return (-0.5 * z**2 - np.log(np.linalg.diagonal(cholesky)) - LOG_ROOT_TWO_PI * present).sum(axis=-1)

    def _complete(self, rng: np.random.Generator, x: Array, loc: Array, cholesky: Array) -> Array:
        """Draw unconditionally, and add the regression on how far that misses the data (Matheron's rule)."""
        unconditional = self._draw(rng, loc, cholesky)
        present = ~np.isnan(x)
        coefficients = np.linalg.solve(
            _marginal_covariance(present, cholesky), np.where(present, x - unconditional, 0)[..., None]
        )
        return unconditional + (cholesky @ (cholesky.mT @ coefficients))[..., 0]

    @staticmethod
    def _to_z(x: Array, loc: Array, cholesky: Array) -> Array:
        z = x - loc
        for i in range(z.shape[-1]):
            z[..., i] = (z[..., i] - np.vecdot(cholesky[..., i, :i], z[..., :i])) / cholesky[..., i, i]
        return z

    @staticmethod
    def _from_z(z: Array, loc: Array, cholesky: Array) -> Array:
        return loc + (cholesky @ z[..., None])[..., 0]


def _marginal_covariance(present: Array, cholesky: Array) -> Array:
    """Return the covariance of the elements that are present, with the identity in the others' rows and columns."""
    return np.where(present[..., None] & present[..., None, :], cholesky @ cholesky.mT, np.eye(present.shape[-1]))
