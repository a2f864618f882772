"""Importance sampling. With the prior as its proposal it is likelihood weighting."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from pyprob_like.errors import ArgumentError, NoLikelihood
from pyprob_like.execution import Assumption, Model, Restart
from pyprob_like.inference.proposals import Prior, Proposal
from pyprob_like.inference.query import Method, NothingPossible, Query
from pyprob_like.inference.results import LEAST_ESS, Diagnostics, Posterior
from pyprob_like.inference.run_statistics import RunStatistics, naming_errors
from pyprob_like.inference.target import Target
from pyprob_like.inference.weighted_traces import WeightedTraces
from pyprob_like.inference.weights import Weights
from pyprob_like.parallel import Job
from pyprob_like.text import listed
from pyprob_like.traces import SAMPLE, Observations
from pyprob_like.traces.together import SharedObservations, layout

#: The effective sample size is computed again when the sample has grown by this factor.
_GROWTH = 1.05
#: A run that goes on until it passes is judged seldom, since each look is a chance for its Pareto k to pass by luck.
_GROWTH_UNTIL_RELIABLE = 1.5
#: It is given up if it has less than the first ESS, could not afford the second, or still fails with the third.
_LEAST_ESS_TO_GO_ON, _LIKELY_ESS_TO_PASS, _MOST_ESS_TO_GO_ON = 10, 250, 3000
#: Executions in which "is" with no network must meet an inline proposal.
_EXECUTIONS_TO_MEET_INLINE = 128
#: A run is spent on timing the simulator if it gets a trial anyway, or has no set budget and so many runs before it.
_FEWEST_WORTH_TIMING = 5000
_LONG_QUERY_ADVICE = "Ctrl-C ends it with the samples so far. A network's own draws, by network.infer, take none."


def importance_sampling(query: Query, batch_size: int | None = None) -> Posterior:
    """Draw batches from the proposal, with the weights w = p(x, y) / q(x | y), until there are enough."""
    if query.presampled is None:
        total = max(1, query.meter.at_most(most_samples(query)))
        job = partial(weighted_batch, query.proposal)
        is_worth_timing = total >= _FEWEST_WORTH_TIMING and not query.spends_whole_budget
        if (is_worth_timing or query.target.model.needs_trial) and not query.target.stops:
            query.runner.time_simulator(query.target.job(job))
            query.runner.announce_if_long(min(total, query.num_samples), _LONG_QUERY_ADVICE)
        batches = query.map_with_seed(job, total, query.seed, batch_size or query.runner.batch_size(query.num_samples))
    else:
        traces, statistics = query.presampled
        query.target.record(statistics)
        batches = iter([traces])
    return query.weighted_posterior(take_enough(batches, query))


def weighted_batch(proposal: Proposal, target: Target, size: int, rng: np.random.Generator) -> WeightedTraces:
    return target.generate(size, proposal=proposal, seed=rng, keep="values")


class LikelihoodWeighting(Method):
    name, title = "lw", "likelihood weighting"
    advice = "Train a network, or draw more samples."
    uses_proposal = uses_inline_proposals = uses_chains = False
    begins_with_importance_sampling = True

    def run(self, query: Query) -> Posterior:
        return importance_sampling(query)


class ImportanceSampling(Method):
    name, title = "is", "importance sampling"
    advice = (
        "Check that the simulator can produce such data, train for longer (or widen your own proposals), or draw more "
        "samples."
    )
    mismatch_hint = ' If the data are right, the proposal has missed them: try the method "lw".'
    uses_chains, begins_with_importance_sampling = False, True

    def run(self, query: Query) -> Posterior:
        if isinstance(query.proposal, Prior) and isinstance(query.target.model, Model):
            # If these meet an inline proposal, the query starts over with it.
            size = min(_EXECUTIONS_TO_MEET_INLINE, query.target.model.limits.batch)
            list(query.map_with_seed(partial(weighted_batch, query.proposal), size, query.seed))
        require_proposal(query)
        return importance_sampling(query)


def weighting_method(query: Query) -> Method:
    """The name under which importance sampling goes with this query's proposal."""
    return LikelihoodWeighting() if isinstance(query.proposal, Prior) else ImportanceSampling()


def short_run(query: Query, size: int, seed: np.random.SeedSequence) -> list[WeightedTraces]:
    """Samples for another method to start from, within a tenth of the budget. The list is empty if none is possible."""
    short = replace(
        query, method=weighting_method(query), num_samples=size, target_ess=None, meter=query.meter.part(0.1), seed=seed
    )
    try:
        return [importance_sampling(short).traces]
    except NothingPossible:
        return []


def require_proposal(query: Query) -> None:
    if isinstance(query.proposal, Prior):
        raise ArgumentError(f'The method "{query.method.name}" needs a network or a guide. Train one, or use "lw".')


# How many independent batches to take. SMC's populations are such batches too.


def most_samples(query: Query) -> int:
    """The most samples that a run may draw."""
    return query.num_samples if query.target_ess is None and not query.goes_on_until_reliable else 2**62


