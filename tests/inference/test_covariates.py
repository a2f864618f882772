from functools import cache, partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, DiscreteUniform, Exact, Normal, Uniform
from simulators.regression import regression
from tests.models import narrow, scrambled, train_small, unreliable, vectorized
from tests.monte_carlo import SIGMAS, assert_evidence, assert_moments

LINE = {"x": [-1.0, 0.5, 2.0, 2.5], "y": [0.1, 1.4, 1.9, 2.6]}
DOSE = {"dose": 2.5, "sex": "M", "y": 4.0}


def line_on_arrays():
    x = pp.covariate(regression.draw_inputs, "x")
    intercept, slope = pp.sample(Normal(0, 2), name="intercept"), pp.sample(Normal(0, 1), name="slope")
    pp.observe(Normal(intercept[:, None] + slope[:, None] * x, regression.NOISE), name="y")
    return x.sum(axis=1)


def dosed():
    dose, sex = pp.covariate([1, 2, 3, 4], "dose"), pp.covariate(["F", "M"], "sex")
    k = pp.sample(Normal(0, 1), name="k")
    pp.observe(Normal(k * dose + 2.0 * (sex == "M"), 1), name="y")


def dosed_black_box():
    dose, sex = pp.covariate(Uniform(1, 4), "dose"), pp.covariate(["F", "M"], "sex")
    k = pp.sample(Normal(0, 1), name="k")
    pp.observe(Exact(k * dose + 2.0 * (sex == "M") + np.random.normal(size=np.shape(k))), name="y")


def exact_dosed(dose, sex, y):
    residual, variance = y - 2.0 * (sex == "M"), 1 + dose**2
    return dose * residual / variance, variance**-0.5, stats.norm.logpdf(residual, 0, variance**0.5)


def assert_exact_line(posterior, data):
    mean, covariance, log_evidence = regression.exact(np.array(data["x"]), np.array(data["y"]))
    for index, name in enumerate(["intercept", "slope"]):
        assert_moments(posterior, name, mean[index], covariance[index, index] ** 0.5)
    assert_evidence(posterior, log_evidence)


@pytest.fixture(scope="module")
def line_network():
    return pp.train(vectorized(line_on_arrays), 25_000, seed=0)


@pytest.fixture(scope="module")
def black_box_network():
    return pp.train(vectorized(dosed_black_box, reentrant=True), 20_000, passes=1, seed=0)


@pytest.mark.parametrize(
    ("method", "options"),
    [("lw", {}), ("smc", {}), ("mh", {}), ("smc", {"vectorized": True}), ("lw", {"tensors": True})],
    ids=str,
)
def test_a_covariate_adds_nothing_to_the_posterior_or_the_evidence(method, options):
    posterior = pp.infer(pp.Model(dosed, **options), DOSE, method=method, num_samples=1500, seed=0)
    mean, std, log_evidence = exact_dosed(**DOSE)
    assert_moments(posterior, "k", mean, std)
    assert_evidence(posterior, log_evidence)
    assert (list(posterior.summary()), posterior.covariates) == (["k"], {"dose": 2.5, "sex": "M"})


def test_one_network_serves_any_design(line_network, tmp_path):
    line_network.save(tmp_path / "line.h5")
    network, rng = pp.load(tmp_path / "line.h5"), np.random.default_rng(0)
    designs = [rng.uniform(-3, 3, size) for size in (3, 3, 8, 8, 20)]
    data = [{"x": x, "y": 1 - 0.5 * x + rng.normal(0, 0.5, len(x))} for x in designs]
    posteriors = pp.infer(regression.model, data, network=network, num_samples=500, seed=0)
    for posterior, one in zip(posteriors, data, strict=True):
        assert_exact_line(posterior, one)
    assert np.median([posterior.ess for posterior in posteriors]) > 150


def test_readings_in_a_loop_are_read_as_an_array_is():
    def each_with_its_input():
        slope = pp.sample(Normal(0, 1), name="slope")
        for _ in range(pp.covariate(DiscreteUniform(2, 6), "n")):
            pp.observe(Normal(slope * pp.covariate(Uniform(-3, 3), "x"), 0.3), name="y")

    network = pp.train(each_with_its_input, 10_000, seed=0)
    x, y = np.array([2.0, -2.5, 1.0]), np.array([1.1, -1.2, 0.4])
    posterior = pp.infer(each_with_its_input, {"n": 3, "x": x, "y": y}, network=network, num_samples=1000, seed=0)
    precision = 1 + x @ x / 0.09
    assert_moments(posterior, "slope", x @ y / 0.09 / precision, precision**-0.5)
    assert posterior.ess > 300  # The prior gets 110.


