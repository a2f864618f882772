"""Effect handlers, alone and composed, on each kind of Python model, against exact answers."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import pyprob_like as pp
from pyprob_like import lang
from pyprob_like.distributions import Bernoulli, Categorical, Exact, Normal, Poisson, Uniform
from pyprob_like.handlers import block, condition, do, replay, scale, substitute, trace
from simulators.marsaglia import marsaglia
from tests import exact
from tests.models import g, unreliable
from tests.monte_carlo import assert_evidence, assert_moments
from tests.remote.test_matrix import scanned

pytestmark = unreliable


def chain():
    a = pp.sample(Normal(0, 1), name="a")
    b = pp.sample(Normal(a, 1), name="b")
    pp.observe(Normal(a + b, 2), name="y")
    pp.factor(-(a**2))
    return a


A, LOG = 0.7, stats.norm.logpdf
PRIOR, B, Y, FACTOR = LOG(A), LOG(2, A), LOG(3, A + 2, 2), -(A**2)
#: A handled model, the draws and data that it takes besides a, and its log density.
DENSITIES = {
    "condition": (lambda m: condition(m, {"y": 3, "b": 2}), {}, {}, PRIOR + B + Y + FACTOR),
    "substitute": (lambda m: substitute(m, {"b": 2}), {}, {"y": 3}, PRIOR + B + Y + FACTOR),
    "do": (lambda m: do(m, {"b": 2}), {}, {"y": 3}, PRIOR + Y + FACTOR),
    "do an output": (lambda m: do(condition(m, {"y": 3}), {"y": 5}), {"b": 2}, {}, PRIOR + B + FACTOR),
    "scale": (lambda m: scale(m, 3), {"b": 2}, {"y": 3}, PRIOR + B + 3 * (Y + FACTOR)),
    "scale a draw": (lambda m: scale(m, 0.5, ["b"]), {"b": 2}, {"y": 3}, PRIOR + B / 2 + Y + FACTOR),
    "scale twice": (lambda m: scale(scale(m, 3), 2, ["y"]), {"b": 2}, {"y": 3}, PRIOR + B + 6 * Y + 3 * FACTOR),
    "scale a value": (lambda m: scale(substitute(m, {"b": 2}), 3, ["b"]), {}, {"y": 3}, PRIOR + 3 * B + Y + FACTOR),
    "scale a do": (lambda m: scale(do(m, {"b": 2}), 3, ["b"]), {}, {"y": 3}, PRIOR + Y + FACTOR),
    "block data": (lambda m: block(condition(m, {"y": 3}), ["y"]), {"b": 2}, {}, PRIOR + B + FACTOR),
    "block a draw": (lambda m: do(block(m, ["b"]), {"b": 9}), {"blocked/b": 2}, {"y": 3}, PRIOR + B + Y + FACTOR),
}


@pytest.mark.parametrize("name", DENSITIES)
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("tensors", [False, True])
def test_the_density_of_a_handled_model_is_its_formula(name, vectorized, tensors):
    handle, draws, data, expected = DENSITIES[name]
    target = pp.Target(handle(pp.Model(chain, vectorized=vectorized, tensors=tensors)), data)
    values = {name: np.full(3, float(value)) for name, value in (draws | {"a": A}).items()}
    assert target.log_density(values) == pytest.approx(expected, rel=1e-6)
    if tensors:
        log_density, gradients = target.log_density_and_gradient(values, ["a"])
        above, below = (target.log_density(values | {"a": values["a"] + step}) for step in (0.1, -0.1))
        assert log_density == pytest.approx(expected, rel=1e-6)
        assert gradients["a"] == pytest.approx((above - below) / 0.2, abs=1e-4)


@pytest.mark.parametrize("method", ["lw", "is", "smc", "mh", "hmc", "vi", "adaptive", "pmmh"])
def test_every_method_takes_a_handled_model(method):
    """The density of a is N(a; 0, 1) × (N(3; a + 2, 2) exp(-a²))², whose precision is 5.5."""
    model = scale(condition(do(pp.Model(chain, vectorized=True, tensors=method == "hmc"), {"b": 2}), {"y": 3}), 2)
    guide = (lambda data: pp.sample(Normal(0, 0.6), name="a")) if method == "is" else None
    posterior = pp.infer(model, method=method, guide=guide, num_samples=800, budget=5000, seed=0)
    assert_moments(posterior, "a", 0.5 / 5.5, 5.5**-0.5)
    assert_evidence(posterior, -math.log(8 * math.pi * 5.5**0.5) - 0.25 + 0.25 / 11)
    assert (posterior["b"] == 2).all()


@pytest.mark.parametrize("vectorized", [False, True])
def test_forks_of_a_scan_keep_their_place_in_the_data(vectorized):
    data = [2.5, None, 0.5]
    model = condition(pp.Model(scanned, vectorized=vectorized), {"y": data})
    posterior = pp.infer(model, method="smc", num_samples=1500, seed=0)
    means, stds, log_evidence = exact.kalman(data, persistence=1, noise=1)
    assert posterior.diagnostics.resamplings
    assert_moments(posterior, "x", means, stds)
    assert_evidence(posterior, log_evidence)


@pytest.mark.parametrize("data", [[1, 2], [1, 2, 3, 4], [[1, 2]] * 3])
def test_data_that_a_model_does_not_emit_rule_it_out(data):
    with pytest.raises(pp.InferenceError):
        pp.infer(condition(scanned, {"y": data}), method="lw", num_samples=10, seed=0)


def test_a_sequence_sets_some_iterations_and_one_value_sets_all():
    some, every = (pp.simulate(do(scanned, {"x": x}), 5, seed=0).results for x in ([None, 7], 7))
    assert np.array_equal(np.array(some) == 7, [[False, True, False]] * 5)
    assert (np.array(every) == 7).all()


@pytest.mark.parametrize("options", [{}, {"vectorized": True}, {"tensors": True}])
def test_a_replay_has_the_draws_and_densities_of_its_trace(options):
    def varied():
        k = pp.sample(Categorical([1, 2, 3]), name="k")
        x = pp.rejection(lambda: pp.sample(Normal(0, 1), name="x"), lambda x: x > 1)
        pp.observe(Poisson(x + k), 2, name="count")
        pp.observe(Exact(x), name="copy")
        return x

    model = pp.Model(varied, **options)
    for first in pp.simulate(trace(model), 5, seed=0).results:
        again, k = trace(replay(model, first))(), int(first.draws["k", 0].value)
        assert (again.draws, again.result) == (first.draws, first.result)
        assert float(first.draws["k", 0].log_prob) == pytest.approx(math.log((k + 1) / 6))
        assert float(again.log_likelihood) == pytest.approx(stats.poisson(float(first.result) + k).logpmf(2), rel=1e-5)


def test_a_value_keeps_its_gradient():
    b = torch.tensor(2.0, requires_grad=True)
    run = trace(substitute(pp.Model(chain, tensors=True), {"a": A, "b": b}))
    pp.Target(substitute(pp.Model(chain, tensors=True), {"b": b}), {"y": 3}).log_density(
        {"a": torch.tensor([A], requires_grad=True)}
    ).backward()
    assert b.grad.item() == pytest.approx(A - 2 + (3 - A - 2) / 4)
    assert run().draws["b", 0].log_prob.item() == pytest.approx(B)


def test_a_handled_model_is_trained_pickled_and_predicted_from():
    model = pickle.loads(pickle.dumps(scale(substitute(chain, {"b": 2}), 2, ["y"])))
    network = pp.train(model, 300, seed=0, architecture=pp.Architecture(hidden=8, summary=8))
    posterior = pp.infer(model, {"y": 3}, network=network, method="is", num_samples=600, seed=0)
    assert_moments(posterior, "a", 2.5 / 4.5, 4.5**-0.5)
    assert posterior.predict(400, seed=0)["y"].mean() == pytest.approx(2 + 2.5 / 4.5, abs=0.5)
    assert len({handled.fingerprint() for handled in (model, do(chain, {"b": 2}), do(chain, {"b": 3}))}) == 3


def test_a_program_in_the_books_language_takes_handlers():
    program = lang.Program("(let [a (sample (normal 0 1)) b (sample (normal a 1))] (observe :y (normal (+ a b) 2)) a)")
    target = pp.Target(do(program, {"b": 2}), {"y": 3})
    assert target.log_density_and_gradient({"a": np.array([A])}, ["a"])[0] == pytest.approx(PRIOR + Y)


def test_a_misspelt_name_is_warned_of():
    with pytest.warns(pp.InferenceWarning, match="no effect on 'mus'.*'mu'"):
        do(g, {"mus": 1})
    with pytest.warns(pp.InferenceWarning, match="no sample of that name"):
        substitute(g, {"y": 1})


@pytest.mark.parametrize(
    ("make", "data", "message"),
    [
        (lambda: scale(g, 2), {"y": None}, "'y' is scaled, so none of its data may be missing"),
        (lambda: scale(g, 0), {}, "positive number"),
        (lambda: scale(g, 2, [3]), {}, "list of the names"),
        (lambda: do(g, {"mu": [[1, 2]]}), {}, r"shape \(\), and its value the shape \(2,\)"),
        (lambda: do(g, {"mu": "high"}), {}, "real numbers"),
        (lambda: do(g, 3), {}, "map names to values"),
        (lambda: do(lambda: pp.sample(Bernoulli(0.5), name="k"), {"k": 0.5}), {}, "whole numbers"),
        (lambda: condition(do(g, {"y": 1}), {"y": 2}), {}, "set by an inner handler"),
        (lambda: replay(g, {"mu": 1}), {}, "trace"),
        (lambda: substitute(lambda: pp.sample(Uniform(0, 1), name="u"), {"u": 2}), {}, "weight|factor"),
        (
            lambda: do(lambda: pp.rejection(lambda: pp.sample(Normal(0, 1), name="x"), bool), {"x": 1}),
            {},
            "inside a marked rejection loop",
        ),
    ],
)
def test_mistakes_are_named(make, data, message):
    with pytest.raises(pp.Error, match=message):
        pp.infer(make(), data, method="lw", num_samples=10, seed=0)


def test_a_marked_loop_passes_through_a_handler_of_other_names():
    posterior = pp.infer(scale(marsaglia.marked, 2), {"y": [2, 3]}, method="lw", num_samples=1500, seed=0)
    assert_moments(posterior, "mu", *exact.gaussian([2, 3, 2, 3])[:2])


@pytest.mark.parametrize("outer", [lambda m: replay(m, trace(chain)()), lambda m: substitute(m, {"b": 2})])
def test_an_intervention_holds_under_outer_handlers_but_for_another_intervention(outer):
    assert trace(outer(do(chain, {"b": 9})))().draws["b", 0] == (9, 0)
    assert trace(do(outer(do(chain, {"b": 9})), {"b": 5}))().draws["b", 0] == (5, 0)


def test_an_impossible_datum_stays_impossible_under_a_power_below_one():
    def bounded():
        pp.observe(Uniform(0, pp.sample(Normal(2, 1), name="top")), name="y")

    target = pp.Target(scale(pp.Model(bounded, tensors=True), 0.5), {"y": 1})
    log_density, gradients = target.log_density_and_gradient({"top": np.array([0.5, 2.0])}, ["top"])
    assert log_density == pytest.approx([-math.inf, LOG(0) - math.log(2) / 2])
    assert gradients["top"][1] == pytest.approx(-1 / 4)


def test_a_value_outside_the_support_is_named():
    with pytest.raises(pp.InferenceError, match="a handler gives to 'n' has density zero"):
        pp.infer(substitute(lambda: pp.sample(Poisson(1), name="n"), {"n": -1}), method="lw", num_samples=10, seed=0)
