"""Long runs, in which nothing may leak or go missing. Prints JSON."""

import gc
import json
import os
import random
import re
import signal
import sys
import threading
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from harness import built
from measure_ours import example

import pyprob_like as pp

QUERIES, CHUNK, READINGS = 10_000, 10_000, 10


def descendants(pid: int) -> list[int]:
    children = []
    for file in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            children += map(int, file.read_text().split())
    return [descendant for child in children for descendant in (child, *descendants(child))]


def reading() -> dict[str, float]:
    """Return the memory, descriptors, threads and descendant processes that this process holds now."""
    gc.collect()
    return {
        "MB": int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) / 1000,
        "Descriptors": len(list(Path("/proc/self/fd").iterdir())),
        "Threads": len(list(Path("/proc/self/task").iterdir())),
        "Processes": len(descendants(os.getpid())),
    }


def queries() -> dict[str, Any]:
    """Run many queries. Of every 100, one is by MH, one on workers, and four each by SMC, vectorized and in C++."""
    warnings.simplefilter("ignore", pp.InferenceWarning)
    model, readings = example("gaussian")[0], []
    network, rng = pp.train(model, 10_000, seed=0), np.random.default_rng(0)
    vectorized = pp.Model(model.forward, vectorized=True)
    with pp.RemoteModel.launch([built("gaussian")]) as remote:
        kinds: list[dict[str, Any]] = [{"method": "mh", "budget": 400}, {"workers": 2}]
        forked = {"model": remote, "observations": {"y0": 1, "y1": 2}, "num_samples": 20}
        kinds += [{"method": "smc"}, {"model": vectorized}, forked] * 4
        for index in range(QUERIES):
            options = {"model": model, "observations": {"y": rng.normal(1, 2, 2)}, "method": "is", "num_samples": 200}
            options |= kinds[index % 100] if index % 100 < len(kinds) else {}
            pp.infer(network=network, seed=index, **options).summary()
            if (index + 1) % (QUERIES // READINGS) == 0:
                readings.append(reading())
    return {"readings": readings, "account": f"{QUERIES:,} posteriors"}


class Killer(threading.Thread):
    """Kills one of this process's own simulators every second or so, or one of their forked executions."""

    def __init__(self, program: Path) -> None:
        super().__init__(daemon=True)
        self._program, self.stopping, self.kills = program, threading.Event(), 0

    def run(self) -> None:
        rng = random.Random(0)
        while not self.stopping.wait(rng.uniform(0.5, 1.5)):
            pids = descendants(os.getpid())
            for pid in rng.sample(pids, len(pids)):
                with suppress(OSError):
                    if Path(f"/proc/{pid}/exe").resolve() == self._program.resolve():
                        os.kill(pid, signal.SIGKILL)
                        self.kills += 1
                        break


def traces(kind: str, total: str) -> dict[str, Any]:
    """Simulate while simulators are being killed, and check that every trace is whole or counted as a failure."""
    program, chunks = built("hmm" if kind == "fibers" else "gaussian"), int(total) // CHUNK
    options = {"processes": 8, "extension": False} if kind == "stock" else {"processes": 2}
    readings, returned, failed, announced, repeated = [], 0, 0, 0, 0
    with pp.RemoteModel.launch([program, *["--fibers"] * (kind != "forked")], on_failure="discard", **options) as model:
        (killer := Killer(program)).start()
        for index in range(chunks):
            with warnings.catch_warnings(record=True, action="always") as caught:
                chunk = pp.simulate(model, CHUNK, seed=index)
            assert len(chunk) == len(chunk.returned) + chunk.failures == CHUNK
            outputs = np.ma.filled(chunk["y" if kind == "fibers" else "y1"][chunk.finished], np.nan)
            assert np.isfinite(outputs).all(), "a trace is incomplete"
            assert len(np.unique(outputs)) == outputs.size, "a trace came twice"
            notices = "\n".join(str(warning.message) for warning in caught)
            announced += sum(map(int, re.findall(r"(\d+) of [\d,]+ executions failed", notices)))
            repeated += notices.count("was run again")
            returned, failed = returned + len(chunk.returned), failed + chunk.failures
            if (index + 1) % max(1, chunks // READINGS) == 0:
                readings.append(reading())
        killer.stopping.set()
        killer.join()
    assert announced == failed
    assert not descendants(os.getpid())
    account = f"{killer.kills} kills: {returned:,} returned, {failed} failed, {repeated} batches run again"
    return {"readings": readings, "account": account}


if __name__ == "__main__":
    print(json.dumps({"queries": queries, "traces": traces}[sys.argv[1]](*sys.argv[2:])))
