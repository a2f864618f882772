"""Find the modes of φ(z) L(z) by Newton's method from many starts, and make Laplace's approximation at each.

Derivatives are finite differences, for all starts in one batch. A start goes to the mode whose basin it lies in,
however narrow that mode is, so this finds modes that no sample of a wider distribution would come near. Discrete draws
keep the values of their start.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.distributions.special import log_normal_mass
from pyprob_like.inference.budget import Meter
from pyprob_like.inference.methods.adaptive.likelihood import Points
from pyprob_like.inference.methods.adaptive.mixture import NormalMixture, log_prior

#: The step of the differences, in standard deviations of the last fit, and the standard deviation before any fit.
_DIFFERENCE, _FIRST_SCALE = 0.1, 0.02
#: No direction is taken to be flatter than this. The prior alone has a curvature of 1.
_LEAST_CURVATURE = 0.25
#: The multiples of Newton's step that are tried, and the longest first step in any coordinate.
_STEP_LENGTHS, _FIRST_RADIUS = np.array([2, 1, 0.3, 0.05]), 1.0
#: A search has converged when Newton's step is shorter than this, in standard deviations.
_CONVERGED = 0.3
_MOST_STEPS, _MOST_WAVES = 40, 3
#: A wave has as many starts as get one step each for about so many executions, within the bounds that follow.
_EXECUTIONS_PER_STEP, _FEWEST_STARTS, _MOST_STARTS = 320, 6, 32
#: A mode matters if its log mass is within this of the largest.
_SIGNIFICANT = 7.0
#: Newton's method does not suit a likelihood on which over this share of the searches get stuck.
_MOST_STUCK = 0.25
#: A peak is compared with so many neighbours for each dimension and one more, in up to so many dimensions.
_NEIGHBOURS, MOST_DIMENSIONS_FOR_PEAKS = 4, 6


@dataclass
class _Search:
    """Newton's method from one start. `free` lists the continuous coordinates."""

    z: Array
    low: Array
    high: Array
    free: Array
    log_density: float
    #: Shape (free, free). Its columns are the principal axes of the last fit, each one standard deviation long.
    root: Array
    radius: float = _FIRST_RADIUS
    has_converged: bool = False
    #: How many starts have come to this mode.
    visits: int = 1

    @classmethod
    def at(cls, starts: Points, row: int, log_density: float) -> "_Search":
        z, low, high = (array[row] for array in starts)
        free = np.flatnonzero(low == high)
        return cls(z, low, high, free, log_density, _FIRST_SCALE * np.eye(len(free)))

    def probes(self) -> Array:
        """The points for differences: a step forwards along each axis, one backwards, and one along each pair."""
        steps, (first, second) = _DIFFERENCE * self.root.T, np.triu_indices(len(self.free), 1)
        return self._moved(np.concatenate([steps, -steps, steps[first] + steps[second]]))

    def candidates(self, log_densities: Array) -> Array:
        """Fit a quadratic to the log densities at the probes. Gives the points to try along Newton's step.

        There are none if the search has converged, or has met an edge of the support.
        """
        if not np.isfinite(log_densities).all():
            return self.z[None][:0]
        d, (first, second) = len(self.free), np.triu_indices(len(self.free), 1)
        forwards, backwards, pairs = np.split(log_densities - self.log_density, [d, 2 * d])
        hessian = np.diag(forwards + backwards)
        hessian[first, second] = hessian[second, first] = pairs - forwards[first] - forwards[second]
        to_axes = np.linalg.inv(_DIFFERENCE * self.root)
        curvatures, axes = np.linalg.eigh(-to_axes.T @ hessian @ to_axes)
        old_root, self.root = self.root, axes / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))
        slopes = self.root.T @ to_axes.T @ (forwards - backwards) / 2
        # Differences that were far wider than the fit say little about its top.
        is_resolved = np.abs(np.linalg.solve(self.root, old_root)).max(initial=0) < 1 / _DIFFERENCE
        if slopes @ slopes < _CONVERGED**2 and is_resolved and (curvatures > -_LEAST_CURVATURE).all():
            self.z, self.has_converged = self._moved((self.root @ slopes)[None])[0], True
            return self.z[None][:0]
        step = self.root @ slopes
        return self._moved(np.outer(_STEP_LENGTHS, step * min(1, self.radius / max(np.abs(step).max(), 1e-300))))

    def move_to_best(self, candidates: Array, log_densities: Array) -> bool:
        """Returns whether any candidate is higher than the present point."""
        if not (log_densities > self.log_density).any():
            return False
        best = int(log_densities.argmax())
        self.radius = max(_FIRST_RADIUS, float(np.abs(candidates[best] - self.z).max()))
        self.z, self.log_density = candidates[best], float(log_densities[best])
        return True

    def holds(self, z: Array) -> bool:
        """Whether a point has the same discrete values, and lies within a standard deviation of this mode."""
        distances = np.linalg.solve(self.root, (z - self.z)[self.free])
        return bool(((self.low <= z) & (z <= self.high) | (self.low == self.high)).all() and distances @ distances < 1)

    def normal(self) -> tuple[NormalMixture, float]:
        """The normal at this mode, and the log of its mass. A discrete draw has the moments of φ over its interval."""
        discrete = np.flatnonzero(self.low < self.high)
        ends = np.clip([self.low[discrete], self.high[discrete]], -40, 40)
        log_masses = log_normal_mass(*ends)
        densities = np.exp(-(ends**2 + math.log(2 * math.pi)) / 2 - log_masses)
        mean, covariance = self.z.copy(), np.zeros((len(self.z), len(self.z)))
        mean[discrete] = densities[0] - densities[1]
        variances = 1 + ends[0] * densities[0] - ends[1] * densities[1] - mean[discrete] ** 2
        covariance[discrete, discrete] = np.maximum(variances, 1e-12)
        covariance[np.ix_(self.free, self.free)] = self.root @ self.root.T
        log_volume = np.linalg.slogdet(math.sqrt(2 * math.pi) * self.root)[1] + log_masses.sum()
        log_mass = self.log_density - log_prior(self.z[None, discrete])[0] + log_volume
        return NormalMixture(np.ones(1), mean[None], covariance[None]), float(log_mass)

    def _moved(self, steps: Array) -> Array:
        points = np.tile(self.z, (len(steps), 1))
        points[:, self.free] += steps
        return points


