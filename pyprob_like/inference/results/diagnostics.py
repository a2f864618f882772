"""Whether to believe a posterior, and why not.

Weights are judged by their effective sample size and Pareto k. Chains are judged by rank-normalised R-hat, and by bulk
and tail effective sample sizes (Vehtari et al., 2021).
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from pyprob_like.arrays import Array, stack_values
from pyprob_like.inference.checks import Check
from pyprob_like.inference.coordinates import VectorLayout
from pyprob_like.inference.weighted_traces import WeightedTraces
from pyprob_like.inference.weights import LEVEL_WITHIN, Weights, tail_error
from pyprob_like.traces import Observations

LARGEST_R_HAT = 1.01
#: Chains with fewer draws than this are not judged.
FEWEST_DRAWS = 8
#: An address is judged if this share of the draws has it. Whether it is there is judged through the other quantities.
_LEAST_PRESENCE = 0.1
#: Ranking is slow, so it is done for those whose chains differ most in mean or in spread.
_MOST_RANKED = 24

#: Below this, the Monte Carlo error of a mean exceeds a tenth of the posterior's standard deviation.
LEAST_ESS = 100
LARGEST_PARETO_K = 0.7

#: The concern that every approximate posterior has.
APPROXIMATE = "it is approximate, since no likelihood has checked the network's draws"
UNUSUAL = (
    "The data are unlike any that the network learned from. Check their units and their order, and that the simulator "
    "can produce such data."
)


class Convergence(NamedTuple):
    """The worst figures of any quantity, and the name of the one with that R-hat."""

    r_hat: float
    ess_bulk: float
    ess_tail: float
    worst: str

    def slowness(self) -> float:
        """About how many times as long the chains must run. R-hat² - 1 falls in inverse proportion to their length."""
        return (self.r_hat**2 - 1) / (LARGEST_R_HAT**2 - 1)


def judge_chains(traces: WeightedTraces, num_chains: int, observations: Observations) -> Convergence:
    """Judge every draw, tag and return value, the likelihood, and how often each site is reached.

    The traces are in the order of their steps, with one for each chain at each step.
    """
    from arviz_stats.base import array_stats

    if len(traces) < FEWEST_DRAWS * num_chains:
        return Convergence(math.nan, 1.0, 1.0, "")
    columns = {site: column for site, column in traces.columns.items() if column.values.dtype != object}
    layout = VectorLayout.of({site: column for site, column in columns.items() if column.values.size})
    table = layout.gather(columns, {site: column.values for site, column in columns.items()}, len(traces))
    others = _other_quantities(traces)
    table = np.column_stack([table, *others.values()])
    names = [name for name, values in others.items() for _ in range(values.shape[1])]

    def name(place: int) -> str:
        return repr(layout.label(place)) if place < layout.size else names[place - layout.size]

    present = np.isfinite(table)
    judged = present.mean(axis=0) >= _LEAST_PRESENCE
    with np.errstate(all="ignore"):
        low, high = np.where(present, table, np.inf).min(axis=0), np.where(present, table, -np.inf).max(axis=0)
        for site, column in traces.latents(observations).items():
            places = layout.places[site][:-1].ravel()
            if column.values.dtype.kind == "f" and (stuck := places[(judged & (low == high))[places]]).size:
                return Convergence(math.inf, 1.0, 1.0, name(stuck[0]))
        places = np.flatnonzero(judged & (low < high))
        if not len(places):
            return Convergence(1.0, len(traces), len(traces), "")
        table, present = (table[:, places] - low[places]) / (high - low)[places], present[:, places]
        table = np.where(present, table, np.where(present, table, 0).sum(axis=0) / present.sum(axis=0))
        chains = table.reshape(-1, num_chains, len(places)).T
        suspects = np.argsort(-np.maximum(_disagreement(chains), _disagreement(_folded(chains))))[:_MOST_RANKED]
        chains = np.ascontiguousarray(chains[suspects])
        # A single chain is judged by its halves.
        compared = (
            chains
            if num_chains > 1
            else np.concatenate(np.split(chains[..., chains.shape[2] % 2 :], 2, axis=2), axis=1)
        )
        r_hats = np.nan_to_num(array_stats.rhat(compared), nan=1.0, posinf=np.inf)
        bulk = np.nanmin(array_stats.ess(chains, method="bulk"))
        tail = np.nanmin(array_stats.ess(chains, method="tail", prob=(0.05, 0.95)))
    worst = name(places[suspects[r_hats.argmax()]])
    return Convergence(float(r_hats.max()), float(min(bulk, len(traces))), float(min(tail, len(traces))), worst)


def _other_quantities(traces: WeightedTraces) -> dict[str, Array]:
    """What is judged besides draws and tags, by the words for it. Each has a row for each trace."""
    quantities = {"the likelihood": traces.log_likelihood}
    for site, column in traces.columns.items():
        if np.ptp(iterations := np.bincount(column.traces, minlength=len(traces))):
            words = f"how often {site.label!r} is reached"
            quantities[words] = quantities.get(words, 0) + iterations
    returned = stack_values(list(traces.returned)) if traces.returned.dtype == object else traces.returned
    if returned.dtype != object and len(returned) == len(traces) and returned.size:
        quantities["the return value"] = returned
    return {words: values.reshape(len(traces), -1) for words, values in quantities.items()}


def _folded(chains: Array) -> Array:
    """Distances from the mean, in which chains that differ in spread differ in mean."""
    return np.abs(chains - chains.mean(axis=(1, 2), keepdims=True))


def _disagreement(chains: Array) -> Array:
    """For shape (quantities, chains, draws): the share of the variance that lies between halves of chains."""
    half = chains.shape[2] // 2
    means = np.concatenate([chains[..., :half].mean(axis=2), chains[..., half:].mean(axis=2)], axis=1)
    return np.nan_to_num(means.var(axis=1) / chains.var(axis=(1, 2)))


class MethodWords(Protocol):
    """What verdicts say of a method. Files hold only its name."""

    @property
    def title(self) -> str: ...

    @property
    def advice(self) -> str: ...


@dataclass(frozen=True)
class Attempt:
    """A method that was tried on a query, and the executions that it took."""

    method: str
    executions: int
    #: Why it was not good enough, as phrases. There are none if it was.
    concerns: tuple[str, ...]
    #: The method's name in a sentence.
    title: str = field(default="", compare=False, repr=False)

    def __str__(self) -> str:
        verdict = ", and ".join(self.concerns) or "its diagnostics pass"
        return f"{self.title or self.method}, {self.executions:,} executions: {verdict}"


@dataclass(frozen=True)
class Diagnostics:
    """How a posterior was made and how well that went. Resampling its traces changes no figure.

    A number that the method does not have is NaN.

    Attributes:
        method, num_samples, seed: How it was made.
        ess: The effective sample size. For SMC it is that of the first draws, and for MH the least of any quantity.
        log_evidence: The log of an unbiased estimate of p(data).
        log_evidence_error: Its Monte Carlo standard error.
        pareto_k: How heavy the tail of the weights is.
        concerns: Each reason not to trust it, as a phrase. It is reliable if there are none.
        failures: The executions that were discarded.
        runs: The runs of the simulator that it has cost. Checks for shared state, and executions that were stopped
            before their first output, do not count.
        interrupted: Whether Ctrl-C cut the query short.
        unknown_sites: By name, the draws that came from the prior because the network had never seen their site.
        unusual: Whether the data are far from all that the network learned from. Weights allow for that.
        attempts: Every method that was tried, in order.
        resamplings: For SMC, the most times that one population was resampled.
        r_hat, ess_tail: For chains, the worst R-hat and tail ESS of any quantity.
        chains, steps: The number of chains, and the steps of each after warm-up.
        acceptance: For each kind of move of the chains, the share that were accepted.
        divergences: For HMC, the trajectories after warm-up that diverged.
        checks: For an approximate posterior, each `Check` that stands in for its weights.

    Example:
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")
        >>> pp.infer(model, {"y": 2}, seed=0).diagnostics.verdict
        'The posterior is reliable.'
    """

    method: str
    num_samples: int
    ess: float
    log_evidence: float = math.nan
    pareto_k: float = math.nan
    concerns: tuple[str, ...] = ()
    failures: int = 0
    unknown_sites: dict[str, int] = field(default_factory=dict)
    unusual: bool = False
    seed: int | None = None
    #: Whether the traces have since been through `Posterior.resample`, and so are no longer chains.
    resampled: bool = field(default=False, compare=False)
    attempts: tuple[Attempt, ...] = ()
    resamplings: int = 0
    r_hat: float = math.nan
    ess_tail: float = math.nan
    chains: int = 0
    steps: int = 0
    acceptance: dict[str, float] = field(default_factory=dict)
    runs: int = 0
    interrupted: bool = False
    checks: tuple[Check, ...] = ()
    log_evidence_error: float = math.nan
    divergences: int = 0
    #: The method's name in a sentence, and its advice.
    title: str = field(default="", compare=False, repr=False)
    advice: str = field(default="", compare=False, repr=False)

    @classmethod
    def of_weights(cls, method: str, weights: Weights, eve_indices: Array, target_ess: float | None = None) -> Self:
        """Judge the total weights of families, because descendants of one execution are no independent samples."""
        families = weights.by_family(eve_indices)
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
        is_level = largest < min(0.01, LEVEL_WITHIN / np.count_nonzero(families.normalised))
        if k > threshold and not is_level:
            concerns.append(f"its weights have a heavy tail (Pareto k is {k:.2f}, above {threshold:.2f})")
        # For families this is the estimate of Chan and Lai (2013).
        variance = max(0.0, 1 / families.ess - 1 / n)
        error = math.hypot(math.sqrt(variance), tail_error(families.normalised, families.normalised, k))
        return cls(method, n, families.ess, weights.log_mean, k, tuple(concerns), log_evidence_error=error)

    @classmethod
    def of_chains(
        cls, method: str, convergence: Convergence, n: int, chains: int, steps: int, target_ess: float | None
    ) -> Self:
        """Judge n samples from some chains, by whether those agree and how many of the samples are effective."""
        r_hat, ess_bulk, ess_tail, worst = convergence
        concerns = []
        if math.isnan(r_hat):
            concerns.append("its chains are too short to judge")
        elif r_hat == math.inf:
            concerns.append(f"its chains never moved in {worst}")
        else:
            if r_hat >= LARGEST_R_HAT:
                concerns.append(f"its chains disagree on {worst} (R-hat is {r_hat:.3f}, above {LARGEST_R_HAT})")
            if shortfall := ess_shortfall(ess_bulk, n, target_ess) or ess_shortfall(ess_tail, n, None, "tail "):
                concerns.append(shortfall)
        if chains == 1:
            concerns.append("it has one chain, so nothing shows whether another would agree with it")
        figures: dict[str, Any] = {"r_hat": r_hat, "ess_tail": min(ess_tail, n), "chains": chains, "steps": steps}
        return cls(method, n, min(ess_bulk, n), concerns=tuple(concerns), **figures)

    def with_concern(self, concern: str) -> Self:
        return replace(self, concerns=(*self.concerns, concern))

    def with_checks(self, *checks: Check) -> Self:
        """These diagnostics with more checks, each in place of any of its name."""
        return replace(self, checks=tuple({check.name: check for check in (*self.checks, *checks)}.values()))

    def to_tree(self) -> dict[str, Any]:
        """The figures as plain data, without the words for the methods."""
        tree = asdict(self)
        del tree["title"], tree["advice"]
        for attempt in tree["attempts"]:
            del attempt["title"]
        return tree

    @classmethod
    def from_tree(cls, tree: dict[str, Any], methods: Mapping[str, MethodWords]) -> Self:
        """A method that is not among the known `methods` goes by its name, and has no advice."""
        titles = {name: method.title for name, method in methods.items()}
        attempts = tuple(Attempt(**attempt, title=titles.get(attempt["method"], "")) for attempt in tree["attempts"])
        name = tree["method"]
        advice = methods[name].advice if name in methods else ""
        parts = {"attempts": attempts, "checks": tuple(Check(**check) for check in tree["checks"])}
        return cls(**tree | parts | {"title": titles.get(name, name), "advice": advice})

    @property
    def approximate(self) -> bool:
        """Whether the samples are a proposal's own draws, or those of EP's fit, which no weights have corrected."""
        return self.method in ("proposal", "ep")

    @property
    def passed_checks(self) -> bool | None:
        """Whether an approximate posterior passed its checks. None if none failed, but its coverage is unknown."""
        if any(check.passed is False for check in self.checks):
            return False
        return any(check.name == "coverage" and check.passed for check in self.checks) or None

    @property
    def history(self) -> str:
        """What was tried, a line for each method. Empty if there was only one."""
        lines = [f"  {number}. {attempt}" for number, attempt in enumerate(self.attempts, start=1)]
        return "\n".join(["Methods tried:", *lines]) if len(lines) > 1 else ""

    @property
    def verdict(self) -> str:
        """Whether to trust the posterior, and if not, why not and what to do."""
        if not self.concerns:
            return "The posterior is reliable."
        if not self.approximate or self.passed_checks is None:
            return f"The posterior is not reliable: {', and '.join(self.concerns)}. {self.advice}".rstrip()
        failed = [check for check in self.checks if check.passed is False]
        sentences = [f"It failed its check of {check.name}: {check.finding}." for check in failed]
        sentences += dict.fromkeys(check.advice for check in failed)
        unchecked = [
            f"{check.name} was not checked, as {check.finding}" for check in self.checks if check.passed is None
        ]
        if caveats := [*(concern for concern in self.concerns if concern != APPROXIMATE), *unchecked]:
            sentences.append(f"Note that {', and '.join(caveats)}.")
        opening = "is not reliable, and is approximate." if failed else "is approximate, and passed its checks."
        return " ".join(["The posterior", opening, *sentences])


def ess_shortfall(ess: float, n: int, target: float | None, kind: str = "") -> str:
    """The concern about an effective sample size, if there is one."""
    needed = max(LEAST_ESS, target or 0)
    if ess >= needed - 1e-6:
        return ""
    return f"its {kind}effective sample size is {ess:,.1f} of {n:,}, and {needed:,.0f} are needed"
