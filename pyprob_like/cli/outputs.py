"""The files that commands write. Their paths are checked before the work starts, so that no result is lost."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from pyprob_like import storage
from pyprob_like.cli.console import say
from pyprob_like.errors import ArgumentError, SimulatorError
from pyprob_like.inference import Posterior
from pyprob_like.traces import Traces

if TYPE_CHECKING:
    from pyprob_like.nn import Network

#: In the name of an output, this stands for a group.
_GROUP_FIELD = "{group}"
#: So many bytes of a user's text go into a file's name.
_LONGEST_TEXT = 60


def check_output(path: Path, keep: Path | None = None, kind: str = "network") -> None:
    """Raise an error unless an HDF5 file can be written at `path`, and would not overwrite `keep`, of this `kind`."""
    storage.check_writable(path)
    if path.suffix.lower() in (".py", ".csv", ".tsv", ".json", ".txt"):
        raise ArgumentError(f"The output is an HDF5 file, so {path} is the wrong name for it. End it in .h5.")
    if keep is not None and path.exists() and path.samefile(keep):
        raise ArgumentError(f"The output would overwrite the {kind} {keep}. Give it another name.")


def check_export(path: Path | None, suffixes: tuple[str, ...]) -> None:
    """Raise an error unless `path` is None, or can be written and ends in one of the `suffixes`."""
    if path is not None:
        storage.check_writable(path)
        if path.suffix.lower() not in suffixes:
            raise ArgumentError(f"The name {path} must end in {' or '.join(suffixes)}.")


def check_posterior_path(path: Path, network: Path | None, data: Path | None) -> None:
    """Raise an error unless a posterior can be saved at `path`, and would overwrite neither `network` nor `data`."""
    storage.check_writable(path)
    if data is not None and data.exists() and path.exists() and path.samefile(data):
        raise ArgumentError(f"{path} is an input, and would be overwritten. Give the output another name.")
    if path.suffix.lower() != ".csv":
        check_output(path, network)


def posterior_paths(output: Path, count: int | None, by: str | None, groups: Sequence[str] | None) -> list[list[Path]]:
    """Return the paths for each of `count` posteriors, or for a single one if that is None.

    They are numbered, as in out-0.h5. Groups are also named, as in out_Subject_1.h5, which is never a numbered name and
    which out-*.h5 does not match. If the output's name has {group} in it, the group goes there and there is no number.
    """
    if groups and _GROUP_FIELD in output.stem:
        return [[output.with_name(output.name.replace(_GROUP_FIELD, name))] for name in _file_names(groups)]
    if count is None:
        return [[output]]
    numbered = [output.with_stem(f"{output.stem}-{index}") for index in range(count)]
    if not groups:
        return [[path] for path in numbered]
    prefix = f"{output.stem}_{_file_names([str(by)])[0]}"
    named = (output.with_name(f"{prefix}_{name}{output.suffix}") for name in _file_names(groups))
    return [list(paths) for paths in zip(named, numbered, strict=True)]


def _file_names(texts: Sequence[str]) -> list[str]:
    """Make parts of file names that differ even where letter case is ignored. Any that would not are numbered."""
    names = [re.sub(r"[^\w.+-]|^\.|\.$", "_", unicodedata.normalize("NFKC", text)) for text in texts]
    names = [name.encode()[:_LONGEST_TEXT].decode(errors="ignore") for name in names]
    counts = Counter(name.casefold() for name in names)
    return [name if counts[name.casefold()] == 1 else f"{name}~{place}" for place, name in enumerate(names, 1)]


def save_posterior(posterior: Posterior, paths: Sequence[Path]) -> None:
    """Save a posterior at the first of the `paths`, and make the others further names of that file."""
    save(posterior, paths[0])
    for path in paths[1:]:
        path.unlink(missing_ok=True)
        try:
            os.link(paths[0], path)
        except OSError:  # Not every file system has links.
            storage.write_bytes(path, memoryview(paths[0].read_bytes()))


def save(content: "Network | Posterior | Traces", path: Path) -> None:
    """Save something, and say so. A posterior is written as CSV if the path ends in .csv."""
    if isinstance(content, Posterior) and path.suffix.lower() == ".csv":
        content.to_csv(path)
    else:
        content.save(path)
    say(f"Saved {path}")


class NetworkFiles:
    """The output and the checkpoint of a training run. Neither may be `start`, the network it begins from."""

    def __init__(self, output: Path, checkpoint: Path | None, start: Path | None) -> None:
        self._output = output
        self._partial = output.with_name(f"{output.stem}.partial{output.suffix}")
        self.checkpoint = checkpoint or output.with_name(f"{output.stem}.checkpoint{output.suffix}")
        self._keeps_checkpoint = checkpoint is not None
        check_output(output, start)
        check_output(self.checkpoint, start)
        if self.checkpoint.resolve() == output.resolve():
            raise ArgumentError("The checkpoint and the output must be different files.")

    def fill(self, run: Callable[[], "Network"], source: Path | None = None) -> "Network":
        """Call `run`, save the network that it gives, and return that. Among several ranks, only the first saves.

        If the simulator fails, the best network so far goes to a ".partial" file. A checkpoint that the user did not
        name is removed once training has finished, and so are the simulations beside it, unless they were given as
        the `source`.
        """
        from pyprob_like.training.kept_simulations import remove_simulations
        from pyprob_like.training.ranks import is_first_rank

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
            remove_simulations(self.checkpoint, keep=source)
        return network
