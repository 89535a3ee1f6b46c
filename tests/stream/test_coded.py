"""The promises along a sequence of appends, where a batch may be predicted from the one before or share its bases."""

import ctypes
import platform
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import htrise
from helpers import (
    BOUNDS,
    CHUNKS,
    NORMALISATIONS,
    SMALL,
    assert_holds,
    assert_same_bits,
    assert_within,
    bound_of,
    cast,
    checked_stream,
    drifting,
    noise,
    read,
    smooth,
    under,
    using_isa,
    write,
)
from htrise import _core

SHAPE = (2, 21, 26)
KINDS = [
    {"effort": "small"},
    {"tile": (1, 8, 11), "field_axis": 0, "effort": "small"},
    {"tree": "balanced"},
    {"tree": "train", "tile": (2, 8, 11)},
    {"max_error": 1e-3, "tile": (2, 16, 11), "effort": "small"},
]
WITH_CHUNKS = [*KINDS, {}, {"max_error": 1e-3, "tile": (1, 16, 11), "field_axis": 0}]
CHANGES = {
    "none": lambda batch: batch,
    "noise": lambda batch: noise(len(batch), batch.shape[1:]) / 3,
    "constant": lambda batch: np.full(batch.shape, 0.7),
    "blank samples": lambda batch: (batch.T * (np.arange(len(batch)) % 2)).T,
    "faint samples": lambda batch: (batch.T * 1e-9 ** (np.arange(len(batch)) % 3)).T,
    "faint fields": lambda batch: batch * 1e-5 ** (np.arange(batch.shape[-1]) % 3),
    "spikes": lambda batch: batch * (noise(len(batch), batch.shape[1:]) > 2),
    "offset": lambda batch: 1 + 1e-6 * batch,
}
SCALES = {"f4": [1, 1e-42, 1e38], "f8": [1, 1e-315, 1e-200, 1e307], "f2": [1], "u1": [1], "i4": [1]}


