"""The command `predict`, which simulates new outputs from a saved posterior, perhaps under other covariates."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from pyprob_like.cli.console import as_json, say, working
from pyprob_like.cli.options import (
    Command,
    Json,
    KeyFile,
    MaxEvents,
    ModelSpec,
    OnFailure,
    Processes,
    Reentrant,
    Restart,
    Seed,
    SimulatorOptions,
    Timeout,
)
from pyprob_like.cli.outputs import check_output, save
from pyprob_like.errors import ArgumentError
from pyprob_like.inference import Summary
from pyprob_like.loading import load
from pyprob_like.text import printable, table
from pyprob_like.traces import OBSERVE

app = typer.Typer()

_COVARIATE_HELP = "A new value, such as dose=8, or a list, such as time=1,2,4. The others keep theirs."
_STATISTICS = ("mean", "std", "q05", "q50", "q95")


@app.command()
def predict(
    posterior: Annotated[Path, typer.Option(help="A file from infer --output, as .h5.")],
    model: ModelSpec = None,
    covariate: Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help=_COVARIATE_HELP)] = None,
    num_traces: Annotated[int, typer.Option(help="How many predictions to make.")] = 1000,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Save their traces, as .h5.")] = None,
    seed: Seed = None,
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
    """Print the posterior predictive of each output, for the same covariates or for others."""
    options = SimulatorOptions(
        model, command, processes, timeout, key, on_failure, max_events, reentrant, restart=restart
    )
    with working(), options.open() as simulator:
        saved: Any = load(posterior, "posterior")
        if output is not None:
            check_output(output, posterior, "posterior")
        changes = _parse_covariates(covariate or [], saved.covariates)
        traces = saved.predict(num_traces, model=simulator, seed=seed, covariates=changes or None)
        if output is not None:
            save(traces, output)
        if not saved.reliable:
            say(f"Warning: {saved.diagnostics.verdict}")
    summary = Summary.of(traces, traces.finished / traces.finished.sum(), saved.diagnostics)
    outputs = {site.label for site in traces.columns if site.kind == OBSERVE}
    variables = {name: rows for name, rows in summary.variables.items() if name in outputs}
    covariates = saved.covariates | changes
    if json:
        plain = replace(summary, variables=variables).to_dict()
        keys = (*_STATISTICS, "present")
        rows = {label: {key: row[key] for key in keys} for label, row in plain["variables"].items()}
        print(as_json({"reliable": saved.reliable, "covariates": covariates, "variables": rows}))
    else:
        header, *lines = replace(summary, variables=variables, result={}).cells()
        shown = [index for index, title in enumerate(header) if title not in ("MCSE", "ESS")]
        print(*(printable(f"{name}: {value}") for name, value in covariates.items()), sep="\n")
        print(table([[line[index] for index in shown if index < len(line)] for line in (header, *lines)]))


def _parse_covariates(statements: list[str], current: Mapping[str, Any]) -> dict[str, Any]:
    """Read NAME=VALUE as the `current` value under that name is: text or a number, and one of those or a list."""
    changes: dict[str, Any] = {}
    for statement in statements:
        name, equals, text = (part.strip() for part in statement.partition("="))
        if not equals or name in changes:
            raise ArgumentError(f"--covariate takes each name once, as in dose=8, and has {statement!r:.60}.")
        old = np.asarray(current.get(name, ""), dtype=object)
        values: list[Any] = [part.strip() for part in text.split(",")] if old.ndim else [text]
        if not any(isinstance(element, str) for element in old.flat):
            try:
                values = [float(value) for value in values]
            except ValueError:
                values = [math.nan]
            if not all(map(math.isfinite, values)):
                expected = "numbers with commas between them" if old.ndim else "one number"
                raise ArgumentError(f"The covariate {name!r} takes {expected}, and not {text!r:.60}.")
        changes[name] = values if old.ndim else values[0]
    return changes
