"""Run a simulator whose draws are torch tensors. Everything behind its statements still sees NumPy."""

from collections.abc import Callable
from typing import Any

import torch

from pyprob_like.arrays import detached
from pyprob_like.distributions import Categorical
from pyprob_like.distributions.conversion import keeps_tensors
from pyprob_like.primitives import InlineProposal, Message, answer_alone, controller
from pyprob_like.traces import OBSERVE, SAMPLE

#: Takes a message that still has its tensors, and the reply.
Recorder = Callable[[Message, Any], None]


def run_with_tensors(fn: Callable[[], Any], record: Recorder | None = None) -> Any:
    send, outer_mode = controller.get() or answer_alone, torch.is_grad_enabled()

    def exchange(message: Message) -> Any:
        head, params, value = message
        # Torch keeps one such mode for all greenlets, and a statement may stand inside no_grad.
        with torch.set_grad_enabled(outer_mode):
            reply = send((head, detached(params), _with_tensors(value) if head[0] == SAMPLE else detached(value)))
            if record is not None:
                record(message, reply)
        return _as_draw(reply, head[4]) if head[0] in (SAMPLE, OBSERVE) else reply

    sending, keeping = controller.set(exchange), keeps_tensors.set(True)
    try:
        return fn()
    finally:
        controller.reset(sending)
        keeps_tensors.reset(keeping)


def as_tensors(data: Any) -> Any:
    """Observations, in torch's default type."""
    if isinstance(data, dict):
        return {name: as_tensors(value) for name, value in data.items()}
    if isinstance(data, list):
        return list(map(as_tensors, data))
    return None if data is None else torch.tensor(data, dtype=torch.get_default_dtype())


def _as_draw(reply: Any, family: Any) -> torch.Tensor:
    """What may be an index stays an integer. Arrays of counts are floats, as torch's own are, so layers take them."""
    whole = type(reply) is int or issubclass(family, Categorical)
    return torch.tensor(reply, dtype=torch.int64 if whole else torch.get_default_dtype())


def _with_tensors(proposal: InlineProposal | None) -> InlineProposal | None:
    if proposal is None or not proposal.needs_data:
        return proposal
    return InlineProposal(lambda data: proposal.given(as_tensors(data)))
