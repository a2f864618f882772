"""Keep the last run's worker processes for a while, because starting them takes longer than most queries."""

import atexit
import os
import threading
from collections.abc import Hashable
from typing import Any, NamedTuple

from pyprob_like.parallel.opened_files import Stamps, are_unchanged

_IDLE_SECONDS = 300.0


class _Spare(NamedTuple):
    pool: Any
    #: All that the workers' behaviour depends on, as far as we know.
    key: Hashable
    files: Stamps
    #: The id of the model that last used them.
    user: int
    timer: threading.Timer


# By process id, so that a forked child leaves its parent's alone. There is no lock, since a finaliser may call
# `dismiss` at any moment; whoever pops an entry owns it.
_spares: dict[int, _Spare] = {}


def keep(pool: Any, key: Hashable, files: Stamps, user: object) -> None:
    """In place of any that are kept now."""
    dismiss()
    spare = _Spare(pool, key, files, id(user), timer := threading.Timer(_IDLE_SECONDS, dismiss))
    if _spares.setdefault(os.getpid(), spare) is not spare:
        stop(pool)
        return
    timer.daemon = True
    timer.start()


def take(key: Hashable) -> tuple[Any, Stamps]:
    """The pool that is kept and the files that it has read, if it has this key and they are unchanged. Or it stops."""
    if (spare := _spares.pop(os.getpid(), None)) is None:
        return None, {}
    spare.timer.cancel()
    if spare.key == key and are_unchanged(spare.files):
        return spare.pool, spare.files
    stop(spare.pool)
    return None, {}


@atexit.register
def dismiss(user: object = None) -> None:
    """Stop the pool that is kept, if this model was the last to use it. Without a model, in any case."""
    if (spare := _spares.get(os.getpid())) is not None and (user is None or spare.user == id(user)):
        take(None)


def stop(pool: Any) -> None:
    pool.shutdown(wait=True, kill_workers=True)
