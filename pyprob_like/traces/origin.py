"""Which simulator some traces came from, as far as a few executions can tell."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Origin:
    model: str
    #: For some executions with fixed seeds, the first numbers at their first sites. There are fewer of a slow
    #: simulator, and none of one that does not repeat itself.
    probes: list[dict[str, list[float]]] | None = None

    def difference(self, other: "Origin") -> str:
        """How the other differs from this one, as a phrase. Empty if they could be the same."""
        # Names are a last resort: the command line gives a model another one than Python does.
        renamed = f"one is {self.model!r} and the other {other.model!r}" if self.model != other.model else ""
        if not (self.probes and other.probes):
            return renamed
        pairs = zip(self.probes, other.probes, strict=False)
        for site, ours, theirs in ((site, a.get(site), b.get(site)) for a, b in pairs for site in a | b):
            # Not exact, because another processor may round another way.
            if (
                ours is None
                or theirs is None
                or len(ours) != len(theirs)
                or not np.allclose(ours, theirs, rtol=1e-5, atol=0, equal_nan=True)
            ):
                return f"{renamed or f'both are called {self.model!r}'}, and they differ at {site}"
        return ""
