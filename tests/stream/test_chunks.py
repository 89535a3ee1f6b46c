"""Streams of chunks: which batches become one, what a read fetches and decodes, and what a writer may mix."""

import os
import pickle
import tracemalloc
from functools import cache

import numpy as np
import pytest

import htrise
from helpers import assert_holds, assert_same_bits, assert_within, checked_stream, drifting, noise, read, smooth, write
from htrise import _core
from htrise._api import history, inspection
from htrise._codecs.chunk.reading import StoredChunk
from htrise._storage.file_log import FileLog, write_file
from htrise._storage.records import Kind

SMALL_FRAMES = drifting(12, (20, 24))


@cache
def frames():
    """Enough for several tiles along each axis."""
    return drifting(48, (256, 256)) + np.float32(0.01 * noise(48, (256, 256)))


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """A file of one batch, its values, and its tiles' shape."""
    path = write(tmp_path_factory.mktemp("large") / "run.htr", [frames()], None, max_error=1e-3)
    with htrise.open(path) as stream:
        return path, stream[...], tile_of(stream)


@pytest.fixture
def fetched(monkeypatch):
    """The size of each read of a file."""
    sizes, pread = [], os.pread
    monkeypatch.setattr(os, "pread", lambda *given: sizes.append(len(data := pread(*given))) or data)
    return sizes


