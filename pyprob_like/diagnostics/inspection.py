"""Run a simulator to see how it behaves, and advise on what would make it a better one to infer with."""

import math
import time
import warnings
from typing import NamedTuple

import numpy as np

from pyprob_like.datasets import prior_traces
from pyprob_like.distributions import Distribution
from pyprob_like.distributions.kinds import Finite, Ordered
from pyprob_like.errors import InferenceWarning, require_count
from pyprob_like.execution import Model, Simulator, simulate_batch
from pyprob_like.inference import Target, hidden_randomness
from pyprob_like.parallel import supervise
from pyprob_like.progress import WHEN_SLOW, duration, progress_bar
from pyprob_like.text import listed
from pyprob_like.traces import COVARIATE, OBSERVE, Site, Traces
from pyprob_like.traces.by_name import outputs_of

#: The number of executions that are replayed to look for hidden randomness.
_REPLAYS = 16
#: A slow simulator is run for about this many seconds, and at least this often, whatever it takes.
_SECONDS, _FEWEST_TRACES = 6.0, 3
#: Of its traces, one in so many is replayed, which takes two runs.
_TRACES_PER_REPLAY = 8
#: A simulator that makes fewer traces a second gets advice on the cost of training, with this many runs as an example.
_SLOW, _FEW_RUNS = 200, 5000
#: A simulator with more controlled draws in a trace is advised to leave some uncontrolled.
_MANY_DRAWS = 200
_PYTHON_REMEDY = "Draw through sample: pass the simulator a pp.Generator() or a pp.Random(), or use pp.intercept()."
_REMOTE_REMEDY = "Draw through sample, or from a generator that the client library's seed() has seeded in this run."


class Inspection(NamedTuple):
    """What `inspect` learned about a simulator."""

    traces: Traces
    #: How often the simulator was run in all, with the timing and the replays.
    runs: int
    traces_per_second: float
    #: Whether executions share state: "yes", "no", or why that is not known.
    shared_state: str
    #: Whether the simulator draws without `sample`: "yes" or "no".
    hidden_randomness: str
    advice: list[str]


def inspect(model: Simulator, num_traces: int, seed: int | None) -> Inspection:
    """Time `num_traces` executions, or fewer of a slow simulator, and look for shared state and hidden randomness."""
    with progress_bar("Inspecting", 1, WHEN_SLOW) as update:
        inspection = _inspect(model, require_count("num_traces", num_traces), seed)
        update(1, "")
    return inspection


def _inspect(model: Simulator, num_traces: int, seed: int | None) -> Inspection:
    is_audited = isinstance(model, Model) and model.reentrant is None
    runs_before = model.run_timer.runs
    # Warnings are not shown, because the advice says what they would.
    with warnings.catch_warnings(record=True, action="always", category=InferenceWarning) as caught:
        supervise(model, 1, lambda runner: runner.time_simulator(simulate_batch))
        if model.is_slow:
            num_traces = min(num_traces, max(_FEWEST_TRACES, int(_SECONDS / (model.seconds_per_run or 1))))
        else:
            # This first run takes any restart and any import out of the timing.
            prior_traces(model, min(num_traces, _REPLAYS), seed)
        started = time.perf_counter()
        traces = prior_traces(model, num_traces, seed)
        speed = num_traces / (time.perf_counter() - started)
    num_replays = min(_REPLAYS, math.ceil(num_traces / _TRACES_PER_REPLAY)) if model.is_slow else _REPLAYS
    divergence = _divergence(model, traces.take(np.flatnonzero(traces.finished)[:num_replays]))
    if not is_audited or (isinstance(model, Model) and model.reentrant is None and not model.interleaves):
        shared_state = "not checked"
    elif divergence:
        shared_state = "cannot be checked"
    else:
        # An audit that finds shared state sets the model's `reentrant` to False.
        shared_state = "yes" if isinstance(model, Model) and model.reentrant is False else "no"

    advice = _advice(traces, speed, model.is_slow)
    if not isinstance(model, Model):
        messages = [record.message for record in caught]
        advice += [
            str(message) for message in messages if isinstance(message, InferenceWarning) and message.from_simulator
        ]
    if divergence:
        remedy = _PYTHON_REMEDY if isinstance(model, Model) else _REMOTE_REMEDY
        advice.append(f"A replay with the same draws differed {divergence}, so SMC and MH cannot be used. {remedy}")
    if shared_state == "yes":
        advice.append("Executions share state, and so run one at a time. For full speed, keep it in local variables.")
    return Inspection(
        traces, model.run_timer.runs - runs_before, speed, shared_state, "yes" if divergence else "no", advice
    )


def _divergence(model: Simulator, traces: Traces) -> str:
    """Where two replays of one of these traces differ, each with that trace's covariates. Empty if none do."""
    for trace in traces.split(1):
        (covariates,) = outputs_of(trace, lambda site: site.kind == COVARIATE)
        if where := hidden_randomness(Target(model, covariates), trace):
            return where
    return ""


def _advice(traces: Traces, speed: float, is_slow: bool) -> list[str]:
    """Give the advice that follows from a simulator's traces, and from its `speed` in traces a second."""
    draws = {site: column for site, column in traces.columns.items() if site.control}
    outputs = [site for site in traces.columns if site.kind == OBSERVE]
    unnamed = [site for site in outputs if not site.name]
    noiseless = [site for site in outputs if site.family in ("Exact", "ExactOrNaN") and len(site.parameters) == 1]
    unlearnable = [site for site in draws if not issubclass(Distribution.families[site.family], Finite | Ordered)]
    draws_per_trace = sum(len(column.traces) for column in draws.values()) / len(traces)

    advice = []
    if unnamed:
        advice.append(f"An unnamed output cannot be given data by a name that lasts. Name {_labels(unnamed)}.")
    if noiseless:
        advice.append(
            f"With no noise model for {_labels(noiseless)}, posteriors are approximate. Give it a distribution or a "
            "tolerance if you can."
        )
    if unlearnable:
        advice.append(
            f"No proposal can be learned for the prior of {_labels(unlearnable)}. One from pyprob_like.distributions "
            "would get one."
        )
    if not outputs:
        advice.append("It has no output. Mark what is measured with observe.")
    if not draws:
        advice.append("It has no controlled draw. Mark what is unknown with sample.")
    if draws_per_trace > _MANY_DRAWS:
        advice.append(
            f"It makes {draws_per_trace:,.0f} controlled draws a trace. Give control=False to those that the data say "
            "little about."
        )
    if speed < _SLOW:
        option = f"--num-traces {_FEW_RUNS}{'' if is_slow else ' --passes 20'}"
        advice.append(
            f"Default training would simulate for {duration(100_000 / speed)}. With {option}, train simulates for "
            f"{duration(_FEW_RUNS / speed)} and reuses those runs. To keep them, make a dataset with simulate. "
            "Both take --workers."
        )
    if traces.failures:
        advice.append(f"{traces.failures:,} executions failed, so each posterior is given that it runs.")
    return advice


def _labels(sites: list[Site]) -> str:
    """List the labels of some sites in quotes, each once."""
    return listed(dict.fromkeys(repr(site.label) for site in sites))
