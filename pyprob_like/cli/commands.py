"""The `pyprob-like` application, and its commands `infer`, `calibrate` and `inspect`.

`importing`, `learning` and `simulator_side` add the others. The docstring of a command is its help text.
"""

import signal
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from pyprob_like import diagnostics, inference, storage
from pyprob_like.cli import importing, learning, simulator_side
from pyprob_like.cli.console import as_json, say, working
from pyprob_like.cli.descriptions import as_text, describe_folder, describe_network, describe_traces
from pyprob_like.cli.models import find_guide, is_saved
from pyprob_like.cli.options import (
    DATA_FORMATS,
    By,
    Command,
    GuideSpec,
    Json,
    KeyFile,
    MaxEvents,
    ModelSpec,
    OnFailure,
    Processes,
    Reentrant,
    Seed,
    Sheet,
    SimulatorOptions,
    Timeout,
    Workers,
)
from pyprob_like.cli.outputs import check_export, posterior_paths, save
from pyprob_like.diagnostics import inspection
from pyprob_like.errors import ArgumentError
from pyprob_like.loading import load
from pyprob_like.reading import read_observations
from pyprob_like.text import listed, printable
from pyprob_like.traces import Traces
from pyprob_like.traces.shards import REMEDY

app = typer.Typer(
    help="Amortized Bayesian inference for simulators that already exist.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_METHOD_HELP = "lw, is, smc, mh, proposal (the network's own draws), or auto: weights, then smc and mh if those fail."
_PREDICTIONS_HELP = "Check the data against so many posterior predictions, at one run each."
_COMPLETE_HELP = "With no likelihood, compute tags and the return value too, at one run for each sample."


app.add_typer(importing.app)
app.add_typer(learning.app)


@app.command()
def infer(
    model: ModelSpec = None,
    observations: Annotated[Path | None, typer.Option(help=f"The data: {DATA_FORMATS}.")] = None,
    by: By = None,
    sheet: Sheet = None,
    network: Annotated[Path | None, typer.Option(help="A network from the command train.")] = None,
    guide: GuideSpec = None,
    method: Annotated[str, typer.Option(help=_METHOD_HELP)] = "auto",
    num_samples: Annotated[int, typer.Option(help="Samples in each posterior.")] = 10_000,
    target_ess: Annotated[float | None, typer.Option(help="Sample until this many samples are effective.")] = None,
    budget: Annotated[int | None, typer.Option(help="The most executions for each posterior.")] = None,
    budget_seconds: Annotated[float | None, typer.Option(help="The most seconds for each posterior.")] = None,
    chains: Annotated[int | None, typer.Option(help="How many chains MH runs.")] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Save the posterior, as .h5 or .csv.")] = None,
    complete: Annotated[bool, typer.Option("--complete", help=_COMPLETE_HELP)] = False,
    predictions: Annotated[int | None, typer.Option(help=_PREDICTIONS_HELP)] = None,
    report: Annotated[Path | None, typer.Option(help="Write a page with the verdict and plots, as .html.")] = None,
    seed: Seed = None,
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
    """Print the posterior for some observations. --by, or a JSON list, gives one for each.

    A network's file in place of MODEL gives the network's own posterior, with no simulator.
    """
    with working() as notices, ExitStack() as stack:
        options = SimulatorOptions(model, command, processes, timeout, key, on_failure, max_events, reentrant)
        if is_saved(model):
            of_simulator = (network, guide, target_ess, budget, budget_seconds, chains, complete or None, predictions)
            if (
                options != SimulatorOptions(model)
                or workers > 1
                or method not in ("auto", "proposal")
                or any(of_simulator)
            ):
                raise ArgumentError(f"Some of these options need the model. Give that, and --network {model}.")
            if observations is None:
                raise ArgumentError("Give the data with --observations.")
            network = Path(str(model))
        # The outputs are checked before any work is done, and again once the number of posteriors is known.
        posterior_paths(output, None, network, observations)
        check_export(report, (".html", ".htm"))
        if by is not None and observations is None:
            raise ArgumentError("--by goes with --observations.")
        if chains is not None and method in inference.METHODS and not inference.METHODS[method].uses_chains:
            say(f"--chains has no effect with --method {method}, which runs no chains.")
        simulator = None if is_saved(model) else stack.enter_context(options.open())
        proposal: Any = None if network is None else load(network, "network")
        if simulator is None:
            inference.require_fixed_priors(proposal, [])
        data: Any = {}
        if observations is not None:
            data = read_observations(observations, simulator, by=by, network=proposal, sheet=sheet)
        many = by is not None or isinstance(data, list)
        groups = None if by is None else list(data)
        paths = posterior_paths(output, len(data) if many else None, network, observations)
        for index, group in enumerate(groups or ()):
            say(f"observations[{index}] is {by} {group}")
        queries: Any = data if groups is None else list(data.values())
        if simulator is None:
            inferred = proposal.infer(queries, num_samples=num_samples, seed=seed)
        else:
            inferred = inference.infer(
                simulator,
                queries,
                network=proposal,
                method=method,
                num_samples=num_samples,
                seed=seed,
                workers=workers,
                progress=None,
                target_ess=target_ess,
                budget=inference.Budget(budget, budget_seconds),
                chains=chains,
                guide=None if guide is None else find_guide(guide),
            )
        posteriors = inferred if isinstance(inferred, list) else [inferred]
        groups = groups and groups[: len(posteriors)]  # Ctrl-C may have cut the list short.
        for posterior in posteriors if complete else ():
            posterior.complete(workers=workers, progress=None)
        for posterior in posteriors if predictions is not None else ():
            check = posterior.check_predictions(predictions or 0, model=simulator)
            if not posterior.approximate:
                say(str(check))
        titles = _titles(len(posteriors), by, groups, many)
        summaries = [posterior.summary() for posterior in posteriors]
        # The report needs the simulator, and its failure must not lose the results.
        running = stack.pop_all()
    with running:
        with working():
            text = _as_json(summaries, groups, many) if json else _as_tables(summaries, titles)
        print(text, flush=True)
        with working():
            for posterior, path in zip(posteriors, paths, strict=False):
                save(posterior, path)
            if report is not None:
                titled = dict(zip(titles, posteriors, strict=True))
                diagnostics.report(titled, report, model=simulator, network=proposal, notices=notices)
                say(f"Saved {report}")
    if any(posterior.diagnostics.interrupted for posterior in posteriors):
        raise typer.Exit(128 + signal.SIGINT)


@app.command()
def calibrate(
    model: ModelSpec = None,
    network: Annotated[Path | None, typer.Option(help="A network from the command train.")] = None,
    guide: GuideSpec = None,
    num_observations: Annotated[int, typer.Option(help="Simulated data sets.")] = 200,
    num_samples: Annotated[int, typer.Option(help="Samples for each.")] = 500,
    traces: Annotated[Path | None, typer.Option(help="Stored traces to use as the data sets.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the rank histograms and the coverage, as .png.")] = None,
    seed: Seed = None,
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
    """Check on simulated data that the posterior's intervals hold the truth as often as they claim.

    Stored traces in place of MODEL check the network's own draws, with no run of a simulator.
    """
    choice = SimulatorOptions(model, command, processes, timeout, key, on_failure, max_events, reentrant)
    with working(), nullcontext(Path(str(model))) if is_saved(model) else choice.open() as simulator:
        check_export(plot, (".png",))
        calibration = diagnostics.calibrate(
            simulator,
            None if network is None else load(network, "network"),
            num_observations=num_observations,
            num_samples=num_samples,
            seed=seed,
            workers=workers,
            progress=None,
            guide=None if guide is None else find_guide(guide),
            traces=traces,
        )
    print(as_json(calibration.to_dict()) if json else calibration)
    if plot is not None:
        with working():
            storage.write_bytes(plot, memoryview(calibration.sheet().png()))
            say(f"Saved {plot}")


@app.command()
def compare(
    posteriors: Annotated[list[Path], typer.Argument(help="Two or more files from infer --output, as .h5.")],
    json: Json = False,
) -> None:
    """Print Bayes factors between models, from a saved posterior of each for the same data."""
    with working():
        are_distinct = len({path.stem for path in posteriors}) == len(posteriors)
        labelled: dict[str, Any] = {
            path.stem if are_distinct else str(path): load(path, "posterior") for path in posteriors
        }
        if len(labelled) < 2:
            raise ArgumentError("compare takes two or more different files, with a posterior of each model.")
        comparison = diagnostics.compare(labelled)
    print(as_json(comparison.to_dict()) if json else comparison)


@app.command()
def inspect(
    target: Annotated[
        str | None, typer.Argument(metavar="[TARGET]", help="A saved file, a dataset or a model.")
    ] = None,
    num_traces: Annotated[int, typer.Option(help="Runs of a model; fewer if it is slow.")] = 1000,
    seed: Seed = None,
    command: Command = None,
    processes: Processes = None,
    timeout: Timeout = None,
    key: KeyFile = None,
    on_failure: OnFailure = None,
    max_events: MaxEvents = None,
    json: Json = False,
) -> None:
    """Describe a saved network, posterior or dataset, or run a model and give advice. A dataset is checked as well."""
    with working():
        if (
            target is None
            or command
            or target.endswith((".py", ".toml"))
            or (":" in target and not Path(target).exists())
        ):
            with SimulatorOptions(target, command, processes, timeout, key, on_failure, max_events).open() as model:
                findings = inspection.inspect(model, num_traces, seed)._asdict()
            description = describe_traces([findings.pop("traces")], "model") | findings
            text = as_text(description)
        elif Path(target).is_dir():
            description = describe_folder(Path(target))
            text = as_text(description)
        elif _is_program(Path(target)):
            raise ArgumentError(f"{target} is a program. To run it, give --command {target}.")
        elif isinstance(saved := load(target), inference.Posterior):
            summary = saved.summary()
            description = {"kind": "posterior", "model": saved.traces.model, **summary.to_dict()}
            text = str(summary)
        else:
            description = describe_traces([saved], "traces") if isinstance(saved, Traces) else describe_network(saved)
            text = as_text(description)
    print(as_json(description) if json else text)
    if damaged := description.get("damaged"):
        say(f"Error: {target} has damage in {listed(damaged)}. {REMEDY}")
        raise typer.Exit(1)


app.add_typer(simulator_side.app)


def main() -> None:
    """Run the command line."""
    app(prog_name="pyprob-like")


def _is_program(path: Path) -> bool:
    """Whether a file begins as an executable or a script does."""
    with path.open("rb") as file:
        return file.read(4).startswith((b"\x7fELF", b"#!"))


def _titles(count: int, by: str | None, groups: list[str] | None, many: bool) -> list[str]:
    """Title each posterior by its group, or else by its index. That of a single observation has an empty title."""
    if groups:
        return [f"{by} {group}" for group in groups]
    return [f"observations[{index}]" if many else "" for index in range(count)]


def _as_json(summaries: list[inference.Summary], groups: list[str] | None, many: bool) -> str:
    """Format summaries as JSON: a list if there are `many` observations, and otherwise one object."""
    records = [summary.to_dict() for summary in summaries]
    if groups is not None:
        records = [{"group": group} | record for group, record in zip(groups, records, strict=True)]
    return as_json(records if many else records[0])


def _as_tables(summaries: list[inference.Summary], titles: list[str]) -> str:
    """Format summaries as tables, each under its title if it has one."""
    titled = zip(map(printable, titles), summaries, strict=True)
    return "\n\n".join(f"{title}\n{summary}" if title else str(summary) for title, summary in titled)
