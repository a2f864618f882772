"""The verdict of a posterior with no likelihood: each check catches a posterior that is broken on purpose."""

import copy
import json
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Exact, Exponential, LogNormal, Normal, Poisson, Uniform
from pyprob_like.inference.checks import find_rank_fault, predictive_check, prior_conflicts
from pyprob_like.nn.detector import OutOfDistributionDetector
from tests.models import unreliable
from tests.monte_carlo import SIGMAS

pytestmark = unreliable
NOISE = np.random.default_rng(0)
UNITS = np.array([1, 1e3, 1e-3, 50, 1e5, 0.1, 7])


@pytest.fixture(autouse=True)
def _seeded_noise():
    reseed()


def reseed():
    NOISE.bit_generator.state = np.random.default_rng(0).bit_generator.state


def box(prior=None):
    a = pp.sample(prior or Uniform(0, 10), name="a")
    pp.observe(Exact(a + NOISE.normal(0, 0.2)), name="y")


def stored(function, size, passes=12, **options):
    reseed()
    return pp.train(pp.simulate(pp.Model(function, reentrant=True), size, seed=0), passes=passes, seed=0, **options)


@pytest.fixture(scope="module")
def network():
    return stored(box, 4000)


def failed(posterior):
    return [name for name, check in posterior.checks.items() if check.passed is False]


def runs_of_box(size, shift=lambda a: 0, noise=lambda a: 0.2):
    rng = np.random.default_rng(1)
    a = rng.uniform(0, 10, size)
    return pp.Traces.from_arrays({"a": Uniform(0, 10)}, {"a": a}, {"y": a + shift(a) + rng.normal(0, noise(a), size)})


def judged_on(network, traces):
    """The network, as if it had been trained for the simulator of these traces and had come out as it is."""
    network = copy.deepcopy(network)
    network.score_held_out(traces)
    return network


def test_a_good_posterior_passes_and_shows_no_accuracy_that_it_lacks(network, tmp_path):
    with pytest.warns(pp.InferenceWarning, match="approximate, and passed its checks"):
        posterior = pp.infer(box, {"y": 3}, network=network, seed=0)
    assert (posterior.passed_checks, posterior.reliable) == (True, False)
    assert list(posterior.checks) == ["contraction", "coverage", "local coverage", "data", "simulator"]
    assert all(check.passed for check in posterior.checks.values())
    assert network.checks["contraction"].figures["a"] == pytest.approx(1 - 0.04 / (100 / 2 / np.pi / np.e), abs=0.005)
    pp.report(posterior, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text().partition("<figure>")[0]
    for text in (str(posterior.summary()), repr(posterior), page):
        assert "passed its checks" in text
        assert "ESS" not in text
        assert "MCSE" not in text
    content = json.loads(json.dumps(posterior.summary().to_dict(), allow_nan=False))
    assert (content["passed_checks"], content["ess"], content["variables"]["a"]["mcse"]) == (True, None, None)
    assert content["checks"][-1]["name"] == "predictions"
    posterior.save(tmp_path / "posterior.h5")
    network.save(tmp_path / "network.h5")
    assert pp.load(tmp_path / "posterior.h5").checks == posterior.checks
    assert pp.infer(box, {"y": 3}, network=pp.load(tmp_path / "network.h5")).checks.items() <= posterior.checks.items()


def test_good_posteriors_are_seldom_flagged(network):
    data = [{"y": y} for y in runs_of_box(300)["y"]]
    assert np.mean([not posterior.passed_checks for posterior in network.infer(data, num_samples=10, seed=0)]) < 0.05


@pytest.mark.parametrize(("y", "end"), [(-4, "bottom"), (14, "top")])
def test_a_posterior_at_the_end_of_its_prior_is_flagged(network, y, end):
    size = 200
    near_end = abs(np.clip(y, 0, 10) - np.random.default_rng(0).exponential(0.002, size))
    (site,) = network.structure.draws
    traces = network.structure.traces_of({site: near_end}, size, "")
    (check,) = prior_conflicts(network.structure, traces, [])
    assert (check.passed, check.finding) == (False, f"the posterior of 'a' is at the very {end} of its prior")
    assert not prior_conflicts(network.structure, traces, ["a"])
    assert "prior" in failed(network.infer({"y": y}, seed=0))
    assert "prior" not in network.infer({"y": np.clip(y, 0, 10)}, seed=0).checks


def test_an_output_below_a_sharp_floor_is_an_outlier():
    rng = np.random.default_rng(0)
    simulated = np.column_stack([rng.exponential(1, 500) - 0.7, rng.normal(size=500)]).astype(np.float16)
    detector = OutOfDistributionDetector(simulated)
    assert detector.outlier(np.array([-0.72, 1]), False) is None
    outlier = detector.outlier(np.array([-1.0, 0]), False)
    assert (outlier.column, outlier.residual < 0) == (0, True)


def test_a_network_alone_takes_files_and_names_the_right_call(network, tmp_path):
    import pandas as pd

    (path := tmp_path / "data.csv").write_text("y\n3\n")
    assert network.mode(path, seed=0) == network.mode({"y": 3}, seed=0)
    assert network.log_prob({"a": [3]}, pd.read_csv(path)) == network.log_prob({"a": [3]}, {"y": 3})
    with pytest.raises(pp.ObservationError, match=r"a Series.* to_dict"):
        network.infer(pd.read_csv(path).iloc[0])
    with pytest.raises(pp.ArgumentError, match=r"use network\.infer"):
        pp.infer(network, {"y": 3})


def test_focus_shows_both_priors_if_stored_traces_have_another():
    a = stats.loguniform(1, 10).rvs(100, random_state=0)
    traces = pp.Traces.from_arrays({"a": stats.loguniform(1, 10)}, {"a": a}, {"y": a})
    with pytest.raises(pp.InferenceError, match=r"traces have scipy\.stats\.loguniform\(a=1, b=10,.* exactly that"):
        pp.focus(partial(box, stats.loguniform(1, 10.01)), {"y": 3}, 100, traces=traces, seed=0)


def test_fifty_simulations_have_taught_little():
    with pytest.warns(pp.InferenceWarning, match="has learned little.* several hundred"):
        posterior = pp.infer(box, {"y": 3}, network=stored(box, 50), seed=0)
    assert (posterior.passed_checks, posterior.checks["coverage"].passed) == (False, None)


def test_the_prior_is_calibrated_and_has_learned_little():
    network = pp.train(runs_of_box(1000, shift=np.negative), passes=3, seed=0)
    assert failed(network.infer({"y": 0.1}, seed=0)) == ["contraction"]


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ({"noise": lambda a: 0.32}, "too narrow"),
        ({"noise": lambda a: 0.12}, "too wide"),
        ({"shift": lambda a: 0.1}, "too high"),
    ],
)
def test_coverage_catches_a_wrong_spread_and_a_bias(network, changes, verdict):
    posterior = judged_on(network, runs_of_box(500, **changes)).infer({"y": 3}, seed=0)
    assert f"failed its check of coverage: on 500 held-out simulations, the posterior of 'a' is {verdict}" in (
        posterior.diagnostics.verdict
    )


