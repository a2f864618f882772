"""What the plots of a posterior show. Importing this loads matplotlib."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from pyprob_like import plots
from pyprob_like.arrays import Array, Shape
from pyprob_like.datasets import simulate
from pyprob_like.errors import ArgumentError, InferenceWarning, SimulatorError
from pyprob_like.execution import Simulator
from pyprob_like.inference.written_data import with_written_data
from pyprob_like.traces import Observations, Traces
from pyprob_like.traces.observations import Datum
from pyprob_like.traces.traces import RETURN

if TYPE_CHECKING:
    from pyprob_like.inference.results.posterior import Posterior

_PRIOR_TRACES, _PREDICTIONS = 2000, 500


def marginals(posterior: "Posterior", names: str | Sequence[str] | None, model: Simulator | None) -> plots.Sheet:
    prior = {}
    if model is not None:
        # A simulator may fail on outputs of its own that real data never resemble.
        with warnings.catch_warnings(action="ignore", category=InferenceWarning), suppress(SimulatorError):
            prior = simulate(model, _PRIOR_TRACES, seed=0).numbers()
    return plots.marginals(_chosen(posterior, names), posterior.weights, prior, _warning(posterior))


def chains(posterior: "Posterior", names: str | Sequence[str] | None) -> plots.Sheet:
    if not (found := posterior.diagnostics).chains or found.resampled:
        raise ArgumentError(f'Only "mh" has chains, and not a posterior by {found.method!r} or one that was resampled.')
    return plots.chains(_chosen(posterior, names), found.chains, _warning(posterior))


def predictive(posterior: "Posterior", model: Simulator) -> plots.Sheet:
    predicted = posterior.predict(_PREDICTIONS, model=model, seed=0)
    observations = Observations(posterior.observations)
    outputs = {site.label for site in predicted.columns if site.is_output(observations.given)}
    draws = {name: own for name, own in predicted.numbers().items() if name in outputs}
    given = with_written_data(model, observations, np.random.default_rng(0))
    data = {name: _padded(datum, own.shape[1:]) for name, own in draws.items() if (datum := given.get(name))}
    return plots.predictive(draws, data, _warning(posterior))


def _padded(datum: Datum, shape: Shape) -> Array:
    if datum.whole is not None:
        return datum.whole
    padded = np.full(shape, np.nan)
    for turn, item in enumerate(datum.items):
        if item is not None:
            where: tuple[Any, ...] = (turn, *map(slice, item.shape))
            padded[where] = item
    return padded


def _chosen(posterior: "Posterior", names: str | Sequence[str] | None) -> dict[str, Array]:
    """By default the controlled draws and the tags; and only if there are none, whatever else there is."""
    every = posterior.traces.numbers()
    if names is None:
        noise = {site.label for site in posterior.traces.columns if site.family and not site.control}
        return {name: own for name, own in every.items() if name not in (RETURN, *noise)} or every
    names = [names] if isinstance(names, str) else names
    return {name: every[name] if name in every else Traces.missing(name, list(every)) for name in names}


def _warning(posterior: "Posterior") -> str:
    return "" if posterior.reliable else "Approximate" if posterior.approximate else "Not reliable"
