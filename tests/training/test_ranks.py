import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import pyprob_like as pp
from tests.models import ROOT
from tests.training.test_checkpoints import assert_same
from tests.training.test_sleep import share

TORCHRUN = Path(sys.executable).with_name("torchrun")


def torchrun(folder, *program, restarts=0):
    """Two agents of one rank each, joined over TCP. Returns what each printed on standard output."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    options = ["--nnodes=2", "--rdzv-backend=c10d", f"--rdzv-endpoint=127.0.0.1:{port}", "--local-addr=127.0.0.1"]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    agents = []
    for index in range(2):
        command = [TORCHRUN, *options, f"--rdzv-conf=is_host={1 - index}", f"--max-restarts={restarts}", *program]
        with (folder / f"agent{index}.log").open("w") as log:
            agents.append(
                subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=log, text=True)
            )
    try:
        printed = [agent.communicate(timeout=150)[0] for agent in agents]
    finally:
        for agent in agents:
            agent.terminate()
            agent.wait()
    assert [agent.returncode for agent in agents] == [0, 0], [log.read_text() for log in folder.glob("agent*.log")]
    return printed


def test_ranks_agree_on_a_rare_site_and_finish_after_one_is_killed(tmp_path):
    torchrun(tmp_path, Path(__file__).with_name("two_ranks.py"), restarts=2)
    first, second = (pp.load(tmp_path / f"rank{rank}.h5") for rank in (0, 1))
    assert (tmp_path / "killed").exists()
    assert int((tmp_path / "calls0").read_text()) < 5000, "the run started over and did not resume"
    assert_same(first, second)
    assert [site.name for site in first.sites] == ["mu", *(f"rare{index}" for index in range(34))]
    assert all(layers.output_layer.weight.any() for layers in first.sites.values())
    assert first.history[-1]["traces"] == 16_001
    assert share(first) > 0.8
    logged = EventAccumulator(str(tmp_path / "log")).Reload().Scalars("loss/validation")
    assert [event.value for event in logged] == pytest.approx([row["validation_loss"] for row in first.history])
