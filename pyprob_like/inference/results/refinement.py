"""What `refine` reports."""

from dataclasses import dataclass

from pyprob_like.text import table


@dataclass(frozen=True)
class Refinement:
    """Importance sampling before and after. A run that has not finished has NaN for after."""

    steps: int
    #: How many observations were learned from, and how many were held out. If none were, it is judged on the former.
    num_observations: int
    held_out: int
    #: How often an observation was passed over in a step, because all its weights were zero.
    skipped: int
    #: The median share of effective samples.
    ess_share_before: float
    ess_share_after: float
    #: The mean, over the observations that had some weight both times.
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
