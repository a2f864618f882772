"""One measurement of how good the network's proposals are. Prints JSON."""

import json
import sys
import warnings
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from measure_ours import timed

import pyprob_like as pp
from pyprob_like.distributions import Normal
from simulators.captcha import captcha
from simulators.dosing import dosing
from simulators.sbibm import tasks

PATIENTS = 30
CAPTCHA_TRACES, CAPTCHA_IMAGES, CAPTCHA_SAMPLES = 200_000, 200, 1000
SIMULATIONS, PASSES, DRAWS, TARGET_ESS = 100_000, 20, 10_000, 40_000


def sum_of_two(between: int) -> None:
    first = pp.sample(Normal(0, 1), name="first")
    for _ in range(between):
        pp.sample(Normal(0, 1), name="irrelevant")
    pp.observe(Normal(first + pp.sample(Normal(0, 1), name="second"), 0.1), name="sum")


def memory(between: str, seed: str) -> dict[str, float]:
    """Measure the share of effective samples when irrelevant draws come `between` two that depend on each other."""
    model = partial(sum_of_two, int(between))
    posterior = pp.infer(model, {"sum": 1.0}, network=pp.train(model, seed=int(seed)), method="is", seed=int(seed))
    return {"ess": posterior.ess / len(posterior)}


def refining(seed: str, place: str, typical: str) -> dict[str, float]:
    """Measure the median share of effective samples on fresh and on simulated patients, before and after refining."""
    program = [sys.executable, "-m", "pyprob_like", "serve", dosing.__file__]
    network, patients = pp.train(dosing.model, seed=int(seed)), partial(dosing.patients, typical=float(typical))
    ordinary = [{"level": levels} for levels in pp.simulate(dosing.model, PATIENTS, seed=1)["level"]]
    with pp.RemoteModel.launch(program) if place == "remote" else nullcontext(dosing.model) as model:
        refined, seconds = timed(pp.refine, model, network, patients(200), seed=int(seed))
        measurements = {"seconds": seconds}
        for title, data in (("patients", patients(PATIENTS, seed=1)), ("ordinary", ordinary)):
            for stage, proposal in (("before", network), ("after", refined)):
                posteriors = pp.infer(model, data, network=proposal, method="is", num_samples=1000, seed=int(seed))
                measurements[f"{title}_{stage}"] = float(np.median([posterior.ess for posterior in posteriors])) / 1000
    return measurements


def read_captchas() -> dict[str, float]:
    network, training = timed(pp.train, captcha.model, CAPTCHA_TRACES, seed=0)
    fresh = pp.simulate(captcha.model, CAPTCHA_IMAGES, seed=1)
    measurements = {"training_seconds": training}
    for method in ("is", "proposal"):
        query = partial(pp.infer, captcha.model, network=network, method=method, num_samples=CAPTCHA_SAMPLES)
        texts, seconds = timed(
            list, (captcha.most_probable(query({"image": image}, seed=i)) for i, image in enumerate(fresh["image"]))
        )
        measurements |= {method: float(np.mean(fresh.results == texts)), f"{method}_seconds": seconds / CAPTCHA_IMAGES}
    return measurements


def sbibm(task: str, package: str, folder: str) -> dict[str, Any]:
    """Write draws for each of the task's ten observations, by "auto" and by the network alone."""
    model = pp.Model(getattr(tasks, task))
    traces = pp.simulate(model, SIMULATIONS, seed=0)
    network, training = timed(pp.train, traces, passes=PASSES, seed=0)
    diagnostics = []
    for number in range(1, 11):
        file = Path(package) / f"tasks/{task}/files/num_observation_{number}/observation.csv"
        data = {"x": np.loadtxt(file, delimiter=",", skiprows=1).reshape(traces["x"].shape[1:])}
        query = partial(pp.infer, model, data, network=network, num_samples=DRAWS, seed=number)
        np.save(Path(folder) / f"{task}-proposal-{number}.npy", query(method="proposal")["theta"])
        posterior = query(target_ess=TARGET_ESS)
        diagnostics.append(posterior.diagnostics)
        np.save(Path(folder) / f"{task}-auto-{number}.npy", posterior.resample(DRAWS, seed=number)["theta"])
    executions = [
        sum(attempt.executions for attempt in query_diagnostics.attempts) for query_diagnostics in diagnostics
    ]
    methods = sorted({query_diagnostics.method for query_diagnostics in diagnostics})
    return {"methods": methods, "executions": executions, "seconds": training}


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.InferenceWarning)
    parts = {"memory": memory, "refining": refining, "captcha": read_captchas, "sbibm": sbibm}
    print(json.dumps(parts[sys.argv[1]](*sys.argv[2:])))
