"""Guides: programs of the user's that propose draws for a simulator (van de Meent et al., 2018).

The guide runs first. A draw of the simulator's takes the guide's value with its name and iteration, and adds
log p(x) - log q(x) to the weight. A draw that the guide lacks comes from elsewhere. One of the guide's that the
simulator never asks for is auxiliary: the target is extended by its own distribution, so it cancels.

This module also turns whatever a user gives as a network or a guide into one `Proposal`.
"""

import inspect
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.datasets import prior_traces
from pyprob_like.distributions import Distribution
from pyprob_like.errors import ArgumentError, SimulatorError, warn
from pyprob_like.execution import Batch, Counters, Events, Model, Simulator, answer_from_prior
from pyprob_like.inference.constraints import FixedValues
from pyprob_like.inference.proposals.base import FollowedDraws, InlineProposals, OverridingProposal, Prior, Proposal
from pyprob_like.inference.proposals.state import DefensiveMixture, OverridingState, ProposalState, RowProposals
from pyprob_like.inference.refinement import Refinement
from pyprob_like.text import listed, suggest
from pyprob_like.traces import SAMPLE, TAG, Observations, Site, Traces
from pyprob_like.traces.by_name import ByName

#: Executions of a guide that show what it draws, and whether it may be interleaved.
_TRIAL_SIZE = 64


class Guide:
    """A function that takes the observations by name, and calls `sample` with the simulator's names, in any order.

    A plain function or an `nn.Module` is as good as `Guide(fn)`.

    Args:
        fn: The guide. It gets floats and arrays, with NaN for a missing value and inf for an undefined one.
        parameters: The tensors that `train` and `refine` fit, in place. By default a module's own.
        tensors: Whether its data and draws are torch tensors. They are if it has parameters, or the model's are.

    Attributes:
        history, finished, refinement: What `train` or `refine` recorded, as for a `Network`.

    Example:
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")
        >>> guide = pp.Guide(lambda data: pp.sample(Normal(data["y"] / 2, 0.8), name="mu"))
        >>> pp.infer(model, {"y": 12}, guide=guide, num_samples=1000, seed=0).reliable
        True
    """

    def __init__(self, fn: Callable[[Any], Any], *, parameters: Any = None, tensors: bool = False) -> None:
        try:
            inspect.signature(fn).bind({})
        except TypeError as error:
            raise ArgumentError(f"A guide is called with one argument, the observations: {error}.") from None
        is_module = callable(getattr(fn, "parameters", None))
        self.parameters = tensors_in(fn if parameters is None and is_module else parameters)
        self.fn, self.tensors = fn, tensors or is_module or bool(self.parameters)
        self.name = getattr(getattr(fn, "func", fn), "__name__", type(fn).__name__)
        self.history: list[dict[str, float]] = []
        self.finished = True
        self.refinement: Refinement | None = None
        self.runs: int | None = 0

    def __call__(self, data: Any) -> Any:
        return self.fn(data)

    def __repr__(self) -> str:
        return f"<Guide {self.name}>"

    def require_allowed(self, kind: str) -> None:
        """Raise if the guide has reached a kind of statement that guides must not use."""
        if kind not in (SAMPLE, TAG):
            raise SimulatorError(f"The guide {self.name} may only draw and tag. It has no use for {kind}.")


def as_guide(guide: Guide | Callable[[Any], Any]) -> Guide:
    return guide if isinstance(guide, Guide) else Guide(guide)


def as_network(network: Proposal | None) -> Proposal:
    """Check what a user gave as `network`. With none, the proposal is the prior."""
    if network is not None and (not isinstance(network, Proposal) or network.is_user_written):
        hint = " Give a guide as guide=." if callable(network) or isinstance(network, Proposal) else ""
        raise ArgumentError(f"network must be a Network, from train or load, not {network!r:.60}.{hint}")
    return Prior() if network is None else network


def as_proposal(proposal: Any, model: Simulator) -> Proposal:
    """The proposal for a model that a `Proposal`, a guide or None stands for."""
    if isinstance(proposal, type):
        raise ArgumentError(f"{proposal.__name__} is a class. Pass an instance: {proposal.__name__}().")
    if proposal is None or isinstance(proposal, Proposal):
        return proposal or Prior()
    return _GuideProposal(Prior(), _GuideProgram(as_guide(proposal), model))


def combine_proposals(network: Proposal, guide: Proposal | None, inline: bool) -> Proposal:
    """The proposal that tries a guide first, then the simulator's `inline` proposals, and then the network."""
    if guide is not None and not guide.is_user_written:
        raise ArgumentError("guide is for a proposal that you wrote. Give a trained network as network=.")
    proposal = InlineProposals(network) if inline else network
    return proposal if guide is None else guide.before(proposal)


def tensors_in(source: Any) -> list[Any]:
    """The tensors that can be fitted, once each, in a tensor, a module, or any list or dict of them."""
    if source is None:
        return []
    if hasattr(source, "requires_grad"):
        if not (source.requires_grad and source.is_leaf):
            raise ArgumentError("A tensor that is to be fitted must be an nn.Parameter, and not computed from one.")
        return [source]
    if callable(getattr(source, "parameters", None)):
        return [tensor for tensor in source.parameters() if tensor.requires_grad]
    if isinstance(source, str) or not isinstance(source, Iterable):
        raise ArgumentError(f"parameters are nn.Parameters, modules, or lists of them, and not {source!r:.60}.")
    parts = source.values() if isinstance(source, dict) else source
    return list({id(tensor): tensor for part in parts for tensor in tensors_in(part)}.values())


