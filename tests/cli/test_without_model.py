"""The commands for a black box, which need its runs or its network and not the simulator itself."""

import json
import runpy

import pytest

import pyprob_like as pp
from tests.cli.test_commands import run  # noqa: F401

BLACK_BOX = """
import numpy as np
import pyprob_like as pp
from pyprob_like.distributions import Exact, Uniform

def model():
    a = pp.sample(Uniform(0, 10), name="a")
    pp.observe(Exact(a + np.random.normal(0, 0.2)), name="y")
    pp.tag(2 * a, "twice")
"""


@pytest.mark.slow
def test_from_stored_runs_to_posteriors(run, tmp_path):  # noqa: F811
    (tmp_path / "box.py").write_text(BLACK_BOX)
    (tmp_path / "data.csv").write_text("site,y\nA,3\nB,7\n")
    traces = pp.simulate(runpy.run_path(str(tmp_path / "box.py"))["model"], 2000, seed=0)
    traces.save(tmp_path / "traces.h5")
    pp.train(traces, passes=10, seed=0).save(tmp_path / "network.h5")

    data = ("--observations", "data.csv", "--by", "site", "--seed", "0")
    first, second = json.loads(run("infer", "network.h5", *data, "--json", "-o", "p.h5", "--report", "p.html").stdout)
    assert [record["variables"]["a"]["mean"] for record in (first, second)] == pytest.approx([3, 7], abs=0.15)
    assert (first["runs"], first["deferred"], pp.load(tmp_path / "p-1.h5").deferred) == (0, ["twice"], ["twice"])
    assert "need the model" in run("infer", "network.h5", *data, "--method", "mh", status=1).stderr

    completed = run("infer", "box.py", "--network", "network.h5", *data, "--num-samples", "200", "--complete").stdout
    assert "\ntwice " in completed
    assert "Runs of the simulator: 200\n" in completed

    calibrated = run("calibrate", "traces.h5", "--network", "network.h5", "--num-observations", "100", "--json")
    assert json.loads(calibrated.stdout).items() >= {"runs": 0, "num_observations": 100}.items()


@pytest.mark.slow
def test_focus_and_the_checks(run, tmp_path):  # noqa: F811
    (tmp_path / "box.py").write_text(BLACK_BOX)
    (tmp_path / "data.csv").write_text("y\n3\n")
    (tmp_path / "other.csv").write_text("y\n7\n")
    options = ("--observations", "data.csv", "--seed", "0", "--json")
    described = json.loads(run("focus", "box.py", *options, "--num-traces", "400", "--rounds", "2").stdout)
    assert (described["focused"], described["runs"], described["finished"]) == (True, 400, True)
    assert not (tmp_path / "focused.checkpoint.h5").exists()
    record = json.loads(run("infer", "box.py", "--network", "focused.h5", *options, "--predictions", "50").stdout)
    assert record["variables"]["a"]["mean"] == pytest.approx(3, abs=0.15)
    assert {check["name"]: check["passed"] for check in record["checks"]}.items() >= {
        "simulator": True,
        "predictions": True,
    }.items()
    assert "focused on other data" in run("infer", "focused.h5", "--observations", "other.csv", status=1).stderr
