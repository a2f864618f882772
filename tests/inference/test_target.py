"""The verbs of a target, against exact answers."""

import pickle
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pyprob_like as pp
from pyprob_like import distributions as d
from tests import exact
from tests.inference.test_every_method import WALK, short_walk
from tests.models import G_LOG_EVIDENCE, broken_above_half, g, g_with_global, scrambled
from tests.monte_carlo import SIGMAS

KINDS = {
    "interleaved": {},
    "small batches": {"limits": pp.Limits(batch=3)},
    "one at a time": {"reentrant": False},
    "vectorized": {"vectorized": True},
}
every_kind = pytest.mark.parametrize("options", KINDS.values(), ids=KINDS)


def assert_mean_weight(traces, log_expected):
    ratios = np.exp(traces.log_weights - log_expected)
    assert ratios.mean() == pytest.approx(1, abs=SIGMAS * ratios.std() / len(ratios) ** 0.5)


def walk_density(paths):
    before = np.column_stack([np.zeros(len(paths)), paths[:, :-1]])
    return (stats.norm.logpdf(paths, 0.9 * before) + stats.norm.logpdf(WALK[:4], paths, 0.3)).sum(axis=1)


def branching():
    if pp.sample(d.Bernoulli(0.3), name="on"):
        pp.observe(d.Normal(pp.sample(d.Exponential(1), name="size"), 1), name="y")
    else:
        pp.observe(d.Normal(0, 1), name="y")


def positive():
    pp.observe(d.Normal(pp.rejection(lambda: pp.sample(d.Normal(0, 1), name="x"), lambda x: x > 0), 1), name="y")


def vector():
    pp.observe(d.Normal(pp.sample(d.Normal(np.zeros(3), 1), name="v").sum(), 1), name="y")


def with_hidden_noise():
    pp.observe(d.Normal(pp.sample(d.Normal(0, 1), name="mu") + random.random(), 1), name="y")


@pytest.mark.parametrize("kind", ["prior", "network", "guide"])
def test_the_mean_weight_is_the_evidence(kind):
    proposal = scrambled(g, 0.1) if kind == "network" else None
    if kind == "guide":
        proposal = pp.Guide(lambda data: pp.sample(d.Normal(data["y"] / 2, 1), name="mu"))
    traces = pp.Target(g, {"y": 2}).generate(3000, proposal=proposal, seed=0)
    assert len(traces) == len(np.unique(traces["mu"])) == 3000
    assert np.allclose(traces.log_likelihood, stats.norm.logpdf(2, traces["mu"]))
    assert np.allclose(traces.log_weights, traces.log_likelihood) == (kind == "prior")
    assert_mean_weight(traces, G_LOG_EVIDENCE)


@pytest.mark.parametrize("with_network", [False, True])
def test_given_draws_give_their_joint_density_with_the_data(with_network):
    proposal, target = scrambled(short_walk, 0.03) if with_network else None, pp.Target(short_walk, {"y": WALK[:4]})
    paths = np.tile([WALK[0], WALK[1], np.nan, WALK[3]], (4000, 1))
    traces = target.generate(4000, proposal=proposal, given={"x": paths}, seed=0)
    assert np.array_equal(traces["x"][:, [0, 1, 3]], paths[:, [0, 1, 3]])
    paths[:, 2], step = np.linspace(-10, 10, 4000, retstep=True)
    assert_mean_weight(traces, special.logsumexp(walk_density(paths)) + np.log(step))


def test_a_value_given_for_one_branch_rules_out_the_other():
    traces = pp.Target(branching, {"y": 1}).generate(2000, given={"size": 0.5}, seed=0)
    assert np.array_equal(traces.log_weights > -np.inf, traces["on"] == 1)
    assert_mean_weight(traces, np.log(0.3) - 0.5 + stats.norm.logpdf(1, 0.5))


