"""Whether to believe a posterior, and why not."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.inference.weights import Weights

#: Below this, the Monte Carlo error of a mean exceeds a tenth of the posterior's standard deviation.
LEAST_ESS = 100
LARGEST_PARETO_K = 0.7
LARGEST_R_HAT = 1.01
_LEVEL_WITHIN = 10

METHOD_NAMES = {
    "lw": "likelihood weighting",
    "is": "importance sampling",
    "smc": "sequential Monte Carlo",
    "mh": "Metropolis-Hastings",
    "proposal": "the network alone",
}
UNUSUAL = (
    "The data are unlike any that the network learned from. Check their units and their order, and that the simulator "
    "can produce such data."
)
_ADVICE = {
    "lw": "Train a network, or draw more samples.",
    "is": "Check that the simulator can produce such data, train for longer (or widen your own proposals), or draw "
    "more samples.",
    "smc": "Train a network, draw more samples, or make each population larger with Limits(batch=...).",
    "mh": "Raise the budget or the number of samples, or train a network.",
    "proposal": "For weights and an evidence, every output needs a noise distribution or a tolerance.",
}


@dataclass(frozen=True)
class Attempt:
    """A method that was tried."""

    method: str
    executions: int
    #: Why it was not good enough, as phrases. There are none if it was.
    concerns: tuple[str, ...]

    def __str__(self) -> str:
        verdict = ", and ".join(self.concerns) or "its diagnostics pass"
        return f"{METHOD_NAMES[self.method]}, {self.executions:,} executions: {verdict}"


@dataclass(frozen=True)
class Diagnostics:
    """How a posterior was made and how well that went. Resampling its traces changes no figure.

    A number that the method does not have is NaN.
    """

    method: str
    num_samples: int
    #: For SMC, that of the first draws. For MH, the least bulk ESS of any quantity.
    ess: float
    log_evidence: float = math.nan
    pareto_k: float = math.nan
    #: Each reason not to trust it, as a phrase. It is reliable if there are none.
    concerns: tuple[str, ...] = ()
    failures: int = 0
    #: Draws that came from the prior because the network had never seen their site, by name.
    unknown_sites: dict[str, int] = field(default_factory=dict)
    #: Whether the data are far from all that the network learned from. Weights allow for that, so it is no concern.
    unusual: bool = False
    seed: int | None = None
    #: Whether the traces have since been through `Posterior.resample`, and so are no longer chains.
    resampled: bool = field(default=False, compare=False)
    #: Every method that was tried, in order.
    attempts: tuple[Attempt, ...] = ()
    #: SMC: the most times that one population was resampled.
    resamplings: int = 0
    #: MH: the worst R-hat and tail ESS of any quantity; the steps of each chain after warm-up; and for each kind of
    #: move, the share that were accepted.
    r_hat: float = math.nan
    ess_tail: float = math.nan
    chains: int = 0
    steps: int = 0
    acceptance: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of_weights(cls, method: str, weights: Weights, founders: Array, target_ess: float | None = None) -> Self:
        """Judge the total weights of families, because descendants of one execution are no independent samples."""
        families = weights.by_family(founders)
        n, k, concerns = len(weights.log), families.pareto_k(), []
        if shortfall := ess_shortfall(families.ess, n, target_ess):
            collapsed = families.ess < weights.ess / 2
            concerns.append(
                f"its particles descend from few early ancestors, so {shortfall}" if collapsed else shortfall
            )
        # A smaller sample supports only a lighter tail (Vehtari et al., 2024).
        threshold = min(LARGEST_PARETO_K, 1 - 1 / math.log10(max(n, LEAST_ESS)))
        # k has no scale, so it can be large for a ripple on weights that are all but equal.
        largest = families.normalised.max()
        level = largest < min(0.01, _LEVEL_WITHIN / np.count_nonzero(families.normalised))
        if k > threshold and not level:
            concerns.append(f"its weights have a heavy tail (Pareto k is {k:.2f}, above {threshold:.2f})")
        return cls(method, n, families.ess, weights.log_mean, k, tuple(concerns))

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> Self:
        return cls(**tree | {"attempts": tuple(Attempt(**attempt) for attempt in tree["attempts"])})

    @property
    def approximate(self) -> bool:
        return self.method == "proposal"

    @property
    def history(self) -> str:
        """What was tried, a line for each method. Empty if there was only one."""
        lines = [f"  {number}. {attempt}" for number, attempt in enumerate(self.attempts, start=1)]
        return "\n".join(["Methods tried:", *lines]) if len(lines) > 1 else ""

    @property
    def verdict(self) -> str:
        """One or two plain sentences."""
        if not self.concerns:
            return "The posterior is reliable."
        return f"The posterior is not reliable: {', and '.join(self.concerns)}. {_ADVICE[self.method]}"


def ess_shortfall(ess: float, n: int, target: float | None, kind: str = "") -> str:
    """The concern about an effective sample size, if there is one."""
    needed = max(LEAST_ESS, target or 0)
    if ess >= needed - 1e-6:
        return ""
    return f"its {kind}effective sample size is {ess:,.1f} of {n:,}, and {needed:,.0f} are needed"
