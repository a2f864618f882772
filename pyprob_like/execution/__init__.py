"""The execution interface, and the back ends that run Python simulators."""

from pyprob_like.execution.batch import Batch
from pyprob_like.execution.counters import Counters
from pyprob_like.execution.failures import FailureCount, all_failed, describe_error, warn_of_failures
from pyprob_like.execution.interface import (
    Answer,
    Assumption,
    Events,
    Executions,
    Failure,
    Limits,
    Restart,
    Round,
    Simulator,
    Step,
)
from pyprob_like.execution.model import Model, as_model
from pyprob_like.execution.prior import Simulated, answer_from_prior, run_forward, simulate_batch

__all__ = [
    "Answer",
    "Assumption",
    "Batch",
    "Counters",
    "Events",
    "Executions",
    "Failure",
    "FailureCount",
    "Limits",
    "Model",
    "Restart",
    "Round",
    "Simulated",
    "Simulator",
    "Step",
    "all_failed",
    "answer_from_prior",
    "as_model",
    "describe_error",
    "run_forward",
    "simulate_batch",
    "warn_of_failures",
]
