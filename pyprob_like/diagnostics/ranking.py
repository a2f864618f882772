"""Simulation-based calibration: rank each true value among the posterior's draws, given its own simulated data."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.datasets import simulate_spans
from pyprob_like.diagnostics.calibration import FEWEST_RANKS, Calibration, Check
from pyprob_like.errors import ArgumentError, InferenceError, require_count
from pyprob_like.execution import Simulator, as_model
from pyprob_like.inference import Proposal
from pyprob_like.inference.conditioning import NoLikelihood
from pyprob_like.inference.methods.importance import ImportanceSampling
from pyprob_like.inference.proposals.guide import as_guide
from pyprob_like.inference.proposals.inline import MetInline
from pyprob_like.inference.proposals.proposal import as_proposal
from pyprob_like.inference.queries import query_for, with_inline
from pyprob_like.inference.results import statistics
from pyprob_like.inference.weighing import Query
from pyprob_like.inference.weights import Weights
from pyprob_like.parallel import Runner, child_seed, seed_of, seed_sequence, supervise
from pyprob_like.progress import progress_bar
from pyprob_like.text import listed
from pyprob_like.traces import TAG, Site, Traces
from pyprob_like.traces.by_name import outputs_of

_MOST_ELEMENTS = 64
#: So many traces may be simulated for each that is needed, if factors or failures leave few.
_MOST_TRIES = 200

Element = tuple[str, Shape]


class _Ranked(NamedTuple):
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
    guide: Callable[[Any], Any] | None = None,
) -> Calibration:
    """Check, on simulated data, that the posterior's intervals hold the truth as often as they claim.

    It judges importance sampling with no fallback, and the proposal's own draws, for each controlled draw and tag.

    Args:
        model: The simulator.
        network: A trained `Network`. With none and no guide, it judges likelihood weighting.
        num_observations: Simulated data sets. A spread that is a quarter off needs about 200 to show.
        num_samples: Samples for each, at most a batch.
        seed, workers, progress, guide: As for `infer`.
    """
    simulator, root = as_model(model), seed_sequence(seed)
    total = require_count("num_observations", num_observations, least=FEWEST_RANKS)
    if (size := require_count("num_samples", num_samples, least=2)) > simulator.limits.batch:
        raise ArgumentError(f"num_samples must fit in one batch, and Limits.batch is {simulator.limits.batch}.")
    proposal, own_guide = as_proposal(network), None if guide is None else as_guide(guide, simulator)

    def is_output(site: Site) -> bool:
        return site.is_output(proposal.observed)

    def work(runner: Runner) -> Calibration:
        traces, rng = _truths(runner, total, child_seed(root, 0)), np.random.default_rng(child_seed(root, 1))
        names = [site.label for site in traces.columns if (site.control or site.kind == TAG) and not is_output(site)]
        truths = [_truth(one, names) for one in traces.split(1)]
        queries = (query_for(simulator, data, proposal, own_guide, rng) for data in outputs_of(traces, is_output))
        jobs = ((_Ranking(query, truth), size) for query, truth in zip(queries, truths, strict=True))
        found = []
        with progress_bar("Calibrating", total, progress) as update:
            for result in runner.each(jobs, child_seed(root, 2)):
                found.append(result)
                update(len(found), "")
        weighted, alone = zip(*found, strict=True)
        checks = _checks(weighted, truths), _checks(alone, truths)
        if not any(checks):
            raise InferenceError(
                f"Nothing could be ranked. The simulator's controlled draws and tags are {listed(map(repr, names))}, "
                "and they need outputs with a likelihood that some executions match, or a network."
            )
        return Calibration.of(*checks, np.array([own.ess if own else np.nan for own in weighted]), size, seed_of(root))

    return supervise(simulator, workers, work)


def _truths(runner: Runner, total: int, seed: np.random.SeedSequence) -> Traces:
    """From the joint distribution. Factors are part of that, so traces are kept with a chance that follows them."""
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
    """A `Job`, which gives the result with weights and the one without. Each is None if there is no such method."""

    query: Query
    truth: dict[Element, float]

    def __call__(self, model: Simulator, size: int, rng: np.random.Generator) -> tuple[_Ranked | None, _Ranked | None]:
        query = self.query
        alone = None if query.method == "lw" else self._rank(replace(query, weighted=False), model, size, rng)
        try:
            try:
                return self._rank(replace(query, watchful=True), model, size, rng), alone
            except MetInline:
                return self._rank(with_inline(model, query, rng), model, size, rng), alone
        except NoLikelihood:
            return None, alone

    def _rank(self, query: Query, model: Simulator, size: int, rng: np.random.Generator) -> _Ranked:
        traces, log_weights, *_ = ImportanceSampling(query)(model, size, rng)
        if log_weights.max() == -np.inf:
            return _Ranked({}, 0.0)
        weights, found = Weights(log_weights), {}
        draws = _by_turn(traces, {name for name, _ in self.truth})
        for (name, index), truth in self.truth.items():
            # A truth on a branch that no sample took is outside of every interval.
            found[name, index] = float(rng.integers(2)), np.nan
            if name in draws and np.less(index, draws[name].shape[1:]).all():
                ((_, values, own),) = statistics.elements(np.moveaxis(draws[name], 0, -1)[index], weights.normalised)
                if len(values):
                    # Ties are broken at random, and the truth counts as one more sample.
                    own = own / own.sum()
                    below, tied, one = own @ (values < truth), own @ (values == truth), own @ own
                    rank = (below + rng.random() * (tied + one)) / (1 + one)
                    found[name, index] = rank, statistics.std(values, own) ** 2
        return _Ranked(found, weights.ess)


def _by_turn(traces: Traces, names: Collection[str]) -> dict[str, Array]:
    """Shape (n, turns, ...), even where there is only one turn."""
    ranks = {site.label: len(site.shape) for site in traces.columns}
    chosen = {name: draws for name, draws in traces.numbers().items() if name in names}
    return {name: draws[:, None] if draws.ndim == 1 + ranks[name] else draws for name, draws in chosen.items()}


def _truth(trace: Traces, names: Collection[str]) -> dict[Element, float]:
    return {
        (name, index): values[0]
        for name, draws in _by_turn(trace, names).items()
        for index, values, _ in islice(statistics.elements(draws, np.ones(1)), _MOST_ELEMENTS)
        if len(values)
    }


def _checks(found: Collection[_Ranked | None], truths: list[dict[Element, float]]) -> dict[str, Check]:
    rows = [(own.elements, truth) for own, truth in zip(found, truths, strict=True) if own is not None and own.ess]
    keys, checks = list(dict.fromkeys(key for _, truth in rows for key in truth)), {}
    for name in dict.fromkeys(name for name, _ in keys):
        own = [key for key in keys if key[0] == name]
        cells = [[(*row[key], truth[key]) if key in truth else [np.nan] * 3 for key in own] for row, truth in rows]
        ranks, variances, values = np.moveaxis(np.array(cells), 2, 0)
        prior, posterior = (
            np.ma.masked_invalid(values).var(axis=0),
            np.ma.median(np.ma.masked_invalid(variances), axis=0),
        )
        checks[name] = Check.of(ranks, float(np.ma.filled(np.ma.mean(1 - posterior / prior), 0)), len(keys))
    return checks
