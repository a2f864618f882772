"""Match data to the events of a batch, and score them."""

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.distributions.base import LARGEST_COUNT
from pyprob_like.errors import InferenceError
from pyprob_like.execution import Batch, Counters, Events
from pyprob_like.inference.script import Constraints
from pyprob_like.inference.tally import Obstacle, Output, Tally
from pyprob_like.traces import OBSERVE, Observations, Site


class NoLikelihood(InferenceError):
    """Data were given for a real output that has no noise."""


class Conditioner:
    """Gives each `observe`, and each `sample` whose name has data, its datum and, if it `scores`, its likelihood."""

    def __init__(self, observations: Observations, size: int, scores: bool = True) -> None:
        self._observations, self._scores = observations, scores
        self._tally = Tally()
        #: By name and execution: how often it was reached, how many of its values were used, and how many did not fit.
        self._turns, self._used, self._misfits = Counters(size), Counters(size), Counters(size)
        #: Which executions have emitted a value that the data have no place for.
        self.misfit = np.zeros(size, dtype=bool)

    def covers(self, site: Site) -> bool:
        return site.is_output(self._observations.given)

    def has_data(self, events: Events) -> Array | bool:
        """Which events take a value from the observations, even a missing one, or have one written into them."""
        name = events.site.label
        if name in self._observations:
            return self.covers(events.site) and self._observations[name] is not None
        if events.site.kind != OBSERVE or events.values is None:
            return False
        return np.logical_not(np.isnan(events.values).reshape(len(events), -1).all(axis=1))

    def repeats_data(self, site: Site) -> bool:
        """Whether the values at this site are just the data, and so not worth keeping for every trace."""
        datum = self._observations.get(site.label)
        return site.kind == OBSERVE and (site.label not in self._tally.drawn if datum is None else datum.complete)

    def answer(self, batch: Batch, events: Events, script: Constraints | None = None) -> tuple[Array, Array]:
        """The values, and Σ log p(y) over the elements y that are not missing: shapes (n, *shape) and (n,).

        A missing element is drawn given the others, which integrates it out, unless the `script` has it.
        """
        site, (data, turns) = events.site, self._data(events)
        missing, log_likelihood = np.isnan(data), np.zeros(len(events))
        has_gaps = np.count_nonzero(missing) > 0
        if self._scores and not (has_gaps and missing.all()):
            if not events.dist.has_likelihood:
                raise NoLikelihood(
                    f"The output at {site} is an Exact real number, so its data have no likelihood and no weight can "
                    'be computed. Train a network, and take its own draws with the method "auto" or "proposal". Or '
                    "give Exact a tolerance; or, if the output is a count, an integer type."
                )
            log_probs = events.dist.log_present(data) if has_gaps else events.dist.log_prob(data)
            log_likelihood = self._score(events, data, log_probs, turns)
        if has_gaps:
            self._tally.drawn.add(site.label)
            drawn, given = events.dist.complete(data, batch.rng), None if script is None else script.given(events)
            data = np.where(missing, drawn if given is None else given.over(drawn), data)
        batch.stop_impossible(events, log_likelihood)
        if events.dist.discrete:
            data = np.clip(data, -LARGEST_COUNT, LARGEST_COUNT).astype(np.int64)
        return data, log_likelihood

    def _score(self, events: Events, data: Array, log_probs: Array, turns: Array) -> Array:
        """The sums of `log_probs`, which have a term for each element or for each vector."""
        site = events.site
        log_likelihood = log_probs
        if log_probs.ndim > 1:
            with np.errstate(invalid="ignore"):
                log_likelihood = log_probs.reshape(len(events), -1).sum(axis=1)
        if np.count_nonzero(np.isfinite(log_likelihood)) == len(events):
            return log_likelihood
        if not (log_probs < np.inf).all():
            raise InferenceError(
                f"The density at {site} is infinite for the datum {data[~(log_probs < np.inf)][0]}, which lies on the "
                f"edge of the support of {site.family}. Model how the data were rounded or cut off."
            )
        if (rows := np.flatnonzero(log_likelihood == -np.inf)).size:
            row = rows[events.steps[rows].argmax()]
            value = np.ravel(np.asarray(data[row])[log_probs[row] == -np.inf])[0]
            self._tally.rule_out(len(rows), Obstacle(int(events.steps[row]), site.label, int(turns[row]), float(value)))
            self._tally.refusing.add(site.family)
        return log_likelihood

    def fits(self) -> Array:
        """Which executions have so far emitted exactly the number and shapes of the values given."""
        fits = ~self.misfit
        for name, datum in self._observations.items():
            if datum is not None:
                fits &= self._used[name] == len(datum)
        return fits

    def fork(self, parents: Array, children: Array) -> None:
        for counters in (self._turns, self._used, self._misfits):
            counters.fork(parents, children)
        self.misfit[children] = self.misfit[parents]

    def finish(self, finished: Array) -> tuple[Array, Tally]:
        """Which executions emitted exactly the number and shapes of the values given, and an account of all."""
        tally, fits = self._tally, finished.copy()
        for name, datum in self._observations.items():
            if datum is not None:
                matches = (self._used[name] == len(datum)) & (self._misfits[name] == 0) & finished
                tally.fitting[name] = int(matches.sum())
                fits &= matches
        for name, output in tally.outputs.items():
            output.turns.update(np.unique(self._turns[name][finished]).tolist())
        tally.fit_all = int(fits.sum())
        return fits, tally

    def _data(self, events: Events) -> tuple[Array, Array]:
        """The data for these events, and how often each execution has reached their name before."""
        site, ids = events.site, events.ids
        name = site.label
        if name not in self._tally.outputs:
            self._tally.outputs[name] = Output()
        self._tally.outputs[name].shapes.add(site.shape)
        turns = self._turns.advance(name, ids)
        if self._observations.get(name) is not None:
            data, fits, used = self._observations.select(name, site.shape, turns, ids)
            self._used[name][ids] += used
            if np.count_nonzero(fits) < len(fits):
                self._misfits[name][ids] += ~fits
                self.misfit[ids] |= ~fits
            return data, turns
        if name not in self._observations:
            if events.values is not None:
                self._tally.written.add(name)
                return events.values, turns
            self._tally.without_data.add(name)
        return np.full((len(events), *site.shape), np.nan), turns
