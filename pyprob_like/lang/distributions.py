"""The distributions of the language, each of which is one of the package's families with its parameters.

A constructor checks only that its parameters are numbers. Whether they are valid is checked for a whole batch at once,
when they are drawn from or observed.
"""

import math
import sys
from functools import reduce
from typing import Any

import numpy as np

from pyprob_like import distributions as families
from pyprob_like.arrays import is_tensor
from pyprob_like.lang.errors import LanguageError, work_on
from pyprob_like.lang.primitives import as_tensor, elements_of, expected, number, sequence, subtract
from pyprob_like.lang.values import BOOLEANS, NUMBER_TYPES, Dist, Operation, Primitive, Term, Vector


def _family(name: str, family: type[families.Distribution], outcomes: Any = None) -> Primitive:
    """The constructor of a family whose parameters are all numbers, or all vectors of numbers."""
    check = _numbers if family.constraints[family.names[0]].rank else number
    constructor = Primitive(name, lambda *parameters: Dist(name, family, tuple(map(check, parameters)), outcomes))
    constructor.fewest = constructor.most = len(family.names)
    return constructor


def _numbers(value: Any) -> list[Any]:
    numbers = elements_of(value)
    if not numbers:
        raise expected("a vector with at least one number", value)
    return numbers if NUMBER_TYPES.issuperset(map(type, numbers)) else list(map(number, numbers))


def _uniform(first: Any, second: Any = None) -> Dist:
    """Uniform between two numbers, or over the elements of a vector."""
    if second is not None:
        return Dist("uniform", families.Uniform, (number(first), number(second)))
    if not len(sequence(first)):
        raise expected("a vector with at least one element", first)
    return Dist("uniform", families.Categorical, ([1.0] * work_on(len(first)),), first)


def _uniform_discrete(low: Any, high: Any) -> Dist:
    """Uniform over the whole numbers from `low` up to `high`, which is left out."""
    return Dist("uniform-inclusive", families.DiscreteUniform, (number(low), subtract(high, 1)))


def _dirac(value: Any) -> Dist:
    """All mass on one value. Only a boolean or a whole number has a probability with which to weight."""
    family = families.Exact if isinstance(value, Term) else type(families.Exact(number(value)))
    return Dist("dirac", family, (value,), BOOLEANS if isinstance(value, bool) else None)


def distribution(value: Any) -> Dist:
    if not isinstance(value, Dist):
        raise expected("a distribution", value)
    return value


def datum(dist: Dist, value: Any) -> Any:
    """A value of a distribution as the number or the list of numbers that its family scores. Nil is missing."""
    if isinstance(dist.outcomes, Vector):
        raise LanguageError("a uniform choice among elements can only be sampled. Give its index a discrete instead")
    if value is None or not dist.family.event_axes:
        return value if value is None else number(value)
    if len(sequence(value)) != len(dist.parameters[0]):
        raise expected(f"a vector of {len(dist.parameters[0])} numbers", value)
    return _numbers(value)


def stacked(parameter: Any) -> Any:
    """Make a list of numbers that holds a term into one term, and one that holds a tensor into one tensor."""
    if type(parameter) is not list or NUMBER_TYPES.issuperset(map(type, parameter)):
        return parameter
    if any(isinstance(element, Term) for element in parameter):
        return Operation("vector", lambda *elements: np.stack(np.broadcast_arrays(*elements), axis=-1), *parameter)
    return sys.modules["torch"].stack(list(map(as_tensor, parameter)))


def _log_prob(dist: Any, value: Any) -> Any:
    value = datum(distribution(dist), math.nan if value is None else value)
    arguments = [stacked(argument) for argument in (value, *dist.parameters)]
    if any(map(is_tensor, arguments)):
        from pyprob_like.distributions import tensor_densities  # It imports torch.

        x, *parameters = map(as_tensor, arguments)
        return tensor_densities.log_prob(dist.family, dist.family.names, parameters, x)

    def log_prob(x: Any, *parameters: Any) -> Any:
        batch, is_invalid = valid_batch(dist.family, parameters)
        return np.where(is_invalid, np.nan, batch.log_prob(x))

    if any(isinstance(argument, Term) for argument in arguments):
        return Operation("log-prob", log_prob, *arguments)
    return log_prob(*arguments).item()


def valid_batch(family: type[families.Distribution], parameters: Any) -> tuple[families.Distribution, Any]:
    """A batch of distributions in which some valid one stands in for each that is invalid, and the mask of those."""
    arrays = [np.asarray(parameter, dtype=np.float64) for parameter in parameters]
    batch = family.of(family.names, arrays if len({a.shape for a in arrays}) == 1 else np.broadcast_arrays(*arrays))
    if not batch.faults:
        return batch, False
    is_invalid = reduce(np.logical_or, [where for where, _ in batch.faults])
    mask = is_invalid[..., None] if family.constraints[family.names[0]].rank else is_invalid
    stand_ins = [{"low": 0.0, "probs": 0.5}.get(name, 1.0) for name in family.names]
    mended = [np.where(mask, stand_in, given) for stand_in, given in zip(stand_ins, batch.given, strict=True)]
    return family.of(family.names, mended), is_invalid


#: The constructors of distributions, and `log-prob`, by name.
DISTRIBUTIONS = {
    primitive.name: primitive
    for primitive in (
        _family("normal", families.Normal),
        _family("log-normal", families.LogNormal),
        _family("student-t", families.StudentT),
        _family("cauchy", families.Cauchy),
        _family("laplace", families.Laplace),
        _family("gamma", families.Gamma),
        _family("exponential", families.Exponential),
        _family("uniform-continuous", families.Uniform),
        _family("dirichlet", families.Dirichlet),
        _family("flip", families.Bernoulli, BOOLEANS),
        _family("bernoulli", families.Bernoulli),
        _family("discrete", families.Categorical),
        _family("binomial", families.Binomial),
        _family("poisson", families.Poisson),
        _family("geometric", families.Geometric),
        Primitive("beta", lambda a, b: Dist("beta", families.Beta, (number(a), number(b), 0, 1))),
        Primitive("uniform", _uniform),
        Primitive("uniform-discrete", _uniform_discrete),
        Primitive("dirac", _dirac),
        Primitive("log-prob", _log_prob),
    )
}
