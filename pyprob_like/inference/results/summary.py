"""A posterior in a few numbers, as a table or as JSON."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.inference.results import statistics
from pyprob_like.inference.results.trust import METHOD_NAMES, UNUSUAL, Diagnostics
from pyprob_like.inference.weights import Weights
from pyprob_like.text import printable, table
from pyprob_like.traces import OBSERVE, Traces
from pyprob_like.traces.traces import RETURN, SEED, element_label

_QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
_MOST_ROWS_PER_NAME = 30

Row = dict[str, float]


@dataclass(frozen=True, repr=False)
class Summary(Mapping[str, Row]):
    """Maps "mu" or "state[3]" to its mean, std, q05, q50 and q95, given that it exists.

    A row also has the Monte Carlo standard error of its mean, `mcse`, the probability that it is `present`, and
    the `ess` of the traces that have it.
    """

    #: The rows of each name, and those of the return value.
    variables: dict[str, dict[str, Row]]
    result: dict[str, Row]
    #: Names whose values are not numbers that make one array.
    omitted: list[str]
    diagnostics: Diagnostics
    outputs: frozenset[str]

    @classmethod
    def of(cls, traces: Traces, weights: Array, diagnostics: Diagnostics) -> Self:
        # Weights know nothing of shared ancestors or of autocorrelation.
        independent = min(1.0, diagnostics.ess * float(weights @ weights))
        variables = {name: _rows(name, draws, weights, independent) for name, draws in traces.numbers().items()}
        omitted, result = traces.besides(variables), variables.pop(RETURN, {})
        variables.pop(SEED, None)
        outputs = frozenset(site.label for site in traces.columns if site.kind == OBSERVE)
        return cls(variables, result, omitted, diagnostics, outputs)

    def __getitem__(self, label: str) -> Row:
        for rows in (*self.variables.values(), self.result):
            if label in rows:
                return rows[label]
        raise KeyError(label)

    def __iter__(self) -> Iterator[str]:
        return (label for rows in (*self.variables.values(), self.result) for label in rows)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def to_dict(self) -> dict[str, Any]:
        """Everything, fit for strict JSON: a number that is not finite becomes None."""
        content = {
            "reliable": not self.diagnostics.concerns,
            "approximate": self.diagnostics.approximate,
            **asdict(self.diagnostics),
            "variables": {label: row for rows in self.variables.values() for label, row in rows.items()},
            "result": self.result,
            "omitted": self.omitted,
        }
        return _finite(content)

    def cells(self) -> list[list[str]]:
        """The table, header first."""
        groups = [*map(self._shown, self.variables), self.result]
        partial = any(row["present"] < 0.9995 for rows in groups for row in rows.values())
        lines = [["", "mean", "sd", "5%", "50%", "95%", "MCSE", *(["present", "ESS"] if partial else [])]]
        for rows in groups:
            for label, row in list(rows.items())[:_MOST_ROWS_PER_NAME]:
                numbers = [
                    *(_figure(row[key], row["std"]) for key in ("mean", "std", *_QUANTILES)),
                    f"{row['mcse']:.2g}",
                ]
                lines.append([label, *numbers, *([f"{row['present']:.1%}", f"{row['ess']:,.0f}"] if partial else [])])
            if len(rows) > _MOST_ROWS_PER_NAME:
                lines.append([f"... {len(rows) - _MOST_ROWS_PER_NAME:,} more"])
        return lines

    def _shown(self, name: str) -> dict[str, Row]:
        """Of an output with gaps, only those."""
        rows = self.variables[name]
        if name not in self.outputs:
            return rows
        return {label: row for label, row in rows.items() if row["std"] > 1e-12 * abs(row["mean"])} or rows

    def notes(self) -> list[str]:
        """How it was made."""
        found = self.diagnostics
        notes = [
            f"{found.num_samples:,} samples by {METHOD_NAMES[found.method]}, seed {found.seed}",
            *_figures(found),
            f"{found.failures:,} executions failed and have weight zero" if found.failures else "",
            f"Not numbers of one shape, so not shown: {', '.join(self.omitted)}" if self.omitted else "",
            *found.history.split("\n"),
        ]
        return list(filter(None, notes))

    def __repr__(self) -> str:
        lines = [*self.notes(), *[UNUSUAL] * self.diagnostics.unusual, self.diagnostics.verdict]
        return "\n".join([table(self.cells()), "", *map(printable, lines)])


def _figures(found: Diagnostics) -> list[str]:
    ess = f"ESS {found.ess:,.0f} ({found.ess / found.num_samples:.1%})"
    if found.chains:
        rates = "; ".join(f"{move} {rate:.0%}" for move, rate in found.acceptance.items())
        return [
            f"{ess}, tail ESS {found.ess_tail:,.0f}, R-hat {found.r_hat:.3f}, "
            f"{found.chains:,} chains of {found.steps:,} steps",
            rates and f"Accepted: {rates}",
        ]
    if found.approximate:
        return [f"Approximate, with no evidence. {ess}"]
    resampled = f", resampled {found.resamplings:,} times" if found.method == "smc" else ""
    return [f"{ess}, Pareto k {found.pareto_k:.2f}, log evidence {found.log_evidence:.3f}{resampled}"]


def _rows(name: str, draws: Array, weights: Array, independent: float) -> dict[str, Row]:
    rows = {}
    for index, values, kept in statistics.elements(draws, weights):
        if len(values):
            quantiles = statistics.quantile(values, kept, np.array(list(_QUANTILES.values())))
            rows[element_label(name, index)] = {
                "mean": statistics.mean(values, kept),
                "std": statistics.std(values, kept),
                **dict(zip(_QUANTILES, quantiles.tolist(), strict=True)),
                "mcse": statistics.standard_error(values, kept) / math.sqrt(independent),
                "ess": Weights(np.log(kept)).ess * independent,
                "present": 1.0 if len(kept) == np.count_nonzero(weights) else float(kept.sum()),
            }
    return rows


def _figure(value: float, spread: float) -> str:
    """Enough digits to show the spread to three, however far from zero the value lies."""
    if not (math.isfinite(value) and math.isfinite(spread) and spread):
        return f"{value:.6g}"
    place = math.floor(math.log10(spread)) - 2
    if -9 <= place <= 6 and abs(value) < 1e12:
        return f"{value:.{max(0, -place)}f}"
    return f"{value:.{min(15, max(2, math.floor(math.log10(abs(value) or spread)) - place))}e}"


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