@every_kind
@given(seed=st.integers(0, 1000), size=st.integers(1, 8))
def test_densities_and_their_ratios_are_exact(options, seed, size):
    target, rng = pp.Target(pp.Model(short_walk, **options), {"y": WALK[:4]}), np.random.default_rng(seed)
    old = target.generate(size, seed=rng)
    changes = np.where(rng.random((size, 4)) < 0.5, np.nan, rng.normal(size=(size, 4)))
    new, log_ratio = target.update(old, {"x": changes}, seed=rng)
    assert np.array_equal(new["x"], np.where(np.isnan(changes), old["x"], changes))
    assert np.allclose(log_ratio, walk_density(new["x"]) - walk_density(old["x"]))
    assert np.allclose(target.log_density({"x": new["x"]}), walk_density(new["x"]))


def test_a_density_has_arrays_counts_noise_and_factors_and_never_runs_outside_the_support():
    def model():
        rate = pp.sample(d.Gamma(2, 1), name="rate")
        assert rate > 0
        count = pp.sample(d.Poisson(rate), name="count", control=False)
        shares = pp.sample(d.Dirichlet([1, 2, 3]), name="shares")
        pp.factor(-len(range(count)))
        pp.observe(d.Normal(shares, 1), name="y")

    shares, target = [0.2, 0.3, 0.5], pp.Target(model, {"y": [0, None, 1]})
    densities = target.log_density({"rate": [1.5, -1, 1.5], "count": [2, 2, 2.5], "shares": [shares] * 3})
    priors = stats.gamma.logpdf(1.5, 2) + stats.poisson.logpmf(2, 1.5) + stats.dirichlet.logpdf(shares, [1, 2, 3])
    assert densities == pytest.approx([priors - 2 + stats.norm.logpdf([0.2, 0.5]).sum(), -np.inf, -np.inf])


def test_a_density_follows_each_point_s_branch():
    target = pickle.loads(pickle.dumps(pp.Target(branching, {"y": 1})))
    expected = [np.log(0.7) + stats.norm.logpdf(1), np.log(0.3) - 2 + stats.norm.logpdf(1, 2)]
    assert target.log_density({"on": [0, 1], "size": [np.nan, 2]}) == pytest.approx(expected)
    assert target.log_density({"on": 1, "size": 2}) == pytest.approx(expected[1:])


def test_updates_that_change_the_branch_leave_the_posterior_invariant():
    target, rng = pp.Target(branching, {"y": 2}), np.random.default_rng(0)
    traces = target.generate(2000, seed=rng)
    for _ in range(20):
        proposed, log_ratio = target.update(traces, {"on": traces["on"] ^ (rng.random(2000) < 0.8)}, seed=rng)
        traces = traces.accept(proposed, np.log(rng.random(2000)) < log_ratio)
    on, off = 0.3 * stats.exponnorm.pdf(2, 1), 0.7 * stats.norm.pdf(2)
    assert traces["on"].mean() == pytest.approx(on / (on + off), abs=SIGMAS * 0.5 / 2000**0.5)


def test_traces_from_elsewhere_are_scored_by_this_target():
    target = pp.Target(g, {"y": 2})
    for traces in (pp.simulate(g, 5, seed=0), pp.Target(g, {"y": -3}).generate(5), target.generate(5, keep="values")):
        _, log_ratio = target.update(traces, {"mu": 1.0})
        assert log_ratio == pytest.approx((traces["mu"] - 1) ** 2)


def test_a_marked_loop_keeps_its_tries_only_on_request():
    target, network = pp.Target(positive, {"y": 1}), scrambled(positive, 0.05)
    tries, accepted = (target.generate(2000, proposal=network, seed=0, keep=keep) for keep in ("all", "values"))
    assert tries["x"].min() < 0 < accepted["x"].min()
    for traces in (tries, accepted):
        assert_mean_weight(traces, stats.skewnorm.logpdf(1, 1, scale=2**0.5))


