"""What happened in a run apart from its samples: its cost, its failures, and how its outputs met the data.

A `Target` gathers these as it runs. They are what explains a run that could not use the data, and they hold every
warning that the user may have to be given.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from pyprob_like.arrays import Shape
from pyprob_like.errors import InferenceError, ObservationError, SimulatorError, warn
from pyprob_like.execution import warn_of_failures
from pyprob_like.text import listed, suggest
from pyprob_like.traces import Observations, Site
from pyprob_like.traces.labels import Labels, merge_labels_by_name
from pyprob_like.traces.structure import ConstantParameters, merge_constants

_SUPPORT_ADVICE = (
    "Check that the data lie in the support of their distributions (counts must be whole numbers), or draw more "
    "samples."
)
_EXACT_ADVICE = (
    "An Exact output must match its data. Draw more samples, give it a wider tolerance, or take the approximate "
    'draws of a network with the method "proposal".'
)
_ADVICE_BY_FAMILY = {
    "Exact": _EXACT_ADVICE,
    "ExactCount": _EXACT_ADVICE,
    "ExactOrNaN": _EXACT_ADVICE,
    "Dirichlet": "The shares of a Dirichlet must be positive, and sum to 1 within 1e-6. Normalise rounded ones.",
    "Multinomial": "The counts of a Multinomial must be whole numbers that sum to its total_count.",
}


@dataclass
class EmittedValues:
    """The shapes that one output had, and the numbers of times that executions emitted it."""

    shapes: set[Shape] = field(default_factory=set)
    counts: set[int] = field(default_factory=set)

    def __str__(self) -> str:
        low, high = min(self.counts, default=0), max(self.counts, default=0)
        count = f"{low} to {high} values" if low < high else "1 value" if high == 1 else f"{high} values"
        return f"{count} of shape {listed(map(str, sorted(self.shapes)), most=4)}"


class ImpossibleValue(NamedTuple):
    """An observed value that had zero likelihood in some execution, and where that execution met it."""

    step: int
    name: str
    iteration: int
    value: float


@dataclass
class ObservationReport:
    """What the executions of a run emitted, set against the observations."""

    outputs: dict[str, EmittedValues] = field(default_factory=dict)
    #: The simulator's labels for its covariates; and if the data have labels, for those outputs and for its draws.
    labels: dict[str, Labels] = field(default_factory=dict)
    #: The names of latent draws, which can be given data too.
    latents: set[str] = field(default_factory=set)
    #: The names of covariates, which are among the `outputs` too.
    covariates: set[str] = field(default_factory=set)
    #: For each execution that finished and did not match the data, the names that it did not match.
    unmatched: set[frozenset[str]] = field(default_factory=set)
    #: Outputs that had no data, and were not said to be missing.
    without_data: set[str] = field(default_factory=set)
    #: Outputs whose data are written into the simulator.
    written: set[str] = field(default_factory=set)
    #: Outputs of which some value was missing, and so was drawn.
    imputed: set[str] = field(default_factory=set)
    #: The families under which an observed value was impossible.
    refusing_families: set[str] = field(default_factory=set)
    #: Draws and outputs whose density a handler has counted as a factor, and has found to be zero.
    impossible_in_handlers: set[str] = field(default_factory=set)
    #: By name, how many executions matched the data in number and shape, and how many the data ruled out.
    matching: Counter[str] = field(default_factory=Counter)
    ruled_out: Counter[str] = field(default_factory=Counter)
    #: By name, the last value to rule an execution out. Those that get furthest meet the value that none can pass.
    impossible: dict[str, ImpossibleValue] = field(default_factory=dict)
    #: How many executions matched the data of every name.
    matching_all: int = 0
    #: Whether some execution drew between two observed values. Only then can SMC do better than weighting.
    draws_between_data: bool = False

    def rule_out(self, executions: int, value: ImpossibleValue) -> None:
        """Count executions that an observed value has given weight zero."""
        self.ruled_out[value.name] += executions
        known = self.impossible.get(value.name, value)
        self.impossible[value.name] = max(known, value, key=lambda candidate: (candidate.iteration, candidate.step))

    def add(self, other: "ObservationReport") -> None:
        """Take in the report of more executions."""
        for name, emitted in other.outputs.items():
            merged = self.outputs.setdefault(name, EmittedValues())
            merged.shapes |= emitted.shapes
            merged.counts |= emitted.counts
        merge_labels_by_name(self.labels, other.labels.items())
        self.latents |= other.latents
        self.covariates |= other.covariates
        self.unmatched |= other.unmatched
        self.without_data |= other.without_data
        self.written |= other.written
        self.imputed |= other.imputed
        self.refusing_families |= other.refusing_families
        self.impossible_in_handlers |= other.impossible_in_handlers
        self.matching.update(other.matching)
        for name, value in other.impossible.items():
            self.rule_out(other.ruled_out[name], value)
        self.draws_between_data |= other.draws_between_data
        self.matching_all += other.matching_all

    def check_spelling(self, observations: Observations) -> None:
        """Stop early at a name that is nearly that of an output with no data. Any other may be on a rare branch."""
        if any(suggest(name, self.without_data - self.written) for name in self._never_reached(observations)):
            self.check(observations)

    def check(self, observations: Observations) -> None:
        """Raise an `ObservationError` unless every name was reached and some execution matches all of the data."""
        for name in self._never_reached(observations):
            hint = suggest(name, self.without_data) or suggest(name, [*self.outputs, *self.latents])
            raise ObservationError(f"The simulator never emitted {name!r}.{hint} {self._list_outputs()}")
        self.check_covariates(observations)
        if self.matching_all:
            return
        for name, observed in observations.items():
            if observed is not None and not self.matching[name]:
                if not any(axis.varies for axis in self.labels.get(name, ())):
                    observed.aligned(self.labels.get(name), whole=True).require_aligned()
                raise ObservationError(
                    f"The observation {name!r} has {observed}, but the simulator emits {self.outputs[name]} under "
                    f"that name. The number and shape of the values must agree exactly; mark a gap with None. "
                    f"{self._list_outputs()}"
                )
        raise ObservationError(
            f"No execution emitted all of {listed(map(repr, observations))} at once. {self._list_outputs()}"
        )

    def check_covariates(self, observations: Observations) -> None:
        """Raise if some execution has weight zero only because it read a covariate too often or too seldom."""
        for name in sorted(name for names in self.unmatched if names <= self.covariates for name in names):
            advice = (
                "Some executions skip it, and would wrongly get weight zero. Read it before the branch."
                if self.matching[name]
                else "Give one value for each time that it is read."
            )
            raise ObservationError(
                f"The covariate {name!r} has {observations[name]}, but the simulator reads {self.outputs[name]} under "
                f"that name. {advice}"
            )

    def warn_of_unused_outputs(self) -> None:
        """Warn of outputs that the user has neither given data for nor marked as missing."""
        if unused := self.without_data - self.written:
            warn(
                f"The posterior is not conditioned on {listed(map(repr, sorted(unused)))}: the simulator "
                "emits that, but no data were given. If that is meant, give None as the observation."
            )

    def explain_zero_weights(self, total: int) -> str:
        """The error's text for importance sampling in which every weight is zero."""
        causes = [
            f"the observation {name!r} ruled out {count:,} (the last at its value {self.impossible[name].value:g})"
            for name, count in self.ruled_out.most_common(3)
        ]
        cause = listed(causes) if causes else self._ruling_factor()
        return f"All {total:,} executions have weight zero: {cause}. {self._advice()}"

    def explain_dead_particles(self, total: int) -> str:
        """The error's text for SMC in which every weight is zero."""
        return f"Every particle died, all {total:,} of them: {self._furthest()}. {self._advice()}"

    def explain_no_start(self, total: int) -> str:
        """The error's text for chains that found no trace of non-zero likelihood."""
        return f"No start of non-zero density was found in {total:,} executions: {self._furthest()}. {self._advice()}"

    def _advice(self) -> str:
        families = sorted(self.refusing_families) or [""]
        return " ".join(dict.fromkeys(_ADVICE_BY_FAMILY.get(family, _SUPPORT_ADVICE) for family in families))

    def _ruling_factor(self) -> str:
        if names := sorted(self.impossible_in_handlers):
            return f"the value that a handler gives to {listed(map(repr, names))} has density zero"
        return "a factor ruled them out"

    def _furthest(self) -> str:
        if not self.impossible:
            return self._ruling_factor()
        _, name, iteration, value = max(self.impossible.values())
        return f"the furthest were ruled out by value {iteration + 1} of the observation {name!r}, which is {value:g}"

    def _never_reached(self, observations: Observations) -> list[str]:
        return [name for name in observations if name not in self.outputs and name not in self.latents]

    def _list_outputs(self) -> str:
        emitted = listed(f"{name!r} ({values})" for name, values in self.outputs.items() if name not in self.covariates)
        covariates = f" Its covariates are {listed(map(repr, sorted(self.covariates)))}." if self.covariates else ""
        return f"It emits {emitted}.{covariates}"


