"""Match data to the events of a batch, and score them."""

from collections import defaultdict

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.distributions.base import LARGEST_COUNT
from pyprob_like.errors import InferenceError
from pyprob_like.execution import Batch, Events
from pyprob_like.inference.tally import Output, Tally
from pyprob_like.traces import OBSERVE, SAMPLE, Observations, Site


class Conditioner:
    """Gives each `observe`, and each `sample` whose name has data, its datum and its log likelihood."""

    def __init__(self, observations: Observations, size: int) -> None:
        self._observations = observations
        self._tally = Tally()
        #: By name and execution: how often it was reached, how many of its values were used, and any misfit.
        self._turns: dict[str, Array] = defaultdict(lambda: np.zeros(size, dtype=np.int64))
        self._used: dict[str, Array] = defaultdict(lambda: np.zeros(size, dtype=np.int64))
        self._misfit: dict[str, Array] = defaultdict(lambda: np.zeros(size, dtype=bool))
        self._drawn: set[str] = set()

    def covers(self, site: Site) -> bool:
        return site.kind == OBSERVE or (site.kind == SAMPLE and self._observations.get(site.label) is not None)

    def repeats_data(self, site: Site) -> bool:
        """Whether the values at this site are just the data, and so not worth keeping for every trace."""
        datum = self._observations.get(site.label)
        return site.kind == OBSERVE and (site.label not in self._drawn if datum is None else datum.complete)

    def answer(self, batch: Batch, events: Events) -> tuple[Array, Array]:
        """The values, and Σ log p(y) over the elements y that are not missing: shapes (n, *shape) and (n,).

        A missing element is drawn from its distribution, which integrates it out.
        """
        site, data = events.site, self._data(events)
        missing = np.isnan(data)
        log_probs = events.dist.log_prob(data)
        if missing.any():
            self._drawn.add(site.label)
            data, log_probs = np.where(missing, events.dist.draw(batch.rng), data), np.where(missing, 0.0, log_probs)
        if not (log_probs < np.inf).all():
            raise InferenceError(
                f"The density at {site} is infinite for the datum {data[~(log_probs < np.inf)][0]}, which lies on the "
                f"edge of the support of {site.family}. Model how the data were rounded or cut off."
            )
        log_likelihood = log_probs.reshape(len(events), -1).sum(axis=1)
        if (impossible := log_probs == -np.inf).any():
            self._tally.impossible[site.label] += int(np.count_nonzero(log_likelihood == -np.inf))
            # The last, because the executions that get furthest meet the datum that none can pass.
            self._tally.last_impossible[site.label] = float(data[impossible][-1])
        batch.stop_impossible(events, log_likelihood)
        if events.dist.discrete:
            data = np.clip(data, -LARGEST_COUNT, LARGEST_COUNT).astype(np.int64)
        return data, log_likelihood

    def finish(self, finished: Array) -> tuple[Array, Tally]:
        """Which executions emitted exactly the number and shapes of the values given, and an account of all."""
        tally, fits = self._tally, finished.copy()
        for name, datum in self._observations.items():
            if datum is not None:
                matches = (self._used[name] == len(datum)) & ~self._misfit[name] & finished
                tally.fitting[name] = int(matches.sum())
                fits &= matches
        for name, output in tally.outputs.items():
            output.turns.update(np.unique(self._turns[name][finished]).tolist())
        tally.fit_all = int(fits.sum())
        return fits, tally

    def _data(self, events: Events) -> Array:
        site, ids = events.site, events.ids
        name = site.label
        self._tally.outputs.setdefault(name, Output()).shapes.add(site.shape)
        turns = self._turns[name][ids]
        self._turns[name][ids] = turns + 1
        datum = self._observations.get(name)
        if datum is not None:
            data, fits, used = datum.select(site.shape, turns)
            self._used[name][ids] += used
            self._misfit[name][ids] |= ~fits
            return data
        if name not in self._observations:
            if events.values is not None:
                self._tally.written.add(name)
                return events.values
            self._tally.without_data.add(name)
        return np.full((len(events), *site.shape), np.nan)
