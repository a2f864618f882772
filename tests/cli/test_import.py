"""The command `import`, and the reading of stored simulations."""

import json
from functools import partial

import h5py
import numpy as np
import pytest

import pyprob_like as pp
from pyprob_like.cli.importing import parse_prior
from pyprob_like.reading.simulations import read_simulations
from tests.command import run_forked


def read(tmp_path, text, outputs=None):
    (tmp_path / "runs.csv").write_text(text)
    simulations = read_simulations(tmp_path / "runs.csv", ["x"], outputs)
    return simulations.draws | simulations.outputs


@pytest.mark.slow
def test_import_and_train(tmp_path):
    run = partial(run_forked, tmp_path)
    table = np.column_stack([np.arange(200), np.random.default_rng(0).random((200, 4))])
    np.savetxt(tmp_path / "runs.csv", table, delimiter=",", header="n,a,b,y[0],y[1]")
    (tmp_path / "p.py").write_text("from scipy import stats\npriors = {'b': stats.uniform()}")
    imported = json.loads(run("import", "runs.csv", "--priors", "p.py", "--prior", "a=Uniform(0, 1)", "--json").stdout)
    assert [(site["name"], site["shape"]) for site in imported["sites"]] == [("b", []), ("a", []), ("y", [2])]
    assert imported["passed_over"] == ["n"]
    assert (pp.load(tmp_path / "traces.h5")["y"] == table[:, 3:]).all()
    assert json.loads(run("train", "traces.h5", "--passes", "1", "--json").stdout)["observes"] == ["y"]
    assert "runs.csv, line 2: The draw 'a'" in run("import", "runs.csv", "--prior", "a=Uniform(2, 3)", status=1).stderr
    assert "use the command import" in run("train", "runs.csv", "-o", "other.h5", status=1).stderr
    (tmp_path / "data.json").write_text('{"y": [0.5, 0.5]}')
    assert "network alone" in run("infer", "--network", "network.h5", "--observations", "data.json").stdout


def test_a_family_of_scipy_is_suggested():
    with pytest.raises(pp.ArgumentError, match=r"Did you mean 'scipy\.stats\.loguniform'"):
        parse_prior("a=LogUniform(1, 10)")


@pytest.mark.parametrize("title", ["wall_s", "Run time", "elapsed"])
def test_a_timing_is_taken_for_an_output_with_a_warning(tmp_path, title):
    with pytest.warns(pp.InferenceWarning, match="may be the time a run took"):
        assert list(read(tmp_path, f"x,y,{title}\n1,2.5,0.3\n")) == ["x", "y", title]


@pytest.mark.parametrize(
    "text",
    [
        'x,k,"y[0, 1]","y[0, 0]"\n0.5,1,2.5,1\n1.125,20,NA,3.0\n',
        "Runs of Monday\n\nx;k;y[1,2];y[1,1]\r\n0,5;1;2,5;1\r\n\r\n1,125;20;;3,0\r\n",
        "# x k y[0,1] y[0,0]\n5e-1  1 2.5 1\n1.125 20 nan 3.0",
    ],
)
def test_tables_as_people_write_them(tmp_path, text):
    arrays = read(tmp_path, text)
    for name, expected in {"x": [0.5, 1.125], "k": [1, 20], "y": [[[1, 2.5]], [[3, np.nan]]]}.items():
        np.testing.assert_array_equal(arrays[name], np.array(expected), strict=True)


def test_a_title_in_another_case_is_matched_with_a_warning(tmp_path):
    with pytest.warns(pp.InferenceWarning, match="'X' .* is taken for 'x'"):
        assert read(tmp_path, "X[0],X[1],y\n1,2,3\n")["x"].tolist() == [[1, 2]]


def test_a_long_table_is_read_in_chunks(tmp_path):
    arrays = read(tmp_path, "x,y\n" + "1,2\n" * 100_001 + "1,2.5\n")
    assert (arrays["x"].dtype, arrays["y"].sum()) == (np.int64, 200_004.5)


@pytest.mark.parametrize(
    ("title", "cell"), [("", "{}"), ("Run ID", "r{}"), ("seed", "7"), ("notes", "checked"), ("n", "{}0")]
)
def test_a_column_that_labels_the_runs_is_no_output(tmp_path, title, cell):
    text = f"{title},x,y\n" + "".join(f"{cell.format(row)},0.5,1.5\n" for row in range(10))
    with pytest.warns(pp.InferenceWarning, match="Passed over"):
        assert list(read(tmp_path, text)) == ["x", "y"]
    if title == "n":
        assert list(read(tmp_path, text, ["n"])) == ["x", "n"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n3,oops\n", "line 3, column 'y'.*--outputs"),
        ("x,y\n1,2\n3\n", "line 3 has 1 cells"),
        ("run,x,y\n1,1,2\nTotal,1,2\n", "line 3 sums up"),
        ("x,y,y\n1,2,3\n", "'y' twice"),
        ("x,y[0],y[2]\n1,2,3\n", "whole array"),
        ("x,y,y[0]\n1,2,3\n", "whole array"),
        ("x;y\n1.234;2\n", "decimal or a number of thousands"),
        ("x;y\n1.5;2,5\n", "mixed"),
        ("a,y\n1,2\n", "No column .* is named 'x'"),
        ("x\n1\n", "no outputs"),
        ("x,y\n", "no rows"),
        ("", "is empty"),
    ],
)
def test_bad_tables_are_refused(tmp_path, text, message):
    with pytest.raises(pp.ObservationError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize("name", ["runs.npz", "runs.h5"])
def test_archives(tmp_path, name):
    arrays = {"x": np.ones(4), "y": np.ones((4, 2), np.int32), "times": np.ones(2)}
    np.savez(tmp_path / "runs.npz", **arrays)
    with h5py.File(tmp_path / "runs.h5", "w") as file:
        file.create_group("runs").update(arrays)
    with pytest.raises(pp.ObservationError, match=r"'times' .* 4 runs.*--outputs"):
        read_simulations(tmp_path / name, ["x"], None)
    simulations = read_simulations(tmp_path / name, ["x"], ["y"])
    np.testing.assert_array_equal(simulations.outputs["y"], arrays["y"], strict=True)
    assert simulations.passed_over == ["times"]


def test_priors_are_parsed():
    assert repr(parse_prior("a b = TruncatedNormal(-1, 2e0, high=inf)")) == (
        "('a b', TruncatedNormal(loc=-1, scale=2.0, low=-inf, high=inf))"
    )
    assert parse_prior("x=Mixture([Normal(0, 1), scipy.stats.loguniform(1, 2)], [1, 2])")[1].shape == ()


@pytest.mark.parametrize(
    "text",
    [
        "Uniform(0, 1)",
        "x=",
        "x=3",
        "x=uniform(0, 1)",
        "x=Normal(0)",
        "x=Normal(0, 1/2)",
        "x=print(1)",
        "x=Normal('0', 1)",
    ],
)
def test_a_prior_is_only_data(text):
    with pytest.raises(pp.ArgumentError):
        parse_prior(text)
