"""The `Proposal` protocol, with the prior, users' subclasses, and the proposals that are written into `sample`."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyprob_like.arrays import Array, Shape, detached
from pyprob_like.distributions import Distribution
from pyprob_like.distributions.conversion import as_distribution
from pyprob_like.distributions.foreign import Foreign
from pyprob_like.errors import ArgumentError, SimulatorError
from pyprob_like.execution import Counters, Events, describe_error
from pyprob_like.inference.checks import Check
from pyprob_like.inference.constraints import FixedValues
from pyprob_like.inference.proposals.state import OverridingState, ProposalState, Proposed, RowProposals
from pyprob_like.traces import Column, Observations, Site, Structure, Traces
from pyprob_like.traces.labels import Labels

#: The controlled draws that the executions of a batch are made to repeat, if any are.
FollowedDraws = Mapping[Site, Column] | None


@dataclass(frozen=True)
class Draw:
    """A `sample` statement at which n executions are paused, as a `Proposal` sees it.

    Attributes:
        name: The name of the draw.
        iterations: Shape (n,): how often each execution has drawn this name before.
        prior: The n priors, as one distribution whose parameters have a row for each execution.
        observations: The data by name, as floats and arrays with NaN for a missing value and inf for an undefined one.

    Example:
        >>> class Wider(pp.Proposal):
        ...     def distribution(self, draw):
        ...         return Normal(draw.prior.loc, 2 * draw.prior.scale)
        >>> target = pp.Target(lambda: pp.sample(Normal(0, 1), name="x"))
        >>> print(f"{target.generate(5000, proposal=Wider(), seed=0)['x'].std():.0f}")
        2
    """

    name: str
    iterations: Array
    prior: Distribution
    observations: dict[str, Any]
    _ids: Array = field(repr=False)
    _latest: Mapping[str, Mapping[Shape, Array]] = field(repr=False)
    _looked_up: set[str] = field(repr=False)

    def previous(self, name: str, default: float = np.nan) -> Array:
        """Look up what each execution last drew under a name.

        Args:
            name: The name of a controlled draw that always has one shape.
            default: The value for an execution that has not drawn it yet.

        Returns:
            A float array with a row for each execution.
        """
        self._looked_up.add(name)
        by_shape = self._latest.get(name, {})
        if len(by_shape) > 1:
            raise ArgumentError(f"{name!r} is drawn in several shapes, so its previous values make no one array")
        if not by_shape:
            return np.full(self.prior.shape if name == self.name else len(self._ids), default, dtype=np.float64)
        values = next(iter(by_shape.values()))[self._ids]
        return np.where(np.isnan(values), default, values)


class Proposal:
    """Where controlled draws come from. To make your own, subclass this and write `distribution`.

    Weights correct for whatever is proposed, so any proposal gives the right posterior, and a good one gives it
    sooner. A `Network` is a proposal too.

    Example:
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")
        >>> class NearData(pp.Proposal):
        ...     def distribution(self, draw):
        ...         return Normal(draw.observations["y"] / 2, 0.8)
        >>> pp.infer(model, {"y": 12}, guide=NearData(), seed=0).ess > 9000
        True
    """

    def distribution(self, draw: Draw) -> Any:
        """Choose the distribution from which some paused executions draw.

        Args:
            draw: The statement, its priors, the data, and the executions' earlier draws.

        Returns:
            A distribution whose parameters broadcast to a row for each execution, or None to leave this draw to the
            network or the prior. Each row must depend on the past of its own execution alone.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method distribution(self, draw).")

    # The rest is for the proposals of this package, which override `begin` to keep a state of their own.

    #: A user's proposal is given all data, those written into the simulator too. Others read only `names_read`.
    is_user_written = True
    #: Whether it draws before it is asked. Forks would then share their future, so SMC makes none.
    draws_at_start = False
    #: Whether it may be asked for draws that are only foreseen, through a second state that `begin` gives.
    allows_speculation = False
    #: What the traces that it learned from had in common, if that is known.
    structure: Structure | None = None
    #: The `Simulator.fingerprint` of the model that it learned from, if that is known.
    fingerprint: str | None = None
    #: Whether it has learned only from traces near one set of data.
    is_focused = False

    @property
    def names_read(self) -> Collection[str]:
        """The names of the observations that it is known to read."""
        return ()

    def proposes(self, site: Site) -> bool:
        """Whether it may do anything at this site but draw from the prior."""
        return site.control

    def aligned(self, observations: Observations, others: Mapping[str, Labels] | None = None) -> Observations:
        """The observations in the order of the labels that it has learned, and else in that of the `others`."""
        if self.structure is None or not observations.labels:
            return observations.aligned(others or {})
        return observations.aligned({**(others or {}), **self.structure.labels}, self.structure.covariates)

    def prepare(self, observations: Observations) -> None:
        """Do once, in this process, any work that all batches of a query would otherwise repeat."""

    def begin(
        self, observations: Observations, size: int, weighted: bool = True, followed: FollowedDraws = None
    ) -> ProposalState:
        """Get ready for a batch of `size` executions. Draws that will not be `weighted` get no share of the prior."""
        return _SubclassState(self, ProposalState(), observations, size, weighted)

    def sample_alone(
        self, data_sets: Sequence[Observations], size: int, seed: np.random.SeedSequence
    ) -> Iterator[Traces]:
        """Draw `size` traces for each set of data with no simulator. Its `structure` must have fixed draws."""
        raise NotImplementedError

    def sample_given(
        self, data: Observations, given: Mapping[Site, Array], size: int, seed: np.random.SeedSequence
    ) -> tuple[Traces, Array]:
        """As `sample_alone`, with some values `given`: a row for each event at a site, with NaN for what is free.

        Each trace has the log weight Σ [log q(x | data, earlier draws) - log p(x)] over the given values x.
        """
        raise NotImplementedError

    def before(self, fallback: "Proposal") -> "Proposal":
        """This proposal, with another for the draws that it leaves."""
        return _SubclassProposal(fallback, self)

    def frozen(self) -> "Proposal":
        """The same proposal, in a form that is quicker for many batches because it may count on not changing."""
        return self

    def finds_unusual(self, observations: Observations) -> bool:
        """Whether the observations are far from all that it has learned from."""
        return False

    def covariates_beyond_training(self, observations: Observations) -> list[str]:
        """For each covariate with a value outside of those that it learned from, a clause that says so."""
        return []

    def require_covariates(self, observations: Observations) -> None:
        """Raise unless the covariates are complete, of their types, and as long as the readings that they go with."""

    def finds_run_unlikely(self, trace: Traces) -> bool:
        """Whether the draws of one simulated trace are far from where it would put them, given that trace's outputs."""
        return False

    def checks_for(self, data_sets: Sequence[Observations]) -> list[tuple[Check, ...]]:
        """For each set of data, the checks of its own draws that need no simulator."""
        return [()] * len(data_sets)

    def warn_if_unused(self, traces: Traces) -> None:
        """Warn if a proposal that a user wrote has had no part in these traces."""


