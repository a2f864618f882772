"""The commands that come before inference: simulate, train, focus and refine."""

import re
import sys
from contextlib import ExitStack
from importlib.machinery import PathFinder
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pyprob_like import datasets, training
from pyprob_like.cli.console import INTERRUPTED, as_json, working
from pyprob_like.cli.descriptions import as_text, describe_files, describe_network
from pyprob_like.cli.options import (
    DATA_FORMATS,
    By,
    CheckpointPath,
    CheckpointSeconds,
    Command,
    DataOptions,
    Device,
    Group,
    Json,
    KeyFile,
    LogDir,
    MaxEvents,
    ModelSpec,
    OnFailure,
    Processes,
    Reentrant,
    Restart,
    Seed,
    Sheet,
    SimulatorOptions,
    TimeOrigin,
    Timeout,
    TimeUnit,
    Workers,
)
from pyprob_like.cli.outputs import NetworkFiles, check_output
from pyprob_like.errors import ArgumentError, FileFormatError
from pyprob_like.loading import load
from pyprob_like.text import listed
from pyprob_like.traces import Dataset
from pyprob_like.training.options import (
    DEFAULT_FOCUS_TRACES,
    DEFAULT_HELD_OUT,
    DEFAULT_SLEEP_SHARE,
    DEFAULT_STEPS,
    DEFAULT_TRACES,
    Checkpoint,
    Optimizer,
    Wake,
)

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
    restart: Restart = False,
    timeout: Timeout = None,
    key: KeyFile = None,
    on_failure: OnFailure = None,
    max_events: MaxEvents = None,
    reentrant: Reentrant = None,
    json: Json = False,
) -> None:
    """Make a dataset. Run it again to finish one, to mend it, or with more traces to extend it."""
    with (
        working(),
        SimulatorOptions(
            model, command, processes, timeout, key, on_failure, max_events, reentrant, restart=restart
        ).open() as source,
    ):
        task = None if part is None else _parse_part(part)
        dataset = datasets.simulate(
            source, num_traces, path=output, seed=seed, workers=workers, shard_size=shard_size, part=task, progress=None
        )
        assert isinstance(dataset, Dataset)
        description = describe_files(dataset) if dataset.files else {"kind": "dataset", "traces": 0}
    print(as_json(description) if json else as_text(description))


@app.command()
def train(
    source: Annotated[
        str | None, typer.Argument(metavar="[SOURCE]", help="A dataset's folder, a file of traces, or a model.")
    ] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="Where to save the network.")] = Path("network.h5"),
    num_traces: Annotated[
        int | None,
        typer.Option(help=f"How many traces to learn from.  [default: {DEFAULT_TRACES}, or all of a dataset]"),
    ] = None,
    passes: Annotated[float | None, typer.Option(help="How often to go over the traces, at most.")] = None,
    dataset: Annotated[Path | None, typer.Option(help="Learn from this, and use the model only to log ESS.")] = None,
    network: Annotated[Path | None, typer.Option(help="A network to train further.")] = None,
    checkpoint: CheckpointPath = None,
    checkpoint_seconds: CheckpointSeconds = Checkpoint.seconds,
    batch_size: Annotated[int | None, typer.Option(help="Traces in one step of one rank.")] = None,
    seed: Seed = None,
    workers: Workers = 1,
    device: Device = "cpu",
    log_dir: LogDir = None,
    command: Command = None,
    processes: Processes = None,
    restart: Restart = False,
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
        if dataset is None and source is not None and _holds_traces(Path(source)):
            dataset, source = Path(source), None
        elif source is not None and not re.search(r"(?i):|\.(py|toml|clj)$", source) and not _is_module(source):
            raise ArgumentError(
                f"There is no folder {source}, nor such a file. A model is file.py:name or package.module:name."
            )
        simulator = None
        choice = SimulatorOptions(
            source, command, processes, timeout, key, on_failure, max_events, reentrant, restart=restart
        )
        if dataset is None or source or command:
            simulator = stack.enter_context(choice.open())
        elif choice != SimulatorOptions(None):
            raise ArgumentError("Training from a dataset runs no simulator, and takes none of a simulator's options.")
        model_or_traces = simulator if dataset is None else _open_traces(dataset, output)
        assert model_or_traces is not None
        trained = files.fill(
            lambda: training.train(
                model_or_traces,
                DEFAULT_TRACES if num_traces is None else num_traces,
                seed=seed,
                workers=workers,
                device=device,
                log_dir=log_dir,
                optimizer=Optimizer(batch_size),
                passes=passes,
                checkpoint=Checkpoint(files.checkpoint, checkpoint_seconds),
                network=None if network is None else load(network, "network"),
                model=simulator if dataset else None,
            ),
            dataset,
        )
    _print_summary(trained, json)