def test_local_coverage_catches_what_cancels_on_average(network):
    broken = judged_on(network, runs_of_box(500, noise=lambda a: np.select([a < 2, a > 8], [0.4, 0.04], 0.2)))
    too_narrow, right, too_wide = broken.infer([{"y": 1.2}, {"y": 5.5}, {"y": 9.3}], seed=0)
    assert [failed(posterior) for posterior in (too_narrow, right, too_wide)] == [
        ["local coverage"],
        [],
        ["local coverage"],
    ]
    assert too_narrow.checks["local coverage"].finding.endswith("'a' is too narrow")


def test_ranks_are_uniform_for_discrete_draws_branches_and_loops():
    def model():
        count = pp.sample(Poisson(2), name="count")
        total = sum(pp.sample(Normal(0, 1), name="term") for _ in range(count))
        pp.observe(Exact(total + 3 * pp.sample(Bernoulli(0.3), name="jump") + NOISE.normal()), name="y")

    network = stored(model, 1000, passes=1, optimizer=pp.Optimizer(learning_rate=1e-9))
    assert {"count", "jump", "term[0]", "term[1]"} <= set(network.record.held_out.labels)
    assert [check.passed for check in network.checks.values()] == [False, True]
    with torch.no_grad():
        next(layers for site, layers in network.sites.items() if site.label == "jump").output_layer.bias[1] += 1.5
    network.score_held_out(pp.simulate(pp.Model(model, reentrant=True), 200, seed=1))
    assert "'jump' is too high" in network.checks["coverage"].finding


def summaries_of(a, b):
    return UNITS * (np.array([a, b, a + b, a - b, a * b, a * a, 2 * b - a]) + NOISE.normal(0, 0.03, 7))


def seven():
    a, b = pp.sample(Uniform(0, 2), name="a"), pp.sample(Uniform(0, 2), name="b")
    pp.observe(Exact(summaries_of(a, b)), name="summaries")


