"""Simulation-based calibration: rank each true value among the posterior's draws, given its own simulated data."""

import math
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyprob_like import storage
from pyprob_like.arrays import Array, Shape
from pyprob_like.datasets import simulate_spans
from pyprob_like.diagnostics.calibration import Calibration, RankCheck
from pyprob_like.errors import ArgumentError, InferenceError, NoLikelihood, require_count, warn
from pyprob_like.execution import Simulator, as_model, simulate_batch
from pyprob_like.inference import (
    Budget,
    Prior,
    Proposal,
    Target,
    Weights,
    as_network,
    as_proposal,
    require_fixed_priors,
)
from pyprob_like.inference.budget import Meter
from pyprob_like.inference.checks import FEWEST_RANKS
from pyprob_like.inference.methods.alone import Shortcut, cannot_be_weighted
from pyprob_like.inference.weights import weighted_elements, weighted_std
from pyprob_like.parallel import Job, Runner, child_seed, seed_of, seed_sequence, supervise
from pyprob_like.programs import is_model_file
from pyprob_like.progress import WHEN_SLOW, progress_bar
from pyprob_like.storage import PathLike
from pyprob_like.text import listed
from pyprob_like.traces import TAG, Dataset, Observations, Traces
from pyprob_like.traces.by_name import outputs_of
from pyprob_like.traces.dataset import held_out_size

#: Of each name, only the first so many elements are ranked.
_MOST_ELEMENTS = 64
#: Calibration takes so many data sets unless told otherwise, or fewer if training held out fewer.
_DEFAULT_OBSERVATIONS = 200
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


#: The ranks with weights and those without. Either may be lacking.
_RanksOfBothKinds = tuple[_Ranks | None, _Ranks | None]


def calibrate(
    model: Simulator | Callable[[], Any] | Traces | PathLike,
    network: Proposal | None = None,
    *,
    num_observations: int = _DEFAULT_OBSERVATIONS,
    num_samples: int = 500,
    seed: int | None = None,
    workers: int = 1,
    progress: bool | None = WHEN_SLOW,
    guide: Proposal | Callable[[Any], Any] | None = None,
    traces: Traces | PathLike | None = None,
) -> Calibration:
    """Check, on simulated data, that the posterior's intervals hold the truth as often as they claim.

    It judges importance sampling with no fallback, and the proposal's own draws, for each controlled draw and tag.
    With no likelihood it judges a network's own controlled draws, at one run of the simulator for each data set.

    Args:
        model: The simulator; or stored traces, on which a network's own draws are judged with no run at all.
        network: A trained `Network`. With none and no guide, it judges likelihood weighting.
        num_observations: Simulated data sets. A spread that is a quarter off needs about 200 to show. Of the
            network's own training traces, the default takes only those that were held out.
        num_samples: Samples for each, at most a batch.
        seed, workers, progress, guide: As for `infer`.
        traces: With a simulator, stored traces to use as the data sets. The first are taken, which `train` holds out.

    Returns:
        A `Calibration`, with a verdict for each name. Print it, or plot it.

    Example:
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")
        >>> pp.calibrate(model, num_observations=50, num_samples=200, seed=0).passed
        True
    """
    root, trained = seed_sequence(seed), as_network(network).frozen()
    total = require_count("num_observations", num_observations, least=FEWEST_RANKS)
    size = require_count("num_samples", num_samples, least=2)
    model = as_model(model) if is_model_file(model) else model
    if isinstance(model, Traces | str | os.PathLike):
        if network is None or guide is not None or traces is not None:
            raise ArgumentError("With stored traces in place of a model, give a network, and no guide or other traces.")
        stored = _stored_samples(model, total, network, child_seed(root, 0))
        data_sets = outputs_of(stored, lambda site: site.is_observed(trained.names_read))
        require_fixed_priors(trained, data_sets, "traces")
        truths = _truths(stored, trained, with_tags=False)
        ranked = _rank_without_model(trained, data_sets, truths, size, child_seed(root, 2))
        return _calibration(ranked, truths, size, root, progress)
    simulator = as_model(model)
    if size > simulator.limits.batch:
        raise ArgumentError(f"num_samples must fit in one batch, and Limits.batch is {simulator.limits.batch}.")
    user_proposal = None if guide is None else as_proposal(guide, simulator)
    given = None if traces is None else _stored_samples(traces, total, network, child_seed(root, 0))

    def work(runner: Runner) -> Calibration:
        meter, ranking_seed = Meter.of(Budget()), child_seed(root, 2)
        joint = _joint_samples(runner, total, child_seed(root, 0), meter, progress) if given is None else given
        data_sets = outputs_of(joint, lambda site: site.is_observed(trained.names_read))
        first = Target(simulator, data_sets[0]).for_supervised_work(meter)
        is_weighted = guide is not None or not cannot_be_weighted(first, trained, runner, child_seed(root, 1))
        shortcut = None if is_weighted else Shortcut.of(first, trained)
        truths = _truths(joint, trained, with_tags=shortcut is None)

        def jobs() -> Iterator[tuple[Job[Any], int]]:
            for data, truth in zip(data_sets, truths, strict=True):
                target = Target(simulator, data).for_supervised_work()
                target.prepare_proposal(trained, user_proposal, "ignored")
                stops = shortcut.structure.stops if shortcut else None
                yield target.job(_Ranking(trained, user_proposal, truth, is_weighted, stops)), size

        def rank_with_model() -> Iterator[_RanksOfBothKinds]:
            if shortcut is None:
                runner.announce_if_long(total * size, "Stored traces in place of the model need none.")
            for ranks, statistics in runner.run_each(jobs(), ranking_seed):
                first.record(statistics)
                yield ranks

        if shortcut is not None and shortcut.needs_no_model:
            ranked = _rank_without_model(trained, data_sets, truths, size, ranking_seed)
        else:
            ranked = rank_with_model()
        calibration = _calibration(ranked, truths, size, root, progress)
        return replace(calibration, runs=meter.runs)

    return supervise(simulator, workers, work)


