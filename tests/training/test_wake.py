"""Reweighted wake-wake for a network."""

import os
import signal
import warnings
from functools import partial
from itertools import count

import numpy as np
import pytest
import torch
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import pyprob_like as pp
from pyprob_like.distributions import Exact, Normal, Uniform
from pyprob_like.nn.scoring import ConditioningData, log_ratios
from pyprob_like.traces import Observations
from pyprob_like.training.wake_phase import WakePhase
from simulators.dosing import dosing
from tests import exact
from tests.models import g, g_with_global, scrambled, unreliable, vectorized
from tests.monte_carlo import SIGMAS, assert_evidence, assert_moments
from tests.training.test_checkpoints import assert_same

SMALL = {"steps": 6, "seed": 0, "wake": pp.Wake(2, 16, 16)}
DATA = [{"y": y} for y in np.linspace(2, 4, 10)]
#: For runs that are too short to do any good.
short = pytest.mark.filterwarnings("ignore:Refining took the median")


def median_share(model, network, observations):
    posteriors = pp.infer(model, observations, network=network, method="is", num_samples=300, seed=0)
    return np.median([posterior.ess for posterior in posteriors]) / 300


def check_refining(model, network, **options):
    """On the patients of the dosing example."""
    refined = pp.refine(model, network, dosing.patients(100), seed=0, **options)
    fresh, ordinary = dosing.patients(15, seed=1), pp.simulate(dosing.model, 15, seed=2)["level"]
    assert median_share(model, refined, fresh) > 3 * median_share(model, network, fresh)
    ordinary = [{"level": levels} for levels in ordinary]
    assert median_share(model, refined, ordinary) > 0.8 * median_share(model, network, ordinary)
    assert refined.refinement.ess_share_after > 3 * refined.refinement.ess_share_before

    posterior = pp.infer(model, fresh[0], network=refined, method="is", num_samples=3000, seed=0)
    moments, log_evidence = exact.dosing(fresh[0]["level"])
    for name, (mean, std) in moments.items():
        assert_moments(posterior, name, mean, std)
    assert_evidence(posterior, log_evidence)


@unreliable
def test_a_shifted_population(trained):
    model = vectorized(dosing.model)
    check_refining(model, trained(model, 20_000), steps=120)


def test_the_gradient_for_the_network_is_the_analytic_one():
    """Its proposal is N(m, s²), and -E[log q] over the posterior N(1, 1/2) has the gradient below for (m, log s)."""
    network, size = scrambled(g, 0, components=1), 1024
    (layers,), m, s = network.sites.values(), -0.3, 1.3
    layers.output_layer.bias.data[1:] = torch.tensor([m, np.log(s)])
    estimates = []
    for seed in range(12):
        traces, weights, data = WakePhase(Observations({"y": 2}), network, True)(
            pp.Model(g), size, np.random.default_rng(seed)
        ).examples
        loss = (
            log_ratios(network, traces, data=ConditioningData([data], np.zeros(len(traces), int)))
            @ torch.tensor(weights).float()
        )
        estimates.append(torch.autograd.grad(loss, layers.table.rows.values)[0][0, -2:].numpy())
    error = np.std(estimates, axis=0) / len(estimates) ** 0.5
    assert (error < 0.03).all()
    assert (
        np.abs(np.mean(estimates, axis=0) - [(m - 1) / s**2, 1 - (0.5 + (1 - m) ** 2) / s**2]) < SIGMAS * error
    ).all()


def test_real_data_are_read_as_inference_reads_them():
    """With gaps, and in numbers that differ."""

    def model():
        mu = pp.sample(Normal(0, 1), name="mu")
        for _ in range(1 + 2 * (pp.sample(Uniform(0, 1), control=False) < 0.5)):
            pp.observe(Normal(mu + pp.sample(Normal(0, 1), name="x"), 1), name="y")

    network = scrambled(model, 0.1)
    jobs = (WakePhase(Observations({"y": y}), network, True) for y in ([0.5], [1, None, 2]))
    parts, _, data = zip(*(job(pp.Model(model), 16, np.random.default_rng(0)).examples for job in jobs), strict=True)
    both = log_ratios(
        network, pp.Traces.concatenate(parts), data=ConditioningData(data, np.repeat([0, 1], list(map(len, parts))))
    )
    alone = [
        log_ratios(network, part, data=ConditioningData([seen], np.zeros(len(part), int)))
        for part, seen in zip(parts, data, strict=True)
    ]
    assert torch.allclose(both, torch.cat(alone), atol=1e-5)
    assert not torch.allclose(alone[1], log_ratios(network, parts[1]), atol=1e-3), "the gap was filled"


