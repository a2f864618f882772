from types import SimpleNamespace

import numpy as np
import pytest

import pyprob_like as pp
from pyprob_like.distributions import Normal, Poisson

SOURCE = """
import pyprob_like as pp
from pyprob_like import sample as draw
from pyprob_like.distributions import Normal

def helper():
    return pp.sample(Normal(0, 1))

def model():
    a = pp.sample(Normal(0, 1)) + pp.sample(Normal(pp.sample(Normal(0, 1)), 1))
    b = [pp.sample(Normal(0, 1)) for _ in range(2)]
    c = draw(Normal(0, 1)) + helper() + helper()
    while pp.sample(Normal(0, 1)) > -1:
        pass
    pp.observe(Normal(a, 1))
"""
PREFIXES = [*(f"model/sample#{n}" for n in (1, 3, 2, 4)), "model/draw#1", "helper/sample#1", "model/sample#5"]


@pytest.mark.parametrize(
    "source",
    [
        SOURCE,
        SOURCE.replace("\n", "\n\n"),
        SOURCE.replace("    b = ", "    len(str(a))\n    b = "),
        SOURCE.replace("pp.sample(Normal(0, 1))", "(pp\n.sample(\nNormal(0, 1),\ncontrol=True))"),
        SOURCE.replace("[pp.sample(Normal(0, 1)) for _ in range(2)]", "pp.sample(Normal(0, 1))"),
    ],
    ids=["as written", "blank lines", "other calls", "reformatted", "no comprehension"],
)
def test_call_sites_survive_edits_that_keep_the_statements(source):
    namespace = {}
    exec(compile(source, f"/moved/{len(source)}.py", "exec"), namespace)
    assert set(pp.simulate(namespace["model"], 20, seed=0).names) == {*PREFIXES, "model/observe#1"}


def test_the_prefix_is_the_address_then_the_name_and_is_counted():
    def model():
        for _ in range(3):
            pp.sample(Normal(0, 1), name="x")
            pp.sample(Poisson(1), name="x", address="elsewhere")
        pp.sample(Normal(0, 1), address="elsewhere")

    traces = pp.simulate(model, 1, seed=0)
    addresses = {(site.prefix, site.name): column.counts.tolist() for site, column in traces.columns.items()}
    assert addresses == {("x", "x"): [0, 1, 2], ("elsewhere", "x"): [0, 1, 2], ("elsewhere", None): [3]}
    assert np.array_equal(traces["x"][0] % 1 == 0, [False, True] * 3)


def test_call_sites_are_the_same_where_python_fuses_instructions():
    def model():
        settings, draw, prior, x = SimpleNamespace(control=True), pp.sample, Normal(0, 1), None
        pp.sample(prior, x, x, settings.control)
        x = pp.sample(prior)
        return x + draw(prior), [draw(prior) for _ in range(2)]

    names = {name.rpartition("/")[2] for name in pp.simulate(model, 1, seed=0).names}
    assert names == {"sample#1", "sample#2", "draw#1", "draw#2"}
