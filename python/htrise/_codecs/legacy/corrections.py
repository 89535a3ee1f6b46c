"""Brings every value of a decoded block within `max_error`: by whole steps, or exactly if rounding defeats those."""

import numpy as np

from htrise import _core
from htrise._codecs.legacy.levels import pack_field, unpack_field
from htrise._codecs.legacy.scales import STEP_BITS, code_of, pack_codes, units_of, unpack_codes, value_of
from htrise._codecs.legacy.wire import Cursor, numbers
from htrise._types import Array

_MOST_CODE = 1000 << STEP_BITS
_MOST_LEVEL = 2.0**22


class UnreachableError(Exception):
    """The stream's type cannot hold the values within the bound."""


def _along_fields(figures: Array, axes: int, field_axis: int | None) -> Array:
    return figures.reshape([-1 if axis - 1 == field_axis else 1 for axis in range(axes)])


def _outside(original: Array, decoded: Array, limits: Array, holes: Array | None) -> Array:
    with np.errstate(over="ignore"):
        errors = np.subtract(original, decoded, dtype=np.float64)
    outside = ~(np.abs(errors, out=errors) <= limits)
    return np.asarray(outside if holes is None else outside & ~holes)


def _add(decoded: Array, levels: Array, steps: Array) -> None:
    with np.errstate(over="ignore"):
        np.add(decoded, levels * steps, out=decoded, where=levels != 0, casting="same_kind")


def correct(
    original: Array,
    decoded: Array,
    limits: Array,
    holes: Array | None,
    order: tuple[int, ...],
    field_axis: int | None,
    threads: int,
) -> bytes:
    """Changes `decoded`, as `apply_corrections` will. `limits` has one figure, or one a field."""
    limits = np.broadcast_to(limits, units_of(decoded.shape, field_axis)[1])
    spread = _along_fields(limits, decoded.ndim, field_axis)
    outside = _outside(original, decoded, spread, holes)
    if not outside.any():
        return numbers(0)
    # Rounding to the stream's type adds half a spacing, but never more than the error that was there.
    others = tuple(axis for axis in range(decoded.ndim) if axis - 1 != field_axis)
    with np.errstate(all="ignore"):
        spacing = np.finfo(decoded.dtype).eps * np.abs(decoded).max(axis=others).astype(np.float64)
        wanted = np.fmax(limits, 2 * limits - spacing).clip(2.0**-999, 2.0**999)
        codes = code_of(wanted, STEP_BITS).reshape(1, -1)
        steps = _along_fields(value_of(codes, STEP_BITS), decoded.ndim, field_axis)
        levels = np.rint(np.subtract(original, decoded, dtype=np.float64) / steps)
    levels = np.where(outside & (np.abs(levels) < _MOST_LEVEL), levels, 0).astype(np.float32)
    _add(decoded, levels, steps)

    left = np.nonzero(_outside(original, decoded, spread, holes))
    with np.errstate(over="ignore"):
        decoded[left] = exact = original[left].astype(decoded.dtype)
    if _outside(original[left], exact, np.broadcast_to(spread, decoded.shape)[left], None).any():
        raise UnreachableError
    gaps = np.diff(np.ravel_multi_index(left, decoded.shape), prepend=-1) - 1
    return b"".join(
        [
            numbers(1 + len(gaps), *gaps.tolist()),
            exact.astype(exact.dtype.newbyteorder("<")).tobytes(),
            pack_codes(codes),
            pack_field(np.ascontiguousarray(levels.transpose(order)), threads),
        ]
    )


def apply_corrections(
    cursor: Cursor, decoded: Array, order: tuple[int, ...], field_axis: int | None, threads: int
) -> None:
    count = cursor.number(0, 1 + decoded.size) - 1
    if count < 0:
        return
    positions = np.cumsum([1 + cursor.number(0, decoded.size) for _ in range(count)], dtype=np.int64) - 1
    exact = np.frombuffer(cursor.take(count * decoded.itemsize), decoded.dtype.newbyteorder("<"))
    codes = unpack_codes(cursor, (1, units_of(decoded.shape, field_axis)[1]), _MOST_CODE)
    levels = unpack_field(cursor, _core.scratch(decoded.transpose(order).shape, True), threads)
    steps = _along_fields(value_of(codes, STEP_BITS), decoded.ndim, field_axis)
    _add(decoded, levels.transpose(np.argsort(order)), steps)
    decoded[np.unravel_index(positions, decoded.shape)] = exact
