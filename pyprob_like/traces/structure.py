"""What all of a simulator's traces have in common, apart from their values.

A network records the `Structure` of its training traces. A query with no likelihood needs only the controlled draws,
and the structure tells how little of the simulator must be run to get them: nothing if their priors are constants, and
otherwise each execution as far as its last one.
"""

import re
from collections.abc import Container, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.distributions import Distribution, Exact
from pyprob_like.distributions.foreign import Foreign
from pyprob_like.errors import FileFormatError
from pyprob_like.traces.columns import Column, count_earlier
from pyprob_like.traces.comparison import ACROSS_PROCESSORS, same_arrays
from pyprob_like.traces.labels import Labels, labels_from_tree, merge_labels_by_name
from pyprob_like.traces.observations import Observations, ObservedValues
from pyprob_like.traces.sites import COVARIATE, FACTOR, SAMPLE, TAG, Site
from pyprob_like.traces.traces import RETURN, Ending, Traces

#: An address counts as the last only if this share of the traces had it. A loop's longest run so far is not its last.
_LEAST_SHARE_AT_STOP = 0.1
#: Exact counts seldom match if this share of the traces have counts that no other has.
_LEAST_DISTINCT_SHARE = 0.9
#: A parameter that fewer draws have shared may have done so by chance.
_FEWEST_DRAWS_FOR_CONSTANT = 20


class FixedEvents(NamedTuple):
    """The k events that every trace has at one site."""

    #: Shape (k,): the place of each among the fixed events of all sites, and the count of its address.
    places: Array
    counts: Array
    #: The parameters of the k priors. An output has none.
    parameters: tuple[Array, ...]

    def priors(self, site: Site) -> Distribution:
        """The batch of the k priors."""
        if site.family not in Distribution.families:
            raise FileFormatError(f"The prior of {site.label!r} is a {site.family}. Import that class first.")
        return Distribution.families[site.family].of(site.parameters, self.parameters)

    def has_priors_of(self, other: "FixedEvents") -> bool:
        pairs = zip((self.counts, *self.parameters), (other.counts, *other.parameters), strict=True)
        return all(same_arrays(ours, theirs, ACROSS_PROCESSORS) for ours, theirs in pairs)


class Output(NamedTuple):
    """The sites of one output or covariate, and the fewest and the most values that a trace had under its name."""

    sites: tuple[Site, ...]
    fewest: int
    most: int

    @property
    def is_covariate(self) -> bool:
        return any(site.kind == COVARIATE for site in self.sites)

    @property
    def has_likelihood(self) -> bool:
        return all(exact.has_likelihood for exact in self._exact_families())

    @property
    def is_exact_count(self) -> bool:
        return any(exact.discrete for exact in self._exact_families())

    @property
    def allows_nan(self) -> bool:
        return any(site.allows_nan for site in self.sites)

    @property
    def has_fixed_size(self) -> bool:
        return self.fewest == self.most and len({site.shape for site in self.sites}) == 1

    def fits(self, observed: ObservedValues) -> bool:
        """Whether the data have the output's size; or if that varies, its number of axes."""
        if not self.has_fixed_size:
            return not len(observed) or any(self._shapes(observed, len(site.shape)) is not None for site in self.sites)
        if self.is_covariate:
            return self._shapes(observed, len(self.sites[0].shape)) == [self.sites[0].shape] * self.most
        _, fits, used = observed.table(self.sites[0].shape).select(np.arange(self.most))
        return bool(fits.all()) and used * self.most == len(observed)

    def covers(self, observed: ObservedValues, factor: int = 1) -> bool:
        """Whether data that fit have no more values, and no larger ones, than `factor` times what some trace had."""
        for rank in () if self.has_fixed_size or not len(observed) else {len(site.shape) for site in self.sites}:
            largest = np.max([site.shape for site in self.sites if len(site.shape) == rank], axis=0)
            shapes = self._shapes(observed, rank)
            if (
                shapes is not None
                and len(shapes) <= factor * self.most
                and np.less_equal(shapes, factor * largest).all()
            ):
                return True
        return self.has_fixed_size or not len(observed)

    @staticmethod
    def _shapes(observed: ObservedValues, rank: int) -> list[Shape] | None:
        """The shapes of the values that sites of this rank would take, or None if they would take none."""
        shapes = [(0,) * rank if value is None else value.shape for value in observed.designs(rank)]
        return shapes if all(len(shape) == rank for shape in shapes) else None

    def _exact_families(self) -> list[Exact]:
        families = [(Distribution.families.get(site.family, Distribution), site.parameters) for site in self.sites]
        return [family.of(names, ()) for family, names in families if issubclass(family, Exact)]


