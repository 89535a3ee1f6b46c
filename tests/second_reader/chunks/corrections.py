"""docs/format-chunk.md: corrections."""

import numpy as np

from second_reader.chunks.bits import BitString, high_half
from second_reader.chunks.rows import in_rows, read_rows


def _gaps(bits, seen):
    total = 256
    while True:
        k, high = max((total // 8).bit_length() - 1, 0), 0
        while not bits.bits(1) and high < 20:
            high += 1
        negative, low = bits.bits(1), bits.bits(k)
        if high == 20:
            high += bits.golomb(4)
            seen.add("long gap")
        gap = high * 2**k + low
        total += min(gap, 2**19, total) - total // 8
        yield gap, negative


def add_listed(cursor, values):
    """In place. `values` has one axis."""
    count, place = cursor.number(), -1
    cursor.seen.add("corrections" if count else "no corrections needed")
    if count:
        amount, bits = high_half(cursor, "f4"), BitString(cursor)
        gaps = _gaps(bits, cursor.seen)
        for _ in range(count):
            size, (gap, negative) = amount, next(gaps)
            if gap == 0:
                size = amount * np.float32(bits.golomb(0) + 2)
                gap, negative = next(gaps)
                cursor.seen.add("multiple of a correction")
            place += gap
            values[place] += -size if negative else size
        bits.finish()


def add_dense(cursor, values):
    """In place. `values` has the arranged shape."""
    amount, shape = high_half(cursor, "f4"), in_rows(values.shape)
    values += read_rows(cursor, np.zeros(shape, bool), shape[-1]).reshape(values.shape).astype(np.float32) * amount
    cursor.seen.add("dense corrections")
