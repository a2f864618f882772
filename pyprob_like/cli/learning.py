"""The commands that come before inference: simulate and train."""

import re
import sys
from contextlib import ExitStack
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Annotated

import typer

from pyprob_like import execution
from pyprob_like.cli.console import INTERRUPTED, as_json, say, working
from pyprob_like.cli.descriptions import as_text, describe_files, describe_network
from pyprob_like.cli.options import (
    Choice,
    Command,
    Json,
    KeyFile,
    MaxEvents,
    ModelSpec,
    OnFailure,
    Processes,
    Reentrant,
    Seed,
    Timeout,
    Workers,
)
from pyprob_like.cli.outputs import check_output, save
from pyprob_like.errors import ArgumentError, SimulatorError
from pyprob_like.loading import load
from pyprob_like.traces import Dataset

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
        dataset = execution.simulate(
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
    checkpoint: Annotated[
        Path | None, typer.Option(help="A checkpoint to keep. By default one lies beside the output until the end.")
    ] = None,
    checkpoint_seconds: Annotated[float, typer.Option(help="Seconds between checkpoints.")] = 300,
    batch_size: Annotated[int | None, typer.Option(help="Traces in one step of one rank.")] = None,
    seed: Seed = None,
    workers: Workers = 1,
    device: Annotated[str, typer.Option(help="Where torch trains, such as cuda.")] = "cpu",
    log_dir: Annotated[Path | None, typer.Option(help="A folder for TensorBoard logs.")] = None,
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
        state = checkpoint or output.with_name(f"{output.stem}.checkpoint{output.suffix}")
        partial = output.with_name(f"{output.stem}.partial{output.suffix}")
        check_output(output, network)
        check_output(state, network)
        if state.resolve() == output.resolve():
            raise ArgumentError("The checkpoint and the output must be different files.")
        if dataset is None and source is not None and Path(source).is_dir():
            dataset, source = Path(source), None
        elif source is not None and not re.search(r":|\.py$", source) and not _is_module(source):
            raise ArgumentError(f"There is no folder {source}. A model is file.py:name or package.module:name.")
        simulator = None
        if dataset is None or source or command:
            choice = Choice(source, command, processes, timeout, key, on_failure, max_events, reentrant)
            simulator = stack.enter_context(choice.open())
        from pyprob_like.training import Checkpoint, Optimizer, sleep, team

        writes, learned_from = team.is_first_rank(), dataset or simulator
        assert learned_from is not None
        if writes and state.exists():
            say(f"Found the checkpoint {state}")
        try:
            trained = sleep.train(
                learned_from,
                sleep.DEFAULT_TRACES if num_traces is None else num_traces,
                seed=seed,
                workers=workers,
                device=device,
                log_dir=log_dir,
                optimizer=Optimizer(batch_size),
                passes=passes,
                checkpoint=Checkpoint(state, checkpoint_seconds),
                network=None if network is None else load(network, "network"),
                model=simulator if dataset else None,
            )
        except SimulatorError as error:
            if error.network is not None and writes:
                save(error.network, partial)
            raise
        if writes:
            # An unfinished network must not replace one that may be better.
            save(trained, partial if output.exists() and not trained.finished else output)
            if trained.finished and checkpoint is None:
                state.unlink(missing_ok=True)
    if writes:
        description = describe_network(trained)
        print(as_json(description) if json else as_text(description))
    if not trained.finished:
        raise typer.Exit(INTERRUPTED)


def _is_module(name: str) -> bool:
    return "/" not in name and PathFinder.find_spec(name.partition(".")[0], [".", *sys.path]) is not None


def _task(part: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+)/(\d+)", part)):
        raise ArgumentError(f"--part is two numbers, such as 0/8 for the first of eight tasks, and not {part!r}.")
    return int(match[1]), int(match[2])
