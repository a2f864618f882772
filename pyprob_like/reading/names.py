"""Match the titles of columns to a simulator's names."""

import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.datasets import simulate
from pyprob_like.errors import InferenceWarning, ObservationError, warn
from pyprob_like.execution import Simulator
from pyprob_like.text import listed, suggest
from pyprob_like.traces import OBSERVE, SAMPLE

_TRACES_FOR_NAMES = 100


class Names(NamedTuple):
    """What a simulator can be given data for."""

    outputs: list[str]
    latents: list[str]
    #: For outputs of which all executions had equally many numbers, how many.
    sizes: Mapping[str, int] = {}

    @classmethod
    def of(cls, model: Simulator, observed: Iterable[str]) -> "Names":
        """Those that a few executions reach, and those that a network has `observed`."""
        with warnings.catch_warnings():
            # The run itself counts its failures.
            warnings.filterwarnings("ignore", ".* executions failed", InferenceWarning)
            traces = simulate(model, _TRACES_FOR_NAMES, seed=0)
        sites, counts = traces.columns, dict[str, Any]()
        for site, column in sites.items():
            if site.kind == OBSERVE:
                own = np.bincount(column.traces, minlength=len(traces)) * math.prod(site.shape)
                counts[site.label] = counts.get(site.label, 0) + own[traces.finished]
        sizes = {name: int(own[0]) for name, own in counts.items() if len(set(own.tolist())) == 1}
        outputs = [*(site.label for site in sites if site.kind == OBSERVE), *observed]
        return cls(list(dict.fromkeys(outputs)), [site.label for site in sites if site.kind == SAMPLE], sizes)

    def match(self, source: str, titles: Sequence[str], skipped: int | None = None) -> dict[str, int]:
        """The index of the title for each name. Any other but the `skipped` one is passed over with a warning."""
        known = [*self.outputs, *self.latents]
        columns: dict[str, int] = {}
        for index, title in enumerate(titles):
            # Only an output is matched loosely: a column "T" of times must not pin a latent "t".
            matches = [title] if title in known else [name for name in self.outputs if fold(name) == fold(title)]
            if len(matches) > 1:
                raise ObservationError(f"{title!r} in {source} could be {listed(map(repr, matches))}. Rename it.")
            if matches and index != skipped and columns.setdefault(matches[0], index) != index:
                raise ObservationError(f"{source} has two columns for {matches[0]!r}. Remove or rename one.")
        if not columns:
            raise self.none_in(source, titles)
        if unused := [own for index, own in enumerate(titles) if own and index not in (skipped, *columns.values())]:
            warn(f"Passed over in {source}, because no output or latent has that name: {listed(map(repr, unused))}.")
        if pinned := [name for name in columns if name not in self.outputs]:
            warn(f"{source} has data for the latent {listed(map(repr, pinned))}, which is therefore not inferred.")
        return columns

    def none_in(self, source: str, titles: Sequence[str]) -> ObservationError:
        hint = next(filter(None, (suggest(title, self.outputs) for title in titles)), "")
        return ObservationError(
            f"No column of {source} is named after an output of the simulator. It begins with "
            f"{listed(f'{title!r:.40}' for title in titles)}. "
            f"The simulator emits {listed(map(repr, self.outputs))}.{hint}"
        )


def fold(name: str) -> str:
    """The same for names that differ in letter case, in spaces and hyphens, or in marks that cannot be seen."""
    visible = "".join(char for char in unicodedata.normalize("NFKC", name) if unicodedata.category(char) != "Cf")
    return re.sub(r"[\s_-]+", "_", visible.strip().casefold())
