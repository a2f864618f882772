"""A network's own posterior, its density and its mode, with no simulator at hand."""

import numpy as np
import pytest
import torch
from scipy import stats

import pyprob_like as pp
from pyprob_like.distributions import Categorical, Dirichlet, Exact, Exponential, Normal, Poisson, TruncatedNormal
from pyprob_like.nn.threads import torch_threads
from tests.frozen import FOLDER
from tests.models import g, narrow, small_network, unreliable
from tests.monte_carlo import SIGMAS

pytestmark = unreliable


def mixed():
    """Fixed priors of many kinds, a loop, and a series that comes between the draws."""
    total = pp.sample(TruncatedNormal(1, 2, low=0), name="scale") + pp.sample(Poisson(3), name="count")
    total += pp.sample(Categorical([0.2, 0.3, 0.5]), name="kind") + pp.sample(Dirichlet([2, 3, 4]), name="shares")[0]
    total += pp.sample(Normal([0, 1], 1), name="pair").sum()
    for _ in range(3):
        total += pp.sample(Normal(0, 1), name="step")
        pp.observe(Normal(total, 0.5), name="y")


def two():
    rate, count = pp.sample(Exponential(0.5), name="rate"), pp.sample(Poisson(2), name="count")
    pp.observe(Normal(rate + count, 0.5), name="y")


DATA = {"y": [6, 7, 5]}


def test_a_file_is_all_that_is_needed(tmp_path):
    pp.train(g, 20_000, seed=0, architecture=narrow()).save(tmp_path / "network.h5")
    (tmp_path / "data.csv").write_text("y\n2\n")
    with pytest.warns(pp.InferenceWarning, match="is approximate"):
        posterior = pp.load(tmp_path / "network.h5").infer(tmp_path / "data.csv", seed=0)
    assert (posterior.mean("mu"), posterior.std("mu")) == pytest.approx((1, 0.5**0.5), abs=0.08)
    assert (posterior.approximate, posterior.reliable, posterior.runs) == (True, False, 0)
    pp.report(posterior, tmp_path / "report.html")


@pytest.mark.slow
def test_the_draws_are_those_that_the_simulator_would_get():
    network, size = small_network(mixed, 3000), 4000
    alone = network.infer(DATA, num_samples=size, seed=0)
    inside = pp.Target(mixed, DATA).unscored().generate(size, proposal=network, seed=1)
    for name in alone.names:
        assert alone[name].shape == inside[name].shape
        assert alone[name].dtype == inside[name].dtype
        errors = inside[name].std(axis=0) * (2 / size) ** 0.5
        assert (np.abs(alone.mean(name) - inside[name].mean(axis=0)) < SIGMAS * errors).all()


def test_the_density_is_that_of_the_draws():
    network, rates = small_network(two, 4000), np.linspace(0.001, 12, 6000)
    density = np.exp([network.log_prob({"rate": rates, "count": count}, {"y": 4}) for count in range(15)])
    masses = density * (rates[1] - rates[0])
    posterior = network.infer({"y": 4}, num_samples=20_000, seed=0)
    assert masses.sum() == pytest.approx(1, abs=0.003)
    assert masses.sum(axis=0) @ rates == pytest.approx(posterior.mean("rate"), abs=SIGMAS * 0.01)
    assert masses.sum(axis=1) @ np.arange(15) == pytest.approx(posterior.mean("count"), abs=SIGMAS * 0.01)
    assert network.log_prob({"rate": [-1, 0, 1], "count": [1, 1, 0.5]}, {"y": 4}).tolist() == [-np.inf] * 3
    highest = np.log(density[:, rates > posterior.quantile("rate", 0.01)].max())
    assert network.log_prob(network.mode({"y": 4}, seed=0), {"y": 4}) == pytest.approx(highest, abs=0.05)


