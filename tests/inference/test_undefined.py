"""Outputs with `allow_nan`, for which NaN is a value that means "undefined"."""

import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pyprob_like as pp
from pyprob_like.distributions import Exact, Normal, Poisson, Uniform
from pyprob_like.traces import Observations
from tests.models import g, unreliable
from tests.monte_carlo import assert_evidence, assert_moments

NAN = math.nan
UNIFORM_SD = 12**-0.5


def half_defined(tolerance=None, allow_nan=True, datum=None):
    a = pp.sample(Uniform(-1, 1), name="a")
    noise = pp.sample(Normal(0, 0.1), name="noise", control=False)
    return pp.observe(Exact(a + noise if a > 0 else NAN, tolerance, allow_nan=allow_nan), datum, name="y")


def vectorized(datum=None):
    a = pp.sample(Uniform(-1, 1), name="a")
    pp.observe(Exact(np.where(a > 0, a, NAN), allow_nan=True), datum, name="y")


def assert_negative_half(posterior):
    assert posterior.quantile("a", 1) <= 0
    assert_moments(posterior, "a", -0.5, UNIFORM_SD)
    assert_evidence(posterior, np.log(0.5))


def test_the_errors_advise_allow_nan():
    plain = partial(half_defined, allow_nan=False)
    with pytest.raises(pp.SimulatorError, match=r"(?s)value must be finite.*allow_nan=True") as error:
        pp.simulate(plain, 100, seed=0)
    assert "discard" not in str(error.value)
    discarding = pp.Model(plain, on_failure="discard")
    with pytest.warns(pp.InferenceWarning, match="allow_nan=True"):
        pp.simulate(discarding, 100, seed=0)
    with pytest.raises(pp.ObservationError, match=r"'y' has nan\. Data must be finite.*allow_nan=True"):
        pp.infer(discarding, {"y": NAN}, seed=0)
    with pytest.raises(pp.ObservationError, match=r"'y' has nan\. .*allow_nan=True"):
        pp.simulate(lambda: pp.observe(Normal(0, 1), NAN, name="y"), 2)


@pytest.mark.parametrize(
    ("shape", "data", "where"),
    [((), NAN, ""), ((1, 2), np.array([[0, NAN]]), " at index 0, 1"), ((2,), [None, NAN], " at index 1")],
)
def test_any_other_family_refuses_nan(shape, data, where):
    observations = [{"y": np.zeros(shape)}, {"y": np.ones(shape)}, {"y": data}]
    with pytest.raises(pp.ObservationError, match=rf"observations\[2\]: The observation 'y' has nan{where}\. "):
        pp.infer(lambda: pp.observe(Normal(np.zeros(shape), 1), name="y"), observations, num_samples=200)


@unreliable
@pytest.mark.parametrize("method", ["auto", "smc", "mh"])
def test_an_undefined_datum_has_a_likelihood(method):
    posterior = pp.infer(half_defined, {"y": NAN}, method=method, num_samples=1000, budget=8000, seed=0)
    assert_negative_half(posterior)
    assert np.isnan(posterior.results[posterior.weights > 0]).all()


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (partial(half_defined, datum=NAN), {}),
        (pp.Model(vectorized, vectorized=True), {"y": NAN}),
        (pp.Model(partial(vectorized, NAN), vectorized=True), {}),
    ],
)
def test_written_data_and_vectorized_models(model, data):
    assert_negative_half(pp.infer(model, data, num_samples=1000, seed=0))


def test_a_number_needs_a_tolerance_and_a_missing_value_says_nothing():
    with pytest.raises(pp.InferenceError, match=r"no likelihood.*tolerance 0\.5"):
        pp.infer(half_defined, {"y": 0.5})
    data = [{"y": None}, {"y": NAN}, {"y": 0.5}]
    missing, undefined, number = pp.infer(partial(half_defined, 0.1), data, num_samples=2000, seed=0)
    assert_moments(missing, "a", 0, 2 * UNIFORM_SD)
    assert np.array_equal(np.isnan(missing["y"]), missing["a"] <= 0)
    assert "nan" in str(missing.summary())
    assert_negative_half(undefined)
    assert_moments(number, "a", 0.5, (0.01 + 0.01 / 3) ** 0.5)
    assert_evidence(number, np.log(0.5))


def test_counts_beside_undefined_and_missing_elements(tmp_path):
    def model():
        counts = pp.sample(Poisson(np.ones(3)), name="counts")
        pp.observe(Exact([int(count) or NAN for count in counts], 0.5, allow_nan=True), name="y")

    posterior = pp.infer(model, {"y": [2, NAN, None]}, num_samples=3000, seed=0)
    assert_moments(posterior, "counts", [2, 0, 1], [0, 0, 1])
    assert_evidence(posterior, stats.poisson.logpmf([2, 0], 1).sum())
    posterior.save(tmp_path / "posterior.h5")
    loaded = pp.load(tmp_path / "posterior.h5")
    assert repr(loaded.observations) == "{'y': [2.0, nan, None]}"
    predicted = loaded.predict(50, model=model, seed=0)["y"]
    assert np.isnan(predicted[:, 1]).all()
    assert 0 < np.isnan(predicted[:, 2]).mean() < 1


