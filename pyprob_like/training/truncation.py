"""The truncated prior from which a round of `focus` simulates, and the simulation of its draws.

Let r(x) = q(x | data) / p(x), for a network's posterior q and the prior p. The truncated prior is proportional to

    p(x) min(1, r(x) / τ),

where q has only a small share of its mass at r < τ. Wherever the posterior is, that is the prior times a constant, so
the plain loss still gives the right posterior (Deistler et al., 2022). It follows every mode and ridge of q. Its edge
is soft, which lets it be drawn exactly by rejection: from p with the chance min(1, r / τ), or, when the region is
small, from q with the chance min(1, τ / r).
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import torch

from pyprob_like.arrays import Array
from pyprob_like.errors import InferenceError
from pyprob_like.execution import Batch, Events, Simulated, Simulator, answer_from_prior, simulate_batch
from pyprob_like.inference import Proposal, Target
from pyprob_like.inference.constraints import Constraints
from pyprob_like.inference.methods.simulator_comparison import one_run
from pyprob_like.nn import Network
from pyprob_like.nn.scoring import ConditioningData, log_ratios
from pyprob_like.parallel import Runner, child_seed
from pyprob_like.traces import SAMPLE, Observations, Structure, Traces
from pyprob_like.traces.comparison import ACROSS_PROCESSORS, same_arrays

#: The share of the posterior's mass that lies beyond the edge. Drawing by rejection takes up to its inverse in tries.
_LEFT_OUT = 0.002
#: Candidates are made so many at a time, and scored so many at a time.
_BATCH, _SCORING_BATCH = 20_000, 2500
#: No more seconds may go into an execution as far as its last controlled draw, unless the priors are constants.
_MOST_SECONDS_FOR_DRAWS = 0.02


@dataclass(frozen=True)
class Candidates:
    """A source of traces that have a simulator's draws and have not paid for its outputs.

    If the priors are constants, it takes no execution. Otherwise each is stopped at its last controlled draw.
    """

    target: Target
    runner: Runner
    structure: Structure
    #: The data as a network reads them, with any that are written into the simulator.
    data: Observations

    def require_cheap(self, network: Proposal) -> None:
        """Raise unless draws can be made without the simulator's real work."""
        if self.structure.draws:
            return
        can_stop = self.structure.stops and self.target.model.can_stop_early
        runs = [one_run(self.target, network, self.structure.stops) for _ in range(2 if can_stop else 0)]
        if not runs or any(run is None or run.has_marked_loop for run in runs):
            problem = "they are not known until it ends, or lie in a marked rejection loop"
        elif min(run.seconds for run in runs if run) > _MOST_SECONDS_FOR_DRAWS:
            problem = "it does slow work before the last of them"
        else:
            return
        raise InferenceError(
            f"focus must choose the controlled draws of {self.target.model.name} before it pays for a run, and "
            f"{problem}. Draw the parameters first, and mark later draws with control=False. Or use train."
        )

    def draw(self, network: Network | None, seed: np.random.SeedSequence, size: int = _BATCH) -> Traces:
        """Draw from the network's posterior, or with None from the prior. The traces have their priors."""
        if not self.structure.draws:
            job = self.target.job(partial(_stopped_executions, network and network.frozen(), self.structure.stops))
            batches = self.runner.map(job, size, seed, min(_SCORING_BATCH, self.target.model.limits.batch))
            return Traces.concatenate([traces for traces, _ in batches])
        if network is None:
            return self.structure.with_priors(self.structure.sample_prior(size, np.random.default_rng(seed)))
        (traces,) = network.frozen().sample_alone([self.data], size, seed)
        return self.structure.with_priors(traces)


def _stopped_executions(
    proposal: Proposal | None, stops: dict[str, int], target: Target, size: int, rng: np.random.Generator
) -> Traces:
    traces = target.unscored(stops).generate(size, proposal=proposal, seed=rng, keep="accepted")
    return Traces.take(traces, np.flatnonzero(traces.finished))


@dataclass(frozen=True)
class TruncatedPrior:
    """The prior, cut down to where a network puts the posterior of some data."""

    network: Network
    data: Observations
    #: log τ.
    log_threshold: float

    @classmethod
    def fit(cls, network: Network, candidates: Candidates, seed: np.random.SeedSequence) -> Self:
        """Find the threshold from draws of the network's posterior."""
        data = candidates.data
        return cls(network, data, float(np.quantile(_log_r(network, data, candidates.draw(network, seed)), _LEFT_OUT)))

    def draw(self, candidates: Candidates, size: int, seed: np.random.SeedSequence) -> Traces:
        """Draw `size` traces that have their controlled draws, by rejection."""
        starts_from_posterior = self.log_threshold > 0
        accepted, rng = list[Traces](), np.random.default_rng(child_seed(seed, 0))
        while sum(map(len, accepted)) < size:
            traces = candidates.draw(
                self.network if starts_from_posterior else None, child_seed(seed, 1 + len(accepted))
            )
            excess = _log_r(self.network, self.data, traces) - self.log_threshold
            accepted.append(
                traces.take(
                    np.flatnonzero(np.log(rng.random(len(traces))) < (-excess if starts_from_posterior else excess))
                )
            )
        return Traces.concatenate(accepted).take(np.arange(size))

    def share_left_out(self, draws: Traces) -> float:
        """The mean of 1 - min(1, r / τ) over some draws: the share of their distribution that this prior leaves out."""
        return float(-np.expm1(np.minimum(0, _log_r(self.network, self.data, draws) - self.log_threshold)).mean())


@torch.no_grad()
def _log_r(network: Network, data: Observations, traces: Traces) -> Array:
    """log q(draws | data) - log p(draws) for each trace."""
    if not len(traces):
        raise InferenceError("No execution got as far as its last controlled draw, given these data.")
    parts = [
        -log_ratios(network, part, data=ConditioningData([data], np.zeros(len(part), dtype=np.int64))).numpy()
        for part in traces.split(_SCORING_BATCH)
    ]
    if np.isnan(log_r := np.concatenate(parts).astype(np.float64)).any():
        raise InferenceError("The network's output for these data is not finite. Train it again.")
    return log_r


def simulate_draws(
    chosen: Traces, design: Observations, model: Simulator, size: int, rng: np.random.Generator
) -> Simulated:
    """Run with the `chosen` draws and the covariates of a `design`, and draw all else. With those, this is a `Job`."""
    constraints = Constraints(chosen)

    def answer(batch: Batch, events: Events) -> Array:
        drawn = answer_from_prior(batch, events)
        if events.site.kind != SAMPLE or events.site not in chosen.columns or chosen.columns[events.site].prior is None:
            return drawn
        if (fixed := constraints.values_for(events)) is None:
            return drawn
        _require_same_priors(events, constraints, model)
        return fixed.over(drawn)

    return simulate_batch(model, size, rng, design, answer)


def _require_same_priors(events: Events, constraints: Constraints, model: Simulator) -> None:
    """A value that was chosen under one prior would be no draw of another."""
    rows, is_chosen = constraints.find(events.site, events.ids, events.counts)
    prior = constraints.traces.columns[events.site].prior
    assert prior is not None
    pairs = zip(prior.take(rows[is_chosen]).given, events.dist.take(np.flatnonzero(is_chosen)).given, strict=True)
    if not all(same_arrays(before, now, ACROSS_PROCESSORS) for before, now in pairs):
        raise InferenceError(
            f"The prior at {events.site} of {model.name} is not the one under which its value was chosen. It has "
            "changed since the network was trained, or depends on an output, or on randomness that bypasses sample. "
            "For focus, a prior may depend only on earlier draws."
        )
