"""`pack` and `unpack`: their arguments, results and errors."""

import array
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis.extra import numpy as arrays

import htrise
from helpers import DTYPES, STRIDES, assert_same_bits, cast, noise, restrided, smooth
from htrise._codecs.options import EFFORTS

FIELD = smooth(5, (12, 14))
CHUNK = htrise.pack(FIELD, 1e-3)


def typed(dtype):
    return (FIELD + 1j * FIELD[::-1]).astype(dtype) if dtype[0] == "c" else cast(FIELD - 0.5, dtype)


@pytest.mark.parametrize("effort", EFFORTS)
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", [*DTYPES, "c8", "c16"])
def test_every_type_comes_back_within_each_bound(dtype, order, effort):
    values = typed(dtype).astype(np.dtype(dtype).newbyteorder(order))
    wide = values.astype(np.clongdouble)
    limit = 0.01 * float(abs(wide).max())
    for lossless in [{"rtol": 0}, {"max_error": 0}, {"rtol": 0, "max_error": 1}]:
        assert_same_bits(htrise.unpack(htrise.pack(values, effort=effort, **lossless)), values)
    for rtol, max_error in [(0.01, None), (None, limit), (0.1, limit / 10)]:
        found = htrise.unpack(htrise.pack(values, rtol, max_error=max_error, effort=effort))
        assert (found.shape, found.dtype) == (values.shape, values.dtype)
        errors = abs(found.astype(np.clongdouble) - wide)
        assert max_error is None or errors.max() <= max_error
        assert rtol is None or (errors**2).sum() <= rtol**2 * (abs(wide) ** 2).sum()


def test_a_looser_bound_takes_fewer_bytes():
    sizes = [len(htrise.pack(FIELD, rtol)) for rtol in (0.1, 1e-4, 0)]
    assert sizes == sorted(set(sizes))


@pytest.mark.parametrize("strides", STRIDES)
def test_any_strides_in_and_out(strides):
    expected = htrise.unpack(CHUNK)
    assert htrise.pack(restrided(FIELD, strides), 1e-3) == CHUNK
    out = restrided(np.zeros(FIELD.shape), strides)
    assert htrise.unpack(CHUNK, out=out) is out
    assert_same_bits(out, expected)


@pytest.mark.parametrize("values", [2.5, True, -7, 1 - 2j, np.float32(3), [[1, 2], [3, 4]], [], [FIELD[0], FIELD[1]]])
def test_numbers_and_lists(values):
    found = htrise.unpack(htrise.pack(values, 0))
    assert type(found) is np.ndarray
    assert_same_bits(found, np.asarray(values))


@pytest.mark.parametrize("shape", [(), (0,), (3, 0, 2), (1,) * 30, (2,) * 10 + (1,) * 20], ids=str)
def test_any_shape(shape):
    values = np.arange(np.prod(shape), dtype=np.float32).reshape(shape)
    found = htrise.unpack(htrise.pack(values, max_error=0.25))
    assert (found.shape, found.dtype) == (shape, np.float32)
    assert (abs(found - values) <= 0.25).all()


def test_nan_and_infinities_keep_their_places():
    values = FIELD.copy()
    values[0, 2:5], values[1, 1, 1], values[4, 0] = np.nan, np.inf, -np.inf
    np.testing.assert_allclose(htrise.unpack(htrise.pack(values, max_error=1e-3)), values, rtol=0, atol=1e-3)


@settings(max_examples=300)
@given(arrays.basic_indices(FIELD.shape))
def test_indexing_is_numpys(key):
    expected, found = htrise.unpack(CHUNK)[key], htrise.unpack(CHUNK, key)
    assert type(found) is type(expected)
    assert found.flags.c_contiguous
    assert_same_bits(found, expected)
    out = np.zeros(np.shape(expected), ">f8")
    assert htrise.unpack(CHUNK, key, out=out) is out
    assert_same_bits(out.astype(float), expected)


def test_slices_across_tiles_on_several_threads():
    chunk = htrise.pack(smooth(70, (110, 120)).astype(np.float32), 1e-3, threads=3)
    whole = htrise.unpack(chunk, threads=1)
    for key in [np.s_[::-7, 3:, ::50], np.s_[..., np.int8(-1)], np.s_[10**30 : -(10**30) : -(10**20)]]:
        assert_same_bits(htrise.unpack(chunk, key, threads=3), whole[key])


@pytest.mark.parametrize(
    "wrap",
    [
        bytearray,
        memoryview,
        lambda data: array.array("B", data),
        lambda data: np.frombuffer(data, np.int8)[None],
        lambda data: np.repeat(np.frombuffer(data, np.uint8), 2)[::2],
        lambda data: memoryview(b"x" + data)[1:],
    ],
)
def test_any_bytes_like_object(wrap):
    assert_same_bits(htrise.unpack(wrap(CHUNK)), htrise.unpack(CHUNK))


