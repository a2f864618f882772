"""Sites: what events must have in common to be handled as one array."""

from collections.abc import Container
from typing import Final, NamedTuple, Self

from pyprob_like.arrays import Shape
from pyprob_like.distributions import Distribution
from pyprob_like.distributions.kinds import Finite

# The kinds of event. The first five come from the statements of the same names.
SAMPLE: Final = "sample"
OBSERVE: Final = "observe"
COVARIATE: Final = "covariate"
FACTOR: Final = "factor"
TAG: Final = "tag"
#: The start of a marked rejection loop.
LOOP: Final = "rejection"
#: The end of one try of a marked rejection loop. The answer to it is whether to try again.
TRY: Final = "try"
#: Comes before a name, in the prefix of the factor by which a handler weights that statement's log density.
POWER_PREFIX: Final = "the density of "


class Site(NamedTuple):
    """A statement of a simulator, with one family and one shape. An address is (`prefix`, count)."""

    #: The kind of event, such as `SAMPLE`.
    kind: str
    #: The statement's `address`, else its `name`, else its call site.
    prefix: str
    name: str | None = None
    #: Whether this is a draw that inference may propose.
    control: bool = False
    #: The shape of one value.
    shape: Shape = ()
    #: The name of the distribution's class, and the names of its parameters.
    family: str = ""
    parameters: tuple[str, ...] = ()
    #: The number of categories of a `Finite` family, and otherwise 0.
    categories: int = 0

    @classmethod
    def of(cls, kind: str, prefix: str, name: str | None, control: bool, prior: Distribution) -> Self:
        """Build the site of a `sample` or an `observe` whose distributions are the batch `prior`."""
        categories = prior.categories if isinstance(prior, Finite) else 0
        return cls(kind, prefix, name, control, prior.shape[1:], type(prior).__name__, prior.names, categories)

    @property
    def label(self) -> str:
        """What observations and results call the site: its name, or else its prefix."""
        return self.name or self.prefix

    @property
    def allows_nan(self) -> bool:
        """Whether a value at this site may be NaN, which means "undefined"."""
        return Distribution.families.get(self.family, Distribution).allows_nan

    @property
    def without_categories(self) -> "Site":
        """The site without its number of categories, which is equal for one statement's categoricals of any size."""
        return Site(*self[:-1]) if self.categories else self

    def is_observed(self, observed: Container[str]) -> bool:
        """Whether the site is given data: an `observe`, a `covariate`, or a `sample` among the `observed` names."""
        return self.kind in (OBSERVE, COVARIATE) or (self.kind == SAMPLE and self.label in observed)

    def __str__(self) -> str:
        return f"{self.kind} {self.label!r}"
