"""Traces that stay on disk, as a folder of shards."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from pyprob_like import storage
from pyprob_like.arrays import Array
from pyprob_like.errors import DamagedFileError, FileFormatError
from pyprob_like.traces.columns import Column
from pyprob_like.traces.shards import REMEDY, Shard, read_headers
from pyprob_like.traces.sites import FACTOR, Site
from pyprob_like.traces.traces import Traces


class Dataset(Traces):
    """Traces on disk: the shards that a folder had when it was opened.

    `simulate(path=...)` makes a dataset, and `load` opens one. It has all the members of `Traces`. `dataset[name]` and
    `results` read every shard, and keep only what was asked for. `shards()` gives the traces a shard at a time.
    Anything else, such as `save`, brings all of them into memory.

    Example:
        >>> dataset = pp.simulate(lambda: pp.sample(Normal(0, 1), name="x"), 30, path="data", shard_size=20, seed=0)
        >>> len(dataset), dataset["x"].shape
        (30, (30,))
        >>> [len(shard) for shard in pp.load("data").shards()]
        [20, 10]
    """

    def __init__(self, path: storage.PathLike, files: list[Shard]) -> None:
        self.path = Path(path)
        self.files = files
        self.model = files[0].recipe.origin.model if files else ""
        self.fingerprint = files[0].recipe.origin.fingerprint if files else None

    @classmethod
    def open(cls, path: storage.PathLike) -> "Dataset":
        """Open the dataset in a folder. Raises a `FileFormatError` if it has no shards, or a damaged header."""
        files, damaged = read_headers(Path(path))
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
        """Read the values under one name from every shard, in the form that `Traces` gives them."""
        named = self._read_name(name)
        return named[name] if named.columns else Traces.missing(name, self.names)

    def shards(self) -> Iterator[Traces]:
        """Read the shards in order, so that only one need be in memory.

        Returns:
            An iterator that gives the `Traces` of each shard.
        """
        return (file.read() for file in self.files)

    @property
    def gaps(self) -> list[int]:
        """The indices of the shards before the last one that are absent or not full."""
        full = {file.index for file in self.files if file.traces == file.recipe.shard_size}
        return [index for index in range(self.files[-1].index if self.files else 0) if index not in full]

    @property
    def failures(self) -> int:
        """The number of executions that failed, according to the headers of the shards."""
        return sum(file.failures for file in self.files)

    @cached_property
    def names(self) -> list[str]:
        """Every name, in the order first reached. The first use reads every shard."""
        return list(dict.fromkeys(name for shard in self.shards() for name in shard.names))

    @cached_property
    def columns(self) -> dict[Site, Column]:  # type: ignore[override]
        """The columns of all shards, joined in memory."""
        return Traces.concatenate(list(self.shards())).columns

    @property
    def endings(self) -> Array:  # type: ignore[override]
        return self._outcomes.endings

    @property
    def returned(self) -> Array:  # type: ignore[override]
        return self._outcomes.returned

    @cached_property
    def _outcomes(self) -> Traces:
        """How each trace ended and what it returned, without any events."""
        return self._read_name(None)

    def _read_name(self, name: str | None) -> Traces:
        """Read every shard, and keep only its endings, its return values and the events under `name`."""
        parts = []
        for shard in self.shards():
            columns = {
                site: column for site, column in shard.columns.items() if site.label == name and site.kind != FACTOR
            }
            # `take` copies, which lets go of the shard's other arrays.
            parts.append(Traces(columns, shard.endings, shard.returned, self.model).take(np.arange(len(shard))))
        return Traces.concatenate(parts) if parts else Traces({}, np.zeros(0, np.int8), np.zeros(0), self.model)


def held_out_size(available: int) -> int:
    """How many traces training holds out: a twentieth, up to 2,000. Of few traces it is a fifth, up to 100."""
    return min(2000, max(min(100, available // 5), available // 20, 1))
