import itertools
import math

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Normal
from pyprob_like.nn.scoring import log_ratios
from tests.models import G_LOG_EVIDENCE, g, train_small, unreliable
from tests.monte_carlo import SIGMAS, assert_evidence, assert_moments


def share(network, simulator=g):
    posterior = pp.infer(simulator, {"y": 2}, network=network, num_samples=4000, seed=0)
    assert_moments(posterior, "mu", 1, 0.5**0.5)
    assert_evidence(posterior, G_LOG_EVIDENCE)
    return posterior.ess / 4000


def g_until(call, action):
    """G, which does something else in one call."""
    calls = itertools.count()

    def simulator():
        return action() if next(calls) == call else g()

    return pp.Model(simulator, reentrant=True)


def test_the_loss_reaches_minus_the_mutual_information(g_network):
    losses = log_ratios(g_network, pp.simulate(g, 20_000, seed=9)).detach().double().numpy()
    assert losses.mean() == pytest.approx(-0.5 * math.log(2), abs=SIGMAS * losses.std() / 20_000**0.5 + 0.005)


@pytest.mark.parametrize("call", [1000, 5000], ids=["among the first traces", "later"])
@pytest.mark.parametrize("output", [1e12, 1e308])
def test_one_huge_output_does_no_harm(call, output):
    def outlier():
        pp.sample(Normal(0, 1), name="mu")
        pp.observe(Normal(output, 1), name="y")

    network = train_small(g_until(call, outlier), 8000)
    assert all(parameter.isfinite().all() for parameter in network.parameters())
    assert share(network) > 0.75


def test_the_best_network_is_kept_when_training_goes_wrong():
    calls = itertools.count()

    def drifting():
        mu = pp.sample(Normal(0, 1), name="mu")
        pp.observe(Normal(mu if next(calls) < 12_000 else -mu, 1), name="y")

    network = pp.train(pp.Model(drifting, reentrant=True), 20_000, passes=1, seed=0)
    losses = [row["validation_loss"] for row in network.history]
    assert losses[-1] > 0 > min(losses)
    assert share(network) > 0.6


def test_ctrl_c_keeps_what_was_learned():
    def interrupt():
        raise KeyboardInterrupt

    with pytest.warns(pp.InferenceWarning, match="interrupted after"):
        network = pp.train(g_until(15_000, interrupt), 100_000, seed=0)
    assert 10_000 < network.history[-1]["traces"] < 15_000
    assert share(network) > 0.6


def test_a_late_failure_keeps_what_was_learned():
    with pytest.raises(pp.SimulatorError, match="ZeroDivisionError") as error:
        pp.train(g_until(15_000, lambda: 1 / 0), 100_000, seed=0)
    assert share(error.value.network) > 0.6


def test_a_site_that_first_appears_late_gets_a_proposal():
    calls = itertools.count()

    def growing():
        if next(calls) > 4000:
            pp.sample(Bernoulli(0.5), name="late")
        return g()

    network = train_small(pp.Model(growing, reentrant=True), 10_000)
    late = next(layers for site, layers in network.sites.items() if site.name == "late")
    assert late.output_layer.weight.any()


def test_training_on_traces_in_memory():
    assert share(train_small(pp.simulate(g, 3000, seed=0), 9000)) > 0.7
    with pytest.raises(pp.ArgumentError, match="a posterior's"):
        pp.train(pp.infer(g, {"y": 0}, seed=0).traces)


def test_tensorboard_logs_and_the_progress_bar(tmp_path, capsys):
    network = pp.train(g, 1000, seed=0, log_dir=tmp_path, progress=True, device=torch.device("cpu"))
    logged = EventAccumulator(str(tmp_path)).Reload().Scalars("loss/validation")
    assert [event.value for event in logged] == pytest.approx([row["validation_loss"] for row in network.history])
    assert logged[-1].step == 1000
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "1000/1000" in printed.err


@unreliable
@pytest.mark.parametrize("num_traces", [1, 17])
def test_any_number_of_traces_gives_a_usable_network(num_traces):
    assert share(pp.train(g, num_traces, seed=0)) > 0


def test_the_caller_s_torch_settings_do_not_matter():
    torch.set_default_dtype(torch.float64)
    try:
        with torch.no_grad():
            assert share(train_small(g, 3000)) > 0.7
    finally:
        torch.set_default_dtype(torch.float32)


def test_a_simulator_with_nothing_to_learn_or_to_learn_from():
    with pytest.raises(pp.InferenceError, match="no controlled draw"):
        pp.train(lambda: pp.observe(Normal(0, 1), name="y"), 100)
    with pytest.raises(pp.InferenceError, match="ruled out by a factor"):
        pp.train(lambda: pp.factor(-np.inf), 100)
    with pytest.warns(pp.InferenceWarning, match="never called observe"):
        pp.train(lambda: pp.sample(Normal(0, 1)), 100)
