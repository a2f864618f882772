"""Data with pandas or xarray labels meet the simulator's by label, on every route, or are refused."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import stats

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Censored, Exact, MultivariateNormal, Normal
from pyprob_like.traces import ObservedValues
from pyprob_like.traces.labels import labels_of
from tests.models import narrow
from tests.monte_carlo import assert_moments

SPECIES = pd.Index(["prey", "predator"])
SWAPPED = pd.Series({"predator": -1.0, "prey": 1.0})
MEAN, STD = 2 / 3, 3**-0.5


def ecology():
    a = pp.sample(Normal(0, 1), name="a")
    pp.observe(Normal(pd.Series([a, -a], SPECIES), 1), name="y")


def observing(*means, value=None):
    """A simulator with no draws, so that its log density is that of its data."""
    return lambda: [pp.observe(Normal(mean, 1), value, name="y") for mean in means] and None


def misfit(model, data):
    """The sum of squared residuals, which is zero if data that equal the means were paired rightly."""
    traces = pp.Target(model, data).generate(2, seed=0)
    return round(-2 * traces.log_weights[0] - np.log(2 * np.pi) * traces["y"][0].size, 9)


@pytest.mark.parametrize("method", ["lw", "smc", "mh"])
def test_a_series_is_matched_by_its_labels(method):
    posterior = pp.infer(ecology, {"y": SWAPPED}, method=method, num_samples=1500, seed=0)
    assert_moments(posterior, "a", MEAN, STD)


def test_queries_that_share_a_batch_keep_their_own_orders():
    data = [SWAPPED, SWAPPED, -SWAPPED, SWAPPED[::-1], {"predator": 1, "prey": -1}, [1, -1], [-1, 1]]
    posteriors = pp.infer(ecology, [{"y": y} for y in data], num_samples=300, seed=0)
    for posterior, sign in zip(posteriors, [1, 1, -1, 1, -1, 1, -1], strict=True):
        assert_moments(posterior, "a", sign * MEAN, STD)


FRAME = pd.DataFrame([[1.0, 2], [3, 4], [5, 6]], pd.date_range("2024-01-01", periods=3), SPECIES)
CUBE = xr.DataArray(np.arange(4.0).reshape(2, 2), dims=("x", "t"))
ROW = FRAME.iloc[0]
ROWS = [row for _, row in FRAME.iterrows()]


def numbered(*index):
    return pd.Series([1.0, 2, 3], index)


@pytest.mark.parametrize(
    ("means", "data"),
    [
        ([FRAME], FRAME.iloc[::-1, ::-1]),
        ([FRAME], FRAME.T),
        ([FRAME], xr.DataArray(FRAME.T[::-1])),
        ([FRAME], FRAME.iloc[:, ::-1].to_dict("list")),
        ([FRAME], FRAME.iloc[::-1, ::-1].to_dict()),
        ([FRAME], [ROWS[0], ROWS[1][::-1], ROWS[2]]),
        ([ROWS], FRAME.iloc[:, ::-1]),
        ([CUBE], CUBE.T),
        (ROWS, FRAME.iloc[:, ::-1]),
        (ROWS, FRAME.T),
        ([ROWS[0], ROWS[1][::-1]], [ROWS[0][::-1].to_dict(), ROWS[1]]),
        ([ROW, pd.Series({"u": 7.0, "v": 8})], [ROW[::-1], {"v": 8, "u": 7}]),
        ([pd.Series([1.0, 2], [0.1 + 0.2, 1])], pd.Series([2, 1], np.float32([1, 0.3]))),
        ([numbered(2020, 2021, 2022)], numbered(2020, 2021, 2022)[::-1]),
        ([numbered(0, 1, 2)], {2: 3, 0: 1, 1: 2}),
        ([numbered(*pd.to_timedelta([0, 1, 2], "h"))], numbered(*pd.to_timedelta([0, 1, 2], "h"))[::-1]),
        ([FRAME.stack()], FRAME.stack()[::-1]),
        # These are paired by position.
        ([numbered(0, 1, 2)], numbered(1, 5, 9)),
        ([numbered(1, 5, 9)], numbered(5, 9, 12)),
        ([numbered(0, 1, 2)], numbered(9, 1, 5)),
        ([numbered(*"abc")], numbered(0, 1, 2)),
        ([numbered(*"abc")], numbered(4, 2, 7)),
        ([numbered(3, 5, 8)], numbered(*"cab")),
        ([numbered(*"aab")], numbered(*"aab")),
        ([np.array([1.0, 2, 3])], numbered(*"cab")),
        ([1.0, 2.0, 3.0], numbered(*"cab")),
        ([FRAME], FRAME.to_numpy()),
    ],
)
def test_data_that_equal_the_means_leave_no_residual(means, data):
    assert misfit(observing(*means), {"y": data}) == 0


@pytest.mark.parametrize(
    ("mean", "data", "cause"),
    [
        (ROW, pd.Series({"prey": 1, "wolf": 2}), "lacks 'predator' and has 'wolf' in excess"),
        (ROW, pd.Series({"prey": 1}), "lacks 'predator'"),
        (ROW, {"prey": 1, "predator": 2, "wolf": 3}, "has 'wolf' in excess"),
        (numbered(*"aab"), numbered(*"aba"), "the label 'a' more than once"),
        (numbered(0, 1, 2), numbered(2, 0, 1), "row numbers in another order"),
        (np.zeros(2), {"prey": 1, "predator": 2}, "no labels to match its keys with"),
        (FRAME, {"prey": [1, 2, 3], "predator": [1]}, "differ in shape"),
    ],
)
def test_labels_in_doubt_are_refused_with_the_cause(mean, data, cause):
    with pytest.raises(pp.ObservationError, match=cause):
        pp.infer(observing(mean), {"y": data}, num_samples=10)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.permutations("xyz"), st.permutations(range(3)), st.permutations(range(3)))
def test_any_rearrangement_of_a_data_array_is_undone(dims, xs, zs):
    array = xr.DataArray(np.arange(27.0).reshape(3, 3, 3), {"x": [*"abc"], "z": [0.5, 1, 2]}, ("x", "y", "z"))
    aligned = ObservedValues("y", array.isel(x=xs, z=zs).transpose(*dims)).aligned(labels_of(array))
    assert np.array_equal(aligned.whole, array)
    assert not aligned.problems


def test_written_data_given_draws_gaps_and_censored_values_are_aligned():
    assert misfit(observing(ROW, value=ROW[::-1]), {}) == 0
    assert misfit(pp.Model(observing(ROW, value={"predator": 2, "prey": 1}), vectorized=True), {}) == 0
    assert misfit(lambda: pp.sample(Normal(ROW, 1), name="y"), {"y": ROW[::-1]}) == 0
    gaps = pp.Target(observing(ROW), {"y": {"predator": None, "prey": 7}}).generate(2, seed=0)["y"]
    assert set(gaps[:, 0]) == {7}
    censored = pp.Target(
        lambda: pp.observe(Censored(Normal(ROW, 1), low=0), name="y"), {"y": {"predator": "<0", "prey": 1}}
    )
    assert censored.generate(1).log_weights[0] == pytest.approx(stats.norm.logcdf(-2) + stats.norm.logpdf(0))
    target = pp.Target(lambda: pp.sample(Normal(ROW, 1), name="mu"))
    assert target.log_density({"mu": FRAME.iloc[:1, ::-1]})[0] == pytest.approx(2 * stats.norm.logpdf(0))
    assert target.update(target.generate(1), {"mu": ROW[::-1]})[0]["mu"].tolist() == [[1, 2]]


def test_a_vectorized_simulator_has_the_labels_of_its_frame():
    def model():
        a = pp.sample(Normal(0, 1), name="a")
        pp.observe(Normal(pd.DataFrame({"prey": a, "predator": -a}), 1), name="y")

    posterior = pp.infer(pp.Model(model, vectorized=True), {"y": SWAPPED}, num_samples=2000, seed=0)
    assert_moments(posterior, "a", MEAN, STD)


@pytest.mark.parametrize(
    "dist",
    [
        Normal(ROW, ROW[::-1]),
        stats.norm(ROW, ROW[::-1]),
        Normal(CUBE, CUBE.T + 1),
        Normal(CUBE, CUBE[:, 0] + 1),
        MultivariateNormal(ROW, pd.DataFrame(np.eye(2), SPECIES[::-1], SPECIES[::-1])),
    ],
)
def test_parameters_whose_labels_disagree_are_refused_under_any_policy(dist):
    with pytest.raises(pp.SimulatorError, match=r"the parameters \S*loc and \S+ would be paired by position"):
        pp.simulate(pp.Model(lambda: pp.observe(dist, name="y"), on_failure="discard"), 3)


def shuffled_ecology():
    a, is_reversed = pp.sample(Normal(0, 1), name="a"), pp.sample(Bernoulli(0.5), name="reversed", control=False)
    mean = pd.Series([a, -a], SPECIES)
    pp.observe(Normal(mean[::-1] if is_reversed else mean, 1), name="y")


@pytest.mark.slow
def test_an_order_that_varies_is_weighted_rightly_and_refused_by_the_network_alone():
    network = pp.train(pp.simulate(shuffled_ecology, 100, seed=0), passes=2, seed=0)
    assert_moments(
        pp.infer(shuffled_ecology, {"y": SWAPPED}, network=network, num_samples=1000, seed=0), "a", MEAN, STD
    )
    with pytest.raises(pp.ObservationError, match="differ from one value to the next"):
        network.infer({"y": SWAPPED})


def black_box():
    mu = pp.sample(Normal(pd.Series([0.0, 0.0], ["north", "south"]), 1), name="mu")
    noise = pp.sample(Normal(np.zeros(2), 0.3), name="noise", control=False)
    pp.observe(Exact(pd.Series(mu + noise, SPECIES)), name="y")


@pytest.mark.filterwarnings("ignore::pyprob_like.InferenceWarning")
def test_a_saved_network_reads_the_data_in_the_order_of_training(tmp_path):
    pp.train(pp.simulate(black_box, 200, seed=0), passes=3, seed=0).save(tmp_path / "network.h5")
    network = pp.load(tmp_path / "network.h5")

    def answers(y):
        alone = network.infer({"y": y}, num_samples=20, seed=0)
        with_model = pp.infer(black_box, [{"y": y}] * 2, network=network, num_samples=20, seed=0)
        assert list(alone.summary()) == ["mu[north]", "mu[south]"]
        return np.concatenate(
            [alone["mu"], *(p["mu"] for p in with_model), [network.log_prob({"mu": np.eye(2)}, {"y": y})]]
        )

    assert np.array_equal(answers(SWAPPED), answers([1, -1]))
    assert not np.array_equal(answers(SWAPPED), answers([-1, 1]))
    points = pd.DataFrame({"south": [0.0], "north": [1.0]})
    assert network.log_prob({"mu": points}, {"y": SWAPPED}) == network.log_prob({"mu": [[1, 0]]}, {"y": SWAPPED})
    with pytest.raises(pp.ObservationError, match="lacks 'predator'"):
        network.infer({"y": {"prey": 1}})
    # A network from an earlier release has no labels, so those of the simulator at hand serve.
    network.structure.labels.clear()
    old = [pp.infer(black_box, {"y": y}, network=network, num_samples=20, seed=0)["mu"] for y in (SWAPPED, [1, -1])]
    assert np.array_equal(*old)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyprob_like.InferenceWarning")
def test_focus_and_refine_learn_the_same_from_data_in_any_order():
    def learned(y):
        focused = pp.focus(ecology, {"y": y}, 60, seed=0, architecture=narrow())
        start = pp.train(ecology, 100, seed=0)
        refined = pp.refine(ecology, start, [{"y": y}] * 2, steps=2, wake=pp.Wake(executions=20), seed=0)
        return [network.log_prob({"a": [0, 1]}, {"y": [1, -1]}) for network in (focused, refined)]

    assert np.array_equal(learned(SWAPPED), learned([1, -1]))


def test_stored_simulations_keep_the_columns_of_their_frames(tmp_path):
    rng, prior = np.random.default_rng(0), Normal(pd.Series({"north": 0.0, "south": 50.0}), 1)
    draws = pd.DataFrame({"south": rng.normal(50, 1, 40), "north": rng.normal(0, 1, 40)})
    rows = [row[::step] for (_, row), step in zip(draws.iterrows(), itertools.cycle([1, -1]))]
    pp.Traces.from_arrays({"mu": prior}, {"mu": draws}, {"y": draws, "z": rows}).save(tmp_path / "traces.h5")
    traces = pp.load(tmp_path / "traces.h5")
    assert np.array_equal(traces["mu"], draws[["north", "south"]])
    assert np.array_equal(traces["z"], draws)
    assert [axis.labels for (axis,) in traces.labels.values()] == [("north", "south"), *[("south", "north")] * 2]
    at_any_times = [pd.Series(row, np.sort(rng.random(2))) for row in draws.to_numpy()]
    assert np.array_equal(pp.Traces.from_arrays({"mu": prior}, {"mu": draws}, {"y": at_any_times})["y"], draws)
    with pytest.raises(pp.ArgumentError, match="other labels than its prior: it lacks 'north'"):
        pp.Traces.from_arrays({"mu": prior}, {"mu": draws.rename(columns={"north": "east"})}, {"y": draws})


DESIGNS = pd.DataFrame({"dose": [1.0, 2.0], "weight": [60.0, 80.0]})


@pytest.mark.parametrize(
    "source", [DESIGNS, [row for _, row in DESIGNS.iterrows()], lambda rng: DESIGNS.iloc[0], Normal(DESIGNS.iloc[0], 1)]
)
def test_a_covariate_arrives_in_the_order_of_its_source(source):
    def model():
        pp.tag(pp.covariate(source, "x")[0], "dose")

    posterior = pp.infer(model, {"x": {"weight": 70, "dose": 3}}, num_samples=200, seed=0)
    assert set(posterior["dose"]) == set(posterior.predict(2, covariates={})["dose"]) == {3}
    assert set(posterior.predict(2, covariates={"x": pd.Series({"weight": 70, "dose": 5})})["dose"]) == {5}
    assert pp.simulate(model, 2, seed=0).labels["x"][0].labels == ("dose", "weight")
    with pytest.raises(pp.ObservationError, match="lacks 'weight'"):
        pp.infer(model, {"x": {"dose": 3}})


def line():
    time = pp.covariate(lambda rng: rng.uniform(0, 2, 3), "time")
    pp.observe(Normal(pp.sample(Normal(0, 1), name="slope") * time, 1), name="y")


def test_an_output_with_no_labels_needs_data_in_the_order_of_its_covariates_and_draws():
    with pytest.raises(pp.ObservationError, match="'y' has the labels of 'time' in another order"):
        pp.infer(line, {"time": numbered(*"abc"), "y": numbered(*"cab")}, num_samples=10)

    def model():
        pp.observe(Normal(pp.sample(Normal(ROW, 1), name="mu"), 1), name="y")

    pp.Target(model, {"y": ROW}).generate(2)
    with pytest.raises(pp.ObservationError, match="'y' has the labels of 'mu' in another order"):
        pp.Target(model, {"y": SWAPPED}).generate(2)


def test_predictions_are_drawn_against_the_covariate():
    figure = pp.infer(line, {"time": [1.5, 0.2, 0.7], "y": [1, 0, 0.5]}, num_samples=500, seed=0).plot_predictive()
    median, data = figure.axes[0].lines
    assert figure.axes[0].get_xlabel() == "time"
    assert median.get_xdata().tolist() == [0.2, 0.7, 1.5]
    assert data.get_xydata().tolist() == [[1.5, 1], [0.2, 0], [0.7, 0.5]]
    pyplot.close(figure)


ODD = ["$x^$", "=1+1;=2", "<b>", "[red]", "e", "f", "g"]


def regions():
    mu = pp.sample(Normal(pd.Series([0.0, 9.0], pd.Index(["north", "south"], name="region")), 1), name="mu")
    assert type(mu) is np.ndarray
    pp.tag(pd.Series(mu, pd.Index([1, 0], name="subject")), "level")
    pp.tag(pd.Series(mu[::-1], pd.Index(["south", "north"], name="region")), "reversed")
    pp.tag(pd.Series(mu[0], ODD), "odd")
    pp.observe(Normal(pd.Series(mu, SPECIES), 1), name="y")


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")  # On its first import of each day.
def test_results_show_labels_and_keep_them_in_a_file(tmp_path):
    pp.infer(regions, {"y": {"predator": 9, "prey": 0}}, num_samples=300, seed=0).save(tmp_path / "posterior.h5")
    posterior = pp.load(tmp_path / "posterior.h5").resample(200, seed=0)
    summary = posterior.summary()
    keys = ["mu[north]", "mu[south]", "level[subject=1]", "level[subject=0]", "reversed[south]", "reversed[north]"]
    assert list(summary)[:6] == list(json.loads(json.dumps(summary.to_dict()))["variables"])[:6] == keys
    assert summary["mu[1]"] == summary["mu[south]"] == summary["level[1]"] != summary["mu[0]"]
    assert list(posterior.to_dataframe())[2:8] == keys
    posterior.to_csv(tmp_path / "posterior.csv")
    assert "odd[=1+1;'=2]" in (tmp_path / "posterior.csv").read_text()
    draws = posterior.to_arviz(seed=0).posterior
    assert draws["mu"].sel(region="south").mean() > 8
    assert np.array_equal(draws["reversed"][..., 0], draws["mu"].sel(region="south"))
    assert draws["level"].subject.values.tolist() == [1, 0]

    figures = [
        posterior.plot(["mu[1]", "mu[north]", "odd"]),
        posterior.plot_corner("mu", truths={"mu": {"south": 9, "north": 0}}),
    ]
    assert [axes.get_xlabel() for axes in figures[0].axes[:2]] == ["mu[south]", "mu[north]"]
    assert [tick.get_text() for tick in figures[0].axes[-1].get_xticklabels()] == ODD
    figures[0].canvas.draw()  # As a formula, "$x^$" would be an error.
    assert figures[1].axes[0].lines[-1].get_xdata() == [0, 0]
    check = posterior.check_predictions(40, model=regions)
    assert check.passed
    assert list(check.figures) == ["y[prey]", "y[predator]"]
    for figure in figures:
        pyplot.close(figure)
