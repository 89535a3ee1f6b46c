"""Numbers in as few bytes as they need. Reading raises ValueError for nonsense."""

from collections.abc import Iterable

_MOST_BYTES = 9  # of a number


def numbers(*values: int) -> bytes:
    """Seven bits a byte, the lowest first."""
    packed = bytearray()
    for value in values:
        while value > 127:
            packed.append(value & 127 | 128)
            value >>= 7
        packed.append(value)
    return bytes(packed)


def signed(values: Iterable[int]) -> bytes:
    return numbers(*(2 * value if value >= 0 else -2 * value - 1 for value in values))


def sized(data: bytes) -> bytes:
    return numbers(len(data)) + data


class Cursor:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    def take(self, size: int) -> bytes:
        if size > len(self._data) - self._at:
            raise ValueError("a record is shorter than what it holds")
        self._at += size
        return self._data[self._at - size : self._at]

    def number(self, least: int = 0, most: int = 1 << 62) -> int:
        value = 0
        for place in range(_MOST_BYTES):
            byte = self.take(1)[0]
            value |= (byte & 127) << 7 * place
            if byte < 128:
                if least <= value <= most:
                    return value
                break
        raise ValueError("a number is out of range")

    def signed(self, most: int) -> int:
        value = self.number(0, 2 * most)
        return ~(value >> 1) if value & 1 else value >> 1

    def sized(self) -> bytes:
        return self.take(self.number())

    def rest(self) -> bytes:
        return self.take(len(self._data) - self._at)

    def finish(self) -> None:
        if self.rest():
            raise ValueError("a record is longer than what it holds")
