"""Tests of whether stored runs look like independent draws from their priors, in no particular order.

Each element x of a draw is tested as its quantile u = F(x) under the prior, drawn within the jump of F if x is
discrete. If the priors are right, all quantiles are independent and uniform.

A finding must be both significant and large. The tests share one false alarm rate, by Bonferroni's rule. The size of a
difference is a Kullback-Leibler divergence, which does not grow with the number of rows. No test objects to rows that
are more even than chance, so Sobol and Latin hypercube designs pass.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions import Distribution
from pyprob_like.distributions.kinds import Finite, Ordered
from pyprob_like.text import listed

#: The false alarm rates of the three kinds of test, which sum to one in a thousand.
_MARGINAL_ALARMS, _DEPENDENCE_ALARMS, _ORDER_ALARMS = 6e-4, 3e-4, 1e-4
#: A smaller divergence, in nats, does not matter. It is that of a shift by 0.08 sd, or of a correlation of 0.06.
_LEAST_DIVERGENCE = 0.002
#: The share of the rows is tested in every interval between two of these quantiles.
_EDGES = np.array([0, 0.01, 0.025, *np.linspace(0.05, 0.95, 19), 0.975, 0.99, 1])
#: The ends of those intervals. One that reaches 1 is the complement of one that begins at 0, and needs no test.
_STARTS, _STOPS = np.triu_indices(len(_EDGES) - 1, 1)
#: How many draws from a prior describe it in a message, and stand in for its CDF if it has none.
_REFERENCE_DRAWS = 4000
#: The most elements that are tested for dependence, and the most of each array that are tested for order.
_MOST_PAIRED, _MOST_RANKED = 256, 64
#: Independent draws have a lower Cramér-von Mises statistic than this less than once in a thousand.
_STRATIFIED = 0.015
#: The rows are cut into so many blocks, which look alike unless the rows are in order.
_BLOCKS = 20

_CONSEQUENCE = (
    "A network learns the posterior under the prior that the runs really came from, so it would be under another "
    "prior than the stated one. State the true prior, and keep every run: dropping some changes the prior too."
)


class _Quantiles(NamedTuple):
    """Where the elements of one draw lie in its prior."""

    #: Shape (rows, elements).
    values: Array
    #: The number of rows that would have the same sampling error if the prior's CDF were known exactly.
    effective_rows: float
    #: Whether the prior makes the elements' quantiles independent.
    independent: bool


def prior_mismatches(
    priors: Mapping[str, Distribution], draws: Mapping[str, Array], rng: np.random.Generator
) -> Iterator[str]:
    """Yield a warning for each draw that is unlike its prior, a batch of one, and one for any dependence."""
    quantiles = {name: _quantiles(priors[name], values, rng) for name, values in draws.items()}
    level = _MARGINAL_ALARMS / (len(_STARTS) * sum(values[0].size for values in draws.values()))
    for name, values in draws.items():
        intervals = [_worst_interval(u, quantiles[name].effective_rows, level) for u in quantiles[name].values.T]
        if misfits := {element: interval for element, interval in enumerate(intervals) if interval}:
            yield _describe_misfit(name, priors[name], values, misfits, rng)
    if pairs := _dependent_pairs(quantiles, draws):
        yield f"The priors are independent, and these draws are not: {listed(pairs, 4)}. {_CONSEQUENCE}"


def find_sorted(arrays: Mapping[str, Array], rng: np.random.Generator) -> str:
    """Return the label of the element whose ranks differ most between blocks of rows, or "" if that is chance."""
    num_rows = len(next(iter(arrays.values())))
    num_blocks = min(_BLOCKS, num_rows // 5)
    if num_blocks < 2:
        return ""
    # Sorting the rows from a random order breaks ties at random.
    shuffled = rng.permutation(num_rows)
    blocks = shuffled * num_blocks // num_rows
    scores = _polynomials((np.arange(num_rows) + 0.5) / num_rows)
    chi_squares = {}
    for name, values in arrays.items():
        for element in _spread(values[0].size, _MOST_RANKED):
            column = values.reshape(num_rows, -1)[:, element]
            blocks_by_rank = blocks[np.argsort(column[shuffled], kind="stable")]
            sums = np.array([np.bincount(blocks_by_rank, score) for score in scores])
            chi_squares[_label(name, values, element)] = float((sums**2 / np.bincount(blocks)).sum(axis=1).max())
    label = max(chi_squares, key=chi_squares.__getitem__)
    return label if special.chdtrc(num_blocks - 1, chi_squares[label]) < _ORDER_ALARMS / (2 * len(chi_squares)) else ""


def _label(name: str, values: Array, element: int) -> str:
    """Quote the name of an array of rows, with the index of one of a row's elements."""
    return repr(f"{name}{list(map(int, np.unravel_index(element, values.shape[1:]))) or ''}")


