import threading
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyprob_like as pp
from pyprob_like.distributions import Normal
from simulators.random_walk import random_walk
from tests.execution.test_fork import run_with_forks
from tests.models import unreliable, walk_in_a_loop

pytestmark = unreliable
DATA = {"y": np.sin(np.arange(8.0))}


def smc(model, data=DATA):
    return pp.infer(model, data, method="smc", num_samples=40, seed=0)


def test_outside_inference_it_is_a_loop():
    assert pp.scan(lambda state, t: [*state, t], [], 3) == [0, 1, 2]
    assert pp.scan(None, "first", 0) == "first"
    with pytest.raises(pp.ArgumentError, match="n of scan"):
        pp.scan(None, 0, -1)


def test_it_gives_what_replay_gives():
    scanned, replayed = smc(partial(random_walk.model, 8)), smc(partial(walk_in_a_loop, 8))
    assert np.array_equal(scanned["x"], replayed["x"])
    assert np.array_equal(scanned.log_weights, replayed.log_weights)


def test_the_work_is_linear_in_the_steps():
    def steps_run(n):
        calls = []

        def step(x, t):
            calls.append(t)
            return random_walk.step(x, t)

        smc(pp.Model(lambda: pp.scan(step, 0.0, n), reentrant=True), {"y": np.zeros(n)})
        return len(calls)

    assert steps_run(200) < 11 * steps_run(20)


def test_state_that_is_changed_in_place_is_copied_with_its_aliases():
    def step(state, t):
        state["path"].append(random_walk.step(state["alias"][-1], t))
        state["total"] += state["path"][-1]
        return state

    def model():
        path = [0.0]
        state = pp.scan(step, {"path": path, "alias": path, "total": np.zeros(1)}, 8)
        return [*state["alias"][1:], *state["total"]]

    posterior = smc(model)
    assert np.array_equal(posterior.results[:, :8], posterior["x"])
    assert posterior.results[:, 8] == pytest.approx(posterior["x"].sum(axis=1))


@pytest.mark.parametrize("reentrant", [None, True])
def test_a_step_that_changes_something_else_gets_a_notice_and_the_right_answer(reentrant):
    def model():
        path = [0.0]
        pp.scan(lambda x, t: path.append(random_walk.step(x, t)) or path[-1], 0.0, 8)
        return path[1:]

    with pytest.warns(pp.InferenceWarning) as caught:
        posterior = smc(pp.Model(model, reentrant=reentrant))
    assert ["changes something besides its state" in str(w.message) for w in caught] == [True, False]
    assert np.array_equal(posterior.results, posterior["x"])


def test_state_that_cannot_be_copied_is_replayed():
    def model():
        return pp.scan(lambda state, t: (random_walk.step(state[0], t), state[1]), (0.0, threading.Lock()), 8)[0]

    assert np.array_equal(smc(model)["x"], smc(partial(walk_in_a_loop, 8))["x"])


@given(
    lengths=st.tuples(*[st.integers(0, 3)] * 3),
    forks=st.lists(st.lists(st.integers(0, 3), min_size=4, max_size=4), max_size=18),
)
def test_nested_and_successive_scans_survive_any_forks(lengths, forks):
    def draw(seen, t=None):
        seen.append(pp.sample(Normal(seen[-1], np.ones(1)), name="x")[0])
        return seen

    def model():
        seen = pp.scan(lambda seen, t: draw(pp.scan(draw, draw(seen), lengths[1])), draw([0.0]), lengths[0])
        return draw(pp.scan(draw, draw(seen), lengths[2]))[1:]

    traces = run_with_forks(pp.Model(model, reentrant=True), 4, forks, 0)
    assert np.array_equal(traces["x"][..., 0], traces.results)