@pytest.mark.parametrize("reentrant", [True, False])
def test_forks_in_any_order_keep_each_particle_s_past_and_the_evidence(reentrant):
    target, rng = pp.Target(pp.Model(short_walk, reentrant=reentrant), {"y": WALK[:4]}), np.random.default_rng(0)
    estimates = []
    for _ in range(12):
        with target.particles(100, seed=rng) as particles:
            roots = np.arange(100)
            while particles.advance():
                tempered = particles.log_weights / 2
                ancestors = rng.choice(100, 100, p=special.softmax(tempered))
                expected = particles.log_weights[ancestors] - tempered[ancestors] + np.log(np.exp(tempered).mean())
                particles.fork(ancestors, tempered)
                assert np.allclose(particles.log_weights, expected)
                roots = roots[ancestors]
            traces = particles.finish()
        assert np.array_equal(traces["x"][:, :1] == traces["x"][:, 0], roots[:, None] == roots)
        estimates.append(np.exp(traces.log_weights - exact.kalman(WALK[:4])[2]).mean())
    assert np.mean(estimates) == pytest.approx(1, abs=SIGMAS * np.std(estimates) / 12**0.5)


@pytest.mark.parametrize("options", [{}, {"reentrant": False}, {"vectorized": True}], ids=str)
def test_a_retained_trace_is_followed_and_weighted_as_if_proposed(options):
    target, network = pp.Target(pp.Model(short_walk, **options), {"y": WALK[:4]}), scrambled(short_walk, 0.05)
    retained = target.generate(3, proposal=network, seed=0).take([2])
    with target.particles(5, proposal=network, retained=retained, seed=1) as particles:
        assert particles.finish().log_weights[0] == pytest.approx(retained.log_weights[0], abs=1e-4)
    with target.particles(5, proposal=network, retained=retained, seed=1) as particles:
        particles.advance()
        with pytest.raises(pp.ArgumentError, match=r"ancestors\[0\] = 0"):
            particles.fork([1, 1, 1, 1, 1])
        particles.fork([0, 0, 4, 0, 1])
        paths = particles.finish()["x"]
    assert np.array_equal(paths[0], retained["x"][0])
    assert (paths[1:] == paths[0]).tolist() == [[first, False, False, False] for first in (True, False, True, False)]


@pytest.mark.parametrize("verb", ["generate", "particles", "log_density"])
def test_every_verb_is_audited_for_shared_state(verb):
    target, mu = pp.Target(g_with_global, {"y": 2}), np.linspace(-1, 1, 20)

    def log_weights_and_expected():
        if verb == "log_density":
            expected = stats.norm.logpdf([mu, 2 - mu, 0 * mu]).sum(axis=0)
            return target.log_density({"mu": mu, "nuisance": 0}), expected
        with target.particles(20, seed=0) if verb == "particles" else np.errstate() as particles:
            traces = particles.finish() if verb == "particles" else target.generate(20, seed=0)
        return traces.log_weights, stats.norm.logpdf(2, traces["mu"])

    with pytest.warns(pp.InferenceWarning, match="shares state"):
        log_weights, expected = log_weights_and_expected()
    assert np.allclose(log_weights, expected)


def test_particles_that_meet_shared_state_late_are_refused_and_the_next_are_right():
    shared = {}

    def model():
        mu = shared["mu"] = pp.sample(d.Normal(0, 1), name="mu")
        if not pp.sample(d.Bernoulli(0.996), name="usual"):
            pp.sample(d.Normal(0, 1), name="detour")
            mu = shared["mu"]
        pp.observe(d.Normal(mu, 1), name="y")

    def run():
        with target.particles(1000, seed=0) as particles:
            return particles.finish()

    target = pp.Target(model, {"y": 2})
    with pytest.warns(pp.InferenceWarning, match="shares state"), pytest.raises(pp.InferenceError, match="open new"):
        run()
    traces = run()
    assert np.allclose(traces.log_weights, stats.norm.logpdf(2, traces["mu"]))


