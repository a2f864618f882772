"""Gibbs sampling on a program's graph, for all chains at once.

A sweep updates each block of latents given all the others. An update evaluates only the terms that change with its
block, so its cost is that of the block's Markov blanket, whatever the size of the graph.

Variables that meet in some density may be tied, so that none can move unless the others do. They share a block, as far
as that stays small. A block of variables with few values is drawn exactly. Any other takes a Metropolis step.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.distributions import Binomial, DiscreteUniform, Exact
from pyprob_like.distributions.kinds import Finite, Ordered, choose
from pyprob_like.inference import Posterior, Query, WeightedTraces
from pyprob_like.inference.coordinates import to_z
from pyprob_like.inference.results import Diagnostics, judge_chains
from pyprob_like.lang.graph import Densities, Graph, ValueOfLatent, Values, Vertex
from pyprob_like.lang.graph_method import GraphMethod
from pyprob_like.lang.values import Term

#: The most joint values of a block that is drawn exactly, and of one that a `dirac` ties.
_MOST_STATES, _MOST_TIED_STATES = 32, 1024
#: The most variables in a block that takes Metropolis steps.
_MOST_WALKERS = 16
#: Stands in for log 0 at an output, so that a chain with an impossible start moves to where fewer are violated.
_LOG_VIOLATED = -1e12
#: R-hat falls below 1.01 at about 100 effective draws in each chain, so each keeps more than that.
_DRAWS_PER_CHAIN = 200
_FEWEST_CHAINS, _MOST_CHAINS = 16, 64
_CANDIDATES_PER_CHAIN = 16
#: Steps are tuned in so many windows, of so many sweeps times the thinning.
_WINDOWS, _SWEEPS_PER_WINDOW = 4, 15
#: Without a budget from the user, chains are given up once they seem to need more sweeps than this for each draw.
_MOST_THINNING = 64
#: With less thinning than this, the chains are too short to tell.
_PATIENCE = 4
#: Chains with a larger R-hat were not yet warm, so their draws are dropped and their steps are tuned again.
_WARM_R_HAT = 1.1

#: What is kept of the chains at one time: the values that traces need, and the log likelihood of each.
State: TypeAlias = tuple[Values, Array]


class _Overlay(Values):
    """Proposed values, which fall back on the present ones."""

    def __init__(self, present: Values) -> None:
        self._present = present

    def __missing__(self, term: Term) -> Array:
        return self._present[term]


class Update(ABC):
    """A move of one block of latents that leaves their conditional distribution invariant."""

    def __init__(self, graph: Graph, block: Sequence[Vertex], scores_block: bool) -> None:
        self.graph, self.block = graph, block
        self.terms = graph.downstream(block)
        children = [vertex for vertex in graph.readers(self.terms) if not set(block).isdisjoint(graph.parents[vertex])]
        #: The densities that depend on the block: those of its children, and with `scores_block` its own.
        self.blanket = Densities(dict.fromkeys([*children, *block]) if scores_block else children)
        self._is_latent = np.array([vertex.is_latent for vertex in self.blanket.vertices], dtype=bool)
        #: The first proposal at which the program failed, until it has been reported.
        self.failing_state: Values | None = None
        self._has_failed = False

    @abstractmethod
    def __call__(self, values: Values, rng: np.random.Generator) -> None:
        """Move the block in every chain, by changing the values in place."""

    def _propose(self, new_value: ValueOfLatent, values: Values, shape: Shape) -> tuple[Values, Array]:
        """Values with a new one for each variable of the block, and the log densities of the blanket under them."""
        proposed = self.graph.evaluate(new_value, self.terms, _Overlay(values))
        log_densities = self.blanket(proposed, shape)
        # A failure is none if another vertex rules that state out.
        fails = np.isnan(log_densities).any(axis=0) & (log_densities != -np.inf).all(axis=0)
        if fails.any() and not self._has_failed:
            self._has_failed, self.failing_state = True, self._first_state(proposed, fails)
        return proposed, log_densities

    def _first_state(self, values: Values, mask: Array) -> Values:
        """The values at the first point of a mask, as those of a single chain."""
        last_axes = {latent.value: latent.example().shape for latent in self.graph.latents}
        return {
            term: np.broadcast_to(values[term], mask.shape + last_axes.get(term, ()))[mask][:1]
            for term in self.graph.state_terms
        }


class Enumeration(Update):
    """Draws a block of discrete variables x exactly: p(x | the rest) ∝ Π p(v | parents of v) over the blanket."""

    def __init__(self, graph: Graph, block: Sequence[Vertex]) -> None:
        super().__init__(graph, block, scores_block=True)
        grids = np.meshgrid(*(np.array(finite_support(vertex), dtype=np.float64) for vertex in block))
        #: For each variable, its value in each joint state. Shape (states, 1), which broadcasts against the chains.
        self._states = {vertex: grid.reshape(-1, 1) for vertex, grid in zip(block, grids, strict=True)}

    def __call__(self, values: Values, rng: np.random.Generator) -> None:
        shape = len(self._states[self.block[0]]), len(values[self.block[0].value])
        in_each_state, log_densities = self._propose(lambda vertex, _: self._states[vertex], values, shape)
        log_masses = _penalised(log_densities, self._is_latent[:, None, None]).sum(axis=0)
        chosen = choose((log_masses - log_masses.max(axis=0)).T, rng)
        for term in self.terms:
            array = in_each_state[term]
            values[term] = array[chosen, 0 if array.shape[1] == 1 else np.arange(len(chosen))]


class RandomWalk(Update):
    """A Metropolis step z' = z + s L ε in the coordinates z = probit(F(x | parents)), with ε ~ N(0, I).

    A priori those are independent and N(0, 1), whatever the families, so no step can leave a support. It is accepted
    with probability min(1, r), where

        log r = (|z|² - |z'|²) / 2  +  Σ [log p(v | parents') - log p(v | parents)] over the children outside the block.

    L Lᵀ estimates the covariance of z, and s is tuned and then jittered.
    """

    def __init__(self, graph: Graph, block: Sequence[Vertex]) -> None:
        super().__init__(graph, block, scores_block=False)
        self._is_child = np.array([vertex not in block for vertex in self.blanket.vertices], dtype=bool)
        ends = np.cumsum([0, *(math.prod(vertex.example().shape) for vertex in block)])
        self._columns = {vertex: slice(*pair) for vertex, pair in zip(block, pairwise(ends), strict=True)}
        self._cholesky: Array = np.eye(ends[-1])
        self._scale = 2.4 / math.sqrt(ends[-1])
        self._wanted_rate = 0.23 + 0.21 / ends[-1]
        #: While the step is being tuned, the coordinates that the chains have had.
        self.history: list[Array] | None = None

    def __call__(self, values: Values, rng: np.random.Generator) -> None:
        z = np.column_stack([to_z(_prior(vertex, values), values[vertex.value], rng) for vertex in self.block])
        sizes = self._scale * np.exp(0.5 * rng.normal(size=(len(z), 1)))
        new_z = z + sizes * (rng.normal(size=z.shape) @ self._cholesky.T)

        def from_z(vertex: Vertex, proposed: Values) -> Array:
            coordinates = new_z[:, self._columns[vertex]].reshape(values[vertex.value].shape)
            return _prior(vertex, proposed).from_z(coordinates).astype(np.float64)

        proposed, log_densities = self._propose(from_z, values, (len(z),))
        log_ratio = self._log_target(new_z, log_densities) - self._log_target(z, self.blanket(values, (len(z),)))
        accepted = np.log1p(-rng.random(len(z))) <= log_ratio
        for term in self.terms:
            values[term] = np.where(accepted.reshape(-1, *[1] * (values[term].ndim - 1)), proposed[term], values[term])
        if self.history is not None:
            self.history.append(z)
            self._scale = min(10.0, self._scale * math.exp(accepted.mean() - self._wanted_rate))

    def learn_covariance(self) -> None:
        """Shape the steps like the later half of the history, and keep their volume."""
        assert self.history is not None
        z = np.concatenate(self.history[len(self.history) // 2 :])
        if z.shape[1] > 1 and np.isfinite(z).all() and z.std(axis=0).all():
            covariance = np.cov(z.T)
            cholesky = np.linalg.cholesky(covariance + 1e-10 * np.diag(covariance.diagonal()))
            self._scale *= np.exp(np.log(self._cholesky.diagonal() / cholesky.diagonal()).mean())
            self._cholesky = cholesky

    def _log_target(self, z: Array, log_densities: Array) -> Array:
        """log p(z, children), up to a constant. The block's own densities count only where the program fails there."""
        counted = np.where(self._is_child[:, None] | np.isnan(log_densities), log_densities, 0.0)
        return _penalised(counted, self._is_latent[:, None]).sum(axis=0) - (z**2).sum(axis=1) / 2