class LastAddress(NamedTuple):
    """The point of a prefix after which no trace has had another controlled draw or factor."""

    #: The count of that address, and how many traces reached it.
    least_count: int
    traces: int


class ConstantParameters(NamedTuple):
    """The parameters that the priors of all of so many `draws` at one site have had. One that varied is None."""

    draws: int
    values: tuple[Array | None, ...]

    @classmethod
    def of(cls, prior: Distribution) -> "ConstantParameters":
        return cls(
            prior.shape[0], tuple(array[0].copy() if (array == array[0]).all() else None for array in prior.given)
        )

    def merged(self, other: "ConstantParameters") -> "ConstantParameters":
        pairs = zip(self.values, other.values, strict=True)
        return ConstantParameters(self.draws + other.draws, tuple(a if _are_same(a, b) else None for a, b in pairs))

    def contradict(self, other: "ConstantParameters") -> bool:
        """Whether these are from enough draws to be constants, and the other draws did not all have them."""
        pairs = zip(self.values, other.values, strict=True)
        return self.draws >= _FEWEST_DRAWS_FOR_CONSTANT and any(a is not None and not _are_same(a, b) for a, b in pairs)


def merge_constants(constants: dict[Site, ConstantParameters], more: Mapping[Site, ConstantParameters]) -> None:
    """Bring the first up to date with those of more draws."""
    for site, parameters in more.items():
        constants[site] = constants[site].merged(parameters) if site in constants else parameters


def _are_same(first: Array | None, second: Array | None) -> bool:
    return (
        first is not None
        and second is not None
        and same_arrays(np.asarray(first), np.asarray(second), ACROSS_PROCESSORS)
    )


