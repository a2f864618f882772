"""Weighted traces, and what can be read from them."""

import copy
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pyprob_like import storage
from pyprob_like.arrays import Array
from pyprob_like.errors import ArgumentError, UnknownNameError, require_count, warn
from pyprob_like.execution import AnyModel, Model, Simulator, as_model
from pyprob_like.inference.checks import Check, predictive_check
from pyprob_like.inference.completion import Deferred, completed
from pyprob_like.inference.prediction import new_design, posterior_predictive, predictive_under
from pyprob_like.inference.results import exports, figures
from pyprob_like.inference.results.diagnostics import Attempt, Diagnostics, MethodWords
from pyprob_like.inference.results.summary import Summary
from pyprob_like.inference.target import Target
from pyprob_like.inference.weighted_traces import WeightedTraces
from pyprob_like.inference.weights import Weights, by_element, weighted_mean, weighted_quantile, weighted_std
from pyprob_like.parallel import child_seed, seed_sequence, supervise
from pyprob_like.progress import WHEN_SLOW
from pyprob_like.text import listed
from pyprob_like.traces import Observations, Structure, Traces
from pyprob_like.traces.labels import labels_from_tree
from pyprob_like.traces.observations import DataLabels
from pyprob_like.traces.traces import RETURN

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyprob_like.plots import PanelGrid


#: The stream of a query's seed from which its samples are completed.
_COMPLETION_STREAM = 2**32 - 2