@pytest.fixture
def decoded(monkeypatch):
    """The number of tiles in each call of the decoder."""
    counts, decode = [], StoredChunk.decode

    def counting(chunk, selection, *rest):
        places = [np.asarray(indices) // side for indices, side in zip(selection, chunk.tile, strict=True)]
        counts.append(np.prod([len(np.unique(it)) for it in places]))
        decode(chunk, selection, *rest)

    monkeypatch.setattr(StoredChunk, "decode", counting)
    return counts


def kinds(stream):
    return [record.context.kind for record in stream._state.all_records()]


def tile_of(stream):
    return StoredChunk(stream._reader().stored(stream._state.find(0))).tile


def tiles_in(shape, tile):
    return np.prod(-(-np.array(shape) // tile))


# Writing


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({}, Kind.CHUNK),
        ({"effort": "fast"}, Kind.CHUNK),
        ({"rtol": 0}, Kind.CHUNK),
        ({"tile": (8, 8), "field_axis": 0, "normalize": "zscore", "bound": "batch", "max_error": 1}, Kind.CHUNK),
        ({"effort": "small"}, Kind.CHUNK),
        ({"effort": "small", "rtol": 0}, Kind.CHUNK),
        ({"tree": "flat"}, Kind.QUANTISED_LATENTS),
        ({"reshape": (4, 5, 24), "effort": "fast"}, Kind.QUANTISED_LATENTS),
        ({"budget": "uniform"}, Kind.QUANTISED_LATENTS),
        ({"quantize": False, "rtol": 0.3, "effort": "fast"}, Kind.LATENTS),
    ],
    ids=str,
)
def test_the_options_choose_the_codec(options, kind):
    assert kinds(htrise.compress(SMALL_FRAMES, **{"rtol": 0.01} | options)) == [kind]


@pytest.mark.parametrize("rtol", [0, 0.01])
def test_a_batch_is_one_call_and_one_record_even_with_missing_values(path, monkeypatch, rtol):
    batch, calls, pack = np.ma.masked_greater(np.where(SMALL_FRAMES < -0.3, np.nan, SMALL_FRAMES), 0.3), [], _core.pack
    monkeypatch.setattr(_core, "pack", lambda *given, **more: calls.append(given[0]) or pack(*given, **more))
    write(path, [batch, batch.data], rtol)
    assert [np.shares_memory(values, batch) for values in calls] == [True, True]
    assert [[it.kind for it in commit] for _, commit in FileLog(path, "r").scan()][1:-1] == [
        [Kind.SETTINGS, Kind.CHUNK],
        [Kind.CHUNK],
    ]


@pytest.mark.parametrize("rtol", [0, 0.01])
def test_a_batch_under_a_chunks_header_is_plain_values(rtol):
    stream = checked_stream([np.float32([1.5, -2])], rtol)
    assert kinds(stream) == [Kind.VALUES]


@pytest.mark.parametrize("dtype", ["M8[s]", ">m8[ns]"])
def test_dates_are_chunks(path, dtype):
    times = (3600 * np.arange(5000)).astype(dtype)
    times[7] = "NaT"
    with htrise.open(write(path, [times], 0)) as stream:
        assert (kinds(stream), stream.compression_ratio > 10) == ([Kind.CHUNK], True)
        assert_same_bits(stream, times)
        assert_same_bits(list(stream[5:9]), times[5:9].astype(times.dtype.newbyteorder("=")))


def test_an_append_copies_neither_batch_nor_chunk(path):
    """A chunk is written into room for the raw values, and then cut to its size."""
    batch = frames()
    with htrise.open(path, "w", 0) as stream:
        tracemalloc.start()
        try:
            stream.append(batch)
            assert tracemalloc.get_traced_memory()[1] < 1.1 * batch.nbytes < 2 * stream.stored_bytes
        finally:
            tracemalloc.stop()


@pytest.mark.parametrize("bounds", [{"rtol": 0.01}, {"max_error": 1e-3}], ids=str)
def test_a_larger_batch_makes_no_larger_file(bounds):
    x, (speeds, heights) = np.linspace(0, 1, 600), np.random.default_rng(0).uniform(1, 3, (2, 200, 1, 1))
    runs = np.float32(heights * np.sin(6 * (speeds * x - np.arange(8)[:, None] / 8)) + np.cos(x * x * 900))
    for data, size in [(runs, 20), (drifting(64, (64, 64)), 8)]:
        one, many = (htrise.compress(data, batch_size=count, **bounds).stored_bytes for count in (len(data), size))
        assert one <= many


def test_efforts_alternate_in_one_stream(path):
    efforts, before = ["fast", "small", "small", "balanced", "small", "fast"], np.empty((0, 20, 24), np.float32)
    for effort, batch in zip(efforts, np.split(SMALL_FRAMES, 6), strict=True):
        with htrise.open(path, "a", 0.01, effort=effort) as stream:
            assert stream.append(batch).ranks == stream.ranks
            written = stream.layout, stream.ranks
        with htrise.open(path) as stream:
            assert (stream.options["effort"], stream.layout, stream.ranks) == (effort, *written)
            assert stream.layout.batch_leaf == "per tile"
            assert_same_bits(stream[:-2], before)
            before = stream[...]
    with htrise.open(write(path, [SMALL_FRAMES[:1]], None, "a")) as stream:
        assert kinds(stream) == [Kind.CHUNK] * (len(efforts) + 1)
        assert_holds(stream, [SMALL_FRAMES, SMALL_FRAMES[:1]], 0.01)
        chunked = [span[:2] for span in history.epochs(stream) if span.layout.batch_leaf == "per tile"]
        assert chunked == [(0, 13)]


def test_require_and_recompress_take_an_effort(path):
    with htrise.File(path, "w") as file:
        file.create("u", 1e-4, effort="small").append(SMALL_FRAMES)
        file.require("u", effort="fast").append(SMALL_FRAMES)
        assert kinds(file["u"]) == [Kind.CHUNK, Kind.CHUNK]
        for given in [{}, {"effort": "small"}]:
            smaller = file["u"].recompress(0.05, **given)
            assert (smaller.options["effort"], set(kinds(smaller))) == (given.get("effort", "fast"), {Kind.CHUNK})
            assert_holds(smaller, [SMALL_FRAMES] * 2, 0.05)


@pytest.mark.parametrize(("tile", "modes"), [(None, (20, 24)), ((8, 30), (8, 24))])
def test_the_layout_is_a_flat_tree_at_full_rank(path, tile, modes):
    with htrise.open(path, "w", 0.01, tile=tile) as stream:
        report = stream.append(SMALL_FRAMES)
    with htrise.open(path) as reopened:
        for one in (stream, reopened):
            assert one.layout == htrise.Layout(modes, (0, 1), tile and modes, ("per tile",) * 2, "per tile")
            assert (report.grew, report.ranks, one.ranks) == (False, *[{(0,): modes[0], (1,): modes[1]}] * 2)
            assert [core.tolist() for core in one.cores.values()] == [np.eye(size).tolist() for size in modes]


def test_the_core_of_a_long_axis_is_not_built():
    core = htrise.compress(np.ones((1, 1 << 20)), 0.1).cores[0,]
    assert (core.shape, core[5, 4:7].tolist(), core.flags.writeable) == ((1 << 20,) * 2, [0, 1, 0], False)


# Batches that the stream's type cannot hold


@pytest.mark.parametrize("rtol", [1e-3, 1e-7, 4e-8])
@pytest.mark.parametrize(
    "options", [{}, {"bound": "batch"}, {"field_axis": 0}, {"bound": "batch", "normalize": "maxabs"}], ids=str
)
def test_rounding_to_the_streams_type_counts_towards_rtol(options, rtol):
    stream, batch = checked_stream([SMALL_FRAMES[:1]], rtol, **options), smooth(9, (20, 24))
    report = stream.append(batch)
    assert assert_within(batch, stream[1:], rtol, **options) <= report.error * (1 + 1e-3)
    assert report.error <= rtol


@pytest.mark.parametrize("limits", [(1e-2, 4e-6), (3.9e-6, 3.9e-6)])
def test_and_towards_max_error_beside_missing_values(limits):
    batch = np.ma.array(100 + smooth(9, (2, 50)), mask=noise(9, (2, 50)) > 1)  # float32's spacing is 7.6e-6
    batch.data[batch.mask], batch[0, 0, :3] = 1e300, (np.nan, np.inf, -np.inf)
    stream = htrise.compress(np.ones((1, 2, 50), np.float32), max_error=limits, field_axis=0)
    stream.append(batch)
    assert_same_bits(stream[1:].mask, batch.mask)
    for field, limit in enumerate(limits):
        found, given = stream[1:, field].filled(0).astype(float), batch[:, field].filled(0)
        np.testing.assert_allclose(found, given, rtol=0, atol=limit)


def test_a_rounding_too_small_to_square_is_still_refused():
    with pytest.raises(ValueError, match="float32, which cannot hold them within rtol"):
        htrise.compress(np.float32([[1, 1]]), 1e-300).append([[1, 1e-200]])


# Reading


@pytest.mark.parametrize("key", [30, np.s_[:, 200, 100], np.s_[17:20, 5:9, [0, 3]], np.s_[47, -1, -1]], ids=str)
def test_a_read_fetches_and_decodes_only_its_tiles(large, fetched, decoded, key):
    path, values, tile = large
    places = [grid // side for grid, side in zip(np.indices(values.shape, sparse=True), tile, strict=True)]
    count = len(np.unique(np.ravel_multi_index(places, values.shape)[key]))
    share = count / tiles_in(values.shape, tile)
    assert tile[0] <= 16
    assert share <= 1 / 2
    with htrise.open(path) as stream:
        assert_same_bits(stream[key], values[key])
    assert decoded == [count]
    assert sum(fetched) < 1.3 * share * path.stat().st_size + 6000


def test_a_given_tile_makes_a_region_cheaper(path, fetched):
    with htrise.open(write(path, [frames()], 0.01, tile=(32, 64))) as stream:
        assert tile_of(stream)[1:] == [32, 64]
        fetched.clear()
        stream[20, 32:64, 64:128]
        assert sum(fetched) < path.stat().st_size / 32


@pytest.mark.parametrize(
    "loop",
    [
        lambda stream: list(stream),
        lambda stream: [stream[at] for at in range(48)],
        lambda stream: [stream[at] for at in reversed(range(48))][::-1],
        lambda stream: np.concatenate([stream[at : at + 5] for at in range(0, 48, 5)]),
    ],
    ids=["iterating", "indexing", "backwards", "slices"],
)
def test_a_loop_decodes_each_tile_once_after_the_first_read(large, decoded, loop):
    path, values, tile = large
    with htrise.open(path) as stream:
        assert_same_bits(loop(stream), values)
    assert sum(decoded[1:]) <= tiles_in(values.shape, tile)


def test_a_loop_holds_a_bounded_number_of_samples(large, monkeypatch):
    path, values, _ = large
    monkeypatch.setattr("htrise._codecs.chunk.reading._DECODED_AHEAD", 3 * values[0].nbytes)
    with htrise.open(path) as stream:
        tracemalloc.start()
        try:
            for at in range(48):
                assert np.array_equal(stream[at], values[at])
            assert tracemalloc.get_traced_memory()[1] < 5 * values[0].nbytes + path.stat().st_size / 2
        finally:
            tracemalloc.stop()


def test_what_is_read_ahead_serves_only_the_same_record_and_indices():
    data = np.ma.masked_greater(drifting(80, (30, 40)), 0.3)
    stream = htrise.compress(data, 0.01, batch_size=40)
    whole, rng, at = stream[...], np.random.default_rng(0), 0
    for _ in range(400):
        at = (at + rng.integers(-2, 5)) % 80
        within = [..., ..., ..., 3, 4, [1, 7]][rng.integers(6)]
        key = slice(at, at + rng.integers(1, 9), rng.integers(1, 4)), within
        found = stream[key]
        assert_same_bits(found, whole[key])
        assert_same_bits(found.mask, whole.mask[key])
        found[...] = 5
    stream[1], stream[2]
    stream.rewind(2)
    stream.append(-data[2:9])
    assert_same_bits(stream[2], pickle.loads(pickle.dumps(stream))[2])


@pytest.mark.parametrize("key", [..., np.s_[1::3, 5:, [0, 9, 130, 255]]], ids=["all", "some"])
def test_a_large_record_is_fetched_in_parts(path, monkeypatch, fetched, key):
    data = np.ma.masked_greater(frames(), 0.5)
    expected = read(write(path, [data], 0))[key]
    monkeypatch.setattr("htrise._codecs.chunk.stored._FETCHED_AT_ONCE", 1)
    with htrise.open(path) as stream:
        fetched.clear()
        found = stream[key]
        assert sum(fetched) < path.stat().st_size + 6000
        assert max(fetched) < 1.5 * path.stat().st_size / tiles_in(data.shape, tile_of(stream))
        assert inspection.readable(stream) == [range(48)]
    assert_same_bits(found, expected)
    assert_same_bits(found.mask, data.mask[key])


def test_a_bad_tile_loses_only_its_samples(large, path):
    content, values, tile = bytearray(large[0].read_bytes()), *large[1:]
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with htrise.open(path) as stream:
        first, second = inspection.readable(stream)
        assert (first.start, second.start - first.stop, second.stop) == (0, tile[0], 48)
        assert_same_bits(stream[[*first, *second]], values[[*first, *second]])
        with pytest.raises(htrise.FormatError, match="damaged at byte"):
            stream[first.stop]


@pytest.mark.parametrize(
    "payload",
    [
        lambda: htrise.pack(SMALL_FRAMES[:-1], 0.1),
        lambda: htrise.pack(SMALL_FRAMES.reshape(12, 24, 20), 0.1),
        lambda: htrise.pack(SMALL_FRAMES.astype(float), 0.1),
        lambda: htrise.pack(SMALL_FRAMES.view(np.int32), 0.1),
        lambda: htrise.pack(SMALL_FRAMES, 0.1) + b"\0",
        lambda: htrise.pack(SMALL_FRAMES, 0.1)[:-1],
        lambda: htrise.pack(SMALL_FRAMES, 0.1)[:12],
        lambda: b"",
    ],
    ids=["samples", "shape", "size of type", "kind of type", "longer", "shorter", "no header", "empty"],
)
@pytest.mark.filterwarnings("ignore::htrise.UnfinishedFileWarning")
def test_a_chunk_that_is_not_its_records(path, payload):
    commits = htrise.compress(SMALL_FRAMES, 0.1)._archive.copy_of(0)
    write_file(
        path, [[it._replace(payload=payload()) if it.kind == Kind.CHUNK else it for it in own] for own in commits]
    )
    with htrise.open(path) as stream:
        assert inspection.readable(stream) == []
        with pytest.raises(htrise.FormatError, match="record that cannot be read"):
            stream[0]
