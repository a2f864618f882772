import contextlib
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyprob_like as pp
from pyprob_like.distributions import Normal
from pyprob_like.reading import files
from pyprob_like.reading.names import SimulatorNames
from tests.models import g

NAMES = SimulatorNames(["in_bed", "z"], ["beta"], allows_nan={"in_bed": False})


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", by=None):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return files.read(tmp_path / name, lambda: NAMES, by)

    return read


@pytest.mark.filterwarnings("ignore:Passed over", "ignore:.*read as decimal commas")
@pytest.mark.parametrize(
    "content",
    [
        "in_bed\n3\n8.5",
        "\ufeffin_bed\r\n3\r\n8.5\r\n\r\n",
        "date,in_bed\n1,3\n2,8.5\n".encode("utf-16"),
        "année;in_bed\n1;3\n2;8.5\n".encode("cp1252"),
        'A title, with a comma\n\ndate\t In Bed \n1\t"3"\n\t\n2\t 85e-1\n',
        "date,in_bed,\r1,3,\r2,+8.50,\r",
        '{"in_bed": [3, 8.5]}',
        '{"date": ["Mon", "Tue"], "in_bed": [3, 8.5]}',
        "sep=;\nday;IN_BED\n1;3,000\n\n2;8,5\n",
        'day,in_bed\n1,3\n2,"8,5"\n',
        "in_bed\n3\n8,5",
        "# in_bed day\n3 1\n8.5 2\n",
        "in_bed\n３\n８．５",
        "In bed\nday,in_bed\n1,3\n2,8.5",
        "In bed;\nday;in_bed\n1;3\n2;8,5",
        "mood,in_bed\naverage,3\naverage,8.5",
        "day | in_bed\n1 | 3\n2 | 8.5\n".encode("utf-16-le"),
        "day   in_bed\n  1      3\n  2    8.5\n",
    ],
)
def test_ordinary_forms_give_the_same_data(read, content):
    assert read(content) == {"in_bed": [3, 8.5]}


@pytest.mark.parametrize("cells", ["1.234;0,5", "1,234;0.5", "1 234;0,5", "1'234.0;.5"])
def test_other_cells_say_what_a_separator_means(read, cells):
    assert read(f"z;in_bed\n{cells}") == {"z": [1234], "in_bed": [0.5]}


def test_groups(read):
    expected = {"b": {"z": [1, 3]}, "a": {"z": [2]}}
    assert list(read("School,z\nb,1\na,2\nb ,3", by="school").items()) == list(expected.items())
    assert read('[{"s": "b", "z": 1}, {"s": "a", "z": 2}, {"s": "b", "z": 3}]', by="s") == expected
    assert files.read(pd.DataFrame({"s": [*"bab"], "z": [1, 2, 3]}).set_index("s"), lambda: NAMES, "s") == expected
    for content, message in [
        ("s,z\n,1", "in no group"),
        ("s,z\na,1\nA,2", "line 3.*Spell it"),
        ("z\n1", "to group by"),
    ]:
        with pytest.raises(pp.ObservationError, match=message):
            read(content, by="s")


@pytest.mark.filterwarnings("ignore:Passed over")
def test_arrays(tmp_path):
    values = np.array([[3, 8.5], [1, 2]])
    np.savez(tmp_path / "a.npz", **{"In Bed": values, "time": [0, 1], "labels": np.array([{}])})
    np.save(tmp_path / "b.npy", np.array([(0, values[0]), (1, values[1])], [("day", int), ("in_bed", float, 2)]))
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file["run/in_bed"], file["run/note"] = (2 * values).astype(int), "text"
        file["run/in_bed"].attrs.update(scale_factor=0.5, _FillValue=-9999)
    for name in ("a.npz", "b.npy", "c.h5"):
        ((key, found),) = files.read(tmp_path / name, lambda: NAMES).items()
        assert (key, found.tolist()) == ("in_bed", values.tolist())
    np.save(tmp_path / "lone.npy", 2.0)
    assert pp.read_observations(tmp_path / "lone.npy", g) == {"y": 2}
    np.save(tmp_path / "pickled.npy", np.array([{}]))
    pp.simulate(g, 2).save(tmp_path / "traces.h5")
    for name, message in [
        ("lone.npy", "has no name"),
        ("pickled.npy", "cannot be read"),
        ("traces.h5", "saved traces"),
    ]:
        with pytest.raises(pp.ObservationError, match=message):
            files.read(tmp_path / name, lambda: NAMES)


def test_infer_takes_a_frame_or_a_path(tmp_path):
    def model():
        mu = g()
        pp.observe(pp.distributions.Normal(mu, 1), name="y")

    frame = pd.DataFrame({"date": pd.to_datetime(["1978-01-22", "1978-01-23"]), "Y": [2, np.nan]})
    with pytest.raises(pp.ObservationError, match="row 'Total' sums up"):
        pp.read_observations(pd.DataFrame({"y": [1, 2, 3]}, index=[0, 1, "Total"]), model)
    frame.to_csv(tmp_path / "data.csv", index=False)
    expected = pp.infer(model, {"y": [2, None]}, num_samples=500, seed=0).log_evidence
    for source in (frame, tmp_path / "data.csv"):
        with pytest.warns(pp.InferenceWarning) as caught:
            assert pp.infer(model, source, num_samples=500, seed=0).log_evidence == expected
        assert ["'date'" in str(caught[0].message), "1 of the 2 values" in str(caught[1].message)] == [True, True]


