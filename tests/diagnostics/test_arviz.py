"""The export to ArviZ. `scripts/check-versions arviz` runs this on ArviZ 1.x, with no torch and no fixtures."""

import warnings

import numpy as np
import pytest
import xarray

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Normal
from tests.monte_carlo import SIGMAS

with warnings.catch_warnings(action="ignore"):  # Before 1.0, it has a notice on its first import of each day.
    import arviz


def conjugate():
    pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")


def awkward_names():
    pp.sample(Bernoulli(0.5))
    for value, name in enumerate(["mg/l", "mg|l", "draw", "draw_", "level_dim_0", "new\nline"]):
        pp.tag(value, name)
    pp.sample(Normal(xarray.DataArray([0, 100], coords={"site": ["north", "south"]}), 1), name="mass/area")
    pp.sample(Normal(np.zeros(3), 1), name="level")


@pytest.mark.parametrize("method", ["lw", "mh"])
def test_arviz_summarises_the_export(method):
    posterior = pp.infer(conjugate, {"y": 2}, method=method, num_samples=2000, seed=0)
    exported = posterior.to_arviz(seed=0)
    row = arviz.summary(exported, round_to=6).loc["mu"]
    assert [row["mean"], row["sd"]] == pytest.approx([1, 0.5**0.5], abs=SIGMAS * (1 / posterior.ess) ** 0.5)
    assert row["ess_bulk"] == pytest.approx(posterior.ess, rel=0.35)
    assert exported.posterior.sizes["chain"] == (posterior.diagnostics.chains or 1)


def test_any_name_is_exported_and_saved_as_netcdf(tmp_path):
    posterior = pp.infer(awkward_names, {}, num_samples=200, seed=0)
    with pytest.warns(pp.InferenceWarning, match="keeps the names draw, level_dim_0 for itself"):
        exported = posterior.to_arviz(seed=0)
    exported.to_netcdf(tmp_path / "posterior.nc", engine="h5netcdf")
    with xarray.open_dataset(tmp_path / "posterior.nc", group="posterior", engine="h5netcdf") as draws:
        tags = ["mg|l_", "mg|l", "draw__", "draw_", "level_dim_0_", r"new\nline"]
        assert set(draws) == {"awkward_names|sample#1", *tags, "mass|area", "level"}
        assert [draws[name].mean().item() for name in tags] == list(range(6))
        assert draws["mass|area"].sel(site="south").mean() > 99
