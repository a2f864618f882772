"""The corner plot, its contours, and the scales of arrays in different units."""

import matplotlib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from matplotlib.collections import PathCollection, QuadMesh
from matplotlib.contour import ContourSet
from matplotlib.path import Path
from scipy import stats

import pyprob_like as pp
from pyprob_like import plots
from pyprob_like.distributions import Bernoulli, Normal, Poisson
from pyprob_like.plots.marginals import bin_edges
from pyprob_like.plots.scales import split_by_scale
from tests.models import unreliable
from tests.monte_carlo import SIGMAS

matplotlib.use("agg")
#: The typical values of seven summaries in different units.
SUMMARIES = np.array([310, 0.02, 17, 95_000, -0.6, 6, 1e-4])
INFLUENZA = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def pair_axes(points, weights=None):
    weights = np.ones(len(points)) if weights is None else weights
    weights = weights / weights.sum()
    return plots.corner({"x": points[:, 0], "y": points[:, 1]}, weights, 1 / (weights @ weights), {}, "").show().axes[1]


def inside(axes, points):
    """Whether each point is in the regions that are drawn for 90% and for 50%, by the even-odd rule."""
    (filled,) = (artist for artist in axes.collections if isinstance(artist, ContourSet) and artist.filled)
    light, dark = (
        sum(Path(ring).contains_points(points) for ring in path.to_polygons()) % 2 == 1 for path in filled.get_paths()
    )
    return light | dark, dark


def assert_masses(axes, exact_draws, ess):
    for region, mass in zip(inside(axes, exact_draws), (0.9, 0.5), strict=True):
        error = (mass * (1 - mass) * (1 / ess + 1 / len(exact_draws))) ** 0.5
        assert region.mean() == pytest.approx(mass, abs=SIGMAS * error)


@pytest.mark.parametrize("correlation", [0, -0.8, 0.999])
def test_the_contours_of_a_weighted_gaussian_hold_their_mass_and_are_its_ellipses(correlation):
    rng, factor = np.random.default_rng(0), np.linalg.cholesky([[1, correlation], [correlation, 1]]).T * [1e-3, 50]
    proposed, exact = rng.normal(0.5, 1.6, (20_000, 2)), rng.normal(size=(20_000, 2))
    weights = (stats.norm.pdf(proposed) / stats.norm.pdf(proposed, 0.5, 1.6)).prod(axis=1)
    axes = pair_axes(proposed @ factor, weights)
    assert_masses(axes, exact @ factor, weights.sum() ** 2 / (weights @ weights))
    for region, mass in zip(inside(axes, exact @ factor), (0.9, 0.5), strict=True):
        assert np.mean(region != ((exact**2).sum(axis=1) < stats.chi2(2).ppf(mass))) < 0.05


def moons(rng, n):
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2, n), rng.normal(0.1, 0.01, n)
    return np.column_stack([(radius * np.cos(angle) + 0.3) * rng.choice([-1, 1], n), radius * np.sin(angle)])


@pytest.mark.parametrize(
    "draw",
    [moons, lambda rng, n: rng.standard_cauchy((n, 2)), lambda rng, n: rng.exponential(size=(n, 2))],
    ids=["moons", "heavy tails", "hard bounds"],
)
def test_contours_hold_their_mass_whatever_the_shape(draw):
    rng = np.random.default_rng(0)
    assert_masses(pair_axes(draw(rng, 5000)), draw(rng, 10_000), 5000)


def test_two_moons_stay_thin_and_apart():
    outer, _ = inside(pair_axes(moons(np.random.default_rng(0), 5000)), [[0.4, 0], [-0.4, 0], [0.36, 0], [0, 0]])
    assert outer.tolist() == [True, True, False, False]


def test_copies_of_a_draw_are_not_peaks():
    rng = np.random.default_rng(0)
    assert_masses(pair_axes(rng.normal(size=(500, 2)).repeat(10, axis=0)), rng.normal(size=(5000, 2)), 500)


