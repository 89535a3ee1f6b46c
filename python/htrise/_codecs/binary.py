"""Numbers, arrays and JSON as the bytes of a payload, and back. Reading raises ValueError for nonsense."""

import json
import math
import zlib
from typing import Any

import numpy as np

from htrise._types import Array, DType, Shape

_MOST_VARINT_BYTES = 9


def pack_json(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":"), allow_nan=False).encode()


def pack_values(values: Array) -> bytes:
    """Little-endian, in C order."""
    return values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()


def varints(*numbers: int) -> bytes:
    """Seven bits a byte, the lowest first."""
    packed = bytearray()
    for number in numbers:
        while number > 127:
            packed.append(number & 127 | 128)
            number >>= 7
        packed.append(number)
    return bytes(packed)


def sized(data: bytes) -> bytes:
    """With its length in front."""
    return varints(len(data)) + data


def inflate(data: bytes, size: int) -> bytes:
    """Never makes more than a byte beyond `size`."""
    inflater = zlib.decompressobj()
    result = inflater.decompress(data, size + 1)
    if len(result) != size or not inflater.eof or inflater.unused_data:
        raise ValueError("deflated data has the wrong size")
    return result


class Cursor:
    """Reads a payload from front to back."""

    def __init__(self, payload: bytes) -> None:
        self._payload, self._offset = payload, 0

    @property
    def offset(self) -> int:
        """How many bytes have been read."""
        return self._offset

    def take(self, size: int) -> bytes:
        start = self._skip(size)
        return self._payload[start : start + size]

    def array(self, dtype: DType | str, shape: Shape) -> Array:
        """Little-endian values, in native byte order. It may be a read-only view of the payload."""
        little = np.dtype(dtype).newbyteorder("<")
        array: Array = np.ndarray(shape, little, self._payload, self._skip(math.prod(shape) * little.itemsize))
        return array.astype(little.newbyteorder("="), copy=not array.flags.aligned)

    def varint(self, least: int = 0, most: int = 1 << 62) -> int:
        number = 0
        for place in range(_MOST_VARINT_BYTES):
            byte = self._payload[self._skip(1)]
            number |= (byte & 127) << 7 * place
            if byte < 128:
                if least <= number <= most:
                    return number
                break
        raise ValueError("a number is out of range")

    def sized(self) -> bytes:
        return self.take(self.varint())

    def rest(self) -> bytes:
        return self.take(len(self._payload) - self._offset)

    def finish(self) -> None:
        if self._offset != len(self._payload):
            raise ValueError("a record is longer than what it holds")

    def _skip(self, size: int) -> int:
        """Returns where the skipped bytes start."""
        if size > len(self._payload) - self._offset:
            raise ValueError("a record is shorter than what it holds")
        self._offset += size
        return self._offset - size
