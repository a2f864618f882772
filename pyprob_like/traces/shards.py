"""The files of a dataset.

A dataset is a folder of files named shard-000000.h5, shard-000001.h5 and so on, with no index. The header of each says
how the dataset was made, so a folder can be checked without reading any traces.
"""

import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

from pyprob_like import storage
from pyprob_like.errors import DamagedFileError, FileFormatError
from pyprob_like.traces.origin import Origin
from pyprob_like.traces.traces import Traces

_SHARD_NAME = re.compile(r"shard-(\d{6,})\.h5")
#: The advice that ends every error about a damaged shard.
REMEDY = "Run simulate on the folder again, with the same model and number of traces, and it makes that shard anew."


@dataclass(frozen=True)
class DatasetSettings:
    """What all shards of a dataset have in common. Shard i holds the traces from i × `shard_size` on."""

    origin: Origin
    seed: int
    shard_size: int

    def conflict(self, other: "DatasetSettings") -> str:
        """Say why the shards of two recipes cannot share a folder, as a phrase. It is empty if they can."""
        if difference := self.origin.difference(other.origin):
            return f"different models ({difference})"
        for what, ours, theirs in (
            ("seeds", self.seed, other.seed),
            ("shard sizes", self.shard_size, other.shard_size),
        ):
            if ours != theirs:
                return f"different {what} ({ours} and {theirs})"
        return ""


@dataclass(frozen=True)
class Shard:
    """One file of a dataset, as its header describes it. `read` gives its traces."""

    path: Path
    recipe: DatasetSettings
    index: int
    #: How many traces the file holds, and how many of them failed.
    traces: int
    failures: int

    @classmethod
    def write(cls, folder: Path, recipe: DatasetSettings, index: int, traces: Traces) -> Self:
        """Write traces as shard `index` of the dataset in `folder`."""
        self = cls(shard_path(folder, index), recipe, index, len(traces), traces.failures)
        header = {**asdict(recipe), "index": index, "traces": self.traces, "failures": self.failures}
        storage.write_file(self.path, "shard", traces.to_tree(), header)
        return self

    @classmethod
    def open(cls, path: Path, known: DatasetSettings | None = None) -> Self:
        """Read the header of a shard. If its recipe equals the `known` one, the two share that object."""
        header: dict[str, Any] = storage.read_header(path, "shard")
        recipe = DatasetSettings(Origin(**header["origin"]), header["seed"], header["shard_size"])
        if path != shard_path(path.parent, header["index"]):
            raise FileFormatError(f"{path} holds shard {header['index']}, so it was renamed or copied. Remove it.")
        recipe = known if known is not None and known == recipe else recipe
        return cls(path, recipe, header["index"], header["traces"], header["failures"])

    def read(self) -> Traces:
        """Read the shard's traces into memory."""
        try:
            return Traces.from_tree(storage.read_file(self.path, "shard")[1])
        except DamagedFileError as error:
            raise DamagedFileError(f"{error.finding} {REMEDY}") from error


def shard_path(folder: Path, index: int) -> Path:
    """Return the path of shard `index` of the dataset in `folder`."""
    return folder / f"shard-{index:06d}.h5"


def read_headers(folder: Path) -> tuple[list[Shard], dict[int, str]]:
    """Read the header of every shard in a folder. Raises a `FileFormatError` if their recipes conflict.

    Returns:
        The shards whose headers can be read, in order, and for the index of each other shard what is wrong with it.
    """
    numbered = sorted((int(match[1]), path) for path in folder.iterdir() if (match := _SHARD_NAME.fullmatch(path.name)))
    shards: list[Shard] = []
    damaged = {}
    for index, path in numbered:
        try:
            shards.append(Shard.open(path, shards[0].recipe if shards else None))
        except DamagedFileError as error:
            damaged[index] = error.finding
            continue
        first, last = shards[0], shards[-1]
        if last.recipe is not first.recipe and (conflict := first.recipe.conflict(last.recipe)):
            raise FileFormatError(
                f"In {folder}, {first.path.name} and {path.name} come from {conflict}. Move the stray one away."
            )
    return shards, damaged
