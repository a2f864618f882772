"""A hidden Markov model with three states and a noisy reading after each of 16 transitions."""

import numpy as np

import pyprob_like as pp
from pyprob_like.distributions import Categorical, Normal

INITIAL = [0.33, 0.33, 0.34]
TRANSITIONS = [[0.1, 0.5, 0.4], [0.2, 0.2, 0.6], [0.15, 0.15, 0.7]]
LEVELS = [-1.0, 1.0, 0.0]
STEPS = 16


def model() -> int:
    state = pp.sample(Categorical(INITIAL), name="state")
    for _ in range(STEPS):
        state = pp.sample(Categorical(TRANSITIONS[state]), name="state")
        pp.observe(Normal(LEVELS[state], 1.0), name="y")
    return state


def on_arrays() -> np.ndarray:
    """The model for a whole batch in one call: `state` has an element for each execution."""
    transitions, levels = np.array(TRANSITIONS), np.array(LEVELS)
    state = pp.sample(Categorical(INITIAL), name="state")
    for _ in range(STEPS):
        state = pp.sample(Categorical(transitions[state]), name="state")
        pp.observe(Normal(levels[state], 1.0), name="y")
    return state


vectorized = pp.Model(on_arrays, vectorized=True)
