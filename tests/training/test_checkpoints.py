import os
import signal
import subprocess
import sys
from itertools import count

import pytest

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Normal
from pyprob_like.training.ranks import ProcessGroup
from tests.models import ROOT, g

STEPS = {"num_traces": 40 * 64, "seed": 0, "optimizer": pp.Optimizer(64)}


def with_a_rare_site():
    if pp.sample(Bernoulli(0.0005)):
        pp.sample(Normal(0, 1), name="rare")
    return g()


def assert_same(ours, theirs):
    assert list(ours.sites) == list(theirs.sites)
    assert all(a.equal(b) for a, b in zip(ours.parameters(), theirs.parameters(), strict=True))
    assert ours.history == theirs.history


@pytest.mark.parametrize("stored", [False, True])
def test_twenty_steps_and_twenty_more_in_a_new_process_are_forty(tmp_path, stored):
    source = (
        pp.simulate(with_a_rare_site, 900, seed=0, path=tmp_path / "data", shard_size=256)
        if stored
        else with_a_rare_site
    )
    half = pp.train(source, **STEPS, checkpoint=pp.Checkpoint(tmp_path / "state.h5", stop_after=20))
    assert not half.finished
    assert not pp.load(tmp_path / "state.h5").finished
    assert pp.load(tmp_path / "state.h5").history[-1]["traces"] == 20 * 64
    code = f"""
from tests.training.test_checkpoints import *
os.chdir({str(tmp_path)!r})
pp.train({"'data'" if stored else "with_a_rare_site"}, **STEPS, checkpoint="state.h5").save("resumed.h5")
"""
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
    assert_same(pp.load(tmp_path / "resumed.h5"), pp.train(source, **STEPS))


def test_a_run_that_stops_every_few_steps_and_gains_sites_is_the_same(tmp_path):
    options = {"num_traces": 6000, "seed": 1, "optimizer": pp.Optimizer(200)}
    while not (
        network := pp.train(with_a_rare_site, **options, checkpoint=pp.Checkpoint(tmp_path / "s.h5", stop_after=7))
    ).finished:
        pass
    assert_same(network, pp.train(with_a_rare_site, **options))
    assert_same(network, pp.train(with_a_rare_site, **options | {"seed": None}, checkpoint=tmp_path / "s.h5"))


@pytest.mark.filterwarnings("ignore:Training was interrupted")
@pytest.mark.parametrize("trouble", ["SIGINT", "SIGTERM", "error"])
def test_a_signal_or_an_error_saves_the_run(tmp_path, trouble):
    calls = count()

    def simulator():
        if next(calls) == 4000:
            return 1 / 0 if trouble == "error" else os.kill(os.getpid(), getattr(signal, trouble))
        return g()

    model, options = (
        pp.Model(simulator, reentrant=True),
        {"num_traces": 5000, "seed": 0, "optimizer": pp.Optimizer(200)},
    )
    outcomes = {
        "SIGINT": lambda: pytest.warns(pp.InferenceWarning, match="The same call goes on from"),
        "SIGTERM": lambda: pytest.raises(SystemExit, match="143"),
        "error": lambda: pytest.raises(pp.SimulatorError),
    }
    with outcomes[trouble]():
        pp.train(model, **options, checkpoint=tmp_path / "state.h5")
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert_same(pp.train(model, **options, checkpoint=tmp_path / "state.h5"), pp.train(model, **options))
    assert next(calls) < 4000 + 3800 + 5300


def test_a_second_sigterm_cannot_end_a_rank_before_the_others_have_heard_from_it(tmp_path, monkeypatch):
    """Under Slurm a rank gets one from Slurm, and a moment later one from torchrun."""
    gather, handlers = ProcessGroup.gather, []

    def watched_gather(group, value):
        handlers.append(signal.getsignal(signal.SIGTERM))
        return gather(group, value)

    monkeypatch.setattr(ProcessGroup, "gather", watched_gather)
    pp.train(g, 100, seed=0, checkpoint=tmp_path / "state.h5")
    assert handlers[-1] != signal.SIG_DFL


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"num_traces": 200}, "num_traces was 100 and is now 200"),
        ({"optimizer": pp.Optimizer(8)}, "batch_size was None and is now 8"),
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"model_or_traces": with_a_rare_site}, "the models differ"),
    ],
)
def test_the_checkpoint_of_another_run_is_refused_and_kept(tmp_path, change, message):
    options = {"model_or_traces": g, "num_traces": 100, "seed": 0, "checkpoint": tmp_path / "state.h5"}
    pp.train(**options)
    saved = (tmp_path / "state.h5").read_bytes()
    with pytest.raises(pp.ArgumentError, match=message):
        pp.train(**options | change)
    assert (tmp_path / "state.h5").read_bytes() == saved


@pytest.mark.filterwarnings("ignore:The network never did better")
def test_a_checkpoint_belongs_to_the_network_that_it_went_on_from(tmp_path, g_network):
    options = {"model_or_traces": g, "num_traces": 50, "checkpoint": tmp_path / "state.h5"}
    with pytest.warns(pp.InferenceWarning, match="never did better"):
        pp.train(**options, network=g_network, optimizer=(careless := pp.Optimizer(learning_rate=5)))
    with pytest.raises(pp.ArgumentError, match="the first network was"):
        pp.train(**options, network=pp.train(g, 50), optimizer=careless)


def test_a_dataset_that_has_grown_since_the_checkpoint_gets_a_warning(tmp_path):
    pp.train(pp.simulate(g, 100, path=tmp_path), passes=1, checkpoint=tmp_path / "state.h5")
    with pytest.warns(pp.InferenceWarning, match="number of stored traces has changed.*0 traces to go"):
        pp.train(pp.simulate(g, 200, path=tmp_path), passes=1, checkpoint=tmp_path / "state.h5")
