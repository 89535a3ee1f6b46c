"""A stream as an array."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import htrise
from helpers import CODECS, assert_same_bits, checked_stream, noise, smooth, under

SHAPE = (3, 12, 10)
KINDS = {
    "planned": (1e-2, {}),
    "split axes": (1e-2, {"reshape": (3, 3, 4, 1, 5, 2), "tree": ((4, 0), (2, (1, 5), 3))}),
    "merged axes": (1e-6, {"reshape": (9, 4, 10)}),
    "fields": (1e-2, {"field_axis": 1, "reshape": (3, 4, 3, 10)}),
    "normalised": (1e-2, {"field_axis": 0, "normalize": "zscore"}),
    "few corrections": (5e-16, {"reshape": (3, 3, 4, 5, 2)}),
    "many corrections": (1e-16, {"reshape": (3, 3, 4, 5, 2)}),
    "lossless": (0, {}),
}
KINDS = {
    f"{kind} {codec}": (rtol, under(codec, options)) for kind, (rtol, options) in KINDS.items() for codec in CODECS
}


@cache
def example(kind):
    rtol, options = KINDS[kind]
    batches = [smooth(3, SHAPE), np.zeros((1, *SHAPE)), 1e100 * smooth(2, SHAPE, 1), noise(1, SHAPE)]
    if "corrections" in kind:  # of rank 1, so the latents are small, and rounding alone passes the bound
        batches = np.split(np.ones((7, *SHAPE)) * smooth(7, (1, 1, 1)), [3, 4])
    stream = checked_stream(batches, rtol, **options)
    return stream, stream[...]


def assert_indexes_alike(kind, key):
    stream, array = example(kind)
    try:
        expected = array[key]
    except IndexError:
        with pytest.raises(IndexError):
            stream[key]
    else:
        assert type(stream[key]) is type(expected)
        assert_same_bits(stream[key], expected)


@st.composite
def mixed_keys(draw):
    def item(size):
        index = st.integers(-size, size - 1)
        mask = st.lists(st.booleans(), min_size=size, max_size=size)
        lists = st.lists(index, min_size=2, max_size=2)
        return st.one_of(index, st.slices(size), lists, lists.map(lambda it: np.array(it)[:, None]), mask)

    key = [draw(item(size)) for size in (7, *SHAPE)]
    start = draw(st.integers(0, 4))
    key[start : draw(st.integers(start, 4))] = [...]
    key.insert(draw(st.integers(0, len(key))), draw(st.sampled_from([None, True, ()])))
    return tuple(it for it in key if not isinstance(it, tuple))


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=60)
@given(key=arrays.basic_indices((7, *SHAPE), allow_newaxis=True) | mixed_keys())
def test_indexing_is_numpys(kind, key):
    assert_indexes_alike(kind, key)


@pytest.mark.parametrize(
    "key",
    [
        (),
        [],
        False,
        np.int8(-1),
        np.array(2),
        (np.array(2), 1, 1, 1),
        range(2, 5),
        np.array([6, 0, 6], np.uint8),
        (slice(None), [], 3),
        slice(10**30, -(10**30), -(10**20)),
        np.arange(21).reshape(7, 3) % 4 == 0,
        (..., np.eye(12, 10, dtype=bool)),
        7,
        -8,
        [0, 7],
        (0, 0, 0, 0, 0),
        (..., 0, ...),
        1.0,
        "u",
        [True, False],
        ([0, 1], [0, 1, 2]),
    ],
    ids=lambda key: repr(key)[:30],
)
def test_unusual_and_wrong_indices(codec, key):
    assert_indexes_alike(f"split axes {codec}", key)


def test_array_facts(codec):
    stream, array = example(f"planned {codec}")
    assert (len(stream), stream.shape, stream.ndim) == (7, array.shape, 4)
    assert (stream.dtype, stream.nbytes) == (array.dtype, array.nbytes)
    assert_same_bits(list(stream), array)
    assert_same_bits(list(reversed(stream)), array[::-1])
    assert_same_bits(np.asarray(stream, np.longdouble).astype(float), array)
    assert all(part in repr(stream) for part in ["in memory", "(7, 3, 12, 10)", "float64", "rtol 0.01"])


def test_a_new_stream():
    stream = htrise.Stream(0.1)
    assert (len(stream), stream.shape, stream.nbytes, list(stream)) == (0, (0,), 0, [])
    assert (stream.layout, stream.ranks, stream.cores, stream.compression_ratio) == (None, {}, {}, 0)
    assert "(0,)" in repr(stream)
    with pytest.raises(IndexError, match="out of bounds"):
        stream[0]


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_is_the_callers_own(kind):
    stream, array = example(kind)
    stream[:3][...] = 5
    assert_same_bits(stream, array)


@pytest.mark.parametrize("rtol", [0, 0.1])
def test_batches_of_many_records_and_reads_of_many_blocks(codec, rtol):
    options = under(codec, {"reshape": (20, 22)})
    stream = checked_stream([noise(2500, (22, 20)).astype(np.float32)], rtol, **options)
    array = stream[...]
    assert_same_bits(list(stream), array)
    for key in [np.s_[70:2400:7], np.s_[:, 3], np.s_[[2499, 0, 75, 74], :, 1::5]]:
        assert_same_bits(stream[key], array[key])
