"""Match the titles of columns to a simulator's names."""

import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.datasets import prior_traces
from pyprob_like.errors import InferenceWarning, ObservationError, warn
from pyprob_like.execution import Simulator
from pyprob_like.text import listed, suggest
from pyprob_like.traces import COVARIATE, OBSERVE, SAMPLE, Site, Structure, Traces

_TRACES_FOR_NAMES = 100
#: The end of a title such as "Dose (mg)" or "time [h]". An index, as in "y[0]", is no unit.
_UNIT = re.compile(r"[(\[](?![\d\s,]{0,30}.$).{1,30}[)\]]$")


class CovariateLayout(NamedTuple):
    """What a table's column must hold for one covariate."""

    #: The number of axes of a value, and whether an execution may read more than one value.
    rank: int
    is_looped: bool
    #: The texts that it has been seen to have. There are none if it is a number.
    categories: tuple[str, ...] = ()
    #: Whether it is a series that has never been seen to fall, as times do not.
    ascends: bool = False
    #: The greatest magnitude that it has been seen to have, or 0 if that is not known.
    largest: float = 0.0

    @property
    def is_single(self) -> bool:
        """Whether it has one value for a whole subject, and not one for each row."""
        return not self.rank and not self.is_looped

    @classmethod
    def of(cls, traces: Traces, sites: Sequence[Site]) -> "CovariateLayout":
        """The layout of the covariate that has these sites in the traces."""
        values, rank = np.ma.asarray(traces[sites[0].label]), len(sites[0].shape)
        is_looped = values.ndim > 1 + rank
        if values.dtype == object:
            return cls(rank, is_looped, tuple(dict.fromkeys(values.compressed().tolist())))
        steps = np.ma.diff(values.astype(float)).compressed() if values.ndim == 2 else np.zeros(0)
        ascends = bool((steps > 0).any() and (steps >= 0).all())
        return cls(rank, is_looped, (), ascends, np.abs(values.compressed().astype(float)).max(initial=0))


