"""docs/format-chunk.md: levels."""

import numpy as np

from second_reader.chunks.bits import BitString
from second_reader.chunks.predicted import read_predicted


def _read_table(cursor):
    count, entries = cursor.number(), [cursor.signed() % 2**64]
    bits, top = BitString(cursor), 0
    while len(entries) < count:
        top += bits.change(1)
        entries.append((entries[-1] + 2**top + bits.bits(top)) % 2**64)
    bits.finish()
    return np.array(entries, np.uint64)


def read_levels(cursor, missing, has_table, wide):
    """In the arranged shape, which `missing` has."""

    def plane():
        return read_predicted(cursor, missing).view(np.uint32).astype(np.uint64)

    dtype = np.int64 if wide else np.int32
    if has_table:
        table = _read_table(cursor).astype(dtype)
        cursor.seen.add("wide table" if wide else "table")
        cursor.seen.update(["table out of order"] * bool((table[1:] < table[:-1]).any()))
        return table[plane()]
    if not wide:
        return plane().astype(dtype)
    least, low_bits = np.uint64(cursor.signed() % 2**64), cursor.number()
    cursor.seen.add("two planes" if low_bits else "one wide plane")
    levels = least + (plane() << np.uint64(low_bits))
    return (levels + plane() if low_bits else levels).astype(dtype)
