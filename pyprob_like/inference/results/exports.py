"""A posterior in the forms of other tools."""

import csv
import io
import math
import re
from importlib import import_module
from typing import Any

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ArgumentError, warn
from pyprob_like.inference.results.diagnostics import Diagnostics
from pyprob_like.inference.weights import Weights
from pyprob_like.text import listed, printable
from pyprob_like.traces import Traces
from pyprob_like.traces.labels import Labels, element_label

#: Where a spreadsheet would begin a formula. Some split cells at semicolons.
_FORMULA = re.compile(r"(^|;)(?=[=+@-])")


def _columns(traces: Traces, weights: Weights) -> dict[str, Array]:
    """The weights, and then each element of each name, masked where a trace lacks it."""
    subscripts = traces.subscripts
    elements = {
        element_label(name, index, subscripts.get(name, ())): np.ma.asarray(values)[:, *index]
        for name, values in _exportable(traces).items()
        for index in np.ndindex(values.shape[1:])
    }
    prefix = ""
    while {f"{prefix}weight", f"{prefix}log_weight"} & set(elements):
        prefix += "importance_"
    if prefix:
        warn(f"The simulator has a name of its own like 'weight', so the weights are in the column '{prefix}weight'.")
    return {f"{prefix}weight": weights.normalised, f"{prefix}log_weight": weights.log} | elements


def to_dataframe(traces: Traces, weights: Weights, diagnostics: Diagnostics) -> Any:
    pandas = _import_optional("pandas")
    frame = pandas.DataFrame({name: _with_nan(values) for name, values in _columns(traces, weights).items()})
    frame.attrs.update(_attributes(diagnostics))
    return frame


def to_csv(traces: Traces, weights: Weights) -> bytes:
    table, text = _columns(traces, weights), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_FORMULA.sub(r"\1'", printable(name)) for name in table)
    writer.writerows(zip(*(values.tolist() for values in table.values()), strict=True))
    return text.getvalue().encode()


def to_arviz(traces: Traces, weights: Weights, diagnostics: Diagnostics, rng: np.random.Generator) -> Any:
    arviz, n, chains = _import_optional("arviz"), len(traces), diagnostics.chains
    if chains and n >= chains and not diagnostics.resampled:
        rows = np.arange(n - n % chains).reshape(-1, chains).T
    else:
        # ArviZ takes shuffled draws to be independent, so more than are effective would overstate their precision.
        rows = rng.permutation(weights.resample(max(1, math.floor(diagnostics.ess + 1e-6)), rng))[None]
    if diagnostics.concerns:
        warn(f"ArviZ's own diagnostics may not show this. {diagnostics.verdict}")
    draws = {name: _with_nan(values)[rows] for name, values in _exportable(traces).items()}
    titles = _variable_names(draws)
    group = arviz.dict_to_dataset({titles[name]: values for name, values in draws.items()})
    for name, labels in traces.labels.items():
        if name in draws:
            group = _with_coordinates(group, titles[name], labels)
    attributes = {
        key: int(value) if isinstance(value, bool) else value for key, value in _attributes(diagnostics).items()
    }
    group.attrs.update(attributes, resampled=int(len(rows) == 1))
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=group)
    return _import_optional("xarray").DataTree.from_dict({"posterior": group})


def _variable_names(draws: dict[str, Array]) -> dict[str, str]:
    """The name that each variable gets in ArviZ. It has no slash, which is a path there, and is no dimension's."""
    titles = {name: printable(name).replace("/", "|") for name in draws}
    dimensions = {"chain", "draw"}
    dimensions |= {f"{titles[name]}_dim_{axis}" for name, values in draws.items() for axis in range(values.ndim - 2)}
    if reserved := dimensions & set(draws):
        warn(f"ArviZ keeps the names {listed(sorted(reserved))} for itself, so the simulator's get an underscore.")
    taken = dimensions | set(draws)
    for name in draws:
        if titles[name] != name or name in reserved:
            while titles[name] in taken:
                titles[name] += "_"
            taken.add(titles[name])
    return titles


def _with_coordinates(group: Any, name: str, labels: Labels) -> Any:
    """Give the last dimensions of one variable of a dataset their labels, and their names where those are free.

    Variables share a dimension only if their labels along it are the same, since xarray would otherwise align them.
    """
    variable = group[name]
    for dim, axis in zip(variable.dims[variable.ndim - len(labels) :], labels, strict=True):
        if axis.has_true_labels and len(axis.labels or ()) == variable.sizes[dim]:
            has_text = any(isinstance(label, str) for label in axis.labels or ())
            variable = variable.assign_coords({dim: axis.texts if has_text else list(axis.labels or ())})
        is_usable = axis.name and "/" not in axis.name and axis.name not in (*variable.dims, *group.data_vars)
        if is_usable and (axis.name not in group.dims or np.array_equal(group[axis.name], variable[dim])):
            variable = variable.rename({dim: axis.name})
    others = group.drop_vars([name, *group[name].dims[2:]], errors="ignore")
    return others.assign({name: variable})[list(group.data_vars)]


def _exportable(traces: Traces) -> dict[str, Array]:
    """The names whose values make an array of numbers. A warning lists the others."""
    numbers = traces.numbers()
    if omitted := traces.names_except(numbers):
        warn(f"Left out, because they are not numbers of one shape: {listed(map(repr, omitted))}. save keeps them.")
    return numbers


def _with_nan(values: Array) -> Array:
    return np.ma.filled(values.astype(np.float64), np.nan) if np.ma.is_masked(values) else np.ma.getdata(values)


def _attributes(diagnostics: Diagnostics) -> dict[str, Any]:
    return {
        "method": diagnostics.method,
        "ess": math.nan if diagnostics.approximate else diagnostics.ess,
        "reliable": not diagnostics.concerns,
        "verdict": diagnostics.verdict,
    }


def _import_optional(package: str) -> Any:
    try:
        return import_module(package)
    except ModuleNotFoundError as error:
        raise ArgumentError(f"This export needs {package}. Install it with: pip install {package}") from error
