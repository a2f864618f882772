"""The `pyprob-like` application, and its commands `infer`, `calibrate` and `inspect`.

`importing`, `learning`, `predicting` and `simulator_side` add the others. The docstring of a command is its help text.
"""

import signal
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from pyprob_like import __version__, diagnostics, inference, storage
from pyprob_like.cli import importing, learning, predicting, simulator_side
from pyprob_like.cli.console import as_json, printing_after, say, working
from pyprob_like.cli.descriptions import as_text, describe_folder, describe_network, describe_traces
from pyprob_like.cli.models import find_guide, graph_of, is_program_file, is_saved
from pyprob_like.cli.options import (
    DATA_FORMATS,
    By,
    Command,
    DataOptions,
    Group,
    GuideSpec,
    Json,
    KeyFile,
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
from pyprob_like.cli.outputs import check_export, check_posterior_path, posterior_paths, save_posterior
from pyprob_like.diagnostics import inspection
from pyprob_like.diagnostics.designs import simulate_designs
from pyprob_like.errors import ArgumentError, require_count
from pyprob_like.loading import load
from pyprob_like.parallel import child_seed, seed_of, seed_sequence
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

_METHOD_HELP = (
    "lw, is, smc, mh, hmc, vi, adaptive, pmmh, proposal (the network's own draws), or auto: weights, then others if "
    "need be. A .clj program also has gibbs and ep."
)
_OUTPUT_HELP = "Save the posterior, as .h5 or .csv. With --by, {group} in the name stands for each group."
_DESIGNS_HELP = "Real data, under whose covariates the data sets are simulated."
_PREDICTIONS_HELP = "Check the data against so many posterior predictions, at one run each."
_COMPLETE_HELP = "With no likelihood, compute tags and the return value too, at one run for each sample."
#: The child of the seed for simulations under real covariates. `calibrate` uses the first three.
_DESIGNS_STREAM = 3


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"pyprob-like {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


app.add_typer(importing.app)
app.add_typer(learning.app)


@app.command()
def infer(
    model: ModelSpec = None,
    observations: Annotated[Path | None, typer.Option(help=f"The data: {DATA_FORMATS}.")] = None,
    by: By = None,
    group: Group = None,
    sheet: Sheet = None,
    time_unit: TimeUnit = None,
    time_origin: TimeOrigin = None,
    network: Annotated[Path | None, typer.Option(help="A network from the command train.")] = None,
    guide: GuideSpec = None,
    method: Annotated[str, typer.Option(help=_METHOD_HELP)] = "auto",
    num_samples: Annotated[int, typer.Option(help="Samples in each posterior.")] = 10_000,
    target_ess: Annotated[float | None, typer.Option(help="Sample until this many samples are effective.")] = None,
    budget: Annotated[int | None, typer.Option(help="The most executions for each posterior.")] = None,
    budget_seconds: Annotated[float | None, typer.Option(help="The most seconds for each posterior.")] = None,
    chains: Annotated[int | None, typer.Option(help="How many chains MH runs.")] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help=_OUTPUT_HELP)] = None,
    complete: Annotated[bool, typer.Option("--complete", help=_COMPLETE_HELP)] = False,
    predictions: Annotated[int | None, typer.Option(help=_PREDICTIONS_HELP)] = None,
    report: Annotated[Path | None, typer.Option(help="Write a page with the verdict and plots, as .html.")] = None,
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
    """Print the posterior for some observations. --by, or a JSON list, gives one for each.

    A network's file in place of MODEL gives the network's own posterior, with no simulator.
    """
    titles: list[str] = []
    if model is None and command is None and network is not None and is_saved(str(network)):
        model, network = str(network), None
    with working(titles) as notices, ExitStack() as stack:
        source = DataOptions(observations, by, group, sheet, time_unit, time_origin)
        options = SimulatorOptions(
            model, command, processes, timeout, key, on_failure, max_events, reentrant, restart=restart
        )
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
        if output is not None:
            check_posterior_path(output, network, observations)
        check_export(report, (".html", ".htm"))
        if chains is not None and method in inference.METHODS and not inference.METHODS[method].uses_chains:
            say(f"--chains has no effect with --method {method}, which runs no chains.")
        simulator = None if is_saved(model) else stack.enter_context(options.open())
        proposal: Any = None if network is None else load(network, "network")
        if simulator is None:
            inference.require_fixed_priors(proposal, [])
        queries, groups, group_titles = source.read(simulator, proposal)
        many = isinstance(queries, list)
        titles += group_titles
        named = groups if group is None else [group]
        paths = [] if output is None else posterior_paths(output, len(queries) if many else None, by, named)
        for path in (path for names in paths for path in names):
            check_posterior_path(path, network, observations)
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
        headings = titles[: len(posteriors)] or [f"observations[{index}]" * many for index in range(len(posteriors))]
        summaries = [posterior.summary() for posterior in posteriors]
        # The report needs the simulator, and its failure must not lose the results.
        running = stack.pop_all()
    with running:
        with working():
            text = _as_json(summaries, groups, many) if json else _as_tables(summaries, headings)
        with printing_after(text), working():
            for posterior, names in zip(posteriors, paths, strict=False):
                save_posterior(posterior, names)
            if report is not None:
                titled = dict(zip(headings, posteriors, strict=True))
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
    observations: Annotated[Path | None, typer.Option(help=_DESIGNS_HELP)] = None,
    by: By = None,
    group: Group = None,
    sheet: Sheet = None,
    time_unit: TimeUnit = None,
    time_origin: TimeOrigin = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the rank histograms and the coverage, as .png.")] = None,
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
    """Check on simulated data that the posterior's intervals hold the truth as often as they claim.

    Stored traces in place of MODEL check the network's own draws, with no run of a simulator.
    """
    choice = SimulatorOptions(
        model, command, processes, timeout, key, on_failure, max_events, reentrant, restart=restart
    )
    with working(), nullcontext(Path(str(model))) if is_saved(model) else choice.open() as simulator:
        check_export(plot, (".png",))
        source = DataOptions(observations, by, group, sheet, time_unit, time_origin)
        proposal: Any = None if network is None else load(network, "network")
        simulated = None
        if observations is not None:
            if isinstance(simulator, Path) or traces is not None:
                raise ArgumentError("--observations needs a model to simulate with, and no stored traces.")
            total, root = require_count("num_observations", num_observations), seed_sequence(seed)
            data_sets, seed = source.read(simulator, proposal).as_list(), seed_of(root)
            simulated = simulate_designs(simulator, data_sets, total, child_seed(root, _DESIGNS_STREAM), workers)
        calibration = diagnostics.calibrate(
            simulator,
            proposal,
            num_observations=num_observations,
            num_samples=num_samples,
            seed=seed,
            workers=workers,
            progress=None,
            guide=None if guide is None else find_guide(guide),
            traces=traces if simulated is None else simulated,
        )
        calibration = replace(calibration, runs=calibration.runs + len(simulated or ()))
    with printing_after(as_json(calibration.to_dict()) if json else str(calibration)), working():
        if plot is not None:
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
    plot: Annotated[Path | None, typer.Option(help="Draw the graph of a .clj program, as .png.")] = None,
    seed: Seed = None,
    command: Command = None,
    processes: Processes = None,
    restart: Restart = False,
    timeout: Timeout = None,
    key: KeyFile = None,
    on_failure: OnFailure = None,
    max_events: MaxEvents = None,
    json: Json = False,
) -> None:
    """Describe a saved network, posterior or dataset, or run a model and give advice. A dataset is checked as well.

    For a first-order program in a .clj file, also print its graphical model.
    """
    with working():
        check_export(plot, (".png",))
        if plot is not None and not is_program_file(target or ""):
            raise ArgumentError("--plot draws the graph of a program, so it goes with a .clj file.")
        if (
            target is None
            or command
            or target.endswith((".py", ".toml"))
            or is_program_file(target)
            or (":" in target and not Path(target).exists())
        ):
            with SimulatorOptions(
                target, command, processes, timeout, key, on_failure, max_events, restart=restart
            ).open() as model:
                findings = inspection.inspect(model, num_traces, seed)._asdict()
            description = describe_traces([findings.pop("traces")], "model") | findings
            text = as_text(description)
            if isinstance(graph := graph_of(model), str):
                if plot is not None:
                    raise ArgumentError(graph)
                description, text = description | {"graph": None}, f"{text}\n\n{printable(graph)}"
            elif graph is not None:
                description, text = description | {"graph": graph.describe()}, f"{text}\n\n{graph}"
                if plot is not None:
                    storage.write_bytes(plot, memoryview(graph.plot().png()))
                    say(f"Saved {plot}")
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


app.add_typer(predicting.app)
app.add_typer(simulator_side.app)


def main() -> None:
    """Run the command line."""
    app(prog_name="pyprob-like")


def _is_program(path: Path) -> bool:
    """Whether a file begins as an executable or a script does."""
    with path.open("rb") as file:
        return file.read(4).startswith((b"\x7fELF", b"#!"))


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
