"""The commands and their options."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from pyprob_like import execution, inference
from pyprob_like.cli import learning, simulator_side
from pyprob_like.cli.console import as_json, say, working
from pyprob_like.cli.descriptions import as_text, describe_folder, describe_network, describe_traces
from pyprob_like.cli.models import find_guide
from pyprob_like.cli.observation_files import names_of, read_observations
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
from pyprob_like.errors import listed
from pyprob_like.loading import load
from pyprob_like.traces import Traces
from pyprob_like.traces.shards import REMEDY

app = typer.Typer(
    help="Amortized Bayesian inference for simulators that already exist.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_METHOD_HELP = "lw, is, smc, mh, or auto: each in turn until one passes. Or proposal: the network's own draws."


app.add_typer(learning.app)


@app.command()
def infer(
    model: ModelSpec = None,
    observations: Annotated[Path | None, typer.Option(help="The data: a JSON or a CSV file.")] = None,
    network: Annotated[Path | None, typer.Option(help="A network from the command train.")] = None,
    guide: Annotated[str | None, typer.Option(help="A function that proposes draws, as file.py:name.")] = None,
    method: Annotated[str, typer.Option(help=_METHOD_HELP)] = "auto",
    num_samples: Annotated[int, typer.Option(help="Samples in each posterior.")] = 10_000,
    target_ess: Annotated[float | None, typer.Option(help="Sample until this many samples are effective.")] = None,
    budget: Annotated[int | None, typer.Option(help="The most executions for each posterior.")] = None,
    budget_seconds: Annotated[float | None, typer.Option(help="The most seconds for each posterior.")] = None,
    chains: Annotated[int | None, typer.Option(help="How many chains MH runs.")] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Where to save the posterior.")] = None,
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
    """Print the posterior for some observations. A JSON list of them gives a posterior for each."""
    with working(), ExitStack() as stack:
        if output is not None:
            check_output(output, network)
        simulator = stack.enter_context(
            Choice(model, command, processes, timeout, key, on_failure, max_events, reentrant).open()
        )
        proposal = None if network is None else load(network, "network")
        data = {} if observations is None else read_observations(observations, lambda: names_of(simulator, proposal))
        found = inference.infer(
            simulator,
            data,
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
        many = isinstance(found, list)
        posteriors = found if isinstance(found, list) else [found]
        summaries = [posterior.summary() for posterior in posteriors]
    if json:
        print(as_json([summary.to_dict() for summary in summaries] if many else summaries[0].to_dict()))
    else:
        print("\n\n".join(f"observations[{i}]\n{s}" if many else str(s) for i, s in enumerate(summaries)))
    if output is not None:
        with working():
            for index, posterior in enumerate(posteriors):
                save(posterior, output.with_stem(f"{output.stem}-{index}") if many else output)


@app.command()
def inspect(
    target: Annotated[
        str | None, typer.Argument(metavar="[TARGET]", help="A saved file, a dataset or a model.")
    ] = None,
    num_traces: Annotated[int, typer.Option(help="How many times to run a model.")] = 1000,
    seed: Seed = None,
    command: Command = None,
    processes: Processes = None,
    timeout: Timeout = None,
    key: KeyFile = None,
    on_failure: OnFailure = None,
    max_events: MaxEvents = None,
    json: Json = False,
) -> None:
    """Describe a saved network, posterior or dataset, or list the sites of a model. A dataset is checked as well."""
    with working():
        if target is None or command or target.endswith(".py") or (":" in target and not Path(target).exists()):
            with Choice(target, command, processes, timeout, key, on_failure, max_events).open() as model:
                description = describe_traces([execution.simulate(model, num_traces, seed=seed)], "model")
            text = as_text(description)
        elif Path(target).is_dir():
            text = as_text(description := describe_folder(Path(target)))
        elif isinstance(saved := load(target), inference.Posterior):
            summary = saved.summary()
            description, text = {"kind": "posterior", "model": saved.traces.model, **summary.to_dict()}, str(summary)
        else:
            description = describe_traces([saved], "traces") if isinstance(saved, Traces) else describe_network(saved)
            text = as_text(description)
    print(as_json(description) if json else text)
    if damaged := description.get("damaged"):
        say(f"Error: {target} has damage in {listed(damaged)}. {REMEDY}")
        raise typer.Exit(1)


app.add_typer(simulator_side.app)


def main() -> None:
    app(prog_name="pyprob-like")
