"""The network as a proposal for inference: one LSTM step for all the draws of a round.

`FrozenNetwork` is the `Proposal`, and `NetworkProposalState` is its state for one batch of executions. Executions that
have had the same draws, priors and data share one LSTM state, and so share its arithmetic. That covers the first draw
of any simulator, and much of one whose draws are discrete. `UniqueRows` finds them, and `StateTable` holds the states.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache, cached_property, partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.arrays import Array, in_every_element
from pyprob_like.errors import InferenceError
from pyprob_like.execution import Events
from pyprob_like.inference import (
    Check,
    FixedValues,
    FollowedDraws,
    LookAheadFeatures,
    Proposal,
    ProposalState,
    Proposed,
    RewindableState,
    from_prior,
)
from pyprob_like.nn import covariates, sampling
from pyprob_like.nn.forward import BLOCK_FOR_THREADS, CachedEncoding, NumpyNetwork, StepInputs
from pyprob_like.nn.groups import EARLIER_DRAWS, with_latest
from pyprob_like.nn.heads import AutoregressiveLayer, DrawSettings, GroupedLayer, HeadSample
from pyprob_like.nn.layers import NetworkLayers, SiteLayers
from pyprob_like.nn.threads import evaluating, one_numpy_thread
from pyprob_like.nn.training_record import TrainingRecord
from pyprob_like.traces import Observations, Site, Structure, Traces

#: About this share of traces has a draw from a widened proposal, or half of it if there is one draw. Real data are
#: never quite like simulated ones, and a proposal that misses by one of its own standard deviations otherwise loses
#: two thirds of its effective samples.
_WIDENED_SHARE = 0.3
#: Stands in for a share of zero, so that its logarithm is finite.
_ALMOST_ZERO = 1e-100
#: NumPy never spreads the products for so few draws over threads, so they need no limit.
_FEW_DRAWS = 4
#: So many of the first sites, which are most often a simulator's parameters, have their log ratios summed apart.
_TRACKED_SITES = 8
#: About so many elements of grouped arrays are drawn at a time, so that temporaries stay in the cache.
_ELEMENTS_AT_ONCE = 8192
#: Looking for equal rows costs more than it saves in fewer rows, or where a larger share of them differ.
_FEWEST_ROWS, _MOST_DISTINCT = 16, 0.9
#: Equal keys are found with a lookup table, which may have this many entries for each key.
_MOST_ENTRIES_PER_KEY = 64


class FrozenNetwork(Proposal):
    """A `Proposal` from a network that will not change. Its batches share one copy of the weights and one encoding."""

    is_user_written, allows_speculation = False, True

    def __init__(
        self,
        network: NetworkLayers,
        record: TrainingRecord,
        structure: Structure | None,
        model: str,
        fingerprint: str | None,
    ) -> None:
        self.network, self.structure, self._model = network, structure, model
        self._record, self.fingerprint, self.is_focused = record, fingerprint, record.focus is not None
        self._last_encoded: tuple[Observations, CachedEncoding] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave the caches out of a pickle."""
        return FrozenNetwork, (self.network, self._record, self.structure, self._model, self.fingerprint)

    @property
    def names_read(self) -> Collection[str]:
        return self.network.observed

    def proposes(self, site: Site) -> bool:
        return self.network.proposes(site)

    def finds_unusual(self, observations: Observations) -> bool:
        return self._record.finds_unusual(self.network, observations)

    def covariates_beyond_training(self, observations: Observations) -> list[str]:
        return covariates.beyond_training(self.network.encoder, observations)

    def require_covariates(self, observations: Observations) -> None:
        covariates.require_usable(self.network.encoder, observations)

    def finds_run_unlikely(self, trace: Traces) -> bool:
        return self._record.finds_run_unlikely(self.network, trace)

    def checks_for(self, data_sets: Sequence[Observations]) -> list[tuple[Check, ...]]:
        return self._record.checks(self.network, data_sets)

    def prepare(self, observations: Observations) -> None:
        self._record.require_data_in_focus(self.network, observations.members)

    def begin(
        self, observations: Observations, size: int, weighted: bool = True, followed: FollowedDraws = None
    ) -> ProposalState:
        with one_numpy_thread:
            encoded = self._last_encoded  # Another thread may replace it.
            if encoded is None or encoded[0] is not observations:
                self.prepare(observations)
                encoded = self._last_encoded = observations, CachedEncoding(self.network, observations.members)
            return NetworkProposalState(self.network, self._numpy, encoded[1], observations.owners(size), weighted)

    def sample_alone(
        self, data_sets: Sequence[Observations], size: int, seed: np.random.SeedSequence
    ) -> Iterator[Traces]:
        assert self.structure is not None
        self._record.require_data_in_focus(self.network, data_sets)
        return sampling.sample(self._states_for, self.structure, data_sets, size, seed, self._model)

    def sample_given(
        self, data: Observations, given: Mapping[Site, Array], size: int, seed: np.random.SeedSequence
    ) -> tuple[Traces, Array]:
        return sampling.sample_given(self, data, given, size, seed, self._model)

    def _states_for(self, data_sets: Sequence[Observations]) -> Callable[[Array], ProposalState]:
        """Encode some data once. The result begins an unweighted batch, given each execution's index among them."""
        encoding = CachedEncoding(self.network, data_sets)
        return partial(NetworkProposalState, self.network, self._numpy_for_threads, encoding, weighted=False)

    @cached_property
    def _numpy(self) -> NumpyNetwork:
        return NumpyNetwork(self.network)

    @cached_property
    def _numpy_for_threads(self) -> NumpyNetwork:
        return NumpyNetwork(self.network, BLOCK_FOR_THREADS)