@dataclass(frozen=True)
class Structure:
    """The structure of some traces. Those that failed have no say in it.

    Attributes:
        num_traces: How many traces it was taken from.
        fixed: The controlled draws, and any outputs before the last of them, if all traces have the same ones in one
            order and with the same priors. Otherwise None.
        last_addresses: For each prefix of a controlled draw or a factor.
        outputs: By name, with the covariates among them.
        others: For each tag, each draw with control=False and a return value that is not None: whether it has ever
            come after the last controlled draw or factor.
        noise: Those of the others that are draws.
        returned_draw: The name of the controlled draw that every trace returned, if there is one.
        factors: "hard" if factors have only ruled traces out, "soft" if they have weighted some, and else empty.
        counts_repeat: Whether different traces often had the same values in all of their exact counts.
        constants: What the priors at each site of controlled draws had in common.
        labels: For each name whose values had labels, what those had in common.
    """

    num_traces: int
    fixed: dict[Site, FixedEvents] | None
    last_addresses: dict[str, LastAddress]
    outputs: dict[str, Output]
    others: dict[str, bool]
    noise: tuple[str, ...]
    returned_draw: str | None
    factors: str
    counts_repeat: bool
    constants: dict[Site, ConstantParameters]
    labels: dict[str, Labels]

    @classmethod
    def of(cls, traces: Traces, observed: Container[str], may_be_fixed: bool = True) -> Self | None:
        """The structure of traces that have their priors, or None if none finished.

        Draws under the `observed` names are outputs. Without `may_be_fixed`, no fixed events are looked for.
        """
        if not traces.finished.any():
            return None
        if traces.failures:
            traces = traces.take(np.flatnonzero(traces.endings != Ending.FAILED))
        deciding = {
            site: column
            for site, column in traces.columns.items()
            if site.kind == FACTOR or (site.control and not site.is_observed(observed))
        }
        last_steps = _last_steps(deciding, len(traces))
        others: dict[str, bool] = {}
        for site, column in traces.columns.items():
            if site.kind in (SAMPLE, TAG) and site not in deciding and not site.is_observed(observed):
                others[site.label] = others.get(site.label) or bool((column.steps > last_steps[column.traces]).any())
        if traces.returned.dtype != object or any(value is not None for value in traces.returned):
            others[RETURN] = True
        factors = [column.values for site, column in deciding.items() if site.kind == FACTOR]
        is_soft = any(((values != 0) & (values > -np.inf)).any() for values in factors)
        finished = traces if traces.finished.all() else traces.take(np.flatnonzero(traces.finished))
        draws = {site: column for site, column in finished.columns.items() if site in deciding and site.kind == SAMPLE}
        emitted = {site: column for site, column in finished.columns.items() if site.is_observed(observed)}
        outputs = _outputs(emitted, len(finished))
        # The network's windows move past a covariate only if it is in a loop. The shape of any other may well vary.
        in_order = {s: c for s, c in emitted.items() if s.kind != COVARIATE or outputs[s.label].most > 1}
        counts = {site: column for site, column in emitted.items() if outputs[site.label].is_exact_count}
        return cls(
            len(traces),
            _fixed_events(draws, in_order, len(finished)) if may_be_fixed else None,
            _last_addresses(deciding, last_steps),
            outputs,
            others,
            tuple(dict.fromkeys(site.label for site in traces.columns if site.kind == SAMPLE and site.label in others)),
            _returned_draw(draws, finished),
            "soft" if is_soft else "hard" if factors else "",
            bool(counts) and _num_distinct(counts) < _LEAST_DISTINCT_SHARE * _num_distinct(counts | draws),
            {
                site: ConstantParameters.of(c.prior)
                for site, c in draws.items()
                if c.prior and not isinstance(c.prior, Foreign)
            },
            finished.labels,
        )

    def merged(self, other: "Structure | None") -> "Structure":
        """The structure of both sets of traces together."""
        if other is None:
            return self
        last_addresses = self.last_addresses | other.last_addresses
        for prefix in self.last_addresses.keys() & other.last_addresses.keys():
            ours, theirs = self.last_addresses[prefix], other.last_addresses[prefix]
            both = ours._replace(traces=ours.traces + theirs.traces)
            last_addresses[prefix] = both if ours.least_count == theirs.least_count else max(ours, theirs)
        outputs = {}
        for name in self.outputs | other.outputs:
            first, second = (structure.outputs.get(name, Output((), 0, 0)) for structure in (self, other))
            sites = tuple(dict.fromkeys(first.sites + second.sites))
            outputs[name] = Output(sites, min(first.fewest, second.fewest), max(first.most, second.most))
        constants = dict(self.constants)
        merge_constants(constants, other.constants)
        stays_fixed = self.fixed is not None and other.fixed is not None and _same_events(self.fixed, other.fixed)
        return Structure(
            self.num_traces + other.num_traces,
            self.fixed if stays_fixed else None,
            last_addresses,
            outputs,
            {name: any(s.others.get(name) for s in (self, other)) for name in self.others | other.others},
            tuple(dict.fromkeys(self.noise + other.noise)),
            self.returned_draw if self.returned_draw == other.returned_draw else None,
            max(self.factors, other.factors, key=("", "hard", "soft").index),
            self.counts_repeat or other.counts_repeat,
            constants,
            merge_labels_by_name(dict(self.labels), other.labels.items()),
        )

    @property
    def stops(self) -> dict[str, int]:
        """The addresses, as counts by prefix, after which an execution can be stopped with all of its draws made."""
        least = _LEAST_SHARE_AT_STOP * self.num_traces
        return {prefix: last.least_count for prefix, last in self.last_addresses.items() if last.traces >= least}

    @property
    def names(self) -> set[str]:
        """The names of all outputs, draws and tags, but for those of controlled draws that have another `address`."""
        return {*self.outputs, *self.last_addresses, *self.others}

    @property
    def covariates(self) -> list[str]:
        """The names of the covariates."""
        return [name for name, output in self.outputs.items() if output.is_covariate]

    @property
    def lacks_noise_model(self) -> bool:
        """Whether some output has no noise model, so that queries may have to do without weights."""
        return any(not output.has_likelihood or output.is_exact_count for output in self.outputs.values())

    @cached_property
    def draws(self) -> dict[Site, FixedEvents]:
        """The fixed events that are draws. There are none unless all draws are fixed."""
        return {site: events for site, events in (self.fixed or {}).items() if events.parameters}

    def aligned(self, data: Observations) -> Observations:
        """The data in the order that the labels of these traces had, which is the order in which a network reads."""
        return data.aligned(self.labels, self.covariates)

    def has_priors_of(self, other: "Structure") -> bool:
        """Whether both have fixed draws, and the same ones with the same priors, in any order."""
        ours, theirs = self.draws, other.draws
        return bool(ours) and ours.keys() == theirs.keys() and all(ours[s].has_priors_of(theirs[s]) for s in ours)

    def changed_priors(self, later: "Structure") -> dict[Site, Site]:
        """The sites of a later structure whose priors these traces cannot have had, each with its namesake here."""
        changed = {}
        for site, constants in later.constants.items():
            ours, theirs = self.draws.get(site), later.draws.get(site)
            if ours and theirs and np.array_equal(ours.counts, theirs.counts) and not ours.has_priors_of(theirs):
                changed[site] = site
            elif site in self.constants:
                if self.constants[site].contradict(constants):
                    changed[site] = site
            elif namesakes := [known for known in self.constants if known.prefix == site.prefix]:
                is_settled = len(namesakes) == 1 and self.constants[namesakes[0]].draws >= _FEWEST_DRAWS_FOR_CONSTANT
                if is_settled and (self.fixed or namesakes[0].family != site.family):
                    changed[site] = namesakes[0]
        return changed

    def describe_prior(self, site: Site) -> str:
        """The prior at a site as it would be written, with dots for a parameter that depends on other draws."""
        texts, is_scipy = [], site.family.startswith("SciPy")
        scipy_family = site.parameters[0].partition(".")[0] if is_scipy else ""
        for index, (name, value) in enumerate(zip(site.parameters, self.constants[site].values, strict=True)):
            shown = self.draws[site].parameters[index] if value is None and site in self.draws else value
            text = "..." if shown is None else np.array2string(np.asarray(shown), separator=", ", threshold=12)
            texts.append(f"{name.removeprefix(scipy_family + '.')}=" + re.sub(r"(?<=\d)\.(?![\d.])", "", text))
        return f"{'scipy.stats.' + scipy_family if is_scipy else site.family}({', '.join(texts)})"

    def sample_prior(self, size: int, rng: np.random.Generator) -> Traces:
        """Traces that have the fixed draws alone, from their priors."""
        values = {}
        for site, events in self.draws.items():
            values[site] = events.priors(site).take(np.tile(np.arange(len(events.counts)), size)).draw(rng)
        return self.traces_of(values, size, "")

    def traces_of(self, values: Mapping[Site, Array], size: int, model: str) -> Traces:
        """Traces that have only the fixed draws. The values at a site have a row for each event, trace by trace."""
        columns, ids = {}, np.arange(size, dtype=np.int32)
        for site, (places, counts, _) in self.draws.items():
            addresses = ids.repeat(len(counts)), np.tile(places, size), np.tile(counts, size)
            columns[site] = Column(*addresses, values[site], labels=self.labels.get(site.label))
        return Traces(columns, np.zeros(size, np.int8), np.full(size, None), model)

    def with_priors(self, traces: Traces) -> Traces:
        """Traces of the fixed draws with their priors, and with zeros for the outputs that come between them."""
        columns, size = {}, len(traces)
        for site, events in (self.fixed or {}).items():
            if events.parameters:
                priors = events.priors(site).take(np.tile(np.arange(len(events.counts)), size))
                columns[site] = replace(traces.columns[site], prior=priors)
            else:
                ids = np.arange(size, dtype=np.int32).repeat(len(events.counts))
                places, counts = np.tile(events.places, size), np.tile(events.counts, size)
                columns[site] = Column(ids, places, counts, np.zeros((len(ids), *site.shape)))
        return Traces(columns, traces.endings, traces.returned, traces.model)

    def to_tree(self) -> dict[str, Any]:
        """The structure as plain data, with the keys that docs/formats.md gives."""
        fixed = self.fixed and [{"site": site._asdict(), **events._asdict()} for site, events in self.fixed.items()]
        outputs = {
            name: output._asdict() | {"sites": [site._asdict() for site in output.sites]}
            for name, output in self.outputs.items()
        }
        last_addresses = {prefix: list(last) for prefix, last in self.last_addresses.items()}
        constants = [{"site": site._asdict(), **parameters._asdict()} for site, parameters in self.constants.items()]
        plain = {"fixed": fixed or None, "outputs": outputs, "last_addresses": last_addresses, "constants": constants}
        return {field.name: getattr(self, field.name) for field in fields(self)} | plain

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> Self:
        fixed = {
            Site(**events["site"]): FixedEvents(events["places"], events["counts"], events["parameters"])
            for events in tree["fixed"] or ()
        }
        outputs = {
            name: Output(tuple(Site(**site) for site in output["sites"]), output["fewest"], output["most"])
            for name, output in tree["outputs"].items()
        }
        last_addresses = {prefix: LastAddress(*last) for prefix, last in tree["last_addresses"].items()}
        constants = {Site(**row["site"]): ConstantParameters(row["draws"], row["values"]) for row in tree["constants"]}
        parts = {"fixed": fixed or None, "outputs": outputs, "last_addresses": last_addresses, "constants": constants}
        return cls(**tree | parts | {"labels": {name: labels_from_tree(axes) for name, axes in tree["labels"].items()}})


