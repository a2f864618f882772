"""Each reader refuses a file beyond its limit at once, and below that takes memory in proportion to the file."""

import os
import resource
import sys
import tracemalloc
import zipfile
from contextlib import contextmanager

import h5py
import numpy as np
import openpyxl
import pandas as pd
import psutil
import pytest

import pyprob_like as pp
from pyprob_like.distributions import Normal
from pyprob_like.programs.outputs import OutputReader
from pyprob_like.reading.simulations import read_simulations
from pyprob_like.remote.keys import read_key
from pyprob_like.storage import access
from tests.reading.test_workbooks import write_ods

TABLE_LIMIT = "limit for a table of observations is 1,048,576 rows and 5,000,000 cells"
HUGE = 10**13


def series():
    times = pp.covariate(lambda rng: rng.random(3), "t")
    pp.observe(Normal(pp.sample(Normal(0, 1), name="mu") * times, 1), name="y")


@contextmanager
def allocating_less_than(size):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < size
    finally:
        tracemalloc.stop()


def sparse(path, size):
    path.write_text("t,y\n")
    os.truncate(path, size)
    return path


@pytest.mark.parametrize("name", ["y.csv", "y.json"])
def test_six_gigabytes_of_text(name, tmp_path):
    with allocating_less_than(10**6), pytest.raises(pp.ObservationError, match=r"has 6,000 MB.*limit.* is 64 MB"):
        pp.read_observations(sparse(tmp_path / name, 6 * 10**9), series)


@pytest.mark.parametrize(("rows", "columns", "end"), [(5 * 10**6, 2, "\n"), (2**20 + 1, 2, "\r"), (10**4, 501, "\r\n")])
def test_too_many_rows_or_cells(rows, columns, end, tmp_path):
    path = tmp_path / "y.csv"
    path.write_bytes(f"t,y{',' * (columns - 2)}{end}".encode() + f"{','.join('1' * columns)}{end}".encode() * rows)
    with allocating_less_than(3 * path.stat().st_size), pytest.raises(pp.ObservationError, match=TABLE_LIMIT):
        pp.read_observations(path, series)


@pytest.mark.parametrize(("name", "bytes_per_cell"), [("y.csv", 300), ("y.npz", 70)])
def test_the_memory_for_a_cell_does_not_grow_with_its_files_name(name, bytes_per_cell, tmp_path):
    path, columns = tmp_path / f"{'long' * 50}{name}", {"t": np.arange(3000) / 3000, "y": np.arange(3000) / 8}
    np.savez(path, **columns) if name == "y.npz" else pd.DataFrame(columns).to_csv(path, index=False)
    pp.read_observations(path, series)  # This imports what is needed.
    with allocating_less_than(10**6 + 6000 * bytes_per_cell):  # Finding the names takes the first part.
        assert len(pp.read_observations(path, series)["y"]) == 3000


def test_whatever_becomes_a_table_has_its_limits(tmp_path):
    long = np.zeros(2**20 + 1, np.int8)
    np.savez(tmp_path / "y.npz", t=long, y=long)
    (tmp_path / "y.json").write_text(str([{f"key {row}": 1} for row in range(3000)]).replace("'", '"'))
    frame = pd.DataFrame({"t": long, "y": long})
    for source, by in [
        (frame, None),
        (tmp_path / "y.npz", "t"),
        (tmp_path / "y.npz", None),
        (tmp_path / "y.json", "t"),
    ]:
        with allocating_less_than(10**7), pytest.raises(pp.ObservationError, match=TABLE_LIMIT):
            pp.read_observations(source, series, by=by)


def test_a_stray_cell_far_from_the_table(tmp_path):
    workbook = openpyxl.Workbook()
    for row in (["t", "y"], [1, 2]):
        workbook.active.append(row)
    workbook.active["XFD1000000"].number_format = "0.0"
    workbook.save(tmp_path / "y.xlsx")
    assert pp.read_observations(tmp_path / "y.xlsx", series) == {"t": [1], "y": [2]}
    workbook.active["XFD1000000"] = "note"
    workbook.save(tmp_path / "y.xlsx")
    far = [("", {"numbercolumnsrepeated": 16_000}), 5]
    for path in (tmp_path / "y.xlsx", write_ods(tmp_path / "y.ods", [["t", "y"], *[[1, 2]] * 400, far])):
        with pytest.raises(pp.ObservationError, match=f"{TABLE_LIMIT}. Delete any stray cell"):
            pp.read_observations(path, series)


