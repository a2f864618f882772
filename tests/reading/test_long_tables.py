"""Long tables, with a row for each reading: covariates, categories and dates, however they were saved."""

import json
import warnings
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyprob_like as pp
from pyprob_like.distributions import Normal, Uniform
from pyprob_like.reading import files
from pyprob_like.reading.dates import TimeAxis
from pyprob_like.reading.names import CovariateLayout, SimulatorNames
from simulators.theophylline import theophylline
from tests.monte_carlo import assert_moments
from tests.reading.test_workbooks import write_xlsx

pytestmark = pytest.mark.filterwarnings("ignore:Passed over")

STUDY = Path(theophylline.__file__).with_suffix(".csv")
NAMES = SimulatorNames(
    ["level"],
    [],
    covariates={
        "dose": CovariateLayout(0, False),
        "time": CovariateLayout(1, False),
        "arm": CovariateLayout(0, False, ("01", "2", "none", "total")),
    },
)


def draw_times(rng):
    return np.sort(rng.uniform(0, 3, rng.integers(1, 5)))


def on_arrays():
    dose, time = pp.covariate(Uniform(1, 4), "dose"), pp.covariate(draw_times, "time")
    pp.observe(Normal(pp.sample(Normal(0, 1), name="k") * dose * np.exp(-time), 1), name="level")


def in_a_loop():
    dose, k = pp.covariate(Uniform(1, 4), "dose"), pp.sample(Normal(0, 1), name="k")
    for time in pp.covariate(draw_times, "time"):
        pp.observe(Normal(k * dose * np.exp(-time), 1), name="level")


def save(frame, path):
    """Write a frame in the format of the path's suffix. The stem of a workbook's name is its writer."""
    if path.suffix == ".csv":
        frame.to_csv(path, index=False, **({"sep": ";", "decimal": ","} if path.stem == "german" else {}))
    elif path.suffix == ".npz":
        columns = {title: np.asarray(column) for title, column in frame.items()}
        np.savez(
            path, **{title: array.astype(str) if array.dtype == object else array for title, array in columns.items()}
        )
    elif path.suffix == ".json":
        frame.to_json(path, orient="records", date_format="iso")
    elif path.suffix:
        frame.to_excel(path, index=False, engine=path.stem)
    return path if path.suffix else frame


FORMATS = ["frame", "a.csv", "german.csv", "a.npz", "a.json", "openpyxl.xlsx", "xlsxwriter.xlsx", "odf.ods"]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "data.csv"

    def read(source, by=None, **time_axis):
        if isinstance(source, str):
            path.write_text(source)
        return files.read(path if isinstance(source, str) else source, lambda: NAMES, by, None, TimeAxis(**time_axis))

    return read


@pytest.mark.parametrize("model", [on_arrays, in_a_loop])
def test_a_long_file_gives_a_posterior_for_each_patient(model, tmp_path):
    (path := tmp_path / "study.csv").write_text("patient,dose,time,level\nA,2,0,3\nB,3,1,-1\nA,2,1,1.5\nA,2,2,0\n")
    patients = pp.read_observations(path, model, by="patient")
    assert patients == {
        "A": {"dose": 2, "time": [0, 1, 2], "level": [3, 1.5, 0]},
        "B": {"dose": 3, "time": [1], "level": [-1]},
    }
    for data in patients.values():
        x = data["dose"] * np.exp(-np.array(data["time"]))
        precision = 1 + x @ x
        assert_moments(
            pp.infer(model, data, num_samples=1000, seed=0), "k", x @ data["level"] / precision, precision**-0.5
        )
    with pytest.raises(pp.ObservationError, match="--by"):
        pp.infer(model, path)


def test_a_covariate_that_is_read_in_each_iteration_takes_its_rows():
    def model():
        for _ in range(pp.covariate([1, 2, 3], "n")):
            pp.observe(Normal(pp.covariate(["a", "b"], "side") == "a", 1), name="level")

    frame = pd.DataFrame({"id": [1, 1, 2], "n": [2, 2, 1], "side": ["b", "b", "a"], "level": [1, 2, 3]})
    groups = pp.read_observations(frame.set_index(["id", "side"]), model, by="id")
    assert groups == {"1": {"n": 2, "side": ["b", "b"], "level": [1, 2]}, "2": {"n": 1, "side": ["a"], "level": [3]}}


@pytest.mark.parametrize("name", FORMATS)
def test_the_study_is_read_alike_however_it_was_saved(read, name, tmp_path):
    frame = pd.read_csv(STUDY).rename(columns={"conc": "level"}).head(33)
    expected = {
        str(subject): {"dose": rows.Dose.iloc[0], "time": rows.Time.tolist(), "level": rows.level.tolist(), "arm": "2"}
        for subject, rows in frame.groupby("Subject")
    }
    frame = frame.assign(Dose=frame.Dose.where(frame.Time == 0), arm=2).sort_values("Time", kind="stable")
    assert read(save(frame, tmp_path / name), "Subject") == expected


