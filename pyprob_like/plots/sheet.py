"""A grid of panels, as a figure to show or as a picture."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pyprob_like.arrays import Array
from pyprob_like.text import printable

MAIN, FAINT, DATA, ALARM = "#2a6fb0", "#9a9a9a", "#1a1a1a", "#b3261e"
_LONGEST_LABEL, _MOST_PLACES = 40, 1000

Panel = Callable[[Axes], None]


@dataclass(frozen=True)
class Sheet:
    panels: Sequence[Panel]
    #: Shown above them, in red.
    warning: str = ""
    columns: int = 4
    #: Of one panel, in inches.
    size: tuple[float, float] = (2.6, 2.2)

    def show(self) -> Figure:
        """A figure of pyplot's, which `pyplot.show` and notebooks display."""
        from matplotlib import pyplot

        return self._fill(pyplot.figure())

    def png(self) -> bytes:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self._fill(Figure()).savefig(file := io.BytesIO(), format="png", dpi=130, metadata={"Software": None})
        return file.getvalue()

    def _fill(self, figure: Figure) -> Figure:
        columns = max(1, min(self.columns, len(self.panels)))
        rows = max(1, math.ceil(len(self.panels) / columns))
        figure.set_size_inches(max(4, columns * self.size[0]), rows * self.size[1] + 0.3 * bool(self.warning))
        figure.set_layout_engine("constrained")
        for place, panel in enumerate(self.panels, start=1):
            axes = figure.add_subplot(rows, columns, place)
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(labelsize=8)
            axes.locator_params(nbins=5)
            panel(axes)
        if self.warning:
            figure.suptitle(self.warning, color=ALARM, fontsize=10)
        return figure


def label(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    """A name is never read as a formula."""
    for write, text in ((axes.set_xlabel, x), (axes.set_ylabel, y), (axes.set_title, title)):
        text = printable(text)
        short = text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…"
        write(short, parse_math=False, usetex=False, fontsize=9)


def legend(axes: Axes) -> None:
    axes.legend(fontsize=7, frameon=False)


def present(values: Array, weights: Array) -> tuple[Array, Array]:
    """Of one element, whose values may be masked: those that are finite and have weight."""
    data = np.ma.getdata(values).astype(np.float64)
    kept = ~np.ma.getmaskarray(values) & np.isfinite(data) & (weights > 0)
    return data[kept], weights[kept]


def quantiles(values: Array, weights: Array, shares: Sequence[float]) -> Array:
    values, weights = present(values, weights)
    if not len(values):
        return np.full(len(shares), np.nan)
    return np.quantile(values, shares, weights=weights, method="inverted_cdf")


def bands(axes: Axes, draws: Array, weights: Array) -> None:
    """The median and two central intervals along the elements, from shape (n, elements)."""
    places = np.arange(0, draws.shape[1], math.ceil(draws.shape[1] / _MOST_PLACES))
    table = np.array([quantiles(draws[:, place], weights, [0.05, 0.25, 0.5, 0.75, 0.95]) for place in places]).T
    for low, high, alpha, name in ((0, 4, 0.18, "90%"), (1, 3, 0.35, "50%")):
        axes.fill_between(places, table[low], table[high], color=MAIN, alpha=alpha, lw=0, label=name)
    axes.plot(places, table[2], color=MAIN, lw=1.2)
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
