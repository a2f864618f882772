"""What `refine` reports."""

from dataclasses import dataclass

from pyprob_like.text import table


@dataclass(frozen=True)
class Refinement:
    """How well importance sampling did before and after `refine`. A run that has not finished has NaN for after.

    Attributes:
        steps: The gradient steps that were taken.
        num_observations: How many observations were learned from.
        held_out: How many were held out to judge the result. If none were, it is judged on those it learned from.
        skipped: How often an observation was passed over in a step, because all its weights were zero.
        ess_share_before, ess_share_after: The median share of effective samples.
        log_evidence_before, log_evidence_after: The mean over the observations that had some weight both times.

    Example:
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")
        >>> report = pp.refine(model, None, [{"y": 3}, {"y": 4}], steps=2, seed=0).refinement
        >>> report.steps, report.num_observations
        (2, 2)
    """

    steps: int
    num_observations: int
    held_out: int
    skipped: int
    ess_share_before: float
    ess_share_after: float
    log_evidence_before: float
    log_evidence_after: float

    def __str__(self) -> str:
        rows = [
            [f"On {self.held_out:,} held out" if self.held_out else "With none held out", "before", "after"],
            ["effective samples, median", f"{self.ess_share_before:.1%}", f"{self.ess_share_after:.1%}"],
            ["log evidence, mean", f"{self.log_evidence_before:.3f}", f"{self.log_evidence_after:.3f}"],
        ]
        done = f"{self.steps:,} steps on {self.num_observations:,} observations, with {self.skipped:,} skipped."
        return f"{done}\n{table(rows, left=1)}"
