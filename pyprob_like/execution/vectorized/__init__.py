"""The back end for a simulator on arrays. One call serves a batch, and each execution is a lane of its arrays."""

from pyprob_like.execution.vectorized.alone import run_alone
from pyprob_like.execution.vectorized.executions import VectorExecutions
from pyprob_like.execution.vectorized.independence import check_independence
from pyprob_like.execution.vectorized.survey import shared_lengths

__all__ = ["VectorExecutions", "check_independence", "run_alone", "shared_lengths"]
