"""A method of inference, and the query that it answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pyprob_like.arrays import Array, stack_values
from pyprob_like.errors import ArgumentError, InferenceError, ObservationError, require_count
from pyprob_like.execution import all_failed
from pyprob_like.inference.budget import Meter
from pyprob_like.inference.proposals import Proposal
from pyprob_like.inference.results import FEWEST_DRAWS, Diagnostics, Posterior, judge_chains, unresolved_branch
from pyprob_like.inference.results.diagnostics import ess_shortfall
from pyprob_like.inference.run_statistics import ObservationReport, RunStatistics
from pyprob_like.inference.target import Target, TargetJob
from pyprob_like.inference.weighted_traces import WeightedTraces
from pyprob_like.inference.weights import Weights
from pyprob_like.parallel import Runner, child_seed
from pyprob_like.text import listed
from pyprob_like.traces import Traces

T = TypeVar("T")

#: Chains that share a start agree even if there is a mode that they cannot reach. So many starts are enough.
FEWEST_STARTS = 8
#: The stream of a query's seed from which `Query.rng` draws. Those of its batches are numbered from 0.
_RNG_STREAM = 2**32 - 2


class NothingPossible(InferenceError):
    """A method found no execution of non-zero weight."""


class Method(ABC):
    """A way to answer a query. To add one, subclass this, write `run`, and give an instance as `infer(method=...)`.

    Attributes:
        name: What `posterior.method` gives. By default it is the name of the class.
        advice: What the verdict tells the user to do when a posterior by this method is not reliable.

    Example:
        >>> class Weighting(pp.Method):
        ...     name, advice = "plain weighting", "Draw more samples."
        ...     def run(self, query):
        ...         return query.weighted_posterior(query.target.generate(query.num_samples, seed=query.rng))
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")
        >>> posterior = pp.infer(model, {"y": 2}, method=Weighting(), seed=0)
        >>> posterior.method, posterior.reliable
        ('plain weighting', True)
    """

    name = ""
    advice = "Draw more samples."

    @abstractmethod
    def run(self, query: "Query") -> Posterior:
        """Answer one query with the verbs of `query.target`.

        `infer` calls it again from the start if the simulator turns out to need a slower mode, so it must keep no
        state between calls, and must let exceptions pass.

        Args:
            query: The target, the proposal, and how much is wanted.

        Returns:
            What `query.weighted_posterior` or `query.chain_posterior` gives.
        """

    # The rest tells `infer` how to prepare for the methods of this package.

    #: Whether the query's proposal includes the network and the guide, and the simulator's inline proposals.
    uses_proposal = uses_inline_proposals = True
    uses_chains = True
    #: Whether it begins with `num_samples` of importance sampling, which a list of queries can draw in shared batches.
    begins_with_importance_sampling = False
    #: Whether it ends by itself when no `target_ess` is set, and so needs no default budget.
    ends_by_itself = False
    #: Is added to the error when no execution fits the data.
    mismatch_hint = ""

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = cls.__name__

    @property
    def title(self) -> str:
        """The method's name in a sentence."""
        return self.name

    def explain_zero_weights(self, report: ObservationReport, total: int) -> str:
        """The error's text for a run in which the data have ruled out every execution."""
        return report.explain_zero_weights(total)


