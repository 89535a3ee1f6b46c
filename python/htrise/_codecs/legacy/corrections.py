"""Corrections that bring a decoded block within `max_error`: multiples of a step, and then a few exact values."""

import numpy as np

from htrise import _core
from htrise._codecs.binary import Cursor
from htrise._codecs.legacy.levels import unpack_field
from htrise._codecs.legacy.scales import STEP_BITS, samples_and_fields, unpack_codes, value_of
from htrise._types import Array

_MOST_CODE = 1000 << STEP_BITS


def apply_corrections(
    cursor: Cursor, decoded: Array, order: tuple[int, ...], field_axis: int | None, threads: int
) -> None:
    count = cursor.varint(0, 1 + decoded.size) - 1
    if count < 0:
        return
    positions = np.cumsum([1 + cursor.varint(0, decoded.size) for _ in range(count)], dtype=np.int64) - 1
    exact = np.frombuffer(cursor.take(count * decoded.itemsize), decoded.dtype.newbyteorder("<"))
    codes = unpack_codes(cursor, (1, samples_and_fields(decoded.shape, field_axis)[1]), _MOST_CODE)
    levels = unpack_field(cursor, _core.scratch(decoded.transpose(order).shape, True), threads)
    steps = value_of(codes, STEP_BITS).reshape([-1 if axis - 1 == field_axis else 1 for axis in range(decoded.ndim)])
    levels = levels.transpose(np.argsort(order))
    with np.errstate(over="ignore"):
        np.add(decoded, levels * steps, out=decoded, where=levels != 0, casting="same_kind")
    decoded[np.unravel_index(positions, decoded.shape)] = exact
