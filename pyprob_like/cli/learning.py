"""The commands that come before inference: simulate, train and refine."""

import re
import sys
from contextlib import ExitStack
from importlib.machinery import PathFinder
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pyprob_like import datasets
from pyprob_like.cli.console import INTERRUPTED, as_json, working
from pyprob_like.cli.descriptions import as_text, describe_files, describe_network
from pyprob_like.cli.options import (
    By,
    CheckpointPath,
    CheckpointSeconds,
    Choice,
    Command,
    Device,
    Json,
    KeyFile,
    LogDir,
    MaxEvents,
    ModelSpec,
    OnFailure,
    Processes,
    Reentrant,
    Seed,
    Timeout,
    Workers,
)
from pyprob_like.cli.outputs import NetworkFiles
from pyprob_like.errors import ArgumentError
from pyprob_like.loading import load
from pyprob_like.reading import read_observations
from pyprob_like.traces import Dataset

if TYPE_CHECKING:
    from pyprob_like.nn import Network

app = typer.Typer()


@app.command()
def simulate(
    output: Annotated[Path, typer.Option("--output", "-o", help="The dataset's folder.")],
    num_traces: Annotated[int, typer.Option(help="How many traces the whole dataset is to have.")],
    model: ModelSpec = None,
    seed: Seed = None,
    part: Annotated[str | None, typer.Option(metavar="I/N", help="Be task I, from 0, of a job array of N.")] = None,
    shard_size: Annotated[int | None, typer.Option(help="Traces in each file.  [default: up to 4096]")] = None,
    workers: Workers = 1,
    command: Command = None,
    processes: Processes = None,
    timeout: Timeout = None,
    key: KeyFile = None,
    on_failure: OnFailure = None,
    max_events: MaxEvents = None,
    reentrant: Reentrant = None,
    json: Json = False,
) -> None:
    """Make a dataset. Run it again to finish one, to mend it, or with more traces to extend it."""
    with working(), Choice(model, command, processes, timeout, key, on_failure, max_events, reentrant).open() as source:
        task = None if part is None else _task(part)
        dataset = datasets.simulate(
            source, num_traces, path=output, seed=seed, workers=workers, shard_size=shard_size, part=task, progress=None
        )
        assert isinstance(dataset, Dataset)
        description = describe_files(dataset) if dataset.files else {"kind": "dataset", "traces": 0}
    print(as_json(description) if json else as_text(description))


@app.command()
def train(
    source: Annotated[
        str | None, typer.Argument(metavar="[SOURCE]", help="A dataset's folder, or a model as infer takes it.")
    ] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="Where to save the network.")] = Path("network.h5"),
    num_traces: Annotated[
        int | None, typer.Option(help="How many traces to learn from.  [default: 100000, or all of a dataset]")
    ] = None,
    passes: Annotated[float | None, typer.Option(help="How often to go over a dataset, at most.")] = None,
    dataset: Annotated[Path | None, typer.Option(help="Learn from this, and use the model only to log ESS.")] = None,
    network: Annotated[Path | None, typer.Option(help="A network to train further.")] = None,
    checkpoint: CheckpointPath = None,
    checkpoint_seconds: CheckpointSeconds = 300,
    batch_size: Annotated[int | None, typer.Option(help="Traces in one step of one rank.")] = None,
    seed: Seed = None,
    workers: Workers = 1,
    device: Device = "cpu",
    log_dir: LogDir = None,
    command: Command = None,
    processes: Processes = None,
    timeout: Timeout = None,
    key: KeyFile = None,
    on_failure: OnFailure = None,
    max_events: MaxEvents = None,
    reentrant: Reentrant = None,
    json: Json = False,
) -> None:
    """Train a proposal network. After Ctrl-C or any other stop, the same command goes on from its checkpoint."""
    with working(), ExitStack() as stack:
        files = NetworkFiles(output, checkpoint, network)
        if dataset is None and source is not None and Path(source).is_dir():
            dataset, source = Path(source), None
        elif source is not None and not re.search(r":|\.py$", source) and not _is_module(source):
            raise ArgumentError(f"There is no folder {source}. A model is file.py:name or package.module:name.")
        simulator = None
        choice = Choice(source, command, processes, timeout, key, on_failure, max_events, reentrant)
        if dataset is None or source or command:
            simulator = stack.enter_context(choice.open())
        elif choice != Choice(None):
            raise ArgumentError("Training from a dataset runs no simulator, and takes none of a simulator's options.")
        from pyprob_like.training import Checkpoint, Optimizer, sleep

        learned_from = dataset or simulator
        assert learned_from is not None
        trained = files.fill(
            lambda: sleep.train(
                learned_from,
                sleep.DEFAULT_TRACES if num_traces is None else num_traces,
                seed=seed,
                workers=workers,
                device=device,
                log_dir=log_dir,
                optimizer=Optimizer(batch_size),
                passes=passes,
                checkpoint=Checkpoint(files.checkpoint, checkpoint_seconds),
                network=None if network is None else load(network, "network"),
                model=simulator if dataset else None,
            )
        )
    _end_with(trained, json)


