"""Forked executions pass the draws that the controller has foreseen, and are weighted as if they had waited."""

import numpy as np
import pytest

import pyprob_like as pp
from pyprob_like.remote import wire
from pyprob_like.remote.batch_codec import Commands, Report
from tests.models import scrambled
from tests.remote.test_fuzz import EXTENDED, OPEN, START, Caller


@pytest.mark.parametrize("kind", ["forked", "stock"])
def test_weights_are_those_of_a_replay(launch, kind):
    data, fibers = {"y": [0.5, 1.5, 1.0]}, launch("fibers", "walk")
    network = scrambled(fibers, 0.1, hidden=16, summary=16)
    traces = pp.Target(launch(kind, "walk"), data).generate(100, proposal=network, seed=0, keep="accepted")
    assert np.array_equal(traces.results, traces["x"])
    replayed = pp.Target(fibers, data).replay(traces, proposal=network.frozen(), check=False)
    np.testing.assert_allclose(traces.log_weights, replayed.log_weights, atol=2e-3)


def test_an_output_that_was_not_foreseen_ends_the_forecast(launch):
    data, fibers = {"y": [0.0, -1.5, 1.5]}, launch("fibers", "late_start")
    network = scrambled(fibers, 0.1, hidden=16, summary=16)
    traces = pp.Target(launch("forked", "late_start"), data).generate(100, proposal=network, seed=1, keep="accepted")
    assert (traces["u"][:2] < 1.2).all(), "the first executions would teach the forecast the rare branch"
    assert (traces["u"] > 1.2).any()
    replayed = pp.Target(fibers, data).replay(traces, proposal=network.frozen(), check=False)
    np.testing.assert_allclose(traces.log_weights, replayed.log_weights, atol=2e-3)


@pytest.mark.filterwarnings("ignore:.*failed")
def test_an_execution_that_crashes_keeps_the_draws_that_it_passed(launch):
    traces = pp.Target(launch("forked", "crashes", on_failure="discard"), {"y": 0}).generate(150, seed=0)
    assert np.array_equal(traces.finished, traces["t"] < 0.9)
    assert not traces.finished.all()


@pytest.fixture
def start_with(listening, cases):
    """Starts one execution of `walk` with foreseen draws, once its first site is declared. Returns the report."""
    call = Caller(listening(cases, "walk")[0])

    def start(**foreseen):
        for message in (EXTENDED, OPEN, START, Commands(7, start=[2], seeds=[3], **foreseen).encode()):
            reply = call(message)
        with wire.reading(reply, pp.Limits()) as reader:
            return Report.read(reader)

    yield start
    call.socket.close()


def test_an_execution_waits_at_the_first_draw_that_differs(start_with):
    # Each draw is its loc, its scale and its value. The second loc should be 0.5.
    report = start_with(foreseen_counts=[3], foreseen_sites=[0] * 3, foreseen_data=[0, 1, 0.5, 0.4, 1, 2, 2, 1, 3])
    assert report.takes_foreseen
    # One that is held up on its way waits at a foreseen draw all the same.
    assert report.data.tolist() in ([0, 1, 0.5, 1, 0.5, 1], [0, 1])


def test_foreseen_draws_that_do_not_fit_are_refused(start_with):
    for counts, sites, data, cause in [
        ([1, 1], [0, 0], [0, 1, 0] * 2, "a count of foreseen draws"),
        ([2], [0], [0, 1, 0], "too few foreseen"),
        ([1], [5], [0, 1, 0], "never declared"),
        ([1], [0], [0, 1], "too few numbers"),
        ([1], [0], [0, 1, 0, 0], "too many"),
    ]:
        assert cause in start_with(foreseen_counts=counts, foreseen_sites=sites, foreseen_data=data).error