def _last_steps(columns: Mapping[Site, Column], size: int) -> Array:
    """For each of `size` traces, the step of its last event in these columns, or -1."""
    last_steps = np.full(size, -1, dtype=np.int32)
    for column in columns.values():
        np.maximum.at(last_steps, column.traces, column.steps)
    return last_steps


def _last_addresses(columns: Mapping[Site, Column], last_steps: Array) -> dict[str, LastAddress]:
    by_prefix: dict[str, list[Column]] = {}
    for site, column in columns.items():
        by_prefix.setdefault(site.prefix, []).append(column)
    last_addresses = {}
    for prefix, group in by_prefix.items():
        followed = [column.counts[column.steps < last_steps[column.traces]] for column in group]
        count = 1 + max(int(counts.max(initial=-1)) for counts in followed)
        last_addresses[prefix] = LastAddress(count, sum(int((column.counts == count).sum()) for column in group))
    return last_addresses


def _outputs(columns: Mapping[Site, Column], size: int) -> dict[str, Output]:
    by_name: dict[str, list[Site]] = {}
    for site in columns:
        by_name.setdefault(site.label, []).append(site)
    outputs = {}
    for name, sites in by_name.items():
        per_trace = np.bincount(np.concatenate([columns[site].traces for site in sites]), minlength=size)
        outputs[name] = Output(tuple(sites), int(per_trace.min()), int(per_trace.max()))
    return outputs


