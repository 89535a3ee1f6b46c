"""docs/format-coder.md: arrays, rows and levels."""

import functools

import numpy as np

from second_reader.guesses import TINY, F, Guesses, sum16
from second_reader.probabilities import EPS, Flag, RangeCoder, Table, class_of, shift

_TERMS = 0, 3, 4, 6, 7, 8, 15, 22, 31, 39, 48, 49, 50, 51
USUAL, WITH_A_PRIOR = (
    [dict(zip(_TERMS, codes, strict=True)).get(term, 0) for term in range(52)]
    for codes in [(9, 10, 6, 11, 8, 9, 0, 7, 0, 6, 10, 7, 7, 10), (6, 6, 4, 7, 5, 6, 22, 4, 9, 4, 6, 4, 4, 6)]
)


def read_levels(cursor, shape, periods, codes, prior=None, trellis=False):
    axes = [(size, period) for size, period in zip(shape, periods, strict=True) if size > 1]
    while len(axes) > 4:
        axes[:2] = [(axes[0][0] * axes[1][0], axes[1][0])]
        cursor.seen.add("merged axes")
    grid, periods = zip(*[(1, 2)] * (4 - len(axes)), *axes, strict=True)
    levels, axis, start = np.zeros(grid, np.int64), grid.index(max(grid[:3])), 0
    while start < grid[axis]:
        size, more = divmod(cursor.number(), 2)
        stop = cursor.number() if more else grid[axis]
        part = (*[slice(None)] * axis, slice(start, stop))
        guesses = Guesses(levels[part].shape, periods, codes, None if prior is None else prior.reshape(grid)[part])
        Chunk(cursor.take(size), not any(codes[48:]), trellis, cursor.seen).read(guesses, levels[part])
        cursor.seen.update(["several chunks"] * more)
        start = stop
    return levels.reshape(shape)


def boost(x):
    return F(1) / (x + EPS) + F(0.5)


class Chunk:
    def __init__(self, data, paired, trellis, seen):
        self.trellis, self.seen, self.second = trellis, seen, None
        if paired:
            end = 4 + int.from_bytes(data[:4], "little")
            self.second, data = RangeCoder(data[4:end]), data[end:]
        self.main = RangeCoder(data)
        self.tables = functools.cache(lambda _, odd, c: Table(odd, c, seen))
        self.flags = functools.cache(lambda _, c: Flag(c))
        seen.add("paired" if paired else "unpaired")

    def read(self, guesses, levels):
        self.state = np.zeros(levels.shape[3], int)
        for place in np.ndindex(levels.shape[:3]):
            self.levels, self.magnitude = levels[place], np.zeros(levels.shape[3], F)
            self.row(guesses, *guesses.before(place))
            guesses.after(place, self.magnitude)
            if self.trellis:
                index = (abs(self.levels) + 1) // 2
                self.state = (self.state // 2) ^ (5 * (self.state % 2)) ^ (2 * (index % 2))
        for coder in filter(None, [self.main, self.second]):
            coder.finish()

    def flag(self, flags, guess):
        found = self.flags(flags, min(class_of(guess), 47)).read(self.main)
        self.seen.add(f"{flags} {'kept' if found else 'skipped'}")
        return found

    def level(self, tables, guess, coder, j):
        c, odd = class_of(guess), int(self.state[j]) % 2
        s, bits = self.tables(tables, odd, min(c, 60 + c % 4)).symbol(coder), shift(c)
        index = s * 2**bits
        if s == 15:
            bits += 2
            while bits < 56 and self.main.plain(1):
                index, bits = index + 2**bits, bits + 1
            self.seen.add("escape")
        index += self.main.plain(bits)
        if index > 0:
            size = 2 * index - odd if self.trellis else index
            self.levels[j] = -size if self.main.plain(1) else size
            self.magnitude[j] = F(size) / F(1 + self.trellis)
        if bits > 32:
            self.seen.add("over 32 plain bits")

    def row(self, guesses, share, v, rest):
        length, p, magnitude = len(self.levels), guesses.p, self.magnitude
        is_owed = 0 <= rest < 0.75
        if is_owed and not self.flag("row", rest):
            return
        outer = guesses.outer()
        last = second = recent = outer[0] / share if share > 0 else F(8)
        whole, full = F(1) / share if share > 0 else F(0), share == 1 and rest >= length
        self.seen.update(["full row"] * bool(full))

        def guess(g, j):
            return g + v[2] * (magnitude[j - p] if j >= p else second) + v[3] * recent + v[1] * second + v[0] * last

        def push(j):
            nonlocal last, second, recent
            recent, second, last = recent * F(0.875) + (last * F(0.125) + TINY), last, magnitude[j]

        for start in range(0, length, 16):
            columns, end = iter(range(start, min(start + 16, length))), min(start + 16, length)
            part = sum16(outer[start:end]) * whole
            expected = part + (recent + last) * (F(4) * (F(1) - share) if share > 0 else F(8))
            odds = expected * boost(max(rest, expected)) if is_owed else expected
            rest -= part
            if expected < 0.75 and not full:
                if not self.flag("owed group" if is_owed else "group", odds):
                    recent, last, second = recent * F(0.125) + TINY, F(0), F(0)
                    continue
                for j in columns:
                    g = guess(outer[j] + EPS, j)
                    self.level("owed", g * boost(max(part + EPS * F(end - j), g)), self.main, j)
                    part -= outer[j] * whole
                    push(j)
                    if self.levels[j]:
                        break
            is_owed = False
            for j in columns:
                self.level("ordinary", guess(outer[j], j), self.second if share == 1 and j % 2 else self.main, j)
                push(j)
