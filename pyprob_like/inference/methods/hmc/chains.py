"""The method "hmc": trajectories for the continuous draws, and MH's single-site moves for the others in between.

The chains move on `Target.log_density_and_gradient`. The states that are kept are run again by `Target.generate`, which
gives their tags and results, and must give the same density.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import NotDifferentiable
from pyprob_like.inference.budget import Meter
from pyprob_like.inference.methods.hmc.dynamics import Metric, Path, State, Transition
from pyprob_like.inference.methods.importance import short_run
from pyprob_like.inference.methods.mh import ChainProgress, Chains, mh_step, sample_chains
from pyprob_like.inference.methods.moves import SingleSite
from pyprob_like.inference.methods.tuning import Acceptance
from pyprob_like.inference.proposals import Prior
from pyprob_like.inference.query import FEWEST_STARTS, Method, Query
from pyprob_like.inference.results import Convergence, Posterior
from pyprob_like.inference.unconstrained import UnconstrainedSpace
from pyprob_like.inference.weighted_traces import WeightedTraces
from pyprob_like.parallel import child_seed

_DRAWS_PER_CHAIN, _MOST_CHAINS = 400, 32
_CANDIDATES_PER_CHAIN = 16
_WARM_UP_SHARE = 0.5
#: The approach has rounds of so many trajectories, of up to so many steps, and between so many rounds.
_ROUND, _STEPS_IN_APPROACH, _FEWEST_ROUNDS, _MOST_ROUNDS = 10, 8, 3, 30
#: The trajectories in each window of warm-up. The later windows are left out once the chains have all but met.
_WINDOWS, _LAST_WINDOW = (20, 40, 80, 160), 40
#: They have if in no coordinate the variance between chains is above this share of that within them.
_MET = 0.25
_MOST_MOVES, _LARGE_ARRAY = 20, 8
#: At the first divergence, sampling starts over with steps of this share of the length.
_SHORTER = 0.4
#: If then more than this share of the trajectories diverge, sampling ends after so many of each chain.
_FEW_DIVERGENCES, _FEWEST_TO_GIVE_UP = 0.01, 100
#: To run a sample for its trace takes about as long as so many leapfrog steps, if those are batched.
_STEPS_FOR_A_SAMPLE = 8
TRAJECTORY = "trajectory"


class HamiltonianMonteCarlo(Method):
    """Chains start from some `particles`, or else from a short run of importance sampling."""

    name, title = "hmc", "Hamiltonian Monte Carlo"
    advice = (
        "Raise the budget. For divergences, draw each effect from Normal(0, 1) and then scale it. For several modes, "
        'try the method "adaptive".'
    )

    def __init__(self, particles: Sequence[WeightedTraces] = ()) -> None:
        self._particles = particles

    def run(self, query: Query) -> Posterior:
        total = query.num_samples if query.target_ess is None else max(2400, math.ceil(2 * query.target_ess))
        usual = min(max(total // _DRAWS_PER_CHAIN, FEWEST_STARTS), _MOST_CHAINS)
        chains = HamiltonianChains(query, max(2, query.meter.at_most(query.chains or usual, _CANDIDATES_PER_CHAIN)))
        chains.start(self._particles)
        chains.warm_up(query.meter.part(_WARM_UP_SHARE))
        posterior = chains.sample(total)
        if (earlier := chains.divergences) and query.meter.allows(total):
            with query.interruptible([posterior]):
                chains.shorten_steps()
                posterior = chains.sample(total)
                if not (posterior.reliable or chains.divergences):
                    concern = f"{earlier:,} of its trajectories diverged before its steps were shortened"
                    posterior.diagnostics = replace(posterior.diagnostics.with_concern(concern), divergences=earlier)
        return posterior


class HamiltonianChains(Chains):
    """Chains whose step is a trajectory, followed by some single-site moves if any draws are held."""

    space: UnconstrainedSpace
    #: All draws of the chains as they were before the latest trajectories, which have moved the `state`.
    _point: dict[str, Array]
    state: State

    def __init__(self, query: Query, size: int) -> None:
        super().__init__(query, size)
        self.target = query.target
        self.target.tensor_density  # noqa: B018 - refuses a simulator with no tensors before any run is spent
        self.metric, self.path = Metric(np.ones(0)), Path(1.0)
        self.divergences = self.trajectories = self._moves = 0
        self._spent_before_sampling, self._has_short_steps = 0, False
        #: The trajectories that count as one step of sampling.
        self._thinning = 1

    def start(self, particles: Sequence[WeightedTraces]) -> None:
        """Start half of the chains by weight. The others ignore it, since a heavy mode may have a poor basin."""
        query = self.query
        particles = particles or short_run(query, _CANDIDATES_PER_CHAIN * self.size, child_seed(query.seed, 1))
        halves = []
        for population in particles[:1]:
            possible = np.flatnonzero(population.log_weights > -np.inf)
            if len(possible) >= 2 * self.size:
                halves = [population.copies(possible[::2]), population.copies(possible[1::2])]
                halves[1].log_weights = np.zeros(len(halves[1]))
                some = population.copies(possible[: _CANDIDATES_PER_CHAIN * self.size])
                # Many traces show a rare branch that the starts would not.
                UnconstrainedSpace(self.target, self.target.replay(some, seed=self.rng, check=False))
        super().start(halves or particles)
        self.target.audits_sparsely = True
        self.space = UnconstrainedSpace(self.target, self.traces)
        self.metric = Metric(np.ones(self.space.size))
        self._take_traces()
        self.space.traces_at(self._point, self.state.log_density, self.rng, "values")
        held = self.traces.latents(self.target.observations).items()
        elements = sum(column.values.size for site, column in held if site.label in self.space.held)
        self._moves = min(math.ceil(elements / self.size), _MOST_MOVES)

    def warm_up(self, meter: Meter) -> None:
        """Bring the chains to the posterior's bulk, and tune the metric and the path in windows that double."""
        step_size = self._approach(meter.part(0.5))
        self.space.require_whole_gradient(self._present_point(), self.metric.scales, self.rng)
        self.path = Path(step_size)
        for number, length in enumerate(_WINDOWS):
            positions = self._tune(meter.part(0.7), length)
            if len(positions) < length:
                break
            self.metric, self.path = self.metric.refitted(positions), Path(self.path.step_size)
            with warnings.catch_warnings(action="ignore"):
                spread = np.nanvar(np.nanmean(positions, axis=0), axis=0) / self.metric.scales**2
            if number and (self._diverges_often(length) or not (spread > _MET).any()):
                break
        self._tune(meter, _LAST_WINDOW)
        if self.target.tensor_density.runs.is_batched and not self._moves:
            self._thinning = min(math.ceil(_STEPS_FOR_A_SAMPLE * self.path.step_size / self.path.duration), 3)

    def sample(self, total: int) -> Posterior:
        """Run the tuned chains until `total` of their states pass the diagnostics, and count the divergences."""
        self.divergences, self.trajectories, self._spent_before_sampling = 0, 0, self.query.meter.spent
        posterior = sample_chains(self, total, is_promising=True)
        diagnostics = replace(posterior.diagnostics, divergences=self.divergences)
        if self.divergences:
            diagnostics = diagnostics.with_concern(
                f"{self.divergences:,} of its {self.trajectories:,} trajectories diverged, so the chains may have "
                "missed a narrow part of the posterior"
            )
        posterior.diagnostics = diagnostics
        return posterior

    def shorten_steps(self) -> None:
        """Steps that suit the bulk may diverge in a tail. In the neck of a funnel, shorter ones still do."""
        self.path.step_size *= _SHORTER
        self._has_short_steps = True

    def advance(self, meter: Meter, keep: Sequence[bool], searching: bool = False) -> ChainProgress | None:
        if searching:
            return super().advance(meter, keep, searching)
        paths = [[self.path.next() for _ in range(self._thinning)] for _ in keep]
        cost = sum(steps + self._cost_of_moves for path in paths for _, steps in path) + sum(keep)
        has_failed = self._diverges_often(_FEWEST_TO_GIVE_UP) if self._has_short_steps else self.divergences
        if has_failed or not meter.allows(self.size * cost):
            return None
        acceptance, kept, states = Acceptance(), [], []
        for path, is_kept in zip(paths, keep, strict=True):
            for step_size, steps in path:
                self._step(step_size, steps, acceptance)
            if is_kept and self._moves:
                kept.append(self.traces.values_only(self.target.statistics.report.imputed))
            elif is_kept:
                states.append(self.state)
        if states:
            positions, log_densities, _ = map(np.concatenate, zip(*states, strict=True))
            traces = self.space.traces_at(self.space.split(positions), log_densities, self.rng, "values")
            traces.eve_indices = np.tile(self.traces.eve_indices, len(states))
            kept = traces.split(self.size)
        self.last_kept = kept[-1] if kept else self.last_kept
        return ChainProgress(self.traces, kept, acceptance)

    def is_worth_extending(self, posterior: Posterior, steps: int) -> bool:
        """No number of steps mends a divergence, or joins chains that are in different modes."""
        convergence = Convergence(posterior.r_hat, posterior.ess, posterior.diagnostics.ess_tail, "")
        cost = (self.query.meter.spent - self._spent_before_sampling) // self.size
        return not (self.divergences or self.is_hopeless(convergence, cost))

    @property
    def _cost_of_moves(self) -> int:
        """The executions of one chain between two trajectories."""
        return self._moves and self._moves + 2

    def _diverges_often(self, fewest: int) -> bool:
        """Whether more than a few trajectories have diverged, once each chain has made the `fewest`."""
        return self.trajectories >= fewest * self.size and self.divergences > _FEW_DIVERGENCES * self.trajectories

    def _approach(self, meter: Meter) -> float:
        """Descend until no chain's density rises any more. Returns a step size that then suits most of them.

        Each chain has a step size of its own here, so that one which starts where the density is steep holds up none.
        """
        if isinstance(self.query.proposal, Prior):
            self._shuffle_arrays()
        self.metric = self.metric.rescaled(self.state)
        step_sizes = 0.5 / np.sqrt(
            np.maximum(1, np.nan_to_num(np.abs(self.metric.force(self.state.gradient))).max(axis=1))
        )
        for number in range(1, _MOST_ROUNDS + 1):
            before, acceptance = self.state.log_density, Acceptance()
            for steps in self.rng.integers(1, _STEPS_IN_APPROACH + 1, _ROUND):
                if not meter.allows(self.size * (steps + self._cost_of_moves)):
                    return float(np.median(step_sizes))
                probability = self._step(step_sizes, int(steps), acceptance).probability
                step_sizes = np.minimum(
                    step_sizes * np.where(probability > 0.6, 1.4, np.where(probability > 0, 0.7, 0.3)), 2
                )
            self.tuning.adapt(acceptance)
            self.query.show_progress(0, f"hmc: warming up, {self.query.meter.spent:,} executions")
            has_stopped_rising = (self.state.log_density - before).max() < 5 + 4 * math.sqrt(self.space.size)
            if number >= _FEWEST_ROUNDS and has_stopped_rising:
                break
            self.metric = self.metric.rescaled(self.state)
        return float(np.median(step_sizes))

    def _shuffle_arrays(self) -> None:
        """Give each element of a large array the value from some other chain, wherever the result is possible.

        A draw from a hierarchical prior may lie deep in the neck of a funnel, which a chain is very slow to leave.
        """
        position = self.state.position.copy()
        for name, table in self.space.split(position).items():
            if table[0].size >= _LARGE_ARRAY and name not in self.space.varying:
                self.rng.permuted(table, axis=0, out=table)
        shuffled = self._evaluate(position)
        self.state = shuffled.where(np.isfinite(shuffled.log_density + shuffled.gradient.sum(axis=1)), self.state)

    def _tune(self, meter: Meter, length: int) -> Array:
        """Adapt the path over so many steps, or as many as are affordable. Returns shape (steps, chains, d)."""
        positions, acceptance = list[Array](), Acceptance()
        self.divergences = self.trajectories = 0
        while len(positions) < length:
            step_size, steps = self.path.next()
            if not meter.allows(self.size * (steps + self._cost_of_moves)):
                break
            self.path.adapt(self._step(step_size, steps, acceptance), self.metric)
            positions.append(self.state.position)
            self.query.show_progress(0, f"hmc: warming up, {self.query.meter.spent:,} executions")
        self.path.settle()
        self.tuning.adapt(acceptance)
        return np.array(positions)

    def _step(self, step_size: Array | float, steps: int, acceptance: Acceptance) -> Transition:
        transition = Transition.of(self._evaluate, self.state, self.metric, step_size, steps, self.rng)
        self.state = transition.state
        self.divergences += int(transition.diverged.sum())
        self.trajectories += self.size
        acceptance.count(TRAJECTORY, transition.accepted)
        if self._moves:
            eve_indices, moves = self.traces.eve_indices, self.tuning.moves()
            traces = self.space.traces_at(self._present_point(), self.state.log_density, self.rng, "all")
            for name in self.rng.choice(["single site", "single site, carrying"], self._moves, p=[0.8, 0.2]).tolist():
                move = moves[name]
                assert isinstance(move, SingleSite)
                move = replace(move, names=frozenset(self.space.held | self.space.varying))
                traces, accepted, tuned_steps = mh_step(self.target, traces, move, self.rng)
                acceptance.count_move(name, accepted, tuned_steps)
            self.traces, traces.eve_indices = traces, eve_indices
            self._take_traces()
        return transition

    def _take_traces(self) -> None:
        """Put the chains where their traces are."""
        self._point = self.space.point_of(self.traces)
        if not self._point:
            raise NotDifferentiable.because("it has no continuous draw to follow a gradient in")
        self.state = self._evaluate(self.space.vectors(self._point))

    def _present_point(self) -> dict[str, Array]:
        return self.space.moved(self._point, self.state.position)

    def _evaluate(self, position: Array) -> State:
        return State(position, *self.space.evaluate(self._point, position))
