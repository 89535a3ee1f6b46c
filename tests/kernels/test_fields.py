"""extremes, moments, rescale and losses."""

import numpy as np
import pytest

from helpers import DTYPES, STRIDES, assert_same_bits, cast, restrided
from htrise import _core

SHAPES = [(0, 2, 3), (1, 1), (3, 2, 1), (2, 3, 7, 5), (1, 2, 1025), (2, 1, 70001)]


def flat(array):
    return array.astype(float).reshape(*array.shape[:2], np.prod(array.shape[2:], dtype=int))


def mapped(array, maps):
    inner, shift, outer = np.split(maps, 3, axis=-1)
    return (flat(array) * inner + shift) * outer


def assert_all_three(array, dtype, rng, threads):
    values, maps = flat(array), rng.uniform(0.5, 2, (*array.shape[:2], 3))
    assert_same_bits(_core.extremes(array, threads), np.stack([values.min(axis=-1), values.max(axis=-1)], axis=-1))

    other = rng.standard_normal(array.shape).astype(dtype)
    for less, terms in [(None, mapped(array, maps)), (other, mapped(array, maps) - mapped(other, maps))]:
        found = _core.moments(array, less, maps, threads)
        for sums, parts in zip(np.moveaxis(found, -1, 0), [terms, terms**2], strict=True):
            tolerance = (values.shape[-1] + 1) * np.finfo(float).eps * np.abs(parts).sum(axis=-1)
            assert (np.abs(sums - parts.sum(axis=-1)) <= tolerance).all()

    # Each of the three operations rounds, as in NumPy: stored values depend on it.
    out = np.empty_like(array, dtype)
    _core.rescale(array, maps, out, threads)
    assert_same_bits(out, mapped(array, maps).reshape(array.shape).astype(dtype))


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_any_shape(isa, dtype, rng, shape, threads):
    assert_all_three(rng.standard_normal(shape).astype(dtype), dtype, rng, threads)


@pytest.mark.parametrize("source", DTYPES)
def test_every_source_type_in_any_strides(isa, dtype, rng, source):
    for strides in STRIDES:
        assert_all_three(restrided(cast(rng.standard_normal((2, 3, 4, 19)), source), strides), dtype, rng, 1)


@pytest.mark.parametrize("sign", [1, -1])
def test_padding_does_not_count_as_an_extreme(isa, sign):
    assert _core.extremes(np.full((1, 1, 3), 5.0 * sign), 1).tolist() == [[[5 * sign, 5 * sign]]]


@pytest.mark.parametrize("source", ["f2", "f4", "f8"])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_bad_value_shows_wherever_it_is(isa, source, bad):
    for place in [0, 1, 15, 16, 1023, 1024, 1030]:
        array = np.ones((2, 2, 1031), source)
        array[1, 0, place] = bad
        np.testing.assert_array_equal(_core.extremes(array, 1), [[[1, 1], [1, 1]], [[np.nan, np.nan], [1, 1]]])


def test_sums_do_not_depend_on_the_threads(rng):
    array, maps = rng.standard_normal((1, 2, 200_000)), np.ones((1, 2, 3))
    assert_same_bits(_core.moments(array, None, maps, 5), _core.moments(array, None, maps, 1))


def test_rescale_in_place_stops_at_the_largest_number(isa, dtype):
    most = np.finfo(dtype).max
    array = np.array([[[most, -most, 1]]], dtype)
    _core.rescale(array, np.array([[[1.0, 0, 2]]]), array, 1)
    assert array.tolist() == [[[most, -most, 2]]]


def test_operands_that_do_not_fit_are_refused():
    array, maps = np.ones((2, 3, 4)), np.ones((2, 3, 3))
    with pytest.raises(ValueError, match="samples and of fields"):
        _core.extremes(np.ones(3), 1)
    with pytest.raises(ValueError, match="three numbers"):
        _core.moments(array, None, maps[:1], 1)
    with pytest.raises(ValueError, match="differ in shape"):
        _core.moments(array, array[..., :3], maps, 1)
    with pytest.raises(ValueError, match="differ in shape"):
        _core.rescale(array, maps, np.ones((2, 3, 5)), 1)


@pytest.mark.parametrize(
    ("energy", "kept", "expected"),
    [
        ([], [], (True, 0, 0)),
        ([1, 8], [0.5, 7], (True, 0.5, 1.5 / 9)),
        ([2], [2.5], (True, 0, 0)),
        ([0, 4], [0, 3], (False, 0.25, 0.25)),
        ([9], [9], (False, 0, 0)),
    ],
)
def test_losses(energy, kept, expected):
    assert _core.losses(np.array(energy, float), np.array(kept, float), 1, 8) == expected


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_an_energy_that_is_not_finite_is_out_of_range(bad):
    assert not _core.losses(np.array([2, bad, 2]), np.ones(3), 1, 8)[0]
