"""docs/format-chunk.md: the header, and the places of the tiles."""

import itertools
from typing import NamedTuple

import numpy as np

from second_reader.chunks.bits import crc32c
from second_reader.chunks.leaves import read_learned
from second_reader.chunks.tile import read_tile
from second_reader.cursor import Cursor

TYPES = ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8", "c8", "c16"]
BIG_ENDIAN, MASKED, SAMPLES, FIELDS, REFERENCE, INHERITS = 1, 2, 4, 8, 16, 32


class Chunk(NamedTuple):
    values: np.ndarray
    mask: np.ndarray | None
    flags: int
    tile: list[int]
    learned: list[np.ndarray | None]


def _read_sections(cursor, before):
    """The learned leaves."""
    learned, last = [], 0
    while tag := cursor.number():
        assert last < tag <= 64
        section, last = cursor.sized(), tag
        cursor.seen.add(f"section {tag}" if tag in (*range(1, 7), 64) else "unknown section")
        while tag == 64 and section.rest:
            learned.append(read_learned(section, before))
    return learned


def read_chunk(data, seen, reference=None):
    """Its array, and its mask or None."""
    return read_in_chain(data, seen, reference, None)[:2]


def read_in_chain(data, seen, reference, before):
    """`reference` and `before`, a `Chunk`, are the dictionary."""
    cursor = Cursor(data, seen)
    assert cursor.take(4) == b"HTC\1"
    header = cursor.sized()
    assert crc32c(data[: len(data) - len(cursor.rest)]) == cursor.array("u4")
    dtype, flags = np.dtype(TYPES[header.number()]), header.number()
    axes = [header.numbers(2) for _ in range(header.number())]
    shape, front = [size for size, _ in axes], [0] * bool(flags & SAMPLES)
    front += [header.number()] if flags & FIELDS else []
    learned = _read_sections(header, before.learned if flags & INHERITS else None)

    # With one more axis, for the parts of a value.
    parts = 2 if dtype.kind == "c" else 1
    real = np.dtype(f"f{dtype.itemsize // 2}" if parts == 2 else "u1" if dtype.kind == "b" else dtype)
    values, mask = np.zeros((*shape, parts), real), np.zeros((*shape, parts), bool)
    if flags & REFERENCE:
        reference = (
            np.array(np.broadcast_to(reference, shape), dtype, order="C").reshape(-1).view(real).reshape(values.shape)
        )
    order = front + [axis for axis in range(len(shape) + 1) if axis not in front]
    boxes = list(itertools.product(*([slice(at, at + tile) for at in range(0, size, tile)] for size, tile in axes)))
    for box in boxes:
        tile = cursor.take(header.number())
        assert crc32c(tile) == header.array("u4")
        own, masked = values[box].transpose(order), mask[box].transpose(order)
        samples = own.shape[0] if flags & SAMPLES else 1
        fields = own.shape[len(front) - 1] if flags & FIELDS else 1
        part = reference[box].transpose(order) if flags & REFERENCE else None
        own[:], masked[:] = read_tile(Cursor(tile, seen), real, own.shape, samples, fields, learned, part)
    assert not header.rest
    assert not cursor.rest
    assert flags & MASKED or not mask.any()

    seen.update([f"chunk of {dtype.name}", f"{min(len(boxes), 2)} tiles"], ["no axes"] * (not shape))
    seen.update(["big-endian"] * (flags & BIG_ENDIAN), ["field axis moved"] * (order != sorted(order)))
    seen.update(["fields without samples"] * (flags & (SAMPLES | FIELDS) == FIELDS))
    seen.update(["short tile"] * any(size % tile for size, tile in axes))
    seen.update(["fields in several tiles"] * bool(flags & FIELDS and axes[front[-1]][0] > axes[front[-1]][1]))
    seen.update(["reference in several tiles"] * bool(flags & REFERENCE and len(boxes) > 1))
    seen.update(["tile of over 2^19 values"] * bool(boxes and values[boxes[0]].size > 2**19))
    values = values.view(dtype).reshape(shape)
    if flags & BIG_ENDIAN:
        values = values.byteswap().view(dtype.newbyteorder(">"))
    return Chunk(values, mask[..., -1] if flags & MASKED else None, flags, [tile for _, tile in axes], learned)