class Prior(Proposal):
    """The proposal q = p, with which importance sampling is likelihood weighting."""

    is_user_written, allows_speculation = False, True

    def proposes(self, site: Site) -> bool:
        return False

    def begin(
        self, observations: Observations, size: int, weighted: bool = True, followed: FollowedDraws = None
    ) -> ProposalState:
        return ProposalState()


@dataclass(frozen=True)
class OverridingProposal(Proposal):
    """A proposal that answers some draws itself, and leaves the others to a `fallback`."""

    fallback: Proposal

    @property
    def names_read(self) -> Collection[str]:
        return self.fallback.names_read

    def aligned(self, observations: Observations, others: Mapping[str, Labels] | None = None) -> Observations:
        return self.fallback.aligned(observations, others)

    def finds_unusual(self, observations: Observations) -> bool:
        return self.fallback.finds_unusual(observations)

    def covariates_beyond_training(self, observations: Observations) -> list[str]:
        return self.fallback.covariates_beyond_training(observations)


@dataclass(frozen=True)
class InlineProposals(OverridingProposal):
    """The proposals that are written into a simulator, as in `sample(prior, proposal=q)`. They need weights."""

    #: They read data only where a simulator has one, so whether the data are read at all is up to the fallback.
    is_user_written = False

    def proposes(self, site: Site) -> bool:
        return self.fallback.proposes(site)

    def begin(
        self, observations: Observations, size: int, weighted: bool = True, followed: FollowedDraws = None
    ) -> ProposalState:
        fallback = self.fallback.begin(observations, size, weighted)
        return _InlineState(fallback, observations) if weighted else fallback


