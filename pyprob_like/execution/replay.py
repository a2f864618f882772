"""Compare what a Python execution does in a replay with what was recorded."""

from typing import Any

import numpy as np

from pyprob_like.execution import messages
from pyprob_like.execution.interface import Round, Step
from pyprob_like.primitives import Message
from pyprob_like.traces import SAMPLE
from pyprob_like.traces.comparison import same


class Divergence(Exception):
    """A replay did not do what the recording did. Its text says where: "at observe 'y'"."""

    def __init__(self, where: str, message: Message) -> None:
        super().__init__(where)
        #: What the replay did instead.
        self.message = message


def check(step: Step, message: Message) -> None:
    """Raise `Divergence` unless the message is the recorded event, to the last bit."""
    (kind, prefix, name, control, family, names), params, value = message
    events, row = step.events, step.row
    site = events.site
    alike = (kind, prefix, name or None, bool(control)) == site[:4]
    if alike and events.prior is not None:
        alike = family is type(events.prior) and names == site.parameters
        alike = alike and all(map(_same_parameter, params, [given[row] for given in events.prior.given]))
    if alike and events.values is None:
        alike = value is None or kind == SAMPLE
    elif alike and events.values is not None:
        again = as_round(message).paused
        blank = np.full(site.shape, np.nan)[()]
        alike = bool(again) and same(events.values[row], blank if again[0].values is None else again[0].values[0])
    if not alike:
        raise Divergence(f"at {site}", message)


def as_round(message: Message) -> Round:
    """The round of one execution, with id 0, that sent this message."""
    round_ = Round()
    messages.gather(np.zeros(1, dtype=int), [message], round_)
    return round_


def _same_parameter(given: Any, recorded: Any) -> bool:
    try:
        if type(given) in messages.PLAIN and not recorded.ndim and given == recorded:
            return True
        if type(given) is list and messages.PLAIN.issuperset(map(type, given)) and given == recorded.tolist():
            return True
        array = np.ma.asarray(given, dtype=np.float64).filled(np.nan)
        equal = array == recorded
        return equal.shape == recorded.shape and bool(
            equal.all() or (equal | np.isnan(array) & np.isnan(recorded)).all()
        )
    except (TypeError, ValueError):
        return False
