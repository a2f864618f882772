"""A forecast of executions that have not started, so that they need not wait for the controller's answers.

For each execution it holds the first controlled draws with their priors, and the outputs and covariates between
them, and values for those draws. A back end may give an execution such a value only while all of these
statements have been exactly the foreseen ones, and only before any marked rejection loop. It may give an output its
known value at any point. It still reports every event, and still gets every answer, which is then the value that was
taken. So a back end is free to ignore all of this.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.distributions import Distribution, constraints
from pyprob_like.distributions.foreign import Foreign
from pyprob_like.execution.interface import Answer, Events, Step
from pyprob_like.primitives import Head
from pyprob_like.traces import COVARIATE, OBSERVE, Site
from pyprob_like.traces.comparison import PLAIN_NUMBERS

#: The kind, the prefix and the name of an output or a covariate. Its family and its shape do not change a proposal.
OutputKey = tuple[str, str, str | None]

#: By its constraint, the open interval in which a parameter is valid and makes no value of the family impossible.
_OPEN_INTERVALS = {
    constraints.REAL: (-math.inf, math.inf),
    constraints.EXTENDED_REAL: (-math.inf, math.inf),
    constraints.POSITIVE: (0, math.inf),
    constraints.NON_NEGATIVE: (0, math.inf),
    constraints.PROBABILITY: (0, 1),
    constraints.PROBABILITY_BELOW_ONE: (0, 1),
    constraints.PROBABILITY_ABOVE_ZERO: (0, 1),
}


def is_foreseeable(site: Site) -> bool:
    """Whether statements at this site take a position among an execution's foreseen ones. Noise and tags do not."""
    return site.control or site.kind in (OBSERVE, COVARIATE)


def is_set_by_parameters(dist: Distribution) -> bool:
    """Whether the family and the parameters say all about a distribution. A user's own may depend on anything."""
    return type(dist).__module__.startswith("pyprob_like.") and not isinstance(dist, Foreign)


class KnownOutput(NamedTuple):
    """An output of one number, whose family has the same support whatever its parameters are.

    An execution can then tell that its datum is possible without a density. It must not go on from one that is not.
    """

    #: The data by iteration, with None for any that may be impossible. If the list is None, each datum is written into
    #: the statement.
    replies: Sequence[float | None] | None
    support: tuple[float, float]
    discrete: bool
    #: The open interval that each parameter must lie in.
    intervals: tuple[tuple[float, float], ...]

    @classmethod
    def of(cls, dist: Distribution, data: Sequence[float] | None) -> Self | None:
        """Describe an output from a batch of its distributions. None if only its density can tell what is possible."""
        intervals = [_OPEN_INTERVALS.get(dist.constraints[name]) for name in dist.names]
        low, high = dist.bounds()
        has_fixed_support = isinstance(low, float) and isinstance(high, float)
        if dist.shape[1:] or not (is_set_by_parameters(dist) and all(intervals) and has_fixed_support):
            return None
        replies = None if data is None else [_reply_if_possible(datum, (low, high), dist.discrete) for datum in data]
        return cls(replies, (low, high), dist.discrete, tuple(filter(None, intervals)))

    def value_at(self, iteration: int, params: Sequence[Any], written: Any) -> float | None:
        """The reply to the statement, or None unless there is a datum and it is sure to be possible."""
        for index, (least, most) in enumerate(self.intervals):
            if type(param := params[index]) not in PLAIN_NUMBERS or not least < param < most:
                return None
        if self.replies is None:
            return _reply_if_possible(written, self.support, self.discrete)
        return self.replies[iteration] if iteration < len(self.replies) else None


def _reply_if_possible(datum: Any, support: tuple[float, float], discrete: bool) -> float | None:
    low, high = support
    if type(datum) not in PLAIN_NUMBERS or not abs(datum) < 2**53:
        return None
    if discrete:
        return int(datum) if low <= datum <= high and datum % 1 == 0 else None
    return float(datum) if low < datum < high else None


