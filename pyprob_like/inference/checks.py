"""Checks of an approximate posterior, which has no weights to be judged by, and the tests that they share.

The rank of a true value is the posterior's mass below it, given the data that were simulated from it. Under a right
posterior the ranks are uniform on [0, 1]. They gather at both ends if the posterior is too narrow, in the middle if it
is too wide, and at one end if it is biased.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions.kinds import Continuous
from pyprob_like.text import listed
from pyprob_like.traces import Structure, Traces
from pyprob_like.traces.labels import Subscripts, element_label

#: The chance that the ranks of a right posterior are flagged.
FALSE_ALARMS = 0.01
#: The masses of the central intervals whose coverage is reported.
LEVELS = (0.5, 0.8, 0.95)
#: An element with fewer ranks is not tested.
FEWEST_RANKS = 20
#: Ranks are tested for their mean, their spread, and any other fault.
_TESTS_PER_ELEMENT = 3
#: A datum that is among fewer predictions than this is not judged.
_FEWEST_PREDICTIONS = 20
#: The prior's mass in each tail where a posterior is flagged, summed over all elements; and the samples to judge it by.
_PRIOR_TAIL, _SAMPLES_FOR_MEDIAN = 0.001, 101
#: The advice for data that the simulator does not explain.
COVARIATE_ADVICE = "For such designs, widen the source of the covariate and train again."
DATA_ADVICE = "Check the units and the order of the data, and that the simulator can produce such data."


@dataclass(frozen=True)
class Check:
    """One check of an approximate posterior.

    Attributes:
        name: "contraction", "coverage", "local coverage", "data", "prior", "simulator", "focus" or "predictions".
        passed: None if the check could not be made.
        finding: What it showed, as a phrase.
        advice: What to do, if it failed.
        figures: Its numbers, by what they measure.

    Example:
        >>> def model():
        ...     pp.observe(Exact(pp.sample(Uniform(0, 10), name="a") + np.random.normal()), name="y")
        >>> network = pp.train(pp.Model(model, reentrant=True), 50, passes=5, seed=0)
        >>> network.infer({"y": 3}, seed=0).checks["contraction"].passed
        False
    """

    name: str
    passed: bool | None
    finding: str
    advice: str = ""
    figures: dict[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        outcome = "not checked" if self.passed is None else "passed" if self.passed else "FAILED"
        return f"{self.name.capitalize()}, {outcome}: {self.finding}"


class RankFault(NamedTuple):
    """An element whose ranks are not uniform, and what is then wrong with the posterior, such as "too narrow"."""

    column: int
    verdict: str


def find_rank_fault(ranks: Array, level: float) -> RankFault | None:
    """Test each column of ranks for a wrong mean, a wrong spread, and any other fault (Kolmogorov-Smirnov).

    Args:
        ranks: Shape (data sets, elements), with NaN where a truth lacks the element.
        level: The chance of a false alarm for one element. Elements depend on each other, so each is tested by itself.
    """
    counts = np.isfinite(ranks).sum(axis=0)
    columns = np.flatnonzero(counts >= FEWEST_RANKS)
    ranks, counts = np.sort(ranks[:, columns], axis=0), counts[columns]
    centred, root_n = ranks - 0.5, np.sqrt(counts)
    # Both are z-scores. A uniform rank has variance 1/12, and its squared distance from 1/2 has variance 1/180.
    shift = np.nansum(centred, axis=0) * 12**0.5 / root_n
    spread = np.nansum(centred**2 - 1 / 12, axis=0) * 180**0.5 / root_n
    largest = np.maximum(np.abs(shift), np.abs(spread))
    if (2 * special.ndtr(-largest) < level / _TESTS_PER_ELEMENT).any():
        worst = int(largest.argmax())
        if abs(shift[worst]) >= abs(spread[worst]):
            return RankFault(int(columns[worst]), "too low" if shift[worst] > 0 else "too high")
        return RankFault(int(columns[worst]), "too narrow" if spread[worst] > 0 else "too wide")
    middles = (np.arange(len(ranks))[:, None] + 0.5) / counts
    distances = np.fmax.reduce(np.abs(ranks - middles), axis=0, initial=0) + 0.5 / counts
    p_values = special.kolmogorov(distances * (root_n + 0.12 + 0.11 / root_n))  # Stephens (1970)
    if (p_values < level / _TESTS_PER_ELEMENT).any():
        return RankFault(int(columns[p_values.argmin()]), "miscalibrated")
    return None


def coverage_of(ranks: Array) -> dict[float, float]:
    """For the central interval of each mass in `LEVELS`, the share of the true values that it holds."""
    distances = np.abs(ranks[np.isfinite(ranks)] - 0.5)
    return {level: float(np.mean(distances <= level / 2)) for level in LEVELS}


def prior_conflicts(structure: Structure, traces: Traces, fixed_names: Collection[str]) -> tuple[Check, ...]:
    """A failed check if a continuous draw's posterior median is in a far tail of its prior, and otherwise none.

    Training had hardly a simulation there, and data that call for a value beyond a bound end up there. A posterior's
    mass in a tail is on average the prior's, ε. So by Markov's inequality it is over a half with a chance below 2ε.
    """
    size, scores = min(len(traces), _SAMPLES_FOR_MEDIAN), list[tuple[str, Array]]()
    for site, events in structure.draws.items():
        priors, num_events = events.priors(site), len(events.counts)
        if site.label not in fixed_names and isinstance(priors, Continuous) and not priors.has_atoms:
            values = traces.columns[site].values[: size * num_events].reshape(size, num_events, *site.shape)
            scores.append((site.label, priors.to_z(np.median(values, axis=0))))
    if not (num_elements := sum(z.size for _, z in scores)):
        return ()
    bound = -special.ndtri(_PRIOR_TAIL / num_elements)
    ends = [
        f"{name!r} is at the very {end} of its prior"
        for name, z in scores
        for end, sign in (("bottom", -1), ("top", 1))
        if (sign * z > bound).any()
    ]
    if not ends:
        return ()
    advice = "The truth may lie beyond that prior. If the data and their units are right, widen it and simulate again."
    return (Check("prior", False, f"the posterior of {listed(dict.fromkeys(ends))}", advice),)


def predictive_check(
    predictions: Mapping[str, Array], data: Mapping[str, Array], subscripts: Mapping[str, Subscripts] | None = None
) -> Check:
    """Rank each datum among its posterior predictions, which have a row each, and flag any that is far beyond them all.

    Among many data a few are sure to rank first or last. So a datum must also lie further beyond the last prediction
    than that does beyond their median.
    """
    ranks, outliers = {}, {}
    for name, values in data.items():
        table: Array = np.ma.filled(np.ma.asarray(predictions[name], dtype=float), np.nan).reshape(
            len(predictions[name]), -1
        )
        shape = predictions[name].shape[1:]
        padded = np.full(shape or (1,), np.nan)
        if values.size == padded.size:
            padded = values.reshape(padded.shape)
        elif values.ndim == padded.ndim:
            corner = tuple(map(slice, np.minimum(values.shape, padded.shape)))
            padded[corner] = values[corner]
        for index, datum, column in zip(np.ndindex(shape), padded.ravel(), table.T, strict=True):
            if np.isfinite(datum) and len(column := column[np.isfinite(column)]) >= _FEWEST_PREDICTIONS:
                label = element_label(name, index, (subscripts or {}).get(name, ()))
                ranks[label] = float(np.mean(column < datum) + np.mean(column == datum) / 2)
                low, middle, high = np.quantile(column, [0, 0.5, 1])
                least_margin = 1.0 if (column == column.round()).all() else 1e-9 * abs(middle)
                if not low - max(middle - low, least_margin) <= datum <= high + max(high - middle, least_margin):
                    outliers[label] = abs(datum - middle) / (high - low + least_margin or 1)
    size = max(map(len, predictions.values()), default=0)
    if not ranks:
        return Check("predictions", None, f"no datum has {_FEWEST_PREDICTIONS} predictions to be ranked among")
    if outliers:
        names = listed(map(repr, sorted(outliers, key=lambda label: -outliers[label])))
        return Check("predictions", False, f"none of {size:,} predictions comes near {names}", DATA_ADVICE, ranks)
    return Check("predictions", True, f"each datum is among or near {size:,} predictions", figures=ranks)
