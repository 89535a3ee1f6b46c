"""range_error, pointwise_rtol and keep_sign in streams: for each sample and field, on every path."""

import numpy as np
import pytest

import htrise
from helpers import assert_kept_by_field, assert_same_bits, smooth, swirling

BOUNDS = [
    {"range_error": 0.01},
    {"range_error": (0.02, 0.001)},
    {"pointwise_rtol": 0.01},
    {"pointwise_rtol": (0.1, 0.001), "pointwise_floor": (0, 1e-4)},
    {"max_error": 0.02, "keep_sign": True},
    {"rtol": 0.05, "keep_sign": (True, False)},
    {"rtol": 0.005, "range_error": 0.01, "pointwise_rtol": 0.05, "max_error": 0.5},
]


def weather(count=9):
    """Two fields, of which the first has zeros, both signs and many decades. Samples differ in size."""
    values = swirling(count, (2, 30, 44)) - 0.4
    values[:, 0] = np.where(abs(values[:, 0]) < 0.1, 0, values[:, 0] ** 5)
    return values * 3.0 ** np.arange(count).reshape(-1, 1, 1, 1) / 100


@pytest.mark.parametrize("method", [{}, {"effort": "fast"}, {"effort": "small"}, {"tree": "balanced"}], ids=str)
@pytest.mark.parametrize("bounds", BOUNDS, ids=str)
def test_they_hold_for_each_sample_and_field(path, bounds, method):
    values = np.ma.masked_greater(weather().astype(np.float32), 20)
    values[2, 1, :4] = np.nan
    with htrise.open(path, "w", field_axis=0, **bounds, **method) as stream:
        for batch in values[:1], values[1:6], values[6:]:
            stream.append(batch)
    with htrise.open(path) as stream:
        assert {name: stream.options[name] for name in bounds} == bounds
        assert stream.compression_ratio > 1.5
        assert_kept_by_field(values, stream[...], **bounds)


@pytest.mark.parametrize("bounds", BOUNDS, ids=str)
def test_they_hold_for_values_that_the_stream_must_round(bounds):
    stream = htrise.Stream(field_axis=0, **bounds)
    stream.append(weather().astype(np.float32))
    stream.append(values := weather() + 1e-9 * (weather() > 0))
    assert_kept_by_field(values, stream[9:], **bounds)


@pytest.mark.parametrize(("name", "value"), [("range_error", 0.1), ("pointwise_rtol", 1e-9)])
def test_a_bound_that_rounding_would_break_is_refused(name, value):
    stream = htrise.compress(np.ones((1, 50), np.float32), **{name: value})
    with pytest.raises(ValueError, match=f"float32, which cannot hold them within {name}={value}"):
        stream.append(np.full((1, 50), 0.1))


def test_constant_samples_and_zeros_are_exact():
    values = smooth(5, (30, 40))
    values[1], values[3, :9] = 0.1, 0
    assert_same_bits(htrise.compress(values, range_error=0.1)[1], values[1])
    assert not htrise.compress(values, pointwise_rtol=0.1)[3, :9].any()


@pytest.mark.parametrize("method", [{}, {"effort": "small"}, {"tree": "balanced"}], ids=str)
def test_no_value_leaves_the_range_of_its_batch_and_field(method):
    values = (weather() * [[[1]], [[9]]]).clip(0, None) + np.array([[[0]], [[5]]])
    found = htrise.compress(values, 0.1, field_axis=0, **method)[...]
    assert (found.min((0, 2, 3)) >= values.min((0, 2, 3))).all()
    assert (found.max((0, 2, 3)) <= values.max((0, 2, 3))).all()


