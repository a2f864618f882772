"""Which simulator some traces came from, as far as a few executions can tell.

Datasets and checkpoints save an `Origin`, so that they are not continued with another simulator by mistake.
`datasets/fingerprint.py` measures it.
"""

from dataclasses import dataclass

import numpy as np

from pyprob_like.traces.comparison import ACROSS_PROCESSORS, same_arrays


@dataclass(frozen=True)
class Origin:
    """A simulator's name and fingerprint. The names of the fields are keys in saved files."""

    model: str
    #: For each of some executions with fixed seeds, the first parameters at its first sites, by site. A slow simulator
    #: has fewer such executions, and one that does not repeat itself has none.
    probes: list[dict[str, list[float]]] | None = None
    #: The `Simulator.fingerprint`, for a network to record. Any edit changes it, so `difference` leaves it out.
    fingerprint: str | None = None

    def difference(self, other: "Origin") -> str:
        """A phrase that says how the two simulators differ. It is empty if they could be the same."""
        # Names are a last resort: the command line gives a model another one than Python does.
        renamed = f"one is {self.model!r} and the other {other.model!r}" if self.model != other.model else ""
        if not (self.probes and other.probes):
            return renamed
        for a, b in zip(self.probes, other.probes, strict=False):
            for site in a | b:
                in_both = site in a and site in b
                if not (in_both and same_arrays(np.asarray(a[site]), np.asarray(b[site]), ACROSS_PROCESSORS)):
                    return f"{renamed or f'both are called {self.model!r}'}, and they differ at {site}"
        return ""
