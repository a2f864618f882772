"""Real conversations between pyprob 1.5.0 and pyprob_cpp 1.0.0."""

import json

import numpy as np
import pytest

import pyprob_like as pp
from pyprob_like.execution.backends.messages import RETURNED
from pyprob_like.remote import stock_codec, wire
from tests.models import ROOT

FOLDER = ROOT.parent / "shared/ppx"
pytestmark = [
    pytest.mark.skipif(not FOLDER.is_dir(), reason=f"the recordings are not in {FOLDER}"),
    pytest.mark.parametrize("name", ["branching", "control_flags", "distributions", "gaussian"]),
]


def conversation(name):
    lines = map(json.loads, (FOLDER / f"{name}.jsonl").read_text().splitlines())
    return [(line["from"], bytes.fromhex(line["hex"]), *line["decoded"].values()) for line in lines]


def assert_tensor(decoded, stated):
    if not stated or not stated["data"]:
        assert decoded is None
    else:
        assert np.ravel(decoded) == pytest.approx(stated["data"], abs=1e-12)
        assert list(np.shape(decoded)) == ([] if stated["shape"] == [1] else stated["shape"])


def test_every_message_decodes_to_its_stated_content(name):
    decoder = stock_codec.StockDecoder(pp.Limits())
    # The second time round, every layout is remembered.
    for sender, message, kind, body in conversation(name) * 2:
        with wire.reading(message, pp.Limits()) as reader:
            assert reader.kind == kind
            if kind.startswith("Handshake"):
                assert wire.read_greeting(reader) == (body["system_name"], body.get("model_name", ""))
                assert not wire.read_greeting(reader).extended
            elif kind == "SampleResult":
                assert reader.body.Result().DataAsNumpy() == pytest.approx(body["result"]["data"], abs=1e-12)
        if sender == "controller" or kind == "HandshakeResult":
            continue
        head, params, value = decoder.decode(message)
        assert_tensor(value, body.get("result") or body.get("value"))
        if kind == "RunResult":
            assert head is RETURNED
            continue
        assert head[:4] == (
            kind.lower(),
            body["name"] or body["address"],
            body["name"] or None,
            body.get("control", False),
        )
        if kind != "Tag":
            assert head[4].__name__ == body["distribution_type"]
            for decoded, field in zip(params, stock_codec.FIELDS[head[4].__name__], strict=False):
                assert_tensor(decoded, body["distribution"][field])


def test_a_message_that_is_cut_short_is_refused_or_whole(name):
    for sender, message, kind, _ in conversation(name):
        if sender == "simulator" and kind != "HandshakeResult":
            whole, refused = repr(stock_codec.StockDecoder(pp.Limits()).decode(message)), 0
            for length in range(len(message)):
                try:
                    assert repr(stock_codec.StockDecoder(pp.Limits()).decode(message[:length])) == whole
                except pp.ProtocolError:
                    refused += 1
            assert refused >= len(message) - 8
