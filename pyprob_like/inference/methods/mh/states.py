"""Where some chains stand."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.inference.account import Account
from pyprob_like.inference.weighing import slimmed
from pyprob_like.traces import SAMPLE, Column, Observations, Site, Traces


@dataclass(frozen=True)
class States:
    """A trace for each chain, with every site and every distribution."""

    traces: Traces
    #: Of the data and the factors.
    log_likelihood: Array
    #: How many of those each trace reached. It guides the search for a start.
    progress: Array

    def __len__(self) -> int:
        return len(self.traces)

    def take(self, indices: Array) -> "States":
        return States(self.traces.take(indices), self.log_likelihood[indices], self.progress[indices])

    @classmethod
    def concatenate(cls, parts: Sequence["States"]) -> Self:
        return cls(
            Traces.concatenate([part.traces for part in parts]),
            np.concatenate([part.log_likelihood for part in parts]),
            np.concatenate([part.progress for part in parts]),
        )

    def updated(self, accepted: Array, proposed: "States") -> "States":
        if not accepted.any():
            return self
        return States.concatenate([self, proposed]).take(np.arange(len(self)) + len(self) * accepted)

    def latents(self, observations: Observations) -> dict[Site, Column]:
        """The draws that moves may change, controlled or not."""
        return {
            site: column
            for site, column in self.traces.columns.items()
            if site.kind == SAMPLE and observations.get(site.label) is None and column.values.size
        }

    def slim(self, account: Account) -> "States":
        return replace(self, traces=slimmed(self.traces, account))
