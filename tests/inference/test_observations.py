import math

import numpy as np
import pytest
import torch
from scipy import stats

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Binomial, Categorical, DiscreteUniform, Gamma, Normal, Poisson, Uniform
from tests.models import G_LOG_EVIDENCE, g, train_small
from tests.monte_carlo import assert_evidence, assert_expectation, assert_moments


def three_readings():
    mu = pp.sample(Normal(0, 1), name="mu")
    for _ in range(3):
        pp.observe(Normal(mu, 1), name="y")


def one_vector():
    pp.observe(Normal(np.full(3, pp.sample(Normal(0, 1), name="mu")), 1), name="y")


def ragged_readings():
    mu = pp.sample(Normal(0, 1), name="mu")
    pp.observe(Normal([mu, mu], 1), name="y")
    pp.observe(Normal(mu, 1), name="y")


def test_a_misspelt_name_is_an_error_with_a_suggestion(posterior_of):
    with pytest.raises(pp.ObservationError, match=r"never emitted 'yy'. Did you mean 'y'\?"):
        posterior_of(g, {"yy": 2})


def test_an_extra_name_is_an_error_that_lists_the_outputs():
    with pytest.raises(pp.ObservationError, match=r"never emitted 'date'. It emits 'y' \(3 values of shape \(\)\)"):
        pp.infer(three_readings, {"y": [1, 2, 3], "date": 5}, num_samples=100)


@pytest.mark.parametrize("bad", [math.inf, [1, -math.inf], np.array([[0, math.inf]]), [None, math.inf]])
def test_infinity_is_refused_before_anything_runs(bad):
    with pytest.raises(pp.ObservationError, match=r"observations\[1\]: The observation 'y' has -?inf"):
        pp.infer(lambda: 1 / 0, [{"y": 1}, {"y": bad}])


@pytest.mark.parametrize("bad", [{"y": "2"}, {"y": 1j}, {"y": {"a": 1}}, {"y": [1, "x"]}, {3: 1}, 2.0, [2.0], ["y"]])
def test_what_is_not_data_is_refused(bad):
    with pytest.raises(pp.ObservationError):
        pp.infer(g, bad)


def test_a_wrong_shape_gives_the_name_and_both_shapes():
    with pytest.raises(pp.ObservationError, match=r"'v' has shape \(6,\).*1 value of shape \(4,\)"):
        pp.infer(lambda: pp.observe(Normal(np.zeros(4), 1), name="v"), {"v": np.ones(6)}, num_samples=100)
    with pytest.raises(pp.ObservationError, match=r"'v' has shape \(6,\).*has shape \(4,\)"):
        pp.infer(lambda: pp.observe(Normal(np.zeros(4), 1), np.ones(6), name="v"), {})


@pytest.mark.parametrize("simulator", [three_readings, one_vector])
@pytest.mark.parametrize("data", [1.0, [1.0], [1, 2], [1, 2, 3, 4], [[1], [2], [3]], [], [[1, 2, 3]] * 2])
def test_data_are_never_broadcast_cut_or_padded(simulator, data, posterior_of):
    with pytest.raises(pp.ObservationError, match="must agree exactly"):
        posterior_of(simulator, {"y": data}, num_samples=100)


@pytest.mark.parametrize("data", [2, [2], np.float32(2), np.array(2), np.array([2], dtype=object), torch.tensor(2.0)])
def test_one_value_in_any_form(data):
    expected = pp.infer(g, {"y": 2.0}, num_samples=500, seed=0)
    assert np.array_equal(pp.infer(g, {"y": data}, num_samples=500, seed=0).log_weights, expected.log_weights)


@pytest.mark.parametrize(
    ("simulator", "data"),
    [
        (three_readings, [1, None, 2]),
        (three_readings, np.ma.masked_invalid([1, np.nan, 2])),
        (one_vector, [1, None, 2]),
        (one_vector, [[1, np.ma.masked, 2]]),
        (ragged_readings, [[1, None], 2]),
    ],
)
def test_a_missing_value_is_integrated_out_and_drawn(simulator, data, posterior_of):
    posterior = posterior_of(simulator, {"y": data})
    assert_moments(posterior, "mu", 1, (1 / 3) ** 0.5)
    assert_evidence(posterior, stats.multivariate_normal(cov=1 + np.eye(2)).logpdf([1, 2]))
    if simulator is not ragged_readings:
        assert_moments(posterior, "y", [1, 1, 2], [0, (4 / 3) ** 0.5, 0])


def test_an_output_without_data_is_never_passed_over_in_silence():
    with pytest.warns(pp.InferenceWarning, match="not conditioned on 'y'"):
        pp.infer(g, {}, num_samples=200)
    assert not pp.infer(three_readings, {"y": None}, num_samples=200).log_weights.any()


def test_the_number_of_values_is_data(posterior_of):
    posterior = posterior_of(poisson_many, {"y": [0.5, 1.0]})
    assert_moments(posterior, "rate", 4 / 2, 4**0.5 / 2)
    assert_evidence(posterior, stats.nbinom(2, 0.5).logpmf(2) + stats.norm.logpdf([0.5, 1]).sum())
    assert_moments(posterior_of(poisson_many, {"y": []}), "rate", 2 / 2, 2**0.5 / 2)


