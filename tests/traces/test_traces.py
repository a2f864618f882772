import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, DiscreteUniform, Normal


def ragged():
    n = pp.sample(DiscreteUniform(0, 3), name="n")
    xs = [pp.sample(Normal(0, 1) if i % 2 else DiscreteUniform(5, 9), name="x") for i in range(n)]
    pp.sample(Normal(np.zeros(n), 1), name="vector")
    pp.sample(Normal(np.zeros((2, 3)), 1), name="matrix")
    pp.tag("odd" if n % 2 else "even", "parity")
    if pp.sample(Bernoulli(0.1), name="fails"):
        raise RuntimeError
    return sum(xs)


@pytest.fixture(scope="module")
def traces():
    with pytest.warns(pp.InferenceWarning, match="failed"):
        return pp.simulate(pp.Model(ragged, on_failure="discard"), 300, seed=0)


def test_names_are_masked_where_a_trace_lacks_them(traces):
    assert traces["n"].shape == (300,)
    assert not np.ma.isMaskedArray(traces["n"])
    assert traces["matrix"].shape == (300, 2, 3)
    for name in ("x", "vector"):
        assert np.array_equal(~traces[name].mask, np.arange(3) < traces["n"][:, None])
    assert (traces["x"][:, ::2] >= 5).all()
    assert traces["parity"].tolist() == ["odd" if n % 2 else "even" for n in traces["n"]]


def test_results_line_up_with_draws_and_failures(traces):
    assert np.array_equal(traces.results.mask, traces["fails"] == 1)
    assert np.ma.allclose(traces.results, traces["x"].filled(0).sum(axis=1))
    assert traces.failures == traces["fails"].sum() > 0


@given(parts=st.lists(st.lists(st.integers(0, 299), max_size=20), min_size=1, max_size=3).filter(any))
def test_take_and_concatenate_are_indexing(traces, parts):
    joined, indices = pp.Traces.concatenate([traces.take(part) for part in parts]), np.concatenate(parts).astype(int)
    assert joined.results.tolist() == traces.results[indices].tolist()
    for name in ("n", "matrix", "parity"):
        assert np.array_equal(joined[name], traces[name][indices])
    if "x" in joined:
        assert np.array_equal(np.ma.compressed(joined["x"]), traces["x"][indices].compressed())


def test_an_unknown_name_gets_a_suggestion(traces):
    with pytest.raises(KeyError, match=r"No trace has 'vectr'\. Did you mean 'vector'"):
        traces["vectr"]


def test_results_of_different_shapes_are_kept_as_objects():
    traces = pp.simulate(lambda: [0] * pp.sample(DiscreteUniform(0, 2), name="n"), 300, seed=0)
    assert [len(result) for result in traces.results] == traces["n"].tolist()


def test_a_tag_that_shares_its_name_with_data_has_no_gaps():
    def model():
        for turn in range(2):
            pp.observe(Normal(0, 1), name="y")
            pp.tag(turn, "y")

    assert pp.infer(model, {"y": [0, 0]}, num_samples=100)["y"].tolist() == [[0, 1]] * 100
