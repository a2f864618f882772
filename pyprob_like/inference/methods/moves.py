"""The moves of Metropolis-Hastings. Each proposes a trace x' for every chain, and gives the log of

    r = p(x', y) q(x | x') / (p(x, y) q(x' | x)).

Most describe a `Change`, and add their own part of log r to the part that `Target.update` gives, so addresses may come
and go. Below, "the factor" of a move is that own part. Missing outputs are drawn afresh, and cancel.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.distributions.kinds import Count, Finite, Ordered, choose
from pyprob_like.distributions.special import log_normalise
from pyprob_like.inference.constraints import NO_CUT
from pyprob_like.inference.coordinates import VectorLayout, coordinates, to_z
from pyprob_like.inference.proposals import Proposal
from pyprob_like.inference.target import Target
from pyprob_like.inference.updating import Change
from pyprob_like.inference.weighted_traces import WeightedTraces, log_likelihood_ratio
from pyprob_like.traces import Column, Site

#: The share of single-site moves that redraw from the prior, whatever the step that has been learned.
_REDRAW_SHARE = 0.2
#: The share of carrying moves that change no draw, and only redraw the missing outputs.
_IDLE_SHARE = 0.1
#: The share of draws from a fitted normal that come from a wider one.
_WIDE_SHARE = 0.15


class ProposedMove(NamedTuple):
    traces: WeightedTraces
    log_ratio: Array
    #: For each site, the chains whose step there had the size that is being tuned.
    tuned_steps: Mapping[Site, Array] = {}


class Move(Protocol):
    def __call__(self, target: Target, traces: WeightedTraces, rng: np.random.Generator) -> ProposedMove: ...


@dataclass(frozen=True)
class WholeTrace:
    """Draws a new trace from a proposal, or else from the prior. r = w(x') / w(x), for the importance weights w."""

    proposal: Proposal | None

    def __call__(self, target: Target, traces: WeightedTraces, rng: np.random.Generator) -> ProposedMove:
        proposed = target.generate(len(traces), proposal=self.proposal, seed=rng)
        if self.proposal is None:
            return ProposedMove(proposed, log_likelihood_ratio(proposed, traces))
        present = target.replay(traces, proposal=self.proposal, seed=rng)
        return ProposedMove(proposed, proposed.log_weights - present.log_weights)


@dataclass(frozen=True)
class SingleSite:
    """Changes one element, chosen evenly from the n of a trace, which gives the factor n / n'.

    An ordered element goes to z' = √(1 - s²) z + s ε, which leaves its prior invariant. A category goes to another
    one, drawn from the prior, which gives r the factor (1 - p(x)) / (1 - p(x')). A draw of any other kind is made
    afresh from its prior. Later draws keep their values, or with `carry` their coordinates: then they follow a prior
    that moves, and survive one whose support changes.

    All that comes before the element is kept, missing outputs too, so it is reached again and has the same prior.
    """

    #: The typical s of each site.
    steps: Mapping[Site, float]
    carry: bool
    #: The names among whose elements it chooses. By default they are all.
    names: frozenset[str] | None = None

    def __call__(self, target: Target, traces: WeightedTraces, rng: np.random.Generator) -> ProposedMove:
        latents, n = traces.latents(target.observations), len(traces)
        change = Change(z=coordinates(latents, rng) if self.carry else {}, redraws_categories=self.carry)
        sizes, tuned_steps, log_factor = _count_elements(self._choices(latents), n), {}, np.zeros(n)
        # The index of the chosen element among those of the sites that are still to come.
        chosen = (rng.random(n) * sizes).astype(np.int64)
        # Some chains change no element, and redraw every missing output, even one that comes before all draws.
        idle = (rng.random(n) < _IDLE_SHARE) & self.carry
        chosen[idle], change.cuts = -1, np.where(idle, 0, NO_CUT)
        for site, column in self._choices(latents).items():
            at_site = _count_elements({site: column}, n)
            chains = np.flatnonzero((chosen >= 0) & (chosen < at_site))
            if len(chains):
                rows, elements = np.divmod(chosen[chains], column.values[0].size)
                rows += column.traces.searchsorted(chains)
                change.cuts[chains] = column.steps[rows]
                if isinstance(column.prior, Finite):
                    log_factor[chains] = _switch_category(site, column, rows, elements, change, rng)
                elif isinstance(column.prior, Ordered):
                    tuned_steps[site] = chains[self._step(site, column, rows, elements, change, rng)]
                else:
                    change.redrawn[site] = rows
            chosen -= at_site
        if self.carry:
            # The way to a coordinate and back may round, and a category whose prior has changed at all is redrawn.
            for site, z in change.z.items():
                z[latents[site].steps < change.cuts[latents[site].traces]] = np.nan
        proposed, log_ratio = target.update(traces, change, seed=rng)
        new_sizes = np.where(idle, sizes, _count_elements(self._choices(proposed.latents(target.observations)), n))
        log_factor += np.log(np.maximum(sizes, 1) / np.maximum(new_sizes, 1))
        return ProposedMove(proposed, log_ratio + log_factor, tuned_steps)

    def _choices(self, latents: Mapping[Site, Column]) -> Mapping[Site, Column]:
        names = self.names
        return latents if names is None else {site: column for site, column in latents.items() if site.label in names}

    def _step(
        self, site: Site, column: Column, rows: Array, elements: Array, change: Change, rng: np.random.Generator
    ) -> Array:
        """Move the coordinates of some elements. Returns which of the steps had the site's own size."""
        assert isinstance(column.prior, Ordered)
        n, new_z = len(rows), change.z.setdefault(site, np.full(column.values.shape, np.nan))
        z = to_z(column.prior.take(rows), column.values[rows], rng).reshape(n, -1)[np.arange(n), elements]
        is_walk = rng.random(n) > _REDRAW_SHARE
        # The iterations of a loop and the elements of an array may each need another size.
        s = np.where(is_walk, np.minimum(1, self.steps.get(site, 1) * np.exp(0.7 * rng.standard_normal(n))), 1)
        new_z[_index_of(site, rows, elements)] = np.sqrt(1 - s * s) * z + s * rng.standard_normal(n)
        return is_walk


@dataclass(frozen=True)
class Block:
    """Adds a symmetric step to many coordinates at once. The factor is Π φ(z') / φ(z) over those that both traces have.

    The step is a normal one, ε · `root`. Or it is the difference of two `points` from warm-up, which can cross from
    one mode to another (ter Braak and Vrugt's differential evolution).
    """

    layout: VectorLayout
    root: Array | None = None
    points: Array | None = None

    def __call__(self, target: Target, traces: WeightedTraces, rng: np.random.Generator) -> ProposedMove:
        latents, n = traces.latents(target.observations), len(traces)
        if self.root is not None:
            steps = rng.standard_normal((n, len(self.root))) @ self.root
        else:
            assert self.points is not None
            steps = rng.choice(self.points, n) - rng.choice(self.points, n)
        z = _as_vectors(self.layout, latents, n, rng)
        log_gains = -steps * (z + steps / 2)
        change = Change(z=self.layout.scatter(latents, z + steps), log_gains=self.layout.scatter(latents, log_gains))
        return ProposedMove(*target.update(traces, change, seed=rng))


@dataclass(frozen=True)
class FittedNormal:
    """Draws many coordinates afresh from a normal mixture g that was fitted in warm-up.

    The factor is φ(z') g(z) / (φ(z) g(z')). The move is refused unless both traces have all of the coordinates.
    """

    layout: VectorLayout
    mean: Array
    #: The columns are orthonormal, and there are standard deviations along them for each of two components.
    axes: Array
    scales: Array

    def __call__(self, target: Target, traces: WeightedTraces, rng: np.random.Generator) -> ProposedMove:
        latents, n = traces.latents(target.observations), len(traces)
        z = _as_vectors(self.layout, latents, n, rng)
        scales = self.scales[(rng.random(n) < _WIDE_SHARE).astype(int)]
        new_z = self.mean + (rng.standard_normal(z.shape) * scales) @ self.axes.T
        change = Change(z=self.layout.scatter(latents, new_z), required_coordinates=self.layout.size)
        proposed, log_ratio = target.update(traces, change, seed=rng)
        return ProposedMove(proposed, log_ratio + self._log_gain(np.nan_to_num(z)) - self._log_gain(new_z))

    def _log_gain(self, z: Array) -> Array:
        """log g(z) - log φ(z)."""
        along = ((z - self.mean) @ self.axes)[:, None] / self.scales
        log_shares = np.log([1 - _WIDE_SHARE, _WIDE_SHARE])
        components = log_shares - np.log(self.scales).sum(axis=1) - (along**2).sum(axis=2) / 2
        return np.logaddexp(*components.T) + (z**2).sum(axis=1) / 2


@dataclass(frozen=True)
class VaryingLoop:
    """A loop whose length varies, such as a rejection loop or one over an unknown number of objects."""

    #: The prefixes of the draws that each iteration makes.
    prefixes: list[str]
    mean_iterations: float
    #: The prefixes of counts that set the number of iterations, and of categories that have one value for each.
    counters: list[str]
    indices: list[str]


def find_loops(latents: Mapping[Site, Column], traces: int) -> list[VaryingLoop]:
    """Guess loops from the numbers that vary together in some traces. A wrong guess only wastes moves."""
    iterations: dict[str, Array] = {}
    counts: dict[str, Array] = {}
    categories: dict[str, Array] = {}
    for site, column in latents.items():
        iterations[site.prefix] = iterations.get(site.prefix, 0) + np.bincount(column.traces, minlength=traces)
        if isinstance(column.prior, Count) and not site.shape:
            counts.setdefault(site.prefix, np.zeros(traces, dtype=np.int64))[column.traces] = column.values
        if site.categories:
            categories.setdefault(site.prefix, np.zeros(traces, dtype=np.int64))[column.traces] = site.categories

    def in_step(by_prefix: Mapping[str, Array], lengths: Array) -> list[str]:
        return [prefix for prefix, numbers in by_prefix.items() if not np.ptp(numbers - lengths)]

    varying = [lengths for lengths in iterations.values() if lengths.max() > max(lengths.min(), 1)]
    distinct = {(lengths - lengths.min()).tobytes(): lengths for lengths in varying}
    return [
        VaryingLoop(
            in_step(iterations, lengths), float(lengths.mean()), in_step(counts, lengths), in_step(categories, lengths)
        )
        for lengths in distinct.values()
    ]


@dataclass(frozen=True)
class Shift:
    """Inserts or removes one iteration of a loop, and renumbers the later ones and the categories that point at them.

    The loop, the iteration and the direction are chosen without a look at the trace, and the other direction undoes
    the move. So it has no factor of its own.
    """

    loops: Sequence[VaryingLoop]

    def __call__(self, target: Target, traces: WeightedTraces, rng: np.random.Generator) -> ProposedMove:
        n, change = len(traces), Change()
        chosen_loops, directions = rng.integers(len(self.loops), size=n), rng.choice([-1, 1], n)
        for number, loop in enumerate(self.loops):
            places = rng.geometric(1 / max(loop.mean_iterations, 1.2), n) - 1
            steps = directions * (chosen_loops == number)
            change.shifts |= dict.fromkeys(loop.prefixes, (places, steps))
            for site, column in traces.latents(target.observations).items():
                values, by_row = change.values.get(site, column.values), (-1, *[1] * len(site.shape))
                place, step = places[column.traces].reshape(by_row), steps[column.traces].reshape(by_row)
                if site.prefix in loop.counters and isinstance(column.prior, Count):
                    change.values[site] = values + step
                elif site.prefix in loop.indices and site.categories:
                    # A category that points at the removed iteration becomes impossible, which refuses the move.
                    is_removed = (values == place) & (step < 0)
                    change.values[site] = np.where(is_removed, -1, values + step * (values >= place))
        return ProposedMove(*target.update(traces, change, seed=rng))


def _switch_category(
    site: Site, column: Column, rows: Array, elements: Array, change: Change, rng: np.random.Generator
) -> Array:
    """Give elements another category. Returns log q(x | x') - log q(x' | x), where q(x' | x) = p(x') / (1 - p(x))."""
    assert isinstance(column.prior, Finite)
    index = _index_of(site, rows, elements)
    values = change.values[site] = column.values.copy()
    log_masses, categories = column.prior.log_masses()[index], np.arange(site.categories)
    forward = np.where(categories == values[index][:, None], -np.inf, log_masses)
    can_move = forward.max(axis=1) > -np.inf
    forward, log_masses, old = forward[can_move], log_masses[can_move], values[index][can_move]
    new = choose(log_normalise(forward), rng)
    values[_index_of(site, rows[can_move], elements[can_move])] = new
    backward = np.where(categories == new[:, None], -np.inf, log_masses)
    log_factor, moved = np.zeros(len(rows)), np.arange(len(new))
    log_factor[can_move] = log_normalise(backward)[moved, old] - log_normalise(forward)[moved, new]
    return log_factor


def _index_of(site: Site, rows: Array, elements: Array) -> tuple[Array, ...]:
    """The index into a column's values of one element, counted in flat order, in each of some rows."""
    return (rows, *np.unravel_index(elements, site.shape)) if site.shape else (rows,)


def _count_elements(latents: Mapping[Site, Column], chains: int) -> Array:
    """How many elements each chain has at these sites."""
    counts = (np.bincount(column.traces, minlength=chains) * column.values[0].size for column in latents.values())
    return sum(counts, np.zeros(chains, dtype=np.int64))


def _as_vectors(layout: VectorLayout, latents: Mapping[Site, Column], chains: int, rng: np.random.Generator) -> Array:
    """The chains' coordinates in a layout: shape (chains, layout.size)."""
    placed = {site: column for site, column in latents.items() if site in layout.places}
    return layout.gather(placed, coordinates(placed, rng), chains)