def _penalised(log_densities: Array, is_latent: Array | bool) -> Array:
    """Log densities with a huge finite penalty in place of a failure, or of an output that is impossible."""
    is_violated = np.where(is_latent, np.isnan(log_densities), ~(log_densities > -np.inf))
    return np.where(is_violated, _LOG_VIOLATED, log_densities)


def finite_support(vertex: Vertex) -> range | None:
    """The values that a latent can have, if they are few and are known before any draw."""
    example, parameters = vertex.example(), vertex.parameters
    if isinstance(example, Finite):
        return range(example.categories)
    bounds = parameters if isinstance(example, DiscreteUniform) else (0, parameters[0])
    if isinstance(example, DiscreteUniform | Binomial) and not any(isinstance(bound, Term) for bound in bounds):
        low, high = bounds
        return range(int(low), int(high) + 1) if 0 <= high - low < _MOST_STATES else None
    return None


def plan_sweep(graph: Graph) -> list[Update]:
    """The updates of one sweep, in which every latent moves."""
    states = {vertex: len(support) for vertex in graph.latents if (support := finite_support(vertex))}
    walkers = [vertex for vertex in graph.latents if vertex not in states]

    def few_states(block: list[Vertex], is_hard: bool) -> bool:
        return math.prod(map(states.__getitem__, block)) <= (_MOST_TIED_STATES if is_hard else _MOST_STATES)

    walking_blocks = _blocks(graph, walkers, lambda block, is_hard: len(block) <= _MOST_WALKERS)
    return [
        *(Enumeration(graph, block) for block in _blocks(graph, list(states), few_states)),
        *(RandomWalk(graph, [vertex]) for vertex in walkers),
        *(RandomWalk(graph, block) for block in walking_blocks if len(block) > 1),
    ]


