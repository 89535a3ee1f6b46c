"""Levels come back as they were, and made-up records of quantised bases are refused before they cost much."""

import tracemalloc

import numpy as np
import pytest

import htrise
from helpers import assert_same_bits, noise, smooth, write
from htrise import _core
from htrise._codecs.bases.levels import StoredLevels, pack_levels
from htrise._codecs.binary import Cursor, sized, varints
from htrise._storage.file_log import FileLog
from htrise._storage.records import START, Kind, frame, preamble
from second_reader import cursor, quantised


@pytest.mark.parametrize("scale", [0, 0.3, 40, 2.0**27, 2.0**49])
@pytest.mark.parametrize("shape", [(1,), (0, 3), (3, 0), (5, 7), (2, 1100), (3, 2, 2, 3, 2, 2, 5)], ids=str)
def test_levels_come_back_for_both_readers(shape, scale):
    levels = np.rint(scale * noise(1, shape)[0]) + 0.0
    packed = pack_levels(levels)
    assert_same_bits(StoredLevels.unpack(Cursor(packed), shape).whole(), levels)
    assert_same_bits(quantised.read_levels(cursor.Cursor(packed, set()), shape), levels)


@pytest.mark.parametrize("shape", [(700, 100), (3, 1 << 20)], ids=str)
def test_rows_come_from_their_own_blocks(shape):
    levels = np.rint(9 * noise(1, shape)[0]).cumsum(axis=1) + 0.0
    stored, rows = StoredLevels.unpack(Cursor(pack_levels(levels)), shape), np.array([shape[0] - 1, 0, 0])
    stored.blocks[1] = b"damaged"
    assert_same_bits(stored.rows(rows), levels[rows])


@pytest.mark.parametrize("values", [[], [2.0**52], [np.nan], np.broadcast_to(0.0, (1 << 22) + 1)])
def test_what_levels_cannot_be(values):
    with pytest.raises(ValueError, match="whole number"):
        _core.pack_integers(np.asarray(values))


@pytest.mark.parametrize("size", [30, 5000])
def test_altered_levels_decode_or_are_refused(size):
    rng, out, refused = np.random.default_rng(0), np.empty(size), 0
    packed = _core.pack_integers(np.rint(2.0**30 * smooth(1, (size,))[0]))
    for _ in range(300):
        changed = bytearray(packed[: rng.choice([len(packed), rng.integers(1, len(packed))])])
        changed[rng.integers(min(len(changed), 40))] = rng.integers(256)
        try:
            _core.unpack_integers(bytes(changed), out)
        except _core.ChunkError:
            refused += 1
    assert refused > 100


def with_payloads(path, payloads):
    """Rewrites the file with other payloads for these kinds, under good checksums."""
    log, content, at = FileLog(path, "r"), bytearray(preamble()), START
    for entry in [entry for _, commit in log.scan() for entry in commit]:
        payload = log.read(entry.offset, entry.checksum)
        change = payloads.get(entry.kind, payload)
        record = entry.with_payload(change(payload) if callable(change) else change)
        header, placed = frame(record, at, entry.commits)
        content += header + record.payload
        at = at.after(placed)
    log.close()
    path.write_bytes(content)


def growth(rises, *levels, order=()):
    nodes = varints(1, *order) if order else varints(0)
    return varints(1, *rises) + nodes + sized(b"".join(pack_levels(np.array(it, float)) for it in levels))


def with_shape(*shape):
    sizes = ",".join(map(str, shape)).encode()
    return {
        Kind.SETTINGS: lambda payload: payload.replace(b"[40,50]", b"[%s]" % sizes),
        Kind.QUANTISED_EPOCH: b"[[%s],[0,1],[0]]" % sizes,
    }


