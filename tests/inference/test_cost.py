"""What queries, checks and reports cost in runs of a simulator that has no likelihood."""

import copy
import os
import pickle
import signal
import time
from functools import partial

import numpy as np
import pytest
from scipy import stats

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Exact, Normal, Poisson, Uniform
from pyprob_like.parallel import runner
from tests.models import g, narrow, train_small, unreliable
from tests.monte_carlo import SIGMAS

pytestmark = unreliable


class Counted:
    """A simulator whose `body` counts its runs."""

    def __init__(self, forward):
        self.runs, self._forward, self._rng = 0, forward, np.random.default_rng(0)

    def __call__(self):
        return self._forward(self.body)

    def body(self):
        self.runs += 1
        return self._rng

    def spent(self):
        runs, self.runs = self.runs, 0
        return runs


def box(body, high=10):
    a = pp.sample(Uniform(0, high), name="a")
    y = a + body().normal(0, 0.2)
    pp.tag(2 * a, "twice")
    pp.observe(Exact(y), name="y")
    return a + 1


def nested(body):
    """Its second prior depends on the first draw, and it has a third draw on one branch."""
    top = pp.sample(Uniform(1, 10), name="top")
    a = pp.sample(Uniform(0, top), name="a")
    pp.tag(top - a, "gap")
    if a > 5:
        pp.sample(Normal(0, 1), name="extra")
    pp.sample(Bernoulli(0.5), name="coin")
    pp.observe(Exact(a + body().normal(0, 0.2)), name="y")
    pp.tag(2 * a, "twice")


def network_of(forward, num_traces=3000, passes=15, **options):
    traces = pp.simulate(pp.Model(Counted(forward), reentrant=True, **options), num_traces, seed=0)
    return pp.train(traces, passes=passes, seed=0)


@pytest.fixture(scope="module")
def network():
    return network_of(box)


@pytest.fixture(scope="module")
def nested_network():
    return network_of(nested, passes=10)


def test_a_query_runs_the_body_once_and_then_never(network):
    model = Counted(box)
    first = pp.infer(model, {"y": 3}, network=network, seed=0)
    assert first.runs == model.spent() == 1
    posteriors = pp.infer(model, [{"y": 3}, {"y": 7}], network=network, seed=0)
    text = str(posteriors[0].summary())
    posteriors[0].plot()
    assert [posterior.runs for posterior in posteriors] == [model.spent()] * 2 == [0, 0]
    assert "Runs of the simulator: 0" in text
    assert "takes a run for each sample: twice, (return)" in text
    assert np.array_equal(first["a"], posteriors[0]["a"])
    assert (posteriors[1].mean("a"), posteriors[1].std("a")) == pytest.approx((7, 0.2), abs=0.06)


def test_what_follows_the_draws_is_run_when_it_is_read(network):
    model = Counted(box)
    posterior = pp.infer(pp.Model(model, reentrant=True), {"y": 3}, network=network, num_samples=300, seed=0)
    before = posterior["a"]
    assert (posterior.names, posterior.deferred) == (["a", "twice"], ["twice", "(return)"])
    with pytest.raises(pp.UnknownNameError, match="'twice'"):
        posterior["twine"]
    model.spent()
    few = posterior.resample(50, seed=0)
    assert np.array_equal(few["twice"], 2 * few["a"])
    assert 50 <= model.spent() <= 53
    assert posterior.summary()["twice"]["mean"] == pytest.approx(2 * before.mean())
    assert np.array_equal(posterior.results, before + 1)
    assert np.array_equal(posterior["a"], before)
    assert (posterior.runs, posterior.deferred, model.spent()) == (301, [], 300)


def test_exports_have_everything_if_that_is_quick(network, tmp_path):
    query = partial(pp.infer, Counted(box), {"y": 3}, network=network, num_samples=200, seed=0)
    assert "twice" in query().to_dataframe()
    assert "twice" in query().summary().to_dict()["variables"]
    assert pickle.loads(pickle.dumps(query()))["twice"].shape == (200,)
    query().save(tmp_path / "posterior.h5")
    assert pp.load(tmp_path / "posterior.h5").results.shape == (200,)


