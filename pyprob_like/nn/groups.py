"""What an element of a latent array is shown of its own group: the group's data, and its earlier draws.

A group's slope depends on its intercept, which another statement has drawn. The LSTM cannot hold hundreds of those, so
an element also reads the same element of the last few arrays of its shape.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from pyprob_like.arrays import Array, Shape
from pyprob_like.distributions import Distribution
from pyprob_like.distributions.kinds import Continuous
from pyprob_like.nn.pooling import GroupFeatures
from pyprob_like.nn.readings import LARGEST_AUTOREGRESSIVE, MOST_GROUPS_IN_TURN, Grouping
from pyprob_like.traces import Column, Site
from pyprob_like.traces.columns import pair_keys

#: An element reads its namesakes in so many earlier arrays.
EARLIER_DRAWS = 3
#: The elements of one group are proposed one by one if there are at most so many.
_MOST_IN_GROUP = 16
#: Elements that share a group and go side by side are told apart by so many marks.
_MOST_MARKS = 8
_LARGEST_Z = 12.0


class GroupInputs(NamedTuple):
    """The groupings that the elements of one latent site belong to."""

    #: By the index of a grouping among those of the encoder, each element's group.
    group_of_element: dict[int, Array]
    #: How many first axes a `GroupedLayer` takes side by side. It is 0 if the groups are few enough to take in turn.
    side_by_side_axes: int
    #: Shape (size, k): which of the elements that share a group and go side by side each one is, one-hot.
    marks: Array
    #: How many numbers `features` gives each element.
    width: int

    @classmethod
    def of(cls, site: Site, groupings: Sequence[tuple[Grouping, int]]) -> Self | None:
        """None if no grouping fits the site. Each grouping comes with the width of its groups' features."""
        shape, size = site.shape, math.prod(site.shape)
        offsets = {i: offset for i, (g, _) in enumerate(groupings) if (offset := g.offset_in(shape)) is not None}
        if not offsets:
            return None
        group_of_element = {i: _groups(groupings[i][0].shape, offset, shape) for i, offset in offsets.items()}
        largest = max(offsets, key=lambda i: groupings[i][0].size)
        grouping, axes, marks = groupings[largest][0], 0, np.zeros((size, 0), dtype=np.float32)
        if grouping.size > MOST_GROUPS_IN_TURN or size > LARGEST_AUTOREGRESSIVE:
            axes = offsets[largest] + len(grouping.shape)
            while math.prod(shape[axes:]) > _MOST_IN_GROUP:
                axes += 1
            # The last axis of a vector family cannot be split.
            if axes > len(shape) - Distribution.families.get(site.family, Distribution).event_axes:
                axes = 0
            elif (num_marks := math.prod(shape[:axes]) // grouping.size) > 1:
                order = group_of_element[largest].argsort(kind="stable").argsort() % (size // grouping.size)
                places = order // math.prod(shape[axes:]) * min(num_marks, _MOST_MARKS) // num_marks
                marks = np.eye(min(num_marks, _MOST_MARKS), dtype=np.float32)[places]
        width = EARLIER_DRAWS + marks.shape[1] + sum(groupings[i][1] + 2 for i in offsets)
        return cls(group_of_element, axes, marks, width)

    def features(
        self, prior: Distribution, data_rows: Array, groups: Sequence[GroupFeatures], earlier: Array
    ) -> list[Tensor]:
        """Tensors of shape (n, size, k) for n draws, which read these rows of `groups` and have `earlier` codes."""
        arrays, tensors = [earlier, np.broadcast_to(self.marks, (len(earlier), *self.marks.shape))], []
        for index, group_of_element in self.group_of_element.items():
            embedded, means, spreads = groups[index]
            rows = data_rows[:, None] * embedded.shape[1] + group_of_element
            selected = embedded.flatten(0, 1).index_select(0, torch.from_numpy(rows.ravel()).to(embedded.device))
            tensors.append(selected.view(*rows.shape, -1))
            arrays.append(_under_prior(prior, means.ravel()[rows], spreads[data_rows, None]))
        return [*tensors, torch.from_numpy(np.concatenate(arrays, axis=2, dtype=np.float32)).to(tensors[0].device)]


def _under_prior(prior: Distribution, means: Array, spreads: Array) -> Array:
    """Where each group's mean reading lies in its element's prior, as a z-score, and the log of their spread in z.

    Proposals are made in z. Where a latent is in the units of its readings, this spares the network a division by the
    prior's scale, which would have to be more exact the more groups there are. The shape is (n, size, 2).
    """
    if not isinstance(prior, Continuous) or prior.event_axes:
        return np.zeros((*means.shape, 2), dtype=np.float32)
    with np.errstate(all="ignore"):
        at_mean, beyond = (
            np.clip(prior.to_z(values.reshape(prior.shape)), -_LARGEST_Z, _LARGEST_Z)
            for values in (means, means + spreads)
        )
        features = np.stack([at_mean, np.log(np.clip(beyond - at_mean, 1e-3, None))], axis=-1)
    return np.nan_to_num(features.reshape(*means.shape, 2))


def _groups(groups_shape: Shape, offset: int, shape: Shape) -> Array:
    """For each element of an array, its flat index along the axes from `offset` on that have `groups_shape`."""
    after = len(shape) - offset - len(groups_shape)
    return np.broadcast_to(np.arange(math.prod(groups_shape)).reshape(*groups_shape, *[1] * after), shape).ravel()


def with_latest(earlier: Array, codes: Array) -> Array:
    """The `earlier` codes of shape (n, size, EARLIER_DRAWS), with those of n new draws first and the oldest dropped."""
    return np.concatenate([_one_number_each(codes, earlier.shape[1])[..., None], earlier[..., :-1]], axis=2)


def earlier_draws(columns: Sequence[Column], codes: Sequence[Array]) -> list[Array]:
    """For each draw of some columns, what `with_latest` would have made of its trace's earlier draws in those."""
    earlier: dict[int, Array] = {}
    for shape in {column.values.shape[1:] for column in columns}:
        members = [index for index, column in enumerate(columns) if column.values.shape[1:] == shape]
        times = np.concatenate([pair_keys(columns[index].traces, columns[index].steps) for index in members])
        numbers = np.concatenate([_one_number_each(codes[index], math.prod(shape)) for index in members])
        order, table = times.argsort(), np.zeros((*numbers.shape, EARLIER_DRAWS), dtype=np.float32)
        for lag in range(1, EARLIER_DRAWS + 1):
            is_same_trace = times[order[lag:]] >> 32 == times[order[:-lag]] >> 32
            table[order[lag:][is_same_trace], :, lag - 1] = numbers[order[:-lag][is_same_trace]]
        ends = np.cumsum([len(codes[index]) for index in members])
        earlier.update(zip(members, np.split(table, ends[:-1]), strict=True))
    return [earlier[index] for index in range(len(columns))]


def _one_number_each(codes: Array, size: int) -> Array:
    """Shape (n, size): a head's codes, with a one-hot category as a number between -1 and 1."""
    by_element = codes.reshape(len(codes), size, -1)
    return by_element[..., 0] if by_element.shape[2] == 1 else by_element @ np.linspace(-1, 1, by_element.shape[2])
