"""docs/format-chunk.md: logarithmic grids."""

import math
import sys

import numpy as np

from second_reader.chunks.levels import read_levels
from second_reader.chunks.predicted import read_predicted
from second_reader.chunks.scaling import scaled


def _value(level, per_octave, even, exponent, unit, seen):
    start = 2.0**exponent
    mantissa, octave = math.frexp(min(max(1.5 * per_octave * unit, start), sys.float_info.max))
    knee = even + per_octave * (octave - 1 - exponent) + math.floor((2 * mantissa - 1) * per_octave)
    size = min(abs(level), 2**50)
    below = min(size, knee)
    if below < even:
        value = below * (start / even)
    else:
        octave, place = divmod(below - even, per_octave)
        share = place * (1 / per_octave)
        value = 2.0 ** (exponent + octave) * (1 + share * (2 + share) * (1 / 3))
    part = "above the knee" if size > knee else "logarithmic" if size >= even else "even" if size else "zero"
    seen.update([f"level {part}"], ["negative level"] * (level < 0))
    return math.copysign(value + (size - below) * unit, level)


def read_logarithmic(cursor, scaling, arrangement, missing, has_table, wide, has_signs, working):
    grids = [(cursor.number(), cursor.number(), cursor.number() - 1022) for _ in scaling.ranges]
    levels = read_levels(cursor, missing, has_table, wide)
    if has_signs:
        levels = np.where(read_predicted(cursor, missing) != 0, -levels, levels)
    levels, groups = arrangement.restore(levels), []
    for group, part in enumerate(levels.reshape(len(scaling.gains), -1)):
        field, unit = group % len(grids), scaling.step * scaling.gains[group]
        if group in scaling.constants:
            groups.append(np.full(part.shape, scaling.constants[group], working))
        else:
            y = np.array([_value(level, *grids[field], unit, cursor.seen) for level in part.tolist()])
            groups.append(scaled(y, 1.0, -0.0, *scaling.ranges[field], working))
    return np.reshape(groups, levels.shape)