def test_what_is_not_plain_data_is_said_aloud(read):
    with pytest.warns(pp.InferenceWarning) as caught:
        assert read("day,in_bed,beta\n1,,2\n2,NA,2\n3,4,2") == {"in_bed": [None, None, 4], "beta": [2, 2, 2]}
    said = " ".join(str(warning.message) for warning in caught)
    assert all(words in said for words in ("name: 'day'", "latent 'beta'", "2 of the 3 values of 'in_bed'"))


def test_a_quoted_empty_cell_in_one_column_is_missing(read):
    with pytest.warns(pp.InferenceWarning, match="2 of the 3"):
        assert read('z\n""\n1\n""\n') == {"z": [None, 1, None]}


@pytest.mark.filterwarnings("ignore:Passed over", "ignore:.*read as decimal commas")
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("in_bed\n", "no rows"),
        ("inbed\n3", "Did you mean 'in_bed'"),
        ("3\n8", "No column"),
        ("in_bed,in_bed\n1,2", "two columns"),
        ("in_bed\n3\n\n8", "line 3 is empty"),
        ("in_bed\n1,3\n2,8", "line 2 has 2 cells"),
        ("in_bed\n8,9", "line 2 has 2 cells"),
        ("z,in_bed\n1,8,5", "line 2 has 3 cells"),
        ("z;in_bed\n1.5;2,5", "mixed: .*line 2, column 'z' has '1.5', and .*'in_bed' has '2,5'"),
        ("z,in_bed\n1,2\n,\n3,4", "line 3 is empty"),
        ("z in_mm,day\n3,1\n8,2", "No column"),
        ("z, mm;day\n3,5;1", "No column"),
        ("z\n1\n2\nday,z\n1,3", "line 4, column 'z'"),
        ("in_bed\n1e999", "not a finite number"),
        ("z,in_bed\n3", "line 2 has 1 cells"),
        ("z;in_bed\n1;1.234", "line 2, column 'in_bed'.*thousands"),
        ('z,in_bed\n1,"1,234"', "line 2, column 'in_bed': '1,234' may be a decimal"),
        ("day,in_bed\n1,3\nTotal,3", "line 3 sums up"),
        ("z,in_bed\n1,\n2,", "'in_bed' .* has no values"),
        ("in_bed\nnan", "not a finite number"),
        ("in_bed\n1_0", "not a finite number"),
        ('{"z": 1, "z": 2}', "'z' 2 times"),
        ('{"z": 1,}', "not valid JSON.*line 1"),
        ("[1, 2]", "must hold an object"),
        (b"PK\3\4\0\0", "cannot be read as arrays"),
        (b"\1\2\0\0", "not text"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused(read, content, message):
    with pytest.raises(pp.ObservationError, match=message):
        read(content)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_any_number_is_read_exactly(read, values):
    assert read("z\n" + "\n".join(map(repr, values))) == {"z": values}


@given(st.binary() | st.text('z1.,;\t"\n\r {[').map(str.encode))
def test_no_bytes_give_any_other_error(read, content):
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(pp.ObservationError):
        assert isinstance(read(content), dict | list)


def survey():
    for _ in range(2):
        pp.observe(Normal(0, 1), name="count")
    pp.observe(Normal(0, 1), name="mass")


def test_a_single_value_beside_a_series(tmp_path):
    (path := tmp_path / "ponds.csv").write_text("pond,count,mass\nA,1,\nA,2,9\nB,3,8\nB,4,\n")
    found = pp.read_observations(path, survey, by="pond")
    assert found == {"A": {"count": [1, 2], "mass": [9]}, "B": {"count": [3, 4], "mass": [8]}}
    assert len(pp.infer(survey, found["A"], num_samples=200)) == 200


def test_the_wrong_number_of_rows_is_refused_at_once(tmp_path):
    (path := tmp_path / "ponds.csv").write_text("pond,count\nA,1\nA,2\nB,3\n")
    with pytest.raises(pp.ObservationError, match=r"1 rows for 'count' in the group 'B'.* emitted 2 values"):
        pp.read_observations(path, survey, by="pond")
    with pytest.warns(pp.InferenceWarning, match="Passed over"), pytest.raises(pp.ObservationError, match="--by"):
        pp.read_observations(path, survey)


def test_dates_that_run_backwards(tmp_path):
    (path := tmp_path / "counts.csv").write_text("day,count\n2024-05-02,1\n2024-05-01,2\n")
    with pytest.warns(pp.InferenceWarning) as caught:
        assert pp.read_observations(path, survey) == {"count": [1, 2]}
    assert "out of order" in str(caught[-1].message)