ONES = np.ones((1, 40)), np.ones((1, 50))
ONE_LATENT = pack_levels(np.ones((1, 1, 1)))
SOUND = {Kind.QUANTISED_GROWTH: growth((1, 1), *ONES), Kind.QUANTISED_LATENTS: varints(0, 1, 0) + ONE_LATENT}
OTHER_CHUNK = htrise.pack(np.zeros((1, 50, 40)), 0.1)
MADE_UP = {
    "another shape": {Kind.QUANTISED_EPOCH: b"[[40,51],[0,1],[0]]"},
    "too many fields": {Kind.QUANTISED_EPOCH: b"[[40,50],[0,1],[0,0]]"},
    "no rise": {Kind.QUANTISED_GROWTH: growth((0, 0))},
    "a rank above its rows": {Kind.QUANTISED_GROWTH: growth((41, 1))},
    "a node twice": {Kind.QUANTISED_GROWTH: growth((1, 1), *ONES, order=(1, 1))},
    "too many growths": {Kind.QUANTISED_GROWTH: varints(5000)},
    "too many elements": with_shape(1 << 20, 50) | {Kind.QUANTISED_GROWTH: growth((17, 1))},
    "too much work": with_shape(4000, 50) | {Kind.QUANTISED_GROWTH: growth((2000, 1))},
    "too long a vector": with_shape(1 << 23, 50) | {Kind.QUANTISED_GROWTH: growth((1, 1))},
    "vectors that are not there": with_shape(1 << 20, 50) | {Kind.QUANTISED_GROWTH: growth((15, 1))},
    "a vector of zeros": {Kind.QUANTISED_GROWTH: growth((1, 1), 0 * ONES[0], ONES[1])},
    "one vector many times": with_shape(1000, 50)
    | {
        Kind.QUANTISED_GROWTH: growth((500, 1), np.ones((500, 1000)), ONES[1]),
        Kind.QUANTISED_LATENTS: varints(0, 1, 0) + pack_levels(np.ones((1, 500, 1))),
    },
    "empty latents": {Kind.QUANTISED_GROWTH: growth((1, 0), ONES[0]), Kind.QUANTISED_LATENTS: varints(0, 1, 0)},
    "an unknown flag": {Kind.QUANTISED_LATENTS: varints(128, 1, 0) + ONE_LATENT},
    "a later growth": {Kind.QUANTISED_LATENTS: varints(0, 2, 0) + ONE_LATENT},
    "a huge step": {Kind.QUANTISED_LATENTS: varints(0, 1, 2 * 32640) + ONE_LATENT},
    "a negative field code": {Kind.QUANTISED_LATENTS: varints(2, 1, 0) + pack_levels(-np.ones((1, 1))) + ONE_LATENT},
    "a reversed range": {Kind.QUANTISED_LATENTS: varints(8, 1, 0) + np.array([1, 0], "<f8").tobytes() + ONE_LATENT},
    "a range of NaN": {Kind.QUANTISED_LATENTS: varints(8, 1, 0) + np.full(2, np.nan, "<f8").tobytes() + ONE_LATENT},
    "no chunk": {Kind.QUANTISED_LATENTS: varints(32, 1, 0) + ONE_LATENT},
    "another chunk": {Kind.QUANTISED_LATENTS: varints(32, 1, 0) + ONE_LATENT + OTHER_CHUNK},
    "bytes left over": {Kind.QUANTISED_LATENTS: varints(0, 1, 0) + ONE_LATENT + b"\0"},
}


def test_the_records_that_the_made_up_ones_start_from_are_sound(path):
    with_payloads(write(path, [smooth(1, (40, 50))], 0.01, tree="flat"), SOUND)
    with htrise.open(path) as stream:
        np.testing.assert_allclose(stream[0], 2000**-0.5, 1e-6)


@pytest.mark.parametrize("name", MADE_UP)
def test_made_up_records_are_refused(path, name):
    with_payloads(write(path, [smooth(1, (40, 50))], 0.01, tree="flat"), SOUND | MADE_UP[name])
    tracemalloc.start()
    try:
        with pytest.raises(htrise.FormatError), htrise.open(path) as stream:
            stream[0, 0]
        assert tracemalloc.get_traced_memory()[1] < 1 << 24
    finally:
        tracemalloc.stop()
