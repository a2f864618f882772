"""Limits on the threads of torch and NumPy.

Small operations gain nothing from threads, and lose much when another program has one of the cores. One thread
also makes the last bits of a result the same in any process.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from threadpoolctl import ThreadpoolController


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Run torch on `count` threads inside the block."""
    if (before := torch.get_num_threads()) == count:
        yield
        return
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def evaluating() -> Iterator[None]:
    """Run torch on one thread, and with no gradients, inside the block."""
    with torch_threads(1), torch.inference_mode():
        yield


class _OneNumpyThread:
    """A context in which NumPy's matrix products take one thread.

    The limit holds for the whole process, so the last of the user's threads to leave lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._threads_inside = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._threads_inside:
                self._limit = _blas().limit(limits=1)
            self._threads_inside += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._threads_inside -= 1
            if not self._threads_inside:
                self._limit.restore_original_limits()


one_numpy_thread = _OneNumpyThread()


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")