def test_neither_the_array_nor_the_chunk_is_copied():
    values = noise(64, (128, 128)).astype(">f4")[::-1].T
    out = np.empty(values.shape, np.float32)
    tracemalloc.start()
    try:
        chunk = htrise.pack(values, 0)
        assert tracemalloc.get_traced_memory()[1] < len(chunk) + values.nbytes / 4
        tracemalloc.reset_peak()
        htrise.unpack(chunk, out=out)
        assert tracemalloc.get_traced_memory()[1] < len(chunk) + values.nbytes / 4
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(out, values)


@pytest.mark.parametrize(
    ("values", "options", "error", "message"),
    [
        (FIELD, {"rtol": None}, TypeError, "rtol is missing"),
        (FIELD, {"rtol": 1}, ValueError, "at least 0 and below 1"),
        (FIELD, {"rtol": "0.1"}, TypeError, "rtol must be a number"),
        (FIELD, {"max_error": np.nan}, ValueError, "finite and above 0"),
        (FIELD, {"max_error": (1, 2)}, TypeError, "one number"),
        (FIELD, {"effort": "best"}, ValueError, "effort must be one of"),
        (FIELD, {"threads": 0}, ValueError, "threads must be at least 1"),
        (np.arange(3).astype("M8[s]"), {}, TypeError, r"view\('int64'\)"),
        (np.array([None]), {}, TypeError, "type object"),
        (np.array(["a"]), {}, TypeError, "cannot be packed"),
        (np.zeros(2, "f4,f4"), {}, TypeError, "cannot be packed"),
        ([[1], [2, 3]], {}, ValueError, "one shape"),
        (np.ma.masked_greater(FIELD, 0.5), {}, ValueError, "masked values"),
        (np.ones((1,) * 31), {}, ValueError, "31 axes is past the limit of 30"),
    ],
)
def test_what_pack_refuses(values, options, error, message):
    with pytest.raises(error, match=message):
        htrise.pack(values, **{"rtol": 0.1} | options)


@pytest.mark.skipif(np.dtype(np.longdouble).itemsize == 8, reason="long double is float64")
@pytest.mark.parametrize(("dtype", "narrower"), [(np.longdouble, "float64"), (np.clongdouble, "complex128")])
def test_long_doubles_are_refused(dtype, narrower):
    with pytest.raises(TypeError, match=f"long doubles.*{narrower}"):
        htrise.pack(FIELD.astype(dtype), 0.1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"data": "text"}, TypeError, "not a str"),
        ({"data": b""}, htrise.FormatError, "not a whole chunk"),
        ({"data": FIELD.tobytes()}, htrise.FormatError, "not a whole chunk"),
        ({"data": CHUNK[:-1]}, htrise.FormatError, "cut short"),
        ({"data": CHUNK + b"\0"}, htrise.FormatError, "leave out the rest"),
        ({"index": 5}, IndexError, "out of bounds for axis 0 with size 5"),
        ({"index": (0, -13)}, IndexError, "out of bounds for axis 1"),
        ({"index": (0, 0, 0, 0)}, IndexError, "too many indices"),
        ({"index": (..., 0, ...)}, IndexError, "only one ellipsis"),
        *(({"index": index}, IndexError, "integers, slices and") for index in ([0, 1], None, True, 1.0)),
        ({"out": []}, TypeError, "must be a NumPy array"),
        ({"out": np.empty(FIELD.shape, np.float32)}, TypeError, "the chunk holds float64"),
        ({"out": np.empty(FIELD.shape), "index": 0}, ValueError, r"result has shape \(12, 14\)"),
        ({"out": np.broadcast_to(0.0, FIELD.shape)}, ValueError, "read-only"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_unpack_refuses(options, error, message):
    with pytest.raises(error, match=message):
        htrise.unpack(**{"data": CHUNK} | options)


def test_out_may_not_hold_the_chunk():
    out = np.zeros(FIELD.shape)
    data = out.reshape(-1).view(np.uint8)[: len(CHUNK)]
    data[:] = np.frombuffer(CHUNK, np.uint8)
    with pytest.raises(ValueError, match="overlaps"):
        htrise.unpack(data, out=out)


def test_a_cut_or_a_flipped_bit_at_every_byte():
    for at in range(len(CHUNK)):
        for data in [CHUNK[:at], CHUNK[:at] + bytes([CHUNK[at] ^ 1 << at % 8]) + CHUNK[at + 1 :]]:
            with pytest.raises(htrise.FormatError):
                htrise.unpack(data)
