"""A record of samples that are kept to the bit: differences of neighbours, as whole numbers."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.legacy.blocks import Blocks, blocks_for, planned_tile, unpack_shape
from htrise._codecs.legacy.levels import pack_field, row_order, unpack_field, unpack_order
from htrise._codecs.legacy.sampling import indices_in
from htrise._codecs.legacy.wire import Cursor, numbers, sized
from htrise._types import Array, DType, Shape

_BLOCK_VALUES = 1 << 21
_TRIAL_VALUES = 1 << 14
_WORTH_A_CALL = 512  # values
_RAW = 0


def as_whole(batch: Array) -> Array | None:
    """As integers, if that loses no bit. Counts and pixels often come as floats, and are far smaller so."""
    if batch.dtype.kind != "f":
        return batch
    probe = batch[indices_in(batch.shape, 64)]
    with np.errstate(invalid="ignore"):
        if not (probe == np.rint(probe)).all() or (probe == probe[0]).all():
            return None
        peak = max(-float(batch.min()), float(batch.max()))
        if not peak < (1 << 31 if batch.itemsize > 2 else 1 << 15):
            return None
        whole: Array = batch.astype(np.int16 if peak < 1 << 15 else np.int32)
    return whole if (whole == batch).all() and (np.signbit(batch) == (whole < 0)).all() else None


def _sign_flipped(integers: Array) -> Array:
    """Between a float's bits and a whole number that rises with it. It is its own inverse."""
    return np.asarray(integers ^ ((integers >> 8 * integers.itemsize - 1) & np.iinfo(integers.dtype).max))


def _differenced(integers: Array, axis: int) -> Array:
    """These wrap around, as the sums that undo them do."""
    result = np.empty_like(integers)
    given, found = np.moveaxis(integers, axis, 0), np.moveaxis(result, axis, 0)
    found[:1] = given[:1]
    np.subtract(given[1:], given[:-1], out=found[1:])
    return result


def _sum_up(integers: Array, axis: int) -> None:
    """In place, in a contiguous array."""
    if math.prod(integers.shape[axis + 1 :]) < 16 or integers.size < _WORTH_A_CALL * integers.shape[axis]:
        np.cumsum(integers, axis, integers.dtype, integers)
        return
    # `cumsum` would walk across the rows, a value at a time.
    for before, slab in itertools.pairwise(np.moveaxis(integers, axis, 0)):
        np.add(slab, before, out=slab)


def _best_axes(integers: Array) -> list[int]:
    """Along which to take differences, judged from the middle of the block."""
    shape = list(integers.shape)
    while math.prod(shape) > _TRIAL_VALUES:
        shape[shape.index(max(shape))] //= 2
    trial = integers[
        tuple(slice((size - part) // 2, (size + part) // 2) for size, part in zip(integers.shape, shape, strict=True))
    ]

    def bits(values: Array) -> float:
        inner = values[tuple(slice(int(size > 1), None) for size in values.shape)]
        return float(np.log2(1 + np.abs(inner.astype(np.float32))).sum())

    axes: list[int] = []
    while others := [axis for axis in range(trial.ndim) if axis not in axes and shape[axis] > 1]:
        best = min(others, key=lambda axis: bits(_differenced(trial, axis)))
        if bits(better := _differenced(trial, best)) >= bits(trial):
            break
        trial, axes = better, [*axes, best]
    return axes


def _pack_block(values: Array, threads: int) -> bytes:
    order = row_order(values.shape)
    integers = np.ascontiguousarray(values.transpose(order), values.dtype.newbyteorder("=")).view(f"i{values.itemsize}")
    # Floats that came from a narrower type, or from whole numbers, end in zeros.
    ored = int(np.bitwise_or.reduce(integers, axis=None))
    shift = max((ored & -ored).bit_length() - 1, 0)
    integers = _sign_flipped(integers) if values.dtype.kind == "f" else integers
    integers = integers >> shift if shift else integers
    axes = _best_axes(integers)
    for axis in axes:
        integers = _differenced(integers, axis)
    parts = [integers]
    if integers.itemsize == 8:  # the coder's levels have 52 bits
        low = integers.astype(np.int32)
        parts = [(integers - low) >> 32, low]
    coded = [pack_field(part.astype(np.float32 if part.itemsize < 4 else np.float64), threads) for part in parts]
    packed = b"".join([numbers(1 + shift, *order, sum(1 << axis for axis in axes)), *coded])
    return (
        packed
        if len(packed) < values.nbytes
        else numbers(_RAW) + values.astype(values.dtype.newbyteorder("<")).tobytes()
    )


def _unpack_block(cursor: Cursor, shape: Shape, dtype: DType, threads: int) -> Array:
    shift = cursor.number(0, 8 * dtype.itemsize) - 1
    if shift < 0:
        return np.frombuffer(cursor.take(math.prod(shape) * dtype.itemsize), dtype.newbyteorder("<")).reshape(shape)
    order, axes = unpack_order(cursor, len(shape)), cursor.number(0, (1 << len(shape)) - 1)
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


def pack_lossless(batch: Array, stream_dtype: DType, tile: Shape | None, threads: int) -> list[tuple[bytes, int]]:
    """Each record's payload and number of samples. The stream's type must hold the values exactly."""
    shape, dtype = batch.shape[1:], batch.dtype
    tiling = blocks_for(shape, tile or planned_tile(shape, 1, None, _BLOCK_VALUES), None)
    same = dtype.newbyteorder("=") == stream_dtype.newbyteorder("=")
    head = (bytes(2) if same else bytes([ord(dtype.kind), dtype.itemsize])) + numbers(*tiling.shape)
    records = []
    for samples in tiling.groups(len(batch), _BLOCK_VALUES):
        blocks = [_pack_block(batch[(samples, *box)], threads) for box in tiling.boxes()]
        records.append((b"".join([head, *map(sized, blocks[:-1]), blocks[-1]]), samples.stop - samples.start))
    return records
