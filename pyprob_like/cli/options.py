"""Options that several commands share, and the simulator and the data that they describe."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import typer

from pyprob_like.cli.models import find_model
from pyprob_like.errors import ArgumentError
from pyprob_like.execution import Limits, Model, Simulator
from pyprob_like.reading import read_observations
from pyprob_like.reading.dates import UNITS
from pyprob_like.text import listed

#: What to do about an execution that fails.
Policy = Literal["raise", "discard"]

# Each of these annotates one parameter of a command, and gives its help text.
ModelSpec = Annotated[
    str | None,
    typer.Argument(
        metavar="[MODEL]",
        help="file.py:name, package.module:name, file.toml, file.clj, or addresses (tcp://..., ipc://...) with commas.",
    ),
]
Command = Annotated[str | None, typer.Option(help="A program to launch, in place of MODEL. No shell is run.")]
Processes = Annotated[int | None, typer.Option(help="How many copies of --command to launch.  [default: 1]")]
Restart = Annotated[bool, typer.Option("--restart", help="Start a fresh process of --command for each trace.")]
Timeout = Annotated[
    float | None,
    typer.Option(help="Seconds for one execution, or that a remote simulator may stay silent (60)."),
]
KeyFile = Annotated[Path | None, typer.Option("--key", help="A key file from keygen, shared by both sides.")]
Seed = Annotated[int | None, typer.Option(help="One seed gives one result, whatever the number of workers.")]
Workers = Annotated[int, typer.Option(help="Processes that run the simulator.")]
By = Annotated[str | None, typer.Option(metavar="COLUMN", help="The rows of each value in it are one observation.")]
DATA_FORMATS = "CSV, TSV, XLSX, ODS, JSON, NPY, NPZ or HDF5"
Sheet = Annotated[str | None, typer.Option(metavar="TITLE", help="The sheet of a workbook that has the observations.")]
Group = Annotated[str | None, typer.Option(metavar="VALUE", help="With --by, take only the rows of this value.")]
TimeUnit = Annotated[
    str | None,
    typer.Option(metavar="UNIT", help=f"The simulator's unit, for covariates that are dates: {listed(UNITS)}."),
]
TimeOrigin = Annotated[
    str | None,
    typer.Option(metavar="DATE|COLUMN", help="The simulator's time zero.  [default: each group's earliest date]"),
]
GuideSpec = Annotated[str | None, typer.Option(help="A function that proposes draws, as file.py:name.")]
Device = Annotated[str, typer.Option(help="Where torch trains, such as cuda.")]
LogDir = Annotated[Path | None, typer.Option(help="A folder for TensorBoard logs.")]
CheckpointPath = Annotated[
    Path | None, typer.Option(help="A checkpoint to keep. By default one lies beside the output until the end.")
]
CheckpointSeconds = Annotated[float, typer.Option(help="Seconds between checkpoints.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]
OnFailure = Annotated[Policy | None, typer.Option(help="With discard, a failed execution gets weight zero.")]
MaxEvents = Annotated[int | None, typer.Option(help="The most statements in one execution.  [default: 50000]")]
Reentrant = Annotated[
    bool | None, typer.Option(help="Say whether executions may be interleaved, instead of having it checked.")
]


class DataSets(NamedTuple):
    """The observations that a command has read."""

    #: One mapping, or a list of them.
    data: Any
    #: With --by and no --group, each one's value in that column, and that value with the column's title before it.
    groups: list[str] | None
    titles: list[str]

    def as_list(self) -> list[Any]:
        return self.data if isinstance(self.data, list) else [self.data]


@dataclass(frozen=True)
class DataOptions:
    """The observations as the command line describes them."""

    path: Path | None
    by: str | None = None
    group: str | None = None
    sheet: str | None = None
    time_unit: str | None = None
    time_origin: str | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and self.path is None:
                raise ArgumentError(f"--{name.replace('_', '-')} goes with --observations.")
        if self.group is not None and self.by is None:
            raise ArgumentError("--group goes with --by, which names the column that has it.")

    def read(self, simulator: Simulator | None, network: Any) -> DataSets:
        """Read the file. With none there are no data."""
        if self.path is None:
            return DataSets({}, None, [])
        data = read_observations(
            self.path,
            simulator,
            by=self.by,
            network=network,
            sheet=self.sheet,
            time_unit=self.time_unit,
            time_origin=self.time_origin,
        )
        if self.by is None:
            return DataSets(data, None, [])
        if self.group is None:
            return DataSets(list(data.values()), list(data), [f"{self.by} {group}" for group in data])
        if self.group not in data:
            raise ArgumentError(f"{self.path} has no {self.by} {self.group!r}. It has {listed(map(repr, data))}.")
        return DataSets(data[self.group], None, [])


@dataclass(frozen=True)
class SimulatorOptions:
    """The simulator as the command line describes it. An option that is None leaves a model's own setting alone."""

    spec: str | None
    command: str | None = None
    processes: int | None = None
    timeout: float | None = None
    key: Path | None = None
    on_failure: Policy | None = None
    max_events: int | None = None
    reentrant: bool | None = None
    restart: bool = False

    @contextmanager
    def open(self) -> Iterator[Simulator]:
        """Check the options, and yield the simulator: imported, connected to or launched. It is closed afterwards."""
        if (self.spec is None) == (self.command is None):
            raise ArgumentError("Give either a model or --command.")
        is_address = self.spec is not None and "://" in self.spec
        is_remote = is_address or self.command is not None
        if self.processes is not None and self.command is None:
            raise ArgumentError("--processes goes with --command.")
        if self.restart and self.command is None:
            raise ArgumentError("--restart goes with --command.")
        if self.key is not None and not is_address:
            raise ArgumentError("--key goes with an address.")
        if not is_remote:
            yield self.python_model()
            return

        from pyprob_like.remote import RemoteModel

        limits = None if self.max_events is None else Limits(events=self.max_events)
        names = ("processes", "timeout", "key", "on_failure", "reentrant")
        options: dict[str, Any] = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        if self.command is not None:
            remote = RemoteModel.launch(self.command, limits=limits, restart=self.restart, **options)
        else:
            remote = RemoteModel(str(self.spec).split(","), limits=limits, **options)
        with remote:
            yield remote

    def python_model(self) -> Model:
        """Import the Python model that `spec` names, and apply the options to it."""
        model = find_model(str(self.spec))
        if self.on_failure is not None:
            model.on_failure = self.on_failure
        if self.max_events is not None:
            model.limits = replace(model.limits, events=self.max_events)
        if self.reentrant is not None:
            model.reentrant = self.reentrant
        if self.timeout is not None:
            model._set_timeout(self.timeout)
        return model
