"""A posterior in a few numbers, as a table or as JSON."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.inference.results.diagnostics import UNUSUAL, Diagnostics
from pyprob_like.inference.weights import (
    Weights,
    standard_error,
    weighted_elements,
    weighted_mean,
    weighted_quantile,
    weighted_std,
)
from pyprob_like.text import html_element, html_table, printable, table
from pyprob_like.traces import OBSERVE, Traces
from pyprob_like.traces.labels import Subscripts, element_label
from pyprob_like.traces.traces import RETURN, SEED

_QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
#: Fewer effective samples than this may all be alike, and would then show a tiny error.
_LEAST_ESS_FOR_ERROR = 3
_MOST_ROWS_PER_NAME = 30

Row = dict[str, float]


@dataclass(frozen=True, repr=False)
class Summary(Mapping[str, Row]):
    """Maps "mu" or "state[3]" to its mean, std, q05, q50 and q95, given that it exists.

    An element with a pandas or xarray label is listed as "mu[north]", and can be looked up by its index too.

    A row also has the Monte Carlo standard error of its mean, `mcse`, the probability that it is `present`, and
    the `ess` of the traces that have it. An approximate posterior has NaN for `mcse` and `ess`, since its error is not
    one of sampling. Printing a summary gives a table and the verdict.

    Example:
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")
        >>> summary = pp.infer(model, {"y": 2}, seed=0).summary()
        >>> round(summary["mu"]["mean"], 1), summary.to_dict()["reliable"]
        (1.0, True)
    """

    #: The rows of each name, and those of the return value.
    variables: dict[str, dict[str, Row]]
    result: dict[str, Row]
    #: Names whose values are not numbers that make one array.
    omitted: list[str]
    diagnostics: Diagnostics
    #: The names that are outputs, of which some values were missing.
    outputs: frozenset[str]
    #: The names that have no rows until the simulator is run, and what gives the summary after that. Its argument says
    #: whether to run the simulator however long that takes.
    deferred: Sequence[str] = ()
    completed: Callable[[bool], "Summary"] | None = field(default=None, compare=False)
    #: For each element that is listed by its labels, that key by the one that has its indices.
    aliases: Mapping[str, str] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, traces: Traces, weights: Array, diagnostics: Diagnostics) -> Self:
        # Weights know nothing of shared ancestors or of autocorrelation.
        independent_share = min(1.0, diagnostics.ess * float(weights @ weights))
        independent_share = math.nan if diagnostics.approximate else independent_share
        numbers, subscripts = traces.numbers(), traces.subscripts
        variables = {
            name: _rows(name, draws, weights, independent_share, diagnostics.pareto_k, subscripts.get(name, ()))
            for name, draws in numbers.items()
        }
        aliases = {
            element_label(name, index): element_label(name, index, subscripts[name])
            for name in subscripts.keys() & numbers.keys()
            for index in np.ndindex(numbers[name].shape[1:])
        }
        omitted, result = traces.names_except(variables), variables.pop(RETURN, {})
        variables.pop(SEED, None)
        outputs = frozenset(site.label for site in traces.columns if site.kind == OBSERVE)
        return cls(variables, result, omitted, diagnostics, outputs, aliases=aliases)

    def __getitem__(self, label: str) -> Row:
        for rows in (*self.variables.values(), self.result):
            if (key := self.aliases.get(label, label)) in rows:
                return rows[key]
        if self.completed and any(f"{label}[".startswith(f"{name}[") for name in self.deferred):
            return self.completed(True)[label]
        raise KeyError(label)

    def __iter__(self) -> Iterator[str]:
        return (label for rows in (*self.variables.values(), self.result) for label in rows)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def to_dict(self) -> dict[str, Any]:
        """The rows and the diagnostics as plain data for strict JSON, with None for a number that is not finite."""
        fullest = self.completed(False) if self.completed else self
        content = {
            "reliable": not self.diagnostics.concerns,
            "approximate": self.diagnostics.approximate,
            "passed_checks": self.diagnostics.passed_checks,
            "verdict": self.diagnostics.verdict,
            **fullest.diagnostics.to_tree(),
            **({"ess": None} if self.diagnostics.approximate else {}),
            "variables": {label: row for rows in fullest.variables.values() for label, row in rows.items()},
            "result": fullest.result,
            "omitted": fullest.omitted,
            "deferred": fullest.deferred,
        }
        return _without_non_finite(content)

    def cells(self) -> list[list[str]]:
        """The text of each cell of the table, row by row, with the header first."""
        groups = [*map(self._shown, self.variables), self.result]
        some_absent = any(row["present"] < 0.9995 for rows in groups for row in rows.values())
        has_errors = not self.diagnostics.approximate
        formats = {
            "MCSE": ".2g" * has_errors,
            "present": ".1%" * some_absent,
            "ESS": ",.0f" * (some_absent and has_errors),
        }
        formats = {title: form for title, form in formats.items() if form}
        lines = [["", "mean", "sd", "5%", "50%", "95%", *formats]]
        for rows in groups:
            for label, row in list(rows.items())[:_MOST_ROWS_PER_NAME]:
                numbers = [_format_number(row[key], row["std"]) for key in ("mean", "std", *_QUANTILES)]
                extras = {title: format(row[title.lower()], form) for title, form in formats.items()}
                if has_errors and row["ess"] < _LEAST_ESS_FOR_ERROR:
                    extras["MCSE"] = "unknown"
                lines.append([label, *numbers, *extras.values()])
            if len(rows) > _MOST_ROWS_PER_NAME:
                lines.append([f"... {len(rows) - _MOST_ROWS_PER_NAME:,} more"])
        return lines

    def _shown(self, name: str) -> dict[str, Row]:
        """The rows of a name that the table shows. Of an output with gaps, those are the gaps."""
        rows = self.variables[name]
        if name not in self.outputs:
            return rows
        return {label: row for label, row in rows.items() if row["std"] > 1e-12 * abs(row["mean"])} or rows

    def notes(self) -> list[str]:
        """Lines that say how the posterior was made."""
        diagnostics = self.diagnostics
        notes = [
            f"{diagnostics.num_samples:,} samples by {diagnostics.title}, seed {diagnostics.seed}",
            f"Runs of the simulator: {diagnostics.runs:,}{', until it was interrupted' * diagnostics.interrupted}",
            *_diagnostic_lines(diagnostics),
            f"{diagnostics.failures:,} executions failed and have weight zero" if diagnostics.failures else "",
            f"Not numbers of one shape, so not shown: {', '.join(self.omitted)}" if self.omitted else "",
            f"Not computed, which takes a run for each sample: {', '.join(self.deferred)}" if self.deferred else "",
            *diagnostics.history.split("\n"),
        ]
        return list(filter(None, notes))

    def __repr__(self) -> str:
        return "\n".join([table(self.cells()), "", *map(printable, self._lines_below())])

    def _repr_html_(self) -> str:
        """The table and the verdict, for a notebook. The classes keep it from reading a name as a formula."""
        paragraph = html_element("p", "\n".join(self._lines_below()))
        return f'<div class="tex2jax_ignore mathjax_ignore">{html_table(self.cells())}{paragraph}</div>'

    def _lines_below(self) -> list[str]:
        return [*self.notes(), *[UNUSUAL] * self.diagnostics.unusual, self.diagnostics.verdict]


def _diagnostic_lines(diagnostics: Diagnostics) -> list[str]:
    ess = f"ESS {diagnostics.ess:,.0f} ({diagnostics.ess / diagnostics.num_samples:.1%})"
    evidence = f"log evidence {diagnostics.log_evidence:.3f} ± {diagnostics.log_evidence_error:.3f}"
    if diagnostics.chains:
        rates = "; ".join(f"{move} {rate:.0%}" for move, rate in diagnostics.acceptance.items())
        return [
            f"{ess}, tail ESS {diagnostics.ess_tail:,.0f}, R-hat {diagnostics.r_hat:.3f}, "
            f"{diagnostics.chains:,} chains of {diagnostics.steps:,} steps"
            + f", {evidence}"
            * (not math.isnan(diagnostics.log_evidence)),
            rates and f"Accepted: {rates}",
            f"Divergences: {diagnostics.divergences:,}" * (diagnostics.method == "hmc"),
        ]
    if diagnostics.approximate:
        return ["Approximate, with no evidence", *map(str, diagnostics.checks)]
    resampled = f", resampled {diagnostics.resamplings:,} times" if diagnostics.method == "smc" else ""
    return [f"{ess}, Pareto k {diagnostics.pareto_k:.2f}, {evidence}{resampled}"]


def _rows(
    name: str, draws: Array, weights: Array, independent_share: float, pareto_k: float, subscripts: Subscripts
) -> dict[str, Row]:
    rows = {}
    for index, values, present_weights in weighted_elements(draws, weights):
        if len(values):
            quantiles = weighted_quantile(values, present_weights, np.array(list(_QUANTILES.values())))
            rows[element_label(name, index, subscripts)] = {
                "mean": weighted_mean(values, present_weights),
                "std": weighted_std(values, present_weights),
                **dict(zip(_QUANTILES, quantiles.tolist(), strict=True)),
                "mcse": standard_error(values, present_weights, pareto_k) / math.sqrt(independent_share),
                "ess": Weights(np.log(present_weights)).ess * independent_share,
                "present": 1.0 if len(present_weights) == np.count_nonzero(weights) else float(present_weights.sum()),
            }
    return rows


def _format_number(value: float, spread: float) -> str:
    """Write a value with enough digits to show the spread to three, however far from zero the value lies."""
    if not (math.isfinite(value) and math.isfinite(spread) and spread):
        return f"{value:.6g}"
    place = math.floor(math.log10(spread)) - 2
    if -9 <= place <= 6 and abs(value) < 1e12:
        return f"{value:.{max(0, -place)}f}"
    return f"{value:.{min(15, max(2, math.floor(math.log10(abs(value) or spread)) - place))}e}"


def _without_non_finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_non_finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_non_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