def _blocks(graph: Graph, latents: list[Vertex], fits: Callable[[list[Vertex], bool], bool]) -> list[list[Vertex]]:
    """Group latents that meet in a density, as long as the result `fits(block, whether the tie is a dirac)`.

    Hard ties are joined first, and then those of outputs. A pair that a hard tie cannot join gets a block besides.
    """
    block_of, pairs = {vertex: [vertex] for vertex in latents}, []
    for vertex in sorted(graph.vertices, key=lambda vertex: (not _is_hard(vertex), vertex.is_latent)):
        tied = [member for member in (*graph.parents[vertex], vertex) if member in block_of]
        for a, b in pairwise(tied):
            if block_of[a] is not block_of[b] and fits(joined := block_of[a] + block_of[b], _is_hard(vertex)):
                block_of.update(dict.fromkeys(joined, joined))
            elif block_of[a] is not block_of[b] and _is_hard(vertex) and fits([a, b], True):
                pairs.append([a, b])
    return [*{id(block): block for block in block_of.values()}.values(), *pairs]


def _is_hard(vertex: Vertex) -> bool:
    return vertex.dist is not None and issubclass(vertex.dist.family, Exact)


def _prior(vertex: Vertex, values: Values) -> Ordered:
    prior = vertex.distribution(values)
    assert isinstance(prior, Ordered)
    return prior


class GraphChains:
    """Chains on a graph. Each starts from the best of a few draws of its own from the prior."""

    def __init__(self, graph: Graph, size: int, rng: np.random.Generator) -> None:
        self.graph, self.size, self.rng, self.updates = graph, size, rng, plan_sweep(graph)
        self._outputs = Densities(vertex for vertex in graph.vertices if not vertex.is_latent)
        candidates = graph.sample(size * _CANDIDATES_PER_CHAIN, rng)
        log_weights = self._log_likelihood(candidates, size * _CANDIDATES_PER_CHAIN)
        best = (log_weights + rng.gumbel(size=log_weights.shape)).reshape(size, -1).argmax(axis=1)
        rows = np.arange(size) * _CANDIDATES_PER_CHAIN + best
        self.values: Values = {term: array[rows] for term, array in candidates.items()}

    def sweep(self, times: int = 1) -> None:
        for _ in range(times):
            for update in self.updates:
                update(self.values, self.rng)

    def tune(self, sweeps: int) -> None:
        """Sweep while the sizes of the Metropolis steps adapt, and then adapt their shapes."""
        walks = [update for update in self.updates if isinstance(update, RandomWalk)]
        for walk in walks:
            walk.history = []
        self.sweep(sweeps)
        for walk in walks:
            walk.learn_covariance()
            walk.history = None

    def state(self) -> State:
        kept = {term: self.values[term] for term in self.graph.state_terms}
        return kept, self._log_likelihood(self.values, self.size)

    def _log_likelihood(self, values: Values, size: int) -> Array:
        return _penalised(self._outputs(values, (size,)), is_latent=False).sum(axis=0)


