"""`pack` keeps its bounds, the values' range and its largest size, whatever the array."""

import numpy as np
import pytest

from htrise import _core

from .cases import EFFORTS, TYPES, any_case, any_layout, generators, of_each_mode, pick, waves
from .promises import checked_chunk, needs_long_double

pytestmark = needs_long_double


def modes(chunk):
    return set(_core.Chunk(chunk).modes(chunk))


@pytest.mark.parametrize("dtype", TYPES)
def test_any_small_array(dtype):
    for rng in generators(200 if dtype[0] in "fc" else 60, "small", dtype):
        values, options = any_case(rng, dtype, pick(rng, [10, 500, 8000]))
        checked_chunk(values, **options)


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "i2", "u8", "c8"])
def test_any_array_with_learned_leaves_or_several_tiles(dtype):
    for rng in generators(8, "large", dtype):
        values, options = any_case(rng, dtype, pick(rng, [150_000, 150_000, 1_500_000]))
        checked_chunk(values, **options)


@pytest.mark.parametrize("shape", [(5000,), (70, 90), (20, 21, 22)], ids=str)
def test_each_mode_is_reached(shape):
    for mode, (values, bounds) in of_each_mode(shape).items():
        assert modes(checked_chunk(values, **bounds)) == {mode}


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "c8", "i2", "i4", "i8"])
def test_transforms_under_a_bound_of_a_few_spacings(dtype):
    """Rounding to the type then takes a large part of the bound."""
    found = set()
    for rng in generators(40, "spacings", dtype, least=40):  # fewer might meet no transform
        digits = min(np.iinfo(dtype).bits - 1, 50) if dtype[0] == "i" else np.finfo(dtype).nmant + 1
        height = 2 ** rng.uniform(5, min(digits - 2, 20))
        # Either side of the power of two at which the spacing reaches 1, or below the largest integer.
        top = 2.0**digits - height - 1 if dtype[0] == "i" else 2.0 ** (digits - 1)
        values = top + height * waves(rng, (64, 64))
        values = (values + 1j * values.T if dtype[0] == "c" else values).astype(dtype)
        found |= modes(checked_chunk(values, max_error=pick(rng, [1, 2, 2 ** rng.uniform(-1, 5)])))
    assert "transform" in found


@pytest.mark.parametrize("effort", EFFORTS)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("fill", [9.97e36, -1e20, np.nan, -np.inf])
def test_a_fill_value_costs_little(fill, dtype, effort):
    rng = np.random.default_rng(0)
    sea = (280 + 10 * waves(rng, (150, 200)) + 0.1 * rng.random((150, 200))).astype(dtype)
    filled = np.where(waves(rng, sea.shape, 0.1) > 0.2, sea.dtype.type(fill), sea)
    sizes = [len(checked_chunk(values, max_error=0.01, effort=effort)) for values in (sea, filled)]
    assert sizes[1] < 1.2 * sizes[0]


@pytest.mark.parametrize("dtype", TYPES)
def test_any_bits(dtype):
    """Signalling NaNs too. Nothing compresses, so the chunk is as large as it gets."""
    for rng in generators(6, "bits", dtype):
        shape = pick(rng, [(1,), (7, 3), (2,) * 12 + (1,) * 18, (3, 50, 70)])
        raw = rng.integers(2 if dtype == "?" else 256, size=np.prod(shape) * np.dtype(dtype).itemsize, dtype=np.uint8)
        values = any_layout(rng, raw.view(dtype).reshape(shape))
        for bounds in [{"rtol": 0}, {"rtol": 1e-30}, {"rtol": 0.1}, {"max_error": 5e-324}, {"max_error": 1e308}]:
            checked_chunk(values, effort=pick(rng, EFFORTS), **bounds)


@pytest.mark.parametrize("dtype", ["?", "u8", "f2", ">f8", "c8"])
@pytest.mark.parametrize("shape", [(0,), (5, 0), (0, 1 << 20, 1 << 20), (0,) + (2,) * 29], ids=str)
def test_empty_arrays(shape, dtype):
    for bounds in [{"rtol": 0}, {"rtol": 0.1}, {"max_error": 1}]:
        assert not modes(checked_chunk(np.empty(shape, dtype), **bounds))


def test_rtol_over_tiles_that_a_sample_of_them_misjudges():
    """One rough tile among many that agree on a large step."""
    rng = np.random.default_rng(0)
    values = np.tile(np.sin(np.arange(1 << 14) / 50).astype(np.float32), 330)
    values[2_000_000:2_200_000] += rng.standard_normal(200_000)
    chunk = checked_chunk(values, 0.01)
    assert len(_core.Chunk(chunk).modes(chunk)) >= 16


def test_rtol_with_the_largest_floats():
    """Their root mean square must not round up to infinity."""
    for rng in generators(30, "largest"):
        checked_chunk(np.finfo(float).max * rng.choice([-1, 1, 1 - 2**-53], 100), 10 ** -rng.uniform(1, 16))
