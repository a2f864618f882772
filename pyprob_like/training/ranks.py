"""Data-parallel training: the processes that fit one proposal together, and the messages between them.

The processes, or ranks, are those that torchrun started, or this one alone. In a single process every collective
returns at once, so the rest of training is written only once.
"""

import atexit
import os
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, distributed

from pyprob_like.arrays import Array
from pyprob_like.errors import ArgumentError, InferenceError
from pyprob_like.parallel import keepalive_for_new_connections

T = TypeVar("T")

#: A rank may wait this long for another, whose simulator may be slow. A dead one is noticed by its closed connections.
_TIMEOUT = timedelta(hours=12)
#: A rank gives up on another whose host has been silent for this long. torchrun's agents do not notice that.
_SECONDS_OF_SILENCE = 120


def is_first_rank() -> bool:
    """Whether this is the process that writes and prints."""
    return "WORLD_SIZE" not in os.environ or os.environ.get("RANK", "0") == "0"


class ProcessGroup:
    """The ranks of a run, and their collective operations. Every rank must make the same calls, in the same order."""

    def __init__(self, rank: int, size: int, device: torch.device) -> None:
        self.rank, self.size, self.device = rank, size, device
        #: Where the tensors of a message lie: NCCL takes them on the GPU, and gloo on the CPU.
        self._message_device = device if device.type == "cuda" else torch.device("cpu")

    @classmethod
    def join(cls, device: torch.device) -> Self:
        """Join torch's default process group. It is made if torchrun has asked for one, and kept for later runs."""
        if not (distributed.is_available() and distributed.is_initialized()):
            if int(os.environ.get("WORLD_SIZE", 1)) < 2 or "RANK" not in os.environ:
                return cls(0, 1, device)
            with _reporting_lost_contact():
                _start_group(device)
        return cls(distributed.get_rank(), distributed.get_world_size(), device)

    def broadcast(self, value: T) -> T:
        """Return rank 0's value on every rank."""
        box = [value]
        if self.size > 1:
            with _reporting_lost_contact():
                distributed.broadcast_object_list(box)
        return box[0]

    def gather(self, value: T) -> list[T]:
        """Return the values of all ranks, in the order of their ranks."""
        values: list[Any] = [value] * self.size
        if self.size > 1:
            with _reporting_lost_contact():
                distributed.all_gather_object(values, value)
        return values

    def sum(self, numbers: Sequence[float] | Array) -> Array:
        """Return the elementwise sum of the ranks' numbers, in float64."""
        if self.size == 1:
            return np.asarray(numbers, dtype=np.float64)
        tensor = torch.tensor(numbers, dtype=torch.float64, device=self._message_device)
        with _reporting_lost_contact():
            distributed.all_reduce(tensor)
        return tensor.cpu().numpy()

    def average_gradients(self, parameters: Sequence[Tensor], numbers: Sequence[float] = ()) -> list[float]:
        """Replace each parameter's gradient by its mean over the ranks, in which a missing one counts as zero.

        The same message sums some `numbers` over the ranks, and those sums are returned.
        """
        if self.size == 1 or not (parameters or numbers):
            return list(numbers)
        device = self._message_device
        gradients = [(torch.zeros_like(p) if p.grad is None else p.grad).flatten().to(device) for p in parameters]
        flat = torch.cat([torch.tensor(numbers, dtype=torch.float32, device=device), *gradients])
        with _reporting_lost_contact():
            if self.size == 2 and device.type == "cpu":
                # Gloo's ring takes several turns, and each waits for a thread to wake: a sixth of a small step.
                received, peer = torch.empty_like(flat), 1 - self.rank
                for request in (distributed.irecv(received, peer), distributed.isend(flat, peer)):
                    request.wait()  # type: ignore[union-attr]
                flat += received
            else:
                distributed.all_reduce(flat)
        means = _unflatten(flat[len(numbers) :].div_(self.size), parameters)
        for parameter, mean in zip(parameters, means, strict=True):
            parameter.grad = mean.to(parameter)
        return flat[: len(numbers)].tolist()

    @torch.no_grad()
    def broadcast_tensors(self, tensors: Sequence[Tensor]) -> None:
        """Overwrite tensors with rank 0's. Ranks on different processors may have rounded their steps differently."""
        if self.size > 1 and tensors:
            flat = torch.cat([tensor.flatten() for tensor in tensors]).to(self._message_device)
            with _reporting_lost_contact():
                distributed.broadcast(flat, 0)
            for tensor, received in zip(tensors, _unflatten(flat, tensors), strict=True):
                tensor.copy_(received)


def usable_device(device: str | torch.device) -> torch.device:
    """The device on which this rank trains. Raises `ArgumentError` if torch cannot compute there."""
    try:
        return torch.ones(1, device=_rank_device(torch.device(device))).add(1).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ArgumentError(f"Torch cannot use the device {device!r}: {str(error).splitlines()[0]}") from error


def _rank_device(device: torch.device) -> torch.device:
    """Under torchrun, "cuda" means the GPU of this rank."""
    if device.type == "cuda" and device.index is None and "LOCAL_RANK" in os.environ:
        return torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    return device


def _start_group(device: torch.device) -> None:
    """Make torch's default process group, from the variables that torchrun has set."""
    from torch.distributed.rendezvous import rendezvous

    if device.type == "cuda":
        torch.cuda.set_device(device)
    store, rank, size = next(rendezvous("env://", timeout=_TIMEOUT))
    store = distributed.PrefixStore(_fresh_prefix(store, rank, size), store)  # type: ignore[attr-defined]
    backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
    with keepalive_for_new_connections(_SECONDS_OF_SILENCE):
        distributed.init_process_group(backend, timeout=_TIMEOUT, store=store, rank=rank, world_size=size)
    atexit.register(lambda: distributed.is_initialized() and distributed.destroy_process_group())


def _fresh_prefix(store: Any, rank: int, size: int) -> str:
    """A name that all ranks agree on, and that no earlier start has used.

    torchrun keeps its store through a restart, where the new ranks would find the addresses of the dead ones. Its
    count of restarts can differ between nodes, so each rank asks with a token of its own, and rank 0 answers that.
    """
    token = uuid.uuid4().hex
    if rank:
        store.set(f"pyprob-like/asks/{rank}", token)
        prefix = store.get(f"pyprob-like/answers/{token}").decode()
        store.set(f"{prefix}/heard/{rank}", "")
        return prefix
    waiting = list(range(1, size))
    while waiting := [other for other in waiting if not store.check([f"{token}/heard/{other}"])]:
        for other in waiting:
            store.set(f"pyprob-like/answers/{store.get(f'pyprob-like/asks/{other}').decode()}", token)
        time.sleep(0.01)
    return token


def _unflatten(flat: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """Split a vector into views with the shapes of the tensors in `like`."""
    parts = flat.split([tensor.numel() for tensor in like])
    return [part.view_as(tensor) for part, tensor in zip(parts, like, strict=True)]


@contextmanager
def _reporting_lost_contact() -> Iterator[None]:
    """Turn the failure of a collective into an error that says what to do."""
    try:
        yield
    except RuntimeError as error:
        raise InferenceError(
            f"This rank has lost contact with another ({str(error).splitlines()[0]:.200}). Look for that one's error. "
            "If it only died, a restart resumes from the checkpoint."
        ) from error
