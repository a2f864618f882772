"""A grid of panels, to show as a figure or to render as a picture, and the drawing helpers that panels share."""

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pyprob_like.arrays import Array
from pyprob_like.text import listed, printable

#: The colours of the main result, of references such as the prior, of observed data, and of warnings.
MAIN, FAINT, DATA, ALARM = "#2a6fb0", "#9a9a9a", "#1a1a1a", "#b3261e"
#: The colours of known true values, and of notes.
TRUTH, _NOTE = "#d95f02", "#555555"
#: A label with more characters is cut short.
_LONGEST_LABEL = 40
#: A longer series is thinned to this many indices.
_MOST_INDICES = 1000
#: At most so many elements of a series have their labels under it, each cut to so many characters.
_MOST_TICKS, _LONGEST_TICK = 12, 20

#: A function that draws one plot into the axes that it is given.
Panel = Callable[[Axes], None]


class _FigureShownOnce(Figure):
    """A notebook shows the value of a cell, and then each figure that is still open. This one closes when shown."""

    def _repr_mimebundle_(self, include: object = None, exclude: object = None) -> None:
        from matplotlib import pyplot

        if pyplot.get_backend().endswith("inline"):
            pyplot.close(self)


@dataclass(frozen=True)
class PanelGrid:
    """A grid of panels that have not been drawn yet."""

    panels: Sequence[Panel]
    #: Text that is shown above the panels, in red.
    warning: str = ""
    #: The most panels in one row.
    columns: int = 4
    #: The width and the height of one panel, in inches.
    size: tuple[float, float] = (2.6, 2.2)
    #: Text that is shown below the panels, such as what they leave out.
    notes: Sequence[str] = ()
    #: Whether the panels fill a lower triangle, row by row, and share their axes as in a corner plot.
    triangular: bool = False

    def show(self) -> Figure:
        """Draw the panels in a figure of pyplot's, which `pyplot.show` and notebooks display."""
        from matplotlib import pyplot

        return self._fill(pyplot.figure(FigureClass=_FigureShownOnce))

    def png(self) -> bytes:
        """Render the panels as a PNG picture, without using pyplot."""
        file = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self._fill(Figure()).savefig(file, format="png", dpi=130, metadata={"Software": None})
        return file.getvalue()

    def _fill(self, figure: Figure) -> Figure:
        columns = max(1, min(self.columns, len(self.panels)))
        rows = max(1, math.ceil(len(self.panels) / columns))
        places = [divmod(position, columns) for position in range(len(self.panels))]
        if self.triangular and self.panels:
            rows, places = columns, [(row, column) for row in range(columns) for column in range(row + 1)]
        width = max(4, columns * self.size[0])
        lines = [line for note in self.notes for line in textwrap.wrap(printable(note), int(15 * width))]
        figure.set_size_inches(width, rows * self.size[1] + 0.3 * bool(self.warning) + 0.15 * len(lines))
        figure.set_layout_engine("constrained")
        grid = figure.add_gridspec(rows, columns)
        axes_at = {place: figure.add_subplot(grid[place]) for place in places}
        for ((row, column), axes), panel in zip(axes_at.items(), self.panels, strict=True):
            if self.triangular and column < row:
                axes.sharex(axes_at[column, column])
                if column:
                    axes.sharey(axes_at[row, 0])
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(labelsize=8)
            axes.locator_params(nbins=4 if self.size[0] < 3 else 5)
            axes.ticklabel_format(scilimits=(-3, 5))
            for axis in (axes.xaxis, axes.yaxis):
                axis.get_offset_text().set_fontsize(7)
            panel(axes)
            if self.triangular:
                axes.tick_params("x", labelrotation=45)
                axes.xaxis.labelpad = 10
                for text in (axes.xaxis.label, axes.yaxis.label):
                    text.set_text(textwrap.fill(text.get_text(), int(12 * self.size[0])))
                axes.label_outer()
        if self.triangular:
            figure.align_labels()
        if self.warning:
            figure.suptitle(self.warning, color=ALARM, fontsize=10)
        if lines:
            figure.supxlabel("\n".join(lines), color=_NOTE, fontsize=8, parse_math=False, usetex=False)
        return figure


def label(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    """Set a panel's axis labels and title. Long ones are cut short, and a name is never read as a formula."""
    for write, text in ((axes.set_xlabel, x), (axes.set_ylabel, y), (axes.set_title, title)):
        write(_shortened(text, _LONGEST_LABEL), parse_math=False, usetex=False, fontsize=9)


def label_series(axes: Axes, name: str, ticks: Sequence[str] | None) -> None:
    """Label a panel that runs along the elements of an array: with their labels if they have any, and else by index."""
    label(axes, "" if ticks else "index", name)
    if ticks:
        places = range(0, len(ticks), math.ceil(len(ticks) / _MOST_TICKS))
        texts = [_shortened(ticks[place], _LONGEST_TICK) for place in places]
        axes.set_xticks(places, texts, rotation=45, ha="right", rotation_mode="anchor", parse_math=False, usetex=False)


def _shortened(text: str, longest: int) -> str:
    text = printable(text)
    return text if len(text) <= longest else f"{text[: longest - 1]}…"


def legend(axes: Axes) -> None:
    """Add a small legend with no frame."""
    axes.legend(fontsize=7, frameon=False)


def remark(axes: Axes, text: str) -> None:
    """Write a few small words above a panel's right corner."""
    axes.set_title(text, loc="right", color=_NOTE, fontsize=7, pad=2)


def left_out(labels: Sequence[str]) -> list[str]:
    """Return the note that names what a figure has no room for, or no note if there are no `labels`."""
    return [f"No room for {listed(labels, 6)}."] if labels else []


def as_floats(values: Array) -> Array:
    """Convert draws to floats, with NaN where they are masked."""
    return np.ma.asarray(values, dtype=np.float64).filled(np.nan)


def present(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the draws of one element that are unmasked, finite and of positive weight, and their weights."""
    data = as_floats(values)
    kept = np.isfinite(data) & (weights > 0)
    return data[kept], weights[kept]


def quantiles(values: Array, weights: Array, levels: Sequence[float]) -> Array:
    """Compute weighted quantiles of the draws of one element. They are NaN if no draw is `present`."""
    values, weights = present(values, weights)
    if not len(values):
        return np.full(len(levels), np.nan)
    return np.quantile(values, levels, weights=weights, method="inverted_cdf")


def bands(axes: Axes, draws: Array, weights: Array, x: Array | None = None) -> None:
    """Draw the median and the central 50% and 90% intervals along a series, from draws of shape (n, elements).

    Each element lies at its `x`, which may be in any order, and by default at its index.
    """
    if x is None:
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
        x = np.arange(draws.shape[1])
    indices = np.argsort(x, kind="stable")[:: math.ceil(draws.shape[1] / _MOST_INDICES)]
    table = np.array([quantiles(draws[:, index], weights, [0.05, 0.25, 0.5, 0.75, 0.95]) for index in indices]).T
    # A band needs two points, and the neighbours of this one may be undefined.
    has_values = np.pad(np.isfinite(table[2]), 1)
    alone = has_values[1:-1] & ~has_values[:-2] & ~has_values[2:]
    for low, high, alpha, name in ((0, 4, 0.18, "90%"), (1, 3, 0.35, "50%")):
        axes.fill_between(x[indices], table[low], table[high], color=MAIN, alpha=alpha, lw=0, label=name)
        if alone.any():
            axes.vlines(x[indices[alone]], table[low, alone], table[high, alone], color=MAIN, alpha=alpha, lw=8)
    axes.plot(x[indices], table[2], color=MAIN, lw=1.2)
