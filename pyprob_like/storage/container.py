"""The file around a saved object: its kind, its format version, checksums, and an atomic write.

Every saved file is HDF5, with the attributes `kind` and `format_version`. Its `content` and optional `header` are JSON,
as `tree` encodes it, and the arrays that they refer to lie under `arrays/`. docs/formats.md has the details.
"""

import io
import json
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ArgumentError, DamagedFileError, FileFormatError, warn
from pyprob_like.storage import tree
from pyprob_like.storage.access import open_for_parser, within_memory
from pyprob_like.storage.migrations import MIGRATIONS, migrate
from pyprob_like.text import listed

PathLike = str | os.PathLike[str]

#: The newest format of each kind, which is the one written.
FORMAT_VERSIONS = {kind: 1 + len(migrations) for kind, migrations in MIGRATIONS.items()}

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
#: Values in a chunk, which is the unit of compression and of checksums.
_CHUNK_VALUES = 2**15
#: The memory that a byte of JSON takes, at the least, while it becomes Python's objects.
_BYTES_PER_JSON_BYTE = 4
#: Matches the name of a temporary file of `write_bytes`, and captures the end of its target's name.
_TEMPORARY_NAME = re.compile(r"\.(.*)\.[0-9a-f]{32}\.tmp", re.DOTALL)


def check_writable(path: PathLike) -> None:
    """Raise `ArgumentError` if `path` cannot be written, so that a run fails before its work and not after."""
    path = Path(path)
    if path.is_dir():
        raise ArgumentError(f"{path} is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise ArgumentError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if not os.access(path.parent, os.W_OK):
        raise ArgumentError(f"Cannot write {path}: the folder {path.parent} is read-only.")


def check_kind(path: PathLike, kind: str, wanted: str | None) -> None:
    """Raise `FileFormatError` if the file at `path`, which is of this `kind`, is not of the `wanted` one."""
    if wanted is not None and kind != wanted:
        raise FileFormatError(f"{path} is a {kind} file, and a {wanted} file is needed here.")


def write_file(path: PathLike, kind: str, content: dict[str, Any], header: dict[str, Any] | None = None) -> None:
    """Save a tree of values, and a `header` without arrays that is quick to read alone.

    Whatever happens, `path` holds either its old content or all of the new.
    """
    import h5py

    check_writable(path)
    encoder = tree.TreeEncoder()
    # HDF5 checksums its own structures from format 1.10 on, and Fletcher-32 covers the arrays.
    # The file is built in memory, because HDF5 can crash when it closes one after a write has failed.
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        file.attrs["kind"] = np.bytes_(kind)
        file.attrs["format_version"] = FORMAT_VERSIONS[kind]
        for name, value in {"header": header, "content": content}.items():
            if value is not None:
                text = json.dumps(encoder.encode(value), allow_nan=False, separators=(",", ":"))
                _write_arrays(file, name, [np.frombuffer(text.encode(), dtype=np.uint8)])
        for pool, arrays in encoder.pooled.items():
            _write_arrays(file, f"arrays/{pool}", arrays)
    write_bytes(Path(path), image.getbuffer())
    if encoder.unsupported_types:
        type_names = listed(sorted(encoder.unsupported_types))
        warn(
            f"Values of type {type_names} were saved in {path} as text, because a file never "
            "holds a pickle. Return and tag numbers, arrays, text, lists, tuples or dicts to get them back whole."
        )


def read_file(path: PathLike, kind: str | None = None) -> tuple[str, dict[str, Any]]:
    """Return the kind of a file, which must be `kind` if that is given, and its content in the newest format."""
    with _opened(path, kind) as (file_kind, file):
        # Not .items(), which holds h5py's lock while it yields, and after an error would keep it from other threads.
        datasets = {name: file["arrays"][name] for name in list(file.get("arrays", ()))}
        needed = sum(dataset.nbytes for dataset in datasets.values()) + _BYTES_PER_JSON_BYTE * file["content"].nbytes
        with within_memory(path, needed, FileFormatError, "Open it where there is more."):
            pools = {name: dataset[...] for name, dataset in datasets.items()}
            content = tree.decode(json.loads(file["content"][()].tobytes()), pools)
            return file_kind, migrate(file_kind, int(file.attrs["format_version"]), content)


def read_header(path: PathLike, kind: str) -> dict[str, Any]:
    """Return the header of a file of this kind, without reading its content."""
    with _opened(path, kind) as (_, file):
        return tree.decode(json.loads(file["header"][()].tobytes()), {})


def remove_leftovers(paths: Iterable[Path]) -> None:
    """Delete the temporary files that killed writers of these `paths` left. The paths lie in one folder."""
    paths = list(paths)
    names = {_short_name(path) for path in paths}
    for neighbour in paths[0].parent.iterdir() if paths else ():
        if (match := _TEMPORARY_NAME.fullmatch(neighbour.name)) and match[1] in names:
            neighbour.unlink(missing_ok=True)


@contextmanager
def _opened(path: PathLike, kind: str | None) -> Iterator[tuple[str, Any]]:
    """Give a file's kind and its open HDF5 file.

    A failure to make sense of it, in the block too, is a `DamagedFileError`. One to get its bytes is an `OSError`.
    """
    import h5py

    with open_for_parser(path) as stream:
        if not _HDF5_SIGNATURE.startswith(stream.read(len(_HDF5_SIGNATURE))):
            raise DamagedFileError(f"{path} is not a pyprob-like file: it is not HDF5.")
        try:
            # Given a stream, HDF5 takes no lock, and does not mind that the user has the file open too.
            with h5py.File(stream, "r") as file:
                yield _check_attributes(path, dict(file.attrs), kind), file
        except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError, OverflowError) as error:
            truncated = "truncated file" in str(error) or Path(path).stat().st_size < 64
            raise DamagedFileError(
                f"{path} is {'cut short' if truncated else 'damaged'}.\nCopy it or make it again. ({error})"
            ) from error