@dataclass(frozen=True)
class Query:
    """One posterior that `infer` has been asked for, as a `Method` gets it.

    Attributes:
        target: The model with these data.
        proposal: The guide, the inline proposals and the network in one, or else the prior. Give it to the verbs.
        num_samples, target_ess, chains: As `infer` got them.
        rng: A NumPy generator that follows from the seed. Draw from it, and give it to the verbs as their `seed`.

    Example:
        >>> class OnWorkers(pp.Method):
        ...     def run(self, query):
        ...         batches = query.map(lambda target, size, rng: target.generate(size, seed=rng), query.num_samples)
        ...         return query.weighted_posterior(pp.WeightedTraces.concatenate(list(batches)))
        >>> len(pp.infer(lambda: pp.sample(Normal(0, 1)), method=OnWorkers(), num_samples=3000))
        3000
    """

    method: Method
    target: Target
    proposal: Proposal
    num_samples: int
    target_ess: float | None
    chains: int | None
    seed: np.random.SeedSequence
    runner: Runner
    meter: Meter
    #: Takes the share of the samples that have been drawn, and a note.
    show_progress: Callable[[float, str], None]
    #: Whether to use the whole budget even when it will plainly not be enough. That is for one that the user has set.
    spends_whole_budget: bool = False
    #: Whether another method stands by, so that a target ESS which is out of reach is soon given up.
    has_fallback: bool = False
    #: Whether to draw more than `num_samples` for as long as the weights fail, and may yet pass within the budget.
    goes_on_until_reliable: bool = False
    #: The samples of importance sampling, if they have been drawn along with those of other queries.
    presampled: tuple[WeightedTraces, RunStatistics] | None = None

    @cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(child_seed(self.seed, _RNG_STREAM))

    def can_afford(self, executions: int) -> bool:
        """Ask the budget, which every verb is charged to but none enforces.

        Args:
            executions: The runs of the simulator that the next step would take.

        Returns:
            Whether so many are left, and any time.
        """
        self.meter.has_run_out = not self.meter.allows(executions)
        return not self.meter.has_run_out

    def map(self, job: TargetJob[T], total: int, batch_size: int | None = None) -> Iterator[T]:
        """Run executions in seeded batches, on the workers or the executor if `infer` was given any.

        Args:
            job: A function `job(target, size, rng)` that runs one batch. It must not refer to the query.
            total: The sum of the sizes.
            batch_size: The size of each. By default it suits the simulator.

        Returns:
            The results of the job in order. They do not depend on the number of workers.
        """
        batch_size = None if batch_size is None else require_count("batch_size", batch_size)
        return self.map_with_seed(job, require_count("total", total), self._map_seeds.spawn(1)[0], batch_size)

    def weighted_posterior(self, traces: WeightedTraces, *, judges_branches: bool = True) -> Posterior:
        """Judge importance weights or particles by their effective sample size and their Pareto k.

        Args:
            traces: Properly weighted traces. Those that descend from one execution count as one sample.
            judges_branches: Whether each value of a discrete draw must have effective samples of its own, if it may
                hold much of the posterior. That has no meaning after resampling, and is then left out.

        Returns:
            The posterior, whose evidence is the mean weight.
        """
        statistics, hint = self.target.statistics, self.method.mismatch_hint
        if not isinstance(traces, WeightedTraces) or not len(traces):
            raise ArgumentError(f"weighted_posterior takes the WeightedTraces of a target, not {traces!r:.60}.")
        if traces.failures == len(traces):
            raise all_failed(statistics.executions, statistics.first_failure)
        if not traces.finished.any():
            raise NothingPossible(self.method.explain_zero_weights(statistics.report, len(traces)) + hint)
        try:
            if not statistics.stopped:
                statistics.report.check(self.target.observations)
        except ObservationError as error:
            statistics.warn_of_failures()
            raise ObservationError(f"{error}{hint}") from None
        weights = Weights(traces.log_weights)
        diagnostics = Diagnostics.of_weights(self.method.name, weights, traces.eve_indices, self.target_ess)
        traces = self._values_only(traces)
        judges_branches &= not (diagnostics.concerns or statistics.resamplings)
        if judges_branches and (concern := unresolved_branch(traces, weights, self.target.observations)):
            diagnostics = diagnostics.with_concern(concern)
        return self._posterior(traces, replace(diagnostics, resamplings=statistics.resamplings))

    def chain_posterior(self, states: Sequence[WeightedTraces], num_samples: int | None = None) -> Posterior:
        """Judge Markov chains by their R-hat, and by their bulk and tail effective sample sizes.

        Args:
            states: For each step after warm-up, in order, a trace for each chain. Their weights are ignored.
            num_samples: Keep only the first so many samples. By default all are kept.

        Returns:
            The posterior, whose samples have equal weights. It has no evidence.
        """
        is_list = isinstance(states, Sequence) and all(isinstance(state, WeightedTraces) for state in states)
        if is_list and not states and self.meter.has_run_out:
            raise InferenceError("The budget ran out before the chains had a state to keep. Raise it.")
        if not is_list or len({len(state) for state in states}) != 1 or not len(states[0]):
            raise ArgumentError("chain_posterior takes a list with, for each step, WeightedTraces of the same length.")
        if len(states) > 1 and states[-1].is_raw:
            raise ArgumentError(
                "These states are just as a verb gave them, and so are no steps of chains. Choose among proposals "
                "with accept or resample, give generate every draw of each state, or give weighted traces to "
                "weighted_posterior."
            )
        chains, traces = len(states[0]), WeightedTraces.concatenate(list(map(self._values_only, states)))
        posterior = self.posterior_of_chains(traces, chains, num_samples)
        diagnostics = posterior.diagnostics
        if (starts := len(np.unique(states[0].eve_indices))) < min(chains, FEWEST_STARTS):
            diagnostics = diagnostics.with_concern(
                f"its {chains} chains share {starts} starts, so they could agree and still miss a mode"
            )
        if len(states) >= FEWEST_DRAWS and (unproposed := self._unproposed(traces, len(states))):
            diagnostics = diagnostics.with_concern(
                f"its chains never tried another value of {listed(map(repr, unproposed))}"
            )
        posterior.diagnostics = diagnostics
        return posterior

    # For the methods of this package.

    def thinned(self, posterior: Posterior) -> Posterior:
        """A weighted posterior with no more than `num_samples`, unless a target ESS has set their number."""
        if self.target_ess is not None or len(posterior) <= self.num_samples:
            return posterior
        rows, log_weights = Weights(posterior.log_weights).thin(self.num_samples, self.rng)
        traces, diagnostics = posterior.traces.copies(rows), posterior.diagnostics
        traces.log_weights = log_weights
        ess = min(diagnostics.ess, Weights(log_weights).ess)
        if not diagnostics.concerns and (shortfall := ess_shortfall(ess, len(rows), None)):
            diagnostics = diagnostics.with_concern(shortfall)
        return self._posterior(traces, replace(diagnostics, num_samples=len(rows), ess=ess))

    def posterior_of_chains(
        self, traces: WeightedTraces, chains: int, num_samples: int | None, thins: bool = False
    ) -> Posterior:
        """Judge chains from their values alone. The traces are in the order of the steps, with one for each chain.

        The first `num_samples` are kept, or with `thins` those of evenly spaced steps.
        """
        statistics, is_possible = self.target.statistics, traces.log_likelihood > -np.inf
        if not is_possible.any():
            if traces.finished.any():
                statistics.report.check(self.target.observations)
            raise NothingPossible(statistics.report.explain_no_start(statistics.executions))
        statistics.report.check_covariates(self.target.observations)
        size = len(traces) if num_samples is None else min(len(traces), require_count("num_samples", num_samples))
        convergence = judge_chains(traces, chains, self.target.observations)
        diagnostics = Diagnostics.of_chains(
            self.method.name, convergence, size, chains, len(traces) // chains, self.target_ess
        )
        if not is_possible.all():
            diagnostics = diagnostics.with_concern("some of its samples are traces that the data rule out")
        rows = np.arange(size)
        if thins:
            steps = np.linspace(0, len(traces) // chains - 1, -(-size // chains)).round().astype(int)
            rows = steps[rows // chains] * chains + rows % chains
        samples = WeightedTraces.of(_restacked(traces.take(rows)), np.zeros(size))
        samples.eve_indices = np.arange(size) % chains
        return self._posterior(samples, diagnostics)

    def map_with_seed(
        self, job: TargetJob[T], total: int, seed: np.random.SeedSequence, batch_size: int | None = None
    ) -> Iterator[T]:
        """As `map`, with a chosen stream of the seed."""
        return self._recorded(self.runner.map(self.target.job(job), total, seed, batch_size))

    def run_each(self, jobs: Iterable[tuple[TargetJob[T], int]], seed: np.random.SeedSequence) -> Iterator[T]:
        """The result of each job on one batch of its own size, in order."""
        return self._recorded(self.runner.run_each(((self.target.job(job), size) for job, size in jobs), seed))

    @contextmanager
    def interruptible(self, results: Sized) -> Iterator[None]:
        """If there are `results` by then, Ctrl-C ends only the block, and leaves no budget for more work."""
        try:
            yield
        except KeyboardInterrupt:
            if not len(results):
                raise
            self.runner.abort()
            self.meter.interrupt()

    def subquery(self, **changes: Any) -> "Query":
        """This query with some changes. Its executions are charged to the budget, but left out of the statistics."""
        return replace(self, target=self.target.for_supervised_work(self.target.meter), **changes)

    @cached_property
    def _map_seeds(self) -> np.random.SeedSequence:
        """Each call of `map` spawns a new stream from this."""
        return child_seed(self.seed, _RNG_STREAM)

    def _recorded(self, results: Iterable[tuple[T, RunStatistics]]) -> Iterator[T]:
        for result, statistics in results:
            self.target.record(statistics)
            yield result

    def _unproposed(self, traces: WeightedTraces, steps: int) -> list[str]:
        """The discrete draws that have one value in all samples, and that hardly any step has tried to change."""
        times_proposed = self.target.statistics.times_proposed
        return [
            site.label
            for site, column in traces.latents(self.target.observations).items()
            if column.values.dtype.kind != "f" and (column.values == column.values[0]).all()
            if len(column.traces) >= len(traces) and times_proposed[site.label] <= max(1, steps // 20)
        ]

    def _values_only(self, traces: WeightedTraces) -> WeightedTraces:
        has_priors = traces.target_id is not None or any(column.prior for column in traces.columns.values())
        return traces.values_only(self.target.statistics.report.imputed) if has_priors else traces

    def _posterior(self, traces: WeightedTraces, diagnostics: Diagnostics) -> Posterior:
        statistics = self.target.statistics
        diagnostics = replace(
            diagnostics,
            failures=statistics.failures,
            unknown_sites=dict(statistics.unknown_sites),
            title=self.method.title,
            advice=f"Its budget ran out: raise that. {self.method.advice}"
            if self.meter.has_run_out
            else self.method.advice,
        )
        data = self.target.observations
        return Posterior(
            traces, diagnostics, data.plain(), self.target.model, statistics.report.covariates, data.labels
        )


def _restacked(traces: Traces) -> Traces:
    """Values are kept as objects once any is not a number. The proposals that had those may all have been refused."""

    def restack(values: Array) -> Array:
        return stack_values(list(values)) if values.dtype == object else values

    columns = {site: replace(column, values=restack(column.values)) for site, column in traces.columns.items()}
    return Traces(columns, traces.endings, restack(traces.returned), traces.model)
