"""Influenza at an English boarding school in 1978: an SIR epidemic, seen as the boys in bed on each of 14 days.

The model is that of Grinsztajn, Semenova, Margossian and Riou (2021). The counts in influenza_1978.csv are from the
British Medical Journal of 4 March 1978, as read from its figure for the R package `outbreaks`.
"""

import math
from types import ModuleType

import numpy as np

import pyprob_like as pp
from pyprob_like.distributions import Exponential, NegativeBinomial, TruncatedNormal

BOYS = 763
DAYS = 14
STEPS_PER_DAY = 4


def advance_one_day(
    susceptible: float, infected: float, beta: float, gamma: float, maths: ModuleType = math
) -> tuple[float, float]:
    """Runge-Kutta steps on log S and log I, so that neither can turn negative."""

    def slopes(log_s: float, log_i: float) -> tuple[float, float]:
        return -beta * maths.exp(log_i) / BOYS, beta * maths.exp(log_s) / BOYS - gamma

    s, i, h = maths.log(susceptible), maths.log(infected), 1 / STEPS_PER_DAY
    for _ in range(STEPS_PER_DAY):
        s1, i1 = slopes(s, i)
        s2, i2 = slopes(s + h / 2 * s1, i + h / 2 * i1)
        s3, i3 = slopes(s + h / 2 * s2, i + h / 2 * i2)
        s4, i4 = slopes(s + h * s3, i + h * i3)
        s += h / 6 * (s1 + 2 * s2 + 2 * s3 + s4)
        i += h / 6 * (i1 + 2 * i2 + 2 * i3 + i4)
    return maths.exp(s), maths.exp(i)


def model(maths: ModuleType = math) -> None:
    beta = pp.sample(TruncatedNormal(2, 1, low=0), name="beta")  # infectious contacts per day
    gamma = pp.sample(TruncatedNormal(0.4, 0.5, low=0), name="gamma")  # recoveries per day
    overdispersion = pp.sample(Exponential(5), name="overdispersion")  # 1 / phi
    pp.tag(beta / gamma, "R0")

    susceptible, infected = BOYS - 1.0, 1.0
    for _ in range(DAYS):
        susceptible, infected = advance_one_day(susceptible, infected, beta, gamma, maths)
        pp.observe(NegativeBinomial(1 / overdispersion, mean=infected), name="in_bed")


# With NumPy's exp and log, the same code serves a whole batch in one call.
vectorized = pp.Model(lambda: model(np), vectorized=True, name="influenza")
