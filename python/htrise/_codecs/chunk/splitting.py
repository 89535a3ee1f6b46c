"""A chunk of some of another's samples. Tiles decode alone, so they are kept as they are, under a new header."""

import math

from htrise import _core
from htrise._codecs.binary import Cursor, sized, varints
from htrise._codecs.chunk.stored import fetch_header
from htrise._storage.log import Fetch

_VERSION_END, _CHECKSUM_BYTES = 4, 4
_HAS_FIELDS = 8  # a flag
_CASTAGNOLI = 0x82F63B78


def layers_of(size: int, fetch: Fetch, samples: range) -> tuple[bytes, range]:
    """The chunk of the tiles that hold these samples, and all its samples. Raises ValueError if it has a dictionary."""
    header = bytes(fetch_header(size, fetch)[1])
    chunk = _core.Chunk(header)
    shape, tile, fields = chunk.shape, chunk.tile, Cursor(header[_VERSION_END:]).sized()
    samples = range(samples.start // tile[0] * tile[0], min(-(-samples.stop // tile[0]) * tile[0], shape[0]))
    cursor = Cursor(fields)
    dtype, flags, axes, _, _ = (cursor.varint() for _ in range(5))
    unchanged = cursor.offset
    for _ in range(2 * (axes - 1) + bool(flags & _HAS_FIELDS)):
        cursor.varint()
    while cursor.varint():  # the sections
        cursor.sized()
    front = varints(dtype, flags, axes, len(samples), min(tile[0], len(samples))) + fields[unchanged : cursor.offset]
    in_layer = math.prod(-(-count // side) for count, side in zip(shape[1:], tile[1:], strict=True))
    table = [
        varints(cursor.varint()) + cursor.take(_CHECKSUM_BYTES) for _ in range(-(-samples.stop // tile[0]) * in_layer)
    ]
    header = header[:_VERSION_END] + sized(front + b"".join(table[samples.start // tile[0] * in_layer :]))
    header += _crc32c(header).to_bytes(_CHECKSUM_BYTES, "little")
    _core.Chunk(header)
    return b"".join([header, *(fetch(*span) for span in chunk.spans([samples, *map(range, shape[1:])]))]), samples


def _crc32c(data: bytes) -> int:
    checksum = 0xFFFFFFFF
    for byte in data:
        checksum ^= byte
        for _ in range(8):
            checksum = checksum >> 1 ^ _CASTAGNOLI * (checksum & 1)
    return checksum ^ 0xFFFFFFFF
