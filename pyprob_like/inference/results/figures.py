"""What the plots of a posterior show. Matplotlib is imported only when one is drawn."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.datasets import simulate
from pyprob_like.errors import ArgumentError, InferenceWarning, SimulatorError
from pyprob_like.execution import Simulator
from pyprob_like.inference.results.diagnostics import Diagnostics
from pyprob_like.inference.target import Target
from pyprob_like.inference.weighted_traces import WeightedTraces
from pyprob_like.traces import ObservedValues, Traces
from pyprob_like.traces.traces import RETURN

if TYPE_CHECKING:
    from pyprob_like.plots import PanelGrid

_PRIOR_TRACES = 2000


def marginals(
    traces: WeightedTraces, diagnostics: Diagnostics, names: str | Sequence[str] | None, model: Simulator | None
) -> "PanelGrid":
    """The marginals of some names, over their priors if there is a model to simulate those from."""
    from pyprob_like import plots

    prior = {}
    if model is not None:
        # A simulator may fail on outputs of its own that real data never resemble.
        with warnings.catch_warnings(action="ignore", category=InferenceWarning), suppress(SimulatorError):
            prior = simulate(model, _PRIOR_TRACES, seed=0).numbers()
    return plots.marginals(_draws_to_plot(traces, names), traces.weights, prior, _caveat(diagnostics))


def chains(traces: Traces, diagnostics: Diagnostics, names: str | Sequence[str] | None) -> "PanelGrid":
    """The draws of some names in the order of their chains' steps."""
    from pyprob_like import plots

    if not diagnostics.chains or diagnostics.resampled:
        raise ArgumentError(
            f'Only "mh" has chains, and not a posterior by {diagnostics.method!r} or one that was resampled.'
        )
    return plots.chains(_draws_to_plot(traces, names), diagnostics.chains, _caveat(diagnostics))


def predictive(predicted: Traces, target: Target, diagnostics: Diagnostics) -> "PanelGrid":
    """The target's data over the outputs of some predicted traces."""
    from pyprob_like import plots

    outputs = {site.label for site in predicted.columns if site.is_output(target.observations.given)}
    draws = {name: values for name, values in predicted.numbers().items() if name in outputs}
    all_data = target.all_data()
    data = {name: _padded(observed, draws[name].shape[1:]) for name in draws if (observed := all_data.get(name))}
    return plots.predictive(draws, data, _caveat(diagnostics))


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
    return {name: numbers[name] if name in numbers else Traces.missing(name, list(numbers)) for name in names}


def _caveat(diagnostics: Diagnostics) -> str:
    """The words that mark each plot of a posterior that cannot be trusted."""
    return "" if not diagnostics.concerns else "Approximate" if diagnostics.approximate else "Not reliable"
