"""The differentiable log density, against the ordinary one, against finite differences and against quadrature."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import pyprob_like as pp
from pyprob_like import distributions as d
from pyprob_like.distributions import Normal
from pyprob_like.distributions.bijections import Support
from pyprob_like.distributions.tensor_densities import log_prob
from pyprob_like.execution.traced import Traced
from tests.distributions.cases import AWKWARD, PAIRS, name_of

OTHERS = [
    d.Dirichlet([2, 3, 4]),
    d.MultivariateNormal([1, 2], [[2, 0.5], [0.5, 1]]),
    d.MultivariateNormal([1, 2], precision_matrix=[[2, 0.5], [0.5, 1]]),
    d.MultivariateNormal([1, 2], scale_tril=[[2, 0], [0.5, 1]]),
    d.Mixture([Normal(0, 1), d.Laplace(2, 3)], [1, 3]),
    d.Truncated(d.Gamma(3, 2), 0.5, 2),
    d.VonMises(1, 2),
    d.Multinomial(5, [2, 0, 3]),
]


@pytest.mark.parametrize("dist", [dist for dist, _ in PAIRS + AWKWARD] + OTHERS, ids=name_of)
def test_every_family_has_its_own_density_on_tensors(dist):
    rng = np.random.default_rng(0)
    x = np.array([dist.sample(rng) for _ in range(8)], dtype=float)
    params = [torch.tensor(np.array(param, dtype=float))[None] for param in dist.params]
    for values in (x, -x - 1):
        assert log_prob(type(dist), dist.names, params, torch.tensor(values)).numpy() == pytest.approx(
            dist.log_prob(values), rel=1e-6
        )


@pytest.mark.parametrize(
    "support",
    [
        Support(2.0),
        Support(high=3.0),
        Support(-1.0, 4.0),
        Support(np.array([0, -np.inf, -np.inf, 1]), np.array([np.inf, np.inf, 2, 7])),
        Support(0.0, 1.0, is_simplex=True),
    ],
)
def test_a_jacobian_is_the_determinant_of_the_differences(support):
    u, steps = np.array([0.3, -1.2, 2.0, 0.7]), 1e-6 * np.eye(4)
    x, terms = support.constrain(u)
    slopes = (support.constrain(u + steps)[0] - support.constrain(u - steps)[0])[:, :4] / 2e-6
    assert terms.sum() == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-6)
    assert support.unconstrain(x) == pytest.approx(u)


def every_support():
    scale = pp.sample(d.Gamma(3, 2), name="scale")
    inner = pp.sample(d.Uniform(-scale, 2 * scale), name="inner")
    shares = pp.sample(d.Dirichlet([2.0, 3.0, 4.0]), name="shares")
    level = pp.sample(d.TruncatedNormal(inner, scale, 0, math.inf), name="level")
    for _ in range(2):
        level = pp.sample(d.StudentT(4, level, scale), name="walk")
        pp.observe(Normal(level, 1), name="y")
    pp.observe(d.Categorical(shares), name="k")
    pp.observe(d.Censored(Normal(inner, 1), high=1), name="reading")
    pp.factor(-(inner**2))


def branching():
    every_support()
    if pp.sample(Normal(0, 1), name="sign") > 0:
        pp.factor(-1.0)


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    ("simulator", "vectorized"), [(every_support, False), (every_support, True), (branching, False)]
)
def test_gradients_agree_with_finite_differences(float64, simulator, vectorized):
    model = pp.Model(simulator, tensors=True, vectorized=vectorized)
    target, rng = pp.Target(model, {"y": [None, 2.0], "k": 1, "reading": 1}), np.random.default_rng(0)
    shapes = {"scale": (), "inner": (), "shares": (2,), "level": (), "walk": (2,)}
    shapes |= {"sign": ()} if simulator is branching else {}
    values = {name: rng.normal(size=(5, *shape)) for name, shape in shapes.items()}
    tensors = {name: torch.tensor(array, requires_grad=True) for name, array in values.items()}
    target.log_density(tensors, unconstrained=True).sum().backward()
    _, gradients = target.log_density_and_gradient(values, list(values))
    for name, array in values.items():
        step = 1e-5 * rng.normal(size=array.shape)
        above, below = (target.log_density(values | {name: array + s}, unconstrained=True) for s in (step, -step))
        assert (gradients[name] * step).reshape(5, -1).sum(1) == pytest.approx((above - below) / 2, rel=1e-4)
        assert tensors[name].grad.numpy() == pytest.approx(gradients[name])


def test_a_prior_whose_bounds_move_integrates_to_one_over_its_coordinates():
    def nested():
        pp.sample(d.Uniform(0, pp.sample(d.LogNormal(0, 0.5), name="a")), name="b")

    a, b = (grid.ravel() for grid in np.meshgrid(np.arange(-3, 3, 0.25), np.arange(-12, 12, 0.5)))
    target = pp.Target(pp.Model(nested, tensors=True, vectorized=True), {})
    for log_density in (
        target.log_density({"a": a, "b": b}, unconstrained=True),
        target.log_density_and_gradient({"a": a, "b": b}, ["a"])[0],
    ):
        assert np.exp(log_density).sum() * 0.25 * 0.5 == pytest.approx(1, abs=1e-4)


def test_covariates_and_written_data_are_in_the_density():
    def line():
        slope, x = pp.sample(Normal(0, 1), name="slope"), pp.covariate(Normal(np.zeros(2), 1), "x")
        pp.observe(Normal(slope * x, 1), name="y")
        pp.observe(Normal(slope, 2), 3.0)

    slope = torch.tensor([0.5], requires_grad=True)
    log_density = pp.Target(pp.Model(line, tensors=True), {"x": [1, 2], "y": [1, 0]}).log_density({"slope": slope})
    log_density.backward()
    assert log_density.item() == pytest.approx(stats.norm([0, 0.5, 1, 0.5], [1, 1, 1, 2]).logpdf([0.5, 1, 0, 3]).sum())
    assert slope.grad.item() == pytest.approx(-0.5 + 0.5 - 2 + 2.5 / 4)


def root_or_itself(x):
    try:
        return torch.linalg.cholesky(-x[:1, None])
    except RuntimeError:
        return x


@pytest.mark.parametrize(
    ("function", "is_replayed"),
    [
        (lambda x: x.exp() + torch.ones(2), True),
        (lambda x: x * 2 if x.sum() > 0 else -x, True),
        (lambda x: (x @ torch.ones(2, 3)).expand(2, 3).T[1:].mul(2).add_(x).double(), True),
        (lambda x: x * x.tolist()[0], False),
        (lambda x: x + torch.from_numpy(np.sin(x.numpy())), False),
        (lambda x: x[x > 0].sum(), False),
        (lambda x: torch.zeros(2).add_(x), False),
        (lambda x: x * torch.tensor([x[0], x[1]]).sign(), False),
        (root_or_itself, False),
    ],
)
def test_a_recorded_function_gives_what_it_would_have(function, is_replayed):
    traced = Traced(lambda x: [function(x)])
    for x in map(torch.tensor, [[1.0, 2], [2.0, 3], [3.0, 1], [4.0, 4], [-5.0, 1], [1.0, 6]]):
        assert torch.equal(traced(x)[0], function(x))
    assert traced.is_replayed == is_replayed


def test_a_draw_that_rounds_to_a_pole_is_not_discarded_as_impossible():
    model = pp.Model(lambda: pp.sample(d.Beta(0.05, 0.05), name="p"), tensors=True, on_failure="discard")
    log_density, _ = pp.Target(model).log_density_and_gradient({"p": np.array([0.0, 50.0])}, ["p"])
    assert np.isfinite(log_density[0])
    assert np.isnan(log_density[1])
