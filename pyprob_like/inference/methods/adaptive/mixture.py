"""A mixture of normals over the prior's coordinates: the proposal that adaptive importance sampling fits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pyprob_like.arrays import Array

#: The shares of a defensive mixture that go to wider copies of the components, and to the prior.
_WIDE_SHARE, _PRIOR_SHARE = 0.05, 0.01
#: This share of a defensive mixture is spread evenly over the components, so that a light one is still explored.
_EVEN_SHARE = 0.1
#: A component with less than this share of the mass is dropped.
_NEGLIGIBLE_SHARE = 1e-6
_MOST_COMPONENTS = 24
_EM_STEPS = 8
#: No more components are tried when this many have been refused.
_REFUSALS = 3
#: A new component must raise the log likelihood by this much for each parameter that it adds. Akaike's criterion has 1.
_PENALTY = 1.5


def log_prior(z: Array) -> Array:
    """log φ(z) for the standard normal φ: shape (n,) from (n, d)."""
    return -((z**2).sum(axis=1) + z.shape[1] * math.log(2 * math.pi)) / 2


def log_sum_exp(terms: Array) -> Array:
    """log Σ exp over the first axis, for terms that are finite. It is several times quicker than SciPy's."""
    largest = terms.max(axis=0)
    return largest + np.log(np.exp(terms - largest).sum(axis=0))


