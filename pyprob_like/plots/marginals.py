"""Plots of a posterior: each marginal over its prior, pairs of variables, and bands along long series."""

from collections.abc import Mapping
from functools import partial
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from pyprob_like.arrays import Array
from pyprob_like.plots.sheet import FAINT, MAIN, Panel, PanelGrid, bands, label, legend, present, quantiles
from pyprob_like.traces.traces import element_label

#: A name with more elements is drawn as bands along its index.
_FEW_ELEMENTS = 6
#: At most so many elements get a histogram, so many are plotted in pairs, and so many series get bands.
_MOST_MARGINALS, _MOST_PAIRED, _MOST_SERIES = 12, 4, 4
#: The number of bins in a histogram follows the effective sample size, within these limits.
_FEWEST_BINS, _MOST_BINS = 10, 36
#: The colour map of the histograms of pairs.
_SHADES = LinearSegmentedColormap.from_list("shades", ["white", MAIN, "#0b2a4a"])


def scalars(draws: Mapping[str, Array]) -> dict[str, Array]:
    """Split each name that has few elements into single numbers, with labels such as "x[0]" and shape (n,)."""
    return {
        element_label(name, index): values[:, *index]
        for name, values in draws.items()
        if values[0].size <= _FEW_ELEMENTS
        for index in np.ndindex(values.shape[1:])
    }


def marginals(draws: Mapping[str, Array], weights: Array, prior: Mapping[str, Array], warning: str) -> PanelGrid:
    """Plot weighted posterior `draws`, over equally weighted draws from the `prior` for the names that it has."""
    plottable = [(name, values) for name, values in scalars(draws).items() if len(present(values, weights)[0])]
    shown = dict(plottable[:_MOST_MARGINALS])
    priors = scalars(prior)
    panels: list[Panel] = [
        partial(_marginal, name, values, weights, priors.get(name), with_legend=position == 0)
        for position, (name, values) in enumerate(shown.items())
    ]
    varied = [name for name, values in shown.items() if np.ptp(present(values, weights)[0])]
    panels += [partial(_pair, pair, shown, weights) for pair in combinations(varied[:_MOST_PAIRED], 2)]
    series = [name for name, values in draws.items() if values[0].size > _FEW_ELEMENTS]
    panels += [partial(_series, name, draws[name], weights) for name in series[:_MOST_SERIES]]
    return PanelGrid(panels, warning)


def bin_edges(values: Array, weights: Array, widening: float = 0.0) -> Array:
    """Choose the edges of bins that hold all but the furthest draws. A whole number lies in the middle of its bin.

    The range grows on each side by the share `widening` of its width.
    """
    low, high = quantiles(values, weights, [0.002, 0.998])
    # With few effective samples, narrow bins show spikes that look like modes.
    count = np.clip(round(1.2 * weights.sum() / np.linalg.norm(weights)), _FEWEST_BINS, _MOST_BINS)
    low, high = low - widening * (high - low), high + widening * (high - low)
    if values.dtype.kind in "biu":
        step = max(1, np.ceil((high - low) / _MOST_BINS))
        return np.floor(low) - 0.5 + step * np.arange(2 + (np.ceil(high) - np.floor(low)) // step)
    margin = 0.0 if high - low > 1e-12 * abs(high) else 0.05 * abs(high) or 0.5
    return np.linspace(low - margin, high + margin, round(count * (1 + 2 * widening)) + 1)


def histogram(values: Array, weights: Array, bins: Array) -> Array:
    """Compute the weighted density in each bin. Draws outside of the bins still count in its normalisation."""
    values, weights = present(values, weights)
    return np.histogram(values, bins, weights=weights)[0] / np.diff(bins) / (weights.sum() or 1)


def _marginal(name: str, values: Array, weights: Array, prior: Array | None, axes: Axes, with_legend: bool) -> None:
    """Draw the histogram of one element, with the outline of its prior if there are draws from that."""
    bins = bin_edges(values, weights, 0.0 if prior is None else 0.3)
    axes.stairs(histogram(values, weights, bins), bins, fill=True, color=MAIN, alpha=0.85, label="posterior")
    if prior is not None:
        coarse = bins if values.dtype.kind in "biu" else np.linspace(bins[0], bins[-1], 15)
        axes.stairs(
            histogram(prior, np.ones(len(prior)), coarse), coarse, baseline=None, color=FAINT, lw=1.5, label="prior"
        )
        if with_legend:
            legend(axes)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    label(axes, name)


def _pair(names: tuple[str, str], draws: Mapping[str, Array], weights: Array, axes: Axes) -> None:
    """Draw the joint histogram of two elements."""
    x, y = (np.ma.asarray(draws[name], dtype=np.float64).filled(np.nan) for name in names)
    both = np.isfinite(x) & np.isfinite(y)
    bins = [bin_edges(draws[name], weights) for name in names]
    masses = np.histogram2d(x[both], y[both], bins, weights=weights[both])[0]
    axes.pcolormesh(bins[0], bins[1], masses.T, cmap=_SHADES, vmin=0, vmax=masses.max() or 1)
    label(axes, *names)


def _series(name: str, draws: Array, weights: Array, axes: Axes) -> None:
    """Draw bands along the flattened elements of one name."""
    bands(axes, draws.reshape(len(draws), -1), weights)
    label(axes, "index", name)
