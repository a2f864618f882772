"""Worker processes. They import this file, so only the tests that need torch import it."""

import importlib
import os
import random
import signal
import threading
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import pyprob_like as pp
from pyprob_like.distributions import Normal
from pyprob_like.parallel import consistency, spare_workers
from simulators.marsaglia import marsaglia
from tests import settings_module
from tests.models import g, unreliable


@unreliable
def test_one_seed_gives_one_result_whatever_the_workers():
    networks = [pp.train(marsaglia.model, 2000, optimizer=pp.Optimizer(100), seed=1, workers=n) for n in (1, 2)]
    assert all(a.equal(b) for a, b in zip(networks[0].parameters(), networks[1].parameters(), strict=True))
    for network in (None, networks[0]):
        one, three = (
            pp.infer(marsaglia.model, [{"y": [1, 2]}] * 2, network=network, num_samples=3000, seed=1, workers=workers)
            for workers in (1, 3)
        )
        for a, b in zip(one, three, strict=True):
            assert np.array_equal(a.log_weights, b.log_weights)
            assert np.array_equal(a["mu"], b["mu"])
        assert len({*one[0]["mu"], *one[1]["mu"]}) == 6000


def test_the_number_of_threads_changes_no_bit(g_network):
    import torch

    found, threads = [], torch.get_num_threads()
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            found.append(pp.infer(g, {"y": 2}, network=g_network, seed=0).log_weights)
    finally:
        torch.set_num_threads(threads)
    assert np.array_equal(*found)


def test_the_reported_seed_repeats_an_unseeded_run():
    first, other = (pp.infer(g, {"y": 0}, num_samples=500) for _ in range(2))
    again = pp.infer(g, {"y": 0}, num_samples=500, seed=first.diagnostics.seed)
    assert first.log_evidence == again.log_evidence != other.log_evidence


def test_global_generators_follow_the_seed_and_never_repeat():
    model = pp.Model(lambda: (random.random(), np.random.random(), str(os.getpid())), reentrant=True)
    here, there = (pp.simulate(model, 600, seed=0, workers=workers).results for workers in (1, 2))
    assert [row[:2] for row in here] == [row[:2] for row in there]
    assert len({number for row in there for number in row[:2]}) == 1200
    assert str(os.getpid()) not in {row[2] for row in there}


def test_workers_get_a_global_that_was_changed(monkeypatch):
    monkeypatch.setattr(settings_module, "NOISE", 5.0)
    one, two = (pp.infer(settings_module.model, {"y": 0}, num_samples=500, seed=0, workers=n) for n in (1, 2))
    assert one.log_evidence == two.log_evidence < -2.5


def in_step(folder):
    """Wait until two workers have come here, so that neither does all the work."""
    if os.getpid() != int(folder.name):
        (folder / str(os.getpid())).mkdir(exist_ok=True)
        calls.append(1)
        while len(calls) > 300 and len(list(folder.iterdir())) < 2:
            time.sleep(0.01)


calls = []


@pytest.fixture
def meeting(tmp_path):
    (folder := tmp_path / str(os.getpid())).mkdir()
    return partial(in_step, folder)


@pytest.mark.slow
def test_workers_that_would_repeat_a_generator_are_not_used(meeting):
    rng = np.random.default_rng(0)
    with pytest.warns(pp.InferenceWarning, match="two workers drew the same noise"):
        traces = pp.simulate(pp.Model(lambda: meeting() or rng.random(), reentrant=True), 1000, workers=2)
    assert len(set(traces.results)) == 1000


@pytest.mark.slow
def test_workers_with_noise_of_their_own_get_no_warning(meeting):
    model = pp.Model(lambda: (meeting() or np.random.default_rng().random(), os.getpid()), reentrant=True)
    assert len(set(pp.simulate(model, 1000, workers=2).results[:, 1]) - {os.getpid()}) == 2


@pytest.mark.slow
def test_workers_that_share_a_scratch_file_are_not_used(tmp_path, meeting):
    scratch = tmp_path / "scratch"

    def wrapper():
        scratch.write_text(str(pp.sample(Normal(0, 1), name="x")))
        meeting()
        return float(scratch.read_text())

    with pytest.warns(pp.InferenceWarning) as caught:
        traces = pp.simulate(pp.Model(wrapper, on_failure="discard"), 1000, seed=0, workers=2)
    assert f"all use the file {scratch}" in str(caught[-1].message)
    assert np.array_equal(traces.results, traces["x"])


