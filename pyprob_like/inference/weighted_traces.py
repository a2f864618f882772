"""Traces with importance weights: what the verbs of a `Target` give, and what a `Posterior` is made of."""

import copy
from collections.abc import Container, Sequence
from dataclasses import replace
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pyprob_like.arrays import Array, object_array
from pyprob_like.errors import ArgumentError, require_count, warn
from pyprob_like.execution import Journal
from pyprob_like.inference.weights import Weights
from pyprob_like.parallel import seed_sequence
from pyprob_like.storage import PathLike
from pyprob_like.traces import COVARIATE, FACTOR, OBSERVE, SAMPLE, Column, Observations, Site, Traces
from pyprob_like.traces.tries import without_undone_tries

#: How much of its executions a verb keeps.
#: - "all": every statement with its distribution, and every try of a marked rejection loop. Updates need this.
#: - "accepted": the same without the rejected tries. Training needs this.
#: - "values": the values of accepted draws, of tags and of missing outputs. A posterior needs no more.
Keep: TypeAlias = Literal["all", "accepted", "values"]
Seed: TypeAlias = int | np.random.Generator | None


def as_generator(seed: Seed) -> np.random.Generator:
    return seed if isinstance(seed, np.random.Generator) else np.random.default_rng(seed_sequence(seed))


