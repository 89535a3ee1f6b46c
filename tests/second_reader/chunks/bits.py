"""docs/format-chunk.md: conventions."""

import numpy as np


def unfold(number):
    return -(number + 1) // 2 if number % 2 else number // 2


def high_half(cursor, dtype):
    """A float of which only the upper half is stored."""
    half = np.dtype(dtype).itemsize // 2
    return np.frombuffer(bytes(half) + cursor.take(half), np.dtype(dtype).newbyteorder("<"))[0]


def _remainder(crc):
    for _ in range(8):
        crc = crc >> 1 ^ crc % 2 * 0x82F63B78
    return crc


_REMAINDERS = [_remainder(byte) for byte in range(256)]


def crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc = crc >> 8 ^ _REMAINDERS[(crc ^ byte) % 256]
    return crc ^ 0xFFFFFFFF


class BitString:
    def __init__(self, cursor):
        self.data, self.at, self.mean = cursor.take(cursor.number()), 0, 64

    def bits(self, count):
        first, self.at = self.at, self.at + count
        assert self.at <= 8 * len(self.data)
        return (int.from_bytes(self.data[first // 8 : self.at // 8 + 1], "little") >> first % 8) % 2**count

    def golomb(self, order):
        count = order
        while not self.bits(1):
            count += 1
        return self.bits(count) + 2**count - 2**order

    def change(self, order):
        return unfold(self.golomb(order))

    def adaptive(self):
        """No bit string has more than one list of these."""
        number = self.golomb(max(self.mean - 8, 0) // 16)
        self.mean += 4 * number.bit_length() - (self.mean + 3) // 4
        return number

    def finish(self):
        left = 8 * len(self.data) - self.at
        assert left < 8
        assert self.bits(left) == 0
