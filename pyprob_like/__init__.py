"""Amortized Bayesian inference for simulators that already exist.

The examples in this package's docstrings begin with:

    import numpy as np
    import pyprob_like as pp
    from pyprob_like.distributions import *
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyprob_like import distributions, handlers
from pyprob_like.datasets import simulate
from pyprob_like.diagnostics import Calibration, ModelComparison, calibrate, compare, report
from pyprob_like.errors import (
    ArgumentError,
    Error,
    FileFormatError,
    InferenceError,
    InferenceWarning,
    ObservationError,
    ProtocolError,
    SimulatorError,
    UnknownNameError,
)
from pyprob_like.execution import Limits, Model
from pyprob_like.inference import (
    Budget,
    Check,
    Diagnostics,
    Draw,
    Guide,
    Method,
    Particles,
    Posterior,
    Proposal,
    Query,
    Refinement,
    Summary,
    Target,
    WeightedTraces,
    infer,
)
from pyprob_like.instrument import Generator, Random, intercept
from pyprob_like.loading import load
from pyprob_like.primitives import covariate, factor, observe, rejection, sample, scan, seed, tag
from pyprob_like.programs import run
from pyprob_like.reading import read_observations
from pyprob_like.traces import Dataset, Traces

if TYPE_CHECKING:
    from pyprob_like.nn import Architecture, Network
    from pyprob_like.remote import RemoteModel
    from pyprob_like.training import Checkpoint, Optimizer, Wake, focus, refine, train

__version__ = "0.1.0"

__all__ = [
    "Architecture",
    "ArgumentError",
    "Budget",
    "Calibration",
    "Check",
    "Checkpoint",
    "Dataset",
    "Diagnostics",
    "Draw",
    "Error",
    "FileFormatError",
    "Generator",
    "Guide",
    "InferenceError",
    "InferenceWarning",
    "Limits",
    "Method",
    "Model",
    "ModelComparison",
    "Network",
    "ObservationError",
    "Optimizer",
    "Particles",
    "Posterior",
    "Proposal",
    "ProtocolError",
    "Query",
    "Random",
    "Refinement",
    "RemoteModel",
    "SimulatorError",
    "Summary",
    "Target",
    "Traces",
    "UnknownNameError",
    "Wake",
    "WeightedTraces",
    "calibrate",
    "compare",
    "covariate",
    "distributions",
    "factor",
    "focus",
    "handlers",
    "infer",
    "intercept",
    "load",
    "observe",
    "read_observations",
    "refine",
    "rejection",
    "report",
    "run",
    "sample",
    "scan",
    "seed",
    "simulate",
    "tag",
    "train",
]

# These need torch or ZeroMQ. Torch takes a second to import, and a simulator's process never needs it.
_LAZY = {
    "Architecture": "nn",
    "Network": "nn",
    "Checkpoint": "training",
    "Optimizer": "training",
    "Wake": "training",
    "focus": "training",
    "refine": "training",
    "train": "training",
    "RemoteModel": "remote",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _LAZY:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
