"""Theophylline in the blood after one oral dose: one compartment, with first-order absorption and elimination.

The model is of one subject. The dose and the sampling times are covariates, so that one network serves every subject.

theophylline.csv is `Theoph` from R's package `datasets`: 12 subjects of a study by Dr. Robert Upton, reported by
Boeckmann, Sheiner and Beal (1994), NONMEM Users Guide: Part V, NONMEM Project Group, University of California, San
Francisco. Wt is in kg, Dose in mg/kg, Time in hours since the dose, and conc in mg/L.
"""

import math

import numpy as np
from scipy.special import exprel

import pyprob_like as pp
from pyprob_like.distributions import LogNormal, Normal, Uniform

#: The hours at which the study meant to take samples.
SCHEDULE = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
#: The concentration in mg/L below which the error is mostly additive, and above which it is mostly proportional.
CROSSOVER = 5.0


def draw_times(rng: np.random.Generator) -> np.ndarray:
    """From 6 to all 11 samples of the schedule, each somewhat early or late."""
    planned = rng.choice(SCHEDULE, min(rng.integers(6, 15), len(SCHEDULE)), replace=False)
    return np.sort(planned * rng.lognormal(0, 0.05 + 0.05 / (planned + 0.1)))


def concentration(dose: float, time: np.ndarray, absorption: float, clearance: float, volume: float) -> np.ndarray:
    """The Bateman function, in a form that stays finite where the two rates are equal."""
    elimination = clearance / volume
    return dose * absorption / volume * time * np.exp(-elimination * time) * exprel((elimination - absorption) * time)


def model() -> None:
    dose = pp.covariate(Uniform(2.5, 7), "dose")  # mg/kg
    time = pp.covariate(draw_times, "time")  # hours
    absorption = pp.sample(LogNormal(math.log(1.5), 0.8), name="absorption")  # per hour
    clearance = pp.sample(LogNormal(math.log(0.04), 0.4), name="clearance")  # L/h/kg
    volume = pp.sample(LogNormal(math.log(0.47), 0.2), name="volume")  # L/kg
    noise = pp.sample(LogNormal(math.log(0.35), 0.5), name="noise")  # mg/L
    pp.tag(math.log(2) * volume / clearance, "half_life")  # hours

    # With a last axis for the times, the same code serves one subject or a batch of them.
    dose, absorption, clearance, volume, noise = np.array([dose, absorption, clearance, volume, noise])[..., None]
    # A combined error. Its additive part allows for the traces that three subjects had before their dose.
    expected = concentration(dose, time, absorption, clearance, volume)
    pp.observe(Normal(expected, noise * np.hypot(1, expected / CROSSOVER)), name="conc")


vectorized = pp.Model(model, vectorized=True, name="theophylline")
