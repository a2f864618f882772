"""Whether to believe a posterior, and why not."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from pyprob_like.inference.weights import Weights

#: Below this, the Monte Carlo error of a mean exceeds a tenth of the posterior's standard deviation.
LEAST_ESS = 100
LARGEST_PARETO_K = 0.7
_LEVEL_WITHIN = 10


@dataclass(frozen=True)
class Diagnostics:
    """How a posterior was made and how well that went. Resampling its traces changes none of this."""

    method: str
    num_samples: int
    ess: float
    log_evidence: float
    pareto_k: float
    #: Each reason not to trust it, as a phrase. It is reliable if there are none.
    concerns: tuple[str, ...] = ()
    failures: int = 0
    #: Draws that came from the prior because the network had never seen their site, by name.
    unknown_sites: dict[str, int] = field(default_factory=dict)
    seed: int | None = None

    @classmethod
    def of_importance_sampling(
        cls, method: str, weights: Weights, failures: int, unknown_sites: dict[str, int], seed: int
    ) -> Self:
        n, k = len(weights.log), weights.pareto_k()
        concerns = []
        if weights.ess < LEAST_ESS - 1e-6:
            concerns.append(f"its effective sample size is {weights.ess:.1f} of {n:,}, and {LEAST_ESS} are needed")
        # A smaller sample supports only a lighter tail (Vehtari et al., 2024).
        threshold = min(LARGEST_PARETO_K, 1 - 1 / math.log10(max(n, LEAST_ESS)))
        # k has no scale, so it can be large for a ripple on weights that are all but equal.
        largest = weights.normalised.max()
        level = largest < min(0.01, _LEVEL_WITHIN / np.count_nonzero(weights.normalised))
        if k > threshold and not level:
            concerns.append(f"its weights have a heavy tail (Pareto k is {k:.2f}, above {threshold:.2f})")
        return cls(method, n, weights.ess, weights.log_mean, k, tuple(concerns), failures, unknown_sites, seed)

    @property
    def verdict(self) -> str:
        """One or two plain sentences."""
        if not self.concerns:
            return "The posterior is reliable."
        advice = (
            "Train a network, or draw more samples."
            if self.method == "lw"
            else "Check that the simulator can produce such data, train for longer, or draw more samples."
        )
        return f"The posterior is not reliable: {', and '.join(self.concerns)}. {advice}"
