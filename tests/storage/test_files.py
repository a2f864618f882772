import json
import resource
import signal

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Normal
from pyprob_like.storage import tree
from tests.models import g, unreliable
from tests.nn.test_proposals import varied

DATA = {"running": [1.0, None], "a": 4.5, "b": 2.0, "vector": None, "image": None}
headless = pytest.mark.filterwarnings("ignore:No proposal can be learned for the prior of 'headless'")


def awkward():
    x = pp.sample(Normal([0, 1], 1), name="a/../b \N{GREEK SMALL LETTER MU}\0")
    if pp.sample(Bernoulli(0.5)):
        pp.tag("text", "array")
    if pp.sample(Bernoulli(0.1)):
        raise ValueError
    pp.observe(Normal(x, 1), name="y")
    return {"x": x, 3: (None, float("inf"))}


@unreliable
@headless
def test_a_loaded_network_gives_the_same_posterior(tmp_path):
    network = pp.train(
        varied, 1000, optimizer=pp.Optimizer(200), seed=0, architecture=pp.Architecture(hidden=20, window=3)
    )
    network.save(tmp_path / "net.h5")
    loaded = pp.load(str(tmp_path / "net.h5"))
    assert (loaded.architecture, loaded.history, repr(loaded)) == (network.architecture, network.history, repr(network))
    before, after = (pp.infer(varied, DATA, network=n, method="is", num_samples=500, seed=0) for n in (network, loaded))
    assert np.array_equal(before.log_weights, after.log_weights)


def test_a_loaded_posterior_is_whole(tmp_path):
    with pytest.warns(pp.InferenceWarning, match="failed"):
        posterior = pp.infer(pp.Model(awkward, on_failure="discard"), {"y": [0, None]}, num_samples=500, seed=0)
    posterior.save(tmp_path / "posterior.h5")
    loaded = pp.load(tmp_path / "posterior.h5")
    assert (repr(loaded.diagnostics), loaded.observations) == (repr(posterior.diagnostics), {"y": [0, None]})
    assert np.array_equal(loaded.log_weights, posterior.log_weights)
    assert {name: loaded[name].tolist() for name in loaded} == {name: posterior[name].tolist() for name in posterior}
    assert repr(loaded.results.tolist()) == repr(posterior.results.tolist())
    assert str(loaded.summary()) == str(posterior.summary())


@headless
def test_loaded_traces_train_the_same_network(tmp_path):
    traces = pp.simulate(varied, 200, seed=0)
    traces.save(tmp_path / "traces.h5")
    assert pp.train(pp.load(tmp_path / "traces.h5"), 200, seed=0).history == pp.train(traces, 200, seed=0).history


def test_an_object_is_saved_as_text_with_a_warning(tmp_path):
    posterior = pp.infer(lambda: (g(), range(3)), {"y": 0}, num_samples=500, seed=0)
    with pytest.warns(pp.InferenceWarning, match="type range were saved .* as text"):
        posterior.save(tmp_path / "posterior.h5")
    assert pp.load(tmp_path / "posterior.h5").results[0] == (posterior["mu"][0], "range(0, 3)")


leaves = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary()
leaves |= arrays.arrays(st.sampled_from([np.float32, np.int64, np.bool_]), arrays.array_shapes(min_dims=0, min_side=0))
keys = st.sampled_from(["array", "dict", "float"]) | st.integers()


@given(st.recursive(leaves, lambda items: st.lists(items) | st.tuples(items, items) | st.dictionaries(keys, items)))
def test_any_tree_of_values_comes_back(value):
    encoder = tree.TreeEncoder()
    text = json.dumps(encoder.encode(value), allow_nan=False)
    pools = {name: np.concatenate([array.ravel() for array in own]) for name, own in encoder.pooled.items()}
    assert repr(tree.decode(json.loads(text), pools)) == repr(value)


@pytest.fixture
def saved(g_network, tmp_path):
    g_network.save(tmp_path / "net.h5")
    return tmp_path / "net.h5"


@pytest.mark.parametrize("kept", [0, 5, 30, 500, 50_000, -1])
def test_a_file_that_is_cut_short(saved, kept):
    saved.write_bytes(saved.read_bytes()[:kept])
    with pytest.raises(pp.FileFormatError, match=r"net\.h5 is cut short"):
        pp.load(saved)


def test_a_changed_byte_is_noticed_or_harmless(saved, g_network):
    original, noticed = saved.read_bytes(), 0
    for position in np.random.default_rng(0).integers(8, len(original), size=60):
        saved.write_bytes(original[:position] + bytes([original[position] ^ 16]) + original[position + 1 :])
        try:
            loaded = pp.load(saved)
        except pp.FileFormatError:
            noticed += 1
        else:
            assert all((a == b).all() for a, b in zip(loaded.parameters(), g_network.parameters(), strict=True))
    assert noticed > 30


def test_a_file_of_another_kind(saved, tmp_path):
    with pytest.raises(pp.FileFormatError, match="is a network file, and a posterior file is needed"):
        pp.load(saved, "posterior")
    h5py.File(saved, "w").close()
    with pytest.raises(pp.FileFormatError, match="it is HDF5, but has no kind"):
        pp.load(saved)
    saved.write_bytes(b"\x80\x04 a pickle")
    with pytest.raises(pp.FileFormatError, match="it is not HDF5"):
        pp.load(saved)


def test_a_posterior_in_the_place_of_a_network():
    with pytest.raises(pp.ArgumentError, match=r"must be a Network.*<Posterior"):
        pp.infer(g, {"y": 0}, network=pp.infer(g, {"y": 0}, seed=0))


def test_a_file_of_a_future_version(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(pp.FileFormatError, match="format version 99, and this release reads up to version 4"):
        pp.load(saved)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(saved, g_network):
    original, limit = saved.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(original) // 2, limit[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            g_network.save(saved)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
        signal.signal(signal.SIGXFSZ, handler)
    assert saved.read_bytes() == original
    assert list(saved.parent.iterdir()) == [saved]
