"""How samples are cut into tiles of one shape, and put together again.

Where tiles do not divide an axis, the last is moved back to end at the edge. So no tile needs padding, whose
jumps would raise the ranks. A value that two tiles hold is read from the earlier.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from htrise._types import Array, Shape

Box = tuple[slice, ...]  # over a sample's leading axes


class Block(NamedTuple):
    """Some tiles, and the wanted values that they hold."""

    tiles: Array  # their numbers, as a grid
    places: tuple[Array, ...]  # along each axis, where the values lie once the tiles are side by side
    box: Box  # where they go among all that are wanted


class Tiling:
    """Tiles are numbered in C order, and on through the samples of a batch."""

    def __init__(self, sample_shape: Shape, tile: Shape) -> None:
        self.sample_shape, self.tile = sample_shape, tile
        self.grid = tuple(-(-size // side) for size, side in zip(sample_shape, tile, strict=True))
        self.count = math.prod(self.grid)

    def starts(self, axis: int, numbers: Array) -> Array:
        """Where these tiles begin along an axis."""
        return self._starts(axis, numbers // math.prod(self.grid[axis + 1 :]) % self.grid[axis])

    def _starts(self, axis: int, steps: Array) -> Array:
        return np.asarray(np.minimum(steps * self.tile[axis], self.sample_shape[axis] - self.tile[axis]))

    def cut(self, batch: Array, numbers: Array) -> Array:
        """A copy of these tiles, of shape (len(numbers), *tile)."""
        axes = [axis for axis, steps in enumerate(self.grid) if steps > 1]
        shape = (len(batch), *(self.sample_shape[axis] - self.tile[axis] + 1 for axis in axes), *self.tile)
        strides = (batch.strides[0], *(batch.strides[axis + 1] for axis in axes), *batch.strides[1:])
        windows = as_strided(batch, shape, strides, writeable=False)
        return np.asarray(windows[(numbers // self.count, *(self.starts(axis, numbers) for axis in axes))])

    def blocks(self, wanted: dict[int, Array], values: int) -> Iterator[Block]:
        """Just the tiles that hold some ascending indices, by axis: one at a time, or up to so many values."""
        room, runs = values // math.prod(self.tile), []
        for axis in reversed(range(len(self.tile))):
            indices = wanted[axis] if axis in wanted else np.arange(self.sample_shape[axis])
            runs.append(list(self._runs(axis, indices, max(room, 1))))
            room //= len(runs[-1][0][0])
        for parts in itertools.product(*reversed(runs)):
            tiles = np.zeros((), np.intp)
            for steps, (own, _, _) in zip(self.grid, parts, strict=True):
                tiles = tiles[..., None] * steps + own
            yield Block(tiles, tuple(part[1] for part in parts), tuple(part[2] for part in parts))

    def _runs(self, axis: int, indices: Array, most: int) -> Iterator[tuple[Array, Array, slice]]:
        side = self.tile[axis]
        steps, firsts, which = np.unique(indices // side, return_index=True, return_inverse=True)
        places = which % most * side + indices - self._starts(axis, steps)[which]
        for at, (first, stop) in enumerate(itertools.pairwise([*firsts[::most].tolist(), len(indices)])):
            yield steps[at * most : (at + 1) * most], places[first:stop], slice(first, stop)

    def join(self, tiles: Array, block: Block) -> Array:
        """The block's wanted values, from its tiles for each of some samples."""
        grid = block.tiles.shape
        values = _interleaved(tiles, grid, self.tile)
        for axis, places in enumerate(block.places, 1):
            if len(places) < values.shape[axis]:
                values = values.take(places, axis)
        return values


def _interleaved(tiles: Array, grid: Sequence[int], tile: Shape) -> Array:
    # Axes of size 1 are left out, since NumPy has only so many.
    sizes = [(axis, size) for shape in (grid, tile) for axis, size in enumerate(shape) if size > 1]
    order = sorted(range(len(sizes)), key=lambda at: sizes[at][0])
    moved = tiles.reshape(-1, *(size for _, size in sizes)).transpose(0, *(at + 1 for at in order))
    return moved.reshape(-1, *map(int.__mul__, grid, tile))
