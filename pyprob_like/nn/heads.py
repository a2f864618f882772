"""Heads turn a network's outputs and a prior p into a proposal q. Outputs of zero give q = p.

Each head has two sides. `loss` is torch, for training. `draw` is float64 NumPy and returns the ratio for the very q
that it drew from, so a badly trained network costs efficiency and never correctness. The network's outputs have a row
for each element of each of n draws. They come from an output layer: a linear one, an autoregressive one for the
elements of a small array, or a grouped one for an array of many groups.

A head also gives each value a code, which is the form in which later draws read it: one-hot for a category, and
otherwise its z-score under the prior.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from pyprob_like.arrays import Array, Shape, for_last_axis
from pyprob_like.distributions import Distribution
from pyprob_like.distributions.kinds import Continuous, Finite, Ordered, choose
from pyprob_like.distributions.special import LOG_ROOT_TWO_PI, log_normal_mass, log_normalise, log_sum
from pyprob_like.inference import FixedValues
from pyprob_like.nn.devices import where_all_operations_work
from pyprob_like.nn.features import Scaling
from pyprob_like.nn.readings import LARGEST_AUTOREGRESSIVE
from pyprob_like.traces import Site

#: The least and the greatest log scale of a mixture's component.
_LOG_SCALES = (-12.0, 3.0)
#: Stands in for an infinite z in float32.
_FAR = 50.0
#: The widened copy of a component has this many times its scale.
_WIDENING = 2.2
#: The code of a value is clipped to this size.
_LARGEST_CODE = 8.0
_ZERO = np.zeros(())
#: An array of up to this many elements gets a deeper and wider autoregressive layer.
_SMALL_ARRAY = 16
#: The width of a grouped layer, which runs once for every group of every trace.
_GROUPED_WIDTH = 32


class HeadSample(NamedTuple):
    """The values that a head proposed for n draws."""

    values: Array
    #: log q(x) - log p(x), of shape (n,).
    log_q_over_p: Array
    #: What later draws read of each value: `ProposalHead.code_size` numbers for each element, of shape (n, ...).
    codes: Array


class DrawSettings(NamedTuple):
    """How a head is to make n draws."""

    #: Marks the draws that come from the prior p, as the defensive share. Shape (n,).
    use_prior: Array
    #: The share of each element's q that goes to widened components, if the head has any.
    widened_share: float
    #: Values that are to be scored as if they had been drawn.
    given: FixedValues | None = None
    #: Without this, a head may leave out the widened components, and give zero for log q(x) - log p(x).
    is_scored: bool = True


class ProposalHead(Protocol):
    """The family of proposals for one element of a draw."""

    #: How many of the network's outputs one element takes.
    num_outputs: int
    #: How many numbers the code of one element has.
    code_size: int

    def initial_bias(self) -> Tensor:
        """Outputs for which q is all but p."""

    def targets(self, prior: Any, values: Array) -> tuple[list[Array], Array]:
        """The arrays with which `loss` scores these values, with a row for each element; and the values' codes."""

    def loss(self, outputs: Tensor, *targets: Any, **kwargs: Any) -> Tensor:
        """log p(x) - log q(x), of shape (elements,), from outputs of shape (elements, num_outputs)."""

    def cdf(self, outputs: Tensor, *targets: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        """The mass of q below each value, and up to and including it. The arguments are as for `loss`."""

    def draw(self, outputs: Array, prior: Any, settings: DrawSettings, rng: np.random.Generator) -> HeadSample:
        """Draw from q, and score what was drawn or given."""


def has_head(prior: object) -> bool:
    """Whether a proposal can be learned for a prior of this kind."""
    return isinstance(prior, Finite | Ordered)


def head_for(site: Site, components: int, is_grouped: bool) -> ProposalHead:
    """The head for each element at a site. The larger the array, the fewer components its mixtures have."""
    size = math.prod(site.shape)
    if site.categories:
        return CategoricalHead(site.categories)
    return MixtureHead(
        components if size <= 16 else min(components, 3 if size <= LARGEST_AUTOREGRESSIVE or is_grouped else 1)
    )


class CategoricalHead:
    """q(x) ∝ p(x) exp(r[x]), where r are the first outputs: a prior may have fewer categories than the head."""

    def __init__(self, categories: int) -> None:
        self.num_outputs = self.code_size = categories

    def initial_bias(self) -> Tensor:
        return torch.zeros(self.num_outputs)

    def targets(self, prior: Finite, values: Array) -> tuple[list[Array], Array]:
        return [prior.log_masses().reshape(values.size, -1), values.reshape(-1, 1)], self._one_hot(values)

    def loss(self, outputs: Tensor, log_prior: Tensor, chosen: Tensor) -> Tensor:
        # With the categories first, the sums run along whole rows, which is several times faster for small K.
        log_total = (log_prior + outputs[:, : log_prior.shape[1]]).T.contiguous().logsumexp(dim=0)
        return log_total - outputs.gather(1, chosen)[:, 0]

    def cdf(self, outputs: Tensor, log_prior: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
        masses = (log_prior + outputs[:, : log_prior.shape[1]]).softmax(dim=1)
        including = masses.cumsum(dim=1).gather(1, chosen)[:, 0]
        return including - masses.gather(1, chosen)[:, 0], including

    def draw(self, outputs: Array, prior: Finite, settings: DrawSettings, rng: np.random.Generator) -> HeadSample:
        n = len(settings.use_prior)
        log_p = prior.log_masses().reshape(-1, prior.categories)
        log_q = log_normalise(log_p + for_last_axis(outputs[:, : prior.categories]))
        source = log_q
        if np.count_nonzero(settings.use_prior):
            source = np.where(settings.use_prior.repeat(len(log_p) // n)[:, None], log_p, log_q)
        values = choose(source, rng).reshape(prior.shape)
        if settings.given is not None:
            values = settings.given.over(values)
        chosen = np.arange(values.size), values.ravel()
        log_q_over_p = log_q[chosen] - log_p[chosen]
        if values.ndim != 1:
            log_q_over_p = log_q_over_p.reshape(n, -1).sum(axis=1)
        return HeadSample(values, log_q_over_p, self._one_hot(values))

    def _one_hot(self, values: Array) -> Array:
        codes = np.zeros(values.size * self.code_size, dtype=bool)
        codes[np.arange(0, len(codes), self.code_size) + values.ravel()] = True
        return codes.reshape(len(values), -1)


class MixtureHead:
    """A mixture of normals over z = probit(F(x)), where F is the prior's CDF and so the prior is N(0, 1).

    For a real x, q(x) / p(x) = q(z) / φ(z). A count owns an interval of z, and the ratio is that of its two masses.
    The outputs are the components' logits, then their means, then their log scales.
    """

    def __init__(self, components: int) -> None:
        self._components = components
        self.num_outputs = 3 * components
        self.code_size = 1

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
        middle, radius = (low + high) / 2, (high - low) / 2
        return [middle.ravel(), radius.ravel(), log_prior.ravel()], _interval_code(low, high)

    def loss(self, outputs: Tensor, middle: Tensor, radius: Tensor, log_prior: Tensor) -> Tensor:
        logits, means, log_scales = outputs.T.contiguous().view(3, self._components, -1)
        log_scales = log_scales.clamp(*_LOG_SCALES)
        precision = (-log_scales).exp()
        distance = (middle - means) * precision
        log_density = -0.5 * distance**2 - LOG_ROOT_TWO_PI
        if radius.any():
            # Over an interval that is wide for a component, the density at the middle is not its mean density.
            reach = radius * precision
            wide = reach > 0.01
            reach = torch.where(wide, reach, 1.0)
            upper, lower = _log_ndtr(reach - distance.abs()), _log_ndtr(-reach - distance.abs())
            log_mass = upper + (-(lower - upper).clamp(max=-1e-6).expm1()).log()
            log_density = torch.where(wide, log_mass - (2 * reach).log(), log_density)
        log_q = (logits + log_density - log_scales).logsumexp(dim=0) - logits.logsumexp(dim=0)
        return log_prior - log_q

    def cdf(self, outputs: Tensor, middle: Tensor, radius: Tensor, log_prior: Tensor) -> tuple[Tensor, Tensor]:
        logits, means, log_scales = outputs.T.contiguous().view(3, self._components, -1)
        distances = (torch.stack([middle - radius, middle + radius])[:, None] - means) / log_scales.clamp(
            *_LOG_SCALES
        ).exp()
        below, including = (logits.softmax(dim=0) * torch.special.ndtr(distances)).sum(dim=1)
        return below, including

    def draw(self, outputs: Array, prior: Ordered, settings: DrawSettings, rng: np.random.Generator) -> HeadSample:
        n, given = len(settings.use_prior), settings.given
        if not settings.is_scored:
            return self._draw_unscored(outputs, prior, settings.use_prior, rng)
        log_shares, means, log_scales = self._mixture(outputs, settings.widened_share)
        chosen = np.arange(len(outputs)), choose(log_shares, rng)
        mean, log_scale = means[chosen].reshape(n, -1), log_scales[chosen].reshape(n, -1)
        noise = rng.standard_normal(mean.shape)
        low = high = z = np.where(settings.use_prior[:, None], noise, mean + np.exp(log_scale) * noise)
        values = prior.from_z(z.reshape(prior.shape))
        if given is not None:
            values = given.over(values)
        if given is not None or not isinstance(prior, Continuous) or prior.at_edge(values):
            low, high = (end.reshape(z.shape) for end in prior.z_interval(values))
            if given is not None:
                z = np.where(given.rows[:, None], np.minimum(np.maximum(0, np.nextafter(low, np.inf)), high), z)
            # A count too large for floats to tell from its neighbours is as good as a real number.
            inside = (low < z) & (z <= high)
            low, high = np.where(inside, low, z), np.where(inside, high, z)
            # Beyond ±reach neither p nor q has any mass.
            reach_of_q = (np.abs(means) + _FAR * np.exp(log_scales)).max(axis=-1).reshape(n, -1)
            reach = np.maximum(np.abs(z), reach_of_q) + _FAR
            low, high = np.maximum(low, -reach), np.minimum(high, reach)
        are_points = low is high
        log_components = log_shares + _log_mean_density(
            low.reshape(-1, 1), None if are_points else high.reshape(-1, 1), means, log_scales
        )
        log_q = log_sum(log_components).reshape(n, -1)
        log_p = _log_mean_density(low, None if are_points else high, _ZERO, _ZERO)
        codes = np.minimum(np.maximum(z, -_LARGEST_CODE), _LARGEST_CODE) if are_points else _interval_code(low, high)
        return HeadSample(values, (log_q - log_p).sum(axis=1), codes)

    def _draw_unscored(self, outputs: Array, prior: Ordered, use_prior: Array, rng: np.random.Generator) -> HeadSample:
        n, components = len(use_prior), self._components
        logits = np.array(outputs[:, :components].T, dtype=np.float32, order="C")
        cumulative = np.exp(logits - logits.max(axis=0))
        for component in range(1, components):
            cumulative[component] += cumulative[component - 1]
        chosen = np.add.reduce(cumulative < (1 - rng.random(len(outputs), dtype=np.float32)) * cumulative[-1], axis=0)
        rows, noise = np.arange(len(outputs)), rng.standard_normal(len(outputs))
        scales = np.exp(np.clip(outputs[rows, chosen + 2 * components], *_LOG_SCALES))
        z = (outputs[rows, chosen + components] + scales * noise).reshape(n, -1)
        z[use_prior] = noise.reshape(n, -1)[use_prior]
        values = prior.from_z(z.reshape(prior.shape))
        if isinstance(prior, Continuous) and not prior.at_edge(values):
            return HeadSample(values, np.zeros(n), np.clip(z, -_LARGEST_CODE, _LARGEST_CODE))
        low, high = (end.reshape(z.shape) for end in prior.z_interval(values))
        inside = (low < z) & (z <= high)
        return HeadSample(values, np.zeros(n), _interval_code(np.where(inside, low, z), np.where(inside, high, z)))

    def _mixture(self, outputs: Array, widened_share: float) -> tuple[Array, Array, Array]:
        """Log shares, means and log scales of shape (elements, 2 components): the components, then wider copies."""
        # With the elements last in memory, sums over the components are several times faster.
        table = np.empty((3, 2, self._components, len(outputs)))
        table[:] = outputs.T.reshape(3, 1, self._components, -1)
        log_shares, _, log_scales = table
        log_shares[:] = log_normalise(log_shares[0].T).T + np.log([[[1 - widened_share]], [[widened_share]]])
        np.minimum(np.maximum(log_scales, _LOG_SCALES[0]), _LOG_SCALES[1], out=log_scales)
        log_scales[1] += math.log(_WIDENING)
        log_shares, means, log_scales = table.reshape(3, -1, len(outputs)).mT
        return log_shares, means, log_scales


def _log_mean_density(low: Array, high: Array | None, mean: Array, log_scale: Array) -> Array:
    """The log of a normal's average density over [low, high]. Without `high`, it is the log density at `low`."""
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


def _interval_code(low: Array, high: Array) -> Array:
    """A z that stands for an interval: its middle, or one unit from its inner end if it is long."""
    inner = np.minimum(np.maximum(0.0, low), high)
    return np.clip((np.maximum(low, inner - 2) + np.minimum(high, inner + 2)) / 2, -_LARGEST_CODE, _LARGEST_CODE)


def _log_ndtr(t: Tensor) -> Tensor:
    """log Φ(t), with a gradient that stays finite far into the tail in float32."""
    far = t.clamp(max=-10)
    asymptote = -0.5 * far**2 - (-far).log() - far**-2 - LOG_ROOT_TWO_PI
    near = torch.special.log_ndtr(where_all_operations_work(t.clamp(-10, 10))).to(t.device)
    return torch.where(t < -10, asymptote, near)


class GatedBlock(nn.Module):
    """A hidden layer whose units are products of two others, as in SwiGLU (Shazeer, 2020)."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.entry = nn.Linear(width, 2 * width)
        self.exit = nn.Linear(width, width)

    def forward(self, hidden: Tensor) -> Tensor:
        gates, values = self.entry(hidden).chunk(2, dim=-1)
        return self.exit(nn.functional.silu(gates) * values)


class AutoregressiveLayer(nn.Module):
    """An output layer that proposes the parts of an array one by one, as NADE does (Uria et al., 2016).

    A part reads the draw's features, its position, a sum over the codes of all earlier parts, the code of the previous
    part, and its local features: its own prior, and the data at its index. Training takes all parts at once.

    In a deep network the blocks are gated, and a part's code is followed by its scaled value and its local features.
    Whether the draw lies in a sharp peak may show only in a small difference between that value and its own datum.
    """

    def __init__(
        self,
        head: ProposalHead,
        size: int,
        num_local: int,
        hidden: int,
        is_deep: bool,
        value_scaling: Scaling | None,
        width: int | None = None,
    ) -> None:
        """With a `width` of its own it has gated blocks, whether or not it is deep."""
        super().__init__()
        self._head = head
        self._value_scaling = value_scaling if is_deep else None
        self._passes_on_local = is_deep
        code_size = head.code_size + (self._value_scaling is not None) + is_deep * num_local
        depth = 2 if size <= _SMALL_ARRAY else 1
        is_gated, width = is_deep or width is not None, width or (hidden if is_deep else depth * hidden)
        self.entry = nn.Linear(hidden, width)
        self.local_embedding = nn.Linear(num_local + code_size, width, bias=False)
        self.positions = nn.Parameter(0.5 * torch.randn(size, 1, width))
        self.code_embeddings = nn.Parameter(0.5 * torch.randn(size, code_size, width) / math.sqrt(size))
        self.blocks = nn.ModuleList(
            GatedBlock(width)
            if is_gated
            else nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width))
            for _ in range(depth)
        )
        # The last layer is the sum of one that all parts share, and one for each part.
        self.shared = nn.Linear(width, head.num_outputs)
        with torch.no_grad():
            self.shared.weight.zero_()
            self.shared.bias.copy_(head.initial_bias())
        self.per_part = nn.Parameter(torch.zeros(size, width, head.num_outputs))

    def hidden_matrices(self) -> list[nn.Parameter]:
        """The weights between hidden layers."""
        return [p for module in (self.entry, self.blocks) for p in module.parameters() if p.ndim == 2]

    def forward(self, features: Tensor, local: Tensor, prior: Distribution, values: Array, codes: Array) -> Tensor:
        """The head's outputs for known values, of shape (n × size, num_outputs).

        The tensors have the shapes (n, hidden) and (n, size, num_local), and the codes (n, size × code_size).
        """
        by_part = self._passed_on(codes.reshape(*local.shape[:2], -1), prior, values, local, slice(None))
        previous = torch.cat([torch.zeros_like(by_part[:1]), by_part[:-1]])
        context = (previous @ self.code_embeddings).cumsum(dim=0) + self._context(features)
        return self._outputs(slice(None), context, local.transpose(0, 1), previous).transpose(0, 1).flatten(0, 1)

    def draw(
        self, features: Array, local: Tensor, prior: Distribution, settings: DrawSettings, rng: np.random.Generator
    ) -> HeadSample:
        """Draw n arrays part by part. `features` and `local` are as for `forward`.

        An element that is NaN in a given array is drawn, and has no term in the ratio.
        """
        n, size = local.shape[:2]
        given = settings.given
        context = self._context(self._tensor(features))
        previous = self._tensor(np.zeros((1, n, self.code_embeddings.shape[1])))
        local_by_part = local.transpose(0, 1)
        parts: Any = np.zeros((n, size), dtype=np.int64 if prior.discrete else np.float64)
        is_free = np.zeros((n, size), dtype=bool)
        if given is not None:
            given_parts = np.nan_to_num(prior.to_parts(given.values), posinf=0, neginf=0).astype(parts.dtype)
            is_free = is_free if prior.event_axes else given.rows[:, None] & np.isnan(given.values).reshape(n, size)
        samples: list[HeadSample] = []
        for index in range(size):
            part = slice(index, index + 1)
            context = context + previous @ self.code_embeddings[part]
            outputs = self._outputs(part, context, local_by_part[part], previous)[0].cpu().double().numpy()
            if given is not None:
                settings = settings._replace(given=FixedValues(given.rows & ~is_free[:, index], given_parts[:, index]))
            sample = self._head.draw(require_finite(outputs), prior.part(index, parts[:, :index]), settings, rng)
            sample.log_q_over_p[is_free[:, index]] = 0
            samples.append(sample)
            parts[:, index] = sample.values
            previous = self._passed_on(sample.codes[:, None], prior, sample.values, local_by_part.transpose(0, 1), part)
        values = prior.from_parts(parts)
        log_q_over_p = np.sum([sample.log_q_over_p for sample in samples], axis=0)
        codes = np.hstack([sample.codes for sample in samples])
        return HeadSample(values if given is None or is_free.any() else given.over(values), log_q_over_p, codes)

    def _context(self, features: Tensor) -> Tensor:
        return self.entry(features)

    def _passed_on(self, codes: Array, prior: Distribution, values: Array, local: Tensor, parts: slice) -> Tensor:
        """What later parts read of some parts, with shape (parts, n, ...), from codes of shape (n, parts, ...)."""
        if (scaling := self._value_scaling) is not None:
            # The parts of a vector family are not its elements.
            scaled = np.zeros(codes.shape[:2]) if prior.event_axes else scaling[parts](values.reshape(len(codes), -1))
            codes = np.concatenate([codes, scaled[:, :, None]], axis=2)
        passed_on = self._tensor(codes)
        return (torch.cat([passed_on, local[:, parts]], dim=2) if self._passes_on_local else passed_on).transpose(0, 1)

    def _outputs(self, parts: slice, context: Tensor, local: Tensor, previous: Tensor) -> Tensor:
        """The head's outputs for some of the parts. All shapes are (parts, n, ...)."""
        hidden = context + self.positions[parts] + self.local_embedding(torch.cat([local, previous], dim=2))
        for block in self.blocks:
            hidden = hidden + block(hidden)
        hidden = hidden * 0.25
        return torch.baddbmm(self.shared(hidden), hidden, self.per_part[parts])

    def _tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(np.array(array, dtype=np.float32)).to(self.per_part.device)


class GroupedLayer(AutoregressiveLayer):
    """An output layer that proposes the groups of an array side by side, with the same weights for all.

    The groups run along the first `group_axes` axes. Given the earlier draws they are independent, as they are in the
    posterior of a hierarchical model. The elements within a group are proposed one by one.
    """

    def __init__(self, head: ProposalHead, shape: Shape, group_axes: int, num_local: int, hidden: int) -> None:
        self._group_axes, self._num_groups = group_axes, math.prod(shape[:group_axes])
        super().__init__(head, math.prod(shape[group_axes:]), num_local, hidden, False, None, _GROUPED_WIDTH)

    def forward(self, features: Tensor, local: Tensor, prior: Distribution, values: Array, codes: Array) -> Tensor:
        return super().forward(features, self._by_group(local), prior, values, codes)

    def draw(
        self, features: Array, local: Tensor, prior: Distribution, settings: DrawSettings, rng: np.random.Generator
    ) -> HeadSample:
        def flat(array: Array) -> Array:
            return array.reshape(-1, *array.shape[1 + self._group_axes :])

        n, given = len(features), settings.given
        given = given and FixedValues(given.rows.repeat(self._num_groups), flat(given.values))
        settings = settings._replace(use_prior=settings.use_prior.repeat(self._num_groups), given=given)
        priors = prior.of(prior.names, list(map(flat, prior.given)))
        values, log_q_over_p, codes = super().draw(features, self._by_group(local), priors, settings, rng)
        return HeadSample(values.reshape(prior.shape), log_q_over_p.reshape(n, -1).sum(axis=1), codes.reshape(n, -1))

    def _by_group(self, local: Tensor) -> Tensor:
        return local.reshape(len(local) * self._num_groups, -1, local.shape[2])

    def _context(self, features: Tensor) -> Tensor:
        return self.entry(features)[:, None].expand(-1, self._num_groups, -1).flatten(0, 1)


def require_finite(outputs: Array) -> Array:
    """Return the network's outputs, or raise `FloatingPointError` if any is not finite."""
    if np.count_nonzero(np.isfinite(outputs)) < outputs.size:
        raise FloatingPointError
    return outputs
