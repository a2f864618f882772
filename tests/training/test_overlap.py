"""With more than one thread, the next batch is simulated during the backward pass."""

import os
import signal
import threading
from functools import partial

import pytest
import torch

import pyprob_like as pp
from tests.models import g

# Only large steps are overlapped.
train = partial(pp.train, optimizer=pp.Optimizer(batch_size=2048))


@pytest.fixture(autouse=True)
def two_threads():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    assert torch.get_num_threads() == 2
    torch.set_num_threads(threads)


def counting(limit, action):
    calls = []

    def simulator():
        calls.append(threading.current_thread())
        if len(calls) == limit:
            action()
        return g()

    return pp.Model(simulator, reentrant=True), calls


def test_the_simulator_stays_in_this_thread():
    names = []
    model, calls = counting(8000, lambda: names.extend(thread.name for thread in threading.enumerate()))
    network = train(model, 12_000, seed=0)
    assert set(calls) == {threading.current_thread()}
    assert any("gradient" in name for name in names)
    assert not any("gradient" in thread.name for thread in threading.enumerate())
    assert network.history[-1]["validation_loss"] < -0.1


def test_instalments_and_workers_change_no_bit(tmp_path):
    whole = train(g, 10_000, seed=0)
    checkpoint = pp.Checkpoint(tmp_path / "run.h5", stop_after=2)
    while not (resumed := train(g, 10_000, seed=0, checkpoint=checkpoint)).finished:
        pass
    for other in (resumed, train(g, 10_000, seed=0, workers=2)):
        assert all(map(torch.equal, whole.parameters(), other.parameters()))


def test_a_failure_meanwhile_keeps_the_network():
    with pytest.raises(pp.SimulatorError, match="ZeroDivisionError") as caught:
        train(counting(8000, lambda: 1 / 0)[0], 12_000, seed=0)
    assert caught.value.network.history[-1]["traces"] > 6000


def test_ctrl_c_meanwhile_keeps_the_network():
    with pytest.warns(pp.InferenceWarning, match="interrupted after 6,"):
        network = train(counting(8000, lambda: os.kill(os.getpid(), signal.SIGINT))[0], 12_000, seed=0)
    assert not network.finished
