"""A run of many chains: find starts, warm up, and then sample until they agree."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pyprob_like.arrays import Array, stack_values
from pyprob_like.inference.account import Account
from pyprob_like.inference.budget import Meter
from pyprob_like.inference.methods.importance import importance_sampling
from pyprob_like.inference.methods.mh.convergence import FEWEST_DRAWS, Convergence, judge
from pyprob_like.inference.methods.mh.segment import Acceptance, Advanced, Segment, Start
from pyprob_like.inference.methods.mh.states import States
from pyprob_like.inference.methods.mh.tuning import Tuning
from pyprob_like.inference.proposals.proposal import Prior
from pyprob_like.inference.request import Goal, NothingPossible, Outcome, Request
from pyprob_like.inference.results.trust import Diagnostics
from pyprob_like.inference.weights import Weights
from pyprob_like.parallel import Job, child_seed
from pyprob_like.traces import Traces

#: R-hat falls below 1.01 at about 100 effective draws in each chain, so each keeps somewhat more than that.
_DRAWS_PER_CHAIN = 150
_FEWEST_CHAINS, _MOST_CHAINS = 4, 64
_CANDIDATES_PER_CHAIN = 16
#: Chains that share a start agree even if there is a mode that they cannot reach.
_FEWEST_STARTS = 8
#: The shares of what is left of the budget that the search and the warm-up may use.
_FOR_SEARCH, _FOR_WARM_UP = 0.1, 0.4
_SEGMENT, _STEPS_BETWEEN_CHECKS = 10, 100
#: In segments. Windows double from the first, and warm-up may end after one of the second length.
_FIRST_WINDOW, _SHORTEST_LAST_WINDOW = 4, 16
_STATES_PER_WINDOW = 32
_WARM_R_HAT = 1.1
_GROWTH = 1.25
#: After this share of a default budget, a run that would need this many times the rest is given up.
_PATIENCE, _HOPELESS = 0.1, 3


def metropolis_hastings(request: Request, particles: Sequence[Outcome] = ()) -> Outcome:
    """Chains start from the best `particles`, or from those of a short run of importance sampling."""
    goal = request.goal
    total = goal.num_samples if goal.target_ess is None else max(600, math.ceil(2 * goal.target_ess))
    affordable = request.meter.at_most(total)
    size = goal.chains or min(max(affordable // _DRAWS_PER_CHAIN, _FEWEST_CHAINS), _MOST_CHAINS)
    chains = _Chains(request, max(2, request.meter.at_most(size, each=_CANDIDATES_PER_CHAIN)))
    chains.start(particles)
    promising = _warm_up(chains, request.meter.part(_FOR_WARM_UP))
    draws, diagnostics = _sample(chains, total, promising)
    if chains.starts < min(chains.size, _FEWEST_STARTS):
        few = f"its {chains.size} chains share {chains.starts} starts, so they could agree and still miss a mode"
        diagnostics = replace(diagnostics, concerns=(*diagnostics.concerns, few))
    traces = _restacked(States.concatenate(draws).traces.take(np.arange(diagnostics.num_samples)))
    founders = np.arange(len(traces)) % chains.size
    return Outcome(traces, Weights(np.zeros(len(traces))), founders, diagnostics, chains.account)


class _Chains:
    """They are split into groups of a batch each, which workers can share."""

    states: States
    #: The same, as a posterior has them.
    latest: States
    #: How many of them began independently.
    starts: int

    def __init__(self, request: Request, size: int) -> None:
        self.request, self.size = request, size
        self.tuning, self.account = Tuning(request.query.observations), Account()
        self.rng = np.random.default_rng(child_seed(request.seed, 0))
        self._groups = np.array_split(np.arange(size), math.ceil(size / request.runner.model.limits.batch))
        self._runs = self._unchecked = 0

    def start(self, particles: Sequence[Outcome]) -> None:
        request, particles = self.request, particles or self._candidates()
        parts = [own.traces.take(_best(own, math.ceil(self.size / len(particles)), self.rng)) for own in particles]
        if (lacking := min(self.size, 2 * _FEWEST_STARTS) - sum(map(len, parts))) > 0:
            share = _FOR_WARM_UP if request.goal.persistent and not parts else _FOR_SEARCH
            parts.extend(self._search(request.meter.part(share), lacking))
        if not parts:
            raise NothingPossible(self.account.tally.no_start(self.account.executions), self.account)
        traces = Traces.concatenate(parts)
        self.starts = min(len(traces), self.size)
        chosen = np.arange(self.size) % len(traces)
        (self.latest,), _ = self._run(lambda group: Start(request.query, traces.take(chosen[group])), request.meter)

    def advance(
        self, meter: Meter, keep: Sequence[bool], searching: bool = False
    ) -> tuple[list[States], Acceptance] | None:
        """Take a step for each of `keep`. Returns the states that were kept, or None if the budget is too small."""
        query = self.request.query.from_prior() if searching else self.request.query
        moves, schedule = self.tuning.moves(), self.tuning.schedule(len(keep), self.rng)
        check = not searching and self._unchecked >= _STEPS_BETWEEN_CHECKS
        scored = 0 if isinstance(query.proposal, Prior) else schedule.count("whole trace")
        if not meter.allows(self.size * (len(keep) + scored + check)):
            return None
        self._unchecked = 0 if check else self._unchecked + len(keep)
        states = self.states

        def job(group: Array) -> Segment:
            return Segment(
                query, states if len(group) == self.size else states.take(group), moves, schedule, keep, check
            )

        return self._run(job, meter)

    def is_hopeless(self, found: Convergence, steps: int) -> bool:
        """Given how they did over this many steps."""
        spent, left = self.account.executions, self.request.meter.left
        impatient = not self.request.goal.persistent and spent >= _PATIENCE * (spent + left)
        return impatient and found.slowness() * steps * self.size > _HOPELESS * left

    def _candidates(self) -> list[Outcome]:
        request, goal = self.request, Goal(_CANDIDATES_PER_CHAIN * self.size)
        meter, seed = request.meter.part(_FOR_SEARCH), child_seed(request.seed, 1)
        try:
            found = importance_sampling(replace(request, goal=goal, meter=meter, seed=seed))
        except NothingPossible as nothing:
            self.account.add(nothing.account)
            return []
        self.account.add(found.account)
        return [found]

    def _search(self, meter: Meter, wanted: int) -> list[Traces]:
        """Chains from the prior climb towards traces that pass more data, until enough pass all."""
        if not self.request.meter.allows(3 * self.size):
            return []
        self._run(lambda group: Start(self.request.query, None), meter)
        while len(found := np.flatnonzero(self.states.log_likelihood > -np.inf)) < wanted:
            if not (advanced := self.advance(meter, [False] * _SEGMENT, searching=True)):
                break
            self.tuning.adapt(advanced[1])
            self.request.show_progress(0, "mh: looking for starts")
        return [self.states.traces.take(found[:wanted])] if len(found) else []

    def _run(self, job: Callable[[Array], Job[Advanced]], meter: Meter) -> tuple[list[States], Acceptance]:
        self._runs += 1
        seed = child_seed(child_seed(self.request.seed, 2), self._runs)
        parts = list(self.request.runner.each([(job(group), len(group)) for group in self._groups], seed))
        acceptance = Acceptance()
        for part in parts:
            acceptance.add(part.acceptance)
            self.account.add(part.account)
            meter.spend(part.account.executions)
        self.states = _joined([part.states for part in parts])
        kept = [_joined(draws) for draws in zip(*(part.kept for part in parts), strict=True)]
        if kept:
            self.latest = kept[-1]
        return kept, acceptance


def _warm_up(chains: _Chains, meter: Meter) -> bool:
    """Tune the moves in windows that double, until the chains have all but met. A short window tunes the last fit.

    Returns whether a long run is worth its cost.
    """
    length, ending = _FIRST_WINDOW, False
    while True:
        window = []
        for index in range(1, length + 1):
            if not (advanced := chains.advance(meter, [False] * (_SEGMENT - 1) + [True])):
                return True
            chains.tuning.adapt(advanced[1])
            chains.request.show_progress(0, f"mh: warming up, {meter.spent:,} executions")
            if index % math.ceil(length / _STATES_PER_WINDOW) == 0:
                window.append((chains.states, chains.latest))
        if ending:
            return True
        whole, slim = zip(*window, strict=True)
        chains.tuning.refit(whole, chains.rng)
        if length >= _SHORTEST_LAST_WINDOW:
            found = judge(slim, chains.request.query.observations)
            if chains.is_hopeless(found, length * _SEGMENT):
                return False
            ending = found.r_hat < _WARM_R_HAT
        length = _FIRST_WINDOW if ending else 2 * length


def _sample(chains: _Chains, total: int, promising: bool) -> tuple[list[States], Diagnostics]:
    """Go on until `total` evenly spaced draws pass the diagnostics, or the budget ends."""
    request, wanted = chains.request, max(FEWEST_DRAWS, math.ceil(total / chains.size))
    kept: list[States] = []
    acceptance, steps, stride, next_look = Acceptance(), 0, 1, wanted
    while True:
        keep = [step % stride == 0 for step in range(steps + 1, steps + 1 + min(_SEGMENT, next_look - steps))]
        if advanced := chains.advance(request.meter, keep):
            kept.extend(advanced[0])
            acceptance.add(advanced[1])
            steps += len(keep)
            if len(kept) >= 2 * wanted:
                kept, stride = kept[1::2], 2 * stride
            request.show_progress(min(len(kept) / wanted, 0.99), f"mh: {steps:,} steps in each chain")
            if steps < next_look:
                continue
        places = np.linspace(len(kept) - 1, 0, min(wanted, len(kept))).round().astype(int)[::-1]
        draws = [kept[place] for place in places] or [chains.latest]
        found, n = judge(draws, request.query.observations), min(total, chains.size * len(draws))
        concerns = found.concerns(n, request.goal.target_ess)
        if not (concerns and advanced and promising):
            rates = {key: rate for key, rate in acceptance.rates().items() if isinstance(key, str)}
            return draws, Diagnostics(
                "mh",
                n,
                min(found.ess_bulk, n),
                concerns=concerns,
                r_hat=found.r_hat,
                ess_tail=min(found.ess_tail, n),
                chains=chains.size,
                steps=steps,
                acceptance=dict(sorted(rates.items())),
            )
        next_look = math.ceil(_GROWTH * steps)


def _best(particles: Outcome, count: int, rng: np.random.Generator) -> Array:
    """Particles of different families, drawn by weight without replacement, so that no mode is passed over."""
    log_weights = particles.weights.log
    order = np.argsort(-log_weights - rng.gumbel(size=len(log_weights)))[: np.count_nonzero(log_weights > -np.inf)]
    return order[np.sort(np.unique(particles.founders[order], return_index=True)[1])[:count]]


def _joined(parts: Sequence[States]) -> States:
    return parts[0] if len(parts) == 1 else States.concatenate(parts)


def _restacked(traces: Traces) -> Traces:
    """Values are kept as objects once any is not a number. The proposals that had those may all have been refused."""

    def restack(values: Array) -> Array:
        return stack_values(list(values)) if values.dtype == object else values

    columns = {site: replace(column, values=restack(column.values)) for site, column in traces.columns.items()}
    return Traces(columns, traces.endings, restack(traces.returned), traces.model)
