"""Other libraries' distributions, and users' own, as ours."""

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
#: True where a simulator runs with tensors, whose gradients may be wanted.
keeps_tensors: ContextVar[bool] = ContextVar("keeps_tensors", default=False)


def as_distribution(given: Any) -> Distribution:
    """One of our families where there is an equal one, and otherwise a `Foreign`."""
    kind = type(given)
    if kind.__module__.startswith("torch.distributions.") and (found := _of_torch(given)):
        return found
    if kind.__module__.startswith("scipy.stats.") and (found := _of_scipy(given)):
        return found
    if not Foreign.fits(given):
        raise TypeError(
            "A distribution comes from pyprob_like.distributions, or has a method sample or rvs and a method log_prob, "
            f"logpdf or logpmf. This is a {kind.__module__}.{kind.__name__}"
        )
    return Foreign.around(given)


def _of_torch(given: Any) -> Distribution | None:
    name = type(given).__name__
    if name == "Independent":
        return as_distribution(given.base_dist)
    if name not in TORCH_FAMILIES:
        return None
    # The form that the user gave: torch clamps when it derives the other.
    odds = "logits" if vars(given).get("logits", 0) is getattr(given, "_param", None) else "probs"
    values = {key: getattr(given, key) for key in TORCH_FAMILIES[name].replace("odds", odds).split()}
    return Distribution.families[name](**(values if keeps_tensors.get() else detached(values)))


def _of_scipy(given: Any) -> Distribution | None:
    families: dict[str, Any] = Distribution.families
    match type(given).__name__:
        case "multivariate_normal_frozen" if given.dim > 1 and given.cov_object.rank == given.dim:
            return families["MultivariateNormal"](given.mean, given.cov)
        case "dirichlet_frozen":
            return families["Dirichlet"](given.alpha)
        case "multinomial_frozen":
            return families["Multinomial"](given.n, given.p)
        case "rv_continuous_frozen" | "rv_discrete_frozen":
            name, generator = given.dist.name, given.dist
            if type(from_scipy.find(name)) is not type(generator):
                return None
            names = from_scipy.parameter_names(generator)
            found = {"loc": 0, "scale": 1} | dict(zip(names, given.args, strict=False)) | given.kwds
            if name == "vonmises":
                return families["VonMises"](found["loc"], found["kappa"]) if found["scale"] == 1 else None
            family = from_scipy.SciPyCount if hasattr(generator, "pmf") else from_scipy.SciPyContinuous
            return family(name, {key: found[key] for key in names})
    return None
