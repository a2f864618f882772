"""The command `import`, which makes traces of stored simulations, and the notation in which it takes priors."""

import ast
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from pyprob_like import distributions
from pyprob_like.cli.console import as_json, say, working
from pyprob_like.cli.descriptions import as_text, describe_traces
from pyprob_like.cli.models import find_priors
from pyprob_like.cli.options import Json
from pyprob_like.cli.outputs import check_output
from pyprob_like.distributions import from_scipy
from pyprob_like.errors import ArgumentError
from pyprob_like.reading.simulations import read_simulations
from pyprob_like.text import listed, suggest
from pyprob_like.traces import COVARIATE, Traces
from pyprob_like.traces.importing import RowError

app = typer.Typer()

_FAMILIES = [name for name in distributions.__all__ if name not in ("Distribution", "Exact")]
_CONSTANTS = {"inf": math.inf, "pi": math.pi}
_EXAMPLE = '--prior "beta=Uniform(0, 2)"'


@app.command("import")
def import_simulations(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="NPZ, HDF5 or CSV, with a row for each run.")],
    prior: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=PRIOR", help='Such as "beta=Uniform(0, 2)". Give one for each draw.'),
    ] = None,
    priors: Annotated[str | None, typer.Option(help="A mapping from names to priors, as file.py:name.")] = None,
    outputs: Annotated[
        list[str] | None,
        typer.Option(metavar="NAMES", help="The outputs, with commas between them.  [default: all with no prior]"),
    ] = None,
    covariates: Annotated[
        list[str] | None, typer.Option(metavar="NAMES", help="The known inputs of each run, with commas between them.")
    ] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="Where to save the traces.")] = Path("traces.h5"),
    allow_nan: Annotated[
        bool, typer.Option("--allow-nan", help="NaN or an empty cell is an undefined output.")
    ] = False,
    json: Json = False,
) -> None:
    """Make traces for the command train from simulations that were run elsewhere."""
    with working() as notices:
        check_output(output)
        if output.exists() and output.samefile(file):
            raise ArgumentError(f"{output} is the input, and would be overwritten. Give --output another name.")
        priors_by_name = _collect_priors(priors, prior or [])
        simulations = read_simulations(file, priors_by_name, _split_names(outputs) or None, _split_names(covariates))
        try:
            traces = Traces.from_arrays(
                priors_by_name,
                simulations.draws,
                simulations.outputs,
                allow_nan=allow_nan,
                covariates=simulations.covariates,
            )
        except RowError as error:
            line = "" if simulations.lines is None else f", line {simulations.lines[error.row]}"
            raise ArgumentError(f"{file}{line}: {error}") from None
        traces.model = file.name
        traces.save(output)
        say(f"Saved {output}")
    described = describe_traces([traces], "traces")
    sites = []
    for site, column in zip(described["sites"], traces.columns.values(), strict=True):
        if site["statement"] != COVARIATE:
            del site["controlled"], site["per_trace"]
            defined = column.values[~np.isnan(column.values)]
            low, high = (defined.min().item(), defined.max().item()) if defined.size else (None, None)
            sites.append(site | {"lowest": low, "highest": high, "undefined": column.values.size - defined.size})
    description = {"kind": "traces", "traces": len(traces), "passed_over": simulations.passed_over, "sites": sites}
    description["covariates"] = described["covariates"]
    print(as_json(description | {"warnings": notices}) if json else as_text(description))


def _split_names(options: list[str] | None) -> list[str]:
    """Split lists of names at their commas. A comma inside brackets, as in y[0, 1], is part of a name."""
    return [name.strip() for names in options or () for name in re.split(r",(?![^\[]*\])", names)]


def _collect_priors(spec: str | None, statements: list[str]) -> dict[str, Any]:
    """Return the priors in the mapping that `spec` names, followed by those stated as NAME=PRIOR."""
    if spec is not None and re.search(r"=.*\(", spec):
        raise ArgumentError(f"--priors takes file.py:name. State each prior with --prior, as in {_EXAMPLE}.")
    mapping = {} if spec is None else find_priors(spec)
    if not isinstance(mapping, Mapping) or not all(isinstance(name, str) for name in mapping):
        raise ArgumentError(f"{spec} must be a mapping from names to priors, and is {mapping!r:.60}.")
    priors = dict(mapping)
    for statement in statements:
        name, prior = parse_prior(statement)
        if name in priors:
            raise ArgumentError(f"{name!r} has two priors. Give it one.")
        priors[name] = prior
    if not priors:
        raise ArgumentError(f"State the prior of each draw, as in {_EXAMPLE}, or give --priors file.py:name.")
    return priors


def parse_prior(statement: str) -> tuple[str, Any]:
    """Read a name and its prior from text such as "beta=Uniform(0, 2)". The text is data, and is never run."""
    name, _, text = (part.strip() for part in statement.partition("="))
    try:
        call = ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        call = None
    if not name or not isinstance(call, ast.Call):
        raise ArgumentError(f"{statement!r:.80} is not a name and a prior, as in {_EXAMPLE}.")
    try:
        return name, _read_expression(call)
    except (TypeError, ValueError, RecursionError) as error:
        raise ArgumentError(f"The prior {statement!r:.80} cannot be read: {str(error).rstrip('.')}.") from None


def _read_expression(node: ast.expr) -> Any:
    """Return the number, the list or the distribution that a node spells. Anything else is a `ValueError`."""
    match node:
        case ast.Constant(value=int() | float() as number):
            return number
        case ast.Name(id=constant) if constant in _CONSTANTS:
            return _CONSTANTS[constant]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=ast.Constant() | ast.Name() as operand):
            return _read_expression(operand) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.List(elts=elements) | ast.Tuple(elts=elements):
            return list(map(_read_expression, elements))
        case ast.Call(func=function, args=arguments, keywords=keywords):
            family = _find_family(ast.unparse(function))
            named = {str(keyword.arg): _read_expression(keyword.value) for keyword in keywords}
            return family(*map(_read_expression, arguments), **named)
    raise ValueError(f"{ast.unparse(node):.40} is not a number or a list. For computed ones, use --priors file.py:name")


def _find_family(name: str) -> Any:
    """Return one of our families, or one of SciPy's if the name begins with "scipy.stats."."""
    if name in _FAMILIES:
        return getattr(distributions, name)
    if name.startswith("scipy.stats.") and (family := from_scipy.find(name.removeprefix("scipy.stats."))):
        return family
    hint = suggest(name, _FAMILIES)
    if name.casefold() not in map(str.casefold, _FAMILIES) and from_scipy.find(lowercase := name.lower()):
        hint = f" Did you mean 'scipy.stats.{lowercase}'?"
    raise ValueError(
        f"there is no family {name!r:.40}.{hint} There are {listed(_FAMILIES, len(_FAMILIES))}, "
        "and SciPy's, such as scipy.stats.loguniform"
    )
