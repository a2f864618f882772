"""Stop a training run and resume it: the file that holds its whole state.

A checkpoint also holds the run's arguments and the simulator's origin, so that no other run can go on from it. Ctrl-C
and SIGTERM interrupt only the wait for a batch, so the state that is saved is never that of half a step.
"""

import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pyprob_like import storage
from pyprob_like.errors import ArgumentError, warn
from pyprob_like.traces import Origin
from pyprob_like.training.options import Checkpoint

#: Which of these settings a file has tells whether `train`, `refine` or `focus` made it.
_DISTINGUISHING_SETTINGS = {"num_traces", "steps", "rounds"}


class CheckpointFile:
    """Reads and writes the checkpoint of one run, whose arguments are the `settings`.

    A file that was made with other settings is refused. A setting that the file lacks is newer than the file, and is
    not compared.
    """

    def __init__(self, checkpoint: Checkpoint, origin: Origin, settings: dict[str, Any]) -> None:
        self.path = Path(checkpoint.path)
        self._seconds = checkpoint.seconds
        self._origin = origin
        self._settings = settings
        self._saved_at = time.monotonic()

    def read(self) -> dict[str, Any] | None:
        """The saved state, or None if there is no file yet."""
        storage.check_writable(self.path)
        storage.remove_leftovers([self.path])
        if not self.path.exists():
            return None
        _, tree = storage.read_file(self.path, "checkpoint")
        if tree["settings"].keys() & _DISTINGUISHING_SETTINGS != self._settings.keys() & _DISTINGUISHING_SETTINGS:
            raise ArgumentError(
                f"{self.path} is the checkpoint of another run: train, refine and focus cannot share one."
            )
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

    def save_if_due(self, get_state: Callable[[], dict[str, Any]]) -> None:
        """Save the state if `Checkpoint.seconds` have passed since the last save."""
        if time.monotonic() - self._saved_at >= self._seconds:
            self.save(get_state())

    def save(self, state: dict[str, Any]) -> bool:
        """Save the state, and say whether that worked. A full disk only warns: ending the run would lose more."""
        content = {"origin": asdict(self._origin), "settings": self._settings, "state": state}
        try:
            storage.write_file(self.path, "checkpoint", content)
        except (OSError, ArgumentError) as error:
            warn(f"The checkpoint {self.path} could not be saved, and is as it was before: {error}")
            return False
        finally:
            self._saved_at = time.monotonic()
        return True
