"""Write a file of one kind, or measure the memory and the time that reading it takes. Prints JSON."""

import json
import resource
import sys
import time
import warnings
import zipfile
from pathlib import Path

import h5py
import numpy as np
import psutil

import pyprob_like as pp
from pyprob_like.distributions import Normal
from pyprob_like.programs.outputs import OutputReader
from pyprob_like.reading.simulations import read_simulations

#: Reading runs under this cap on its address space, as under `ulimit -v`.
CAP = 4 * 10**9


def series() -> None:
    """A simulator whose output has as many values as its covariate."""
    times = pp.covariate(lambda rng: rng.random(3), "t")
    pp.observe(Normal(pp.sample(Normal(0, 1), name="mu") * times, 1), name="y")


def write_workbook(path: Path, columns: dict[str, np.ndarray]) -> None:
    """Write a small workbook with pandas, and repeat its row of data, since writing a large one takes minutes."""
    import pandas as pd

    small = path.with_stem("small")
    pd.DataFrame(columns).head(2).to_excel(small, index=False, engine="odf" if path.suffix == ".ods" else "openpyxl")
    part, tag = ("content.xml", "table:table-row") if path.suffix == ".ods" else ("xl/worksheets/sheet1.xml", "row")
    with zipfile.ZipFile(small) as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name in source.namelist():
            if name != part:
                archive.writestr(name, source.read(name))
        header, *_, end = source.read(part).decode().split(f"</{tag}>")
        cell = "<c><v>{0}</v></c>"
        if path.suffix == ".ods":
            cell = (
                '<table:table-cell office:value-type="float" office:value="{0}"><text:p>{0}</text:p></table:table-cell>'
            )
        rows = (f"<{tag}>{''.join(map(cell.format, row))}" for row in zip(*columns.values(), strict=True))
        archive.writestr(part, f"</{tag}>".join([header, *rows, end]))


def write(name: str, rows: str) -> dict[str, float]:
    """Write two columns of numbers with four decimals, in the format that the file's name ends with."""
    path, rng = Path(name), np.random.default_rng(0)
    columns = {"t": np.sort(rng.random(int(rows))).round(4), "y": rng.normal(size=int(rows)).round(4)}
    if path.stem == "traces":
        pp.Traces.from_arrays({"t": Normal(0, 1)}, {"t": columns["t"]}, {"y": columns["y"]}).save(path)
    elif path.suffix == ".csv":
        path.write_text("t,y\n" + "".join(map("{},{}\n".format, *(column.tolist() for column in columns.values()))))
    elif path.suffix == ".json":
        path.write_text(json.dumps({title: column.tolist() for title, column in columns.items()}))
    elif path.suffix == ".npz":
        np.savez(path, **columns)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(columns)
    else:
        write_workbook(path, columns)
    return {"megabytes": path.stat().st_size / 1e6}


def read(name: str) -> dict[str, float]:
    """Read a file with the reader that its name begins with. Memory is the peak, less what was held before."""
    path = Path(name)
    reader = {
        "observations": lambda: pp.read_observations(path, series),
        "simulations": lambda: read_simulations(path, ["t"], None),
        "output": lambda: OutputReader("y")(path.read_text()),
        "traces": lambda: pp.load(path),
    }[path.stem]
    pp.simulate(series, 100, seed=0)
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak.
    before, start = psutil.Process().memory_info().rss, time.process_time()
    reader()
    seconds = time.process_time() - start
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return {"megabytes": (1024 * int(status["VmHWM"].split()[0]) - before) / 1e6, "seconds": seconds}


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.InferenceWarning)
    print(json.dumps({"write": write, "read": read}[sys.argv[1]](*sys.argv[2:])))
