"""docs/format-coded.md: numbers, and the types that are made of them."""

import itertools
import math

import numpy as np

from second_reader.coder import USUAL, read_levels


def value_of(codes, bits):
    return np.ldexp(2.0**bits + codes % 2**bits, (codes // 2**bits - bits).astype(np.int32))


class Cursor:
    def __init__(self, data, seen):
        self.rest, self.seen = bytearray(data), seen

    def take(self, size):
        data = bytes(self.rest[:size])
        assert len(data) == size
        del self.rest[:size]
        return data

    def array(self, dtype, *shape):
        dtype = np.dtype(dtype).newbyteorder("<")
        return np.frombuffer(self.take(math.prod(shape) * dtype.itemsize), dtype).reshape(shape)

    def number(self):
        byte = self.take(1)[0]
        return byte if byte < 128 else byte - 128 + 128 * self.number()

    def numbers(self, count):
        return [self.number() for _ in range(count)]

    def signed(self):
        half, odd = divmod(self.number(), 2)
        return -half - 1 if odd else half

    def sized(self):
        return Cursor(self.take(self.number()), self.seen)

    def integers(self, shape, weights=USUAL):
        return read_levels(self, shape, [2] * len(shape), weights) if math.prod(shape) else np.zeros(shape, np.int64)

    def weights(self):
        return self.integers([52]).tolist()

    def image(self, shape):
        own = self.number()
        self.seen.add("image with its own weights" if own else "image with the usual weights")
        return self.integers(shape, self.weights() if own else USUAL)

    def codes(self, shape, base=0):
        first = np.full(shape, base + self.signed(), np.int64)
        return first + self.number() * self.integers(shape) if first.size > 1 else first

    def spread(self, samples, fields):
        spread = self.number()
        self.seen.add(f"spread {spread}")
        return samples if spread & 1 else 1, fields if spread & 2 else 1

    def blocks(self, sample_shape, block_shape):
        """Each one's place among the samples, and its bytes."""
        sides = [
            [slice(at, at + side) for at in range(0, size, side)]
            for size, side in zip(sample_shape, block_shape, strict=True)
        ]
        places = [(slice(None), *box) for box in itertools.product(*sides)]
        self.seen.update(["edge blocks"] * bool(np.mod(sample_shape, block_shape).any()))
        for place in places:
            cursor = self if place is places[-1] else self.sized()
            yield place, cursor
            assert not cursor.rest
