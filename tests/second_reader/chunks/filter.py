"""docs/format-rans.md: the filter."""

import itertools

import numpy as np

from second_reader.arithmetic import fma
from second_reader.chunks.bits import BitString

TAPS = [tap for tap in itertools.product(range(-2, 3), repeat=3) if np.dot(tap, tap) <= 5 and tap[:2] < (0, 0)]


def read_filter(cursor):
    """Each tap's weight."""
    bits = BitString(cursor)
    weights = [bits.change(4) / 256 for _ in TAPS]
    bits.finish()
    return weights


def add_predictions(values, weights, seen):
    """In place."""
    planes, height, length = (1, *values.shape)[-3:]
    lines = values.reshape(-1, length)
    for n, line in enumerate(lines[1:], 1):
        z, y, p = n // height % planes, n % height, np.zeros(length, np.float32)
        for (dz, dy, dx), weight in zip(TAPS, weights, strict=True):
            back = max(min(z, -dz) * height + y - min(max(y + dy, 0), height - 1), 1)
            if n >= back:
                padded = np.concatenate([[0, 0, 0], lines[n - back, 1:], [0, 0]]).astype(np.float32)
                p = fma(padded[2 + dx :][:length], weight, p)
        line[1:] += np.rint(p[1:].clip(-(2**22), 2**22)).astype(np.int32)
        line[:1] += lines[n - 1, :1]
    seen.add("filter in one plane" if planes == 1 else "filter across planes")
    seen.update(["filter across more axes"] * (len(lines) > planes * height))
