"""What a run's executions emitted, against the data. It explains a run that could not use them."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from pyprob_like.arrays import Shape
from pyprob_like.errors import ObservationError, warn
from pyprob_like.text import listed, suggest
from pyprob_like.traces import Observations

_SUPPORT_ADVICE = (
    "Check that the data lie in the support of their distributions (counts must be whole numbers), or draw more "
    "samples."
)
_EXACT_ADVICE = (
    "An Exact output must match its data. Draw more samples, give it a wider tolerance, or take the approximate "
    'draws of a network with the method "proposal".'
)
_ADVICE = {
    "Exact": _EXACT_ADVICE,
    "ExactCount": _EXACT_ADVICE,
    "Dirichlet": "The shares of a Dirichlet must be positive, and sum to 1 within 1e-6. Normalise rounded ones.",
    "Multinomial": "The counts of a Multinomial must be whole numbers that sum to its total_count.",
}


@dataclass
class Output:
    """The shapes that a name had, and the numbers of times that executions reached it."""

    shapes: set[Shape] = field(default_factory=set)
    turns: set[int] = field(default_factory=set)

    def __str__(self) -> str:
        low, high = min(self.turns, default=0), max(self.turns, default=0)
        count = f"{low} to {high} values" if low < high else "1 value" if high == 1 else f"{high} values"
        return f"{count} of shape {listed(map(str, sorted(self.shapes)), most=4)}"


class Obstacle(NamedTuple):
    """A datum that ruled an execution out, at some step."""

    step: int
    name: str
    turn: int
    value: float


@dataclass
class Tally:
    outputs: dict[str, Output] = field(default_factory=dict)
    #: The names of latent draws, which can be given data too.
    latents: set[str] = field(default_factory=set)
    #: Outputs that had no data, and were not said to be missing.
    without_data: set[str] = field(default_factory=set)
    #: Outputs whose data are written into the simulator.
    written: set[str] = field(default_factory=set)
    #: Outputs of which some value was missing, and so was drawn.
    drawn: set[str] = field(default_factory=set)
    #: The families under which a datum was impossible.
    refusing: set[str] = field(default_factory=set)
    #: By name: the executions whose values matched the data in number and shape, and those that it ruled out.
    fitting: Counter[str] = field(default_factory=Counter)
    impossible: Counter[str] = field(default_factory=Counter)
    #: By name: its last value to do so. The executions that get furthest meet the datum that none can pass.
    obstacles: dict[str, Obstacle] = field(default_factory=dict)
    fit_all: int = 0
    #: Whether some execution drew between two data.
    interleaves: bool = False

    def rule_out(self, count: int, obstacle: Obstacle) -> None:
        self.impossible[obstacle.name] += count
        known = self.obstacles.get(obstacle.name, obstacle)
        self.obstacles[obstacle.name] = max(known, obstacle, key=lambda own: (own.turn, own.step))

    def add(self, other: "Tally") -> None:
        for name, output in other.outputs.items():
            own = self.outputs.setdefault(name, Output())
            own.shapes |= output.shapes
            own.turns |= output.turns
        self.latents |= other.latents
        self.without_data |= other.without_data
        self.written |= other.written
        self.drawn |= other.drawn
        self.refusing |= other.refusing
        self.fitting.update(other.fitting)
        for name, obstacle in other.obstacles.items():
            self.rule_out(other.impossible[name], obstacle)
        self.interleaves |= other.interleaves
        self.fit_all += other.fit_all

    def check_spelling(self, observations: Observations) -> None:
        """Stop early at a name that is nearly that of an output with no data. Any other may be on a rare branch."""
        if any(suggest(name, self.without_data - self.written) for name in self._unknown(observations)):
            self.check(observations)

    def check(self, observations: Observations) -> None:
        """Raise an `ObservationError` unless every name was reached and some execution fits all of the data."""
        for name in self._unknown(observations):
            hint = suggest(name, self.without_data) or suggest(name, [*self.outputs, *self.latents])
            raise ObservationError(f"The simulator never emitted {name!r}.{hint} {self._emits()}")
        if self.fit_all:
            return
        for name, datum in observations.items():
            if datum is not None and not self.fitting[name]:
                raise ObservationError(
                    f"The observation {name!r} has {datum}, but the simulator emits {self.outputs[name]} under that "
                    f"name. The number and shape of the values must agree exactly; mark a gap with None. "
                    f"{self._emits()}"
                )
        raise ObservationError(
            f"No execution emitted all of {listed(map(repr, observations))} at once. {self._emits()}"
        )

    def warn_of_unused_outputs(self) -> None:
        if unused := self.without_data - self.written:
            warn(
                f"The posterior is not conditioned on {listed(map(repr, sorted(unused)))}: the simulator "
                "emits that, but no data were given. If that is meant, give None as the observation."
            )

    def all_zero(self, total: int) -> str:
        """The error for a run in which every weight is zero."""
        causes = [
            f"the observation {name!r} ruled out {count:,} (the last at its value {self.obstacles[name].value:g})"
            for name, count in self.impossible.most_common(3)
        ]
        cause = listed(causes) if causes else "a factor ruled them out"
        return f"All {total:,} executions have weight zero: {cause}. {self._advice()}"

    def all_died(self, total: int) -> str:
        return f"Every particle died, all {total:,} of them: {self._furthest()}. {self._advice()}"

    def no_start(self, total: int) -> str:
        return f"No start of non-zero density was found in {total:,} executions: {self._furthest()}. {self._advice()}"

    def _advice(self) -> str:
        return " ".join(dict.fromkeys(_ADVICE.get(own, _SUPPORT_ADVICE) for own in sorted(self.refusing) or [""]))

    def _furthest(self) -> str:
        if not self.obstacles:
            return "a factor ruled them out"
        _, name, turn, value = max(self.obstacles.values())
        return f"the furthest were ruled out by value {turn + 1} of the observation {name!r}, which is {value:g}"

    def _unknown(self, observations: Observations) -> list[str]:
        return [name for name in observations if name not in self.outputs and name not in self.latents]

    def _emits(self) -> str:
        return f"It emits {listed(f'{name!r} ({output})' for name, output in self.outputs.items())}."
