"""Every kind of connection gives the exact answers."""

import subprocess
from functools import cache

import numpy as np
import pytest
from scipy import stats

import pyprob_like as pp
from pyprob_like.execution import Batch
from simulators.hmm import hmm
from tests import exact
from tests.distributions.cases import PAIRS
from tests.execution.test_fork import advance
from tests.models import G_LOG_EVIDENCE, ROOT, train_small, unreliable
from tests.monte_carlo import SIGMAS, assert_evidence, assert_expectation, assert_moments
from tests.remote.conftest import COMMAND, PROGRAMS, STOCK
from tests.test_reference_models import COUNTS, READINGS, check_hmm

SIMULATORS = ROOT / "simulators"
EXTENDED = ["forked", "fibers"]


def check_g(model, network):
    for proposal in {None, network}:
        posterior = pp.infer(model, {"y": 2}, network=proposal, num_samples=1500, seed=0)
        assert_moments(posterior, None, 1, 0.5**0.5)
        assert_evidence(posterior, G_LOG_EVIDENCE)
        assert posterior.ess > (400 if proposal is None else 1000)


@pytest.fixture(scope="module")
def network_for(cases):
    """A network for one of the C++ test simulators. It is trained over one kind of connection, and serves all."""

    @cache
    def train(name):
        with pp.RemoteModel.launch([cases, name, "--fibers"]) as model:
            return train_small(model, 2000)

    return train


@unreliable
@pytest.mark.parametrize("name", ["g", "unnamed", "uncontrolled", "unnamed_uncontrolled"])
@pytest.mark.parametrize("kind", ["stock", "pool", *EXTENDED])
def test_g_with_each_mix_of_names_and_control(launch, network_for, kind, name):
    check_g(launch(kind, name), None if "uncontrolled" in name else network_for(name))


@unreliable
def test_a_served_python_model(launch, network_for):
    check_g(launch("python", "g", processes=2), network_for("g"))


@unreliable
def test_a_pool_of_programs_whose_addresses_differ():
    with pp.RemoteModel.launch([*STOCK, "plain"], processes=2) as model:
        check_g(model, train_small(model, 2000))


@unreliable
@pytest.mark.parametrize("kind", ["stock", "forked", "fibers", "python"])
def test_over_tcp(listening, cases, network_for, kind):
    command = [COMMAND, "serve", f"{PROGRAMS}/python_cases.py:g"] if kind == "python" else [cases, "g", f"--{kind}"]
    with pp.RemoteModel([listening(*command, tcp=True)[0] for _ in range(2)], extension=kind != "stock") as model:
        check_g(model, train_small(model, 2000) if kind == "fibers" else network_for("g"))


@pytest.mark.parametrize(
    ("flags", "options"), [([], {}), (["--fibers"], {}), (["--fibers"], {"extension": False, "processes": 16})]
)
def test_the_cpp_hmm_with_a_network_trained_on_the_python_one(build, trained, flags, options):
    with pp.RemoteModel.launch([build(SIMULATORS / "hmm_cpp/hmm.cpp"), *flags], **options) as model:
        check_hmm(pp.infer(model, {"y": READINGS}, network=trained(hmm.vectorized), num_samples=1500, seed=0))


def test_the_fortran_model_with_state_in_a_module(build):
    data, days = np.array([10.9, 12.1, 12.3, 13.4, 13.2]), np.arange(5)
    carried = np.tril(0.8 ** (days[:, None] - days))
    gain = carried.sum(axis=1)
    mean, covariance = 8 * 0.8**days + 2 * gain, np.outer(gain, gain) + 0.25 * carried @ carried.T + np.eye(5)
    weights = np.linalg.solve(covariance, gain)
    with pp.RemoteModel.launch(build(SIMULATORS / "reservoir_fortran/reservoir.f90")) as model:
        posterior = pp.infer(model, {"gauge": data}, network=pp.train(model, 4000, seed=0), num_samples=3000, seed=0)
    assert_moments(posterior, "inflow", 2 + weights @ (data - mean), (1 - weights @ gain) ** 0.5)
    assert_evidence(posterior, stats.multivariate_normal(mean, covariance).logpdf(data))


