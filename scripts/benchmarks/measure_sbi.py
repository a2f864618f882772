"""sbi on the influenza counts: NPE with a spline flow, then importance weights. Runs in the peers' environment.

With "logs" it learns the logarithms of the parameters from those of the counts, as a practised user would have it.
"""

import ast
import json
import math
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

import numpy as np
import torch
from sbi.inference import NPE
from scipy import special, stats

FILE = Path(__file__).resolve().parents[2] / "simulators/influenza/influenza_1978.csv"
COUNTS = np.loadtxt(FILE, delimiter=",", skiprows=1, usecols=1)
PRIORS = [stats.truncnorm(-2, np.inf, 2, 1), stats.truncnorm(-0.8, np.inf, 0.4, 0.5), stats.expon(scale=0.2)]
SIMULATIONS, SAMPLES, BATCH = 10_000, 100_000, 10_000
SCALAR_SAMPLES = 20_000
OBSERVATIONS = DRAWS_EACH = 1000

#: Maps arrays of beta and gamma to the infected on each day.
Simulator = Callable[[np.ndarray, np.ndarray], np.ndarray]


def infected(beta: np.ndarray, gamma: np.ndarray) -> np.ndarray:
    """Return the infected on each day, shape (n, days), by the Runge-Kutta steps of simulators/influenza."""

    def slopes(logs: np.ndarray) -> np.ndarray:
        return np.stack([-beta * np.exp(logs[1]) / 763, beta * np.exp(logs[0]) / 763 - gamma])

    logs, path, h = np.log([[762.0], [1.0]]), [], 1 / 4
    for _ in range(4 * len(COUNTS)):
        first = slopes(logs)
        second = slopes(logs + h / 2 * first)
        third = slopes(logs + h / 2 * second)
        fourth = slopes(logs + h * third)
        logs = logs + h / 6 * (first + 2 * second + 2 * third + fourth)
        path.append(logs)
    return np.exp([day_logs[1] for day_logs in path[3::4]]).T


def scalar_simulator() -> Simulator:
    """Return `infected` as a Python loop over the example's own `advance_one_day`.

    That function is taken from the source, because the example imports a package that the peers' environment lacks.
    """
    statements = ast.parse(FILE.with_name("influenza.py").read_text()).body
    (function,) = (node for node in statements if getattr(node, "name", "") == "advance_one_day")
    names: dict[str, Any] = {"math": math, "ModuleType": ModuleType, "BOYS": 763, "STEPS_PER_DAY": 4}
    exec(ast.unparse(function), names)
    advance_one_day = names["advance_one_day"]

    def one_run(beta: float, gamma: float) -> list[float]:
        state = 762.0, 1.0
        try:
            return [(state := advance_one_day(*state, beta, gamma))[1] for _ in range(len(COUNTS))]
        except (ValueError, OverflowError):  # A draw from the flow's far tail gets weight zero, as it does on arrays.
            return [math.nan] * len(COUNTS)

    return lambda beta, gamma: np.array(list(map(one_run, beta.tolist(), gamma.tolist())))


def noise(theta: np.ndarray, simulator: Simulator = infected) -> tuple[np.ndarray, np.ndarray]:
    """Return the arguments of SciPy's negative binomial for the counts, given rows of parameters."""
    beta, gamma, overdispersion = theta.T
    return 1 / overdispersion[:, None], 1 / (1 + overdispersion[:, None] * simulator(beta, gamma))


def log_joint(theta: np.ndarray, simulator: Simulator) -> np.ndarray:
    log_densities = np.full(len(theta), -np.inf)
    possible = (theta > 0).all(axis=1)
    log_prior = sum(prior.logpdf(values) for prior, values in zip(PRIORS, theta[possible].T, strict=True))
    log_densities[possible] = log_prior + stats.nbinom.logpmf(COUNTS, *noise(theta[possible], simulator)).sum(axis=1)
    return np.nan_to_num(log_densities, nan=-np.inf, neginf=-np.inf)


class TimeLimitedNPE(NPE):
    """NPE that stops at its usual criterion, or with the epoch in which the time runs out."""

    deadline: float

    def _converged(self, epoch: int, stop_after_epochs: int) -> bool:
        return super()._converged(epoch, 0 if time.perf_counter() > self.deadline else stop_after_epochs)


def main(form: str, seconds: str, seed: str) -> dict[str, float]:
    torch.manual_seed(int(seed))
    rng = np.random.default_rng(int(seed))
    started = time.perf_counter()
    logs = form == "logs"
    theta = np.column_stack([prior.rvs(SIMULATIONS, rng) for prior in PRIORS])
    x = stats.nbinom.rvs(*noise(theta), random_state=rng)
    given = (np.log(theta), np.log1p(x), np.log1p(COUNTS)) if logs else (theta, x, COUNTS)
    parameters, outputs, observed = (torch.tensor(array, dtype=torch.float32) for array in given)
    trainer = TimeLimitedNPE(density_estimator="nsf", show_progress_bars=False)
    trainer.deadline = started + float(seconds)
    flow = trainer.append_simulations(parameters, outputs).train()

    trained = time.perf_counter()

    def query(simulator: Simulator, samples: int) -> tuple[float, float, float, float]:
        """Return the ESS, the log evidence, the seconds in all, and those spent in drawing."""
        begun, log_weights, drawing = time.perf_counter(), [], 0.0
        for _ in range(samples // BATCH):
            drawing -= time.perf_counter()
            with torch.no_grad():
                drawn, log_q = (array.double().numpy() for array in flow.sample_and_log_prob((BATCH,), observed[None]))
            drawing += time.perf_counter()
            drawn, log_q = drawn.reshape(BATCH, -1), log_q.ravel()
            log_p = log_joint(np.exp(drawn), simulator) + drawn.sum(axis=1) if logs else log_joint(drawn, simulator)
            log_weights.append(log_p - log_q)
        ess = 1 / np.square(special.softmax(np.concatenate(log_weights))).sum()
        return ess, special.logsumexp(log_weights) - np.log(samples), time.perf_counter() - begun, drawing

    ess, evidence, querying, drawing = query(infected, SAMPLES)
    scalar_ess, _, scalar_querying, _ = query(scalar_simulator(), SCALAR_SAMPLES)
    drawing_for_many = -time.perf_counter()
    with torch.no_grad():
        for many in outputs[:OBSERVATIONS].split(BATCH // DRAWS_EACH):  # Larger batches are slower.
            flow.sample((DRAWS_EACH,), many)
    drawing_for_many += time.perf_counter()
    measurements = {"seconds": trained - started, "traces": SIMULATIONS, "log_evidence": evidence}
    measurements["many"] = OBSERVATIONS * DRAWS_EACH / drawing_for_many
    measurements["scalar"] = scalar_ess / scalar_querying
    return measurements | {"share": ess / SAMPLES, "effective": ess / querying, "unweighted": SAMPLES / drawing}


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        os.chdir(folder)  # It writes logs where it stands.
        print(f"\n{json.dumps(main(*sys.argv[1:]))}")
