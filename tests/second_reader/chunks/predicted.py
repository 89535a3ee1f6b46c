"""docs/format-rans.md: predicted arrays and shared contexts."""

import numpy as np

from second_reader.chunks.arrangement import Arrangement
from second_reader.chunks.bits import BitString
from second_reader.chunks.filter import add_predictions, read_filter
from second_reader.chunks.rans import Coder
from second_reader.chunks.rows import in_rows, read_rows


def _read_shared(cursor, counts, length):
    arrangement = Arrangement((*counts, -(-length // 32)))
    codes = arrangement.restore(read_predicted(cursor, np.zeros(arrangement.shape, bool)))
    coder, values = Coder(cursor), np.zeros((*counts, length), np.int32)
    assert coder.lanes == 32
    for (*row, number), code in np.ndenumerate(codes):
        piece = values[tuple(row)][32 * number :][:32]
        if code:
            piece[:] = coder.round([int(code) + 1] * len(piece))
            cursor.seen.add("shared context" if len(piece) == 32 else "shared context of a short piece")
        else:
            cursor.seen.add("piece of zeros")
    coder.finish()
    return values


def _read_plain(cursor, size):
    width, bits = cursor.number(), BitString(cursor)
    values = np.array([bits.bits(width) for _ in range(size)], np.uint32)
    bits.finish()
    cursor.seen.add("plain coding")
    return values.view(np.int32)


def read_predicted(cursor, missing):
    """`missing` flags places, and has the shape of the result."""
    (orders, coding), base = divmod(cursor.number(), 4), cursor.signed()
    *counts, length = in_rows(missing.shape)
    name = ["rows", "shared contexts", "plain bits", "filter"][coding]
    weights = read_filter(cursor) if name == "filter" else None
    if name in ("rows", "filter"):
        values = read_rows(cursor, missing.reshape(*counts, length), length)
        cursor.seen.update(["row of several axes"] * (length > missing.shape[-1]))
    elif name == "shared contexts":
        values = _read_shared(cursor, counts, length)
    else:
        values = _read_plain(cursor, missing.size)
    cursor.seen.update([f"missing places in {name}"] * bool(missing.any()), ["base"] * bool(base))
    values = values.reshape(missing.shape)
    if weights:
        assert not missing.any()
        add_predictions(values, weights, cursor.seen)
    for axis in reversed(range(values.ndim)):
        order, last = orders >> 2 * axis & 3, axis == values.ndim - 1
        cursor.seen.add(f"order {order} along {'the last' if last else 'another'} axis")
        for first in range(min(order, values.shape[axis] - 1), 0, -1):
            lines = (values.reshape(-1) if last else np.moveaxis(values, axis, 0))[first - 1 :]
            lines[:] = lines.cumsum(0, np.int32)
            values[missing] = 0
    return values + np.int32(base)
