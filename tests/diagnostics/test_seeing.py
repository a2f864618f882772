"""Standard errors, predictions, plots, reports and exports."""

import base64
import csv
import pickle
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Normal, Poisson
from tests.models import g, unreliable
from tests.monte_carlo import SIGMAS

HOSTILE = "=<script>alert(1)</script> $\\frac{$ \x1b[0m"
matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def awkward():
    x = pp.sample(Normal(0, 1), name=HOSTILE)
    pp.tag(7.0, "constant")
    pp.tag("text", "words")
    if pp.sample(Bernoulli(0.5), name="weight"):
        pp.sample(Poisson(3), name="rare")
    pp.sample(Normal(np.zeros(8), 1), name="long")
    for _ in range(3):
        pp.observe(Normal(x, 2), name=f"y{HOSTILE}")
    pp.observe(Normal(x, 2), 0.5, name="written")


DATA = {f"y{HOSTILE}": [1, None, 2]}


@unreliable
def test_the_standard_error_is_the_spread_of_the_mean_over_runs():
    rows = [own.summary()["mu"] for own in pp.infer(g, [{"y": 2}] * 100, method="lw", num_samples=128, seed=0)]
    spread = np.std([row["mean"] for row in rows])
    assert np.mean([row["mcse"] for row in rows]) == pytest.approx(spread, rel=SIGMAS / 200**0.5)


def test_the_posterior_predictive_of_g(tmp_path):
    posterior = pp.infer(g, {"y": 2}, seed=0)
    predicted = posterior.predict(num_traces=1000, seed=0)
    assert stats.kstest(predicted["y"], stats.norm(1, 1.5**0.5).cdf).pvalue > 1e-4
    assert stats.kstest(predicted["y"] - predicted["mu"], stats.norm.cdf).pvalue > 1e-4
    bare = pickle.loads(pickle.dumps(posterior))
    with pytest.raises(pp.ArgumentError, match="Give it as model"):
        bare.predict()
    assert np.array_equal(bare.predict(1000, model=g, seed=0)["y"], predicted["y"])


def test_forecasts_are_paths_and_a_draw_that_had_data_keeps_its_value():
    def walk():
        y = pp.sample(Normal(0, 1), name="start")
        for _ in range(3):
            y = pp.observe(Normal(y, 1), name="y")

    predicted = pp.infer(walk, {"start": 0.5, "y": [0, None, None]}, num_samples=1000, seed=0).predict(seed=0)
    assert set(predicted["start"]) == {0.5}
    for standard in (predicted["y"][:, 0] - 0.5, np.diff(predicted["y"])[:, 1]):
        assert stats.kstest(standard, stats.norm.cdf).pvalue > 1e-4


def test_predictions_refuse_another_simulator():
    with pytest.raises(pp.InferenceError, match="does not make the posterior's draws, at sample 'mu'"):
        pp.infer(g, {"y": 0}, num_samples=200).predict(
            model=lambda: pp.observe(Normal(pp.sample(Normal(0, 1)), 1), name="y")
        )


def test_the_plotted_marginal_is_the_weighted_one_over_the_prior():
    (axes,) = pp.infer(g, {"y": 2}, seed=0).plot().axes
    for patch, exact in zip(axes.patches, (stats.norm(1, 0.5**0.5), stats.norm), strict=True):
        density, bins, _ = patch.get_data()
        assert density == pytest.approx(np.diff(exact.cdf(bins)) / np.diff(bins), abs=0.1)


@unreliable
def test_the_other_plots(g_network):
    posterior = pp.infer(awkward, DATA, method="mh", chains=4, num_samples=80, budget=400, seed=0)
    figure = posterior.plot_chains("constant")
    assert [len(line.get_ydata()) for line in figure.axes[0].lines] == [len(posterior) // 4] * 4
    assert figure.get_suptitle() == "Not reliable"
    series, single = posterior.plot_predictive().axes
    assert series.lines[-1].get_ydata() == pytest.approx([1, np.nan, 2], nan_ok=True)
    assert single.collections[0].get_segments()[0][0, 0] == 0.5
    assert list(g_network.plot().axes[0].lines[1].get_ydata()) == [row["validation_loss"] for row in g_network.history]
    with pytest.raises(pp.ArgumentError, match="has chains"):
        posterior.resample(10).plot_chains()
    with pytest.raises(pp.UnknownNameError, match="Did you mean 'long'"):
        posterior.plot("lon")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def test_a_report_is_self_contained_and_names_stay_text(tmp_path):
    model = pp.Model(awkward, name=HOSTILE)
    posterior = pp.infer(model, DATA, num_samples=500, seed=0)
    pp.report({HOSTILE: posterior}, tmp_path / "out.html", model=model, notices=[HOSTILE])
    page = Page(tmp_path / "out.html")
    assert not {tag for tag, _ in page.tags} & {"script", "link"}
    assert all(attributes.get("href", "#").startswith("#") for tag, attributes in page.tags if tag == "a")
    assert page.text.count("<script>alert(1)</script>") >= 5
    assert "The posterior is reliable. Its 500 samples are worth" in page.text
    images = [attributes["src"].split(",") for tag, attributes in page.tags if tag == "img"]
    assert [(kind, base64.b64decode(data)[1:4]) for kind, data in images] == [("data:image/png;base64", b"PNG")] * 2


def test_tables_keep_the_weights(tmp_path):
    posterior = pp.infer(awkward, DATA, num_samples=500, seed=0)
    with pytest.warns(pp.InferenceWarning) as caught:
        frame, _ = posterior.to_dataframe(), posterior.to_csv(tmp_path / "out.csv")
    assert ["Left out" in str(caught[0].message), "'importance_weight'" in str(caught[1].message)] == [True, True]
    assert frame["importance_weight"] @ frame[HOSTILE] == pytest.approx(posterior.mean(HOSTILE))
    assert np.array_equal(frame["rare"].isna(), frame["weight"] == 0)
    with (tmp_path / "out.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header == [("'" * (name == HOSTILE) + name).replace("\x1b", r"\x1b") for name in frame]
    assert np.array_equal([[float(cell or "nan") for cell in row] for row in rows], frame.to_numpy(), equal_nan=True)
