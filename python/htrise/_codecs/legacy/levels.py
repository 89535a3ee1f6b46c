"""Arrays of whole numbers to bytes and back, through the entropy coder."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from htrise import _core
from htrise._codecs.legacy.wire import Cursor, numbers
from htrise._types import Array, Shape

Weights: TypeAlias = tuple[int, ...]

MOST_CHUNKS = 64
_AXES = 4  # that the coder has
_FIT_SAMPLES = 12_000  # a third for a field, whose weights serve only once
# With fewer levels that are not zero, fitted weights do not repay their bytes.
_LEAST_TO_FIT = 400
# Weights within a row save 1 to 5% of the bytes, and double the coder's time for each level that is not zero.
_IN_ROW_DENSITY, _IN_ROW_SIZE = 0.03, 1 << 17


def _weights(codes: dict[int, int]) -> Weights:
    return tuple(codes.get(term, 0) for term in range(_core.WEIGHTS))


_USUAL = {0: 9, 3: 10, 4: 6, 6: 11, 7: 8, 8: 9, 22: 7, 39: 6, 48: 10, 49: 7, 50: 7, 51: 10}
USUAL_WEIGHTS = _weights(_USUAL)
WEIGHTS_WITH_PRIOR = _weights({term: 2 * code // 3 for term, code in _USUAL.items()} | {15: 22, 31: 9})


class Grid(NamedTuple):
    """An array as the coder sees it."""

    shape: Shape
    periods: Shape
    cuts: Shape = ()

    @classmethod
    def of(cls, shape: Shape, periods: Sequence[int] | None = None) -> "Grid":
        """Axes of one value are dropped, and the first axes merged until four are left."""
        axes = [axis for axis in zip(shape, periods or [2] * len(shape), strict=True) if axis[0] > 1]
        while len(axes) > _AXES:
            axes[:2] = [(axes[0][0] * axes[1][0], axes[1][0])]
        return cls(*zip(*[(1, 2)] * (_AXES - len(axes)), *axes, strict=True))

    def coder(self, weights: Weights = USUAL_WEIGHTS, prior: Array | None = None) -> _core.Coder:
        return _core.Coder(self.shape, self.periods, self.cuts, weights, prior)

    def cut(self, latent: Array, step: float, bits: float) -> "Grid":
        """In chunks for the threads. Each starts with no knowledge, so it must hold enough to make up for that."""
        work = latent.size / (1 << 19) + bits / (1 << 18)
        if work < 1:
            return self
        chunks = min(2 << int(math.log2(work) / 2), MOST_CHUNKS)
        return self._replace(cuts=tuple(self.coder().cuts(latent, step, chunks)))

    def fitted(self, levels: Array, trellis: bool, start: Weights, prior: Array | None, threads: int) -> Weights:
        """Weights for these levels, or `start` if they are too few."""
        stride = levels.size >> 16 | 1
        nonzero = stride * int(np.count_nonzero(levels.reshape(-1)[::stride]))
        if nonzero < _LEAST_TO_FIT:
            return start
        in_row = levels.size <= _IN_ROW_SIZE or nonzero < _IN_ROW_DENSITY * levels.size
        return tuple(
            self.coder(start, prior).fit(levels, trellis, in_row, _FIT_SAMPLES // (1 if trellis else 3), threads)
        )


def pack_levels(levels: Array, grid: Grid, weights: Weights, prior: Array | None, trellis: bool, threads: int) -> bytes:
    chunks = grid.coder(weights, prior).encode(levels, trellis, threads)
    parts = [numbers(2 * len(chunk) + 1, cut) + chunk for chunk, cut in zip(chunks, grid.cuts, strict=False)]
    return b"".join([*parts, numbers(2 * len(chunks[-1])), chunks[-1]])


def unpack_levels(
    cursor: Cursor, out: Array, grid: Grid, weights: Weights, prior: Array | None, trellis: bool, threads: int
) -> Array:
    chunks, cuts, more = [], [], 1
    while more:
        size, more = divmod(cursor.number(), 2)
        if more:
            cuts.append(cursor.number(1, max(grid.shape)))
        chunks.append(cursor.take(size))
        if len(chunks) > MOST_CHUNKS:
            raise ValueError("levels are in too many chunks")
    grid._replace(cuts=tuple(cuts)).coder(weights, prior).decode(chunks, trellis, out, threads)
    return out


def pack_integers(values: Array) -> bytes:
    """For a few numbers, under 2**52 in size."""
    levels = np.ascontiguousarray(values, np.float64)
    return pack_levels(levels, Grid.of(levels.shape), USUAL_WEIGHTS, None, False, 1) if levels.size else b""


def unpack_integers(cursor: Cursor, shape: Shape) -> Array:
    out = np.empty(shape)
    return unpack_levels(cursor, out, Grid.of(shape), USUAL_WEIGHTS, None, False, 1) if out.size else out


def pack_weights(weights: Weights) -> bytes:
    return pack_integers(np.array(weights))


def unpack_weights(cursor: Cursor) -> Weights:
    codes = unpack_integers(cursor, (_core.WEIGHTS,))
    if codes.min() < 0 or codes.max() > 32:
        raise ValueError("a weight is out of range")
    return tuple(map(int, codes))


def pack_field(levels: Array, threads: int) -> bytes:
    """For many numbers, contiguous in float32 or float64, with weights of their own."""
    grid = Grid.of(levels.shape).cut(levels, 0.5, 0)
    weights = grid.fitted(levels, False, USUAL_WEIGHTS, None, threads)
    head = numbers(0) if weights == USUAL_WEIGHTS else numbers(1) + pack_weights(weights)
    return head + pack_levels(levels, grid, weights, None, False, threads)


def unpack_field(cursor: Cursor, out: Array, threads: int) -> Array:
    weights = unpack_weights(cursor) if cursor.number(0, 1) else USUAL_WEIGHTS
    return unpack_levels(cursor, out, Grid.of(out.shape), weights, None, False, threads)


def row_order(shape: Shape) -> tuple[int, ...]:
    """The axes of a batch in a good order to code them in: short ones first, so that rows are long."""
    order = [0, *sorted(range(1, len(shape)), key=lambda axis: shape[axis] >= 16)]
    longest = max(reversed(order), key=shape.__getitem__)
    if shape[order[-1]] < min(32, shape[longest] // 2):
        order.remove(longest)
        order.append(longest)
    return tuple(order)


def unpack_order(cursor: Cursor, axes: int) -> tuple[int, ...]:
    order = tuple(cursor.number() for _ in range(axes))
    if sorted(order) != list(range(axes)):
        raise ValueError("an order of axes is not one")
    return order
