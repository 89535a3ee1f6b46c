"""A record of samples that are kept to the bit: differences of neighbours, as whole numbers."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.binary import Cursor
from htrise._codecs.legacy.blocks import Blocks, unpack_shape
from htrise._codecs.legacy.levels import unpack_field, unpack_order
from htrise._types import Array, DType, Shape

# A NumPy call for each slab is slower than `cumsum` unless a slab has this many values.
_LEAST_SLAB_VALUES = 512


def _sign_flipped(integers: Array) -> Array:
    """Between a float's bits and a whole number that rises with it. It is its own inverse."""
    return np.asarray(integers ^ ((integers >> 8 * integers.itemsize - 1) & np.iinfo(integers.dtype).max))


def _sum_up(integers: Array, axis: int) -> None:
    """Undoes differences, in place, in a contiguous array. The sums wrap around."""
    if math.prod(integers.shape[axis + 1 :]) < 16 or integers.size < _LEAST_SLAB_VALUES * integers.shape[axis]:
        np.cumsum(integers, axis, integers.dtype, integers)
        return
    # `cumsum` would walk across the rows, a value at a time.
    for before, slab in itertools.pairwise(np.moveaxis(integers, axis, 0)):
        np.add(slab, before, out=slab)


def _unpack_block(cursor: Cursor, shape: Shape, dtype: DType, threads: int) -> Array:
    shift = cursor.varint(0, 8 * dtype.itemsize) - 1
    if shift < 0:
        return np.frombuffer(cursor.take(math.prod(shape) * dtype.itemsize), dtype.newbyteorder("<")).reshape(shape)
    order, axes = unpack_order(cursor, len(shape)), cursor.varint(0, (1 << len(shape)) - 1)
    levels = _core.scratch([shape[axis] for axis in order], dtype.itemsize < 4)
    integers: Array = unpack_field(cursor, levels, threads).astype(np.int32 if dtype.itemsize < 4 else np.int64)
    if dtype.itemsize == 8:
        integers = (integers << 32) + unpack_field(cursor, levels, threads).astype(np.int64)
    integers = integers.astype(f"i{dtype.itemsize}", copy=False)
    for axis in range(len(shape)):
        if axes >> axis & 1:
            _sum_up(integers, axis)
    if shift:
        integers <<= shift
    integers = _sign_flipped(integers) >> shift << shift if dtype.kind == "f" else integers
    return np.asarray(integers.view(dtype.newbyteorder("=")).transpose(np.argsort(order)))


class LosslessRecord(NamedTuple):
    dtype: DType  # the source's, which may be narrower than the stream's
    tiling: Blocks
    blocks: list[bytes]

    @classmethod
    def unpack(cls, payload: bytes, sample_shape: Shape, count: int, stream_dtype: DType) -> "LosslessRecord":
        cursor = Cursor(payload)
        kind, size = cursor.take(2)
        if size and (chr(kind) not in "fiub" or size not in (1, 2, 4, 8) or stream_dtype.kind != "f"):
            raise ValueError("values are of an unknown type")
        dtype = np.dtype(f"{chr(kind)}{size}") if size else stream_dtype
        if dtype.itemsize > 8:
            raise ValueError("values are too wide to be coded")
        tiling = Blocks(sample_shape, unpack_shape(cursor, sample_shape))
        tiling.check(count, payload)
        return cls(dtype, tiling, tiling.unpack(cursor))

    def decode(self, number: int, out: Array, threads: int) -> None:
        cursor = Cursor(self.blocks[number])
        with np.errstate(all="ignore"):
            np.copyto(out, _unpack_block(cursor, out.shape, self.dtype, threads), casting="unsafe")
        cursor.finish()
