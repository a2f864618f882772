"""The sleep phase: learn to propose the latents of simulated traces from their outputs."""

import math
import os
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict
from numbers import Real
from typing import Any

import torch

from pyprob_like.errors import ArgumentError, require_count
from pyprob_like.execution import Simulator, as_model
from pyprob_like.inference import Guide
from pyprob_like.inference.proposals.guide import as_guide
from pyprob_like.nn import Architecture, Network
from pyprob_like.storage import PathLike
from pyprob_like.traces import Dataset, Traces
from pyprob_like.training.checkpoints import Checkpoint, CheckpointFile, fingerprint
from pyprob_like.training.optimizer import Optimizer
from pyprob_like.training.run import Options
from pyprob_like.training.sleep_run import Plan, SleepRun
from pyprob_like.training.sources import Fresh, Source, Stored
from pyprob_like.training.team import Team, usable_device


class _Default(int):
    """A number that the caller did not give."""


DEFAULT_TRACES = _Default(100_000)


def train(
    model_or_traces: Simulator | Callable[[], Any] | Traces | PathLike,
    num_traces: int = DEFAULT_TRACES,
    *,
    seed: int | None = None,
    workers: int = 1,
    device: str | torch.device = "cpu",
    log_dir: PathLike | None = None,
    progress: bool | None = None,
    architecture: Architecture | None = None,
    optimizer: Optimizer | None = None,
    passes: float | None = None,
    checkpoint: Checkpoint | PathLike | None = None,
    network: Network | None = None,
    model: Simulator | Callable[[], Any] | None = None,
    guide: Callable[[Any], Any] | None = None,
) -> Any:
    """Train a proposal network, and return it as it was when it did best on held-out traces.

    It minimises E[log p(x) - log q(x | y)] over latents x and outputs y from the simulator. Ctrl-C ends training
    early, and returns the best network so far. Under torchrun, all ranks train one network, and each returns it.

    Args:
        model_or_traces: A simulator, for fresh traces; or `Traces` from `simulate`, or the folder of a dataset.
            Those are reused as needed, until the held-out loss stops falling.
        num_traces: How many traces to learn from, over all ranks. By default, at least all that are stored.
        seed: One seed gives one network, whatever the number of workers.
        workers: Processes that run the simulator.
        device: Where torch trains. The network is returned on the CPU.
        log_dir: A folder for TensorBoard logs.
        progress: Whether to show a bar on standard error. `None` shows one in a terminal or a notebook.
        architecture: The network's sizes, and how it reads the observations.
        optimizer: The batch size, the learning rate and the patience.
        passes: In place of `num_traces`, how often to go over stored traces.
        checkpoint: A file in which to save the run as it goes, and from which to resume it; or a `Checkpoint`.
        network: A network to train further. It is not changed.
        model: The simulator of stored traces, so that ESS can be logged.
        guide: An `nn.Module` or a `Guide`, whose parameters are fitted in place. The result is then a `Guide`, and
            otherwise a `Network`.
    """
    total, optimizer = require_count("num_traces", num_traces), optimizer or Optimizer()
    options, architecture = Options.checked(seed, log_dir, progress, checkpoint), _architecture(architecture, network)
    start = network if guide is None else _to_fit(guide, network)
    given = Dataset.open(model_or_traces) if isinstance(model_or_traces, str | os.PathLike) else model_or_traces
    team = Team.join(usable_device(device))
    source: Source
    if isinstance(given, Traces):
        if workers != 1:
            raise ArgumentError("workers run a simulator, and stored traces need none. For more cores, use torchrun.")
        source, simulator = Stored(given, team), None if model is None else as_model(model)
        total = _stored_total(num_traces, passes, source.distinct)
    elif passes is not None or model is not None:
        raise ArgumentError("passes and model go with stored traces. A simulator's traces are each used once.")
    else:
        source = Fresh(simulator := as_model(given), workers, total, team)

    with closing(source):
        file = None
        if options.checkpoint is not None and team.rank == 0:
            settings: dict[str, Any] = {"num_traces": int(num_traces), "passes": passes, "seed": options.seed}
            settings |= architecture.to_tree() | asdict(optimizer)
            settings |= {"using stored traces": isinstance(given, Traces), "the first network": fingerprint(start)}
            file = CheckpointFile(options.checkpoint, source.origin(), settings)
        return SleepRun(source, Plan(total, architecture, optimizer, start, simulator), options, team, file).finish()


def _to_fit(given: Callable[[Any], Any], network: Network | None) -> Guide:
    if network is not None:
        raise ArgumentError("train fits a network or a guide, and not both at once.")
    if not (guide := as_guide(given, None)).parameters:
        raise ArgumentError(
            f"The guide {guide.name} has nothing to fit. Make it an nn.Module, or give Guide(fn, parameters=...)."
        )
    return guide


def _stored_total(num_traces: int, passes: float | None, distinct: float) -> int:
    if passes is None:
        return max(num_traces, int(distinct)) if num_traces is DEFAULT_TRACES else int(num_traces)
    if num_traces is not DEFAULT_TRACES:
        raise ArgumentError("Give num_traces or passes, and not both.")
    if not (isinstance(passes, Real) and 0 < passes < math.inf):
        raise ArgumentError(f"passes must be a positive number, not {passes!r}.")
    return math.ceil(passes * distinct)


def _architecture(given: Architecture | None, network: Network | None) -> Architecture:
    if network is None:
        return given or Architecture()
    if not isinstance(network, Network):
        raise ArgumentError(f"network must be a Network, from train or load, not {network!r:.60}.")
    if given not in (None, network.architecture):
        raise ArgumentError("A network that is trained further keeps its architecture. Leave that argument out.")
    return network.architecture
