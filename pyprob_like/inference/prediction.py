"""Run a simulator along recorded draws: to predict its outputs, and to see whether it repeats itself."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyprob_like.arrays import Array, in_every_element
from pyprob_like.errors import ArgumentError, InferenceError, ObservationError, ReplayError, warn
from pyprob_like.execution import Batch, Events, FailureCount, answer_from_prior, simulate_batch
from pyprob_like.inference.constraints import Constraints, FixedValues
from pyprob_like.inference.target import Target
from pyprob_like.parallel import Runner, child_seed, supervise
from pyprob_like.progress import WHEN_SLOW, progress_bar
from pyprob_like.text import listed, suggest
from pyprob_like.traces import COVARIATE, SAMPLE, Column, Observations, Site, Structure, Traces
from pyprob_like.traces.columns import count_earlier
from pyprob_like.traces.comparison import ACROSS_PROCESSORS
from pyprob_like.traces.tries import without_undone_tries

#: So many traces are run twice before a prediction, to find hidden randomness.
_CHECKED_TRACES = 16


def posterior_predictive(
    target: Target, traces: Traces, seed: np.random.SeedSequence, exact: bool, keeps_given_draws: bool
) -> Traces:
    """The traces with a new draw of every output. If they are `exact`, all that they drew should be in them.

    A `sample` that was given data counts as an output, unless this `keeps_given_draws`.
    """
    predict = partial(_predict, target, keeps_given_draws=keeps_given_draws)
    return _in_batches(predict, target, traces, seed, exact)


def new_design(old: Observations, changes: Mapping[str, Any]) -> Observations:
    """A posterior's covariates, with the user's new values for some."""
    if not isinstance(changes, Mapping):
        raise ArgumentError(f"covariates maps names to values, as in {{'dose': 2}}, and is {changes!r:.60}.")
    for name in changes.keys() - old.keys():
        known = f"Its covariates are {listed(map(repr, old))}." if old else "The simulator has none."
        raise ArgumentError(f"{name!r} is no covariate of this posterior.{suggest(str(name), old)} {known}")
    return Observations({**old, **changes})


def predictive_under(
    design: Observations,
    target: Target,
    traces: Traces,
    seed: np.random.SeedSequence,
    exact: bool,
    fixed_priors: Structure | None,
) -> Traces:
    """A new experiment for each trace, with the covariates of the `design`. No output is given its data.

    A draw keeps its value if it still has its address and its prior. Any other is drawn anew, since the data have said
    nothing of it. Unless the priors are known to be fixed, finding them takes one more run for each trace.
    """
    redrawn, failures = dict[str, None](), FailureCount()
    outputs = () if fixed_priors is None else fixed_priors.outputs.values()
    has_given_draws = any(site.kind == SAMPLE for output in outputs for site in output.sites)

    def predict(recorded: Traces, rng: np.random.Generator, exact: bool) -> Traces:
        if fixed_priors is None or has_given_draws:
            known = _replayed(target.for_supervised_work().unscored(), recorded, rng, exact)
        else:
            known = fixed_priors.with_priors(recorded)
        answer = partial(_answer_with_known_draws, Constraints(known), redrawn)
        predicted, first_failure = simulate_batch(target.model, len(known), rng, design, answer)
        failures.add(predicted, first_failure)
        _require_design_used(design, predicted)
        columns = {site: replace(column, prior=None) for site, column in predicted.columns.items()}
        return Traces(columns, predicted.endings, predicted.returned, predicted.model)

    predictions = _in_batches(predict, target, traces, seed, exact)
    failures.warn()
    if redrawn:
        warn(
            f"Under these covariates the prior of {listed(map(repr, redrawn))} is not what it was for the data, so "
            "the predictions draw that anew. To keep what the data say of it, draw its deviation from a fixed prior, "
            "and apply the covariates afterwards."
        )
    return predictions


def _answer_with_known_draws(known: Constraints, redrawn: dict[str, None], batch: Batch, events: Events) -> Array:
    """Answer from the prior, but for the `known` draws whose priors are unchanged. Note the others in `redrawn`."""
    drawn, column = answer_from_prior(batch, events), known.traces.columns.get(events.site)
    if events.site.kind != SAMPLE or column is None or column.prior is None:
        return drawn
    rows, is_known = known.find(events.site, events.ids, events.counts)
    is_kept = is_known.copy()
    for before, now in zip(column.prior.take(rows).given, events.dist.given, strict=True):
        is_kept &= in_every_element(np.isclose(before, now, rtol=ACROSS_PROCESSORS.relative, atol=0, equal_nan=True))
    if (is_known & ~is_kept).any():
        redrawn[events.site.label] = None
    return FixedValues(is_kept, column.values[rows]).over(drawn)


def _require_design_used(design: Observations, predicted: Traces) -> None:
    """Raise unless some of the finished traces read each covariate just as often as the design has values for it."""
    for name, observed in design.aligned(predicted.labels, design).items():
        sites = [site for site in predicted.columns if site.kind == COVARIATE and site.label == name]
        if sites and observed is not None and predicted.finished.any():
            times_read = np.bincount(np.concatenate([predicted.columns[site].traces for site in sites]))
            if len(observed.designs(len(sites[0].shape))) not in times_read:
                raise ObservationError(
                    f"The covariate {name!r} has {observed}, and the simulator reads it {times_read.max():,} times. "
                    "Give one value for each time that it is read."
                )


def _in_batches(
    predict: Callable[[Traces, np.random.Generator, bool], Traces],
    target: Target,
    traces: Traces,
    seed: np.random.SeedSequence,
    exact: bool,
) -> Traces:
    """Call `predict(traces, rng, exact)` for each batch. A simulator with hidden randomness cannot be run exactly."""

    def work(runner: Runner) -> tuple[Traces, str]:
        where = hidden_randomness(target, traces.take(np.arange(min(_CHECKED_TRACES, len(traces))))) if exact else ""
        is_exact = exact and not where
        if len(traces) > _CHECKED_TRACES:
            runner.try_out(lambda model, size, rng: predict(traces.take(np.arange(size)), rng, is_exact))
        parts = traces.split(runner.batch_size(len(traces)))
        jobs = [(lambda model, size, rng, part=part: predict(part, rng, is_exact), len(part)) for part in parts]
        predicted: list[Traces] = []
        expected_seconds = partial(runner.expected_seconds, len(traces))
        with progress_bar("Predicting", len(traces), WHEN_SLOW, expected_seconds) as update:
            for part in runner.run_each(jobs, child_seed(seed, 1)):
                predicted.append(part)
                update(sum(map(len, predicted)), "")
        return Traces.concatenate(predicted), where

    predictions, where = supervise(target.model, 1, work)
    if where:
        warn(
            f"The simulator has randomness that bypasses sample, {where}. So these predictions are fresh runs from "
            "the weighted draws: they keep what the data say of those draws, and not of that noise. To keep that too, "
            "seed its generator with pp.seed()."
        )
    return predictions


def hidden_randomness(target: Target, traces: Traces) -> str:
    """Where two executions with the draws of one of these traces differ, as "at observe 'y'". Empty if none do.

    Each runs alone, so that shared state does not show.
    """
    unscored, rng = target.for_supervised_work().unscored(), np.random.default_rng(0)
    for trace in traces.split(1):
        first_run = unscored.replay(trace, seed=rng, check=False)
        try:
            unscored.replay(first_run, seed=rng)
        except ReplayError as error:
            return error.where
    return ""


def _predict(
    target: Target, recorded: Traces, rng: np.random.Generator, exact: bool, keeps_given_draws: bool
) -> Traces:
    """The simulator goes on with the data, so an output that feeds back is predicted from the real past."""
    unscored, observations = target.for_supervised_work().unscored(), target.observations
    replayed = _replayed(unscored, recorded, rng, exact)
    outputs: dict[str, list[Column]] = {}
    for site, column in replayed.columns.items():
        if site.is_observed(observations.given):
            outputs.setdefault(site.label, []).append(column)
    columns: dict[Site, Column] = {}
    for site, column in replayed.columns.items():
        values = column.values
        is_kept = keeps_given_draws and site.kind == SAMPLE
        if site.is_observed(observations.given) and column.prior is not None and not is_kept:
            # A missing value is a prediction already, and later ones have followed from it.
            missing = np.full(len(values), site.label in unscored.statistics.report.imputed)
            if (observed := observations.get(site.label)) is not None:
                (iterations,) = count_earlier(outputs[site.label], [column])
                data = observed.aligned(column.labels).table(site.shape).select(iterations)[0]
                missing = in_every_element(np.isnan(data))
            values = FixedValues(missing, values).over(column.prior.draw(rng))
        columns[site] = replace(column, values=values, prior=None)
    return Traces(columns, replayed.endings, replayed.returned, replayed.model)


def _replayed(unscored: Target, recorded: Traces, rng: np.random.Generator, exact: bool) -> Traces:
    """Run along the draws. Unless they are `exact`, it is enough that the simulator still has the controlled ones."""
    replayed = without_undone_tries(unscored.replay(recorded, seed=rng, check=False))
    for site in recorded.columns | replayed.columns:
        before, after = recorded.columns.get(site), replayed.columns.get(site)
        same = before is not None and after is not None and np.array_equal(before.traces, after.traces)
        if site.kind == SAMPLE and not same and (exact or (site.control and after is None)):
            raise InferenceError(
                f"The simulator {replayed.model} does not make the posterior's draws, at {site} ({site.family}). "
                "Predict with the simulator as it was when the posterior was made."
            )
    return replayed
