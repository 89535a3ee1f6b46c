"""The part of a sample to decode for some of its indices."""

import math
from collections.abc import Sequence

import numpy as np

from htrise._model.layout import Geometry
from htrise._types import Array


class Region:
    """The smallest box around the wanted indices that can be decoded with only some rows of each leaf.

    `wanted` has ascending indices for each axis of a sample, or None for all of them. With tiles, the box is
    just those indices.
    """

    def __init__(self, geometry: Geometry, wanted: Sequence[Array | None] = ()) -> None:
        self.kept: dict[int, Array] = {}  # by mode
        self.indices: dict[int, Array] = {}  # by axis
        sizes = geometry.layout.reshape
        if geometry.tiling is not None:
            self.indices = {axis: indices for axis, indices in enumerate(wanted) if indices is not None}
        for axes, modes in geometry.groups if wanted and geometry.tiling is None else ():
            indices = wanted[axes[0]]
            if len(axes) > 1 or not modes or indices is None:
                continue
            shape = sizes[modes.start : modes.stop]
            digits = [np.unique(digit) for digit in np.unravel_index(indices, shape)]
            if math.prod(map(len, digits)) < math.prod(shape):
                self.kept.update(zip(modes, digits, strict=True))
                self.indices[axes[0]] = np.ravel_multi_index(np.ix_(*digits), shape).ravel()
        self.modes = tuple(len(self.kept[at]) if at in self.kept else size for at, size in enumerate(sizes))
        self.shape = tuple(
            len(self.indices[at]) if at in self.indices else size for at, size in enumerate(geometry.sample_shape)
        )

    def locate(self, axis: int, indices: Array) -> tuple[Array, Array]:
        """Where indices of a sample's axis lie in the box, and which of them do."""
        if axis not in self.indices:
            return indices, np.ones(len(indices), bool)
        return locate(self.indices[axis], indices)


def locate(ascending: Array, indices: Array) -> tuple[Array, Array]:
    places = np.searchsorted(ascending, indices).clip(max=len(ascending) - 1)
    return places, ascending[places] == indices