def test_the_javascript_model():
    with pp.RemoteModel.launch(["node", SIMULATORS / "gaussian_js/gaussian.mjs"]) as model:
        posterior = pp.infer(model, {"y": [8, 9]}, network=train_small(model, 10_000), seed=0)
    mean, std, log_evidence = exact.gaussian([8, 9])
    assert_moments(posterior, "mu", mean, std)
    assert_evidence(posterior, log_evidence)


@unreliable
def test_the_stochastic_epidemic_agrees_with_a_large_run_from_the_prior(build):
    """The reference is the result of `exact.epidemic(COUNTS)`, which has the same model in NumPy."""
    mean, std, log_evidence, ess = 2.346144, 0.266677, -62.114579, 1157.4
    with pp.RemoteModel.launch(build(SIMULATORS / "epidemic_cpp/epidemic.cpp")) as model:
        network = pp.train(model, 20_000, seed=0)
        posterior = pp.infer(model, {"in_bed": COUNTS}, network=network, num_samples=10_000, seed=0)
    assert_moments(posterior, "beta", mean, std, slack=SIGMAS * std / ess**0.5)
    assert_evidence(posterior, log_evidence, slack=SIGMAS / ess**0.5)


def test_the_real_pyprob_gets_the_right_posterior(build, listening):
    address, _ = listening(build(SIMULATORS / "gaussian_cpp/gaussian.cpp"), tcp=True)
    code = f"""
import pyprob
pyprob.seed(0)
pyprob.set_verbosity(0)
posterior = pyprob.RemoteModel({address!r}).posterior_results(2000, observe={{"y0": 3, "y1": 4}})
print("\\nresult", float(posterior.mean), float(posterior.stddev), float(posterior.effective_sample_size))
"""
    done = subprocess.run([ROOT / ".venv-peers/bin/python", "-c", code], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    mean, std, ess = map(float, done.stdout.split("\nresult")[1].split()[:3])
    assert (mean, std) == pytest.approx(exact.gaussian([3, 4])[:2], abs=SIGMAS * std / ess**0.5)
    assert ess > 500


@pytest.mark.parametrize("kind", EXTENDED)
def test_every_family_arrives_with_its_parameters(launch, kind):
    traces = pp.simulate(launch(kind, "families"), 5, seed=0)
    for (dist, _), column, returned in zip(PAIRS, traces.columns.values(), traces.results.T, strict=True):
        assert type(column.prior) is type(dist)
        assert all(map(np.array_equal, column.prior.take(0).given, dist.given))
        assert np.array_equal(column.values, returned)


@unreliable
@pytest.mark.parametrize("kind", EXTENDED)
def test_arrays_written_data_tags_and_factors(launch, kind):
    data = [[1, None, None], [None, None, 11]]
    posterior = pp.infer(launch(kind, "arrays"), {"y": data}, method="lw", num_samples=3000, seed=0)
    assert np.array_equal(posterior["x"].reshape(-1, 6), posterior.results)
    assert_moments(posterior, "corners", [1, 10.5], np.sqrt([1 / 3, 1 / 2]))
    joint = stats.multivariate_normal(cov=1 + np.eye(2)).logpdf([1, 2]) + stats.norm(10, 2**0.5).logpdf(11)
    assert_evidence(posterior, joint - 1.5)


@pytest.mark.parametrize("kind", ["stock", *EXTENDED])
def test_an_array_larger_than_a_socket_s_buffer(launch, kind):
    traces = pp.simulate(launch(kind, "large"), 30, seed=0)
    assert np.array_equal(traces["x"][:, [0, -1]], traces.results)


@pytest.mark.parametrize("kind", EXTENDED)
def test_an_observe_can_return_its_datum(launch, kind):
    posterior = pp.infer(launch(kind, "feedback"), {"y": [1, 3]}, num_samples=2000, seed=0)
    assert set(posterior.results.ravel()) == {1}
    assert_moments(posterior, "mu", 1, (1 / 3) ** 0.5)


def test_globals_are_safe_in_forked_executions(launch):
    assert_moments(pp.infer(launch("forked", "global"), {"y": 2}, num_samples=2000, seed=0), None, 1, 0.5**0.5)


def test_a_served_model_is_checked_for_shared_state(launch):
    with pytest.warns(pp.InferenceWarning, match="shares state") as caught:
        posterior = pp.infer(launch("python", "with_global"), {"y": 2}, num_samples=500, seed=0)
    assert len(caught) == 1
    assert_moments(posterior, "mu", 1, 0.5**0.5)


def test_a_served_model_keeps_its_marked_loop_and_its_composite_families(launch):
    model = launch("python", "positive")
    posterior = pp.infer(model, {"y": 0}, network=train_small(model, 2000, passes=1), num_samples=1500, seed=0)
    assert posterior.ess > 600
    assert_moments(posterior, "x", np.pi**-0.5, (0.5 - 1 / np.pi) ** 0.5)
    assert_expectation(posterior, posterior["shares"], np.array([1, 2, 3]) / 6)


@pytest.mark.filterwarnings("ignore:These traces are drawn as if")
def test_a_served_model_keeps_its_types_and_imports_no_torch(launch):
    with pytest.warns(pp.InferenceWarning, match="ValueError: no good"):
        traces = pp.simulate(launch("python", "varied", on_failure="discard"), 300, seed=0)
    assert traces["whole"].dtype == np.int64
    assert traces["text"].tolist() == [f"k is {k}" for k in traces["k"]]
    assert np.array_equal(traces.log_factors, np.where(traces["fails"], -np.inf, -traces["k"]))
    for result, x in zip(traces.results.compressed(), traces["x"][traces.finished], strict=True):
        assert result == {"sum": pytest.approx(x.sum()), "torch": False}


@unreliable
def test_a_served_model_says_that_its_labels_do_not_count(launch):
    with pytest.warns(pp.InferenceWarning, match="give them in the order 'prey', 'predator'"):
        pp.infer(launch("python", "labelled"), {"y": [1, -1]}, num_samples=5, seed=0)


def test_a_generator_that_every_execution_would_share_gets_one_warning(launch):
    with pytest.warns(pp.InferenceWarning, match="all executions get the same noise") as caught:
        pp.simulate(launch("forked", "own_generator", processes=2), 300, seed=0)
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore:.*carries state")
def test_each_execution_reads_an_open_file_for_itself(launch):
    assert pp.simulate(launch("forked", "reads"), 20).results.tolist() == [list(b"\x7fE")] * 20


@pytest.mark.parametrize("kind", EXTENDED)
def test_an_execution_stops_at_a_factor_of_minus_infinity(launch, kind):
    assert_moments(pp.infer(launch(kind, "guarded"), {}, num_samples=500, seed=0), "t", 0.25, 0.5 / 12**0.5)


@pytest.mark.parametrize("kind", EXTENDED)
def test_each_execution_has_its_own_hidden_randomness_from_the_seed(launch, kind):
    model = launch(kind, "hidden", processes=2)
    first, again = (pp.simulate(model, 300, seed=0).results for _ in range(2))
    assert np.array_equal(first, again)
    assert len(np.unique(first)) == 900


def test_one_seed_gives_one_result_whatever_the_processes_and_workers(launch):
    settings = [("forked", 1, 1), ("fibers", 3, 1), ("fibers", 1, 2)]
    found = [pp.simulate(launch(kind, "walk", processes=n), 600, seed=0, workers=w).results for kind, n, w in settings]
    assert np.array_equal(found[0], found[1])
    assert np.array_equal(found[0], found[2])


@pytest.mark.parametrize("kind", ["forked", "python"])
def test_a_fork_goes_on_from_its_parent_s_state(launch, kind):
    with Batch(launch(kind, "walk", processes=2), 4, np.random.default_rng(0), forking=True) as batch:
        paused = batch.start()
        for ancestors in ([0, 1, 2, 3], [0, 0, 2, 2], [1, 1, 1, 3], [0, 0, 0, 0], [0, 1, 2, 3], [2, 1, 2, 3]):
            paused = advance(batch, batch.fork(paused, np.array(ancestors)))
        traces = batch.traces()
    assert np.array_equal(traces["x"], traces.results)
    assert [len(set(step)) for step in traces.results.T] == [1, 1, 3]


def test_a_long_line_of_copies_keeps_its_stack_heap_and_globals(launch):
    with Batch(launch("forked", "long_line"), 2, np.random.default_rng(0), forking=True) as batch:
        paused = batch.start()
        for step in range(40):
            paused = advance(batch, batch.fork(paused, np.full(2, step % 2)))
        traces = batch.traces()
    assert np.array_equal(traces["x"], traces.results[:, :40])
    assert traces.results[:, 40:] == pytest.approx(np.tile(traces["x"].sum(axis=1)[:, None], 2))