class _InlineState(OverridingState):
    def __init__(self, fallback: ProposalState, observations: Observations) -> None:
        super().__init__(fallback, weighted=True)
        self._data = observations.numbers()

    def _row_proposals(self, events: Events, rng: np.random.Generator) -> Iterator[RowProposals]:
        # Proposals of one family and shape are stacked into one batch.
        groups: dict[tuple[type[Distribution], tuple[str, ...], Hashable], dict[int, Any]] = {}
        try:
            for row, inline in enumerate(() if events.proposals is None else events.proposals):
                if inline is not None:
                    proposal = _converted(inline.given(self._data) if inline.needs_data else inline.given)
                    params = detached(proposal.params)
                    shapes = tuple(() if type(param) is float else np.shape(param) for param in params)
                    groups.setdefault((type(proposal), proposal.names, shapes), {})[row] = params
            batches = [family.stack(names, list(rows.values())) for (family, names, _), rows in groups.items()]
        except Exception as error:
            raise _proposal_error(events, error) from error
        for rows, batch in zip(groups.values(), batches, strict=True):
            yield RowProposals(np.array(list(rows)), batch)


@dataclass(frozen=True)
class _SubclassProposal(OverridingProposal):
    """A user's subclass of `Proposal`, in front of a fallback."""

    proposal: Proposal

    def begin(
        self, observations: Observations, size: int, weighted: bool = True, followed: FollowedDraws = None
    ) -> ProposalState:
        fallback = self.fallback.begin(observations, size, weighted)
        return _SubclassState(self.proposal, fallback, observations, size, weighted)


class _SubclassState(OverridingState):
    """Calls a user's `distribution`, and remembers each execution's latest value under every name for it."""

    def __init__(
        self, proposal: Proposal, fallback: ProposalState, observations: Observations, size: int, weighted: bool
    ) -> None:
        super().__init__(fallback, weighted)
        self._proposal, self._data, self._size = proposal, observations.numbers(), size
        self._iterations = Counters(size)
        self._latest: dict[str, dict[Shape, Array]] = {}

    def propose(
        self, draws: Sequence[Events], rng: np.random.Generator, fixed: Sequence[FixedValues | None]
    ) -> list[Proposed]:
        proposed = super().propose(draws, rng, fixed)
        for events, (values, _) in zip(draws, proposed, strict=True):
            by_shape, shape = self._latest.setdefault(events.site.label, {}), events.site.shape
            if shape not in by_shape:
                by_shape[shape] = np.full((self._size, *shape), np.nan)
            by_shape[shape][events.ids] = values
        return proposed

    def fork(self, parents: Array, children: Array) -> None:
        super().fork(parents, children)
        self._iterations.fork(parents, children)
        for by_shape in self._latest.values():
            for values in by_shape.values():
                values[children] = values[parents]

    def _row_proposals(self, events: Events, rng: np.random.Generator) -> Iterator[RowProposals]:
        name, rows = events.site.label, np.arange(len(events))
        # The user gets a copy of the priors, so that no change in place can reach a weight.
        prior, iterations = events.dist.take(rows), self._iterations.advance(name, events.ids)
        draw = Draw(name, iterations, prior, self._data, events.ids, self._latest, self.subclass_use.looked_up)
        self.subclass_use.asked.add(name)
        try:
            chosen = self._proposal.distribution(draw)
            batch = None if chosen is None else _broadcast(_converted(chosen), events.dist.shape)
        except Exception as error:
            raise _proposal_error(events, error) from error
        if batch is not None:
            self.subclass_use.answered.add(name)
            yield RowProposals(rows, batch)


def _converted(distribution: Any) -> Distribution:
    return distribution if isinstance(distribution, Distribution) else as_distribution(distribution)


def _broadcast(distribution: Distribution, shape: Shape) -> Distribution:
    """The batch whose draws have `shape`, from a distribution whose parameters broadcast to that."""
    family, names = type(distribution), distribution.names
    if isinstance(distribution, Foreign):
        return family.stack(names, [distribution.params] * shape[0])
    leading = shape[: max(1, len(shape) - distribution.event_axes)]
    columns = []
    for name, array in zip(names, family.stack(names, [detached(distribution.params)]).given, strict=True):
        parameter_axes = array.shape[array.ndim - family.constraints[name].rank :]
        try:
            columns.append(np.broadcast_to(array[0], (*leading, *parameter_axes)))
        except ValueError:
            raise ArgumentError(
                f"its {name} has shape {array.shape[1:]}, which does not broadcast to {shape[0]:,} executions with "
                f"draws of shape {shape[1:]}"
            ) from None
    return family.from_columns(names, columns)


def _proposal_error(events: Events, error: Exception) -> SimulatorError:
    return SimulatorError(f"The proposal for {events.site.label!r} {describe_error(error)}.")
