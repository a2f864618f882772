"""Plots by which to check a model, a network or a run."""

import math
from collections.abc import Container, Mapping, Sequence
from functools import partial
from itertools import islice

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from pyprob_like.arrays import Array, Shape
from pyprob_like.plots.marginals import UNLABELLED, bin_edges, histogram, scalars
from pyprob_like.plots.scales import MOST_SPLIT, Part, split_by_scale
from pyprob_like.plots.sheet import DATA, FAINT, MAIN, PanelGrid, bands, label, label_series, left_out, legend, present
from pyprob_like.traces.labels import Subscripts, element_label
from pyprob_like.traces.observations import UNDEFINED

#: At most so many names get a panel, and so many chains are drawn in one.
_MOST_PANELS, _MOST_CHAINS = 12, 8
#: The number of bars in a histogram of ranks.
_RANK_BINS = 10
#: The size of a wide panel, in inches.
_WIDE = (5.2, 2.8)


def predictive(
    draws: Mapping[str, Array],
    data: Mapping[str, Array],
    repeated: Container[str],
    warning: str,
    subscripts: Mapping[str, Subscripts] = UNLABELLED,
    covariates: Mapping[str, Array] | None = None,
) -> PanelGrid:
    """Plot equally weighted posterior predictive draws of each output, under its data.

    Elements in different units get a panel each. Any other array is flattened into a series. That is drawn
    against the one of the `covariates` that varies and has a value for each of its elements, if there is just one.

    An undefined value is NaN among the draws and `UNDEFINED` among the data. Such data are marked on the lower edge,
    and the legend has the share of such draws.
    """

    def panel(part: Part, draws: Array, observed: Array, with_legend: bool, axes: Axes) -> None:
        name, predicted, weights = part.label, draws.reshape(len(draws), -1), np.ones(len(draws))
        (undefined,) = np.nonzero(observed == UNDEFINED)
        observed = np.where(observed == UNDEFINED, np.nan, observed)
        if share := np.isnan(np.ma.compressed(predicted)).mean():
            axes.plot([], [], " ", label=f"undefined: {100 * share:.3g}% of predictions")
        if predicted.shape[1] > 1:
            covariate, inputs = _only_covariate(covariates or {}, draws.shape[1:], len(observed))
            x = np.arange(len(observed)) if inputs is None else inputs[: len(observed)]
            bands(axes, predicted, weights, inputs)
            axes.plot(x, observed, "o", color=DATA, markersize=3.5 if len(observed) < 100 else 1.5, label="data")
            if undefined.size:
                edge = axes.get_xaxis_transform()
                axes.plot(
                    x[undefined], 0 * undefined, "x", color=DATA, transform=edge, clip_on=False, label="data: undefined"
                )
            if inputs is None:
                label_series(axes, name, part.ticks)
            else:
                label(axes, covariate, name)
        else:
            if len(present(predicted[:, 0], weights)[0]):
                bins = bin_edges(predicted[:, 0], weights)
                heights = histogram(predicted[:, 0], weights, bins)
                axes.stairs(heights, bins, fill=True, color=MAIN, alpha=0.5, label="predicted")
            if undefined.size:
                axes.plot([], [], "x", color=DATA, label="data: undefined")
            else:
                axes.vlines(observed, 0, 1, transform=axes.get_xaxis_transform(), color=DATA, label="data")
            axes.set_yticks([])
            axes.spines["left"].set_visible(False)
            label(axes, name)
        if with_legend or share or undefined.size or predicted.shape[1] > 1:
            legend(axes)

    outputs = []
    for name, values in draws.items():
        observed = np.asarray(data.get(name, np.full(values.shape[1:], np.nan)))
        parts = [Part(name, ())]
        # Data of another length than the predictions can only be a series.
        if observed.size == values[0].size:
            observed = observed.reshape(values.shape[1:])
            # Readings that have a covariate are a series, however they jump about in the order given.
            has_covariate = values.ndim == 2 and _only_covariate(covariates or {}, observed.shape, 0)[1] is not None
            is_series = name in repeated or has_covariate
            parts = split_by_scale(name, values, np.ones(len(values)), is_series, subscripts.get(name, ()))
        for part in parts:
            if np.ma.count(predicted := values[:, *part.where]):
                outputs.append((part, predicted, np.ravel(observed[part.where]) if name in data else np.empty(0)))
    first_single = next((part for part, predicted, _ in outputs if predicted[0].size == 1), None)
    panels = [partial(panel, *output, output[0] == first_single) for output in outputs[:MOST_SPLIT]]
    columns, size = (2, _WIDE) if len(panels) <= 2 else (4, (2.6, 1.9))
    if any(predicted[0].size > 1 for _, predicted, _ in outputs):
        columns, size = (2, _WIDE) if len(panels) <= 6 else (3, (3.5, 2.1))
    return PanelGrid(panels, warning, columns, size, left_out([part.label for part, _, _ in outputs[MOST_SPLIT:]]))


