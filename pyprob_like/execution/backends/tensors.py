"""Run a simulator whose draws are torch tensors.

A controller is put between the simulator and the back end. It detaches the tensors in each message and turns each
reply into a tensor, so everything behind the statements still sees NumPy. Importing this module imports torch.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from pyprob_like.arrays import detached
from pyprob_like.distributions import Categorical
from pyprob_like.distributions.conversion import keeps_tensors
from pyprob_like.primitives import InlineProposal, Message, answer_without_inference, controller
from pyprob_like.traces import COVARIATE, OBSERVE, SAMPLE

#: Is called with each message, while that still has its tensors, and with the reply.
Recorder = Callable[[Message, Any], None]


def run_with_tensors(fn: Callable[[], Any], record: Recorder | None = None) -> Any:
    """Call a simulator with tensors for its draws, and return its result as it is."""
    send = controller.get() or answer_without_inference
    grad_enabled_outside = torch.is_grad_enabled()

    def exchange(message: Message) -> Any:
        head, params, value = message
        # Torch keeps one gradient mode for all greenlets, and a statement may stand inside no_grad.
        with torch.set_grad_enabled(grad_enabled_outside):
            plain_value = _given_tensor_data(value) if head[0] == SAMPLE else detached(value)
            reply = send((head, detached(params), plain_value))
            if record is not None:
                record(message, reply)
        if head[0] == COVARIATE:
            return as_input(reply)
        return as_draw(reply, head[4]) if head[0] in (SAMPLE, OBSERVE) else reply

    controller_token = controller.set(exchange)
    tensors_token = keeps_tensors.set(True)
    try:
        return fn()
    finally:
        controller.reset(controller_token)
        keeps_tensors.reset(tensors_token)


def as_tensors(data: Any) -> Any:
    """Convert observations, in any dict or list, to tensors of torch's default type."""
    if isinstance(data, dict):
        return {name: as_tensors(value) for name, value in data.items()}
    if isinstance(data, list):
        return list(map(as_tensors, data))
    return data if data is None or _is_text(data) else torch.tensor(data, dtype=torch.get_default_dtype())


def as_draw(reply: Any, family: Any) -> torch.Tensor:
    """Convert a reply to a tensor.

    What may be an index stays an integer. Arrays of counts are floats, as torch's own are, so that layers take them.
    """
    is_index = type(reply) is int or issubclass(family, Categorical)
    return torch.from_numpy(np.array(reply)).to(torch.int64 if is_index else torch.get_default_dtype())


def as_input(value: Any) -> Any:
    """Convert a covariate to a tensor, unless it is text. Integers and booleans stay so, since they may be indices."""
    if _is_text(value):
        return value
    return torch.tensor(value, dtype=torch.get_default_dtype() if np.asarray(value).dtype.kind == "f" else None)


def _is_text(value: Any) -> bool:
    return np.asarray(value).dtype.kind in "UO"


def _given_tensor_data(proposal: InlineProposal | None) -> InlineProposal | None:
    """Make an inline proposal that is a function of the observations receive them as tensors."""
    if proposal is None or not proposal.needs_data:
        return proposal
    return InlineProposal(lambda data: proposal.given(as_tensors(data)))
