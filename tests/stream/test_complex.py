"""Streams of complex values."""

import numpy as np
import pytest

import htrise
from helpers import assert_kept_by_field, assert_same_bits, read, swirling, write

WAVE = (1 + swirling(7, (2, 20, 30))) * np.exp(9j * swirling(7, (2, 20, 30), 1))


@pytest.mark.parametrize("effort", ["fast", "balanced", "small"])
@pytest.mark.parametrize("dtype", ["c8", ">c16"])
@pytest.mark.parametrize("bounds", [{"rtol": 0.01}, {"max_error": 0.01}, {"pointwise_rtol": 0.01}], ids=str)
def test_the_bounds_hold_on_the_modulus(path, bounds, dtype, effort):
    values = np.ma.masked_where(WAVE.real > 1.7, WAVE.astype(dtype))
    values[3, 0, 0, :3] = np.nan, np.inf, complex(1, -np.inf)
    with htrise.open(path, "w", field_axis=0, effort=effort, **bounds) as stream:
        stream.append(values[:4]), stream.append(values[4:])
    with htrise.open(path) as stream:
        assert stream.dtype == np.dtype(dtype).newbyteorder("=")
        assert_kept_by_field(values, stream[...], **bounds)
        np.testing.assert_array_equal(stream[2:, 1, ::3], stream[...][2:, 1, ::3])


@pytest.mark.parametrize("values", [WAVE, WAVE[:, 0, 0, 0].astype(">c8")], ids=["samples", "numbers"])
def test_lossless(path, values):
    write(path, [values[:1], values[1:]], 0)
    assert_same_bits(read(path), values)


def test_recompressing():
    after = htrise.compress(WAVE, max_error=1e-4, field_axis=0).recompress(0.02, max_error=0.05)
    assert_kept_by_field(WAVE, after[...], rtol=0.02, max_error=0.05)


def test_later_batches_must_fit_the_type():
    stream = htrise.compress(WAVE.astype(np.complex64), max_error=0.01)
    stream.append(WAVE.real.astype(np.float32))
    assert abs(stream[7:] - WAVE.real.astype(np.float32)).max() <= 0.01
    with pytest.raises(ValueError, match="holds complex64"):
        stream.append(WAVE)
    assert len(stream) == 14


@pytest.mark.parametrize("options", [{"quantize": False}, {"tree": "flat"}], ids=str)
def test_growing_bases_are_real(options):
    with pytest.raises(TypeError, match="complex values cannot be stored in growing bases"):
        htrise.compress(WAVE, 0.01, **options)
