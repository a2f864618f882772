"""Embed a table of readings, in no order and of any length: as a whole, and group by group.

Readings are pooled in three ways. Their moments, and their regression on the covariates, are sufficient for a linear
model and cost no learning. Smoothed onto a grid of times, they show the shape of a curve. A learned function of each
reading and its covariates catches the rest, as in Deep Sets (Zaheer et al., 2017).

Groups are pooled in turn, which is what the draws that all groups share need to know.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import adaptive_avg_pool1d, pad

from pyprob_like.arrays import Array
from pyprob_like.nn.devices import where_all_operations_work
from pyprob_like.nn.features import EMITTED, LOG_SCALED, MISSING, SCALED, OutputSpec
from pyprob_like.nn.readings import Grouping, Readings

#: Covariances are taken among the first so many numbers of a reading and its covariates.
_MOST_COVARYING = 12
#: A group along an axis is also shown its readings in order, averaged down to so many.
_MOST_POSITIONS = 16
#: The width of the learned function of a group, and of a reading that belongs to one.
_GROUP_WIDTH = 32
#: Added to a variance, in units of that of all readings, so that its logarithm is finite.
_LEAST_VARIANCE = 1e-4
#: The penalty of the regression, in standardised units. It keeps the coefficients finite however few the readings.
_RIDGE = 0.1
#: The width of the smoothing kernel, in steps of its grid.
_BANDWIDTH = 0.7


class GroupFeatures(NamedTuple):
    """What each group of one `Grouping` is shown of the data."""

    #: Shape (traces, groups, width).
    embedded: Tensor
    #: The mean of the first number of its readings, in the data's own units, or NaN. Shape (traces, groups).
    means: Array
    #: The standard deviation of that number within groups, or else between them. Shape (traces,).
    spreads: Array


class ReadingsEmbedding(nn.Module):
    """Embeds one `Readings`, as `width` numbers for the summary and `group_widths` for each group of each grouping."""

    def __init__(self, readings: Readings, specs: Mapping[str, OutputSpec], hidden: int) -> None:
        super().__init__()
        self.readings, self._specs = readings, specs
        dims, num_numbers = specs[readings.name].dims, len(readings.scaling.center)
        self._width = math.prod(dims[readings.rank :])
        self._pairs = torch.triu_indices(*[min(num_numbers, _MOST_COVARYING)] * 2)
        learned = 0 if not readings.covariates else _GROUP_WIDTH if readings.groupings else hidden
        self.reading_mlp = _mlp(2 * num_numbers, learned) if learned else None
        self._num_regressors = max(0, min(num_numbers, _MOST_COVARYING) - self._width)
        regression_width = (1 + self._num_regressors) * (self._width + 1) + self._width if self._num_regressors else 0
        pooled_width = num_numbers + self._pairs.shape[1] + 2 * self._width + 3 + regression_width + 2 * learned
        self.group_widths = [
            pooled_width + self._width * (1 + self._num_positions(grouping)) for grouping in readings.groupings
        ]
        self.group_mlps = nn.ModuleList(_mlp(width, _GROUP_WIDTH) for width in self.group_widths)
        grid_width = len(readings.grid) * (2 * self._width + 2) if len(readings.grid) > 1 else 0
        #: Muon learns from all inputs alike, so without this a model that has no use for the grid gets its noise.
        self.grid_gain = nn.Parameter(torch.full((grid_width,), 0.3)) if grid_width else None
        self.width = pooled_width + grid_width + sum(width + _GROUP_WIDTH + self._width for width in self.group_widths)

    def forward(self, features: Mapping[str, Tensor]) -> tuple[Tensor, list[GroupFeatures]]:
        numbers, magnitudes, present = self._rows(features)
        leading = numbers[..., :_MOST_COVARYING]
        products = leading[..., self._pairs[0]] * leading[..., self._pairs[1]]
        terms = [torch.ones_like(present), numbers, products, magnitudes[..., : self._width]]
        if self.reading_mlp is not None:
            terms.append(self.reading_mlp(torch.cat([_compressed(numbers), magnitudes], dim=2)))
        rows = torch.cat(terms, dim=2) * present
        most = math.prod(self._specs[self.readings.name].dims[: self.readings.rank])
        summary, groups = [self._statistics(rows.sum(dim=1, keepdim=True), most)[:, 0]], []
        if self.grid_gain is not None:
            summary.append(self.grid_gain * self._on_grid(numbers, magnitudes, present))
        for grouping, mlp in zip(self.readings.groupings, self.group_mlps, strict=True):
            sums = self._pool(grouping, rows, features)
            counts, totals = sums[..., :1].detach(), sums[..., 1 : 1 + self._width].detach()
            has_readings, means = counts.clamp(max=1), totals / counts.clamp(min=1)
            share = has_readings / has_readings.sum(dim=1, keepdim=True).clamp(min=1)
            deviations = (means - (means * share).sum(dim=1, keepdim=True)) * has_readings
            variance = (deviations.square() * share).sum(dim=1, keepdim=True) + 1e-3 * _LEAST_VARIANCE
            parts = [self._statistics(sums, most / grouping.size), deviations * variance.rsqrt()]
            if self._num_positions(grouping):
                parts.append(self._in_order(grouping, numbers[..., : self._width], present, means))
            embedded = torch.cat(parts, dim=2)
            summary += [(torch.cat([embedded, mlp(embedded)], dim=2) * share).sum(dim=1), 0.5 * variance[:, 0].log()]
            groups.append(GroupFeatures(embedded, *self._in_own_units(sums.detach(), variance)))
        return torch.cat(summary, dim=1), groups

    def _on_grid(self, numbers: Tensor, magnitudes: Tensor, present: Tensor) -> Tensor:
        """Smooth the readings onto a fixed grid of their time or input, as in a ConvCNP (Gordon et al., 2020).

        Each point gets a kernel average of the readings and of their distances from it, and their density there.
        """
        readings, column = self.readings, self.readings.grid_column
        grid = numbers.new_tensor((readings.grid - readings.scaling.center[column]) / readings.scaling.scale[column])
        inputs = numbers[..., column].contiguous()
        below = (torch.searchsorted(grid, inputs) - 1).clamp(0, len(grid) - 2)
        positions = below + (inputs - grid[below]) / (grid[below + 1] - grid[below]).clamp(min=1e-6)
        distances = positions.clamp(-3, len(grid) + 2)[:, None] - torch.arange(len(grid), device=grid.device)[:, None]
        kernel = present.mT / (1 + (distances / _BANDWIDTH).square()).square()
        densities = kernel.sum(dim=2, keepdim=True)
        kernel = kernel / densities.clamp(min=1e-12)
        values = torch.cat([_compressed(numbers[..., : self._width]), magnitudes[..., : self._width]], dim=2)
        offsets = (kernel * distances).sum(dim=2, keepdim=True)
        return torch.cat([kernel @ values, offsets.asinh(), densities.log1p()], dim=2).flatten(1)

    def _in_own_units(self, sums: Tensor, between_groups: Tensor) -> tuple[Array, Array]:
        """The `means` and `spreads` of `GroupFeatures`, from the sums of groups and the variance of their means."""
        center, scale = self.readings.scaling.center[0], self.readings.scaling.scale[0]
        counts, totals, squares = (
            sums[..., column].cpu().double() for column in (0, 1, 1 + len(self.readings.scaling.center))
        )
        degrees_of_freedom = (counts - 1).clamp(min=0).sum(dim=1)
        within = (squares - totals.square() / counts.clamp(min=1)).sum(dim=1).clamp(min=0) / degrees_of_freedom
        variances = torch.where(degrees_of_freedom > 0, within, between_groups[:, 0, 0].cpu())
        return center + scale * (totals / counts).numpy(), scale * variances.sqrt().numpy()

    def _statistics(self, sums: Tensor, usual_count: float) -> Tensor:
        """From sums over readings: their means, covariances, log spreads and number, and their pooled embeddings."""
        num_numbers, num_pairs = len(self.readings.scaling.center), self._pairs.shape[1]
        count = sums[..., :1].detach()
        averages = sums[..., 1:] / count.clamp(min=1)
        fixed = num_numbers + num_pairs + self._width
        means, products, magnitudes = averages[..., :fixed].detach().split([num_numbers, num_pairs, self._width], dim=2)
        covariances = products - means[..., self._pairs[0]] * means[..., self._pairs[1]]
        variances = covariances[..., self._pairs[0] == self._pairs[1]][..., : self._width].clamp(min=0)
        spreads = pad((variances + _LEAST_VARIANCE).log() * (count > 1) / 2, (0, self._width - variances.shape[2]))
        sizes = [count.log1p() - math.log1p(usual_count), 2 / (1 + count), count.clamp(max=1) - 1]
        learned = [averages[..., fixed:], sums[..., 1 + fixed :] / usual_count]
        fit = self._regression(count, means, products) if self._num_regressors else []
        return torch.cat([_compressed(means), _compressed(covariances), magnitudes, spreads, *sizes, *fit, *learned], 2)

    def _regression(self, count: Tensor, means: Tensor, products: Tensor) -> list[Tensor]:
        """A ridge regression of the readings on their covariates: its coefficients, and the logs of its two errors.

        Those are the residuals' spread, and each coefficient's standard error in units of that.
        """
        width, size, device = self._width, self._width + self._num_regressors, means.device
        count, means, products = map(where_all_operations_work, (count, means, products))
        moments = means.new_ones(*means.shape[:2], size + 1, size + 1, dtype=torch.float64)
        moments[..., self._pairs[0], self._pairs[1]] = moments[..., self._pairs[1], self._pairs[0]] = products.double()
        moments[..., size, :size] = moments[..., :size, size] = means[..., :size]
        sums = moments * count[..., None]
        ridge = _RIDGE + 1e-5 * sums[..., width:, width:].diagonal(dim1=-2, dim2=-1)  # The moments were float32.
        inverse = torch.linalg.inv(sums[..., width:, width:] + ridge.diag_embed())
        coefficients = inverse @ sums[..., width:, :width]
        residuals = (sums[..., :width, :width] - sums[..., :width, width:] @ coefficients).diagonal(dim1=-2, dim2=-1)
        variances = torch.cat([residuals / count.clamp(min=1), inverse.diagonal(dim1=-2, dim2=-1)], dim=2)
        log_errors = (variances.clamp(min=0) + _LEAST_VARIANCE).log() / 2
        return [_compressed(coefficients.flatten(2).float()).to(device), log_errors.float().to(device)]

    def _rows(self, features: Mapping[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The numbers of each reading and of its covariates, on a linear and a log scale, and whether it is present.

        The shapes are (traces, readings, numbers), and (traces, readings, 1).
        """
        readings = self.readings
        output = self._specs[readings.name].by_dims(features[readings.name])
        shape, start, numbers, magnitudes = output.shape[: 1 + readings.rank], 0, list[Tensor](), list[Tensor]()
        for name, offset, rank in [(readings.name, 0, readings.rank), *(vars(c).values() for c in readings.covariates)]:
            spec, channels = self._specs[name], features[name]
            columns = slice(start, start := start + math.prod(spec.dims[rank:]))
            rescaled = _rescaled(spec, channels, readings.scaling.center[columns], readings.scaling.scale[columns])
            for parts, values in ((numbers, rescaled), (magnitudes, spec.by_dims(channels)[..., LOG_SCALED])):
                values = _resized_rows(values, shape[1 + offset])
                lengths = (*[1] * offset, *values.shape[1 : 1 + rank], *[1] * (readings.rank - offset - rank))
                parts.append(values.reshape(len(values), *lengths, -1).expand(*shape, -1))
        is_present = output[..., EMITTED] * (output[..., MISSING] == 0)
        present = is_present.reshape(len(output), math.prod(shape[1:]), -1).amax(dim=2, keepdim=True)
        return torch.cat(numbers, dim=-1).flatten(1, -2), torch.cat(magnitudes, dim=-1).flatten(1, -2), present

    def _pool(self, grouping: Grouping, rows: Tensor, features: Mapping[str, Tensor]) -> Tensor:
        """Sum rows of shape (traces, readings, k) into (traces, groups, k)."""
        if grouping.axis is not None:
            return self._by_group(grouping, rows).sum(dim=2)
        if grouping.covariate is None:
            index = torch.as_tensor(grouping.index, device=rows.device).expand(len(rows), -1)
        else:
            spec = self._specs[grouping.covariate]
            index = _rescaled(spec, features[spec.name], np.zeros(1), np.ones(1)).round().long()
            if grouping.is_counts:
                positions = torch.arange(rows.shape[1], device=rows.device).expand(len(rows), -1)
                index = torch.searchsorted(index.cumsum(dim=1), positions.contiguous(), right=True)
        # Readings of no known group go into one that is then dropped.
        index = _resized_rows(index - grouping.first, rows.shape[1])
        index = index.masked_fill((index < 0) | (index > grouping.size), grouping.size)
        index = index + (grouping.size + 1) * torch.arange(len(rows), device=rows.device)[:, None]
        sums = rows.new_zeros(len(rows) * (grouping.size + 1), rows.shape[2])
        return sums.index_add(0, index.flatten(), rows.flatten(0, 1)).view(len(rows), grouping.size + 1, -1)[:, :-1]

    def _by_group(self, grouping: Grouping, rows: Tensor) -> Tensor:
        """Rearrange rows into shape (traces, groups, readings of a group, k), for groups along axes."""
        assert grouping.axis is not None
        dims = self._specs[self.readings.name].dims[: self.readings.rank]
        after = math.prod(dims[grouping.axis + len(grouping.shape) :])
        rows = rows if grouping.axis else _resized_rows(rows, grouping.size * after)
        return rows.reshape(len(rows), -1, grouping.size, after, rows.shape[2]).transpose(1, 2).flatten(2, 3)

    def _num_positions(self, grouping: Grouping) -> int:
        """How many readings of a group `_in_order` gives."""
        size = math.prod(self._specs[self.readings.name].dims[: self.readings.rank]) // grouping.size
        return 0 if grouping.axis is None or size == 1 else min(size, _MOST_POSITIONS)

    def _in_order(self, grouping: Grouping, numbers: Tensor, present: Tensor, means: Tensor) -> Tensor:
        """Each group's readings less their mean, with zero for a gap. The shape is (traces, groups, k)."""
        deviations = (self._by_group(grouping, numbers) - means[:, :, None]) * self._by_group(grouping, present)
        if deviations.shape[2] != (positions := self._num_positions(grouping)):
            deviations = adaptive_avg_pool1d(deviations.flatten(0, 1).mT, positions)
        return _compressed(deviations.reshape(*means.shape[:2], -1))


def _mlp(inputs: int, width: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU())


def _compressed(values: Tensor) -> Tensor:
    """The values, but on a logarithmic scale where they are far from zero."""
    return 8 * torch.asinh(values / 8)


def _rescaled(spec: OutputSpec, channels: Tensor, center: Array, scale: Array) -> Tensor:
    """(value - center) / scale, from features, or zero for a gap. The shape is (traces, *dims).

    `center` and `scale` have an entry for each element of the last axes.
    """
    repeats = max(1, spec.size // len(center))
    center, scale = (np.tile(array, repeats).reshape(spec.shape) for array in (center, scale))
    offset = channels.new_tensor((spec.scaling.center - center) / scale)
    slope = channels.new_tensor(2 * spec.scaling.scale / scale)
    is_number = channels[..., EMITTED] * (channels[..., MISSING] == 0)
    return spec.by_dims((offset + slope * torch.sinh(channels[..., SCALED] / 2)) * is_number)


def _resized_rows(rows: Tensor, length: int) -> Tensor:
    """Cut the second axis to a length, or pad it with zeros."""
    return rows if rows.shape[1] == length else pad(rows, (*[0, 0] * (rows.ndim - 2), 0, length - rows.shape[1]))
