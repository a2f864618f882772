"""From observations to posteriors."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, overload

import numpy as np

from pyprob_like.errors import (
    ArgumentError,
    InferenceError,
    ObservationError,
    SimulatorError,
    listed,
    require_count,
    warn,
)
from pyprob_like.execution import Runner, Simulator, as_model, child_seed, seed_sequence, supervise
from pyprob_like.execution.failures import warn_of_failures
from pyprob_like.inference.importance import ImportanceSampling, Weighted
from pyprob_like.inference.posterior import Posterior
from pyprob_like.inference.proposal import Prior, Proposal
from pyprob_like.inference.tally import Tally
from pyprob_like.inference.trust import Diagnostics
from pyprob_like.inference.weights import Weights
from pyprob_like.inference.written_data import with_written_data
from pyprob_like.progress import progress_bar
from pyprob_like.traces import Observations, Traces

METHODS = ("auto", "is", "lw")


@overload
def infer(
    model: Simulator | Callable[[], Any],
    observations: Mapping[str, Any] | None = None,
    *,
    network: Proposal | None = None,
    method: str = "auto",
    num_samples: int = 10_000,
    seed: int | None = None,
    workers: int = 1,
    progress: bool | None = False,
) -> Posterior: ...


@overload
def infer(
    model: Simulator | Callable[[], Any],
    observations: Sequence[Mapping[str, Any]],
    *,
    network: Proposal | None = None,
    method: str = "auto",
    num_samples: int = 10_000,
    seed: int | None = None,
    workers: int = 1,
    progress: bool | None = False,
) -> list[Posterior]: ...


def infer(
    model: Simulator | Callable[[], Any],
    observations: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    *,
    network: Proposal | None = None,
    method: str = "auto",
    num_samples: int = 10_000,
    seed: int | None = None,
    workers: int = 1,
    progress: bool | None = False,
) -> Posterior | list[Posterior]:
    """The posterior given some observations, or a list of posteriors for a list of them.

    Args:
        model: The simulator.
        observations: Values by name. A name that is reached several times takes a sequence, in order.
            `None` or a masked entry is a missing value.
        network: A trained `Network`.
        method: "lw" weights draws from the prior, "is" weights draws from the network, and "auto" uses the network
            if there is one.
        num_samples: Executions for each posterior.
        seed: One seed gives one result, whatever the number of workers.
        workers: Processes that run the simulator.
        progress: Whether to show a bar on standard error. `None` shows one in a terminal or a notebook.
    """
    simulator, total, root = as_model(model), require_count("num_samples", num_samples), seed_sequence(seed)
    method, proposal = _choose(method, network)
    many = isinstance(observations, list | tuple)
    given: Any = observations if many else [{} if observations is None else observations]
    queries = []
    for index, data in enumerate(given):
        with _naming(index if many else None):
            queries.append(Observations(data))

    def work(runner: Runner) -> list[Posterior]:
        posteriors: list[Posterior] = []
        with progress_bar("Sampling", total * len(queries), progress) as update:
            for index, query in enumerate(queries):
                with _naming(index if many else None) as prefix:
                    run = _Run(query)
                    for batch in _batches(runner, query, proposal, total, child_seed(root, index)):
                        run.add(batch)
                        update(index * total + run.size, "")
                    posteriors.append(run.posterior(method, root, prefix))
        return posteriors

    posteriors = supervise(simulator, workers, work)
    return posteriors if many else posteriors[0]


def _choose(method: str, network: Proposal | None) -> tuple[str, Proposal]:
    if method not in METHODS:
        raise ArgumentError(f"method must be one of {listed(map(repr, METHODS))}, not {method!r}.")
    if network is not None and not isinstance(network, Proposal):
        raise ArgumentError(f"network must be a Network, from train or load, not {network!r:.60}.")
    if method == "is" and network is None:
        raise ArgumentError('The method "is" needs a network. Train one, or use "lw".')
    return ("lw", Prior()) if network is None or method == "lw" else ("is", network)


@contextmanager
def _naming(index: int | None) -> Iterator[str]:
    """Say which item of a list of observations an error is about. Yields the same words for warnings."""
    prefix = "" if index is None else f"observations[{index}]: "
    try:
        yield prefix
    except (ObservationError, InferenceError, SimulatorError) as error:
        error.args = (f"{prefix}{error}",)
        raise


def _batches(
    runner: Runner, observations: Observations, proposal: Proposal, total: int, seed: np.random.SeedSequence
) -> Iterator[Weighted]:
    shown = observations
    if any(name not in observations for name in proposal.observed):
        shown = with_written_data(runner.model, observations, np.random.default_rng(seed))
    return runner.map(ImportanceSampling(observations, proposal, shown), total, seed)


class _Run:
    """The batches of one query, as they arrive."""

    def __init__(self, observations: Observations) -> None:
        self.size = 0
        self._observations = observations
        self._batches: list[Weighted] = []
        self._tally = Tally()

    def add(self, batch: Weighted) -> None:
        self._batches.append(batch)
        self._tally.add(batch.tally)
        self.size += len(batch.traces)
        if batch.traces.finished.any():
            self._tally.check_spelling(self._observations)

    def posterior(self, method: str, root: np.random.SeedSequence, prefix: str) -> Posterior:
        """Join the batches, after raising or warning of whatever the user must know."""
        traces = Traces.concatenate([batch.traces for batch in self._batches])
        log_weights = np.concatenate([batch.log_weights for batch in self._batches])
        first_failure = next(filter(None, (batch.first_failure for batch in self._batches)), None)
        if traces.failures == self.size:
            raise SimulatorError(f"All {self.size:,} executions failed. The first of them:\n{first_failure}")
        warn_of_failures(traces.failures, self.size, first_failure)
        try:
            if not traces.finished.any():
                raise self._tally.all_zero(self.size)
            self._tally.check(self._observations)
        except (ObservationError, InferenceError) as error:
            if method == "is":
                error.args = (f'{error} If the data are right, the network has missed them: try the method "lw".',)
            raise
        self._tally.warn_of_unused_outputs()
        unknown = dict(sum((batch.unknown_sites for batch in self._batches), Counter[str]()))
        if unknown:
            warn(
                f"{prefix}The network has never seen {len(unknown)} of the simulator's sites "
                f"({listed(map(repr, unknown))}), so their {sum(unknown.values()):,} draws came from the prior. "
                "The weights allow for that. If the network was trained on another model, train a new one."
            )
        weights = Weights(log_weights)
        seed = int(np.asarray(root.entropy).item())
        diagnostics = Diagnostics.of_importance_sampling(method, weights, traces.failures, unknown, seed)
        if diagnostics.concerns:
            warn(prefix + diagnostics.verdict)
        return Posterior(traces, weights, diagnostics, self._observations.plain())
