"""From observations to posteriors."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, overload

from pyprob_like.errors import ArgumentError, require_count
from pyprob_like.execution import Simulator, as_model
from pyprob_like.inference.answering import Plan, answer_all
from pyprob_like.inference.budget import Budget
from pyprob_like.inference.proposals.guide import as_guide
from pyprob_like.inference.proposals.proposal import Prior, Proposal, as_proposal
from pyprob_like.inference.queries import checked_list
from pyprob_like.inference.request import Goal
from pyprob_like.inference.results.posterior import Posterior
from pyprob_like.inference.results.trust import METHOD_NAMES
from pyprob_like.parallel import seed_sequence, supervise
from pyprob_like.reading import is_source, read_observations
from pyprob_like.storage import PathLike
from pyprob_like.text import listed
from pyprob_like.traces import Observations

METHODS = ("auto", *METHOD_NAMES)

#: The default budget, for each sample that is asked for.
_EXECUTIONS_PER_SAMPLE = 100


@overload
def infer(
    model: Simulator | Callable[[], Any],
    observations: Mapping[str, Any] | PathLike | None = None,
    *,
    network: Proposal | None = None,
    method: str = "auto",
    num_samples: int = 10_000,
    seed: int | None = None,
    workers: int = 1,
    progress: bool | None = False,
    target_ess: float | None = None,
    budget: Budget | int | None = None,
    chains: int | None = None,
    executor: Executor | None = None,
    guide: Callable[[Any], Any] | None = None,
) -> Posterior: ...


@overload
def infer(
    model: Simulator | Callable[[], Any],
    observations: Sequence[Mapping[str, Any]],
    *,
    network: Proposal | None = None,
    method: str = "auto",
    num_samples: int = 10_000,
    seed: int | None = None,
    workers: int = 1,
    progress: bool | None = False,
    target_ess: float | None = None,
    budget: Budget | int | None = None,
    chains: int | None = None,
    executor: Executor | None = None,
    guide: Callable[[Any], Any] | None = None,
) -> list[Posterior]: ...


def infer(
    model: Simulator | Callable[[], Any],
    observations: Mapping[str, Any] | Sequence[Mapping[str, Any]] | PathLike | None = None,
    *,
    network: Proposal | None = None,
    method: str = "auto",
    num_samples: int = 10_000,
    seed: int | None = None,
    workers: int = 1,
    progress: bool | None = False,
    target_ess: float | None = None,
    budget: Budget | int | None = None,
    chains: int | None = None,
    executor: Executor | None = None,
    guide: Callable[[Any], Any] | None = None,
) -> Posterior | list[Posterior]:
    """The posterior given some observations, or a list of posteriors for a list of them.

    Args:
        model: The simulator.
        observations: Values by name. A name that is reached several times takes a sequence, in order.
            `None` or a masked entry is a missing value. A path or a `DataFrame` goes through `read_observations`.
        network: A trained `Network`.
        method: "lw" weights draws from the prior, and "is" draws from the network. "smc" resamples them as the data
            come, and "mh" runs chains; both use the network if there is one. "auto" weights, and goes on to "smc" and
            "mh" for as long as the diagnostics fail. "proposal" gives the network's own draws, which are approximate;
            so does "auto" if the data have no likelihood.
        num_samples: Samples in each posterior.
        seed: One seed gives one result, whatever the number of workers.
        workers: Processes that run the simulator. With `executor`, how many of its workers to keep busy.
        progress: Whether to show a bar on standard error. `None` shows one in a terminal or a notebook.
        target_ess: Sample until there are this many effective samples or the budget ends, whatever their number.
        budget: The most executions for each posterior, or a `Budget`. By default 100 times `num_samples`.
        chains: For MH. By default one for every 150 samples, from 4 to 64.
        executor: Runs the batches in place of our own processes: one from Dask, mpi4py or submitit, say.
        guide: A function of the observations that draws the simulator's latents by name, or a `Guide`. Like the
            proposals that are written into `sample`, it goes before the network in every method but "lw".
    """
    simulator, goal, root = as_model(model), _goal(num_samples, target_ess, chains), seed_sequence(seed)
    proposal, limit = _proposal(method, network), _budget(budget, method, goal)
    own_guide = None if guide is None or method == "lw" else as_guide(guide, simulator)
    goal = replace(goal, persistent=budget not in (None, Budget()))
    if is_source(observations):
        observations = read_observations(observations, simulator, network=network)
    many = isinstance(observations, list | tuple)
    given: Any = {} if observations is None else observations
    queries = checked_list(given) if many else [Observations(given)]

    plan = Plan(method, proposal, own_guide, goal, limit, root, progress, many)
    posteriors = supervise(simulator, workers, partial(answer_all, plan, queries), executor)
    return posteriors if many else posteriors[0]


def _proposal(method: str, network: Proposal | None) -> Proposal:
    if method not in METHODS:
        raise ArgumentError(f"method must be one of {listed(map(repr, METHODS))}, not {method!r}.")
    proposal = as_proposal(network)
    return Prior() if method == "lw" else proposal


def _goal(num_samples: int, target_ess: float | None, chains: int | None) -> Goal:
    if target_ess is not None and not (isinstance(target_ess, Real) and 0 < target_ess < math.inf):
        raise ArgumentError(f"target_ess must be a positive number of samples, not {target_ess!r}.")
    if target_ess is not None and target_ess < 1:
        raise ArgumentError(f"target_ess is a number of samples, such as 1000, and not a share: {target_ess!r}.")
    chains = None if chains is None else require_count("chains", chains, least=2)
    return Goal(require_count("num_samples", num_samples), target_ess, chains)


def _budget(budget: Budget | int | None, method: str, goal: Goal) -> Budget:
    if isinstance(budget, Budget):
        if budget != Budget():
            return budget
    elif budget is not None:
        return Budget(budget)
    if method == "smc" and goal.target_ess is None:
        return Budget()  # It ends by itself.
    return Budget(_EXECUTIONS_PER_SAMPLE * max(goal.num_samples, math.ceil(goal.target_ess or 0)))
