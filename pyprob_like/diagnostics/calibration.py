"""From the ranks of true values to a verdict (Talts et al., 2018). Under a right posterior they are uniform."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.text import table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyprob_like.plots import Sheet

LEVELS = (0.5, 0.8, 0.95)
PASSES, TOO_FEW, COLLAPSED = "calibrated", "too few to judge", "too few effective samples"
_LEAST_ESS, _MOST_COLLAPSED = 10, 0.1
#: The chance that a right posterior is flagged for any name.
_FALSE_ALARMS = 0.01
FEWEST_RANKS = 20


@dataclass(frozen=True)
class Check:
    """Of one name."""

    #: Shape (observations, elements): the posterior's mass below the truth. NaN where the truth lacks the element.
    ranks: Array
    #: One minus the posterior's median variance over the prior's. The prior itself is calibrated, and has 0.
    contraction: float
    #: "calibrated", or what is wrong, such as "too narrow".
    verdict: str

    @classmethod
    def of(cls, ranks: Array, contraction: float, elements: int) -> Self:
        """Elements depend on each other, so each is tested by itself. All names have `elements` between them."""
        columns = [own[np.isfinite(own)] for own in ranks.T]
        if not (tests := [test for own in columns if len(own) >= FEWEST_RANKS for test in _tests(own)]):
            return cls(ranks, contraction, TOO_FEW)
        failed = sorted(test for test in tests if test[1] < _FALSE_ALARMS / (3 * elements))
        return cls(ranks, contraction, failed[0][2] if failed else PASSES)

    @property
    def coverage(self) -> dict[float, float]:
        """For central intervals of these masses, the share that hold the truth."""
        distances = np.abs(self.ranks[np.isfinite(self.ranks)] - 0.5)
        return {level: float(np.mean(distances <= level / 2)) for level in LEVELS}


@dataclass(frozen=True, repr=False)
class Calibration:
    """A `Check` by name, for importance sampling and for the network's own draws. Either may be empty."""

    weighted: dict[str, Check]
    proposal: dict[str, Check]
    num_observations: int
    #: For importance sampling: the median share of effective samples, and the observations that had fewer than ten.
    ess_share: float
    collapsed: int
    seed: int

    @classmethod
    def of(cls, weighted: dict[str, Check], alone: dict[str, Check], ess: Array, size: int, seed: int) -> Self:
        """A rank among one or two effective samples is a coin toss, and so looks uniform whatever they are."""
        collapsed = int(np.count_nonzero(ess < _LEAST_ESS))
        if collapsed > _MOST_COLLAPSED * len(ess):
            weighted = {
                name: replace(own, verdict=COLLAPSED) if own.verdict == PASSES else own
                for name, own in weighted.items()
            }
        return cls(weighted, alone, len(ess), float(np.median(np.nan_to_num(ess))) / size, collapsed, seed)

    @property
    def passed(self) -> bool:
        """Of what `infer` would give: the weighted posterior, or the network's own where there is no likelihood."""
        verdicts = {check.verdict for check in (self.weighted or self.proposal).values()}
        return verdicts - {TOO_FEW} == {PASSES}

    def to_dict(self) -> dict[str, Any]:
        """Fit for strict JSON, with a histogram of ten bins in place of the ranks."""

        def plain(checks: Mapping[str, Check]) -> dict[str, Any]:
            return {
                name: {
                    "verdict": own.verdict,
                    "coverage": own.coverage,
                    "contraction": own.contraction,
                    "histogram": np.histogram(own.ranks[np.isfinite(own.ranks)], 10, (0, 1))[0].tolist(),
                }
                for name, own in checks.items()
            }

        found = vars(self) | {"weighted": plain(self.weighted), "proposal": plain(self.proposal)}
        return {"passed": self.passed} | found | {"ess_share": self.ess_share if self.weighted else None}

    def plot(self) -> "Figure":
        """Rank histograms, over the band that holds 99% of a uniform one's bars; and coverage."""
        return self.sheet().show()

    def sheet(self) -> "Sheet":
        from pyprob_like import plots

        return plots.calibration({key: check.ranks for key, check in self.checks().items()})

    def checks(self) -> dict[tuple[str, str], Check]:
        """By kind and name."""
        kinds = {"weighted": self.weighted, "proposal": self.proposal}
        return {
            (kind, name): own[name]
            for name in self.weighted | self.proposal
            for kind, own in kinds.items()
            if name in own
        }

    def __repr__(self) -> str:
        rows = [["", "posterior", "verdict", *(f"in {level:.0%}" for level in LEVELS), "contraction"]]
        for (kind, name), check in self.checks().items():
            rows.append(
                [name, kind, check.verdict, *(f"{x:.0%}" for x in (*check.coverage.values(), check.contraction))]
            )
        weights = (
            f", median ESS {self.ess_share:.1%}, {self.collapsed:,} with an ESS below {_LEAST_ESS}"
            if self.weighted
            else ""
        )
        what = "The weighted posterior" if self.weighted else "With no likelihood, the network's own posterior"
        verdict = "shows no miscalibration" if self.passed else "is not shown to be calibrated"
        run = f"{self.num_observations:,} observations{weights}, seed {self.seed}"
        few = any(check.verdict == COLLAPSED for check in self.weighted.values())
        advice = " Too many ranks rest on few effective samples: raise num_samples, or train for longer." * few
        return f"{table(rows, left=3)}\n\n{run}\n{what} {verdict}.{advice}"


def _tests(ranks: Array) -> list[tuple[bool, float, str]]:
    """For each: whether another explains more, its p-value, and that verdict."""
    from scipy import stats

    centred, root = ranks - 0.5, len(ranks) ** 0.5
    shift, spread = centred.mean() * 12**0.5 * root, (np.mean(centred**2) - 1 / 12) * 180**0.5 * root
    return [
        (abs(shift) < abs(spread), 2 * stats.norm.sf(abs(shift)), "too low" if shift > 0 else "too high"),
        (abs(spread) < abs(shift), 2 * stats.norm.sf(abs(spread)), "too narrow" if spread > 0 else "too wide"),
        (True, stats.kstest(ranks, "uniform").pvalue, "miscalibrated"),
    ]
