"""A drug's level in the blood after one injection, and patients whose kidneys clear it far too slowly.

The prior describes healthy people, so a network that is trained on it has hardly seen such patients. They are made up.
"""

import json
import math

import numpy as np

import pyprob_like as pp
from pyprob_like.distributions import LogNormal, Normal

DOSE, HOURS, NOISE = 500, (1, 2, 4, 8, 12, 24), 0.15
#: The priors of the clearance, in litres an hour, and of the volume of distribution, in litres.
CLEARANCE, VOLUME = LogNormal(math.log(6), 0.25), LogNormal(math.log(40), 0.2)


def level(clearance: float, volume: float, hour: float) -> float:
    return DOSE / volume * math.e ** (-clearance / volume * hour)


def model() -> None:
    clearance, volume = pp.sample(CLEARANCE, name="clearance"), pp.sample(VOLUME, name="volume")
    for hour in HOURS:
        pp.observe(Normal(level(clearance, volume, hour), NOISE), name="level")


def patients(count: int, seed: int = 0, typical: float = 1.2) -> list[dict[str, list[float]]]:
    """Make up the measured levels of `count` patients, whose median clearance is `typical`.

    A clearance of 1.2 lies 6.4 standard deviations below the prior's median, and one of 2 lies 4.4 below.
    """
    rng = np.random.default_rng(seed)
    clearance, volume = rng.lognormal(math.log(typical), 0.15, count), rng.lognormal(math.log(40), 0.2, count)
    levels = rng.normal([level(clearance, volume, hour) for hour in HOURS], NOISE)
    return [{"level": patient_levels} for patient_levels in levels.T.round(2).tolist()]


if __name__ == "__main__":
    print(json.dumps(patients(200)))
