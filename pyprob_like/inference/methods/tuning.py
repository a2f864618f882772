"""Which moves MH makes, how often and how far. This is learned in warm-up only, so that later chains are Markov."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.inference.coordinates import VectorLayout, coordinates
from pyprob_like.inference.methods.moves import Block, FittedNormal, Move, Shift, SingleSite, WholeTrace, find_loops
from pyprob_like.inference.proposals import Proposal
from pyprob_like.inference.weighted_traces import WeightedTraces
from pyprob_like.traces import Observations, Site
from pyprob_like.traces.traces import SEED

WHOLE_TRACE = "whole trace"

#: The acceptance rates that the sizes of single-site steps and of block steps are tuned towards.
_STEP_ACCEPTANCE, _BLOCK_ACCEPTANCE = 0.4, 0.27
_LARGEST_BLOCK = 256
#: An address joins the block if this share of traces has it.
_LEAST_PRESENCE = 0.05
#: How often a move is made, relative to single-site ones, when it is seldom accepted.
_LEAST_FREQUENCY = 0.03


@dataclass
class Acceptance:
    """How many moves were proposed and accepted: by the name of the move, and by site for single-site steps."""

    offered: Counter[str | Site] = field(default_factory=Counter)
    accepted: Counter[str | Site] = field(default_factory=Counter)

    def count(self, key: str | Site, accepted: Array) -> None:
        self.offered[key] += len(accepted)
        self.accepted[key] += int(np.count_nonzero(accepted))

    def count_move(self, name: str, accepted: Array, tuned_steps: Mapping[Site, Array]) -> None:
        """Count a move of every chain, and by site those of its steps whose size is being tuned."""
        self.count(name, accepted)
        for site, chains in tuned_steps.items():
            self.count(site, accepted[chains])

    def add(self, other: "Acceptance") -> None:
        self.offered.update(other.offered)
        self.accepted.update(other.accepted)

    def rates(self) -> dict[str | Site, float]:
        return {key: self.accepted[key] / count for key, count in self.offered.items() if count}


class Tuning:
    """The moves of a run, with the step sizes and the shape of the posterior that warm-up has found so far."""

    def __init__(self, observations: Observations) -> None:
        self._observations = observations
        self._steps: dict[Site, float] = {}
        self._fitted: dict[str, Move] = {}
        #: The layout, and the axes and standard deviations of the posterior in it.
        self._block_shape: tuple[VectorLayout, Array, Array] | None = None
        self._block_scale = 1.0
        self._recent = Acceptance()

    def moves(self, proposal: Proposal | None = None) -> dict[str, Move]:
        """The moves by name. Whole traces come from the `proposal`, or else from the prior."""
        moves: dict[str, Move] = {
            "single site": SingleSite(dict(self._steps), carry=False),
            "single site, carrying": SingleSite(dict(self._steps), carry=True),
            WHOLE_TRACE: WholeTrace(proposal),
        }
        if self._block_shape is not None:
            layout, axes, scales = self._block_shape
            # Steps wider than the prior gain little, and would take a simulator where it was never meant to go.
            moves["block"] = Block(layout, root=(axes * np.minimum(self._block_scale * scales, 1)).T)
        return moves | self._fitted

    def schedule(self, steps: int, rng: np.random.Generator) -> list[str]:
        """Draw the name of a move for each step. Those that go far are made in proportion to their success."""
        rates = self._recent.rates()
        shares = {"single site": 1.0, "single site, carrying": 0.3, "block": 1.0}
        for name, most in {WHOLE_TRACE: 3, "fitted": 3, "jump": 1, "shift": 1}.items():
            shares[name] = min(max(2 * most * rates.get(name, 0.1), _LEAST_FREQUENCY), most)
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

    def refit(self, window: Sequence[WeightedTraces], rng: np.random.Generator) -> None:
        """Learn the shape of the posterior from some traces of all chains."""
        traces = WeightedTraces.concatenate(window)
        latents = traces.latents(self._observations)
        # Any step in a seed replaces all of its noise, and would get a move of many elements refused.
        z = coordinates({site: column for site, column in latents.items() if site.label != SEED}, rng)
        layout = VectorLayout.of({site: latents[site] for site in z})
        vectors = layout.gather(latents, z, len(traces))
        present = np.isfinite(vectors)
        counts = present.sum(axis=0)
        mean = np.where(present, vectors, 0).sum(axis=0) / np.maximum(counts, 1)
        # Zero where absent, and scaled so that each coordinate keeps the variance that it has where present.
        centred = np.where(present, vectors - mean, 0) * np.sqrt(len(traces) / np.maximum(counts, 1))
        common = np.flatnonzero(counts >= _LEAST_PRESENCE * len(traces))
        # If there are too many, those that the data say most about.
        block = np.sort(common[np.argsort(centred[:, common].var(axis=0), kind="stable")[:_LARGEST_BLOCK]])
        self._fitted, self._block_shape = {}, None
        for counter in (self._recent.offered, self._recent.accepted):
            del counter["fitted"], counter["jump"]
        if loops := find_loops(latents, len(traces)):
            self._fitted["shift"] = Shift(loops)
        if len(block):
            self._block_shape = (layout.select(block), *_principal_axes(centred[:, block]))
            self._block_scale = 2.38 / math.sqrt(len(block))
            self._fitted["jump"] = Block(self._block_shape[0], points=centred[:, block])
        if len(always := block[counts[block] == len(traces)]):
            axes, scales = _principal_axes(centred[:, always])
            wide = np.minimum(scales * (1 + 2 / math.sqrt(len(always))), np.maximum(scales, 1))
            self._fitted["fitted"] = FittedNormal(layout.select(always), mean[always], axes, np.stack([scales, wide]))


def _principal_axes(centred: Array) -> tuple[Array, Array]:
    """The principal axes of some points and the spread along each. Few points give few correlations."""
    n, size = centred.shape
    covariance, shrinkage = centred.T @ centred / n, min(1, size / n) ** 2 if n < 20 * size else 0
    variances, axes = np.linalg.eigh((1 - shrinkage) * covariance + shrinkage * np.diag(np.diag(covariance)))
    return axes, np.sqrt(np.maximum(variances, max(1e-15 * variances.max(), 1e-30)))
