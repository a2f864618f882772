"""Plots of a posterior: each marginal over its prior, pairs of variables, bands along series, and the corner plot."""

from collections.abc import Container, Mapping
from functools import partial
from itertools import combinations
from types import MappingProxyType

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pyprob_like.arrays import Array
from pyprob_like.plots.contours import CONTOURS_NOTE, Marginal, draw_pair
from pyprob_like.plots.scales import split_by_scale
from pyprob_like.plots.sheet import (
    FAINT,
    MAIN,
    TRUTH,
    Panel,
    PanelGrid,
    bands,
    label,
    label_series,
    left_out,
    legend,
    present,
    quantiles,
    remark,
)
from pyprob_like.text import listed
from pyprob_like.traces.labels import Subscripts, element_label

#: A name with more elements is drawn as bands along its index, unless they are in different units.
_FEW_ELEMENTS = 6
#: At most so many elements get a histogram, so many are plotted in pairs, and so many series get bands.
_MOST_MARGINALS, _MOST_PAIRED, _MOST_SERIES = 12, 4, 4
#: The most rows of a corner plot.
_MOST_IN_CORNER = 10
#: The number of bins in a histogram follows the effective sample size, within these limits.
_FEWEST_BINS, _MOST_BINS = 10, 36
#: The `subscripts` of draws that have no labels.
UNLABELLED: Mapping[str, Subscripts] = MappingProxyType({})


def scalars(draws: Mapping[str, Array], subscripts: Mapping[str, Subscripts] = UNLABELLED) -> dict[str, Array]:
    """Split each name that has few elements into single numbers, with labels such as "x[0]" and shape (n,)."""
    return {
        element_label(name, index, subscripts.get(name, ())): values[:, *index]
        for name, values in draws.items()
        if values[0].size <= _FEW_ELEMENTS
        for index in np.ndindex(values.shape[1:])
    }


def marginals(
    draws: Mapping[str, Array],
    weights: Array,
    ess: float,
    prior: Mapping[str, Array],
    repeated: Container[str],
    warning: str,
    subscripts: Mapping[str, Subscripts] = UNLABELLED,
) -> PanelGrid:
    """Plot weighted posterior `draws`, over equally weighted draws from the `prior` for the names that it has."""
    elements: dict[str, Array] = {}
    series, priors = {}, scalars(prior, subscripts)
    for name, values in draws.items():
        if values[0].size <= _FEW_ELEMENTS:
            elements |= scalars({name: values}, subscripts)
            continue
        for part in split_by_scale(name, values, weights, name in repeated, subscripts.get(name, ())):
            part_values = values[:, *part.where]
            if part_values[0].size > 1:
                series[part.label] = part_values, part.ticks
                continue
            elements[part.label] = part_values.ravel()
            if name in prior and prior[name].shape[1:] == values.shape[1:]:
                priors[part.label] = prior[name][:, *part.where].ravel()
    plottable = [name for name, values in elements.items() if len(present(values, weights)[0])]
    panels: list[Panel] = [
        partial(_marginal, name, elements[name], weights, priors.get(name), with_legend=position == 0)
        for position, name in enumerate(plottable[:_MOST_MARGINALS])
    ]
    varied = [name for name in plottable[:_MOST_MARGINALS] if np.ptp(present(elements[name], weights)[0])]
    panels += [partial(_pair, pair, elements, weights, ess) for pair in combinations(varied[:_MOST_PAIRED], 2)]
    panels += [partial(_series, name, *series[name], weights) for name in list(series)[:_MOST_SERIES]]
    notes = [CONTOURS_NOTE] * (len(varied) > 1) + left_out(plottable[_MOST_MARGINALS:] + list(series)[_MOST_SERIES:])
    return PanelGrid(panels, warning, notes=notes)


def corner(
    draws: Mapping[str, Array],
    weights: Array,
    ess: float,
    truths: Mapping[str, float],
    warning: str,
    subscripts: Mapping[str, Subscripts] = UNLABELLED,
) -> PanelGrid:
    """Plot a lower triangle of pairs, with the marginals on its diagonal. `truths` has values to mark, by element.

    Names with few elements come first. Constants are left out, unless nothing varies.
    """
    varied: dict[str, Array] = {}
    constants: dict[str, Array] = {}
    no_room = []
    for name in sorted(draws, key=lambda name: draws[name][0].size > _MOST_IN_CORNER):
        for index in np.ndindex(draws[name].shape[1:]):
            element, values = element_label(name, index, subscripts.get(name, ())), draws[name][:, *index]
            if len(varied) == _MOST_IN_CORNER:
                no_room.append(element)
            elif len(numbers := present(values, weights)[0]):
                (varied if np.ptp(numbers) else constants)[element] = values
    elements = varied or dict(list(constants.items())[:_MOST_IN_CORNER])

    def panel(x: str, y: str, axes: Axes) -> None:
        if x == y:
            _marginal(x, elements[x], weights, None, axes, with_legend=False)
        else:
            _pair((x, y), elements, weights, ess, axes)
            if y in truths:
                axes.axhline(truths[y], color=TRUTH, lw=1)
        if x in truths:
            axes.axvline(truths[x], color=TRUTH, lw=1)
        # Both axes of an element have the same limits, which take in its truth.
        axes.set_xlim(*limits[x])
        if x != y:
            axes.set_ylim(*limits[y])

    limits = {}
    for name, values in elements.items():
        ends = np.append(bin_edges(values, weights), truths.get(name, []))
        limits[name] = ends.min() - 0.05 * np.ptp(ends), ends.max() + 0.05 * np.ptp(ends)
    names = list(elements)
    notes = [CONTOURS_NOTE] * (len(varied) > 1) + ["Orange lines mark the true values."] * bool(truths.keys() & names)
    if constants:
        values_by_name = (f"{name} = {present(values, weights)[0][0]:g}" for name, values in constants.items())
        notes.append(f"Constant: {listed(values_by_name, 6)}.")
    side = max(1.4, min(2.6, 7.5 / max(1, len(names))))
    panels = [partial(panel, x, y) for row, y in enumerate(names) for x in names[: row + 1]]
    return PanelGrid(panels, warning, len(names), (side, side), notes + left_out(no_room), triangular=True)


