"""Arrays by name, from NumPy's files and from HDF5. Nothing is unpickled."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from pyprob_like.errors import ObservationError
from pyprob_like.storage.access import is_system_error, open_for_parser, within_memory

#: The first bytes of NPY and NPZ files, and those of HDF5 files.
_NUMPY_SIGNATURES = (b"\x93NUMPY", b"PK\x03\x04")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
#: The attributes by which NetCDF packs floats into integers.
_SCALING = {"scale_factor", "add_offset"}
_REMEDY = "All of its arrays are read, so save only those that are needed, or fewer rows of them."


def read_arrays(path: Path) -> list[tuple[str, Any]] | None:
    """Return the (title, array) pairs in an NPY, NPZ or HDF5 file, or None for a file of any other format.

    A lone array has an empty title. Each field of a record array counts as an array, with the field's name as title.
    """
    with path.open("rb") as file:
        start = file.read(8)
    if not start.startswith((*_NUMPY_SIGNATURES, _HDF5_SIGNATURE)):
        return None
    try:
        arrays = _read_hdf5(path) if start == _HDF5_SIGNATURE else _read_numpy(path)
    except (ValueError, OSError, EOFError, TypeError, KeyError, zipfile.BadZipFile, zlib.error) as error:
        if is_system_error(error):
            raise
        raise ObservationError(f"{path} cannot be read as arrays of numbers: {error}") from None
    return [
        (field or title, array[field] if field else array)
        for title, array in arrays
        for field in array.dtype.names or [""]
    ]


def as_cells(array: Any) -> Any:
    """Convert an array to nested lists of numbers, text, dates and durations, with None where it is masked."""
    if array.dtype.kind in "Mm":
        # Nanoseconds would come out as integers.
        array = array.astype(f"{array.dtype.kind}8[us]")
    return (np.char.decode(array, "utf-8", "replace") if array.dtype.kind == "S" else array).tolist()


def _read_numpy(path: Path) -> list[tuple[str, Any]]:
    with open_for_parser(path) as file:
        with within_memory(path, path.stat().st_size, ObservationError, _REMEDY):
            content = np.load(file, allow_pickle=False)
        if isinstance(content, np.ndarray):
            return [("", content)]
        with within_memory(path, sum(member.file_size for member in content.zip.infolist()), ObservationError, _REMEDY):
            arrays = [(title, _read_member(content, title)) for title in content.files]
    if not all(isinstance(array, np.ndarray) for _, array in arrays):
        raise ValueError("it is an archive of other files. Save a spreadsheet as CSV.")
    return [("", arrays[0][1])] if [title for title, _ in arrays] == ["arr_0"] else arrays


def _read_member(archive: Any, title: str) -> Any:
    """Return an array of an NPZ archive. One that needs unpickling becomes the text of that error."""
    try:
        return archive[title]
    except ValueError as error:  # This is not fatal yet, as it may hold labels that no name asks for.
        return np.array(str(error))


def _apply_netcdf_attributes(values: Any, attributes: Any) -> Any:
    """Mask fill values, and apply any scale and offset, by the conventions of NetCDF."""
    for key in {"_FillValue", "missing_value"} & set(attributes):
        fill_values = np.ravel(attributes[key])
        data = np.ma.getdata(values)
        is_filled = np.isin(data, fill_values) | (np.isnan(data) & np.isnan(fill_values).any())
        values = np.ma.masked_where(is_filled, values, copy=False)
    if not _SCALING.isdisjoint(attributes):
        values = values * np.squeeze(attributes.get("scale_factor", 1.0)) + np.squeeze(attributes.get("add_offset", 0))
    return values


def _read_hdf5(path: Path) -> list[tuple[str, Any]]:
    """Return every dataset in an HDF5 file, titled by the last part of its path."""
    import h5py

    datasets: list[tuple[str, Any]] = []

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset):
            datasets.append((name.rpartition("/")[2], node))

    def read(dataset: Any) -> Any:
        values = np.asarray(
            (dataset.asstr(errors="replace") if h5py.check_string_dtype(dataset.dtype) else dataset)[()]
        )
        return _apply_netcdf_attributes(values, dataset.attrs) if dataset.dtype.kind in "iuf" else values

    with h5py.File(path, "r") as file:
        if "format_version" in file.attrs and "kind" in file.attrs:
            raise ValueError(f"it is a saved {np.char.decode(file.attrs['kind'])}, and not observations.")
        file.visititems(visit)
        with within_memory(path, sum(_bytes_to_read(dataset) for _, dataset in datasets), ObservationError, _REMEDY):
            return [(title, read(dataset)) for title, dataset in datasets]


def _bytes_to_read(dataset: Any) -> int:
    """The memory that an HDF5 dataset takes once it is unpacked. Scaling makes floats of it, beside the original."""
    size = dataset.size or 0
    return size * (dataset.dtype.itemsize + 8 * (not _SCALING.isdisjoint(dataset.attrs)))
