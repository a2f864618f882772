"""One measurement of a default network on covariates or groups. Prints JSON."""

import json
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from measure_ours import timed

import pyprob_like as pp
from simulators.groups import groups
from simulators.regression import regression
from simulators.theophylline import theophylline

DESIGNS, DATA_SETS = 20, 10

#: A set of data, and if they are known its exact posterior means by name and its log evidence.
Case = tuple[dict[str, Any], tuple[dict[str, Any], float] | None]


def line_cases(rng: np.random.Generator) -> list[Case]:
    """Every number of readings from 3 to 20. Half of the designs are spread out, and half may be bunched."""
    cases: list[Case] = []
    for index in range(DESIGNS):
        low, high = (-3, 3) if index % 2 else np.sort(rng.uniform(-3, 3, 2))
        x = rng.uniform(low, high, 3 + index % 18)
        y = rng.normal(rng.normal(0, 2) + rng.normal() * x, regression.NOISE)
        mean, _, log_evidence = regression.exact(x, y)
        cases.append(({"x": x, "y": y}, ({"intercept": mean[0], "slope": mean[1]}, log_evidence)))
    return cases


def subject_cases(rng: np.random.Generator) -> list[Case]:
    file = Path(theophylline.__file__).with_suffix(".csv")
    return [(data, None) for data in pp.read_observations(file, theophylline.model, by="Subject").values()]


def group_cases(model: Callable[[], None], rng: np.random.Generator) -> list[Case]:
    traces, cases = pp.simulate(model, DATA_SETS, seed=int(rng.integers(2**31))), list[Case]()
    for index, y in enumerate(traces["y"]):
        if "group" in traces:
            group, y = traces["group"][index].compressed(), y.compressed()
            cases.append(({"group": group, "y": y}, groups.exact(group, y)))
        else:
            cases.append(({"y": y}, groups.exact(np.arange(len(y)).repeat(y.shape[1]), y.ravel())))
    return cases


def errors(posterior: pp.Posterior, means: dict[str, Any], log_evidence: float) -> tuple[list[float], float]:
    """The errors of every posterior mean, and of the log evidence, in units of their Monte Carlo standard errors."""
    summary, scores = posterior.summary(), []
    for name, mean in means.items():
        rows = summary.variables[name].values()
        scores += [(row["mean"] - exact) / row["mcse"] for row, exact in zip(rows, np.ravel(mean), strict=True)]
    return scores, (posterior.log_evidence - log_evidence) / (1 / posterior.ess - 1 / len(posterior)) ** 0.5


def measure(model: Callable[[], None], make_cases: Callable[[np.random.Generator], list[Case]], seed: int) -> Any:
    network, seconds = timed(pp.train, model, seed=seed)
    cases = make_cases(np.random.default_rng(1000 + seed))
    posteriors = [pp.infer(model, data, network=network, seed=index) for index, (data, _) in enumerate(cases)]
    scores = [errors(posterior, *exact) for posterior, (_, exact) in zip(posteriors, cases, strict=True) if exact]
    return {
        "seconds": seconds,
        "ess": [posterior.ess / len(posterior) for posterior in posteriors],
        "reliable": [posterior.reliable and posterior.method == "is" for posterior in posteriors],
        "means": [score for of_means, _ in scores for score in of_means],
        "evidences": [score for _, score in scores],
    }


WORK = {
    "line": (regression.model, line_cases),
    "loop": (regression.in_a_loop, line_cases),
    "theophylline": (theophylline.model, subject_cases),
    "balanced": (groups.balanced, partial(group_cases, groups.balanced)),
    "unbalanced": (groups.unbalanced, partial(group_cases, groups.unbalanced)),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.InferenceWarning)
    print(json.dumps(measure(*WORK[sys.argv[1]], int(sys.argv[2]))))
