"""The verdict of simulation-based calibration (Talts et al., 2018), from the ranks of true values.

The rank of a true value is the posterior's mass below it, given the data that were simulated from it. Under a right
posterior the ranks are uniform on [0, 1]. They gather at both ends if the posterior is too narrow, in the middle if it
is too wide, and at one end if it is biased.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.text import table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyprob_like.plots import PanelGrid

#: The masses of the central intervals whose coverage is reported.
LEVELS = (0.5, 0.8, 0.95)
#: The verdicts that name no fault of the posterior.
PASSES, TOO_FEW, COLLAPSED = "calibrated", "too few to judge", "too few effective samples"
#: A posterior with a smaller effective sample size (ESS) has collapsed.
_LEAST_ESS = 10
#: If a larger share of the posteriors has collapsed, no weighted check passes.
_MOST_COLLAPSED = 0.1
#: The chance that a right posterior is flagged for any name.
_FALSE_ALARMS = 0.01
#: An element with fewer ranks is not tested.
FEWEST_RANKS = 20
#: The number of tests that `_test_uniformity` makes.
_TESTS_PER_ELEMENT = 3


class _UniformityTest(NamedTuple):
    """The outcome of one test of ranks. Of several that fail, the one that sorts first gives the verdict."""

    #: Whether another test describes the departure from uniformity better.
    is_secondary: bool
    p_value: float
    #: What is wrong with the posterior if the test fails.
    verdict: str


@dataclass(frozen=True)
class RankCheck:
    """The result of calibration for one name."""

    #: The posterior's mass below the truth, of shape (observations, elements). NaN where the truth lacks the element.
    ranks: Array
    #: One minus the posterior's median variance over the prior's. The prior itself is calibrated, and has 0.
    contraction: float
    #: Either "calibrated", or what is wrong, such as "too narrow".
    verdict: str

    @classmethod
    def of(cls, ranks: Array, contraction: float, elements: int) -> Self:
        """Judge the ranks of one name. Its elements depend on each other, so each is tested by itself.

        `elements` counts those of all names, for a Bonferroni correction over every test of the calibration.
        """
        by_element = [column[np.isfinite(column)] for column in ranks.T]
        tests = [test for column in by_element if len(column) >= FEWEST_RANKS for test in _test_uniformity(column)]
        if not tests:
            return cls(ranks, contraction, TOO_FEW)
        failed = sorted(test for test in tests if test.p_value < _FALSE_ALARMS / (_TESTS_PER_ELEMENT * elements))
        return cls(ranks, contraction, failed[0].verdict if failed else PASSES)

    @property
    def coverage(self) -> dict[float, float]:
        """For the central interval of each mass in `LEVELS`, the share of the true values that it holds."""
        distances = np.abs(self.ranks[np.isfinite(self.ranks)] - 0.5)
        return {level: float(np.mean(distances <= level / 2)) for level in LEVELS}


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


def _test_uniformity(ranks: Array) -> list[_UniformityTest]:
    """Test one element's ranks for a wrong mean, for a wrong spread, and for any other fault (Kolmogorov-Smirnov)."""
    from scipy import stats

    centred = ranks - 0.5
    root_n = len(ranks) ** 0.5
    # Both are z-scores. A uniform rank has variance 1/12, and its squared distance from 1/2 has variance 1/180.
    shift = centred.mean() * 12**0.5 * root_n
    spread = (np.mean(centred**2) - 1 / 12) * 180**0.5 * root_n
    shift_verdict = "too low" if shift > 0 else "too high"
    spread_verdict = "too narrow" if spread > 0 else "too wide"
    return [
        _UniformityTest(abs(shift) < abs(spread), 2 * stats.norm.sf(abs(shift)), shift_verdict),
        _UniformityTest(abs(spread) < abs(shift), 2 * stats.norm.sf(abs(spread)), spread_verdict),
        _UniformityTest(True, stats.kstest(ranks, "uniform").pvalue, "miscalibrated"),
    ]
