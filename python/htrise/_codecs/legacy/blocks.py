"""How samples are cut into blocks, each of which is coded on its own."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from htrise._codecs.binary import Cursor
from htrise._types import Array, Shape

Box: TypeAlias = tuple[slice, ...]

# The format's limits.
MOST_BLOCK_VALUES = 1 << 28  # over all of a record's samples
_MOST_ALONG_AXIS = 1 << 24
# The writer put no more values in a record, unless one sample had more. A reader caches at most this many.
RECORD_VALUES = 1 << 25


class Blocks(NamedTuple):
    sample_shape: Shape
    shape: Shape  # of a block, but for those at the far edges

    @property
    def counts(self) -> Shape:
        return tuple(-(-size // block) for size, block in zip(self.sample_shape, self.shape, strict=True))

    @property
    def total(self) -> int:
        return math.prod(self.counts)

    def box(self, place: Shape) -> Box:
        sides = zip(place, self.shape, self.sample_shape, strict=True)
        return tuple(slice(at * block, min((at + 1) * block, size)) for at, block, size in sides)

    def holding(self, chosen: Mapping[int, Array]) -> Iterator[tuple[int, Box]]:
        """The number and box of each block with any of the indices that are chosen for some axes."""
        counts = self.counts
        along = [
            np.unique(chosen[axis] // block).tolist() if axis in chosen else range(counts[axis])
            for axis, block in enumerate(self.shape)
        ]
        for place in itertools.product(*along):
            yield sum(at * math.prod(counts[axis + 1 :]) for axis, at in enumerate(place)), self.box(place)

    def check(self, count: int, payload: bytes) -> None:
        """Refuses a made-up record of `count` samples, before memory is allocated or its blocks are listed."""
        if count * math.prod(self.shape) > MOST_BLOCK_VALUES:
            raise ValueError("a block is past the limit of 2**28 values")
        if self.total > len(payload):
            raise ValueError("a record is shorter than what it holds")

    def unpack(self, cursor: Cursor) -> list[bytes]:
        """The bytes of each block."""
        return [*(cursor.sized() for _ in range(self.total - 1)), cursor.rest()]


def shape_of(box: Box) -> Shape:
    return tuple(side.stop - side.start for side in box)


def unpack_shape(cursor: Cursor, sample_shape: Shape) -> Shape:
    return tuple(cursor.varint(1, min(size, _MOST_ALONG_AXIS)) for size in sample_shape)
