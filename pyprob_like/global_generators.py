"""Seed the global generators for one batch, for simulators that draw from them behind `sample`'s back.

Their draws then follow from the run's seed, and differ between batches and workers. The caller's own streams are
put back afterwards.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from random import getstate, seed, setstate  # Imported by name, so that `intercept` does not replace them.
from typing import Any

import numpy as np
from numpy.random import mtrand


def seed_globals(rng: np.random.Generator, even_idle_gpu: bool = True) -> None:
    """Seed `random`, `numpy.random` and, if it is loaded, torch and its current GPU with draws from `rng`.

    A GPU that nothing has used yet is left idle, and gets its seed when it starts. Torch is slow to note that seed, so
    frequent callers turn `even_idle_gpu` off.
    """
    python_seed, numpy_seed, torch_seed = rng.integers(2**63, size=3).tolist()
    seed(python_seed)
    mtrand.seed(divmod(numpy_seed, 2**32))
    if (torch_generator := getattr(sys.modules.get("torch"), "default_generator", None)) is not None:
        torch_generator.manual_seed(torch_seed)
        if (gpu := _gpu_module()) is not None and (even_idle_gpu or not _is_idle(gpu)):
            gpu.manual_seed(torch_seed)


@contextmanager
def seeded_globals(rng: np.random.Generator, even_idle_gpu: bool = True) -> Iterator[None]:
    """Within the block, the global generators are seeded as by `seed_globals`."""
    python_state, numpy_state = getstate(), mtrand.get_state(legacy=False)
    torch: Any = sys.modules.get("torch")
    torch_generator = getattr(torch, "default_generator", None)
    restore_gpu: Callable[[], None] | None = None
    if torch_generator is not None:
        torch_state = torch_generator.get_state()
        has_gradients = torch.is_grad_enabled()
        if (gpu := _gpu_module()) is not None and not _is_idle(gpu):
            restore_gpu = partial(gpu.set_rng_state, gpu.get_rng_state())
        elif gpu is not None and even_idle_gpu:
            # Reading the state would start the GPU. It gets the seed that `torch.manual_seed` would have left it.
            restore_gpu = partial(gpu.manual_seed, torch_generator.initial_seed())
    seed_globals(rng, even_idle_gpu)
    try:
        yield
    finally:
        setstate(python_state)
        mtrand.set_state(numpy_state)
        if torch_generator is not None:
            torch_generator.set_state(torch_state)
            # Interleaved executions that pause inside no_grad each put back what another had set.
            torch.set_grad_enabled(has_gradients)
        if restore_gpu is not None:
            restore_gpu()


@cache
def _gpu_module() -> Any:
    """The module of this machine's GPU, such as `torch.cuda`, or None. Torch must be loaded."""
    torch = sys.modules["torch"]
    with suppress(RuntimeError):  # Torch 2.6 raises it if it was built for no accelerator.
        # Unlike `is_available`, counting devices leaves CUDA usable in a later fork.
        if (device := torch.accelerator.current_accelerator()) and torch.get_device_module(device).device_count():
            return torch.get_device_module(device)
    return None


def _is_idle(gpu: Any) -> bool:
    return hasattr(gpu, "is_initialized") and not gpu.is_initialized()
