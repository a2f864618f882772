"""Arrays by name, from NumPy's files and from HDF5. Nothing is unpickled."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from pyprob_like.errors import ObservationError

_NUMPY, _HDF5 = (b"\x93NUMPY", b"PK\x03\x04"), b"\x89HDF\r\n\x1a\n"


def read_arrays(path: Path) -> list[tuple[str, Any]] | None:
    """Each with its title, which a lone array lacks. The fields of a record array are arrays. None for other files."""
    with path.open("rb") as file:
        start = file.read(8)
    if not start.startswith((*_NUMPY, _HDF5)):
        return None
    try:
        found = _of_hdf5(path) if start == _HDF5 else _of_numpy(path)
    except (ValueError, OSError, EOFError, TypeError, KeyError, zipfile.BadZipFile, zlib.error) as error:
        raise ObservationError(f"{path} cannot be read as arrays of numbers: {error}") from None
    return [
        (field or title, array[field] if field else array)
        for title, array in found
        for field in array.dtype.names or [""]
    ]


def _of_numpy(path: Path) -> list[tuple[str, Any]]:
    with path.open("rb") as file:
        content = np.load(file, allow_pickle=False)
        if isinstance(content, np.ndarray):
            return [("", content)]
        found = [(title, _member(content, title)) for title in content.files]
    if not all(isinstance(array, np.ndarray) for _, array in found):
        raise ValueError("it is an archive of other files. Save a spreadsheet as CSV.")
    return [("", found[0][1])] if [title for title, _ in found] == ["arr_0"] else found


def _member(archive: Any, title: str) -> Any:
    try:
        return archive[title]
    except ValueError as error:  # It may be labels that no name asks for.
        return np.array(str(error))


def _unpacked(values: Any, attributes: Any) -> Any:
    """By the conventions of NetCDF."""
    for key in {"_FillValue", "missing_value"} & set(attributes):
        marks, data = np.ravel(attributes[key]), np.ma.getdata(values)
        values = np.ma.masked_where(np.isin(data, marks) | (np.isnan(data) & np.isnan(marks).any()), values)
    if {"scale_factor", "add_offset"} & set(attributes):
        values = values * np.squeeze(attributes.get("scale_factor", 1.0)) + np.squeeze(attributes.get("add_offset", 0))
    return values


def _of_hdf5(path: Path) -> list[tuple[str, Any]]:
    """A dataset in a group goes by the last part of its path."""
    import h5py

    found: list[tuple[str, Any]] = []

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset):
            values = node.asstr(errors="replace")[()] if h5py.check_string_dtype(node.dtype) else node[()]
            values = _unpacked(np.asarray(values), node.attrs) if node.dtype.kind in "iuf" else np.asarray(values)
            found.append((name.rpartition("/")[2], values))

    with h5py.File(path, "r") as file:
        if "format_version" in file.attrs and "kind" in file.attrs:
            raise ValueError(f"it is a saved {np.char.decode(file.attrs['kind'])}, and not observations.")
        file.visititems(visit)
    return found
