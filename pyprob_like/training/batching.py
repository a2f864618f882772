"""From a source's blocks to shuffled batches of traces of similar length, in bounded memory."""

import math
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Self

import numpy as np

from pyprob_like.parallel import child_seed
from pyprob_like.traces import Traces
from pyprob_like.training.sources import Source

#: A window is the traces that are shuffled together. It has at most so many batches, and about so many bytes.
_MOST_BATCHES, _MOST_BYTES = 64, 2**24
#: Shorter traces are not told apart: they cost little, and batches of one kind of trace make training less steady.
_SHORT = 32


@dataclass(frozen=True)
class Batching:
    """The same for every rank."""

    size: int
    batches_per_window: int

    @classmethod
    def fit(cls, size: int, source: Source, sample: Traces) -> Self:
        """Fresh traces need no shuffling, and should be learned from as soon as they exist."""
        fitting = int(_MOST_BYTES * len(sample) / (size * sample.nbytes))
        return cls(size, 1 if math.isinf(source.distinct) else min(max(fitting, 1), _MOST_BATCHES))

    def batches(self, source: Source, span: range, seed: np.random.SeedSequence) -> Generator[Traces, None, None]:
        """Those from the position `span.start` on, whatever the start. Only the very last may be short."""
        length = self.size * self.batches_per_window
        first, skipped = divmod(span.start, length)
        blocks = source.blocks(range(first * length, span.stop), child_seed(seed, 0))
        windows: Iterator[list[Traces]] = (
            self._arrange(window, child_seed(child_seed(seed, 1), number))
            for number, window in enumerate(_regrouped(blocks, length), start=first)
        )
        for window in windows if math.isinf(source.distinct) else _prefetched(windows):
            yield from window[skipped // self.size :]
            skipped = 0

    def _arrange(self, window: Traces, seed: np.random.SeedSequence) -> list[Traces]:
        """All ranks put their batches in the same order of length, so that at each step they have equal work."""
        if len(window) <= self.size:
            return [window]
        rng, whole = np.random.default_rng(seed), len(window) // self.size
        turns, shuffled = rng.permutation(whole), rng.permutation(len(window))
        classes = np.ceil(np.log2(np.maximum(window.lengths, _SHORT)))
        batches = window.take(shuffled[np.argsort(classes[shuffled], kind="stable")]).split(self.size)
        return [*(batches[turn] for turn in turns), *batches[whole:]]


def _regrouped(blocks: Iterable[Traces], size: int) -> Iterator[Traces]:
    """The same traces, `size` at a time."""
    waiting: list[Traces] = []
    for block in blocks:
        waiting.append(block)
        if sum(map(len, waiting)) >= size:
            waiting = Traces.concatenate(waiting).split(size)
            while waiting and len(waiting[0]) == size:
                yield waiting.pop(0)
    if waiting:
        yield Traces.concatenate(waiting)


def _prefetched(windows: Iterator[list[Traces]]) -> Iterator[list[Traces]]:
    """Another thread reads the next window while this one is learned from."""
    reader = ThreadPoolExecutor(1, thread_name_prefix="pyprob-like-reader")
    try:
        coming = reader.submit(next, windows, None)
        while (window := coming.result()) is not None:
            coming = reader.submit(next, windows, None)
            yield window
    finally:
        reader.shutdown(wait=False)
