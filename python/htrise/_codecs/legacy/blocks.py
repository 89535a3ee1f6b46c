"""How samples are cut into blocks, each of which is coded on its own."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from htrise._codecs.legacy.wire import Cursor
from htrise._types import Array, Shape

Box: TypeAlias = tuple[slice, ...]

# The values of a block, over all of its record's samples: what is planned, and the format's limit.
BLOCK_VALUES, MOST_BLOCK_VALUES = 1 << 23, 1 << 28
# A record has no more, unless one sample does.
RECORD_VALUES = 1 << 25
_RECORD_SAMPLES = 1 << 14
# Smaller tiles are coded with their neighbours.
_LEAST_BLOCK_VALUES = 1 << 12
# A leaf holds a vector's worth of whole lines at once. What is planned, and the format's limit.
_LONGEST_AXIS, _MOST_ALONG_AXIS = 1 << 17, 1 << 24
# A transform across more samples gains little, so they are not worth smaller tiles.
_DEEP_ENOUGH = 32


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

    def boxes(self) -> list[Box]:
        return [box for _, box in self.holding({})]

    def holding(self, chosen: Mapping[int, Array]) -> Iterator[tuple[int, Box]]:
        """The number and box of each block with any of the indices that are chosen for some axes."""
        counts = self.counts
        along = [
            np.unique(chosen[axis] // block).tolist() if axis in chosen else range(counts[axis])
            for axis, block in enumerate(self.shape)
        ]
        for place in itertools.product(*along):
            yield sum(at * math.prod(counts[axis + 1 :]) for axis, at in enumerate(place)), self.box(place)

    def groups(self, count: int, most: int = BLOCK_VALUES) -> list[slice]:
        """Equal runs of a batch's samples, one for each record."""
        fitting = most // math.prod(self.shape), RECORD_VALUES // math.prod(self.sample_shape), _RECORD_SAMPLES
        size = math.ceil(count / math.ceil(count / max(min(fitting), 1)))
        return [slice(start, min(start + size, count)) for start in range(0, count, size)]

    def check(self, count: int, payload: bytes) -> None:
        """That it may be a record of `count` samples, before room is made for them or their blocks are listed."""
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
    return tuple(cursor.number(1, min(size, _MOST_ALONG_AXIS)) for size in sample_shape)


def planned_tile(sample_shape: Shape, count: int, field_axis: int | None, most: int = BLOCK_VALUES) -> Shape:
    """The sample in equal parts, as few as keep a block of `count` samples within `most` values."""
    depth = min(count, _DEEP_ENOUGH, max(RECORD_VALUES // math.prod(sample_shape), 1))
    parts = [-(-size // _LONGEST_AXIS) if axis != field_axis else 1 for axis, size in enumerate(sample_shape)]
    while True:
        tile = tuple(-(-size // part) for size, part in zip(sample_shape, parts, strict=True))
        axes = [axis for axis, size in enumerate(tile) if size > 1 and axis != field_axis]
        if depth * math.prod(tile) <= most or not axes:
            return tile
        parts[max(axes, key=tile.__getitem__)] += 1


def blocks_for(sample_shape: Shape, tile: Shape, field_axis: int | None) -> Blocks:
    """Whole tiles: enough to be worth a block, and those of all fields."""
    shape = [sample_shape[axis] if axis == field_axis else size for axis, size in enumerate(tile)]
    while math.prod(shape) < _LEAST_BLOCK_VALUES and tuple(shape) != sample_shape:
        axis = min((axis for axis, size in enumerate(shape) if size < sample_shape[axis]), key=shape.__getitem__)
        shape[axis] = min(2 * shape[axis], sample_shape[axis])
    if math.prod(shape) > MOST_BLOCK_VALUES or max(shape, default=1) > _MOST_ALONG_AXIS:
        raise ValueError(
            f"a tile of shape {tuple(shape)} is past the limit of 2**28 values, or of 2**24 along an axis; "
            "give a smaller tile="
        )
    return Blocks(sample_shape, tuple(shape))
