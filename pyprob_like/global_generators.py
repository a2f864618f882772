"""Seed the global generators for one batch, for simulators that draw from them behind `sample`'s back.

Their draws then follow from the run's seed, and differ between batches and workers. The caller's own streams are
put back afterwards.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from random import getstate, seed, setstate  # Imported by name, so that `intercept` does not replace them.
from typing import Any

import numpy as np
from numpy.random import mtrand


def seed_globals(rng: np.random.Generator) -> None:
    """Seed `random`, `numpy.random` and, if it is loaded, torch with draws from `rng`."""
    python_seed, numpy_seed, torch_seed = rng.integers(2**63, size=3).tolist()
    seed(python_seed)
    mtrand.seed(divmod(numpy_seed, 2**32))
    if (torch_generator := getattr(sys.modules.get("torch"), "default_generator", None)) is not None:
        torch_generator.manual_seed(torch_seed)


@contextmanager
def seeded_globals(rng: np.random.Generator) -> Iterator[None]:
    """Within the block, the global generators are seeded as by `seed_globals`."""
    python_state, numpy_state = getstate(), mtrand.get_state(legacy=False)
    torch: Any = sys.modules.get("torch")
    torch_generator = getattr(torch, "default_generator", None)
    if torch_generator is not None:
        torch_state = torch_generator.get_state()
        has_gradients = torch.is_grad_enabled()
    seed_globals(rng)
    try:
        yield
    finally:
        setstate(python_state)
        mtrand.set_state(numpy_state)
        if torch_generator is not None:
            torch_generator.set_state(torch_state)
            # Interleaved executions that pause inside no_grad each put back what another had set.
            torch.set_grad_enabled(has_gradients)
