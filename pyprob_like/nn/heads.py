"""Heads turn a network's outputs and a prior p into a proposal q. Outputs of zero give q = p.

Each has two sides. `loss` is torch, for training. `draw` is float64 NumPy and returns the ratio for the very q that
it drew from, so a badly trained network costs efficiency and never correctness. The network's outputs have a row
for each element of each of n draws.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from pyprob_like.arrays import Array, for_last_axis
from pyprob_like.distributions.kinds import Continuous, Finite, Ordered, choose
from pyprob_like.distributions.special import LOG_ROOT_TWO_PI, log_normal_mass, log_normalise, log_sum
from pyprob_like.inference import FixedValues
from pyprob_like.traces import Site

_LOG_SCALES = (-12.0, 3.0)
#: Stands for an infinite z in float32.
_FAR = 50.0
_WIDENING = 2.2
#: No echo is larger.
_LOUDEST = 8.0
_ZERO = np.zeros(())


class Drawn(NamedTuple):
    values: Array
    #: log q(x) - log p(x), shape (n,).
    log_gain: Array
    #: What later draws are told about each value: `Head.echoes` numbers for each element, shape (n, ...).
    echo: Array


class Plan(NamedTuple):
    #: The rows that draw from p.
    defend: Array
    #: The share of an element's q that may be widened.
    hedge: float
    given: FixedValues | None = None


class Head(Protocol):
    """The proposal for one element."""

    outputs: int
    echoes: int

    def initial_bias(self) -> Tensor:
        """Outputs for which q is all but p."""

    def targets(self, prior: Any, values: Array) -> tuple[list[Array], Array]:
        """The arrays with which `loss` scores these values, with a row for each element; and their `echo`."""

    def loss(self, outputs: Tensor, *targets: Any, **kwargs: Any) -> Tensor:
        """log p(x) - log q(x) for each element."""

    def draw(self, outputs: Array, prior: Any, plan: Plan, rng: np.random.Generator) -> Drawn:
        """Draw from q, and score what was drawn or given."""


def head_for(site: Site, components: int) -> Head:
    size = math.prod(site.shape)
    if site.categories:
        return CategoricalHead(site.categories)
    return MixtureHead(components if size <= 16 else min(components, 3 if size <= 256 else 1))


def has_head(prior: object) -> bool:
    return isinstance(prior, Finite | Ordered)


class CategoricalHead:
    """q(x) ∝ p(x) exp(r[x]), where r are the first outputs: a prior may have fewer categories than the head."""

    def __init__(self, categories: int) -> None:
        self.outputs = self.echoes = categories

    def initial_bias(self) -> Tensor:
        return torch.zeros(self.outputs)

    def targets(self, prior: Finite, values: Array) -> tuple[list[Array], Array]:
        return [prior.log_masses().reshape(values.size, -1), values.reshape(-1, 1)], self._echo(values)

    def loss(self, outputs: Tensor, log_prior: Tensor, chosen: Tensor) -> Tensor:
        # With the categories first, the sums run along whole rows, which is several times faster for small K.
        log_total = (log_prior + outputs[:, : log_prior.shape[1]]).T.contiguous().logsumexp(dim=0)
        return log_total - outputs.gather(1, chosen)[:, 0]

    def draw(self, outputs: Array, prior: Finite, plan: Plan, rng: np.random.Generator) -> Drawn:
        n, log_p = len(plan.defend), prior.log_masses().reshape(-1, prior.categories)
        log_q = log_normalise(log_p + for_last_axis(outputs[:, : prior.categories]))
        source = log_q
        if np.count_nonzero(plan.defend):
            source = np.where(plan.defend.repeat(len(log_p) // n)[:, None], log_p, log_q)
        values = choose(source, rng).reshape(prior.shape)
        if plan.given is not None:
            values = plan.given.over(values)
        chosen = np.arange(values.size), values.ravel()
        log_gain = log_q[chosen] - log_p[chosen]
        return Drawn(values, log_gain if values.ndim == 1 else log_gain.reshape(n, -1).sum(axis=1), self._echo(values))

    def _echo(self, values: Array) -> Array:
        echo = np.zeros(values.size * self.echoes, dtype=bool)
        echo[np.arange(0, len(echo), self.echoes) + values.ravel()] = True
        return echo.reshape(len(values), -1)


class MixtureHead:
    """A mixture of normals over z = probit(F(x)), where F is the prior's CDF and so the prior is N(0, 1).

    For a real x, q(x) / p(x) = q(z) / φ(z). A count owns an interval of z, and the ratio is that of its two masses.
    """

    def __init__(self, components: int) -> None:
        self._components, self.outputs, self.echoes = components, 3 * components, 1

    def initial_bias(self) -> Tensor:
        # Identical components would get identical gradients, and never part.
        bias = torch.zeros(3, self._components)
        bias[1] = 0.1 * (torch.arange(self._components) - (self._components - 1) / 2)
        return bias.flatten()

    def targets(self, prior: Ordered, values: Array) -> tuple[list[Array], Array]:
        low, high = (np.clip(end, -_FAR, _FAR).reshape(len(values), -1) for end in prior.z_interval(values))
        if prior.event_axes:
            lost = prior.loses_parts()[:, None] | np.isnan(low + high)
            low, high = np.where(lost, -_FAR, low), np.where(lost, _FAR, high)
        log_prior = _log_mean_density(low, high, _ZERO, _ZERO)
        return [array.ravel() for array in ((low + high) / 2, (high - low) / 2, log_prior)], _echo(low, high)

    def loss(self, outputs: Tensor, middle: Tensor, radius: Tensor, log_prior: Tensor) -> Tensor:
        logits, means, log_scales = outputs.T.contiguous().view(3, self._components, -1)
        log_scales = log_scales.clamp(*_LOG_SCALES)
        precision = (-log_scales).exp()
        distance = (middle - means) * precision
        log_density = -0.5 * distance**2 - LOG_ROOT_TWO_PI
        if radius.any():
            reach = radius * precision
            wide = reach > 0.01
            reach = torch.where(wide, reach, 1.0)
            upper, lower = _log_ndtr(reach - distance.abs()), _log_ndtr(-reach - distance.abs())
            log_mass = upper + (-(lower - upper).clamp(max=-1e-6).expm1()).log()
            log_density = torch.where(wide, log_mass - (2 * reach).log(), log_density)
        log_q = (logits + log_density - log_scales).logsumexp(dim=0) - logits.logsumexp(dim=0)
        return log_prior - log_q

    def draw(self, outputs: Array, prior: Ordered, plan: Plan, rng: np.random.Generator) -> Drawn:
        log_shares, means, log_scales = self._mixture(outputs, plan.hedge)
        n, chosen = len(plan.defend), (np.arange(len(outputs)), choose(log_shares, rng))
        mean, log_scale = means[chosen].reshape(n, -1), log_scales[chosen].reshape(n, -1)
        noise = rng.standard_normal(mean.shape)
        low = high = z = np.where(plan.defend[:, None], noise, mean + np.exp(log_scale) * noise)
        values = prior.from_z(z.reshape(prior.shape))
        if plan.given is not None:
            values = plan.given.over(values)
        if plan.given is not None or not isinstance(prior, Continuous) or prior.at_edge(values):
            low, high = (end.reshape(z.shape) for end in prior.z_interval(values))
            if plan.given is not None:
                z = np.where(plan.given.rows[:, None], np.minimum(np.maximum(0, np.nextafter(low, np.inf)), high), z)
            # A count too large for floats to tell from its neighbours is as good as a real number.
            owned = (low < z) & (z <= high)
            low, high = np.where(owned, low, z), np.where(owned, high, z)
            # Beyond ±reach neither p nor q has any mass.
            reach = (
                np.maximum(np.abs(z), (np.abs(means) + _FAR * np.exp(log_scales)).max(axis=-1).reshape(n, -1)) + _FAR
            )
            low, high = np.maximum(low, -reach), np.minimum(high, reach)
        points = low is high
        log_q = log_shares + _log_mean_density(
            low.reshape(-1, 1), None if points else high.reshape(-1, 1), means, log_scales
        )
        log_gain = log_sum(log_q).reshape(n, -1) - _log_mean_density(low, None if points else high, _ZERO, _ZERO)
        return Drawn(
            values, log_gain.sum(axis=1), np.minimum(np.maximum(z, -_LOUDEST), _LOUDEST) if points else _echo(low, high)
        )

    def _mixture(self, outputs: Array, hedge: float) -> tuple[Array, Array, Array]:
        """Log shares, means and log scales of shape (elements, 2 components): each component, then a wider copy."""
        # With the elements last in memory, sums over the components are several times faster.
        table = np.empty((3, 2, self._components, len(outputs)))
        table[:] = outputs.T.reshape(3, 1, self._components, -1)
        log_shares, _, log_scales = table
        log_shares[:] = log_normalise(log_shares[0].T).T + np.log([[[1 - hedge]], [[hedge]]])
        np.minimum(np.maximum(log_scales, _LOG_SCALES[0]), _LOG_SCALES[1], out=log_scales)
        log_scales[1] += math.log(_WIDENING)
        log_shares, means, log_scales = table.reshape(3, -1, len(outputs)).mT
        return log_shares, means, log_scales


def _log_mean_density(low: Array, high: Array | None, mean: Array, log_scale: Array) -> Array:
    """The log of a normal's average density over [low, high]. Without `high`, that is a single point."""
    scale = np.exp(log_scale)
    a = (low - mean) / scale
    if high is None:
        return -0.5 * a**2 - LOG_ROOT_TWO_PI - log_scale
    b = (high - mean) / scale
    at_middle = -0.125 * (a + b) ** 2 - LOG_ROOT_TWO_PI
    wide = b - a > 1e-6
    if not wide.any():
        return at_middle - log_scale
    with np.errstate(all="ignore"):
        return np.where(wide, log_normal_mass(a, b) - np.log(b - a), at_middle) - log_scale


def _echo(low: Array, high: Array) -> Array:
    """A z within the interval: its middle, or one unit from its inner end if it is long."""
    inner = np.minimum(np.maximum(0.0, low), high)
    return np.clip((np.maximum(low, inner - 2) + np.minimum(high, inner + 2)) / 2, -_LOUDEST, _LOUDEST)


def _log_ndtr(t: Tensor) -> Tensor:
    """log Φ(t), with a gradient that stays finite far into the tail in float32."""
    far = t.clamp(max=-10)
    asymptote = -0.5 * far**2 - (-far).log() - far**-2 - LOG_ROOT_TWO_PI
    return torch.where(t < -10, asymptote, torch.special.log_ndtr(t.clamp(-10, 10)))
