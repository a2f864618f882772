"""Compare models by the evidence that each has for the same data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pyprob_like.errors import ArgumentError, warn
from pyprob_like.inference import Posterior
from pyprob_like.text import listed, printable, suggest, table
from pyprob_like.traces.observations import Observations


@dataclass(frozen=True, repr=False)
class ModelComparison:
    """What `compare` returns. It prints as a table, and each mapping has the models in order of their evidence.

    Attributes:
        log_evidences: The log of each model's estimate of p(data).
        errors: The Monte Carlo standard error of each of those.
        unreliable: The models whose posteriors are not reliable. Their evidence may be too low by far more than its
            error.

    Example:
        >>> comparison = pp.ModelComparison({"curve": -3.0, "line": -5.0}, {"curve": 0.03, "line": 0.04})
        >>> comparison.best, comparison.log_bayes_factor("curve", "line")
        ('curve', (2.0, 0.05))
    """

    log_evidences: dict[str, float]
    errors: dict[str, float]
    unreliable: tuple[str, ...] = ()

    @property
    def best(self) -> str:
        """The model with the highest estimate of its evidence."""
        return max(self.log_evidences, key=lambda label: self.log_evidences[label])

    @property
    def probabilities(self) -> dict[str, float]:
        """Each model's posterior probability, if one of them is true and all were equally probable before."""
        shares = special.softmax(list(self.log_evidences.values()))
        return dict(zip(self.log_evidences, shares.tolist(), strict=True))

    def log_bayes_factor(self, first: str, second: str) -> tuple[float, float]:
        """Return log p(data | first) - log p(data | second), and its Monte Carlo standard error.

        Example:
            >>> pp.ModelComparison({"a": -1.0, "b": -4.0}, {"a": 0.0, "b": 0.1}).log_bayes_factor("b", "a")
            (-3.0, 0.1)
        """
        for label in (first, second):
            if label not in self.errors:
                raise ArgumentError(f"No model has the label {label!r}.{suggest(str(label), self.errors)}")
        error = 0.0 if first == second else math.hypot(self.errors[first], self.errors[second])
        return self.log_evidences[first] - self.log_evidences[second], error

    def to_dict(self) -> dict[str, Any]:
        """Return the table as plain values, with each model's Bayes factor against the best.

        Example:
            >>> pp.ModelComparison({"a": -1.0, "b": -4.0}, {"a": 0.0, "b": 0.1}).to_dict()["models"]["b"]["reliable"]
            True
        """
        models = {}
        for label, probability in self.probabilities.items():
            log_factor, error = self.log_bayes_factor(label, self.best)
            models[label] = {
                "log_evidence": self.log_evidences[label],
                "log_evidence_error": self.errors[label],
                "log_bayes_factor": log_factor,
                "log_bayes_factor_error": error,
                "probability": probability,
                "reliable": label not in self.unreliable,
            }
        return {"best": self.best, "models": models}

    def __repr__(self) -> str:
        rows = [["", "log evidence", "MCSE", "log Bayes factor", "MCSE", "probability"]]
        for label, model in self.to_dict()["models"].items():
            rows.append([printable(label), *(f"{figure:.3f}" for figure in list(model.values())[:5])])
        return f"{table(rows)}\n\n{self._verdict()}"

    def _verdict(self) -> str:
        if self.unreliable:
            return _unreliable_text(self.unreliable)
        best, runner_up, *_ = sorted(self.log_evidences, key=lambda label: -self.log_evidences[label])
        log_factor, error = self.log_bayes_factor(best, runner_up)
        if log_factor <= 3 * error:
            return f"Between {best!r} and {runner_up!r} the difference is within three Monte Carlo errors."
        times = f"{math.exp(log_factor):,.{2 if log_factor < 2 else 0}f}" if log_factor < 13 else f"e^{log_factor:.0f}"
        return f"The data are {times} times as probable under {best!r} as under {runner_up!r}."


def compare(posteriors: Mapping[str, Posterior]) -> ModelComparison:
    """Compare models by their Bayes factors, from a posterior of each for the same data.

    The evidence is the likelihood averaged over the prior, so a wider prior lowers it even where the posterior hardly
    changes. Compare only models whose priors you believe.

    Args:
        posteriors: Two or more posteriors, by a label for the model. Each must have an evidence, which the methods
            "mh" and "proposal" do not give.

    Returns:
        A `ModelComparison`. A warning names any posterior that is not reliable.

    Example:
        >>> def effect():
        ...     pp.observe(Normal(pp.sample(Normal(0, 3), name="mu"), 1), name="y")
        >>> def no_effect():
        ...     pp.observe(Normal(0, 1), name="y")
        >>> models = {"effect": effect, "no effect": no_effect}
        >>> pp.compare({label: pp.infer(model, {"y": 3}, seed=0) for label, model in models.items()}).best
        'effect'
    """
    if not isinstance(posteriors, Mapping) or len(posteriors) < 2:
        raise ArgumentError("compare takes two or more posteriors by label, as in {'line': first, 'curve': second}.")
    for label, posterior in posteriors.items():
        if not isinstance(label, str) or not isinstance(posterior, Posterior):
            raise ArgumentError(f"compare maps text to posteriors, and got {label!r}: {posterior!r:.60}.")
        if math.isnan(posterior.log_evidence):
            raise ArgumentError(
                f"The posterior {label!r} has no evidence, because it is from the method "
                f'{posterior.diagnostics.method!r}. With a likelihood, every method but "mh" and "proposal" gives one.'
            )
    _require_same_data(posteriors)
    ranked = dict(sorted(posteriors.items(), key=lambda labelled: -labelled[1].log_evidence))
    if unreliable := tuple(label for label, posterior in ranked.items() if not posterior.reliable):
        warn(_unreliable_text(unreliable))
    return ModelComparison(
        {label: posterior.log_evidence for label, posterior in ranked.items()},
        {label: posterior.log_evidence_error for label, posterior in ranked.items()},
        unreliable,
    )


def _require_same_data(posteriors: Mapping[str, Posterior]) -> None:
    """Raise unless all posteriors are for the same numbers, however those are arranged in arrays and loops."""
    (first_label, first), *others = ((label, _numbers(posterior)) for label, posterior in posteriors.items())
    for label, numbers in others:
        names = sorted(first.keys() | numbers.keys())
        if differing := [name for name in names if first.get(name) != numbers.get(name)]:
            raise ArgumentError(
                f"The posteriors {first_label!r} and {label!r} have different data for {listed(map(repr, differing))}. "
                "A Bayes factor needs the same data, in the same units and under the same names."
            )


def _numbers(posterior: Posterior) -> dict[str, list[float]]:
    """The data that are not missing, in order, under each output that has some."""
    numbers = {}
    for name, observed in Observations(posterior.observations).items():
        if observed is None or name in posterior.covariates:
            continue
        parts = [np.ravel(part) for part in observed.items if part is not None]
        if present := [number for part in parts for number in part[~np.isnan(part)].tolist()]:
            numbers[name] = present
    return numbers


def _unreliable_text(labels: tuple[str, ...]) -> str:
    return (
        f"Do not trust this comparison: the posterior for {listed(map(repr, labels))} is not reliable, so its evidence "
        "may be too low by far more than its error."
    )
