"""Where the C client's sources are, the compiler line that builds a simulator with them, and their R package."""

import tarfile
from collections.abc import Sequence
from pathlib import Path

from pyprob_like.errors import ArgumentError

CLIENT = Path(__file__).resolve().parent / "client"

_COMPILERS = {
    **dict.fromkeys((".f90", ".f95", ".f03", ".f08", ".f", ".for"), "gfortran"),
    **dict.fromkeys((".cpp", ".cc", ".cxx"), "c++"),
    ".c": "cc",
}


def compiler_line(sources: Sequence[Path], output: Path | None = None) -> list[str]:
    """Return the command that builds `sources`, in any mix of C, C++ and Fortran, into one program."""
    for source in sources:
        if source.suffix.lower() not in _COMPILERS:
            raise ArgumentError(
                f"{source} is not C, C++ or Fortran: its name must end in one of {', '.join(_COMPILERS)}."
            )
    compilers = {_COMPILERS[source.suffix.lower()] for source in sources}
    compiler = "gfortran" if "gfortran" in compilers else "cc" if "cc" in compilers else "c++"
    fortran_module = [CLIENT / "include/pyprob_like.f90"] if compiler == "gfortran" else []
    files = [*fortran_module, *sources, CLIENT / "src/pyprob_like.cpp"]
    # With lazy binding, every forked execution would look up the same symbols again.
    libraries = ["-Wl,-z,now", "-lzmq", *([] if compiler == "c++" else ["-lstdc++", "-lm"])]
    program = output or Path(sources[-1].stem)
    return [compiler, "-O2", f"-I{CLIENT / 'include'}", *map(str, files), *libraries, "-o", str(program)]


def write_r_package(folder: Path) -> Path:
    """Write the R source package, which holds the whole client library, into a folder. Returns its path."""
    path = folder / "pyproblike.tar.gz"
    folder.mkdir(parents=True, exist_ok=True)
    with tarfile.open(path, "w:gz", format=tarfile.GNU_FORMAT, dereference=True) as archive:
        archive.add(CLIENT / "r", "pyproblike")
        for part in ("include", "src"):
            archive.add(CLIENT / part, f"pyproblike/src/library/{part}")
    return path