def test_a_slow_simulator_is_not_run_for_an_export(network, tmp_path):
    model = Counted(lambda body: box(lambda: (time.sleep(0.03), body())[1]))
    posterior = pp.infer(model, {"y": 3}, network=network, seed=0)
    with pytest.warns(pp.InferenceWarning, match="need 10,000 runs of the simulator: 'twice'"):
        posterior.save(tmp_path / "posterior.h5")
    assert model.spent() < 6
    few = pp.load(tmp_path / "posterior.h5").resample(5, seed=0)
    with pytest.raises(pp.ArgumentError, match=r"Only the simulator can compute 'twice'.*complete\(model"):
        few["twice"]
    assert np.array_equal(few.complete(model=model)["twice"], 2 * few["a"])


def test_a_network_from_stored_simulations_serves_the_simulator_too():
    a = np.random.default_rng(0).uniform(0, 10, 300)
    trained, model = pp.train(pp.Traces.from_arrays({"a": Uniform(0, 10)}, {"a": a}, {"y": a}), passes=1), Counted(box)
    posteriors = [pp.infer(model.__call__, {"y": 3}, network=trained, num_samples=100) for _ in range(2)]
    assert model.spent() == 1
    assert np.array_equal(posteriors[1]["twice"], 2 * posteriors[1]["a"])


@pytest.mark.filterwarnings("ignore:These traces are drawn as if")
def test_an_execution_that_gets_past_an_output_counts_as_a_run():
    def weighted(body):
        a = pp.sample(Uniform(0, 10), name="a")
        pp.observe(Exact(a + body().normal()), name="y")
        pp.factor(-a)

    posterior = pp.infer(
        pp.Model(Counted(weighted), reentrant=True), {"y": 3}, network=network_of(weighted, 200, 1), num_samples=300
    )
    assert posterior.runs == 301
    assert np.allclose(posterior.log_weights, -posterior["a"])


def test_a_copy_runs_nothing(network):
    model = Counted(box)
    posterior = pp.infer(model, {"y": 3}, network=network, num_samples=100, seed=0)
    copies = copy.copy(posterior), copy.deepcopy(posterior)
    assert model.spent() == 1
    assert all(np.array_equal(duplicate["twice"], 2 * posterior["a"]) for duplicate in copies)


def test_a_simulator_that_is_changed_after_its_first_use_is_run_again(network):
    def model():
        a = pp.sample(Uniform(0, 10), name="a")
        pp.observe(Normal(a, 0.2) if has_noise else Exact(a), name="y")

    has_noise = False
    assert pp.infer(model, {"y": 3}, network=network).approximate
    has_noise = True
    assert pp.infer(model, {"y": 3}, network=network, num_samples=1000, seed=0).reliable


def test_data_that_are_written_into_the_simulator(network):
    def written(body, name):
        a = pp.sample(Uniform(0, 10), name="a")
        pp.observe(Exact(a + body().normal(0, 0.2)), 7, name=name)

    model = Counted(partial(written, name="y"))
    posterior = pp.infer(model, network=network, seed=0)
    assert "y" not in posterior.names
    assert (posterior.runs, model.spent()) == (2, 3)  # The third is the one that times the simulator.
    assert posterior.mean("a") == pytest.approx(7, abs=0.06)
    with pytest.raises(pp.InferenceError, match="does not read 'w'"):
        pp.infer(Counted(lambda body: (box(body), pp.observe(Normal(0, 1), 2, name="w"))), {"y": 3}, network=network)


def test_a_returned_draw_costs_nothing():
    def returns_draw(body):
        a = pp.sample(Uniform(0, 10), name="a")
        pp.observe(Exact(a + body().normal()), name="y")
        return a

    posterior = network_of(returns_draw, 200, 1).infer({"y": 3}, num_samples=200)
    assert np.array_equal(posterior.results, posterior["a"])


@pytest.mark.parametrize("reentrant", [None, False])
def test_executions_stop_after_their_last_draw(nested_network, reentrant):
    counted = Counted(nested)
    query = partial(pp.infer, pp.Model(counted, reentrant=reentrant), network=nested_network, num_samples=300, seed=0)
    query({"y": 2})
    counted.spent()
    posterior = query({"y": 5})
    assert posterior.runs == counted.spent() == 0
    assert posterior.deferred == ["twice"]
    assert np.allclose(posterior["gap"], posterior["top"] - posterior["a"])
    assert np.array_equal(np.ma.getmaskarray(posterior["extra"]), posterior["a"] <= 5)
    assert posterior.mean("a") == pytest.approx(5, abs=0.15)
    assert np.array_equal(posterior["twice"], 2 * posterior["a"])