@app.command()
def focus(
    observations: Annotated[Path, typer.Option(help=f"One set of data: {DATA_FORMATS}.")],
    model: ModelSpec = None,
    by: By = None,
    group: Group = None,
    sheet: Sheet = None,
    time_unit: TimeUnit = None,
    time_origin: TimeOrigin = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="Where to save the network.")] = Path("focused.h5"),
    num_traces: Annotated[int, typer.Option(help="Runs of the simulator, over all rounds.")] = DEFAULT_FOCUS_TRACES,
    rounds: Annotated[int | None, typer.Option(help="Rounds of simulations.  [default: up to 4]")] = None,
    traces: Annotated[Path | None, typer.Option(help="Earlier simulations from the prior, to learn from too.")] = None,
    network: Annotated[Path | None, typer.Option(help="A network to start from.")] = None,
    checkpoint: CheckpointPath = None,
    checkpoint_seconds: CheckpointSeconds = Checkpoint.seconds,
    seed: Seed = None,
    workers: Workers = 1,
    command: Command = None,
    processes: Processes = None,
    restart: Restart = False,
    timeout: Timeout = None,
    key: KeyFile = None,
    on_failure: OnFailure = None,
    max_events: MaxEvents = None,
    reentrant: Reentrant = None,
    json: Json = False,
) -> None:
    """Train a network for one observation, on simulations near it. After any stop, the same command goes on."""
    with working(), ExitStack() as stack:
        files = NetworkFiles(output, checkpoint, network)
        check_output(output, observations, "observations")
        check_output(output, traces, "traces")
        choice = SimulatorOptions(
            model, command, processes, timeout, key, on_failure, max_events, reentrant, restart=restart
        )
        simulator = stack.enter_context(choice.open())
        start = None if network is None else load(network, "network")
        data, groups, _ = DataOptions(observations, by, group, sheet, time_unit, time_origin).read(simulator, start)
        if groups is not None:
            raise ArgumentError(f"focus is for one observation. Choose one with --group: {listed(map(repr, groups))}.")
        focused = files.fill(
            lambda: training.focus(
                simulator,
                data,
                num_traces,
                network=start,
                seed=seed,
                traces=None if traces is None else load(traces, "traces"),
                rounds=rounds,
                workers=workers,
                checkpoint=Checkpoint(files.checkpoint, checkpoint_seconds),
                progress=None,
            )
        )
    _print_summary(focused, json)


@app.command()
def refine(
    observations: Annotated[Path, typer.Option(help="The real data: a JSON list, or a table with --by.")],
    network: Annotated[Path, typer.Option(help="A network from the command train.")],
    model: ModelSpec = None,
    by: By = None,
    sheet: Sheet = None,
    time_unit: TimeUnit = None,
    time_origin: TimeOrigin = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="Where to save the new one.")] = Path("refined.h5"),
    steps: Annotated[int, typer.Option(help="Gradient steps.")] = DEFAULT_STEPS,
    sleep_share: Annotated[
        float, typer.Option(help="The part of the loss that simulated traces have.")
    ] = DEFAULT_SLEEP_SHARE,
    held_out: Annotated[
        float, typer.Option(help="The share of the observations that only judge the result.")
    ] = DEFAULT_HELD_OUT,
    wake_observations: Annotated[int, typer.Option(help="Observations in one step of one rank.")] = Wake.observations,
    wake_executions: Annotated[int, typer.Option(help="Executions for each of those.")] = Wake.executions,
    checkpoint: CheckpointPath = None,
    checkpoint_seconds: CheckpointSeconds = Checkpoint.seconds,
    seed: Seed = None,
    workers: Workers = 1,
    device: Device = "cpu",
    log_dir: LogDir = None,
    command: Command = None,
    processes: Processes = None,
    restart: Restart = False,
    timeout: Timeout = None,
    key: KeyFile = None,
    on_failure: OnFailure = None,
    max_events: MaxEvents = None,
    reentrant: Reentrant = None,
    json: Json = False,
) -> None:
    """Tune a network to real observations. After any stop, the same command goes on from its checkpoint."""
    titles: list[str] = []
    with working(titles), ExitStack() as stack:
        files = NetworkFiles(output, checkpoint, network)
        choice = SimulatorOptions(
            model, command, processes, timeout, key, on_failure, max_events, reentrant, restart=restart
        )
        simulator = stack.enter_context(choice.open())
        start = load(network, "network")
        data_sets = DataOptions(observations, by, None, sheet, time_unit, time_origin).read(simulator, start)
        titles += data_sets.titles
        refined = files.fill(
            lambda: training.refine(
                simulator,
                start,
                data_sets.as_list(),
                steps=steps,
                seed=seed,
                sleep_share=sleep_share,
                held_out=held_out,
                wake=Wake(wake_observations, wake_executions),
                workers=workers,
                device=device,
                log_dir=log_dir,
                checkpoint=Checkpoint(files.checkpoint, checkpoint_seconds),
            )
        )
    _print_summary(refined, json)


def _print_summary(network: "Network", json: bool) -> None:
    """Describe the network on the first rank. If its run is unfinished, exit as an interrupted command does."""
    from pyprob_like.training.ranks import is_first_rank

    if is_first_rank():
        description = describe_network(network)
        print(as_json(description) if json else as_text(description))
    if not network.finished:
        raise typer.Exit(INTERRUPTED)


def _holds_traces(path: Path) -> bool:
    """Whether a path is a folder or a file of data, and so names no model."""
    return path.is_dir() or (path.is_file() and path.suffix.lower() not in ("", ".py", ".toml", ".clj"))


def _open_traces(path: Path, output: Path) -> Any:
    """Load a file of traces, which the `output` must not overwrite. A folder is left for `train` to open."""
    if path.is_file() and output.exists() and output.samefile(path):
        raise ArgumentError(f"The output would overwrite the traces {path}. Give it another name.")
    try:
        return load(path, "traces") if path.is_file() else path
    except FileFormatError as error:
        if "not a pyprob-like file" not in str(error):
            raise
        raise FileFormatError(f"{error} For simulations from elsewhere, use the command import first.") from None


def _is_module(name: str) -> bool:
    """Whether a name begins with that of a module which could be imported."""
    return "/" not in name and PathFinder.find_spec(name.partition(".")[0], [".", *sys.path]) is not None


def _parse_part(part: str) -> tuple[int, int]:
    """The index of a task and the number of tasks, from the text I/N."""
    if not (match := re.fullmatch(r"(\d+)/(\d+)", part)):
        raise ArgumentError(f"--part is two numbers, such as 0/8 for the first of eight tasks, and not {part!r}.")
    return int(match[1]), int(match[2])
