"""docs/format-coder.md: guesses from other rows. All is float32."""

import numpy as np

from second_reader.arithmetic import fma, padded

F = np.float32
TINY = F(2**-40)
AXES = np.array([0, 0, 0, 1, 1, 1, 2, 2, 2, 0, 0, 0, 0, 1, 1, -1])


def sum16(v):
    v = padded(v, 16)
    q = (v[:4] + v[4:8]) + (v[8:12] + v[12:])
    return (q[0] + q[2]) + (q[1] + q[3])


def row_sum(row):
    return sum16(sum(padded(row, -(-len(row) // 16) * 16).reshape(-1, 16)))


class Guesses:
    """For one chunk: `before` each row, then `outer` if it is needed, and `after`."""

    def __init__(self, shape, periods, codes, prior):
        self.shape, self.periods, self.prior, self.p = shape, periods, prior, min(periods[3], shape[3])
        self.w = (np.array(codes, F) / F(32)) ** 2
        self.zeros = np.zeros(shape[3], F), F(0)
        self.done, self.means = {}, {}  # rows with their sums; a mean's key is the place after its axis
        self.ours, self.theirs = np.zeros((2, 16), F)

    def neighbours(self, place):
        def back(a, steps, other=0, ahead=0):
            moved = tuple(at - steps * (axis == a) + ahead * (axis == other) for axis, at in enumerate(place))
            return (self.done[moved] if moved in self.done else back(a, 1)) if place[a] else None

        found = []
        for a in range(3):
            found += [back(a, 1), back(a, self.periods[a]), self.means[place[a + 1 :]] if place[a] else None]
        for a, other in (0, 1), (0, 2), (1, 2):
            found += [back(a, 1, other, 1), back(a, 1, other, self.periods[other])]
        return [*found, None if self.prior is None else (self.prior[place], row_sum(self.prior[place]))]

    def before(self, place):
        """Returns share, v and rest."""
        w, found = self.w, self.neighbours(place)
        self.rows, self.sums = (np.array([(it or self.zeros)[side] for it in found]) for side in (0, 1))
        if place[2] == 0:
            afresh = np.isin(AXES, [1] if place[1] else [0, 1])
            self.ours[afresh] = self.theirs[afresh] = 0
        self.gain = np.where(AXES == 2, F(1), (self.ours + F(4)) / (self.theirs + F(4)))
        total = w[:16] + w[16:32] + w[32:48]
        present, within = total[[it is not None for it in found]].sum(), w[48:].sum()
        if present == 0:
            self.scale = F(0)
            return F(0), np.array([0.25, 0.1875, 0.125, 0.4375], F), F(-1)
        self.scale, share = w.sum() / (present + within), present / (present + within)
        return share, w[48:] * self.scale, sum16(total * self.gain * self.sums) * self.scale / share

    def outer(self):
        weights, tap = self.w[:48].reshape(3, 16) * self.gain * self.scale, np.zeros((3, self.shape[3]), F)
        for n in np.flatnonzero(weights.any(axis=0) & (self.sums > 0)):  # the others add zeros
            tap = fma(self.rows[n], weights[:, n, None], tap)
        j = np.arange(self.shape[3])

        def pair(row, distance):
            return row[np.where(j >= distance, j - distance, j)] + row[np.where(j + distance < len(j), j + distance, j)]

        return tap[0] + (pair(tap[1], 1) + pair(tap[2], self.p)) * F(0.5)

    def after(self, place, magnitude):
        s = row_sum(magnitude)
        self.done[place] = magnitude, s
        self.ours, self.theirs = self.ours * F(0.875) + (s + TINY), self.theirs * F(0.875) + (self.sums + TINY)
        for a in range(3):
            rate, old = min(max(F(2) / F(place[a] + 1), F(0.1)), F(1)), self.means.get(place[a + 1 :], self.zeros)
            self.means[place[a + 1 :]] = [
                was * (F(1) - rate) + (new * rate + TINY) for was, new in zip(old, (magnitude, s), strict=True)
            ]
