"""Which moves to make, how often and how far. It learns in warm-up only, so that the chains after it are Markov."""

import math
from collections.abc import Sequence

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.inference.methods.mh.coordinates import Layout, coordinates
from pyprob_like.inference.methods.mh.loops import Shift, find_loops
from pyprob_like.inference.methods.mh.moves import Block, Fitted, Move, SingleSite, whole_trace
from pyprob_like.inference.methods.mh.segment import Acceptance
from pyprob_like.inference.methods.mh.states import States
from pyprob_like.traces import Observations, Site

_STEP_ACCEPTANCE, _BLOCK_ACCEPTANCE = 0.4, 0.27
_LARGEST_BLOCK = 256
#: An address joins the block if this share of traces has it.
_LEAST_PRESENCE = 0.05
#: How often a move is made, relative to single-site ones, when it is seldom accepted.
_RARELY = 0.03


class Tuning:
    def __init__(self, observations: Observations) -> None:
        self._observations = observations
        self._steps: dict[Site, float] = {}
        self._fitted: dict[str, Move] = {}
        #: The layout, and the axes and standard deviations of the posterior in it.
        self._shape: tuple[Layout, Array, Array] | None = None
        self._block_scale = 1.0
        self._recent = Acceptance()

    def moves(self) -> dict[str, Move]:
        moves: dict[str, Move] = {
            "single site": SingleSite(dict(self._steps), carry=False),
            "single site, carrying": SingleSite(dict(self._steps), carry=True),
            "whole trace": whole_trace,
        }
        if self._shape is not None:
            layout, axes, scales = self._shape
            # Steps wider than the prior gain little, and would take a simulator where it was never meant to go.
            moves["block"] = Block(layout, root=(axes * np.minimum(self._block_scale * scales, 1)).T)
        return moves | self._fitted

    def schedule(self, steps: int, rng: np.random.Generator) -> list[str]:
        """Moves that leave the neighbourhood are made in proportion to their success."""
        rates = self._recent.rates()
        shares = {"single site": 1.0, "single site, carrying": 0.3, "block": 1.0}
        for name, most in {"whole trace": 3, "fitted": 3, "jump": 1, "shift": 1}.items():
            shares[name] = min(max(2 * most * rates.get(name, 0.1), _RARELY), most)
        names = list(self.moves())
        chances = np.array([shares[name] for name in names])
        return [names[index] for index in rng.choice(len(names), steps, p=chances / chances.sum())]

    def adapt(self, acceptance: Acceptance) -> None:
        """Lengthen the steps that were accepted too often, and shorten the others."""
        self._recent.add(acceptance)
        for key, rate in acceptance.rates().items():
            gain = 3 * acceptance.offered[key] / (acceptance.offered[key] + 20)
            if isinstance(key, Site):
                self._steps[key] = min(2, self._steps.get(key, 1) * math.exp(gain * (rate - _STEP_ACCEPTANCE)))
            elif key == "block":
                self._block_scale = min(3, self._block_scale * math.exp(gain * (rate - _BLOCK_ACCEPTANCE)))

    def refit(self, window: Sequence[States], rng: np.random.Generator) -> None:
        """Learn the shape of the posterior from some states of all chains."""
        states = States.concatenate(window)
        latents = states.latents(self._observations)
        z = coordinates(latents, rng)
        layout = Layout.of({site: latents[site] for site in z})
        vectors = layout.gather(latents, z, len(states))
        present = np.isfinite(vectors)
        counts = present.sum(axis=0)
        mean = np.where(present, vectors, 0).sum(axis=0) / np.maximum(counts, 1)
        # Zero where absent, and scaled so that each coordinate keeps the variance that it has where present.
        centred = np.where(present, vectors - mean, 0) * np.sqrt(len(states) / np.maximum(counts, 1))
        common = np.flatnonzero(counts >= _LEAST_PRESENCE * len(states))
        # If there are too many, those that the data say most about.
        block = np.sort(common[np.argsort(centred[:, common].var(axis=0), kind="stable")[:_LARGEST_BLOCK]])
        self._fitted, self._shape = {}, None
        for counter in (self._recent.offered, self._recent.accepted):
            del counter["fitted"], counter["jump"]
        if loops := find_loops(latents, len(states)):
            self._fitted["shift"] = Shift(loops)
        if len(block):
            self._shape = (layout.select(block), *_axes(centred[:, block]))
            self._block_scale = 2.38 / math.sqrt(len(block))
            self._fitted["jump"] = Block(self._shape[0], points=centred[:, block])
        if len(always := block[counts[block] == len(states)]):
            axes, scales = _axes(centred[:, always])
            wide = np.minimum(scales * (1 + 2 / math.sqrt(len(always))), np.maximum(scales, 1))
            self._fitted["fitted"] = Fitted(layout.select(always), mean[always], axes, np.stack([scales, wide]))


def _axes(centred: Array) -> tuple[Array, Array]:
    """The principal axes of some points and the spread along each. Few points give few correlations."""
    n, size = centred.shape
    covariance, shrinkage = centred.T @ centred / n, min(1, size / n) ** 2 if n < 20 * size else 0
    variances, axes = np.linalg.eigh((1 - shrinkage) * covariance + shrinkage * np.diag(np.diag(covariance)))
    return axes, np.sqrt(np.maximum(variances, max(1e-15 * variances.max(), 1e-30)))
