"""HMC beside the no-U-turn samplers of Pyro and NumPyro, and a variational autoencoder beside plain torch.

Every measurement has one thread. All samplers' draws are judged by one function, which gives the least bulk ESS of any
element. Times include warm-up and compilation, and no imports. A peer's rate is also given for its sampling alone,
which no length of run could exceed.
"""

from statistics import median
from tempfile import TemporaryDirectory

from harness import GRADIENTS, NUMPYRO, PYRO_NUTS, measure, show, spread

PROBLEMS = {"normals": "1,000 normal latents", "hierarchy": "200 groups", "logistic": "Logistic regression"}
ONE_THREAD = {"OMP_NUM_THREADS": "1", "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false", "NPROC": "1"}


def hmc(repeats: int) -> None:
    rows = []
    for name, title in PROBLEMS.items():
        rows += hmc_rows(title, [hmc_runs(name, seed) for seed in range(repeats)])
    show(["Model", "Sampler", "ESS", "Seconds", "ESS a second", "Ours over it", "Over its sampling alone"], rows)


def hmc_runs(name: str, seed: int) -> dict[str, dict[str, float]]:
    """By sampler, the figures of one run. Ours comes first, since it writes the data into the folder."""
    runs, commands = {}, {"pyprob-like": [*GRADIENTS, "hmc"], "Pyro": PYRO_NUTS, "NumPyro": NUMPYRO}
    with TemporaryDirectory() as folder:
        for sampler, command in commands.items():
            runs[sampler] = measure(command, name, folder, seed, **ONE_THREAD) | measure(GRADIENTS, "ess", folder)
    return runs


def hmc_rows(title: str, runs: list[dict[str, dict[str, float]]]) -> list[list[str]]:
    rows, ours = [], [run["pyprob-like"]["ess"] / run["pyprob-like"]["seconds"] for run in runs]
    for sampler in runs[0]:
        figures = [run[sampler] for run in runs]
        row = [title, sampler, *(f"{median(run[key] for run in figures):,.0f}" for key in ("ess", "seconds"))]
        row.append(spread([run["ess"] / run["seconds"] for run in figures]))
        if sampler == "pyprob-like":
            rows.append([*row, f"reliable in {sum(run['reliable'] for run in figures)} of {len(runs)}", ""])
            continue
        pairs = list(zip(ours, figures, strict=True))
        ratios = ([rate * run[key] / run["ess"] for rate, run in pairs] for key in ("seconds", "sampling_seconds"))
        rows.append([*row, *(spread(column, ".2f") for column in ratios)])
    return rows


def autoencoder(repeats: int) -> None:
    rows = []
    for objective, samples in (("elbo", 1), ("iwae", 5)):
        runs = [
            [measure(GRADIENTS, way, objective, samples, seed, **ONE_THREAD) for way in ("plain", "refine")]
            for seed in range(repeats)
        ]
        bounds = [spread([run[index]["bound"] for run in runs], ".2f") for index in (0, 1)]
        seconds = [spread([run[index]["seconds"] for run in runs], ".1f") for index in (0, 1)]
        speed = spread([plain["seconds"] / ours["seconds"] for plain, ours in runs], ".2f")
        rows.append([f"`{objective}`, K = {samples}", *bounds, *seconds, speed])
    show(["Digits", "Held-out bound, plain torch", "`refine`", "Seconds, plain torch", "`refine`", "Speed ratio"], rows)
