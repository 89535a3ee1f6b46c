"""docs/format-chunk.md: scaling."""

import numpy as np

from second_reader.chunks.bits import BitString, high_half, unfold


def scaled(x, unit, centre, low, high, working):
    with np.errstate(over="ignore"):
        y = (x.astype(float) * unit + centre).astype(working)
    y = np.where(y > working(low), y, working(low))
    return np.where(y < working(high), y, working(high))


def _centre(code, low, high, seen):
    if code:
        share = (code - 1) / 254
        seen.add("centre within the range")
        return low * (1 - share) + high * share
    seen.add("centre at low" if low > 0 else "centre at high" if high < 0 else "centre at 0")
    return min(max(0.0, low), high)


class Scaling:
    def __init__(self, cursor, dtype, samples, fields, centred, has_gains):
        self.step = float(high_half(cursor, "f8"))
        self.ranges = cursor.array(dtype, fields, 2).astype(float).tolist()
        self.centres = [0.0] * fields
        if centred:
            codes = cursor.take(fields)
            self.centres = [_centre(code, *ends, cursor.seen) for code, ends in zip(codes, self.ranges, strict=True)]
        self.gains, self.constants = [1.0] * (samples * fields), {}
        cursor.seen.update(["ranges of several fields"] * (fields > 1))
        if has_gains:
            self.read_gains(cursor, dtype, fields)

    def read_gains(self, cursor, dtype, fields):
        bits, last, codes = BitString(cursor), 1023 * 64, {}
        for group in range(len(self.gains)):
            if number := bits.adaptive():
                last = codes[group % fields] = codes.get(group % fields, last) + unfold(number - 1)
                self.gains[group] = float(np.uint64(last << 46).view(float))
            else:
                self.constants[group] = float(cursor.array(dtype)) if bits.bits(1) else 0.0
                cursor.seen.add("constant group" if self.constants[group] else "group of zeros")
        bits.finish()
        cursor.seen.update(["gains of several fields"] * (len(set(codes.values())) > 1))

    def undo(self, reference):
        """As float32, in the units of x."""
        groups = reference.astype(float).reshape(len(self.gains), -1)
        for group, r in enumerate(groups):
            field = group % len(self.ranges)
            x = (r.clip(*self.ranges[field]) - self.centres[field]) * (1 / (self.step * self.gains[group]))
            r[:] = np.where(np.isnan(r) | (group in self.constants), 0, x)
        return groups.astype(np.float32).reshape(reference.shape)

    def apply(self, x, working):
        groups = []
        for group, part in enumerate(x.reshape(len(self.gains), -1)):
            field = group % len(self.ranges)
            if group in self.constants:
                groups.append(np.full(part.shape, self.constants[group], working))
            else:
                unit = self.step * self.gains[group]
                groups.append(scaled(part, unit, self.centres[field], *self.ranges[field], working))
        return np.reshape(groups, x.shape)
