"""The commands, in real processes."""

import json
import os
import signal
import subprocess
import time
from functools import partial

import pytest

import pyprob_like as pp
from tests.command import COMMAND, run_forked, run_installed
from tests.models import ROOT
from tests.monte_carlo import SIGMAS

GAUSSIAN = f"{ROOT}/simulators/gaussian/gaussian.py:model"

SIMULATOR = """
import itertools, os, pathlib
import pyprob_like as pp
from pyprob_like.distributions import Normal

calls = itertools.count()

def g():
    mu = pp.sample(Normal(0, 1), name="[red]mu")
    pp.observe(Normal(mu, 1), name="y")

def noisy():
    print("chatter")
    os.write(1, b"more chatter")
    g()

def marks_progress():
    if next(calls) == 10_000:
        pathlib.Path(f"under_way.{os.getpid()}").touch()
    g()

def fails_late():
    g()
    return 1 / (next(calls) - 5000)

class Subclass(pp.Model):
    def forward(self):
        g()
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "sim.py").write_text(SIMULATOR)
    (tmp_path / "y.json").write_text('{"y": 2}')
    return partial(run_forked, tmp_path)


def assert_mean(content, name, mean, std):
    assert content["variables"][name]["mean"] == pytest.approx(mean, abs=SIGMAS * std / content["ess"] ** 0.5)


def test_train_infer_and_inspect(run, tmp_path):
    trained = json.loads(
        run("train", GAUSSIAN, "--num-traces", "10000", "-o", "net.h5", "--seed", "0", "--json").stdout
    )
    assert trained == json.loads(run("inspect", "net.h5", "--json").stdout)
    assert (trained["training_traces"], trained["observes"], trained["sites"][0]["name"]) == (10_000, ["y"], "mu")

    (tmp_path / "data.csv").write_text("when,y\nMonday,8\nTuesday,9\n")
    query = ["infer", GAUSSIAN, "--observations", "data.csv", "--network", "net.h5", "--seed", "1"]
    done = run(*query, "--json", "--output", "posterior.h5")
    content = json.loads(done.stdout)
    assert_mean(content, "mu", 7.25, 0.913)
    assert (content["method"], content["reliable"]) == ("is", True)
    assert "'when'" in done.stderr
    assert pp.load(tmp_path / "posterior.h5").log_evidence == content["log_evidence"]
    assert run(*query).stdout == run("inspect", "posterior.h5").stdout
    assert "posterior file, and a network" in run(*query, "--network", "posterior.h5", status=1).stderr
    assert "would overwrite" in run(*query, "--output", "net.h5", status=1).stderr


def test_a_json_list_gives_a_posterior_each(run, tmp_path):
    (tmp_path / "both.json").write_text('[{"y": -2}, {"y": 2}]')
    options = ["--observations", "both.json", "--json", "--seed", "0", "-o", "p.h5"]
    done = run_installed(tmp_path, "infer", "sim:Subclass", *options)
    low, high = json.loads(done.stdout)
    assert_mean(low, "[red]mu", -1, 0.71)
    assert_mean(high, "[red]mu", 1, 0.71)
    assert pp.load(tmp_path / "p-1.h5").observations == {"y": 2}


@pytest.mark.parametrize("file", ["sim.py", "my sim.v2.py", "random.py"])
def test_any_file_name_works_on_workers_and_prints_stay_out_of_the_result(run, tmp_path, file):
    (tmp_path / "models").mkdir()
    (tmp_path / "models" / file).write_text(SIMULATOR)
    options = ["--observations", "y.json", "--json", "--workers", "2", "--num-samples", "1000", "--seed", "0"]
    done = run_installed(tmp_path, "infer", f"models/{file}:noisy", *options)
    assert_mean(json.loads(done.stdout), "[red]mu", 1, 0.71)
    assert "more chatter" in done.stderr


def test_inspect_lists_the_sites_of_a_model(run):
    rows = [line.split() for line in run("inspect", "sim.py:g").stdout.splitlines()]
    assert ["[red]mu", "sample", "Normal", "()", "yes", "1"] in rows


def test_an_unreliable_posterior_says_so_on_both_streams(run, tmp_path):
    (tmp_path / "far.json").write_text('{"y": 50}')
    done = run("infer", "sim.py:g", "--observations", "far.json", "--json", "--budget", "10500")
    assert json.loads(done.stdout)["reliable"] is False
    assert "Warning: The posterior is not reliable" in done.stderr


def test_a_fallback_is_shown_and_saved(run, tmp_path):
    (tmp_path / "far.json").write_text('{"y": 12}')
    options = ("--observations", "far.json", "--target-ess", "500", "--chains", "8", "--budget-seconds", "600")
    shown = run("infer", "sim.py:g", *options, "--seed", "0", "-o", "far.h5").stdout
    assert "1. likelihood weighting" in shown
    assert "8 chains" in shown
    found = json.loads(run("inspect", "far.h5", "--json").stdout)
    assert found["reliable"]
    assert found["log_evidence"] == pytest.approx(-37.2655, abs=SIGMAS * found["log_evidence_error"] + 1e-4)
    assert [attempt["method"] for attempt in found["attempts"]] == ["lw", "mh"]
    assert found["variables"]["[red]mu"]["mean"] == pytest.approx(6, abs=SIGMAS * (0.5 / 500) ** 0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["infer", "absent.py:g"], "There is no file absent.py"),
        (["infer", "absent:g"], "There is no module 'absent'"),
        (["infer", "sim.py:noise"], "Did you mean 'noisy'"),
        (["infer", "sim.py:calls"], "A model is a function"),
        (["infer", "sim.py:g", "--observations", "absent.csv"], "No such file or directory: absent.csv"),
        (["infer", "sim.py:g", "--network", "y.json"], "not HDF5"),
        (["infer", "sim.py:g", "--max-events", "1"], "limit of 1 events"),
        (["train", "sim.py:g", "-o", "absent/net.h5"], "the folder absent does not exist"),
        (["train", "sim.py:g", "-o", "sim.py"], "End it in .h5"),
        (["inspect", "absent.h5"], "No such file"),
    ],
)
def test_bad_input_gets_one_clear_error(run, arguments, message):
    done = run(*arguments, status=1)
    assert done.stdout == ""
    assert done.stderr.startswith("Error: ")
    assert message in done.stderr


def test_a_late_failure_shows_the_user_s_line_and_saves_the_network(run, tmp_path):
    done = run("train", "sim.py:fails_late", "--reentrant", status=1)
    assert "return 1 / (next(calls) - 5000)" in done.stderr
    assert "pyprob_like/" not in done.stderr
    assert pp.load(tmp_path / "network.partial.h5").history


@pytest.mark.parametrize("workers", ["1", "2"])
def test_ctrl_c_saves_the_network_and_leaves_no_process(run, tmp_path, workers):
    command = [COMMAND, "train", "sim.py:marks_progress", "--num-traces", "100000000", "--workers", workers]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        deadline = time.monotonic() + 200
        while not any(tmp_path.glob("under_way.*")) and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.1)
        os.killpg(process.pid, signal.SIGINT)
        # This returns only when every process that holds the pipe has ended.
        messages = process.communicate(timeout=100)[1]
    assert process.returncode == 130, messages
    assert "Traceback" not in messages
    assert pp.load(tmp_path / "network.h5").history[-1]["traces"] > 0


def test_sigterm_saves_the_posteriors_so_far(run, tmp_path):
    (tmp_path / "ends.py").write_text(
        "import os, signal, pyprob_like as pp\n"
        "from pyprob_like.distributions import Normal\n"
        "def model():\n"
        "    if pp.covariate(Normal(0, 1), 'dose') == 7:\n"
        "        os.kill(os.getpid(), signal.SIGTERM)\n"
        "    pp.observe(Normal(pp.sample(Normal(0, 1), name='mu'), 1), name='y')\n"
    )
    (tmp_path / "data.csv").write_text("subject,dose,y\nA,1,2\nB,7,2\n")
    run("infer", "ends.py:model", "--observations", "data.csv", "--by", "subject", "-o", "{group}.h5", status=143)
    assert [len(pp.load(path)) for path in tmp_path.glob("*.h5")] == [10_000]


def test_a_spreadsheet_by_group_to_tables_and_a_report(run, tmp_path):
    (tmp_path / "data.csv").write_text("Readings\nward;Y\n<b>A;-2,0\nB;2,0\n")
    query = ["infer", "sim.py:g", "--observations", "data.csv", "--by", "ward", "--num-samples", "2000", "--seed", "0"]
    low, high = json.loads(run(*query, "--json", "--output", "p.csv", "--report", "out.html").stdout)
    assert (low["group"], high["group"]) == ("<b>A", "B")
    assert_mean(low, "[red]mu", -1, 0.71)
    assert (tmp_path / "p-1.csv").read_text().startswith("weight,log_weight,[red]mu\n")
    assert "<h2>ward &lt;b&gt;A</h2>" in (tmp_path / "out.html").read_text()
    assert "is an input" in run(*query, "--output", "data.csv", status=1).stderr


def test_calibrate(run, tmp_path):
    options = ["--num-observations", "40", "--num-samples", "100", "--seed", "0", "--plot", "ranks.png", "--json"]
    assert json.loads(run("calibrate", "sim.py:g", *options).stdout)["weighted"]["[red]mu"]["verdict"] == "calibrated"
    assert (tmp_path / "ranks.png").read_bytes()[1:4] == b"PNG"
