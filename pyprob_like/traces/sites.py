"""What events must have in common to be handled as one array."""

from collections.abc import Container
from typing import Final, NamedTuple, Self

from pyprob_like.arrays import Shape
from pyprob_like.distributions import Distribution
from pyprob_like.distributions.kinds import Finite

SAMPLE: Final = "sample"
OBSERVE: Final = "observe"
FACTOR: Final = "factor"
TAG: Final = "tag"
#: The start of a marked rejection loop, and the end of each of its tries. The answer to that is whether to try again.
LOOP: Final = "rejection"
TRY: Final = "try"


class Site(NamedTuple):
    """A statement of a simulator, with one family and one shape. An address is (`prefix`, count)."""

    kind: str
    prefix: str
    name: str | None = None
    control: bool = False
    shape: Shape = ()
    family: str = ""
    parameters: tuple[str, ...] = ()
    categories: int = 0

    @classmethod
    def of(cls, kind: str, prefix: str, name: str | None, control: bool, prior: Distribution) -> Self:
        """The site of a `sample` or an `observe` whose distributions are the batch `prior`."""
        categories = prior.categories if isinstance(prior, Finite) else 0
        return cls(kind, prefix, name, control, prior.shape[1:], type(prior).__name__, prior.names, categories)

    @property
    def label(self) -> str:
        """What observations and results call it: its name, or else its prefix."""
        return self.name or self.prefix

    @property
    def any_size(self) -> "Site":
        """What is the same for a statement's categoricals, whatever their number of categories."""
        return Site(*self[:-1]) if self.categories else self

    def is_output(self, observed: Container[str]) -> bool:
        """Whether it is an `observe`, or a `sample` under one of these names."""
        return self.kind == OBSERVE or (self.kind == SAMPLE and self.label in observed)

    def __str__(self) -> str:
        return f"{self.kind} {self.label!r}"
