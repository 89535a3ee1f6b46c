"""Arrays of whole numbers, called levels, from the bytes of the entropy coder."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from htrise import _core
from htrise._codecs.binary import Cursor
from htrise._types import Array, Shape

Weights: TypeAlias = tuple[int, ...]

_MOST_CHUNKS = 64
_AXES = 4  # that the coder has
_WEIGHTS = 52  # of its context model


def _weights(codes: dict[int, int]) -> Weights:
    return tuple(codes.get(term, 0) for term in range(_WEIGHTS))


_USUAL = {0: 9, 3: 10, 4: 6, 6: 11, 7: 8, 8: 9, 22: 7, 39: 6, 48: 10, 49: 7, 50: 7, 51: 10}
USUAL_WEIGHTS = _weights(_USUAL)
WEIGHTS_WITH_PRIOR = _weights({term: 2 * code // 3 for term, code in _USUAL.items()} | {15: 22, 31: 9})


class Grid(NamedTuple):
    """An array as the coder sees it."""

    shape: Shape
    periods: Shape

    @classmethod
    def of(cls, shape: Shape, periods: Sequence[int] | None = None) -> "Grid":
        """Axes of one value are dropped, and the first axes merged until four are left."""
        axes = [axis for axis in zip(shape, periods or [2] * len(shape), strict=True) if axis[0] > 1]
        while len(axes) > _AXES:
            axes[:2] = [(axes[0][0] * axes[1][0], axes[1][0])]
        return cls(*zip(*[(1, 2)] * (_AXES - len(axes)), *axes, strict=True))


def unpack_levels(
    cursor: Cursor, out: Array, grid: Grid, weights: Weights, prior: Array | None, trellis: bool, threads: int
) -> Array:
    chunks, cuts, more = [], [], 1
    while more:
        size, more = divmod(cursor.varint(), 2)
        if more:
            cuts.append(cursor.varint(1, max(grid.shape)))
        chunks.append(cursor.take(size))
        if len(chunks) > _MOST_CHUNKS:
            raise ValueError("levels are in too many chunks")
    _core.decode_levels(chunks, grid.shape, grid.periods, cuts, weights, prior, trellis, out, threads)
    return out


def unpack_integers(cursor: Cursor, shape: Shape) -> Array:
    out = np.empty(shape)
    return unpack_levels(cursor, out, Grid.of(shape), USUAL_WEIGHTS, None, False, 1) if out.size else out


def unpack_weights(cursor: Cursor) -> Weights:
    codes = unpack_integers(cursor, (_WEIGHTS,))
    if codes.min() < 0 or codes.max() > 32:
        raise ValueError("a weight is out of range")
    return tuple(map(int, codes))


def unpack_field(cursor: Cursor, out: Array, threads: int) -> Array:
    """Many levels, which may have weights of their own: an "image" in the specification."""
    weights = unpack_weights(cursor) if cursor.varint(0, 1) else USUAL_WEIGHTS
    return unpack_levels(cursor, out, Grid.of(out.shape), weights, None, False, threads)


def unpack_signed(cursor: Cursor, most: int) -> int:
    number = cursor.varint(0, 2 * most)
    return ~(number >> 1) if number & 1 else number >> 1


def unpack_order(cursor: Cursor, axes: int) -> tuple[int, ...]:
    order = tuple(cursor.varint() for _ in range(axes))
    if sorted(order) != list(range(axes)):
        raise ValueError("an order of axes is not one")
    return order