class Forecast:
    """The foreseen statements of some executions of a batch, and the known outputs of all.

    Args:
        draws: Groups of foreseen draws with their values. The `steps` of each are its positions among the foreseen
            statements of its executions.
        outputs: Groups of the foreseen outputs and covariates between those, with such `steps` and no distributions.
        size: The size of the batch.
        known_outputs: The outputs whose answers are known, by the head of their messages.
    """

    def __init__(
        self,
        draws: Sequence[Answer] = (),
        outputs: Sequence[Events] = (),
        size: int = 0,
        known_outputs: Mapping[Head, KnownOutput] | None = None,
    ) -> None:
        self.known_outputs = known_outputs or {}
        by_site: dict[Site, list[Answer]] = {}
        for answer in draws:
            by_site.setdefault(answer.events.site, []).append(answer)
        #: The foreseen draws as one group for each site, in which an execution may have many rows.
        self.draws = [_joined(answers) for answers in by_site.values()]
        self._index_of_site = {site: index for index, site in enumerate(by_site)}
        output_sites = {events.site[:3]: events.site for events in outputs}
        self._index_of_output = {key: index for index, key in enumerate(output_sites, len(by_site))}
        #: The sites of the `draws`, and then those of the outputs.
        self.sites = [*by_site, *output_sites.values()]
        self._output_keys = dict(enumerate(output_sites, len(by_site)))
        statements = (*(events for events, _ in self.draws), *outputs)
        #: The position after the longest forecast, at which nothing is foreseen for any execution.
        self.end = max((int(events.steps.max()) + 1 for events in statements), default=0)
        #: For the k-th foreseen statement of execution i, `groups[i, k]` is its index in `sites`, or -1 if there is
        #: none. For a draw, `rows[i, k]` is its row in that group of `draws`.
        self.groups, self.rows = np.full((2, size, self.end + 1), -1, dtype=np.int32)
        for index, (events, _) in enumerate(self.draws):
            self.groups[events.ids, events.steps] = index
            self.rows[events.ids, events.steps] = np.arange(len(events))
        for events in outputs:
            self.groups[events.ids, events.steps] = self._index_of_output[events.site[:3]]

    def statements_of(self, i: int) -> Iterator[Step | OutputKey]:
        """The foreseen statements of one execution, in order: a `Step` for a draw, and a key for an output."""
        for index, row in zip(self.groups[i].tolist(), self.rows[i].tolist(), strict=True) if self.draws else ():
            if index < 0:
                return
            if row < 0:
                yield self._output_keys[index]
            else:
                events, values = self.draws[index]
                yield Step(events, row, values[row : row + 1])

    def match_outputs(self, events: Events, positions: Array) -> Array:
        """A mask of the outputs that are the statements foreseen for their executions at these `positions`."""
        index = self._index_of_output.get(events.site[:3])
        return np.zeros(len(events), dtype=bool) if index is None else self.groups[events.ids, positions] == index

    def match_draws(self, events: Events, positions: Array) -> tuple[Array, Array] | None:
        """Compare each draw with the statement that was foreseen for its execution at its entry of `positions`.

        Returns a mask of the draws that have the foreseen site and prior, and the foreseen values, which hold only in
        those rows. The result is None if no draw matches.
        """
        index = self._index_of_site.get(events.site)
        if index is None or type(events.dist) is not type(self.draws[index].events.dist):
            return None
        positions = np.minimum(positions, self.end)
        matches = self.groups[events.ids, positions] == index
        rows = np.where(matches, self.rows[events.ids, positions], 0)
        foreseen, values = self.draws[index]
        for actual, parameter in zip(events.dist.given, foreseen.dist.given, strict=True):
            if actual.shape[1:] != parameter.shape[1:]:
                return None
            matches &= (actual == parameter[rows]).reshape(len(rows), -1).all(axis=1)
        return (matches, values[rows]) if np.count_nonzero(matches) else None


def _joined(answers: Sequence[Answer]) -> Answer:
    groups = [events for events, _ in answers]
    ids, steps = (np.concatenate([getattr(events, field) for events in groups]) for field in ("ids", "steps"))
    prior = type(groups[0].dist).concatenate([events.dist for events in groups])
    return Answer(Events(groups[0].site, ids, prior, steps=steps), np.concatenate([values for _, values in answers]))
