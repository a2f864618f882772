"""A model with its data fixed, and the verbs on which every method is written.

Only a `Target` builds the handler that weights events, and only it runs the audit for shared state, so no method can
forget either. The verbs follow Gen's `generate`, `update` and `assess` (Cusumano-Towner et al., 2019).
"""

import copy
import hashlib
import uuid
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias, TypeVar, get_args

import numpy as np

from pyprob_like.arrays import Array, as_floats, detached, is_tensor
from pyprob_like.errors import (
    ArgumentError,
    InferenceError,
    NotDifferentiable,
    ObservationError,
    ReplayError,
    require_count,
    warn,
)
from pyprob_like.execution import AnyModel, Assumption, Batch, Restart, Simulator, as_model
from pyprob_like.inference.budget import Budget, Meter
from pyprob_like.inference.constraints import Constraints, NamedValues
from pyprob_like.inference.particles import Batches, Particles, PausedParticles, RunAheadParticles
from pyprob_like.inference.proposals import Proposal, ProposalState, as_proposal, combine_proposals
from pyprob_like.inference.run_statistics import RunStatistics
from pyprob_like.inference.updating import Change, GivenDraws, ReusedDraws, require_values_taken
from pyprob_like.inference.weighted_traces import Keep, Seed, WeightedTraces, as_generator, log_likelihood_ratio
from pyprob_like.inference.weighting import WeightingHandler
from pyprob_like.parallel import Job, Runner
from pyprob_like.reading import is_source, read_observations
from pyprob_like.storage import PathLike
from pyprob_like.text import listed, suggest
from pyprob_like.traces import LOOP, SAMPLE, Observations, Site, Traces
from pyprob_like.traces.comparison import first_difference
from pyprob_like.traces.labels import Labels
from pyprob_like.traces.observations import as_masked

if TYPE_CHECKING:
    from pyprob_like.inference.gradients import TensorDensity

T = TypeVar("T")

#: A network or another `Proposal`, a guide, or None for the prior.
AnyProposal: TypeAlias = Proposal | Callable[[Any], Any] | None
#: What becomes of the simulator's inline proposals. Meeting one that is assumed absent raises a `Restart`.
InlineMode: TypeAlias = Literal["ignored", "assumed absent", "used"]

#: An audit takes at least three executions, so auditing every step of a few chains would be far more than 1%.
_EXECUTIONS_BETWEEN_SPARSE_AUDITS = 300
#: `update` and `log_density` rely on the simulator to repeat itself. They run one execution twice in about this many.
_EXECUTIONS_BETWEEN_REPEATS = 100
#: Outside of a method, a call may well be repeated by hand. So many uses of one seed are taken for a loop.
_MOST_USES_OF_A_SEED = 20
#: Executions that are audited before a user's particles are opened.
_TRIAL_SIZE = 8
#: Executions that are tried in the search for written data, while they fail or are ruled out.
_MOST_TRIES_FOR_WRITTEN_DATA = 32