def test_the_summary_that_is_twenty_deviations_off_is_named():
    network, data = stored(seven, 1500), summaries_of(1.0, 0.8)
    good = pp.infer(seven, {"summaries": data}, network=network, seed=0)
    assert good.checks["data"].passed
    assert good.check_predictions(100).passed
    moved = [{"summaries": data + shift} for shift in np.diag(20 * 0.03 * UNITS)]
    for index in range(7):
        verdict = network.infer(moved[index], num_samples=200, seed=0).diagnostics.verdict
        assert f"'summaries[{index}]' is far too high" in verdict
    # The posterior moves towards the datum, and so 100 predictions flag it for only four seeds in five.
    posteriors = [network.infer(moved[6], num_samples=200, seed=seed) for seed in range(12)]
    checks = [posterior.check_predictions(100, model=seven) for posterior in posteriors]
    assert min(check.figures["summaries[6]"] for check in checks) >= 0.98
    assert sum(not check.passed for check in checks) >= 5
    for posterior, check in zip(posteriors, checks, strict=True):
        assert ("comes near 'summaries[6]'" in posterior.diagnostics.verdict) == (not check.passed)
    with_gap = network.infer({"summaries": [None, *data[1:]]}, seed=0)
    assert (with_gap.checks["local coverage"].passed, with_gap.checks["data"].passed) == (None, True)
    assert "local coverage was not checked" in with_gap.diagnostics.verdict


def dosed(dose):
    k = pp.sample(Normal(0, 1), name="k")
    pp.observe(Exact(k * (dose["mg"] if isinstance(dose, dict) else dose) + NOISE.normal(0, 0.2)), name="y")


def test_another_simulator_is_told_by_its_code_or_by_its_run(tmp_path):
    pp.simulate(pp.Model(partial(dosed, 1), reentrant=True), 2000, path=tmp_path / "runs", seed=0)
    network = pp.train(tmp_path / "runs", passes=10, seed=0)
    assert pp.infer(partial(dosed, 1), {"y": 2}, network=network, seed=0).checks["simulator"].passed
    for dose, reason in ((4, ""), (1.05, "its code or its constants"), ({"mg": 4}, "a run of it")):
        with pytest.warns(pp.InferenceWarning, match=f"not the simulator that was trained on, as {reason}"):
            assert failed(pp.infer(partial(dosed, dose), {"y": 2}, network=network, seed=0)) == ["simulator"]


def waits(size):
    rate = pp.sample(LogNormal(0, 1), name="rate")
    pp.observe(Exact(NOISE.exponential(1 / rate, size or NOISE.integers(50, 101))), name="waits")


@pytest.mark.parametrize("size", [100, None])
def test_far_more_data_than_in_training_are_refused(size):
    network = stored(partial(waits, size), 100, passes=1, architecture=pp.Architecture(sets="waits"))
    data = {"waits": NOISE.exponential(1 / 1.5, 5000)}
    for query in (network.infer, partial(pp.infer, partial(waits, 5000), network=network)):
        with pytest.raises(pp.ObservationError, match=r"has shape \(5000,\). In training the simulator emitted"):
            query(data)


@pytest.mark.parametrize(
    ("prior", "reason"),
    [
        (Uniform(0, 20), r"Uniform\(low=0, high=20\), .* Uniform\(low=0, high=10\).* values that training never had"),
        (Exponential(1), r"Exponential\(rate=1\), .* values that training never had"),
        (Uniform(5, 10), "far tail"),
        (Uniform(3, 3.0001), "would be effective"),
    ],
)
def test_a_prior_that_cannot_be_reweighted_is_refused(network, prior, reason):
    with pytest.raises(pp.InferenceError, match=f"The prior of 'a' is .*{reason}"):
        pp.infer(partial(box, prior), {"y": 3}, network=network, seed=0)


@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        (Uniform(0, 5), stats.norm(3, 0.2)),
        (Uniform(3, 4), stats.halfnorm(3, 0.2)),
        (Normal(3.3, 0.2), stats.norm(3.15, 0.02**0.5)),
    ],
)
def test_a_narrower_prior_is_reweighted(network, prior, exact):
    posterior = pp.infer(partial(box, prior), {"y": 3}, network=network, seed=0)
    assert posterior.mean("a") == pytest.approx(exact.mean(), abs=0.2 * exact.std())
    assert posterior.std("a") == pytest.approx(exact.std(), rel=0.15)
    assert (len(posterior), np.ptp(posterior.weights), posterior.passed_checks) == (10_000, 0, True)
    assert "reweighted for new priors" in posterior.diagnostics.verdict
    assert posterior.predict(20, seed=0)["y"].shape == (20,)


def nested(scale):
    top = pp.sample(Normal(0, 1), name="top")
    pp.observe(Exact(pp.sample(Normal(top, scale), name="a") + NOISE.normal()), name="y")


def test_changed_priors_that_depend_on_draws_are_refused(network):
    with pytest.raises(pp.InferenceError, match=r"scale=0.5\), .* Normal\(loc=\.\.\., scale=1\)"):
        pp.infer(partial(nested, 0.5), {"y": 1}, network=stored(partial(nested, 1), 200, passes=1))

    def moving():
        box(Uniform(0, 5 + pp.sample(Uniform(0, 1), name="noise", control=False)))

    with pytest.raises(pp.InferenceError, match="constant priors"):
        pp.infer(moving, {"y": 3}, network=network)


