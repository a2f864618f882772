"""Run a simulator along recorded draws: to predict its outputs, and to see whether it repeats itself."""

from dataclasses import replace
from functools import partial

import numpy as np

from pyprob_like.arrays import in_every_element
from pyprob_like.errors import InferenceError, ReplayError
from pyprob_like.inference.constraints import FixedValues
from pyprob_like.inference.target import Target
from pyprob_like.parallel import Runner, child_seed, supervise
from pyprob_like.progress import WHEN_SLOW, progress_bar
from pyprob_like.traces import SAMPLE, Column, Site, Traces
from pyprob_like.traces.columns import count_earlier
from pyprob_like.traces.tries import without_undone_tries

#: So many traces are run twice before a prediction, to find hidden randomness.
_CHECKED_TRACES = 16


def posterior_predictive(
    target: Target, traces: Traces, seed: np.random.SeedSequence, exact: bool, keeps_given_draws: bool
) -> Traces:
    """The traces with a new draw of every output. If they are `exact`, all that they drew must be in them.

    A `sample` that was given data counts as an output, unless this `keeps_given_draws`.
    """
    predict = partial(_predict, target, exact=exact, keeps_given_draws=keeps_given_draws)

    def work(runner: Runner) -> Traces:
        if exact and (where := hidden_randomness(target, traces.take(np.arange(min(_CHECKED_TRACES, len(traces)))))):
            raise InferenceError(
                f"Predictions need all that the simulator drew, and it has randomness that bypasses sample, {where}."
            )
        if len(traces) > _CHECKED_TRACES:
            runner.try_out(lambda model, size, rng: predict(traces.take(np.arange(size)), rng))
        parts = traces.split(runner.batch_size(len(traces)))
        jobs = [(lambda model, size, rng, part=part: predict(part, rng), len(part)) for part in parts]
        predicted: list[Traces] = []
        expected_seconds = partial(runner.expected_seconds, len(traces))
        with progress_bar("Predicting", len(traces), WHEN_SLOW, expected_seconds) as update:
            for part in runner.run_each(jobs, child_seed(seed, 1)):
                predicted.append(part)
                update(sum(map(len, predicted)), "")
        return Traces.concatenate(predicted)

    return supervise(target.model, 1, work)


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
    replayed = without_undone_tries(unscored.replay(recorded, seed=rng, check=False))
    _require_same_draws(recorded, replayed, exact)
    outputs: dict[str, list[Column]] = {}
    for site, column in replayed.columns.items():
        if site.is_output(observations.given):
            outputs.setdefault(site.label, []).append(column)
    columns: dict[Site, Column] = {}
    for site, column in replayed.columns.items():
        values = column.values
        is_kept = keeps_given_draws and site.kind == SAMPLE
        if site.is_output(observations.given) and column.prior is not None and not is_kept:
            # A missing value is a prediction already, and later ones have followed from it.
            missing = np.full(len(values), site.label in unscored.statistics.report.imputed)
            if (observed := observations.get(site.label)) is not None:
                (iterations,) = count_earlier(outputs[site.label], [column])
                missing = in_every_element(np.isnan(observed.table(site.shape).select(iterations)[0]))
            values = FixedValues(missing, values).over(column.prior.draw(rng))
        columns[site] = replace(column, values=values, prior=None)
    return Traces(columns, replayed.endings, replayed.returned, replayed.model)


def _require_same_draws(recorded: Traces, replayed: Traces, exact: bool) -> None:
    """Unless the traces are `exact`, it is enough that the simulator still has each of their controlled draws."""
    for site in recorded.columns | replayed.columns:
        before, after = recorded.columns.get(site), replayed.columns.get(site)
        same = before is not None and after is not None and np.array_equal(before.traces, after.traces)
        if site.kind == SAMPLE and not same and (exact or (site.control and after is None)):
            raise InferenceError(
                f"The simulator {replayed.model} does not make the posterior's draws, at {site} ({site.family}). "
                "Predict with the simulator as it was when the posterior was made."
            )
