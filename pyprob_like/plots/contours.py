"""The joint posterior of two elements, drawn as the regions of highest density that hold 50% and 90% of its mass.

The density is a kernel estimate on a grid, reflected at the edges so that a hard bound keeps its mass. Least-squares
cross-validation chooses the bandwidths, because a rule based on the variance would blur separate modes and thin ridges.
The level of a contour is a weighted quantile of the density at the draws (Hyndman 1996). So smoothing can change the
shape of a region, but not the mass inside it.
"""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from scipy import fft

from pyprob_like.arrays import Array
from pyprob_like.plots.sheet import MAIN, as_floats, remark

#: The shares of the mass that the outer and the inner region hold, their colours, and the words that explain them.
MASSES, _SHADES = (0.9, 0.5), ("#c5d9ed", "#5f94c6")
CONTOURS_NOTE = "Dark regions hold 50% of a pair's posterior, and with the light ones 90%."
#: With fewer effective samples, the samples are drawn in place of contours.
_FEWEST_EFFECTIVE = 50
#: The cells of the grid along a continuous axis, and the bandwidths that are tried, in cells.
_CELLS = 200
_BANDWIDTHS = np.geomspace(0.7, 30, 20)
#: Plain cross-validation often follows the noise, and gives ragged contours. So noise counts this many times over.
_NOISE_PENALTY = 3


class Marginal(NamedTuple):
    """The draws of one element, of shape (n,), and the edges of the bins of its histogram."""

    values: Array
    bins: Array
    #: Whether the draws are whole numbers.
    whole: bool

    @property
    def discrete(self) -> bool:
        """Whether each bin stands for one whole number."""
        return self.whole and self.bins[1] - self.bins[0] == 1


class _Density(NamedTuple):
    """A density on a grid of cells over x and y - `slope` x."""

    x_edges: Array
    y_edges: Array
    slope: float
    #: The mass in each cell, of shape (cells along x, cells along y).
    heights: Array
    #: The height that a draw of weight one adds at its own place.
    kernel_peak: float
    #: The integrated squared error by cross-validation, up to a constant.
    error: float


def draw_pair(axes: Axes, x: Marginal, y: Marginal, weights: Array, ess: float) -> None:
    """Draw the joint posterior of two elements, given that both exist. `ess` is that of all the weighted draws."""
    axes.update_datalim([(x.bins[0], y.bins[0]), (x.bins[-1], y.bins[-1])])
    points = np.column_stack([as_floats(x.values), as_floats(y.values)])
    weights = weights / weights.sum()
    both = np.isfinite(points).all(axis=1) & (weights > 0)
    if not both.any():
        remark(axes, "never drawn together")
        return
    # Chains and resampling leave fewer effective samples than the weights suggest.
    efficiency = np.fmin(1, ess * (weights @ weights))
    points, weights = points[both], weights[both] / weights[both].sum()
    ess = float(efficiency / (weights @ weights))
    if not (x.whole and y.whole):
        # To cross-validation, the copies of a draw would look like a sharp peak.
        distinct, copies = np.unique(points[:, 0] + 1j * points[:, 1], return_inverse=True)
        points, weights = np.column_stack([distinct.real, distinct.imag]), np.bincount(copies, weights)
        ess = min(ess, float(1 / (weights @ weights)))
    # A count with many values is spread over its unit, or the contours would follow the gaps between counts.
    spread = [marginal.whole and not marginal.discrete for marginal in (x, y)]
    points = points + np.random.default_rng(0).uniform(-0.5, 0.5, points.shape) * spread
    shown = np.all((points >= [x.bins[0], y.bins[0]]) & (points <= [x.bins[-1], y.bins[-1]]), axis=1)
    if ess < _FEWEST_EFFECTIVE or weights[shown].sum() < MASSES[0]:
        visible = weights > 1e-3 * weights.max()
        areas = 30 * weights[visible] / weights.max()
        axes.scatter(points[visible, 0], points[visible, 1], areas, color=MAIN, alpha=0.6, lw=0)
        remark(axes, f"too {'few' if ess < _FEWEST_EFFECTIVE else 'wide'} for contours")
    else:
        _draw_regions(axes, x, y, points[shown], weights[shown], ess)
    axes.use_sticky_edges = False
    axes.autoscale_view()


