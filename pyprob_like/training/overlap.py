"""Simulate the next batch while torch finds the gradient of this one.

The backward pass is one call that does not need the interpreter, so another thread can make it at full speed. The
simulator stays in the caller's thread and process.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from pyprob_like.traces import Traces


class Overlap:
    """An iterator over the same batches. An error in one is raised when its turn comes."""

    def __init__(self, batches: Iterator[Traces], interruptible: Callable[[], AbstractContextManager[None]]) -> None:
        self._batches, self._interruptible = batches, interruptible
        self._ahead: Traces | Exception | None = None
        threads = torch.get_num_threads()
        self._helper = ThreadPoolExecutor(1, thread_name_prefix="pyprob-like-gradient")
        self._helper.submit(_use_threads, threads - 1).result()
        _use_threads(threads)

    def __iter__(self) -> "Overlap":
        return self

    def __next__(self) -> Traces:
        ahead, self._ahead = self._ahead, None
        if isinstance(ahead, Exception):
            raise ahead
        return next(self._batches) if ahead is None else ahead

    def backward(self, loss: Tensor) -> None:
        begun = threading.Event()

        def differentiate() -> None:
            begun.set()
            # Freeing the graph would have it wait for the interpreter, tensor by tensor.
            loss.backward(retain_graph=True)

        gradient = self._helper.submit(differentiate)
        try:
            begun.wait()
            with self._interruptible():
                self._ahead = next(self._batches, None)
        except Exception as error:
            self._ahead = error
        finally:
            gradient.result()

    def close(self) -> None:
        self._helper.shutdown()


def _use_threads(count: int) -> None:
    """In this thread. Torch sets a thread's number when it is first asked, from the last that was set anywhere."""
    torch.get_num_threads()
    torch.set_num_threads(count)
