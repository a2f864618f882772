"""All that a user can read from a saved object, as plain data."""

from dataclasses import asdict

import numpy as np
import pytest

import pyprob_like as pp
from pyprob_like.nn.scoring import log_ratios
from tests.frozen import FOLDER, simulator


def contents(saved):
    if isinstance(saved, pp.Network) and saved.focused_on:
        log_probs = saved.log_prob({"theta": [[0.5, 1], [0, 0]]}, saved.focused_on)
        checks = {name: asdict(check) for name, check in saved.checks.items()}
        return plain({"log_probs": log_probs, "focused_on": saved.focused_on, "checks": checks, "runs": saved.runs})
    if isinstance(saved, pp.Network) and "arm" in saved.observed:
        return plain({"log_probs": saved.log_prob(simulator.EXPERIMENT_DRAWS, simulator.EXPERIMENT) / 33})
    if isinstance(saved, pp.Network):
        traces = pp.load(FOLDER / "files/traces-1.h5")
        report = saved.refinement and asdict(saved.refinement)
        unusual = saved.finds_unusual(pp.traces.Observations(simulator.data_of(traces, 0) | {"own": [1e4, 1e4]}))
        found = {"log_ratios": log_ratios(saved, traces).tolist(), "history": saved.history, "unusual": unusual}
        return plain(found | {"finished": saved.finished, "observed": saved.observed, "refinement": report})
    found = {
        "values": {name: saved[name] for name in saved.names if name not in getattr(saved, "deferred", ())},
        "results": saved.results,
    }
    if isinstance(saved, pp.Posterior):
        found |= {"log_weights": saved.log_weights, "observations": saved.observations}
        found |= {"covariates": saved.covariates}
        found |= {"diagnostics": asdict(saved.diagnostics)}
    return plain(found)


def plain(value):
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    return list(map(plain, value)) if isinstance(value, list | tuple) else value


def assert_holds(now, then, tolerance):
    """Later releases may add keys."""
    if isinstance(then, dict):
        for key, item in then.items():
            assert_holds(now[key], item, tolerance)
    elif isinstance(then, list):
        for ours, theirs in zip(now, then, strict=True):
            assert_holds(ours, theirs, tolerance)
    else:
        assert now == (pytest.approx(then, rel=0, abs=tolerance) if isinstance(then, float) else then)
