"""Freeze the current formats and interface. Files that exist are left alone. Run the tests first."""

import json
import subprocess
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import pyprob_like as pp
from pyprob_like.remote import wire
from pyprob_like.remote.batch_codec import Commands
from pyprob_like.remote.compiling import compiler_line
from pyprob_like.remote.link import Link
from pyprob_like.storage.container import FORMAT_VERSIONS
from simulators.differentiable import differentiable
from tests.frozen import FOLDER, conversations, interface, simulator
from tests.frozen.contents import contents, plain
from tests.frozen.simulator import REFINING, TRAINING, model

SMALL = pp.Architecture(hidden=8, summary=8, components=2)


def files():
    traces = pp.simulate(model, 4, seed=0)
    data, training = simulator.data_of(traces, 0), TRAINING | {"architecture": simulator.architecture()}
    network = pp.train(model, **training)

    def saved(name, kind, write):
        path = FOLDER / "files" / f"{name}-{FORMAT_VERSIONS[kind]}{'' if kind == 'shard' else '.h5'}"
        if not path.exists():
            write(path)
            path.with_suffix(".json").write_text(json.dumps(contents(pp.load(path))) + "\n")
        return path

    saved("traces", "traces", traces.save)
    saved("dataset", "shard", lambda path: pp.simulate(model, 3, path=path, seed=0, shard_size=2))
    start = pp.load(saved("network", "network", network.save))
    saved("refined", "network", pp.refine(model, network, [data], **REFINING).save)
    saved(
        "focused",
        "network",
        lambda path: pp.focus(simulator.black_box, {"y": [0.5, 1]}, 600, seed=0, architecture=SMALL).save(path),
    )
    saved(
        "approximate",
        "posterior",
        pp.load(FOLDER / "files/focused-3.h5").infer({"y": [0.5, 1]}, num_samples=6, seed=0).save,
    )
    saved("designs", "traces", pp.simulate(simulator.experiment, 3, seed=0).save)
    saved("grouped", "network", lambda path: pp.train(simulator.experiment, 640, seed=0, architecture=SMALL).save(path))
    saved("given", "posterior", pp.infer(simulator.experiment, simulator.EXPERIMENT, num_samples=2, seed=0).save)
    gap = data | {"series": [None, *data["series"][1:]]}
    saved("posterior", "posterior", pp.infer(model, gap, network=network, num_samples=6, seed=0).save)
    saved("chains", "posterior", pp.infer(model, data, method="mh", num_samples=16, budget=300, seed=0).save)
    funnel = differentiable.funnel(size=2)
    saved("divergent", "posterior", pp.infer(*funnel, method="hmc", num_samples=64, budget=6000, seed=0).save)
    saved("training", "checkpoint", lambda path: pp.train(model, checkpoint=pp.Checkpoint(path, 300, 30), **training))
    data = simulator.data_of(pp.load(FOLDER / "files/traces-1.h5"), 0)
    saved(
        "refining",
        "checkpoint",
        lambda path: pp.refine(model, start, [data], checkpoint=pp.Checkpoint(path, 300, 2), **REFINING),
    )
    # `load` does not open the checkpoint of focus, so it lies apart from the files that are compared.
    if not (path := FOLDER / f"focusing/focusing-{FORMAT_VERSIONS['checkpoint']}.h5").exists():
        pp.focus(simulator.black_box, {"y": [0.5, 1]}, checkpoint=pp.Checkpoint(path, 300, 1), **simulator.FOCUSING)


def record(name, build):
    exchanges, send, receive = [], Link.send, Link.receive

    def sending(link, message):
        with wire.reading(message, pp.Limits()) as reader:
            only_asks = reader.kind == "Commands" and message == Commands(Commands.read(reader).session).encode()
        if not only_asks:
            exchanges.append({"request": message.hex(), "replies": []})
        send(link, message)

    def receiving(link, *arguments):
        exchanges[-1]["replies"].append((reply := receive(link, *arguments)).hex())
        return reply

    changes = {"forked": {"method": "smc", "num_samples": 8}, "served": {"observations": {"y": [1, 0]}}}
    with (
        patch.multiple(Link, send=sending, receive=receiving),
        pp.RemoteModel.launch(conversations.command(name, build), on_failure="discard") as remote,
    ):
        pp.infer(remote, **conversations.QUERY | changes.get(name, {}))
    listener = conversations.Listener()
    for exchange in exchanges:
        exchange["events"] = plain(listener.events(map(bytes.fromhex, exchange["replies"])))
    return "".join(f"{json.dumps(exchange)}\n" for exchange in exchanges)


def recordings():
    with TemporaryDirectory() as folder:

        def build(source):
            subprocess.run(compiler_line([source], Path(folder, "simulator")), check=True)
            return Path(folder, "simulator")

        for name in ("fibers", "forked", "served"):
            if not (path := FOLDER / f"protocol/{name}.jsonl").exists():
                path.write_text(record(name, build))


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.InferenceWarning)
    for name in ("files", "protocol"):
        (FOLDER / name).mkdir(exist_ok=True)
    files()
    recordings()
    known = {"functions": interface.functions(), "commands": interface.commands()}
    (FOLDER / "interface.json").write_text(json.dumps(known, indent=1) + "\n")