@pytest.mark.parametrize("model", [regression.model, regression.in_a_loop, vectorized(line_on_arrays)])
def test_simulated_readings_have_the_length_of_their_inputs(model, tmp_path):
    traces = pp.simulate(model, 300, path=tmp_path, seed=0, shard_size=150)
    assert np.array_equal(traces["x"].mask, traces["y"].mask)
    assert set(traces["x"].count(axis=1)) == set(range(3, 21))
    residuals = traces["y"] - traces["intercept"][:, None] - traces["slope"][:, None] * traces["x"]
    assert residuals.std() == pytest.approx(0.5, abs=SIGMAS * 0.5 / (2 * residuals.count()) ** 0.5)


@unreliable
@given(st.integers(0, 9), st.booleans(), st.booleans())
def test_a_network_reads_designs_of_any_length_whatever_it_was_trained_on(length, is_looped, lengths_vary):
    model, network = untrained_line(is_looped, lengths_vary)
    data = {"x": np.linspace(-1, 1, length), "y": np.zeros(length)}
    assert np.isfinite(pp.Target(model, data).generate(2, proposal=network, seed=0).log_weights).all()


@cache
def untrained_line(is_looped, lengths_vary):
    def model():
        x = pp.covariate(lambda rng: rng.normal(size=rng.integers(3, 6) if lengths_vary else 4), "x")
        means = pp.sample(Normal(0, 1), name="slope") * x
        for mean in means if is_looped and len(x) else [means]:
            pp.observe(Normal(mean, 1), name="y")

    return model, scrambled(model, 0.01)


def test_a_vectorized_call_that_is_split_keeps_its_results_and_failures():
    def fragile():
        total = line_on_arrays()
        if (total > 10).any():
            raise OverflowError
        return total

    with pytest.warns(pp.InferenceWarning, match="executions failed"):
        traces = pp.simulate(vectorized(fragile, on_failure="discard"), 200, seed=0)
    totals = traces["x"].sum(axis=1)
    assert np.array_equal(traces.finished, totals <= 10)
    assert np.allclose(traces.results[traces.finished], totals[traces.finished])


def test_lists_of_unequal_designs_are_drawn_together_and_others_apart():
    def model():
        times, heat = pp.covariate([[1, 2], [1, 2, 3]], "times"), pp.covariate([[5.0, 6.0], [7.0, 8.0, 9.0]], "heat")
        pp.tag((times * heat).sum(), "total")
        return f"{pp.covariate(['F', 'M'], 'sex')} {pp.covariate(np.array(['drug', 'placebo']), 'arm')}"

    traces = pp.simulate(model, 100, seed=0)
    assert (set(traces["total"]), len(set(traces.results)), set(traces["sex"])) == ({17, 50}, 4, {"F", "M"})
    assert model()[0] in "FM"


@given(st.lists(st.integers(0, 3), min_size=1, max_size=6), st.sampled_from([int, bool, float]))
def test_data_take_the_type_of_the_source_where_that_changes_no_value(values, dtype):
    def model():
        value = pp.covariate(lambda rng: np.ones(2, dtype), "v")
        value[0] = value[0]  # Each execution may write to its own.
        return value

    results = pp.Target(model, {"v": np.array(values, float)}).generate(2, seed=0).results
    assert results.tolist() == [values] * 2
    assert results.dtype == (float if dtype is bool and max(values) > 1 else dtype)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dose": None}, "covariate 'dose', which must be given"),
        ({"dose": float("nan")}, "has a missing value"),
        ({"dose": "high"}, "must be real numbers"),
        ({"dose": "<2"}, "must be real numbers"),
        ({"dose": [1, 2]}, "one value for each time"),
        ({"dose": [[1, 2]]}, "takes one value"),
        ({"sex": "m"}, "its categories are 'F', 'M'"),
        ({"sex": 1}, "must be text"),
        ({"y": "high"}, "'y' must be real numbers"),
        ({"k": "high"}, "'k' must be real numbers"),
    ],
)
def test_bad_covariates_are_refused(changes, message):
    with pytest.raises(pp.ObservationError, match=message):
        pp.infer(dosed, DOSE | changes, num_samples=20, seed=0)