def bin_edges(values: Array, weights: Array, widening: float = 0.0) -> Array:
    """Choose the edges of bins that hold all but the furthest draws. A whole number lies in the middle of its bin.

    The range grows on each side by the share `widening` of its width.
    """
    values, weights = present(values, weights)
    weights = weights / weights.max()
    low, high = _bulk(values, weights)
    # With few effective samples, narrow bins show spikes that look like modes.
    count = np.clip(round(1.2 * weights.sum() / np.linalg.norm(weights)), _FEWEST_BINS, _MOST_BINS)
    low, high = low - widening * (high - low), high + widening * (high - low)
    if _is_whole(values, weights):
        step = 1 if high - low <= _MOST_BINS else np.ceil((high - low) / count)
        return np.floor(low) - 0.5 + step * np.arange(2 + (np.ceil(high) - np.floor(low)) // step)
    margin = 0.0 if high - low > 1e-12 * abs(high) else 0.05 * abs(high) or 0.5
    return np.linspace(low - margin, high + margin, round(count * (1 + 2 * widening)) + 1)


def _bulk(values: Array, weights: Array) -> tuple[float, float]:
    """Find the range of 99.6% of the mass. Where heavy tails would fill most of it, cut up to 2% from each side."""
    low, inner_low, inner_high, high = quantiles(values, weights, [0.002, 0.02, 0.98, 0.998])
    if 0 < inner_high - inner_low < (high - low) / 2:
        # A small mode far away is no tail.
        edges = np.linspace(low, high, 101)
        heavy = histogram(values, weights, edges) * np.diff(edges) > 0.005
        inner_low, inner_high = edges[:-1][heavy].min(initial=inner_low), edges[1:][heavy].max(initial=inner_high)
        if inner_high - inner_low < (high - low) / 2:
            return inner_low, inner_high
    return low, high


def _is_whole(values: Array, weights: Array) -> bool:
    """Whether the draws are whole numbers, whatever their type, and small enough for halves to lie between them."""
    numbers = present(values, weights)[0]
    return bool(np.all((numbers == numbers.round()) & (np.abs(numbers) < 1e15)))


def histogram(values: Array, weights: Array, bins: Array) -> Array:
    """Compute the weighted density in each bin. Draws outside of the bins still count in its normalisation."""
    values, weights = present(values, weights)
    return np.histogram(values, bins, weights=weights)[0] / np.diff(bins) / (weights.sum() or 1)


def _marginal(name: str, values: Array, weights: Array, prior: Array | None, axes: Axes, with_legend: bool) -> None:
    """Draw the histogram of one element, with the outline of its prior if there are draws from that."""
    bins = bin_edges(values, weights, 0.0 if prior is None else 0.3)
    heights = histogram(values, weights, bins)
    axes.stairs(heights, bins, fill=True, color=MAIN, alpha=0.85, label="posterior")
    if (beyond := 1 - heights @ np.diff(bins)) >= 0.01:
        remark(axes, f"{beyond:.0%} lies further out")
    if is_whole := _is_whole(values, weights):
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    if prior is not None:
        coarse = bins if is_whole else np.linspace(bins[0], bins[-1], 15)
        axes.stairs(
            histogram(prior, np.ones(len(prior)), coarse), coarse, baseline=None, color=FAINT, lw=1.5, label="prior"
        )
        if with_legend:
            legend(axes)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    label(axes, name)


def _pair(names: tuple[str, str], draws: Mapping[str, Array], weights: Array, ess: float, axes: Axes) -> None:
    """Draw the contours of two elements."""
    pair = []
    for name, axis in zip(names, (axes.xaxis, axes.yaxis), strict=True):
        pair.append(Marginal(draws[name], bin_edges(draws[name], weights), _is_whole(draws[name], weights)))
        if pair[-1].whole:
            axis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    draw_pair(axes, pair[0], pair[1], weights, ess)
    label(axes, *names)


def _series(name: str, draws: Array, ticks: tuple[str, ...] | None, weights: Array, axes: Axes) -> None:
    """Draw bands along the flattened elements of one name."""
    bands(axes, draws.reshape(len(draws), -1), weights)
    label_series(axes, name, ticks)
