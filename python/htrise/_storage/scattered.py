"""Payloads whose bytes lie in several processes. Their size and checksum follow from those of their segments."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

# CRC-32 works on polynomials over GF(2), with the coefficient of x^0 in the highest of 32 bits.
_POLYNOMIAL, _ONE = 0xEDB88320, 0x80000000


def _multiply(a: int, b: int) -> int:
    """Modulo CRC-32's polynomial."""
    product = 0
    while a:
        if a & _ONE:
            product ^= b
        a, b = a << 1 & 0xFFFFFFFF, b >> 1 ^ _POLYNOMIAL * (b & 1)
    return product


# x^(8 * 2^k), for each bit k of a size in bytes
_POWERS = [_ONE >> 8]
while len(_POWERS) < 63:
    _POWERS.append(_multiply(_POWERS[-1], _POWERS[-1]))


class Segment(NamedTuple):
    """Consecutive bytes of a payload."""

    size: int
    checksum: int
    shift: int  # x^(8 * size), by which these bytes multiply the checksum of those before them
    data: bytes | None  # None where another process writes them

    @classmethod
    def of(cls, data: bytes) -> "Segment":
        shift = _ONE
        for bit in range(len(data).bit_length()):
            if len(data) >> bit & 1:
                shift = _multiply(shift, _POWERS[bit])
        return cls(len(data), zlib.crc32(data), shift, data)

    def without_data(self) -> "Segment":
        return self._replace(data=None)


@dataclass(frozen=True)
class Scattered:
    """A payload of which each process holds some segments, or none."""

    segments: Sequence[Segment]

    def __len__(self) -> int:
        return sum(segment.size for segment in self.segments)

    def crc32(self, before: int) -> int:
        """What `zlib.crc32(payload, before)` would give."""
        for segment in self.segments:
            before = _multiply(before, segment.shift) ^ segment.checksum
        return before