@pytest.mark.parametrize("method", ["lw", "smc", "mh"])
def test_a_covariate_on_a_branch_does_not_silently_choose_that_branch(method):
    def model():
        shift = pp.covariate([1.0], "dose") if pp.sample(Bernoulli(0.5), name="responds") else 0
        pp.observe(Normal(shift, 1), name="y")

    with pytest.raises(pp.ObservationError, match="Read it before the branch"):
        pp.infer(model, {"dose": 1, "y": 0}, method=method, num_samples=100, seed=0)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda k: Normal(k, 1), "depends on a draw"),
        (lambda k: 4.0, "a distribution, a function of a NumPy generator, or a list"),
        (lambda k: [], "is empty"),
        (lambda k: [1, "a"], "all numbers or all text"),
        (lambda k: lambda rng: np.nan, "source of the covariate 'dose' raised ValueError"),
    ],
)
def test_bad_sources_are_refused(source, message):
    def model():
        pp.covariate(source(pp.sample(Normal(0, 1), name="k")), "dose")

    with pytest.raises(pp.SimulatorError, match=message):
        pp.infer(model, {"dose": 1}, num_samples=20, seed=0)


def test_a_dose_beyond_training_gets_the_right_posterior_and_a_warning():
    network = train_small(vectorized(dosed), 4000)
    with pytest.warns(pp.InferenceWarning, match="'dose' has the value 9, and training had 1 to 4. The weights allow"):
        posterior = pp.infer(vectorized(dosed), DOSE | {"dose": 9}, network=network, seed=0)
    mean, std, log_evidence = exact_dosed(**DOSE | {"dose": 9})
    assert_moments(posterior, "k", mean, std)
    assert_evidence(posterior, log_evidence)


@unreliable
def test_a_black_box_is_answered_for_its_design_with_no_run(black_box_network):
    for data in (DOSE, {"dose": 1.2, "sex": "F", "y": 1.0}):
        posterior, (mean, std, _) = black_box_network.infer(data, seed=0), exact_dosed(**data)
        assert (posterior.mean("k"), posterior.std("k")) == pytest.approx((mean, std), abs=0.2 * std)
        assert (posterior.passed_checks, posterior.runs, list(posterior.covariates)) == (True, 0, ["dose", "sex"])
    for changes, finding in (({"dose": 5}, "'dose' has the value 5"), ({"sex": "X"}, "'X', which training never had")):
        check = black_box_network.infer(DOSE | changes, seed=0).checks["covariates"]
        assert not check.passed
        assert finding in check.finding
    with pytest.raises(pp.ObservationError, match="'dose', which must be given"):
        black_box_network.infer({"sex": "F", "y": 1})


@unreliable
def test_the_network_alone_refuses_inputs_that_are_not_as_many_as_the_readings(line_network):
    assert line_network.infer(LINE, num_samples=10).names == ["intercept", "slope"]
    with pytest.raises(pp.ObservationError, match="'x' is for 3 readings, and 'y' has 4"):
        line_network.infer(LINE | {"x": [1, 2, 3]})


@unreliable
def test_calibrate_and_refine(line_network):
    model = vectorized(line_on_arrays)
    calibration = pp.calibrate(model, line_network, num_observations=30, num_samples=200, seed=0)
    assert {name: check.verdict for name, check in calibration.weighted.items()} == dict.fromkeys(
        ["intercept", "slope"], "calibrated"
    )
    data = [LINE, {"x": [0, 1, 2], "y": [3, 2, 1]}]
    refined = pp.refine(model, line_network, data, steps=5, wake=pp.Wake(2, 64, 16, 1e-3), seed=0)
    assert_exact_line(pp.infer(model, LINE, network=refined, num_samples=2000, seed=0), LINE)


