"""Traces in which the draws of like sites share one column, so that an operation costs by the draws and not the sites.

`Traces` have a column for each site. With thousands of sites a training batch has one or two rows in each, and cutting,
joining or scoring it would be a Python loop over them. Training therefore packs traces as they arrive.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Self

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.distributions.foreign import Foreign
from pyprob_like.traces import FACTOR, SAMPLE, Column, Site, Traces
from pyprob_like.traces.columns import pair_keys
from pyprob_like.traces.labels import Labels, merged_labels


@dataclass(frozen=True, slots=True)
class PackedColumn(Column):
    """The draws at several sites that differ only in prefix and name, sorted by trace and then by step."""

    #: Each draw's site, as an index into `PackedTraces.sites`.
    site_ids: Array = field(kw_only=True)

    @classmethod
    def of(cls, column: Column, site_ids: Array) -> Self:
        return cls(column.traces, column.steps, column.counts, column.values, column.prior, site_ids=site_ids)

    def take(self, rows: Array | slice, traces: Array) -> "PackedColumn":
        return PackedColumn.of(Column.take(self, rows, traces), self.site_ids[rows])

    def select(self, rows: Array) -> "PackedColumn":
        """Return some rows, which stay in their traces."""
        return self.take(rows, self.traces[rows])

    def distinct_sites(self) -> tuple[list[int], Array]:
        """The ids of the sites that have draws here, and each draw's index among those."""
        is_present = np.bincount(self.site_ids) > 0
        return np.flatnonzero(is_present).tolist(), (is_present.cumsum() - 1)[self.site_ids]

    def rows_by_site(self) -> dict[int, Array]:
        """The rows of each site, by its id."""
        order = np.argsort(self.site_ids, kind="stable")
        ids, starts = np.unique(self.site_ids[order], return_index=True)
        return dict(zip(ids.tolist(), np.split(order, starts[1:]), strict=True))


class PackedTraces(Traces):
    """`Traces` whose latent draws lie in a few `PackedColumn`s. Their `columns` are unpacked only if they are read.

    Attributes:
        sites: The sites that these traces may have, in the order of `columns`.
    """

    def __init__(self, stored: Traces, sites: list[Site], site_labels: dict[Site, Labels]) -> None:
        """Wrap traces that have each `PackedColumn` under a site that stands for its members."""
        self._stored, self.sites, self._site_labels = stored, sites, site_labels
        self.endings, self.returned, self.model = stored.endings, stored.returned, stored.model

    @classmethod
    def of(cls, traces: Traces, is_observed: Callable[[Site], bool]) -> "PackedTraces":
        """Pack the draws that have priors and are not observed. Traces that are packed come back as they are."""
        if isinstance(traces, PackedTraces):
            return traces
        stored: dict[Site, Column] = {}
        members: dict[Hashable, list[int]] = {}
        sites, columns = list(traces.columns), list(traces.columns.values())
        for site_id, (site, column) in enumerate(traces.columns.items()):
            if site.kind != SAMPLE or column.prior is None or is_observed(site):
                stored[site] = column
            elif isinstance(column.prior, Foreign):
                members[site] = [site_id]
            else:
                shapes = [array.shape[1:] for array in column.prior.given]
                members.setdefault((*site[3:], *shapes), []).append(site_id)
        for key, site_ids in members.items():
            parts = [columns[site_id] for site_id in site_ids]
            ids = np.repeat(np.array(site_ids, dtype=np.int32), [len(part.traces) for part in parts])
            pack = PackedColumn.of(parts[0] if len(parts) == 1 else Column.concatenate(parts, [0] * len(parts)), ids)
            if len(parts) > 1:
                pack = pack.select(np.argsort(pair_keys(pack.traces, pack.steps), kind="stable"))
            stored[sites[site_ids[0]]._replace(prefix=repr(key), name=None)] = pack
        labels = {site: column.labels for site, column in traces.columns.items() if column.labels is not None}
        return cls(Traces(stored, traces.endings, traces.returned, traces.model), sites, labels)

    @property
    def draws(self) -> list[PackedColumn]:
        """The columns of the draws that inference may propose, in an order that their content alone decides."""
        packs = self._stored.columns.items()
        return [pack for site, pack in sorted(packs, key=_prefix) if isinstance(pack, PackedColumn) and site.control]

    @cached_property
    def others(self) -> Traces:
        """The traces without their packed draws, which leaves the outputs, covariates, factors and tags."""
        columns = {site: column for site, column in self._stored.columns.items() if type(column) is Column}
        return Traces(columns, self.endings, self.returned, self.model)

    @cached_property
    def columns(self) -> dict[Site, Column]:  # type: ignore[override]
        unordered = dict(self.others.columns)
        for pack in self._stored.columns.values():
            for site_id, rows in pack.rows_by_site().items() if isinstance(pack, PackedColumn) else ():
                site, prior = self.sites[site_id], pack.prior and pack.prior.take(rows)
                arrays = pack.traces[rows], pack.steps[rows], pack.counts[rows], pack.values[rows]
                unordered[site] = Column(*arrays, prior, self._site_labels.get(site))
        return {site: unordered[site] for site in self.sites if site in unordered}

    @property
    def lengths(self) -> Array:
        return self._stored.lengths

    @property
    def nbytes(self) -> int:
        return self._stored.nbytes

    @property
    def log_factors(self) -> Array:
        return self._stored.log_factors

    def for_scoring(self, is_observed: Callable[[Site], bool]) -> "PackedTraces":
        """The traces with only their controlled draws, outputs, covariates and factors. They all return zero."""
        columns = {
            site: column if isinstance(column, PackedColumn) else replace(column, prior=None)
            for site, column in self._stored.columns.items()
            if site.control or site.kind == FACTOR or is_observed(site)
        }
        stored = Traces(columns, self.endings, np.zeros(len(self.returned), dtype=np.int8), self.model)
        return PackedTraces(stored, self.sites, self._site_labels)

    def split(self, size: int) -> list[Traces]:
        return [PackedTraces(part, self.sites, self._site_labels) for part in self._stored.split(size)]

    def take(self, indices: Array) -> "PackedTraces":
        return PackedTraces(self._stored.take(indices), self.sites, self._site_labels)

    @classmethod
    def concatenate(cls, parts: Sequence[Traces]) -> Self:
        """Join several sets of traces, which must all be packed."""
        packed = [part for part in parts if isinstance(part, cls)]
        assert len(packed) == len(parts)
        if len(packed) == 1:
            return packed[0]
        # Parts of one whole share their list of sites, which is then looked through only once.
        origins = {id(part.sites): part for part in packed}
        sites = list(dict.fromkeys(chain.from_iterable(part.sites for part in origins.values())))
        id_of_site = dict(zip(sites, range(len(sites)), strict=True))
        new_ids = {key: np.fromiter(map(id_of_site.get, part.sites), np.int32) for key, part in origins.items()}
        stored, site_ids = Traces.concatenate([part._stored for part in packed]), dict[Site, list[Array]]()
        for part in packed:
            for site, column in part._stored.columns.items():
                if isinstance(column, PackedColumn):
                    site_ids.setdefault(site, []).append(new_ids[id(part.sites)][column.site_ids])
        for site, ids in site_ids.items():
            stored.columns[site] = PackedColumn.of(stored.columns[site], np.concatenate(ids))
        labels: dict[Site, Labels] = {}
        for site, more in chain.from_iterable(part._site_labels.items() for part in origins.values()):
            labels[site] = merged_labels([labels.get(site), more]) or ()
        return cls(stored, sites, labels)


def _prefix(entry: tuple[Site, Column]) -> str:
    return entry[0].prefix
