"""The fingerprint by which a simulator is recognised later.

A dataset or a checkpoint must not be continued with another simulator, and a name proves little. So a few executions
are run with fixed seeds, and the first parameters of their distributions are saved as an `Origin`. The same executions
show how large a trace is, which sets the default size of a shard.
"""

import time
from typing import NamedTuple

import numpy as np

from pyprob_like.execution import Batch, Simulator, run_forward
from pyprob_like.parallel import Runner
from pyprob_like.traces import SAMPLE, Origin

#: A fingerprint has at least the minimum of executions, and gets more up to the maximum while the time lasts. A slow
#: simulator gets no more, and only one if that alone takes all the time.
_MIN_EXECUTIONS, _MAX_EXECUTIONS = 2, 16
_MAX_SECONDS = 4.0
#: How much of an execution is kept. Later events are left out, as they may drift apart between processors.
_MAX_SITES = 32
_VISITS_PER_SITE = 2
_NUMBERS_PER_PARAMETER = 3


class ModelProfile(NamedTuple):
    """A simulator's name and fingerprint, and the mean size of its traces in memory."""

    origin: Origin
    bytes_per_trace: float


class _ExecutionProfile(NamedTuple):
    #: The first parameters of the distributions at each site.
    parameters: dict[str, list[float]]
    trace_bytes: int


def profile_model(runner: Runner) -> ModelProfile:
    """Take the fingerprint of the runner's model, wherever the runner runs its batches."""
    (profile,) = runner.run_each([(_profile_model, 1)], np.random.SeedSequence(0))
    return profile


def _profile_model(model: Simulator, size: int, rng: np.random.Generator) -> ModelProfile:
    """The job that takes a fingerprint. It runs each execution twice, and keeps only the name if the two differ."""
    deadline = time.monotonic() + _MAX_SECONDS
    fewest = 1 if (model.seconds_per_run or 0) > _MAX_SECONDS else _MIN_EXECUTIONS
    executions = [_profile_execution(model, seed=0)]
    repeats = _repeats_itself(model, 0, executions[0])
    while len(executions) < (fewest if model.is_slow else _MAX_EXECUTIONS):
        has_enough = len(executions) >= (1 if model.is_slow else fewest)
        if (has_enough and not repeats) or (len(executions) >= fewest and time.monotonic() > deadline):
            break
        executions.append(_profile_execution(model, seed=len(executions)))
        repeats = repeats and _repeats_itself(model, len(executions) - 1, executions[-1])
    sizes = [execution.trace_bytes for execution in executions[:_MIN_EXECUTIONS]]
    probes = [execution.parameters for execution in executions] if repeats else None
    origin = Origin(model.name, probes, model.fingerprint())
    return ModelProfile(origin, sum(sizes) / len(sizes))


def _repeats_itself(model: Simulator, seed: int, first: _ExecutionProfile) -> bool:
    second = _profile_execution(model, seed)
    return not Origin(model.name, [first.parameters]).difference(Origin(model.name, [second.parameters]))


def _profile_execution(model: Simulator, seed: int) -> _ExecutionProfile:
    """Run one execution alone, so that it does not matter how the simulator is connected or interleaved."""
    with Batch(model, 1, np.random.default_rng(seed)) as batch:
        run_forward(batch)
    parameters: dict[str, list[float]] = {}
    for events, _ in batch.journal.groups():
        site = f"{events.site} ({events.site.family}, shape {events.site.shape})"
        has_room = site in parameters or len(parameters) < _MAX_SITES
        if events.prior is not None and events.counts[0] < _VISITS_PER_SITE and has_room:
            for array in events.prior.given:
                parameters.setdefault(site, []).extend(array.ravel()[:_NUMBERS_PER_PARAMETER].tolist())
    return _ExecutionProfile(parameters, batch.traces(priors=[SAMPLE]).nbytes)
