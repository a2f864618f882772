"""What a network was trained for, and the checks of a query against that. None of them runs the simulator."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ObservationError
from pyprob_like.inference.checks import DATA_ADVICE, Check
from pyprob_like.nn.detector import OutOfDistributionDetector, column_labels, summarise
from pyprob_like.nn.held_out import HeldOutScores
from pyprob_like.nn.layers import NetworkLayers
from pyprob_like.nn.scoring import log_ratios
from pyprob_like.nn.threads import evaluating, one_numpy_thread
from pyprob_like.traces import Observations, Traces

#: Data count as those of a focus if no scaled value differs by more. That allows for the digits that a file keeps.
_SAME_DATA = 1e-3
#: So many sets of data are embedded in one pass.
_EMBEDDED_AT_ONCE = 100
#: A focus fails its check if some round was meant to leave out a larger share of the final posterior.
_MOST_LEFT_OUT = 0.03


@dataclass(frozen=True)
class Focus:
    """The one set of data that a network from `focus` is for. The names of the fields are keys in saved files."""

    observations: dict[str, Any]
    #: The largest share of the final posterior that any round's truncated prior left out.
    left_out: float = 0.0

    @cached_property
    def data(self) -> Observations:
        return Observations(self.observations)

    @property
    def check(self) -> Check:
        """Whether the rounds covered the posterior that they led to. If not, an early network had missed part of it."""
        figures = {"left out": self.left_out}
        if self.left_out > _MOST_LEFT_OUT:
            finding = f"a round of simulations left out {self.left_out:.0%} of this posterior, which may be cut short"
            return Check("focus", False, finding, "Focus again, with more simulations or fewer rounds.", figures)
        return Check("focus", True, f"each round covered {1 - self.left_out:.1%} of this posterior", figures=figures)


@dataclass(frozen=True)
class TrainingRecord:
    """What training has recorded of the data that a network knows, and of how well it did. Any part may be lacking."""

    detector: OutOfDistributionDetector | None = None
    held_out: HeldOutScores | None = None
    focus: Focus | None = None

    def require_data_in_focus(self, network: NetworkLayers, data_sets: Sequence[Observations]) -> None:
        """Raise if the network was focused on other data than these."""
        for data in data_sets if self.focus else ():
            assert self.focus is not None
            for name, (ours, theirs) in network.encoder.data_features([self.focus.data, data]).items():
                if np.abs(ours - theirs).max(initial=0) > _SAME_DATA:
                    raise ObservationError(
                        f"This network is focused on other data, in which {name!r} is "
                        f"{self.focus.observations.get(name)!r:.200}. It has learned only from simulations near those. "
                        "For other data, focus again, or use a network from train."
                    )

    def finds_unusual(self, network: NetworkLayers, data: Observations) -> bool:
        """Whether these data are far from all that the network learned from."""
        return self.detector is not None and self.detector.is_unusual(summaries_of(network, [data])[0])

    def finds_run_unlikely(self, network: NetworkLayers, trace: Traces) -> bool:
        """Whether the draws of one simulated trace are far from where the network would put them, given its outputs."""
        if self.held_out is None or self.focus is not None:
            return False
        with evaluating():
            return self.held_out.loss_is_extreme(float(log_ratios(network, trace)[0]))

    def checks(self, network: NetworkLayers, data_sets: Sequence[Observations]) -> list[tuple[Check, ...]]:
        """The checks of the network's own posterior, for each set of data."""
        checks: list[tuple[Check, ...]] = []
        for start in range(0, len(data_sets), _EMBEDDED_AT_ONCE):
            group = data_sets[start : start + _EMBEDDED_AT_ONCE]
            embeddings = network.embed_outputs(len(group), network.encoder.data_features(group))
            with one_numpy_thread:
                for data, embedding, summary in zip(group, embeddings, summaries_of(network, group), strict=True):
                    has_gaps = any(
                        (values := data.get(name)) is None or not values.complete for name in network.observed
                    )
                    of_network = self._network_checks(None if has_gaps and self.focus is None else embedding)
                    checks.append((*of_network, *self._data_checks(network, summary)))
        return checks

    def _network_checks(self, embedding: Array | None) -> tuple[Check, ...]:
        if (held_out := self.held_out) is None:
            return (Check("coverage", None, "the network has no record of held-out simulations"),)
        local = Check("local coverage", None, "these data have gaps, and the held-out simulations have none")
        if embedding is not None:
            local = held_out.local_coverage(embedding)
        return held_out.contraction, held_out.coverage, local, *([self.focus.check] if self.focus else [])

    def _data_checks(self, network: NetworkLayers, summary: Array) -> tuple[Check, ...]:
        if self.detector is None:
            return ()
        is_unusual = self.detector.is_unusual(summary)
        if outlier := self.detector.outlier(summary, is_unusual):
            label, side = column_labels(network.encoder.outputs)[outlier.column], ("low", "high")[outlier.residual > 0]
            finding = f"{label} is far too {side} for simulations that are otherwise like these data"
            return (Check("data", False, finding, DATA_ADVICE, {"residual": outlier.residual}),)
        if is_unusual:
            return (Check("data", False, "these data are far from every simulation", DATA_ADVICE),)
        return (Check("data", True, "each output is in line with the simulations"),)

    def to_tree(self) -> dict[str, Any]:
        """The parts under their keys in a network's file."""
        parts = {"familiar": self.detector, "held_out": self.held_out, "focus": self.focus}
        return {key: None if part is None else asdict(part) for key, part in parts.items()}

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> Self:
        return cls(
            tree["familiar"] and OutOfDistributionDetector(**tree["familiar"]),
            tree["held_out"] and HeldOutScores(**tree["held_out"]),
            tree["focus"] and Focus(**tree["focus"]),
        )


def summaries_of(network: NetworkLayers, data_sets: Sequence[Observations]) -> Array:
    """The detector's summary of each set of data."""
    return summarise(network.encoder.outputs, network.encoder.data_features(data_sets), len(data_sets))
