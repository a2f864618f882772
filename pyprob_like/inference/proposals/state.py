"""A proposal at work on one batch of executions, and how a user's distribution is mixed with the prior and weighted."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pyprob_like.arrays import Array, Shape, in_every_element
from pyprob_like.distributions import Distribution
from pyprob_like.errors import SimulatorError
from pyprob_like.execution import Events
from pyprob_like.inference.constraints import FixedValues
from pyprob_like.inference.run_statistics import SubclassUse

#: The prior's share in the first iteration of a loop. Iteration k has a k-th of it, so that some long traces still
#: come wholly from the user's proposal.
_DEFENSIVE_SHARE = 0.05


class Proposed(NamedTuple):
    """Values x of shape (n, *site.shape), and log p(x) - log q(x) of shape (n,) for the prior p and proposal q."""

    values: Array
    log_ratio: Array


class LookAheadFeatures(NamedTuple):
    """Two arrays with a row for each execution, from which SMC predicts the weight that is still to come."""

    features: Array
    #: Parts of the log ratio so far, which later data may cancel.
    log_ratios: Array


class ProposalState:
    """Answers the draws of one batch, and keeps what it must remember of each execution. This base uses the prior."""

    #: Whether it is asked for the draws with control=False too.
    answers_uncontrolled = False

    def __init__(self) -> None:
        #: By name, how many draws it left to the prior because it does not know their site.
        self.unknown_sites: Counter[str] = Counter()
        self.subclass_use = SubclassUse()

    def propose(
        self, draws: Sequence[Events], rng: np.random.Generator, fixed: Sequence[FixedValues | None]
    ) -> list[Proposed]:
        """Answer all controlled draws of a round at once. Values that are `fixed` are scored as if they were drawn."""
        return [from_prior(events, rng, values) for events, values in zip(draws, fixed, strict=True)]

    def note_output(self, events: Events) -> None:
        """Learn that some executions have passed an output."""

    def look_ahead_features(self, events: Events) -> LookAheadFeatures:
        """What it knows of some paused executions, in as many columns for any events. This changes no state."""
        return LookAheadFeatures(*np.zeros((2, len(events), 0)))

    def fork(self, parents: Array, children: Array) -> None:
        """Give each child the state of its parent."""


class RewindableState(ProposalState, ABC):
    """A proposal state that can forget a rejected try. Under any other, a marked loop is weighted as a plain one."""

    @abstractmethod
    def mark(self, ids: Array, depth: int) -> None:
        """Remember the state of executions that begin a rejection loop inside `depth` others."""

    @abstractmethod
    def rewind(self, ids: Array, depth: int) -> None:
        """Put executions back into the state that was marked at this depth."""


def from_prior(events: Events, rng: np.random.Generator, fixed: FixedValues | None) -> Proposed:
    """Draw from the prior, except in the rows that are `fixed`. The log ratio is zero."""
    drawn = events.dist.draw(rng)
    return Proposed(drawn if fixed is None else fixed.over(drawn), np.zeros(len(events)))


class RowProposals(NamedTuple):
    """A batch of distributions for some rows of a group of events, and draws from them if those are made already."""

    rows: Array
    distribution: Distribution
    values: Array | None = None


class OverridingState(ProposalState, ABC):
    """Answers some draws from a user's distributions, and leaves the others to a `fallback`.

    The fallback is told every value, so that a network goes on from it. This state cannot be rewound: a user's
    proposal may leave the prior's support, which ends the execution, and a guide has one value for each address.
    Neither suits the extra tries of a marked rejection loop.
    """

    def __init__(self, fallback: ProposalState, weighted: bool) -> None:
        self._fallback, self._weighted = fallback, weighted
        self.unknown_sites, self.subclass_use = fallback.unknown_sites, fallback.subclass_use

    @abstractmethod
    def _row_proposals(self, events: Events, rng: np.random.Generator) -> Iterator[RowProposals]:
        """The user's distributions for those of these events that have one."""

    def propose(
        self, draws: Sequence[Events], rng: np.random.Generator, fixed: Sequence[FixedValues | None]
    ) -> list[Proposed]:
        overrides = [self._override(events, rng, values) for events, values in zip(draws, fixed, strict=True)]
        proposed = self._fallback.propose(draws, rng, [values for values, _ in overrides])
        return [
            Proposed(values, np.where(np.isnan(log_ratio), fallback_log_ratio, log_ratio))
            for (values, fallback_log_ratio), (_, log_ratio) in zip(proposed, overrides, strict=True)
        ]

    def note_output(self, events: Events) -> None:
        self._fallback.note_output(events)

    def look_ahead_features(self, events: Events) -> LookAheadFeatures:
        return self._fallback.look_ahead_features(events)

    def fork(self, parents: Array, children: Array) -> None:
        self._fallback.fork(parents, children)

    def _override(
        self, events: Events, rng: np.random.Generator, fixed: FixedValues | None
    ) -> tuple[FixedValues | None, Array]:
        """The values that the fallback must take, and their log ratios, which are NaN where the fallback's hold."""
        log_ratio = np.full(len(events), np.nan)
        proposals = list(self._row_proposals(events, rng))
        # A prior that is an Exact real number has no density to compare, and one value to give.
        if not proposals or not events.dist.has_likelihood:
            return fixed, log_ratio
        values = from_prior(events, rng, fixed).values
        free = np.ones(len(events), dtype=bool) if fixed is None else ~fixed.rows
        for rows, distribution, drawn in proposals:
            prior = events.dist.take(rows)
            mixture = DefensiveMixture(events.site.label, prior, distribution, events.counts[rows], self._weighted)
            chosen = mixture.choose(distribution.draw(rng) if drawn is None else drawn, values[rows], rng)
            chosen = FixedValues(free[rows], chosen).over(values[rows])
            log_ratio[rows] = mixture.log_ratio(chosen)
            # An execution of weight zero keeps a draw from the prior, which a network can be told.
            values[rows] = FixedValues(log_ratio[rows] > -np.inf, chosen).over(values[rows])
        return FixedValues(~free | ~np.isnan(log_ratio), values), log_ratio