def _calibration(
    ranked: Iterable[_RanksOfBothKinds],
    truths: Sequence[Truth],
    size: int,
    seed: np.random.SeedSequence,
    progress: bool | None,
) -> Calibration:
    weighted, unweighted = [], []
    with progress_bar("Calibrating", len(truths), progress) as update:
        for with_weights, without in ranked:
            weighted.append(with_weights)
            unweighted.append(without)
            update(len(weighted), "")
    if None in weighted and any(unweighted):
        # Only some data have a likelihood, such as the undefined ones. Their weights must not vouch for the rest.
        weighted = [None] * len(weighted)
    checks = _checks(weighted, truths), _checks(unweighted, truths)
    if not any(checks):
        names = listed(map(repr, dict.fromkeys(name for truth in truths for name, _ in truth)))
        raise InferenceError(
            f"Nothing could be ranked. The simulator's controlled draws and tags are {names}, and they need outputs "
            "with a likelihood that some executions match, or a network."
        )
    ess = np.array([np.nan if ranks is None else ranks.ess for ranks in weighted])
    return Calibration.of(*checks, ess, size, seed_of(seed))


def _rank_without_model(
    network: Proposal,
    data_sets: Sequence[Observations],
    truths: Sequence[Truth],
    size: int,
    seed: np.random.SeedSequence,
) -> Iterator[_RanksOfBothKinds]:
    rng = np.random.default_rng(seed)
    for traces, truth in zip(network.sample_alone(data_sets, size, seed), truths, strict=True):
        yield None, _rank(traces, np.zeros(size), truth, rng)


def _stored_samples(source: Traces | PathLike, total: int, network: Any, seed: np.random.SeedSequence) -> Traces:
    """The first `total` stored traces that their factors let through, or all if there are fewer."""
    if not isinstance(source, Traces):
        is_folder = Path(source).is_dir()
        source = Dataset.open(source) if is_folder else Traces.from_tree(storage.read_file(source, "traces")[1])
    if not isinstance(source, Dataset) and any(s.control and c.prior is None for s, c in source.columns.items()):
        raise ArgumentError("These traces are a posterior's. Calibrate on a model, or on traces from the prior.")
    parts, rng, log_chances = list[Traces](), np.random.default_rng(seed), np.zeros(0)
    for part in source.shards() if isinstance(source, Dataset) else [source]:
        parts.append(part)
        log_chances = np.append(log_chances, np.log(rng.random(len(part))))
        if len(kept := _kept_by_factors(parts, log_chances)[:total]) == total:
            break
    if not parts or len(kept) < FEWEST_RANKS:
        raise ArgumentError(f"Calibration needs at least {FEWEST_RANKS} stored traces that finished.")
    if getattr(network, "runs", None) == len(source) and (seen := int((kept >= held_out_size(len(source))).sum())):
        if total == _DEFAULT_OBSERVATIONS and len(kept) - seen >= FEWEST_RANKS:
            return Traces.concatenate(parts).take(kept[:-seen])
        warn(
            f"If the network was trained on these traces, it has learned from {seen:,} of the {len(kept):,} that are "
            f"used, and may look better than it is. Give other traces, or num_observations={len(kept) - seen}."
        )
    return Traces.concatenate(parts).take(kept)


