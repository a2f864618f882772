"""Models and jobs as bytes, for other processes. Nothing that is packed here is ever written to a file."""

import pickle
from functools import lru_cache
from typing import Any

from pyprob_like.errors import ArgumentError, SimulatorError


def pack(value: Any) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError, ValueError) as error:
        raise ArgumentError(
            f"The simulator cannot be sent to worker processes: {error}. Define it in a module that they can "
            "import, open files and connections inside it, or use workers=1."
        ) from error


def unpack_anew(packed: bytes) -> Any:
    try:
        return pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise SimulatorError(
            f"A worker process cannot import the simulator: {error}. Put it on their PYTHONPATH, or use no workers."
        ) from error


#: The batches of a run share one job, which may hold a network.
unpack = lru_cache(maxsize=4)(unpack_anew)