class WeightedTraces(Traces):
    """`Traces` of a model whose data are fixed, each with an importance weight. The verbs of `Target` make them.

    Attributes:
        log_weights: Shape (n,). The mean of their exponentials estimates the evidence. A method may change them.
        log_likelihood: Shape (n,): the sum of log p(y | ...) over the data, and of the factors.

    Example:
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")
        >>> traces = pp.Target(model, {"y": 2}).generate(5000, seed=0)
        >>> print(f"{traces.weights @ traces['mu']:.1f}")
        1.0
    """

    def __init__(
        self,
        traces: Traces,
        log_weights: Array,
        log_likelihood: Array,
        eve_indices: Array,
        data_passed: Array,
        target_id: int | None = None,
    ) -> None:
        super().__init__(traces.columns, traces.endings, traces.returned, traces.model)
        self.log_weights, self.log_likelihood = log_weights, log_likelihood
        #: Traces with the same number descend from one execution, and so are not independent (Lee and Whiteley, 2018).
        self.eve_indices = eve_indices
        #: For a trace that was ruled out, how many observed values and factors it had reached. Otherwise -1.
        self.data_passed = data_passed
        #: For traces made with keep="all", the target that made them. Any other must run them again to update them.
        self.target_id = target_id
        #: For traces made with keep="all", the record of their batch. It is lost once they are reordered or copied.
        self.journal: Journal | None = None
        #: Whether a verb has proposed some of their draws, and nothing has yet chosen among them or accepted them.
        self.is_raw = False
        #: For traces made with keep="all" that ran programs, the record of each one's runs.
        self.program_runs: Array | None = None

    @classmethod
    def of(cls, traces: Traces, log_weights: Array) -> Self:
        """Give weights to traces of which nothing more is known, such as those in a file."""
        size = len(traces)
        return cls(traces, log_weights, np.full(size, np.nan), np.arange(size), np.full(size, -1, np.int32))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"journal": None}

    @property
    def weights(self) -> Array:
        """Shape (n,): the weights, normalised to sum to one."""
        return Weights(self.log_weights).normalised

    def take(self, indices: ArrayLike) -> "WeightedTraces":
        """Choose traces by their index.

        Args:
            indices: A list or an array of positions, which may repeat.

        Returns:
            Those traces in that order, each with the weight that it had. To draw by weight, use `resample`.
        """
        rows = np.atleast_1d(indices)
        if rows.ndim > 1 or (rows.size and rows.dtype.kind not in "iu"):
            raise ArgumentError(f"take needs a list of whole numbers, not {indices!r:.60}. For a mask use flatnonzero.")
        if rows.size and not -len(self) <= rows.min() <= rows.max() < len(self):
            raise ArgumentError(f"There are {len(self):,} traces, and take was given {indices!r:.60}.")
        rows = rows.astype(np.int64, copy=False) % max(1, len(self))
        if len(np.unique(rows)) < len(rows) and len(np.unique(self.log_weights[rows])) > 1:
            warn(
                "take has repeated some traces, and each copy keeps its weight. If they were chosen by weight, that "
                "now counts twice. Use resample, which gives equal weights."
            )
        return self.copies(rows)

    def resample(self, n: int, *, seed: Seed = None) -> "WeightedTraces":
        """Draw traces in proportion to their weights, by systematic resampling.

        Args:
            n: How many to draw.
            seed: A number, or a NumPy generator to draw from.

        Returns:
            n traces in random order, each with the mean weight.
        """
        n, rng, weights = require_count("n", n), as_generator(seed), Weights(self.log_weights)
        resampled = self.copies(rng.permutation(weights.resample(n, rng)))
        resampled.log_weights = np.full(n, weights.log_mean)
        return resampled

    def copies(self, rows: Array) -> "WeightedTraces":
        """As `take` with no checks, for a caller that sees to the weights itself."""
        return self._with_rows(super().take(rows), rows)

    def split(self, size: int) -> list[Any]:
        """Cut the traces into runs of `size`, and a last one with the rest."""
        parts = zip(super().split(size), range(0, len(self), size), strict=True)
        return [self._with_rows(part, slice(start, start + size)) for part, start in parts]

    @classmethod
    def concatenate(cls, parts: Sequence[Any]) -> Self:
        """Join traces end to end.

        Args:
            parts: A list of `WeightedTraces`.

        Returns:
            All of their traces in order, each with the weight that it had.
        """
        if not parts or not all(isinstance(part, WeightedTraces) for part in parts):
            raise ArgumentError(f"concatenate takes a list of WeightedTraces, not {parts!r:.60}.")
        joined = cls(
            Traces.concatenate(parts),
            np.concatenate([part.log_weights for part in parts]),
            np.concatenate([part.log_likelihood for part in parts]),
            np.concatenate([part.eve_indices for part in parts]),
            np.concatenate([part.data_passed for part in parts]),
            parts[0].target_id if len({part.target_id for part in parts}) == 1 else None,
        )
        if any(part.program_runs is not None for part in parts):
            records = ([()] * len(part) if part.program_runs is None else part.program_runs for part in parts)
            joined.program_runs = object_array([runs for part in records for runs in part])
        return joined

    def accept(self, proposed: "WeightedTraces", accepted: ArrayLike) -> "WeightedTraces":
        """Move some chains to their proposed traces. Each keeps its weight, as after any move of MCMC.

        Args:
            proposed: As many traces as there are here.
            accepted: A boolean for each trace.

        Returns:
            The proposed trace where it was accepted, and elsewhere the present one.
        """
        mask, size = np.asarray(accepted), len(self)
        if mask.dtype != bool or mask.shape != (size,) or len(proposed) != size:
            raise ArgumentError(f"accept needs {size:,} proposed traces, and as many booleans.")
        moved = copy.copy(self)
        if mask.any():
            moved = WeightedTraces.concatenate([self, proposed]).copies(np.arange(size) + size * mask)
        moved.is_raw = False
        moved.log_weights, moved.eve_indices = self.log_weights.copy(), self.eve_indices
        return moved

    def latents(self, observations: Observations) -> dict[Site, Column]:
        """The draws that an update may change, controlled or not."""
        return {
            site: column
            for site, column in self.columns.items()
            if site.kind == SAMPLE and observations.get(site.label) is None and column.values.size
        }

    def values_only(self, imputed: Container[str]) -> "WeightedTraces":
        """The traces as keep="values" has them. Of their outputs, only the `imputed` ones remain."""
        columns = {
            site: replace(column, prior=None)
            for site, column in self.columns.items()
            if site.kind not in (FACTOR, COVARIATE) and (site.kind != OBSERVE or site.label in imputed)
        }
        slim = self._with_rows(
            without_undone_tries(Traces(columns, self.endings, self.returned, self.model)), slice(None)
        )
        slim.target_id = slim.program_runs = None
        return slim

    def save(self, path: PathLike) -> None:
        """Write the values to a file of traces, which has no place for weights."""
        warn("A file of traces holds no weights. To keep them, save a Posterior.")
        super().save(path)

    def _with_rows(self, traces: Traces, rows: Array | slice) -> "WeightedTraces":
        selected = WeightedTraces(
            traces,
            self.log_weights[rows],
            self.log_likelihood[rows],
            self.eve_indices[rows],
            self.data_passed[rows],
            self.target_id,
        )
        selected.program_runs = None if self.program_runs is None else self.program_runs[rows]
        return selected


def log_likelihood_ratio(new: WeightedTraces, old: WeightedTraces) -> Array:
    """log L(new) - log L(old), shape (n,). It is zero where L(old) is, so that such a chain moves by its prior."""
    with np.errstate(invalid="ignore"):
        return np.where(old.log_likelihood == -np.inf, 0, new.log_likelihood - old.log_likelihood)
