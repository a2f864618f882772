"""Small operations gain nothing from threads, and lose much when another program has one of the cores.

One thread also makes the last bits of a result the same in any process.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

import torch
from threadpoolctl import ThreadpoolController


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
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
    """Torch on one thread, and with no gradients."""
    with torch_threads(1), torch.inference_mode():
        yield


def one_numpy_thread() -> AbstractContextManager[Any]:
    return _blas().limit(limits=1)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")
