"""Importance sampling with a guide (van de Meent et al., "An Introduction to Probabilistic Programming").

The guide runs first. A draw of the simulator's takes the guide's value with its name and turn, and adds
log p(x) - log q(x) to the weight. A draw that the guide lacks comes from elsewhere. One of the guide's that the
simulator never asks for is auxiliary: the target is extended by its own distribution, so it cancels.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.distributions import Distribution
from pyprob_like.errors import warn
from pyprob_like.execution import Batch, Counters, Events, answer_from_prior
from pyprob_like.inference.proposals.blend import Blend
from pyprob_like.inference.proposals.guide import Guide
from pyprob_like.inference.proposals.overriding import Offer, Overriding
from pyprob_like.inference.proposals.proposal import Proposal, ProposalState
from pyprob_like.inference.script import Constraints, FixedValues
from pyprob_like.text import listed, suggest
from pyprob_like.traces import SAMPLE, Observations, Site, Traces
from pyprob_like.traces.by_name import ByName


@dataclass(frozen=True)
class Guided:
    """The `Proposal` that takes a guide's draws, and leaves the others to the `inner` one."""

    guide: Guide
    inner: Proposal
    observed: Collection[str]
    #: The names that have data, and so are never proposed.
    conditioned: Collection[str]
    #: What the guide is known to draw.
    sites: Sequence[Site]
    draws_ahead = True

    def proposes(self, site: Site) -> bool:
        return (site.control and _kind(site) in map(_kind, self.sites)) or self.inner.proposes(site)

    def begin(
        self, observations: Observations, size: int, weighted: bool = True, script: Constraints | None = None
    ) -> ProposalState:
        inner = self.inner.begin(observations, size, weighted, script)
        return _GuidedProposer(inner, weighted, self, observations, size, script)

    def warn_if_unused(self, traces: Traces) -> None:
        theirs, ours = ({_kind(site) for site in own} for own in ((s for s in traces.columns if s.control), self.sites))
        latents, names = (sorted({name for name, _, _ in own}) for own in (theirs, ours))
        if unlike := sorted(set(latents) & set(names) - {name for name, _, _ in theirs & ours}):
            warn(
                f"The guide's draws of {listed(map(repr, unlike))} were of no use. They must have the shape of the "
                "simulator's, and be discrete only if those are."
            )
        elif not theirs & ours:
            hint = next(filter(None, (suggest(name, latents) for name in names)), "")
            warn(
                f"The guide {self.guide.name} was of no use: it draws {listed(map(repr, names))}, and the "
                f"simulator {listed(map(repr, latents))}. Draws are matched by name.{hint}"
            )


def _kind(site: Site) -> tuple[str, Shape, bool]:
    return site.label, site.shape, Distribution.families[site.family].discrete


def _match(prior: Distribution, proposal: Distribution) -> bool:
    """If not, the guide has taken another branch than the simulator, and its draw is auxiliary."""
    return prior.has_likelihood and (prior.shape[1:], prior.discrete) == (proposal.shape[1:], proposal.discrete)


class _GuidedProposer(Overriding):
    """For executions that follow a script, the guide is run given their draws: a Gibbs step on the extended target."""

    def __init__(
        self,
        inner: ProposalState,
        weighted: bool,
        guided: Guided,
        data: Observations,
        size: int,
        script: Constraints | None,
    ) -> None:
        super().__init__(inner, weighted)
        self._guide, self._data, self._turns, self._size = guided.guide, data, Counters(size), size
        followed = {} if script is None else script.followed()
        self._followed = ByName(followed, lambda site: site.control and site.label not in guided.conditioned)
        self._drawn: ByName | None = None

    def _offers(self, events: Events, rng: np.random.Generator) -> Iterator[Offer]:
        self._drawn, name = self._drawn or self._run(rng), events.site.label
        for rows, column in self._drawn.find(name, events.ids, self._turns.advance(name, events.ids)):
            assert column.prior is not None
            if _match(events.dist, column.prior):
                yield Offer(rows, column.prior, column.values)

    def _run(self, rng: np.random.Generator) -> ByName:
        turns = Counters(self._size)

        def answer(events: Events) -> Array:
            self._guide.require_allowed(events.site.kind)
            values, name = answer_from_prior(batch, events), events.site.label
            if events.site.kind == SAMPLE:
                for rows, theirs in self._followed.find(name, events.ids, turns.advance(name, events.ids)):
                    assert theirs.prior is not None
                    if _match(theirs.prior, events.dist):
                        blend = Blend(name, theirs.prior, events.dist.take(rows), theirs.counts, self._weighted)
                        values[rows] = FixedValues(blend.ascribe(theirs.values, rng), theirs.values).over(values[rows])
            return values

        with Batch(self._guide.given(self._data), self._size, rng) as batch:
            batch.run(lambda paused: list(map(answer, paused)))
            return ByName(batch.journal.columns(lambda site: site.kind == SAMPLE, [SAMPLE]), lambda site: True)
