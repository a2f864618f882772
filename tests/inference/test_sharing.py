"""A list of observations, whose queries share batches."""

import numpy as np
import pytest

import pyprob_like as pp
from pyprob_like import distributions as d
from pyprob_like.traces import Observations
from pyprob_like.traces.together import SharedObservations
from tests import exact
from tests.inference.test_every_method import short_walk
from tests.models import broken_above_half, g, scrambled, unreliable
from tests.monte_carlo import assert_evidence, assert_moments

pytestmark = unreliable


@pytest.mark.parametrize(("workers", "vectorized"), [(1, False), (1, True), (2, False)])
def test_each_posterior_is_that_of_its_own_data(vectorized, workers, trained):
    rng = np.random.default_rng(0)
    data = [[None if rng.random() < 0.15 else y for y in rng.normal(0, 0.7, 4).tolist()] for _ in range(24)]
    model, network = pp.Model(short_walk, vectorized=vectorized), trained(short_walk, 5000)
    options = {"network": network, "method": "is", "num_samples": 400, "seed": 0, "workers": workers}
    for own, posterior in zip(data, pp.infer(model, [{"y": own} for own in data], **options), strict=True):
        means, stds, log_evidence = exact.kalman(own)
        assert_moments(posterior, "x", means, stds)
        assert_evidence(posterior, log_evidence)
        assert posterior.attempts[0].executions == len(posterior) == 400


def test_calls_are_shared():
    calls = []
    model = pp.Model(lambda: calls.append(len(g())), vectorized=True, reentrant=True)
    pp.simulate(model, 1)
    calls.clear()
    posteriors = pp.infer(model, [{"y": y} for y in np.linspace(0, 1, 31)], method="lw", num_samples=200, seed=0)
    assert calls == [200, 4000, 2000]
    assert len(np.unique([own["mu"] for own in posteriors])) == 31 * 200


def pictures():
    x = pp.sample(d.Normal(np.zeros(4), 1), name="x")
    pp.observe(d.Normal(x, 1), name="aligned")
    for _ in range(12):
        pp.observe(d.Normal(pp.sample(d.Categorical([1, 2]), name="k"), 1), name="series")
    pp.observe(d.Normal(np.full((8, 9), x[0]), 5), name="image")


def test_the_network_shows_each_execution_its_own_data():
    model, network, traces = pp.Model(pictures), scrambled(pictures, 0.03), pp.simulate(pictures, 3, seed=0)
    members = [Observations({name: traces[name][i] for name in ("aligned", "series", "image")}) for i in range(3)]
    together = SharedObservations(members, 40)
    shared = pp.Target(model, together).generate(120, proposal=network, seed=0, keep="values")
    parts = zip(members, shared.split(40), shared.log_weights.reshape(3, 40), strict=True)
    for data, own, log_weights in parts:
        alone = pp.Target(model, data).replay(own, proposal=network, seed=1, check=False)
        assert np.allclose(alone.log_weights, log_weights, rtol=0, atol=1e-4)
        assert np.ptp(alone.log_weights - alone.log_likelihood) > 0.5


def test_failures_are_counted_for_each():
    with pytest.warns(pp.InferenceWarning, match="executions failed") as caught:
        posteriors = pp.infer(pp.Model(broken_above_half, on_failure="discard"), [{"y": 0}] * 9, num_samples=60, seed=0)
    notices = [str(own.message) for own in caught if "executions failed" in str(own.message)]
    for posterior, notice in zip(posteriors, notices, strict=True):
        assert posterior.failures == (posterior["t"] >= 0.5).sum()
        assert notice.startswith(f"{posterior.failures} of 60")
        assert f"t = {posterior['t'][posterior['t'] >= 0.5][0]}" in notice


def test_data_that_are_impossible_or_hard_get_their_own_treatment():
    def bounded():
        pp.observe(d.Uniform(0, pp.sample(d.Uniform(1, 2))), name="y")

    with pytest.raises(pp.InferenceError, match=r"observations\[2\]: All 100 .* value 5"):
        pp.infer(bounded, [{"y": y} for y in (1, 1, 5, 1)], method="lw", num_samples=100, seed=0)
    posteriors = pp.infer(g, [{"y": y} for y in (0, 0, 7, 0)], num_samples=250, seed=0)
    assert [own.method for own in posteriors] == ["lw", "lw", "mh", "lw"]


def test_data_without_a_likelihood(trained):
    def black_box():
        pp.observe(d.Exact(pp.sample(d.Normal(0, 1), name="mu") + pp.sample(d.Normal(0, 0.3), control=False)), name="y")

    posteriors = pp.infer(
        black_box, [{"y": y} for y in (0, -1, 1)], network=trained(black_box, 5000), num_samples=120, seed=0
    )
    assert [own.method for own in posteriors] == ["proposal"] * 3
    assert [own.mean("mu") for own in posteriors] == pytest.approx([0, -0.92, 0.92], abs=0.25)
