"""One measurement of this package's speed, with default settings. Prints JSON."""

import json
import random
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from measure_ours import example, timed, warm_up

import pyprob_like as pp
from pyprob_like.distributions import Normal
from simulators.hmm.hmm import INITIAL, LEVELS, STEPS, TRANSITIONS
from simulators.random_walk import random_walk

DRAWS, SECONDS_A_RUN = 20, 0.005


def rate(work: Callable[..., Any], count: int, *arguments: Any, **options: Any) -> float:
    """Return `count` divided by the seconds that a call of `work` takes."""
    return count / timed(work, *arguments, **options)[1]


def sampling(model: Any, data: Any, count: int, **options: Any) -> float:
    """Return the samples per second of a query, which is by importance sampling unless `options` say otherwise."""
    return rate(pp.infer, count, model, data, num_samples=count, **{"method": "is"} | options)


def plain_loop(count: int) -> None:
    for _ in range(count):
        (state,) = random.choices(range(3), INITIAL)
        for _ in range(STEPS):
            (state,) = random.choices(range(3), TRANSITIONS[state])
            random.gauss(LEVELS[state], 1)


def plain_numpy(count: int, batch: int = 4096) -> None:
    rng, cumulative, levels = np.random.default_rng(0), np.cumsum(TRANSITIONS, axis=1), np.array(LEVELS)
    for _ in range(count // batch):
        state = rng.choice(3, batch, p=INITIAL)
        for _ in range(STEPS):
            state = (rng.random((batch, 1)) > cumulative[state, :2]).sum(axis=1)
            rng.normal(levels[state], 1)


def hmm(seed: int) -> dict[str, float]:
    (model, data), vectorized = example("hmm"), example("hmm:vectorized")[0]
    warm_up(model, data)
    measurements = {"loop": rate(plain_loop, 20_000, 20_000), "numpy": rate(plain_numpy, 409_600, 409_600)}
    measurements["weighting"] = sampling(model, data, 50_000, method="lw", seed=seed)
    measurements["vectorized_training"] = rate(pp.train, 100_000, vectorized, seed=seed)
    network, seconds = timed(pp.train, model, seed=seed)
    query = partial(sampling, data=data, network=network, seed=seed)
    measurements |= {"training": 100_000 / seconds, "vectorized": query(vectorized, count=200_000)}
    query(model, count=2000, workers=2)
    measurements |= {"network": query(model, count=50_000), "workers": query(model, count=50_000, workers=2)}
    return measurements | {"alone": query(pp.Model(model.forward, reentrant=False), count=10_000)}


def remote(program: str, seed: int) -> dict[str, float]:
    settings = {
        "fibers": (["--fibers"], {}, 40_960),
        "forked": ([], {}, 10_000),
        "forked in two processes": ([], {"processes": 2}, 10_000),
        "32 PPX 1.0 processes": (["--fibers"], {"extension": False, "processes": 32}, 2048),
        "one PPX 1.0 process": (["--fibers"], {"extension": False}, 600),
    }
    data = {f"y{step}": value for step, value in enumerate(example("hmm")[1]["y"])}
    with pp.RemoteModel.launch([program, "--name-each", "--fibers"]) as model:
        network = warm_up(model, data, traces=20_000)
    rates = {}
    for title, (flags, options, size) in settings.items():
        with pp.RemoteModel.launch([program, "--name-each", *flags], **options) as model:
            rates[title] = sampling(model, data, size, network=network, seed=seed)
    return rates


def effective(name: str, seconds: str, seed: int) -> dict[str, float]:
    """Measure effective samples per second, after training for about so many `seconds`.

    A run that is thrown away shows how many traces fit in the time. The HMM is trained in its scalar form.
    """
    (model, data), vectorized = example(name), example(f"{name}:vectorized")[0]
    taught = model if name == "hmm" else vectorized
    warm_up(taught, data)
    traces = int(0.8 * float(seconds) * rate(pp.train, 25_000, taught, 25_000, seed=seed))
    network, training = timed(pp.train, taught, traces, seed=seed)
    measurements = {"seconds": training, "traces": traces}
    for key, simulator, count in (("effective", model, 20_000), ("vectorized", vectorized, 100_000)):
        posterior, query = timed(pp.infer, simulator, data, network=network, method="is", num_samples=count, seed=seed)
        measurements |= {key: posterior.ess / query, "share": posterior.ess / count}
    if name == "influenza":
        measurements["unweighted"] = rate(lambda: [network.infer(data, seed=seed + i) for i in range(10)], 100_000)
        many = [{"in_bed": counts} for counts in pp.simulate(vectorized, 1000, seed=seed)["in_bed"]]
        measurements["many"] = rate(network.infer, 1_000_000, many, num_samples=1000, seed=seed)
    return measurements


def alone(seed: int) -> dict[str, float]:
    model, data = example("influenza")
    query = partial(sampling, data=data, count=20_000, network=warm_up(model, data, traces=20_000), seed=seed)
    return {"interleaved": query(model), "alone": query(pp.Model(model.forward, reentrant=False))}


def save_gaussian(folder: str) -> dict[str, float]:
    pp.train(example("gaussian")[0], 20_000, seed=0).save(f"{folder}/ours.h5")
    return {}


def latency(folder: str, seed: int) -> dict[str, float]:
    (model, data), network = example("gaussian"), pp.load(f"{folder}/ours.h5")
    first, *later = (rate(pp.infer, 1, model, data, network=network, num_samples=1000, seed=seed) for _ in range(21))
    query = partial(pp.infer, model, network=network, method="is", num_samples=100, seed=seed)
    many = [{"y": [y, y + 1]} for y in np.linspace(-3, 5, 500).tolist()]
    measurements = {"first": first, "later": median(later), "list": rate(query, len(many), many)}
    return measurements | {"loop": rate(lambda: list(map(query, many)), len(many))}


def slow(draw: Callable[..., float] = pp.sample, emit: Callable[..., float] = pp.observe) -> None:
    """A simulator that is busy for `SECONDS_A_RUN`. Its statements can be replaced, to time it without them."""
    x = 0.0
    for _ in range(DRAWS):
        x, until = draw(Normal(x, 1), name="x"), time.perf_counter() + SECONDS_A_RUN / DRAWS
        while time.perf_counter() < until:
            pass
    emit(Normal(x, 1), name="y")


def overhead(seed: int) -> dict[str, float]:
    def nothing(dist: Normal, name: str) -> float:
        return 0.0

    network, data = warm_up(slow, {"y": 1}), {"y": 1}
    return {
        "bare": rate(lambda: [slow(nothing, nothing) for _ in range(500)], 500),
        "with the network": sampling(slow, data, 10_000, network=network, seed=seed),
        "training": rate(pp.train, 10_000, slow, 10_000, seed=seed),
        "one at a time": sampling(pp.Model(slow, reentrant=False), data, 2000, network=network, seed=seed),
    }


def readings(count: int) -> None:
    mu = pp.sample(Normal(1, 5**0.5), name="mu")
    for _ in range(count):
        pp.observe(Normal(mu, 2**0.5), name="y")


def scaled(kind: str, size: int) -> tuple[Any, Any, int]:
    """Return the simulator, the data and the number of samples for a query whose `kind` of size is `size`."""
    series = {"y": np.resize(example("random_walk")[1]["y"], size)}
    if kind == "samples":
        return *example("hmm"), size
    if kind == "queries":
        return partial(readings, 2), [{"y": [y, y]} for y in np.linspace(0, 2, size).tolist()], 500
    return partial(random_walk.model if kind == "steps" else readings, size), series, 2000


def save_for_scale(folder: str) -> dict[str, float]:
    for kind in ("samples", "steps", "data", "queries"):
        pp.train(scaled(kind, 100)[0], 5000, seed=0).save(f"{folder}/{kind}.h5")
    return {}


def scale(folder: str, kind: str, size: str, seed: int) -> dict[str, float]:
    """Measure the seconds of one query, and how far the process grows during it."""

    def megabytes(field: str) -> float:
        return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) / 1000

    query = partial(pp.infer, network=pp.load(f"{folder}/{kind}.h5"), method="is", seed=seed)
    query(*scaled(kind, 2)[:2], num_samples=10)
    (model, data, count), before = scaled(kind, int(size)), megabytes("VmRSS")
    seconds = timed(query, model, data, num_samples=count)[1]
    return {"seconds": seconds, "megabytes": megabytes("VmHWM") - before}


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.InferenceWarning)
    name, *given = sys.argv[1:]
    print(
        json.dumps(globals()[name](*given) if name.startswith("save") else globals()[name](*given[:-1], int(given[-1])))
    )
