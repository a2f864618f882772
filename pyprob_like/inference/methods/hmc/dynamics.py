"""The kernel of Hamiltonian Monte Carlo (Neal, 2011) for chains in lockstep, and what warm-up tunes in it.

All chains take the same number of leapfrog steps, so each gradient is one batch. The no-U-turn sampler would make every
chain wait for the longest trajectory. The path length is instead tuned by the ChEES criterion (Hoffman, Radul and
Sountsov, 2021), and varied from one trajectory to the next.

Arrays have a row for each chain. A position is NaN in the coordinates that its chain's trace does not have.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from pyprob_like.arrays import Array

#: A trajectory has diverged once its energy has risen by this much.
_DIVERGENCE = 1000.0
#: One that reaches a density of zero with less error than this has met an edge of the posterior, and has not diverged.
_SMALL_ERROR = 10.0
MOST_STEPS = 256
_TARGET_ACCEPTANCE = 0.85
#: The duration that suits a standard normal.
_FIRST_DURATION = 2.25
_LARGEST_DENSE = 256


class State(NamedTuple):
    """Positions (chains, d), their log densities (chains,), and the gradients of those (chains, d)."""

    position: Array
    log_density: Array
    gradient: Array

    def where(self, keep: Array, other: "State") -> "State":
        """This state for the chains marked in `keep`, and the other one for the rest."""
        return State(*(np.where(keep, a.T, b.T).T for a, b in zip(self, other, strict=True)))


@dataclass(frozen=True)
class Metric:
    """The inverse mass matrix A Aᵀ, for A = diag(scales) · root. It should be the posterior's covariance."""

    scales: Array
    #: The Cholesky factor of the correlations, or None for none.
    root: Array | None = None

    def velocity(self, momentum: Array) -> Array:
        return (momentum if self.root is None else momentum @ self.root.T) * self.scales

    def force(self, gradient: Array) -> Array:
        return gradient * self.scales if self.root is None else (gradient * self.scales) @ self.root

    def whiten(self, offsets: Array) -> Array:
        return offsets / self.scales if self.root is None else np.linalg.solve(self.root, (offsets / self.scales).T).T

    def rescaled(self, state: State) -> "Metric":
        """Scales from one state of the chains: √(spread of the positions / spread of the gradients).

        For a normal that is its standard deviation however far away the chains are (Seyboldt et al., 2025).
        """
        gradient = np.where(np.isnan(state.position), np.nan, state.gradient)
        with warnings.catch_warnings(action="ignore"):
            spread, force = (
                np.nanmedian(np.abs(a - np.roll(a, 1, axis=0)), axis=0) for a in (state.position, gradient)
            )
            scales = np.minimum(np.sqrt(spread / force), np.maximum(10 * spread, self.scales))
        return Metric(np.where((scales > 0) & (scales < np.inf), scales, self.scales))

    def refitted(self, positions: Array) -> "Metric":
        """The covariance within chains, from shape (steps, chains, d). That between them may span several modes."""
        with warnings.catch_warnings(action="ignore"):
            offsets = (positions - np.nanmean(positions, axis=0)).reshape(-1, len(self.scales))
        counts, offsets = np.isfinite(offsets).sum(axis=0), np.nan_to_num(offsets)
        # The old scales count as a few draws, for coordinates that are seldom present or have not moved.
        scales = np.sqrt(((offsets**2).sum(axis=0) + 1e-2 * self.scales**2) / (counts + 1e-2))
        scales = np.where(counts < 2 * len(positions), self.scales, scales)
        n, d = offsets.shape
        if not 1 < d <= min(_LARGEST_DENSE, n / 8):
            return Metric(scales)
        correlations = (offsets / scales).T @ (offsets / scales) / n
        np.fill_diagonal(correlations, np.maximum(correlations.diagonal(), 1))
        # Independent coordinates would give eigenvalues within about these bounds, by chance alone.
        noise, eigenvalues = math.sqrt(3 * d / n), np.linalg.eigvalsh(correlations)
        if (1 - noise) ** 2 < eigenvalues[0] and eigenvalues[-1] < (1 + noise) ** 2:
            return Metric(scales)
        return Metric(scales, np.linalg.cholesky(correlations + 1e-10 * np.eye(d)))


