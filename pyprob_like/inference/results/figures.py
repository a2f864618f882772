"""What the plots of a posterior show. Matplotlib is imported only when one is drawn."""

import warnings
from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pyprob_like.arrays import Array, Shape
from pyprob_like.datasets import prior_traces
from pyprob_like.errors import ArgumentError, InferenceWarning, SimulatorError
from pyprob_like.execution import Simulator
from pyprob_like.inference.results.diagnostics import Diagnostics
from pyprob_like.inference.target import Target
from pyprob_like.progress import WHEN_SLOW
from pyprob_like.traces import COVARIATE, ObservedValues, Traces
from pyprob_like.traces.labels import (
    Alignment,
    Labels,
    Subscripts,
    element_label,
    padded_labels,
    split_mappings,
    subscripts_of,
)
from pyprob_like.traces.traces import RETURN

if TYPE_CHECKING:
    from pyprob_like.plots import PanelGrid

#: The runs of a simulator for one plot, and the traces in a plot of the prior where those cost next to nothing.
RUNS_FOR_PLOT, CHEAP_PRIOR_TRACES = 250, 2000


class RunsForPlots:
    """The runs of a simulator that plots have made, which later plots use again."""

    def __init__(self) -> None:
        #: By what they are for and by the `id` of a simulator's `identity`. Each keeps that object alive.
        self._traces: dict[tuple[str, int], tuple[object, Traces]] = {}

    def prior(self, model: Simulator, shared: "RunsForPlots | None") -> Traces | None:
        """Traces from the prior that no factor rules out, perhaps from `shared` runs. None if there are none."""
        key = "prior", id(model.identity)
        shared = shared or self
        if key not in self._traces and key not in shared._traces:
            # A simulator may fail on outputs of its own that real data never resemble.
            with warnings.catch_warnings(action="ignore", category=InferenceWarning), suppress(SimulatorError):
                size = CHEAP_PRIOR_TRACES if model.runs_vectorized else RUNS_FOR_PLOT
                traces = prior_traces(model, size, 0, WHEN_SLOW)
                if traces.finished.any():
                    self._traces[key] = model.identity, traces.take(traces.finished)
        if (entry := self._traces.get(key) or shared._traces.get(key)) is None:
            return None
        self._traces[key] = shared._traces[key] = entry
        return entry[1]

    def predictions(self, model: Simulator, size: int, predict: Callable[[int], Traces]) -> Traces:
        """At least `size` predictions, from `predict` unless there are that many already."""
        key = "predictions", id(model.identity)
        if key not in self._traces or len(self._traces[key][1]) < size:
            self._traces[key] = model.identity, predict(size)
        return self._traces[key][1]


def names_needed(names: str | Sequence[str] | None) -> list[str]:
    """The names whose draws a plot of `names` reads: those, and the array of any that labels an element."""
    given = [names] if isinstance(names, str) else list(names or [])
    return given + [name[:end] for name in map(str, given) for end, char in enumerate(name) if char == "["]


def marginals(
    traces: Traces, weights: Array, diagnostics: Diagnostics, names: str | Sequence[str] | None, prior: Traces | None
) -> "PanelGrid":
    """The marginals of some names, over those of the `prior` traces if there are any."""
    from pyprob_like import plots

    draws, prior_draws, subscripts = (
        _draws_to_plot(traces, names),
        {} if prior is None else prior.numbers(),
        traces.subscripts,
    )
    prior_draws |= dict(filter(None, (_look_up(prior_draws, name, subscripts) for name in draws)))
    repeated, caveat = _repeated(traces, draws), _caveat(diagnostics)
    return plots.marginals(draws, weights, diagnostics.ess, prior_draws, repeated, caveat, subscripts)


def corner(
    traces: Traces,
    weights: Array,
    diagnostics: Diagnostics,
    names: str | Sequence[str] | None,
    truths: Mapping[str, ArrayLike] | None,
    deferred: Container[str],
) -> "PanelGrid":
    """The corner plot of some names, with `truths` marked. Those of `deferred` names are allowed, and not used."""
    from pyprob_like import plots

    if not isinstance(truths, Mapping | None):
        raise ArgumentError(f'truths maps names to values, as in {{"mu": 0.5}}. It is not a {type(truths).__name__}.')
    known = {
        name: truth
        for name, truth in (truths or {}).items()
        if not any(needed in deferred for needed in names_needed(name))
    }
    marks: dict[str, float] = {}
    for given_name, truth in known.items():
        ((name, values),) = _draws_to_plot(traces, given_name).items()
        marks |= _true_elements(name, truth, values.shape[1:], traces.labels.get(name, ()))
    draws = _draws_to_plot(traces, names)
    sheet = plots.corner(draws, weights, diagnostics.ess, marks, _caveat(diagnostics), traces.subscripts)
    if not sheet.panels:
        raise ArgumentError("There are no numbers to plot. Give the names of draws or tags that the samples have.")
    return sheet


def chains(traces: Traces, diagnostics: Diagnostics, names: str | Sequence[str] | None) -> "PanelGrid":
    """The draws of some names in the order of their chains' steps."""
    from pyprob_like import plots

    if not diagnostics.chains or diagnostics.resampled:
        raise ArgumentError(
            f'Only "mh" has chains, and not a posterior by {diagnostics.method!r} or one that was resampled.'
        )
    return plots.chains(_draws_to_plot(traces, names), diagnostics.chains, _caveat(diagnostics), traces.subscripts)


