"""Fallback, guides, refining and predictions over a connection. Exact answers for each method are in test_matrix.py."""

import pytest
from scipy import stats

import pyprob_like as pp
from pyprob_like.diagnostics.inspection import inspect
from pyprob_like.distributions import Normal
from tests import exact
from tests.models import scrambled, unreliable
from tests.monte_carlo import assert_evidence, assert_moments
from tests.remote.conftest import STOCK

pytestmark = unreliable
DATA = [2.5, 0.5, 2.0]


def test_auto_rescues_a_program_that_knows_nothing_of_this_package():
    with pp.RemoteModel.launch([*STOCK, "plain"]) as model:
        posterior = pp.infer(model, {"y": 10}, num_samples=300, budget=1800, seed=0)
    assert_moments(posterior, "mu", 5, 0.5**0.5, rescued=True)


@pytest.mark.parametrize("kind", ["stock", "forked", "fibers"])
def test_mh_refuses_a_generator_of_the_simulator_s_own(launch, kind):
    with pytest.raises(pp.InferenceError, match="hidden randomness"):
        pp.infer(launch(kind, "hidden"), method="mh", num_samples=100, seed=0)


@pytest.mark.parametrize("kind", ["pool", "forked"])
def test_a_guide_and_refining(launch, kind):
    def guide(data):
        for y in data["y"][:2]:
            pp.sample(Normal(y / 2 + 0.3, 1), name="x")

    model, (means, stds, log_evidence) = launch(kind, "walk"), exact.kalman(DATA, persistence=1, noise=1)
    posterior = pp.infer(model, {"y": DATA}, guide=guide, method="is", num_samples=600, seed=0)
    assert_moments(posterior, "x", means, stds)
    assert_evidence(posterior, log_evidence)
    start = scrambled(model, 0)
    report = pp.refine(model, start, [{"y": DATA}], steps=15, wake=pp.Wake(1, 48, 8, 0.02), seed=0).refinement
    assert report.ess_share_after > 2 * report.ess_share_before
    assert report.log_evidence_after == pytest.approx(log_evidence, abs=0.3)


@pytest.mark.parametrize("kind", ["stock", "forked", "fibers"])
def test_predictions_and_inspection(launch, kind):
    model = launch(kind, "g")
    predicted = pp.infer(model, {"y": 2}, method="lw", num_samples=500, seed=0).predict(150, model=model, seed=0)
    assert stats.kstest(predicted["y"] - predicted["mu"], stats.norm.cdf).pvalue > 1e-4
    assert predicted["mu"].mean() == pytest.approx(1, abs=0.35)
    assert [inspect(own, 20, 0).hidden_randomness for own in (model, launch(kind, "hidden"))] == ["no", "yes"]


@pytest.mark.parametrize("kind", ["forked", "fibers", "pool"])
def test_a_generator_that_is_seeded_as_advised_can_be_replayed(launch, kind):
    model = launch(kind, "seeded")
    posterior = pp.infer(model, {"y": 2}, method="mh", chains=32, budget=3000, seed=0)
    assert_moments(posterior, "mu", 1, 0.5**0.5)
    assert posterior.results.all()
    assert "(seed)" not in str(posterior.summary())
    assert len(posterior.predict(20, model=model)) == 20
    assert inspect(model, 20, 0).hidden_randomness == "no"


def test_inspect_passes_on_the_warning_about_a_shared_generator(launch):
    assert "same noise" in " ".join(inspect(launch("forked", "own_generator"), 20, 0).advice)
