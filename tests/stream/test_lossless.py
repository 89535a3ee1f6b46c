"""With quantize=True, rtol=0 is coded, and still keeps every bit. Nothing takes much more than its raw size."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import htrise
from helpers import (
    CHUNKS,
    DTYPES,
    SMALL,
    STRIDES,
    assert_same_bits,
    cast,
    checked_stream,
    read,
    restrided,
    smooth,
    under,
    write,
)

ALL_TYPES = [*DTYPES, ">f2", ">f8", ">i4", "M8[s]", ">m8[ns]"]
SHAPE = (3, 21, 40)

pytestmark = pytest.mark.parametrize("codec", [CHUNKS, SMALL], ids=str)


def any_bits(shape, dtype, seed=0):
    size = np.prod(shape, dtype=int) * np.dtype(dtype).itemsize
    return (
        np.random.default_rng(seed)
        .integers(2 if dtype == "?" else 256, size=size, dtype="u1")
        .view(dtype)
        .reshape(shape)
    )


@pytest.mark.parametrize("tile", [None, (2, 9, 17)])
@pytest.mark.parametrize("dtype", ALL_TYPES)
def test_every_type_with_any_bits_among_smooth_values(codec, path, dtype, tile):
    values = smooth(7, SHAPE)
    batch = cast(values, dtype) if dtype in DTYPES or "f" in dtype else cast(values, "i2").astype(dtype)
    batch[:, :, ::5, ::7] = any_bits(batch[:, :, ::5, ::7].shape, dtype)
    write(path, [batch[:6], batch[6:]], 0, tile=tile, **codec)
    with htrise.open(path) as stream:
        for key in [..., np.s_[2:, 1, 8:10, ::-3], np.s_[[6, 0], :, -1]]:
            assert_same_bits(stream[key], batch[key])


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
def test_signed_zeros_and_the_payloads_of_nan(codec, dtype):
    info, bits = np.finfo(dtype), dtype.replace("f", "u")
    infinity = np.array([np.inf, -np.inf], dtype)
    signalling, quiet = ((infinity.view(bits) | np.array(it, bits)).view(dtype) for it in (1, 5 << info.nmant - 3))
    limits = np.array([info.max, info.min, info.smallest_subnormal, -info.smallest_subnormal], dtype)
    for values in [np.array([0.0, -0.0], dtype), np.array([-0.0], dtype), infinity, signalling, quiet, limits]:
        stream = htrise.compress(batch := np.resize(values, (4, 2000)), 0, **codec)
        assert_same_bits(stream, batch)
        assert stream.compression_ratio > 1.1


@settings(max_examples=150)
@given(
    dtype=st.sampled_from(ALL_TYPES),
    shape=arrays.array_shapes(min_dims=1, max_dims=5, max_side=9),
    strides=st.sampled_from(STRIDES),
    data=st.data(),
)
def test_a_few_distinct_values_in_any_shape(codec, dtype, shape, strides, data):
    values = data.draw(arrays.arrays(dtype, 3))
    batch = values[np.random.default_rng(0).choice(3, shape, p=[0.9, 0.05, 0.05])]
    stream = htrise.Stream(0, **codec)
    stream.append(restrided(batch, strides))
    assert_same_bits(stream, batch)


@pytest.mark.parametrize("dtype", ["f2", ">f4", "i2", "u4", "i8", "?"])
def test_a_narrower_type_later_keeps_its_own_size(codec, dtype):
    batches = [smooth(1, SHAPE), (20 * smooth(9, SHAPE) - 3).clip(0).astype(dtype)]
    stream = checked_stream(batches, 0, **codec)
    assert_same_bits(stream, np.concatenate(batches, dtype=float))
    assert stream.stored_bytes < sum(batch.nbytes for batch in batches)


def test_floats_that_hold_whole_numbers_cost_little_more_than_those(codec, path):
    counts = cast(smooth(8, (60, 70)), "u1")
    sizes = [write(path, [counts.astype(dtype)], 0, **codec).stat().st_size for dtype in ("u1", "f8")]
    assert_same_bits(read(path), counts.astype("f8"))
    assert sizes[0] < counts.size / 3
    assert sizes[1] < counts.size


@pytest.mark.parametrize("bound", [{"rtol": 0}, {"rtol": 1e-3}, {"rtol": 1e-9}, {"max_error": 1e-9}], ids=str)
@pytest.mark.parametrize("options", [{}, {"tile": (7, 7)}, {"tree": "balanced"}], ids=str)
@pytest.mark.parametrize("dtype", ["u1", "i2", "f4"])
def test_noise_takes_little_more_than_its_raw_size(codec, path, dtype, options, bound):
    batch = any_bits((6, 100, 110), dtype.replace("f", "i")).astype(dtype)
    write(path, [batch[:4], batch[4:5], batch[5:]], **{"rtol": None} | bound, **under(codec, options))
    assert path.stat().st_size <= 1.02 * batch.nbytes + 4096


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f4", "f8"])
@pytest.mark.parametrize("rtol", [0, 1e-6])
def test_whole_numbers_take_no_more_as_floats(codec, dtype, rtol):
    counts = np.int16(200 * smooth(7, SHAPE)) - 150
    stream = htrise.compress(counts.astype(dtype), rtol, **codec)
    np.testing.assert_array_equal(stream[...], counts)
    assert stream.stored_bytes < htrise.compress(counts, 0, **codec).stored_bytes + 16


@pytest.mark.parametrize("odd", [-0.0, 0.5, np.nan, np.inf, 2.0**31, 2.0**15])
def test_one_value_among_whole_numbers(codec, odd):
    batch = np.rint(200 * smooth(7, SHAPE)).astype(np.float32)
    batch[3, 1, 7, 7] = odd
    assert_same_bits(htrise.compress(batch, 0, **codec), batch)
