"""docs/format-coded.md: leaves."""

import math
from typing import NamedTuple

import numpy as np

from second_reader.arithmetic import contract, dot, orthonormalise


def cos_pi(x):
    x = abs(x - 2 * np.floor(x / 2 + 0.5))
    angle, series = 3.141592653589793 * (0.5 - x), 1
    for t in range(12, 0, -1):
        series = 1 - series * (angle * angle) / (2 * t * (2 * t + 1))
    return angle * series


def cosines(n, f):
    k, i = np.ogrid[:n, :n]
    return np.sqrt(np.where(k + f == 0, 1, 2) / n) * cos_pi((2 * k + f) * (2 * i + 1) % (8 * n) / (4 * n))


def learned(integers, n):
    matrix = cosines(n, 0)
    for j, row in enumerate(integers):
        m, rest = row[: n - j].astype(float), matrix[j:]
        pivot, norm = abs(m).argmax(), math.sqrt(dot(m, m))
        m[pivot] += math.copysign(norm, m[pivot]) if norm else 1
        factor, total = -2 / dot(m, m), sum((m[r] * rest[r] for r in m.nonzero()[0]), np.zeros(n))
        for r in m.nonzero()[0]:
            rest[r] += factor * m[r] * total
        rest[: pivot + 1] = np.roll(rest[: pivot + 1], 1, axis=0)
    return matrix


def lapped(x, parts):
    n = x.shape[-1]
    h, sizes = n // parts // 2, [n // parts + (b < n % parts) for b in range(parts)]
    i = np.arange(h)
    t = (i + 0.5) / h
    angle = 0.25 * (1 - (t + 0.0625 * cos_pi(t - 0.5)))
    c, s, results = cos_pi(angle), cos_pi(0.5 - angle), []
    for b, m in enumerate(sizes):
        matrix = cosines(m, int(b < parts - 1))
        matrix[0] = 1
        matrix[0, i], matrix[0, m - 1 - i] = c + s if b else 1, c - s if b < parts - 1 else 1
        orthonormalise(matrix, 0)
        results.append(contract(matrix, x[..., b::parts]))
    y, c, s = np.concatenate(results, axis=-1), c.astype(x.dtype), s.astype(x.dtype)
    for e in np.cumsum(sizes[:-1]):
        left, right = y[..., e - 1 - i], y[..., e + i]
        y[..., e - 1 - i], y[..., e + i] = left * c + right * s, right * c - left * s
    return y


class Leaf(NamedTuple):
    family: str = "identity"
    length: int = 0
    integers: object = ()

    @classmethod
    def read(cls, cursor):
        family = ["identity", "cosine", "lapped", "learned"][cursor.number()]
        if family == "learned":
            length, count = cursor.numbers(2)
            return cls(family, length, cursor.sized().integers((count, length)))
        return cls(family, cursor.number()) if family == "lapped" else cls(family)

    def parts(self, n):
        return (2 * n + self.length) // (2 * self.length) if self.family == "lapped" else 1

    def on(self, n):
        if n == 1 or self.family == "identity":
            return Leaf()
        if self.parts(n) >= 2 or (self.family == "learned" and self.length == n):
            return self
        return Leaf("cosine") if n <= 512 else Leaf("lapped", 64)

    def period(self, n):
        return max(self.on(n).parts(n), 2)

    def apply(self, x, axis, seen):
        n, x = x.shape[axis], np.moveaxis(x, axis, -1)
        leaf = self.on(n)
        seen.add(f"{leaf.family} leaf" if leaf.family == self.family else f"{leaf.family} stands in")
        if leaf.family == "lapped":
            seen.update(["unequal parts"] * bool(n % leaf.parts(n)))
            x = lapped(x, leaf.parts(n))
        elif leaf.family != "identity":
            seen.update(["leaf of several runs"] * (n > 128))
            x = contract(learned(leaf.integers, n), x)
        return np.moveaxis(x, -1, axis)
