"""Bad input is refused with its cause, and the stream stays as it was."""

import re

import numpy as np
import pytest

import htrise
from helpers import assert_holds, noise, smooth, summary, write

SHAPE = (3, 4, 6)
GOOD = smooth(3, SHAPE)


def assert_refused(stream, batch, error, message):
    before = summary(stream)
    with pytest.raises(error, match=message):
        stream.append(batch)
    assert summary(stream) == before


@pytest.mark.parametrize("rtol", [0.01, 0])
@pytest.mark.parametrize(
    ("batch", "error", "message"),
    [
        pytest.param(GOOD.astype(complex), TypeError, "complex values", id="complex"),
        pytest.param(GOOD.astype(object), TypeError, "type object", id="object"),
        pytest.param(GOOD.astype(str), TypeError, "cannot be stored", id="text"),
        pytest.param(np.zeros(GOOD.shape, "f4,f4"), TypeError, "cannot be stored", id="records"),
        pytest.param(None, TypeError, "type object", id="none"),
        pytest.param([GOOD[0], GOOD[1, :2]], ValueError, "not an array of one shape", id="ragged"),
        pytest.param((sample for sample in GOOD), TypeError, "generator is not an array", id="generator"),
        pytest.param({"u": GOOD}, TypeError, "dict is not an array", id="dict"),
        pytest.param(GOOD[..., :5], ValueError, r"\(3, 4, 5\).*\(3, 4, 6\)", id="shape"),
        pytest.param(GOOD.reshape(3, 3, 6, 4), ValueError, r"\(3, 6, 4\).*\(3, 4, 6\)", id="same size"),
        pytest.param(GOOD.reshape(3, -1), ValueError, r"\(72,\).*\(3, 4, 6\)", id="flattened"),
        pytest.param(GOOD[0], ValueError, "use append_sample", id="one sample"),
    ],
)
def test_bad_batches(codec, path, rtol, batch, error, message):
    with htrise.open(path, "w", rtol, **codec) as stream:
        stream.append(GOOD)
        content = path.read_bytes()
        assert_refused(stream, batch, error, message)
        assert path.read_bytes() == content
        stream.append(GOOD)
        assert_holds(stream, [GOOD, GOOD], rtol)


def test_a_batch_given_as_one_sample():
    with pytest.raises(ValueError, match="an axis too many"):
        htrise.compress(GOOD, 0.1).append_sample(GOOD)


@pytest.mark.parametrize(("value", "name"), [(np.nan, "NaN"), (np.inf, "infinity"), (-np.inf, "infinity")])
@pytest.mark.parametrize("dtype", ["f2", "f4", ">f8", "g"])
def test_only_streams_take_missing_values(dtype, value, name):
    bad = np.asfortranarray(GOOD.astype(dtype))
    bad[1, 2, 0, 5] = bad[2, 0, 0, 0] = value
    for call in [lambda it: htrise.decompose(it, 0.1), htrise.compress(GOOD, 0.1, quantize=False).encode]:
        with pytest.raises(ValueError, match=re.escape(f"{name} at index (1, 2, 0, 5)")):
            call(bad)
        with pytest.raises(ValueError, match="masked values"):
            call(np.ma.masked_greater(GOOD, 0.5))


@pytest.mark.parametrize("rtol", [0.1, 0])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tree": (0, 1)}, "misses mode 2"),
        ({"tree": (0, 1, 2, 3)}, "mode 3, which does not exist"),
        ({"reshape": (5, 5)}, "holds 25 values"),
        ({"field_axis": 3}, "not an axis of a sample"),
    ],
)
def test_options_that_do_not_fit_the_first_batch(codec, options, message, rtol):
    assert_refused(htrise.Stream(rtol, **codec, **options), GOOD, ValueError, message)


def test_a_refused_first_batch_fixes_neither_shape_nor_type():
    stream = htrise.Stream(0.1)
    assert_refused(stream, np.ones((2, 0)), ValueError, "at least 1")
    assert_refused(stream, 1.0, ValueError, "use append_sample")
    assert_refused(stream, np.array(["2020"], "M8[D]"), TypeError, "store them with rtol=0")
    stream.append(GOOD)
    assert (stream.shape, stream.dtype) == (GOOD.shape, np.float64)


@pytest.mark.parametrize(("rtol", "scale"), [(1e-9, 1), (0.1, 1e200), (0.1, 1e-200)])
def test_values_that_a_float32_stream_cannot_hold(codec, rtol, scale):
    stream = htrise.compress(GOOD.astype(np.float32), rtol, **codec)
    assert_refused(stream, scale * noise(2, SHAPE), ValueError, "decode to float32, which cannot hold them")


def test_integers_that_float64_cannot_hold(codec):
    assert_refused(htrise.Stream(1e-18, **codec), np.array([[2**60 + 1]]), ValueError, "rtol=0 in a new stream")


@pytest.mark.parametrize(
    ("first", "fits", "does_not"),
    [
        (np.int8([1]), [-128.0], [0.5]),
        (np.int8([1]), [2.0], [np.nan]),
        (np.uint8([1]), [255], np.int8([-1])),
        (np.int64([1]), np.uint64([2**63 - 1]), np.uint64([2**63])),
        (np.float64([1]), [2**53], [2**53 + 1]),
        (np.float32([1]), [0.5], [0.1]),
        (np.array(["2020"], "M8[D]"), np.array(["2021-01-02T00"], "M8[h]"), np.array(["2021-01-02T01"], "M8[h]")),
        (np.array(["2020"], "M8[D]"), np.array(["NaT"], "M8[h]"), [5]),
    ],
)
def test_a_lossless_stream_takes_other_types_only_if_exact(first, fits, does_not):
    stream = htrise.compress(first, 0)
    assert_refused(stream, does_not, ValueError, "cannot keep these .* whose first batch is")
    stream.append(fits)
    np.testing.assert_array_equal(stream[1:], fits)


def test_a_lossless_stream_of_integers_stays_lossless(path):
    with htrise.open(write(path, [np.int16([1, 2])], 0), "a", 0.1) as stream:
        assert_refused(stream, np.int16([3]), ValueError, "keep rtol=0")
