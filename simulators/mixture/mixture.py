"""A mixture of normals with an unknown number of components, so the number of draws has no bound.

The model and its data are those of van de Meent, Paige, Yang and Wood, An Introduction to Probabilistic Programming,
with at least one component. Their datum 0.0 is 0.05 here: at exactly zero, a component of its own has a density
proportional to 1 / spread, whose integral is infinite, and there is no posterior.
"""

import pyprob_like as pp
from pyprob_like.distributions import Categorical, Exponential, Gamma, Normal, Poisson

POINTS = 7


def model(points: int = POINTS) -> int:
    components = 1 + pp.sample(Poisson(3), name="extra_components")
    # Exponential sizes give shares that are uniform on the simplex.
    sizes = [pp.sample(Exponential(1), name="size") for _ in range(components)]
    spreads = [pp.sample(Gamma(1, 1), name="spread") for _ in range(components)]
    means = [pp.sample(Normal(0, spread), name="mean") for spread in spreads]

    used = set()
    for _ in range(points):
        component = pp.sample(Categorical(sizes), name="component")
        pp.observe(Normal(means[component], spreads[component]), name="y")
        used.add(component)
    pp.tag(len(used), "components_used")
    return components