class Gibbs(GraphMethod):
    """Doubles the length of the chains, and their thinning, until the draws that it keeps pass the diagnostics."""

    name, title = "gibbs", "Gibbs sampling"
    advice = 'Raise the budget. If the chains are in different modes, try the method "auto".'

    def run(self, query: Query) -> Posterior:
        total = query.num_samples if query.target_ess is None else math.ceil(2 * query.target_ess)
        size = query.chains or min(max(total // _DRAWS_PER_CHAIN, _FEWEST_CHAINS), _MOST_CHAINS)
        draws = max(_DRAWS_PER_CHAIN, math.ceil(total / size))
        chains = GraphChains(self.graph_for(query), size, query.rng)
        states: list[State] = []
        thinning = 1
        while True:
            with query.interruptible(states):
                _extend(query, chains, states, draws, thinning)
            traces = _as_traces(chains, states)
            convergence = judge_chains(traces, size, query.target.observations)
            has_passed = not Diagnostics.of_chains("", convergence, total, size, draws, query.target_ess).concerns
            is_warm = convergence.r_hat < _WARM_R_HAT
            next_sweeps = thinning * (draws if is_warm else 2 * (draws + _WINDOWS * _SWEEPS_PER_WINDOW))
            is_out_of_budget = len(states) < draws or not query.can_afford(size * (next_sweeps + draws))
            is_hopeless = thinning >= _PATIENCE and max(2, convergence.slowness()) * thinning > _MOST_THINNING
            is_last = is_out_of_budget or (is_hopeless and not query.spends_whole_budget)
            if has_passed or is_last:
                # The evaluator adds what the graph leaves out, which is the return value.
                replayed = query.target.replay(traces, seed=query.rng, check=False)
                replayed = replayed.values_only(query.target.statistics.report.imputed)
                posterior = query.posterior_of_chains(replayed, size, total, thins=True)
                if posterior.reliable or is_last:
                    posterior.diagnostics = replace(posterior.diagnostics, steps=len(states) * thinning)
                    return posterior
            states, thinning = states[1::2] if is_warm else [], 2 * thinning


def _extend(query: Query, chains: GraphChains, states: list[State], draws: int, thinning: int) -> None:
    """Add states until there are `draws`, after tuning if there are none. It stops early if the budget ends.

    A sweep is charged as one execution for each chain, and enough is held back to replay the states.
    """

    def sweep_if_affordable(times: int, sweep: Callable[[int], None]) -> bool:
        if is_affordable := query.meter.allows(chains.size * (times + len(states) + 1)):
            sweep(times)
            query.meter.spend(chains.size * times, stopped=chains.size * times)
        # The evaluator explains a failure, and raises it or counts it as the model's policy says.
        for update in chains.updates:
            if (state := update.failing_state) is not None:
                update.failing_state = None
                query.target.replay(chains.graph.traces(state, 1), seed=query.rng, check=False)
        return is_affordable

    for _ in range(0 if states else _WINDOWS):
        sweep_if_affordable(_SWEEPS_PER_WINDOW * thinning, chains.tune)
    while len(states) < draws and sweep_if_affordable(thinning, chains.sweep):
        states.append(chains.state())
        query.show_progress(min(len(states) / draws, 0.99), f"gibbs: keeping one sweep in {thinning:,}")
    if not states:
        states.append(chains.state())


def _as_traces(chains: GraphChains, states: Sequence[State]) -> WeightedTraces:
    """The states of the chains as traces, in the order of their steps."""
    values = {term: np.concatenate([state[term] for state, _ in states]) for term in chains.graph.state_terms}
    size = chains.size * len(states)
    traces = WeightedTraces.of(chains.graph.traces(values, size), np.zeros(size))
    traces.log_likelihood = np.concatenate([log_likelihood for _, log_likelihood in states])
    return traces