def test_they_may_change_from_one_opening_to_the_next(path):
    values = weather()
    with htrise.open(path, "w", 0, field_axis=0) as stream:
        stream.append(values[:3])
    with htrise.open(path, "a", pointwise_rtol=0.01) as stream:
        stream.append(values[3:6])
    with htrise.open(path, "a", pointwise_floor=1.0, keep_sign=True) as stream:
        stream.append(values[6:])
        assert "pointwise_rtol 0.01, pointwise_floor 1.0, keep_sign True" in repr(stream)
        assert_same_bits(stream[:3], values[:3])
        assert_kept_by_field(values[3:6], stream[3:6], pointwise_rtol=0.01)
        assert_kept_by_field(values[6:], stream[6:], pointwise_rtol=0.01, pointwise_floor=1.0, keep_sign=True)
        assert not np.allclose(stream[6:], values[6:], 0.01, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"range_error": -0.1}, "range_error must be above 0"),
        ({"range_error": np.nan}, "range_error must be above 0"),
        ({"pointwise_rtol": 1}, "pointwise_rtol must be above 0 and below 1"),
        ({"pointwise_rtol": 0.1, "pointwise_floor": -1}, "pointwise_floor must be finite"),
        ({"rtol": 0.1, "pointwise_floor": 1}, "part of pointwise_rtol"),
        ({"keep_sign": True}, "rtol is missing"),
        ({"rtol": 0.1, "keep_sign": "yes"}, "keep_sign must be True or False"),
        ({"range_error": (0.1, 0.1)}, "no field_axis"),
        ({"range_error": (0.1, 0.1), "field_axis": 0, "sample_shape": (3, 4)}, "2 numbers, but .* 3 fields"),
        ({"range_error": 0.1, "quantize": False}, "range_error cannot be kept with quantize=False"),
        ({"pointwise_rtol": 0.1, "quantize": False}, "pointwise_rtol cannot be kept"),
        ({"rtol": 0.1, "keep_sign": True, "quantize": False}, "keep_sign cannot be kept"),
    ],
    ids=str,
)
def test_a_bad_bound_is_refused_before_anything_is_written(path, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        htrise.open(path, "w", **options)
    assert not path.exists()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ({"range_error": 1e-4}, {"range_error": 0.01}),
        ({"range_error": 1e-4}, {"max_error": 0.1}),
        ({"range_error": 1e-5}, {"rtol": 0.05}),
        ({"max_error": 1e-8}, {"range_error": 0.02}),
        ({"max_error": 1e-6}, {"pointwise_rtol": 0.05, "pointwise_floor": 0.01}),
        ({"pointwise_rtol": 1e-4}, {"pointwise_rtol": 0.05, "keep_sign": True}),
        ({"pointwise_rtol": 1e-4, "pointwise_floor": 1e-3}, {"pointwise_rtol": 0.05, "pointwise_floor": 1e-4}),
        ({"pointwise_rtol": 1e-4}, {"rtol": 0.05, "range_error": 0.05, "max_error": 0.5}),
        ({"rtol": 0}, {"pointwise_rtol": 0.01}),
    ],
    ids=str,
)
def test_recompressing_keeps_them_against_the_originals(old, new):
    before = htrise.compress(values := weather(), field_axis=0, **old)
    after = before.recompress(**new)
    assert after.stored_bytes < before.stored_bytes
    assert_kept_by_field(values, after[...], **new)


def test_recompressing_goes_on_keeping_signs():
    after = htrise.compress(values := weather(), 0.001, field_axis=0, keep_sign=True).recompress(0.1)
    assert_kept_by_field(values, after[...], rtol=0.1, keep_sign=True)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ({"range_error": 0.01}, {"range_error": 0.01}, "already has range_error=0.01"),
        ({"rtol": 0.001}, {"range_error": 0.1}, "no single value's error is known"),
        ({"max_error": 1e-9}, {"pointwise_rtol": 0.1}, "outside pointwise_rtol=0.1 near zero"),
        ({"max_error": 0.01}, {"range_error": 0.1}, "may already put sample 0 outside range_error"),
        ({"rtol": 0.001}, {"rtol": 0.1, "keep_sign": True}, "signs are not known"),
    ],
    ids=str,
)
def test_recompressing_refuses_what_it_cannot_promise(old, new, message):
    with pytest.raises(ValueError, match=message):
        htrise.compress(weather(), **old).recompress(**new)
