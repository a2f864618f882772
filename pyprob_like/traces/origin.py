"""Which simulator some traces came from, as far as a few executions can tell."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Origin:
    model: str
    #: For the first sites of some executions with fixed seeds, the first numbers there. None for a simulator that
    #: does not repeat itself.
    probes: dict[str, list[float]] | None = None

    def difference(self, other: "Origin") -> str:
        """How the other differs from this one, as a phrase. Empty if they could be the same."""
        # Names are a last resort: the command line gives a model another one than Python does.
        renamed = f"one is {self.model!r} and the other {other.model!r}" if self.model != other.model else ""
        if not (self.probes and other.probes):
            return renamed
        for site in self.probes | other.probes:
            ours, theirs = self.probes.get(site), other.probes.get(site)
            # Not exact, because another processor may round another way.
            if (
                ours is None
                or theirs is None
                or len(ours) != len(theirs)
                or not np.allclose(ours, theirs, rtol=1e-5, atol=0, equal_nan=True)
            ):
                return f"{renamed or f'both are called {self.model!r}'}, and they differ at {site}"
        return ""
