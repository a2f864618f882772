"""The commands on long files with covariates. They run in this process, so that torch is loaded only once."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.main import get_command

import pyprob_like as pp
from pyprob_like.cli.commands import app
from pyprob_like.cli.outputs import posterior_paths
from pyprob_like.distributions import Normal
from tests.models import g
from tests.monte_carlo import SIGMAS

pytestmark = pytest.mark.filterwarnings("always::pyprob_like.InferenceWarning")

SIMULATOR = """
import numpy as np
import pyprob_like as pp
from pyprob_like.distributions import Normal, Uniform

def draw_times(rng):
    return rng.uniform(0, 3, rng.integers(1, 4))

@lambda function: pp.Model(function, vectorized=True, name="trial")
def model():
    dose, arm = pp.covariate(Uniform(1, 4), "dose"), pp.covariate(["01", "02"], "arm")
    time, k = pp.covariate(draw_times, "time"), pp.sample(Normal(0, 1), name="k")
    pp.observe(Normal((k * dose)[:, None] * np.exp(-time) + (arm == "02")[:, None], 1), name="level")
"""
STUDY = """patient,dose,arm,time,level
../a,2,01,2024-05-01 08:00,2
0,3,02,2024-05-02 08:00,-2
../a,,,2024-05-01 09:00,1
"""
DATA = "--observations study.csv --by patient --time-unit hours --seed 0"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "trial.py").write_text(SIMULATOR)
    (folder / "study.csv").write_text(STUDY)
    return folder


@pytest.fixture(scope="module")
def network(folder):
    names = {"__name__": "trial"}
    exec(SIMULATOR, names)
    pp.train(names["model"], 2000, seed=0).save(folder / "network.h5")


@pytest.fixture
def run(folder, monkeypatch, capfd):
    monkeypatch.chdir(folder)

    def run(line, status=0):
        returned = get_command(app).main(line.split(), standalone_mode=False)
        printed = capfd.readouterr()
        assert (returned or 0) == status, printed.err
        return printed

    return run


@pytest.mark.slow
def test_from_a_long_file_to_named_files_and_a_prediction(run, folder, network):
    printed = run(f"infer trial.py --network network.h5 {DATA} --num-samples 2000 -o p.h5 --json")
    first, second = json.loads(printed.out)
    assert "read as hours since each group's earliest date" in printed.err
    assert second["variables"]["k"]["mean"] == pytest.approx(-0.9, abs=SIGMAS * (10 * second["ess"]) ** -0.5)
    assert pp.load("p_patient_0.h5").covariates == {"dose": 3, "arm": "02", "time": [0]}
    assert (folder / "p_patient__._a.h5").read_bytes() == (folder / "p-0.h5").read_bytes()
    assert (first["group"], len(list(folder.glob("p-*.h5")))) == ("../a", 2)

    query = "predict trial.py --posterior p_patient_0.h5 --seed 0 --covariate"
    predicted = json.loads(run(f"{query} dose=1 --covariate arm=01 --covariate time=0,50 --json").out)["variables"]
    assert [row["mean"] for row in predicted.values()] == pytest.approx([-0.9, 0], abs=SIGMAS * 1.1 / 1000**0.5)
    assert "\nlevel[0] " in run(f"{query} dose=1").out
    assert "takes one number" in run(f"{query} dose=1,5", status=1).err
    assert "Did you mean 'dose'" in run(f"{query} does=1", status=1).err


@pytest.mark.slow
def test_a_network_alone_reads_the_same_file(run, folder, network):
    run(f"infer network.h5 {DATA} --num-samples 200 -o alone-{{group}}.h5")
    assert sorted(path.name for path in folder.glob("alone*")) == ["alone-0.h5", "alone-_._a.h5"]
    assert pp.load("alone-_._a.h5").covariates == {"dose": 2, "arm": "01", "time": [0, 1]}
    (folder / "one.csv").write_text("Dose,Arm,Time,Level\n2,01,0,1\n")
    with pytest.warns(pp.InferenceWarning, match="approximate"):
        posterior = pp.load("network.h5").infer("one.csv", num_samples=200, seed=0)
    assert posterior.covariates == {"dose": 2, "arm": "01", "time": [0]}
    (folder / "high.csv").write_text("patient,dose,arm,time,level\nA,2,01,0,1\nB,2,03,0,1\n")
    messages = run("infer trial.py --observations high.csv --by patient --num-samples 200", status=1).err
    assert "Error: patient B: The covariate 'arm' is '03'" in messages


@pytest.mark.slow
def test_inspect_shows_covariates(run, network):
    for target in ("network.h5", "trial.py --num-traces 200 --seed 0"):
        text = run(f"inspect {target}").out
        assert re.search(r"\narm +\(\) +'01', '02'\n", text)
        assert re.search(r"\ntime +\(1 to 3,\) +0\.\d+ to [23]", text)
    assert re.search(r"\nlevel +observe +Normal +\(1 to 3,\) +no +1\n", text)


@pytest.mark.slow
def test_refine_calibrate_and_focus(run, network):
    refined = json.loads(run(f"refine trial.py --network network.h5 {DATA} --steps 2 --json").out)
    assert (refined["refined_num_observations"], refined["refined_skipped"]) == (2, 0)
    options = "--num-observations 40 --num-samples 500 --json"
    calibration = json.loads(run(f"calibrate trial.py {DATA} --group 0 {options}").out)
    # This patient's design leaves a tenth of the prior's variance, and a typical one leaves far more.
    assert (calibration["passed"], calibration["weighted"]["k"]["contraction"]) == (True, pytest.approx(0.9, abs=0.05))
    assert "Choose one with --group" in run(f"focus trial.py {DATA}", status=1).err
    assert json.loads(run(f"focus trial.py {DATA} --group 0 --num-traces 100 --rounds 1 --json").out)["focused"]


def test_import_with_covariates(run, folder):
    rng = np.random.default_rng(0)
    rows = [f"{rng.random()},{rng.choice(['F', 'none'])},{rng.integers(1, 4)},{rng.random()}\n" for _ in range(50)]
    (folder / "runs.csv").write_text("k,sex,dose,y\n" + "".join(rows))
    text = run("import runs.csv --prior k=Uniform(0,1) --covariates sex,dose").out
    assert re.search(r"\nsex +\(\) +'F', 'none'\ndose +\(\) +1 to 3", text)
    kinds = {site.label: site.kind for site in pp.load("traces.h5").columns}
    assert kinds == {"sex": "covariate", "dose": "covariate", "k": "sample", "y": "observe"}


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(
        st.text("aA./\\~12 \0é", min_size=1, max_size=3) | st.text("aß€", min_size=70, max_size=90),
        unique=True,
        min_size=1,
        max_size=6,
    ),
    st.sampled_from(["p.h5", "{group}.h5", "{group}"]),
)
def test_no_group_leaves_the_folder_or_takes_the_file_of_another(groups, name):
    paths = [path for names in posterior_paths(Path("out", name), len(groups), "../x", groups) for path in names]
    assert len({path.name.casefold() for path in paths}) == len(paths) >= len(groups)
    assert all(path.parent == Path("out") and path.name[0] != "." and len(path.name.encode()) < 200 for path in paths)


@pytest.mark.slow
def test_a_report_opens_with_all_groups(tmp_path):
    def other():
        pp.observe(Normal(pp.sample(Normal(0, 1), name="nu"), 0.001), name="y")
        pp.tag(True, "flag")

    with pytest.warns(pp.InferenceWarning, match="not reliable"):
        unreliable = pp.infer(other, {"y": 0}, method="lw", num_samples=200, seed=0)
    pp.report({7: pp.infer(g, {"y": 2}, num_samples=500, seed=0), "<b>$^$": unreliable}, tmp_path / "report.html")
    opening = (tmp_path / "report.html").read_text().partition("<h2>")[0]
    first, second = re.findall(r"<tr><td>.*?</tr>", opening)
    assert float(re.search(r"reliable</td><td>(.*?)<br>", first)[1]) == pytest.approx(1, abs=0.25)
    assert "&lt;b&gt;$^$</span>" in second
    assert "<td>100.0%</td>" in second
    assert ('"good">reliable' in first, '"bad">not reliable' in second, opening.count("<img")) == (True, True, 1)
