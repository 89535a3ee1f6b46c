"""Chunks that are cut, altered or made up, also with checksums that pass."""

import tracemalloc
from contextlib import suppress

import numpy as np
import pytest

import htrise
from helpers import using_isa
from htrise import _core

from .cases import generators, of_each_mode, pick

MODES = of_each_mode((40, 40))
FLOAT32, COMPLEX128 = 10, 13


def _crc_table():
    table = np.arange(256)
    for _ in range(8):
        table = table >> 1 ^ 0x82F63B78 * (table & 1)
    return table.tolist()


CRC_TABLE = _crc_table()


def checksum(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc = crc >> 8 ^ CRC_TABLE[crc & 255 ^ byte]
    return (crc ^ 0xFFFFFFFF).to_bytes(4, "little")


def numbers(*values):
    return b"".join(bytes([it]) if it < 128 else bytes([it & 127 | 128]) + numbers(it >> 7) for it in values)


def entry(tile):
    return numbers(len(tile)) + checksum(tile)


def header(fields):
    start = b"HTC\1" + numbers(len(fields)) + fields
    return start + checksum(start)


def made_up(shape, tile_shape, tile, count, dtype=FLOAT32):
    sizes = (size for pair in zip(shape, tile_shape, strict=True) for size in pair)
    return header(numbers(dtype, 0, len(shape), *sizes, 0) + entry(tile) * count) + tile * count


def taken_apart(chunk):
    """A chunk of one tile: its header's fields before the table, and the tile."""
    size = _core.Chunk.header_size(chunk)
    start = 5 if chunk[4] < 128 else 6
    fields, tile = chunk[start : size - 4 - len(entry(chunk[size:]))], chunk[size:]
    assert header(fields + entry(tile)) + tile == chunk
    return fields, tile


def mutated(rng, data):
    # A tile's counts, sizes and flags are near its start.
    at = int(len(data) * rng.random() ** pick(rng, [1, 4]))
    new = pick(rng, [bytes([data[at] ^ 1 << rng.integers(8)]), rng.bytes(1), b"", b"\0", b"\xff" * 4, rng.bytes(9)])
    return data[:at] + new + data[at + pick(rng, [1, max(len(new), 1)]) :] or b"\0"


def outcome(chunk):
    with suppress(htrise.FormatError):
        return htrise.unpack(chunk).tobytes()


@pytest.fixture(params=[*MODES, "missing"])
def chunk(request):
    values, options = MODES.get(request.param, MODES["transform"])
    return htrise.pack(np.where(values > 0.3, np.nan, values) if request.param == "missing" else values, **options)


def test_a_flipped_bit_in_a_tile(chunk):
    for at in range(_core.Chunk.header_size(chunk), len(chunk), 7):
        with pytest.raises(htrise.FormatError, match="checksum"):
            htrise.unpack(chunk[:at] + bytes([chunk[at] ^ 1 << at % 8]) + chunk[at + 1 :])


def test_a_tile_that_is_cut_or_too_long_with_its_checksums_mended(chunk):
    fields, tile = taken_apart(chunk)
    cuts = {*range(1, min(len(tile), 60)), *range(1, len(tile), 1 + len(tile) // 40), len(tile) - 1}
    for changed in [tile + b"\0", *(tile[:cut] for cut in cuts)]:
        with pytest.raises(htrise.FormatError):
            htrise.unpack(header(fields + entry(changed)) + changed)


def test_mutations_with_mended_checksums_are_refused_or_decode_alike_everywhere(chunk):
    fields, tile = taken_apart(chunk)
    for rng in generators(150, "mutations"):
        new_fields, new_tile = (mutated(rng, fields), tile) if rng.random() < 0.2 else (fields, mutated(rng, tile))
        changed = header(new_fields + entry(new_tile)) + new_tile
        expected = outcome(changed)
        with using_isa(pick(rng, _core.available_isas())):
            assert outcome(changed) == expected


CONSTANT = b"\1" + np.float32(2.5).tobytes()


def test_a_sound_chunk_can_be_made_up():
    np.testing.assert_array_equal(htrise.unpack(made_up((4, 6), (2, 3), CONSTANT, 4)), np.full((4, 6), 2.5))


@pytest.mark.parametrize(
    "arguments",
    [
        pytest.param(((1 << 40,), (1 << 19,), CONSTANT, 1), id="too few tiles"),
        pytest.param(((1 << 30,), (1 << 30,), CONSTANT, 1), id="a huge tile"),
        pytest.param(((1 << 15,) * 2, (1 << 15,) * 2, CONSTANT, 1), id="a huge tile of short axes"),
        pytest.param(((1 << 32,) * 2, (1, 1), CONSTANT, 0), id="a size that wraps to 0"),
        pytest.param(((1 << 63,), (1,), CONSTANT, 1), id="a negative size"),
        pytest.param(((4,), (0,), CONSTANT, 1), id="an empty tile"),
        pytest.param(((1,) * 40, (1,) * 40, CONSTANT, 1), id="too many axes"),
        pytest.param(((1,), (1,), CONSTANT, 1, 14), id="an unknown type"),
        pytest.param(((1 << 33,), (1 << 19,), b"\7", 1 << 14), id="32 GB of tiles of an unknown mode"),
        pytest.param(((1 << 33,), (1 << 19,), b"\0", 1 << 14), id="32 GB of empty raw tiles"),
        pytest.param(((1 << 30,), (1 << 18,), b"\5" * 20, 1 << 12, COMPLEX128), id="16 GB of bad transforms"),
    ],
)
def test_a_made_up_chunk_is_refused_before_its_array_is_allocated(arguments):
    data = made_up(*arguments)
    tracemalloc.start()
    try:
        with pytest.raises(htrise.FormatError):
            htrise.unpack(data)
        assert tracemalloc.get_traced_memory()[1] < 16e6
    finally:
        tracemalloc.stop()
