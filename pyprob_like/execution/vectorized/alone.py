"""A simulator on arrays as a scalar one, for whatever deals with single executions."""

from collections.abc import Callable, Container
from typing import Any

import numpy as np

from pyprob_like import primitives
from pyprob_like.arrays import detached
from pyprob_like.execution.vectorized.lanes import Lanes, is_array, width_for
from pyprob_like.primitives import Message
from pyprob_like.traces import OBSERVE, SAMPLE, TAG


def run_alone(fn: Callable[[], Any], shared_lengths: Container[int]) -> Any:
    """All lanes get the same draws, and the first speaks for them. Inline proposals are left out."""
    send, lanes = primitives.controller.get() or primitives.answer_alone, Lanes(width_for(1, shared_lengths))

    def exchange(message: Message) -> Any:
        head, params, value = message
        kind, *_, family, names = head
        if kind not in (SAMPLE, OBSERVE):
            return send((head, (), lanes.split(detached(value))[0] if kind == TAG else first(value)))
        own = [lanes.first(own, family.constraints[name].rank) for name, own in zip(names, params, strict=False)]
        reply = send((head, (*own, *params[len(own) :]), None if kind == SAMPLE else lanes.first(value)))
        return (reply if is_array(reply) else np.asarray(reply))[None][np.zeros(lanes.width, dtype=int)]

    def first(value: Any) -> Any:
        return value[0] if lanes.are_in(value) else value

    def repeat(draw: Callable[[], Any], accept: Callable[[Any], Any], prefix: str, sizes: Any) -> Any:
        return primitives.repeat(draw, lambda value: first(accept(value)), prefix, sizes)

    sending, repeating = primitives.controller.set(exchange), primitives.repeater.set(repeat)
    try:
        return lanes.split(detached(fn()))[0]
    finally:
        primitives.controller.reset(sending)
        primitives.repeater.reset(repeating)
