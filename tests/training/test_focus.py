"""Rounds of simulations near one observation, against exact posteriors."""

import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from scipy import stats

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, DiscreteUniform, Exact, Normal, Uniform
from pyprob_like.inference import Target
from pyprob_like.nn.training_record import Focus
from pyprob_like.parallel import Runner
from pyprob_like.training.truncation import Candidates, TruncatedPrior
from tests.models import unreliable
from tests.monte_carlo import SIGMAS, assert_moments

pytestmark = unreliable
#: For tests of the mechanics, which need no good network.
QUICK = {"seed": 0, "rounds": 2, "architecture": pp.Architecture(hidden=8, summary=8), "optimizer": pp.Optimizer(256)}


def noise(scale):
    return pp.sample(Normal(0, scale), name="noise", control=False)


def mirrored():
    """Given y = 20, the modes are at ±20, with masses 3 to 1. The count is 7."""
    a, count = pp.sample(Normal(400 * np.log(3) / 40, 20), name="a"), pp.sample(DiscreteUniform(0, 9), name="count")
    pp.observe(Exact(abs(a) + noise(0.3)), name="y")
    pp.observe(Exact(count + noise(0.1)), name="z")


def wide():
    pp.observe(Normal(pp.sample(Uniform(0, 100), name="a"), 1), name="y")


def branching():
    """Given y = 12, `high` has the odds 1/20 to 1/40."""
    top = 40 if pp.sample(Bernoulli(0.5), name="high") else 20
    pp.observe(Normal(pp.sample(Uniform(0, top), name="a"), 0.3), name="y")


@pytest.fixture(scope="module")
def focused():
    return pp.focus(wide, {"y": 30}, 400, **QUICK)


def assert_same(network, other):
    assert np.array_equal(*(n.log_prob({"a": [29, 30, 31]}, {"y": 30}) for n in (network, other)))


@pytest.mark.slow
def test_it_keeps_both_modes_in_proportion_and_a_discrete_draw():
    data = {"y": 20, "z": 7}
    network = pp.focus(pp.Model(mirrored, vectorized=True), data, 2000, rounds=3, seed=0, optimizer=pp.Optimizer(256))
    posterior = network.infer(data, seed=0)
    assert (network.runs, network.finished, posterior.checks["focus"].passed) == (2000, True, True)
    # Some 70 of the simulations are near enough to the data to tell the modes' masses.
    assert np.mean(posterior["a"] > 0) == pytest.approx(0.75, abs=SIGMAS * (0.75 * 0.25 / 70) ** 0.5)
    assert np.median(np.abs(np.abs(posterior["a"]) - 20)) == pytest.approx(0.3 * 0.674, rel=0.35)
    assert np.mean(posterior["count"] == 7) > 0.97


@pytest.mark.slow
def test_it_helps_a_weighted_query_with_branches():
    network = pp.focus(branching, {"y": 12}, 800, rounds=2, seed=0)
    posterior = pp.infer(branching, {"y": 12}, network=network, num_samples=4000, seed=0)
    assert posterior.ess > 0.5 * len(posterior)
    assert_moments(posterior, "high", 1 / 3, (2 / 9) ** 0.5)
    alone = pp.infer(branching, {"y": 12}, network=network, method="proposal", num_samples=4000, seed=0)
    assert alone.mean("high") == pytest.approx(1 / 3, abs=0.12)


@pytest.mark.parametrize("log_threshold", [-1.0, 0.5])
def test_the_truncated_prior_is_drawn_exactly(focused, log_threshold):
    target, grid = Target(wide, {"y": 30}), np.linspace(0.005, 99.995, 10_000)
    cumulative = np.minimum(0.01, np.exp(focused.log_prob({"a": grid}, {"y": 30}) - log_threshold)).cumsum()
    prior = TruncatedPrior(focused, target.observations, log_threshold)
    candidates = Candidates(target, Runner(target.model, 1), focused.structure, target.observations)
    draws = prior.draw(candidates, 4000, np.random.SeedSequence(0))["a"]
    assert stats.kstest(draws, partial(np.interp, xp=grid, fp=cumulative / cumulative[-1])).pvalue > 1e-4
    from_prior = candidates.draw(None, np.random.SeedSequence(1))
    assert prior.share_left_out(from_prior) == pytest.approx(1 - cumulative[-1] / 100, abs=SIGMAS * 0.5 / 20_000**0.5)


