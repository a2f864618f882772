"""From the message of a call on arrays to events, with a row for each lane."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pyprob_like.arrays import Array, detached, object_array, stack_values
from pyprob_like.distributions import Distribution, Exact
from pyprob_like.distributions.conversion import as_distribution
from pyprob_like.distributions.foreign import Foreign
from pyprob_like.execution import messages
from pyprob_like.execution.interface import Events
from pyprob_like.execution.vectorized.lanes import Lanes
from pyprob_like.primitives import InlineProposal, Message
from pyprob_like.traces import FACTOR, OBSERVE, SAMPLE, Site, as_data, comparison

#: Products of matrices round differently in arrays of other sizes, and the simulator may use float32.
_TOLERANCE, _LOG_TOLERANCE = 1e-5, 0.01


def events_of(message: Message, lanes: Lanes) -> Events:
    (head, params, value), ids = message, np.arange(lanes.width)
    kind, prefix, name, control, family, names = head
    if kind not in (SAMPLE, OBSERVE):
        return messages.events_of(
            head, ids, (), lanes.numbers(value).tolist() if kind == FACTOR else lanes.split(value)
        )
    messages.check_names(head)
    prior = _batch(family, names, params, lanes)
    site = Site.of(kind, prefix, name or None, bool(control), prior)
    if value is None:
        return Events(site, ids, prior)
    if kind == SAMPLE:
        proposal = _Proposal(value, lanes)
        each = [InlineProposal(partial(proposal, lane)) for lane in range(lanes.width)]
        return Events(site, ids, prior, proposals=object_array(each))
    if lanes.are_in(value, len(site.shape)):
        data = as_data(site.label, value)
        messages.check_written_shape(site, data.shape[1:])
        return Events(site, ids, prior, data)
    shared = messages.written_data(site, [value])
    return Events(site, ids, prior, None if shared is None else shared.repeat(lanes.width, axis=0))


def agree(ours: Events, theirs: Events, rows: Array, reply: Array | None = None) -> bool:
    """Whether some lanes of two statements are the same, but for rounding."""
    if ours.site != theirs.site or (ours.values is None) != (theirs.values is None):
        return False
    pairs = list(zip(_arrays(ours), _arrays(theirs), strict=True))
    if any(a.shape != b.shape for a, b in pairs):
        return False
    differing = [(a[rows], b[rows]) for a, b in pairs if a.dtype == object or np.count_nonzero(a != b)]
    if not differing:
        return True
    if not all(same_results(list(a), list(b)) if a.dtype == object else _close(a, b) for a, b in differing):
        return False
    # Beside a large offset, such as a Julian date, a real difference is as small a share as rounding is.
    return reply is None or ours.prior is None or _equally_likely(ours.take(rows), theirs.take(rows), reply[rows])


def same_results(ours: Sequence[Any] | None, theirs: Sequence[Any] | None) -> bool:
    """Of all lanes. Each part is compared over the lanes at once, so that a number near zero has a scale."""
    if not ours or not theirs:
        return ours == theirs
    every = [*ours, *theirs]
    if all(type(own) is dict and own.keys() == every[0].keys() for own in every):
        return all(same_results([own[key] for own in ours], [own[key] for own in theirs]) for key in every[0])
    if all(type(own) in (tuple, list) and len(own) == len(every[0]) for own in every):
        return all(map(same_results, zip(*ours, strict=True), zip(*theirs, strict=True)))
    if (numbers := stack_values(every)).dtype == object:
        return comparison.same(list(ours), list(theirs), _TOLERANCE)
    return _close(numbers[: len(ours)], numbers[len(ours) :])


def _close(a: Array, b: Array) -> bool:
    return comparison.close(a, b, _TOLERANCE)


def _equally_likely(ours: Events, theirs: Events, values: Array) -> bool:
    if isinstance(ours.dist, Exact) or ours.dist.faults or theirs.dist.faults:
        return True
    return np.allclose(ours.dist.log_prob(values), theirs.dist.log_prob(values), _LOG_TOLERANCE, _LOG_TOLERANCE)


def _arrays(events: Events) -> list[Array]:
    return [*(() if events.prior is None else events.prior.given), *(() if events.values is None else [events.values])]


def _batch(family: type[Distribution], names: tuple[str, ...], params: tuple[Any, ...], lanes: Lanes) -> Distribution:
    if not issubclass(family, Foreign):
        pairs = zip(names, params, strict=True)
        return family.from_columns(names, [lanes.numbers(own, family.constraints[name].rank) for name, own in pairs])
    if lanes.are_in(params[0]):
        raise ValueError("in a vectorized model, only the families of pyprob_like.distributions may depend on draws")
    return family.stack(names, [params] * lanes.width)


class _Proposal:
    """An inline proposal for all lanes. It is evaluated once, if at all."""

    def __init__(self, inline: InlineProposal, lanes: Lanes) -> None:
        self._inline, self._lanes = inline, lanes
        self._batch: Distribution | None = None

    def __call__(self, lane: int, data: Any) -> Distribution:
        if self._batch is None:
            given = self._inline.given(data) if self._inline.needs_data else self._inline.given
            own = given if isinstance(given, Distribution) else as_distribution(given)
            if isinstance(own, Foreign):
                raise ValueError("in a vectorized model it must be of a family of pyprob_like.distributions")
            self._batch = _batch(type(own), own.names, detached(own.params), self._lanes)
        return self._batch.take(lane)