def _kept_by_factors(parts: Sequence[Traces], log_chances: Array) -> Array:
    """Factors are part of the joint distribution, so each trace is kept with a chance that follows them."""
    log_factors = np.concatenate([part.log_factors for part in parts])
    return np.flatnonzero(log_factors > log_factors.max() + log_chances[: len(log_factors)])


def _joint_samples(
    runner: Runner, total: int, seed: np.random.SeedSequence, meter: Meter, progress: bool | None
) -> Traces:
    """New traces from the joint distribution. No more are simulated than look to be needed."""
    parts, done, kept = list[Traces](), 0, np.zeros(0, dtype=np.int64)
    chances = np.log(np.random.default_rng(child_seed(seed, 0)).random(_MOST_TRIES * total))
    runner.time_simulator(simulate_batch)
    with progress_bar(
        "Simulating", total, progress if runner.model.is_slow else False, partial(runner.expected_seconds, total)
    ) as update:
        while done < len(chances):
            wanted = math.ceil((total - len(kept)) * max(1, done / max(1, len(kept))))
            span = range(done, min(len(chances), done + wanted))
            for part, _ in simulate_spans(runner, [span], child_seed(seed, 1)):
                parts.append(part)
                meter.spend(len(part))
                done, kept = done + len(part), _kept_by_factors(parts, chances)
                update(min(total, len(kept)), "")
                if len(kept) >= total:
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
    #: Whether weights are tried. Without them, executions may end at some `stops`.
    is_weighted: bool
    stops: Mapping[str, int] | None

    def __call__(self, target: Target, size: int, rng: np.random.Generator) -> _RanksOfBothKinds:
        def rank(target: Target, proposal: Proposal) -> _Ranks:
            traces = target.generate(size, proposal=proposal, seed=rng, keep="values")
            return _rank(traces, traces.log_weights, self.truth, rng)

        weighted = unweighted = None
        if self.guide is not None or not isinstance(self.network, Prior):
            unweighted = target.unscored(self.stops).with_proposal(self.network, self.guide, rank, uses_inline=False)
        if self.is_weighted:
            with suppress(NoLikelihood):
                weighted = target.with_proposal(self.network, self.guide, rank)
        return weighted, unweighted


def _rank(traces: Traces, log_weights: Array, truth: Truth, rng: np.random.Generator) -> _Ranks:
    if log_weights.max() == -np.inf:
        return _Ranks({}, 0.0)
    weights, elements = Weights(log_weights), {}
    draws = _by_iteration(traces, {name for name, _ in truth})
    for (name, index), true_value in truth.items():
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


def _truths(traces: Traces, network: Proposal, with_tags: bool) -> list[Truth]:
    """The values of the controlled draws in each trace, and perhaps of the tags."""
    sites = [site for site in traces.columns if site.control or (with_tags and site.kind == TAG)]
    names = [site.label for site in sites if not site.is_observed(network.names_read)]
    return [_true_values(trace, names) for trace in traces.split(1)]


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
        variances = np.ma.masked_invalid(variances)
        # A few truths may lie close together by chance, and no prior is narrower than its posteriors are on average.
        prior_variance = np.ma.maximum(np.ma.masked_invalid(true_values).var(axis=0), variances.mean(axis=0))
        contractions = np.ma.maximum(0, 1 - np.ma.median(variances, axis=0) / prior_variance)
        contraction = float(np.ma.filled(contractions.mean(), 0))
        checks[name] = RankCheck.of(ranks, contraction, len(all_elements))
    return checks
