"""docs/format-rans.md: rows."""

import numpy as np

from second_reader.chunks.rans import Coder

F = np.float32
FLOOR = F(15 / 512)


class Series:
    def __init__(self, bits):
        self.bits, self.head, self.last = bits, 0, 0

    def follow(self, first):
        self.last = (self.head if first else self.last) + self.bits.change(0)
        self.head = self.last if first else self.head
        return self.last


class _Rows:
    def __init__(self, cursor, skipped, unit, trellis):
        self.seen, self.coder, self.skipped, self.unit = cursor.seen, Coder(cursor), skipped, unit
        *self.counts, self.length = skipped.shape
        self.values, self.smoothed = np.zeros(skipped.shape, np.int32), np.zeros(skipped.shape, F)
        self.states = np.zeros(self.length, np.int32) if trellis else None
        self.keep, self.side, self.trimmed, self.gains = map(self.coder.side.bits, (4, 3, 1, 1))
        *self.series, self.gain_series = (Series(self.coder.side) for _ in range(len(self.counts) + 2))

    def visit(self, index):
        depth, first = len(index), not index or index[-1] == 0
        most = (*self.counts, self.length // self.unit)[depth]
        count = self.series[depth].follow(first) if self.trimmed else most
        assert 0 <= count <= most
        if depth < len(self.counts):
            self.seen.update(["trimmed counts"] * (count < most))
            for at in range(count):
                self.visit((*index, at))
        elif count:
            self.seen.update(["trimmed row"] * (count < most))
            self.read(index, count * self.unit, first)
        else:
            self.seen.add("empty row")

    def stored_contexts(self, size):
        piece = 16 * -(-self.length // 1024)
        self.seen.update(["long first row"] * (piece > 16))
        exponents = np.cumsum([self.coder.side.change(0) for _ in range(0, size, piece)])
        return np.repeat(2.0**exponents, piece).astype(F) + FLOOR

    def contexts(self, index, first):
        axes = [axis for axis in reversed(range(len(index))) if index[axis]][:4]
        total = sum(self.smoothed[(*index[:axis], index[axis] - 1, *index[axis + 1 :])] for axis in axes)
        gain, least = F(1), FLOOR
        if self.gains:
            code = self.gain_series.follow(first)
            gain = F((1 + code % 4 / 4) * 2.0 ** (code // 4))
            least = FLOOR + gain / F(128)
            self.seen.update(["row gain"] * bool(code))
        self.seen.update([f"{len(axes)} neighbours"], ["places beside"] * bool(self.side))
        self.seen.update(["more neighbours than count"] * (sum(map(bool, index)) > 4))
        weight, wider = gain * (F(1) / F(16 * len(axes))), np.concatenate([total[:1], total, total[-1:]])
        beside = (wider[:-2] + wider[2:]) * (weight * F(self.side))
        return (total * (weight * F(16 - 2 * self.side)) + least) + beside

    def read(self, index, size, first):
        contexts = (self.contexts(index, first) if any(index) else self.stored_contexts(size))[:size]
        skipped, values, lanes = self.skipped[index][:size], self.values[index][:size], self.coder.lanes
        row = int(np.ravel_multi_index(index, self.counts)) if index else 0
        odd = np.zeros(size, np.int32) if self.states is None else self.states[:size] >> row % 7 & 1
        raised = np.where(odd, contexts + np.minimum((contexts - FLOOR) + F(1 / 128), F(0.3125)), contexts)
        classes = np.where(skipped, -1, np.minimum((raised.view(np.int32) >> 22) - 243, 65)).tolist()
        values[:] = [value for at in range(0, size, lanes) for value in self.coder.round(classes[at : at + lanes])]
        if self.states is not None:
            feedback = 0b1011100 << row % 7
            self.states[:size] ^= values % 2 * bool(row) * (feedback % 128 | feedback // 128)
            values[:] = 2 * values - odd * np.sign(values)
            self.seen.update(["odd level"] * bool((values % 2).any()), ["trellis skips places"] * bool(skipped.any()))
            self.seen.update(["trellis in a trimmed row"] * (size < self.length))
        expected, keep = np.minimum(contexts, F(2**32)) - FLOOR, F(self.keep / 16)
        scale = F(1 if self.states is None else 0.5)
        magnitudes = np.minimum(abs(values.astype(F)) * scale, expected * F(16) + F(32))
        self.smoothed[index][:size] = np.where(skipped, expected, expected * keep + magnitudes * (F(1) - keep))


def in_rows(shape):
    """The counts and the length of a predicted array's rows."""
    counts, length = list(shape), 1
    while counts and length < 32:
        length *= counts.pop()
    return *counts, length


def read_rows(cursor, skipped, unit, trellis=False):
    """`skipped` flags places, and has the shape of the result: the counts, and then the length."""
    rows = _Rows(cursor, skipped, unit, trellis)
    rows.visit(())
    rows.coder.finish()
    return rows.values
