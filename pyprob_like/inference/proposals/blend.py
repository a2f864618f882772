"""The weight of a draw from a proposal that a user wrote."""

import numpy as np

from pyprob_like.arrays import Array, in_every_element
from pyprob_like.distributions import Distribution
from pyprob_like.errors import SimulatorError
from pyprob_like.inference.script import FixedValues

#: For the first turn of a loop. Turn k has a k-th of it, so that a long trace keeps some draws that are all q's.
_DEFENSIVE = 0.05


class Blend:
    """A batch of priors p and proposals q, at the address counts `counts`. All results have shape (n, ...).

        log ratio = log p(x) - log((1 - ε) q(x) + ε p(x))

    ε is zero where q is known to cover the support of p. Elsewhere q alone would leave out part of the posterior, with
    nothing in the weights to show it.
    """

    def __init__(self, name: str, prior: Distribution, proposal: Distribution, counts: Array, defends: bool) -> None:
        require_usable(name, proposal, prior.shape, prior.discrete, prior.on_simplex)
        self._prior, self._proposal = prior, proposal
        self._share = np.where(proposal.covers(prior) | (not defends), 0, _DEFENSIVE / (1 + counts))

    def choose(self, offered: Array, from_prior: Array, rng: np.random.Generator) -> Array:
        """Between draws from q and from p."""
        return FixedValues(rng.random(len(offered)) < self._share, from_prior).over(offered)

    def log_ratio(self, values: Array) -> Array:
        log_prior, of_proposal, of_prior = self._log_terms(values)
        with np.errstate(invalid="ignore"):
            return np.where(log_prior > -np.inf, log_prior - np.logaddexp(of_proposal, of_prior), -np.inf)

    def ascribe(self, values: Array, rng: np.random.Generator) -> Array:
        """Draw, given the values, which of them came from q."""
        _, of_proposal, of_prior = self._log_terms(values)
        return of_proposal + rng.logistic(size=len(values)) > of_prior

    def _log_terms(self, values: Array) -> tuple[Array, Array, Array]:
        """log p, log (1 - ε) q and log ε p."""
        densities, masses, at_edge = zip(
            *(_log_totals(own, values) for own in (self._prior, self._proposal)), strict=True
        )
        # A float at the edge of both supports stands for a tail of each.
        log_p, log_q = np.where(at_edge[0] & at_edge[1], masses, densities)
        with np.errstate(divide="ignore"):
            return log_p, log_q + np.log1p(-self._share), log_p + np.log(self._share)


def require_usable(
    name: str, proposal: Distribution, shape: tuple[int, ...], discrete: bool, on_simplex: bool | None = None
) -> None:
    """Densities can be compared only over the same space. `shape` is that of the batch of priors."""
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


def _log_totals(dist: Distribution, values: Array) -> tuple[Array, Array, Array]:
    """For each row: the log density, the log mass if it stands for a tail, and whether it does."""
    every = (dist.log_prob_of_draws(values), dist.log_drawn(values), dist.log_prob(values))
    density, mass, plain = (terms.reshape(len(values), -1).sum(axis=1) for terms in every)
    return density, mass, ~np.isclose(mass, plain)
