"""Expectation propagation (EP), which fits a normal distribution q to the posterior of a factor graph.

q is the product of the Gaussian factors, which are kept as they are, and of a Gaussian *site* exp(ν u - τ u² / 2) in
place of each threshold. To update a site (Minka, 2001):

1. Divide it out of the marginal of its u under q, which leaves the *cavity*.
2. Multiply the cavity by the true factor, which gives a truncated normal.
3. Choose the site with which q has the mean and the variance of that.

q has a full covariance, where the book's is a product over the variables. So it is exact for Gaussian factors even if
they form loops, and the difference of two skills has the right spread.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from pyprob_like.arrays import Array
from pyprob_like.distributions.special import LOG_ROOT_TWO_PI, log_normal_mass
from pyprob_like.errors import InferenceError
from pyprob_like.inference import Diagnostics, Posterior, Query, WeightedTraces
from pyprob_like.lang.factor_graph import FactorGraph
from pyprob_like.lang.graph import Densities
from pyprob_like.lang.graph_method import GraphMethod

#: An iteration costs the cube of the number of latents.
MOST_LATENTS = 5000
#: All sites move at once, which can overshoot, so each goes only this share of the way.
_DAMPING = 0.6
#: It has converged once q and every truncated normal differ by less than this many standard deviations.
_TOLERANCE = 1e-6
_MOST_ITERATIONS = 300
_APPROXIMATE = "it is approximate, since expectation propagation has fitted a normal distribution to it"


class GaussianPosterior(NamedTuple):
    """A normal distribution with this mean, whose precision matrix is L Lᵀ for the lower triangular `cholesky` L."""

    mean: Array
    cholesky: Array
    has_converged: bool

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Draws of shape (size, latents)."""
        noise = rng.normal(size=(len(self.mean), size))
        return self.mean + linalg.solve_triangular(self.cholesky, noise, lower=True, trans="T").T


def fit(factors: FactorGraph) -> GaussianPosterior:
    """Update all sites until they agree with their factors. Raises `LinAlgError` if q collapses."""
    gaussian_rows, gaussian_offsets = factors.matrix(factors.gaussians)
    precisions = np.array([factor.scale**-2.0 for factor in factors.gaussians])
    rows, offsets = factors.matrix(factors.thresholds)
    low, high = np.array([(factor.low, factor.high) for factor in factors.thresholds]).reshape(-1, 2).T - offsets
    all_rows, dense_columns = sparse.vstack([gaussian_rows, rows]), rows.T.toarray()
    tau, nu = np.zeros(len(offsets)), np.zeros(len(offsets))
    for _ in range(_MOST_ITERATIONS):
        precision = all_rows.T @ all_rows.multiply(np.concatenate([precisions, tau])[:, None])
        cholesky = linalg.cholesky(precision.toarray(), lower=True)
        mean = linalg.cho_solve((cholesky, True), all_rows.T @ np.concatenate([-precisions * gaussian_offsets, nu]))
        means, variances = rows @ mean, (linalg.solve_triangular(cholesky, dense_columns, lower=True) ** 2).sum(axis=0)
        with np.errstate(all="ignore"):
            cavity_tau, cavity_nu = 1 / variances - tau, means / variances - nu
            new_means, new_variances = truncated_moments(cavity_nu / cavity_tau, cavity_tau**-0.5, low, high)
            errors = np.hypot(new_means - means, new_variances**0.5 - variances**0.5) / variances**0.5
        if not (np.isfinite(errors) & (new_variances > 0)).all():
            raise linalg.LinAlgError
        if (errors < _TOLERANCE).all():
            return GaussianPosterior(mean, cholesky, True)
        tau += _DAMPING * (1 / new_variances - cavity_tau - tau)
        nu += _DAMPING * (new_means / new_variances - cavity_nu - nu)
    return GaussianPosterior(mean, cholesky, False)


def truncated_moments(mean: Array, scale: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The means and the variances of normal distributions that are cut to intervals. All have one shape.

    With the ends a and b in standard units, and Z = Φ(b) - Φ(a), they are in those units

        m = (φ(a) - φ(b)) / Z   and   1 + (a φ(a) - b φ(b)) / Z - m².
    """
    ends = (np.stack([low, high]) - mean) / scale
    densities = np.exp(-(ends**2) / 2 - LOG_ROOT_TWO_PI - log_normal_mass(*ends))
    products = np.where(np.isfinite(ends), ends, 0.0) * densities
    shift = densities[0] - densities[1]
    return mean + scale * shift, scale**2 * (1 + products[0] - products[1] - shift**2)


class ExpectationPropagation(GraphMethod):
    name, title = "ep", "expectation propagation"
    advice = 'To check it, use the method "gibbs".'
    uses_chains, ends_by_itself = False, True

    def run(self, query: Query) -> Posterior:
        graph, size, target = self.graph_for(query), query.num_samples, query.target
        if not 0 < len(graph.latents) <= MOST_LATENTS:
            raise InferenceError(f"EP takes 1 to {MOST_LATENTS:,} draws, and this program has {len(graph.latents):,}.")
        factors = FactorGraph(graph)
        constants = Densities(vertex for vertex in graph.vertices if not graph.parents[vertex])
        for vertex, (log_density,) in zip(constants.vertices, constants(graph.sample(1, query.rng), (1,)), strict=True):
            if not log_density > -np.inf:
                raise InferenceError(f"No draw can give the data at {vertex.label!r} ({vertex.place}).")
        try:
            q = fit(factors)
        except linalg.LinAlgError:
            raise InferenceError("EP has collapsed to a point. Its thresholds may contradict each other.") from None
        values = dict(zip(graph.state_terms, q.sample(size, query.rng).T, strict=True))
        # Some draws from q break a threshold, so the evaluator must compute their return values without scoring them.
        traces = target.unscored().replay(graph.traces(values, size), seed=query.rng, check=False)
        if not traces.finished.all():
            raise InferenceError("The program fails for some draws, and EP cannot leave those out. Use another method.")
        concerns = (_APPROXIMATE, *["its iterations have not converged"] * (not q.has_converged))
        diagnostics = Diagnostics(self.name, size, size, concerns=concerns, title=self.title, advice=self.advice)
        samples = WeightedTraces.of(traces.values_only(target.statistics.report.imputed), np.zeros(size))
        return Posterior(samples, diagnostics, target.observations.plain(), target.model)
