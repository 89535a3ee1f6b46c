"""`max_error` holds for every value."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import htrise
from helpers import BOUNDS, DTYPES, NORMALISATIONS, assert_holds, assert_same_bits, cast, noise, read, smooth, write
from htrise._api import comparison, inspection
from htrise._api.latents import load

SHAPE = (3, 20, 18)
BATCHES = [smooth(count, SHAPE, seed) for seed, count in enumerate([5, 1, 3])]


def bounded(batches, max_error, rtol=None, **options):
    """A stream of these batches, once it has been seen to keep both bounds."""
    stream = htrise.Stream(rtol, max_error=max_error, **options)
    for batch in batches:
        stream.append(batch)
    original, decoded = np.concatenate(batches).astype(np.longdouble), stream[...]
    valid = np.isfinite(original)
    np.testing.assert_array_equal(decoded[~valid], original[~valid])
    errors = np.abs(np.where(valid, decoded, 0) - np.where(valid, original, 0))
    assert (np.moveaxis(errors, 1 + (options.get("field_axis") or 0), -1) <= max_error).all()
    if rtol is not None and valid.all():
        assert_holds(stream, batches, rtol, **options)
    return stream


def corrections(stream):
    reader = stream._reader()
    found = [load(reader, record).corrections for record in reader.state.all_records()]
    return sum(len(part.positions) for part in found if part is not None)


@pytest.mark.parametrize("tile", [None, (2, 8, 8)])
@pytest.mark.parametrize("rtol", [None, 0.3, 1e-6])
@pytest.mark.parametrize("max_error", [1e-2, 1e-9, (1e-2, 1e-7, 1)])
@pytest.mark.parametrize(
    "options", [{}, {"bound": "batch"}, {"normalize": "zscore"}, {"normalize": "maxabs", "bound": "batch"}], ids=str
)
@pytest.mark.thinned
def test_alone_and_with_rtol(codec, options, max_error, rtol, tile):
    batches = [*BATCHES, 0 * BATCHES[1], BATCHES[2] * [[[1]], [[0]], [[1e3]]]]
    assert not bounded(batches, max_error, rtol, field_axis=0, tile=tile, **codec, **options)[9].any()


@pytest.mark.parametrize(("max_error", "ratio"), [(1e-3, 10), (1e-5, 2), (1e-6, 0)])
def test_near_the_spacing_of_float32(codec, max_error, ratio):
    batches = [(116 + smooth(8, (40, 48), seed)).astype(np.float32) for seed in range(3)]
    assert bounded(batches, max_error, **codec).compression_ratio > ratio


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_type(codec, dtype):
    batch = cast(BATCHES[0], dtype)
    for max_error in [0.01 * float(batch.max()), 5000 if dtype in ("i8", "u8") else 0.4]:
        bounded([batch], max_error, **codec)


@pytest.mark.parametrize("tile", [None, (3, 7, 7)])
def test_missing_values(codec, tile):
    batches = [np.where(noise(len(batch), SHAPE) > 1.5, np.nan, batch) for batch in BATCHES]
    bounded(batches, (1e-3, 1e-2, 1e-5), field_axis=0, tile=tile, **codec)


@settings(max_examples=150)
@given(
    array=arrays.arrays(
        st.sampled_from([np.float32, np.float64]),
        arrays.array_shapes(min_dims=2, max_dims=4, max_side=6),
        elements={"allow_nan": False, "allow_infinity": False},
    ),
    max_error=st.sampled_from([1, 1e-3, 1e-30, 1e30, 1e-310, 1e308]),
    rtol=st.sampled_from([None, None, 0.1, 1e-9, 1e-200]),
    bound=st.sampled_from(BOUNDS),
    field_axis=st.sampled_from([None, 0]),
    normalize=st.none() | st.sampled_from(NORMALISATIONS),
    side=st.none() | st.integers(1, 4),
)
def test_any_finite_values(codec, array, max_error, rtol, bound, field_axis, normalize, side):
    options = {"bound": bound, "field_axis": field_axis, "normalize": normalize}
    bounded([array[:1], array], max_error, rtol, tile=side and [side] * (array.ndim - 1), **codec, **options)


def test_zero_is_lossless(codec):
    assert_same_bits(htrise.compress(cast(BATCHES[0], "i8"), max_error=0, **codec), cast(BATCHES[0], "i8"))


def test_values_that_the_streams_type_cannot_hold(codec):
    stream = bounded([BATCHES[0].astype(np.float32)], 1e-12, **codec)
    with pytest.raises(ValueError, match="float32, which cannot hold them within max_error=1e-12"):
        stream.append(BATCHES[1])
    with pytest.raises(ValueError, match="float64, which cannot hold them within max_error"):
        htrise.compress([[2**60 + 1]], max_error=0.5, **codec)


def test_a_new_max_error_on_reopening(codec, path):
    write(path, BATCHES[:1], None, max_error=0.1, **codec)
    decoded = read(write(path, BATCHES[2:], None, "a", max_error=1e-6))
    assert np.abs(decoded[5:] - BATCHES[2]).max() <= 1e-6 < np.abs(decoded[:5] - BATCHES[0]).max() <= 0.1


def test_a_measurement_names_the_value_that_is_worst_beside_its_limit(codec):
    stream = bounded(BATCHES[:1], (0.1, 1e-4, 0.1), field_axis=0, **codec)
    other = stream[...]
    other[1, 0, 0, 0] += 0.05
    other[3, 1, 2, 2] += 0.001
    worst = comparison.measure(stream, 0, other, next(inspection.batches(stream)).bound)
    assert worst.on_values["max_error"] == (pytest.approx(0.001), 1e-4, 3)


@pytest.mark.parametrize("max_error", [1e-2, 1e-4, 1e-8])
def test_corrections_are_few_and_the_latents_do_the_work(max_error):
    batches = [smooth(6, (24, 24, 24), seed) for seed in range(3)]
    stream, original = bounded(batches, max_error, quantize=False), np.concatenate(batches)
    assert corrections(stream) < 0.01 * original.size
    assert stream.compression_ratio > 10
    for latents in [stream.latents(), stream.encode(original)]:
        assert np.std(stream.decode(latents) - original) < max_error / 2


def test_a_loose_field_costs_less_than_a_tight_one():
    batch = smooth(6, SHAPE)
    batch[:, 1] += 0.01 * noise(6, SHAPE[1:])
    loose, tight = (bounded([batch], (1e-4, it, 1e-4), field_axis=0, quantize=False) for it in (0.1, 1e-4))
    assert loose.stored_bytes < tight.stored_bytes / 2
    assert np.std((loose.decode(loose.latents()) - batch)[:, 0]) < 1e-4