@unreliable
def test_focus_spends_its_runs_on_the_design_of_its_data():
    doses = set()

    def model():
        doses.update(pp.covariate([1, 2, 3, 4], "dose").tolist())
        pp.observe(Normal(pp.sample(Normal(0, 1), name="k"), 1), name="y")

    model, data = vectorized(model), {"dose": 2.5, "y": 1}
    network = pp.focus(model, data, 100, rounds=2, seed=0, architecture=narrow())
    assert 2.5 in doses
    assert network.covariates_beyond_training(pp.Target(model, {"dose": 3}).observations)[0].endswith("only 2.5")
    with pytest.raises(pp.ObservationError, match=r"focused on other data, in which 'dose' is 2\.5"):
        network.infer(data | {"dose": 2})


@unreliable
def test_stored_simulations_have_covariates():
    rng = np.random.default_rng(0)
    k, dose, sex = rng.normal(size=1500), rng.uniform(1, 4, 1500), rng.choice(["F", "M"], 1500)
    y = rng.normal(k * dose + 2 * (sex == "M"))
    traces = pp.Traces.from_arrays({"k": Normal(0, 1)}, {"k": k}, {"y": y}, covariates={"dose": dose, "sex": sex})
    mean, std, _ = exact_dosed(**DOSE)
    assert pp.train(traces, passes=10, seed=0).infer(DOSE, seed=0).mean("k") == pytest.approx(mean, abs=0.4 * std)


def assert_normal(values, mean, std):
    assert stats.kstest(values, stats.norm(mean, std).cdf).pvalue > 1e-4


def test_predictions_at_other_inputs(tmp_path):
    pp.infer(vectorized(line_on_arrays), LINE, num_samples=200_000, seed=0).resample(500, seed=0).save(
        tmp_path / "p.h5"
    )
    predicted = pp.load(tmp_path / "p.h5").predict(500, model=regression.in_a_loop, covariates={"x": [5, 9]}, seed=0)
    mean, covariance, _ = regression.exact(np.array(LINE["x"]), np.array(LINE["y"]))
    at_nine = np.array([1, 9])
    assert predicted["x"].tolist() == [[5, 9]] * 500
    assert_normal(predicted["y"][:, 1], at_nine @ mean, (at_nine @ covariance @ at_nine + 0.25) ** 0.5)


def test_a_forecast_goes_on_from_the_hidden_state_and_other_times_do_not_reuse_it():
    def walk():
        level = 0.0
        for step in np.diff(pp.covariate([[1.0, 2.0]], "time"), prepend=0):
            level = pp.sample(Normal(level, step**0.5), name="level")
            pp.observe(Normal(level, 1), name="y")

    predict = partial(pp.infer(walk, {"time": [1], "y": [3]}, seed=0).predict, 400, seed=0)
    assert_normal(predict(covariates={"time": [1, 5]})["y"][:, 1], 1.5, (0.5 + 4 + 1) ** 0.5)
    with pytest.warns(pp.InferenceWarning, match="the prior of 'level' is not what it was"):
        assert_normal(predict(covariates={"time": [9]})["y"], 0, 10**0.5)
    with pytest.raises(pp.ArgumentError, match=r"'times' is no covariate.*Did you mean 'time'"):
        predict(covariates={"times": [1]})


@unreliable
def test_a_black_box_predicts_for_another_dose(black_box_network):
    posterior, model = black_box_network.infer(DOSE, seed=0), vectorized(dosed_black_box, reentrant=True)
    predicted = posterior.predict(500, model=model, covariates={"dose": 4}, seed=0)
    assert_normal(predicted["y"], 4 * posterior.mean("k") + 2, np.hypot(4 * posterior.std("k"), 1))
    with pytest.raises(pp.ObservationError, match="one value for each time"):
        posterior.predict(10, model=model, covariates={"dose": [1, 2]})


def test_models_with_other_covariates_are_compared_by_their_outputs():
    plain = pp.infer(lambda: pp.observe(Normal(0, 1), name="y"), {"y": 4.0}, num_samples=200, seed=0)
    comparison = pp.compare({"dosed": pp.infer(vectorized(dosed), DOSE, seed=0), "plain": plain})
    log_factor, error = comparison.log_bayes_factor("dosed", "plain")
    assert log_factor == pytest.approx(exact_dosed(**DOSE)[2] - stats.norm.logpdf(4), abs=SIGMAS * error)


def test_workers_give_the_same_traces():
    one, two = (pp.simulate(regression.model, 300, seed=0, workers=workers)["x"] for workers in (1, 2))
    assert one.tolist() == two.tolist()