def test_a_prior_that_changes_in_a_loop_or_on_one_branch_is_noticed():
    means = {"loop": [0, 1], True: 0, False: 0}

    def loop():
        pp.observe(
            Exact(sum(pp.sample(Normal(mean, 1), name="x") for mean in means["loop"]) + NOISE.normal()), name="y"
        )

    def branches():
        branch = bool(pp.sample(Bernoulli(0.5), name="branch"))
        value = pp.sample(Normal(means[branch], 1), name=f"on {branch}")
        pp.observe(Exact(value + pp.sample(Normal(0, 1), name="last")), name="y")

    network = stored(loop, 200, passes=1)
    means["loop"] = [2, 3]
    with pytest.raises(pp.InferenceError, match=r"is Normal\(loc=\[2, 3\], scale=1\), .* Normal\(loc=\[0, 1\]"):
        pp.infer(loop, {"y": 1}, network=network)
    query = partial(pp.infer, branches, {"y": 1}, network=stored(branches, 200, passes=1), num_samples=200, seed=0)
    query()
    for branch in (True, False):
        means |= {branch: 3, not branch: 0}
        with pytest.raises(pp.InferenceError, match=f"The prior of 'on {branch}'"):
            query()


def test_the_fingerprint_covers_keyword_defaults():
    assert pp.Model(lambda *, scale=1: scale).fingerprint() != pp.Model(lambda *, scale=5: scale).fingerprint()


def sum_of_three():
    pair, last = pp.sample(Normal([0, 0], 1), name="pair"), pp.sample(Normal(0, 1), name="last")
    pp.observe(Exact(pair.sum() + last + NOISE.normal()), name="y")


def test_a_parameter_can_be_fixed_after_training():
    network = stored(sum_of_three, 4000, passes=8)
    for query in (network.infer, partial(pp.infer, sum_of_three, network=network)):
        posterior = query({"y": 2, "last": -1}, seed=0)
        assert posterior.mean("pair") == pytest.approx([1, 1], abs=0.15)
        assert posterior.std("pair") == pytest.approx([(2 / 3) ** 0.5] * 2, rel=0.15)
        assert posterior.mean("last") == -1
    assert posterior.predict(300, seed=0)["y"].mean() == pytest.approx(1, abs=0.3 + SIGMAS * (5 / 3 / 300) ** 0.5)
    partly, free = network.infer([{"y": 2, "pair": [None, -1]}, {"y": 2}], seed=0)
    assert [*partly.mean("pair"), partly.mean("last"), free.mean("last")] == pytest.approx([1, -1, 1, 0.5], abs=0.15)
    with pytest.raises(pp.ObservationError, match=r"'pair' has shape \(3,\)"):
        network.infer({"y": 2, "pair": [1, 2, 3]})


def test_a_fixed_value_that_the_network_cannot_answer_for_is_refused(network):
    with pytest.raises(pp.ObservationError, match="outside the prior"):
        network.infer({"y": 3, "a": 11})
    with pytest.raises(pp.InferenceError, match="data speak against the given 'a'"):
        network.infer({"y": 3, "a": 8})


def test_contraction_from_twenty_data_sets_is_a_share():
    def model():
        pp.observe(Normal(np.log(pp.sample(LogNormal(0, 2), name="a")), 10), name="y")

    for seed in range(8):
        calibration = pp.calibrate(pp.Model(model, vectorized=True), num_observations=20, num_samples=200, seed=seed)
        assert 0 <= calibration.weighted["a"].contraction <= 1


def test_the_false_alarms_of_the_tests_are_as_stated():
    rng = np.random.default_rng(0)
    for size in (20, 500):
        alarms = sum(find_rank_fault(rng.random((size, 1)), 0.01) is not None for _ in range(2000))
        assert alarms < 20 + SIGMAS * 20**0.5
    draws = rng.normal(size=(251, 2000))
    checks = [predictive_check({"y": column[1:]}, {"y": column[0]}) for column in draws.T]
    assert sum(not check.passed for check in checks) <= 2


@given(st.integers(0, 2**32 - 1), st.integers(0, 60))
def test_absent_ranks_change_no_verdict(seed, num_absent):
    rng = np.random.default_rng(seed)
    ranks = rng.beta(*rng.uniform(0.5, 2, 2), size=(40, 1))
    with_absent = rng.permutation(np.vstack([ranks, np.full((num_absent, 1), np.nan)]))
    assert find_rank_fault(with_absent, 0.01) == find_rank_fault(ranks, 0.01)
