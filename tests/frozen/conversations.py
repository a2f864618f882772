"""Conversations in the batch extension: a list of exchanges, each a request with the replies that it led to."""

import numpy as np

import pyprob_like as pp
from pyprob_like.remote import wire
from pyprob_like.remote.batch_codec import TEXT, Report
from tests.frozen import FOLDER
from tests.remote.conftest import COMMAND

DATA = {"y": [1, 0], "z": 0.5}
QUERY = {"observations": DATA, "method": "lw", "num_samples": 4, "seed": 0}


def command(name, build):
    if name == "served":
        return [COMMAND, "serve", f"{FOLDER}/simulator.py:served"]
    return [build(FOLDER / "simulator.cpp"), f"--{name}"]


class Listener:
    """Turns reports into events that do not depend on timing, or on how sites were numbered."""

    def __init__(self):
        self.sites = []

    def events(self, replies):
        found = []
        for reply in replies:
            with wire.reading(reply, pp.Limits()) as reader:
                if reader.kind == "HandshakeResult":
                    return [[wire.read_greeting(reader).extended]]
                report = Report.read(reader)
            assert not report.error
            self.sites += report.sites
            numbers, texts = report.data, iter(report.texts)
            for execution, index in zip(report.executions.tolist(), report.site_indices, strict=True):
                own, numbers = np.split(numbers, [(site := self.sites[index]).width])
                found.append([execution, site, own, next(texts) if site.form == TEXT else None])
        return sorted(found, key=lambda event: event[0])
