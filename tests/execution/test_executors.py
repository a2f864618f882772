import os
import pickle
import random
import subprocess
import sys
import threading
import traceback
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import cache, partial

import numpy as np
import pytest

import pyprob_like as pp
from pyprob_like.distributions import Normal
from tests.models import ROOT, g, g_with_global
from tests.remote.conftest import STOCK


def with_global_generators():
    pp.sample(Normal(0, 1), name="x")
    pp.tag(str(os.getpid()), "process")
    return random.random(), np.random.random()


def on_a_dask_cluster(folder):
    """In a process of its own, because Dask leaves threads and warnings behind."""
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        executor, model = client.get_executor(), pp.Model(with_global_generators, reentrant=True)
        there, here = (pp.simulate(model, 3000, seed=0, executor=own) for own in (executor, None))
        assert np.array_equal(there["x"], here["x"])
        assert len(set(there.results.ravel())) == 6000
        assert set(map(int, there["process"])) == set(client.run(os.getpid).values())

        dataset = pp.simulate(g, 2000, seed=0, path=folder, executor=client)
        assert np.array_equal(dataset["y"], pp.simulate(g, 2000, seed=0)["y"])

        query = {"observations": {"y": 7}, "num_samples": 600, "seed": 0}
        there, here = (pp.infer(g, **query, executor=own) for own in (executor, None))
        assert there.method == "mh"
        assert np.array_equal(there["mu"], here["mu"])

        with pp.RemoteModel.launch([*STOCK, "plain"]) as remote:
            there, here = (
                pp.infer(remote, {"y": 1}, num_samples=300, seed=0, executor=own) for own in (executor, None)
            )
        assert np.array_equal(there.log_weights, here.log_weights)

        with pytest.raises(pp.SimulatorError, match="ZeroDivisionError"):
            pp.simulate(lambda: 1 / (g() < 3), 20_000, seed=0, executor=executor)


def test_a_real_dask_cluster_gives_the_local_results(tmp_path):
    code = f"from tests.execution.test_executors import *; on_a_dask_cluster({str(tmp_path)!r})"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


class KeepsOnlyTextOfErrors(ThreadPoolExecutor):
    """Like submitit's executor, on which scripts/check-cluster runs the same cases."""

    def submit(self, function, *arguments):
        def call():
            try:
                return pickle.loads(pickle.dumps(function(*arguments)))
            except Exception as error:
                raise RuntimeError(str(error)) from None

        return super().submit(call)


def test_errors_and_restarts_get_through_an_executor_that_keeps_only_their_text():
    def rarely_shares_state():
        nonlocal latest
        latest = mu = pp.sample(Normal(0, 1), name="mu")
        if mu > 1.5:
            pp.sample(Normal(0, 1), name="rare")
            return latest
        return mu

    latest = None
    with KeepsOnlyTextOfErrors(1) as executor:
        with pytest.raises(pp.SimulatorError, match="ZeroDivisionError") as caught:
            pp.simulate(lambda: 1 / (pp.sample(Normal(0, 1)) < 2.5), 2000, seed=0, executor=executor)
        # Once Dask is imported, exceptions are pickled with their causes, so the worker's lines come in either form.
        assert "in <lambda>" in "".join(traceback.format_exception(caught.value.__cause__))
        with pytest.warns(pp.InferenceWarning, match="shares state"):
            traces = pp.simulate(rarely_shares_state, 256, seed=0, executor=executor)
    assert np.array_equal(traces.results, traces["mu"])


@cache
def stray_draws():
    """One list for the process, however often a simulator that uses it is copied."""
    return []


def test_a_stray_draw_in_an_executor_is_not_taken_for_another_simulator():
    def differs_in_worker(times):
        pp.sample(Normal(0, 1), name="x")
        if threading.current_thread() is not threading.main_thread() and len(stray_draws()) < times:
            stray_draws().append(random.random())  # As Dask's heartbeat does, from a thread of its own.
        return random.random()

    once, always = (pp.Model(partial(differs_in_worker, times), reentrant=True) for times in (1, 100))
    with ThreadPoolExecutor(1) as executor:
        assert len(pp.simulate(once, 256, seed=0, executor=executor)) == 256
        assert len(stray_draws()) == 1
        with pytest.raises(pp.SimulatorError, match="behaves differently in a worker"):
            pp.simulate(always, 256, seed=0, executor=executor)


def test_an_executor_like_that_of_mpi4py_is_given_tasks_by_its_number_of_workers():
    class Counting(Executor):
        num_workers, unread, most_unread = 2, 0, 0

        def submit(self, function, *arguments):
            self.unread += 1
            self.most_unread = max(self.most_unread, self.unread)
            future = Future()
            future.result = lambda: self.read(function(*arguments))
            return future

        def read(self, result):
            self.unread -= 1
            return result

    executor = Counting()
    pp.simulate(pp.Model(g, limits=pp.Limits(batch=10)), 200, seed=0, executor=executor)
    assert executor.most_unread == 2 * executor.num_workers + 1


def test_threads_take_turns_so_that_shared_state_stays_right():
    with ThreadPoolExecutor(4) as threads:
        model = pp.Model(g_with_global, reentrant=False)
        traces = pp.simulate(model, 1500, seed=0, executor=threads)
        assert threads.submit(int).result() == 0, "the executor belongs to the caller, and stays open"
    assert np.array_equal(traces.results, traces["mu"])


def test_two_workers_get_distinct_values_from_the_global_generators():
    model = pp.Model(with_global_generators, reentrant=True, limits=pp.Limits(batch=10))
    results = pp.simulate(model, 100, seed=0, workers=2).results
    assert len(set(results[:, 0])) == len(set(results[:, 1])) == 100


def test_something_that_is_no_executor_is_named():
    with pytest.raises(pp.ArgumentError, match="executor must be"):
        pp.simulate(g, 10, executor=4)
