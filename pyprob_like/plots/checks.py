"""Plots by which to check a model, a network or a run."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from pyprob_like.arrays import Array
from pyprob_like.plots.marginals import edges, histogram, scalars
from pyprob_like.plots.sheet import DATA, FAINT, MAIN, Sheet, bands, label, legend

_MOST_PANELS, _MOST_CHAINS, _RANK_BINS = 12, 8, 10
_WIDE = (5.2, 2.8)


def predictive(draws: Mapping[str, Array], data: Mapping[str, Array], warning: str) -> Sheet:
    """Equally weighted draws of each output, under its data. An array is laid out flat."""

    def panel(name: str, axes: Axes) -> None:
        own, even = draws[name].reshape(len(draws[name]), -1), np.ones(len(draws[name]))
        observed = np.ravel(data.get(name, []))
        if own.shape[1] > 1:
            bands(axes, own, even)
            axes.plot(observed, "o", color=DATA, markersize=3.5 if len(observed) < 100 else 1.5, label="data")
            label(axes, "index", name)
        else:
            bins = edges(own[:, 0], even)
            axes.stairs(histogram(own[:, 0], even, bins), bins, fill=True, color=MAIN, alpha=0.5, label="predicted")
            axes.vlines(observed, 0, 1, transform=axes.get_xaxis_transform(), color=DATA, label="data")
            label(axes, name)
        legend(axes)

    names = [name for name, own in draws.items() if np.ma.count(own)]
    return Sheet([partial(panel, name) for name in names[:_MOST_PANELS]], warning, 2, _WIDE)


def chains(draws: Mapping[str, Array], count: int, warning: str) -> Sheet:
    """Sample i belongs to chain i % count."""

    def panel(name: str, values: Array, axes: Axes) -> None:
        for chain in range(min(count, _MOST_CHAINS)):
            axes.plot(values[chain::count], lw=0.7, alpha=0.7)
        label(axes, "draw", name)

    single = scalars(draws) or scalars({name: own.reshape(len(own), -1)[:, :4] for name, own in draws.items()})
    return Sheet([partial(panel, *item) for item in list(single.items())[:_MOST_PANELS]], warning, 2, (5.2, 1.8))


def training(history: Sequence[Mapping[str, float]]) -> Sheet:
    def panel(axes: Axes) -> None:
        for key, name, color in (("training_loss", "training", FAINT), ("validation_loss", "held out", MAIN)):
            axes.plot([row["traces"] for row in history], [row[key] for row in history], ".-", color=color, label=name)
        label(axes, "traces", "loss")
        legend(axes)

    return Sheet([panel], size=_WIDE)


def calibration(ranks: Mapping[tuple[str, str], Array]) -> Sheet:
    """By title and name, ranks of shape (observations, elements) with NaN for gaps."""

    def histogram_of(title: str, name: str, axes: Axes) -> None:
        own = ranks[title, name]
        observations, found = int(np.isfinite(own).any(axis=1).sum()), own[np.isfinite(own)]
        low, high = np.array(stats.binom.interval(0.99, observations, 1 / _RANK_BINS)) * _RANK_BINS / observations
        axes.axhspan(low, high, color=FAINT, alpha=0.25, lw=0)
        axes.hist(found, _RANK_BINS, range=(0, 1), density=True, color=MAIN, alpha=0.8)
        label(axes, "rank of the truth", name, title)

    def coverage_of(title: str, name: str, axes: Axes) -> None:
        own = ranks[title, name]
        levels = np.sort(2 * np.abs(own[np.isfinite(own)] - 0.5))
        axes.plot([0, 1], [0, 1], color=FAINT, lw=1)
        axes.plot(levels, np.linspace(0, 1, len(levels)), color=MAIN)
        label(axes, "central interval", "share covered", title)

    titles = {title for title, _ in ranks}
    shown = list(ranks)[: _MOST_PANELS * len(titles) // 2]
    return Sheet(
        [partial(draw, *key) for key in shown for draw in (histogram_of, coverage_of)], columns=2 * len(titles)
    )