def _only_covariate(covariates: Mapping[str, Array], shape: Shape, num_data: int) -> tuple[str, Array | None]:
    """The name and the flat values of the covariate that varies over readings of this shape, unless several do."""
    candidates = [
        (name, np.asarray(values, dtype=np.float64).ravel())
        for name, values in covariates.items()
        if np.shape(values) == shape and not np.ma.is_masked(values) and len(np.unique(values)) > 1
    ]
    return candidates[0] if len(candidates) == 1 and num_data in (0, math.prod(shape)) else ("", None)


def chains(
    draws: Mapping[str, Array], count: int, warning: str, subscripts: Mapping[str, Subscripts] = UNLABELLED
) -> PanelGrid:
    """Plot the path of each of `count` Markov chains, for each element. Sample i belongs to chain i % count."""

    def panel(name: str, values: Array, axes: Axes) -> None:
        for chain in range(min(count, _MOST_CHAINS)):
            axes.plot(values[chain::count], lw=0.7, alpha=0.7)
        label(axes, "draw", name)

    elements = scalars(draws, subscripts)
    if not elements:
        # Every name is a long array, so the first four elements of each stand for it.
        elements = {
            element_label(name, index, subscripts.get(name, ())): values[:, *index]
            for name, values in draws.items()
            for index in islice(np.ndindex(values.shape[1:]), 4)
        }
    panels = [partial(panel, name, values) for name, values in elements.items()]
    return PanelGrid(panels[:_MOST_PANELS], warning, 2, (5.2, 1.8))


def training(history: Sequence[Mapping[str, float]]) -> PanelGrid:
    """Plot the training loss and the validation loss against the number of traces, from a network's `history`."""

    def panel(axes: Axes) -> None:
        for key, name, color in (("training_loss", "training", FAINT), ("validation_loss", "held out", MAIN)):
            axes.plot([row["traces"] for row in history], [row[key] for row in history], ".-", color=color, label=name)
        label(axes, "traces", "loss")
        legend(axes)

    return PanelGrid([panel], size=_WIDE)


def calibration(ranks: Mapping[tuple[str, str], Array]) -> PanelGrid:
    """Plot a histogram of ranks and a curve of coverage for each (title, name).

    Its ranks have shape (observations, elements), with NaN where an observation lacks the element.
    """

    def rank_panel(title: str, name: str, axes: Axes) -> None:
        ranked = np.isfinite(ranks[title, name])
        observations = int(ranked.any(axis=1).sum())
        # The band holds 99% of the bars of a uniform histogram.
        low, high = np.array(stats.binom.interval(0.99, observations, 1 / _RANK_BINS)) * _RANK_BINS / observations
        axes.axhspan(low, high, color=FAINT, alpha=0.25, lw=0)
        axes.hist(ranks[title, name][ranked], _RANK_BINS, range=(0, 1), density=True, color=MAIN, alpha=0.8)
        label(axes, "rank of the truth", name, title)

    def coverage_panel(title: str, name: str, axes: Axes) -> None:
        name_ranks = ranks[title, name]
        levels = np.sort(2 * np.abs(name_ranks[np.isfinite(name_ranks)] - 0.5))
        axes.plot([0, 1], [0, 1], color=FAINT, lw=1)
        axes.plot(levels, np.linspace(0, 1, len(levels)), color=MAIN)
        label(axes, "central interval", "share covered", title)

    titles = {title for title, _ in ranks}
    shown = list(ranks)[: _MOST_PANELS * len(titles) // 2]
    return PanelGrid(
        [partial(panel, *key) for key in shown for panel in (rank_panel, coverage_panel)], columns=2 * len(titles)
    )
