"""Simulators on arrays: the same answers as their scalar forms, and an error where executions are mixed up."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pyprob_like as pp
from pyprob_like import distributions as d
from simulators.hmm import hmm
from simulators.influenza import influenza
from simulators.random_walk import random_walk
from tests import exact
from tests.inference.test_every_method import WALK, check_walk, short_walk
from tests.models import G_LOG_EVIDENCE, g, scrambled, train_small, unreliable, vectorized
from tests.monte_carlo import assert_evidence, assert_expectation, assert_moments
from tests.test_reference_models import READINGS, check_hmm

pytestmark = unreliable


def check_g(posterior):
    assert_moments(posterior, "mu", 1, 0.5**0.5)
    assert_evidence(posterior, G_LOG_EVIDENCE)


@pytest.mark.parametrize("method", ["is", "smc", "mh"])
def test_with_the_network_of_the_scalar_form(method, trained):
    options = {"budget": 16_000, "chains": 64} if method == "mh" else {}
    network = trained(hmm.model, 5000)
    check_hmm(pp.infer(hmm.vectorized, {"y": READINGS}, network=network, method=method, seed=0, **options))


@pytest.mark.parametrize("method", ["lw", "smc", "mh"])
def test_from_the_prior(method):
    options = {"budget": 25_000, "chains": 64} if method == "mh" else {"num_samples": 100_000}
    check_walk(pp.infer(vectorized(short_walk), {"y": WALK[:4]}, method=method, seed=0, **options))


def test_its_network_serves_the_scalar_form():
    network = train_small(vectorized(g), 5000)
    check_g(posterior := pp.infer(g, {"y": 2}, network=network, num_samples=2000, seed=0))
    assert posterior.ess > 1500


@pytest.mark.parametrize("module", [hmm, influenza])
def test_both_forms_make_the_same_traces(module):
    ours, theirs = (pp.simulate(model, 100, seed=0) for model in (module.vectorized, module.model))
    assert list(ours.columns) == list(theirs.columns)
    for name in ours.names:
        assert np.allclose(ours[name], theirs[name])
    assert ours.results.tolist() == theirs.results.tolist()


def test_one_call_serves_a_batch():
    sizes = []
    model = vectorized(lambda: sizes.append(len(g())), reentrant=True)
    pp.infer(model, {"y": 2}, num_samples=100, seed=0)
    sizes.clear()
    pp.infer(model, {"y": 2}, num_samples=5000, seed=0)
    assert sizes == [4096, 904]


@given(size=st.integers(1, 30), length=st.sampled_from([1, 2, 3, 8, 23, 29]))
def test_a_shared_array_as_long_as_the_batch_is_not_mistaken_for_it(size, length):
    offsets = np.arange(float(length))

    def simulator():
        x = pp.sample(d.Normal(offsets, 1e-9), name="x")
        pp.tag(offsets, "offsets")
        pp.observe(d.Normal(x[:, 0], offsets + 1), offsets, name="y")
        return x.sum(axis=1)

    traces = pp.simulate(vectorized(simulator), size, seed=0)
    assert traces["x"].shape == traces["offsets"].shape == traces["y"].shape == (size, length)
    assert np.allclose(traces["x"], offsets, atol=1e-7)
    assert np.allclose(traces.results, offsets.sum(), atol=1e-6)


@dataclass
class Pair:
    first: object
    rest: object


def test_lists_of_arrays_and_results_of_any_structure():
    def simulator():
        p = pp.sample(d.Beta(2, 2), name="p")
        k = pp.sample(d.Categorical([1 - p, 0.0, p]), name="k")
        v = pp.sample(d.MultivariateNormal([p, 5], 1e-12 * np.eye(2)), name="v")
        pp.observe(d.Mixture([d.Normal(k, 1), d.Normal(k, 1)], [p, 1 - p]), name="y")
        pp.observe(stats.gumbel_r(), name="unrelated")
        return {"pair": Pair(p, (k, v)), "text": "same"}

    posterior = pp.infer(vectorized(simulator), {"y": 2, "unrelated": None}, num_samples=3000, seed=0)
    assert_expectation(posterior, posterior["k"] == 2, 1 / (1 + math.exp(-2)))
    assert np.allclose(posterior["v"], np.column_stack([posterior["p"], np.full(3000, 5)]), atol=1e-4)
    last = posterior.results[-1]
    assert (last["pair"].first, last["pair"].rest[0], last["text"]) == (posterior["p"][-1], posterior["k"][-1], "same")


def test_it_can_be_called_and_changes_to_its_arrays_do_not_leak():
    def simulator():
        mu = pp.sample(d.Normal(0, 1), name="mu")
        y = pp.observe(d.Normal(mu[:, None], [1.0]), name="y")
        mu += 100
        y[:] = 0
        return mu

    assert 90 < vectorized(simulator)() < 110
    check_g(pp.infer(vectorized(simulator), {"y": [2]}, seed=0))


@pytest.mark.parametrize(
    "mix",
    [
        lambda x: x - x.mean(),
        lambda x: x / len(x),
        lambda x: x[0],
        lambda x: x[::-1],
        lambda x: 2 * x if (x > 3).any() else x,
    ],
)
@pytest.mark.parametrize("method", ["lw", "smc", "mh"])
def test_executions_that_depend_on_each_other_are_refused(mix, method):
    def simulator():
        pp.observe(d.Normal(mix(pp.sample(d.Normal(0, 1.5))), 1), name="y")

    with pytest.raises(pp.SimulatorError, match=r"not independent.* at observe 'y'"):
        pp.infer(vectorized(simulator), {"y": 0}, method=method, seed=0)


def test_a_loop_until_all_are_done_is_refused():
    def simulator():
        x = pp.sample(d.Normal(0, 1))
        while (x < 0).any():
            x = np.where(x < 0, pp.sample(d.Normal(0, 1)), x)

    with pytest.raises(pp.SimulatorError, match="use rejection"):
        pp.simulate(vectorized(simulator), 1000, seed=0)


@pytest.mark.parametrize("size", [1, 500])
def test_a_scalar_branch_is_an_error(size):
    with pytest.raises(pp.SimulatorError, match=r"(?s)truth value.*x = "):
        pp.simulate(vectorized(lambda: 1 if pp.sample(d.Normal(0, 1), name="x") > 0 else 0), size, seed=0)


def test_hidden_randomness_gets_a_notice_and_is_right_for_weighting():
    def simulator():
        mu = pp.sample(d.Normal(0, 1), name="mu")
        pp.observe(d.Normal(mu + np.random.normal(0, 0.6, len(mu)), 0.8), name="y")

    with pytest.warns(pp.InferenceWarning, match="bypasses sample"):
        pp.simulate(model := vectorized(simulator), 10, seed=0)
    check_g(pp.infer(vectorized(simulator, reentrant=True), {"y": 2}, seed=0))
    with pytest.raises(pp.InferenceError, match="observe 'y'"):
        pp.infer(model, {"y": 2}, method="mh", seed=0)


def fragile(how):
    t = pp.sample(d.Uniform(0, 1), name="t")
    if how == "raises" and (t > 0.9).any():
        raise RuntimeError("too stiff")
    pp.observe(d.Normal(np.where(t > 0.9, np.nan, 0), 1), name="y")
    if how == "raises later" and (t > 0.9).any():
        raise RuntimeError("this execution has ended already")
    pp.factor(np.where(t < 0.1, -np.inf, 0))
    return pp.sample(d.Normal(t, 1), name="after")


@pytest.mark.parametrize("how", ["raises", "invalid", "raises later"])
def test_only_the_executions_at_fault_fail(how):
    with pytest.raises(pp.SimulatorError, match=r"t = 0\.9"):
        pp.infer(vectorized(partial(fragile, how)), {"y": 0}, seed=0)
    with pytest.warns(pp.InferenceWarning, match="executions failed"):
        posterior = pp.infer(
            vectorized(partial(fragile, how), on_failure="discard"), {"y": 0}, num_samples=2000, seed=0
        )
    assert posterior.failures == (posterior["t"] > 0.9).sum() > 100
    assert_evidence(posterior, math.log(0.8) + stats.norm.logpdf(0))
    assert_moments(posterior, None, 0.5, math.sqrt(1 + 0.8**2 / 12))


def test_a_failure_of_no_one_execution_cannot_be_discarded():
    def simulator():
        if len(pp.sample(d.Normal(0, 1))) > 100:
            raise MemoryError("too many")

    with pytest.raises(pp.SimulatorError, match=r"(?s)too many.*did not show which"):
        pp.simulate(vectorized(simulator, on_failure="discard"), 2000, seed=0)


def test_data_written_into_it():
    def simulator(datum):
        mu = pp.sample(d.Normal(0, 1), name="mu")
        pp.observe(d.Normal(0, 1), datum(mu))

    check_g(pp.infer(vectorized(partial(simulator, lambda mu: 2 - mu)), seed=0))
    with pytest.raises(pp.ObservationError, match="never broadcast"):
        pp.infer(vectorized(partial(simulator, lambda mu: [1, 2])), seed=0)


@dataclass
class Walker:
    x: object
    path: list


def walk_with_state(steps, outside=None):
    def step(walker, t):
        walker.x = random_walk.step(walker.x, t)
        (walker.path if outside is None else outside).append(walker.x)
        return walker

    walker = pp.scan(step, Walker(0.0, []), steps)
    return np.stack(walker.path or outside, axis=1)


def test_smc_forks_a_scan_by_indexing_its_state():
    posterior = pp.infer(vectorized(partial(walk_with_state, 10)), {"y": WALK[:10]}, method="smc", seed=0)
    means, _, log_evidence = exact.kalman(WALK[:10])
    assert np.array_equal(posterior.results, posterior["x"])
    assert posterior.diagnostics.resamplings > 5
    assert posterior.attempts[0].executions < 2 * len(posterior)
    assert_expectation(posterior, posterior["x"][:, -1], means[-1])
    assert_evidence(posterior, log_evidence)


def test_a_scan_that_changes_something_else_is_replayed():
    def simulator():
        outside = [np.zeros_like(pp.sample(d.Normal(0, 1), name="unused"))]
        return walk_with_state(4, outside).sum(axis=1)

    with pytest.warns(pp.InferenceWarning, match="state of its scan"):
        posterior = pp.infer(vectorized(simulator), {"y": WALK[:4]}, method="smc", seed=0)
    check_walk(posterior)
    assert np.allclose(posterior.results, posterior["x"].sum(axis=1))


def test_smc_with_data_that_only_some_executions_have():
    def simulator():
        coin = pp.sample(d.Bernoulli(0.5), name="coin")
        for _ in range(2):
            pp.observe(d.Normal(pp.sample(d.Normal(0, 1)), 1), np.ma.masked_where(coin == 0, np.zeros(len(coin))))

    with pytest.warns(pp.InferenceWarning, match="different numbers of data"):
        posterior = pp.infer(vectorized(simulator), method="smc", num_samples=2000, seed=0)
    assert_expectation(posterior, posterior["coin"], 1 / (1 + 4 * math.pi))


def rejecting():
    """Two half normals, the second from a loop within a loop."""

    def positive():
        return pp.rejection(lambda: pp.sample(d.Normal(0, 1), name="x"), lambda x: x > -0.5)

    first = pp.rejection(lambda: pp.sample(d.Normal(0, 1), name="first"), lambda x: x > 0, extra_tries=2, extra_loops=2)
    pp.observe(d.Normal(first, 0.5), name="y")
    second, _ = pp.rejection(lambda: (positive(), "more"), lambda pair: pair[0] > 0, extra_tries=2, extra_loops=2)
    pp.observe(d.Normal(second, 0.5), name="y")
    return first + second


@pytest.mark.parametrize("method", ["lw", "is", "smc", "mh"])
def test_rejection_loops(method):
    network = scrambled(rejecting, 0.02) if method in ("is", "smc") else None
    options = {"budget": 12_000, "chains": 128} if method == "mh" else {}
    posterior = pp.infer(vectorized(rejecting), {"y": [2, 2]}, network=network, method=method, seed=0, **options)
    one = stats.truncnorm(-1.6 / 0.2**0.5, np.inf, 1.6, 0.2**0.5)
    assert_moments(posterior, None, 2 * one.mean(), 2**0.5 * one.std())
    assert_evidence(posterior, 2 * math.log(2 * stats.norm.pdf(2, 0, 1.25**0.5) * stats.norm.cdf(1.6 / 0.2**0.5)))
    assert np.allclose(
        posterior.results[posterior.weights > 0], (posterior["first"] + posterior["x"])[posterior.weights > 0]
    )


def test_inline_proposals_and_guides():
    def simulator():
        half = pp.sample(d.Normal(0, 0.5**0.5), name="half")
        mu = pp.sample(d.Normal(half, 0.5**0.5), name="mu", proposal=lambda data: d.Normal(half + data["y"] / 4, 0.7))
        pp.observe(d.Normal(mu, 1), name="y")

    for guide in (None, lambda data: pp.sample(d.Normal(data["y"] / 4, 0.7), name="half")):
        check_g(posterior := pp.infer(vectorized(simulator), {"y": 2}, guide=guide, num_samples=2000, seed=0))
        assert posterior.method == "is"


def test_with_tensors_its_parameters_can_be_fitted():
    offset = torch.zeros((), requires_grad=True)

    def simulator():
        mu = pp.sample(d.Normal(torch.zeros(2) + offset, 1), name="mu")
        pp.observe(d.Normal(mu.sum(dim=1), 1), name="y")

    model, real = vectorized(simulator, tensors=True), [{"y": y} for y in np.linspace(0, 4, 20)]
    pp.refine(model, train_small(model, 1000), real, steps=60, parameters=[offset], seed=0)
    assert offset.item() == pytest.approx(1, abs=0.25)


def test_workers_and_predictions():
    one, two = (pp.infer(vectorized(g), {"y": 2}, seed=0, workers=workers) for workers in (1, 2))
    assert np.array_equal(one.log_weights, two.log_weights)
    assert one.predict(num_traces=2000, seed=0)["y"].mean() == pytest.approx(
        1, abs=4.5 * (1.5 / 2000 + 0.5 / one.ess) ** 0.5
    )


def test_a_large_offset_does_not_hide_a_mean_over_executions():
    def simulator():
        pp.observe(d.Normal(2_459_000 + pp.sample(d.Normal(0, 1)).mean(), 1), name="y")

    with pytest.raises(pp.SimulatorError, match="not independent"):
        pp.infer(vectorized(simulator), {"y": 2_459_002}, seed=0)


def test_hidden_noise_that_all_executions_would_share():
    def simulator():
        pp.observe(d.Normal(pp.sample(d.Normal(0, 1), name="mu") + np.random.normal(0, 0.6), 0.8), name="y")

    with pytest.warns(pp.InferenceWarning, match="a call for each execution"):
        check_g(pp.infer(vectorized(simulator), {"y": 2}, num_samples=2000, seed=0))


def test_rounding_in_float32_is_no_dependence():
    matrix = np.random.default_rng(0).standard_normal((50, 50), dtype=np.float32)

    def simulator():
        y = (pp.sample(d.Normal(np.zeros(50), 1)).astype(np.float32) @ matrix @ matrix[0]) / 50
        pp.observe(d.Normal(y, 0.05), name="y")
        return {"y": (y,)}

    assert pp.infer(vectorized(simulator), {"y": 0}, method="lw", seed=0).ess > 300


@pytest.mark.parametrize("dist", [d.Categorical([0.3, 0.7]), d.Dirichlet([1, 2]), d.Normal([0, 5], 1)])
def test_a_single_execution_with_lists_of_two(dist):
    assert np.shape(vectorized(lambda: pp.sample(dist))()) == dist.shape


def test_other_limits_keep_the_large_batch():
    assert vectorized(g, limits=pp.Limits(events=10)).limits == pp.Limits(events=10, batch=4096)
    assert vectorized(g, limits=pp.Limits(batch=1024)).limits.batch == 1024