def take_enough(batches: Iterable[WeightedTraces], query: Query) -> WeightedTraces:
    """Join batches until they end, the target ESS is reached, the time is up or the user interrupts."""
    taken, size, next_look = list[WeightedTraces](), 0, 0.0
    with query.interruptible(taken):
        for batch in batches:
            taken.append(batch)
            size += len(batch)
            if batch.finished.any():
                query.target.statistics.report.check_spelling(query.target.observations)
            if query.target_ess is None:
                query.show_progress(size / query.num_samples, query.method.name)
                if query.goes_on_until_reliable and size >= max(next_look, query.num_samples):
                    next_look = _GROWTH_UNTIL_RELIABLE * size
                    if _is_reliable_or_hopeless(taken, query):
                        break
            elif size >= next_look:
                next_look = _GROWTH * size
                if _is_settled(taken, max(query.target_ess, LEAST_ESS), query):
                    break
            if not query.meter.allows(0):
                break
    return WeightedTraces.concatenate(taken)


def _is_reliable_or_hopeless(batches: list[WeightedTraces], query: Query) -> bool:
    log_weights = np.concatenate([batch.log_weights for batch in batches])
    if log_weights.max() == -math.inf:
        return True
    eve_indices = np.concatenate([batch.eve_indices for batch in batches])
    diagnostics = Diagnostics.of_weights(query.method.name, Weights(log_weights), eve_indices)
    is_affordable = query.meter.spent * (_LIKELY_ESS_TO_PASS / diagnostics.ess - 1) <= query.meter.left
    return not (diagnostics.concerns and is_affordable and _LEAST_ESS_TO_GO_ON <= diagnostics.ess < _MOST_ESS_TO_GO_ON)


def _is_settled(batches: list[WeightedTraces], target_ess: float, query: Query) -> bool:
    """Whether the target ESS has been reached, or is not worth pursuing."""
    log_weights = np.concatenate([batch.log_weights for batch in batches])
    eve_indices = np.concatenate([batch.eve_indices for batch in batches])
    ess = Weights(log_weights).by_family(eve_indices).ess if log_weights.max() > -math.inf else 0.0
    query.show_progress(ess / target_ess, f"ESS {ess:,.0f}")
    if ess >= target_ess or len(log_weights) < query.num_samples:
        return ess >= target_ess
    if not ess:
        return True
    executions_needed = query.meter.spent * (target_ess / ess - 1)
    return query.has_fallback and (ess < LEAST_ESS / 10 or executions_needed > query.meter.left)


# Many small queries at once.


def sample_in_shared_batches(
    first: Query, uses_likelihood: bool, data_sets: Mapping[int, Observations], seed: np.random.SeedSequence
) -> Iterator[tuple[int, tuple[WeightedTraces, RunStatistics]]]:
    """Draw the samples of queries that are like the `first` but for their data, in batches that they share.

    Yields the index of each data set that could share a batch, with its samples. Any other must be run by itself.
    """
    per_query = first.num_samples
    groups = _groups(data_sets, first.proposal, first.runner.batch_size(per_query * len(data_sets)) // per_query)

    def job(group: list[int]) -> Job[tuple[WeightedTraces, RunStatistics]]:
        target = Target(first.target.model, SharedObservations([data_sets[index] for index in group], per_query))
        target.labels = first.target.labels
        proposal = target.prepare_proposal(
            first.proposal, None, "assumed absent" if first.method.uses_inline_proposals else "ignored"
        )
        target.uses_likelihood = uses_likelihood
        return target.job(partial(weighted_batch, proposal))

    results = (
        first.runner.run_each(((job(group), per_query * len(group)) for group in groups), seed) if groups else iter(())
    )
    for group in groups:
        try:
            with naming_errors(f"observations[{listed(map(str, group))}]: "):
                traces, statistics = next(results)
        except (NoLikelihood, Restart) as error:
            if isinstance(error, Restart) and error.assumption is not Assumption.NO_INLINE_PROPOSALS:
                raise
            return  # The rest are unlike the first after all.
        for member, (index, part) in enumerate(zip(group, traces.split(per_query), strict=True)):
            # Only a batch of its own can say why all weights are zero.
            if part.log_weights.max() > -np.inf:
                yield index, (part, _statistics_of_member(statistics, member, part))


def _groups(data_sets: Mapping[int, Observations], proposal: Proposal, largest: int) -> list[list[int]]:
    """Group the indices of data sets that have one layout and all that the proposal reads, `largest` at a time."""
    by_layout: dict[Hashable, list[int]] = {}
    for index, data in data_sets.items():
        if largest and (key := layout(data)) is not None and all(name in data for name in proposal.names_read):
            by_layout.setdefault(key, []).append(index)
    return [alike[start : start + largest] for alike in by_layout.values() for start in range(0, len(alike), largest)]


def _statistics_of_member(shared: RunStatistics, member: int, traces: WeightedTraces) -> RunStatistics:
    """One query's part of the statistics of a shared batch."""
    unknown_sites = Counter[str]()
    for site, column in traces.columns.items():
        if site.kind == SAMPLE and site.label in shared.unknown_sites:
            unknown_sites[site.label] += len(column.traces)
    first_failures = {0: shared.first_failures[member]} if traces.failures else {}
    return RunStatistics(shared.report, len(traces), traces.failures, first_failures, unknown_sites)