@dataclass
class SubclassUse:
    """What a user's subclass of `Proposal` was asked and what it did, by which a misspelt name shows."""

    asked: set[str] = field(default_factory=set)
    answered: set[str] = field(default_factory=set)
    #: The names whose previous values it looked up.
    looked_up: set[str] = field(default_factory=set)

    def problem(self, latents: set[str]) -> str:
        """The text of a warning, if there is cause for one."""
        if self.asked and not self.answered:
            return f"The proposal was of no use: it gave no distribution for {listed(map(repr, sorted(self.asked)))}."
        if unknown := sorted(self.looked_up - self.asked):
            hint = " It has control=False." if unknown[0] in latents else suggest(unknown[0], self.asked)
            return f"The proposal looked up {unknown[0]!r}, and no controlled draw had that name.{hint}"
        return ""


@dataclass
class RunStatistics:
    """Counts over some batches of executions."""

    report: ObservationReport = field(default_factory=ObservationReport)
    #: Runs of the simulator from its start, without those of audits.
    executions: int = 0
    failures: int = 0
    #: The explanation of the first failure, by the index of the data set. Only shared batches have more than one.
    first_failures: dict[int, str] = field(default_factory=dict)
    #: By name, the draws that came from the prior because the network has never seen their site.
    unknown_sites: Counter[str] = field(default_factory=Counter)
    subclass_use: SubclassUse = field(default_factory=SubclassUse)
    #: For each latent name, how many calls of a verb have drawn it afresh or tried to change it.
    times_proposed: Counter[str] = field(default_factory=Counter)
    #: The most times that one population of particles was resampled.
    resamplings: int = 0
    #: The executions that were stopped after their last controlled draw, and those of them that had no output by then.
    stopped: int = 0
    stopped_before_outputs: int = 0
    #: What the priors of controlled draws had in common, in executions that were not weighted.
    constants: dict[Site, ConstantParameters] = field(default_factory=dict)

    @property
    def first_failure(self) -> str | None:
        return next(iter(self.first_failures.values()), None)

    def add(self, other: "RunStatistics") -> None:
        """Take in the statistics of later executions."""
        self.report.add(other.report)
        self.executions += other.executions
        self.stopped += other.stopped
        self.stopped_before_outputs += other.stopped_before_outputs
        self.failures += other.failures
        merge_constants(self.constants, other.constants)
        self.first_failures = other.first_failures | self.first_failures
        self.unknown_sites.update(other.unknown_sites)
        for name, names in vars(other.subclass_use).items():
            getattr(self.subclass_use, name).update(names)
        self.times_proposed.update(other.times_proposed)
        self.resamplings = max(self.resamplings, other.resamplings)

    def warn_of_failures(self) -> None:
        warn_of_failures(self.failures, max(self.executions, self.failures), self.first_failure)

    def warn_of_unused_proposal(self) -> None:
        if problem := self.subclass_use.problem(self.report.latents):
            warn(problem)

    def warn(self, prefix: str = "") -> None:
        """Warn of failures, of outputs with no data, of an idle proposal, and of sites that are new to the network."""
        self.warn_of_failures()
        self.report.warn_of_unused_outputs()
        self.warn_of_unused_proposal()
        if unknown := self.unknown_sites:
            warn(
                f"{prefix}The network has never seen {len(unknown)} of the simulator's sites "
                f"({listed(map(repr, unknown))}), so their {unknown.total():,} draws came from the prior. "
                "The weights allow for that. If the network was trained on another model, train a new one."
            )


@contextmanager
def naming_errors(prefix: str) -> Iterator[None]:
    """Begin the message of any error in the block with a prefix that says which of several data sets it is about."""
    try:
        yield
    except (ObservationError, InferenceError, SimulatorError) as error:
        error.args = (f"{prefix}{error}",)
        raise
