"""Simulation-based calibration: rank each true value among the posterior's draws, given its own simulated data."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.datasets import simulate_spans
from pyprob_like.diagnostics.calibration import FEWEST_RANKS, Calibration, RankCheck
from pyprob_like.errors import ArgumentError, InferenceError, NoLikelihood, require_count
from pyprob_like.execution import Simulator, as_model
from pyprob_like.inference import Prior, Proposal, Target, Weights, as_network, as_proposal
from pyprob_like.inference.weights import weighted_elements, weighted_std
from pyprob_like.parallel import Job, Runner, child_seed, seed_of, seed_sequence, supervise
from pyprob_like.progress import progress_bar
from pyprob_like.text import listed
from pyprob_like.traces import TAG, Site, Traces
from pyprob_like.traces.by_name import outputs_of

#: Of each name, only the first so many elements are ranked.
_MOST_ELEMENTS = 64
#: So many traces may be simulated for each that is needed, if factors or failures leave few.
_MOST_TRIES = 200

#: A name, and an index into its iterations and its own axes.
Element = tuple[str, Shape]
Truth = dict[Element, float]


class _Ranks(NamedTuple):
    """How one posterior stands to the truth that its data came from."""

    #: For each element: the truth's rank, and the posterior's variance.
    elements: dict[Element, tuple[float, float]]
    ess: float


def calibrate(
    model: Simulator | Callable[[], Any],
    network: Proposal | None = None,
    *,
    num_observations: int = 200,
    num_samples: int = 500,
    seed: int | None = None,
    workers: int = 1,
    progress: bool | None = False,
    guide: Proposal | Callable[[Any], Any] | None = None,
) -> Calibration:
    """Check, on simulated data, that the posterior's intervals hold the truth as often as they claim.

    It judges importance sampling with no fallback, and the proposal's own draws, for each controlled draw and tag.

    Args:
        model: The simulator.
        network: A trained `Network`. With none and no guide, it judges likelihood weighting.
        num_observations: Simulated data sets. A spread that is a quarter off needs about 200 to show.
        num_samples: Samples for each, at most a batch.
        seed, workers, progress, guide: As for `infer`.

    Returns:
        A `Calibration`, with a verdict for each name. Print it, or plot it.

    Example:
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")
        >>> pp.calibrate(model, num_observations=50, num_samples=200, seed=0).passed
        True
    """
    simulator, root = as_model(model), seed_sequence(seed)
    total = require_count("num_observations", num_observations, least=FEWEST_RANKS)
    if (size := require_count("num_samples", num_samples, least=2)) > simulator.limits.batch:
        raise ArgumentError(f"num_samples must fit in one batch, and Limits.batch is {simulator.limits.batch}.")
    trained, user_proposal = as_network(network).frozen(), None if guide is None else as_proposal(guide, simulator)

    def is_output(site: Site) -> bool:
        return site.is_output(trained.names_read)

    def jobs(traces: Traces, truths: Sequence[Truth]) -> Iterator[tuple[Job[Any], int]]:
        for data, truth in zip(outputs_of(traces, is_output), truths, strict=True):
            target = Target(simulator, data).for_supervised_work()
            target.prepare_proposal(trained, user_proposal, "ignored")
            yield target.job(_Ranking(trained, user_proposal, truth)), size

    def work(runner: Runner) -> Calibration:
        traces = _joint_samples(runner, total, child_seed(root, 0))
        names = [site.label for site in traces.columns if (site.control or site.kind == TAG) and not is_output(site)]
        truths = [_true_values(trace, names) for trace in traces.split(1)]
        weighted, unweighted = [], []
        with progress_bar("Calibrating", total, progress) as update:
            for (with_weights, without), _ in runner.run_each(jobs(traces, truths), child_seed(root, 2)):
                weighted.append(with_weights)
                unweighted.append(without)
                update(len(weighted), "")
        if None in weighted and any(unweighted):
            # Only some data have a likelihood, such as the undefined ones. Their weights must not vouch for the rest.
            weighted = [None] * len(weighted)
        checks = _checks(weighted, truths), _checks(unweighted, truths)
        if not any(checks):
            raise InferenceError(
                f"Nothing could be ranked. The simulator's controlled draws and tags are {listed(map(repr, names))}, "
                "and they need outputs with a likelihood that some executions match, or a network."
            )
        ess = np.array([np.nan if ranks is None else ranks.ess for ranks in weighted])
        return Calibration.of(*checks, ess, size, seed_of(root))

    return supervise(simulator, workers, work)


def _joint_samples(runner: Runner, total: int, seed: np.random.SeedSequence) -> Traces:
    """Traces from the joint distribution. Factors are part of that, so each is kept with a chance that follows them."""
    parts, log_factors = list[Traces](), np.zeros(0)
    chances = np.log(np.random.default_rng(child_seed(seed, 0)).random(_MOST_TRIES * total))
    for part, _ in simulate_spans(runner, [range(len(chances))], child_seed(seed, 1)):
        parts.append(part)
        log_factors = np.append(log_factors, part.log_factors)
        if len(kept := np.flatnonzero(log_factors > log_factors.max() + chances[: len(log_factors)])) >= total:
            return Traces.concatenate(parts).take(kept[:total])
    raise InferenceError(
        f"Factors or failures left too few of {len(chances):,} traces to calibrate on. If a factor is a likelihood, "
        "write it as observe."
    )


@dataclass(frozen=True)
class _Ranking:
    """The job for one data set. It gives the ranks with weights and those without, or None for a kind that it lacks."""

    network: Proposal
    guide: Proposal | None
    truth: Truth

    def __call__(self, target: Target, size: int, rng: np.random.Generator) -> tuple[_Ranks | None, _Ranks | None]:
        rank, unweighted = partial(self._rank, size, rng), None
        if self.guide is not None or not isinstance(self.network, Prior):
            unweighted = target.unscored().with_proposal(self.network, self.guide, rank, uses_inline=False)
        try:
            return target.with_proposal(self.network, self.guide, rank), unweighted
        except NoLikelihood:
            return None, unweighted

    def _rank(self, size: int, rng: np.random.Generator, target: Target, proposal: Proposal) -> _Ranks:
        traces = target.generate(size, proposal=proposal, seed=rng, keep="values")
        if traces.log_weights.max() == -np.inf:
            return _Ranks({}, 0.0)
        weights, elements = Weights(traces.log_weights), {}
        draws = _by_iteration(traces, {name for name, _ in self.truth})
        for (name, index), true_value in self.truth.items():
            # A truth on a branch that no sample took is outside of every interval.
            elements[name, index] = float(rng.integers(2)), np.nan
            if name in draws and np.less(index, draws[name].shape[1:]).all():
                ((_, values, shares),) = weighted_elements(np.moveaxis(draws[name], 0, -1)[index], weights.normalised)
                if len(values):
                    # Ties are broken at random, and the truth counts as one more sample.
                    shares = shares / shares.sum()
                    below, tied = shares @ (values < true_value), shares @ (values == true_value)
                    one_sample = shares @ shares
                    rank = (below + rng.random() * (tied + one_sample)) / (1 + one_sample)
                    elements[name, index] = rank, weighted_std(values, shares) ** 2
        return _Ranks(elements, weights.ess)


def _by_iteration(traces: Traces, names: Collection[str]) -> dict[str, Array]:
    """The draws of some names, with shape (n, iterations, ...) even where there is only one iteration."""
    axes = {site.label: len(site.shape) for site in traces.columns}
    chosen = {name: draws for name, draws in traces.numbers().items() if name in names}
    return {name: draws[:, None] if draws.ndim == 1 + axes[name] else draws for name, draws in chosen.items()}


def _true_values(trace: Traces, names: Collection[str]) -> Truth:
    """The elements that one simulated trace has under some names."""
    return {
        (name, index): values[0]
        for name, draws in _by_iteration(trace, names).items()
        for index, values, _ in islice(weighted_elements(draws, np.ones(1)), _MOST_ELEMENTS)
        if len(values)
    }


def _checks(ranked: Sequence[_Ranks | None], truths: Sequence[Truth]) -> dict[str, RankCheck]:
    """Gather the ranks of all data sets into a check for each name."""
    rows = [(ranks.elements, truth) for ranks, truth in zip(ranked, truths, strict=True) if ranks and ranks.ess]
    all_elements, checks = list(dict.fromkeys(element for _, truth in rows for element in truth)), {}
    for name in dict.fromkeys(name for name, _ in all_elements):
        elements = [element for element in all_elements if element[0] == name]
        cells = [[(*row[key], truth[key]) if key in truth else [np.nan] * 3 for key in elements] for row, truth in rows]
        ranks, variances, true_values = np.moveaxis(np.array(cells), 2, 0)
        prior_variance = np.ma.masked_invalid(true_values).var(axis=0)
        posterior_variance = np.ma.median(np.ma.masked_invalid(variances), axis=0)
        contraction = float(np.ma.filled(np.ma.mean(1 - posterior_variance / prior_variance), 0))
        checks[name] = RankCheck.of(ranks, contraction, len(all_elements))
    return checks
