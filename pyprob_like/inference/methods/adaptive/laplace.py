"""Find the modes of φ(z) L(z) by Newton's method from many starts, and make Laplace's approximation at each.

Derivatives are finite differences, for all starts in one batch. A start goes to the mode whose basin it lies in,
however narrow that mode is, so this finds modes that no sample of a wider distribution would come near. Discrete draws
keep the values of their start.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.distributions.special import log_normal_mass
from pyprob_like.inference.budget import Meter
from pyprob_like.inference.methods.adaptive.likelihood import EncodedTraces
from pyprob_like.inference.methods.adaptive.mixture import NormalMixture, log_prior

#: The step of the differences, in standard deviations of the last fit, and the standard deviation before any fit.
_DIFFERENCE, _FIRST_SCALE = 0.1, 0.02
#: No direction is taken to be flatter than this. The prior alone has a curvature of 1.
_LEAST_CURVATURE = 0.25
#: The multiples of Newton's step that are tried, and the longest first step in any coordinate.
_STEP_LENGTHS, _FIRST_RADIUS = np.array([2, 1, 0.3, 0.05]), 1.0
#: A search has converged when Newton's step is shorter than this, in standard deviations.
_CONVERGED = 0.3
_MOST_STEPS = 40
#: The search ends when it has used so many times the starts that found the last mode that matters, or has so many
#: modes. It was cut short if more than the third number of them had been reached only once.
_SATURATION, _MOST_MODES, _MOST_SINGLES = 3, 200, 2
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
    def at(cls, starts: EncodedTraces, row: int, log_density: float) -> "_Search":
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


class Modes(NamedTuple):
    """What `find_modes` has found."""

    #: A normal at each mode, in proportion to its mass.
    mixture: NormalMixture
    #: The modes that matter, with shape (k, d), and log φ L at each.
    points: Array
    log_densities: Array
    #: Whether few searches got stuck, and every mode that matters was reached from several starts.
    is_complete: bool
    #: Whether new modes that matter were still turning up when the search had to end.
    is_cut_short: bool


def find_modes(
    log_likelihood: Callable[[Array], Array],
    starts: EncodedTraces,
    fewest_starts: int,
    scan_size: int,
    meter: Meter,
    rng: np.random.Generator,
) -> Modes | None:
    """Search from waves of starts, until the modes that matter are reached again and again, or no new one turns up.

    The `starts` are taken in order, and then again with their continuous coordinates drawn afresh. Where there are
    several modes there may well be another with a small basin. So in few dimensions, a last wave starts from the peaks
    among `scan_size` draws from the prior for each dimension beyond the first. Gives None if no search converges, as
    for a likelihood with noise.
    """
    d, searches = starts.z.shape[1], _Searches(log_likelihood, meter)
    size = int(np.clip(_EXECUTIONS_PER_STEP // (d * (d + 3) // 2 + len(_STEP_LENGTHS)), _FEWEST_STARTS, _MOST_STARTS))
    used = used_at_last_find = 0
    while True:
        rows, known = np.arange(used, used + max(size, used // 2, fewest_starts - used)), len(searches.modes)
        wave, used = starts.take(rows % len(starts.z)), used + len(rows)
        is_fresh = (rows >= len(starts.z))[:, None] & (wave.low == wave.high)
        fresh = rng.standard_normal(wave.z.shape)
        is_affordable = searches.run(EncodedTraces(*(np.where(is_fresh, fresh, array) for array in wave)))
        if not searches.modes:
            return None
        visits, matters = np.array([mode.visits for mode in searches.modes]), _significant(searches.modes)
        used_at_last_find = used if matters[known:].any() else used_at_last_find
        # Modes that one start each has found are a sign of others that none has (Good, 1953).
        is_complete = is_affordable and (visits[matters] > 1).all() and (visits == 1).sum() <= searches.count / 10
        is_stuck = len(searches.stuck) > _MOST_STUCK * searches.count
        is_saturated = used >= _SATURATION * used_at_last_find
        if is_complete or is_stuck or is_saturated or not is_affordable or matters.sum() > _MOST_MODES:
            break
    is_cut_short = (visits[matters] == 1).sum() > _MOST_SINGLES and not (is_saturated or is_stuck)
    can_scan = d <= MOST_DIMENSIONS_FOR_PEAKS and (starts.low == starts.high).all() and meter.allows(0)
    if can_scan and len(visits) > 1 and not is_cut_short and (draws := meter.at_most(scan_size * (d - 1), cost=2)):
        z = rng.standard_normal((draws, d))
        z = z[peaks(z, searches.log_density(z))[:_MOST_STARTS]]
        searches.run(EncodedTraces(z, z, z))
    return searches.result(bool(is_complete and not is_stuck), bool(is_cut_short))


def _significant(modes: list[_Search]) -> Array:
    log_masses = np.array([mode.normal()[1] for mode in modes])
    return log_masses > log_masses.max() - _SIGNIFICANT


class _Searches:
    """Runs waves of searches in lockstep, and keeps where they ended."""

    def __init__(self, log_likelihood: Callable[[Array], Array], meter: Meter) -> None:
        self._log_likelihood, self._meter = log_likelihood, meter
        #: The searches that converged at a new mode, those that could go no further, and the number of all.
        self.modes, self.stuck, self.count = list[_Search](), list[_Search](), 0

    def log_density(self, z: Array) -> Array:
        return log_prior(z) + self._log_likelihood(z) if len(z) else np.zeros(0)

    def run(self, starts: EncodedTraces) -> bool:
        """Search from the possible starts, unless the likelihood has noise. Returns whether the budget sufficed."""
        if not self._meter.allows(2 * len(starts.z)):
            return False
        at_starts, again = np.split(self.log_density(np.tile(starts.z, (2, 1))), 2)
        is_usable = (at_starts > -np.inf) & np.allclose(at_starts, again, rtol=1e-6, atol=1e-4)
        active = [_Search.at(starts, row, at_starts[row]) for row in np.flatnonzero(is_usable).tolist()]
        self.count += len(active)
        for _ in range(_MOST_STEPS):
            if not (active := list(filter(self._is_new, active))):
                break
            probes = [search.probes() for search in active]
            if not self._meter.allows(sum(map(len, probes)) + len(_STEP_LENGTHS) * len(active)):
                return False
            candidates = list(map(_Search.candidates, active, self._at_each(probes)))
            moved = list(map(_Search.move_to_best, active, candidates, self._at_each(candidates)))
            for search, has_moved in zip(active, moved, strict=True):
                if not has_moved and self._is_new(search):
                    (self.modes if search.has_converged else self.stuck).append(search)
            active = list(compress(active, moved))
        self.stuck += active
        return True

    def result(self, is_complete: bool, is_cut_short: bool) -> Modes:
        """A search that got stuck high up may be at a mode on an edge. It gets a light, round normal, to be adapted."""
        normals, log_masses = map(list, zip(*(mode.normal() for mode in self.modes), strict=True))
        modes, best = list(compress(self.modes, _significant(self.modes))), max(log_masses)
        edges = [search for search in self.stuck if search.log_density > best - _SIGNIFICANT]
        for search in sorted(edges, key=lambda search: -search.log_density)[:_FEWEST_STARTS]:
            normals.append(replace(search, root=_FIRST_SCALE * np.eye(len(search.free))).normal()[0])
            log_masses.append(best - _SIGNIFICANT)
        points, log_densities = np.array([mode.z for mode in modes]), np.array([mode.log_density for mode in modes])
        mixture = NormalMixture.of(normals, np.array(log_masses))
        return Modes(mixture, points, log_densities, is_complete and not edges, is_cut_short)

    def _at_each(self, groups: list[Array]) -> list[Array]:
        return np.split(self.log_density(np.concatenate(groups)), np.cumsum([len(group) for group in groups])[:-1])

    def _is_new(self, search: _Search) -> bool:
        """Whether a search is at no known mode. If it is at one, that counts as a visit."""
        for mode in self.modes:
            if mode.holds(search.z):
                mode.visits += 1
                return False
        return True
