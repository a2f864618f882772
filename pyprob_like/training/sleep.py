"""The sleep phase: learn to propose the latents of simulated traces from their outputs."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import torch

from pyprob_like.errors import ArgumentError, InferenceError, SimulatorError, listed, require_count, warn
from pyprob_like.execution import Simulator, as_model, child_seed, seed_sequence, supervise
from pyprob_like.nn import Architecture, Network
from pyprob_like.progress import progress_bar
from pyprob_like.storage import PathLike
from pyprob_like.traces import Traces
from pyprob_like.training.learner import Learner
from pyprob_like.training.optimizer import Optimizer
from pyprob_like.training.sources import Fresh, Source, Stored, in_batches, possible, require_possible

_TRACES_FOR_SCALING = 2048
_FEWEST_VALIDATIONS = 10
_MOST_STEPS_BETWEEN_VALIDATIONS = 200


def train(
    model_or_traces: Simulator | Callable[[], Any] | Traces,
    num_traces: int = 100_000,
    *,
    seed: int | None = None,
    workers: int = 1,
    device: str | torch.device = "cpu",
    log_dir: PathLike | None = None,
    progress: bool | None = None,
    architecture: Architecture | None = None,
    optimizer: Optimizer | None = None,
) -> Network:
    """Train a proposal network, and return it as it was when it did best on held-out traces.

    It minimises E[log p(x) - log q(x | y)] over latents x and outputs y from the simulator. Ctrl-C ends training
    early, and returns the best network so far.

    Args:
        model_or_traces: A simulator, for fresh traces; or `Traces` from `simulate`, which are reused as needed.
        num_traces: How many traces to learn from.
        seed: One seed gives one network, whatever the number of workers.
        workers: Processes that run the simulator.
        device: Where torch trains. The network is returned on the CPU.
        log_dir: A folder for TensorBoard logs.
        progress: Whether to show a bar on standard error. `None` shows one in a terminal or a notebook.
        architecture: The network's sizes.
        optimizer: The batch size and the learning rate.
    """
    total, root = require_count("num_traces", num_traces), seed_sequence(seed)
    plan = _Plan(total, architecture or Architecture(), optimizer or Optimizer(), _usable(device), log_dir, progress)
    for_traces, for_network = child_seed(root, 0), child_seed(root, 1)
    if isinstance(model_or_traces, Traces):
        return _fit(Stored(model_or_traces, total, for_traces), plan, for_network)
    model = as_model(model_or_traces)
    return supervise(model, workers, lambda runner: _fit(Fresh(runner, total, for_traces), plan, for_network))


@dataclass(frozen=True)
class _Plan:
    num_traces: int
    architecture: Architecture
    optimizer: Optimizer
    device: torch.device
    log_dir: PathLike | None
    progress: bool | None


def _fit(source: Source, plan: _Plan, seed: np.random.SeedSequence) -> Network:
    size = plan.optimizer.batch_for(plan.num_traces)
    interval = min(_MOST_STEPS_BETWEEN_VALIDATIONS, math.ceil(plan.num_traces / size / _FEWEST_VALIDATIONS))
    with _tensorboard(plan.log_dir) as log, progress_bar("Training", plan.num_traces, plan.progress) as update:
        learner, blocks = _prepare(source, plan, np.random.default_rng(seed))
        done = 0
        try:
            for step, batch in enumerate(in_batches(blocks, size), start=1):
                learner.step(possible(batch), plan.optimizer.rate_at(done, plan.num_traces))
                done += len(batch)
                if step % interval == 0 or done == plan.num_traces:
                    log(learner.validate(done))
                update(done, f"loss {learner.best_loss:.3f}")
        except KeyboardInterrupt:
            log(learner.validate(done))
            warn(f"Training was interrupted after {done:,} of {plan.num_traces:,} traces. The best network is kept.")
        except SimulatorError as error:
            learner.validate(done)
            error.network = learner.best()
            raise
    source.report()
    return learner.best()


def _prepare(source: Source, plan: _Plan, rng: np.random.Generator) -> tuple[Learner, Iterator[Traces]]:
    """Build the network from the first traces. They are learned from too."""
    held_out, blocks, first = require_possible(source.held_out()), source.blocks(), []
    for block in blocks:
        first.append(block)
        if sum(map(len, first)) >= _TRACES_FOR_SCALING:
            break
    network = Network.for_traces(require_possible(Traces.concatenate(first)), plan.architecture, rng)
    if absent := [name for name in plan.architecture.observed if name not in network.observed]:
        raise ArgumentError(f"Architecture.observed has {listed(map(repr, absent))}, which the simulator never drew.")
    if not network.sites:
        raise InferenceError(
            f"There is nothing to learn: {network.model} made no controlled draw"
            f"{' besides those in Architecture.observed' if plan.architecture.observed else ''}. "
            "Mark its latents with sample."
        )
    if not network.observed:
        warn(
            f"{network.model} never called observe, so the network can learn only the prior. If data will be given to "
            "a sample, name it in Architecture(observed=...)."
        )
    return Learner(network.to(plan.device), held_out, rng), chain(first, blocks)


def _usable(device: str | torch.device) -> torch.device:
    try:
        return torch.ones(1, device=device).add(1).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ArgumentError(f"Torch cannot use the device {device!r}: {str(error).splitlines()[0]}") from error


@contextmanager
def _tensorboard(log_dir: PathLike | None) -> Iterator[Callable[[dict[str, float]], None]]:
    """Yield a function that logs one row of a network's history."""
    if log_dir is None:
        yield lambda row: None
        return

    from torch.utils.tensorboard import SummaryWriter

    started = time.monotonic()
    with SummaryWriter(str(log_dir)) as writer:

        def log(row: dict[str, float]) -> None:
            writer.add_scalar("loss/training", row["training_loss"], row["traces"])
            writer.add_scalar("loss/validation", row["validation_loss"], row["traces"])
            writer.add_scalar("traces_per_second", row["traces"] / (time.monotonic() - started), row["traces"])

        yield log
