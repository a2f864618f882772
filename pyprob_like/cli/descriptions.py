"""What `inspect` says of a network or of traces: first as plain data, then as text."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyprob_like.errors import DamagedFileError
from pyprob_like.progress import progress_bar
from pyprob_like.text import listed, printable, table
from pyprob_like.traces import Dataset, Site, Traces
from pyprob_like.traces.shards import read_headers, shard_path

if TYPE_CHECKING:
    from pyprob_like.nn import Network


def describe_network(network: "Network") -> dict[str, Any]:
    """Describe a network: its training, its size, any refinement, and its sites."""
    losses = [row["validation_loss"] for row in network.history if math.isfinite(row["validation_loss"])]
    refinement = {} if network.refinement is None else asdict(network.refinement)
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
    }


def describe_traces(parts: Iterable[Traces], kind: str) -> dict[str, Any]:
    """Describe several sets of traces as one: their lengths and sites. Only one need be in memory at a time."""
    events: Counter[Site] = Counter()
    lengths: Counter[int] = Counter()
    model = ""
    failures = 0
    for traces in parts:
        model = traces.model
        failures += traces.failures
        events.update({site: len(column.traces) for site, column in traces.columns.items()})
        lengths.update(traces.lengths.tolist())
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
    """Format a description as a table of facts, a table of its sites, and a list of any advice."""
    facts = [
        [key.replace("_", " "), str(value) if key == "seed" else _format_cell(value)]
        for key, value in description.items()
        if key not in ("sites", "advice")
    ]
    parts = [table(facts, left=2)]
    if sites := description.get("sites"):
        rows = [
            [key.replace("_", " ") for key in sites[0]],
            *(list(map(_format_cell, site.values())) for site in sites),
        ]
        parts.append(table(rows, left=len(rows[0])))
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
