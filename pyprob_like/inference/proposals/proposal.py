"""Where controlled draws come from."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple, Protocol, Self, runtime_checkable

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ArgumentError
from pyprob_like.execution import Events
from pyprob_like.inference.script import Constraints, FixedValues
from pyprob_like.traces import Observations, Site


class Proposed(NamedTuple):
    """Values x of shape (n, *site.shape), and log p(x) - log q(x) of shape (n,) for the prior p and proposal q."""

    values: Array
    log_ratio: Array


class Description(NamedTuple):
    """Two arrays with a row for each execution, from which SMC predicts the weight that is still to come."""

    features: Array
    #: Parts of the log ratio so far, which later data may cancel.
    log_ratios: Array


class ProposalState(Protocol):
    """A proposal at work on one batch. It may keep state for each execution."""

    #: How many draws it left to the prior because it does not know their site, by name.
    unknown: Counter[str]
    #: Whether it can `mark` and `rewind`. If not, a marked rejection loop is weighted as a plain one.
    rewinds: bool

    def propose(
        self, draws: Sequence[Events], rng: np.random.Generator, given: Sequence[FixedValues | None]
    ) -> list[Proposed]:
        """Answer all controlled draws of a round at once. Values that are `given` are scored as if drawn."""

    def note(self, events: Events) -> None:
        """Learn that executions have passed events of another kind."""

    def describe(self, events: Events) -> Description:
        """What it knows of these executions, in as many columns for any events. It changes no state."""

    def fork(self, parents: Array, children: Array) -> None:
        """Give each child the state of its parent."""

    def mark(self, ids: Array, depth: int) -> None:
        """Remember the state of these executions, which begin a rejection loop inside `depth` others."""

    def rewind(self, ids: Array, depth: int) -> None:
        """Go back to that state."""


@runtime_checkable
class Proposal(Protocol):
    """Any q that is positive wherever the prior is gives the right posterior. A good one gives it sooner."""

    @property
    def observed(self) -> Collection[str]:
        """The names of the observations that it reads."""

    @property
    def draws_ahead(self) -> bool:
        """Whether it draws before it is asked. Forks would then share their future, so SMC makes none."""

    def proposes(self, site: Site) -> bool:
        """Whether it does anything at this site but draw from the prior."""

    def begin(
        self, observations: Observations, size: int, weighted: bool = True, script: Constraints | None = None
    ) -> ProposalState:
        """Get ready for a batch of `size` executions, which may follow a `script`.

        Draws that will not be `weighted` get no share of the prior.
        """


@runtime_checkable
class Trained(Protocol):
    def finds_unusual(self, observations: Observations) -> bool:
        """Whether they are far from all that it learned from."""

    def fixed(self) -> Proposal:
        """The same proposal, which may count on not changing."""


class Prior:
    """q = p, with which importance sampling is likelihood weighting."""

    observed = ()
    draws_ahead = rewinds = False

    def __init__(self) -> None:
        self.unknown: Counter[str] = Counter()

    def proposes(self, site: Site) -> bool:
        return False

    def begin(
        self, observations: Observations, size: int, weighted: bool = True, script: Constraints | None = None
    ) -> Self:
        return self

    def propose(
        self, draws: Sequence[Events], rng: np.random.Generator, given: Sequence[FixedValues | None]
    ) -> list[Proposed]:
        return [from_prior(events, rng, own) for events, own in zip(draws, given, strict=True)]

    def note(self, events: Events) -> None:
        pass

    def describe(self, events: Events) -> Description:
        return Description(*np.zeros((2, len(events), 0)))

    def fork(self, parents: Array, children: Array) -> None:
        pass

    def mark(self, ids: Array, depth: int) -> None:
        pass

    def rewind(self, ids: Array, depth: int) -> None:
        pass


def as_proposal(network: Proposal | None) -> Proposal:
    """The prior, if there is no network."""
    if not isinstance(network, Proposal | None):
        hint = " Give a guide as guide=." if callable(network) else ""
        raise ArgumentError(f"network must be a Network, from train or load, not {network!r:.60}.{hint}")
    return Prior() if network is None else network


def from_prior(events: Events, rng: np.random.Generator, given: FixedValues | None) -> Proposed:
    drawn = events.dist.draw(rng)
    return Proposed(drawn if given is None else given.over(drawn), np.zeros(len(events)))