def test_archives_are_judged_by_their_unpacked_size(tmp_path):
    for name, part, words in [("y.xlsx", "xl/workbook.xml", "is 500 MB unpacked"), ("y.npz", "y.npy", "may use")]:
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr(part, "")
            archive.getinfo(part).file_size = HUGE
        with pytest.raises(pp.ObservationError, match=f"10,000,000 MB.*{words}"):
            pp.read_observations(tmp_path / name, series)


def test_hdf5_files_are_judged_by_their_unpacked_size(tmp_path):
    with h5py.File(tmp_path / "y.h5", "w") as file:
        file.create_dataset("y", (HUGE,), "int8", chunks=(1000,))
    with pytest.raises(pp.ObservationError, match="takes about 10,000,000 MB of memory, and this process may use"):
        pp.read_observations(tmp_path / "y.h5", series)
    pp.simulate(series, 5, seed=0).save(tmp_path / "traces.h5")
    with h5py.File(tmp_path / "traces.h5", "a") as file:
        file.create_dataset("arrays/uint64", (HUGE,), "uint64", chunks=(1000,))
    with pytest.raises(pp.FileFormatError, match=r"takes about 80,000,001 MB of memory"):
        pp.load(tmp_path / "traces.h5")


def test_a_cap_on_memory_is_the_limit_for_stored_simulations(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_AS)
    cap = min(psutil.Process().memory_info().vms + 2**30, access.memory_limit())
    resource.setrlimit(resource.RLIMIT_AS, (cap, limits[1]))
    try:
        with pytest.raises(pp.ObservationError, match=f"may use {access.in_megabytes(cap)} in all. Save the sim"):
            read_simulations(sparse(tmp_path / "runs.csv", cap // 3), ["t"], None)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)


def test_running_out_of_memory_below_the_limit_names_the_file():
    guard = access.within_memory("y.npz", 1, pp.ObservationError, "")
    with pytest.raises(pp.ObservationError, match=r"Reading y\.npz"), guard:
        np.empty(2**60, np.int8)


def test_a_model_file_and_its_templates(tmp_path):
    with pytest.raises(pp.ArgumentError, match=r"has 65 MB, and the limit for a model file or a template is 64 MB"):
        pp.simulate(sparse(tmp_path / "model.toml", 65 * 10**6), 1)
    sparse(tmp_path / "input.txt", 6 * 10**9)
    (tmp_path / "model.toml").write_text(
        'command = ["true"]\ntemplates = { "in.txt" = "input.txt" }\noutputs = { y = {} }\n'
        'priors = { a = { distribution = "Normal", loc = 0, scale = 1 } }'
    )
    with pytest.raises(pp.ArgumentError, match=r"input\.txt has 6,000 MB"):
        pp.simulate(tmp_path / "model.toml", 1)


def test_a_large_file_in_place_of_a_key(tmp_path):
    with allocating_less_than(10**6), pytest.raises(pp.ArgumentError, match="not a key file"):
        read_key(sparse(tmp_path / "key", 6 * 10**9))


def test_a_programs_file_beyond_the_limit_is_never_discarded():
    def model():
        pp.run([sys.executable, "-S", "-c", "open('out', 'w').truncate(6 * 10**9)"], read="out")

    with pytest.raises(pp.SimulatorError, match=r"(?s)more than the limit of 256 MB.*write only what is needed"):
        pp.simulate(pp.Model(model, on_failure="discard"), 2)


@pytest.mark.parametrize("reader", [OutputReader(), OutputReader("y"), OutputReader(2, skip=1)], ids=str)
def test_a_programs_text_is_read_in_a_few_times_its_size(reader):
    text = "# t y\n" + "0.125 0.375\n" * 5000
    with allocating_less_than(4 * len(text)):
        assert reader(text)[-1] == 0.375
