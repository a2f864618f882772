"""What `inspect` says of a network or of traces: first as plain data, then as text."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pyprob_like.errors import listed
from pyprob_like.text import table
from pyprob_like.traces import Site, Traces

if TYPE_CHECKING:
    from pyprob_like.nn import Network


def describe_network(network: "Network") -> dict[str, Any]:
    losses = [row["validation_loss"] for row in network.history if math.isfinite(row["validation_loss"])]
    return {
        "kind": "network",
        "model": network.model,
        "training_traces": network.history[-1]["traces"] if network.history else 0,
        "validation_loss": min(losses, default=None),
        "parameters": sum(parameter.numel() for parameter in network.parameters()),
        "observes": network.observed,
        "sites": [_site(site) for site in network.sites],
    }


def describe_traces(traces: Traces, kind: str) -> dict[str, Any]:
    lengths = sum(
        (np.bincount(c.traces, minlength=len(traces)) for c in traces.columns.values()), np.zeros(len(traces))
    )
    return {
        "kind": kind,
        "model": traces.model,
        "traces": len(traces),
        "failures": traces.failures,
        "fewest_events": int(lengths.min()),
        "most_events": int(lengths.max()),
        "sites": [_site(site) | {"per_trace": len(c.traces) / len(traces)} for site, c in traces.columns.items()],
    }


def as_text(description: dict[str, Any]) -> str:
    facts = [[key.replace("_", " "), _cell(value)] for key, value in description.items() if key != "sites"]
    sites = description["sites"]
    if not sites:
        return table(facts, left=2)
    rows = [[key.replace("_", " ") for key in sites[0]], *([_cell(value) for value in site.values()] for site in sites)]
    return f"{table(facts, left=2)}\n\n{table(rows, left=len(rows[0]))}"


def _site(site: Site) -> dict[str, Any]:
    return {
        "name": site.label,
        "statement": site.kind,
        "distribution": site.family,
        "shape": site.shape,
        "controlled": site.control,
    }


def _cell(value: Any) -> str:
    match value:
        case bool():
            return "yes" if value else "no"
        case int():
            return f"{value:,}"
        case float():
            return f"{value:.4g}"
        case list():
            return listed(value)
    return str(value)
