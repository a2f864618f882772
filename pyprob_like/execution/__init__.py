"""The execution interface, the Python back end, and the running of batches on workers."""

from pyprob_like.execution.batch import Batch
from pyprob_like.execution.counters import Counters
from pyprob_like.execution.interface import Answer, Events, Executions, Failure, Limits, Simulator
from pyprob_like.execution.model import Model, as_model
from pyprob_like.execution.runner import Runner, child_seed, seed_sequence, supervise
from pyprob_like.execution.simulate import simulate

__all__ = [
    "Answer",
    "Batch",
    "Counters",
    "Events",
    "Executions",
    "Failure",
    "Limits",
    "Model",
    "Runner",
    "Simulator",
    "as_model",
    "child_seed",
    "seed_sequence",
    "simulate",
    "supervise",
]
