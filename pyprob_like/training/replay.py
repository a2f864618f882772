"""Replay: a step on fresh traces also learns from one of the earlier batches, chosen at random.

Where traces are small, most of a step's time does not depend on their number, and the noise of its gradient is what
limits learning. A batch that was last seen many steps ago lowers that noise about as much as a fresh one would, and
costs no run of the simulator. So the buffer holds the whole run, and a checkpoint holds the buffer.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyprob_like.nn import Architecture
from pyprob_like.nn.packing import PackedTraces
from pyprob_like.traces import Site, Traces

#: Traces are small if they have fewer than so many numbers among their draws, and among their outputs.
_FEW_DRAWN, _FEW_OBSERVED = 10, 48
#: A longer run would need more memory than this, and has traces enough without replay.
_MOST_BYTES = 2**27


def is_worth_replaying(sample: Traces, num_traces: int, architecture: Architecture) -> bool:
    """Whether twice the batch would add little to a step's time, in a run of `num_traces` like those in `sample`."""
    traces = PackedTraces.of(sample, architecture.is_observed).for_scoring(architecture.is_observed)
    num_drawn = sum(column.values.size for column in traces.draws) / len(traces)
    num_observed = sum(column.values.size for column in traces.others.columns.values()) / len(traces)
    fits_memory = traces.nbytes / len(traces) * num_traces <= _MOST_BYTES
    return num_drawn < _FEW_DRAWN and num_observed < _FEW_OBSERVED and fits_memory and not architecture.encoders


class ReplayBuffer:
    """The batches of a run so far, which all have `batch_size` traces, without what the network does not read."""

    def __init__(self, batch_size: int, is_observed: Callable[[Site], bool], saved: dict[str, Any] | None) -> None:
        """Begin with no batches, or with those in the `saved` result of `to_tree`."""
        self._is_observed = is_observed
        self._batches = [] if saved is None else PackedTraces.of(Traces.from_tree(saved), is_observed).split(batch_size)

    def with_earlier(self, batch: Traces, rng: np.random.Generator) -> Traces:
        """Join a fresh batch with one from the buffer, if that has any."""
        if not self._batches:
            return batch
        return PackedTraces.concatenate([self._stripped(batch), self._batches[rng.integers(len(self._batches))]])

    def add(self, batch: Traces) -> None:
        """Keep a batch that has been learned from."""
        self._batches.append(self._stripped(batch))

    def to_tree(self) -> dict[str, Any] | None:
        return PackedTraces.concatenate(self._batches).to_tree() if self._batches else None

    def _stripped(self, batch: Traces) -> PackedTraces:
        return PackedTraces.of(batch, self._is_observed).for_scoring(self._is_observed)