def test_hidden_randomness_is_refused_where_it_would_mislead():
    target = pp.Target(pp.Model(with_hidden_noise, reentrant=True), {"y": 2})
    traces = target.generate(4, seed=0)
    with pytest.raises(pp.InferenceError, match="two densities"):
        target.log_density({"mu": [0.0]})
    with pytest.raises(pp.InferenceError, match="hidden randomness"):
        target.update(traces, {"mu": 0.0})
    with (
        pytest.raises(pp.InferenceError, match="hidden randomness"),
        target.particles(4, retained=traces.take([0])) as p,
    ):
        p.finish()


def test_a_density_is_checked_again_on_a_branch_that_is_new():
    def model():
        if pp.sample(d.Bernoulli(0.5), name="on"):
            with_hidden_noise()
        else:
            pp.observe(d.Normal(0, 1), name="y")

    target = pp.Target(pp.Model(model, reentrant=True), {"y": 2})
    target.update(target.generate(2, given={"on": 0}), {"on": 0})
    assert target.log_density({"on": 0}) == pytest.approx(np.log(0.5) + stats.norm.logpdf(2))
    with pytest.raises(pp.InferenceError, match="two densities"):
        target.log_density({"on": 1, "mu": 0})


def test_particles_that_are_left_early_are_counted_and_so_is_each_failure_once():
    def model():
        broken_above_half()
        g()

    target = pp.Target(pp.Model(model, on_failure="discard", reentrant=True), {"y": [0, 0]})

    def leave_early():
        with target.particles(100, seed=0) as particles:
            particles.advance()
            for _ in range(2):
                particles.fork(np.arange(100), np.zeros(100))
            return np.count_nonzero(particles.weights == 0)

    with pytest.warns(pp.InferenceWarning, match="of 100 executions failed") as caught:
        failures = leave_early()
    assert str(caught[0].message).startswith(f"{failures} of 100")


def test_resampling_gives_equal_weights_and_copies_that_keep_theirs_get_a_warning():
    traces = pp.Target(g, {"y": 2}).generate(4000, seed=0)
    resampled = traces.resample(4000, seed=0)
    assert np.exp(resampled.log_weights) == pytest.approx(np.exp(traces.log_weights).mean())
    assert resampled["mu"].mean() == pytest.approx(traces.weights @ traces["mu"], abs=SIGMAS * (0.5 / 4000) ** 0.5)
    with pytest.warns(pp.InferenceWarning, match="counts twice"):
        traces.take([0, 0, 1])


def test_a_loop_with_one_seed_and_a_guide_that_draws_nothing_get_warnings():
    target = pp.Target(g, {"y": 2})
    with pytest.warns(pp.InferenceWarning, match="seed=0 repeatedly"):
        [target.generate(1, seed=0) for _ in range(20)]
    with pytest.warns(pp.InferenceWarning, match="was of no use"):
        target.generate(5, proposal=lambda data: d.Normal(50, 1))


def test_failures_and_outputs_with_no_data_are_each_told_once():
    target = pp.Target(pp.Model(broken_above_half, on_failure="discard"))
    with pytest.warns(pp.InferenceWarning) as caught:
        traces = [target.generate(50, seed=seed) for seed in range(3)]
    assert ["failed" in str(warning.message) for warning in caught] == [True, False]
    assert np.array_equal(traces[0].log_weights == -np.inf, traces[0]["t"] >= 0.5)


def fork(target, *arguments, advance=True):
    with target.particles(3, seed=0) as particles:
        if advance:
            particles.advance()
        particles.fork(*arguments)


