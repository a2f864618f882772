import json
import re
import shutil
import threading

import numpy as np
import pytest
import zmq

import pyprob_like as pp
from pyprob_like import storage
from pyprob_like.remote import wire
from pyprob_like.remote.batch_codec import Commands
from pyprob_like.storage.container import FORMAT_VERSIONS
from tests.frozen import FOLDER, conversations, interface, simulator
from tests.frozen.contents import assert_holds, contents, plain
from tests.models import ROOT, unreliable
from tests.remote.conftest import build, listening  # noqa: F401

pytestmark = unreliable
FILES = sorted(path for path in (FOLDER / "files").iterdir() if path.suffix != ".json")
FROZEN = json.loads((FOLDER / "interface.json").read_text())


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_a_file_opens_whole(path):
    saved = pp.load(path)
    tolerance = 1e-4 if isinstance(saved, pp.Network) else 0
    assert_holds(contents(saved), json.loads(path.with_suffix(".json").read_text()), tolerance)


def test_every_format_version_has_a_file():
    names = {"shard": "dataset", "checkpoint": "training"}
    for kind, newest in FORMAT_VERSIONS.items():
        assert {f"{names.get(kind, kind)}-{version + 1}" for version in range(newest)} <= {own.stem for own in FILES}


@pytest.mark.filterwarnings("ignore:These traces are drawn as if")
def test_old_work_can_be_continued(tmp_path):
    shutil.copytree(FOLDER / "files", tmp_path, dirs_exist_ok=True)
    before = pp.load(tmp_path / "dataset-1")["mu"]
    assert np.array_equal(pp.simulate(simulator.model, 6, path=tmp_path / "dataset-1")["mu"][:2], before[:2])
    options = simulator.TRAINING | {"architecture": simulator.architecture()}
    history = pp.load(tmp_path / "training-1.h5").history
    resumed = pp.train(simulator.model, checkpoint=tmp_path / "training-1.h5", **options)
    assert (resumed.finished, resumed.history[0]) == (True, history[0])
    network, data = pp.load(tmp_path / "network-1.h5"), simulator.data_of(pp.load(tmp_path / "traces-1.h5"), 0)
    refined = pp.refine(simulator.model, network, [data], checkpoint=tmp_path / "refining-1.h5", **simulator.REFINING)
    assert refined.finished
    assert not pp.infer(simulator.model, data, network=network, num_samples=50, seed=0).diagnostics.unknown_sites


def test_a_checkpoint_from_before_the_tables_resumes(tmp_path):
    path = shutil.copy(FOLDER / "files/training-3.h5", tmp_path)
    before = pp.load(path).history
    resumed = pp.train(simulator.model, checkpoint=path, architecture=simulator.architecture(), **simulator.TRAINING)
    assert (resumed.finished, resumed.history[: len(before)]) == (True, before)


@pytest.mark.parametrize("path", sorted((FOLDER / "focusing").iterdir()), ids=lambda path: path.name)
def test_the_networks_in_a_checkpoint_of_focus_open(path):
    (tree,) = storage.read_file(path, "checkpoint")[1]["state"]["networks"]
    assert np.isfinite(pp.Network.from_tree(tree).log_prob({"theta": [[0, 0]]}, {"y": [0.5, 1]})).all()


def exchanges(name):
    return [json.loads(line) for line in (FOLDER / f"protocol/{name}.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("name", ["fibers", "forked", "served"])
def test_a_simulator_answers_an_old_controller(name, build, listening):  # noqa: F811
    address, _ = listening(*conversations.command(name, build))
    old, new = conversations.Listener(), conversations.Listener()
    with zmq.Context() as context, context.socket(zmq.REQ) as socket:
        socket.linger, socket.rcvtimeo = 0, 60_000
        socket.connect(address)
        for exchange in exchanges(name):
            assert plain(old.events(map(bytes.fromhex, exchange["replies"]))) == exchange["events"]
            socket.send(request := bytes.fromhex(exchange["request"]))
            events = new.events([socket.recv()])
            while len(events) < len(exchange["events"]):
                with wire.reading(request, pp.Limits()) as reader:
                    socket.send(Commands(Commands.read(reader).session).encode())
                events += new.events([socket.recv()])
            assert plain(sorted(events, key=lambda event: event[0])) == exchange["events"]


def test_the_controller_understands_an_old_simulator():
    """The simulator makes the same statements whatever it is told, so its replies fit any draws."""
    recorded = exchanges("fibers")
    replies = [bytes.fromhex(reply) for exchange in recorded for reply in exchange["replies"]]
    with zmq.Context() as context, context.socket(zmq.REP) as socket:
        socket.linger, socket.rcvtimeo = 0, 60_000
        port = socket.bind_to_random_port("tcp://127.0.0.1")
        thread = threading.Thread(target=lambda: [(socket.recv(), socket.send(reply)) for reply in replies])
        thread.start()
        with pp.RemoteModel(f"tcp://127.0.0.1:{port}") as model:
            posterior = pp.infer(model, **conversations.QUERY)
        thread.join()
    returns = [event[2] for exchange in recorded[1:] for event in exchange["events"] if event[1][0] == "return"]
    assert posterior.results.tolist() == returns
    assert posterior["echo"].tolist() == [0.5] * 4


def test_every_public_name_takes_the_arguments_that_it_took():
    functions = interface.functions()
    assert functions.keys() >= FROZEN["functions"].keys()
    for then, now in ((then, functions[name]) for name, then in FROZEN["functions"].items() if then is not None):
        (positional, keywords), (new_positional, new_keywords) = map(split, (then, now))
        assert new_positional[: len(positional)] == positional
        assert set(keywords) <= {*new_keywords, *new_positional}
        assert all("=" in added for added in {*new_positional, *new_keywords} - {*positional, *keywords})


def split(arguments):
    every = re.split(r", (?=[*\w]+(?:[=,]|$))", arguments) if arguments else []
    cut = every.index("*") if "*" in every else len(every)
    return every[:cut], every[cut + 1 :]


def test_the_commands_keep_their_options():
    now = interface.commands()
    for name, options in FROZEN["commands"].items():
        assert options.items() <= now[name].items()


def test_all_that_is_public_is_frozen_and_in_the_reference():
    page = (ROOT / "docs/api.md").read_text()
    assert interface.functions() == FROZEN["functions"], "Run python -m tests.frozen.make."
    assert interface.commands() == FROZEN["commands"], "Run python -m tests.frozen.make."
    for name, arguments in FROZEN["functions"].items():
        short = name.rpartition(".")[2]
        assert (f"`{short}`" if arguments is None else f"`{short}({arguments})`") in page