def test_discrete_pairs_are_cells_and_few_samples_are_points():
    cells = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], [600, 50, 0, 350], axis=0)
    (mesh,) = pair_axes(cells).collections
    assert isinstance(mesh, QuadMesh)
    assert mesh.get_array().tolist() == [[2, None], [None, 1]]
    axes = pair_axes(np.random.default_rng(0).normal(size=(1000, 2)), 0.8 ** np.arange(1000))
    assert [type(artist) for artist in axes.collections] == [PathCollection]
    assert axes.get_title("right") == "too few for contours"


def test_heavy_tails_are_cut_and_a_small_mode_is_not():
    rng, weights = np.random.default_rng(0), np.ones(10_000)
    assert np.ptp(bin_edges(rng.standard_cauchy(10_000), weights)) < 50
    assert bin_edges(rng.normal(100 * (np.arange(10_000) < 150)), weights)[-1] > 100


@settings(max_examples=15, deadline=None)
@given(
    st.lists(st.tuples(*[st.sampled_from([0, 1, 0.1, -3e-9, 1e12, 1e20, np.nan, np.inf])] * 2), min_size=1, max_size=5),
    st.booleans(),
)
def test_any_numbers_can_be_plotted(rows, noisy):
    points = np.repeat(rows, 60, axis=0)
    points = points + noisy * np.random.default_rng(0).normal(size=(len(points), 1))
    weights = np.full(len(points), 1 / len(points))
    pyplot.close(plots.corner({"x": points}, weights, len(points), {}, "").show())


def awkward():
    x = pp.sample(Normal([0, 0], 1), name="$\\frac{$")
    pp.tag(7.0, "$\\constant{$")
    pp.sample(Poisson(3), name="left" if pp.sample(Bernoulli(0.5), name="coin") else "right")
    pp.sample(Normal(np.zeros(30), 1), name="long")
    pp.observe(Normal(x.sum(), 1), name="y")


@pytest.fixture(scope="module")
def posterior():
    return pp.infer(awkward, {"y": 1}, num_samples=600, seed=0)


def test_a_corner_plot_is_a_lower_triangle_with_shared_axes_and_truths(posterior):
    figure = posterior.plot_corner(
        ["$\\frac{$", "$\\constant{$", "long[7]"], truths={"$\\frac{$": [9, np.nan], "coin": 1}
    )
    figure.canvas.draw()
    at = {(axes.get_subplotspec().rowspan[0], axes.get_subplotspec().colspan[0]): axes for axes in figure.axes}
    assert list(at) == [(0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2)]
    assert [at[2, column].get_xlabel() for column in range(3)] == ["$\\frac{$[0]", "$\\frac{$[1]", "long[7]"]
    for (row, column), axes in at.items():
        assert axes.get_xlim() == at[column, column].get_xlim()
        assert row == column or axes.get_ylim() == at[row, row].get_xlim()
        assert [line.get_xdata()[0] for line in axes.lines] == [9] * (column == 0)
    assert at[0, 0].get_xlim()[1] > 9
    assert all(words in figure.get_supxlabel() for words in ("50%", "90%", "$\\constant{$ = 7"))


def test_a_corner_plot_says_what_it_cannot_show(posterior):
    assert posterior.plot_corner(["left", "right"]).axes[1].get_title("right") == "never drawn together"
    sheet = plots.corner(
        {"long": posterior["long"], "coin": posterior["coin"]}, posterior.weights, posterior.ess, {}, ""
    )
    assert len(sheet.panels) == 55
    assert sheet.notes[-1].startswith("No room for long[9], long[10]")