def _fixed_events(
    draws: Mapping[Site, Column], outputs: Mapping[Site, Column], size: int
) -> dict[Site, FixedEvents] | None:
    """The draws and the outputs before the last of them, unless they differ between traces."""
    last_steps, columns = _last_steps(draws, size), dict(draws)
    for site, column in outputs.items():
        if (is_early := column.steps < last_steps[column.traces]).any():
            columns[site] = replace(column, prior=None).take(is_early, column.traces[is_early])
    if not draws or any(len(column.traces) % size for column in columns.values()):
        return None
    fixed = {}
    for (site, column), places in zip(columns.items(), count_earlier(*[list(columns.values())] * 2), strict=True):
        if site in draws and (column.prior is None or isinstance(column.prior, Foreign)):
            return None
        per_trace = len(places) // size
        arrays = [places.astype(np.int32), column.counts, *(() if column.prior is None else column.prior.given)]
        tables = [array.reshape(size, per_trace, *array.shape[1:]) for array in arrays]
        is_regular = (np.arange(size) == column.traces.reshape(size, per_trace).T).all()
        if not (is_regular and all((table == table[0]).all() for table in tables)):
            return None
        first_places, first_counts, *parameters = (table[0].copy() for table in tables)
        fixed[site] = FixedEvents(first_places, first_counts, tuple(parameters))
    return fixed


def _same_events(first: Mapping[Site, FixedEvents], second: Mapping[Site, FixedEvents]) -> bool:
    return first.keys() == second.keys() and all(
        np.array_equal(events.places, second[site].places) and events.has_priors_of(second[site])
        for site, events in first.items()
    )


def _returned_draw(draws: Mapping[Site, Column], traces: Traces) -> str | None:
    """The name of a draw that each of the traces makes once, and returns."""
    returned, labels = traces.returned, [site.label for site in traces.columns]
    for site, column in draws.items() if returned.dtype != object else ():
        is_returned = column.values.dtype == returned.dtype and np.array_equal(column.values, returned)
        if is_returned and labels.count(site.label) == 1 and np.array_equal(column.traces, np.arange(len(traces))):
            return site.label
    return None


def _num_distinct(columns: Mapping[Site, Column]) -> int:
    """How many traces differ in these columns, as told by a random projection of their values."""
    size, rng = 1 + max(int(column.traces[-1]) for column in columns.values()), np.random.default_rng(0)
    projection = np.zeros(size)
    for column in columns.values():
        values = column.values.reshape(len(column.values), -1)
        directions = rng.random((1 + int(column.counts.max()), values.shape[1]))
        projection += np.bincount(column.traces, (values * directions[column.counts]).sum(axis=1), size)
    return len(np.unique(projection))
