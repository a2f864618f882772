"""Open any file that this package writes."""

from typing import Any

from pyprob_like import storage
from pyprob_like.errors import FileFormatError
from pyprob_like.inference import Posterior
from pyprob_like.traces import Traces


def load(path: storage.PathLike, kind: str | None = None) -> Any:
    """The `Network`, `Posterior` or `Traces` in a file. Loading runs no code from the file.

    With `kind` ("network", "posterior" or "traces"), a file of another kind is a `FileFormatError`.
    """
    kind, tree = storage.read_file(path, kind)
    try:
        if kind == "network":
            from pyprob_like.nn import Network

            return Network.from_tree(tree)
        return Posterior.from_tree(tree) if kind == "posterior" else Traces.from_tree(tree)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise FileFormatError(f"{path} is damaged: its content is not that of a {kind} ({error!r:.200}).") from error
