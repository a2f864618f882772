"""Open any file that this package writes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyprob_like import storage
from pyprob_like.errors import FileFormatError
from pyprob_like.inference import METHODS, Posterior
from pyprob_like.lang.program import GRAPH_METHODS
from pyprob_like.traces import Dataset, Traces

#: The kinds of file that may stand in for another kind.
_OPENS_AS = {"checkpoint": "network", "shard": "traces"}


def load(path: storage.PathLike, kind: str | None = None, *, encoders: Mapping[str, Any] | None = None) -> Any:
    """Open a file that this package saved, or the folder of a dataset. Loading runs no code from the file.

    Args:
        path: The file or the folder.
        kind: "network", "posterior" or "traces". If it is given, a file of another kind is a `FileFormatError`.
        encoders: Modules to take a network's weights, as in `Architecture`. They are needed only if training said so.

    Returns:
        The `Network`, `Posterior` or `Traces` in a file, or the `Dataset` in a folder. A checkpoint gives the best
        network so far, and one shard of a dataset gives its traces.

    Example:
        >>> pp.simulate(lambda: pp.sample(Normal(0, 1), name="x"), 10, seed=0).save("traces.h5")
        >>> pp.load("traces.h5", kind="traces")["x"].shape
        (10,)
    """
    if Path(path).is_dir():
        if kind not in (None, "traces"):
            raise FileFormatError(f"{path} is a folder, and a {kind} file is needed here.")
        return Dataset.open(path)
    file_kind, tree = storage.read_file(path)
    if kind != _OPENS_AS.get(file_kind):
        storage.check_kind(path, file_kind, wanted=kind)
    try:
        if file_kind in ("network", "checkpoint"):
            from pyprob_like.nn import Network  # Only a network needs torch, which is slow to import.

            return Network.from_tree(tree if file_kind == "network" else _best_so_far(tree["state"], path), encoders)
        methods: dict[str, Any] = METHODS | {method.name: method for method in GRAPH_METHODS}
        return Posterior.from_tree(tree, methods) if file_kind == "posterior" else Traces.from_tree(tree)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise FileFormatError(
            f"{path} is damaged: its content is not that of a {file_kind} ({error!r:.200})."
        ) from error


def _best_so_far(state: dict[str, Any], path: storage.PathLike) -> dict[str, Any]:
    """Return the tree of the best network in a checkpoint's state, or of the latest if it has no best yet."""
    if "rounds" in state:
        raise FileFormatError(f"{path} is the checkpoint of focus. Repeat the call that made it, which resumes.")
    learner, schedule = state["learner"], state["schedule"]
    if "guide" in learner:
        raise FileFormatError(f"{path} is the checkpoint of a guide. Repeat the call that made it, which resumes.")
    progress = {"history": learner["network"]["history"], "finished": schedule["done"] >= schedule["end"]}
    return (learner["best"] or learner["network"]) | progress | {"structure": learner["network"]["structure"]}
