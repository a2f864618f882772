"""Plots by which to check a model, a network or a run."""

from collections.abc import Container, Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from pyprob_like.arrays import Array
from pyprob_like.plots.marginals import bin_edges, histogram, scalars
from pyprob_like.plots.scales import MOST_SPLIT, Part, split_by_scale
from pyprob_like.plots.sheet import DATA, FAINT, MAIN, PanelGrid, bands, label, left_out, legend, present
from pyprob_like.traces.observations import UNDEFINED

#: At most so many names get a panel, and so many chains are drawn in one.
_MOST_PANELS, _MOST_CHAINS = 12, 8
#: The number of bars in a histogram of ranks.
_RANK_BINS = 10
#: The size of a wide panel, in inches.
_WIDE = (5.2, 2.8)


def predictive(
    draws: Mapping[str, Array], data: Mapping[str, Array], repeated: Container[str], warning: str
) -> PanelGrid:
    """Plot equally weighted posterior predictive draws of each output, under its data.

    Elements in different units get a panel each. Any other array is flattened into a series.

    An undefined value is NaN among the draws and `UNDEFINED` among the data. Such data are marked on the lower edge,
    and the legend has the share of such draws.
    """

    def panel(name: str, predicted: Array, observed: Array, with_legend: bool, axes: Axes) -> None:
        weights = np.ones(len(predicted))
        (undefined,) = np.nonzero(observed == UNDEFINED)
        observed = np.where(observed == UNDEFINED, np.nan, observed)
        if share := np.isnan(np.ma.compressed(predicted)).mean():
            axes.plot([], [], " ", label=f"undefined: {100 * share:.3g}% of predictions")
        if predicted.shape[1] > 1:
            bands(axes, predicted, weights)
            axes.plot(observed, "o", color=DATA, markersize=3.5 if len(observed) < 100 else 1.5, label="data")
            if undefined.size:
                edge = axes.get_xaxis_transform()
                axes.plot(
                    undefined, 0 * undefined, "x", color=DATA, transform=edge, clip_on=False, label="data: undefined"
                )
            label(axes, "index", name)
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
            parts = split_by_scale(name, values, np.ones(len(values)), name in repeated)
        for part in parts:
            if np.ma.count(predicted := values[:, *part.where].reshape(len(values), -1)):
                outputs.append((part.label, predicted, np.ravel(observed[part.where]) if name in data else np.empty(0)))
    first_single = next((name for name, predicted, _ in outputs if predicted.shape[1] == 1), None)
    panels = [partial(panel, *output, output[0] == first_single) for output in outputs[:MOST_SPLIT]]
    columns, size = (2, _WIDE) if len(panels) <= 2 else (4, (2.6, 1.9))
    if any(predicted.shape[1] > 1 for _, predicted, _ in outputs):
        columns, size = (2, _WIDE) if len(panels) <= 6 else (3, (3.5, 2.1))
    return PanelGrid(panels, warning, columns, size, left_out([name for name, _, _ in outputs[MOST_SPLIT:]]))


def chains(draws: Mapping[str, Array], count: int, warning: str) -> PanelGrid:
    """Plot the path of each of `count` Markov chains, for each element. Sample i belongs to chain i % count."""

    def panel(name: str, values: Array, axes: Axes) -> None:
        for chain in range(min(count, _MOST_CHAINS)):
            axes.plot(values[chain::count], lw=0.7, alpha=0.7)
        label(axes, "draw", name)

    elements = scalars(draws)
    if not elements:
        # Every name is a long array, so the first four elements of each stand for it.
        elements = scalars({name: values.reshape(len(values), -1)[:, :4] for name, values in draws.items()})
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