class SimulatorNames(NamedTuple):
    """The names for which a simulator can be given data: those of its outputs, its covariates and its latent draws."""

    outputs: list[str]
    latents: list[str]
    #: How many numbers each output has, for the outputs that had equally many in every execution.
    sizes: Mapping[str, int] = {}
    #: Whether a name's values may be undefined, for the names whose families are known.
    allows_nan: Mapping[str, bool] = {}
    covariates: Mapping[str, CovariateLayout] = {}

    @classmethod
    def of(cls, model: Simulator, network: Any) -> "SimulatorNames":
        """Collect the names that a few executions of the model reach, and those that the network reads, if any."""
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
        outputs = [*(site.label for site in sites if site.kind == OBSERVE), *getattr(network, "observed", ())]
        covariates = _recorded_covariates(network)
        for name in dict.fromkeys(site.label for site in sites if site.kind == COVARIATE):
            layout = CovariateLayout.of(traces, [site for site in sites if site.label == name])
            recorded = covariates.get(name, layout)
            covariates[name] = layout._replace(
                is_looped=layout.is_looped or recorded.is_looped,
                categories=tuple(dict.fromkeys(layout.categories + recorded.categories)),
            )
        latents = [site.label for site in sites if site.kind == SAMPLE]
        allows_nan = {site.label: False for site in sites if site.family}
        allows_nan |= {site.label: True for site in sites if site.allows_nan}
        return cls(list(dict.fromkeys(outputs)), latents, sizes, allows_nan)._with_covariates(covariates)

    @classmethod
    def recorded(cls, network: Any) -> "SimulatorNames":
        """The names in the structure of a network's training traces."""
        structure: Structure = network.structure
        outputs = structure.outputs
        sizes = {name: out.most * math.prod(out.sites[0].shape) for name, out in outputs.items() if out.has_fixed_size}
        allows_nan = {name: output.allows_nan for name, output in outputs.items()}
        latents = [*(site.label for site in structure.draws), *structure.noise]
        return cls(list(outputs), latents, sizes, allows_nan)._with_covariates(_recorded_covariates(network))

    def _with_covariates(self, covariates: Mapping[str, CovariateLayout]) -> "SimulatorNames":
        """Set the covariates apart from the outputs. If one is an array, it and the series may have any length."""
        has_arrays = any(layout.rank for layout in covariates.values())
        return self._replace(
            outputs=[name for name in self.outputs if name not in covariates],
            sizes={name: size for name, size in self.sizes.items() if size == 1 or not has_arrays},
            covariates=covariates,
        )

    @property
    def known(self) -> list[str]:
        """All of the names."""
        return [*self.outputs, *self.covariates, *self.latents]

    def is_text(self, name: str) -> bool:
        """Whether this is the name of a covariate whose values are text."""
        return name in self.covariates and bool(self.covariates[name].categories)

    def title_test(self) -> Callable[[str], bool]:
        """Build the test of whether a cell may be in a header: it is one of the names, or an output's with a unit."""
        known, outputs = set(map(normalize_name, self.known)), set(map(normalize_name, self.outputs))
        return lambda cell: normalize_name(cell) in known or _without_unit(cell) in outputs

    def match(
        self, source: str, titles: Sequence[str], by: int | None = None, origin: int | None = None
    ) -> dict[str, int]:
        """Return, for each name that has a column, the index of its title.

        Any other column is passed over with a warning, except the one `by` which rows are grouped and the one with the
        `origin` of times. Those two can also be covariates, and nothing else.
        """
        known, observed = self.known, [*self.outputs, *self.covariates]
        columns: dict[str, int] = {}
        plain_titles, with_units = set(map(normalize_name, titles)), list[str]()
        for index, title in enumerate(titles):
            # A latent is not matched loosely: a column "T" of times must not pin a latent "t".
            matches = (
                [title]
                if title in known
                else [name for name in observed if normalize_name(name) == normalize_name(title)]
            )
            if not matches and index not in (by, origin) and (bare := _without_unit(title)) not in plain_titles:
                matches = [name for name in observed if normalize_name(name) == bare]
                with_units += [f"{title!r} as {name!r}" for name in matches]
            if len(matches) > 1:
                raise ObservationError(f"{title!r} in {source} could be {listed(map(repr, matches))}. Rename it.")
            if index in (by, origin):
                matches = [name for name in matches if name in self.covariates]
            if matches and columns.setdefault(matches[0], index) != index:
                raise ObservationError(f"{source} has two columns for {matches[0]!r}. Remove or rename one.")
        if columns.keys() <= self.covariates.keys():
            raise self.no_match_error(source, titles)
        if with_units:
            warn(f"Read from {source}: {', '.join(with_units)}. No unit is converted, so they must be the simulator's.")
        used = {by, origin, *columns.values()}
        if unused := [title for index, title in enumerate(titles) if title and index not in used]:
            kinds = "output, covariate or latent" if self.covariates else "output or latent"
            warn(f"Passed over in {source}, because no {kinds} has that name: {listed(map(repr, unused))}.")
        if pinned := [name for name in columns if name not in observed]:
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


def _recorded_covariates(network: Any) -> dict[str, CovariateLayout]:
    """The covariates of a network's training traces. There are none if it is None or has no record."""
    structure: Structure | None = getattr(network, "structure", None)
    if structure is None or not structure.covariates:
        return {}
    specs = getattr(network, "network", network).encoder.outputs  # A frozen network wraps the one that was trained.
    texts = {spec.name: [text for text in spec.categories if isinstance(text, str)] for spec in specs}
    return {
        name: CovariateLayout(len(output.sites[0].shape), output.most > 1, tuple(texts.get(name, ())))
        for name, output in structure.outputs.items()
        if output.is_covariate
    }


def _without_unit(title: str) -> str:
    """Return the normal form of a title, without the unit in brackets at its end."""
    return normalize_name(_UNIT.sub("", title))


def normalize_name(name: str) -> str:
    """Return a form of a name that ignores letter case, spaces, hyphens, underscores and invisible marks."""
    visible = "".join(char for char in unicodedata.normalize("NFKC", name) if unicodedata.category(char) != "Cf")
    return re.sub(r"[\s_-]+", "_", visible.strip().casefold())
