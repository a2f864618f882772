"""HDF5 files that hold JSON and arrays, and never a pickle."""

from pyprob_like.storage.container import (
    FORMAT_VERSIONS,
    PathLike,
    check_kind,
    check_writable,
    read_file,
    read_header,
    remove_leftovers,
    write_bytes,
    write_file,
)

__all__ = [
    "FORMAT_VERSIONS",
    "PathLike",
    "check_kind",
    "check_writable",
    "read_file",
    "read_header",
    "remove_leftovers",
    "write_bytes",
    "write_file",
]
