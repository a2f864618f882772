"""Undefined outputs and exact counts, from each language's client and from a served model."""

import math
import os
import subprocess

import numpy as np
import pytest

import pyprob_like as pp
from tests.monte_carlo import assert_evidence, assert_moments
from tests.remote.conftest import COMMAND

#: One simulator in four languages. Its output "written" is undefined, as its datum is, where a < 0.5.
SOURCES = {
    "undefined_c.c": """
#include <math.h>
#include "pyprob_like.h"
static void simulate(void *context) {
  double a = ppl_sample(ppl_uniform(-1, 1), "a"), y = a > 0 ? a : NAN;
  ppl_tag(ppl_observed(ppl_exact_or_nan(y), "y"), "seen");
  ppl_observe(ppl_exact_or_nan_within(y, 0.2), "near");
  ppl_observe(ppl_exact_count(a > -0.5), "count");
  ppl_site site = PPL_HERE("written");
  ppl_dist dist = ppl_exact_or_nan(a < 0.5 ? NAN : a);
  ppl_array datum = ppl_scalar(NAN);
  ppl_observe_at(&site, &dist, &datum, NULL, 0);
}
int main(int argc, char **argv) { return ppl_main(argc, argv, "undefined", simulate, NULL); }
""",
    "undefined_cpp.cpp": """
#include <cmath>
#include "pyprob_like.hpp"
int main(int argc, char **argv) {
  return ppl::main(argc, argv, "undefined", [] {
    const double a = ppl::sample(ppl::Uniform(-1, 1), "a"), y = a > 0 ? a : NAN;
    ppl::tag(ppl::observed(ppl::ExactOrNaN(y), "y"), "seen");
    ppl::observe(ppl::ExactOrNaN(y, 0.2), "near");
    ppl::observe(ppl::ExactCount(a > -0.5), "count");
    ppl::observe_value(ppl::ExactOrNaN({NAN, a < 0.5 ? NAN : a}), {NAN, NAN}, "written");
  }, ppl::Executions::fibers);
}
""",
    "undefined_fortran.f90": """
program main
  use pyprob_like
  use, intrinsic :: ieee_arithmetic
  call ppl_main("undefined", simulate)
contains
  subroutine simulate()
    real(dp) :: a, y, nan
    nan = ieee_value(0.0_dp, ieee_quiet_nan)
    a = ppl_sample(ppl_uniform(-1.0_dp, 1.0_dp), "a")
    y = merge(a, nan, a > 0)
    call ppl_tag(ppl_observed(ppl_exact_or_nan(y), "y"), "seen")
    call ppl_observe(ppl_exact_or_nan_within(y, 0.2_dp), "near")
    call ppl_observe(ppl_exact_count(real(merge(1, 0, a > -0.5_dp), dp)), "count")
    call ppl_observe(ppl_exact_or_nan(merge(nan, a, a < 0.5_dp)), "written", nan)
  end subroutine
end program
""",
    "undefined_python.py": """
from math import nan
import pyprob_like as pp
from pyprob_like.distributions import Exact, Uniform
def simulate():
    a = pp.sample(Uniform(-1, 1), name="a")
    y = a if a > 0 else nan
    pp.tag(pp.observe(Exact(y, allow_nan=True), name="y"), "seen")
    pp.observe(Exact(y, 0.2, allow_nan=True), name="near")
    pp.observe(Exact(a > -0.5), name="count")
    pp.observe(Exact(nan if a < 0.5 else a, allow_nan=True), nan, name="written")
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("file", SOURCES)
def test_undefined_outputs_and_exact_counts(build, tmp_path, file):
    source = tmp_path / file
    source.write_text(SOURCES[file])
    if source.suffix == ".py":
        command = [COMMAND, "serve", f"{source}:simulate"]
    else:
        command = [build(source)]
        seeds = ({**os.environ, "PYPROB_LIKE_SEED": str(seed)} for seed in range(20))
        assert any("y = nan" in subprocess.check_output(command, text=True, env=env) for env in seeds)
    data = [{"y": math.nan, "near": math.nan, "count": 1}, {"y": None, "near": 0.4, "count": None}]
    with pp.RemoteModel.launch(command) as model:
        undefined, near = pp.infer(model, data, num_samples=1200, method="lw", seed=0)
    assert np.isnan(undefined["seen"][undefined.weights > 0]).all()
    assert_moments(undefined, "a", -0.25, 0.5 / 12**0.5)
    assert_evidence(undefined, np.log(0.25))
    assert_moments(near, "a", 0.35, 0.3 / 12**0.5)