@app.command()
def refine(
    observations: Annotated[Path, typer.Option(help="The real data: a JSON list, or a table with --by.")],
    network: Annotated[Path, typer.Option(help="A network from the command train.")],
    model: ModelSpec = None,
    by: By = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="Where to save the new one.")] = Path("refined.h5"),
    steps: Annotated[int, typer.Option(help="Gradient steps.")] = 300,
    sleep_share: Annotated[float, typer.Option(help="The part of the loss that simulated traces have.")] = 0.5,
    held_out: Annotated[float, typer.Option(help="The share of the observations that only judge the result.")] = 0.1,
    wake_observations: Annotated[int, typer.Option(help="Observations in one step of one rank.")] = 8,
    wake_executions: Annotated[int, typer.Option(help="Executions for each of those.")] = 64,
    checkpoint: CheckpointPath = None,
    checkpoint_seconds: CheckpointSeconds = 300,
    seed: Seed = None,
    workers: Workers = 1,
    device: Device = "cpu",
    log_dir: LogDir = None,
    command: Command = None,
    processes: Processes = None,
    timeout: Timeout = None,
    key: KeyFile = None,
    on_failure: OnFailure = None,
    max_events: MaxEvents = None,
    reentrant: Reentrant = None,
    json: Json = False,
) -> None:
    """Tune a network to real observations. After any stop, the same command goes on from its checkpoint."""
    with working(), ExitStack() as stack:
        files = NetworkFiles(output, checkpoint, network)
        choice = Choice(model, command, processes, timeout, key, on_failure, max_events, reentrant)
        simulator, start = stack.enter_context(choice.open()), load(network, "network")
        data = read_observations(observations, simulator, by=by, network=start)
        from pyprob_like import training

        refined = files.fill(
            lambda: training.refine(
                simulator,
                start,
                data if isinstance(data, list) else [data] if by is None else list(data.values()),
                steps=steps,
                seed=seed,
                sleep_share=sleep_share,
                held_out=held_out,
                wake=training.Wake(wake_observations, wake_executions),
                workers=workers,
                device=device,
                log_dir=log_dir,
                checkpoint=training.Checkpoint(files.checkpoint, checkpoint_seconds),
            )
        )
    _end_with(refined, json)


def _end_with(network: "Network", json: bool) -> None:
    from pyprob_like.training.team import is_first_rank

    if is_first_rank():
        description = describe_network(network)
        print(as_json(description) if json else as_text(description))
    if not network.finished:
        raise typer.Exit(INTERRUPTED)


def _is_module(name: str) -> bool:
    return "/" not in name and PathFinder.find_spec(name.partition(".")[0], [".", *sys.path]) is not None


def _task(part: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+)/(\d+)", part)):
        raise ArgumentError(f"--part is two numbers, such as 0/8 for the first of eight tasks, and not {part!r}.")
    return int(match[1]), int(match[2])
