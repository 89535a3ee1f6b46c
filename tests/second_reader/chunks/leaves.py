"""docs/format-chunk.md: leaves."""

import functools
import math

import numpy as np

from second_reader.arithmetic import fma
from second_reader.chunks.bits import BitString, unfold


def _dot(a, b):
    """Unlike `sum`, `cumsum` adds in order."""
    return (a * b).cumsum()[-1]


def _normalised(v):
    return v / math.sqrt(_dot(v, v))


def _cospi(x):
    a, s = 3.141592653589793 * (0.5 - x), 1
    for p in range(24, 0, -2):
        s = 1 - s * (a * a) / (p * (p + 1))
    return a * s


def _cosines(m, odd):
    k, i = np.ogrid[:m, :m]
    t = (2 * k + odd) * (2 * i + 1) % (8 * m)
    return _cospi(np.minimum(t, 8 * m - t) / (4 * m))


def _window(h):
    a = (2 * (h - np.arange(h)) - 1) / (8 * h)
    return _cospi(a), _cospi(0.5 - a)


@functools.cache
def _block_matrix(m, h, first, last):
    matrix, (c, s), i = _cosines(m, int(not last)), _window(h), np.arange(h)
    matrix[0] = 1
    matrix[0, i], matrix[0, m - 1 - i] = 1 if first else c + s, 1 if last else c - s
    for k, row in enumerate(matrix):
        for earlier in matrix[:k]:
            row -= _dot(row, earlier) * earlier
        row[:] = _normalised(row)
    return matrix


def read_learned(cursor, before):
    """Its matrix, or None if it only keeps its number. `before` has those of the chunk before."""
    n = cursor.number()
    if n == 0:
        cursor.seen.add("unused leaf")
        return None
    if not (count := cursor.number()):
        matrix = before[cursor.number()]
        assert len(matrix) == n
        cursor.seen.add("inherited leaf")
        return matrix
    bits = BitString(cursor)
    matrix = np.array([_normalised(row) for row in _cosines(n, 0)])
    for j in range(count):
        v = np.array([unfold(bits.adaptive()) for _ in range(n - j)], float)
        v[0] += math.copysign(math.sqrt(_dot(v, v)), v[0])
        v = _normalised(v)[:, None]
        matrix[j:] += -2 * v * (v * matrix[j:]).cumsum(0)[-1]
    bits.finish()
    cursor.seen.update(["leaf of several vectors"] * (count > 1))
    return matrix


class Leaf:
    def __init__(self, code, n, learned, seen):
        self.blocks = 1 if code % 2 else code // 2 or n
        self.frequencies = -(-n // self.blocks)
        longer = n - self.blocks * (self.frequencies - 1)
        self.sizes = [self.frequencies - (block >= longer) for block in range(self.blocks)]
        self.overlap = n // self.blocks // 2 if self.blocks > 1 else 0
        if code % 2:
            self.matrices = [learned[code // 2]]
            seen.update(["learned leaf"], ["long learned leaf"] * (n > 64))
        elif code:
            ends = [(block == 0, block == self.blocks - 1) for block in range(self.blocks)]
            self.matrices = [_block_matrix(m, self.overlap, *end) for m, end in zip(self.sizes, ends, strict=True)]
            seen.add("one block of cosines" if self.blocks == 1 else "lapped cosines")
            seen.update(["long and short inner blocks"] * (len(set(self.sizes[1:-1])) > 1))
        else:
            self.matrices = []
            seen.update(["identity"] * (n > 1))

    def absent(self):
        """By frequency and block."""
        return np.arange(self.frequencies)[:, None] >= self.sizes

    def apply(self, x):
        """From (..., frequencies, blocks) to (..., n)."""
        if not self.matrices:
            return x[..., 0, :]
        y = np.concatenate([_product(matrix, x[..., block]) for block, matrix in enumerate(self.matrices)], axis=-1)
        return self.rotate(y, 1)

    def undo(self, y):
        """From (..., n) to (..., frequencies, blocks)."""
        if not self.matrices:
            return y[..., None, :]
        x = np.zeros((*y.shape[:-1], self.frequencies, self.blocks), np.float32)
        for block, values in enumerate(np.split(self.rotate(y.copy(), -1), np.cumsum(self.sizes)[:-1], axis=-1)):
            x[..., : self.sizes[block], block] = _product(self.matrices[block].T, values)
        return x

    def rotate(self, y, sign):
        """In place, on both sides of each edge."""
        c, s = (it.astype(np.float32) for it in _window(self.overlap))
        i, e = np.arange(self.overlap), np.cumsum(self.sizes)[:-1, None]
        left, right = y[..., e - 1 - i], y[..., e + i]
        y[..., e - 1 - i], y[..., e + i] = fma(right, sign * s, left * c), fma(left, -sign * s, right * c)
        return y


def _product(matrix, x):
    y = np.zeros((*x.shape[:-1], len(matrix)), np.float32)
    for k, row in enumerate(matrix.astype(np.float32)):
        y = fma(x[..., k, None], row, y)
    return y
