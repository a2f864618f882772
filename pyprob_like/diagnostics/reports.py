"""One self-contained HTML page about some posteriors. It has no script, and loads nothing."""

import base64
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pyprob_like import storage
from pyprob_like.arrays import Array
from pyprob_like.errors import Error
from pyprob_like.execution import AnyModel, Simulator, as_model
from pyprob_like.inference import UNUSUAL, Posterior, Summary
from pyprob_like.inference.results.figures import RUNS_FOR_PLOT, RunsForPlots
from pyprob_like.text import html_element, html_table

if TYPE_CHECKING:
    from pyprob_like.plots import PanelGrid

#: Only so many posteriors get plots. Later ones get just their verdict and their table.
_MOST_PLOTTED = 12
#: The table across posteriors has columns for so many numbers, and for so many covariates.
_MOST_COMPARED, _MOST_COVARIATES = 12, 4
#: No plot of predictions has fewer.
_FEWEST_PREDICTIONS = 40
#: The keys of an interval and its centre in the row of a summary.
_INTERVAL = ("q05", "q50", "q95")
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 62rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.3rem; margin-top: 2.5rem } h3 { font-size: 1.05rem; margin: 1.6rem 0 .4rem }
.verdict { border-left: .35rem solid; padding: .6rem 1rem; margin: .6rem 0 }
.good { border-color: #2e7d32; background: #edf7ee } .bad { border-color: #b3261e; background: #fdeeed }
.doubt { border-color: #a86500; background: #fff6e5 }
.wide { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
td, th { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #ddd; white-space: nowrap }
td:first-child { text-align: left } small, figcaption { color: #555; font-size: .875rem }
figure { margin: 0 } img { max-width: 100%; max-height: 44rem }
.overview td, .overview th { padding: .2rem .55rem; line-height: 1.25 } .overview small { font-size: .75rem }
.overview tr > :nth-child(2) { text-align: left; white-space: pre; border-color: #ddd }
.overview tr > :first-child { position: sticky; left: 0; background: #fff }
a { color: #1f5a94 } .forest img { max-height: none }
"""
#: The note under each table that explains its terms.
_GLOSSARY = (
    "MCSE is the error of a mean that comes from sampling, and ESS how many independent samples these are worth. "
    "Pareto k above 0.7 means that a few weights rule. The log evidence compares simulators on the same data: higher "
    "is better."
)
_GLOSSARY_FOR_CHECKS = (
    "These are draws from an approximation, and more of them would not remove its error. Checks can show that it is "
    "wrong. One that passes may still be wider than the exact posterior."
)
#: The content security policy, with which a browser runs no script and fetches nothing for the page.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def report(
    posteriors: Posterior | Sequence[Posterior] | Mapping[Any, Posterior],
    path: storage.PathLike,
    *,
    model: AnyModel | None = None,
    network: Any = None,
    notices: Sequence[str] = (),
) -> None:
    """Write one self-contained HTML page with the verdict, the summary and the plots of each posterior.

    With several posteriors, it opens with a table and a forest plot across them.

    Args:
        posteriors: A posterior, a list of them, or a mapping from titles to posteriors. The first 12 get plots.
        path: The file to write.
        model: The simulator, for plots of the prior and the posterior predictive. As in `Posterior.predict`, it is
            needed only if the posterior does not have it, as after loading from a file.
        network: A trained network, whose loss during training the page then shows.
        notices: Lines of text, such as warnings, with which the page ends.

    Example:
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")
        >>> pp.report(pp.infer(model, {"y": 1.0}, num_samples=500, seed=0), "report.html")
        >>> from pathlib import Path
        >>> Path("report.html").read_bytes().startswith(b"<!doctype html>")
        True
    """
    from pyprob_like import plots

    storage.check_writable(path)
    titled = {"": posteriors} if isinstance(posteriors, Posterior) else posteriors
    if not isinstance(titled, Mapping):
        titled = {f"observations[{index}]": posterior for index, posterior in enumerate(titled)}
    simulator = None if model is None else as_model(model)
    title = f"Posterior of {next((posterior.traces.model for posterior in titled.values()), 'nothing')}"
    parts = [html_element("h1", title)]
    plotted, shared_runs = list(titled.values())[:_MOST_PLOTTED], RunsForPlots()
    # A weighted posterior has cost many times its predictions. Those that cost no runs share a few hundred.
    few_predictions = max(_FEWEST_PREDICTIONS, RUNS_FOR_PLOT // max(1, sum(p.approximate for p in plotted)))
    # Posteriors of one function share one model, which is then checked for shared state only once.
    by_identity = {id(p._model.identity): p._model for p in plotted if p._model is not None}
    models = [simulator or (p._model and by_identity[id(p._model.identity)]) for p in plotted]
    timers = {id(model): model.run_timer for model in models if model is not None}.values()
    runs_before = sum(timer.runs for timer in timers)
    headings, summaries, sections = list(map(str, titled)), [], []
    for position, (heading, posterior) in enumerate(zip(headings, titled.values(), strict=True)):
        sections += [f'<a id="posterior-{position}"></a>', html_element("h2", heading) if heading else ""]
        predictions = few_predictions if posterior.approximate else RUNS_FOR_PLOT
        # The plots come first, because their predictions have a say in the verdict.
        figures = (
            list(_plots(posterior, models[position], shared_runs, predictions)) if position < _MOST_PLOTTED else []
        )
        summaries.append(posterior.summary())
        sections += [*_verdict(posterior), *_summary(summaries[-1]), *figures]
    if len(titled) > 1:
        parts += _overview(headings, list(titled.values()), summaries)
    parts += sections
    if network is not None and network.history:
        caption = "The loss is 0 for the prior. If it was still falling steeply, more training would help."
        parts.append(_figure("Training", plots.training(network.history), caption))
    if notices:
        parts += [html_element("h3", "Notices"), *(html_element("p", notice) for notice in dict.fromkeys(notices))]
    runs = sum(timer.runs for timer in timers) - runs_before
    parts.append(f"<p>{html_element('small', f'Runs of the simulator for the plots: {runs:,}')}</p>")
    body = "\n".join(parts)
    page = (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<meta name="viewport" content="width=device-width, initial-scale=1">{html_element("title", title)}'
        f"<style>{_STYLE}</style></head>\n<body>\n{body}\n</body></html>\n"
    )
    storage.write_bytes(Path(path), memoryview(page.encode()))


def _overview(headings: list[str], posteriors: list[Posterior], summaries: list[Summary]) -> Iterator[str]:
    """Yield the HTML that sets posteriors side by side: a count of their verdicts, a table and a forest plot."""
    from pyprob_like.plots.forest import forest

    verdicts, styles = zip(*map(_short_verdict, posteriors), strict=True)
    counts = (f"{count:,} {'is' if count == 1 else 'are'} {text}" for text, count in Counter(verdicts).most_common())
    text = f"Of {len(verdicts):,} posteriors, {'; '.join(counts)}."
    text = f"All {len(verdicts):,} posteriors are {verdicts[0]}." if len({*verdicts}) == 1 else text
    yield html_element("p", text, f"verdict {max(styles, key=('good', 'doubt', 'bad').index)}")

    # Single numbers go before the elements of arrays, and the gaps in outputs are left out.
    variables = [
        rows for summary in summaries for name, rows in summary.variables.items() if name not in summary.outputs
    ]
    variables = variables or [summary.result for summary in summaries]
    labels = list(dict.fromkeys(label for rows in sorted(variables, key=lambda rows: len(rows) > 1) for label in rows))
    rows_by_label = [dict(summary) for summary in summaries]
    binary = [label for label in labels if all(_is_binary(rows[label]) for rows in rows_by_label if label in rows)]
    for rows in rows_by_label:
        rows |= {
            label: rows[label] | dict.fromkeys(_INTERVAL, rows[label]["mean"]) for label in binary if label in rows
        }
    absent = dict.fromkeys(_INTERVAL, math.nan)
    intervals = {
        label: np.array([[rows.get(label, absent)[key] for key in _INTERVAL] for rows in rows_by_label])
        for label in labels
    }
    formats = {
        label: ".1%" if label in binary else _number_format(intervals[label]) for label in labels[:_MOST_COMPARED]
    }
    designs = [
        {name: value for name, value in posterior.covariates.items() if not isinstance(value, list)}
        for posterior in posteriors
    ]
    covariates = list(dict.fromkeys(name for design in designs for name in design))[:_MOST_COVARIATES]
    has_weights = not all(posterior.approximate for posterior in posteriors)
    titles = ["", "verdict", *covariates, *formats, *["ESS"] * has_weights]
    lines = ["".join(html_element("th", title) for title in titles)]
    for position, (posterior, design, rows) in enumerate(zip(posteriors, designs, rows_by_label, strict=True)):
        values = [design.get(name, "") for name in covariates]
        cells = [
            f'<td><a href="#posterior-{position}">{html_element("span", headings[position])}</a></td>',
            html_element("td", verdicts[position].replace(", ", ",\n"), styles[position]),
            *(html_element("td", value if isinstance(value, str) else f"{value:g}") for value in values),
            *(_interval_cell(rows.get(label), form) for label, form in formats.items()),
            html_element("td", "" if posterior.approximate else f"{posterior.ess:,.0f}") * has_weights,
        ]
        lines.append("".join(cells))
    yield f'<div class="wide"><table class="overview">{"".join(f"<tr>{line}</tr>" for line in lines)}</table></div>'
    note = "Each cell has the median and, below it, the central 90% interval."
    probabilities = " What can only be 0 or 1 has its probability of 1." * bool(binary)
    yield f"<p>{html_element('small', note + probabilities)}</p>"

    sheet = forest(headings, intervals, np.array(styles) == "bad")
    figure = _figure("Side by side", sheet, f"Medians and central 90% intervals.{probabilities}")
    yield f'<div class="forest">{figure}</div>'


def _is_binary(row: Mapping[str, float]) -> bool:
    """Whether the row of a summary is that of a number which is always 0 or 1."""
    has_that_variance = math.isclose(
        row["std"] * row["std"], row["mean"] * (1 - row["mean"]), rel_tol=1e-6, abs_tol=1e-9
    )
    return has_that_variance and all(row[key] in (0, 1) for key in _INTERVAL)


def _number_format(intervals: Array) -> str:
    """The format that shows two digits of the width of each of some intervals, of shape (n, 3)."""
    intervals = intervals[np.isfinite(intervals).all(axis=1)]
    if not (widths := np.ptp(intervals, axis=1)).any() or not (intervals % 1).any():
        return ",.10g"
    decimals, largest = 1 - math.floor(math.log10(widths[widths > 0].min())), np.abs(intervals).max()
    if decimals <= 6 and largest < 1e9:
        return f",.{max(0, decimals)}f"
    return f".{np.clip(math.floor(math.log10(largest)) + decimals, 1, 15)}e"


def _interval_cell(row: Mapping[str, float] | None, form: str) -> str:
    """Return the HTML of a table's cell with a median over its interval, from a row of a summary if there is one."""
    if row is None:
        return html_element("td", "")
    low, median, high = (format(row[key], form) for key in _INTERVAL)
    notes = [f"{low} to {high}"] * (low != high) + [f"present in {row['present']:.0%}"] * (row["present"] < 0.995)
    return f"<td>{median}{''.join('<br>' + html_element('small', note) for note in notes)}</td>"


def _short_verdict(posterior: Posterior) -> tuple[str, str]:
    """A posterior's verdict in a few words, and the class of its colour."""
    if not posterior.approximate:
        verdict, style = ("reliable", "good") if posterior.reliable else ("not reliable", "bad")
    elif posterior.passed_checks is False:
        verdict, style = "approximate, with a failed check", "bad"
    else:
        verdict, style = "approximate", "doubt"
    if posterior.diagnostics.unusual:
        return f"{verdict}, with unusual data", "doubt" if style == "good" else style
    return verdict, style


def _verdict(posterior: Posterior) -> Iterator[str]:
    """Yield the HTML that says whether a posterior is reliable, and whether its data are unusual."""
    text = posterior.diagnostics.verdict
    if posterior.reliable:
        text += (
            f" Its {len(posterior):,} samples are worth about {posterior.ess:,.0f} independent ones. That holds if the "
            "simulator is a fair model of the data, which no diagnostic can tell."
        )
        style = "good"
    else:
        style = "doubt" if posterior.approximate and posterior.passed_checks is not False else "bad"
    yield html_element("p", text, f"verdict {style}")
    if posterior.diagnostics.unusual:
        yield html_element("p", UNUSUAL, "verdict doubt")


def _summary(summary: Summary) -> Iterator[str]:
    """Yield the HTML of a posterior's summary table, with its notes."""
    glossary = _GLOSSARY_FOR_CHECKS if summary.diagnostics.approximate else _GLOSSARY
    notes = "<br>".join(html_element("small", note) for note in [*summary.notes(), glossary])
    yield f'<div class="wide">{html_table(summary.cells())}</div><p>{notes}</p>'


def _plots(posterior: Posterior, model: Simulator | None, shared_runs: RunsForPlots, predictions: int) -> Iterator[str]:
    """Yield the HTML of a posterior's figures: its marginals, its predictions if there is a model, and any chains."""
    caption = (
        "Each number by itself, over its prior in grey, and then in pairs. A long series has bands of 50% and 90%."
    )
    yield _figure("What the data say", posterior.marginals_sheet(None, model, shared_runs), caption)
    if model is not None:
        caption = "If the simulator fits, about nine in ten of the data lie within what it predicts 90% of the time."
        try:
            sheet = posterior.predictive_sheet(model, predictions)
            if posterior.approximate:
                posterior.check_predictions(predictions, model=model)
            yield _figure("The data, and what the posterior predicts", sheet, caption)
        except Error as error:
            yield html_element("p", f"There are no predictions. {error}")
    if posterior.diagnostics.chains and not posterior.diagnostics.resampled:
        yield _figure("Chains", posterior.chains_sheet(None), "Chains that agree overlap, and have no trend.")


def _figure(heading: str, sheet: "PanelGrid", caption: str) -> str:
    """Return the HTML of a figure, with its picture embedded. A sheet with no panels gives ""."""
    if not sheet.panels:
        return ""
    image = f'<img alt="{escape(heading)}" src="data:image/png;base64,{base64.b64encode(sheet.png()).decode()}">'
    return f"{html_element('h3', heading)}<figure>{image}{html_element('figcaption', caption)}</figure>"
