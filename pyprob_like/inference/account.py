"""What happened in a run, apart from its samples: all that the user may have to be told."""

from collections import Counter
from dataclasses import dataclass, field

from pyprob_like.errors import warn
from pyprob_like.execution import warn_of_failures
from pyprob_like.inference.tally import Tally
from pyprob_like.text import listed


@dataclass
class Account:
    tally: Tally = field(default_factory=Tally)
    #: Runs of the simulator from its start.
    executions: int = 0
    failures: int = 0
    first_failure: str | None = None
    unknown_sites: Counter[str] = field(default_factory=Counter)

    def add(self, other: "Account") -> None:
        self.tally.add(other.tally)
        self.executions += other.executions
        self.failures += other.failures
        self.first_failure = self.first_failure or other.first_failure
        self.unknown_sites.update(other.unknown_sites)

    def warn_of_failures(self) -> None:
        warn_of_failures(self.failures, max(self.executions, self.failures), self.first_failure)

    def warn(self, prefix: str) -> None:
        self.warn_of_failures()
        self.tally.warn_of_unused_outputs()
        if unknown := self.unknown_sites:
            warn(
                f"{prefix}The network has never seen {len(unknown)} of the simulator's sites "
                f"({listed(map(repr, unknown))}), so their {unknown.total():,} draws came from the prior. "
                "The weights allow for that. If the network was trained on another model, train a new one."
            )
