"""Some steps of some chains, with moves that do not change meanwhile."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.execution import Simulator
from pyprob_like.inference.account import Account
from pyprob_like.inference.methods.mh.moves import Move, Offer
from pyprob_like.inference.methods.mh.simulation import Simulation
from pyprob_like.inference.methods.mh.states import States
from pyprob_like.inference.weighing import Query
from pyprob_like.traces import Site, Traces


@dataclass
class Acceptance:
    """By the name of a move, and by site for single-site steps."""

    offered: Counter[str | Site] = field(default_factory=Counter)
    accepted: Counter[str | Site] = field(default_factory=Counter)

    def count(self, key: str | Site, accepted: Array) -> None:
        self.offered[key] += len(accepted)
        self.accepted[key] += int(np.count_nonzero(accepted))

    def add(self, other: "Acceptance") -> None:
        self.offered.update(other.offered)
        self.accepted.update(other.accepted)

    def rates(self) -> dict[str | Site, float]:
        return {key: self.accepted[key] / count for key, count in self.offered.items() if count}


class Advanced(NamedTuple):
    states: States
    #: The states after the steps that were to be kept, as a posterior has them.
    kept: list[States]
    acceptance: Acceptance
    account: Account


@dataclass(frozen=True)
class Start:
    """The `Job` that starts chains at some traces, or else at draws from the prior."""

    query: Query
    traces: Traces | None

    def __call__(self, model: Simulator, size: int, rng: np.random.Generator) -> Advanced:
        simulation = Simulation(model, self.query.from_prior(), size, rng)
        if self.traces is None:
            states, _ = simulation.propose()
        else:
            states = simulation.follow(self.traces)
            simulation.replay(states, score=False)
        return Advanced(states, [states.slim(simulation.account)], Acceptance(), simulation.account)


@dataclass(frozen=True)
class Segment:
    """The `Job` that takes a step for each name in the `schedule`."""

    query: Query
    states: States
    moves: Mapping[str, Move]
    schedule: Sequence[str]
    #: For each step, whether to keep the states after it.
    keep: Sequence[bool]
    #: Whether to end by making sure that the simulator repeats itself.
    check: bool

    def __call__(self, model: Simulator, size: int, rng: np.random.Generator) -> Advanced:
        simulation, states = Simulation(model, self.query, size, rng), self.states
        kept, acceptance = [], Acceptance()
        for name, keep in zip(self.schedule, self.keep, strict=True):
            offer = self.moves[name](simulation, states)
            accepted = np.log1p(-rng.random(size)) <= _log_acceptance(states, offer)
            states = states.updated(accepted, offer.states)
            acceptance.count(name, accepted)
            for site, chains in offer.tuned.items():
                acceptance.count(site, accepted[chains])
            if keep:
                kept.append(states)
        if self.check:
            simulation.replay(states, score=False)
        return Advanced(states, [own.slim(simulation.account) for own in kept], acceptance, simulation.account)


def _log_acceptance(states: States, offer: Offer) -> Array:
    """log(r L' / L). A chain that has yet to find L > 0 moves by the prior, and never to a trace that dies sooner."""
    new, searching = offer.states, states.log_likelihood == -np.inf
    log_gain = new.log_likelihood - np.where(searching, 0, states.log_likelihood)
    if not searching.any():
        return offer.log_ratio + log_gain
    better = (new.log_likelihood > -np.inf) | (new.progress > states.progress)
    climb = np.where(better & (offer.log_ratio > -np.inf), 0, offer.log_ratio)
    return np.where(
        searching, np.where(better | (new.progress == states.progress), climb, -np.inf), offer.log_ratio + log_gain
    )
