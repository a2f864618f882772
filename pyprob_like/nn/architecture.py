"""The choices that shape a network."""

from dataclasses import dataclass

from pyprob_like.errors import ArgumentError, require_count
from pyprob_like.traces import OBSERVE, SAMPLE, Site


@dataclass(frozen=True)
class Architecture:
    """The defaults are small on purpose: a larger network seldom repays its cost in effective samples per second."""

    #: Units of the LSTM.
    hidden: int = 64
    #: Units in each layer that summarises the observations.
    summary: int = 128
    #: Normals in the mixture for a scalar draw. Arrays get fewer for each element.
    components: int = 8
    #: How many of the observed values still to come a draw is shown directly.
    window: int = 8
    #: About this share of traces has a draw from the prior, which keeps the weights' tail light.
    defensive: float = 0.05
    #: Names of `sample` statements that will be given data, and so are inputs to the network.
    observed: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("hidden", "summary", "components", "window"):
            object.__setattr__(self, name, require_count(f"Architecture.{name}", getattr(self, name)))
        if not 0 < self.defensive < 1:
            raise ArgumentError(f"Architecture.defensive must lie between 0 and 1, not {self.defensive!r}.")
        object.__setattr__(self, "observed", (self.observed,) if isinstance(self.observed, str) else (*self.observed,))

    def is_output(self, site: Site) -> bool:
        return site.kind == OBSERVE or (site.kind == SAMPLE and site.label in self.observed)

    def is_proposed(self, site: Site) -> bool:
        return site.control and not self.is_output(site)