def poisson_many():
    for _ in range(pp.sample(Poisson(pp.sample(Gamma(2, 1), name="rate")), name="n")):
        pp.observe(Normal(0, 1), name="y")


def test_the_shape_is_data_too():
    def model():
        pp.observe(Normal(np.zeros(1 + pp.sample(Categorical([1, 1, 2]), name="k")), 1), name="y")

    posterior = pp.infer(model, {"y": [0, 0]}, seed=0)
    assert posterior.mean("k") == 1
    assert_evidence(posterior, math.log(0.25 / (2 * math.pi)))


def test_a_name_on_one_branch_selects_that_branch():
    def model():
        if pp.sample(Bernoulli(0.3), name="branch"):
            pp.observe(Normal(0, 1), name="left")
        else:
            pp.observe(Normal(0, 1), name="right")

    assert pp.infer(model, {"left": 0, "right": None}, seed=0).mean("branch") == 1
    with pytest.raises(pp.ObservationError, match="No execution emitted all of 'left', 'right' at once"):
        pp.infer(model, {"left": 0, "right": 0})


def g_by_sample():
    pp.sample(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")


def test_a_named_sample_can_be_observed():
    network = train_small(g_by_sample, 5000, architecture=pp.Architecture(observed=("y",)))
    weighted, guided = (pp.infer(g_by_sample, {"y": 2}, network=proposal, seed=0) for proposal in (None, network))
    for posterior in (weighted, guided):
        assert_moments(posterior, "mu", 1, 0.5**0.5)
        assert_evidence(posterior, G_LOG_EVIDENCE)
    assert guided.ess > 1.5 * weighted.ess


def test_a_latent_that_the_network_proposes_can_be_observed(g_network):
    posterior = pp.infer(g, {"mu": 0.5, "y": 2}, network=g_network, num_samples=200)
    assert posterior.log_weights == pytest.approx(np.full(200, stats.norm.logpdf([0.5, 1.5]).sum()))


def written_in():
    mu = pp.sample(Normal(0, 1), name="mu")
    for y in (3, 2):
        pp.observe(Normal(mu, 1), y)
    pp.observe(Normal([mu, mu], 1), np.ma.masked_equal([3, 99], 99))


def test_data_written_into_the_simulator(posterior_of):
    posterior = posterior_of(written_in, {})
    assert_moments(posterior, "mu", 2, 0.5)
    assert posterior.ess > (3000 if posterior.method == "is" else 300)


def test_impossible_data_name_the_observation():
    def model():
        pp.observe(Poisson(pp.sample(Uniform(1, 2))), name="count")

    with pytest.raises(
        pp.InferenceError, match=r"All 100 executions have weight zero.*'count' ruled out 100.*value 2.5"
    ):
        pp.infer(model, {"count": 2.5}, num_samples=100)


def test_an_infinite_density_is_an_error():
    with pytest.raises(pp.InferenceError, match="density at observe 'y' is infinite"):
        pp.infer(lambda: pp.observe(Gamma(0.5, 1), name="y"), {"y": 0})


def test_a_list_of_observations_gives_posteriors_in_order(posterior_of):
    low, high = posterior_of(g, [{"y": -4}, {"y": 4}], num_samples=30_000)
    assert_expectation(low, low["mu"], -2)
    assert_expectation(high, high["mu"], 2)
    assert pp.infer(g, []) == []


def test_a_gap_may_have_any_shape():
    def model():
        for _ in range(2):
            pp.observe(Normal(np.zeros(pp.sample(Poisson(1), name="n")), 1), name="y")

    assert_moments(pp.infer(model, {"y": [None, [0.1, 0.2]]}, seed=0), "n", [1, 2], [1, 0])


def test_an_empty_array_fits_empty_data():
    def model():
        if pp.sample(Bernoulli(0.5), name="on"):
            pp.observe(Normal(np.zeros(pp.sample(Poisson(1))), 1), name="y")

    posterior = pp.infer(model, {"y": []}, seed=0)
    assert_expectation(posterior, posterior["on"], 1 / (1 + math.e))


def test_an_integer_too_large_for_int64():
    posterior = pp.infer(lambda: pp.observe(Normal(6e23, 1), name="y"), {"y": [int(6e23)]}, num_samples=100)
    assert posterior.log_evidence == pytest.approx(stats.norm.logpdf(0))


def removals():
    left = pp.sample(DiscreteUniform(1, 40), name="n")
    for _ in range(3):
        left -= pp.observe(Binomial(left, 0.3), name="y")


def test_an_execution_stops_at_an_impossible_datum(posterior_of):
    n = np.arange(13, 41)
    likelihood = stats.binom(n[:, None] - [0, 6, 10], 0.3).pmf([6, 4, 3]).prod(axis=1)
    posterior = posterior_of(removals, {"y": [6, 4, 3]})
    assert posterior.failures == 0
    assert_expectation(posterior, posterior["n"], n @ likelihood / likelihood.sum())
    assert_evidence(posterior, math.log(likelihood.sum() / 40))
