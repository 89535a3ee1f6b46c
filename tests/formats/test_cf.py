import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from htrise._formats.cf import Encoding
from htrise._formats.times import TimeUnits

F4 = np.float32
ENCODINGS = [
    ("i2", {"scale_factor": F4(0.002), "add_offset": F4(280), "_FillValue": np.int16(-32767)}),
    (">i2", {"scale_factor": -0.37, "add_offset": 5.0, "missing_value": np.int16(0)}),
    ("i1", {"_Unsigned": "true", "scale_factor": F4(0.5), "_FillValue": np.int8(-1)}),
    ("i1", {"_Unsigned": "true"}),
    ("u1", {"_Unsigned": "false"}),
    ("u1", {"_FillValue": np.uint8(100)}),
    ("u2", {}),
    ("i4", {"_FillValue": np.int32(-99)}),
]


def numbers_of(dtype):
    return np.arange(-(2**15), 2**15).astype(dtype)


@pytest.mark.parametrize(("dtype", "attrs"), ENCODINGS)
def test_decoding_is_as_in_xarray_and_encoding_undoes_it(dtype, attrs):
    numbers, encoding = numbers_of(dtype), Encoding.of(np.dtype(dtype), attrs)
    values = encoding.decode(numbers)
    np.testing.assert_array_equal(values, xr.decode_cf(xr.Dataset({"u": ("x", numbers, attrs)})).u.values)
    np.testing.assert_array_equal(encoding.encode(values), numbers)


@pytest.mark.parametrize(("dtype", "attrs"), [*ENCODINGS, ("f2", {})])
@given(steps=st.sampled_from([0.01, 0.5, 0.7, 1, 1.5, 1.6, 2, 7.9]) | st.floats(0.01, 9))
def test_a_bound_survives_rounding_and_no_value_becomes_missing(dtype, attrs, steps):
    encoding = Encoding.of(np.dtype(dtype), attrs)
    values = encoding.decode(numbers_of(dtype)[2**15 - 300 : 2**15 + 300] if not encoding.packed else numbers_of(dtype))
    max_error = steps * abs(encoding.scale)
    bound = encoding.bound_before_encoding(max_error)
    assert 0 < bound <= max_error
    for share in (-1, -0.8, 0.6, 1):
        back = encoding.decode(encoding.encode(values.astype(float) + share * bound))
        np.testing.assert_array_equal(np.isnan(back), np.isnan(values))
        assert np.nanmax(np.abs(back.astype(float) - values)) <= max_error


def test_a_float_never_lands_on_its_fill_value():
    encoding = Encoding.of(np.dtype("f4"), {"_FillValue": F4(0), "missing_value": 1e20})
    back = encoding.decode(encoding.encode(np.array([0, np.nan, 1e20, np.inf], F4)))
    np.testing.assert_allclose(back, [0, np.nan, 1e20, np.inf], rtol=1e-6, atol=1e-40)


def test_a_valid_range_is_unpacked_only_if_it_was_packed():
    attrs = {"scale_factor": -2.0, "valid_min": np.int16(1), "units": "K"}
    assert Encoding.of(np.dtype("i2"), attrs).decoded_attrs(attrs) == {"valid_max": -2, "units": "K"}
    attrs = {"scale_factor": 2.0, "valid_min": 150.0}
    assert Encoding.of(np.dtype("i2"), attrs).decoded_attrs(attrs) == {"valid_min": 150}


def time_units(units, calendar=""):
    return TimeUnits.of({"units": units, "calendar": calendar})


@pytest.mark.parametrize(
    ("own", "other", "calendar", "expected"),
    [
        ("hours since 2000-03-01", "days since 2000-02-01 00:00:00", "gregorian", [29, 29.5]),
        ("hour since 2000-03-01", "days since 2000-02-01", "365_day", [28, 28.5]),
        ("hrs since 2000-03-01T00:00:00+01:00", "h since 2000-02-01", "360_day", [719, 731]),
        ("hours since 2000-01-01 12", "hours since 2000-01-01", "", [12, 24]),
        ("hours since 2000-01-01T06Z", "hours since 20000101 0300", "", [3, 15]),
        ("hours since 2000-1-1 0:0:0 -6:00", "hours since 2000-01", "", [6, 18]),
        ("hours since 2000-01-01 00:00 +0530", "hours since 2000-01-01 00:00:00.0 0:00", "", [-5.5, 6.5]),
        ("ms since 1-1-1 00:00:00.25 UTC", "ms since 0001-01-01", "noleap", [250, 262]),
        ("nanoseconds since 2020-01-01", "nanoseconds since 1970-01-01", "", [1577836800 * 10**9 + n for n in (0, 12)]),
    ],
)
def test_times_on_another_clock(own, other, calendar, expected):
    assert time_units(own, calendar).convert(np.array([0, 12]), time_units(other, calendar)).tolist() == expected


@pytest.mark.parametrize(
    ("own", "cause"),
    [
        (time_units("days since 2000-01-01", "noleap"), "calendars"),
        (time_units("days since 2000-01-01 9 EST"), "epoch"),
        (time_units("months since 2000-01-01"), "length"),
    ],
)
def test_times_that_cannot_be_converted(own, cause):
    with pytest.raises(ValueError, match=cause):
        own.convert(np.array([1]), time_units("days since 2000-01-01"))
