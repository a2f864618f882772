"""The moves. Each proposes a state for every chain, and gives the log of

    r = p(x') q(x | x') / (p(x) q(x' | x)),

for the prior p over whole traces and the move's own q. The state is accepted with probability min(1, r L(x') / L(x)),
where L is the likelihood. Missing outputs are drawn afresh, and cancel.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.distributions.kinds import Finite, Ordered, choose
from pyprob_like.distributions.special import log_normalise
from pyprob_like.inference.methods.mh.coordinates import Layout, coordinates, to_z
from pyprob_like.inference.methods.mh.reuse import Change
from pyprob_like.inference.methods.mh.simulation import Simulation
from pyprob_like.inference.methods.mh.states import States
from pyprob_like.inference.proposals.proposal import Prior
from pyprob_like.inference.script import NEVER
from pyprob_like.traces import Column, Site

#: The share of single-site moves that redraw from the prior, whatever the step that has been learned.
_REDRAWS = 0.2
_IDLE = 0.1
#: The share of draws from a fitted normal that come from a wider one.
_WIDE = 0.15


class Offer(NamedTuple):
    states: States
    log_ratio: Array
    #: For each site, the chains whose step there had the size that is being tuned.
    tuned: Mapping[Site, Array] = {}


class Move(Protocol):
    def __call__(self, simulation: Simulation, states: States) -> Offer: ...


@dataclass(frozen=True)
class SingleSite:
    """Changes one element, chosen evenly from the n of a trace, so r has the factor n / n'.

    An ordered element goes to z' = √(1 - s²) z + s ε, which leaves its prior invariant. A category goes to another
    one, drawn from the prior, which gives r the factor (1 - p(x)) / (1 - p(x')). Later draws keep their values, or
    with `carry` their coordinates: then they follow a prior that moves, and survive one whose support changes.

    A draw of any other kind is made afresh from its prior.

    All that comes before the element is kept, missing outputs too, so it is reached again and has the same prior.
    """

    #: The typical s of each site.
    steps: Mapping[Site, float]
    carry: bool

    def __call__(self, simulation: Simulation, states: States) -> Offer:
        rng, latents = simulation.rng, simulation.latents(states)
        change = Change(z=coordinates(latents, rng) if self.carry else {}, redraws_categories=self.carry)
        sizes, tuned, log_ratio = _sizes(latents, len(states)), {}, np.zeros(len(states))
        place = (rng.random(len(states)) * sizes).astype(np.int64)
        # Some chains change no element, and redraw every missing output, even one that comes before all draws.
        idle = (rng.random(len(states)) < _IDLE) & self.carry
        place[idle], change.cuts = -1, np.where(idle, 0, NEVER)
        for site, column in latents.items():
            own = _sizes({site: column}, len(states))
            chains = np.flatnonzero((place >= 0) & (place < own))
            if len(chains):
                rows, elements = np.divmod(place[chains], column.values[0].size)
                rows += column.traces.searchsorted(chains)
                change.cuts[chains] = column.steps[rows]
                if isinstance(column.prior, Finite):
                    log_ratio[chains] = _switch(site, column, rows, elements, change, rng)
                elif isinstance(column.prior, Ordered):
                    tuned[site] = chains[self._step(site, column, rows, elements, change, rng)]
                else:
                    change.redrawn[site] = rows
            place -= own
        if self.carry:
            # The way to a coordinate and back may round, and a category whose prior has changed at all is redrawn.
            for site, z in change.z.items():
                z[latents[site].steps < change.cuts[latents[site].traces]] = np.nan
        proposed, log_reuse, _ = simulation.rerun(states, change)
        new_sizes = np.where(idle, sizes, _sizes(simulation.latents(proposed), len(states)))
        return Offer(proposed, log_ratio + log_reuse + np.log(np.maximum(sizes, 1) / np.maximum(new_sizes, 1)), tuned)

    def _step(
        self, site: Site, column: Column, rows: Array, elements: Array, change: Change, rng: np.random.Generator
    ) -> Array:
        """Returns which of the steps had the site's own size."""
        assert isinstance(column.prior, Ordered)
        n, every = len(rows), change.z.setdefault(site, np.full(column.values.shape, np.nan))
        z = to_z(column.prior.take(rows), column.values[rows], rng).reshape(n, -1)[np.arange(n), elements]
        walks = rng.random(n) > _REDRAWS
        # The turns of a loop and the elements of an array may each need another size.
        s = np.where(walks, np.minimum(1, self.steps.get(site, 1) * np.exp(0.7 * rng.standard_normal(n))), 1)
        every[_element(site, rows, elements)] = np.sqrt(1 - s * s) * z + s * rng.standard_normal(n)
        return walks


@dataclass(frozen=True)
class Block:
    """Adds a symmetric step to many coordinates at once. r = Π φ(z') / φ(z) over those that both traces have.

    The step is a normal one, ε · `root`. Or it is the difference of two `points` from warm-up, which can cross from
    one mode to another (ter Braak and Vrugt's differential evolution).
    """

    layout: Layout
    root: Array | None = None
    points: Array | None = None

    def __call__(self, simulation: Simulation, states: States) -> Offer:
        rng, latents, n = simulation.rng, simulation.latents(states), len(states)
        if self.root is not None:
            steps = rng.standard_normal((n, len(self.root))) @ self.root
        else:
            assert self.points is not None
            steps = rng.choice(self.points, n) - rng.choice(self.points, n)
        z = _vectors(self.layout, latents, n, rng)
        gains = -steps * (z + steps / 2)
        change = Change(z=self.layout.scatter(latents, z + steps), log_gains=self.layout.scatter(latents, gains))
        return Offer(*simulation.rerun(states, change)[:2])


@dataclass(frozen=True)
class Fitted:
    """Draws many coordinates afresh from a normal mixture g that was fitted in warm-up. r = φ(z') g(z) / (φ(z) g(z')).

    It is refused unless both traces have all of them.
    """

    layout: Layout
    mean: Array
    #: The columns are orthonormal, and there are standard deviations along them for each of two components.
    axes: Array
    scales: Array

    def __call__(self, simulation: Simulation, states: States) -> Offer:
        rng, latents, n = simulation.rng, simulation.latents(states), len(states)
        z = _vectors(self.layout, latents, n, rng)
        scales = self.scales[(rng.random(n) < _WIDE).astype(int)]
        new = self.mean + (rng.standard_normal(z.shape) * scales) @ self.axes.T
        proposed, log_reuse, moved = simulation.rerun(states, Change(z=self.layout.scatter(latents, new)))
        log_ratio = log_reuse + self._log_gain(np.nan_to_num(z)) - self._log_gain(new)
        return Offer(proposed, np.where(moved == self.layout.size, log_ratio, -np.inf))

    def _log_gain(self, z: Array) -> Array:
        """log g(z) - log φ(z)."""
        along = ((z - self.mean) @ self.axes)[:, None] / self.scales
        parts = np.log([1 - _WIDE, _WIDE]) - np.log(self.scales).sum(axis=1) - (along**2).sum(axis=2) / 2
        return np.logaddexp(*parts.T) + (z**2).sum(axis=1) / 2


def whole_trace(simulation: Simulation, states: States) -> Offer:
    """Draws a new trace from the network, or else from the prior. r = p(x') q(x) / (q(x') p(x))."""
    proposed, log_ratio = simulation.propose()
    if isinstance(simulation.query.proposal, Prior):
        return Offer(proposed, log_ratio)
    return Offer(proposed, log_ratio - simulation.replay(states, score=True))


def _switch(
    site: Site, column: Column, rows: Array, elements: Array, change: Change, rng: np.random.Generator
) -> Array:
    """Give elements another category. Returns log q(x | x') - log q(x' | x), where q(x' | x) = p(x') / (1 - p(x))."""
    assert isinstance(column.prior, Finite)
    where = _element(site, rows, elements)
    values = change.values[site] = column.values.copy()
    log_masses, categories = column.prior.log_masses()[where], np.arange(site.categories)
    others = np.where(categories == values[where][:, None], -np.inf, log_masses)
    free = others.max(axis=1) > -np.inf
    others, log_masses, old = others[free], log_masses[free], values[where][free]
    new = choose(log_normalise(others), rng)
    values[_element(site, rows[free], elements[free])] = new
    back = np.where(categories == new[:, None], -np.inf, log_masses)
    log_ratio = np.zeros(len(rows))
    every = np.arange(len(new))
    log_ratio[free] = log_normalise(back)[every, old] - log_normalise(others)[every, new]
    return log_ratio


def _element(site: Site, rows: Array, elements: Array) -> tuple[Array, ...]:
    return (rows, *np.unravel_index(elements, site.shape)) if site.shape else (rows,)


def _sizes(latents: Mapping[Site, Column], chains: int) -> Array:
    """How many elements each chain has."""
    counts = (np.bincount(column.traces, minlength=chains) * column.values[0].size for column in latents.values())
    return sum(counts, np.zeros(chains, dtype=np.int64))


def _vectors(layout: Layout, latents: Mapping[Site, Column], chains: int, rng: np.random.Generator) -> Array:
    placed = {site: column for site, column in latents.items() if site in layout.places}
    return layout.gather(placed, coordinates(placed, rng), chains)
