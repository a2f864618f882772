"""One measurement of programs in the book's language. Prints JSON."""

import json
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from measure_ours import SIMULATORS, example, timed

import pyprob_like as pp
from pyprob_like import lang
from pyprob_like.lang.gibbs import GraphChains

HMM = SIMULATORS / "lang/hmm.clj"
#: A random walk, as a first-order loop, and as a recursion that takes one vector apart and builds another.
WALK = """
(defn step [_ previous]
  (let [x (sample (normal (* 0.9 previous) 1.0))]
    (observe "y" (normal x 1.0))
    x))
(loop STEPS 0.0 step)"""
RECURSIVE_WALK = """
(defn walk [previous times]
  (if (empty? times)
    []
    (let [x (sample (normal (* 0.9 previous) 1.0))]
      (observe "y" (normal x 1.0))
      (prepend (walk x (rest times)) x))))
(first (walk 0.0 (range STEPS)))"""
LENGTHS = (100, 1000)
CHAINS, SWEEPS, PARTICLES = 64, 10, 256


def scaling(seed: str) -> dict[str, list[float]]:
    """For each method and chain, the seconds that it takes with each of the `LENGTHS`."""
    hmm = HMM.read_text().replace("(loop 16 ", "(loop STEPS ")
    rng = np.random.default_rng(int(seed))

    def sweeps(program: lang.Program, data: dict[str, Any]) -> Callable[[], Any]:
        return partial(GraphChains(program.graph(data), CHAINS, rng).sweep, SWEEPS)

    def smc(program: lang.Program, data: dict[str, Any]) -> Callable[[], Any]:
        return partial(pp.infer, program, data, method="smc", num_samples=PARTICLES, seed=int(seed))

    def seconds(method: Callable[..., Callable[[], Any]], source: str, steps: int) -> float:
        program = lang.Program(source.replace("STEPS", str(steps)))
        return timed(method(program, {"y": np.resize(example("hmm")[1]["y"], steps)}))[1]

    cases = {
        f"{SWEEPS} Gibbs sweeps of {CHAINS} chains, HMM": (sweeps, hmm),
        f"{SWEEPS} Gibbs sweeps of {CHAINS} chains, random walk": (sweeps, WALK),
        f"SMC with {PARTICLES} particles, HMM": (smc, hmm),
        f"SMC with {PARTICLES} particles, recursive random walk": (smc, RECURSIVE_WALK),
    }
    # The first, short run of each pays for lazy imports.
    return {title: [seconds(*case, steps) for steps in (5, *LENGTHS)][1:] for title, case in cases.items()}


def speed(seed: str) -> dict[str, list[float]]:
    """Traces per second of the HMM in Python and as a program. Their sites are the same, so one network serves both."""
    twin, data = example("hmm")
    network = pp.train(twin, 5000, seed=int(seed))

    def rate(model: pp.Model, method: str, size: int) -> float:
        return size / timed(pp.infer, model, data, network=network, method=method, num_samples=size, seed=int(seed))[1]

    return {
        title: [[rate(model, method, size) for size in (500, 10_000)][1] for model in (twin, lang.load(HMM))]
        for title, method in (("With the network", "is"), ("From the prior", "lw"))
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.InferenceWarning)
    print(json.dumps({"scaling": scaling, "speed": speed}[sys.argv[1]](*sys.argv[2:])))
