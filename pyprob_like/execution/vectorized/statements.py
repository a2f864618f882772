"""From the message of a call on arrays to events, with a row for each lane."""

from functools import partial
from typing import Any

import numpy as np

from pyprob_like.arrays import Array, detached, object_array
from pyprob_like.distributions import Distribution
from pyprob_like.distributions.conversion import as_distribution
from pyprob_like.distributions.foreign import Foreign
from pyprob_like.execution import messages, replay
from pyprob_like.execution.interface import Events
from pyprob_like.execution.vectorized.lanes import Lanes
from pyprob_like.primitives import InlineProposal, Message
from pyprob_like.traces import FACTOR, OBSERVE, SAMPLE, Site, as_data

#: Products of matrices round differently in arrays of other sizes, and the simulator may use float32.
_TOLERANCE = 1e-5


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


def agree(ours: Events, theirs: Events, rows: Array) -> bool:
    """Whether some lanes of two statements are the same, but for rounding."""
    if ours.site != theirs.site or (ours.values is None) != (theirs.values is None):
        return False
    pairs = zip(_arrays(ours), _arrays(theirs), strict=True)
    return all(a.shape == b.shape and _close(a[rows], b[rows]) for a, b in pairs)


def same_results(ours: Any, theirs: Any) -> bool:
    return replay.same(ours, theirs, _TOLERANCE)


def _close(a: Array, b: Array) -> bool:
    if a.dtype == object or b.dtype == object:
        return same_results(a.tolist(), b.tolist())
    return not np.count_nonzero(a != b) or replay.close(a, b, _TOLERANCE)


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