@unreliable
def test_a_corner_plot_keeps_the_caveat():
    posterior = pp.infer(awkward, {"y": 30}, method="lw", num_samples=100, seed=0)
    assert posterior.plot_corner("$\\frac{$").get_suptitle() == "Not reliable"


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"truths": {"con": 1}}, pp.UnknownNameError, "Did you mean 'coin'"),
        ({"truths": {"long": 1}}, pp.ArgumentError, r"has shape \(\), but one sample of 'long' has shape \(30,\)"),
        ({"truths": {"coin": "heads"}}, pp.ArgumentError, "must be a number"),
        ({"truths": {"coin": np.inf}}, pp.ArgumentError, "is infinite"),
        ({"truths": [1, 2]}, pp.ArgumentError, "maps names to values"),
        ({"names": "long[30]"}, pp.UnknownNameError, "Did you mean 'long'"),
        ({"names": []}, pp.ArgumentError, "no numbers to plot"),
    ],
)
def test_bad_names_and_truths_are_refused(posterior, arguments, error, message):
    with pytest.raises(error, match=message):
        posterior.plot_corner(**arguments)


def test_seven_summaries_in_different_units_have_a_scale_each():
    def model():
        a = pp.sample(Normal(0, 1), name="a")
        pp.observe(Normal(SUMMARIES * (1 + 0.01 * a), 0.05 * abs(SUMMARIES)), name="summaries")
        for typical in SUMMARIES:
            pp.observe(Normal(typical, 1), name="loop")

    data = SUMMARIES * [1, 2, 1, 1, 1, 1, 1]  # The second lies 20 standard deviations away.
    with pytest.warns(pp.InferenceWarning):
        posterior = pp.infer(model, {"summaries": data, "loop": SUMMARIES}, method="lw", num_samples=100, seed=0)
    *panels, loop = posterior.plot_predictive().axes
    assert [axes.get_xlabel() for axes in panels] == [f"summaries[{index}]" for index in range(7)]
    for axes, datum in zip(panels, data, strict=True):
        low, high = axes.get_xlim()
        assert low < axes.collections[0].get_segments()[0][0, 0] == datum < high < low + abs(datum)
    assert loop.get_ylabel() == "loop"


def test_an_array_parameter_in_different_units_has_marginals_over_their_priors():
    posterior = pp.infer(lambda: pp.sample(Normal(SUMMARIES, abs(SUMMARIES)), name="x"), num_samples=300, seed=0)
    axes = posterior.plot().axes
    assert [(panel.get_xlabel(), len(panel.patches)) for panel in axes[:7]] == [
        (f"x[{index}]", 2) for index in range(7)
    ]
    assert all(isinstance(panel.collections[0], ContourSet) for panel in axes[7:])
    assert len(posterior.plot("x[3]").axes[0].patches) == 2


@pytest.mark.parametrize(
    ("means", "spreads", "labels"),
    [
        (INFLUENZA, 0.3 * INFLUENZA, ["y"]),
        (INFLUENZA[::2], INFLUENZA[::2] ** 0.5, ["y"]),
        (curve := 1e6 * np.exp(-0.06 * np.arange(-15, 15) ** 2), 0.1 * curve, ["y"]),
        (np.linspace(-3, 3, 9), 0.02, ["y"]),
        (np.sin(np.arange(20) ** 2), 0.01, ["y"]),
        (np.zeros(7), 0, ["y"]),
        ([310, 17, 950, 6], [25, 2, 12, 1], [f"y[{index}]" for index in range(4)]),
        (10.0 ** np.arange(7), 10.0 ** np.arange(-1, 6), [f"y[{index}]" for index in range(7)]),
        ([1, 2, 1, 3, 2, 1, 900], 0.2, [f"y[{index}]" for index in range(7)]),
        (np.outer(INFLUENZA, [1, 1e-3]), np.outer(INFLUENZA, [0.1, 1e-4]), ["y[:, 0]", "y[:, 1]"]),
    ],
)
def test_a_series_stays_whole_and_different_units_are_split(means, spreads, labels):
    draws = np.random.default_rng(0).normal(means, spreads, (250, *np.shape(means)))
    assert [part.label for part in split_by_scale("y", draws, np.ones(250), repeated=False)] == labels