class NetworkProposalState(RewindableState):
    """The network's `ProposalState` for one batch, in which execution i reads the observations `data_rows[i]`.

    Each draw comes from a defensive mixture: the prior p with probability ε, and the network's q otherwise. So

        log ratio = log p(x) - log((1 - ε) q(x) + ε p(x)),

    which never exceeds -log ε. ε is the defensive share of a trace divided among its draws. Draws that are not
    weighted come from q alone, and only those that are fixed get their log ratio.
    """

    def __init__(
        self, network: NetworkLayers, numpy: NumpyNetwork, encoding: CachedEncoding, data_rows: Array, weighted: bool
    ) -> None:
        super().__init__()
        self._numpy = numpy
        self._encoding = encoding
        self._data_rows = data_rows
        self._layers_for = cache(network.layers_for)
        self._series_index = network.encoder.series_index
        self._epsilon = network.architecture.defensive / max(1.0, network.draws_per_trace)
        self._widened_share = _WIDENED_SHARE / max(2.0, network.draws_per_trace)
        self._weighted = weighted
        if not weighted:
            self._epsilon, self._widened_share = 0.0, _ALMOST_ZERO
        self._states = StateTable(numpy.initial_states(int(data_rows[-1]) + 1), data_rows.copy())
        #: For each series, how many of its values each execution has passed.
        self._series_positions = [np.zeros(len(data_rows), dtype=np.int64) for _ in network.encoder.series]
        #: Each execution's summed log ratios at the tracked sites, and a view of the column of each such site.
        self._log_ratios = np.zeros((len(data_rows), min(len(network.sites), _TRACKED_SITES)))
        self._log_ratio_columns = dict(zip(network.sites.values(), self._log_ratios.T, strict=False))
        #: By the shape of a grouped array, the codes of each execution's latest draws in that shape.
        self._earlier = {
            site.shape: np.zeros((len(data_rows), layers.size, EARLIER_DRAWS), dtype=np.float32)
            for site, layers in network.sites.items()
            if layers.groups
        }
        #: For each depth of nested rejection loops, each execution's state and its `_history` when the loop began.
        self._marks: list[list[Array]] = []

    def propose(
        self, draws: Sequence[Events], rng: np.random.Generator, fixed: Sequence[FixedValues | None]
    ) -> list[Proposed]:
        """Propose from the network at the sites that it knows, and from the prior at the others."""
        known = [index for index, events in enumerate(draws) if self._layers_for(events.site)]
        proposed = {}
        if known:
            groups = [draws[index] for index in known]
            with _one_thread(sum(map(len, groups))):
                proposed = dict(zip(known, self._step(groups, rng, [fixed[index] for index in known]), strict=True))
        for index, events in enumerate(draws):
            if index not in proposed:
                values = fixed[index]
                proposed[index] = from_prior(events, rng, values)
                num_drawn = len(events) if values is None else int((~values.rows).sum())
                if num_drawn and 0 not in events.site.shape:
                    self.unknown_sites[events.site.label] += num_drawn
        return [proposed[index] for index in range(len(draws))]

    def note_output(self, events: Events) -> None:
        """Move the window on, if these events are values of a series."""
        series = self._series_index.get(events.site.label)
        if series is not None:
            self._series_positions[series][events.ids] += 1

    def look_ahead_features(self, events: Events) -> LookAheadFeatures:
        """What an output layer would read if these events were the next draws, and the tracked sites' log ratios."""
        with _one_thread(len(events)):
            unique, states, inputs = self._gather(self._layers_for(events.site), events)
            features = self._numpy.step(states, inputs, self._encoding)
        return LookAheadFeatures(unique.expand(features), self._log_ratios[events.ids])

    def fork(self, parents: Array, children: Array) -> None:
        for array in chain([self._states.rows], self._history, self._series_positions, *self._marks):
            array[children] = array[parents]

    def mark(self, ids: Array, depth: int) -> None:
        current = [self._states[ids], *(array[ids] for array in self._history)]
        if depth == len(self._marks):
            self._marks.append([np.zeros((len(self._data_rows), *rows.shape[1:]), rows.dtype) for rows in current])
        for marks, rows in zip(self._marks[depth], current, strict=True):
            marks[ids] = rows

    def rewind(self, ids: Array, depth: int) -> None:
        states, *history = self._marks[depth]
        self._states.put(ids, states[ids])
        for array, marks in zip(self._history, history, strict=True):
            array[ids] = marks[ids]

    @property
    def _history(self) -> list[Array]:
        """The arrays, besides the states, that hold something of each execution's draws so far."""
        return [self._log_ratios, *self._earlier.values()]

    def _step(
        self, groups: Sequence[Events], rng: np.random.Generator, given: Sequence[FixedValues | None]
    ) -> list[Proposed]:
        """Take one LSTM step for the draws at several known sites together, and then draw site by site."""
        site_layers = [layers for events in groups if (layers := self._layers_for(events.site))]
        site_uniques, site_states, site_inputs = zip(
            *map(partial(self._gather, replacing=True), site_layers, groups), strict=True
        )
        if len(groups) == 1:
            states, inputs = site_states[0], site_inputs[0]
        else:
            states, inputs = np.concatenate(site_states), StepInputs.concatenate(site_inputs)
        features = self._numpy.step(states, inputs, self._encoding)
        proposed, start = [], 0
        for layers, events, fixed, unique, num_rows in zip(
            site_layers, groups, given, site_uniques, map(len, site_states), strict=True
        ):
            rows = slice(start, start + num_rows)
            start += num_rows
            sample = self._draw(layers, features[rows], unique, events, fixed, rng)
            log_ratio = -sample.log_q_over_p
            if self._weighted:
                log_ratio = -np.logaddexp(math.log1p(-self._epsilon) - log_ratio, math.log(self._epsilon))
            proposed.append(Proposed(sample.values, log_ratio))
            if (column := self._log_ratio_columns.get(layers)) is not None:
                column[events.ids] += log_ratio
            self._feed_values(layers, states[rows], unique, events, sample)
        return proposed

    def _gather(
        self, layers: SiteLayers | None, events: Events, replacing: bool = False
    ) -> tuple["UniqueRows", Array, StepInputs]:
        """Find the unique draws among these, and give the state and the step's inputs for each.

        The states may be changed. A caller that is `replacing` them with `put` may get them without a copy.
        """
        series_positions = [positions[events.ids] for positions in self._series_positions]
        prior_arrays = () if layers is None else events.dist.arrays
        unique = UniqueRows.find(self._states.rows[events.ids], (events.counts, *series_positions, *prior_arrays))
        rows = unique.representatives
        ids = events.ids[rows]
        if layers is None:
            embedded_priors = np.zeros((len(ids), self._numpy.hidden), dtype=np.float32)
        else:
            embedded_priors = self._numpy.embed_prior(layers, events.dist, rows)
        series_positions = [positions[rows] for positions in series_positions]
        inputs = StepInputs(embedded_priors, self._data_rows[ids], events.counts[rows], series_positions)
        return unique, self._states.to_replace(ids) if replacing else self._states[ids], inputs

    def _draw(
        self,
        layers: SiteLayers,
        features: Array,
        unique: "UniqueRows",
        events: Events,
        given: FixedValues | None,
        rng: np.random.Generator,
    ) -> HeadSample:
        """Draw a value for each event at one site, from the `features` of the unique rows."""
        prior = events.dist
        use_prior = rng.random(len(events)) < self._epsilon
        if layers.head is None:
            return HeadSample(*from_prior(events, rng, given), np.zeros((len(events), 0)))
        # A vector whose coordinates floats cannot hold is left to its prior.
        lost = prior.loses_parts() if prior.event_axes else None
        use_prior = use_prior if lost is None else use_prior | lost
        is_scored = self._weighted or given is not None
        settings = DrawSettings(use_prior, self._widened_share / layers.size, given, is_scored)
        try:
            if isinstance(layers.output_layer, AutoregressiveLayer):
                sample = self._draw_array(layers, layers.output_layer, unique.expand(features), events, settings, rng)
            else:
                outputs = self._numpy.head_outputs(layers, features)
                outputs = unique.expand(outputs.astype(np.float64) if is_scored else outputs)
                sample = layers.head.draw(outputs.reshape(-1, layers.head.num_outputs), prior, settings, rng)
        except FloatingPointError:
            raise InferenceError(f"The network's output at {events.site} is not finite. Train it again.") from None
        if lost is not None:
            sample.log_q_over_p[lost] = 0
            sample.codes[lost] = 0
        return sample

    def _draw_array(
        self,
        layers: SiteLayers,
        output_layer: AutoregressiveLayer,
        features: Array,
        events: Events,
        settings: DrawSettings,
        rng: np.random.Generator,
    ) -> HeadSample:
        """Draw an array for each event. Groups that go side by side take a few executions at a time."""
        samples, encoding, given, table = [], self._encoding, settings.given, layers.table
        block = max(1, _ELEMENTS_AT_ONCE // layers.size) if isinstance(output_layer, GroupedLayer) else len(events)
        for rows in (slice(start, start + block) for start in range(0, len(events), block)):
            ids, prior = events.ids[rows], events.dist if block >= len(events) else events.dist.take(rows)
            earlier = self._earlier[layers.site.shape][ids] if layers.groups else None
            part = settings._replace(
                use_prior=settings.use_prior[rows], given=given and FixedValues(given.rows[rows], given.values[rows])
            )
            with evaluating():
                local = table.local_features(prior, self._data_rows[ids], encoding.aligned, encoding.groups, earlier)
                samples.append(output_layer.draw(layers.array_features(features[rows]), local, prior, part, rng))
        return samples[0] if len(samples) == 1 else HeadSample(*map(np.concatenate, zip(*samples, strict=True)))

    def _feed_values(
        self, layers: SiteLayers, states: Array, unique: "UniqueRows", events: Events, sample: HeadSample
    ) -> None:
        """Feed the drawn values into the unique `states`. Executions that drew the same value keep sharing one."""
        if layers.groups is not None:
            earlier = self._earlier[layers.site.shape]
            earlier[events.ids] = with_latest(earlier[events.ids], sample.codes)
        rows, inverse = unique.split(sample.values)
        if not isinstance(unique.inverse, slice):
            states = states.take(unique.inverse[rows], axis=0)
        self._numpy.feed_values(layers, sample.values[rows], sample.codes[rows], events.counts[rows], states)
        self._states.put(events.ids, states, inverse)


def _one_thread(num_draws: int) -> AbstractContextManager[Any]:
    return one_numpy_thread if num_draws > _FEW_DRAWS else nullcontext()


class UniqueRows(NamedTuple):
    """Groups of equal rows, as `np.unique` gives them, though some equal rows may be left apart.

    Where looking for them would not pay, all rows are taken to differ, and both fields are slices that change nothing.
    """

    #: One row of each group.
    representatives: Array | slice = slice(None)
    #: The group of each row.
    inverse: Array | slice = slice(None)

    @classmethod
    def find(cls, keys: Array, arrays: Sequence[Array] = ()) -> "UniqueRows":
        """Group rows that agree in `keys`, which are integers and not negative, and in each of the `arrays`."""
        if len(keys) < _FEWEST_ROWS or (bound := int(keys.max()) + 1) > _MOST_ENTRIES_PER_KEY * len(keys):
            return cls()
        rows = np.arange(len(keys))
        row_by_key = np.empty(bound, dtype=np.int64)
        row_by_key[keys] = rows
        representatives = row_by_key[keys]
        if np.count_nonzero(representatives == rows) > _MOST_DISTINCT * len(keys):
            return cls()
        for array in arrays:
            equal = array == array.take(representatives, axis=0)
            if not equal.all():
                representatives = np.where(in_every_element(equal), representatives, rows)
        is_representative = representatives == rows
        return cls(np.flatnonzero(is_representative), (is_representative.cumsum() - 1)[representatives])

    def split(self, values: Array) -> "UniqueRows":
        """The finer groups once each row has drawn a value. Only rows that drew a single integer can stay together."""
        if isinstance(self.inverse, slice) or values.ndim > 1 or values.dtype.kind != "i":
            return UniqueRows()
        least, most = int(values.min()), int(values.max())
        if most - least > len(values):
            return UniqueRows()
        return UniqueRows.find(self.inverse * (most - least + 1) + (values - least))

    def expand(self, array: Array) -> Array:
        """Turn an array with an entry for each group into one with an entry for each row."""
        return array if isinstance(self.inverse, slice) else array.take(self.inverse, axis=0)


class StateTable:
    """The network's state for each execution, in a table whose rows executions may share.

    A row that is in use is never changed, so a fork copies only its number.
    """

    def __init__(self, table: Array, rows: Array) -> None:
        #: For each execution, its row of the table.
        self.rows = rows
        self._table = table
        self._used = len(table)

    def __getitem__(self, ids: Array) -> Array:
        """A copy of the states of these executions."""
        return self._table.take(self.rows[ids], axis=0)

    def to_replace(self, ids: Array) -> Array:
        """The states of executions that are about to get new ones: the table itself if it has just those, in order."""
        is_whole = len(ids) == len(self.rows) == len(self._table) and (self.rows[ids] == np.arange(len(ids))).all()
        return self._table if is_whole else self[ids]

    def put(self, ids: Array, states: Array, inverse: Array | slice = slice(None)) -> None:
        """Give execution `ids[i]` the state `states[inverse][i]`. The array is kept, and must not be changed."""
        if len(ids) == len(self.rows):
            self._table, self._used = states, 0
        else:
            if self._used + len(states) > len(self._table):
                self._make_room(ids, len(states))
            self._table[self._used : self._used + len(states)] = states
        self.rows[ids] = np.arange(self._used, self._used + len(states))[inverse]
        self._used += len(states)

    def _make_room(self, leaving: Array, room: int) -> None:
        """Copy the rows that executions other than `leaving` use into a new table, with at least `room` to spare."""
        staying = np.ones(len(self.rows), dtype=bool)
        staying[leaving] = False
        kept, self.rows[staying] = np.unique(self.rows[staying], return_inverse=True)
        table = np.empty((len(self.rows) + len(kept) + room, self._table.shape[1]), self._table.dtype)
        self._table.take(kept, axis=0, out=table[: len(kept)])
        self._table, self._used = table, len(kept)
