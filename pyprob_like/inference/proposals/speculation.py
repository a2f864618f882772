"""Speculation: propose for many executions at once, before they have run.

A forecast stands in for the simulator, and a second state of the proposal draws along it. A real draw takes the value
that was drawn ahead only if its site and its prior are exactly the foreseen ones, as were all its earlier draws and
outputs. It then has that value's own ratio log p(x) - log q(x), so its weight is right whatever else the forecast
missed. Whether a value is taken depends only on what came before it, and so selects nothing.

The outputs must match because they tell a network which data come next. After one that was not foreseen, q would aim
at the wrong datum. That branch would then get almost no weight in a sample whose effective size still looks good.

An execution leaves its forecast at the first draw that differs, or that follows an output which did. Its remaining
values are dropped, and the fallback state of the proposal is told its past and answers it from there.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.execution import Answer, Events, Forecast, KnownOutput, is_foreseeable
from pyprob_like.inference.constraints import FixedValues
from pyprob_like.inference.proposals.forecaster import Forecaster
from pyprob_like.inference.proposals.state import ProposalState, Proposed, RewindableState
from pyprob_like.primitives import Head
from pyprob_like.traces import Site


class SpeculativeState(ProposalState):
    """Answers the foreseen draws of a batch of `size` from what `ahead` drew, and the others from `fallback`."""

    def __init__(
        self,
        fallback: ProposalState,
        ahead: ProposalState,
        size: int,
        rng: np.random.Generator,
        is_output: Callable[[Site], bool],
    ) -> None:
        self._fallback, self._ahead, self._size, self._rng = fallback, ahead, size, rng
        self.unknown_sites = ahead.unknown_sites = fallback.unknown_sites
        self.subclass_use = fallback.subclass_use
        self.forecaster = Forecaster(is_output)
        #: Which executions have left their forecasts.
        self.has_left = np.zeros(size, dtype=bool)
        #: Each execution's position among its foreseen statements, and by position the log ratios of the draws.
        self._positions, self._log_ratios = np.zeros(size, dtype=np.int64), np.zeros((size, 1))
        self._forecast = Forecast()
        #: The groups of draws, with their values, and of outputs that the fallback has not been told of; and for each
        #: execution, the index of the first group that it is in.
        self._untold: list[tuple[Events, Array | None]] = []
        self._first_untold = np.full(size, np.iinfo(np.int64).max)

    def draw_ahead(self, ids: Array, known_outputs: Mapping[Head, KnownOutput]) -> Forecast:
        """Draw for the executions that start next. All earlier ones must have ended."""
        drawn: list[tuple[Events, Proposed]] = []
        outputs: list[Events] = []
        outputs_since_last_draw: list[Events] = []

        def note_output(events: Events) -> None:
            self._ahead.note_output(events)
            if is_foreseeable(events.site):
                outputs_since_last_draw.append(events)

        def draw(draws: list[Events]) -> list[Array]:
            outputs.extend(outputs_since_last_draw)
            outputs_since_last_draw.clear()
            proposed = self._ahead.propose(draws, self._rng, [None] * len(draws))
            drawn.extend(zip(draws, proposed, strict=True))
            return [values for values, _ in proposed]

        self.forecaster.run(ids, self._size, draw, note_output)
        answers = [Answer(events, values) for events, (values, _) in drawn]
        self._forecast = Forecast(answers, outputs, self._size, known_outputs)
        self._log_ratios, self._untold = np.zeros(self._forecast.groups.shape), []
        for events, (_, log_ratio) in drawn:
            self._log_ratios[events.ids, events.steps] = log_ratio
        return self._forecast

    def propose(
        self, draws: Sequence[Events], rng: np.random.Generator, fixed: Sequence[FixedValues | None]
    ) -> list[Proposed]:
        taken = list(map(self._take, draws))
        unforeseen = {}
        for index, (events, foreseen) in enumerate(zip(draws, taken, strict=True)):
            if foreseen is None or not foreseen[0].all():
                unforeseen[index] = events if foreseen is None else events.take(~foreseen[0])
                self._leave(unforeseen[index].ids)
        answers = self._fallback.propose(list(unforeseen.values()), rng, [None] * len(unforeseen)) if unforeseen else ()
        proposed = {index: foreseen[1] for index, foreseen in enumerate(taken) if foreseen is not None}
        for index, answer in zip(unforeseen, answers, strict=True):
            if (foreseen := taken[index]) is None:
                proposed[index] = answer
            else:
                proposed[index].values[~foreseen[0]], proposed[index].log_ratio[~foreseen[0]] = answer
        return [proposed[index] for index in range(len(draws))]

    def note_output(self, events: Events) -> None:
        has_left = self.has_left[events.ids]
        if num_left := np.count_nonzero(has_left):
            self._fallback.note_output(events if num_left == len(events) else events.take(has_left))
        if num_left < len(events):
            self._hold_back(events := events.take(~has_left) if num_left else events, None)
            if is_foreseeable(events.site):
                positions = self._positions[events.ids]
                matches = self._forecast.match_outputs(events, positions)
                self._positions[events.ids] = np.where(matches, positions + 1, self._forecast.end)

    def _take(self, events: Events) -> tuple[Array, Proposed] | None:
        """A mask of the draws that are as foreseen, and answers that hold in those rows. None if there are none."""
        ids, follows = events.ids, ~self.has_left[events.ids]
        foreseen = self._forecast.match_draws(events, self._positions[ids]) if np.count_nonzero(follows) else None
        if foreseen is None:
            return None
        matches, values = foreseen[0] & follows, foreseen[1]
        proposed = Proposed(values, self._log_ratios[ids, self._positions[ids]])
        self._positions[ids] += matches
        self._hold_back(*((events, values) if matches.all() else (events.take(matches), values[matches])))
        return matches, proposed

    def _hold_back(self, events: Events, values: Array | None) -> None:
        """Keep draws with their values, or outputs with None, to tell the fallback if their executions leave."""
        self._first_untold[events.ids] = np.minimum(self._first_untold[events.ids], len(self._untold))
        self._untold.append((events, values))

    def _leave(self, ids: Array) -> None:
        """Make executions leave their forecasts, and tell the fallback the draws and outputs that they have had."""
        if not len(ids := ids[~self.has_left[ids]]):
            return
        is_leaving = np.zeros(self._size, dtype=bool)
        self.has_left[ids] = is_leaving[ids] = True
        for events, values in self._untold[self._first_untold[ids].min() :]:
            if count := np.count_nonzero(rows := is_leaving[events.ids]):
                if values is None:
                    self._fallback.note_output(events.take(rows))
                else:
                    fixed = FixedValues(np.ones(count, dtype=bool), values[rows])
                    self._fallback.propose([events.take(rows)], self._rng, [fixed])


class _RewindableSpeculativeState(SpeculativeState, RewindableState):
    """Speculation over a fallback that can be rewound. An execution leaves its forecast at a marked rejection loop."""

    _fallback: RewindableState

    def mark(self, ids: Array, depth: int) -> None:
        self._leave(ids)
        self._fallback.mark(ids, depth)

    def rewind(self, ids: Array, depth: int) -> None:
        self._fallback.rewind(ids, depth)


def speculative(
    fallback: ProposalState,
    ahead: ProposalState,
    size: int,
    rng: np.random.Generator,
    is_output: Callable[[Site], bool],
) -> SpeculativeState:
    """A `SpeculativeState` that can be rewound if its fallback can."""
    kind = _RewindableSpeculativeState if isinstance(fallback, RewindableState) else SpeculativeState
    return kind(fallback, ahead, size, rng, is_output)
