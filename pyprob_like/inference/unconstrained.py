"""A target's continuous draws as one vector of unconstrained coordinates, for the methods that follow gradients."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pyprob_like.arrays import Array, Shape, as_floats
from pyprob_like.distributions.bijections import Support, support_of
from pyprob_like.errors import NotDifferentiable
from pyprob_like.inference.target import Target
from pyprob_like.inference.weighted_traces import Keep, WeightedTraces
from pyprob_like.traces import LOOP, Column, Observations, Traces


class UnconstrainedSpace:
    """Gives a place in a vector to every element that some traces have under the names that can be unconstrained.

    Any other draw is *held*: it is discrete, or its family has no such coordinates. A point is a mapping by name, with
    the held values too. Its arrays have the shape (traces, iterations, ...), and NaN where a trace lacks the draw.
    """

    def __init__(self, target: Target, traces: WeightedTraces) -> None:
        self.target = target
        latents = traces.latents(target.observations)
        for site in traces.columns:
            if site.kind == LOOP:
                raise NotDifferentiable.because(f"the number of draws varies in the rejection loop at {site.label!r}")
        #: The names of the held draws.
        self.held = {site.label for site, column in latents.items() if _support(column) is None}
        tables = {name: table for name, table in self.point_of(traces).items() if name not in self.held and table.size}
        if not tables:
            raise NotDifferentiable.because("it has no continuous draw to follow a gradient in")
        #: The names whose elements not all of the traces have.
        self.varying = {name for name, table in tables.items() if np.isnan(table).any()}
        for site, column in latents.items():
            visits = np.bincount(column.traces, minlength=len(traces))
            if not self.held and np.ptp(visits):
                raise NotDifferentiable.addresses_differ(site.label)
        self.shapes = {name: table.shape[1:] for name, table in tables.items()}
        self.size = sum(map(math.prod, self.shapes.values()))

    def point_of(self, traces: WeightedTraces) -> dict[str, Array]:
        """The draws of traces that were made with keep="all"."""
        return unconstrained_draws(traces, self.target.observations)

    def vectors(self, point: Mapping[str, Array]) -> Array:
        """Shape (traces, size). Elements that have no place are left out."""
        return joined(point, self.shapes, len(next(iter(point.values()))))

    def split(self, vectors: Array) -> dict[str, Array]:
        """Views of some vectors, by name."""
        return split_by_name(vectors, self.shapes)

    def moved(self, point: Mapping[str, Array], vectors: Array) -> dict[str, Array]:
        """A point with new values for the elements that have a place."""
        moved = dict(point)
        for name, table in self.split(vectors).items():
            if name in point and table.shape != point[name].shape:
                shared, moved[name] = _overlap(table, point[name]), point[name].copy()
                moved[name][shared] = table[shared]
            elif name in point:
                moved[name] = table
        return moved

    def evaluate(self, point: Mapping[str, Array], vectors: Array) -> tuple[Array, Array]:
        """The log density of a point that is moved to some vectors, and its gradient: shapes (n,) and (n, size)."""
        names = [name for name in self.shapes if name in point]
        log_density, gradients = self.target.log_density_and_gradient(self.moved(point, vectors), names)
        if not self.held:
            return log_density, np.concatenate(
                [table.reshape(len(vectors), -1) for table in gradients.values()], axis=1
            )
        return log_density, np.where(np.isnan(vectors), 0, self.vectors({**point, **gradients}))

    def traces_at(
        self, point: Mapping[str, Array], log_density: Array, rng: np.random.Generator, keep: Keep
    ) -> WeightedTraces:
        """Run the simulator at a point in the ordinary way, and raise unless that gives the same `log_density`."""
        traces = self.target.generate(len(log_density), given=point, unconstrained=True, seed=rng, keep=keep)
        self.target.tensor_density.require_same(log_density, traces.log_weights)
        return traces

    def require_whole_gradient(self, point: Mapping[str, Array], scales: Array, rng: np.random.Generator) -> None:
        """Raise if the gradient at a point differs from finite differences. `scales` are about the posterior's."""
        size = len(next(iter(point.values())))
        steps = self.moved(
            {name: np.zeros_like(point[name]) for name in self.shapes if name in point},
            scales * rng.choice([-1.0, 1.0], (size, self.size)),
        )
        directions = {name: step / math.sqrt(step[0].size) for name, step in steps.items()}
        self.target.tensor_density.require_whole_gradient(point, directions)


def unconstrained_draws(traces: WeightedTraces, observations: Observations) -> dict[str, Array]:
    """By name, the latent draws of traces that have their priors, in unconstrained coordinates if they have any."""
    columns = {
        site: replace(column, values=support.unconstrain(column.values)) if (support := _support(column)) else column
        for site, column in traces.latents(observations).items()
    }
    by_name, point = Traces(columns, traces.endings, traces.returned), {}
    for name, rank in {site.label: len(site.shape) for site in columns}.items():
        table = as_floats(by_name[name])
        point[name] = table if table.ndim > 1 + rank else table[:, None]
    return point


def share_on_edges(traces: WeightedTraces, observations: Observations) -> float:
    """The weight of the traces in which a draw has been rounded to a bound, where coordinates have no density."""
    is_on_edge = np.zeros(len(traces), dtype=bool)
    for column in traces.latents(observations).values():
        if support := _support(column):
            rows = support.is_on_edge(column.values).reshape(len(column.traces), -1).any(axis=1)
            is_on_edge[column.traces[rows]] = True
    return float(traces.weights @ is_on_edge)


def joined(point: Mapping[str, Array], shapes: Mapping[str, Shape], n: int) -> Array:
    """The inverse of `split_by_name` for n rows, with NaN for the elements that the point lacks."""
    vectors = np.full((n, sum(map(math.prod, shapes.values()))), np.nan)
    for name, table in split_by_name(vectors, shapes).items():
        if name in point:
            shared = _overlap(table, point[name])
            table[shared] = point[name][shared]
    return vectors


def split_by_name(vectors: Array, shapes: Mapping[str, Shape]) -> dict[str, Array]:
    """Views of vectors of shape (n, size), in which the arrays of these names and shapes lie end to end."""
    tables, end = {}, 0
    for name, shape in shapes.items():
        start, end = end, end + math.prod(shape)
        tables[name] = vectors[:, start:end].reshape(len(vectors), *shape)
    return tables


def _support(column: Column) -> Support | None:
    assert column.prior is not None
    return support_of(type(column.prior), column.prior.names, column.prior.given)


def _overlap(a: Array, b: Array) -> tuple[slice, ...]:
    return tuple(map(slice, np.minimum(a.shape, b.shape)))