def test_a_loop_of_any_length_is_not_cut_short():
    def tosses(body):
        count = 0
        while pp.sample(Bernoulli(0.7), name="again"):
            count += 1
        pp.observe(Exact(count + body().normal(0, 0.5)), name="y")

    posterior = pp.infer(Counted(tosses), {"y": 6}, network=network_of(tosses, 100, 5), num_samples=200, seed=0)
    assert (np.ma.count(posterior["again"], axis=1) == posterior["again"].sum(axis=1) + 1).all()


def test_a_marked_rejection_loop_still_rejects():
    def constrained(body):
        a = pp.rejection(lambda: pp.sample(Normal(0, 1), name="a"), lambda a: a > 0)
        pp.observe(Exact(a + body().normal()), name="y")

    model = pp.Model(Counted(constrained), reentrant=True)
    assert pp.infer(model, {"y": 0}, network=network_of(constrained, 200, 1), num_samples=300, seed=0)["a"].min() > 0


def test_the_priors_are_those_of_the_simulator_as_it_is_now(network):
    settings = {"high": 10}
    model = Counted(lambda body: box(body, **settings))
    pp.infer(model, {"y": 9}, network=network, num_samples=200)
    settings["high"] = 4
    assert pp.infer(model, {"y": 3.9}, network=network, num_samples=200)["a"].max() <= 4
    with pytest.raises(pp.InferenceError, match="far tail"):
        pp.infer(model, {"y": 9}, network=network, num_samples=200)


def test_a_tolerance_that_was_added_after_training_gives_weights(network):
    def with_tolerance():
        a = pp.sample(Uniform(0, 10), name="a")
        pp.observe(Exact(a + pp.sample(Normal(0, 0.2), control=False), 0.1), name="y")

    assert not pp.infer(with_tolerance, {"y": 3}, network=network, num_samples=3000, seed=0).approximate


@pytest.mark.parametrize(("data", "message"), [({"y": [1, 2]}, r"has shape \(2,\)"), ({"Y": 1}, "Did you mean 'y'")])
def test_wrong_data_are_refused_after_one_run(network, data, message):
    model = Counted(box)
    with pytest.raises(pp.ObservationError, match=message):
        pp.infer(model, data, network=network)
    assert model.spent() <= 2


@pytest.mark.filterwarnings("ignore:.* executions failed", "ignore:The simulator could not complete")
def test_survival_counts_once():
    def fragile(body):
        p = pp.sample(Uniform(0, 1), name="p")
        rng = body()
        if rng.random() > p:
            raise RuntimeError("It broke.")
        pp.observe(Exact(rng.normal()), name="y")
        pp.tag(p, "copy")

    trained = network_of(fragile, 8000, 4, on_failure="discard")
    model = pp.Model(Counted(fragile), on_failure="discard", reentrant=True)
    posterior = pp.infer(model, {"y": 0}, network=trained, num_samples=3000, seed=0)
    assert posterior.mean("p") == pytest.approx(2 / 3, abs=0.03)
    assert posterior.mean("copy") == pytest.approx(posterior.mean("p"), abs=0.01)


def test_counts_that_no_run_matches_fall_back_to_the_network():
    def counts(body):
        rate = pp.sample(Uniform(5, 50), name="rate")
        pp.observe(Exact(body().poisson(rate, 15)), name="y")

    model, data = Counted(counts), np.random.default_rng(1).poisson(20, 15)
    posterior = pp.infer(model, {"y": data}, network=network_of(counts, passes=8), seed=0)
    exact = stats.gamma(data.sum() + 1, scale=1 / 15)
    assert posterior.approximate
    assert model.spent() == posterior.runs == 65
    assert (posterior.mean("rate"), posterior.std("rate")) == pytest.approx((exact.mean(), exact.std()), abs=0.5)


