import math

import numpy as np
import pytest

import pyprob_like as pp
from pyprob_like import distributions as d
from tests.distributions.cases import PAIRS, name_of

INVALID = [
    (d.Normal(0, 0), "scale must be positive"),
    (d.Normal(math.inf, 1), "loc must be finite"),
    (d.Uniform(1, 1), "low must be below high"),
    (d.Categorical([0, 0]), "not all zero"),
    (d.Categorical([]), "not all zero"),
    (d.Categorical([0.5, -0.1]), "not negative"),
    (d.Categorical(0.5), "must be a sequence"),
    (d.Poisson(-1), "rate must be finite and not negative"),
    (d.Bernoulli(1.1), r"probs must be in \[0, 1\]"),
    (d.Binomial(2.5, 0.5), "total_count must be a whole number"),
    (d.TruncatedNormal(0, 1, 2, 1), "low must be below high"),
    (d.NegativeBinomial(1, 1), "probs must be in"),
    (d.Geometric(0), "probs must be in"),
    (d.DiscreteUniform(3, 2), "low must not be above high"),
    (d.Gamma([1, -1], 1), "concentration must be positive"),
    (d.Normal([0, 0], [1, 1, 1]), r"\(2,\) and \(3,\) do not broadcast"),
    (d.Normal(np.ma.masked_equal([1, -999], -999), 1), "loc must be finite"),
    (d.Normal("far", 1), "far"),
]


@pytest.mark.parametrize(("dist", "rule"), INVALID, ids=name_of)
@pytest.mark.parametrize("statement", [pp.sample, pp.observe])
@pytest.mark.parametrize("run", [lambda fn: fn(), lambda fn: pp.simulate(fn, 3)], ids=["plain", "controlled"])
def test_invalid_parameters_name_the_site(dist, rule, statement, run):
    with pytest.raises(pp.SimulatorError, match=f"'culprit'.*{rule}"):
        run(lambda: statement(dist, name="culprit"))


@pytest.mark.parametrize("dist", [dist for dist, _ in PAIRS], ids=name_of)
def test_no_parameter_may_be_nan(dist):
    valid = dict(zip(dist.names, dist.params, strict=True))
    for name in valid:
        with pytest.raises(pp.ArgumentError, match=name):
            type(dist)(**valid | {name: [math.nan]}).sample()


@pytest.mark.parametrize(
    "make", [d.Bernoulli, d.Categorical, d.Geometric, lambda **given: d.NegativeBinomial(1, **given)]
)
def test_one_of_probs_and_logits_is_needed(make):
    for given in ({}, {"probs": 0.5, "logits": 0}):
        with pytest.raises(TypeError, match="probs"):
            make(**given)


def test_parameters_can_be_read_back():
    dist = d.Gamma(3, rate=2)
    assert (dist.concentration, dist.rate, repr(dist)) == (3, 2, "Gamma(concentration=3, rate=2)")
    assert not hasattr(dist, "scale")
