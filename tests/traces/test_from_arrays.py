"""Traces from simulations that were made elsewhere."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.stats import qmc

import pyprob_like as pp
from pyprob_like import distributions as d
from tests.distributions.cases import AWKWARD, PAIRS

from_arrays = pp.Traces.from_arrays
UNIT = d.Uniform(0, 1)
PRIORS = {f"{index}": prior for index, (prior, _) in enumerate(PAIRS + AWKWARD)} | {
    "array": d.Normal([0, 5], 1),
    "categories": d.Categorical([[1, 2, 3], [3, 0, 1]]),
    "correlated": d.MultivariateNormal([0, 1], [[1, 0.9], [0.9, 1]]),
    "shares": d.Dirichlet([1, 2, 3]),
    "counts": d.Multinomial(10, [0.2, 0.3, 0.5]),
    "angle": d.VonMises(3, 1),
    "mixture": d.Mixture([d.Normal(-2, 1), d.Gamma(2, 1)]),
    "vector mixture": d.Mixture([d.MultivariateNormal([m, m], np.eye(2)) for m in (-2, 2)]),
    "scipy": stats.loguniform(0.01, 1),
    "torch": torch.distributions.Gamma(torch.tensor([1.0, 2.0]), 1.0),
}


def messages(priors, draws, outputs=None):
    size = len(next(iter(draws.values())))
    with warnings.catch_warnings(record=True, action="always") as caught:
        from_arrays(priors, draws, outputs or {"y": np.zeros(size)})
    return " ".join(str(warning.message) for warning in caught)


def assert_same(traces, expected):
    assert list(traces.columns) == list(expected.columns)
    pairs = [(traces.endings, expected.endings), (traces.returned, expected.returned)]
    for column, other in zip(traces.columns.values(), expected.columns.values(), strict=True):
        assert type(column.prior) is type(other.prior)
        pairs += [(getattr(column, key), getattr(other, key)) for key in ("traces", "steps", "counts", "values")]
        pairs += zip(column.prior.given, other.prior.given, strict=True) if column.prior else ()
    for array, other in pairs:
        np.testing.assert_array_equal(array, other, strict=True)


def test_they_are_the_traces_that_simulate_gives(tmp_path):
    def model():
        draws = {name: pp.sample(prior, name=name) for name, prior in PRIORS.items()}
        pp.observe(d.Exact(draws["array"]), name="real")
        pp.observe(d.Exact(draws["counts"]), name="whole")
        pp.observe(d.Exact(draws["angle"] > 0), name="flag")

    expected = pp.simulate(model, 300, seed=0)
    draws = {name: expected[name] for name in reversed(PRIORS)}
    outputs = {"real": expected["real"], "whole": expected["whole"].astype(np.uint8), "flag": expected["flag"] > 0}
    traces = from_arrays(PRIORS, draws, outputs)
    assert_same(traces, expected)
    traces.save(tmp_path / "traces.h5")
    assert_same(pp.load(tmp_path / "traces.h5"), expected)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    shape=st.lists(st.integers(1, 3), max_size=2).map(tuple),
    convert=st.sampled_from([np.array, np.ndarray.tolist, list, torch.tensor, lambda x: pd.Series(list(x))]),
)
def test_a_prior_of_one_number_stands_for_an_array_of_them(shape, convert):
    def model():
        pp.observe(d.Exact(pp.sample(d.Poisson(np.full(shape, 3)), name="k")), name="y")

    expected = pp.simulate(model, 20, seed=0)
    assert_same(
        from_arrays({"k": d.Poisson(3)}, {"k": convert(expected["k"] * 1.0)}, {"y": convert(expected["y"])}), expected
    )


def test_a_prior_with_no_cdf_is_checked_against_its_own_draws():
    class Triangular:
        def sample(self, rng):
            return rng.triangular(0, 0, 1)

        def log_prob(self, x):
            return np.log(2 - 2 * x) if 0 <= x < 1 else -np.inf

    def model():
        pp.observe(d.Exact(pp.sample(Triangular(), name="x")), name="y")

    expected = pp.simulate(model, 300, seed=0)
    assert_same(from_arrays({"x": Triangular()}, {"x": expected["x"]}, {"y": expected["y"]}), expected)
    assert "do not look like" in messages({"x": Triangular()}, {"x": np.random.default_rng(0).random(300)})
    with pytest.raises(pp.ArgumentError, match=r"row 1 .* support"):
        messages({"x": Triangular()}, {"x": [0.5, 2]})


@pytest.mark.slow
def test_a_network_from_arrays_serves_the_simulator():
    def model():
        mu = pp.sample(d.Normal(0, 1), name="mu")
        pp.observe(d.Exact(pp.sample(d.Normal(mu, 1), control=False)), name="y")

    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"mu": rng.normal(size=8000)}).eval("y = mu") + [0, 1] * rng.normal(size=(8000, 2))
    network = pp.train(from_arrays({"mu": d.Normal(0, 1)}, frame[["mu"]], frame[["y"]]), passes=3, seed=0)
    with warnings.catch_warnings(action="ignore", category=pp.InferenceWarning):
        posterior = pp.infer(model, {"y": 1.0}, network=network, num_samples=2000, seed=0)
    # The network's own error outweighs that of Monte Carlo.
    assert (posterior.mean("mu"), posterior.std("mu")) == pytest.approx((0.5, 0.5**0.5), abs=0.12)


def test_undefined_outputs_are_those_of_exact_with_allow_nan():
    def model():
        x = pp.sample(UNIT, name="x")
        pp.observe(d.Exact(x if x > 0.5 else np.nan, allow_nan=True), name="y")

    expected = pp.simulate(model, 50, seed=0)
    assert_same(from_arrays({"x": UNIT}, {"x": expected["x"]}, {"y": expected["y"]}, allow_nan=True), expected)


X = [0.1, 0.5, 0.9]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"outputs": {"y": [1, np.nan, np.nan]}},
            r"'y' is NaN in row 1 .*2 such rows.*allow_nan=True.*changes the prior",
        ),
        ({"outputs": {"y": [[1, 2], [3, 4], [5, np.inf]]}}, r"'y' is inf at \[1\] in row 2"),
        ({"outputs": {"y": [1, "2", 3]}}, r"'y' is '2' in row 1"),
        ({"outputs": {"y": [1, 2, None]}}, r"'y' is None in row 2"),
        ({"outputs": {"y": [1j, 2, 3]}}, r"row 0 .* real number"),
        ({"outputs": {"y": np.ma.masked_equal([1, 2, 3], 3)}}, r"'y' is masked in row 2"),
        ({"outputs": {"y": list(np.ma.masked_equal([[1], [2], [3]], 2))}}, r"masked at \[0\] in row 1"),
        ({"outputs": {"y": [[1], [2, 3], [4]]}}, r"shape \(2,\) in row 1"),
        ({"outputs": {"y": [1, 2**60, 3]}}, r"row 1 .* too large"),
        ({"outputs": {"y": np.ones((2, 3))}}, r"'x' has 3 rows, and 'y' has 2.*Transpose"),
        ({"outputs": {"y": 1.0}}, "a row for each run"),
        ({"outputs": {"x": X}}, "both draws and outputs"),
        ({"outputs": {}}, "outputs is empty"),
        ({"outputs": np.ones(3)}, "mapping"),
        ({"draws": {"X": X}}, "'x' has a prior and no draws. Did you mean 'X'"),
        ({"draws": {"x": X, "z": X}}, "'z' has draws and no prior"),
        ({"draws": {"x": [0.1, 1.5, 0.2]}}, r"'x' is 1.5 in row 1 .* support of its prior, Uniform"),
        ({"draws": {"x": [0.1, np.nan, 0.2]}, "allow_nan": True}, r"'x' is NaN in row 1"),
        ({"draws": {"x": pd.Series(X)}, "outputs": {"y": pd.Series(X)[::-1]}}, "different orders"),
        ({"priors": {"x": d.Poisson(1)}}, r"0.1 in row 0 .* whole numbers"),
        ({"priors": {"x": d.Dirichlet([1, 1])}, "draws": {"x": [[0.5, 0.5]] * 2 + [[0.5, 0.6]]}}, r"row 2 .* support"),
        ({"priors": {"x": d.Normal([0, 0], 1)}}, r"shape \(\), and its prior.* \(2,\)"),
        ({"priors": {"x": d.Normal(0, -1)}}, "prior of 'x' cannot be used.*scale"),
        ({"priors": {"x": (0, 1)}}, "prior of 'x' cannot be used"),
    ],
)
def test_bad_arrays_are_refused(change, message):
    with pytest.raises(pp.ArgumentError, match=message):
        from_arrays(**{"priors": {"x": UNIT}, "draws": {"x": X}, "outputs": {"y": X}} | change)


@pytest.mark.parametrize(
    ("prior", "actual"),
    [
        (d.Uniform(0, 2), d.Uniform(0, 1.9)),
        (d.Uniform(0.01, 1), stats.loguniform(0.01, 1)),
        (d.Normal(0, 1), d.Normal(0, 1.3)),
        (d.Poisson(3), d.Poisson(3.5)),
        (d.Categorical([1, 1, 1]), d.Categorical([2, 1, 1])),
        (d.Dirichlet([1, 1, 1]), d.Dirichlet([2, 2, 2])),
        (PRIORS["correlated"], d.Normal([0, 1], 1)),
    ],
)
def test_draws_from_another_prior_get_a_warning(prior, actual):
    draws = pp.simulate(lambda: pp.sample(actual, name="x"), 1000, seed=0)["x"]
    message = messages({"x": prior}, {"x": draws})
    assert "draws of 'x' do not look like" in message
    assert "under another prior" in message


@pytest.mark.parametrize(("relate", "how"), [(lambda u: u, "correlation"), (lambda u: abs(2 * u - 1), "not linear")])
def test_dependent_draws_get_a_warning(relate, how):
    a, b, choice = np.random.default_rng(0).random((3, 1000))
    message = messages({"a": UNIT, "b": UNIT}, {"a": a, "b": np.where(choice < 0.3, relate(a), b)})
    assert "'a' and 'b'" in message
    assert how in message
    assert "do not look like" not in message


def test_false_alarms_are_rare():
    rng = np.random.default_rng(0)
    priors = {"x": UNIT, "k": d.Poisson(1)}
    alarms = [messages(priors, {"x": rng.random((200, 2)), "k": rng.poisson(1, 200)}) for _ in range(300)]
    assert sum(map(bool, alarms)) <= 3


def test_a_difference_too_small_to_matter_gets_no_warning():
    draws = np.random.default_rng(0).multivariate_normal([0.03, 0], [[1, 0.03], [0.03, 1.03]], 200_000)
    assert not messages({"x": d.Normal(0, 1)}, {"x": draws})


@pytest.mark.parametrize("design", [qmc.Sobol, qmc.LatinHypercube, lambda size, rng: qmc.Sobol(size, scramble=False)])
@pytest.mark.parametrize(("size", "rows"), [(2, 64), (8, 1024), (20, 256), (50, 4096)])
def test_even_designs_pass(design, size, rows):
    points = design(size, rng=0).random(rows)
    assert not messages({"x": UNIT}, {"x": points}, {"y": points.sum(axis=1)})


def test_correlation_shows_in_an_even_design():
    points = qmc.LatinHypercube(2, rng=0).random(500)
    points[:200] = np.sort(points[:200], axis=0)
    assert "correlation" in messages({"x": UNIT}, {"x": points})


@pytest.mark.parametrize("key", ["x", "y"])
def test_sorted_rows_are_shuffled_together(key):
    arrays = dict(zip("xy", np.random.default_rng(0).random((2, 500)), strict=True))
    arrays[key].sort()
    with pytest.warns(pp.InferenceWarning, match=f"order of '{key}'.*shuffled"):
        traces = from_arrays({"x": UNIT}, {"x": arrays["x"]}, {"y": arrays["y"]})
    assert set(zip(traces["x"], traces["y"], strict=True)) == set(zip(*arrays.values(), strict=True))
    assert stats.kstest(traces[key][:100], "uniform").pvalue > 1e-4
    assert (np.diff(arrays[key]) >= 0).all()


def test_draws_on_a_bound_are_moved_inside():
    traces = from_arrays({"x": UNIT}, {"x": [0, 0.5, 1]}, {"y": X})
    assert traces["x"] == pytest.approx([1e-6, 0.5, 1 - 1e-6], abs=1e-7)
