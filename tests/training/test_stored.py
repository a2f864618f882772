import tracemalloc
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Normal
from pyprob_like.training.data import Batching, StoredTraces
from pyprob_like.training.ranks import ProcessGroup
from tests.models import g
from tests.training.test_sleep import share

SEED = np.random.SeedSequence(0)


def long_or_short():
    pp.sample(Normal(0, 1), name="mark")
    for _ in range(70 * pp.sample(Bernoulli(0.5))):
        pp.sample(Normal(0, 1))


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return pp.simulate(long_or_short, 500, seed=0, path=tmp_path_factory.mktemp("data"), shard_size=64)


@cache
def batches(dataset, rank, ranks, span):
    return list(
        Batching(10, 10).batches(
            StoredTraces(dataset, ProcessGroup(rank, ranks, torch.device("cpu")), pp.Architecture()), span, SEED
        )
    )


def marks(parts):
    return np.concatenate([part["mark"] for part in parts]).tolist()


def test_each_pass_has_every_trace_once_over_all_ranks_and_none_that_is_held_out(dataset):
    ranks = [batches(dataset, rank, 2, range(400)) for rank in (0, 1)]
    for one_pass in (slice(0, 20), slice(20, 40)):
        assert sorted(marks(ranks[0][one_pass] + ranks[1][one_pass])) == sorted(dataset["mark"][100:])
    assert set(marks(ranks[0][:20])) != set(marks(ranks[0][20:]))


def test_batches_mix_shards_keep_to_one_length_and_give_ranks_equal_work(dataset):
    ours, theirs = (batches(dataset, rank, 2, range(400)) for rank in (0, 1))
    shard_of = {mark: index // 64 for index, mark in enumerate(dataset["mark"])}
    assert np.mean([len({shard_of[mark] for mark in batch["mark"]}) for batch in ours]) > 2
    assert sum(len(set(batch.lengths)) > 1 for batch in ours) <= 4
    assert np.corrcoef([b.lengths.sum() for b in ours], [b.lengths.sum() for b in theirs])[0, 1] > 0.7


@given(step=st.integers(0, 47))
def test_the_stream_can_be_entered_at_any_step(dataset, step):
    whole = batches(dataset, 0, 1, range(475))
    assert marks(batches(dataset, 0, 1, range(10 * step, 475))) == marks(whole[step:])


def test_passes_end_early_when_the_held_out_loss_stops_falling():
    network = pp.train(pp.simulate(g, 300, seed=0), passes=1000, seed=0, optimizer=pp.Optimizer(32))
    assert 2 * 240 < network.history[-1]["traces"] < 100 * 240
    assert network.finished
    assert share(network) > 0.5


def test_a_saved_network_is_trained_further_and_takes_in_new_sites(g_network, tmp_path):
    def wider():
        pp.observe(Normal(pp.sample(Normal(0, 1), name="mu") + pp.sample(Normal(0, 1), name="offset"), 0.3), name="y")

    g_network.save(tmp_path / "network.h5")
    first = pp.load(tmp_path / "network.h5")
    network = pp.train(wider, 6000, network=first, seed=0)
    assert ([site.name for site in first.sites], [site.name for site in network.sites]) == (["mu"], ["mu", "offset"])
    assert network.history[: len(first.history)] == first.history
    assert network.history[-1]["traces"] == 16_000
    assert pp.infer(wider, {"y": 2}, network=network, num_samples=1000, seed=0).ess > 600


@pytest.mark.parametrize("at_hand", [True, False])
def test_tensorboard_has_losses_speed_and_with_the_model_ess(tmp_path, at_hand):
    traces = pp.simulate(g, 4000, seed=0)
    network = pp.train(traces, passes=1, seed=0, log_dir=tmp_path, model=g if at_hand else None)
    log = EventAccumulator(str(tmp_path)).Reload()
    tags = {"loss/training", "loss/validation", "loss_by_site/mu", "traces_per_second"}
    assert set(log.Tags()["scalars"]) == tags | ({"ess/median_share", "ess/least_share"} if at_hand else set())
    assert log.Scalars("loss_by_site/mu")[-1].value == pytest.approx(network.history[-1]["validation_loss"])
    assert log.Scalars("loss/training")[-1].step == 3800
    if at_hand:
        assert 0.7 < log.Scalars("ess/median_share")[-1].value <= 1


def test_no_more_than_a_few_shards_are_held_however_many_there_are(tmp_path):
    def wide():
        pp.observe(Normal(np.full(1000, pp.sample(Normal(0, 1))), 1), name="y")

    def peak(traces):
        dataset = pp.simulate(pp.Model(wide, reentrant=True), traces, seed=0, path=tmp_path, shard_size=100)
        tracemalloc.start()
        try:
            for _ in Batching(50, 2).batches(
                StoredTraces(dataset, ProcessGroup(0, 1, torch.device("cpu")), pp.Architecture()), range(traces), SEED
            ):
                pass
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(400) * 2 > peak(4000) < 4000 * 8000 / 4
