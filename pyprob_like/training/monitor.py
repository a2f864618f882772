"""TensorBoard logs."""

import time
from collections.abc import Mapping
from typing import Any

from pyprob_like.storage import PathLike


class Monitor:
    """The horizontal axis counts `unit`s."""

    def __init__(self, log_dir: PathLike, start: int, unit: str) -> None:
        from torch.utils.tensorboard import SummaryWriter

        # A run that resumes hides whatever its last start logged after the checkpoint.
        self._writer: Any = SummaryWriter(str(log_dir), purge_step=start + 1 if start else None)
        self._unit, self._logged, self._time = unit, start, time.monotonic()

    def log(self, position: int, scalars: Mapping[str, float]) -> None:
        now = time.monotonic()
        speed = {f"{self._unit}_per_second": (position - self._logged) / (now - self._time)}
        for tag, value in (*scalars.items(), *speed.items()):
            self._writer.add_scalar(tag, value, position)
        self._writer.flush()
        self._logged, self._time = position, now

    def close(self) -> None:
        self._writer.close()