def _check_attributes(path: PathLike, attributes: dict[str, Any], wanted: str | None) -> str:
    """Return the kind in a file's attributes, after checking that it is wanted and this release can read it."""
    kind, version = attributes.get("kind"), attributes.get("format_version")
    if kind is None or version is None:
        raise FileFormatError(f"{path} is not a pyprob-like file: it is HDF5, but has no kind and format version.")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if kind not in FORMAT_VERSIONS:
        raise FileFormatError(f"{path} is of the kind {kind!r}, which this release does not know. Try a newer one.")
    check_kind(path, kind, wanted)
    if version > FORMAT_VERSIONS[kind]:
        raise FileFormatError(
            f"{path} is a {kind} of format version {version}, and this release reads up to version "
            f"{FORMAT_VERSIONS[kind]}. Upgrade pyprob-like."
        )
    return kind


def _write_arrays(file: Any, name: str, arrays: list[Array]) -> None:
    """Write arrays end to end as one dataset. Small ones are joined first, and large ones are not copied."""
    size = sum(array.size for array in arrays)
    dtype = arrays[0].dtype.name
    filters = {"compression": "gzip", "compression_opts": 1, "shuffle": True, "fletcher32": True}
    dataset = file.create_dataset(
        name, (size,), dtype, **({**filters, "chunks": min(size, _CHUNK_VALUES)} if size else {})
    )
    start = stop = 0
    unwritten = []
    for array in arrays:
        unwritten.append(array.ravel())
        stop += array.size
        if stop > start and (stop - start >= 16 * _CHUNK_VALUES or stop == size):
            dataset[start:stop] = unwritten[0] if len(unwritten) == 1 else np.concatenate(unwritten)
            start, unwritten = stop, []


def _short_name(path: Path) -> str:
    """The end of a file's name, which keeps the name of its temporary file short enough for the file system."""
    return path.name[-50:]


def write_bytes(path: Path, content: memoryview) -> None:
    """Replace a file atomically, by writing a temporary file beside it, syncing that to disk and renaming it."""
    temporary = path.with_name(f".{_short_name(path)}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        temporary.unlink(missing_ok=True)
    # The new name survives a power cut only once its folder is written. Not every file system can be asked to.
    with suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
