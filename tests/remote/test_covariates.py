"""Covariates over the protocol, against exact answers."""

import runpy
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import pyprob_like as pp
from pyprob_like.arrays import object_array
from pyprob_like.distributions.designs import CovariateType
from pyprob_like.execution import Events
from pyprob_like.remote.covariates import Offer, read_answer, write_answers
from pyprob_like.traces import COVARIATE, Site
from tests import exact
from tests.models import ROOT, unreliable
from tests.monte_carlo import SIGMAS, assert_evidence, assert_moments

pytestmark = unreliable
exact_line = runpy.run_path(ROOT / "simulators/regression/regression.py")["exact"]
#: More readings than any simulation has.
LINE = {"x": np.array([-0.6, -0.3, 0.0, 0.1, 0.4, 0.7]), "y": np.array([0.1, 0.9, 0.4, 0.8, 1.2, 0.9])}
DESIGN = {
    "dose": 7.5,
    "age": 3,
    "arm": "high dose",
    "times": [1, 2, 3],
    "volumes": [],
    "grid": [[1, 2], [3, 4], [5, 6]],
}
OPTIONS = {
    "lw": {"num_samples": 1200},
    "smc": {"num_samples": 1200},
    "mh": {"chains": 12, "budget": 2500, "num_samples": 10_000},
}


def assert_line(posterior, data=LINE):
    mean, covariance, log_evidence = exact_line(data["x"], data["y"])
    for index, name in enumerate(["intercept", "slope"]):
        assert_moments(posterior, name, mean[index], covariance[index, index] ** 0.5)
    assert_evidence(posterior, log_evidence)


@pytest.mark.parametrize(
    ("kind", "method"),
    [("forked", "lw"), ("fibers", "smc"), pytest.param("fibers", "mh", marks=pytest.mark.slow)],
)
def test_the_posterior_of_a_line_is_exact(launch, kind, method):
    assert_line(pp.infer(launch(kind, "line"), LINE, method=method, seed=0, **OPTIONS[method]))


@pytest.mark.parametrize("kind", ["forked", "python"])
def test_particles_are_forked_at_a_covariate(launch, kind):
    pushes, walk = [[1.0], [0.5, 0.25, 0.25], [-1.0, 0.0]], np.array([2.5, 0.5, 2.0])
    drift = np.cumsum(list(map(sum, pushes)))
    means, stds, log_evidence = exact.kalman(walk, persistence=1, noise=1)
    data = {"pushes": pushes, "y": walk + drift}
    posterior = pp.infer(launch(kind, "late_input"), data, method="smc", num_samples=400, seed=0)
    assert posterior.diagnostics.resamplings
    assert_moments(posterior, "x", means + drift, stds)
    assert_evidence(posterior, log_evidence)


def test_offers_that_never_repeat_are_not_hidden_randomness(launch):
    model = launch("forked", "line_by_chance")
    posterior = pp.infer(model, LINE, method="mh", chains=2, budget=100, num_samples=20, seed=0)
    assert posterior.predict(10, model=model, seed=0)["y"].shape == (10, 6)


@pytest.mark.parametrize("kind", ["forked", "fibers", "python", pytest.param("r", marks=pytest.mark.slow)])
def test_each_kind_of_source(launch, kind):
    model = launch(kind, "designs", processes=1 + (kind == "fibers"))
    traces = pp.simulate(model, 100, seed=0)
    dose, age, letters, times, volumes, rows, _ = np.asarray(traces.results).T
    assert np.array_equal(dose, traces["dose"])
    assert np.array_equal(age, traces["age"])
    assert letters.tolist() == list(map(len, traces["arm"]))
    assert np.array_equal(times, volumes)
    assert (set(times), set(rows), set(dose), set(letters)) == ({0, 1, 2}, {1}, {1, 2.5}, {7, 9})
    assert np.mean((dose == 1) == (letters == 7)) == pytest.approx(0.5, abs=SIGMAS * 0.5 / 100**0.5)
    posterior = pp.infer(model, DESIGN | {"y": 0}, method="lw", num_samples=20, seed=0)
    assert posterior.results.tolist() == [[7.5, 3, 9, 3, 0, 3, 2]] * 20
    with pytest.raises(pp.ObservationError, match="its categories are 'placebo', 'high dose'"):
        pp.infer(model, DESIGN | {"y": 0, "arm": "low dose"})


