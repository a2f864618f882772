"""The commands for the machine on which a simulator runs."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from pyprob_like.cli.console import say, working
from pyprob_like.cli.options import Reentrant, SimulatorOptions

app = typer.Typer()


@app.command()
def serve(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="file.py:name, package.module:name or file.clj.")],
    address: Annotated[str, typer.Argument(metavar="[ADDRESS]", help="Where to listen.")] = "tcp://127.0.0.1:5555",
    key: Annotated[
        Path | None, typer.Option(envvar="PYPROB_LIKE_KEY", help="Serve only controllers that have this key file.")
    ] = None,
    reentrant: Reentrant = None,
) -> None:
    """Serve a Python simulator to a controller on another host or in another environment."""
    with working():
        from pyprob_like.remote import keys
        from pyprob_like.remote.serving import server

        secret = None if key is None else keys.read_key(key)
        server.serve(SimulatorOptions(model, reentrant=reentrant).python_model(), address, secret, say)


@app.command()
def keygen(file: Annotated[Path, typer.Argument(metavar="FILE", help="A file that does not exist yet.")]) -> None:
    """Make a key for a connection between hosts. Copy the file to both."""
    with working():
        from pyprob_like.remote import keys

        keys.write_key(file)
        say(f"Saved {file}")


@app.command()
def compile_line(
    sources: Annotated[
        list[str],
        typer.Argument(metavar="SOURCE... [-- FLAG...]", help="C, C++ or Fortran files, then flags for the compiler."),
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The program to make. By default it is named after the last source."),
    ] = None,
) -> None:
    """Print the compiler line that builds a simulator with the client library."""
    with working():
        from pyprob_like.remote.compiling import compiler_line

        flag_positions = (position for position, word in enumerate(sources) if position and word.startswith("-"))
        num_files = next(flag_positions, len(sources))
        line = [*compiler_line(list(map(Path, sources[:num_files])), output), *sources[num_files:]]
    print(shlex.join(line))


@app.command()
def r_package(
    folder: Annotated[Path, typer.Argument(metavar="[FOLDER]", help="Where to write it.")] = Path(),
) -> None:
    """Write the client for R as a source package, and print its path for R CMD INSTALL."""
    with working():
        from pyprob_like.remote.compiling import write_r_package

        path = write_r_package(folder)
    print(path)


@app.command()
def client_path() -> None:
    """Print the folder of the client library, for CMake's add_subdirectory."""
    from pyprob_like.remote.compiling import CLIENT

    print(CLIENT)
