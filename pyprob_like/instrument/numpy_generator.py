"""A stand-in for NumPy's `Generator` and `RandomState`.

Each method keeps NumPy's signature, and draws from the matching distribution with the parameters converted. The end of
the module makes every other method of NumPy's two classes raise an error, so that nothing draws unrecorded.
"""

import inspect
import math
import operator
import warnings
from collections.abc import Callable
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from pyprob_like import distributions as d
from pyprob_like.arrays import Array
from pyprob_like.distributions.from_scipy import SciPyContinuous, SciPyCount
from pyprob_like.instrument.drawing import StatementSampler, ignore_seed, refuse
from pyprob_like.instrument.unrecorded import stop_recording

# Libraries test for instances of NumPy's class. The type checker is spared it, as its overloads do not fit ours.
_Base: Any = object if TYPE_CHECKING else np.random.Generator


class _StatelessBitGenerator:
    """Lets a package such as Mesa keep a note of a generator's state. Restoring that, or any other use, is an error."""

    @property
    def state(self) -> dict[str, Any]:
        return {"bit_generator": "pyprob_like.Generator", "state": None}

    @state.setter
    def state(self, state: Any) -> None:
        refuse("Setting bit_generator.state")

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        refuse(f"bit_generator.{name}")


class Generator(_Base):  # type: ignore[misc]
    """A NumPy `Generator` whose draws are `sample` statements, addressed at the caller.

    Pass it to code that takes a generator, and that code becomes a model without being edited. It has the methods of
    `RandomState` too, and all take NumPy's arguments. It has no state, so seeding it has no effect.

    Args:
        control: With False, the draws always come from their own distributions. They are then noise, which inference
            does not propose but can still replay.
        record: With False, the draws are such noise whatever `control` is, and come from a real generator at its
            own speed. The trace records only that generator's seeds: one at the first draw, and one at the first
            after each output.

    Example:
        >>> def random_walk(rng):
        ...     return rng.normal(size=3).cumsum()
        >>> pp.simulate(lambda: random_walk(pp.Generator()), 5, seed=0).results.shape
        (5, 3)
    """

    def __init__(self, *, control: bool = True, record: bool = True) -> None:
        super().__init__(_UNUSED_BIT_GENERATOR)
        self._draw = StatementSampler(control, record)
        if not record:
            stop_recording(self, (np.random.Generator, np.random.RandomState))

    def __reduce__(self) -> Any:
        return partial(Generator, control=self._draw.control, record=self._draw.record), ()

    def __repr__(self) -> str:
        option = f"control={self._draw.control}" if self._draw.record else "record=False"
        return f"pyprob_like.Generator({option})"

    __str__ = __repr__

    @property
    def bit_generator(self) -> "_StatelessBitGenerator":
        return _StatelessBitGenerator()

    def seed(self, seed: Any = None) -> None:
        ignore_seed()

    def spawn(self, n_children: int) -> list["Generator"]:
        return [self] * n_children

    # Whole numbers and choices.

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = np.int64, endpoint: bool = False
    ) -> Any:
        low, high = (0, low) if high is None else (low, high)
        if _is_beyond_floats(low) or _is_beyond_floats(high):
            return self._large_integers(low, high, size, dtype, endpoint)
        low, high = _broadcast(size, low, high)
        drawn = self._draw(d.DiscreteUniform(np.trunc(low), np.trunc(high) - (not endpoint)))
        return np.asarray(drawn).astype(dtype)[()]

    def bytes(self, length: int) -> Any:
        return self.integers(256, size=length, dtype=np.uint8).tobytes()

    def choice(
        self, a: Any, size: Any = None, replace: bool = True, p: Any = None, axis: int = 0, shuffle: bool = True
    ) -> Any:
        a = np.asarray(a)
        shape = _shape(size)
        n = a.shape[axis] if a.ndim else operator.index(a)
        if p is not None:
            p = np.asarray(p, dtype=np.float64)
            if p.shape != (n,) or not abs(p.sum() - 1) < 1e-4:
                raise ValueError("p must have a probability for each item, and they must sum to 1")
        count = math.prod(shape)
        if count and replace:
            index = self._draw.indices(n, shape, p)
        else:
            index = np.array(self._draw.distinct_indices(n, count, p), dtype=np.int64).reshape(shape)[()]
        return a.take(index, axis=axis) if a.ndim else index

    def shuffle(self, x: Any, axis: int = 0) -> None:
        self._draw.shuffle(np.swapaxes(x, 0, axis) if isinstance(x, np.ndarray) else x)

    def permutation(self, x: Any, axis: int = 0) -> Array:
        shuffled = np.array(x) if np.ndim(x) else np.arange(operator.index(x))
        self.shuffle(shuffled, axis)
        return shuffled

    def permuted(self, x: Any, *, axis: int | None = None, out: Array | None = None) -> Any:
        shuffled = np.array(x, order="C")
        slices = shuffled.reshape(-1) if axis is None else np.moveaxis(shuffled, axis, -1)
        for index in np.ndindex(slices.shape[:-1]):
            self._draw.shuffle(slices[index])
        return _as_output(shuffled, shuffled.dtype, out)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return self._draw(d.Binomial(*_broadcast(size, n if type(n) is int else np.trunc(n), p)))

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        return self._draw(d.Poisson(*_broadcast(size, lam)))

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        n, p = _broadcast(size, n, p)
        return self._draw(d.NegativeBinomial(n, 1 - p))

    def geometric(self, p: Any, size: Any = None) -> Any:
        return self._scipy_count("geom", size, p=p)

    def hypergeometric(self, ngood: Any, nbad: Any, nsample: Any, size: Any = None) -> Any:
        return self._scipy_count(
            "hypergeom", size, M=np.maximum(np.add(ngood, nbad), np.equal(nsample, 0)), n=ngood, N=nsample
        )

    def logseries(self, p: Any, size: Any = None) -> Any:
        return self._scipy_count("logser", size, p=p)

    def zipf(self, a: Any, size: Any = None) -> Any:
        return self._scipy_count("zipf", size, a=a)

    # Real numbers.

    def random(self, size: Any = None, dtype: Any = np.float64, out: Array | None = None) -> Any:
        drawn = self.uniform(0.0, 1.0, size if out is None else out.shape)
        return _as_output(np.minimum(drawn, 1 - 2**-24) if np.dtype(dtype) == np.float32 else drawn, dtype, out)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        low, high = _broadcast(size, low, high)
        return self._draw.scaled(
            lambda width: d.Uniform(np.minimum(low, high), np.minimum(low, high) + width), abs(high - low), low
        )

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._location_scale(d.Normal, loc, scale, size)

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Array | None = None) -> Any:
        return _as_output(self.normal(size=size if out is None else out.shape), dtype, out)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        mean, sigma = _broadcast(size, mean, sigma)
        return self._draw.scaled(partial(d.LogNormal, mean), sigma, np.exp(mean))

    def laplace(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._location_scale(d.Laplace, loc, scale, size)

    def logistic(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._location_scale(lambda a, b: SciPyContinuous("logistic", {"loc": a, "scale": b}), loc, scale, size)

    def gumbel(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._location_scale(lambda a, b: SciPyContinuous("gumbel_r", {"loc": a, "scale": b}), loc, scale, size)

    def standard_cauchy(self, size: Any = None) -> Any:
        return self._location_scale(d.Cauchy, 0.0, 1.0, size)

    def standard_t(self, df: Any, size: Any = None) -> Any:
        return self._draw(d.StudentT(*_broadcast(size, df)))

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        (scale,) = _broadcast(size, scale)
        # An event whose rate is zero never comes.
        finite = np.where(scale == np.inf, 0, scale) if np.ndim(scale) else 0 if scale == math.inf else scale
        return self._draw.scaled(lambda nonzero_scale: d.Exponential(1 / nonzero_scale), finite, scale)

    def standard_exponential(
        self, size: Any = None, dtype: Any = np.float64, method: str = "zig", out: Array | None = None
    ) -> Any:
        return _as_output(self.exponential(size=size if out is None else out.shape), dtype, out)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        shape, scale = _broadcast(size, shape, scale)
        return self._draw.scaled(
            lambda nonzero_scale: d.Gamma(shape + (shape == 0), 1 / nonzero_scale), scale * (shape != 0), 0.0
        )

    def standard_gamma(self, shape: Any, size: Any = None, dtype: Any = np.float64, out: Array | None = None) -> Any:
        return _as_output(self.gamma(shape, size=size if out is None else out.shape), dtype, out)

    def chisquare(self, df: Any, size: Any = None) -> Any:
        return self._draw(d.Gamma(_broadcast(size, df)[0] / 2, 0.5))

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        return self._draw(d.Beta(*_broadcast(size, a, b)))

    def power(self, a: Any, size: Any = None) -> Any:
        return self.beta(a, 1.0, size)

    def weibull(self, a: Any, size: Any = None) -> Any:
        return self._draw.scaled(partial(d.Weibull, 1.0), _broadcast(size, a)[0], 0.0)

    def rayleigh(self, scale: Any = 1.0, size: Any = None) -> Any:
        return self._draw.scaled(
            lambda nonzero_scale: d.Weibull(2**0.5 * nonzero_scale, 2.0), _broadcast(size, scale)[0], 0.0
        )

    def vonmises(self, mu: Any, kappa: Any, size: Any = None) -> Any:
        return self._draw(d.VonMises(*_broadcast(size, mu, kappa)))

    def triangular(self, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
        return self._draw.triangular(*_broadcast(size, left, mode, right))

    def pareto(self, a: Any, size: Any = None) -> Any:
        return self._scipy_real("lomax", size, c=a)

    def wald(self, mean: Any, scale: Any, size: Any = None) -> Any:
        return self._scipy_real("invgauss", size, scale, mu=np.divide(mean, scale))

    def f(self, dfnum: Any, dfden: Any, size: Any = None) -> Any:
        return self._scipy_real("f", size, dfn=dfnum, dfd=dfden)

    def noncentral_chisquare(self, df: Any, nonc: Any, size: Any = None) -> Any:
        return self._scipy_real("ncx2", size, df=df, nc=nonc)

    def noncentral_f(self, dfnum: Any, dfden: Any, nonc: Any, size: Any = None) -> Any:
        return self._scipy_real("ncf", size, dfn=dfnum, dfd=dfden, nc=nonc)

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
        """Draw from a multivariate normal. With any other covariance than a definite one, draw along its axes."""
        if check_valid not in ("warn", "raise", "ignore"):
            raise ValueError("check_valid must equal 'warn', 'raise', or 'ignore'")
        mean = np.broadcast_to(mean, (*_shape(size), len(mean)))
        cov = np.asarray(cov, dtype=np.float64)
        if d.MultivariateNormal.constraints["covariance_matrix"].holds(cov):
            return self._draw(d.MultivariateNormal(mean, cov))
        _, variances, axes = np.linalg.svd(cov)
        if check_valid != "ignore" and not np.allclose(axes.T * variances @ axes, cov, rtol=tol, atol=tol):
            if check_valid == "raise":
                raise ValueError("covariance is not symmetric positive-semidefinite.")
            warnings.warn("covariance is not symmetric positive-semidefinite.", RuntimeWarning, stacklevel=3)
        return mean + self.normal(size=mean.shape) * np.sqrt(variances) @ axes

    def dirichlet(self, alpha: Any, size: Any = None) -> Any:
        """Draw from a Dirichlet. As in NumPy, a concentration of zero gives a share of zero."""
        alpha = np.asarray(alpha, dtype=np.float64)
        shares, present = np.zeros((*_shape(size), len(alpha))), alpha != 0
        if np.count_nonzero(alpha > 0) == np.count_nonzero(present) < 2:
            return shares + present
        shares[..., present] = self._draw(d.Dirichlet(np.broadcast_to(alpha, shares.shape)[..., present]))
        return shares

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        """Draw from a multinomial. As in NumPy, the last category gets the probability that the others leave."""
        pvals = np.array(pvals, dtype=np.float64)
        rest = 1 - pvals[..., :-1].sum(axis=-1)
        pvals[..., -1] = np.where(rest > -1e-6, rest.clip(0), rest)
        return self._draw(d.Multinomial(_broadcast(size, n)[0], pvals))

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

    def _large_integers(self, low: Any, high: Any, size: Any, dtype: Any, endpoint: bool) -> Any:
        """Draw integers that a float cannot hold, and so no statement can: from three of 32 bits, modulo the range."""
        shape = np.broadcast_shapes(np.shape(low), np.shape(high)) if size is None else _shape(size)
        lows, highs = (np.broadcast_to(np.array(end, dtype=object), shape).flat for end in (low, high))
        ranges = [range(int(start), int(stop) + endpoint) for start, stop in zip(lows, highs, strict=True)]
        limits = np.iinfo(dtype)
        if not all(options and limits.min <= options[0] and options[-1] <= limits.max for options in ranges):
            raise ValueError(f"low must be below high, and both within the bounds of {limits.dtype}")
        words = self._draw(d.DiscreteUniform(np.zeros((len(ranges), 3)), 2**32 - 1)).tolist()
        drawn = [
            options.start + (a << 64 | b << 32 | c) % (options.stop - options.start)
            for options, (a, b, c) in zip(ranges, words, strict=True)
        ]
        return np.array(drawn, dtype=dtype).reshape(shape)[()]

    def _location_scale(self, family: Callable[[Any, Any], d.Distribution], loc: Any, scale: Any, size: Any) -> Any:
        loc, scale = _broadcast(size, loc, scale)
        return self._draw.scaled(partial(family, loc), scale, loc)

    def _scipy_real(self, family: str, size: Any, scale: Any = 1.0, **shapes: Any) -> Any:
        """Draw from the continuous family of this name in `scipy.stats`, with these shape parameters."""
        params = shapes | {"loc": 0, "scale": scale}
        return self._draw(SciPyContinuous(family, dict(zip(params, _broadcast(size, *params.values()), strict=True))))

    def _scipy_count(self, family: str, size: Any, **shapes: Any) -> Any:
        """Draw from the discrete family of this name in `scipy.stats`, with these shape parameters."""
        params = shapes | {"loc": 0}
        return self._draw(SciPyCount(family, dict(zip(params, _broadcast(size, *params.values()), strict=True))))


#: NumPy's constructor needs a bit generator, though nothing is ever drawn from it.
_UNUSED_BIT_GENERATOR = np.random.PCG64(0)


def _shape(size: Any) -> tuple[int, ...]:
    return () if size is None else tuple(size) if np.ndim(size) else (operator.index(size),)


def _is_beyond_floats(end: Any) -> bool:
    """Whether some whole number is too large for a float to be sure to hold it."""
    return bool(abs(end) > 2**53 if type(end) is int else (np.abs(np.asarray(end, dtype=np.float64)) >= 2**53).any())


def _broadcast(size: Any, *params: Any) -> list[Any]:
    """Broadcast parameters to `size`, or else to each other. Returns plain numbers, or float arrays of one shape."""
    if size is None and all(type(param) in (float, int) for param in params):
        return list(params)
    arrays = [np.asarray(param, dtype=np.float64) for param in params]
    shape = np.broadcast_shapes(*(param.shape for param in arrays)) if size is None else _shape(size)
    return [np.broadcast_to(param, shape) if shape else param.item() for param in arrays]


def _as_output(drawn: Any, dtype: Any, out: Array | None) -> Any:
    """Return a draw as NumPy would: written into `out`, or as an array of `dtype`, or as a float."""
    if out is None:
        return drawn.astype(dtype, copy=False) if np.ndim(drawn) else float(drawn)
    out[...] = drawn
    return out


def _keeping_arrays(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a method so that any `size` gives an array, even `size=()`, which SciPy passes for a single draw."""
    size_position = list(inspect.signature(method).parameters).index("size")

    @wraps(method)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        drawn = method(*args, **kwargs)
        return (
            drawn
            if (args[size_position] if size_position < len(args) else kwargs.get("size")) is None
            else np.asarray(drawn)
        )

    return wrapper


def _refusing(name: str) -> Callable[..., NoReturn]:
    return lambda *args, **kwargs: refuse(name)


#: The public methods of NumPy's two classes.
METHODS = sorted({name for name in (*dir(np.random.Generator), *dir(np.random.RandomState)) if name[0] != "_"})
# One that `Generator` does not define, as a later NumPy may add, must not draw silently.
for _name in set(METHODS) - set(vars(Generator)):
    setattr(Generator, _name, _refusing(_name))
for _name, _method in list(vars(Generator).items()):
    if _name[0] != "_" and inspect.isfunction(_method) and "size" in inspect.signature(_method).parameters:
        setattr(Generator, _name, _keeping_arrays(_method))
