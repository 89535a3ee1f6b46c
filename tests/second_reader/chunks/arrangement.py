"""docs/format-chunk.md: the arrangement."""

import math

import numpy as np


def _last_place(items, item):
    return len(items) - 1 - items[::-1].index(item)


class Arrangement:
    def __init__(self, shape):
        self.tile_shape, self.features = tuple(shape), set()
        sizes = [size for size in shape if size > 1]
        while len(sizes) > 5:
            pairs = [sizes[at] * sizes[at + 1] for at in range(len(sizes) - 1)]
            at = _last_place(pairs, min(pairs))
            sizes[at : at + 2] = [pairs[at]]
            self.features.add("merged axes")
        sizes = sizes or [1]
        self.size, self.segments = max(sizes), 0
        self.axis = _last_place(sizes, self.size)
        if self.size >= 1024 and math.prod(sizes) < 16 * self.size:
            self.segments = 32 if self.size < 16384 else 128
            sizes[self.axis] = -(-self.size // self.segments)
            sizes.append(self.segments)
            self.features.update([f"{self.segments} segments"], ["padding"] * bool(self.size % self.segments))
            self.features.update(["cut before another axis"] * (self.axis < len(sizes) - 2))
            self.features.update(["cut after another axis"] * (self.axis > 0))
        elif sizes[-1] < 32:
            sizes.append(sizes.pop(self.axis))
            self.features.update(["moved axis"] * (self.axis < len(sizes) - 1))
        else:
            self.axis = len(sizes) - 1
        self.shape = (1,) * (2 - len(sizes)) + tuple(sizes)
        self.sizes = sizes

    def arrange(self, values):
        """From the tile's shape. The padding repeats the last value of the cut axis."""
        sizes = self.sizes[:-1]
        sizes.insert(self.axis, self.sizes[-1])
        if self.segments:
            values = values.reshape(math.prod(self.sizes[: self.axis]), self.size, -1)
            values = values[:, np.minimum(np.arange(self.segments * self.sizes[self.axis]), self.size - 1)]
        return np.moveaxis(values.reshape(sizes), self.axis, -1).reshape(self.shape)

    def restore(self, arranged):
        """To the tile's shape."""
        values = np.moveaxis(arranged.reshape(self.sizes), -1, self.axis)
        if self.segments:
            values = values.reshape(math.prod(self.sizes[: self.axis]), self.segments * self.sizes[self.axis], -1)
            values = values[:, : self.size]
        return values.reshape(self.tile_shape)
