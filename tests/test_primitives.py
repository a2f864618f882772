import numpy as np
import pytest
from scipy import stats

import pyprob_like as pp
from pyprob_like.distributions import Categorical, Normal, Poisson
from tests.models import g


def draws():
    pp.factor(-1.0)
    pp.tag(1, "one")
    values = pp.sample(Normal(0, 1)), pp.sample(Categorical([1, 1])), pp.sample(Normal([0, 0], 1))
    return " ".join(type(value).__name__ for value in (*values, pp.observe(Poisson(3), name="k")))


def test_draws_have_the_same_types_in_every_mode():
    conditioned = pp.infer(draws, {"k": 2.0}, num_samples=100).results
    assert {draws(), *pp.simulate(draws, 5).results, *conditioned} == {"float int ndarray int"}


def test_a_plain_call_follows_numpy_s_global_seed():
    np.random.seed(3)
    first = [g() for _ in range(500)]
    np.random.seed(3)
    assert first == [g() for _ in range(500)]
    assert stats.kstest(first, "norm").pvalue > 1e-4


def test_observe_returns_the_datum_or_a_draw():
    def model():
        return pp.observe(Normal(0, 1), 5.0, name="y")

    assert set(pp.infer(model, {"y": 7}, num_samples=100).results) == {7}
    assert set(pp.infer(model, {}, num_samples=100).results) == {5}
    traces = pp.simulate(model, 100, seed=0)
    assert np.array_equal(traces.results, traces["y"])
    assert len(set(traces.results)) == 100


def test_what_is_recorded_is_not_changed_by_the_simulator_afterwards():
    def model():
        x = pp.sample(Normal(np.full(2, 50.0), 1), name="x")
        history = {"x": x}
        pp.tag(x, "copy")
        pp.tag(history, "nested")
        x[:] = 0
        pp.observe(Normal(x, 1), name="y")[:] = 0

    traces = pp.simulate(model, 10, seed=0)
    assert traces["x"].min() > 40
    assert np.array_equal(traces["copy"], traces["x"])
    assert np.array_equal([nested["x"] for nested in traces["nested"]], traces["x"])
    assert traces["y"].all()


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        (lambda: pp.sample(Normal), "A distribution comes from"),
        (lambda: pp.observe(3.0, Normal(0, 1)), "A distribution comes from .* builtins.float"),
        (lambda: pp.sample(Normal(0, 1), name=3), "must be text"),
        (lambda: pp.tag("x", [1.0]), "must be text"),
        (lambda: pp.factor(np.zeros(3)), "one number"),
        (lambda: pp.factor(np.nan), "log weight nan"),
        (lambda: pp.factor(np.inf), "log weight inf"),
    ],
)
def test_misuse_is_explained(statement, message):
    with pytest.raises(pp.SimulatorError, match=message):
        pp.simulate(statement, 5)


def test_a_name_in_the_place_of_the_value_is_refused():
    with pytest.raises(pp.ObservationError, match="write name='y'"):
        pp.simulate(lambda: pp.observe(Normal(0, 1), "y"), 5)


def test_inference_can_run_inside_a_simulator():
    def outer():
        y = pp.sample(Normal(0, 1), name="y")
        return pp.infer(g, {"y": y}, num_samples=2000, seed=0).mean() - y / 2

    assert np.abs(pp.simulate(outer, 2, seed=0).results).max() < 0.15
