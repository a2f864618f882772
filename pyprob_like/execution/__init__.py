"""The execution interface, and the back ends that run Python simulators.

Read `interface` first, for what a back end does, and then `batch`, for how algorithms drive one. `model` connects a
user's function to one of the `backends`, and `audit` checks that running executions together did no harm.
`program_runs` holds the executions that wait for a program, and `forecast` the answers that they need not wait for.
"""

from pyprob_like.execution.backends import messages
from pyprob_like.execution.batch import Batch, Simulated, Simulator, answer_from_prior, run_forward, simulate_batch
from pyprob_like.execution.failures import FailureCount, all_failed, describe_error, warn_of_failures
from pyprob_like.execution.forecast import Forecast, KnownOutput, is_foreseeable, is_set_by_parameters
from pyprob_like.execution.interface import (
    Answer,
    Assumption,
    DefaultInt,
    Events,
    Executions,
    Failure,
    Limits,
    Restart,
    Round,
    Step,
)
from pyprob_like.execution.journal import Counters, Journal
from pyprob_like.execution.model import AnyModel, Model, as_model

__all__ = [
    "Answer",
    "AnyModel",
    "Assumption",
    "Batch",
    "Counters",
    "DefaultInt",
    "Events",
    "Executions",
    "Failure",
    "FailureCount",
    "Forecast",
    "Journal",
    "KnownOutput",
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
    "is_foreseeable",
    "is_set_by_parameters",
    "messages",
    "run_forward",
    "simulate_batch",
    "warn_of_failures",
]
