"""Convert the distributions of torch and SciPy, and users' own objects, to a `Distribution`."""

from contextvars import ContextVar
from typing import Any

from pyprob_like.arrays import detached
from pyprob_like.distributions import from_scipy
from pyprob_like.distributions.base import Distribution
from pyprob_like.distributions.foreign import Foreign

#: Torch's families that have our name and meaning, and the attributes that we take. "odds" is probs or logits.
TORCH_FAMILIES = {
    "Bernoulli": "odds",
    "Beta": "concentration1 concentration0",
    "Binomial": "total_count odds",
    "Categorical": "odds",
    "Cauchy": "loc scale",
    "Dirichlet": "concentration",
    "Exponential": "rate",
    "Gamma": "concentration rate",
    "Geometric": "odds",
    "HalfCauchy": "scale",
    "HalfNormal": "scale",
    "Laplace": "loc scale",
    "LogNormal": "loc scale",
    "Multinomial": "total_count probs",
    "MultivariateNormal": "loc scale_tril",
    "NegativeBinomial": "total_count odds",
    "Normal": "loc scale",
    "Poisson": "rate",
    "StudentT": "df loc scale",
    "Uniform": "low high",
    "VonMises": "loc concentration",
    "Weibull": "scale concentration",
}
#: Whether converted parameters stay tensors. It is true while a simulator runs with tensors, whose gradients may be
#: wanted.
keeps_tensors: ContextVar[bool] = ContextVar("keeps_tensors", default=False)


def as_distribution(dist: Any) -> Distribution:
    """Convert an object to the equal family of this package if there is one, and otherwise wrap it in a `Foreign`."""
    cls = type(dist)
    if cls.__module__.startswith("torch.distributions.") and (converted := _from_torch(dist)):
        return converted
    if cls.__module__.startswith("scipy.stats.") and (converted := _from_scipy(dist)):
        return converted
    if not Foreign.fits(dist):
        raise TypeError(
            "A distribution comes from pyprob_like.distributions, or has a method sample or rvs and a method log_prob, "
            f"logpdf or logpmf. This is a {cls.__module__}.{cls.__name__}"
        )
    return Foreign.around(dist)


def _from_torch(dist: Any) -> Distribution | None:
    """Convert a distribution of torch's, or return None if no family here equals it."""
    name = type(dist).__name__
    if name == "Independent":
        return as_distribution(dist.base_dist)
    if name not in TORCH_FAMILIES:
        return None
    # Take whichever of probs and logits the user gave, because torch clamps when it derives the other.
    odds = "logits" if vars(dist).get("logits", 0) is getattr(dist, "_param", None) else "probs"
    values = {key: getattr(dist, key) for key in TORCH_FAMILIES[name].replace("odds", odds).split()}
    return Distribution.families[name](**(values if keeps_tensors.get() else detached(values)))


def _from_scipy(frozen: Any) -> Distribution | None:
    """Convert a frozen distribution of SciPy's, or return None if no family here equals it."""
    families: dict[str, Any] = Distribution.families
    match type(frozen).__name__:
        case "multivariate_normal_frozen" if frozen.dim > 1 and frozen.cov_object.rank == frozen.dim:
            return families["MultivariateNormal"](frozen.mean, frozen.cov)
        case "dirichlet_frozen":
            return families["Dirichlet"](frozen.alpha)
        case "multinomial_frozen":
            return families["Multinomial"](frozen.n, frozen.p)
        case "rv_continuous_frozen" | "rv_discrete_frozen":
            name, generator = frozen.dist.name, frozen.dist
            if type(from_scipy.find(name)) is not type(generator):
                return None
            names = from_scipy.parameter_names(generator)
            arguments = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
            if name == "vonmises":
                return families["VonMises"](arguments["loc"], arguments["kappa"]) if arguments["scale"] == 1 else None
            family = from_scipy.SciPyCount if hasattr(generator, "pmf") else from_scipy.SciPyContinuous
            return family(name, {key: arguments[key] for key in names})
    return None
