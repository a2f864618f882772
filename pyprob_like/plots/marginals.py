"""A posterior's marginals over the prior, and its pairs."""

from collections.abc import Mapping
from functools import partial
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from pyprob_like.arrays import Array
from pyprob_like.plots.sheet import FAINT, MAIN, Panel, Sheet, bands, label, legend, present, quantiles
from pyprob_like.traces.traces import element_label

#: A name with more elements is drawn as bands along its index.
_FEW_ELEMENTS = 6
_MOST_MARGINALS, _MOST_PAIRED, _MOST_SERIES = 12, 4, 4
_FEWEST_BINS, _BINS = 10, 36
_SHADES = LinearSegmentedColormap.from_list("shades", ["white", MAIN, "#0b2a4a"])


def scalars(draws: Mapping[str, Array]) -> dict[str, Array]:
    """By label, the elements of the names that have few."""
    return {
        element_label(name, index): own[:, *index]
        for name, own in draws.items()
        if own[0].size <= _FEW_ELEMENTS
        for index in np.ndindex(own.shape[1:])
    }


def marginals(draws: Mapping[str, Array], weights: Array, prior: Mapping[str, Array], warning: str) -> Sheet:
    every = {name: own for name, own in scalars(draws).items() if len(present(own, weights)[0])}
    single, priors = dict(list(every.items())[:_MOST_MARGINALS]), scalars(prior)
    panels: list[Panel] = [
        partial(_marginal, name, own, weights, priors.get(name), first=not place)
        for place, (name, own) in enumerate(single.items())
    ]
    varied = [name for name, own in single.items() if np.ptp(present(own, weights)[0])]
    panels += [partial(_pair, pair, single, weights) for pair in combinations(varied[:_MOST_PAIRED], 2)]
    series = [name for name, own in draws.items() if own[0].size > _FEW_ELEMENTS]
    return Sheet([*panels, *(partial(_series, name, draws[name], weights) for name in series[:_MOST_SERIES])], warning)


def edges(values: Array, weights: Array, widening: float = 0.0) -> Array:
    """Of bins for all but the furthest draws. Whole numbers lie in the middle of theirs."""
    low, high = quantiles(values, weights, [0.002, 0.998])
    # With few effective samples, narrow bins show spikes that look like modes.
    count = np.clip(round(1.2 * weights.sum() / np.linalg.norm(weights)), _FEWEST_BINS, _BINS)
    low, high = low - widening * (high - low), high + widening * (high - low)
    if values.dtype.kind in "biu":
        step = max(1, np.ceil((high - low) / _BINS))
        return np.floor(low) - 0.5 + step * np.arange(2 + (np.ceil(high) - np.floor(low)) // step)
    margin = 0.0 if high - low > 1e-12 * abs(high) else 0.05 * abs(high) or 0.5
    return np.linspace(low - margin, high + margin, round(count * (1 + 2 * widening)) + 1)


def histogram(values: Array, weights: Array, bins: Array) -> Array:
    """A density. What lies outside the bins still counts in it."""
    values, weights = present(values, weights)
    return np.histogram(values, bins, weights=weights)[0] / np.diff(bins) / (weights.sum() or 1)


def _marginal(name: str, values: Array, weights: Array, prior: Array | None, axes: Axes, first: bool) -> None:
    bins = edges(values, weights, 0.0 if prior is None else 0.3)
    axes.stairs(histogram(values, weights, bins), bins, fill=True, color=MAIN, alpha=0.85, label="posterior")
    if prior is not None:
        coarse = bins if values.dtype.kind in "biu" else np.linspace(bins[0], bins[-1], 15)
        axes.stairs(
            histogram(prior, np.ones(len(prior)), coarse), coarse, baseline=None, color=FAINT, lw=1.5, label="prior"
        )
        if first:
            legend(axes)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    label(axes, name)


def _pair(names: tuple[str, str], draws: Mapping[str, Array], weights: Array, axes: Axes) -> None:
    x, y = (np.ma.asarray(draws[name], dtype=np.float64).filled(np.nan) for name in names)
    both, bins = np.isfinite(x) & np.isfinite(y), [edges(draws[name], weights) for name in names]
    masses = np.histogram2d(x[both], y[both], bins, weights=weights[both])[0]
    axes.pcolormesh(bins[0], bins[1], masses.T, cmap=_SHADES, vmin=0, vmax=masses.max() or 1)
    label(axes, *names)


def _series(name: str, draws: Array, weights: Array, axes: Axes) -> None:
    bands(axes, draws.reshape(len(draws), -1), weights)
    label(axes, "index", name)
