"""A stand-in for NumPy's `Generator` and `RandomState`."""

import inspect
import math
import operator
from collections.abc import Callable
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from pyprob_like import distributions as d
from pyprob_like.arrays import Array
from pyprob_like.distributions.from_scipy import SciPyContinuous, SciPyCount
from pyprob_like.instrument.drawing import Drawing, ignore_seed, refuse

# Libraries test for that class. Its hundreds of overloads are no help here.
_Base: Any = object if TYPE_CHECKING else np.random.Generator


class Generator(_Base):  # type: ignore[misc]
    """A NumPy `Generator`, with the methods of `RandomState` too, whose draws are `sample` statements at the caller.

    With `control=False` they always come from their own distributions: noise, which can still be replayed.
    """

    def __init__(self, *, control: bool = True) -> None:
        super().__init__(_UNUSED)
        self._draw = Drawing(control)

    def __reduce__(self) -> Any:
        return partial(Generator, control=self._draw.control), ()

    def __repr__(self) -> str:
        return f"pyprob_like.Generator(control={self._draw.control})"

    __str__ = __repr__

    @property
    def bit_generator(self) -> NoReturn:
        refuse("bit_generator")

    def seed(self, seed: Any = None) -> None:
        ignore_seed()

    def spawn(self, n_children: int) -> list["Generator"]:
        return [self] * n_children

    # Whole numbers and choices.

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = np.int64, endpoint: bool = False
    ) -> Any:
        low, high = _sized(size, *((0, low) if high is None else (low, high)))
        drawn = self._draw(d.DiscreteUniform(np.trunc(low), np.trunc(high) - (not endpoint)))
        return np.asarray(drawn).astype(dtype)[()]

    def bytes(self, length: int) -> Any:
        return self.integers(256, size=length, dtype=np.uint8).tobytes()

    def choice(
        self, a: Any, size: Any = None, replace: bool = True, p: Any = None, axis: int = 0, shuffle: bool = True
    ) -> Any:
        a, shape = np.asarray(a), _shape(size)
        n = a.shape[axis] if a.ndim else operator.index(a)
        if p is not None and ((p := np.asarray(p, dtype=np.float64)).shape != (n,) or not abs(p.sum() - 1) < 1e-4):
            raise ValueError("p must have a probability for each item, and they must sum to 1")
        if (count := math.prod(shape)) and replace:
            index = self._draw.indices(n, shape, p)
        else:
            index = np.array(self._draw.distinct(n, count, p), dtype=np.int64).reshape(shape)[()]
        return a.take(index, axis=axis) if a.ndim else index

    def shuffle(self, x: Any, axis: int = 0) -> None:
        self._draw.shuffle(np.swapaxes(x, 0, axis) if isinstance(x, np.ndarray) else x)

    def permutation(self, x: Any, axis: int = 0) -> Array:
        self.shuffle(items := np.array(x) if np.ndim(x) else np.arange(operator.index(x)), axis)
        return items

    def permuted(self, x: Any, *, axis: int | None = None, out: Array | None = None) -> Any:
        items = np.array(x, order="C")
        lanes = items.reshape(-1) if axis is None else np.moveaxis(items, axis, -1)
        for index in np.ndindex(lanes.shape[:-1]):
            self._draw.shuffle(lanes[index])
        return _filled(items, items.dtype, out)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return self._draw(d.Binomial(*_sized(size, n if type(n) is int else np.trunc(n), p)))

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        return self._draw(d.Poisson(*_sized(size, lam)))

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        n, p = _sized(size, n, p)
        return self._draw(d.NegativeBinomial(n, 1 - p))

    def geometric(self, p: Any, size: Any = None) -> Any:
        return self._count("geom", size, p=p)

    def hypergeometric(self, ngood: Any, nbad: Any, nsample: Any, size: Any = None) -> Any:
        return self._count(
            "hypergeom", size, M=np.maximum(np.add(ngood, nbad), np.equal(nsample, 0)), n=ngood, N=nsample
        )

    def logseries(self, p: Any, size: Any = None) -> Any:
        return self._count("logser", size, p=p)

    def zipf(self, a: Any, size: Any = None) -> Any:
        return self._count("zipf", size, a=a)

    # Real numbers.

    def random(self, size: Any = None, dtype: Any = np.float64, out: Array | None = None) -> Any:
        drawn = self.uniform(0.0, 1.0, size if out is None else out.shape)
        return _filled(np.minimum(drawn, 1 - 2**-24) if np.dtype(dtype) == np.float32 else drawn, dtype, out)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        low, high = _sized(size, low, high)
        return self._draw.scaled(
            lambda width: d.Uniform(np.minimum(low, high), np.minimum(low, high) + width), abs(high - low), low
        )

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._located(d.Normal, loc, scale, size)

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Array | None = None) -> Any:
        return _filled(self.normal(size=size if out is None else out.shape), dtype, out)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        mean, sigma = _sized(size, mean, sigma)
        return self._draw.scaled(partial(d.LogNormal, mean), sigma, np.exp(mean))

    def laplace(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._located(d.Laplace, loc, scale, size)

    def logistic(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._located(lambda a, b: SciPyContinuous("logistic", {"loc": a, "scale": b}), loc, scale, size)

    def gumbel(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._located(lambda a, b: SciPyContinuous("gumbel_r", {"loc": a, "scale": b}), loc, scale, size)

    def standard_cauchy(self, size: Any = None) -> Any:
        return self._located(d.Cauchy, 0.0, 1.0, size)

    def standard_t(self, df: Any, size: Any = None) -> Any:
        return self._draw(d.StudentT(*_sized(size, df)))

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        (scale,) = _sized(size, scale)
        # An event whose rate is zero never comes.
        finite = np.where(scale == np.inf, 0, scale) if np.ndim(scale) else 0 if scale == math.inf else scale
        return self._draw.scaled(lambda own: d.Exponential(1 / own), finite, scale)

    def standard_exponential(
        self, size: Any = None, dtype: Any = np.float64, method: str = "zig", out: Array | None = None
    ) -> Any:
        return _filled(self.exponential(size=size if out is None else out.shape), dtype, out)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        shape, scale = _sized(size, shape, scale)
        return self._draw.scaled(lambda own: d.Gamma(shape + (shape == 0), 1 / own), scale * (shape != 0), 0.0)

    def standard_gamma(self, shape: Any, size: Any = None, dtype: Any = np.float64, out: Array | None = None) -> Any:
        return _filled(self.gamma(shape, size=size if out is None else out.shape), dtype, out)

    def chisquare(self, df: Any, size: Any = None) -> Any:
        return self._draw(d.Gamma(_sized(size, df)[0] / 2, 0.5))

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        return self._draw(d.Beta(*_sized(size, a, b)))

    def power(self, a: Any, size: Any = None) -> Any:
        return self.beta(a, 1.0, size)

    def weibull(self, a: Any, size: Any = None) -> Any:
        return self._draw.scaled(partial(d.Weibull, 1.0), _sized(size, a)[0], 0.0)

    def rayleigh(self, scale: Any = 1.0, size: Any = None) -> Any:
        return self._draw.scaled(lambda own: d.Weibull(2**0.5 * own, 2.0), _sized(size, scale)[0], 0.0)

    def vonmises(self, mu: Any, kappa: Any, size: Any = None) -> Any:
        return self._draw(d.VonMises(*_sized(size, mu, kappa)))

    def triangular(self, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
        return self._draw.triangular(*_sized(size, left, mode, right))

    def pareto(self, a: Any, size: Any = None) -> Any:
        return self._real("lomax", size, c=a)

    def wald(self, mean: Any, scale: Any, size: Any = None) -> Any:
        return self._real("invgauss", size, scale, mu=np.divide(mean, scale))

    def f(self, dfnum: Any, dfden: Any, size: Any = None) -> Any:
        return self._real("f", size, dfn=dfnum, dfd=dfden)

    def noncentral_chisquare(self, df: Any, nonc: Any, size: Any = None) -> Any:
        return self._real("ncx2", size, df=df, nc=nonc)

    def noncentral_f(self, dfnum: Any, dfden: Any, nonc: Any, size: Any = None) -> Any:
        return self._real("ncf", size, dfn=dfnum, dfd=dfden, nc=nonc)

    # Vectors.

    def multivariate_normal(
        self,
        mean: Any,
        cov: Any,
        size: Any = None,
        check_valid: str = "warn",
        tol: float = 1e-8,
        *,
        method: str = "svd",
    ) -> Any:
        """With a singular covariance, the draw is one of standard normals along its axes."""
        mean = np.broadcast_to(mean, (*_shape(size), len(mean)))
        if d.MultivariateNormal.constraints["covariance_matrix"].holds(cov := np.asarray(cov, dtype=np.float64)):
            return self._draw(d.MultivariateNormal(mean, cov))
        variances, axes = np.linalg.eigh(cov)
        if not np.allclose(axes * variances.clip(0) @ axes.T, cov, rtol=tol, atol=tol):
            raise ValueError("covariance is not symmetric positive-semidefinite.")
        return mean + self.normal(size=mean.shape) * np.sqrt(variances.clip(0)) @ axes.T

    def dirichlet(self, alpha: Any, size: Any = None) -> Any:
        return self._draw(d.Dirichlet(np.broadcast_to(alpha, (*_shape(size), len(alpha)))))

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        """The last category gets what the others leave."""
        pvals = np.array(pvals, dtype=np.float64)
        rest = 1 - pvals[..., :-1].sum(axis=-1)
        pvals[..., -1] = np.where(rest > -1e-6, rest.clip(0), rest)
        return self._draw(d.Multinomial(_sized(size, n)[0], pvals))

    # The names that only RandomState has.

    def rand(self, *shape: int) -> Any:
        return self.random(shape or None)

    def randn(self, *shape: int) -> Any:
        return self.normal(size=shape or None)

    def random_sample(self, size: Any = None) -> Any:
        return self.random(size)

    ranf = sample = random_sample

    def randint(self, low: Any, high: Any = None, size: Any = None, dtype: Any = int) -> Any:
        drawn = self.integers(low, high, size, dtype)
        return drawn.item() if dtype is int and not drawn.ndim else drawn

    def random_integers(self, low: Any, high: Any = None, size: Any = None) -> Any:
        low, high = (1, low) if high is None else (low, high)
        return self.integers(low, high, size, endpoint=True)

    def _located(self, family: Callable[[Any, Any], d.Distribution], loc: Any, scale: Any, size: Any) -> Any:
        loc, scale = _sized(size, loc, scale)
        return self._draw.scaled(partial(family, loc), scale, loc)

    def _real(self, family: str, size: Any, scale: Any = 1.0, **shapes: Any) -> Any:
        named = shapes | {"loc": 0, "scale": scale}
        return self._draw(SciPyContinuous(family, dict(zip(named, _sized(size, *named.values()), strict=True))))

    def _count(self, family: str, size: Any, **shapes: Any) -> Any:
        named = shapes | {"loc": 0}
        return self._draw(SciPyCount(family, dict(zip(named, _sized(size, *named.values()), strict=True))))


_UNUSED = np.random.PCG64(0)


def _shape(size: Any) -> tuple[int, ...]:
    return () if size is None else tuple(size) if np.ndim(size) else (operator.index(size),)


def _sized(size: Any, *params: Any) -> list[Any]:
    """Numbers, or float arrays of one shape."""
    if size is None and all(type(own) in (float, int) for own in params):
        return list(params)
    arrays = [np.asarray(own, dtype=np.float64) for own in params]
    shape = np.broadcast_shapes(*(own.shape for own in arrays)) if size is None else _shape(size)
    return [np.broadcast_to(own, shape) if shape else own.item() for own in arrays]


def _filled(drawn: Any, dtype: Any, out: Array | None) -> Any:
    if out is None:
        return drawn.astype(dtype, copy=False) if np.ndim(drawn) else float(drawn)
    out[...] = drawn
    return out


def _keeping_arrays(method: Callable[..., Any]) -> Callable[..., Any]:
    """`size=()`, as SciPy gives for one draw, asks for an array with no axes."""
    place = list(inspect.signature(method).parameters).index("size")

    @wraps(method)
    def sized(*args: Any, **kwargs: Any) -> Any:
        drawn = method(*args, **kwargs)
        return drawn if (args[place] if place < len(args) else kwargs.get("size")) is None else np.asarray(drawn)

    return sized


def _refusing(name: str) -> Callable[..., NoReturn]:
    return lambda *args, **kwargs: refuse(name)


#: Every method of either class. Any that is not written above, as a later NumPy may add, must not draw silently.
METHODS = sorted({name for own in (np.random.Generator, np.random.RandomState) for name in dir(own) if name[0] != "_"})
for _name in set(METHODS) - set(vars(Generator)):
    setattr(Generator, _name, _refusing(_name))
for _name, _method in list(vars(Generator).items()):
    if _name[0] != "_" and inspect.isfunction(_method) and "size" in inspect.signature(_method).parameters:
        setattr(Generator, _name, _keeping_arrays(_method))