class Posterior:
    """Weighted samples from a posterior, with a verdict on whether to trust them. `infer` makes one.

    `posterior[name]` and `results` are draws that mean nothing without their `weights`. `mean`, `std` and `quantile`
    apply the weights, element by element. Where only some traces have a value, they give its posterior given that it
    exists.

    With no likelihood, the simulator is run no further than its last controlled draw. Tags, noise and `results` that
    come later are computed when they are first read, at one run for each sample.

    Example:
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")
        >>> posterior = pp.infer(model, {"y": 2}, seed=0)
        >>> posterior.reliable, round(posterior.mean("mu"), 1), round(posterior.std("mu"), 1)
        (True, 1.0, 0.7)
        >>> posterior.predict(100, seed=0)["y"].shape
        (100,)
    """

    def __init__(
        self,
        traces: WeightedTraces,
        diagnostics: Diagnostics,
        observations: dict[str, Any],
        model: Simulator | None = None,
        covariate_names: Container[str] = (),
        data_labels: Mapping[str, DataLabels] | None = None,
    ) -> None:
        self.traces, self.diagnostics = traces, diagnostics
        self.set_data(observations, covariate_names, data_labels or {})
        self._weights = Weights(traces.log_weights)
        # A remote simulator may be gone by the time of a plot.
        self._model = model if isinstance(model, Model) else None
        self._deferred: Deferred | None = None
        #: The structure with the priors of these draws, if they are known without running the simulator.
        self.fixed_priors: Structure | None = None
        self._runs_for_plots = figures.RunsForPlots()

    def set_data(
        self, observations: dict[str, Any], covariate_names: Container[str], labels: Mapping[str, DataLabels]
    ) -> None:
        """Record the data as `Observations.plain` gives them, and the labels that they came with."""
        #: The data as nested lists, in the order in which they were given, and those of them that are covariates.
        self.observations, self._data_labels = observations, dict(labels)
        self.covariates = {name: value for name, value in observations.items() if name in covariate_names}

    def set_evidence(self, log_evidence: float, error: float) -> None:
        """Give samples of equal weights the evidence that another method has found."""
        self.diagnostics = replace(self.diagnostics, log_evidence=log_evidence, log_evidence_error=error)
        self.traces.log_weights = np.full(len(self), log_evidence)
        self._weights = Weights(self.traces.log_weights)

    def __getstate__(self) -> dict[str, Any]:
        self._complete_if_quick()
        deferred = self._deferred and Deferred(self._deferred.names)
        return vars(self) | {"_model": None, "_deferred": deferred, "_runs_for_plots": figures.RunsForPlots()}

    def __copy__(self) -> Self:
        """Unlike a pickle, a copy keeps its simulator, and so has no reason to run it now."""
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self))
        return duplicate

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        duplicate = self.__copy__()
        for name in vars(self).keys() - {"_model", "_deferred", "_runs_for_plots"}:
            setattr(duplicate, name, copy.deepcopy(getattr(self, name), memo))
        return duplicate

    def __len__(self) -> int:
        return len(self.traces)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __getitem__(self, name: str) -> Array:
        """Shape (n,), or (n, k) for a name reached k times, and then an array's own axes. Masked where absent."""
        self._complete_for([name])
        if isinstance(name, str) and name in self.observations and name not in self.traces:
            status = "is a covariate" if name in self.covariates else "was observed"
            raise UnknownNameError(f"{name!r} {status}, so it has no draws. See posterior.observations.")
        return self.traces[name] if name in self.traces else Traces.missing(name, self.names)

    def __repr__(self) -> str:
        trust = f"ESS {self.ess:,.0f}, {'reliable' if self.reliable else 'NOT reliable'}"
        if self.approximate:
            outcomes = {True: "passed its checks", False: "FAILED a check", None: "unchecked"}
            trust = f"APPROXIMATE, {outcomes[self.passed_checks]}"
        return f"<Posterior over {listed(map(repr, self.names))}: {len(self):,} samples by {self.method!r}, {trust}>"

    def _repr_html_(self) -> str:
        """The summary's table, for a notebook."""
        return self.summary()._repr_html_()

    @property
    def names(self) -> list[str]:
        """The names of draws, tags and outputs with missing values."""
        return list(dict.fromkeys([*self.traces.names, *(name for name in self.deferred if name != RETURN)]))

    @property
    def results(self) -> Array:
        """The return values."""
        self._complete_for([RETURN])
        return self.traces.results

    @property
    def deferred(self) -> list[str]:
        """The names for which the simulator has yet to be run, with "(return)" for the return value."""
        return list(self._deferred.names) if self._deferred else []

    @property
    def runs(self) -> int:
        """How many runs of the simulator it has cost, apart from those that check for shared state."""
        return self.diagnostics.runs

    @property
    def weights(self) -> Array:
        """The normalised weights, of shape (n,), which sum to one."""
        return self._weights.normalised

    @property
    def log_weights(self) -> Array:
        """The log weights, of shape (n,). The mean of their exponentials is the evidence, where there is one."""
        return self._weights.log

    @property
    def ess(self) -> float:
        """The effective sample size. It allows for shared ancestors in SMC, and for autocorrelation in MH."""
        return self.diagnostics.ess

    @property
    def log_evidence(self) -> float:
        """The log of an unbiased estimate of p(data). It is NaN if "mh" or "proposal" was asked for."""
        return self.diagnostics.log_evidence

    @property
    def log_evidence_error(self) -> float:
        """The Monte Carlo standard error of `log_evidence`."""
        return self.diagnostics.log_evidence_error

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
        """Whether these are a network's own draws or EP's, whose error no number of samples removes."""
        return self.diagnostics.approximate

    @property
    def checks(self) -> dict[str, Check]:
        """Each `Check` of an approximate posterior, by its name."""
        return {check.name: check for check in self.diagnostics.checks}

    @property
    def passed_checks(self) -> bool | None:
        """Whether an approximate posterior passed its `checks`. None if it has none to speak of."""
        return self.diagnostics.passed_checks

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
        """Estimate the posterior mean, Σ w̄ x.

        Args:
            name: A draw, a tag or a missing output. By default the return value.

        Returns:
            A float, or an array in the shape of one sample.
        """
        return self._reduce(name, weighted_mean)

    def std(self, name: str | None = None) -> Any:
        """Estimate the posterior standard deviation, √Σ w̄ (x - mean)².

        Args:
            name: A draw, a tag or a missing output. By default the return value.

        Returns:
            A float, or an array in the shape of one sample.
        """
        return self._reduce(name, weighted_std)

    def quantile(self, name: str | ArrayLike | None = None, q: ArrayLike | None = None) -> Any:
        """Estimate posterior quantiles, as in `quantile("mu", 0.5)`, or `quantile(0.5)` for the return value.

        Args:
            name: A draw, a tag or a missing output. By default the return value.
            q: A share between 0 and 1, or several.

        Returns:
            A float, or an array in the shape of one sample. Several shares make a first axis.
        """
        if not isinstance(name, str | None):
            name, q = (q if isinstance(q, str) else None), name
        if q is None or isinstance(q, str) or not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise ArgumentError(f'quantile takes shares in [0, 1], as in quantile("mu", [0.05, 0.95]), not {q!r}.')
        shares = np.asarray(q, dtype=np.float64)
        return self._reduce(name, lambda values, weights: weighted_quantile(values, weights, shares), shares.shape)

    def resample(self, n: int, *, seed: int | None = None) -> "Posterior":
        """Draw samples in proportion to their weights, so that they can be used without them.

        Args:
            n: How many to draw.
            seed: One seed gives one result.

        Returns:
            A posterior of n samples with equal weights, in random order.
        """
        traces = self.traces.resample(n, seed=seed)
        diagnostics = replace(self.diagnostics, ess=min(self.ess, float(n)), resampled=True)
        resampled = Posterior(traces, diagnostics, self.observations, self._model, self.covariates, self._data_labels)
        resampled._deferred, resampled.fixed_priors = self._deferred, self.fixed_priors
        return resampled

    def complete(
        self, *, model: AnyModel | None = None, workers: int = 1, progress: bool | None = WHEN_SLOW
    ) -> "Posterior":
        """Compute whatever is `deferred`, with one run of the simulator for each sample. Reading it does that too.

        Args:
            model: The simulator. It is needed only if the posterior is from `Network.infer` or from a file.
            workers, progress: As for `infer`.

        Returns:
            This posterior. Its draws and their weights are as they were.
        """
        if self._deferred is not None:
            simulator = self._deferred.require_model() if model is None else as_model(model)
            target = Target(simulator, self._data()).for_supervised_work().unscored()
            seed = child_seed(seed_sequence(self.diagnostics.seed), _COMPLETION_STREAM)
            with simulator.kept_closed():
                self.traces = supervise(simulator, workers, partial(completed, target, self.traces, seed, progress))
            self.diagnostics = replace(self.diagnostics, runs=self.runs + target.meter.runs)
            self._deferred, self._model = None, simulator if isinstance(simulator, Model) else self._model
        return self

    def defer(self, deferred: Deferred, returned_draw: str | None = None) -> None:
        """Note that the traces end at their last controlled draw. They may be known to return one of their draws."""
        self._deferred = deferred if deferred.names else None
        if returned_draw is not None:
            self.traces.returned = np.ma.getdata(self.traces[returned_draw])[self.traces.finished]

    def summary(self) -> Summary:
        """The mean, spread and quantiles of every number, with the diagnostics. Print it, or call `to_dict`."""
        summary = Summary.of(self._ready_traces(), self.weights, self.diagnostics)
        return (
            replace(summary, deferred=self.deferred, completed=self._completed_summary) if self._deferred else summary
        )

    def predict(
        self,
        num_traces: int = 1000,
        *,
        model: AnyModel | None = None,
        seed: int | None = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> Traces:
        """Simulate new outputs from the posterior: the posterior predictive.

        Args:
            num_traces: How many to simulate.
            model: The simulator. It is needed only if it is remote, or the posterior was loaded from a file.
            seed: One seed gives one result.
            covariates: New values for some covariates, such as another dose or later times. The others keep theirs.

        Returns:
            Equally weighted traces from the posterior, each with a new draw of every output. A `sample` that was given
            data keeps that value, since the other outputs follow from it. Noise from a generator of the simulator's
            own is drawn anew, with a warning.
        """
        target = self._target(model)
        if covariates is None:
            return self._predict(target, num_traces, seed, keeps_given_draws=True)
        design = new_design(Observations(self.covariates, self._data_labels), covariates)
        traces = self.resample(num_traces, seed=seed).traces
        return predictive_under(design, target, traces, seed_sequence(seed), not self.approximate, self.fixed_priors)

    def check_predictions(self, num_traces: int = figures.RUNS_FOR_PLOT, *, model: AnyModel | None = None) -> Check:
        """Rank each datum among its posterior predictions, and name any that the simulator does not come near.

        The result joins the `checks` of an approximate posterior. `plot_predictive` uses the same runs.

        Args:
            num_traces: How many predictions to make, at one run of the simulator each.
            model: The simulator, as for `predict`.

        Returns:
            A `Check`, whose figures are the ranks.
        """
        target = self._target(model)
        predicted = self._predictions(target, num_traces)
        check = predictive_check(*figures.predictions_and_data(predicted, target), predicted.subscripts)
        if self.approximate:
            self.diagnostics = self.diagnostics.with_checks(check)
        return check

    def plot(self, names: str | Sequence[str] | None = None, *, model: AnyModel | None = None) -> "Figure":
        """Plot the marginals of the first 12 numbers over their prior, the pairs of the first 4, and bands for series.

        Args:
            names: What to plot. By default the controlled draws and the tags.
            model: The simulator, for the prior, as for `predict`.

        Returns:
            A matplotlib figure.
        """
        return self.marginals_sheet(names, self._model if model is None else as_model(model)).show()

    def plot_corner(
        self, names: str | Sequence[str] | None = None, *, truths: Mapping[str, ArrayLike] | None = None
    ) -> "Figure":
        """Draw a corner plot of up to 10 numbers: their marginals, and contours that hold 50% and 90% of each pair.

        Args:
            names: What to plot, such as "mu", or "theta[3]" or "theta[north]" for one element. By default the
                controlled draws and tags.
            truths: Known values to mark, by name, each in the shape of one sample. NaN marks nothing.

        Returns:
            A matplotlib figure.

        Example:
            >>> def model():
            ...     pp.observe(Normal(pp.sample(Normal([0, 0], 1), name="x").sum(), 1), name="y")
            >>> posterior = pp.infer(model, {"y": 1}, num_samples=500, seed=0)
            >>> len(posterior.plot_corner(truths={"x": [0.2, 0.7]}).axes)
            3
        """
        self._complete_for(figures.names_needed(names))
        return figures.corner(self._ready_traces(), self.weights, self.diagnostics, names, truths, self.deferred).show()

    def plot_predictive(self, *, model: AnyModel | None = None) -> "Figure":
        """Plot the data over what the posterior predicts. Elements in different units get a panel each.

        A series is drawn against its covariate, if exactly one numeric covariate has a value for each reading.

        Args:
            model: The simulator, as for `predict`.

        Returns:
            A matplotlib figure.
        """
        return self.predictive_sheet(model).show()

    def plot_chains(self, names: str | Sequence[str] | None = None) -> "Figure":
        """Plot the draws of the first chains, step by step, for a posterior that has chains.

        Args:
            names: What to plot. By default the controlled draws and the tags.

        Returns:
            A matplotlib figure.
        """
        return self.chains_sheet(names).show()

    def marginals_sheet(
        self, names: str | Sequence[str] | None, model: Simulator | None, runs: figures.RunsForPlots | None = None
    ) -> "PanelGrid":
        """The figure of `plot`, before it is shown. Several posteriors may share their `runs`."""
        self._complete_for(figures.names_needed(names))
        prior = None
        if self.fixed_priors is not None:
            prior = self.fixed_priors.sample_prior(figures.CHEAP_PRIOR_TRACES, np.random.default_rng(0))
        elif model is not None:
            prior = self._runs_for_plots.prior(model, runs)
        return figures.marginals(self._ready_traces(), self.weights, self.diagnostics, names, prior)

    def predictive_sheet(self, model: AnyModel | None, size: int = figures.RUNS_FOR_PLOT) -> "PanelGrid":
        """The figure of `plot_predictive`, before it is shown, from at least `size` predictions."""
        target = self._target(model)
        return figures.predictive(self._predictions(target, size), target, self.diagnostics)

    def chains_sheet(self, names: str | Sequence[str] | None) -> "PanelGrid":
        """The figure of `plot_chains`, before it is shown."""
        return figures.chains(self.traces, self.diagnostics, names)

    def to_dataframe(self) -> Any:
        """A pandas frame with a row for each sample: `weight`, `log_weight`, and each number. Use the weights."""
        self._complete_if_quick()
        return exports.to_dataframe(self._ready_traces(), self._weights, self.diagnostics)

    def to_csv(self, path: storage.PathLike) -> None:
        """Write the table of `to_dataframe` as CSV. This does not need pandas.

        Args:
            path: The file to write.
        """
        storage.check_writable(path)
        self._complete_if_quick()
        storage.write_bytes(Path(path), memoryview(exports.to_csv(self._ready_traces(), self._weights)))

    def to_arviz(self, *, seed: int | None = None) -> Any:
        """Export the samples to ArviZ, which has no weights.

        Args:
            seed: For the choice of samples.

        Returns:
            ArviZ's container, with the chains if there are any, and else as many draws by weight as are effective.
            A slash in a name, as an unnamed draw has, becomes "|".
        """
        self._complete_if_quick()
        return exports.to_arviz(
            self._ready_traces(), self._weights, self.diagnostics, np.random.default_rng(seed_sequence(seed))
        )

    def save(self, path: storage.PathLike) -> None:
        """Write an HDF5 file that `load` opens.

        Args:
            path: The file to write.
        """
        storage.check_writable(path)
        self._complete_if_quick()
        content = {
            "deferred": self.deferred,
            "traces": self.traces.to_tree(),
            "log_weights": self.log_weights,
            "diagnostics": self.diagnostics.to_tree(),
            "observations": self.observations,
            "covariates": list(self.covariates),
            "data_labels": self._data_labels,
        }
        storage.write_file(path, "posterior", content)

    @classmethod
    def from_tree(cls, tree: dict[str, Any], methods: Mapping[str, MethodWords]) -> Self:
        """The posterior in a file. Its verdict takes its words from the known `methods`."""
        traces = WeightedTraces.of(Traces.from_tree(tree["traces"]), np.asarray(tree["log_weights"], dtype=np.float64))
        diagnostics = Diagnostics.from_tree(tree["diagnostics"], methods)
        data_labels = {name: labels_from_tree(labels) for name, labels in tree["data_labels"].items()}
        posterior = cls(traces, diagnostics, tree["observations"], None, tree["covariates"], data_labels)
        posterior.defer(Deferred(tuple(tree["deferred"])))
        return posterior

    def _predict(self, target: Target, size: int, seed: int | None, keeps_given_draws: bool) -> Traces:
        root, traces = seed_sequence(seed), self.resample(size, seed=seed).traces
        return posterior_predictive(target, traces, root, not self.approximate, keeps_given_draws)

    def _predictions(self, target: Target, size: int) -> Traces:
        """At least `size` predictions, which are kept for later plots and checks. Every datum is drawn anew."""
        predict = partial(self._predict, target, seed=0, keeps_given_draws=False)
        return self._runs_for_plots.predictions(target.model, require_count("num_traces", size), predict)

    def _complete_for(self, names: Iterable[object]) -> None:
        if any(name in self.deferred for name in names if isinstance(name, str)):
            self.complete()

    def _complete_if_quick(self) -> None:
        """Before an export, run the simulator if that takes under a minute. Otherwise say what is left out."""
        if self._deferred is not None and self._deferred.is_quick(self.traces, self._data()):
            self.complete()
        if self._deferred is not None:
            warn(
                f"Left out, because they need {len(self):,} runs of the simulator: {listed(map(repr, self.deferred))}. "
                "posterior.complete(), or --complete, makes those runs."
            )

    def _completed_summary(self, at_any_cost: bool) -> Summary:
        if at_any_cost:
            self.complete()
        self._complete_if_quick()
        return self.summary()

    def _ready_traces(self) -> Traces:
        """The traces without the deferred names, of which a few may have some values."""
        traces, deferred = self.traces, self.deferred
        if not deferred:
            return traces
        columns = {site: column for site, column in traces.columns.items() if site.label not in deferred}
        returned = np.full(len(traces.returned), None) if RETURN in deferred else traces.returned
        return Traces(columns, traces.endings, returned, traces.model)

    def _target(self, model: AnyModel | None) -> Target:
        simulator = self._model if model is None else model
        if simulator is None:
            raise ArgumentError("This posterior does not have its simulator at hand. Give it as model.")
        return Target(simulator, self._data())

    def _data(self) -> Observations:
        return Observations(self.observations, self._data_labels)

    def _reduce(self, name: str | None, statistic: Callable[[Array, Array], Any], shape: tuple[int, ...] = ()) -> Any:
        values = self.results if name is None else self[name]
        if values.dtype == object:
            what = "The return values are" if name is None else f"The values of {name!r} are"
            others = listed(repr(other) for other in self.names if other != name)
            raise ArgumentError(f"{what} not numbers of one shape. The other names are: {others}.")
        return by_element(statistic, values, self.weights, shape)