def _draw_regions(axes: Axes, x: Marginal, y: Marginal, points: Array, weights: Array, ess: float) -> None:
    """Shade the regions that hold `MASSES`. The `weights` lack the mass of the draws that lie beyond the bins."""
    x_edges, y_edges = _grid_edges(x, points[:, 0], weights), _grid_edges(y, points[:, 1], weights)
    bandwidths = _BANDWIDTHS * (not x.discrete), _BANDWIDTHS * (not y.discrete)
    density = _estimate(points, weights, ess, (x_edges, y_edges), bandwidths, 0.0)
    covariance = np.cov(points.T, aweights=weights, ddof=0)
    if not (x.discrete or y.discrete) and covariance[0, 0] > 0:
        # A kernel that leans along the regression line suits a strong correlation.
        slope = covariance[0, 1] / covariance[0, 0]
        residuals, margin = points @ [-slope, 1], 0.02 * np.ptp(y_edges)
        edges = np.linspace(residuals.min() - margin, residuals.max() + margin, _CELLS + 1)
        leaning = _estimate(points, weights, ess, (x_edges, edges), bandwidths, slope)
        density = min(density, leaning, key=lambda estimate: estimate.error)
    outer, inner = _levels(density, points, weights, leave_out=not (x.discrete and y.discrete))
    if x.discrete or y.discrete:
        regions = np.ma.masked_equal((density.heights >= outer).astype(int) + (density.heights >= inner), 0)
        axes.pcolormesh(x_edges, y_edges, regions.T, cmap=ListedColormap(_SHADES), vmin=1, vmax=2)
        return
    # The outermost nodes lie on the edges, so that a region reaches a hard bound.
    nodes = [np.r_[edges[0], (edges[1:] + edges[:-1]) / 2, edges[-1]] for edges in (density.x_edges, density.y_edges)]
    grid_x, grid_y = np.meshgrid(*nodes, indexing="ij")
    # Smoothing must not carry a region beyond the draws, where values may be impossible.
    grid_y = np.clip(grid_y + density.slope * grid_x, y.bins[0], y.bins[-1])
    grid = np.clip(grid_x, x.bins[0], x.bins[-1]), grid_y, np.pad(density.heights, 1, "edge")
    levels = [outer, max(inner, outer * (1 + 1e-9))]
    axes.contourf(*grid, levels=[*levels, 2 * density.heights.max()], colors=_SHADES)
    axes.contour(*grid, levels=levels, colors=MAIN, linewidths=0.7)


def _grid_edges(marginal: Marginal, values: Array, weights: Array) -> Array:
    """Choose the cells along one axis. They end at a hard bound, and run on past an end where the density falls off."""
    if marginal.discrete:
        return marginal.bins
    low, high = marginal.bins[[0, -1]]
    margins = []
    for distances in ((values - low) / (high - low), (high - values) / (high - low)):
        at_end, near_end = (weights[distances < share].sum() / share for share in (0.03, 0.15))
        margins.append(0.0 if at_end > 0.6 * near_end else 0.1 * (high - low))
    return np.linspace(low - margins[0], high + margins[1], _CELLS + 1)


def _estimate(
    points: Array, weights: Array, ess: float, edges: tuple[Array, Array], bandwidths: tuple[Array, Array], slope: float
) -> _Density:
    """Estimate the density of (x, y - slope x), with the best pair of `bandwidths`.

    Let c be the cosine transform of the histogram, and K that of the kernel. The integrated squared error is then, up
    to a constant, Σ [c² (K² - 2 K) + 2 K / (ess × cells)] / (area of a cell). Its last term is the noise.
    """
    masses = np.histogram2d(points[:, 0], points @ [-slope, 1], edges, weights=weights)[0]
    area = (edges[0][1] - edges[0][0]) * (edges[1][1] - edges[1][0])
    coefficients = fft.dctn(masses, norm="ortho")
    along_x, along_y = (
        np.exp(-0.5 * np.outer(widths, np.pi * np.arange(cells) / cells) ** 2)
        for widths, cells in zip(bandwidths, masses.shape, strict=True)
    )
    errors = along_x**2 @ coefficients**2 @ along_y.T**2 - 2 * along_x @ coefficients**2 @ along_y.T
    errors += 2 * _NOISE_PENALTY * np.outer(along_x.mean(axis=1), along_y.mean(axis=1)) / ess
    best_x, best_y = np.unravel_index(errors.argmin(), errors.shape)
    kernel = np.outer(along_x[best_x], along_y[best_y])
    heights = fft.idctn(coefficients * kernel, norm="ortho")
    return _Density(*edges, slope, heights, kernel.mean(), errors.min() / area)


def _levels(density: _Density, points: Array, weights: Array, leave_out: bool) -> Array:
    """Find the heights above which the draws have the weights `MASSES`.

    With `leave_out`, a draw's own kernel does not count in the height at that draw. If it did, the regions would hold
    less of the posterior than of these draws.
    """
    cells = (
        np.searchsorted(edges[1:-1], values, side="right")
        for edges, values in ((density.x_edges, points[:, 0]), (density.y_edges, points @ [-density.slope, 1]))
    )
    heights = density.heights[*cells] - leave_out * weights * density.kernel_peak
    order = np.argsort(-heights)
    positions = np.minimum(np.searchsorted(weights[order].cumsum(), MASSES), len(order) - 1)
    return np.maximum(heights[order[positions]] * (1 - 1e-9), 1e-5 * density.heights.max())