def test_counts_that_runs_do_match_keep_their_weights():
    def count():
        pp.observe(Exact(pp.sample(Poisson(pp.sample(Uniform(5, 50), name="rate")), control=False)), name="y")

    assert pp.infer(count, {"y": 20}, network=train_small(count, 2000), seed=0).method == "is"


def test_calibration_costs_a_run_for_each_data_set_or_none(network, nested_network):
    model = Counted(box)
    calibration = pp.calibrate(pp.Model(model, reentrant=True), network, seed=0)
    assert calibration.runs == 201
    assert model.spent() <= 204
    assert "201 runs of the simulator" in str(calibration)
    stored = pp.simulate(pp.Model(Counted(box), reentrant=True), 200, seed=1)
    without = pp.calibrate(stored, network, seed=0)
    assert without.runs == 0
    for check in (calibration.proposal["a"], without.proposal["a"]):
        assert check.coverage[0.8] == pytest.approx(0.8, abs=SIGMAS * 0.03)

    model = Counted(nested)
    stored = pp.simulate(pp.Model(model, reentrant=True), 30, seed=1)
    with pytest.raises(pp.InferenceError, match="The model is needed"):
        pp.calibrate(stored, nested_network)
    model.spent()
    assert "top" in pp.calibrate(model, nested_network, traces=stored, num_samples=50).proposal
    assert model.spent() == 1


def test_calibration_on_traces_that_were_learned_from_says_so():
    traces = pp.simulate(pp.Model(Counted(box), reentrant=True), 200, seed=0)
    network = pp.train(traces, passes=1)
    assert pp.calibrate(traces, network, num_samples=20).num_observations == 40
    with pytest.warns(pp.InferenceWarning, match="learned from 60 of the 100"):
        pp.calibrate(traces, network, num_observations=100, num_samples=20)


@pytest.mark.slow
def test_a_whole_study_by_default(tmp_path):
    """Only the sizes of the network and of its batches are not the defaults. They cannot cost a run."""
    model = Counted(box)
    traces = pp.simulate(model, 5000, seed=0)
    trained = pp.train(traces, seed=0, architecture=narrow(), optimizer=pp.Optimizer(512))
    posteriors = [pp.infer(model, {"y": y}, network=trained, seed=0) for y in np.linspace(1, 9, 10)]
    pp.calibrate(model, trained, seed=0)
    before_report = model.runs
    pp.report(posteriors, tmp_path / "report.html", network=trained)
    assert trained.runs == 5000
    assert model.runs - before_report < 600
    assert model.spent() <= 6000
    pp.report(posteriors, tmp_path / "report.html")
    assert model.spent() == 0


def test_too_few_samples_are_no_reason_to_fall_back(g_network):
    posterior = pp.infer(g, {"y": 1}, network=g_network, num_samples=100, seed=0)
    assert ([attempt.method for attempt in posterior.attempts], posterior.runs) == (["is"], 100)
    advised = int(posterior.diagnostics.verdict.partition("num_samples=")[2].split()[0])
    assert pp.infer(g, {"y": 1}, network=g_network, method="is", num_samples=advised, seed=0).reliable


@pytest.mark.slow
def test_an_expensive_fallback_is_announced(capsys, monkeypatch):
    def sharp():
        pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 0.001), name="y")
        time.sleep(0.003)

    monkeypatch.setattr(runner, "LONG_SECONDS", 0.5)
    pp.infer(sharp, {"y": 1}, num_samples=100, budget=1100, seed=0)
    assert "Weights were not enough" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:Only the first 1 of 2")
@pytest.mark.parametrize(("method", "after"), [("auto", 3000), ("smc", 3000), ("mh", 12_000)])
def test_an_interrupted_query_returns_what_it_has(method, after):
    runs = []

    def model():
        runs.append(None)
        if len(runs) == after:
            os.kill(os.getpid(), signal.SIGINT)
        return g()

    with pytest.warns(pp.InferenceWarning, match="was interrupted"):
        (posterior,) = pp.infer(model, [{"y": 2}] * 2, method=method, num_samples=50_000, chains=8, seed=0)
    assert len(runs) == after
    assert len(posterior) < after
    assert "interrupted" in str(posterior.summary())
    assert posterior.mean("mu") == pytest.approx(1, abs=SIGMAS * posterior.summary()["mu"]["mcse"])
