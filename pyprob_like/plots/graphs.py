"""A picture of a directed graphical model, with its arcs running from left to right."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean

from matplotlib.axes import Axes

from pyprob_like.plots.sheet import PanelGrid
from pyprob_like.text import printable

_MOST_VERTICES = 150
_LONGEST_LABEL = 24


def graph(labels: Sequence[str], parents: Sequence[Sequence[int]], is_observed: Sequence[bool]) -> PanelGrid:
    """Draw vertices that each come after their `parents`, which are positions. Those that are observed are shaded."""
    notes = [f"Only the first {_MOST_VERTICES} of {len(labels):,} vertices are shown."] * (len(labels) > _MOST_VERTICES)
    places = _layout(parents[:_MOST_VERTICES])
    width, height = (max((place[axis] for place in places), default=0) for axis in (0, 1))
    texts = [printable(label)[-_LONGEST_LABEL:] for label in labels[:_MOST_VERTICES]]

    def panel(axes: Axes) -> None:
        boxes = []
        for text, place, shaded in zip(texts, places, is_observed, strict=False):
            box = {"boxstyle": "round,pad=0.4", "facecolor": "0.82" if shaded else "white"}
            style = {"ha": "center", "va": "center", "fontsize": 8, "parse_math": False, "usetex": False}
            boxes.append(axes.text(*place, text, style, bbox=box).get_bbox_patch())
        for child, place in enumerate(places):
            for parent in parents[child]:
                # An arc that skips a layer is bent, so that it does not hide behind the vertices there.
                bend = 0.15 * (place[0] - places[parent][0] > 1)
                arrow = {"arrowstyle": "-|>", "color": "0.45", "lw": 0.7, "connectionstyle": f"arc3,rad={bend}"}
                ends = {"patchA": boxes[parent], "patchB": boxes[child]}
                axes.annotate("", place, places[parent], arrowprops=arrow | ends, zorder=4)
        axes.set(xlim=(-0.5, width + 0.5), ylim=(height + 0.7, -height - 0.7))
        axes.set_axis_off()

    layer_width = 0.6 + 0.075 * max(map(len, texts), default=0)
    return PanelGrid([panel], size=(layer_width * (width + 1), 0.9 * height + 1), notes=notes)


def _layout(parents: Sequence[Sequence[int]]) -> list[tuple[int, float]]:
    """Put each vertex one layer after its last parent, and order each layer by the heights of the parents."""
    depths: list[int] = []
    layers = defaultdict(list)
    for vertex, its_parents in enumerate(parents):
        depths.append(max((depths[parent] + 1 for parent in its_parents), default=0))
        layers[depths[-1]].append(vertex)
    heights: dict[int, float] = {}
    for depth in sorted(layers):
        ordered = sorted(
            layers[depth], key=lambda vertex: fmean([heights[parent] for parent in parents[vertex]] or [0])
        )
        heights |= {vertex: rank - (len(ordered) - 1) / 2 for rank, vertex in enumerate(ordered)}
    return [(depth, heights[vertex]) for vertex, depth in enumerate(depths)]
