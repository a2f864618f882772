"""The files that commands write."""

from pathlib import Path
from typing import TYPE_CHECKING

from pyprob_like import storage
from pyprob_like.cli.console import say
from pyprob_like.errors import ArgumentError

if TYPE_CHECKING:
    from pyprob_like.inference import Posterior
    from pyprob_like.nn import Network


def check_output(path: Path, keep: Path | None = None) -> None:
    storage.check_writable(path)
    if path.suffix.lower() in (".py", ".csv", ".tsv", ".json", ".txt"):
        raise ArgumentError(f"The output is an HDF5 file, so {path} is the wrong name for it. End it in .h5.")
    if keep is not None and path.exists() and path.samefile(keep):
        raise ArgumentError(f"The output would overwrite the network {keep}. Give it another name.")


def save(content: "Network | Posterior", path: Path) -> None:
    content.save(path)
    say(f"Saved {path}")
