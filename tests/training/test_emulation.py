"""Emulated outputs, and the second schedule of a run that has overfitted."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyprob_like as pp
from pyprob_like.distributions import Normal, Uniform
from pyprob_like.nn.features import Scaling
from pyprob_like.traces import Structure
from pyprob_like.training.emulation import can_emulate, with_emulated_outputs
from simulators.sbibm import black_boxes


def test_emulated_outputs_have_the_likelihood_of_real_ones():
    rng = np.random.default_rng(0)
    a = rng.uniform(1, 3, 3000)
    shared = rng.normal(0, 0.3, 3000)
    outputs = {"y": np.column_stack([a + shared, shared + rng.normal(0, 0.3, 3000)]), "count": rng.poisson(5 * a)}
    traces = pp.Traces.from_arrays({"a": Uniform(1, 3)}, {"a": a}, outputs)
    held_out, *blocks = traces.split(200)
    emulated = with_emulated_outputs(blocks, held_out, Structure.of(traces, ()), rng)
    assert set(emulated["a"]) == set(a[200:])
    assert len(set(emulated["y"][:, 0])) > 20 * len(a)
    residuals = emulated["y"] - np.outer(emulated["a"], [1, 0])
    assert np.cov(residuals.T) == pytest.approx(np.array([[0.09, 0.09], [0.09, 0.18]]), abs=0.02)
    assert emulated["count"].dtype.kind == "i"
    assert np.var(emulated["count"] - 5 * emulated["a"]) == pytest.approx(10, rel=0.15)


def test_only_a_few_numbers_in_and_out_are_emulated():
    def structure(size, allow_nan=False):
        y = np.random.default_rng(0).normal(size=(30, size))
        y[0, -1] = np.nan if allow_nan else 0
        return Structure.of(
            pp.Traces.from_arrays({"a": Normal(0, 1)}, {"a": y[:, 0]}, {"y": y}, allow_nan=allow_nan), ()
        )

    assert [can_emulate(s) for s in (structure(3), structure(100), structure(3, allow_nan=True))] == [
        True,
        False,
        False,
    ]


@pytest.mark.slow
def test_an_overfitted_network_gains_from_them_and_its_run_resumes(tmp_path):
    traces = pp.simulate(black_boxes.black_box("slcp", np.random.default_rng(0)), 1000, seed=0)
    options = {"seed": 0, "architecture": pp.Architecture(hidden=32, summary=32), "optimizer": pp.Optimizer(256)}
    network = pp.train(traces, checkpoint=pp.Checkpoint(tmp_path / "run.h5", stop_after=300), **options)
    assert not network.finished
    network = pp.train(traces, checkpoint=tmp_path / "run.h5", **options)
    first_schedule = [row for row in network.history if row["traces"] <= network.history[-1]["traces"] - 100_000]
    assert network.record.held_out.losses.mean() < min(row["validation_loss"] for row in first_schedule) - 0.3
    assert (network.finished, network.runs) == (True, 1000)


@given(st.lists(st.floats(-50, 50), min_size=1, max_size=5))
def test_a_scaling_can_be_inverted(values):
    scaling = Scaling(np.array([3.0]), np.array([0.5]))
    column = np.array(values)[:, None]
    assert scaling.invert(scaling(column)) == pytest.approx(column, abs=1e-3)