class Target:
    """A model with its data fixed: the unnormalised posterior p(draws, data), as something to run.

    Args:
        model: The simulator.
        observations: The data by name, as `infer` takes one set of them.

    Example:
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")
        >>> target = pp.Target(model, {"y": 2})
        >>> target.log_density({"mu": [0.0, 1.0]}).round(2)
        array([-3.84, -2.84])
    """

    def __init__(self, model: AnyModel, observations: Mapping[str, Any] | PathLike | None = None) -> None:
        self.model = as_model(model)
        data: Any = read_observations(observations, self.model) if is_source(observations) else observations
        self.observations = data if isinstance(data, Observations) else Observations({} if data is None else data)
        #: What its verbs have run so far, and the budget that they are charged to.
        self.statistics, self.meter = RunStatistics(), Meter.of(Budget())
        #: Whether the data are scored. If not, they are passed to the simulator, and only factors count in a weight.
        self.uses_likelihood = True
        #: Whether only about one batch in every few hundred executions is audited. Loops of small batches set this.
        self.audits_sparsely = False
        #: Addresses, as counts by prefix, after which executions are stopped as if they had finished.
        self.stops: Mapping[str, int] = {}
        #: The simulator's labels by name, if a run has shown them. They serve for a network that has recorded none.
        self.labels: Mapping[str, Labels] = {}
        self._id = uuid.uuid4().int
        self._is_supervised = self._softens = False
        self._inline: InlineMode = "ignored"
        self._with_written_data: Observations | None = None
        self._tensor_density: TensorDensity | None = None
        self._warned_of: set[str] = set()
        self._seed_uses: Counter[object] = Counter()
        #: For each verb, the sites that it has seen repeated, and the count of executions at its last repeat.
        self._repeats: dict[str, tuple[set[Site], int]] = {}

    def __repr__(self) -> str:
        return f"<Target of {self.model.name} given {listed(map(repr, self.observations))}>"

    # The verbs.

    def generate(
        self,
        n: int,
        *,
        proposal: AnyProposal = None,
        given: Mapping[str, Any] | None = None,
        seed: Seed = None,
        keep: Keep = "all",
        unconstrained: bool = False,
    ) -> WeightedTraces:
        """Run n executions with the data, and weight each by

            log w = Σ log p(y | ...) over the data  +  Σ factors
                    +  Σ [log p(x | ...) - log q(x | ...)] over the proposed draws  +  Σ log p(x | ...) over the given.

        The weight is zero for an execution that fails, does not emit exactly the values observed, or does not draw all
        that it is given. The mean of w estimates p(data), or p(given draws, data).

        Args:
            n: The number of executions.
            proposal: The q of controlled draws: a `Network`, a `Proposal` or a guide. By default it is the prior.
            given: Values for some draws, by name. Each is one value for all executions, or is laid out as
                `traces[name]` is, with a row for each. NaN or a masked entry leaves a draw free.
            seed: A number, or a NumPy generator to draw from.
            keep: "all" keeps what `update` needs, with every try of a marked rejection loop, which is then weighted as
                a plain loop. "accepted" leaves the rejected tries out, and corrects their weight. "values" also keeps
                only the accepted draws, the tags and any missing outputs.
            unconstrained: Whether `given` has coordinates, as for `log_density`. The weight then has their Jacobian.

        Returns:
            The n traces, with their `log_weights`.
        """
        n, rng, keep = require_count("n", n), self._generator(seed), _checked(keep, get_args(Keep))
        source = None if proposal is None else as_proposal(proposal, self.model).frozen()
        named = None if given is None else NamedValues(given, n, "given")
        eve_indices, unused, has_all = _new_eve_indices(n, rng), dict[str, Array](), list[bool]()

        def run(rows: range) -> WeightedTraces:
            batch, state = Batch(self.model, len(rows), rng), self._begin(source, len(rows))
            state = state if named is None else GivenDraws(batch, named, rows.start, state, unconstrained)
            # Unforeseen noise can shift a draw's count, and so change q. Only weights allow for that, and MH needs
            # the q by which `replay` scores.
            allows_other_q = self.uses_likelihood and keep != "all"
            speculates = named is None and (source is None or (source.allows_speculation and allows_other_q))
            with self._open(batch, state, None, keep != "all", has_proposal=source is not None) as handler:
                handler.run(partial(self._begin, source, len(rows)) if speculates else None)
                traces = self._finish(handler, keep)
            for name, is_unused in state.unused().items() if isinstance(state, GivenDraws) else ():
                unused.setdefault(name, np.zeros(n, dtype=bool))[rows] = is_unused
            has_all.append(isinstance(state, GivenDraws) and state.has_all)
            return traces

        traces = self._in_batches(n, run)
        traces.eve_indices, traces.is_raw = eve_indices, not all(has_all)
        self.statistics.times_proposed.update({site.label for site in traces.columns if site.kind == SAMPLE})
        for name, is_unused in unused.items():
            if traces.finished.any() and is_unused[traces.finished].all():
                raise self._never_drawn(name, "given", "no execution drew all of")
            traces.log_weights[is_unused] = -np.inf
        if source is not None and not self._is_supervised:
            self._warn_once("unused guide", partial(source.warn_if_unused, traces))
        self._tell_user(traces)
        return traces

    def update(
        self, traces: Traces, changes: Mapping[str, Any] | Change, *, seed: Seed = None
    ) -> tuple[WeightedTraces, Array]:
        """Run each trace again with some draws changed and the others kept, as a move of Metropolis-Hastings does.

        A draw that the old trace lacks comes from its prior, and one that is no longer reached is dropped. Those
        cancel in the acceptance ratio, as do missing outputs, which are drawn afresh. What remains is

            log r = log L(x') - log L(x)  +  Σ [log p(x' | ...) - log p(x | ...)] over the draws that both have,

        where L is the likelihood. Accept a change drawn from q with probability min(1, r q(x | x') / q(x' | x)).
        If L(x) is zero, r leaves out both likelihoods, so that the chain moves by its prior.

        Args:
            traces: The present traces. Any that this target did not make with keep="all" cost one more run.
            changes: New values by name, as for `given` in `generate`. NaN or a masked entry keeps the present value.
            seed: A number, or a NumPy generator to draw from.

        Returns:
            The changed traces, and log r with shape (n,).
        """
        rng = self._generator(seed)
        old = self._updatable(traces, rng)
        latents = old.latents(self.observations)
        log_ratio = np.zeros(len(old))

        def run(part: WeightedTraces, change: Change, rows: range) -> WeightedTraces:
            state = ReusedDraws(part, latents if part is old else part.latents(self.observations), change)
            constraints = None if change.cuts is None else Constraints(part, change.cuts)
            with self._open(Batch(self.model, len(part), rng), state, constraints, reused=Constraints(part)) as handler:
                handler.batch.run(handler)
                changed = self._finish(handler, "all")
            log_ratio[rows.start : rows.stop] = np.where(state.refused(), -np.inf, handler.log_ratio)
            return changed

        def run_by_name(named: NamedValues, rows: range) -> WeightedTraces:
            part = old if len(rows) == len(old) else old.take(rows)
            changed = run(part, Change.by_name(part.latents(self.observations), named, rows.start), rows)
            require_values_taken(changed, changed.latents(self.observations), named, rows.start)
            return changed

        if isinstance(changes, Change):
            new = self._supervised(partial(run, old, changes, range(len(old))))
            self.statistics.times_proposed.update({site.label for site in latents})
        else:
            named = self._checked_changes(changes, old)
            new = self._in_batches(len(old), partial(run_by_name, named))
            self.statistics.times_proposed.update(named.arrays.keys())
            self.audits_sparsely = True
            if repeated := self._traces_to_repeat("update", new):
                self.replay(new.take(repeated), seed=rng)
        new.log_weights, new.eve_indices = old.log_weights.copy(), old.eve_indices
        new.is_raw = True
        self._tell_user(new, mismatch_is_error=False)
        return new, log_ratio + log_likelihood_ratio(new, old)

    def log_density(self, values: Mapping[str, Any], *, unconstrained: bool = False) -> Any:
        """Evaluate log p(draws, data) = Σ log p(x | ...) + Σ log p(y | ...) + Σ factors, with one run for each point.

        Args:
            values: Every draw by name, those with control=False too, laid out as `traces[name]` is, with a row for
                each point. NaN or a masked entry stands for a draw that a point's branch does not make.
            unconstrained: Whether continuous draws are given by coordinates u that may be any real numbers: the log
                of a positive draw, the logit of one in an interval, and K - 1 logits for a Dirichlet. The result
                then includes log |dx/du|.

        Returns:
            Shape (points,). It is minus infinity outside a prior's support, where the simulator is not run further.
            If some value is a tensor that requires a gradient, so is the result. That needs `Model(fn, tensors=True)`.
        """
        if isinstance(values, Mapping) and any(is_tensor(value) and value.requires_grad for value in values.values()):
            return self._differentiable_log_density(values, unconstrained)
        named, rng = NamedValues(values, None, "values"), as_generator(None)

        def run(rows: range) -> WeightedTraces:
            batch = Batch(self.model, len(rows), rng)
            state = GivenDraws(batch, named, rows.start, None, unconstrained)
            traces = self._run(batch, state, "values")
            for name, is_unused in state.unused().items():
                if (points := np.flatnonzero(is_unused & traces.finished)).size:
                    raise self._never_drawn(name, "values", f"point {rows.start + points[0]} does not draw all of")
            return traces

        traces = self._in_batches(named.size, run)
        self.audits_sparsely = True
        for row in self._traces_to_repeat("log_density", traces):
            again = self._supervised(partial(run, range(row, row + 1)))
            if not np.isclose(again.log_weights[0], traces.log_weights[row], rtol=1e-5, atol=1e-5):
                raise InferenceError(
                    f"The simulator {self.model.name} gave two densities for the same draws. It has randomness that "
                    "bypasses sample, or it goes on from an output whose data are missing. Draw those through sample."
                )
        self._tell_user(traces, mismatch_is_error=False)
        return traces.log_weights

    def log_density_and_gradient(
        self, values: Mapping[str, Array], names: Collection[str]
    ) -> tuple[Array, dict[str, Array]]:
        """The unconstrained `log_density` and its gradient, for the inner loop of a method. Nothing is audited.

        Args:
            values: A float64 array for every draw, laid out as for `log_density`.
            names: The draws whose gradient is wanted.

        Returns:
            Shape (points,), with NaN where the simulator fails; and for each of the names, a gradient in the shape of
            its values.
        """
        log_density, gradients = self.tensor_density.with_gradient(values, names)
        self.record(RunStatistics(executions=len(log_density)))
        return log_density, gradients

    @contextmanager
    def particles(
        self,
        n: int,
        *,
        proposal: AnyProposal = None,
        retained: Traces | None = None,
        seed: Seed = None,
        keep: Keep = "all",
    ) -> Iterator[Particles]:
        """Open n paused executions, for SMC and its relatives. Use it in a `with` statement.

        Args:
            n: The number of particles. They are all in memory at once.
            proposal, seed, keep: As for `generate`.
            retained: One trace, for conditional SMC. Particle 0 follows it, and is weighted as if it had been proposed.

        Returns:
            The `Particles`, which have yet to take their first step.
        """
        n, rng, keep = require_count("n", n), self._generator(seed), _checked(keep, ("all", "values"))
        source = None if proposal is None else as_proposal(proposal, self.model).frozen()
        draws_at_start = source is not None and source.draws_at_start
        if retained is not None:
            retained = self._updatable(retained, rng)
            if len(retained) != 1:
                raise ArgumentError(f"retained is one trace, as traces.take([i]) gives, and not {len(retained):,}.")
            if draws_at_start:
                raise ArgumentError("A guide cannot be used with a retained trace. Write it as a subclass of Proposal.")
            if keep != "all":
                raise ArgumentError('Particles with a retained trace need keep="all".')
        if self.model.needs_trial and not self._is_supervised:
            # The caller's loop cannot be started over, so shared state had better show before it.
            Runner(self.model, 1).supervise(
                partial(self.for_supervised_work().generate, _TRIAL_SIZE, seed=as_generator(0))
            )

        def open_batch(size: int, constraints: Constraints | None, forking: bool) -> AbstractContextManager[Any]:
            state = self._begin(source, size, constraints)
            batch = Batch(self.model, size, rng, forking)
            return self._open(batch, state, constraints, keep != "all", source is not None, reused=constraints)

        arguments = (Batches(open_batch, self._finish), _new_eve_indices(n, rng), retained, keep)
        particles: Particles
        if self.model.can_fork(n) and not draws_at_start:
            particles = PausedParticles(*arguments)
        else:
            particles = RunAheadParticles(*arguments)
            particles.reruns_all = draws_at_start
        with self._without_restart(), particles:
            yield particles
        self.statistics.times_proposed.update(self.statistics.report.latents)
        self.statistics.resamplings = max(self.statistics.resamplings, particles.resamplings)
        self._tell_user(None)

    def replay(
        self, traces: Traces, *, proposal: Proposal | None = None, seed: Seed = None, check: bool = True
    ) -> WeightedTraces:
        """Run the simulator along recorded draws, and weight them as if `proposal` had drawn them.

        With `check`, the traces must have been made with keep="all", and a `ReplayError` is raised unless the simulator
        repeats them. Without it, whatever they lack is drawn afresh.
        """
        rng = self._generator(seed)

        def run(rows: range) -> WeightedTraces:
            constraints = Constraints(traces if len(rows) == len(traces) else _part(traces, rows))
            state = self._begin(proposal, len(rows), constraints)
            # With no proposal to score, a replay is there to find a program's noise, or to draw that afresh.
            reused = None if proposal is None else constraints
            return self._run(Batch(self.model, len(rows), rng), state, "all", constraints, check, reused=reused)

        eve_indices, replayed = _new_eve_indices(len(traces), rng), self._in_batches(len(traces), run)
        replayed.eve_indices = eve_indices
        return replayed

    # For `infer`, and the other functions that run a target under a `Runner` of their own.

    @property
    def tensor_density(self) -> "TensorDensity":
        """The log density on tensors. Raises `NotDifferentiable` if there is none, and only otherwise imports torch."""
        if self._tensor_density is None:
            if self.model.differentiable_program() is None:
                raise NotDifferentiable.because(
                    "its draws are not tensors. Write it in torch, as Model(fn, tensors=True)"
                )
            from pyprob_like.inference.gradients import TensorDensity

            data = self.all_data() if self.observations.labels else self.observations
            self._tensor_density = TensorDensity(self.model, Observations({n: data[n] for n in self.observations}))
        return self._tensor_density

    def for_supervised_work(self, meter: Meter | None = None) -> Self:
        """A copy with empty statistics, for a caller that reports those itself and starts over after a `Restart`."""
        target = copy.copy(self)
        target.statistics, target.meter = RunStatistics(), meter or Meter.of(Budget())
        target._is_supervised = True
        return target

    def unscored(self, stops: Mapping[str, int] | None = None) -> Self:
        """A view of this target that passes the data to the simulator, and takes their likelihood to be one.

        Its executions end at the addresses in `stops`, as `Structure.stops` gives them.
        """
        target = copy.copy(self)
        target.uses_likelihood, target.stops = False, stops or {}
        return target

    def softened(self) -> Self:
        """A view of this target in which an `Exact` output that misses its data has a low likelihood, and not none."""
        target = copy.copy(self)
        target._softens, target._id = True, self._id | 1 << 128
        return target

    def without(self, names: Collection[str]) -> Self:
        """A view of this target that has no data under these names."""
        target = copy.copy(self)
        target.observations = Observations({k: data for k, data in self.observations.items() if k not in names})
        target._with_written_data = target._tensor_density = None
        return target

    def job(self, work: "TargetJob[T]") -> Job[tuple[T, RunStatistics]]:
        """The `Job` that does some work with this target on any copy of its model, and gives its statistics too."""
        template = self.for_supervised_work()
        del template.model  # A worker has a copy of its own.
        template._tensor_density = None
        return partial(_run_job, work, template)

    def record(self, statistics: RunStatistics) -> None:
        """Count executions that have been run for this target, here or on a worker."""
        self.statistics.add(statistics)
        self.meter.spend(statistics.executions, statistics.stopped_before_outputs)

    def with_proposal(
        self,
        network: Proposal,
        guide: Proposal | None,
        work: Callable[["Target", Proposal], T],
        uses_inline: bool = True,
    ) -> T:
        """Call `work(target, proposal)`, with a proposal that tries a guide, inline proposals, and then a network.

        Few simulators have inline proposals, and allowing for them has a cost. So the work begins without them, and
        starts over on a fresh copy of this target if it meets one.
        """
        try:
            return work(self, self.prepare_proposal(network, guide, "assumed absent" if uses_inline else "ignored"))
        except Restart as restart:
            if restart.assumption is not Assumption.NO_INLINE_PROPOSALS:
                raise
        target = self.for_supervised_work(self.meter)
        return work(target, target.prepare_proposal(network, guide, "used"))

    def prepare_proposal(self, network: Proposal, guide: Proposal | None, inline: InlineMode) -> Proposal:
        """Put the proposal together, and do once what each of its batches would otherwise repeat."""
        self._inline = inline
        proposal = combine_proposals(network, guide, inline == "used")
        proposal.prepare(self.data_shown_to(proposal))
        return proposal

    def data_shown_to(self, proposal: Proposal) -> Observations:
        """The observations, and the data that are written into the simulator if this proposal may read them.

        Labelled data are in the order that the proposal has learned, if that is known. Weights allow for any other.
        """
        reads_others = any(name not in self.observations for name in proposal.names_read)
        shows_all = proposal.is_user_written or reads_others or self._inline == "used"
        return proposal.aligned(self.all_data() if shows_all else self.observations, self.labels)

    def names_read_by(self, proposal: Proposal) -> Collection[str]:
        """The names of the data on which a proposal's draws can depend."""
        return (*self.all_data(), *proposal.names_read) if proposal.is_user_written else proposal.names_read

    def all_data(self) -> Observations:
        """The observations, and under their other names the values that one execution passes to `observe`.

        Only proposals and plots see these, so the posterior is right even if other executions pass other values.
        Labelled data are in the order that this execution has.
        """
        if self._with_written_data is None:
            unscored, rng = self.for_supervised_work().unscored(), np.random.default_rng(0)
            written: dict[str, Any] = {}
            for _ in range(_MOST_TRIES_FOR_WRITTEN_DATA):
                trace = unscored.generate(1, seed=rng)
                self.meter.count_run()
                written |= self._written_in(trace)
                if trace.finished.all():
                    break
            self._with_written_data = Observations({**written, **self.observations}).aligned(trace.labels)
        return self._with_written_data

    # The one place where a batch gets its handler and its audit.

    def _begin(self, proposal: Proposal | None, size: int, constraints: Constraints | None = None) -> ProposalState:
        if proposal is None:
            return ProposalState()
        followed = None
        if constraints is not None and proposal.draws_at_start:
            followed = constraints.controlled_draws(self.observations.given)
        return proposal.begin(self.data_shown_to(proposal), size, self.uses_likelihood, followed)

    @contextmanager
    def _open(
        self,
        batch: Batch,
        state: ProposalState,
        constraints: Constraints | None,
        corrects_loops: bool = False,
        has_proposal: bool = False,
        reused: Constraints | None = None,
    ) -> Iterator[WeightingHandler]:
        """Open a batch with its weighting handler.

        `reused` has earlier traces. Where a call of `pp.run` comes before its trace's cut and has the same input as
        it had there, it gets the recorded result, and the external program is not run again.
        """
        with batch:
            records = None if reused is None else getattr(reused.traces, "program_runs", None)
            if reused is not None and records is not None and batch.programs is not None:
                batch.programs.reuse(records, reused.cuts)
            yield WeightingHandler(
                batch,
                self.observations,
                state,
                constraints,
                uses_likelihood=self.uses_likelihood,
                softens=self._softens,
                corrects_loops=corrects_loops and self.uses_likelihood,
                assumes_no_inline=has_proposal and self._inline == "assumed absent" and self.uses_likelihood,
                stops=self.stops,
            )

    def _finish(self, handler: WeightingHandler, keep: Keep, check: bool = False) -> WeightedTraces:
        """Audit a batch that has ended, and count it. With `check`, refuse one that has left its constraints."""
        batch, constraints, traces = handler.batch, handler.constraints, handler.finish(keep)
        if not self.audits_sparsely or batch.rng.random() * _EXECUTIONS_BETWEEN_SPARSE_AUDITS < batch.size or check:
            self.model.audit_batch(batch, traces.log_weights)
        if check and constraints and (difference := first_difference(constraints.traces, traces, constraints.cuts)):
            self.model.audit_failure(batch, difference.trace)
            raise ReplayError.at(difference.where)
        self.record(handler.statistics)
        traces.target_id = self._id if keep == "all" and self.uses_likelihood else None
        return traces

    def _run(
        self,
        batch: Batch,
        state: ProposalState,
        keep: Keep,
        constraints: Constraints | None = None,
        check: bool = False,
        reused: Constraints | None = None,
    ) -> WeightedTraces:
        with self._open(batch, state, constraints, keep != "all", reused=reused) as handler:
            batch.run(handler)
            return self._finish(handler, keep, check)

    def _in_batches(self, n: int, run: Callable[[range], WeightedTraces]) -> WeightedTraces:
        """Call `run` for each stretch of n executions that fits in a batch, and join the traces."""
        largest = self.model.limits.batch
        stretches = [range(start, min(n, start + largest)) for start in range(0, n, largest)]
        parts = self._supervised(lambda: list(map(run, stretches)))
        return parts[0] if len(parts) == 1 else WeightedTraces.concatenate(parts)

    def _supervised(self, work: Callable[[], T]) -> T:
        return work() if self._is_supervised else Runner(self.model, 1).supervise(work)

    @contextmanager
    def _without_restart(self) -> Iterator[None]:
        """Turn a `Restart` into an error, for a user's own loop that nothing can start over."""
        if self._is_supervised:
            yield
            return
        with Runner(self.model, 1).recovering():
            yield
            return
        raise InferenceError(
            f"These particles cannot be used, because the simulator {self.model.name} did not repeat itself. It is "
            "now run in a slower and safer way, so open new ones."
        )

    def _generator(self, seed: Seed) -> np.random.Generator:
        """The generator for a verb's seed. A loop that gives one number again and again gets a warning."""
        rng = as_generator(seed)
        if seed is not None and rng is not seed:
            self._seed_uses[seed] += 1
            if self._seed_uses[seed] == (2 if self._is_supervised else _MOST_USES_OF_A_SEED):
                warn(
                    f"The verbs of this target were given seed={seed} repeatedly, so their draws are not independent. "
                    "In a loop, give them all one NumPy generator, such as query.rng."
                )
        return rng

    def _updatable(self, traces: Traces, rng: np.random.Generator) -> WeightedTraces:
        """The traces with every distribution and with their likelihoods under this target, run again if need be."""
        if not isinstance(traces, Traces) or not len(traces):
            raise ArgumentError(f"Traces are needed here, such as generate gives, and not {traces!r:.60}.")
        if isinstance(traces, WeightedTraces) and traces.target_id == self._id:
            return traces
        weighted = traces if isinstance(traces, WeightedTraces) else WeightedTraces.of(traces, np.zeros(len(traces)))
        replayed = self.replay(traces, seed=rng, check=False)
        if _has_marked_loop(replayed) and not _has_marked_loop(traces):
            raise ArgumentError(
                "These traces lack the rejected tries of a marked rejection loop, without which they cannot be moved. "
                'Take them from a verb of a target, with keep="all".'
            )
        replayed.log_weights, replayed.eve_indices = weighted.log_weights, weighted.eve_indices
        return replayed

    def _differentiable_log_density(self, values: Mapping[str, Any], unconstrained: bool) -> Any:
        """The log density as a tensor. The same call on arrays checks the values, and vouches for the result."""
        arrays = detached(dict(values))
        density, expected = self.tensor_density, self.log_density(arrays, unconstrained=unconstrained)
        tensors = {name: value if is_tensor(value) else as_floats(value) for name, value in values.items()}
        self.record(RunStatistics(executions=len(expected)))
        return density.checked(tensors, unconstrained, expected)

    def _checked_changes(self, changes: Mapping[str, Any], traces: WeightedTraces) -> NamedValues:
        named, latents = NamedValues(changes, len(traces), "changes"), traces.latents(self.observations)
        for name in named.arrays.keys() - {site.label for site in latents}:
            raise self._never_drawn(name, "changes", "no trace has")
        for name in named.arrays:
            named.require_no_excess([site for site in latents if site.label == name])
        for site in traces.columns:
            if site.label in named.arrays and site.kind != SAMPLE:
                raise ArgumentError(f"{site} has the name of a draw, so values under that name are ambiguous.")
        return named

    def _traces_to_repeat(self, verb: str, traces: Traces) -> list[int]:
        """Choose traces to run again, to find hidden randomness: one for each new site, and one now and then."""
        sites, executions_at_last = self._repeats.get(verb, (set(), 0))
        chosen, finished = set(), traces.finished
        for site in traces.columns.keys() - sites:
            visitors = traces.columns[site].traces
            if finished[visitors].any():
                chosen.add(int(visitors[finished[visitors]][0]))
                sites.add(site)
        if self.statistics.executions >= executions_at_last + _EXECUTIONS_BETWEEN_REPEATS:
            chosen.update(np.flatnonzero(finished)[-1:].tolist())
        self._repeats[verb] = sites, self.statistics.executions if chosen else executions_at_last
        return sorted(chosen)

    def _written_in(self, trace: WeightedTraces) -> dict[str, Any]:
        """The values that one execution has passed to `observe`, by name."""
        assert trace.journal is not None
        written: dict[str, list[Any]] = {}
        for events, answers in trace.journal.groups():
            if events.site.is_observed(()) and events.values is not None and answers is not None:
                written.setdefault(events.site.label, []).append(as_masked(events.values[0]))
        return {name: values if len(values) > 1 else values[0] for name, values in written.items()}

    def _never_drawn(self, name: str, argument: str, problem: str) -> ArgumentError:
        latents = sorted(self.statistics.report.latents - self.observations.given)
        hint = " Use NaN for a draw that is not made." if name in latents else suggest(name, latents)
        return ArgumentError(
            f"In {argument}, {problem} {name!r}.{hint} The simulator's latent draws are {listed(map(repr, latents))}."
        )

    def _tell_user(self, traces: Traces | None, mismatch_is_error: bool = True) -> None:
        """Raise or warn, once for each cause, as `infer` would. In supervised work, the caller does that."""
        report = self.statistics.report
        if self._is_supervised:
            return
        if traces.finished.any() if traces is not None else any(output.counts for output in report.outputs.values()):
            report.check_spelling(self.observations)
            try:
                report.check(self.observations)
            except ObservationError as error:
                if mismatch_is_error:
                    raise
                self._warn_once("mismatch", partial(warn, str(error)))
        if self.statistics.failures:
            self._warn_once("failures", self.statistics.warn_of_failures)
        if self.statistics.subclass_use.problem(report.latents):
            self._warn_once("unused proposal", self.statistics.warn_of_unused_proposal)
        if report.without_data - report.written:
            self._warn_once("unused outputs", report.warn_of_unused_outputs)

    def _warn_once(self, cause: str, give_warning: Callable[[], None]) -> None:
        if cause not in self._warned_of:
            self._warned_of.add(cause)
            give_warning()


#: Runs one batch, given a target, a number of executions and a generator. It is sent to workers, so it must pickle.
TargetJob: TypeAlias = Callable[[Target, int, np.random.Generator], T]


def _run_job(
    work: TargetJob[T], template: Target, model: Simulator, size: int, rng: np.random.Generator
) -> tuple[T, RunStatistics]:
    target = template.for_supervised_work()
    target.model = model
    return work(target, size, rng), target.statistics


def _has_marked_loop(traces: Traces) -> bool:
    return any(site.kind == LOOP for site in traces.columns)


def _part(traces: Traces, rows: range) -> Traces:
    return traces.take(np.arange(rows.start, rows.stop))


def _checked(keep: Keep, allowed: Collection[str]) -> Keep:
    if keep not in allowed:
        raise ArgumentError(f"keep must be one of {listed(map(repr, allowed))}, not {keep!r}.")
    return keep


def _new_eve_indices(n: int, rng: np.random.Generator) -> Array:
    """Numbers for n new executions. They follow from the generator's state, so only a repeat of these shares them."""
    digest = hashlib.blake2b(repr(rng.bit_generator.state).encode(), digest_size=7).digest()
    return int.from_bytes(digest) + np.arange(n)
