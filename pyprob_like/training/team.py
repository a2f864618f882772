"""The processes that train one network together: those that torchrun started, or this one alone."""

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

T = TypeVar("T")

#: A rank may wait this long for another, whose simulator may be slow. It is torchrun that notices a dead one.
_PATIENCE = timedelta(hours=12)


def is_first_rank() -> bool:
    """Whether this is the process that writes and prints."""
    return "WORLD_SIZE" not in os.environ or os.environ.get("RANK", "0") == "0"


class Team:
    """Every rank must make the same calls, in the same order."""

    def __init__(self, rank: int, size: int, device: torch.device) -> None:
        self.rank, self.size, self.device = rank, size, device

    @classmethod
    def join(cls, device: torch.device) -> Self:
        """The default process group. It is made if torchrun has asked for one, and kept for later runs."""
        if not (distributed.is_available() and distributed.is_initialized()):
            if int(os.environ.get("WORLD_SIZE", 1)) < 2 or "RANK" not in os.environ:
                return cls(0, 1, device)
            with _in_contact():
                _start_group(device)
        return cls(distributed.get_rank(), distributed.get_world_size(), device)

    def share(self, value: T) -> T:
        """Rank 0's value."""
        box = [value]
        if self.size > 1:
            with _in_contact():
                distributed.broadcast_object_list(box)
        return box[0]

    def gather(self, value: T) -> list[T]:
        """Every rank's value, in order."""
        values: list[Any] = [value] * self.size
        if self.size > 1:
            with _in_contact():
                distributed.all_gather_object(values, value)
        return values

    def total(self, numbers: Sequence[float] | Array) -> Array:
        """The sum over the ranks."""
        if self.size == 1:
            return np.asarray(numbers, dtype=np.float64)
        tensor = torch.tensor(numbers, dtype=torch.float64, device=self.device)
        with _in_contact():
            distributed.all_reduce(tensor)
        return tensor.cpu().numpy()

    def average_gradients(self, parameters: Sequence[Tensor], numbers: Sequence[float] = ()) -> list[float]:
        """In one message, which also sums some `numbers`. A rank that lacks a gradient counts as zero."""
        if self.size == 1 or not (parameters or numbers):
            return list(numbers)
        gradients = [(torch.zeros_like(p) if p.grad is None else p.grad).flatten().to(self.device) for p in parameters]
        flat = torch.cat([torch.tensor(numbers, dtype=torch.float32, device=self.device), *gradients])
        with _in_contact():
            if self.size == 2 and self.device.type == "cpu":
                # Gloo's ring takes several turns, and each waits for a thread to wake: a sixth of a small step.
                theirs, other = torch.empty_like(flat), 1 - self.rank
                for request in (distributed.irecv(theirs, other), distributed.isend(flat, other)):
                    request.wait()  # type: ignore[union-attr]
                flat += theirs
            else:
                distributed.all_reduce(flat)
        for parameter, own in zip(parameters, _parts(flat[len(numbers) :].div_(self.size), parameters), strict=True):
            parameter.grad = own.to(parameter)
        return flat[: len(numbers)].tolist()

    @torch.no_grad()
    def align(self, parameters: Sequence[Tensor]) -> None:
        """Take rank 0's values. Ranks on different processors may have rounded their steps differently."""
        if self.size > 1 and parameters:
            flat = torch.cat([parameter.flatten() for parameter in parameters])
            with _in_contact():
                distributed.broadcast(flat, 0)
            for parameter, own in zip(parameters, _parts(flat, parameters), strict=True):
                parameter.copy_(own)


def usable_device(device: str | torch.device) -> torch.device:
    try:
        return torch.ones(1, device=own_device(torch.device(device))).add(1).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ArgumentError(f"Torch cannot use the device {device!r}: {str(error).splitlines()[0]}") from error


def own_device(device: torch.device) -> torch.device:
    """Under torchrun, "cuda" means the GPU of this rank."""
    if device.type == "cuda" and device.index is None and "LOCAL_RANK" in os.environ:
        return torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    return device


def _start_group(device: torch.device) -> None:
    from torch.distributed.rendezvous import rendezvous

    if device.type == "cuda":
        torch.cuda.set_device(device)
    store, rank, size = next(rendezvous("env://", timeout=_PATIENCE))
    store = distributed.PrefixStore(_fresh_prefix(store, rank, size), store)  # type: ignore[attr-defined]
    backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
    distributed.init_process_group(backend, timeout=_PATIENCE, store=store, rank=rank, world_size=size)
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


def _parts(flat: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    return [part.view_as(own) for part, own in zip(flat.split([own.numel() for own in like]), like, strict=True)]


@contextmanager
def _in_contact() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise InferenceError(
            f"This rank has lost contact with another ({str(error).splitlines()[0]:.200}). Look for that one's error. "
            "If it only died, a restart resumes from the checkpoint."
        ) from error
