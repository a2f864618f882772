"""Datasets and checkpoints from the command line, with processes that are killed and disks that are full."""

import json
import random
import resource
import subprocess
import time

import pytest

import pyprob_like as pp
from simulators.gaussian import gaussian
from tests.cli.test_commands import GAUSSIAN
from tests.command import COMMAND, run_forked, run_installed
from tests.remote.conftest import wait_until
from tests.traces.test_dataset import contents
from tests.training.test_checkpoints import assert_same
from tests.training.test_ranks import torchrun

GUIDE = """
import pyprob_like as pp

def guide(data):
    pp.sample(pp.distributions.Normal((0.2 + data["y"].sum() / 2) / 1.2, 1.2**-0.5), name="mu")
"""


def kill_after_a_write(folder, arguments, watched, rng):
    def state():
        return {(path.name, path.stat().st_mtime_ns) for path in folder.glob(watched)}

    before = state()
    with subprocess.Popen([COMMAND, *arguments], cwd=folder, stderr=subprocess.DEVNULL) as process:
        wait_until(lambda: state() != before)
        time.sleep(0.05 * rng.random())
        process.kill()
    assert process.returncode == -9


def no_room():
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))


def test_simulate_survives_kills_and_a_full_disk(tmp_path):
    arguments = ["simulate", GAUSSIAN, "-o", "data", "--num-traces", "9000", "--seed", "0", "--shard-size", "64"]
    rng = random.Random(0)
    for _ in range(3):
        kill_after_a_write(tmp_path, arguments, "data/shard-*", rng)
        assert len(pp.load(tmp_path / "data")["mu"]) % 64 == 0
    done = run_installed(tmp_path, *arguments, status=1, preexec_fn=no_room)
    assert "Error: File too large: data/shard-" in done.stderr
    assert json.loads(run_forked(tmp_path, *arguments, "--json").stdout)["traces"] == 9000
    pp.simulate(
        pp.Model(gaussian.model, name="gaussian:model"), 9000, seed=0, shard_size=64, path=tmp_path / "straight"
    )
    assert contents(tmp_path / "data") == contents(tmp_path / "straight")


def test_train_survives_kills_and_a_full_disk(tmp_path):
    dataset = pp.simulate(gaussian.model, 3000, seed=0, path=tmp_path / "data")
    arguments = ["train", "data", "--passes", "2", "--batch-size", "100", "--seed", "0", "--checkpoint-seconds", "0"]
    rng, checkpoint = random.Random(0), tmp_path / "network.checkpoint.h5"
    for _ in range(2):
        kill_after_a_write(tmp_path, arguments, checkpoint.name, rng)
        assert pp.load(checkpoint).observed == ["y"]
    saved, done = checkpoint.read_bytes(), run_installed(tmp_path, *arguments[:-2], status=1, preexec_fn=no_room)
    assert "could not be saved, and is as it was before" in done.stderr
    assert checkpoint.read_bytes() == saved
    assert "Found the checkpoint" in run_forked(tmp_path, *arguments[:-2]).stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data", "network.h5"]
    assert_same(pp.load(tmp_path / "network.h5"), pp.train(dataset, passes=2, seed=0, optimizer=pp.Optimizer(100)))


def test_a_job_array_fills_a_folder_that_two_ranks_train_on_and_inspect_checks(tmp_path):
    arguments = [COMMAND, "simulate", GAUSSIAN, "-o", "data", "--num-traces", "5000", "--seed", "0", "--shard-size=512"]
    tasks = [subprocess.Popen([*arguments, "--part", f"{task}/3"], cwd=tmp_path) for task in range(3)]
    assert [task.wait() for task in tasks] == [0, 0, 0]
    found = json.loads(run_forked(tmp_path, "inspect", "data", "--json").stdout)
    assert (found["traces"], found["shards"], found["mean_events"], found["damaged"]) == (5000, 10, 3, [])
    assert [(site["name"], site["per_trace"]) for site in found["sites"]] == [("mu", 1), ("y", 2)]

    printed = torchrun(tmp_path, "-m", "pyprob_like", "train", "data", "--passes", "1", "--json")
    assert json.loads("".join(printed))["training_traces"] == 4750
    assert pp.load(tmp_path / "network.h5").history[-1]["validation_loss"] < -0.5

    shard = tmp_path / "data/shard-000004.h5"
    shard.write_bytes(shard.read_bytes()[:-900] + bytes(900))
    assert "has damage in shard-000004.h5. Run simulate" in run_forked(tmp_path, "inspect", "data", status=1).stderr


def test_two_ranks_refine_a_network_and_a_guide_serves_infer(tmp_path):
    pp.train(gaussian.model, 50, seed=0).save(tmp_path / "network.h5")
    (tmp_path / "data.json").write_text(json.dumps([{"y": [8 + index / 10, 9]} for index in range(10)]))
    options = ["--network", "network.h5", "--observations", "data.json", "--seed", "0", "--json"]
    sizes = ["--steps", "40", "--wake-observations", "2", "--held-out", "0.3"]
    found = json.loads("".join(torchrun(tmp_path, "-m", "pyprob_like", "refine", GAUSSIAN, *options, *sizes)))
    assert (found["refined_steps"], found["refined_num_observations"], found["refined_held_out"]) == (40, 7, 3)
    assert found["refined_ess_share_after"] > 5 * found["refined_ess_share_before"]
    assert pp.load(tmp_path / "refined.h5").refinement.ess_share_after == found["refined_ess_share_after"]
    assert not list(tmp_path.glob("*checkpoint*"))

    (tmp_path / "own.py").write_text(GUIDE)
    printed = run_forked(tmp_path, "infer", GAUSSIAN, "--guide", "own.py", "--num-samples", "200", *options[2:]).stdout
    assert [posterior["ess"] for posterior in json.loads(printed)] == pytest.approx([200] * 10)