def _spread(size: int, most: int) -> list[int]:
    """Return at most `most` evenly spaced indices below `size`."""
    return list(range(0, size, -(-size // most)))


def _reference(prior: Distribution, rng: np.random.Generator) -> Array:
    """Draw from a batch of one. The shape is (`_REFERENCE_DRAWS`, elements)."""
    return prior.take(np.zeros(_REFERENCE_DRAWS, dtype=int)).draw(rng).reshape(_REFERENCE_DRAWS, -1)


def _quantiles(prior: Distribution, values: Array, rng: np.random.Generator) -> _Quantiles:
    num_rows = len(values)
    effective_rows, has_cdf = float(num_rows), isinstance(prior, Ordered | Finite)
    if isinstance(prior, Ordered):
        low, high = map(special.ndtr, prior.z_interval(values))
    elif isinstance(prior, Finite):
        masses = np.exp(prior.log_masses())
        high = np.take_along_axis(masses.cumsum(axis=-1), values[..., None], axis=-1)[..., 0]
        low = high - np.take_along_axis(masses, values[..., None], axis=-1)[..., 0]
    else:
        pairs = list(zip(np.sort(_reference(prior, rng).T), values.reshape(num_rows, -1).T, strict=True))
        low = np.array([drawn.searchsorted(column) for drawn, column in pairs]).T / (_REFERENCE_DRAWS + 1)
        high = np.array([drawn.searchsorted(column, "right") + 1 for drawn, column in pairs]).T / (_REFERENCE_DRAWS + 1)
        # The error of the reference has a longer tail than a binomial count, so it is counted twice.
        effective_rows = 1 / (1 / num_rows + 2 / _REFERENCE_DRAWS)
    u = low + (high - low) * rng.random(low.shape)
    return _Quantiles(u.reshape(num_rows, -1), effective_rows, has_cdf)


class _Interval(NamedTuple):
    """An interval of a prior's quantiles, with the share of the rows in it and its divergence from the prior's."""

    divergence: float
    start: float
    stop: float
    share: float


def _worst_interval(u: Array, effective_rows: float, level: float) -> _Interval | None:
    """Return the interval whose share of the quantiles `u` is most wrong, of those that fail a binomial test."""
    below = np.append(np.sort(u).searchsorted(_EDGES[:-1]), len(u)) / len(u)
    shares, masses = below[_STOPS] - below[_STARTS], _EDGES[_STOPS] - _EDGES[_STARTS]
    inside, outside = effective_rows * shares, effective_rows * (1 - shares)
    tails = np.where(
        shares > masses, special.betainc(inside, outside + 1, masses), special.betainc(outside, inside + 1, 1 - masses)
    )
    divergences = np.where(2 * tails < level, special.rel_entr([shares, 1 - shares], [masses, 1 - masses]).sum(0), 0)
    worst = divergences.argmax()
    if divergences[worst] < _LEAST_DIVERGENCE:
        return None
    return _Interval(divergences[worst], _EDGES[_STARTS[worst]], _EDGES[_STOPS[worst]], shares[worst])


def _describe_misfit(
    name: str, prior: Distribution, values: Array, misfits: dict[int, _Interval], rng: np.random.Generator
) -> str:
    """Word the warning for a draw, from the worst interval of each of its elements that has one."""
    element = max(misfits, key=misfits.__getitem__)
    _, start, stop, share = misfits[element]
    if start == 0 and stop > 0.5:
        start, stop, share = stop, 1, 1 - share
    column, reference = values.reshape(len(values), -1)[:, element], _reference(prior, rng)[:, element]
    given, expected = (
        listed(f"{x:.3g}" for x in np.quantile(drawn, [0.05, 0.5, 0.95])) for drawn in (column, reference)
    )
    finding = (
        f"{share:.1%} of the rows lie between the prior's {start:g} and {stop:g} quantiles"
        f"{' (given the earlier elements)' * (prior.event_axes > 0 and isinstance(prior, Ordered))}, where "
        f"{stop - start:.1%} should. The 5%, 50% and 95% points are {given}, and the prior's are about {expected}."
    )
    distinct, counts = np.unique(column, return_counts=True)
    if isinstance(prior, Finite):
        masses = np.exp(prior.log_masses()).reshape(-1, prior.categories)[element]
        shares = np.bincount(column, minlength=prior.categories) / len(column)
        worst = np.abs(shares - masses).argmax()
        finding = f"{shares[worst]:.1%} of the rows have the value {worst}, where {masses[worst]:.1%} should."
    elif not prior.discrete and counts.mean() >= 2:
        finding += f" It takes only {len(distinct):,} different values."
    where = f"At {_label(name, values, element)}, " if values.ndim > 1 else ""
    others = f" {len(misfits)} of its {values[0].size} elements are off." if len(misfits) > 1 else ""
    subject = f"The draws of {name!r} do not look like their prior, {prior.take(0)!r}."
    return f"{subject} {where}{finding}{others} {_CONSEQUENCE}"


def _polynomials(u: Array) -> Array:
    """Return u and its squared distance from a half, each with mean 0 and variance 1 along the last axis of u."""
    scores = np.stack([u, (u - 0.5) ** 2])
    scores -= scores.mean(axis=-1, keepdims=True)
    scores /= np.maximum(scores.std(axis=-1, keepdims=True), 1e-6)
    return scores


def _is_stratified(u: Array) -> Array:
    """Whether the quantiles along the last axis are more even than chance, by the Cramér-von Mises statistic."""
    size = u.shape[-1]
    return np.asarray(1 / (12 * size) + ((np.sort(u) - (np.arange(size) + 0.5) / size) ** 2).sum(axis=-1) < _STRATIFIED)


def _dependent_pairs(quantiles: Mapping[str, _Quantiles], draws: Mapping[str, Array]) -> list[str]:
    """Describe the pairs of elements whose quantiles are correlated, or whose distances from the median are."""
    most = max(1, _MOST_PAIRED // len(draws))
    if sum(values[0].size for values in draws.values()) <= _MOST_PAIRED:
        most = _MOST_PAIRED
    elements = [(name, element) for name, values in draws.items() for element in _spread(values[0].size, most)]
    u = np.array([quantiles[name].values[:, element] for name, element in elements])
    scores = _polynomials(u)
    if np.count_nonzero(_is_stratified(u)) >= 2:
        # Some pairs of a Sobol design's coordinates form a chequerboard, so only linear dependence counts there.
        scores[1] = 0
    _, size, num_rows = scores.shape
    names = np.array([name for name, _ in elements])
    independent = np.array([quantiles[name].independent for name, _ in elements])
    tested = np.triu((names[:, None] != names) | independent, 1)
    if not tested.any():
        return []
    flat = scores.reshape(2 * size, num_rows)
    correlations = (flat @ flat.T / num_rows).reshape(2, size, 2, size)
    squares = (correlations**2).max(axis=(0, 2))
    # With independent draws, a correlation has mean 0 and variance 1 / (n - 1), and is nearly normal.
    tails = 2 * special.ndtr(-np.sqrt(squares * (num_rows - 1)))
    dependent = tested & (tails < _DEPENDENCE_ALARMS / (4 * tested.sum())) & (squares / 2 > _LEAST_DIVERGENCE)
    descriptions = []
    for i, j in sorted(np.argwhere(dependent).tolist(), key=lambda pair: -squares[*pair]):
        first, second = (_label(name, draws[name], element) for name, element in (elements[i], elements[j]))
        linear = correlations[0, i, 0, j]
        how = f"correlation {linear:.2f}" if linear**2 >= squares[i, j] / 2 else "a dependence that is not linear"
        descriptions.append(f"{first} and {second} ({how})")
    return descriptions
