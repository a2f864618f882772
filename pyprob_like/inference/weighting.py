"""The weighting handler, which answers every event of a batch and keeps each execution's weight.

`Target` builds one for each batch. It hands outputs to its `Conditioner`, which matches them with the observations and
scores them, and hands draws to a proposal.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from pyprob_like.arrays import Array, object_array
from pyprob_like.distributions.base import LARGEST_COUNT
from pyprob_like.distributions.exact import Exact
from pyprob_like.distributions.foreign import Foreign
from pyprob_like.errors import InferenceError, NoLikelihood, ObservationError, SimulatorError
from pyprob_like.execution import Assumption, Batch, Counters, Events, KnownOutput, Restart, Step, answer_from_prior
from pyprob_like.execution.covariates import GivenCovariates
from pyprob_like.inference.constraints import Constraints, FixedValues
from pyprob_like.inference.proposals import ProposalState, RejectionLoops, RewindableState, from_prior, speculative
from pyprob_like.inference.run_statistics import EmittedValues, ImpossibleValue, ObservationReport, RunStatistics
from pyprob_like.inference.weighted_traces import Keep, WeightedTraces
from pyprob_like.primitives import Head
from pyprob_like.traces import COVARIATE, FACTOR, LOOP, OBSERVE, SAMPLE, TAG, TRY, Ending, Observations, Site, Traces
from pyprob_like.traces.labels import merge_labels_by_name
from pyprob_like.traces.observations import UNDEFINED, require_censored, require_defined, undefined_to_nan
from pyprob_like.traces.sites import POWER_PREFIX
from pyprob_like.traces.structure import ConstantParameters, merge_constants
from pyprob_like.traces.tries import without_undone_tries

#: Speculation begins with so many executions that pause at every draw, and each later wave is so many times as large.
_FIRST_WAVE, _WAVE_GROWTH = 2, 4
#: It does not pay in a smaller batch than this.
_FEWEST_TO_SPECULATE = 8
#: After each wave, the forecast learns from at most so many executions that it failed to foresee.
_MOST_LEARNED_FROM = 4


class WeightingHandler:
    """The controller of one batch under inference. For each execution so far it has, with shape (size,):

        log_likelihood = Σ log p(y | ...) over the data  +  Σ factors
        log_ratio = Σ [log p(x | ...) - log q(x | ...)] over the draws

    Args:
        batch: The executions.
        observations: The data.
        proposal: Answers the controlled draws.
        constraints: Values for draws and for missing outputs. Draws are scored as if they had been proposed. If the
            proposal answers uncontrolled draws too, then only missing outputs take them.
        uses_likelihood: Without it, only the factors count in a weight.
        softens: Whether an `Exact` output that misses its data has a low likelihood, in place of none.
        corrects_loops: Without it, a marked rejection loop is weighted as a plain one.
        assumes_no_inline: Whether a draw that has an inline proposal makes the work start over.
        stops: Addresses, as counts by prefix. An execution ends once it has passed one, and keeps its weight.
    """

    def __init__(
        self,
        batch: Batch,
        observations: Observations,
        proposal: ProposalState,
        constraints: Constraints | None,
        *,
        uses_likelihood: bool,
        softens: bool,
        corrects_loops: bool,
        assumes_no_inline: bool,
        stops: Mapping[str, int],
    ) -> None:
        self.batch, self.proposal, self.constraints = batch, proposal, constraints
        self.statistics = RunStatistics(unknown_sites=proposal.unknown_sites, subclass_use=proposal.subclass_use)
        self.conditioner = Conditioner(observations, batch.size, uses_likelihood, softens, self.statistics.report)
        self._corrects_loops, self._assumes_no_inline = corrects_loops, assumes_no_inline
        self._loops: RejectionLoops | None = None
        self._stops, self._stopped = stops, np.zeros(batch.size, dtype=bool)
        #: How many of the batch's present failures are in the statistics.
        self._failures_counted = 0
        # Rows of two tables, so that a fork is two copies.
        self._logs, self._counts = np.zeros((2, batch.size)), np.zeros((3, batch.size), dtype=np.int64)
        self.log_likelihood, self.log_ratio = self._logs
        self._data_passed, self._factors_passed, self._stage_of_last_draw = self._counts

    def run(self, begin_again: Callable[[], ProposalState] | None = None) -> None:
        """Run every execution to its end, with no pause for noise. Particles need those pauses, for copies to part.

        `begin_again` gives a second state of the proposal. Where pauses are costly, that draws ahead for the
        executions, which then start in waves, so that the forecast can learn from each.
        """
        batch, is_observed = self.batch, self.conditioner.is_observed
        if self.constraints is None and not (self.proposal.answers_uncontrolled or self._stops):
            batch.allow_local_draws(partial(_is_noise, self.conditioner.observations), self._note_draw)
        if begin_again is None or self._stops or batch.size < _FEWEST_TO_SPECULATE or not batch.has_costly_pauses:
            batch.run(self)
            return
        self.proposal = state = speculative(self.proposal, begin_again(), batch.size, batch.rng, is_observed)
        outputs: dict[Head, KnownOutput] = {}
        unstarted, wave = np.arange(batch.size), _FIRST_WAVE
        while len(unstarted):
            ids, unstarted = np.split(unstarted, [wave])
            batch.set_forecast(state.draw_ahead(ids, outputs))
            batch.advance(batch.start(ids), self)
            unforeseen = ids if wave == _FIRST_WAVE else ids[state.has_left[ids]][:_MOST_LEARNED_FROM]
            for steps in batch.journal.history(unforeseen) if len(unstarted) and len(unforeseen) else ():
                state.forecaster.learn(steps)
                outputs |= self.conditioner.known_outputs(steps)
            wave = wave * _WAVE_GROWTH if len(unforeseen) else batch.size

    def __call__(self, paused: Sequence[Events]) -> list[Array]:
        """Answer the events of one round. The proposal gets all of its draws at once."""
        answers: dict[int, Array] = {}
        to_propose: dict[int, Events] = {}
        for index, events in enumerate(paused):
            site = events.site
            if self._loops is not None and site.kind in (SAMPLE, TAG) and not site.control:
                self._loops.note(events)
            if site.kind == COVARIATE:
                answers[index] = self.conditioner.covariate_values(events)
                self.proposal.note_output(events)
            elif self.conditioner.is_observed(site):
                answers[index] = self._condition(events)
            elif site.kind != SAMPLE:
                answers[index] = self._answer_other(events)
            else:
                self._note_draw(events)
                if site.control or self.proposal.answers_uncontrolled:
                    to_propose[index] = events
                else:
                    answers[index] = from_prior(events, self.batch.rng, self._fixed_values(events)).values
        if to_propose:
            answers.update(zip(to_propose, self._propose(list(to_propose.values())), strict=True))
        for events in paused if self._stops else ():
            self._stop_if_last(events)
        return [answers[index] for index in range(len(paused))]

    @property
    def log_weights(self) -> Array:
        """Each execution's log importance weight so far."""
        if not self.conditioner.uses_likelihood:
            return self.log_likelihood.copy()
        return self.log_likelihood + self.log_ratio

    def stages(self, ids: Array) -> Array:
        """How far executions have come, counted in observed values passed.

        Factors count only where they outnumber the data. Otherwise one that is on some branches alone would leave
        those an observed value behind the others for good, and SMC would compare weights that have different terms.
        """
        return np.maximum(self._data_passed[ids], self._factors_passed[ids] - 1)

    def begins_stage(self, events: Events) -> Array:
        """For each of these events, whether answering it will raise its execution's stage."""
        ids = events.ids
        if events.site.kind == FACTOR:
            return self._factors_passed[ids] > self.stages(ids)
        return (self._data_passed[ids] == self.stages(ids)) & self.conditioner.has_data(events)

    def fork(self, paused: Sequence[Events], ancestors: Array) -> list[Events]:
        """As `Batch.fork`, and each copy gets its ancestor's weight and proposal state."""
        self._count_failures()  # Those that have no offspring are about to be forgotten.
        paused = self.batch.fork(paused, ancestors)
        self._failures_counted = len(self.batch.failed)
        children = np.flatnonzero(ancestors != np.arange(len(ancestors)))
        parents = ancestors[children]
        for table in (self._logs, self._counts):
            table[:, children] = table[:, parents]
        self.conditioner.fork(parents, children)
        self.proposal.fork(parents, children)
        if self._loops is not None:
            self._loops.fork(parents, children)
        return paused

    def finish(self, keep: Keep) -> WeightedTraces:
        """Complete the statistics of a batch that has ended, and give its traces.

        The likelihood becomes zero for an execution that failed, or emitted more or fewer values than there are data.
        """
        batch = self.batch
        traces = batch.traces(self._posterior_needs) if keep == "values" else batch.traces(priors=(SAMPLE, OBSERVE))
        if self.conditioner.observations.labels:
            draws = ((site.label, column.labels) for site, column in traces.columns.items() if site.kind == SAMPLE)
            merge_labels_by_name(self.statistics.report.labels, draws)
        stopped = self._stopped & ~self.conditioner.mismatched
        self.log_likelihood[~(self.conditioner.finish(traces.finished) | stopped)] = -np.inf
        if self._stopped.any():
            self.statistics.stopped = int(self._stopped.sum())
            self.statistics.stopped_before_outputs = int((self._stopped & (self._data_passed == 0)).sum())
            endings = np.where(self._stopped, Ending.RETURNED, traces.endings).astype(np.int8)
            results = [batch.returned.get(i) for i in np.flatnonzero(endings == Ending.RETURNED).tolist()]
            traces = Traces(traces.columns, endings, object_array(results), traces.model)
        self.statistics.report.latents = {site.label for site in traces.columns if site.kind == SAMPLE}
        self.statistics.executions = batch.size + batch.replays
        self._count_failures()
        data_passed = np.where(traces.endings == Ending.RULED_OUT, self._data_passed + self._factors_passed, -1)
        weighted = WeightedTraces(
            traces if keep == "all" else without_undone_tries(traces),
            self.log_weights,
            self.log_likelihood.copy(),
            np.arange(batch.size),
            data_passed.astype(np.int32),
        )
        weighted.journal = batch.journal if keep == "all" else None
        if keep == "all" and batch.programs is not None:
            weighted.program_runs = batch.programs.for_traces(batch.size)
        return weighted

    def _condition(self, events: Events) -> Array:
        if events.site.kind == SAMPLE:  # The batch has checked every observe.
            self.batch.refuse_in_loop(events.ids, f"{events.site}, which is given data,")
        values, log_likelihood = self.conditioner.answer(self.batch, events, self.constraints)
        self._add_likelihood(events, log_likelihood, self._data_passed, self.conditioner.has_data(events))
        self.proposal.note_output(events)
        return values

    def _stop_if_last(self, events: Events) -> None:
        if events.site.kind == LOOP:  # Its rejected tries add to the counts, so those no longer tell the last draw.
            self._stops = {}
        elif (count := self._stops.get(events.site.prefix)) is not None:
            is_last = (events.counts == count) & (self.log_weights[events.ids] > -np.inf)
            self._stopped[events.ids[is_last]] = True
            self.batch.stop(events.ids[is_last])

    def _note_draw(self, events: Events) -> None:
        if not self.statistics.report.draws_between_data:
            self._stage_of_last_draw[events.ids] = self.stages(events.ids)
        if not self.conditioner.uses_likelihood and events.site.control and not isinstance(events.dist, Foreign):
            merge_constants(self.statistics.constants, {events.site: ConstantParameters.of(events.dist)})
        if events.proposals is not None and self._assumes_no_inline:
            raise Restart(Assumption.NO_INLINE_PROPOSALS)

    def _propose(self, draws: Sequence[Events]) -> list[Array]:
        fixed = [None if self.proposal.answers_uncontrolled else self._fixed_values(events) for events in draws]
        proposed = (self._loops or self.proposal).propose(draws, self.batch.rng, fixed)
        for events, (_, log_ratio) in zip(draws, proposed, strict=True):
            self.log_ratio[events.ids] += log_ratio
            self.batch.stop_impossible(events, log_ratio)
        return [values for values, _ in proposed]

    def _answer_other(self, events: Events) -> Array:
        """Answer a tag, a factor, or the start or a try of a marked rejection loop."""
        if events.site.kind in (LOOP, TRY) and isinstance(self.proposal, RewindableState):
            if self._loops is None:
                self._loops = RejectionLoops(self.batch, self.proposal, self.log_ratio, self._corrects_loops)
            return self._loops.answer(events)
        values = answer_from_prior(self.batch, events)
        if events.site.kind == FACTOR:
            name = events.site.prefix.removeprefix(POWER_PREFIX)
            if name != events.site.prefix and name in self.statistics.report.imputed:
                raise ObservationError(
                    f"The output {name!r} is scaled, so none of its data may be missing. Give scale the other names."
                )
            if name != events.site.prefix and np.isneginf(values).any():
                self.statistics.report.impossible_in_handlers.add(name)
            self._add_likelihood(events, values, self._factors_passed, True)
        return values

    def _add_likelihood(self, events: Events, log_likelihood: Array, passed: Array, counted: Array | bool) -> None:
        report = self.statistics.report
        self.log_likelihood[events.ids] += log_likelihood
        passed[events.ids] += counted
        if not report.draws_between_data:
            report.draws_between_data = bool(np.count_nonzero(self._stage_of_last_draw[events.ids] * counted))

    def _fixed_values(self, events: Events) -> FixedValues | None:
        return None if self.constraints is None else self.constraints.values_for(events)

    def _posterior_needs(self, site: Site) -> bool:
        return site.kind not in (FACTOR, COVARIATE) and not self.conditioner.repeats_data(site)

    def _count_failures(self) -> None:
        batch, statistics = self.batch, self.statistics
        statistics.failures += len(batch.failed) - self._failures_counted
        per_data_set = batch.size // len(self.conditioner.observations.members)
        for index in {failed // per_data_set for failed in batch.failed} - statistics.first_failures.keys():
            ids = range(index * per_data_set, (index + 1) * per_data_set)
            statistics.first_failures[index] = batch.first_failure(ids) or ""


def _is_noise(observations: Observations, site: Site) -> bool:
    """Whether a site is an uncontrolled draw with no data. As a method, it would keep the handler's batch alive."""
    return site.kind == SAMPLE and not site.control and not site.is_observed(observations.given)


class Conditioner:
    """Gives each `observe`, and each `sample` whose name has data, its observed value and its likelihood.

    Without `uses_likelihood`, it passes the values on and takes every likelihood to be one. A covariate gets its value
    too, and never has a likelihood.
    """

    def __init__(
        self, observations: Observations, size: int, uses_likelihood: bool, softens: bool, report: ObservationReport
    ) -> None:
        self.observations, self.uses_likelihood, self._report = observations, uses_likelihood, report
        self._softens = softens
        #: By name and execution: how often it was reached, how many of its values were used, and how many did not fit.
        self._iterations, self._used, self._mismatches = Counters(size), Counters(size), Counters(size)
        #: Which executions have emitted a value that the data have no place for.
        self.mismatched = np.zeros(size, dtype=bool)
        self._covariates = GivenCovariates(observations, size)
        #: How many items the data of each name have. Aligning them with a simulator's axes may change that.
        self._lengths = {name: len(observed) for name, observed in observations.items() if observed is not None}

    def is_observed(self, site: Site) -> bool:
        """Whether the events at this site are the conditioner's to answer."""
        return site.is_observed(self.observations.given)

    def has_data(self, events: Events) -> Array | bool:
        """Which outputs take a value from the observations, even a missing one, or have one written into them."""
        name = events.site.label
        if name in self.observations and events.site.kind != COVARIATE:
            return self.is_observed(events.site) and self.observations[name] is not None
        if events.site.kind != OBSERVE or events.values is None:
            return False
        return np.logical_not(np.isnan(events.values).reshape(len(events), -1).all(axis=1))

    def repeats_data(self, site: Site) -> bool:
        """Whether the values at this site are just the data, and so not worth keeping for every trace."""
        if site.kind != OBSERVE:
            return False
        observed = self.observations.get(site.label)
        return site.label not in self._report.imputed if observed is None else observed.complete

    def answer(self, batch: Batch, events: Events, constraints: Constraints | None) -> tuple[Array, Array]:
        """The values, and Σ log p(y) over the elements y that are not missing: shapes (n, *shape) and (n,).

        A missing element is drawn given the others, which integrates it out, unless the `constraints` have it. An
        undefined element is NaN among the values.
        """
        site = events.site
        data, iterations = self._observed_values(events)
        missing, log_likelihood = np.isnan(data), np.zeros(len(events))
        has_gaps = np.count_nonzero(missing) > 0
        has_undefined = np.count_nonzero(data == UNDEFINED) > 0
        if has_undefined:
            if not events.dist.allows_nan:
                for member in self.observations.members:
                    require_defined(site.label, member.get(site.label))
            data = undefined_to_nan(data)
        if self.uses_likelihood and not (has_gaps and missing.all()):
            # Being undefined has a probability, even where a number has no density.
            if not (events.dist.has_likelihood or (has_undefined and np.isnan(data).all())):
                raise NoLikelihood(
                    f"The output at {site} is an Exact real number, so its data have no likelihood and no weight can "
                    'be computed. Train a network, and take its own draws with the method "auto" or "proposal". Or '
                    "give Exact a tolerance; or, if the output is a count, "
                    + ("the tolerance 0.5." if events.dist.allows_nan else "an integer type.")
                )
            if has_undefined:
                log_probs = np.where(missing, 0.0, events.dist.log_prob(data))
            else:
                log_probs = events.dist.log_present(data) if has_gaps else events.dist.log_prob(data)
            if self._softens and isinstance(events.dist, Exact):
                # The simulator goes on from its own value, since the datum is a state that it could not have reached.
                missed, log_probs = log_probs == -np.inf, events.dist.log_softened(data, log_probs)
                data = np.where(missed & (log_probs > -np.inf), events.dist.arrays[0], data)
            log_likelihood = self._sum_terms(events, data, log_probs, iterations)
        if has_gaps:
            self._report.imputed.add(site.label)
            imputed = events.dist.complete(data, batch.rng)
            fixed = None if constraints is None else constraints.values_for(events)
            data = np.where(missing, imputed if fixed is None else fixed.over(imputed), data)
        batch.stop_impossible(events, log_likelihood)
        if events.dist.discrete:
            data = np.clip(data, -LARGEST_COUNT, LARGEST_COUNT).astype(np.int64)
        return data, log_likelihood

    def known_outputs(self, steps: Sequence[Step]) -> dict[Head, KnownOutput]:
        """Those outputs in the history of an execution whose answers all others can know in advance."""
        outputs = {}
        for site, events in {step.events.site: step.events for step in steps if step.reply is not None}.items():
            name, data = site.label, None
            if site.kind != OBSERVE or site.shape or name in self.observations.labels:
                continue
            if name in self.observations:
                observed = self.observations[name]
                if observed is None or observed.signs is not None or len(self.observations.members) > 1:
                    continue
                values, fits, _ = observed.table(()).select(np.arange(len(observed)))
                data = np.where(fits, values, np.nan).tolist()
            if output := KnownOutput.of(events.dist, data):
                outputs[OBSERVE, site.prefix, site.name, False, type(events.dist), site.parameters] = output
        return outputs

    def covariate_values(self, events: Events) -> Array:
        """The values that the observations give a covariate."""
        name, ids = events.site.label, events.ids
        iterations = self._iterations.advance(name, ids)
        values, num_given = self._covariates(events, iterations)
        self._lengths[name] = self._covariates.lengths[name]
        merge_labels_by_name(self._report.labels, [(name, events.labels)])
        if events.prior is not None and len(self.observations.members) == 1 and not self._report.imputed:
            _require_one_source(events, iterations)
        self._report.covariates.add(name)
        self._report.outputs.setdefault(name, EmittedValues()).shapes.add(np.shape(values[0]))
        self._used[name][ids] += self._lengths[name] // num_given
        self._mismatches[name][ids] += iterations >= num_given
        self.mismatched[ids] |= iterations >= num_given
        return values

    def matches(self) -> Array:
        """Which executions have so far emitted exactly the number and shapes of the observed values."""
        matches = ~self.mismatched
        for name, length in self._lengths.items():
            matches &= self._used[name] == length
        return matches

    def fork(self, parents: Array, children: Array) -> None:
        """Give each child the counts of its parent."""
        for counters in (self._iterations, self._used, self._mismatches):
            counters.fork(parents, children)
        self.mismatched[children] = self.mismatched[parents]

    def finish(self, finished: Array) -> Array:
        """Complete the report. Returns which of the `finished` executions match the data in number and shape."""
        report, matches_all = self._report, finished.copy()
        matches_by_name = {}
        if self.observations.labels:
            aligned = self.observations.aligned(report.labels, report.covariates)
            aligned.require_one_order(report.labels, report.covariates, report.outputs)
        for name, length in self._lengths.items():
            matches = (self._used[name] == length) & (self._mismatches[name] == 0) & finished
            report.matching[name] = int(matches.sum())
            matches_all &= matches
            matches_by_name[name] = matches
        if (unmatched := finished & ~matches_all).any():
            names = np.array(list(matches_by_name))
            patterns = np.unique(np.array(list(matches_by_name.values())).T[unmatched], axis=0)
            report.unmatched.update(frozenset(names[~pattern].tolist()) for pattern in patterns)
        for name, emitted in report.outputs.items():
            emitted.counts.update(np.unique(self._iterations[name][finished]).tolist())
        report.matching_all = int(matches_all.sum())
        return matches_all

    def _observed_values(self, events: Events) -> tuple[Array, Array]:
        """The data for these events, and how often each execution has reached their name before."""
        site, ids, report = events.site, events.ids, self._report
        name = site.label
        if name not in report.outputs:
            report.outputs[name] = EmittedValues()
        report.outputs[name].shapes.add(site.shape)
        iterations = self._iterations.advance(name, ids)
        observations = self._aligned(events, iterations) if name in self.observations.labels else self.observations
        if (observed := observations.get(name)) is not None:
            data, fits, used = observations.select(name, site.shape, iterations, ids)
            if observed.signs is not None:
                require_censored(name, events.dist, data, observed.signs.table(site.shape).select(iterations)[0])
            self._used[name][ids] += used
            if np.count_nonzero(fits) < len(fits):
                self._mismatches[name][ids] += ~fits
                self.mismatched[ids] |= ~fits
            return data, iterations
        if name not in self.observations:
            if events.values is not None:
                report.written.add(name)
                return events.values, iterations
            report.without_data.add(name)
        return np.full((len(events), *site.shape), np.nan), iterations

    def _aligned(self, events: Events, iterations: Array) -> Observations:
        """The observations, with those for these events in the order of their labels. Raises if that is in doubt."""
        name = events.site.label
        merge_labels_by_name(self._report.labels, [(name, events.labels)])
        aligned = self.observations.aligned({name: events.labels})
        for member in aligned.members:
            if (observed := member[name]) is not None:
                observed.require_aligned(iterations)
                self._lengths[name] = len(observed)
        return aligned

    def _sum_terms(self, events: Events, data: Array, log_probs: Array, iterations: Array) -> Array:
        """Sum each event's `log_probs`, which have a term for each element or vector, and report impossible data."""
        site = events.site
        log_likelihood = log_probs
        if log_probs.ndim > 1:
            with np.errstate(invalid="ignore"):
                log_likelihood = log_probs.reshape(len(events), -1).sum(axis=1)
        if np.count_nonzero(np.isfinite(log_likelihood)) == len(events):
            return log_likelihood
        if not (log_probs < np.inf).all():
            raise InferenceError(
                f"The density at {site} is infinite for the datum {data[~(log_probs < np.inf)][0]}, which lies on the "
                f"edge of the support of {site.family}. Model how the data were rounded or cut off."
            )
        if (rows := np.flatnonzero(log_likelihood == -np.inf)).size:
            furthest = rows[events.steps[rows].argmax()]
            value = np.ravel(np.asarray(data[furthest])[log_probs[furthest] == -np.inf])[0]
            step, iteration = int(events.steps[furthest]), int(iterations[furthest])
            self._report.rule_out(len(rows), ImpossibleValue(step, site.label, iteration, float(value)))
            self._report.refusing_families.add(site.family)
        return log_likelihood


def _require_one_source(events: Events, iterations: Array) -> None:
    """Raise if executions with the same data differ in a covariate's distribution, which must then depend on a draw."""
    rows = np.flatnonzero(iterations == iterations[0])
    if not all((array[rows] == array[0]).all() for array in events.dist.given):
        raise SimulatorError(
            f"The source of the {events.site} depends on a draw. Its value would then say something about that draw, "
            "which a covariate cannot. Make it an observe, or give it a source that depends only on other covariates."
        )
