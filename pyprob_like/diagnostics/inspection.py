"""How a simulator behaves, and what would make it a better one to infer with."""

import time
import warnings
from typing import NamedTuple

import numpy as np

from pyprob_like.datasets import simulate
from pyprob_like.distributions import Distribution
from pyprob_like.distributions.kinds import Finite, Ordered
from pyprob_like.errors import InferenceWarning
from pyprob_like.execution import Model, Simulator
from pyprob_like.inference.replays import hidden_randomness
from pyprob_like.text import listed
from pyprob_like.traces import OBSERVE, Observations, Traces

_REPLAYS = 16
_SLOW, _MANY_DRAWS = 200, 200
_PYTHON_REMEDY = "Draw through sample: pass the simulator a pp.Generator() or a pp.Random(), or use pp.intercept()."
_REMOTE_REMEDY = "Draw through sample, or from a generator that the client library's seed() has seeded in this run."


class Inspection(NamedTuple):
    traces: Traces
    traces_per_second: float
    #: Each is "yes", "no", or why that is not known.
    shared_state: str
    hidden_randomness: str
    advice: list[str]


def inspect(model: Simulator, num_traces: int, seed: int | None) -> Inspection:
    checks = isinstance(model, Model) and model.reentrant is None
    # The advice says what these would. The first run takes any restart and any import out of the timing.
    with warnings.catch_warnings(record=True, action="always", category=InferenceWarning) as caught:
        few = simulate(model, min(num_traces, _REPLAYS), seed=seed)
        started, traces = time.perf_counter(), simulate(model, num_traces, seed=seed)
        speed = num_traces / (time.perf_counter() - started)
    hidden = hidden_randomness(model, few.take(np.flatnonzero(few.finished)), Observations({}))
    shares = checks and isinstance(model, Model) and model.reentrant is False and not hidden
    state = "not checked" if not checks else "cannot be checked" if hidden else "yes" if shares else "no"
    advice = _advice(traces, speed)
    if not isinstance(model, Model):
        advice += [str(own.message) for own in caught if "reports that" in str(own.message)]
    if hidden:
        remedy = _PYTHON_REMEDY if isinstance(model, Model) else _REMOTE_REMEDY
        advice.append(f"A replay with the same draws differed {hidden}, so SMC and MH cannot be used. {remedy}")
    if shares:
        advice.append("Executions share state, and so run one at a time. For full speed, keep it in local variables.")
    return Inspection(traces, speed, state, "yes" if hidden else "no", advice)


def _advice(traces: Traces, speed: float) -> list[str]:
    draws = {site: column for site, column in traces.columns.items() if site.control}
    outputs = [site for site in traces.columns if site.kind == OBSERVE]
    per_trace = sum(len(column.traces) for column in draws.values()) / len(traces)
    by_names = {
        "An unnamed output cannot be given data by a name that lasts. Name {}.": [s for s in outputs if not s.name],
        "With no noise model for {}, posteriors are approximate. Give it a distribution or a tolerance if you can.": [
            site for site in outputs if site.family == "Exact" and "tolerance" not in site.parameters
        ],
        "No proposal can be learned for the prior of {}. One from pyprob_like.distributions would get one.": [
            site for site in draws if not issubclass(Distribution.families[site.family], Finite | Ordered)
        ],
    }
    whole = {
        "It has no output. Mark what is measured with observe.": not outputs,
        "It has no controlled draw. Mark what is unknown with sample.": not draws,
        f"It makes {per_trace:,.0f} controlled draws a trace. Give control=False to those that the data say little "
        "about.": per_trace > _MANY_DRAWS,
        f"Default training would simulate for {100_000 / speed / 60:,.0f} minutes. Make a dataset once, with "
        "simulate and --workers.": speed < _SLOW,
        f"{traces.failures:,} executions failed, so each posterior is given that it runs.": traces.failures,
    }
    named = [text.format(listed({repr(site.label): 0 for site in own})) for text, own in by_names.items() if own]
    return [*named, *(text for text, applies in whole.items() if applies)]
