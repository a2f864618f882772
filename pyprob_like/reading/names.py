"""Match the titles of columns to a simulator's names."""

import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.datasets import prior_traces
from pyprob_like.errors import InferenceWarning, ObservationError, warn
from pyprob_like.execution import Simulator
from pyprob_like.text import listed, suggest
from pyprob_like.traces import OBSERVE, SAMPLE, Structure

_TRACES_FOR_NAMES = 100


class SimulatorNames(NamedTuple):
    """The names for which a simulator can be given data: those of its outputs and of its latent draws."""

    outputs: list[str]
    latents: list[str]
    #: How many numbers each output has, for the outputs that had equally many in every execution.
    sizes: Mapping[str, int] = {}
    #: Whether a name's values may be undefined, for the names whose families are known.
    allows_nan: Mapping[str, bool] = {}

    @classmethod
    def of(cls, model: Simulator, observed: Iterable[str]) -> "SimulatorNames":
        """Collect the names that a few executions of the model reach, and the outputs that a network has `observed`."""
        with warnings.catch_warnings():
            # The run itself counts its failures.
            warnings.filterwarnings("ignore", ".* executions failed", InferenceWarning)
            traces = prior_traces(model, _TRACES_FOR_NAMES, seed=0)
        sites = traces.columns
        counts: dict[str, Any] = {}
        for site, column in sites.items():
            if site.kind == OBSERVE:
                site_counts = np.bincount(column.traces, minlength=len(traces)) * math.prod(site.shape)
                counts[site.label] = counts.get(site.label, 0) + site_counts[traces.finished]
        sizes = {name: int(per_trace[0]) for name, per_trace in counts.items() if len(set(per_trace.tolist())) == 1}
        outputs = [*(site.label for site in sites if site.kind == OBSERVE), *observed]
        latents = [site.label for site in sites if site.kind == SAMPLE]
        allows_nan = {site.label: False for site in sites if site.family}
        allows_nan |= {site.label: True for site in sites if site.allows_nan}
        return cls(list(dict.fromkeys(outputs)), latents, sizes, allows_nan)

    @classmethod
    def recorded(cls, structure: Structure) -> "SimulatorNames":
        """The names in the structure of a network's training traces."""
        outputs = structure.outputs
        sizes = {name: out.most * math.prod(out.sites[0].shape) for name, out in outputs.items() if out.has_fixed_size}
        allows_nan = {name: output.allows_nan for name, output in outputs.items()}
        return cls(list(outputs), [*(site.label for site in structure.draws), *structure.noise], sizes, allows_nan)

    def match(self, source: str, titles: Sequence[str], skipped: int | None = None) -> dict[str, int]:
        """Return, for each name that has a column, the index of its title.

        Any other column is passed over with a warning, except the `skipped` one, by which rows are grouped.
        """
        known = [*self.outputs, *self.latents]
        columns: dict[str, int] = {}
        for index, title in enumerate(titles):
            # Only an output is matched loosely: a column "T" of times must not pin a latent "t".
            matches = (
                [title]
                if title in known
                else [name for name in self.outputs if normalize_name(name) == normalize_name(title)]
            )
            if len(matches) > 1:
                raise ObservationError(f"{title!r} in {source} could be {listed(map(repr, matches))}. Rename it.")
            if matches and index != skipped and columns.setdefault(matches[0], index) != index:
                raise ObservationError(f"{source} has two columns for {matches[0]!r}. Remove or rename one.")
        if not columns:
            raise self.no_match_error(source, titles)
        used = {skipped, *columns.values()}
        if unused := [title for index, title in enumerate(titles) if title and index not in used]:
            warn(f"Passed over in {source}, because no output or latent has that name: {listed(map(repr, unused))}.")
        if pinned := [name for name in columns if name not in self.outputs]:
            warn(f"{source} has data for the latent {listed(map(repr, pinned))}, which is therefore not inferred.")
        return columns

    def no_match_error(self, source: str, titles: Sequence[str]) -> ObservationError:
        """Build the error for a source none of whose titles is a name, with a suggestion if one is close."""
        hint = next(filter(None, (suggest(title, self.outputs) for title in titles)), "")
        return ObservationError(
            f"No column of {source} is named after an output of the simulator. It begins with "
            f"{listed(f'{title!r:.40}' for title in titles)}. "
            f"The simulator emits {listed(map(repr, self.outputs))}.{hint}"
        )


def normalize_name(name: str) -> str:
    """Return a form of a name that ignores letter case, spaces, hyphens, underscores and invisible marks."""
    visible = "".join(char for char in unicodedata.normalize("NFKC", name) if unicodedata.category(char) != "Cf")
    return re.sub(r"[\s_-]+", "_", visible.strip().casefold())