@pytest.mark.parametrize(
    ("model", "call", "message"),
    [
        (g, lambda t: t.generate(0), "n must be a whole number"),
        (g, lambda t: t.generate(3, keep="some"), "keep must be one of"),
        (g, lambda t: t.generate(3, given={"mv": 1}), "no execution drew all of 'mv'.*draws are 'mu'"),
        (g, lambda t: t.generate(3, given={"y": 1}), "no execution drew all of 'y'"),
        (g, lambda t: t.generate(3, given={"mu": [1, 2]}), r"has shape \(2,\). It needs a row for each of 3"),
        (g, lambda t: t.generate(3, given={"mu": "one"}), "not an array of numbers"),
        (g, lambda t: t.generate(3, given=[1]), "maps names to arrays"),
        (g, lambda t: t.log_density({}), "no whole value for 'mu'"),
        (g, lambda t: t.log_density({"mu": [0], "sigma": [1]}), "does not draw all of 'sigma'"),
        (g, lambda t: t.log_density({"mu": [[0, 1]]}), "does not draw all of 'mu'"),
        (g, lambda t: t.update(t.generate(2), {"nu": 0}), "no trace has 'nu'"),
        (g, lambda t: t.update({"mu": 1}, {"mu": 0}), "Traces are needed"),
        (g, lambda t: t.generate(2).accept(t.generate(2), [0, 1]), "as many booleans"),
        (g, lambda t: t.generate(2).take([2]), "There are 2 traces"),
        (g, lambda t: t.generate(2).take([True, False]), "whole numbers"),
        (g, lambda t: t.particles(2, retained=t.generate(2)).__enter__(), "retained is one trace"),
        (branching, lambda t: t.log_density({"on": [0, 1], "size": [1]}), "a row for each point"),
        (branching, lambda t: t.log_density({"on": [0, 1], "size": [1, 1]}), "point 0 does not draw all of 'size'"),
        (branching, lambda t: t.update(t.generate(2), {"on": 0.5}), "only whole numbers"),
        (branching, lambda t: t.update(t.generate(20, seed=0), {"on": 1, "size": 1}), "give NaN for it"),
        (positive, lambda t: t.update(t.generate(2, keep="values"), {"x": 1}), "lack the rejected tries"),
        (vector, lambda t: t.log_density({"v": [0, 1, 2]}), r"has shape \(3,\). It needs a row"),
        (vector, lambda t: t.update(t.generate(2), {"v": np.zeros((2, 5))}), r"has shape \(2, 5\)"),
        (lambda: pp.tag(g(), "mu"), lambda t: t.update(t.generate(2), {"mu": 0}), "has the name of a draw"),
        (positive, lambda t: t.log_density({"x": [1]}), "rejection loop"),
        (short_walk, lambda t: t.log_density({"x": [[0, 0, 0]]}), "'x' in its iteration 3"),
        (short_walk, lambda t: fork(t, [0, 1, 2], advance=False), "only while they are paused"),
        (short_walk, lambda t: t.generate(4, given={"x": [0, 1, 2, 3]}), "drawn several times"),
        (short_walk, lambda t: fork(t, [0, 1, 2], [0.2, 0.3, 0.5]), "Give their logs"),
        (g, lambda t: t.particles(2, proposal=lambda data: g(), retained=t.generate(1)).__enter__(), "A guide cannot"),
        (short_walk, lambda t: fork(t, [0, 1, 3]), "from 0 to 2"),
        (short_walk, lambda t: fork(t, [0, 0, 1], [0, -np.inf, 0]), "weight zero"),
    ],
)
def test_bad_arguments(model, call, message):
    with pytest.raises(pp.ArgumentError, match=message):
        call(pp.Target(model, {"y": WALK[:4] if model is short_walk else 1}))


@pytest.mark.parametrize(("data", "message"), [({"yy": 1}, "never emitted 'yy'"), ({"y": [1, 2]}, "agree exactly")])
def test_data_that_the_simulator_does_not_emit_are_an_error(data, message):
    with pytest.raises(pp.ObservationError, match=message):
        pp.Target(g, data).generate(10)
    with pytest.raises(pp.ObservationError, match=message), pp.Target(g, data).particles(10) as particles:
        particles.finish()
