"""`focus`: spend a budget of simulations near one observation, in rounds.

This is truncated sequential neural posterior estimation (Deistler et al., 2022). The first round simulates from the
prior, and each later one from the prior truncated to the last network's posterior. After each, a network is trained on
the simulations of all rounds so far.
"""

import copy
import signal
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch

from pyprob_like.datasets import largest_batch, simulate_spans
from pyprob_like.errors import ArgumentError, Error, InferenceError, ObservationError, require_count, warn
from pyprob_like.execution import AnyModel, FailureCount, Restart, Simulated, as_model, simulate_batch
from pyprob_like.inference import Prior, Target
from pyprob_like.inference.methods.alone import require_fitting_outputs
from pyprob_like.inference.methods.simulator_comparison import one_run, same_fingerprints
from pyprob_like.nn import Architecture, Network
from pyprob_like.nn.network import needs_deep_network
from pyprob_like.nn.scoring import log_ratios
from pyprob_like.nn.training_record import Focus
from pyprob_like.parallel import DeferredSignals, Runner, child_seed, seed_of, seed_sequence
from pyprob_like.progress import WHEN_SLOW, progress_bar
from pyprob_like.storage import PathLike
from pyprob_like.traces import Origin, Structure, Traces
from pyprob_like.training.checkpoints import CheckpointFile
from pyprob_like.training.data import possible
from pyprob_like.training.network_learner import NetworkFactory
from pyprob_like.training.options import (
    DEFAULT_FOCUS_TRACES,
    FEWEST_TRACES_PER_ROUND,
    MOST_ROUNDS,
    Checkpoint,
    Optimizer,
    RunOptions,
)
from pyprob_like.training.sleep import architecture_for, train
from pyprob_like.training.truncation import Candidates, TruncatedPrior, simulate_draws

#: The streams of a round's seed.
_SIMULATION_STREAM, _THRESHOLD_STREAM, _CANDIDATE_STREAM, _TRAINING_STREAM, _ORDER_STREAM = range(5)
#: A network that only guides a round, or that weights will correct, learns from so many traces, within these bounds
#: on its passes.
_EARLY_TRACES_SEEN, _FEWEST_EARLY_PASSES, _MOST_EARLY_PASSES = 60_000, 10, 40
#: So many draws of the final posterior show how much of it each round left out.
_DRAWS_FOR_CHECK = 4000
#: The data are first compared with the outputs after so many runs.
_RUNS_FOR_FIRST_LOOK = 16
#: A network whose training was interrupted is compared with the last one on so many of the round's traces.
_TRACES_FOR_COMPARISON = 500
_WAY_OUT = "To stop sooner, press Ctrl-C: the simulations so far are learned from. More workers would share the runs."


