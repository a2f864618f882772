"""The variational family q, and two estimators of the natural gradient of its evidence lower bound (ELBO).

    ELBO = E[log w],    log w = log p(x, data) - log q(x),    x = mean + root · ε,    ε ~ N(0, I)

Gradients are taken in the coordinates ε, so they have no units. Both estimators are least-squares fits, which makes the
mean-zero terms of every parameter control variates for all the others (Salimans and Knowles, 2013). Their variance is
zero once q is the posterior.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from pyprob_like.arrays import Array

#: The most that one step moves a mean, in standard deviations, or a logit; and that it adds to or takes from a
#: precision, as a share of it.
_LONGEST_SHIFT, _MOST_NARROWING, _MOST_WIDENING = 3.0, 3.0, 0.6
#: Logits stay within this bound, so that a branch which looks poor at first is still tried.
_LARGEST_LOGIT = 4.0


class Gradient(NamedTuple):
    """The natural gradient of the ELBO, in three parts."""

    #: E[∂ log w / ∂ε], shape (d,).
    slope: Array
    #: E[∂² log w / ∂ε²], in the shape of the root.
    curvature: Array
    logits: Array


@dataclass(frozen=True)
class Approximation:
    """A normal over d coordinates, and terms to add to the logits of the priors of categories."""

    mean: Array
    #: A square root of the covariance: shape (d, d), or (d,) for independent coordinates.
    root: Array
    logits: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def around(cls, mean: Array, scales: Array, is_dense: bool, logits: Array | None = None) -> Self:
        return cls(mean, np.diag(scales) if is_dense else scales, np.zeros(0) if logits is None else logits)

    @property
    def is_dense(self) -> bool:
        return self.root.ndim == 2

    @property
    def scales(self) -> Array:
        """The standard deviation of each coordinate."""
        return np.linalg.norm(self.root, axis=1) if self.is_dense else self.root

    def at(self, noise: Array) -> Array:
        """The points x for some ε. Both have shape (n, d)."""
        return self.mean + (noise @ self.root.T if self.is_dense else noise * self.root)

    def log_prob(self, points: Array, used: Array | None = None) -> Array:
        """Shape (n,): the normal's log density. Independent coordinates that are not marked as `used` are left out."""
        if self.is_dense:
            noise = np.linalg.solve(self.root, (points - self.mean).T).T
            log_volume = np.linalg.slogdet(self.root)[1] + len(self.mean) * math.log(2 * math.pi) / 2
            return -np.einsum("ij,ij->i", noise, noise) / 2 - log_volume
        noise, log_volumes = (points - self.mean) / self.root, np.log(self.root * math.sqrt(2 * math.pi))
        if used is None:
            return -np.einsum("ij,ij->i", noise, noise) / 2 - log_volumes.sum()
        return -np.einsum("ij,ij,ij->i", noise, noise, used) / 2 - used @ log_volumes

    def widened(self, amount: float) -> Self:
        """A wider copy. Whatever the dimension, an `amount` of 1 leaves it about a fifth of its effective samples."""
        factor = 1 + amount / math.sqrt(max(1, len(self.mean)))
        return replace(self, root=self.root * factor, logits=self.logits / (1 + amount / 2))

    def score_gradient(self, noise: Array, log_weights: Array, used: Array, logit_scores: Array) -> Gradient:
        """Estimate F⁻¹ E[s log w], for the score s = ∇ log q and its covariance F, from the weights alone.

        Args:
            noise, used: Shape (n, d): ε, and whether the execution read that coordinate.
            log_weights: Shape (n,).
            logit_scores: Shape (n, logits): the gradient of log q for those.
        """
        d = len(self.mean)
        rows, columns = np.triu_indices(d * self.is_dense, 1)
        parts = noise * used, (noise**2 - 1) * used / math.sqrt(2), noise[:, rows] * noise[:, columns], logit_scores
        scores = np.concatenate(parts, axis=1)
        # The damping matters where there are about as many samples as parameters.
        coefficients = _least_squares(scores, log_weights, damping=0.5 + scores.shape[1] / 16)
        slope, squares, products, logits = np.split(coefficients, [d, 2 * d, 2 * d + len(rows)])
        curvature = math.sqrt(2) * squares
        if self.is_dense:
            curvature = np.diag(curvature)
            curvature[rows, columns] = curvature[columns, rows] = products
        return Gradient(slope, curvature, logits)

    def reparameterised_gradient(self, noise: Array, gradients: Array) -> Gradient:
        """Estimate E[h] and E[∂h / ∂ε] = E[h εᵀ], for h = ∂ log w / ∂ε = rootᵀ ∇ log p + ε (Roeder et al., 2017).

        `noise` has ε, and `gradients` has ∇ log p at those points. Both have shape (n, d).
        """
        slopes, mean_noise = noise + (gradients @ self.root if self.is_dense else gradients * self.root), noise.mean(0)
        if self.is_dense:
            curvature = _least_squares(noise, slopes, damping=1e-6)
            return Gradient(slopes.mean(axis=0) - mean_noise @ curvature, (curvature + curvature.T) / 2, self.logits)
        curvature = ((noise - mean_noise) * slopes).mean(axis=0) / noise.var(axis=0)
        return Gradient(slopes.mean(axis=0) - mean_noise * curvature, curvature, self.logits)

    def stepped(self, gradient: Gradient, rate: float) -> Self:
        """Take a step in the natural parameters. At a rate of 1 it ends at the posterior, if that is a normal."""
        slope, curvature, root = gradient.slope, gradient.curvature, self.root
        if self.is_dense:
            curvature, axes = np.linalg.eigh(curvature)
            slope, root = slope @ axes, root @ axes
        limits = (
            -curvature / _MOST_NARROWING,
            curvature / _MOST_WIDENING,
            np.abs(slope) / _LONGEST_SHIFT + curvature,
            np.abs(gradient.logits) / _LONGEST_SHIFT,
        )
        rate = 1 / np.concatenate(limits).max(initial=1 / rate)
        precisions = 1 - rate * curvature
        shift = rate * slope / precisions
        return type(self)(
            self.mean + (root @ shift if self.is_dense else root * shift),
            root / np.sqrt(precisions),
            np.clip(self.logits + rate * gradient.logits, -_LARGEST_LOGIT, _LARGEST_LOGIT),
        )


def _least_squares(features: Array, responses: Array, damping: float) -> Array:
    """The coefficients of a ridge regression with an intercept, from features (n, p) and responses (n, ...)."""
    features, responses, (n, p) = features - features.mean(axis=0), responses - responses.mean(axis=0), features.shape
    if p <= n:
        return np.linalg.solve(features.T @ features + damping * np.eye(p), features.T @ responses)
    return features.T @ np.linalg.solve(features @ features.T + damping * np.eye(n), responses)
