"""docs/format-coder.md: the range coder, and its tables and flags."""

import bisect
import functools
import itertools
import math

import numpy as np

EPS = np.float32(2**-10)


class RangeCoder:
    def __init__(self, data):
        self.size, self.front, self.back = len(data), data + bytes(8), data[::-1]
        self.code, self.range, self.words, self.bits = int.from_bytes(self.front[:8], "big"), 2**64 - 1, 0, 0

    def plain(self, n):
        window = int.from_bytes(self.back[self.bits // 8 : self.bits // 8 + 9], "little") >> self.bits % 8
        self.bits += n
        return window % 2**n

    def position(self):
        return self.code // (self.range >> 15) % 32768

    def narrow(self, start, width):
        unit = self.range >> 15
        self.code, self.range = self.code - unit * start, unit * width
        if self.range < 2**32:
            self.code = self.code * 2**32 + int.from_bytes(self.front[8 + 4 * self.words : 12 + 4 * self.words], "big")
            self.range, self.words = self.range * 2**32, self.words + 1

    def finish(self):
        assert 1 <= self.size - 4 * self.words - math.ceil(self.bits / 8) <= 8


def class_of(guess):
    assert guess.dtype == np.float32
    return min(int((guess + EPS).view(np.uint32)) // 2**21 - 468, 248)


def shift(c):
    return max(c - 44, 0) // 4


def middle(c):
    return (1 + (c % 4 + 0.5) / 4) * 2.0 ** (c // 4 - 10) - 2**-10


def beyond(t):
    r, sine = 6 / (6 + t * t), t / math.sqrt(6 + t * t)
    return r * r * r * 0.3125 if r < 0.001 else 1 - sine * (1 + r * (0.5 + 0.375 * r))


@functools.cache
def scale(c):
    if middle(c) >= 4:
        return middle(c) / 0.9186
    low, high = 0, 8
    for _ in range(24):
        m = (low + high) / 2
        *_, mean = itertools.accumulate(beyond((i - 0.375) / m) for i in range(1, 65))  # `sum` may compensate
        low, high = (m, high) if mean < middle(c) else (low, m)
    return low


class Table:
    def __init__(self, odd, c, seen):
        indices = (s * 2 ** shift(c) for s in range(1, 16))
        tail = [1, *(beyond((i - 0.375 - odd * (0.25 if i == 1 else 0.5)) / scale(c)) for i in indices), 0]
        self.counts, self.pause, self.seen = [int((tail[s] - tail[s + 1]) * 8192) + 1 for s in range(16)], 2, seen
        self.refresh()

    def refresh(self):
        *before, total = itertools.accumulate(self.counts, initial=0)
        unit = 32752 * 2**32 // total
        self.starts = [*(before[s] * unit // 2**32 + s for s in range(16)), 32768]
        if total > 2**20:
            self.counts = [count - count // 4 for count in self.counts]
            self.seen.add("fading counts")
        self.left = self.pause = min(self.pause + self.pause // 2, 256)

    def symbol(self, coder):
        s = bisect.bisect_right(self.starts, coder.position()) - 1
        coder.narrow(self.starts[s], self.starts[s + 1] - self.starts[s])
        self.counts[s] += 256
        self.left -= 1
        if self.left == 0:
            self.refresh()
        return s


class Flag:
    def __init__(self, c):
        self.set, self.seen = int(2**30 * middle(c) / (1 + middle(c))), 16

    def read(self, coder):
        start = 32768 - min(max(self.set // 2**15, 1), 32767)
        found = coder.code >= (coder.range >> 15) * start
        coder.narrow(*((start, 32768 - start) if found else (0, start)))
        self.seen = min(self.seen + 1, 512)
        self.set += (2**30 - self.set) // self.seen if found else -(self.set // self.seen)
        return found