@pytest.mark.parametrize("name", FORMATS)
def test_date_times_count_from_each_subjects_origin(read, name, tmp_path):
    dosed = pd.to_datetime(["2024-02-28 23:00"] * 2 + ["2024-05-01 00:00"]).as_unit("ns")
    frame = pd.DataFrame({"id": [1, 1, 2], "dosed": dosed, "time": dosed + pd.to_timedelta([1, 25.5, 2], "h")})
    source = save(frame.assign(level=1), tmp_path / name)
    groups = read(source, "id", unit="hours", origin="dosed")
    assert [data["time"] for data in groups.values()] == [[1, 25.5], [2]]
    with pytest.warns(pp.InferenceWarning) as caught:
        assert [data["time"] for data in read(source, "id", unit="minutes").values()] == [[0, 1470], [0]]
    assert "minutes since each group's earliest date" in str(caught[-1].message)
    with pytest.raises(pp.ObservationError, match="--time-unit"):
        read(source, "id")


def test_time_zones_and_durations(read, tmp_path):
    across_summer_time = pd.to_datetime(["2024-03-31 01:00", "2024-03-31 04:00"]).tz_localize("Europe/Berlin")
    frame = pd.DataFrame({"time": across_summer_time, "level": 1})
    for source in (frame, frame.to_csv(index=False)):
        assert read(source, unit="hours", origin="2024-03-31T00:00Z")["time"] == [0, 2]
    with pytest.raises(pp.ObservationError, match="needs a time zone"):
        read(frame, unit="hours", origin=date(2024, 3, 31))
    spans = [timedelta(minutes=30), timedelta(hours=30)]
    workbook = write_xlsx(tmp_path / "a.xlsx", {"a": [["time", "level"], *([span, 1] for span in spans)]})
    for source in (frame.assign(time=spans), workbook):
        assert read(source, unit="hours")["time"] == [0.5, 30]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.datetimes(datetime(1990, 1, 1), datetime(2040, 1, 1)), min_size=1, max_size=4),
    st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%d-%b-%y", "%B %d, %Y", "%d%b%Y"]),
    st.sampled_from([" %H:%M:%S", "T%H:%M:%S", " %I:%M:%S %p"]),
)
def test_dates_are_read_rightly_or_refused_as_ambiguous(read, moments, day, clock):
    text = "time;level\n" + "".join(f"{moment:{day}{clock}};1\n" for moment in moments)
    expected = [(moment.replace(microsecond=0) - datetime(2000, 1, 1)).total_seconds() for moment in moments]
    try:
        outcome = read(text, unit="seconds", origin="2000-01-01")["time"]
    except pp.ObservationError as error:
        outcome = str(error)
    may_be_ambiguous = "%m" in day and ("%y" in day or max(moment.day for moment in moments) <= 12)
    assert outcome == expected or (may_be_ambiguous and "no other date shows which" in outcome)


def test_plain_dates_are_days_unless_the_name_says_otherwise(read):
    with pytest.warns(pp.InferenceWarning, match="read as days since the earliest date"):
        assert read("time,level\n01/02/2024,1\n13/02/2024,2\n")["time"] == [0, 12]

    def model():
        pp.observe(Normal(pp.covariate(draw_times, "week"), 1), name="level")

    with pytest.warns(pp.InferenceWarning, match="read as weeks"):
        assert pp.read_observations(pd.DataFrame({"week": [20240101, 20240115], "level": 1}), model)["week"] == [0, 2]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id,dose,level\nA,1,1\nB,2,1\nB,3,1", {"by": "id"}, r"the group 'B' .* 2.0 \(line 3.* 3.0 \(line 4"),
        ("id,dose,level\nA,1,1\nB,,1", {"by": "id"}, "no value in the group 'B'"),
        ("time,level\n1,1\n,2", {}, "line 3, column 'time' is missing"),
        ("time,level\n<1,1", {}, "not a finite number"),
        ("dose,time\n1,1", {}, "No column .* output"),
        ("Patient,dose,time,level\nA,1,1,1\nA,1,2,1\nB,1,3,1", {}, "--by 'Patient'"),
        ("cow,time,level\n" + "".join(f"{cow},{time},1\n" for time in "123" for cow in "AB"), {}, "--by 'cow'"),
        ("time,level\n01/02/2024,1\n03/02/2024,1", {}, "may be 2 January 2024 or 1 February 2024"),
        ("time,level\n13/02/2024,1\n02/14/2024,1", {}, "two orders"),
        ("time,level\n2024-02-01,1\n2024-02-30,1", {}, "line 3.* no date"),
        ("time,level\n2024-02-01 08:00,1\n2024-02-02,1", {"unit": "hours"}, "line 3.* no time of day"),
        ("time,level\n2024-02-01 08:00Z,1\n2024-02-01 09:00,1", {"unit": "hours"}, "all dates a time zone"),
        ("time,level\n08:00,1\n09:30,1", {}, "time of day or a duration"),
        ("time,level\n45000,1\n45001,1", {"unit": "hours"}, "no covariate .* has dates"),
        ("dose,level\n2024-02-01,1", {}, "--time-origin"),
        ("time,level\n2024-02-13,1", {"origin": "01/02/2024"}, "may be 2 January"),
        ("time,level,start\n2024-02-13,1,2024-02-01", {"origin": "strat"}, "Did you mean 'start'"),
    ],
)
def test_what_could_be_misread_is_refused(read, text, options, message):
    with pytest.raises(pp.ObservationError, match=message):
        read(text, **options)


