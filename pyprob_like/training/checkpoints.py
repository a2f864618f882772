"""The whole state of a training run, on disk."""

import hashlib
import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from numbers import Real
from pathlib import Path
from typing import Any

from pyprob_like import storage
from pyprob_like.errors import ArgumentError, require_count, warn
from pyprob_like.inference import Guide
from pyprob_like.nn import Network
from pyprob_like.traces import Origin

#: The settings that only `train` has, and only `refine`.
_KINDS_OF_RUN = {"num_traces", "steps"}


@dataclass(frozen=True)
class Checkpoint:
    """Where and when training saves its state. If the file is there, training goes on from it."""

    path: storage.PathLike
    #: Between saves. There is also one at the end, at an error, and on Ctrl-C or SIGTERM.
    seconds: float = 300
    #: Save and return after this many steps of this call, to train in instalments.
    stop_after: int | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.seconds, Real) and 0 <= self.seconds <= math.inf):
            raise ArgumentError(f"Checkpoint.seconds must be a number that is not negative, not {self.seconds!r}.")
        if self.stop_after is not None:
            object.__setattr__(self, "stop_after", require_count("Checkpoint.stop_after", self.stop_after))


def fingerprint(start: Network | Guide | None) -> str | None:
    """Of what a run begins with. A guide changes in place, so it is known by its shapes."""
    if start is None:
        return None
    if isinstance(start, Guide):
        return f"a guide with the shapes {[tuple(own.shape) for own in start.parameters]}"
    return hashlib.sha256(b"".join(p.detach().cpu().numpy().tobytes() for p in start.parameters())).hexdigest()[:12]


class CheckpointFile:
    """`settings` are the arguments of the run. A file that was made with others is refused.

    One that the file lacks is newer than the file, and is not compared.
    """

    def __init__(self, checkpoint: Checkpoint, origin: Origin, settings: dict[str, Any]) -> None:
        self.path, self._seconds = Path(checkpoint.path), checkpoint.seconds
        self._origin, self._settings = origin, settings
        self._saved_at = time.monotonic()

    def read(self) -> dict[str, Any] | None:
        storage.check_writable(self.path)
        storage.remove_leftovers([self.path])
        if not self.path.exists():
            return None
        _, tree = storage.read_file(self.path, "checkpoint")
        if tree["settings"].keys() & _KINDS_OF_RUN != self._settings.keys() & _KINDS_OF_RUN:
            raise ArgumentError(f"{self.path} is the checkpoint of another run: train and refine cannot share one.")
        differences = [
            f"{key} was {tree['settings'][key]} and is now {value}"
            for key, value in self._settings.items()
            if tree["settings"].get(key, value) != value and not (key == "seed" and value is None)
        ]
        if difference := Origin(**tree["origin"]).difference(self._origin):
            differences.insert(0, f"the models differ ({difference})")
        if differences:
            raise ArgumentError(
                f"{self.path} is the checkpoint of another run: {differences[0]}. Delete it or name another, to start "
                "anew. To train a finished network further, give it as network= (--network)."
            )
        self._settings = tree["settings"]
        return tree["state"]

    def save_if_due(self, state: Callable[[], dict[str, Any]]) -> None:
        if time.monotonic() - self._saved_at >= self._seconds:
            self.save(state())

    def save(self, state: dict[str, Any]) -> bool:
        """A full disk does not end the run, which would lose more than going on does."""
        content = {"origin": asdict(self._origin), "settings": self._settings, "state": state}
        try:
            storage.write_file(self.path, "checkpoint", content)
        except (OSError, ArgumentError) as error:
            warn(f"The checkpoint {self.path} could not be saved, and is as it was before: {error}")
            return False
        finally:
            self._saved_at = time.monotonic()
        return True
