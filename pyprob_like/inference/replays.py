"""Run a simulator along recorded draws: to predict its outputs, and to see whether it repeats itself."""

from dataclasses import dataclass, replace

import numpy as np

from pyprob_like.arrays import in_every_element
from pyprob_like.errors import InferenceError, ReplayError
from pyprob_like.execution import Batch, Simulator
from pyprob_like.inference.account import Account
from pyprob_like.inference.conditioning import Conditioner
from pyprob_like.inference.proposals.proposal import Prior
from pyprob_like.inference.script import Constraints, FixedValues
from pyprob_like.inference.weighing import Weigher
from pyprob_like.parallel import Runner, child_seed, supervise
from pyprob_like.traces import SAMPLE, Column, Observations, Traces
from pyprob_like.traces.columns import earlier
from pyprob_like.traces.tries import accepted_only

_FEW = 16


def predictions(
    model: Simulator, traces: Traces, data: Observations, seed: np.random.SeedSequence, exact: bool
) -> Traces:
    """The traces with a new draw of every output. If they are `exact`, all that they drew must be in them."""

    def work(runner: Runner) -> Traces:
        if exact and (where := hidden_randomness(model, traces.take(np.arange(min(_FEW, len(traces)))), data)):
            raise InferenceError(
                f"Predictions need all that the simulator drew, and it has randomness that bypasses sample, {where}."
            )
        parts = traces.split(runner.batch_size(len(traces)))
        return Traces.concatenate(
            list(runner.each([(_Prediction(part, data, exact), len(part)) for part in parts], child_seed(seed, 1)))
        )

    return supervise(model, 1, work)


def hidden_randomness(model: Simulator, traces: Traces, data: Observations) -> str:
    """Where two executions with the draws of one of these traces differ, as "at observe 'y'". Empty if none do.

    Each runs alone, so that shared state does not show.
    """
    rng = np.random.default_rng(0)
    for trace in traces.split(1):
        script = Constraints(_follow(model, trace, data, rng)[1])
        try:
            script.check(*_follow(model, script.traces, data, rng)[:2])
        except ReplayError as error:
            return error.where
    return ""


@dataclass(frozen=True)
class _Prediction:
    """A `Job`. The simulator goes on with the data, so an output that feeds back is predicted from the real past."""

    traces: Traces
    data: Observations
    exact: bool

    def __call__(self, model: Simulator, size: int, rng: np.random.Generator) -> Traces:
        _, whole, account = _follow(model, self.traces, self.data, rng)
        traces, outputs = accepted_only(whole), dict[str, list[Column]]()
        self._require_followed(traces)
        for site, column in traces.columns.items():
            if site.is_output(self.data.given):
                outputs.setdefault(site.label, []).append(column)
        for site, column in traces.columns.items():
            values = column.values
            if site.is_output(self.data.given) and column.prior is not None:
                # A missing value is a prediction already, and later ones have followed from it.
                missing = np.full(len(values), site.label in account.tally.drawn)
                if (datum := self.data.get(site.label)) is not None:
                    turns = earlier(outputs[site.label], [column])[0]
                    missing = in_every_element(np.isnan(datum.table(site.shape).select(turns)[0]))
                values = FixedValues(missing, values).over(column.prior.draw(rng))
            traces.columns[site] = replace(column, values=values, prior=None)
        return traces

    def _require_followed(self, again: Traces) -> None:
        for site in self.traces.columns | again.columns:
            ours, theirs = self.traces.columns.get(site), again.columns.get(site)
            same = ours is not None and theirs is not None and np.array_equal(ours.traces, theirs.traces)
            if site.kind == SAMPLE and not same and (self.exact or (site.control and theirs is None)):
                raise InferenceError(
                    f"The simulator {again.model} does not make the posterior's draws, at {site} ({site.family}). "
                    "Predict with the simulator as it was when the posterior was made."
                )


def _follow(
    model: Simulator, traces: Traces, data: Observations, rng: np.random.Generator
) -> tuple[Batch, Traces, Account]:
    with Batch(model, len(traces), rng) as batch:
        batch.run(weigher := Weigher(batch, Conditioner(data, batch.size, scores=False), Prior(), Constraints(traces)))
        model.audit_batch(batch, weigher.log_likelihood)
        return batch, *weigher.finish(whole=True)