def test_rows_that_are_out_of_order_get_a_warning():
    with pytest.warns(pp.InferenceWarning, match="'time' is out of order"):
        data = pp.read_observations(pd.DataFrame({"dose": 1, "time": [2, 1], "level": [3, 4]}), on_arrays)
    assert data == {"dose": 1, "time": [2, 1], "level": [3, 4]}


def test_serial_dates_and_one_number_spelled_twice_get_a_warning():
    frame = pd.DataFrame({"id": ["7", "07"], "dose": 1, "time": [45355, 45356], "level": 1})
    with pytest.warns(pp.InferenceWarning) as caught:
        pp.read_observations(frame, on_arrays, by="id")
    spelling, unit = (str(record.message) for record in caught)
    assert "'07' is taken for another group than '7'" in spelling
    assert "format them as dates" in unit


def test_categories_stay_text(read):
    groups = read("arm,level\n01,1\nnone,2\ntotal,3\n2,4\n", "arm")
    assert [data["arm"] for data in groups.values()] == ["01", "none", "total", "2"]
    with pytest.warns(pp.InferenceWarning, match="'1' is taken for the category '01'"):
        assert read(pd.DataFrame({"arm": [1.0, None], "level": [1, 2]}))["arm"] == "01"


def test_merged_and_half_converted_cells(read, tmp_path):
    rows = [["id", "dose", "time", "level"], ["A", 5, 1, 7], [None, None, 2, 8], ["B", None, 1, 9]]
    groups = read(write_xlsx(tmp_path / "a.xlsx", {"a": rows}, merged=["A2:A3", "B2:B4"]), "id")
    assert groups == {"A": {"dose": 5, "time": [1, 2], "level": [7, 8]}, "B": {"dose": 5, "time": [1], "level": [9]}}
    rows = [["time", "level"], [date(2024, 12, 2), 1], ["13/02/2024", 2]]
    with pytest.raises(pp.ObservationError, match="swapped days and months"):
        read(write_xlsx(tmp_path / "b.xlsx", {"a": rows}))


def test_json_and_arrays_with_text_and_dates(read, tmp_path):
    data = {"arm": "none", "dose": 2, "time": ["2024-01-02", "2024-01-04"], "level": [1, 2]}
    (tmp_path / "a.json").write_text(json.dumps(data))
    np.savez(tmp_path / "a.npz", **data | {"arm": b"none", "time": np.array(data["time"], "datetime64[ns]")})
    for name in ("a.json", "a.npz"):
        with warnings.catch_warnings(action="error"):
            observations = read(tmp_path / name, unit="days", origin="2024-01-01")
        assert observations | {"level": list(observations["level"])} == data | {"time": [1, 3]}
    np.savez(tmp_path / "b.npz", subject=["A", "A", "B"], time=[1, 2, 1], level=[1, 2, 3])
    with pytest.raises(pp.ObservationError, match="--by 'subject'"):
        read(tmp_path / "b.npz")


@pytest.mark.parametrize("spelling", ["ZOÉ", "Zoe\N{COMBINING ACUTE ACCENT}", "Ｚｏé", "Zoé."])
def test_a_subject_that_is_spelled_in_two_ways_is_not_split(spelling):
    frame = pd.DataFrame({"patient": ["Zoé", spelling], "dose": 1, "time": [1, 2], "level": 1})
    with pytest.raises(pp.ObservationError, match="may or may not be the group 'Zoé'"):
        pp.read_observations(frame, on_arrays, by="patient")