@dataclass(frozen=True)
class NormalMixture:
    """K normals in d dimensions. The shapes are (K,), (K, d) and (K, d, d), and the shares sum to one."""

    shares: Array
    means: Array
    covariances: Array

    @classmethod
    def standard(cls, dimensions: int) -> Self:
        """The prior of the coordinates."""
        return cls(np.ones(1), np.zeros((1, dimensions)), np.eye(dimensions)[None])

    @classmethod
    def of(cls, parts: Sequence["NormalMixture"], log_masses: Array) -> Self:
        """The mixture of some mixtures in proportion to their masses, without the components that hardly count."""
        masses = np.exp(log_masses - log_masses.max())
        shares = np.concatenate([part.shares * mass for part, mass in zip(parts, masses, strict=True)])
        kept = shares > _NEGLIGIBLE_SHARE * shares.sum()
        means = np.concatenate([part.means for part in parts])
        covariances = np.concatenate([part.covariances for part in parts])
        return cls(shares[kept] / shares[kept].sum(), means[kept], covariances[kept])

    @property
    def dimensions(self) -> int:
        return self.means.shape[1]

    @property
    def parameters_per_component(self) -> int:
        return (self.dimensions + 1) * (self.dimensions + 2) // 2

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Shape (n, d): independent draws."""
        components, (scales, axes) = rng.choice(len(self.shares), n, p=self.shares), self._spectra
        z = rng.standard_normal((n, self.dimensions))
        for k in np.unique(components):
            rows = components == k
            z[rows] = self.means[k] + np.einsum("nj,ij->ni", z[rows] * scales[k], axes[k])
        return z

    def log_prob(self, z: Array) -> Array:
        """Shape (n,): the log density at each row."""
        return log_sum_exp(self._log_terms(z))

    def defensive(self) -> "NormalMixture":
        """This mixture with a wider copy of each component and with the prior, which bounds the weights by L / 0.01.

        No copy is widened beyond the prior, so draws stay where the simulator was meant to go.
        """
        (scales, axes), d = self._spectra, self.dimensions
        wider = np.minimum(scales * (1 + 3 / math.sqrt(max(d, 1))), np.maximum(scales, 1))
        shares = (1 - _PRIOR_SHARE) * ((1 - _EVEN_SHARE) * self.shares + _EVEN_SHARE / len(self.shares))
        return NormalMixture(
            np.concatenate([(1 - _WIDE_SHARE) * shares, _WIDE_SHARE * shares, [_PRIOR_SHARE]]),
            np.concatenate([self.means, self.means, np.zeros((1, d))]),
            np.concatenate([self.covariances, (axes * wider[:, None] ** 2) @ axes.swapaxes(1, 2), np.eye(d)[None]]),
        )

    def refit(self, z: Array, weights: Array, rng: np.random.Generator) -> "NormalMixture":
        """Fit to weighted points by EM from this mixture, and add components for as long as the points support it.

        The first are tried at the heaviest points, which the last proposal covered worst. Then components are split.
        """
        counted = weights > 1e-6 * weights.max()
        z, weights = z[counted], weights[counted] / weights[counted].sum()
        ess, parameters = 1 / (weights @ weights), self.parameters_per_component
        fitted, refused = self._after_em(z, weights), 0
        log_probs, heaviest = fitted.log_prob(z), iter(z[np.argsort(-weights)])
        while refused < _REFUSALS and len(fitted.shares) < min(_MOST_COMPONENTS, float(ess) / parameters / 2):
            larger = (fitted._split(rng) if refused else fitted._with_component_at(next(heaviest)))._after_em(
                z, weights
            )
            if weights @ ((new_log_probs := larger.log_prob(z)) - log_probs) * ess > _PENALTY * parameters:
                fitted, log_probs = larger, new_log_probs
            else:
                refused += 1
        return fitted

    @cached_property
    def _spectra(self) -> tuple[Array, Array]:
        """The standard deviations along each component's principal axes, and those axes as columns."""
        variances, axes = np.linalg.eigh(self.covariances)
        least = 1e-15 * variances.max(axis=1, keepdims=True, initial=1e-15)
        return np.sqrt(np.maximum(variances, least)), axes

    def _log_terms(self, z: Array) -> Array:
        """Shape (K, n): the log of each component's share times its density."""
        components = zip(self.shares, self.means, *self._spectra, strict=True)
        return np.array(
            [
                log_prior((z - mean) @ (axes / scales)) + math.log(share) - np.log(scales).sum()
                for share, mean, scales, axes in components
            ]
        )

    def _after_em(self, z: Array, weights: Array) -> "NormalMixture":
        """Take steps of EM. A component's present shape counts as d + 2 points, so a few points cannot collapse it."""
        mixture = self
        for _ in range(_EM_STEPS if len(self.shares) > 1 else 1):
            terms = mixture._log_terms(z)
            memberships = np.maximum(np.exp(terms - log_sum_exp(terms)) * weights, 1e-150)
            shares, means, covariances = memberships.sum(axis=1), self.means.copy(), self.covariances.copy()
            for k, membership in enumerate(memberships / shares[:, None]):
                points = min(1 / (membership @ membership), shares[k] * len(z))
                trust, mean = points / (points + self.dimensions + 2), membership @ z
                spread, shift = ((z - mean).T * membership) @ (z - mean), mean - means[k]
                means[k] += trust * shift
                covariances[k] += trust * (spread - covariances[k] + (1 - trust) * np.outer(shift, shift))
            mixture = NormalMixture(shares / shares.sum(), means, covariances)
        return mixture

    def _with_component_at(self, point: Array) -> "NormalMixture":
        """Add a light component there, twice as wide as the one that covers the point best."""
        shares = np.append(self.shares, _EVEN_SHARE / len(self.shares))
        covariance = 4 * self.covariances[self._log_terms(point[None]).argmax()]
        return NormalMixture(
            shares / shares.sum(), np.vstack([self.means, point]), np.stack([*self.covariances, covariance])
        )

    def _split(self, rng: np.random.Generator) -> "NormalMixture":
        """Halve a random component, most likely a heavy and wide one, across one of its longer axes."""
        scales, axes = self._spectra
        chances = (self.shares[:, None] * scales**2).ravel()
        k, axis = divmod(int(rng.choice(len(chances), p=chances / chances.sum())), self.dimensions)
        step, rows = 0.8 * scales[k, axis] * axes[k, :, axis], [*range(len(self.shares)), k]
        shares, means, covariances = self.shares[rows], self.means[rows], self.covariances[rows]
        shares[[k, -1]] /= 2
        means[[k, -1]] += [step, -step]
        covariances[[k, -1]] -= np.outer(step, step)
        return NormalMixture(shares, means, covariances)