@pytest.mark.parametrize("codec", [CHUNKS, SMALL], ids=str)
@settings(max_examples=60, suppress_health_check=list(HealthCheck))
@given(
    shape=st.sampled_from([(), (1,), (150,), (19, 2), (1, 9, 1), (2, 3, 2, 3, 2, 3), (9, 14, 3)]),
    dtype=st.sampled_from(list(SCALES)),
    rtol=st.sampled_from([0.01, 0.9, 1e-4, 1e-7, 1e-14]),
    options=st.fixed_dictionaries(
        {"bound": st.sampled_from(BOUNDS), "tree": st.sampled_from([None, "balanced", "flat"])},
        optional={"normalize": st.sampled_from(NORMALISATIONS), "field_axis": st.just(-1), "tile": st.integers(2, 3)},
    ),
    appends=st.lists(st.tuples(st.sampled_from([1, 3, 7]), st.sampled_from(list(CHANGES))), min_size=2, max_size=4),
    data=st.data(),
)
def test_the_bound_holds_whatever_follows_what(codec, shape, dtype, rtol, options, appends, data):
    if "tile" in options:
        options["tile"] = [-(-size // options["tile"]) for size in shape]
    if not shape:
        options.pop("field_axis", None)
    scale = data.draw(st.sampled_from(SCALES[dtype]))
    batches = [cast(scale * CHANGES[change](smooth(count, shape, count)), dtype) for count, change in appends]
    checked_stream(batches, rtol, **under(codec, options))


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("options", WITH_CHUNKS, ids=str)
def test_one_set_of_bits_along_a_chain(path, options, count):
    batches, seen = np.split(drifting(36, SHAPE), 36 // count), []
    with htrise.open(path, "w", 2e-3, **options) as stream:
        for batch in batches:
            stream.append(batch)
            seen.append(stream[-count:])
    assert_holds(seen := np.concatenate(seen), batches, 2e-3, **options)
    assert np.abs(seen - np.concatenate(batches)).max() <= options.get("max_error", 1)
    for threads, isa in enumerate(_core.available_isas(), 1):
        with using_isa(isa), htrise.open(path, threads=threads) as stream:
            for key in [np.s_[20, 1, :3], np.s_[21, :, 5:18], 21, 7, np.s_[30::2, 0, -1], np.s_[-1, ..., [25, 0]], ...]:
                assert_same_bits(stream[key], seen[key])


@pytest.mark.parametrize("options", WITH_CHUNKS, ids=str)
def test_reopening_and_rewinding_within_a_chain(path, options):
    frames, kept = drifting(30, SHAPE), np.empty((0, *SHAPE), np.float32)
    for length, count in [(0, 1), (4, 1), (2, 1), (6, 3), (16, 1), (20, 1), (0, 1)]:
        with htrise.open(path, "a", 2e-3, **options) as stream:
            stream[-1:]  # what a read leaves behind must not outlive the rewind
            stream.rewind(length)
            frames = frames * np.float32(1.01)
            for batch in np.split(new := frames[length : length + 4 * count], 4):
                stream.append(batch)
            assert_within(new, stream[length:], 2e-3, **bound_of(options))
            kept = np.concatenate([kept[:length], stream[length:]])
        with htrise.open(path) as stream:
            assert_same_bits(stream, kept)


@pytest.mark.parametrize("options", WITH_CHUNKS, ids=str)
def test_a_refused_batch_leaves_no_mark_on_later_ones(options):
    frames = drifting(6, SHAPE)
    stream = checked_stream(np.split(frames[:3], 3), 1e-3, **options)
    with pytest.raises(ValueError, match="cannot hold"):
        stream.append(1e100 * frames[3:4].astype(float))
    for frame in frames[3:]:
        stream.append_sample(frame)
    assert_same_bits(stream, checked_stream(np.split(frames, 6), 1e-3, **options))


@pytest.mark.parametrize("options", WITH_CHUNKS, ids=str)
def test_a_run_repeats(path, options):
    batches = np.split(drifting(12, SHAPE), [5, 6, 7])
    assert len({write(path, batches, 1e-3, **options).read_bytes() for _ in range(2)}) == 1


@pytest.mark.parametrize("options", WITH_CHUNKS, ids=str)
def test_missing_values_that_move_and_fill_whole_blocks(options):
    frames, stream = drifting(8, SHAPE), htrise.Stream(1e-3, **options)
    for number, frame in enumerate(frames):
        frame[:, : 3 * number, 2 * number :] = np.nan
    frames[5] = np.nan
    for batch in np.split(frames, [1, 2, 5, 6, 7]):
        stream.append(batch)
    np.testing.assert_array_equal(np.isnan(stream[...]), np.isnan(frames))
    assert_within(np.nan_to_num(frames), np.nan_to_num(stream[...]), 1e-3, **bound_of(options))


@pytest.mark.parametrize("options", [{}, SMALL, {"tree": "balanced"}], ids=str)
def test_other_bounds_on_reopening(path, options):
    frames = drifting(12, SHAPE) * np.float32([[[1]], [[1e-4]]])
    write(path, np.split(frames[:4], 4), 0.1, bound="batch", field_axis=0, **options)
    write(path, np.split(frames[4:8], 4), 1e-5, "a", bound="sample")
    write(path, np.split(frames[8:], 4), 0.1, "a", max_error=(1e-2, 1e-8))
    with htrise.open(path) as stream:
        assert_within(frames[4:8], stream[4:8], 1e-5, field_axis=0)
        assert (np.abs(stream[8:] - frames[8:]).max(axis=(0, 2, 3)) <= (1e-2, 1e-8)).all()


@pytest.mark.parametrize("codec", [CHUNKS, SMALL], ids=str)
def test_a_large_offset_costs_next_to_nothing(codec):
    frames = drifting(6, SHAPE).astype(float)
    plain, offset = (htrise.compress(frames + it, max_error=1e-3, **codec).stored_bytes for it in (0, 1e9))
    assert offset < 1.1 * plain + 30


@pytest.mark.parametrize("normalize", NORMALISATIONS)
def test_gains_near_the_largest_float_raise_no_warning(codec, normalize):
    checked_stream([1e307 * (3 + smooth(2, SHAPE))], 1e-3, bound="batch", normalize=normalize, **codec)


@pytest.mark.skipif(platform.machine() != "x86_64" or sys.platform != "linux", reason="sets glibc's x86-64 flags")
def test_the_bits_do_not_depend_on_flushing_to_zero(codec, path):
    data = np.float32(1e-38 * noise(3, (20, 30)))
    expected = read(write(path, [data], None, max_error=1e-39, **codec))
    libm, flags = ctypes.CDLL("libm.so.6"), (ctypes.c_uint32 * 8)()
    libm.fegetenv(flags)
    usual = flags[7]
    try:
        flags[7] |= 0x8040
        libm.fesetenv(flags)
        assert np.float32(1e-38) * np.float32(0.01) == 0
        found = read(path)
    finally:
        flags[7] = usual
        libm.fesetenv(flags)
    assert_same_bits(found, expected)
