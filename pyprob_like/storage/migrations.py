"""Bring the content of a file from an earlier format version up to the newest. docs/formats.md lists the changes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

Tree = dict[str, Any]


def _network_from_1(network: Tree) -> None:
    network.update(structure=None, runs=None)


def _network_from_2(network: Tree) -> None:
    network.update(deep=False, fingerprint=None, held_out=None, focus=None, readings=[])
    if structure := network["structure"]:
        structure.update(constants=[], labels={})


def _network_from_3(network: Tree) -> None:
    """Each site had layers of its own, which become a row of a table."""
    weights, tables, sites = network["weights"], list[Tree](), []
    for index, old in enumerate(network["sites"]):
        widths = {f"{name}_width": len(old[name]["center"]) if old[name] else 0 for name in ("prior", "element")}
        layout = old["site"] | {"prefix": "", "name": None}
        description = {"site": layout, "has_head": old["has_head"], "shared": False, **widths}
        fitting = (number for number, table in enumerate(tables) if all(table[k] == v for k, v in description.items()))
        number = len(tables) if f"site_layers.{index}.answer.entry.weight" in weights else next(fitting, len(tables))
        if number == len(tables):
            tables.append(description | {"scalings": []})
        tables[number]["scalings"].append({name: old[name] for name in ("prior", "value", "element")})
        sites.append([old["site"]["prefix"], old["site"]["name"], number, old["proposes"]])
    network.update(tables=tables, sites=sites, weights=_in_tables(weights, sites))


def _in_tables(by_name: Tree, sites: list[list[Any]]) -> Tree:
    """Lay out arrays that have the names and shapes of the weights of version 3 as those of version 4."""
    parts = ("ask.weight", "tell.weight", "answer.weight", "ask.bias", "tell.bias", "answer.bias", "key")
    rest, rows = dict(by_name), dict[str, list[Any]]()
    for index, (_, _, number, _) in enumerate(sites):
        arrays = [rest.pop(name).T.ravel() for part in parts if (name := f"site_layers.{index}.{part}") in rest]
        rows.setdefault(f"tables.{number}.rows.values", []).append(np.concatenate(arrays))
    return _in_array_layers(rest, sites) | {name: np.stack(of_table) for name, of_table in rows.items()}


def _in_array_layers(by_name: Tree, sites: list[list[Any]]) -> Tree:
    """Move the entries of the output layers of arrays to their tables, and leave out all others of sites."""
    moved = {}
    for name, entry in by_name.items():
        match name.split(".", 3):
            case ["site_layers", index, "answer", path] if path not in ("weight", "bias"):
                moved[f"tables.{sites[int(index)][2]}.array_layer.{path}"] = entry
            case [first, *_] if first != "site_layers":
                moved[name] = entry
    return moved


def _checkpoint_from_1(checkpoint: Tree) -> None:
    for network in _networks_in(checkpoint):
        _network_from_1(network)


def _checkpoint_from_2(checkpoint: Tree) -> None:
    checkpoint["origin"]["fingerprint"] = None
    for network in _networks_in(checkpoint):
        _network_from_2(network)
        checkpoint["state"]["learner"]["average"] = {"steps": 0, "weights": {}}


def _checkpoint_from_3(checkpoint: Tree) -> None:
    learner = checkpoint["state"].get("learner", {})
    weights = learner["network"]["weights"] if "network" in learner else None
    for network in _networks_in(checkpoint):
        _network_from_3(network)
    if weights is not None:
        _optimizers_from_3(learner, weights)


def _checkpoint_from_4(checkpoint: Tree) -> None:
    if "batch_size" in checkpoint["state"]:
        checkpoint["state"]["replay"] = None


def _optimizers_from_3(learner: Tree, weights: Tree) -> None:
    """Lay out the optimisers' states as the migrated network is. `weights` are those that it had before."""
    adam, average = learner["adam"], learner["average"]
    sites = learner["network"]["sites"]
    of_sites = {name: array for name, array in weights.items() if name.startswith("site_layers.")}
    row_adam: Tree = {name: {} for name in learner["network"]["weights"] if name.endswith(".rows.values")}
    for key in ("exp_avg", "exp_avg_sq", "step"):
        # A site that had not been used has no state, which is the same as one of zeros.
        states = {name: np.zeros_like(array) + adam.get(name, {key: 0})[key] for name, array in of_sites.items()}
        in_tables = _in_tables(states, sites)
        for name, state in row_adam.items():
            state[key] = in_tables[name][:, :1] if key == "step" else in_tables[name]
    learner.update(row_adam=row_adam, adam=_in_array_layers(adam, sites), muon=_in_array_layers(learner["muon"], sites))
    if average["weights"]:
        average["weights"] = _in_tables(of_sites | average["weights"], sites)


def _networks_in(checkpoint: Tree) -> list[Tree]:
    if "rounds" in checkpoint["state"]:
        return list(checkpoint["state"]["networks"])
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
    "network": [_network_from_1, _network_from_2, _network_from_3],
    "posterior": [_posterior_from_1, _posterior_from_2, _posterior_from_3, _posterior_from_4],
    "traces": [_traces_from_1],
    "shard": [_traces_from_1],
    "checkpoint": [_checkpoint_from_1, _checkpoint_from_2, _checkpoint_from_3, _checkpoint_from_4],
}


def migrate(kind: str, version: int, content: Tree) -> Tree:
    """Change in place the content of a file of this kind and version, and return it."""
    for migration in MIGRATIONS[kind][version - 1 :]:
        migration(content)
    return content
