"""Probability distributions. Names and argument order follow pyprob and `torch.distributions`.

Each family has a file of its own. `base` has what all of them share, `kinds` and `joint` the base classes that decide
how the network proposes for a family, and `constraints` the rules for parameters. `conversion`, `from_scipy` and
`foreign` take in the distributions of other libraries. `special`, `inversion` and `quadrature` hold numerical routines.
"""

from pyprob_like.distributions.base import Distribution
from pyprob_like.distributions.bernoulli import Bernoulli
from pyprob_like.distributions.beta import Beta
from pyprob_like.distributions.binomial import Binomial
from pyprob_like.distributions.categorical import Categorical
from pyprob_like.distributions.cauchy import Cauchy
from pyprob_like.distributions.dirichlet import Dirichlet
from pyprob_like.distributions.discrete_uniform import DiscreteUniform
from pyprob_like.distributions.exact import Exact
from pyprob_like.distributions.exponential import Exponential
from pyprob_like.distributions.gamma import Gamma
from pyprob_like.distributions.geometric import Geometric
from pyprob_like.distributions.half_cauchy import HalfCauchy
from pyprob_like.distributions.half_normal import HalfNormal
from pyprob_like.distributions.laplace import Laplace
from pyprob_like.distributions.limited import Censored, Truncated
from pyprob_like.distributions.log_normal import LogNormal
from pyprob_like.distributions.mixture import Mixture
from pyprob_like.distributions.multinomial import Multinomial
from pyprob_like.distributions.multivariate_normal import MultivariateNormal
from pyprob_like.distributions.negative_binomial import NegativeBinomial
from pyprob_like.distributions.normal import Normal
from pyprob_like.distributions.poisson import Poisson
from pyprob_like.distributions.student_t import StudentT
from pyprob_like.distributions.truncated_normal import TruncatedNormal
from pyprob_like.distributions.uniform import Uniform
from pyprob_like.distributions.von_mises import VonMises
from pyprob_like.distributions.weibull import Weibull

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Cauchy",
    "Censored",
    "Dirichlet",
    "DiscreteUniform",
    "Distribution",
    "Exact",
    "Exponential",
    "Gamma",
    "Geometric",
    "HalfCauchy",
    "HalfNormal",
    "Laplace",
    "LogNormal",
    "Mixture",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
    "Truncated",
    "TruncatedNormal",
    "Uniform",
    "VonMises",
    "Weibull",
]