def test_a_setting_that_workers_would_miss_is_an_error(monkeypatch):
    monkeypatch.setattr(settings_module.OPTIONS, "rare_shift", 5.0)
    monkeypatch.setattr(consistency, "_SMALL_TRIAL_SECONDS", 100)
    with pytest.raises(pp.SimulatorError, match="behaves differently in a worker"):
        pp.infer(settings_module.model, {"y": 0}, workers=2)


def test_a_crash_in_a_worker_is_an_error():
    parent = os.getpid()
    with pytest.raises(pp.SimulatorError, match="worker process died"):
        pp.simulate(lambda: os.getpid() != parent and os._exit(1), 500, workers=2)


def test_a_simulator_that_cannot_be_sent_is_explained():
    lock = threading.Lock()
    with pytest.raises(pp.ArgumentError, match="cannot be sent to worker"):
        pp.simulate(lambda: lock.locked(), 500, workers=2)


def test_threads_can_infer_at_once():
    found = {}

    def query(seed):
        found[seed] = pp.infer(g, {"y": 1}, num_samples=5000, seed=seed).log_evidence

    threads = [threading.Thread(target=query, args=(seed,)) for seed in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert found == {seed: pp.infer(g, {"y": 1}, num_samples=5000, seed=seed).log_evidence for seed in range(3)}


def worker_ids(model, **options):
    return {pid for (pid,) in pp.simulate(model, 2000, seed=0, workers=2, **options).results}


def where():
    settings_module.model()
    return (str(os.getpid()),)


def test_workers_are_kept_until_something_changes(monkeypatch):
    model = pp.Model(where, reentrant=True)
    worker_ids(model)
    pool = set(map(str, spare_workers._spares[os.getpid()].pool._processes))
    assert worker_ids(model) <= pool
    monkeypatch.setattr(settings_module, "NOISE", 5.0)
    assert worker_ids(model).isdisjoint(pool)
    assert not any(Path(f"/proc/{pid}").exists() for pid in pool)


def test_kept_workers_are_compared_again(monkeypatch):
    monkeypatch.setattr(consistency, "_SMALL_TRIAL_SECONDS", 100)
    pp.simulate(settings_module.model, 500, workers=2)
    monkeypatch.setattr(settings_module.OPTIONS, "rare_shift", 5.0)
    with pytest.raises(pp.SimulatorError, match="behaves differently in a worker"):
        pp.simulate(settings_module.model, 500, workers=2)


def test_kept_workers_that_died_are_replaced():
    model = pp.Model(where, reentrant=True)
    before = worker_ids(model)
    for pid in before:
        os.kill(int(pid), signal.SIGKILL)
    assert worker_ids(model).isdisjoint(before)


def test_idle_workers_end(monkeypatch):
    monkeypatch.setattr(spare_workers, "_IDLE_SECONDS", 0.5)
    pids = worker_ids(pp.Model(where, reentrant=True))
    spare_workers._spares[os.getpid()].timer.join()
    assert not any(Path(f"/proc/{pid}").exists() for pid in pids)


def test_a_reloaded_module_gets_new_workers(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    source = "import pyprob_like as pp\ndef model():\n    return {!r}\n"
    (tmp_path / "edited_simulator.py").write_text(source.format("old"))
    module = importlib.import_module("edited_simulator")
    assert set(pp.simulate(module.model, 300, workers=2).results) == {"old"}
    (tmp_path / "edited_simulator.py").write_text(source.format("newer"))
    assert set(pp.simulate(importlib.reload(module).model, 300, workers=2).results) == {"newer"}


def test_workers_that_read_a_file_are_replaced_when_it_changes(tmp_path):
    path, kept = tmp_path / "table.txt", []

    def model():
        """Only text is returned, which the comparison with this process does not look at."""
        if os.getpid() != parent:
            kept.append(kept[0] if kept else path.read_text())
        return kept[0] if kept else "here"

    parent = os.getpid()
    for text in ("old", "new"):
        path.write_text(text)
        assert set(pp.simulate(pp.Model(model, reentrant=True), 300, workers=2).results) == {text}