class Transition(NamedTuple):
    """One trajectory of each chain, from `start` to `end`, and the `state` that the chain then has."""

    start: State
    end: State
    state: State
    #: The momentum at the end.
    momentum: Array
    #: The probability of acceptance, and whether it came about.
    probability: Array
    accepted: Array
    diverged: Array
    #: Whether the trajectory left the region where the density is above zero.
    met_edge: Array

    @classmethod
    def of(
        cls,
        evaluate: Callable[[Array], State],
        start: State,
        metric: Metric,
        step_size: Array | float,
        steps: int,
        rng: np.random.Generator,
    ) -> Self:
        """Draw momenta r ~ N(0, I), take leapfrog steps, and accept the end with the probability

            min(1, exp(H(start) - H(end))),    H = |r|² / 2 - log p(position).

        A trajectory on which H is not finite, or rises too far, is refused. Its chain waits at its start meanwhile.
        """
        size = len(start.position)
        half_step = np.reshape(step_size, (-1, 1)) / 2
        momentum = rng.standard_normal(start.position.shape)
        energy = _energy(start, momentum)
        end, error, is_running = start, np.zeros(size), np.ones(size, dtype=bool)
        met_edge, force = ~is_running, metric.force(start.gradient)
        with np.errstate(all="ignore"):
            for _ in range(steps):
                momentum = momentum + half_step * force
                move = 2 * half_step * metric.velocity(momentum)
                is_running &= np.isfinite(move.sum(axis=1))
                position = end.position + move
                end = evaluate(
                    position if is_running.all() else np.where(is_running[:, None], position, start.position)
                )
                met_edge |= is_running & (end.log_density == -np.inf) & (np.abs(error) < _SMALL_ERROR)
                force = metric.force(end.gradient)
                momentum = momentum + half_step * force
                error = _energy(end, momentum) - energy
                is_running &= error < _DIVERGENCE
                if not is_running.any():
                    break
            probability = np.where(is_running, np.exp(-np.maximum(error, 0)), 0)
        accepted = rng.random(size) < probability
        state, diverged = end.where(accepted, start), ~is_running & ~met_edge
        return cls(start, end, state, momentum, probability, accepted, diverged, met_edge)


def _energy(state: State, momentum: Array) -> Array:
    return np.einsum("ij,ij->i", momentum, momentum) / 2 - state.log_density


class Path:
    """The longest step and the longest duration of a trajectory, in the units of the metric."""

    def __init__(self, step_size: float) -> None:
        self.step_size, self.duration = step_size, _FIRST_DURATION
        self._share, self._mean_square = 0.5, 0.0
        self._history: list[tuple[float, float]] = []

    def next(self) -> tuple[float, int]:
        """The step size and the number of steps of the next trajectory. The durations fill their range evenly."""
        self._share = (self._share + (math.sqrt(5) - 1) / 2) % 1
        steps = math.ceil(self._share * self.duration / self.step_size)
        return self._share * self.duration / steps, steps

    def adapt(self, transition: Transition, metric: Metric) -> None:
        """Tune the step towards the target acceptance, and the duration by the gradient of

        ChEES = E[(|x' - μ|² - |x - μ|²)²] / 4, for the whitened start x and end x' of a trajectory and the mean μ.
        """
        probability, is_inside = transition.probability, ~transition.met_edge
        # No step is short enough to keep a trajectory from an edge. Only a shorter duration is.
        acceptance = probability[is_inside].mean() if is_inside.any() else 0.0
        self.step_size *= math.exp(0.6 * (acceptance - _TARGET_ACCEPTANCE))
        self.duration *= math.exp(-0.3 * max(0.0, transition.met_edge.mean() - 0.2))
        if (moved := probability > 0).sum() > 1:
            with warnings.catch_warnings(action="ignore"):
                mean = np.nanmean(transition.state.position, axis=0)
            start, end = (metric.whiten(np.nan_to_num(state.position[moved] - mean)) for state in transition[:2])
            gains = (end**2).sum(axis=1) - (start**2).sum(axis=1)
            slopes = self._share * gains * (end * transition.momentum[moved]).sum(axis=1)
            slope = probability[moved] @ slopes / len(probability)
            self._mean_square += (slope**2 - self._mean_square) * max(0.1, 1 / (1 + len(self._history)))
            self.duration *= math.exp(0.08 * slope / (math.sqrt(self._mean_square) + 1e-300))
        self.duration = min(self.duration, MOST_STEPS * self.step_size)
        self.step_size = min(self.step_size, self.duration)
        self._history.append((math.log(self.step_size), math.log(self.duration)))

    def settle(self) -> None:
        """End a window of tuning, with the mean of its second half."""
        if self._history:
            self.step_size, self.duration = np.exp(np.mean(self._history[len(self._history) // 2 :], axis=0)).tolist()
        self._history = []
