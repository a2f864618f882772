import random
import re
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyprob_like as pp
from pyprob_like.datasets import batch_at
from pyprob_like.distributions import Normal
from pyprob_like.nn.scoring import log_ratios
from simulators.hmm import hmm
from simulators.marsaglia import marsaglia
from tests.models import ROOT, broken_above_half, g


def contents(folder):
    return {path.name: path.read_bytes() for path in sorted(folder.iterdir())}


def scaled(noise):
    pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), noise), name="y")


def test_live_and_saved_traces_have_the_same_values_and_loss(tmp_path, g_network):
    live = pp.simulate(g, 200, seed=3)
    pp.simulate(g, 200, seed=3, path=tmp_path / "data")
    saved = pp.load(tmp_path / "data")
    assert isinstance(saved, pp.Traces)
    assert (len(saved), saved.names) == (200, ["mu", "y"])
    assert all(np.array_equal(live[name], saved[name]) for name in live)
    assert np.array_equal(live.results, saved.results)
    assert log_ratios(g_network, live).equal(log_ratios(g_network, saved))
    assert pp.train(live, 400, seed=0).history == pp.train(tmp_path / "data", 400, seed=0).history
    with pytest.raises(pp.UnknownNameError, match="Did you mean 'mu'"):
        saved["mus"]


def test_names_of_varying_length_are_joined_across_shards(tmp_path):
    live, saved = (
        pp.simulate(marsaglia.model, 2500, seed=0, **more) for more in ({}, {"path": tmp_path, "shard_size": 1024})
    )
    assert [len(shard) for shard in saved.shards()] == [1024, 1024, 452]
    assert {name: saved[name].tolist() for name in saved} == {name: live[name].tolist() for name in live}


def test_an_extended_dataset_and_the_parts_of_a_job_array_are_the_one_made_at_once(tmp_path):
    make = partial(pp.simulate, g, seed=5, shard_size=100)
    make(530, path=tmp_path / "whole")
    make(250, path=tmp_path / "grown")
    first = (tmp_path / "grown/shard-000000.h5").stat().st_ino
    assert len(pp.simulate(g, 530, path=tmp_path / "grown")) == len(pp.simulate(g, 10, path=tmp_path / "grown")) == 530
    assert (tmp_path / "grown/shard-000000.h5").stat().st_ino == first
    assert make(530, path=tmp_path / "array", part=(2, 3)).gaps == [0, 1, 3, 4]
    with pytest.warns(pp.InferenceWarning, match=r"absent or short \(0, 1, 3, 4\)"):
        pp.train(tmp_path / "array", 50)
    for task in (1, 0):
        make(530, path=tmp_path / "array", part=(task, 3))
    assert contents(tmp_path / "whole") == contents(tmp_path / "grown") == contents(tmp_path / "array")


@pytest.mark.parametrize(
    "spoil",
    [lambda data: data[:-100], lambda data: b"", lambda data: bytes(len(data)), lambda data: data[:-900] + bytes(900)],
    ids=["cut short", "emptied", "zeroed", "overwritten"],
)
def test_a_damaged_shard_is_named_and_made_again(tmp_path, spoil):
    pp.simulate(g, 900, seed=0, path=tmp_path, shard_size=300)
    sound, shard = contents(tmp_path), tmp_path / "shard-000001.h5"
    shard.write_bytes(spoil(shard.read_bytes()))
    with pytest.raises(pp.FileFormatError, match=r"shard-000001\.h5 is .*Run simulate on the folder again"):
        pp.train(tmp_path, 1000)
    with pytest.warns(pp.InferenceWarning, match=r"shard-000001\.h5 is .*made again"):
        pp.simulate(g, 900, path=tmp_path)
    assert contents(tmp_path) == sound


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (marsaglia.model, {}, "one is 'scaled' and the other 'model'"),
        (partial(scaled, 1.1), {}, "both are called 'scaled', and they differ at observe 'y'"),
        (partial(scaled, 1), {"seed": 1}, r"different seeds \(0 and 1\)"),
        (partial(scaled, 1), {"shard_size": 20}, r"different shard sizes \(10 and 20\)"),
    ],
)
def test_shards_of_another_run_are_refused(tmp_path, model, options, message):
    pp.simulate(partial(scaled, 1), 10, seed=0, shard_size=10, path=tmp_path / "ours")
    before = contents(tmp_path / "ours")
    with pytest.raises(pp.ArgumentError, match=message):
        pp.simulate(model, 40, path=tmp_path / "ours", **options)
    assert contents(tmp_path / "ours") == before
    pp.simulate(model, 40, path=tmp_path / "theirs", **{"seed": 0, "shard_size": 10, **options})
    (tmp_path / "theirs/shard-000001.h5").rename(tmp_path / "ours/shard-000001.h5")
    with pytest.raises(pp.FileFormatError, match=rf"shard-000001\.h5 come from .*{message}"):
        pp.load(tmp_path / "ours")


