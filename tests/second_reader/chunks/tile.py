"""docs/format-chunk.md: a tile's mask and modes."""

import numpy as np

from second_reader.chunks.arrangement import Arrangement
from second_reader.chunks.levels import read_levels
from second_reader.chunks.logarithmic import read_logarithmic
from second_reader.chunks.predicted import read_predicted
from second_reader.chunks.scaling import Scaling, scaled
from second_reader.chunks.transform import read_transform

MODES = ["raw", "constant", "bits", "whole", "grid", "transform", "logarithmic", "packed"]
MASK, GAINS, TABLE, WIDE, SIGNS = 8, 16, 32, 64, 128


def _working_type(dtype):
    return np.float64 if dtype.itemsize > (4 if dtype.kind == "f" else 2) else np.float32


def _rounded(values, dtype):
    if dtype.kind != "f":
        return np.rint(values).astype(np.int64).astype(dtype)
    if dtype != np.float16:
        return values
    # NumPy may make a NaN quiet.
    bits, nan = values.view(np.uint32), np.isnan(values)
    halves = np.where(nan, np.float32(0), values).astype(dtype).view(np.uint16)
    return np.where(nan, bits >> 16 & 0x8000 | 0x7C00 | bits >> 13 & 0x3FF, halves).astype(np.uint16).view(dtype)


def _read_kind(cursor, dtype):
    """Its value, or None for masked values."""
    if cursor.number():
        cursor.seen.add("masked floats" if dtype.kind == "f" else "masked integers")
        return None
    value = cursor.array(dtype, 1).astype(dtype)
    cursor.seen.add("fill value" if np.isfinite(value[0]) else f"missing {value[0]}")
    cursor.seen.update(["negative zeros left out"] * bool(value[0] == 0 and np.signbit(value[0])))
    if np.isnan(value[0]) and dtype.itemsize < 8:
        value.view(f"u{dtype.itemsize}")[:] |= np.array([1 << np.finfo(dtype).nmant - 1], f"u{dtype.itemsize}")
    return value


def _read_bits(cursor, dtype, missing, has_table):
    working, zeros = np.dtype(_working_type(dtype)), cursor.number()
    levels, word = read_levels(cursor, missing, has_table, working.itemsize == 8), np.dtype(f"u{working.itemsize}").type
    cursor.seen.update(["low bits left out"] * bool(zeros))
    if dtype.kind != "f":
        return (levels.view(word) << word(zeros)).view(dtype)
    sign = (levels < 0).astype(word) << word(8 * working.itemsize - 1)
    return _rounded((np.where(levels < 0, ~levels, levels).view(word) << word(zeros) | sign).view(working), dtype)


def read_tile(cursor, dtype, shape, samples, fields, learned, reference):
    """Its values, of the real type `dtype`, and which of them are masked. `shape` has at least one axis."""
    first, arrangement, working = cursor.take(1)[0], Arrangement(shape), _working_type(dtype)
    mode, kinds, numbers = MODES[first % 8], [], np.zeros(arrangement.shape, np.int32)
    if first & MASK:
        kinds = [_read_kind(cursor, dtype) for _ in range(cursor.number())]
        numbers = read_predicted(cursor, numbers != 0)
    masked_kinds = [number for number, kind in enumerate(kinds, 1) if kind is None]
    missing = (numbers != 0) & (dtype.kind == "f" or not masked_kinds)

    if mode == "raw":
        values = cursor.array(dtype, *shape).astype(dtype)
    elif mode == "constant":
        values = np.tile(cursor.array(dtype).astype(dtype), shape)
    elif mode == "bits":
        values = arrangement.restore(_read_bits(cursor, dtype, missing, first & TABLE))
    elif mode == "packed":
        packings = []
        while len(packings) < samples * fields:
            count = cursor.number()
            cursor.seen.update(["several packings"] * bool(packings))
            packings += [cursor.array(dtype, 2).astype(dtype)] * count
        levels = arrangement.restore(read_levels(cursor, missing, first & TABLE, False)).reshape(len(packings), -1)
        scales, offsets = np.transpose(packings)[..., None]
        with np.errstate(over="ignore"):
            values = (levels.astype(dtype) * scales + offsets).reshape(shape)
    elif mode == "whole":
        x = arrangement.restore(read_levels(cursor, missing, first & TABLE, first & WIDE))
        values = _rounded(scaled(x, 1.0, 0.0, -(2.0**50), 2.0**50, working), dtype)
    elif mode == "logarithmic":
        scaling, flags = Scaling(cursor, dtype, samples, fields, False, first & GAINS), (TABLE, WIDE, SIGNS)
        values = read_logarithmic(cursor, scaling, arrangement, missing, *(first & it for it in flags), working)
        values = _rounded(values, dtype)
    else:
        scaling = Scaling(cursor, dtype, samples, fields, mode == "transform", first & GAINS)
        if mode == "grid":
            x = read_levels(cursor, missing, first & TABLE, first & WIDE)
        else:
            arranged = None if reference is None else arrangement.arrange(scaling.undo(reference))
            x, predicted = read_transform(cursor, arrangement.shape, learned, arranged)
            if predicted:
                found = {"NaN": np.isnan(reference).any(), "gains": first & GAINS, "a mask": first & MASK}
                found |= {"a constant group": scaling.constants, "padding": "padding" in arrangement.features}
                found |= {"a moved axis": "moved axis" in arrangement.features, dtype.name: True}
                cursor.seen.update(f"prediction with {it}" for it in found if found[it])
        values = _rounded(scaling.apply(arrangement.restore(x), working), dtype)
    assert not cursor.rest

    numbers = arrangement.restore(numbers)
    for number, kind in enumerate(kinds, 1):
        if kind is not None or dtype.kind == "f":
            values[numbers == number] = np.nan if kind is None else kind
    flags = {"a mask": MASK, "gains": GAINS, "a table": TABLE, "wide levels": WIDE, "signs": SIGNS}
    cursor.seen.update([mode, f"{mode} of {dtype.name}"], (f"{mode} with {it}" for it in flags if first & flags[it]))
    cursor.seen.update(arrangement.features if mode not in ("raw", "constant") else ())
    cursor.seen.update(["mask of several kinds"] * (len(kinds) > 1))
    return values, np.isin(numbers, masked_kinds)
