import json

import numpy as np
import pytest
from scipy import stats

import pyprob_like as pp
from pyprob_like.distributions import Normal
from tests.monte_carlo import SIGMAS

STRANGE = "[bold]a/b\x1b[31m\n"


def model():
    mu = pp.sample(Normal(0, 1), name="mu")
    for _ in range(2):
        pp.tag(np.array([mu, 10 * mu, 1e9 + mu]), "table")
    pp.tag("text", "label")
    pp.tag(3, STRANGE)
    pp.observe(Normal(mu, 1), name="y")
    return -mu


@pytest.fixture(scope="module")
def posterior():
    return pp.infer(model, {"y": 2}, num_samples=20_000, seed=0)


def test_statistics_are_weighted(posterior):
    weights, mu = posterior.weights, posterior["mu"]
    assert weights == pytest.approx(np.exp(posterior.log_weights - posterior.log_evidence) / 20_000)
    assert posterior.mean("mu") == pytest.approx(weights @ mu) == -posterior.mean()
    assert posterior.std("mu") == pytest.approx(np.sqrt(weights @ (mu - weights @ mu) ** 2)) == posterior.std()
    assert posterior.std("table") == pytest.approx(posterior.std("mu") * np.array([[1, 10, 1]] * 2))


def test_quantiles(posterior):
    q = np.array([0.05, 0.5, 0.95])
    reached = stats.norm(1, 0.5**0.5).cdf(posterior.quantile("mu", q))
    error = np.sqrt(posterior.weights**2 @ ((posterior["mu"][:, None] <= posterior.quantile("mu", q)) - q) ** 2)
    assert np.all(np.abs(reached - q) < SIGMAS * error)
    assert posterior.quantile("table", q).shape == (3, 2, 3)
    assert np.array_equal(posterior.quantile("table", q)[:, 1, 0], posterior.quantile("mu", q))
    assert posterior.quantile(0.5) == posterior.quantile(q=0.5) == -posterior.quantile(0.5, "mu")
    assert posterior.quantile("mu", [0, 1]).tolist() == [posterior["mu"].min(), posterior["mu"].max()]
    for bad in (("mu",), ("mu", 95), ()):
        with pytest.raises(pp.ArgumentError, match="shares in"):
            posterior.quantile(*bad)


def test_resampling_gives_equal_weights_and_keeps_the_verdict(posterior):
    drawn = posterior.resample(50_000, seed=0)
    assert len(drawn) == 50_000
    assert drawn.diagnostics == posterior.diagnostics
    assert np.ptp(drawn.weights) == 0
    assert np.array_equal(drawn.results, -drawn["mu"])
    assert drawn["mu"].mean() == pytest.approx(posterior.mean("mu"), abs=SIGMAS * (0.5 / 50_000) ** 0.5)
    assert (drawn.ess, drawn.log_evidence) == (posterior.ess, posterior.log_evidence)
    assert np.array_equal(drawn["mu"], posterior.resample(50_000, seed=0)["mu"])


def test_the_summary(posterior):
    summary = posterior.summary()
    assert summary["mu"]["mean"] == posterior.mean("mu") == summary["table[1, 0]"]["mean"]
    content = json.loads(json.dumps(summary.to_dict(), allow_nan=False))
    assert content["variables"][STRANGE]["std"] == 0
    assert (content["reliable"], content["omitted"], content["ess"]) == (True, ["label"], posterior.ess)
    assert r"[bold]a/b\x1b[31m\n" in str(summary)
    assert f"{posterior.mean('table')[0, 2]:.3f}" in str(summary)


def test_questions_without_an_answer_are_explained(posterior):
    with pytest.raises(pp.ArgumentError, match="'label' are not numbers"):
        posterior.mean("label")
    with pytest.raises(pp.UnknownNameError, match="'y' was observed"):
        posterior["y"]
    with pytest.raises(pp.UnknownNameError, match="Did you mean 'mu'"):
        posterior.mean("Mu")