@pytest.mark.slow
def test_the_density_gives_the_evidence_as_a_proposal():
    network = small_network(mixed, 3000)
    posterior = network.infer(DATA, num_samples=4000, seed=0)
    values = {name: posterior[name] for name in posterior.names}
    log_q = network.log_prob(values, DATA)
    weights = np.exp(pp.Target(mixed, DATA).log_density(values) - log_q)
    reference = pp.infer(mixed, DATA, network=network, method="is", num_samples=8000, seed=0)
    error = np.hypot(stats.sem(weights) / weights.mean(), reference.ess**-0.5)
    assert np.log(weights.mean()) == pytest.approx(reference.log_evidence, abs=SIGMAS * error)
    best = network.mode(DATA, seed=0)
    assert network.log_prob({name: [value] for name, value in best.items()}, DATA) > log_q.max()


@pytest.mark.parametrize("size", [300, 6000])
def test_each_of_a_list_gets_its_own_data_on_any_number_of_threads(g_network, size):
    data, results = np.linspace(-2, 2, 11), []
    for threads in (1, 2):
        with torch_threads(threads):
            results.append(g_network.infer([{"y": y} for y in data], num_samples=size, seed=0))
            assert torch.get_num_threads() == threads
    assert [posterior.mean("mu") for posterior in results[0]] == pytest.approx(data / 2, abs=0.08 + SIGMAS / size**0.5)
    assert all(np.array_equal(one["mu"], other["mu"]) for one, other in zip(*results, strict=True))


def dependent():
    pp.observe(Exact(pp.sample(Normal(pp.sample(Normal(0, 1)), 1))), name="y")


def rare_branch():
    if pp.sample(Normal(0, 1), name="a") > 3.3:
        pp.sample(Normal(0, 1), name="b")
    pp.observe(Normal(0, 1), name="y")


def weighted():
    pp.factor(-(g() ** 2))


@pytest.mark.parametrize(
    ("model", "cause"), [(dependent, "own code"), (rare_branch, "own code"), (weighted, "factors")]
)
def test_it_says_when_the_model_is_needed(model, cause):
    with pytest.raises(pp.InferenceError, match=f"The model is needed.*{cause}"):
        pp.train(model, 10_000 if model is rare_branch else 200, passes=1, optimizer=pp.Optimizer(200), seed=0).infer(
            {"y": 1}
        )


def test_a_file_from_before_priors_were_recorded_needs_the_model():
    with pytest.raises(pp.InferenceError, match=r"The model is needed.*earlier release"):
        pp.load(FOLDER / "files/network-1.h5").infer({})


@pytest.mark.parametrize(
    ("data", "message"),
    [({"Y": 1}, "Did you mean 'y'"), ({"y": [1, 2]}, r"shape \(2,\)"), ([{"y": 1}, {"y": np.nan}], r"\[1\].*has nan")],
)
def test_wrong_data_are_refused(g_network, data, message):
    with pytest.raises(pp.ObservationError, match=message):
        g_network.infer(data)


def test_data_of_a_size_that_varies():
    def model():
        for _ in range(1 + pp.sample(Categorical([1 / 3] * 3), name="extra")):
            pp.observe(Normal(0, 1), name="y")

    network = pp.train(model, 200, seed=0)
    with pytest.raises(pp.ObservationError, match="1 to 3 values of shape"):
        network.infer({"y": np.zeros((2, 3))})
    with pytest.raises(pp.ObservationError, match="Train it on outputs of this size"):
        network.infer({"y": np.zeros(9)})
    with pytest.warns(pp.InferenceWarning):
        few, many = network.infer([{"y": [0, None, 0]}, {"y": np.zeros(5)}])
    assert ["no training trace" in posterior.diagnostics.verdict for posterior in (few, many)] == [False, True]


def test_missing_and_unusual_data_get_their_warnings(g_network):
    with pytest.warns(pp.InferenceWarning, match="not conditioned on 'y'"):
        g_network.infer({})
    with pytest.warns(pp.InferenceWarning, match=r"observations\[1\]: The data are unlike"):
        g_network.infer([{"y": 0}, {"y": 500}], num_samples=100)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"rate": 1}, "lacks 'count'"),
        ({"rate": 1, "count": 1, "rat": 1}, "'rate'"),
        ({"rate": np.nan, "count": 1}, "NaN"),
    ],
)
def test_wrong_values_are_refused(trained, values, message):
    with pytest.raises(pp.ArgumentError, match=message):
        small_network(two, 4000).log_prob(values, {"y": 4})
