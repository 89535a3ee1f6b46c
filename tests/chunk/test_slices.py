"""A part of a chunk has the bits of the whole, and needs only its own tiles' bytes."""

import itertools

import numpy as np
import pytest

import htrise
from helpers import assert_same_bits
from htrise import _core

from .cases import any_layout, any_values, generators, pick

SHAPE, TILE = (20, 3, 60, 70), (2, 25, 32)


def any_indices(rng, size):
    start, stop = sorted(rng.integers(size + 1, size=2))
    listed = np.flatnonzero(rng.random(size) < rng.random() ** 3)
    return pick(rng, [range(size), range(start, stop), range(start, size, rng.integers(1, size + 1)), listed])


def tile_spans(chunk):
    """By each tile's place along the axes."""
    counts = [-(-size // tile) for size, tile in zip(chunk.shape, chunk.tile, strict=True)]
    return {
        place: chunk.spans([range(at * tile, at * tile + 1) for at, tile in zip(place, chunk.tile, strict=True)])[0]
        for place in np.ndindex(*counts)
    }


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f8", "i2", "u8", "c8"])
def test_any_selection_from_its_own_tiles_alone(dtype):
    for rng in generators(3, "slices", dtype):
        values = any_values(rng, SHAPE, dtype)
        mask = rng.random(SHAPE) < 0.1 if values.dtype.kind == "f" and rng.random() < 0.5 else None
        options = {"samples": True, "field_axis": pick(rng, [-1, 1, 3]), "tile": TILE, "mask": mask}
        data, _ = _core.pack(values, values.dtype, pick(rng, [0, 1e-2, 1e-4]), (), "balanced", 1, **options)
        chunk = _core.Chunk(data[: _core.Chunk.header_size(data[: _core.Chunk.PREFIX])])
        whole, tiles = htrise.unpack(data), tile_spans(chunk)
        ends = itertools.accumulate((size for _, size in tiles.values()), initial=_core.Chunk.header_size(data))
        assert [*(offset for offset, _ in tiles.values()), len(data)] == list(ends)
        for _ in range(10):
            selection = [any_indices(rng, size) for size in SHAPE]
            key = np.ix_(*(np.array(indices, int) for indices in selection))
            places = (np.unique(indices // tile) for indices, tile in zip(key, chunk.tile, strict=True))
            needed = [tiles[place] for place in itertools.product(*places)]
            spans = chunk.spans(selection)
            assert sum(size for _, size in spans) == sum(size for _, size in needed)
            out, masked = np.empty(whole[key].shape, dtype), np.zeros(whole[key].shape, bool)
            out = np.require(any_layout(rng, out), requirements="W") if out.size else out
            chunk.decode(selection, [(at, data[at : at + size]) for at, size in spans], out, masked, 2)
            assert_same_bits(out.astype(dtype), whole[key])
            np.testing.assert_array_equal(masked, False if mask is None else mask[key])


def test_a_bad_tile_spoils_only_the_slices_that_need_it():
    values = np.random.default_rng(0).random((1000, 1000), np.float32)
    data = htrise.pack(values, max_error=0.01)
    damaged = data[:-1] + bytes([data[-1] ^ 1])
    assert_same_bits(htrise.unpack(damaged, np.s_[:100]), htrise.unpack(data)[:100])
    with pytest.raises(htrise.FormatError, match="checksum"):
        htrise.unpack(damaged, (-1, -1))
