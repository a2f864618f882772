"""Bring the content of a file from an earlier format version up to the newest. docs/formats.md lists the changes."""

import math
from collections.abc import Callable
from typing import Any

Tree = dict[str, Any]


def _network_from_1(network: Tree) -> None:
    network.update(structure=None, runs=None)


def _network_from_2(network: Tree) -> None:
    network.update(deep=False, fingerprint=None, held_out=None, focus=None, readings=[])
    if structure := network["structure"]:
        structure.update(constants=[], labels={})


def _checkpoint_from_1(checkpoint: Tree) -> None:
    for network in _networks_in(checkpoint):
        _network_from_1(network)


def _checkpoint_from_2(checkpoint: Tree) -> None:
    checkpoint["origin"]["fingerprint"] = None
    for network in _networks_in(checkpoint):
        _network_from_2(network)
        checkpoint["state"]["learner"]["average"] = {"steps": 0, "weights": {}}


def _networks_in(checkpoint: Tree) -> list[Tree]:
    learner = checkpoint["state"]["learner"]
    return [] if "guide" in learner else list(filter(None, (learner["network"], learner["best"])))


def _posterior_from_1(posterior: Tree) -> None:
    diagnostics = posterior["diagnostics"]
    diagnostics["runs"] = sum(attempt["executions"] for attempt in diagnostics["attempts"])
    posterior["deferred"] = []


def _posterior_from_2(posterior: Tree) -> None:
    posterior["diagnostics"]["checks"] = ()
    posterior.update(covariates=[], data_labels={})
    _add_labels(posterior["traces"])


def _posterior_from_3(posterior: Tree) -> None:
    diagnostics = posterior["diagnostics"]
    error = math.sqrt(max(0.0, 1 / diagnostics["ess"] - 1 / diagnostics["num_samples"]))
    diagnostics["log_evidence_error"] = math.nan if math.isnan(diagnostics["log_evidence"]) else error


def _posterior_from_4(posterior: Tree) -> None:
    posterior["diagnostics"]["divergences"] = 0


def _traces_from_1(traces: Tree) -> None:
    traces["fingerprint"] = None
    _add_labels(traces)


def _add_labels(traces: Tree) -> None:
    for column in traces["columns"]:
        column["labels"] = None


#: For each kind, the changes that lead from version 1 to 2, from 2 to 3, and so on.
MIGRATIONS: dict[str, list[Callable[[Tree], None]]] = {
    "network": [_network_from_1, _network_from_2],
    "posterior": [_posterior_from_1, _posterior_from_2, _posterior_from_3, _posterior_from_4],
    "traces": [_traces_from_1],
    "shard": [_traces_from_1],
    "checkpoint": [_checkpoint_from_1, _checkpoint_from_2],
}


def migrate(kind: str, version: int, content: Tree) -> Tree:
    """Change in place the content of a file of this kind and version, and return it."""
    for migration in MIGRATIONS[kind][version - 1 :]:
        migration(content)
    return content
