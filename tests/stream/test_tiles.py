"""Samples that are cut into tiles."""

import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import htrise
import reference
from helpers import STRIDES, assert_same_bits, assert_within, checked_stream, noise, read, restrided, smooth, write
from htrise._model.tiling import Tiling

SHAPE = (3, 13, 10)
BATCHES = [smooth(count, SHAPE, seed) * [[[1]], [[1e-3]], [[50]]] for seed, count in enumerate([4, 1, 3])]
OPTIONS = [{}, {"bound": "batch"}, {"field_axis": 0}, {"normalize": "zscore", "field_axis": 0}, {"normalize": "maxabs"}]


@pytest.fixture(params=["at once", "in parts"])
def parts(request, monkeypatch):
    """Has small samples treated as large ones are."""
    if request.param == "in parts":
        for name in [
            "tiled_fit._SWEPT_AT_ONCE",
            "tiled_fit._PROJECTED_AT_ONCE",
            "decoding.DECODED_AT_ONCE",
            "checker.DECODED_AT_ONCE",
        ]:
            monkeypatch.setattr(f"htrise._codecs.paper.{name}", 200)


@pytest.mark.parametrize("rtol", [0.05, 1e-9, 1e-16, 0])
@pytest.mark.parametrize("tile", [(3, 4, 5), (2, 6, 9), (1, 99, 3), SHAPE], ids=str)
@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.thinned
def test_the_bound_is_the_whole_samples(codec, parts, options, tile, rtol):
    stream = checked_stream([*BATCHES, 0 * BATCHES[1]], rtol, tile=tile, **codec, **options)
    assert not stream[-1].any()
    assert not rtol or stream.layout.tile == tuple(map(min, tile, SHAPE))
    for key in [np.s_[2:, 2, 3:12:4], np.s_[[5, 0], :, -1, [9, 1]], np.s_[..., 4:6]]:
        assert_same_bits(stream[key], stream[...][key])


@settings(max_examples=60)
@given(shape=arrays.array_shapes(min_dims=0, max_dims=4, max_side=9), data=st.data())
def test_any_shape_tile_and_index(codec, shape, data):
    tile = [data.draw(st.integers(1, size + 1)) for size in shape]
    stream = checked_stream([smooth(2, shape), noise(1, shape)], 0.1, tile=tile, **codec)
    key = data.draw(arrays.basic_indices(stream.shape))
    assert_same_bits(stream[key], stream[...][key])


@pytest.mark.parametrize("strides", STRIDES)
def test_any_strides(codec, strides):
    checked_stream([restrided(BATCHES[0], strides)], 0.01, tile=(2, 5, 4), **codec)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_extreme_scales(codec, options, scale):
    checked_stream([scale * BATCHES[0]], 0.01, tile=(2, 5, 4), **codec, **options)


def test_a_type_that_cannot_hold_the_values(codec, parts):
    stream = checked_stream([BATCHES[0].astype(np.float32)], 1e-8, tile=(2, 5, 4), **codec)
    with pytest.raises(ValueError, match="float32, which cannot hold them"):
        stream.append(BATCHES[1])


def test_reopening(codec, path):
    write(path, BATCHES[:1], 1e-3, tile=(9, 4, 4), reshape=(3, 16), **codec)
    with pytest.raises(ValueError, match="was written with tile="):
        htrise.open(path, "a", tile=(3, 4, 5))
    expected = checked_stream(BATCHES, 1e-3, tile=(3, 4, 4), reshape=(3, 16), **codec)
    assert_same_bits(read(write(path, BATCHES[1:], None, "a", tile=(9, 4, 4))), expected)


def test_a_blank_tile_lends_its_share_of_the_bound():
    batch = smooth(2, (32, 32))
    batch[:, 16:] = 1e-4 * noise(2, (16, 32))
    stream = checked_stream([batch], 0.01, tile=(8, 8), quantize=False)
    assert stream.element_ratio > 5


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_latents_lead_with_the_tiles(parts, path, options):
    stream, stored = checked_stream(BATCHES, 1e-3, tile=(2, 6, 5), quantize=False, **options), np.concatenate(BATCHES)
    stream.basis().save(path)
    basis, scales = htrise.load_basis(path), stream.stored_scales() if "normalize" in options else None
    assert basis.latent_shape[0] == 2 * 3 * 2
    assert stream.latents().shape == basis.encode(stored).shape == (8, *basis.latent_shape)
    assert basis.decode(basis.encode(stored[:0]), scales=None if scales is None else scales[:0]).shape == (0, *SHAPE)
    for latents in [stream.latents(), pickle.loads(pickle.dumps(basis)).encode(stored)]:
        assert_within(stored, decoded := basis.decode(latents, scales=scales), 2e-3, **options)
    if "bound" not in options:
        expected = reference.relative_errors(stored, decoded, **options).max(axis=1)
        np.testing.assert_allclose(stream.error(stored), expected, rtol=0.01)
    assert stream.element_ratio == stored.size / (latents.size + sum(core.size for core in stream.cores.values()))
    np.testing.assert_allclose(stream.mean(axis=0), stream[...].mean(axis=0))
    with pytest.raises(ValueError, match="do not fit"):
        basis.decode(latents[:, :5], scales=scales)


def test_a_region_decodes_only_its_tiles(monkeypatch):
    stream, joined, join = checked_stream([smooth(3, (50, 50))], 0.01, tile=(8, 8), quantize=False), [], Tiling.join
    monkeypatch.setattr(
        Tiling, "join", lambda self, tiles, block: joined.append(len(tiles)) or join(self, tiles, block)
    )
    stream[1, 7:9, [0, 49]]
    assert joined == [4]


@pytest.mark.parametrize("options", [{"rtol": 1e-3, "normalize": "zscore"}, {"max_error": 1e-3}], ids=str)
def test_a_large_sample_is_never_copied(monkeypatch, options):
    monkeypatch.setattr("htrise._codecs.paper.tiled_fit._SWEPT_AT_ONCE", 1 << 20)
    sample = np.broadcast_to(smooth(1, (1, 300, 290)).astype(np.float32), (1, 400, 300, 290))
    stream = htrise.Stream(tile=(32, 32, 32), quantize=False, **options)
    tracemalloc.start()
    try:
        stream.append(sample)
        part = stream[0, ::30, ::30, ::30]
        assert tracemalloc.get_traced_memory()[1] < sample.nbytes / 3
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(part, sample[0, ::30, ::30, ::30], atol=5e-3)
