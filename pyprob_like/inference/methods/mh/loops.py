"""Loops whose length varies, such as a rejection loop or one over an unknown number of objects; and a move for them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.distributions.kinds import Count
from pyprob_like.inference.methods.mh.moves import Offer
from pyprob_like.inference.methods.mh.reuse import Change
from pyprob_like.inference.methods.mh.simulation import Simulation
from pyprob_like.inference.methods.mh.states import States
from pyprob_like.traces import Column, Site


@dataclass(frozen=True)
class Loop:
    #: Those that are drawn at each turn.
    prefixes: list[str]
    mean_turns: float
    #: Those of counts that set the number of turns, and of categories that have one value for each turn.
    counters: list[str]
    indices: list[str]


def find_loops(latents: Mapping[Site, Column], traces: int) -> list[Loop]:
    """From the numbers that vary together in some traces. A wrong guess wastes moves, and does no other harm."""
    turns: dict[str, Array] = {}
    counts: dict[str, Array] = {}
    choices: dict[str, Array] = {}
    for site, column in latents.items():
        turns[site.prefix] = turns.get(site.prefix, 0) + np.bincount(column.traces, minlength=traces)
        if isinstance(column.prior, Count) and not site.shape:
            counts.setdefault(site.prefix, np.zeros(traces, dtype=np.int64))[column.traces] = column.values
        if site.categories:
            choices.setdefault(site.prefix, np.zeros(traces, dtype=np.int64))[column.traces] = site.categories

    def in_step(numbers: Mapping[str, Array], own: Array) -> list[str]:
        return [prefix for prefix, other in numbers.items() if not np.ptp(other - own)]

    lengths = {(own - own.min()).tobytes(): own for own in turns.values() if own.max() > max(own.min(), 1)}
    return [
        Loop(in_step(turns, own), float(own.mean()), in_step(counts, own), in_step(choices, own))
        for own in lengths.values()
    ]


@dataclass(frozen=True)
class Shift:
    """Inserts or removes one turn of a loop, and renumbers the later turns and the categories that point at them.

    The loop, the turn and the direction are chosen without a look at the trace, and the other direction undoes the
    move. So r has only the terms of `Reuse`.
    """

    loops: Sequence[Loop]

    def __call__(self, simulation: Simulation, states: States) -> Offer:
        rng, n, change = simulation.rng, len(states), Change()
        chosen, directions = rng.integers(len(self.loops), size=n), rng.choice([-1, 1], n)
        for number, loop in enumerate(self.loops):
            places, direction = rng.geometric(1 / max(loop.mean_turns, 1.2), n) - 1, directions * (chosen == number)
            change.shifts |= dict.fromkeys(loop.prefixes, (places, direction))
            for site, column in simulation.latents(states).items():
                values = change.values.get(site, column.values)
                place, step = (own[column.traces].reshape(-1, *[1] * len(site.shape)) for own in (places, direction))
                if site.prefix in loop.counters and isinstance(column.prior, Count):
                    change.values[site] = values + step
                elif site.prefix in loop.indices and site.categories:
                    # A category that points at the removed turn becomes impossible, which refuses the move.
                    change.values[site] = np.where(
                        (values == place) & (step < 0), -1, values + step * (values >= place)
                    )
        return Offer(*simulation.rerun(states, change)[:2])
