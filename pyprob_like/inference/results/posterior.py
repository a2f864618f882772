"""Weighted traces, and what can be read from them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pyprob_like import storage
from pyprob_like.arrays import Array
from pyprob_like.errors import ArgumentError, UnknownNameError, require_count
from pyprob_like.execution import Model, Simulator, as_model
from pyprob_like.inference.replays import predictions
from pyprob_like.inference.results import exports, statistics
from pyprob_like.inference.results.summary import Summary
from pyprob_like.inference.results.trust import Attempt, Diagnostics
from pyprob_like.inference.weights import Weights
from pyprob_like.parallel import seed_sequence
from pyprob_like.text import listed
from pyprob_like.traces import Observations, Traces

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AnyModel = Simulator | Callable[[], Any]


class Posterior:
    """`posterior[name]` and `results` are draws that mean nothing without their `weights`.

    `mean`, `std` and `quantile` apply the weights. Each takes a name, or none for the return value, and works
    element by element. Where only some traces have a value, they give its posterior given that it exists.
    """

    def __init__(
        self,
        traces: Traces,
        weights: Weights,
        diagnostics: Diagnostics,
        observations: dict[str, Any],
        model: Simulator | None = None,
    ) -> None:
        self.traces, self.diagnostics = traces, diagnostics
        #: The data that were given, as nested lists.
        self.observations = observations
        self._weights = weights
        # A remote simulator may be gone by the time of a plot.
        self._model = model if isinstance(model, Model) else None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_model": None}

    def __len__(self) -> int:
        return len(self.traces)

    def __contains__(self, name: object) -> bool:
        return name in self.traces

    def __iter__(self) -> Iterator[str]:
        return iter(self.traces)

    def __getitem__(self, name: str) -> Array:
        """Shape (n,), or (n, k) for a name reached k times, and then an array's own axes. Masked where absent."""
        if isinstance(name, str) and name in self.observations and name not in self.traces:
            raise UnknownNameError(f"{name!r} was observed, so it has no draws. See posterior.observations.")
        return self.traces[name]

    def __repr__(self) -> str:
        trust = "reliable" if self.reliable else "APPROXIMATE" if self.approximate else "NOT reliable"
        names = listed(map(repr, self.names))
        return f"<Posterior over {names}: {len(self):,} samples by {self.method!r}, ESS {self.ess:,.0f}, {trust}>"

    @property
    def names(self) -> list[str]:
        """The names of draws, tags and outputs with missing values."""
        return self.traces.names

    @property
    def results(self) -> Array:
        """The return values."""
        return self.traces.results

    @property
    def weights(self) -> Array:
        """Shape (n,). They sum to one."""
        return self._weights.normalised

    @property
    def log_weights(self) -> Array:
        """Shape (n,). Not normalised: the mean of their exponentials is the evidence, where there is one."""
        return self._weights.log

    @property
    def ess(self) -> float:
        """The effective sample size. It allows for shared ancestors in SMC, and for autocorrelation in MH."""
        return self.diagnostics.ess

    @property
    def log_evidence(self) -> float:
        """The log of an unbiased estimate of p(data). "mh" and "proposal" have none, and give NaN."""
        return self.diagnostics.log_evidence

    @property
    def pareto_k(self) -> float:
        """How heavy the tail of the weights is. Above 0.7, estimates converge too slowly to be of use."""
        return self.diagnostics.pareto_k

    @property
    def reliable(self) -> bool:
        """Whether the diagnostics pass. `diagnostics.concerns` says why not."""
        return not self.diagnostics.concerns

    @property
    def approximate(self) -> bool:
        """Whether these are a network's own draws, whose error no number of samples removes."""
        return self.diagnostics.approximate

    @property
    def method(self) -> str:
        """The method that was used, which is never "auto"."""
        return self.diagnostics.method

    @property
    def attempts(self) -> tuple[Attempt, ...]:
        """Each method that was tried, with its cost and why it was not good enough."""
        return self.diagnostics.attempts

    @property
    def r_hat(self) -> float:
        """For MH, the largest R-hat of any draw, tag or return value."""
        return self.diagnostics.r_hat

    @property
    def failures(self) -> int:
        """How many executions were discarded."""
        return self.diagnostics.failures

    def mean(self, name: str | None = None) -> Any:
        """Σ w̄ x."""
        return self._reduce(name, statistics.mean)

    def std(self, name: str | None = None) -> Any:
        """√Σ w̄ (x - mean)²."""
        return self._reduce(name, statistics.std)

    def quantile(self, name: str | ArrayLike | None = None, q: ArrayLike | None = None) -> Any:
        """`quantile("mu", 0.5)`, or `quantile(0.5)` for the return value. Several q make the first axis."""
        if not isinstance(name, str | None):
            name, q = (q if isinstance(q, str) else None), name
        if q is None or isinstance(q, str) or not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise ArgumentError(f'quantile takes shares in [0, 1], as in quantile("mu", [0.05, 0.95]), not {q!r}.')
        shares = np.asarray(q, dtype=np.float64)
        return self._reduce(name, lambda values, weights: statistics.quantile(values, weights, shares), shares.shape)

    def resample(self, n: int, *, seed: int | None = None) -> "Posterior":
        """n traces of equal weight, in random order, drawn in proportion to their weights."""
        n, rng = require_count("n", n), np.random.default_rng(seed_sequence(seed))
        traces = self.traces.take(rng.permutation(self._weights.resample(n, rng)))
        diagnostics = replace(self.diagnostics, ess=min(self.ess, float(n)), resampled=True)
        return Posterior(
            traces, Weights(np.full(n, self._weights.log_mean)), diagnostics, self.observations, self._model
        )

    def summary(self) -> Summary:
        """The mean, spread and quantiles of every number, with the diagnostics. Print it, or call `to_dict`."""
        return Summary.of(self.traces, self.weights, self.diagnostics)

    def predict(self, num_traces: int = 1000, *, model: AnyModel | None = None, seed: int | None = None) -> Traces:
        """Equally weighted traces from the posterior, with new draws of their outputs: the posterior predictive.

        Here and in the plots, `model` is needed only for a remote simulator or a posterior that was loaded.
        """
        root, data = seed_sequence(seed), Observations(self.observations)
        traces = self.resample(num_traces, seed=seed).traces
        return predictions(self._needed(model), traces, data, root, exact=not self.approximate)

    def plot(self, names: str | Sequence[str] | None = None, *, model: AnyModel | None = None) -> "Figure":
        """The marginals of the first 12 numbers over their prior, the pairs of the first 4, and bands for series."""
        from pyprob_like.inference.results import views

        return views.marginals(self, names, self._model if model is None else as_model(model)).show()

    def plot_predictive(self, *, model: AnyModel | None = None) -> "Figure":
        """The data, over bands of what the posterior predicts."""
        from pyprob_like.inference.results import views

        return views.predictive(self, self._needed(model)).show()

    def plot_chains(self, names: str | Sequence[str] | None = None) -> "Figure":
        """The draws of the first chains of "mh"."""
        from pyprob_like.inference.results import views

        return views.chains(self, names).show()

    def to_dataframe(self) -> Any:
        """A pandas frame with a row for each sample: `weight`, `log_weight`, and each number. Use the weights."""
        return exports.to_dataframe(self.traces, self._weights, self.diagnostics)

    def to_csv(self, path: storage.PathLike) -> None:
        """Write the table of `to_dataframe`."""
        storage.check_writable(path)
        storage.write_bytes(Path(path), memoryview(exports.to_csv(self.traces, self._weights)))

    def to_arviz(self, *, seed: int | None = None) -> Any:
        """For ArviZ, which has no weights: the chains of "mh", or else as many draws by weight as are effective."""
        return exports.to_arviz(
            self.traces, self._weights, self.diagnostics, np.random.default_rng(seed_sequence(seed))
        )

    def save(self, path: storage.PathLike) -> None:
        """Write an HDF5 file that `load` opens."""
        content = {
            "traces": self.traces.to_tree(),
            "log_weights": self.log_weights,
            "diagnostics": asdict(self.diagnostics),
            "observations": self.observations,
        }
        storage.write_file(path, "posterior", content)

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> Self:
        traces, weights = Traces.from_tree(tree["traces"]), Weights(tree["log_weights"])
        return cls(traces, weights, Diagnostics.from_tree(tree["diagnostics"]), tree["observations"])

    def _needed(self, model: AnyModel | None) -> Simulator:
        if model is not None:
            return as_model(model)
        if self._model is None:
            raise ArgumentError("This posterior does not have its simulator at hand. Give it as model.")
        return self._model

    def _reduce(self, name: str | None, statistic: Callable[[Array, Array], Any], shape: tuple[int, ...] = ()) -> Any:
        values = self.results if name is None else self[name]
        if values.dtype == object:
            what = "The return values are" if name is None else f"The values of {name!r} are"
            others = listed(repr(other) for other in self.names if other != name)
            raise ArgumentError(f"{what} not numbers of one shape. The other names are: {others}.")
        return statistics.by_element(statistic, values, self.weights, shape)