def test_a_change_on_one_branch_is_noticed(tmp_path):
    def branching(noise):
        scaled(noise if pp.sample(Normal(0, 1), name="branch") > 0.5 else 1)

    pp.simulate(partial(branching, 1), 10, path=tmp_path)
    with pytest.raises(pp.ArgumentError, match="different models"):
        pp.simulate(partial(branching, 2), 20, path=tmp_path)


def test_a_copied_shard_is_not_counted_twice(tmp_path):
    pp.simulate(g, 10, seed=0, path=tmp_path)
    (tmp_path / "shard-000001.h5").write_bytes((tmp_path / "shard-000000.h5").read_bytes())
    with pytest.raises(pp.FileFormatError, match="renamed or copied"):
        pp.load(tmp_path)


def test_a_simulator_that_never_repeats_itself_can_extend_its_dataset(tmp_path):
    own = random.Random(0)
    model = pp.Model(lambda: scaled(1 + own.random()), reentrant=True)
    pp.simulate(model, 10, path=tmp_path, shard_size=10)
    assert len(pp.simulate(model, 20, path=tmp_path)) == 20


def test_failures_are_kept_and_counted(tmp_path):
    with pytest.warns(pp.InferenceWarning, match="executions failed"):
        dataset = pp.simulate(pp.Model(broken_above_half, on_failure="discard"), 300, path=tmp_path, shard_size=128)
    assert dataset.failures == np.count_nonzero(dataset["t"] >= 0.5) == dataset.results.mask.sum() > 0


def test_large_traces_get_small_shards_and_small_ones_take_little_room(tmp_path):
    large = pp.simulate(lambda: pp.observe(Normal(np.zeros(50_000), 1)), 1, path=tmp_path / "large")
    assert large.files[0].recipe.shard_size <= 64
    pp.simulate(hmm.model, 4096, seed=0, path=tmp_path / "hmm")
    assert sum(map(len, contents(tmp_path / "hmm").values())) < 400 * 4096


@pytest.mark.parametrize(
    ("options", "message"),
    [({"part": (3, 3), "seed": 0}, "counted from 0"), ({"part": (0, 3)}, "one seed"), ({"part": 1}, "a pair")],
)
def test_a_bad_part_is_named(tmp_path, options, message):
    with pytest.raises(pp.ArgumentError, match=message):
        pp.simulate(g, 10, path=tmp_path, **options)


def test_the_reader_in_the_docs_needs_h5py_alone(tmp_path):
    dataset, reader = pp.simulate(hmm.model, 50, seed=0, path=tmp_path), {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/formats.md").read_text(), re.DOTALL)[1], reader)
    (column,) = [c for c in reader["read"](tmp_path / "shard-000000.h5")["columns"] if c["site"]["name"] == "y"]
    assert np.array_equal(column["values"].reshape(50, 16), dataset["y"])


@given(position=st.integers(0, 5000), largest=st.integers(1, 3000))
def test_batches_tile_the_sequence(position, largest):
    batch = batch_at(position, largest)
    assert position in batch
    assert len(batch) <= largest
    assert batch_at(batch.start, largest) == batch_at(batch.stop - 1, largest) == batch
    assert batch_at(batch.stop, largest).start == batch.stop
