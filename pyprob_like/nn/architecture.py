"""The choices that shape a network."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import nn

from pyprob_like.errors import ArgumentError, require_count
from pyprob_like.traces import Site


@dataclass(frozen=True)
class Architecture:
    """The sizes of a network, and how it reads the observations.

    The defaults are small on purpose: a larger network seldom repays its cost in effective samples per second.

    Args:
        hidden: The number of units in the LSTM.
        summary: The number of units in each layer that summarises the observations.
        components: The number of normals in the mixture for a scalar draw. Large arrays get fewer for each element.
        window: How many of the observed values still to come a draw is shown directly.
        defensive: About this share of traces has a draw from the prior, which keeps the weights' tail light.
        observed: Names of `sample` statements that will be given data, and so are inputs to the network.
        sets: Observed names whose values, or whose rows if there is one array, come in no order that matters.
        encoders: For an observed name, a torch module that takes a batch of scaled values and gives a vector for
            each. A copy of it is trained.

    Example:
        >>> def model():
        ...     mu = pp.sample(Normal(0, 1), name="mu")
        ...     pp.observe(Normal(np.full(5, mu), 1), name="readings")
        >>> architecture = pp.Architecture(hidden=32, sets="readings")
        >>> pp.train(model, 200, architecture=architecture, seed=0).observed
        ['readings']
    """

    hidden: int = 64
    summary: int = 128
    components: int = 8
    window: int = 8
    defensive: float = 0.05
    observed: tuple[str, ...] = ()
    sets: tuple[str, ...] = ()
    encoders: Mapping[str, nn.Module] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        for name in ("hidden", "summary", "components", "window"):
            object.__setattr__(self, name, require_count(f"Architecture.{name}", getattr(self, name)))
        if not 0 < self.defensive < 1:
            raise ArgumentError(f"Architecture.defensive must lie between 0 and 1, not {self.defensive!r}.")
        for name, names in (("observed", self.observed), ("sets", self.sets)):
            object.__setattr__(self, name, (names,) if isinstance(names, str) else (*names,))
        if not (isinstance(self.encoders, Mapping) and all(isinstance(m, nn.Module) for m in self.encoders.values())):
            raise ArgumentError(f"Architecture.encoders must map names to torch modules, not {self.encoders!r:.60}.")
        object.__setattr__(self, "encoders", dict(self.encoders))

    def to_tree(self) -> dict[str, Any]:
        """The options as plain data for a file, with only the names of the encoders."""
        return vars(self) | {"encoders": sorted(self.encoders)}

    def is_observed(self, site: Site) -> bool:
        """Whether the values at this site are observations, which the network reads."""
        return site.is_observed(self.observed)

    def is_proposed(self, site: Site) -> bool:
        """Whether the values at this site are latent draws, which the network proposes."""
        return site.control and not self.is_observed(site)
