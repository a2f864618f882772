"""The verdict of simulation-based calibration (Talts et al., 2018), from the ranks of true values."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.inference.checks import FALSE_ALARMS, FEWEST_RANKS, LEVELS, coverage_of, find_rank_fault
from pyprob_like.text import table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyprob_like.plots import PanelGrid

#: The verdicts that name no fault of the posterior.
PASSES, TOO_FEW, COLLAPSED = "calibrated", "too few to judge", "too few effective samples"
#: A posterior with a smaller effective sample size (ESS) has collapsed.
_LEAST_ESS = 10
#: If a larger share of the posteriors has collapsed, no weighted check passes.
_MOST_COLLAPSED = 0.1


@dataclass(frozen=True)
class RankCheck:
    """The result of calibration for one name."""

    #: The posterior's mass below the truth, of shape (observations, elements). NaN where the truth lacks the element.
    ranks: Array
    #: One minus the posterior's median variance over the prior's, from 0 to 1. The prior itself is calibrated.
    contraction: float
    #: Either "calibrated", or what is wrong, such as "too narrow".
    verdict: str

    @classmethod
    def of(cls, ranks: Array, contraction: float, elements: int) -> Self:
        """Judge the ranks of one name. Its elements depend on each other, so each is tested by itself.

        `elements` counts those of all names, for a Bonferroni correction over every test of the calibration.
        """
        if not (np.isfinite(ranks).sum(axis=0) >= FEWEST_RANKS).any():
            return cls(ranks, contraction, TOO_FEW)
        fault = find_rank_fault(ranks, FALSE_ALARMS / elements)
        return cls(ranks, contraction, PASSES if fault is None else fault.verdict)

    @property
    def coverage(self) -> dict[float, float]:
        """For the central interval of each mass in `LEVELS`, the share of the true values that it holds."""
        return coverage_of(self.ranks)


@dataclass(frozen=True, repr=False)
class Calibration:
    """The result of `calibrate`: whether the posterior's intervals hold the truth as often as they claim.

    Printing it gives a table and a verdict.

    Attributes:
        weighted: The check of importance sampling for each name, with its `ranks`, `coverage`, `contraction` and
            `verdict`. It is empty if the outputs have no likelihood.
        proposal: The same checks of the network's own draws, without weights. It is empty with no network or guide.
        num_observations: The number of simulated data sets.
        ess_share: The median effective sample size (ESS) of importance sampling, as a share of its samples.
        collapsed: The number of data sets for which importance sampling had an ESS below ten.
        seed: The seed that repeats the run.
        runs: The runs of the simulator that it cost.

    Example:
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")
        >>> calibration = pp.calibrate(model, num_observations=40, num_samples=100, seed=0)
        >>> calibration.passed, calibration.weighted["mu"].verdict
        (True, 'calibrated')
    """

    weighted: dict[str, RankCheck]
    proposal: dict[str, RankCheck]
    num_observations: int
    ess_share: float
    collapsed: int
    seed: int
    runs: int = 0

    @classmethod
    def of(
        cls, weighted: dict[str, RankCheck], unweighted: dict[str, RankCheck], ess: Array, size: int, seed: int
    ) -> Self:
        """Gather the checks with weights and without, given the `ess` of each observation's `size` samples.

        A rank among one or two effective samples is a coin toss, and so looks uniform whatever they are. So no weighted
        check passes if many posteriors have collapsed.
        """
        collapsed = int(np.count_nonzero(ess < _LEAST_ESS))
        if collapsed > _MOST_COLLAPSED * len(ess):
            weighted = {
                name: replace(check, verdict=COLLAPSED) if check.verdict == PASSES else check
                for name, check in weighted.items()
            }
        return cls(weighted, unweighted, len(ess), float(np.median(np.nan_to_num(ess))) / size, collapsed, seed)

    @property
    def passed(self) -> bool:
        """Whether some name could be judged, and every such name is calibrated.

        This judges what `infer` would give: the weighted posterior, or the network's own where there is no likelihood.
        """
        verdicts = {check.verdict for check in (self.weighted or self.proposal).values()}
        return verdicts - {TOO_FEW} == {PASSES}

    def to_dict(self) -> dict[str, Any]:
        """Convert the result to plain data that are fit for strict JSON.

        Returns:
            A dict with `passed` and every attribute. Each check has a histogram of ten bins in place of its ranks.
        """

        def plain(checks: Mapping[str, RankCheck]) -> dict[str, Any]:
            return {
                name: {
                    "verdict": check.verdict,
                    "coverage": check.coverage,
                    "contraction": check.contraction,
                    "histogram": np.histogram(check.ranks[np.isfinite(check.ranks)], 10, (0, 1))[0].tolist(),
                }
                for name, check in checks.items()
            }

        fields = vars(self) | {"weighted": plain(self.weighted), "proposal": plain(self.proposal)}
        return {"passed": self.passed} | fields | {"ess_share": self.ess_share if self.weighted else None}

    def plot(self) -> "Figure":
        """Plot a histogram of ranks and a curve of coverage for each name.

        Behind each histogram lies the band that holds 99% of the bars of a uniform one.

        Returns:
            A matplotlib figure.
        """
        return self.sheet().show()

    def sheet(self) -> "PanelGrid":
        """Return the panels of `plot`, not yet drawn."""
        from pyprob_like import plots

        return plots.calibration({key: check.ranks for key, check in self.checks().items()})

    def checks(self) -> dict[tuple[str, str], RankCheck]:
        """Return every check by (kind, name), where the kind is "weighted" or "proposal"."""
        kinds = {"weighted": self.weighted, "proposal": self.proposal}
        return {
            (kind, name): checks[name]
            for name in self.weighted | self.proposal
            for kind, checks in kinds.items()
            if name in checks
        }

    def __repr__(self) -> str:
        rows = [["", "posterior", "verdict", *(f"in {level:.0%}" for level in LEVELS), "contraction"]]
        for (kind, name), check in self.checks().items():
            shares = [*check.coverage.values(), check.contraction]
            rows.append([name, kind, check.verdict, *(f"{share:.0%}" for share in shares)])
        run = f"{self.num_observations:,} observations"
        run += f", {self.runs:,} runs of the simulator"
        if self.weighted:
            run += f", median ESS {self.ess_share:.1%}, {self.collapsed:,} with an ESS below {_LEAST_ESS}"
        subject = "The weighted posterior" if self.weighted else "With no likelihood, the network's own posterior"
        verdict = "shows no miscalibration" if self.passed else "is not shown to be calibrated"
        text = f"{table(rows, left=3)}\n\n{run}, seed {self.seed}\n{subject} {verdict}."
        if any(check.verdict == COLLAPSED for check in self.weighted.values()):
            text += " Too many ranks rest on few effective samples: raise num_samples, or train for longer."
        return text
