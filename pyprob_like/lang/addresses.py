"""The addressing transformation, which gives each draw an identity that lasts from one execution to the next.

Every function gets one more argument: the path of the calls that led to it, such as "loop/step#2/". A statement adds
its own label to that. A full stack trace would be unique, but recursion would then make new addresses without end, and
a network could learn nothing about the thousandth step from the first. So a call of a function that is already on the
path returns to that point of the path. The batch then numbers the visits to each path, which makes them unique again.
"""

from functools import lru_cache

from pyprob_like.lang.expressions import Statement


@lru_cache(maxsize=4096)
def extend(path: str, label: str) -> str:
    """The path inside a call with this label.

    Example:
        >>> from pyprob_like.lang.addresses import extend
        >>> extend("loop/", "tree"), extend("loop/tree/branch/", "tree#2")
        ('loop/tree/', 'loop/tree/')
    """
    if not label:
        return path
    labels = path.split("/")[:-1]
    callees = [earlier.partition("#")[0] for earlier in labels]
    callee = label.partition("#")[0]
    kept = labels[: callees.index(callee) + 1] if callee in callees else [*labels, label]
    return "/".join(kept) + "/"


def prefix(path: str, statement: Statement) -> str:
    """The address of a statement that is reached by this path, without the number of the visit."""
    return path + statement.label if statement.label else str(statement.name)