def focus(
    model: AnyModel,
    observations: Mapping[str, Any] | PathLike,
    num_traces: int = DEFAULT_FOCUS_TRACES,
    *,
    network: Network | None = None,
    seed: int | None = None,
    traces: Traces | None = None,
    rounds: int | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    checkpoint: Checkpoint | PathLike | None = None,
    progress: bool | None = WHEN_SLOW,
    architecture: Architecture | None = None,
    optimizer: Optimizer | None = None,
) -> Network:
    """Train a network for one observation, on rounds of simulations that come ever nearer to it.

    Its posterior for these data is sharper than `train` would give for as many runs, and it refuses any other data.
    Ctrl-C without a checkpoint ends the simulating, and returns what can be learned from the runs so far.

    Args:
        model: The simulator. It must make its controlled draws before its slow work.
        observations: One set of data, as `infer` takes it. Every run has its covariates.
        num_traces: How many runs of the simulator to spend, over all rounds.
        network: A network from `train`, or from `focus` on the same data, to start from. It is not changed.
        seed: One seed gives one network, whatever the number of workers.
        traces: Earlier simulations from the prior. They are learned from too, and take the place of the first round.
        rounds: By default there are four, or fewer if each would have under 250 runs.
        workers, executor: As for `simulate`.
        checkpoint: A file in which to keep the simulations and the networks, and from which to resume; or a
            `Checkpoint`, whose `stop_after` then counts rounds.
        progress, architecture, optimizer: As for `train`.

    Returns:
        A `Network`, for `infer` or `Network.infer` with these observations.

    Example:
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Uniform(0, 100), name="a"), 1), name="y")
        >>> network = pp.focus(model, {"y": 30}, 600, seed=0)
        >>> round(pp.infer(model, {"y": 30}, network=network, seed=0).mean("a")), network.focused_on
        (30, {'y': 30.0})
    """
    total, options = require_count("num_traces", num_traces), RunOptions.checked(seed, None, progress, checkpoint)
    if isinstance(observations, list | tuple):
        raise ArgumentError("focus is for one set of data. For a list of them, use train, or focus on each in turn.")
    target = Target(as_model(model), observations).for_supervised_work()
    num_rounds = (
        min(MOST_ROUNDS, max(1, total // FEWEST_TRACES_PER_ROUND))
        if rounds is None
        else require_count("rounds", rounds)
    )
    if total < 2 * num_rounds:
        raise ArgumentError(f"{total} simulations are too few for {num_rounds} rounds. Raise num_traces.")
    if not isinstance(traces, Traces | None):
        raise ArgumentError(f"traces must be Traces, from simulate or load, not {traces!r:.60}.")
    architecture = architecture_for(architecture, network)
    left_out = network.record.focus.left_out if network is not None and network.record.focus else 0.0
    if network is not None:
        network.record.require_data_in_focus(network, [target.data_shown_to(network)])
        network = copy.deepcopy(network)
        network.record = replace(network.record, focus=None)
    plan = _Plan(total, num_rounds, network, traces, architecture, optimizer or Optimizer(), left_out)
    with closing(Runner(target.model, workers, executor)) as runner:
        return _Rounds(target, runner, plan, options).run()


@dataclass(frozen=True)
class _Plan:
    """What a call of `focus` is to do, once its arguments are checked."""

    num_traces: int
    num_rounds: int
    start: Network | None
    earlier: Traces | None
    architecture: Architecture
    optimizer: Optimizer
    #: The share of its posterior that the rounds of a focused `start` left out.
    left_out_before: float

    def size_of(self, number: int) -> int:
        """The runs in a round, by its number from 0."""
        return self.num_traces * (number + 1) // self.num_rounds - self.num_traces * number // self.num_rounds

    def settings(self, target: Target, seed: int | None) -> dict[str, Any]:
        """What a checkpoint must have been made with."""
        return {
            "rounds": self.num_rounds,
            "num_traces": self.num_traces,
            "seed": seed,
            "the data": repr(sorted(target.observations.plain().items())),
            "the simulator's code": target.model.code_digest(),
            "the first network": NetworkFactory(self.architecture, self.start).fingerprint(),
            "the number of earlier traces": len(self.earlier or ()),
            **self.architecture.to_tree(),
            **asdict(self.optimizer),
        }


@dataclass
class _State:
    """All that a run has made, which is what its checkpoint holds."""

    seed: int
    #: The simulations of each round that has been learned from, and the batches so far of the one under way.
    rounds: list[Traces] = field(default_factory=list)
    batches: list[Traces] = field(default_factory=list)
    #: The network that guided each round after the prior's, and last of all the latest.
    networks: list[Network] = field(default_factory=list)
    #: The log threshold of each truncated prior that has been simulated from.
    thresholds: list[float] = field(default_factory=list)

    def to_tree(self) -> dict[str, Any]:
        parts: dict[str, Sequence[Traces | Network]] = {
            "rounds": self.rounds,
            "batches": [Traces.concatenate(self.batches)] if self.batches else [],
            "networks": self.networks,
        }
        return vars(self) | {key: [part.to_tree() for part in values] for key, values in parts.items()}

    @classmethod
    def from_tree(cls, tree: dict[str, Any], architecture: Architecture) -> Self:
        rounds, batches = (list(map(Traces.from_tree, tree[key])) for key in ("rounds", "batches"))
        networks = [Network.from_tree(network, architecture.encoders) for network in tree["networks"]]
        return cls(tree["seed"], rounds, batches, networks, list(tree["thresholds"]))


class _Rounds:
    """One call of `focus`. Every seed follows from the round and the position in it, so a resumed run goes on alike."""

    def __init__(self, target: Target, runner: Runner, plan: _Plan, options: RunOptions) -> None:
        self._target, self._runner, self._plan, self._options = target, runner, plan, options
        self._file = options.checkpoint and CheckpointFile(
            options.checkpoint, Origin(""), plan.settings(target, options.seed)
        )
        saved = self._file.read() if self._file else None
        self._state = (
            _State.from_tree(saved, plan.architecture) if saved else _State(seed_of(seed_sequence(options.seed)))
        )
        self._signals = DeferredSignals(catch_termination=self._file is not None)
        self._failures = FailureCount()

    def run(self) -> Network:
        state, checkpoint = self._state, self._options.checkpoint
        most_rounds = (checkpoint and checkpoint.stop_after) or self._plan.num_rounds
        try:
            self._begin()
            for _ in range(min(most_rounds, self._plan.num_rounds - len(state.rounds))):
                with self._signals, self._signals.interruptible():
                    self._runner.supervise(self._simulate_round)
                if not self._signals.received or self._would_lose_runs:
                    self._learn_round(is_cut_short=bool(self._signals.received))
                if self._signals.received:
                    break
        except Error as error:
            with suppress(Error):
                if self._would_lose_runs and not isinstance(error, ObservationError):
                    self._learn_round(is_cut_short=True)
                if state.rounds:
                    error.network = self._result()
                    error.add_note("The network from the runs so far is this error's attribute network.")
            raise
        finally:
            self._save()
            self._failures.warn()
        if self._signals.received:
            advice = f"The same call goes on from {self._file.path}." if self._file else "The best so far is kept."
            warn(f"Focusing was interrupted after {self._num_runs:,} of {self._plan.num_traces:,} runs. {advice}")
        if self._signals.received == signal.SIGTERM:
            raise SystemExit(128 + signal.SIGTERM)
        if not state.networks:
            raise KeyboardInterrupt
        return self._result()

    def _begin(self) -> None:
        """Learn from the earlier traces, or take the given network, to guide the first round. Say what is to come."""
        plan, state = self._plan, self._state
        if not state.networks and not state.batches:
            if plan.start is not None:
                self._require_same_simulator(plan.start.structure)
            if plan.earlier is not None:
                self._require_same_simulator(Structure.of(plan.earlier, plan.architecture.observed))
            if plan.start is not None:
                state.networks.append(plan.start)
            elif plan.earlier is not None:
                state.networks.append(self._train([plan.earlier], is_last=False))
        if len(state.rounds) < plan.num_rounds:
            self._runner.supervise(partial(self._runner.time_simulator, simulate_batch))
            self._runner.announce_if_long(plan.num_traces - self._num_runs, _WAY_OUT)

    def _require_same_simulator(self, earlier: Structure | None) -> None:
        """Raise if the earlier simulations had other priors or outputs, and warn if they came from other code."""
        if earlier is None:
            raise ArgumentError("The given network or traces have no record of the priors. Train on new simulations.")
        self._require_fitting_data(earlier)
        run = self._runner.supervise(partial(one_run, self._target, Prior(), earlier.stops))
        if run is not None and (changed := earlier.changed_priors(run.structure)):
            site, old_site = next(iter(changed.items()))
            raise InferenceError(
                f"The prior of {site.label!r} is {run.structure.describe_prior(site)}, and the given network or traces "
                f"have {earlier.describe_prior(old_site)}, so focus would mix the simulations of both. Give the "
                "simulator exactly that prior, or leave those out."
            )
        if same_fingerprints(self._fingerprint(), self._target.model.fingerprint()) is False:
            warn(
                "The simulator's code or constants have changed since the given network or traces were made. If its "
                "outputs have changed too, the posterior will be wrong: leave those out."
            )

    def _fingerprint(self) -> str | None:
        """That of the simulator; or else that of any earlier simulations which are not known to be from it."""
        current, plan = self._target.model.fingerprint(), self._plan
        earlier = [source.fingerprint for source in (plan.start, plan.earlier) if source is not None]
        return next((fingerprint for fingerprint in earlier if fingerprint != current), current)

    def _simulate_round(self) -> None:
        """Make the simulations that the round under way lacks."""
        state, number = self._state, len(self._state.rounds)
        span = range(sum(map(len, state.batches)), self._plan.size_of(number))
        title = f"Round {number + 1} of {self._plan.num_rounds}"
        expected_seconds = partial(self._runner.expected_seconds, len(span))
        with progress_bar(title, span.stop, self._options.progress, expected_seconds) as update:
            done = span.start
            try:
                for traces, failure in self._batches(span):
                    state.batches.append(traces)
                    self._failures.add(traces, failure)
                    if not state.networks and done < _RUNS_FOR_FIRST_LOOK <= done + len(traces):
                        self._take_first_look()
                    update(done := done + len(traces), "")
                    if self._file:
                        self._file.save_if_due(state.to_tree)
            except Restart:
                state.batches = []  # They were made under an assumption that has proved false.
                raise

    def _take_first_look(self) -> None:
        """Refuse wrong data before the round is spent, if the first few runs all have outputs of the same sizes."""
        structure = Structure.of(Traces.concatenate(self._state.batches), self._plan.architecture.observed)
        if structure and structure.draws and all(output.has_fixed_size for output in structure.outputs.values()):
            self._require_fitting_data(structure)

    def _batches(self, span: range) -> Iterator[Simulated]:
        """The simulations at these positions of the round: from the prior, or from its truncation if there is one."""
        state, seed, design = self._state, self._seed(_SIMULATION_STREAM), self._target.observations
        if not state.networks or not span:
            return simulate_spans(self._runner, [span], seed, job=partial(simulate_batch, design=design))
        candidates = self._candidates()
        if not state.thresholds:
            candidates.require_cheap(state.networks[-1].frozen())
        prior = TruncatedPrior.fit(state.networks[-1], candidates, self._seed(_THRESHOLD_STREAM))
        state.thresholds[len(state.networks) - 1 :] = [prior.log_threshold]
        chosen = prior.draw(candidates, span.stop, self._seed(_CANDIDATE_STREAM)).take(np.array(span))
        size = min(largest_batch(self._runner), self._runner.batch_size(span.stop))
        jobs = ((partial(simulate_draws, part, design), len(part)) for part in chosen.split(size))
        return self._runner.run_each(jobs, seed, first_index=span.start // size)

    def _learn_round(self, is_cut_short: bool) -> None:
        """Train on all simulations so far. The round counts as done unless training is interrupted."""
        state, plan = self._state, self._plan
        self._save()
        simulated = Traces.concatenate(state.batches)
        if not state.networks:
            self._require_fitting_data(Structure.of(simulated, plan.architecture.observed))
        is_last = is_cut_short or len(state.rounds) + 1 == plan.num_rounds
        network = self._train([*filter(None, [plan.earlier]), *state.rounds, simulated], is_last)
        if not network.finished:
            self._signals.received = signal.SIGINT
            if state.networks and _mean_loss(state.networks[-1], simulated) < _mean_loss(network, simulated):
                network = copy.deepcopy(state.networks[-1])
                network.finished = False
        if network.finished or not self._file:
            state.rounds.append(simulated)
            state.networks.append(network)
            state.batches = []

    def _train(self, parts: list[Traces], is_last: bool) -> Network:
        """Train on the simulations of several rounds, in an order that holds out the same ones each time.

        Unless a network was given, each is built anew, so that it scales its inputs to the region that matters now.
        """
        traces, plan, state = Traces.concatenate(parts), self._plan, self._state
        rng = np.random.default_rng(child_seed(seed_sequence(state.seed), _ORDER_STREAM))
        passes = min(_MOST_EARLY_PASSES, max(_FEWEST_EARLY_PASSES, _EARLY_TRACES_SEEN / len(traces)))
        lacks_noise_model = needs_deep_network(traces, plan.architecture)
        return train(
            traces.take(rng.random(len(traces)).argsort()),
            seed=int(self._seed(_TRAINING_STREAM).generate_state(1)[0]),
            progress=self._options.progress,
            architecture=plan.architecture,
            optimizer=plan.optimizer,
            passes=None if is_last and lacks_noise_model else passes,
            network=plan.start and state.networks[-1],
        )

    def _result(self) -> Network:
        """The latest network, marked as focused, with the check of what its rounds left out."""
        state, plan = self._state, self._plan
        network, data = copy.deepcopy(state.networks[-1]), self._target.data_shown_to(state.networks[-1])
        priors = [
            TruncatedPrior(guide, data, threshold)
            for guide, threshold in zip(state.networks[:-1], state.thresholds, strict=False)
        ]
        left_out = plan.left_out_before
        if priors:
            draws = self._runner.supervise(
                lambda: self._candidates().draw(network, self._seed(_THRESHOLD_STREAM), _DRAWS_FOR_CHECK)
            )
            left_out = max(left_out, *(prior.share_left_out(draws) for prior in priors))
        network.record = replace(network.record, focus=Focus(data.plain(), left_out))
        network.fingerprint = self._fingerprint()
        network.finished = sum(map(len, state.rounds)) == plan.num_traces and network.finished
        earlier_runs = len(plan.earlier or ()) if plan.start is None else plan.start.runs
        network.runs = None if earlier_runs is None else earlier_runs + sum(map(len, state.rounds))
        return network

    def _require_fitting_data(self, structure: Structure | None) -> None:
        """Raise unless there are data, and they are outputs of traces with this structure."""
        if structure is not None:
            require_fitting_outputs(structure, self._target.observations, list(structure.outputs))
            covariates = set(structure.covariates)
            if self._target.observations.given <= covariates and self._target.all_data().given <= covariates:
                raise ObservationError("focus needs data, and none were given or are written into the simulator.")

    def _candidates(self) -> Candidates:
        network = self._state.networks[-1]
        assert network.structure is not None
        return Candidates(self._target, self._runner, network.structure, self._target.data_shown_to(network))

    @property
    def _would_lose_runs(self) -> bool:
        """Whether the round under way has simulations that no checkpoint would keep."""
        return self._file is None and sum(int(batch.finished.sum()) for batch in self._state.batches) >= 2

    @property
    def _num_runs(self) -> int:
        return sum(map(len, (*self._state.rounds, *self._state.batches)))

    def _seed(self, stream: int) -> np.random.SeedSequence:
        """The seed that a stream has in the round under way."""
        return child_seed(child_seed(seed_sequence(self._state.seed), stream), len(self._state.rounds))

    def _save(self) -> None:
        if self._file and (self._state.networks or self._state.batches):
            self._file.save(self._state.to_tree())


@torch.no_grad()
def _mean_loss(network: Network, traces: Traces) -> float:
    """The mean of log p(draws) - log q(draws | outputs) over the first of some traces."""
    return log_ratios(network, possible(traces).split(_TRACES_FOR_COMPARISON)[0]).mean().item()
