"""Bring the content of a file from an earlier format version up to the newest. docs/formats.md lists the changes."""

from collections.abc import Callable
from typing import Any

Tree = dict[str, Any]


def _network_from_1(network: Tree) -> None:
    network.update(structure=None, runs=None)


def _checkpoint_from_1(checkpoint: Tree) -> None:
    learner = checkpoint["state"]["learner"]
    for network in () if "guide" in learner else filter(None, (learner["network"], learner["best"])):
        _network_from_1(network)


def _posterior_from_1(posterior: Tree) -> None:
    diagnostics = posterior["diagnostics"]
    diagnostics["runs"] = sum(attempt["executions"] for attempt in diagnostics["attempts"])
    posterior["deferred"] = []


#: For each kind, the changes that lead from version 1 to 2, from 2 to 3, and so on.
MIGRATIONS: dict[str, list[Callable[[Tree], None]]] = {
    "network": [_network_from_1],
    "posterior": [_posterior_from_1],
    "traces": [],
    "shard": [],
    "checkpoint": [_checkpoint_from_1],
}


def migrate(kind: str, version: int, content: Tree) -> Tree:
    """Change in place the content of a file of this kind and version, and return it."""
    for migration in MIGRATIONS[kind][version - 1 :]:
        migration(content)
    return content
