"""Arrays of whole numbers, called levels. They are cut along their first axis into blocks that decode alone."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.binary import Cursor, sized
from htrise._types import Array, Shape

MOST_ROW_VALUES = 1 << 22  # at one index of the first axis
_BLOCK_VALUES = 1 << 15  # at most, unless one row has more


def _rows_in_block(shape: Shape) -> int:
    return max(_BLOCK_VALUES // math.prod(shape[1:]), 1)


def pack_levels(levels: Array) -> bytes:
    starts = range(0, len(levels), _rows_in_block(levels.shape)) if levels.size else range(0)
    return b"".join(sized(_core.pack_integers(levels[start : start + starts.step])) for start in starts)


class StoredLevels(NamedTuple):
    shape: Shape
    blocks: list[bytes]

    @classmethod
    def unpack(cls, cursor: Cursor, shape: Shape) -> "StoredLevels":
        """Finds the blocks, and decodes none."""
        starts = range(0, shape[0], _rows_in_block(shape)) if math.prod(shape) else ()
        if starts and math.prod(shape[1:]) > MOST_ROW_VALUES:
            raise ValueError("a row of levels is too long")
        return cls(shape, [cursor.sized() for _ in starts])

    def block(self, number: int) -> Array:
        rows = _rows_in_block(self.shape)
        levels = np.empty((min(rows, self.shape[0] - number * rows), *self.shape[1:]))
        _core.unpack_integers(self.blocks[number], levels)
        return levels

    def whole(self) -> Array:
        return self._joined(range(len(self.blocks)))

    def rows(self, indices: Array) -> Array:
        """At these indices of the first axis. Only their blocks are decoded."""
        rows = _rows_in_block(self.shape)
        numbers, places = np.unique(indices // rows, return_inverse=True)
        return np.asarray(self._joined(numbers.tolist())[places * rows + indices % rows])

    def _joined(self, numbers: Iterable[int]) -> Array:
        blocks = [self.block(number) for number in numbers]
        return np.concatenate(blocks) if blocks else np.empty(self.shape)
