"""Traces that stay on disk."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from pyprob_like import storage
from pyprob_like.arrays import Array
from pyprob_like.errors import DamagedFileError, FileFormatError
from pyprob_like.traces.columns import Column
from pyprob_like.traces.shards import REMEDY, Shard, survey
from pyprob_like.traces.sites import FACTOR, Site
from pyprob_like.traces.traces import Traces


class Dataset(Traces):
    """The shards that a folder had when it was opened. `simulate(path=...)` makes one, and `load` opens it.

    `dataset[name]` and `results` read every shard, and keep only what was asked for. `shards()` gives the traces a
    shard at a time. Anything else that `Traces` can do brings all of them into memory.
    """

    def __init__(self, path: storage.PathLike, files: list[Shard]) -> None:
        self.path, self.files = Path(path), files
        self.model = files[0].recipe.origin.model if files else ""

    @classmethod
    def open(cls, path: storage.PathLike) -> "Dataset":
        files, damaged = survey(Path(path))
        if damaged:
            others = f" So are {len(damaged) - 1:,} more." if len(damaged) > 1 else ""
            raise DamagedFileError(f"{next(iter(damaged.values()))}{others} {REMEDY}")
        if not files:
            raise FileFormatError(f"{path} is a folder with no shards. A dataset is made by simulate.")
        return cls(path, files)

    def __len__(self) -> int:
        return sum(file.traces for file in self.files)

    def __repr__(self) -> str:
        return f"<Dataset at {self.path}: {len(self):,} traces of {self.model} in {len(self.files):,} shards>"

    def __getitem__(self, name: str) -> Array:
        found = self._only(name)
        return found[name] if found.columns else Traces.missing(name, self.names)

    def shards(self) -> Iterator[Traces]:
        return (file.read() for file in self.files)

    @property
    def gaps(self) -> list[int]:
        """The shards before the last that are absent or not full."""
        full = {file.index for file in self.files if file.traces == file.recipe.shard_size}
        return [index for index in range(self.files[-1].index if self.files else 0) if index not in full]

    @property
    def failures(self) -> int:
        return sum(file.failures for file in self.files)

    @cached_property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for shard in self.shards() for name in shard.names))

    @cached_property
    def columns(self) -> dict[Site, Column]:  # type: ignore[override]
        return Traces.concatenate(list(self.shards())).columns

    @property
    def endings(self) -> Array:  # type: ignore[override]
        return self._outcomes.endings

    @property
    def returned(self) -> Array:  # type: ignore[override]
        return self._outcomes.returned

    @cached_property
    def _outcomes(self) -> Traces:
        return self._only(None)

    def _only(self, name: str | None) -> Traces:
        parts = []
        for shard in self.shards():
            columns = {site: own for site, own in shard.columns.items() if site.label == name and site.kind != FACTOR}
            # `take` copies, which lets go of the shard's other arrays.
            parts.append(Traces(columns, shard.endings, shard.returned, self.model).take(np.arange(len(shard))))
        return Traces.concatenate(parts) if parts else Traces({}, np.zeros(0, np.int8), np.zeros(0), self.model)
