"""Open any file that this package writes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyprob_like import storage
from pyprob_like.errors import FileFormatError
from pyprob_like.inference import Posterior
from pyprob_like.traces import Dataset, Traces

_OPENS_AS = {"checkpoint": "network", "shard": "traces"}


def load(path: storage.PathLike, kind: str | None = None, *, encoders: Mapping[str, Any] | None = None) -> Any:
    """The `Network`, `Posterior` or `Traces` in a file, or the `Dataset` in a folder. Loading runs no code.

    A checkpoint gives the best network so far, and one shard gives its traces.

    With `kind` ("network", "posterior" or "traces"), a file of another kind is a `FileFormatError`. `encoders` are
    modules to take a network's weights, as in `Architecture`. They are needed only if training said so.
    """
    if Path(path).is_dir():
        if kind not in (None, "traces"):
            raise FileFormatError(f"{path} is a folder, and a {kind} file is needed here.")
        return Dataset.open(path)
    wanted, (kind, tree) = kind, storage.read_file(path)
    if wanted not in (None, kind, _OPENS_AS.get(kind)):
        raise FileFormatError(f"{path} is a {kind} file, and a {wanted} file is needed here.")
    try:
        if kind in ("network", "checkpoint"):
            from pyprob_like.nn import Network

            return Network.from_tree(tree if kind == "network" else _best_so_far(tree["state"], path), encoders)
        return Posterior.from_tree(tree) if kind == "posterior" else Traces.from_tree(tree)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise FileFormatError(f"{path} is damaged: its content is not that of a {kind} ({error!r:.200}).") from error


def _best_so_far(state: dict[str, Any], path: storage.PathLike) -> dict[str, Any]:
    learner, schedule = state["learner"], state["schedule"]
    if "guide" in learner:
        raise FileFormatError(f"{path} is the checkpoint of a guide. Repeat the call that made it, which resumes.")
    progress = {"history": learner["network"]["history"], "finished": schedule["done"] >= schedule["end"]}
    return (learner["best"] or learner["network"]) | progress
