"""Missing values come back where they were, and the bound holds over the others."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import htrise
import reference
from helpers import (
    CODECS,
    DTYPES,
    PAPER,
    STRIDES,
    assert_same_bits,
    bound_of,
    cast,
    noise,
    read,
    restrided,
    smooth,
    write,
)
from htrise._api import comparison, inspection
from htrise._model.inpainting import fill

SHAPE = (2, 24, 30)
DATA = smooth(6, SHAPE)
Y, X = np.ogrid[:24, :30]
LAND = np.broadcast_to(np.hypot(Y - 9, X - 11) < 8, DATA.shape)
CLOUDS = np.broadcast_to(np.array([np.hypot(Y - 4 * at, X - 20) < 6 for at in range(6)])[:, None], DATA.shape)


def assert_kept(original, decoded, rtol, **options):
    """For one batch. Returns the worst error."""
    mask, values, found = np.ma.getmaskarray(original), np.asarray(original), np.asarray(decoded)
    assert_same_bits(np.ma.getmaskarray(decoded), mask)
    valid = np.isfinite(values) & ~mask
    np.testing.assert_array_equal(found[~valid & ~mask], values[~valid & ~mask])
    assert np.isfinite(found[valid]).all()
    assert found.dtype.kind != "f" or np.isnan(found[mask]).all()
    axis, normalize = options.get("field_axis"), options.get("normalize")
    if options.get("bound") == "batch" and normalize is None:
        groups = [(values, found, valid)]
    else:
        fields = [it[:, None] if axis is None else np.moveaxis(it, 1 + axis, 1) for it in (values, found, valid)]
        groups = [[it[index] for it in fields] for index in np.ndindex(fields[0].shape[:2])]
    errors = [reference.relative_errors([a[ok]], [b[ok]], normalize=normalize).max() for a, b, ok in groups if ok.any()]
    assert max(errors, default=0) <= rtol
    return max(errors, default=0)


@pytest.mark.parametrize("missing_mask", [LAND, CLOUDS, noise(6, SHAPE) > 1, noise(6, SHAPE) > -2], ids=range(4))
@pytest.mark.parametrize("rtol", [0, 0.05, 1e-4, 1e-13])
@pytest.mark.parametrize(
    "options", [{}, {"bound": "batch"}, {"field_axis": 0}, {"normalize": "zscore", "field_axis": 0}], ids=str
)
@pytest.mark.thinned
def test_missing_values_come_back_and_the_rest_is_within_the_bound(path, codec, missing_mask, rtol, options):
    data = np.where(missing_mask, np.nan, DATA)
    data[2, 1, 3, 4], data[3, 0, 0, 0] = np.inf, -np.inf
    batches = [DATA[:1], data[:2], data[2:], DATA[1:2]]
    with htrise.open(path, "w", rtol, **codec, **options) as stream:
        reports = [stream.append(batch) for batch in batches]
    with htrise.open(path) as stream:
        decoded = stream[...]
        for key in [np.s_[2:6, 1, 3:9, ::4], np.s_[[6, 1, 3], :, 9], np.s_[3, 1, 3, 4]]:
            assert_same_bits(stream[key], decoded[key])
        for batch, report, (start, stop, bound) in zip(batches, reports, inspection.batches(stream), strict=True):
            error = assert_kept(batch, decoded[start:stop], rtol, **bound_of(options))
            assert report.error == pytest.approx(error, abs=rtol / 50)
            assert comparison.measure(stream, start, batch, bound).error == pytest.approx(error, rel=1e-3, abs=1e-15)


@pytest.mark.parametrize("rtol", [0, 0.01])
@pytest.mark.parametrize("dtype", [*DTYPES, ">f4", "g"])
def test_masked_arrays_of_any_type(path, codec, dtype, rtol):
    data = np.ma.array(cast(DATA, dtype), mask=CLOUDS)
    decoded = read(write(path, [data.data[:1], data[:3], data[3:]], rtol, **codec))
    assert isinstance(decoded, np.ma.MaskedArray)
    assert not decoded.mask[0].any()
    assert_kept(data, decoded[1:], rtol)
    assert rtol or decoded.dtype == data.dtype


def test_what_lies_under_a_mask_cannot_hide_the_error(codec):
    streams = [htrise.compress(np.ma.array(np.where(LAND, it, DATA), mask=LAND), 0.01, **codec) for it in (1e20, 0)]
    assert_kept(np.ma.array(DATA, mask=LAND), streams[0][...], 0.01)
    assert_same_bits(*streams)


def test_masked_dates_and_a_hidden_value_that_the_type_cannot_hold(codec):
    dates = np.ma.array(np.arange(4).astype("M8[s]"), mask=[0, 1, 0, 0])
    assert htrise.compress(dates, 0, **codec)[...].tolist() == dates.tolist()
    stream = htrise.compress(np.int8([1]), 0, **codec)
    stream.append(np.ma.masked_equal([2, -9999], -9999))
    assert (list(stream)[:2], stream[2]) == ([1, 2], np.ma.masked)


def test_masks_are_found_in_lists_and_behind_array_interfaces(codec):
    data = np.ma.array(DATA[:2], mask=CLOUDS[:2])

    class Variable:
        def __array__(self, dtype=None, copy=None):
            return data

    stream = htrise.Stream(0.01, **codec)
    for form in [list(data), [list(sample) for sample in data], Variable()]:
        stream.append(form)
    for sample in data:
        stream.append_sample(sample)
    assert_kept(np.ma.concatenate([data] * 4), pickle.loads(pickle.dumps(stream))[...], 0.01)
    assert type(htrise.compress(np.ma.array(DATA, mask=False), 0.01, **codec)[0]) is np.ndarray


def test_nan_keeps_its_bits_in_a_lossless_stream(codec):
    data = np.array([0x7FC00123, 0xFF800001, 0x7F800000], np.uint32).view(np.float32)
    assert_same_bits(htrise.compress(data, 0, **codec), data)


@pytest.mark.parametrize("strides", STRIDES)
def test_the_input_is_not_written_to(codec, strides):
    data = restrided(np.where(CLOUDS, np.nan, DATA), strides)
    data.flags.writeable = False
    assert_kept(data, htrise.compress(data, 0.01, **codec)[...], 0.01)


@pytest.mark.parametrize("codec", [PAPER], ids=str)  # a chunk holds its own
def test_a_mask_that_stays_is_stored_once(path, codec):
    speckle = noise(1, (64, 64))[0] > 0  # 512 bytes that do not deflate
    data = np.where(speckle, np.nan, np.zeros((40, 64, 64)))
    write(path, [data[:9], *data[9:30, None], np.zeros((1, 64, 64))], 0.01, **codec)
    size = write(path, [data[30:]], None, "a").stat().st_size
    assert_kept(data, np.delete(read(path), 30, 0), 0)
    whole = [np.zeros((count, 64, 64)) for count in (9, *[1] * 22, 10)]
    assert 512 < size - write(path, whole, 0.01, **codec).stat().st_size < 700


def test_a_moving_mask_in_several_records_and_a_rewind(path, codec, monkeypatch):
    monkeypatch.setattr("htrise._container.missing_masks._RECORD_VALUES", 2000)
    monkeypatch.setattr("htrise._container.reading._DECODED_AT_ONCE", 4000)
    data = np.where(CLOUDS | LAND, np.nan, DATA)
    with htrise.open(write(path, [data], 0.01, **codec), "a") as stream:
        stream.rewind(3)
        stream.append(data[:2])
        assert inspection.readable(stream) == [range(5)]
    assert_kept(data[[0, 1, 2, 0, 1]], read(path), 0.01)


def test_a_measurement_notices_a_missing_value_that_differs(codec):
    data = np.where(CLOUDS, np.nan, DATA)
    for rtol in (0, 0.01):
        stream = htrise.compress(data, rtol, **codec)
        bound = next(inspection.batches(stream)).bound
        for index, value in [((4, 0, 16, 20), 1), ((4, 0, 16, 20), np.inf), ((4, 0, 0, 0), np.nan)]:
            other = data.copy()
            other[index] = value
            assert comparison.measure(stream, 0, other, bound)[:2] == (math.inf, 4)


def test_finite_input_is_not_searched_for_missing_values(codec, monkeypatch):
    monkeypatch.setattr("htrise._codecs.filling.find_missing", None)
    monkeypatch.setattr("htrise._codecs.rounding.find_missing", None)
    assert len(htrise.compress(DATA, 0.01, batch_size=2, **codec)) == 6


def test_filling_is_smooth_and_leaves_the_valid_values():
    ramp = (300.0 + X + 2 * Y)[None]
    values = np.where(LAND[:1, 0], 0, ramp)
    fill(values, LAND[:1, 0], None)
    assert_same_bits(values[~LAND[:1, 0]], ramp[~LAND[:1, 0]])
    assert max(np.abs(np.diff(values, axis=axis)).max() for axis in (1, 2)) < 4  # the ramp's own steps are 1 and 2


def test_latents_of_samples_with_missing_values():
    stream = htrise.compress(np.where(LAND, np.nan, DATA), 0.01, quantize=False, field_axis=0)
    np.testing.assert_allclose(stream.decode(stream.latents())[~LAND], DATA[~LAND], atol=0.05)


@settings(max_examples=150)
@given(
    codec=st.sampled_from(CODECS),
    shape=st.lists(st.integers(1, 7), max_size=3),
    share=st.sampled_from([0.05, 0.5, 0.95, 1]),
    scale=st.sampled_from([("f4", 1), ("f4", 3e38), ("f4", 1e-38), ("f8", 1.7e308), ("f8", 1e-305), ("f2", 1)]),
    rtol=st.sampled_from([0.3, 1e-3, 1e-8, 1e-120]),
    normalize=st.sampled_from([None, "maxabs", "unitvec", "zscore"]),
    constant=st.booleans(),
    seed=st.integers(0, 99),
)
def test_any_missing_values_in_any_values(codec, shape, share, scale, rtol, normalize, constant, seed):
    rng = np.random.default_rng(seed)
    data = (scale[1] * (np.full((3, *shape), 0.7) if constant else rng.uniform(-1, 1, (3, *shape)))).astype(scale[0])
    missing_mask = rng.random(data.shape) < share
    data[missing_mask] = rng.choice([np.nan, np.inf, -np.inf], missing_mask.sum())
    options = {"normalize": normalize, "field_axis": seed % len(shape) if shape and seed % 3 else None}
    assert_kept(data, htrise.compress(data, rtol, batch_size=2, **codec, **options)[...], rtol, **options)
