"""What `inspect` says of a network or of traces: first as plain data, then as text."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyprob_like.arrays import Shape
from pyprob_like.errors import DamagedFileError
from pyprob_like.progress import progress_bar
from pyprob_like.text import listed, printable, table
from pyprob_like.traces import COVARIATE, Dataset, Site, Traces
from pyprob_like.traces.shards import read_headers, shard_path

if TYPE_CHECKING:
    from pyprob_like.nn import Network


def describe_network(network: "Network") -> dict[str, Any]:
    """Describe a network: its training, its size, any refinement, and its sites."""
    losses = [row["validation_loss"] for row in network.history if math.isfinite(row["validation_loss"])]
    refinement = {} if network.refinement is None else asdict(network.refinement)
    specs = [spec for spec in network.encoder.outputs if spec.is_covariate]
    outputs = {} if network.structure is None else network.structure.outputs
    return {
        "kind": "network",
        "model": network.model,
        "training_traces": network.history[-1]["traces"] if network.history else 0,
        "runs": network.runs,
        "finished": network.finished,
        "validation_loss": min(losses, default=None),
        "parameters": sum(parameter.numel() for parameter in network.parameters()),
        "observes": network.observed,
        "focused": network.focused_on is not None,
        **{name: str(check).partition(", ")[2] for name, check in network.checks.items()},
        **{f"refined_{key}": value if math.isfinite(value) else None for key, value in refinement.items()},
        "sites": [_describe_site(site) for site in network.sites],
        "covariates": [
            _describe_covariate(spec.name, outputs[spec.name].sites, spec.bounds or spec.categories)
            for spec in specs
            if spec.name in outputs
        ],
    }


def describe_traces(parts: Iterable[Traces], kind: str) -> dict[str, Any]:
    """Describe several sets of traces as one: their lengths and sites. Only one need be in memory at a time."""
    events: Counter[Site] = Counter()
    lengths: Counter[int] = Counter()
    # For each covariate, its categories or the extremes of each column.
    covariates: dict[str, set[Any]] = {}
    model = ""
    failures = 0
    for traces in parts:
        model = traces.model
        failures += traces.failures
        events.update({site: len(column.traces) for site, column in traces.columns.items()})
        lengths.update(traces.lengths.tolist())
        for site, column in traces.columns.items():
            if site.kind == COVARIATE:
                values = column.values.ravel()
                kept = (
                    values if values.dtype == object or not values.size else values[[values.argmin(), values.argmax()]]
                )
                covariates.setdefault(site.label, set()).update(kept.tolist())
    total = lengths.total()
    return {
        "kind": kind,
        "model": model,
        "traces": total,
        "failures": failures,
        "fewest_events": min(lengths, default=0),
        "mean_events": events.total() / max(total, 1),
        "most_events": max(lengths, default=0),
        "sites": [_describe_site(site) | {"per_trace": count / total} for site, count in events.items()],
        "covariates": [
            _describe_covariate(name, [site for site in events if site.label == name], values)
            for name, values in covariates.items()
        ],
    }


def describe_files(dataset: Dataset) -> dict[str, Any]:
    """Describe a dataset from the sizes and the headers of its shards, without reading any traces."""
    size = sum(file.path.stat().st_size for file in dataset.files)
    recipe = dataset.files[0].recipe
    return {
        "kind": "dataset",
        "model": dataset.model,
        "traces": len(dataset),
        "failures": dataset.failures,
        "seed": recipe.seed,
        "shards": len(dataset.files),
        "shard_size": recipe.shard_size,
        "absent_or_short": [shard_path(dataset.path, index).name for index in dataset.gaps],
        "bytes": size,
        "bytes_per_trace": round(size / len(dataset)),
    }


def describe_folder(folder: Path) -> dict[str, Any]:
    """Describe the dataset in a folder. This reads, and so checks, every shard. Only sound ones are counted."""
    files, damaged = read_headers(folder)

    def read_sound_shards() -> Iterator[Traces]:
        with progress_bar("Reading", len(files), None) as update:
            for done, file in enumerate(files, start=1):
                try:
                    yield file.read()
                except DamagedFileError as error:
                    damaged[file.index] = error.finding
                update(done, "")

    content = describe_traces(read_sound_shards(), "dataset")
    files = [file for file in files if file.index not in damaged]
    # For a folder with no shards at all, `Dataset.open` raises the error that says so.
    dataset = Dataset(folder, files) if files or damaged else Dataset.open(folder)
    damaged_names = [shard_path(folder, index).name for index in sorted(damaged)]
    return (describe_files(dataset) if files else {}) | {"damaged": damaged_names} | content


def as_text(description: dict[str, Any]) -> str:
    """Format a description as a table of facts, tables of its sites and its covariates, and a list of any advice."""
    facts = [
        [key.replace("_", " "), str(value) if key == "seed" else _format_cell(value)]
        for key, value in description.items()
        if key not in ("sites", "covariates", "advice")
    ]
    parts = [table(facts, left=2)]
    if sites := _merged_by_shape(site for site in description.get("sites", ()) if site["statement"] != COVARIATE):
        rows = [
            [key.replace("_", " ") for key in sites[0]],
            *(list(map(_format_cell, site.values())) for site in sites),
        ]
        parts.append(table(rows, left=len(rows[0])))
    if covariates := description.get("covariates"):
        rows = [["covariate", "shape", "values"]]
        for covariate in covariates:
            bounds = " to ".join(_format_cell(covariate[key]) for key in ("lowest", "highest"))
            values = listed(map(repr, covariate["categories"])) if covariate["categories"] else bounds
            rows.append([covariate["name"], _format_shapes(covariate["shapes"]), values])
        parts.append(table(rows, left=3))
    if advice := description.get("advice"):
        parts.append("\n".join(f"- {printable(line)}" for line in advice))
    return "\n\n".join(parts)


def _describe_site(site: Site) -> dict[str, Any]:
    return {
        "name": site.label,
        "statement": site.kind,
        "distribution": site.family,
        "shape": site.shape,
        "controlled": site.control,
    }


def _describe_covariate(name: str, sites: Sequence[Site], values: Collection[Any]) -> dict[str, Any]:
    """Describe a covariate from its sites, and from `values` that include its extremes or all of its categories."""
    numbers = [value for value in values if not isinstance(value, str)]
    return {
        "name": name,
        "shapes": sorted({site.shape for site in sites}),
        "lowest": min(numbers, default=None),
        "highest": max(numbers, default=None),
        "categories": sorted(value for value in values if isinstance(value, str)),
    }


def _merged_by_shape(sites: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """Make one row of the described sites of a statement whose arrays differ in length."""
    alike: dict[tuple[Any, ...], list[dict[str, Any]]] = {}
    for site in sites:
        key = site["name"], site["statement"], site["distribution"], site.get("controlled"), len(site["shape"])
        alike.setdefault(key, []).append(site)
    rows = []
    for group in alike.values():
        rows.append(group[0] | {"shape": _format_shapes([site["shape"] for site in group])})
        if "per_trace" in group[0]:
            rows[-1]["per_trace"] = sum(site["per_trace"] for site in group)
    return rows


def _format_shapes(shapes: Sequence[Shape]) -> str:
    """Write shapes of one rank as one, such as (3 to 20, 2)."""
    axes = [" to ".join(map(str, sorted({min(lengths), max(lengths)}))) for lengths in zip(*shapes, strict=False)]
    return f"({', '.join(axes)}{',' * (len(axes) == 1)})"


def _format_cell(value: Any) -> str:
    match value:
        case bool():
            return "yes" if value else "no"
        case int():
            return f"{value:,}"
        case float():
            return f"{value:,.0f}" if 1000 <= value < 1e15 else f"{value:.4g}"
        case list():
            return listed(value) if value else "none"
    return str(value)
