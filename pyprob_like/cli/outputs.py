"""The files that commands write."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from pyprob_like import storage
from pyprob_like.cli.console import say
from pyprob_like.errors import ArgumentError, SimulatorError
from pyprob_like.inference import Posterior

if TYPE_CHECKING:
    from pyprob_like.nn import Network


def check_output(path: Path, keep: Path | None = None) -> None:
    storage.check_writable(path)
    if path.suffix.lower() in (".py", ".csv", ".tsv", ".json", ".txt"):
        raise ArgumentError(f"The output is an HDF5 file, so {path} is the wrong name for it. End it in .h5.")
    if keep is not None and path.exists() and path.samefile(keep):
        raise ArgumentError(f"The output would overwrite the network {keep}. Give it another name.")


def check_export(path: Path | None, suffixes: tuple[str, ...]) -> None:
    if path is not None:
        storage.check_writable(path)
        if path.suffix.lower() not in suffixes:
            raise ArgumentError(f"The name {path} must end in {' or '.join(suffixes)}.")


def posterior_paths(output: Path | None, count: int | None, network: Path | None, data: Path | None) -> list[Path]:
    """Where a posterior goes, or `count` of them do, once those places are checked."""
    if output is None:
        return []
    paths = [output] if count is None else [output.with_stem(f"{output.stem}-{index}") for index in range(count)]
    for path in paths:
        storage.check_writable(path)
        if data is not None and data.exists() and path.exists() and path.samefile(data):
            raise ArgumentError(f"{path} is an input, and would be overwritten. Give the output another name.")
        if path.suffix.lower() != ".csv":
            check_output(path, network)
    return paths


def save(content: "Network | Posterior", path: Path) -> None:
    if isinstance(content, Posterior) and path.suffix.lower() == ".csv":
        content.to_csv(path)
    else:
        content.save(path)
    say(f"Saved {path}")


class NetworkFiles:
    """Where a run that begins from the network `start` puts its result, and its checkpoint until then."""

    def __init__(self, output: Path, checkpoint: Path | None, start: Path | None) -> None:
        self._output, self._partial = output, output.with_name(f"{output.stem}.partial{output.suffix}")
        self.checkpoint = checkpoint or output.with_name(f"{output.stem}.checkpoint{output.suffix}")
        self._keeps_checkpoint = checkpoint is not None
        check_output(output, start)
        check_output(self.checkpoint, start)
        if self.checkpoint.resolve() == output.resolve():
            raise ArgumentError("The checkpoint and the output must be different files.")

    def fill(self, run: Callable[[], "Network"]) -> "Network":
        from pyprob_like.training.team import is_first_rank

        if not is_first_rank():
            return run()
        if self.checkpoint.exists():
            say(f"Found the checkpoint {self.checkpoint}")
        try:
            network = run()
        except SimulatorError as error:
            if error.network is not None:
                save(error.network, self._partial)
            raise
        # An unfinished network must not replace one that may be better.
        save(network, self._partial if self._output.exists() and not network.finished else self._output)
        if network.finished and not self._keeps_checkpoint:
            self.checkpoint.unlink(missing_ok=True)
        return network