def test_a_round_that_left_out_part_of_the_posterior_fails_the_check():
    assert [Focus({}, share).check.passed for share in (0.002, 0.2)] == [True, False]


def test_it_refuses_other_data_and_other_uses(focused, tmp_path):
    focused.save(tmp_path / "focused.h5")
    network, other = pp.load(tmp_path / "focused.h5"), {"y": 31}
    assert network.focused_on == {"y": 30}
    assert network.infer({"y": 30.000001}).checks["focus"].passed
    for use in (
        partial(network.infer, [{"y": 30}, other]),
        partial(network.infer, {"y": None}),
        partial(network.log_prob, {"a": [30]}, other),
        partial(pp.infer, wide, other, network=network),
        partial(pp.infer, wide, [{"y": 30}, other], network=network, num_samples=100, method="is"),
        partial(pp.infer, wide, other, network=network, method="mh"),
        partial(pp.calibrate, wide, network),
        partial(pp.focus, wide, other, network=network),
    ):
        with pytest.raises(pp.ObservationError, match=r"focused on other data, in which 'y' is 30"):
            use()
    with pytest.raises(pp.ArgumentError, match="Only focus can train it further"):
        pp.train(wide, network=network)
    with pytest.raises(pp.ObservationError, match="cannot fix 'a'"):
        network.infer({"y": 30, "a": 30})


@pytest.mark.slow
def test_workers_an_executor_and_a_checkpoint_give_the_same_network(focused, tmp_path):
    assert_same(focused, pp.focus(wide, {"y": 30}, 400, workers=2, **QUICK))
    with ThreadPoolExecutor(2) as executor:
        checkpoint = pp.Checkpoint(tmp_path / "focus.h5", stop_after=1)
        first = pp.focus(wide, {"y": 30}, 400, checkpoint=checkpoint, executor=executor, **QUICK)
        assert (first.finished, first.runs) == (False, 200)
        assert_same(focused, pp.focus(wide, {"y": 30}, 400, checkpoint=checkpoint, executor=executor, **QUICK))
    assert_same(focused, pp.focus(wide, {"y": 30}, 400, checkpoint=checkpoint, **QUICK))
    with pytest.raises(pp.ArgumentError, match="another run: the data"):
        pp.focus(wide, {"y": 31}, 400, checkpoint=checkpoint, **QUICK)


class Stopping:
    """`wide`, which keeps the parameters of its runs, and calls `stop` in one of them."""

    def __init__(self, at=0, stop=None):
        self.runs, self._stops = [], {at: stop}

    def __call__(self):
        a = pp.sample(Uniform(0, 100), name="a")
        self.runs.append(a)
        self._stops.get(len(self.runs), int)()
        pp.observe(Normal(a, 1), name="y")

    def model(self):
        return pp.Model(self, reentrant=True, limits=pp.Limits(batch=25))


def press_ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


@pytest.mark.parametrize("has_checkpoint", [False, True])
def test_ctrl_c_loses_no_finished_batch(tmp_path, has_checkpoint):
    simulator, options = (
        Stopping(310, press_ctrl_c),
        QUICK | {"checkpoint": tmp_path / "c.h5" if has_checkpoint else None},
    )
    with pytest.warns(pp.InferenceWarning, match="interrupted after 300 of 400 runs"):
        network = pp.focus(simulator.model(), {"y": 30}, 400, **options)
    assert (network.finished, network.runs) == (False, 200 if has_checkpoint else 300)
    if has_checkpoint:
        assert pp.focus(simulator.model(), {"y": 30}, 400, **options).runs == 400
        assert len(simulator.runs) < 400 + 40


