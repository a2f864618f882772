"""The C library's unrecorded noise."""

import os
import subprocess

import numpy as np
import pytest
from scipy import stats

import pyprob_like as pp
from tests.instrument.test_unrecorded import DATA, assert_exact
from tests.models import unreliable
from tests.remote.conftest import PROGRAMS


@unreliable
@pytest.mark.parametrize(
    ("kind", "method", "num_samples"),
    [("fibers", "lw", 5000), ("fibers", "smc", 4000), ("fibers", "mh", 2000), ("forked", "smc", 500)],
)
def test_posteriors_are_exact(launch, kind, method, num_samples):
    model = launch(kind, "noisy_walk")
    options = {"chains": 64, "budget": 7000} if method == "mh" else {}
    posterior = pp.infer(model, DATA, method=method, num_samples=num_samples, seed=0, **options)
    assert_exact(posterior)
    assert not model.concerns
    assert set(posterior.predict(20, model=model, seed=0)["level"]) <= set(posterior["level"])


@pytest.mark.parametrize("kind", ["fibers", "forked", "stock"])
def test_copies_part_after_an_output(launch, kind):
    with pp.Target(launch(kind, "noisy_walk"), DATA).particles(10, seed=0) as particles:
        particles.advance()
        particles.fork(np.zeros(10, dtype=int))
        traces = particles.finish()
    assert traces["(seed)"].shape == (10, 3)
    assert len(set(traces["drift"])) == 1
    assert len(set(traces["level"])) == 10


@pytest.mark.parametrize("kind", ["fibers", "forked"])
def test_undone_tries_take_their_noise_with_them(launch, kind):
    model = launch(kind, "noisy_tries")
    posterior = pp.infer(model, method="lw", num_samples=120, seed=0)
    assert set(map(tuple, posterior.predict(20, model=model, seed=0).results)) <= set(map(tuple, posterior.results))


def test_draws_are_independent_and_have_their_distributions(launch):
    drawn = np.array(pp.simulate(launch("fibers", "noise"), 1000, seed=0).results.tolist())
    uniforms = np.column_stack([drawn[:, :20], stats.norm.cdf(drawn[:, 20:])])
    for part in (uniforms[:, 0], uniforms[:, :20], uniforms[:, 20:]):
        assert stats.kstest(part.ravel(), "uniform").pvalue > 1e-5
    assert np.abs(np.corrcoef(uniforms.T) - np.eye(40)).max() < 5.5 / 1000**0.5


def test_a_run_with_no_controller_follows_its_seed(cases):
    def printed(seed):
        return subprocess.check_output([cases, "noise"], env=os.environ | {"PYPROB_LIKE_SEED": seed})

    assert printed("1") == printed("1") != printed("2")


@unreliable
def test_fortran_has_it_too(build):
    with pp.RemoteModel.launch([build(PROGRAMS / "noise.f90")]) as model:
        assert_exact(pp.infer(model, DATA, method="smc", num_samples=500, seed=0))
