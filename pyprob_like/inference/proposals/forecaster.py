"""Forecast a simulator's next statement, and the prior of its next draw, from a few executions that have ended.

Most priors follow one of a few rules. A parameter is a constant, or a copy of an earlier draw, or it is set by the
iteration or by an earlier discrete draw, as the rows of a transition matrix are. The statement that comes next follows
the same rules. Each `_Rule` keeps the candidates that no execution has contradicted, and goes by the simplest.

A wrong forecast costs only time, since each is checked against what the simulator does.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Final, NamedTuple

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.distributions import Distribution
from pyprob_like.execution import Counters, Events, Step, is_foreseeable, is_set_by_parameters
from pyprob_like.traces import LOOP, Site

#: What a rule may read: nothing, the count of the statement's address, or the latest draw at a site of single numbers.
Feature = str | Site
_NOTHING: Final = "nothing"
_COUNT: Final = "count"
#: The latest draw at a site that has had none.
_NOT_DRAWN = np.inf
#: A rule may read the draws at so many of a trace's first sites, and at as many of the sites that it first met last.
_SITES_AT_EACH_END = 8
#: Stands for the index of a site before the first statement.
_START = -1


class _Candidate(NamedTuple):
    """One hypothesis for a `_Rule`: that its result is a copy of one feature, or is looked up by that feature."""

    feature: Feature
    #: Whether the result is the feature itself. Then only `_NOT_DRAWN` is looked up in the table.
    copies: bool
    #: The result for each value of the feature that has been seen.
    table: dict[float, Array]

    def agrees(self, key: float, result: Array) -> bool:
        """Whether the hypothesis gives `result` when its feature is `key`. A new key is entered in the table."""
        foreseen = key if self.copies and key != _NOT_DRAWN else self.table.setdefault(key, result)
        return bool((result == foreseen).all())


class _Rule:
    """Predicts an array of one `shape` from the count of a statement, or the latest draw at one of the `sites`."""

    def __init__(self, shape: Shape, sites: Sequence[Site], may_copy: bool = True) -> None:
        self._shape = shape
        self._candidates = [
            _Candidate(_NOTHING, False, {}),
            *(_Candidate(site, True, {}) for site in sites if may_copy),
            *(_Candidate(site, False, {}) for site in sites if Distribution.families[site.family].discrete),
            _Candidate(_COUNT, False, {}),
        ]

    def learn(self, features: Mapping[Feature, float], result: Array) -> None:
        self._candidates = [
            candidate
            for candidate in (self._candidates if result.shape == self._shape else ())
            if candidate.agrees(features.get(candidate.feature, _NOT_DRAWN), result)
        ]

    def predict(self, read: Callable[[Feature], Array], size: int) -> tuple[Array, Array]:
        """The results for `size` executions, whose features come from `read`, and a mask of those that are known."""
        results, is_known = np.zeros((size, *self._shape)), np.zeros(size, dtype=bool)
        if self._candidates:
            feature, copies, table = min(self._candidates, key=lambda candidate: max(1, len(candidate.table)))
            keys = read(feature)
            if copies:
                results.T[...], is_known = keys, keys != _NOT_DRAWN
            for key in table.keys() & set(keys.tolist()):
                results[rows := keys == key] = table[key]
                is_known |= rows
        return results, is_known


class Forecaster:
    """Forecasts the latent controlled draws of executions, and the outputs between them.

    Args:
        is_output: Whether a site is given data.
    """

    def __init__(self, is_output: Callable[[Site], bool]) -> None:
        self._is_output = is_output
        self._sites: list[Site] = []
        self._index_of: dict[Site, int] = {}
        #: By the index of a site, the rule for the index of the next.
        self._successors: dict[int, _Rule] = {}
        #: For the site of each draw, its family and a rule for each parameter.
        self._priors: dict[Site, tuple[type[Distribution], list[_Rule]]] = {}
        #: No forecast is longer than the longest execution that it has learned from.
        self._longest = 0

    def learn(self, steps: Sequence[Step]) -> None:
        """Learn from the history of one execution, up to the first statement that a forecast could not stand in for."""
        features: dict[Feature, float] = {_NOTHING: 0, _COUNT: 0}
        readable: list[Site] = []
        previous, length, counts = _START, 0, Counter[str]()
        for events, row, reply in steps:
            site = events.site
            is_draw = site.control and not self._is_output(site)
            if site.kind == LOOP or reply is None or (is_draw and not is_set_by_parameters(events.dist)):
                break
            if not (is_draw or self._is_output(site)):
                continue
            if is_draw and events.counts[row] != counts[site.prefix]:  # Noise or a tag has shared its prefix.
                break
            counts[site.prefix] += 1
            if site not in self._index_of:
                self._index_of[site] = len(self._sites)
                self._sites.append(site)
            if previous not in self._successors:
                self._successors[previous] = _Rule((), readable, may_copy=False)
            self._successors[previous].learn(features, np.array(self._index_of[site]))
            previous, length, features[_COUNT] = self._index_of[site], length + 1, int(events.counts[row])
            if is_draw:
                if not site.shape and site not in features:
                    readable.append(site)
                    del readable[_SITES_AT_EACH_END:-_SITES_AT_EACH_END]
                parameters = [array[row] for array in events.dist.given]
                if site not in self._priors:
                    self._priors[site] = type(events.dist), [_Rule(array.shape, readable) for array in parameters]
                for rule, parameter in zip(self._priors[site][1], parameters, strict=True):
                    rule.learn(features, parameter)
                if not site.shape:
                    features[site] = float(reply[0])
        self._longest = max(self._longest, length)

    def run(
        self,
        ids: Array,
        size: int,
        draw: Callable[[list[Events]], Sequence[Array]],
        note_output: Callable[[Events], None],
    ) -> None:
        """Stand in for the executions `ids` of a batch of `size`, each for as long as it can be forecast.

        `draw` gives the values for the draws of a round. The events that go to `note_output` have no distributions.
        The `steps` of both count only the earlier statements that are foreseeable.
        """
        counters, positions = Counters(size), np.zeros(size, dtype=np.int32)
        features: dict[Feature, Array] = {_NOTHING: np.zeros(size), _COUNT: np.zeros(size)}

        def read(ids: Array, feature: Feature) -> Array:
            return features[feature][ids] if feature in features else np.full(len(ids), _NOT_DRAWN)

        ids_by_site = {_START: ids}
        for _ in range(self._longest):
            next_ids_by_site: dict[int, list[Array]] = {}
            for index, ids in ids_by_site.items():
                if index in self._successors:
                    successors, is_known = self._successors[index].predict(partial(read, ids), len(ids))
                    for successor in np.unique(successors[is_known]).tolist():
                        next_ids_by_site.setdefault(int(successor), []).append(
                            ids[is_known & (successors == successor)]
                        )
            ids_by_site, draws = {}, []
            for index, parts in next_ids_by_site.items():
                site, ids = self._sites[index], np.concatenate(parts)
                features[_COUNT][ids] = counts = counters.advance(site.prefix, ids)
                events = Events(site, ids, steps=positions[ids], counts=counts)
                positions[ids] += is_foreseeable(site)
                if site not in self._priors:
                    note_output(events)
                elif len(events := self._with_priors(events, partial(read, ids))):
                    draws.append(events)
                ids_by_site[index] = events.ids
            for events, values in zip(draws, draw(draws) if draws else (), strict=True):
                if not events.site.shape:
                    features.setdefault(events.site, np.full(size, _NOT_DRAWN))[events.ids] = values
            if not ids_by_site:
                return

    def _with_priors(self, events: Events, read: Callable[[Feature], Array]) -> Events:
        """Those of the events whose priors can be forecast and are valid, with these priors."""
        family, rules = self._priors[events.site]
        parameters, are_known = zip(*(rule.predict(read, len(events)) for rule in rules), strict=True)
        events.prior = family.of(events.site.parameters, parameters)
        if not (is_known := np.logical_and.reduce(are_known)).all():
            events = events.take(is_known)
        if len(events) and (faults := events.dist.faults):
            is_faulty = np.logical_or.reduce([where.reshape(len(events), -1).any(axis=1) for where, _ in faults])
            events = events.take(~is_faulty)
        return events
