"""Undefined values in files and frames, and their difference from missing ones."""

import h5py
import numpy as np
import pandas as pd
import pytest

import pyprob_like as pp
from pyprob_like.distributions import Exact, Normal
from pyprob_like.traces import Observations


def model():
    pp.observe(Exact(np.zeros(3), allow_nan=True), name="y")
    pp.observe(Exact(0, allow_nan=True), name="once")
    pp.observe(Normal(np.zeros(3), 1), name="z")


def read(source, by=None):
    data = pp.read_observations(source, model, by=by)
    return repr(Observations(data["A"] if by else data).plain())


@pytest.mark.parametrize("word", ["nan", "NaN", "-nan"])
def test_text(tmp_path, word):
    (tmp_path / "data.csv").write_text(f"y,once\n1,\n{word},{word}\nNA,\n")
    with pytest.warns(pp.InferenceWarning, match="1 of the 3 values of 'y' .* missing. For one that is undefined"):
        assert read(tmp_path / "data.csv") == "{'y': [1.0, nan, None], 'once': [nan]}"
    (tmp_path / "data.csv").write_text(f"z\n1\n{word}\n2\n")
    with pytest.raises(pp.ObservationError, match=r"line 3, column 'z'.*allow_nan=True"):
        read(tmp_path / "data.csv")


def test_json_and_arrays(tmp_path):
    (tmp_path / "data.json").write_text('{"y": [1, NaN, null]}')
    assert read(tmp_path / "data.json") == "{'y': [1.0, nan, None]}"
    np.savez(tmp_path / "data.npz", y=[1, np.nan, 2], group=["A"] * 3)
    assert read(tmp_path / "data.npz", by="group") == "{'y': [1.0, nan, 2.0]}"
    for fill_value, expected in [(-9, "{'y': [1.0, nan, None]}"), (np.nan, "{'y': [1.0, None, -9.0]}")]:
        with h5py.File(tmp_path / "data.h5", "w") as file:
            file.create_dataset("y", data=[1, np.nan, -9]).attrs["_FillValue"] = fill_value
        with pytest.warns(pp.InferenceWarning, match="equal its fill value"):
            assert read(tmp_path / "data.h5") == expected


def test_a_frame_must_say_which_its_nan_is():
    frame = pd.DataFrame({"y": [1, np.nan, 2], "once": np.nan})
    for name in frame:
        with pytest.raises(pp.ObservationError, match=f"column '{name}' is NaN, which in a frame may be"):
            read(frame[[name]])
    assert read(frame[["y"]].astype(object).fillna("nan")) == "{'y': [1.0, nan, 2.0]}"
    assert read(pd.DataFrame({"once": [np.nan, "nan", np.nan]})) == "{'once': [nan]}"
    with pytest.warns(pp.InferenceWarning, match="missing"):
        assert read(frame[["y"]].astype(object).fillna("NA")) == "{'y': [1.0, None, 2.0]}"
