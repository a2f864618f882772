"""Proposals that are written into a simulator, as in `sample(prior, proposal=q)`."""

from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyprob_like.arrays import detached
from pyprob_like.distributions import Distribution
from pyprob_like.distributions.conversion import as_distribution
from pyprob_like.errors import SimulatorError
from pyprob_like.execution import Events, describe_error
from pyprob_like.inference.proposals.overriding import Offer, Overriding
from pyprob_like.inference.proposals.proposal import Proposal, ProposalState
from pyprob_like.inference.script import Constraints
from pyprob_like.primitives import InlineProposal
from pyprob_like.traces import Observations, Site


class MetInline(Exception):
    """A run that was planned without inline proposals has met one, and must start over with them."""


@dataclass(frozen=True)
class Inline:
    """The `Proposal` that takes a draw's own where it has one, and the `inner` one elsewhere."""

    inner: Proposal
    draws_ahead = False

    @property
    def observed(self) -> Collection[str]:
        return self.inner.observed

    def proposes(self, site: Site) -> bool:
        return self.inner.proposes(site)

    def begin(
        self, observations: Observations, size: int, weighted: bool = True, script: Constraints | None = None
    ) -> ProposalState:
        inner = self.inner.begin(observations, size, weighted, script)
        return _InlineProposer(inner, observations) if weighted else inner


class _InlineProposer(Overriding):
    def __init__(self, inner: ProposalState, observations: Observations) -> None:
        super().__init__(inner, weighted=True)
        self._data = observations.numbers()

    def _offers(self, events: Events, rng: np.random.Generator) -> Iterator[Offer]:
        groups: dict[tuple[type[Distribution], tuple[str, ...], Hashable], dict[int, Any]] = {}
        try:
            for row, inline in enumerate(() if events.proposals is None else events.proposals):
                if inline is not None:
                    proposal = self._evaluate(inline)
                    params = detached(proposal.params)
                    shapes = tuple(() if type(own) is float else np.shape(own) for own in params)
                    groups.setdefault((type(proposal), proposal.names, shapes), {})[row] = params
            batches = [family.stack(names, list(rows.values())) for (family, names, _), rows in groups.items()]
        except Exception as error:
            raise SimulatorError(f"The proposal for {events.site.label!r} {describe_error(error)}.") from error
        for rows, batch in zip(groups.values(), batches, strict=True):
            yield Offer(np.array(list(rows)), batch)

    def _evaluate(self, inline: InlineProposal) -> Distribution:
        given = inline.given(self._data) if inline.needs_data else inline.given
        return given if isinstance(given, Distribution) else as_distribution(given)
