"""docs/format-coded.md: lossless samples."""

import numpy as np


def read_lossless(cursor, samples, settings):
    shape, (kind, size) = settings["sample_shape"], cursor.take(2)
    values = np.zeros((samples, *shape), settings["dtype"])
    dtype = np.dtype(f"{chr(kind)}{size}") if size else values.dtype.newbyteorder("=")
    cursor.seen.update(["another type"] * bool(size))
    for place, block in cursor.blocks(shape, cursor.numbers(len(shape))):
        values[place] = _block(block, values[place].shape, dtype)
    return values


def _block(cursor, shape, dtype):
    shift = cursor.number() - 1
    if shift < 0:
        cursor.seen.add("raw block")
        return cursor.array(dtype, *shape)
    order, axes = cursor.numbers(len(shape)), cursor.number()
    x = cursor.image([shape[axis] for axis in order])
    if dtype.itemsize == 8:
        x = x * 2**32 + cursor.image(x.shape)
    x = x.astype(f"i{dtype.itemsize}")
    for axis in (axis for axis in range(len(shape)) if axes >> axis & 1):
        x = x.cumsum(axis, x.dtype)
    x <<= shift
    if dtype.kind == "f":
        x[x < 0] ^= 2 ** (8 * dtype.itemsize - 1) - 2**shift
    cursor.seen.update([f"lossless {dtype.kind}{dtype.itemsize}"], ["shift"] * bool(shift))
    return x.view(dtype).transpose(np.argsort(order))
