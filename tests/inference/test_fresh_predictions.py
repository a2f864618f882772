"""Predictions from a weighted posterior whose simulator has a generator of its own."""

import numpy as np
import pytest

import pyprob_like as pp
from pyprob_like.distributions import Normal
from tests.monte_carlo import SIGMAS


def test_they_are_fresh_runs_from_the_weighted_draws_and_say_so():
    rng = np.random.default_rng(0)

    def model():
        pp.observe(Normal(pp.sample(Normal(0, 1), name="mu") + rng.normal(), 0.5), name="y")

    posterior, size = pp.infer(pp.Model(model, reentrant=True), {"y": 2}, num_samples=4000, seed=0), 1000
    with pytest.warns(pp.InferenceWarning, match="bypasses sample, at observe 'y'.*fresh runs from the weighted draws"):
        predicted = posterior.predict(size, seed=0)
    # Given the data mu is N(8/9, 5/9), and new noise adds the variance 5/4.
    assert abs(predicted["mu"].mean() - 8 / 9) < SIGMAS * (5 / 9 * (1 / size + 1 / posterior.ess)) ** 0.5
    noise = predicted["y"] - predicted["mu"]
    assert abs(noise.mean()) < SIGMAS * (1.25 / size) ** 0.5
    assert abs(noise.var() - 1.25) < SIGMAS * 1.25 * (2 / size) ** 0.5