def predictive(predicted: Traces, target: Target, diagnostics: Diagnostics) -> "PanelGrid":
    """The target's data over the outputs of some predicted traces."""
    from pyprob_like import plots

    draws, data = predictions_and_data(predicted, target)
    names = {site.label for site in predicted.columns if site.kind == COVARIATE}
    # Every prediction was given the same covariates, but one that ended early may not have read them all.
    row = int(predicted.finished.argmax())
    covariates = {name: values[row] for name, values in predicted.numbers().items() if name in names}
    repeated, caveat = _repeated(predicted, draws), _caveat(diagnostics)
    return plots.predictive(draws, data, repeated, caveat, predicted.subscripts, covariates)


def predictions_and_data(predicted: Traces, target: Target) -> tuple[dict[str, Array], dict[str, Array]]:
    """By name, the outputs of some predicted traces, and the target's data for those that have any.

    Labelled data are in the order of the predictions, and are left out if those have no one order.
    """
    observed = [site for site in predicted.columns if site.is_observed(target.observations.given)]
    outputs = {site.label for site in observed if site.kind != COVARIATE}
    draws = {name: values for name, values in predicted.numbers().items() if name in outputs}
    all_data = target.observations if outputs <= target.observations.keys() else target.all_data()
    aligned = all_data.aligned(predicted.labels)
    data = {
        name: _padded(values, draws[name].shape[1:])
        for name in draws
        if (values := aligned.get(name)) and not values.problems
    }
    return draws, data


def _repeated(traces: Traces, draws: Mapping[str, Array]) -> set[str]:
    """The names among `draws` that some trace reaches more than once, which gives their arrays an extra axis."""
    return {
        site.label for site in traces.columns if site.label in draws and draws[site.label].ndim > 1 + len(site.shape)
    }


def _true_elements(name: str, truth: ArrayLike, shape: Shape, labels: Labels) -> dict[str, float]:
    """The elements of a true value by their labels, without those that are NaN or masked. It must have this `shape`."""
    try:
        numbers, given_labels = split_mappings(truth)
        values = np.ma.asarray(numbers, dtype=np.float64).filled(np.nan)
    except (TypeError, ValueError):
        raise ArgumentError(f"truths[{name!r}] must be a number or an array of numbers, not {truth!r}.") from None
    alignment = Alignment.of(labels, padded_labels(given_labels or (), values.ndim), whole=True)
    if alignment.problem:
        raise ArgumentError(f"truths[{name!r}] {alignment.problem}")
    values, subscripts = alignment(values), subscripts_of(labels)
    if values.shape != shape:
        raise ArgumentError(
            f"truths[{name!r}] has shape {values.shape}, but one sample of {name!r} has shape {shape}. "
            "Give a value for each element, with NaN for any that is unknown."
        )
    if np.isinf(values).any():
        raise ArgumentError(f"truths[{name!r}] is infinite, so it cannot be marked. Give NaN to leave it out.")
    return {
        element_label(name, index, subscripts): value for index, value in np.ndenumerate(values) if not np.isnan(value)
    }


def _padded(observed: ObservedValues, shape: Shape) -> Array:
    """The observed values as one array. If their shapes differ, NaN fills each out to `shape`."""
    if observed.whole is not None:
        return observed.whole
    padded = np.full(shape, np.nan)
    for iteration, value in enumerate(observed.items):
        if value is not None:
            index: tuple[Any, ...] = (iteration, *map(slice, value.shape))
            padded[index] = value
    return padded


def _draws_to_plot(traces: Traces, names: str | Sequence[str] | None) -> dict[str, Array]:
    """The draws of these names. By default the controlled draws and the tags, or if there are none, all there is."""
    numbers = traces.numbers()
    if names is None:
        noise = {site.label for site in traces.columns if site.family and not site.control}
        return {name: draws for name, draws in numbers.items() if name not in (RETURN, *noise)} or numbers
    names = [names] if isinstance(names, str) else names
    subscripts = traces.subscripts
    return dict(_look_up(numbers, name, subscripts) or Traces.missing(name, list(numbers)) for name in names)


def _look_up(numbers: Mapping[str, Array], name: str, subscripts: Mapping[str, Subscripts]) -> tuple[str, Array] | None:
    """The title and the draws of a name, or of one element such as "x[0, 2]" or "x[north]". None if there is none."""
    if name in numbers:
        return name, numbers[name]
    for array_name in filter(numbers.__contains__, names_needed([name])):
        for index in np.ndindex(numbers[array_name].shape[1:]):
            title = element_label(array_name, index, subscripts.get(array_name, ()))
            if name in (title, element_label(array_name, index)):
                return title, numbers[array_name][:, *index]
    return None


def _caveat(diagnostics: Diagnostics) -> str:
    """The words that mark each plot of a posterior that cannot be trusted."""
    if diagnostics.approximate:
        return "Approximate, and failed a check" if diagnostics.passed_checks is False else "Approximate"
    return "Not reliable" if diagnostics.concerns else ""