@short
def test_instalments_workers_and_logs_give_the_same_network_and_leave_the_first_alone(g_network, tmp_path):
    before = [parameter.clone() for parameter in g_network.parameters()]
    refine = partial(pp.refine, g, g_network, DATA, **SMALL)
    straight, checkpoint = refine(), pp.Checkpoint(tmp_path / "state.h5", stop_after=4)
    assert not refine(checkpoint=checkpoint).finished
    assert not pp.load(checkpoint.path).finished
    for other in (refine(checkpoint=checkpoint), refine(workers=2), refine(log_dir=tmp_path)):
        assert_same(other, straight)
        assert other.refinement == straight.refinement
    assert all(map(torch.equal, before, g_network.parameters()))
    assert not all(map(torch.equal, before, straight.parameters()))
    logged = EventAccumulator(str(tmp_path)).Reload().Scalars("ess/median_share")
    assert (logged[-1].step, logged[-1].value) == (6, pytest.approx(straight.refinement.ess_share_after))
    with pytest.raises(pp.ArgumentError, match="the digest of the observations was"):
        pp.refine(g, g_network, DATA[1:], **SMALL, checkpoint=checkpoint)


@short
def test_the_report_is_right_and_is_saved(g_network, tmp_path):
    refined = pp.refine(g, g_network, DATA, held_out=[{"y": 0}, {"y": 2}], **SMALL)
    refined.save(tmp_path / "refined.h5")
    report = pp.load(tmp_path / "refined.h5").refinement
    assert (report, report.num_observations, report.held_out, report.skipped) == (refined.refinement, 10, 2, 0)
    exact_mean = stats.norm(0, 2**0.5).logpdf([0, 2]).mean()
    assert [report.log_evidence_before, report.log_evidence_after] == pytest.approx([exact_mean] * 2, abs=0.06)
    assert f"{report.ess_share_after:.1%}" in str(report)


def bounded():
    pp.observe(Uniform((x := pp.sample(Uniform(0, 1), name="x")) - 1, x + 1), name="y")


@short
def test_observations_with_no_weight_are_skipped_and_counted():
    with pytest.warns(pp.InferenceWarning, match=r"skipped 6 times of 12.*observations\[1\].*its value 40"):
        refined = pp.refine(bounded, None, [{"y": 0.5}, {"y": 40}], **SMALL)
    assert refined.refinement.skipped == 6
    assert np.isfinite(refined.refinement.log_evidence_after)


@short
def test_shared_state_is_noticed():
    with pytest.warns(pp.InferenceWarning, match="shares state"):
        refined = pp.refine(g_with_global, scrambled(pp.Model(g_with_global, reentrant=False), 0), [{"y": 2}], **SMALL)
    assert refined.refinement.log_evidence_after == pytest.approx(stats.norm(0, 2**0.5).logpdf(2), abs=0.25)


@short
@pytest.mark.parametrize("calls", [750, 1300], ids=["in a step", "in the last judging"])
def test_ctrl_c_keeps_the_network_and_the_same_call_goes_on(g_network, tmp_path, calls):
    counter = count()

    def model():
        if next(counter) == calls:
            os.kill(os.getpid(), signal.SIGINT)
        return g()

    refine = partial(pp.refine, pp.Model(model, reentrant=True), g_network, DATA, **SMALL | {"steps": 10})
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        cut = refine(checkpoint=tmp_path / "state.h5")
    assert np.isnan(cut.refinement.ess_share_after)
    assert cut.finished == (calls == 1300)
    resumed, straight = refine(checkpoint=tmp_path / "state.h5"), refine()
    assert_same(resumed, straight)
    assert resumed.refinement == straight.refinement


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"observations": {"y": 1}}, pp.ArgumentError, "observations must be a list"),
        ({"observations": [{"y": 1}, {"y": np.nan}]}, pp.ObservationError, r"observations\[1\]: .* has nan"),
        ({"observations": [{"yy": 1}]}, pp.ObservationError, "Did you mean 'y'"),
        ({"observations": [{"y": [1, 2]}]}, pp.InferenceError, "Nothing can be learned.*has shape"),
        ({"network": "network.h5"}, pp.ArgumentError, "network must be a Network"),
        ({"sleep_share": 2}, pp.ArgumentError, "sleep_share must lie"),
        ({"model": pp.Model(g, limits=pp.Limits(batch=4))}, pp.ArgumentError, "must fit in one batch"),
        ({"held_out": 1}, pp.ArgumentError, "held_out is a share"),
        (
            {"model": lambda: pp.observe(Exact(pp.sample(Normal(0, 1))), name="y")},
            pp.InferenceError,
            "needs importance weights",
        ),
    ],
)
def test_bad_arguments(g_network, change, error, message):
    with pytest.raises(error, match=message):
        pp.refine(**{"model": g, "network": g_network, "observations": DATA} | SMALL | change)