class DefensiveMixture:
    """A batch of a user's proposals q, each mixed with its prior p (Hesterberg, 1995). Results have shape (n, ...).

        log ratio = log p(x) - log((1 - ε) q(x) + ε p(x))

    ε falls with the address `counts`. It is zero where q is known to cover the support of p, or unless it `defends`.
    Elsewhere q alone would leave out part of the posterior, with nothing in the weights to show it.
    """

    def __init__(self, name: str, prior: Distribution, proposal: Distribution, counts: Array, defends: bool) -> None:
        require_usable(name, proposal, prior.shape, prior.discrete, prior.on_simplex)
        if prior.has_atoms or proposal.has_atoms:
            raise SimulatorError(
                f"The proposal for {name!r} cannot be weighted, because it or the prior is Censored. Leave that draw "
                "to the network, or draw from the distribution inside and clip the result."
            )
        self._prior, self._proposal = prior, proposal
        self._epsilon = np.where(proposal.covers(prior) | (not defends), 0, _DEFENSIVE_SHARE / (1 + counts))

    def choose(self, proposal_draws: Array, prior_draws: Array, rng: np.random.Generator) -> Array:
        """Draw from the mixture, given a draw from each of its components."""
        return FixedValues(rng.random(len(proposal_draws)) < self._epsilon, prior_draws).over(proposal_draws)

    def log_ratio(self, values: Array) -> Array:
        log_prior, proposal_term, prior_term = self._log_terms(values)
        with np.errstate(invalid="ignore"):
            return np.where(log_prior > -np.inf, log_prior - np.logaddexp(proposal_term, prior_term), -np.inf)

    def draw_components(self, values: Array, rng: np.random.Generator) -> Array:
        """Draw, given the values, which of them came from q."""
        _, proposal_term, prior_term = self._log_terms(values)
        return proposal_term + rng.logistic(size=len(values)) > prior_term

    def _log_terms(self, values: Array) -> tuple[Array, Array, Array]:
        """log p, log (1 - ε) q and log ε p."""
        densities, masses, at_edge = zip(
            _log_density_and_mass(self._prior, values), _log_density_and_mass(self._proposal, values), strict=True
        )
        # A float at the edge of both supports stands for a tail of each.
        log_p, log_q = np.where(at_edge[0] & at_edge[1], masses, densities)
        with np.errstate(divide="ignore"):
            return log_p, log_q + np.log1p(-self._epsilon), log_p + np.log(self._epsilon)


def require_usable(
    name: str, proposal: Distribution, shape: Shape, discrete: bool, on_simplex: bool | None = None
) -> None:
    """Raise unless a batch of proposals is valid, and has its density over the space of the priors of this `shape`."""
    problem = ""
    if proposal.faults:
        where, rule = proposal.faults[0]
        problem = f"is {proposal.take(int(in_every_element(~where).argmin()))!r}, but {rule}"
    elif proposal.shape != shape:
        problem = f"draws shape {proposal.shape[1:]}, and the prior shape {shape[1:]}"
    elif proposal.discrete != discrete:
        problem = "must be discrete, as the prior is" if discrete else "must be continuous, as the prior is"
    elif not proposal.has_likelihood:
        problem = "is Exact, and so has no density"
    elif {proposal.on_simplex, on_simplex} == {True, False}:
        problem = "must be a Dirichlet if the prior is one, and only then"
    if problem:
        raise SimulatorError(f"The proposal for {name!r} {problem}.")


def _log_density_and_mass(dist: Distribution, values: Array) -> tuple[Array, Array, Array]:
    """For each row: its log density, its log mass if it stands for a tail, and whether it does."""
    by_element = (dist.log_prob_of_draws(values), dist.log_drawn(values), dist.log_prob(values))
    density, mass, plain = (terms.reshape(len(values), -1).sum(axis=1) for terms in by_element)
    return density, mass, ~np.isclose(mass, plain)