def test_an_error_of_the_simulator_comes_with_the_network_so_far():
    with pytest.raises(pp.SimulatorError, match="ZeroDivisionError") as raised:
        pp.focus(Stopping(310, lambda: 1 / 0).model(), {"y": 30}, 400, **QUICK)
    assert (raised.value.network.finished, raised.value.network.runs) == (False, 300)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The network never did better")
def test_earlier_traces_or_a_network_take_the_place_of_the_first_round():
    earlier = pp.simulate(Stopping().model(), 400, seed=1)
    for start in ({"traces": earlier}, {"network": pp.train(earlier, passes=20, seed=0)}):
        simulator = Stopping()
        assert pp.focus(simulator.model(), {"y": 30}, 100, seed=0, **start).runs == 500
        assert len(simulator.runs) <= 103
        # Under the prior this median is 25, with a standard error of 2.5.
        assert np.median(np.abs(np.array(simulator.runs) - 30)) < 25 - 3 * 2.5


def shifted(shift, high=100):
    pp.observe(Normal(pp.sample(Uniform(0, high), name="a") + shift, 1), name="y")


def test_earlier_traces_of_another_simulator_are_not_vouched_for():
    again = partial(pp.focus, observations={"y": 30}, num_traces=20, **QUICK | {"rounds": 1})
    earlier = pp.simulate(partial(shifted, 0), 100, seed=0)
    with pytest.raises(pp.InferenceError, match=r"high=200\), .*high=100"):
        again(partial(shifted, 0, 200), traces=earlier)
    with pytest.warns(pp.InferenceWarning, match="code or constants have changed"):
        network = again(model := partial(shifted, 3), traces=earlier)
    check = pp.infer(model, {"y": 30}, network=network, method="proposal").checks["simulator"]
    assert check.passed is False
    assert check.advice.startswith("Focus again")


def test_data_that_are_written_into_the_simulator():
    def written():
        pp.observe(Normal(pp.sample(Uniform(0, 100), name="a"), 1), 30.0, name="y")

    network = pp.focus(written, {}, 100, **QUICK)
    assert network.focused_on == {"y": 30}
    assert_moments(pp.infer(written, network=network, seed=0), "a", 30, 1)


@pytest.mark.slow
def test_a_remote_simulator():
    with pp.RemoteModel.launch([sys.executable, "-m", "pyprob_like", "serve", f"{__file__}:wide"]) as model:
        network = pp.focus(model, {"y": 30}, 400, **QUICK)
        assert_moments(pp.infer(model, {"y": 30}, network=network, num_samples=1000, seed=0), "a", 30, 1)


@pytest.mark.parametrize(("data", "message"), [({"x": 1}, "'x'"), ({"y": [1, 2]}, r"shape \(2,\)"), ({}, "needs data")])
def test_wrong_data_are_refused_before_the_runs_are_spent(data, message):
    simulator = Stopping()
    with pytest.raises(pp.ObservationError, match=message):
        pp.focus(simulator.model(), data, 4000)
    assert len(simulator.runs) < 50


def test_draws_that_cannot_be_chosen_beforehand_are_refused():
    def endless():
        total = 0
        while pp.sample(Bernoulli(0.8), name="more"):
            total += 1
        pp.observe(Normal(total, 1), name="y")

    def hidden():
        pp.observe(Normal(pp.sample(Normal(rng.normal(), 1), name="a"), 1), name="y")

    rng = np.random.default_rng(0)
    for function, message in ((endless, "not known until it ends"), (hidden, "not the one under which")):
        with pytest.raises(pp.InferenceError, match=message) as raised:
            pp.focus(pp.Model(function, reentrant=True), {"y": 2}, 200, **QUICK)
        assert raised.value.network.runs == 100
