"""The file around a saved object: its kind, its format version, checksums, and an atomic write."""

import io
import json
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ArgumentError, FileFormatError, listed, warn
from pyprob_like.storage import tree

PathLike = str | os.PathLike[str]

#: The newest format of each kind, which is the one written.
FORMAT_VERSIONS = {"network": 1, "posterior": 1, "traces": 1}

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def check_writable(path: PathLike) -> None:
    """Fail now, rather than after the work whose result is to go there."""
    path = Path(path)
    if path.is_dir():
        raise ArgumentError(f"{path} is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise ArgumentError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if not os.access(path.parent, os.W_OK):
        raise ArgumentError(f"Cannot write {path}: the folder {path.parent} is read-only.")


def write_file(path: PathLike, kind: str, content: dict[str, Any]) -> None:
    """Save a tree of values. Whatever happens, `path` holds either its old content or all of the new."""
    import h5py

    check_writable(path)
    encoder = tree.Encoder()
    text = json.dumps(encoder.encode(content), allow_nan=False)
    # HDF5 checksums its own structures from format 1.10 on, and Fletcher-32 covers the arrays.
    # The file is built in memory, because HDF5 can crash when it closes one after a write has failed.
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        file.attrs["kind"] = np.bytes_(kind)
        file.attrs["format_version"] = FORMAT_VERSIONS[kind]
        _write_array(file, "content", np.frombuffer(text.encode(), dtype=np.uint8))
        for index, array in enumerate(encoder.arrays):
            _write_array(file, f"arrays/{index}", array)
    _replace(Path(path), image.getbuffer())
    if encoder.foreign:
        warn(
            f"Values of type {listed(sorted(encoder.foreign))} were saved in {path} as text, because a file never "
            "holds a pickle. Return and tag numbers, arrays, text, lists, tuples or dicts to get them back whole."
        )


def read_file(path: PathLike, kind: str | None = None) -> tuple[str, dict[str, Any]]:
    """The kind and the content of a file, which must be of `kind` if that is given."""
    import h5py

    with Path(path).open("rb") as stream:
        start = stream.read(len(_HDF5_SIGNATURE))
    if not _HDF5_SIGNATURE.startswith(start):
        raise FileFormatError(f"{path} is not a pyprob-like file: it is not HDF5.")
    try:
        with h5py.File(path, "r", locking=False) as file:
            found = _check_header(path, dict(file.attrs), kind)
            content = json.loads(file["content"][()].tobytes())
            return found, tree.decode(content, lambda index: file[f"arrays/{index}"][...])
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        cut = "truncated file" in str(error) or Path(path).stat().st_size < 64
        raise FileFormatError(
            f"{path} is {'cut short' if cut else 'damaged'}. Copy it or make it again. ({error})"
        ) from error


def _check_header(path: PathLike, attributes: dict[str, Any], wanted: str | None) -> str:
    kind, version = attributes.get("kind"), attributes.get("format_version")
    if kind is None or version is None:
        raise FileFormatError(f"{path} is not a pyprob-like file: it is HDF5, but has no kind and format version.")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if kind not in FORMAT_VERSIONS:
        raise FileFormatError(f"{path} is of the kind {kind!r}, which this release does not know. Try a newer one.")
    if wanted is not None and kind != wanted:
        raise FileFormatError(f"{path} is a {kind} file, and a {wanted} file is needed here.")
    if version > FORMAT_VERSIONS[kind]:
        raise FileFormatError(
            f"{path} is a {kind} of format version {version}, and this release reads up to version "
            f"{FORMAT_VERSIONS[kind]}. Upgrade pyprob-like."
        )
    return kind


def _write_array(file: Any, name: str, array: Array) -> None:
    chunked = array.ndim > 0 and array.size > 0
    filters = {"compression": "gzip", "compression_opts": 1, "shuffle": True, "fletcher32": True} if chunked else {}
    file.create_dataset(name, data=array, **filters)


def _replace(path: Path, content: memoryview) -> None:
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
