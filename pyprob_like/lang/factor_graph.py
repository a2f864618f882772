"""Compilation of a graphical model to a factor graph of Gaussian and threshold factors.

A factor graph writes the density as a product of factors, each of a few variables. Here every factor is a function of
one linear combination of the latents, so the linear operations of a program need no variables or factors of their own:

    x ~ (normal m s), drawn or observed    gives    N(x - m; 0, s)
    (observe (dirac (> a b)) true)         gives    1[a - b > 0]
    (observe (dirac (< (abs a) c)) true)   gives    1[-c < a < c]
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyprob_like.arrays import Array
from pyprob_like.distributions import Exact, Normal
from pyprob_like.lang.errors import LanguageError
from pyprob_like.lang.graph import Graph, Vertex
from pyprob_like.lang.values import Operation, Term, show


class Linear(NamedTuple):
    """The sum of an offset, and of each coefficient times the latent with that index."""

    coefficients: dict[int, float]
    offset: float = 0.0

    def plus(self, other: "Linear", times: float = 1.0) -> "Linear":
        changed = {i: self.coefficients.get(i, 0.0) + times * value for i, value in other.coefficients.items()}
        return Linear(self.coefficients | changed, self.offset + times * other.offset)


_ZERO = Linear({})


class GaussianFactor(NamedTuple):
    """The factor N(u; 0, scale)."""

    u: Linear
    scale: float


class ThresholdFactor(NamedTuple):
    """The factor 1[low < u < high]."""

    u: Linear
    low: float
    high: float


class FactorGraph:
    """The factors of a graph, over its latents in their order. Any other kind of vertex is a `LanguageError`."""

    def __init__(self, graph: Graph) -> None:
        self.size = len(graph.latents)
        self.gaussians: list[GaussianFactor] = []
        self.thresholds: list[ThresholdFactor] = []
        #: The terms that are linear in the latents.
        self._linear: dict[Term, Linear] = {vertex.value: Linear({i: 1.0}) for i, vertex in enumerate(graph.latents)}
        for term in graph.terms:
            if isinstance(term, Operation) and (linear := self._combine(term)):
                self._linear[term] = linear
        for vertex in graph.vertices:
            try:
                if vertex.is_latent or graph.parents[vertex]:  # Any other is a constant.
                    self._add(vertex)
            except LanguageError as error:
                problem = f"expectation propagation cannot handle the factor of {vertex.label!r}, since {error.problem}"
                raise LanguageError(f'{problem}. Use "gibbs" or "auto"', vertex.place).of(graph.name) from None

    def matrix(self, factors: Sequence[GaussianFactor | ThresholdFactor]) -> tuple[Any, Array]:
        """The sparse A of shape (factors, latents), and the b, for which the factors' arguments are u = A x + b."""
        matrix = sparse.dok_array((len(factors), self.size))
        for row, factor in enumerate(factors):
            for column, coefficient in factor.u.coefficients.items():
                matrix[row, column] = coefficient
        return matrix.tocsr(), np.array([factor.u.offset for factor in factors])

    def _combine(self, operation: Operation) -> Linear | None:
        """An operation as a linear combination, if it is one."""
        match operation.name, list(map(self._as_linear, operation.arguments)):
            case "+" | "-" as sign, [Linear() as a, Linear() as b]:
                return a.plus(b, 1.0 if sign == "+" else -1.0)
            case "*", [Linear() as a, Linear() as b] if not (a.coefficients and b.coefficients):
                return _ZERO.plus(b, a.offset) if b.coefficients else _ZERO.plus(a, b.offset)
            case "/", [Linear() as a, Linear() as b] if b.offset and not b.coefficients:
                return _ZERO.plus(a, 1 / b.offset)
        return None

    def _as_linear(self, value: Any) -> Linear | None:
        if isinstance(value, Term):
            return self._linear.get(value)
        return Linear({}, float(value)) if isinstance(value, int | float) and math.isfinite(value) else None

    def _add(self, vertex: Vertex) -> None:
        if vertex.guard is not True:
            raise LanguageError("whether it is reached depends on a draw")
        if vertex.dist is not None and vertex.dist.family is Normal:
            mean, scale = vertex.parameters
            if isinstance(scale, Term) or not 0 < scale < math.inf:
                raise LanguageError(f"its standard deviation, {show(scale)}, is no positive constant")
            self.gaussians.append(GaussianFactor(self._difference(vertex.value, mean), scale))
        elif vertex.dist is not None and issubclass(vertex.dist.family, Exact) and vertex.value in (0, 1):
            self.thresholds.append(self._threshold(vertex.parameters[0], bool(vertex.value)))
        elif vertex.dist is None or vertex.value is not vertex.parameters[0]:  # A dirac with no data says nothing.
            raise LanguageError(f"{show(vertex.dist or vertex.value)} is neither a normal nor a threshold")

    def _threshold(self, test: Term, holds: bool) -> ThresholdFactor:
        """The factor which says that a comparison holds, or that it does not."""
        while isinstance(test, Operation) and test.name == "not":
            test, holds = test.arguments[0], not holds
        if not (isinstance(test, Operation) and test.name in ("<", "<=", ">", ">=")):
            raise LanguageError(f"{show(test)} is no comparison by <, <=, > or >=")
        smaller, larger = test.arguments if test.name.startswith("<") == holds else test.arguments[::-1]
        if isinstance(smaller, Operation) and smaller.name == "abs" and not isinstance(larger, Term) and larger > 0:
            factor = ThresholdFactor(self._difference(smaller.arguments[0], 0), -larger, larger)
        else:
            factor = ThresholdFactor(self._difference(larger, smaller), 0.0, math.inf)
        if not any(factor.u.coefficients.values()):
            raise LanguageError(f"the draws cancel in {show(test)}")
        return factor

    def _difference(self, a: Any, b: Any) -> Linear:
        linear_a, linear_b = self._as_linear(a), self._as_linear(b)
        if linear_a is None or linear_b is None:
            raise LanguageError(f"{show(b if linear_a else a)} is not linear in the draws")
        return linear_a.plus(linear_b, -1.0)
