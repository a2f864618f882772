"""A PPX 1.0 simulator of G that is as unforgiving as pyprob's C++ front end. Usage: BEHAVIOUR ADDRESS

It uses the generated bindings alone, and none of the package.
"""

import importlib.util
import os
import sys
import time
from pathlib import Path

import flatbuffers
import numpy as np
import zmq

BINDINGS = Path(__file__).parents[3] / "pyprob_like/remote/generated/ppx_generated.py"
spec = importlib.util.spec_from_file_location("ppx", BINDINGS)
ppx = importlib.util.module_from_spec(spec)
spec.loader.exec_module(ppx)

behaviour, address = sys.argv[1:]
socket = zmq.Context().socket(zmq.REP)
socket.bind(address)


def table(builder, kind, **fields):
    getattr(ppx, f"{kind}Start")(builder)
    for field, value in fields.items():
        getattr(ppx, f"{kind}Add{field}")(builder, value)
    return builder.EndObject()


def tensor(builder, value, shape=()):
    data, lengths = builder.CreateNumpyVector(np.array([value], float)), builder.CreateNumpyVector(np.int32(shape))
    return table(builder, "Tensor", Data=data, Shape=lengths)


def seal(builder, kind, **fields):
    body = table(builder, kind, **fields)
    builder.Finish(table(builder, "Message", BodyType=getattr(ppx.Body, kind), Body=body))
    return bytes(builder.Output())


def statement(kind, name, mean, shape=(1,)):
    builder = flatbuffers.Builder(0)
    texts = {"Address": builder.CreateString(f"[forward()+0x{os.getpid():x}]"), "Name": builder.CreateString(name)}
    normal = table(builder, "Normal", Mean=tensor(builder, mean, shape), Stddev=tensor(builder, 1))
    return seal(builder, kind, **texts, DistributionType=ppx.Distribution.Normal, Distribution=normal)


def ask(message, answer):
    socket.send(message)
    reply = ppx.Message.GetRootAs(socket.recv())
    if reply.BodyType() != getattr(ppx.Body, answer):
        sys.exit(f"expected a {answer}")
    return reply.Body()


def run(number):
    request = statement("Sample", "mu", 0, (2**31 - 1,) if behaviour == "huge" else ())
    body, result = ask(request[:-20] if behaviour == "cut" else request, "SampleResult"), ppx.SampleResult()
    result.Init(body.Bytes, body.Pos)
    assert not result.Result().ShapeIsNone()
    mu = result.Result().Data(0)
    if behaviour == "exits":
        print("out of fuel")
        sys.exit(3)
    if number == 7 and behaviour in ("silent", "late"):
        time.sleep(1000 if behaviour == "silent" else 1.5)
    ask(statement("Observe", "y", mu), "ObserveResult")
    builder = flatbuffers.Builder(0)
    socket.send(seal(builder, "RunResult", Result=tensor(builder, mu, (1,))))


runs = 0
while True:
    kind, builder = ppx.Message.GetRootAs(socket.recv()).BodyType(), flatbuffers.Builder(0)
    if kind == ppx.Body.Handshake:
        names = {"SystemName": builder.CreateString("stock 1.0"), "ModelName": builder.CreateString("stock G")}
        socket.send(seal(builder, "HandshakeResult", **names))
    elif kind == ppx.Body.Run:
        run(runs := runs + 1)
    else:
        socket.send(seal(builder, "Reset"))