@given(st.lists(st.none() | st.floats(allow_infinity=False), min_size=1), st.booleans())
def test_data_come_back_as_they_were_given(values, is_ragged):
    data = {"y": [values, [*values, 1.0]] if is_ragged else values}
    assert repr(Observations(data).plain()) == repr(data)


@pytest.mark.parametrize("value", [None, [1.0, None], np.ma.masked_less([1.0, -1.0], 0), math.inf])
def test_only_nan_is_undefined_in_a_simulation(value):
    with pytest.raises(pp.ArgumentError, match="NaN"):
        Exact(value, allow_nan=True).sample()


def test_nan_in_a_series_is_ambiguous():
    with pytest.raises(pp.ObservationError, match="in a Series may be missing or undefined"):
        pp.infer(half_defined, {"y": pd.Series([None], dtype=float)})


@pytest.mark.slow
@unreliable
def test_a_network_tells_undefined_from_missing_and_from_numbers(tmp_path):
    pp.simulate(half_defined, 20_000, seed=0, path=tmp_path / "traces")
    pp.train(pp.load(tmp_path / "traces"), 40_000, seed=0).save(tmp_path / "network.h5")
    options = {"network": pp.load(tmp_path / "network.h5"), "num_samples": 1000, "seed": 0}
    data = [{"y": NAN}, {"y": None}, {"y": 0.5}, {"y": NAN}, {"y": 50.0}]
    undefined, missing, number, shared, far = pp.infer(half_defined, data, method="proposal", **options)
    for posterior, exact in [
        (undefined, stats.uniform(-1, 1)),
        (shared, stats.uniform(-1, 1)),
        (missing, stats.uniform(-1, 2)),
        (number, stats.norm(0.5, 0.1)),
    ]:
        # The Monte Carlo error accounts for up to 0.06 of this distance, and the rest is the network's.
        assert stats.kstest(posterior["a"], exact.cdf).statistic < 0.12
        assert not posterior.diagnostics.unusual
    assert far.diagnostics.unusual
    assert all(posterior.approximate for posterior in pp.infer(half_defined, [{"y": 0.5}, {"y": NAN}], **options))
    assert_negative_half(pp.infer(half_defined, {"y": NAN}, **options | {"method": "is"}))
    calibration = pp.calibrate(half_defined, network=options["network"], num_observations=60, num_samples=100, seed=0)
    assert calibration.passed
    assert (list(calibration.proposal), list(calibration.weighted)) == (["a"], [])


@pytest.mark.parametrize("options", [{}, {"sets": ["y"]}, {"encoders": {"y": "flat"}}])
def test_every_embedding_tells_them_apart(options):
    import torch

    from pyprob_like.nn import Network

    def model():
        a = pp.sample(Uniform(-1, 1), name="a")
        pp.observe(Exact([a if a > 0 else NAN, NAN], allow_nan=True), name="y")

    architecture = pp.Architecture(**{"encoders": {"y": torch.nn.Flatten()}} if "encoders" in options else options)
    network = Network.for_traces(pp.simulate(model, 200, seed=0), architecture, np.random.default_rng(0))
    median = network.encoder.outputs[0].scaling.center.ravel()[0]
    features = network.encoder.data_features([Observations({"y": [y, NAN]}) for y in (NAN, None, median)])
    for embedding in network.encoder._embeddings:
        embedded = embedding(torch.from_numpy(features["y"]))
        assert embedded.isfinite().all()
        assert (embedded[0] != embedded[1:]).any(dim=1).all()


def test_undefined_is_unusual_to_a_network_that_never_met_it(g_network):
    assert g_network.frozen().finds_unusual(Observations({"y": NAN}))
    with pytest.raises(pp.ObservationError, match="allow_nan"):
        pp.infer(g, {"y": NAN}, network=g_network, method="proposal")


@pytest.mark.slow
def test_plots_and_the_report_show_what_is_undefined(tmp_path):
    def model():
        a = pp.sample(Uniform(-1, 1), name="a")
        pp.observe(Exact(a if a > 0 else NAN, allow_nan=True), name="y")
        pp.observe(Exact([a, NAN, a], 1, allow_nan=True), name="series")

    posterior = pp.infer(model, {"y": NAN, "series": [0, NAN, None]}, num_samples=500, seed=0)
    single, series = posterior.plot_predictive().axes[:2]
    assert single.get_legend_handles_labels()[1] == ["undefined: 100% of predictions", "data: undefined"]
    assert series.lines[-1].get_xdata().tolist() == [1]
    pp.report(posterior, tmp_path / "report.html")
    assert "There are no predictions" not in (tmp_path / "report.html").read_text()
