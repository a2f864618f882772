"""What a method is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.inference.account import Account
from pyprob_like.inference.budget import Meter
from pyprob_like.inference.results.trust import Diagnostics
from pyprob_like.inference.weighing import Query
from pyprob_like.inference.weights import Weights
from pyprob_like.parallel import Runner
from pyprob_like.traces import Traces


@dataclass(frozen=True)
class Goal:
    num_samples: int
    target_ess: float | None = None
    chains: int | None = None
    #: Whether to use the whole budget even when it will plainly not be enough. That is for one that the user has set.
    persistent: bool = False


class Weighted(NamedTuple):
    """One batch's outcome. The mean of its weights is an unbiased estimate of p(data)."""

    traces: Traces
    log_weights: Array
    #: For each trace, which of the batch's first executions it descends from.
    founders: Array
    account: Account
    resamplings: int = 0


@dataclass(frozen=True)
class Request:
    runner: Runner
    query: Query
    goal: Goal
    meter: Meter
    seed: np.random.SeedSequence
    #: Takes the share of the samples that have been drawn, and a note.
    show_progress: Callable[[float, str], None]
    #: Whether another method stands by, so that a target which is out of reach is soon given up.
    has_fallback: bool = False
    #: The samples of importance sampling, if they have been drawn along with those of other queries.
    drawn: Weighted | None = None


class Outcome(NamedTuple):
    traces: Traces
    weights: Weights
    #: Samples with the same number here descend from the same execution.
    founders: Array
    diagnostics: Diagnostics
    account: Account


class NothingPossible(Exception):
    """A method found no execution of non-zero weight. The text is for the user."""

    def __init__(self, message: str, account: Account) -> None:
        super().__init__(message)
        self.account = account