def peaks(points: Array, heights: Array) -> Array:
    """The indices of the points that are higher than their nearest neighbours, from the highest down.

    A point in the basin of a narrow mode is such a peak, however low it is (Törn and Viitanen, 1992). In many
    dimensions neighbours mean little, and every point of finite height counts.
    """
    from scipy.spatial import KDTree

    rows = np.argsort(-heights, kind="stable")[: np.count_nonzero(heights > -np.inf)]
    count = _NEIGHBOURS * (points.shape[1] + 1)
    if points.shape[1] > MOST_DIMENSIONS_FOR_PEAKS or len(rows) <= count:
        return rows
    _, neighbours = KDTree(points[rows]).query(points[rows], count)
    return rows[neighbours.min(axis=1) == np.arange(len(rows))]


def find_modes(
    log_likelihood: Callable[[Array], Array], starts: Points, scanned: int, meter: Meter, rng: np.random.Generator
) -> tuple[NormalMixture | None, bool]:
    """Search from waves of starts, in their order, until every mode that matters has been reached from two of them.

    Where there are several modes there may well be another with a small basin. So in few dimensions, a last wave starts
    from the peaks among `scanned` more draws from the prior for each dimension beyond the first.

    Returns a normal at each mode in proportion to its mass, and whether the search can be taken to have found them all.
    """
    d = starts.z.shape[1]
    size = int(np.clip(_EXECUTIONS_PER_STEP // (d * (d + 3) // 2 + len(_STEP_LENGTHS)), _FEWEST_STARTS, _MOST_STARTS))
    modes: list[_Search] = []
    searched, is_complete = 0, False

    def log_density(z: Array) -> Array:
        return log_prior(z) + log_likelihood(z) if len(z) else np.zeros(0)

    def search_from(wave: Points) -> int:
        """Returns how many of the starts were possible. None count if the likelihood has noise."""
        if not meter.allows(2 * len(wave.z)):
            return 0
        at_starts, again = np.split(log_density(np.tile(wave.z, (2, 1))), 2)
        is_usable = (at_starts > -np.inf) & np.allclose(at_starts, again, rtol=1e-6, atol=1e-4)
        searches = [_Search.at(wave, row, at_starts[row]) for row in np.flatnonzero(is_usable).tolist()]
        _climb(searches, modes, log_density, meter)
        return len(searches)

    for first in range(0, len(starts.z), size)[:_MOST_WAVES]:
        searched += search_from(starts.take(np.arange(first, min(first + size, len(starts.z)))))
        visits = np.array([mode.visits for mode in modes])
        if not modes or visits.sum() < (1 - _MOST_STUCK) * searched:
            break
        # The share of starts with a mode of their own estimates the chance that another start finds a new one (Good).
        is_complete = bool((visits[_significant(modes)] > 1).all() and (visits == 1).sum() <= searched / 10)
        if is_complete:
            break
    if not modes:
        return None, False
    can_scan = d <= MOST_DIMENSIONS_FOR_PEAKS and (starts.low == starts.high).all() and meter.allows(0)
    if can_scan and len(modes) > 1 and (draws := meter.at_most(scanned * (d - 1), cost=2)):
        z = rng.standard_normal((draws, d))
        z = z[peaks(z, log_density(z))[:_MOST_STARTS]]
        search_from(Points(z, z, z))
    normals, log_masses = zip(*(mode.normal() for mode in modes), strict=True)
    return NormalMixture.of(normals, np.array(log_masses)), is_complete


def _significant(modes: list[_Search]) -> Array:
    log_masses = np.array([mode.normal()[1] for mode in modes])
    return log_masses > log_masses.max() - _SIGNIFICANT


def _climb(searches: list[_Search], modes: list[_Search], log_density: Callable[[Array], Array], meter: Meter) -> None:
    """Take steps in lockstep. A search that converges joins the `modes`, and one that comes to a known mode ends."""

    def at_each(groups: list[Array]) -> list[Array]:
        return np.split(log_density(np.concatenate(groups)), np.cumsum([len(group) for group in groups])[:-1])

    def is_new(search: _Search) -> bool:
        for mode in modes:
            if mode.holds(search.z):
                mode.visits += 1
                return False
        return True

    for _ in range(_MOST_STEPS):
        searches = list(filter(is_new, searches))
        probes = [search.probes() for search in searches]
        if not searches or not meter.allows(sum(map(len, probes)) + len(_STEP_LENGTHS) * len(searches)):
            return
        candidates = list(map(_Search.candidates, searches, at_each(probes)))
        for search in searches:
            if search.has_converged and is_new(search):
                modes.append(search)
        moved = map(_Search.move_to_best, searches, candidates, at_each(candidates))
        searches = [search for search, has_moved in zip(searches, moved, strict=True) if has_moved]
