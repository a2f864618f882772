"""Metropolis-Hastings: the kernel, and a run of many chains in lockstep that start, warm up, and sample.

Steps run in segments of ten, which are jobs like any other. Moves are tuned between segments, from all chains at once.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.inference.budget import Meter
from pyprob_like.inference.methods.importance import short_run
from pyprob_like.inference.methods.moves import Move
from pyprob_like.inference.methods.tuning import WHOLE_TRACE, Acceptance, Tuning
from pyprob_like.inference.proposals import Prior
from pyprob_like.inference.query import FEWEST_STARTS, Method, NothingPossible, Query
from pyprob_like.inference.results import FEWEST_DRAWS, Convergence, Posterior, judge_chains
from pyprob_like.inference.target import Target, TargetJob
from pyprob_like.inference.weighted_traces import WeightedTraces, log_likelihood_ratio
from pyprob_like.parallel import child_seed
from pyprob_like.traces import Site, Traces

#: R-hat falls below 1.01 at about 100 effective draws in each chain, so each keeps somewhat more than that.
_DRAWS_PER_CHAIN = 150
_FEWEST_CHAINS, _MOST_CHAINS = 4, 64
_CANDIDATES_PER_CHAIN = 16
#: The shares of what is left of the budget that the search for starts and the warm-up may use.
_SEARCH_SHARE, _WARM_UP_SHARE = 0.1, 0.4
STEPS_IN_SEGMENT = 10
#: About this often a step is an exact replay, to find hidden randomness.
_STEPS_BETWEEN_CHECKS = 100
#: In segments. Windows of warm-up double from the first length, and may end after one of the second.
_FIRST_WINDOW, _SHORTEST_LAST_WINDOW = 4, 16
_STATES_PER_WINDOW = 32
#: Warm-up ends below this R-hat.
_WARM_R_HAT = 1.1
#: The chains are judged again when they have grown by this factor.
_GROWTH = 1.25
#: After this share of a default budget, a run that would need this many times the rest is given up.
_PATIENCE, _HOPELESS = 0.1, 3


def mh_step(
    target: Target, traces: WeightedTraces, move: Move, rng: np.random.Generator, power: float = 1.0
) -> tuple[WeightedTraces, Array, Mapping[Site, Array]]:
    """The kernel: each chain proposes x' and goes there with probability min(1, r), where

        r = p(x', y) q(x | x') / (p(x, y) q(x' | x)).

    With a `power` below 1, the likelihood in p is raised to it.

    Returns the chains' new traces, which of them accepted, and the steps that the move is being tuned on.
    """
    proposed, log_ratio, tuned_steps = move(target, traces, rng)
    if power < 1:
        log_ratio = log_ratio - (1 - power) * np.nan_to_num(log_likelihood_ratio(proposed, traces), neginf=0)
    if (traces.log_likelihood == -np.inf).any():
        log_ratio = _towards_the_data(traces, proposed, log_ratio)
    accepted = np.log1p(-rng.random(len(traces))) <= log_ratio
    return traces.accept(proposed, accepted), accepted, tuned_steps


def _towards_the_data(traces: WeightedTraces, proposed: WeightedTraces, log_ratio: Array) -> Array:
    """The log r of chains that have yet to find a likelihood above zero, and move by their prior until then.

    They always go to a possible trace that passes more data, and never to one that passes fewer.
    """
    is_better = (proposed.log_likelihood > -np.inf) | (proposed.data_passed > traces.data_passed)
    searching = np.where(is_better & (log_ratio > -np.inf), 0, log_ratio)
    searching[~is_better & (proposed.data_passed < traces.data_passed)] = -np.inf
    return np.where(traces.log_likelihood == -np.inf, searching, log_ratio)


class ChainProgress(NamedTuple):
    """What a job on some chains gives back."""

    traces: WeightedTraces
    #: The traces after the steps that were to be kept, with their values only.
    kept: list[WeightedTraces]
    acceptance: Acceptance


@dataclass(frozen=True)
class Start:
    """The job that starts chains at some traces, or else at draws from the prior."""

    traces: Traces | None

    def __call__(self, target: Target, size: int, rng: np.random.Generator) -> ChainProgress:
        target.audits_sparsely = True
        if self.traces is None:
            traces = target.generate(size, seed=rng)
        else:
            traces = target.replay(self.traces, seed=rng, check=False)
            target.replay(traces, seed=rng)
        return ChainProgress(traces, [traces.values_only(target.statistics.report.imputed)], Acceptance())


@dataclass(frozen=True)
class Segment:
    """The job that takes a step for each name in the `schedule`, with moves that do not change meanwhile."""

    traces: WeightedTraces
    moves: Mapping[str, Move]
    schedule: Sequence[str]
    #: For each step, whether to keep the traces after it.
    keep: Sequence[bool]
    #: Whether to end by making sure that the simulator repeats itself.
    check: bool
    power: float = 1.0

    def __call__(self, target: Target, size: int, rng: np.random.Generator) -> ChainProgress:
        target.audits_sparsely = True
        traces, kept, acceptance = self.traces, [], Acceptance()
        for name, keep in zip(self.schedule, self.keep, strict=True):
            traces, accepted, tuned_steps = mh_step(target, traces, self.moves[name], rng, self.power)
            acceptance.count_move(name, accepted, tuned_steps)
            if keep:
                kept.append(traces)
        if self.check:
            target.replay(traces, seed=rng)
        imputed = target.statistics.report.imputed
        return ChainProgress(traces, [state.values_only(imputed) for state in kept], acceptance)


class MetropolisHastings(Method):
    """Chains start from the best of some `particles`, or else from a short run of importance sampling."""

    name, title = "mh", "Metropolis-Hastings"
    advice = "Raise the budget or the number of samples, or train a network."

    def __init__(self, particles: Sequence[WeightedTraces] = ()) -> None:
        self._particles = particles

    def run(self, query: Query) -> Posterior:
        total = query.num_samples if query.target_ess is None else max(600, math.ceil(2 * query.target_ess))
        usual = min(max(query.meter.at_most(total) // _DRAWS_PER_CHAIN, _FEWEST_CHAINS), _MOST_CHAINS)
        chains = Chains(query, max(2, query.meter.at_most(query.chains or usual, cost=_CANDIDATES_PER_CHAIN)))
        chains.start(self._particles)
        is_promising = _warm_up(chains, query.meter.part(_WARM_UP_SHARE))
        return sample_chains(chains, total, is_promising)


class Chains:
    """All chains of a run. They are split into groups of a batch each, which workers can share."""

    traces: WeightedTraces
    #: The traces that were last kept, with their values only.
    last_kept: WeightedTraces

    def __init__(self, query: Query, size: int) -> None:
        self.query, self.size = query, size
        self.tuning = Tuning(query.target.observations)
        #: The power of the likelihood in the distribution that the steps leave invariant.
        self.power = 1.0
        self.rng = np.random.default_rng(child_seed(query.seed, 0))
        self._groups = np.array_split(np.arange(size), math.ceil(size / query.target.model.limits.batch))
        self._jobs_run = self._steps_unchecked = 0

    def start(self, particles: Sequence[WeightedTraces]) -> None:
        """Put each chain at a trace of non-zero likelihood, and at different ones as far as there are any."""
        query = self.query
        particles = particles or short_run(query, _CANDIDATES_PER_CHAIN * self.size, child_seed(query.seed, 1))
        from_each = math.ceil(self.size / max(1, len(particles)))
        parts = [population.take(_best_of(population, from_each, self.rng)) for population in particles]
        if (lacking := min(self.size, 2 * FEWEST_STARTS) - sum(map(len, parts))) > 0:
            share = _WARM_UP_SHARE if query.spends_whole_budget and not parts else _SEARCH_SHARE
            parts.extend(self._search(query.meter.part(share), lacking))
        if not parts:
            statistics = query.target.statistics
            raise NothingPossible(statistics.report.explain_no_start(statistics.executions))
        starts = Traces.concatenate(parts)
        start_of_chain = np.arange(self.size) % len(starts)
        self._run(lambda group: Start(starts.take(start_of_chain[group])))
        self.traces.eve_indices = self.last_kept.eve_indices = start_of_chain

    def start_from_prior(self) -> None:
        self._run(lambda group: Start(None))

    def replayed_by(self, query: Query) -> WeightedTraces:
        """End the run with the chains' traces under another query's target, which must repeat them."""
        self.query, traces = query, self.traces
        return self._run(lambda group: Start(traces.copies(group))).traces

    def advance(self, meter: Meter, keep: Sequence[bool], searching: bool = False) -> ChainProgress | None:
        """Take a step for each of `keep`, which says whether to keep its traces. None if the budget is too small."""
        proposal = None if searching or isinstance(self.query.proposal, Prior) else self.query.proposal
        moves, schedule = self.tuning.moves(proposal), self.tuning.schedule(len(keep), self.rng)
        check = not searching and self._steps_unchecked >= _STEPS_BETWEEN_CHECKS
        replays = check + (0 if proposal is None else schedule.count(WHOLE_TRACE))
        if not meter.allows(self.size * (len(keep) + replays)):
            return None
        self._steps_unchecked = 0 if check else self._steps_unchecked + len(keep)
        traces = self.traces

        def job(group: Array) -> Segment:
            part = traces if len(group) == self.size else traces.take(group)
            return Segment(part, moves, schedule, keep, check, self.power)

        return self._run(job)

    def is_hopeless(self, convergence: Convergence, steps: int) -> bool:
        """Whether a default budget is plainly too small, given how the chains converged over this many steps."""
        spent, left = self.query.target.statistics.executions, self.query.meter.left
        is_impatient = not self.query.spends_whole_budget and spent >= _PATIENCE * (spent + left)
        return is_impatient and convergence.slowness() * steps * self.size > _HOPELESS * left

    def is_worth_extending(self, posterior: Posterior, steps: int) -> bool:
        """Whether chains that have not passed after so many steps of sampling should take more."""
        return True

    def _search(self, meter: Meter, wanted: int) -> list[WeightedTraces]:
        """Let chains from the prior climb towards traces that pass more data, until the number `wanted` pass all."""
        if not self.query.meter.allows(3 * self.size):
            return []
        self.start_from_prior()
        while len(possible := np.flatnonzero(self.traces.log_likelihood > -np.inf)) < wanted:
            if not (progress := self.advance(meter, [False] * STEPS_IN_SEGMENT, searching=True)):
                break
            self.tuning.adapt(progress.acceptance)
            self.query.show_progress(0, "mh: looking for starts")
        return [self.traces.take(possible[:wanted])] if len(possible) else []

    def _run(self, job_for: Callable[[Array], TargetJob[ChainProgress]]) -> ChainProgress:
        """Run a job for each group of chains, and join their progress."""
        self._jobs_run += 1
        seed = child_seed(child_seed(self.query.seed, 2), self._jobs_run)
        parts = list(self.query.run_each([(job_for(group), len(group)) for group in self._groups], seed))
        acceptance = Acceptance()
        for part in parts:
            acceptance.add(part.acceptance)
        self.traces = _joined([part.traces for part in parts])
        kept = [_joined(by_group) for by_group in zip(*(part.kept for part in parts), strict=True)]
        if kept:
            self.last_kept = kept[-1]
        return ChainProgress(self.traces, kept, acceptance)


def _warm_up(chains: Chains, meter: Meter) -> bool:
    """Tune the moves in windows that double, until the chains have all but met. A short window tunes the last fit.

    Returns whether a long run is worth its cost.
    """
    segments, is_last = _FIRST_WINDOW, False
    while True:
        whole_traces, values = [], []
        for number in range(1, segments + 1):
            if not (progress := chains.advance(meter, [False] * (STEPS_IN_SEGMENT - 1) + [True])):
                return True
            chains.tuning.adapt(progress.acceptance)
            chains.query.show_progress(0, f"mh: warming up, {meter.spent:,} executions")
            if number % math.ceil(segments / _STATES_PER_WINDOW) == 0:
                whole_traces.append(chains.traces)
                values.append(chains.last_kept)
        if is_last:
            return True
        chains.tuning.refit(whole_traces, chains.rng)
        if segments >= _SHORTEST_LAST_WINDOW:
            convergence = judge_chains(
                WeightedTraces.concatenate(values), chains.size, chains.query.target.observations
            )
            if chains.is_hopeless(convergence, segments * STEPS_IN_SEGMENT):
                return False
            is_last = convergence.r_hat < _WARM_R_HAT
        segments = _FIRST_WINDOW if is_last else 2 * segments


def sample_chains(chains: Chains, total: int, is_promising: bool) -> Posterior:
    """Go on until `total` evenly spaced draws pass the diagnostics, or the budget ends."""
    query, per_chain = chains.query, max(FEWEST_DRAWS, math.ceil(total / chains.size))
    kept: list[WeightedTraces] = []
    acceptance, steps, thinning, next_look = Acceptance(), 0, 1, per_chain
    while True:
        upcoming = range(steps + 1, steps + 1 + min(STEPS_IN_SEGMENT, next_look - steps))
        progress = None
        with query.interruptible(kept):
            progress = chains.advance(query.meter, [step % thinning == 0 for step in upcoming])
        if progress:
            kept.extend(progress.kept)
            acceptance.add(progress.acceptance)
            steps += len(upcoming)
            if len(kept) >= 2 * per_chain:
                kept, thinning = kept[1::2], 2 * thinning
            query.show_progress(min(len(kept) / per_chain, 0.99), f"{query.method.name}: {steps:,} steps in each chain")
            if steps < next_look:
                continue
        spaced = np.linspace(len(kept) - 1, 0, min(per_chain, len(kept))).round().astype(int)[::-1]
        posterior = query.chain_posterior([kept[index] for index in spaced] or [chains.last_kept], total)
        has_shared_starts = len(np.unique(chains.traces.eve_indices)) < min(chains.size, FEWEST_STARTS)
        # No number of steps mends the concern about shared starts.
        has_passed = len(posterior.diagnostics.concerns) == has_shared_starts
        if has_passed or not (progress and is_promising and chains.is_worth_extending(posterior, steps)):
            rates = {move: rate for move, rate in acceptance.rates().items() if isinstance(move, str)}
            posterior.diagnostics = replace(posterior.diagnostics, steps=steps, acceptance=dict(sorted(rates.items())))
            return posterior
        next_look = math.ceil(_GROWTH * steps)


def _best_of(particles: WeightedTraces, count: int, rng: np.random.Generator) -> Array:
    """Particles of different families, drawn by weight without replacement, so that no mode is passed over."""
    log_weights = particles.log_weights
    order = np.argsort(-log_weights - rng.gumbel(size=len(log_weights)))[: np.count_nonzero(log_weights > -np.inf)]
    _, first_of_family = np.unique(particles.eve_indices[order], return_index=True)
    return order[np.sort(first_of_family)[:count]]


def _joined(parts: Sequence[WeightedTraces]) -> WeightedTraces:
    return parts[0] if len(parts) == 1 else WeightedTraces.concatenate(parts)