def test_the_functions_for_c(launch):
    data = {name: DESIGN[name] for name in ("age", "arm", "times")}
    assert pp.infer(launch("fibers", "in_c"), data, method="lw", num_samples=2).results.tolist() == [[3, 1, 3]] * 2


def test_a_served_model_gets_any_text_and_its_own_types(launch):
    model = launch("python", "typed")
    assert {text.split()[1] for text in pp.simulate(model, 20, seed=0).results} == {"bool"}
    data = {"sites": ["é", "far west"], "open": [1, 0, 1], "count": 2.0}
    assert set(pp.infer(model, data, method="lw", num_samples=5, seed=0).results) == {"é+far west bool [0, 1]"}


@pytest.mark.slow
def test_datasets_training_and_predictions(launch, tmp_path):
    model = launch("fibers", "line")
    pp.simulate(model, 3000, path=tmp_path / "runs", seed=0)
    network = pp.train(pp.load(tmp_path / "runs"), num_traces=12_000, seed=0)
    data = {name: values[1:5] for name, values in LINE.items()}
    posterior = pp.infer(model, data, network=network, method="is", num_samples=1000, seed=0)
    assert_line(posterior, data)
    assert posterior.ess > 2 * pp.infer(model, data, method="lw", num_samples=1000, seed=0).ess
    mean, covariance, _ = exact_line(data["x"], data["y"])
    predicted = posterior.predict(500, model=model, covariates={"x": [0, 5]}, seed=0)["y"]
    design = np.array([[1, 0], [1, 5]])
    errors = np.sqrt((np.diag(design @ covariance @ design.T) + 0.25) * (1 / 500 + 1 / posterior.ess))
    assert (np.abs(predicted.mean(axis=0) - design @ mean) < SIGMAS * errors).all()


def test_ppx_1_is_refused(launch):
    with pytest.raises(pp.SimulatorError, match="cannot express a covariate at 'x'"):
        pp.simulate(launch("stock", "line"), 1)


def test_with_no_controller_a_program_draws_from_the_source(cases):
    lines = subprocess.run([cases, "designs"], capture_output=True, text=True, check=True).stdout.splitlines()
    printed = {name: list(map(float, values)) for name, _, *values in map(str.split, lines)}
    dose, age, _, times, volumes, *_ = printed["result"]
    assert ([dose], [age], times, volumes) == (printed["dose"], printed["age"], len(printed["times"]), times)
    assert 20 < age < 60


@settings(max_examples=40, derandomize=True)
@given(st.data(), st.integers(0, 3), st.sampled_from(["f", "O"]))
def test_answers_survive_the_wire(data, rank, kind):
    elements = st.sampled_from(["", "a", "é b"]) if kind == "O" else st.floats(allow_nan=False, allow_infinity=False)
    shapes = arrays.array_shapes(min_dims=rank, max_dims=rank, min_side=0, max_side=3)
    values = arrays.arrays(object if kind == "O" else float, shapes, elements=elements)
    designs, value_type, texts = data.draw(st.lists(values, min_size=1, max_size=3)), CovariateType(rank, kind), []
    offers = object_array([Offer(design, value_type) for design in designs])
    events = Events(Site(COVARIATE, "x", "x"), np.arange(len(designs)), sources=offers)
    numbers = write_answers(events, object_array(designs), texts)
    for design in designs:
        assert np.array_equal(read_answer(value_type, numbers, texts), design)
        numbers = numbers[rank + design.size :]
    assert not len(numbers)