class _GuideProgram:
    """A guide as it is run beside one simulator, with what its first executions have shown."""

    def __init__(self, guide: Guide, model: Simulator) -> None:
        self.guide, self._limits = guide, model.limits
        self._tensors = guide.tensors or (isinstance(model, Model) and model.tensors)
        self._reentrant: bool | None = None
        #: The sites at which it drew in its trial.
        self.sites: list[Site] = []

    def run_trial(self, observations: Observations) -> None:
        """Find what it draws and whether it may be interleaved, unless that is known."""
        if self._reentrant is None:
            model = self.as_model(observations)
            self.sites = [site for site in prior_traces(model, _TRIAL_SIZE, seed=0).columns if site.kind == SAMPLE]
            self._reentrant = model.interleaves

    def as_model(self, observations: Observations) -> Model:
        """The guide with its argument bound, so that it can be run as a simulator is."""
        data = observations.numbers()
        if self._tensors:
            from pyprob_like.execution.backends.tensors import as_tensors

            data = as_tensors(data)
        fn, name = partial(self.guide.fn, data), f"{self.guide.name} (the guide)"
        return Model(fn, reentrant=self._reentrant, tensors=self._tensors, limits=self._limits, name=name)


@dataclass(frozen=True)
class _GuideProposal(OverridingProposal):
    program: _GuideProgram
    draws_at_start = True

    def proposes(self, site: Site) -> bool:
        is_drawn = site.control and _signature(site) in map(_signature, self.program.sites)
        return is_drawn or self.fallback.proposes(site)

    def prepare(self, observations: Observations) -> None:
        self.program.run_trial(observations)

    def begin(
        self, observations: Observations, size: int, weighted: bool = True, followed: FollowedDraws = None
    ) -> ProposalState:
        self.prepare(observations)
        fallback = self.fallback.begin(observations, size, weighted)
        return _GuideState(self.program, fallback, observations, size, weighted, followed)

    def before(self, fallback: Proposal) -> Proposal:
        return replace(self, fallback=fallback)

    def warn_if_unused(self, traces: Traces) -> None:
        simulator_draws = {_signature(site) for site in traces.columns if site.control}
        guide_draws = set(map(_signature, self.program.sites))
        simulator_names = sorted({name for name, _, _ in simulator_draws})
        guide_names = sorted({name for name, _, _ in guide_draws})
        matched = {name for name, _, _ in simulator_draws & guide_draws}
        if mismatched := sorted(set(simulator_names) & set(guide_names) - matched):
            warn(
                f"The guide's draws of {listed(map(repr, mismatched))} were of no use. They must have the shape of "
                "the simulator's, and be discrete only if those are."
            )
        elif not matched:
            hint = next(filter(None, (suggest(name, simulator_names) for name in guide_names)), "")
            warn(
                f"The guide {self.program.guide.name} was of no use: it draws {listed(map(repr, guide_names))}, and "
                f"the simulator {listed(map(repr, simulator_names))}. Draws are matched by name.{hint}"
            )


class _GuideState(OverridingState):
    """Runs the guide to its end, as a batch of its own, when the first draw is asked for.

    For executions that follow recorded draws, the guide is run given those: a Gibbs step on the extended target.
    """

    def __init__(
        self,
        program: _GuideProgram,
        fallback: ProposalState,
        observations: Observations,
        size: int,
        weighted: bool,
        followed: FollowedDraws,
    ) -> None:
        super().__init__(fallback, weighted)
        self._program, self._observations, self._size = program, observations, size
        self._iterations = Counters(size)
        self._followed = ByName(followed or {}, lambda site: True)
        self._guide_draws: ByName | None = None

    def _row_proposals(self, events: Events, rng: np.random.Generator) -> Iterator[RowProposals]:
        if self._guide_draws is None:
            self._guide_draws = self._run_guide(rng)
        name = events.site.label
        for rows, column in self._guide_draws.find(name, events.ids, self._iterations.advance(name, events.ids)):
            assert column.prior is not None
            if _can_stand_for(column.prior, events.dist):
                yield RowProposals(rows, column.prior, column.values)

    def _run_guide(self, rng: np.random.Generator) -> ByName:
        iterations = Counters(self._size)

        def answer(events: Events) -> Array:
            self._program.guide.require_allowed(events.site.kind)
            values, name = answer_from_prior(batch, events), events.site.label
            if events.site.kind != SAMPLE:
                return values
            for rows, recorded in self._followed.find(name, events.ids, iterations.advance(name, events.ids)):
                assert recorded.prior is not None
                if _can_stand_for(events.dist, recorded.prior):
                    proposal = events.dist.take(rows)
                    mixture = DefensiveMixture(name, recorded.prior, proposal, recorded.counts, self._weighted)
                    from_guide = mixture.draw_components(recorded.values, rng)
                    values[rows] = FixedValues(from_guide, recorded.values).over(values[rows])
            return values

        with Batch(self._program.as_model(self._observations), self._size, rng) as batch:
            batch.run(lambda paused: list(map(answer, paused)))
            return ByName(batch.journal.columns(lambda site: site.kind == SAMPLE, [SAMPLE]), lambda site: True)


def _signature(site: Site) -> tuple[str, Shape, bool]:
    """What a draw of the guide's must share with one of the simulator's: its name, its shape, and being discrete."""
    return site.label, site.shape, Distribution.families[site.family].discrete


def _can_stand_for(proposal: Distribution, prior: Distribution) -> bool:
    """Whether a guide's draw fits the simulator's. If not, the guide took another branch, and its draw is auxiliary."""
    return prior.has_likelihood and (prior.shape[1:], prior.discrete) == (proposal.shape[1:], proposal.discrete)
