"""What every chunk promises. Errors are measured in long double, which holds all values of every type."""

import numpy as np
import pytest

import htrise
from helpers import assert_same_bits

needs_long_double = pytest.mark.skipif(np.finfo(np.longdouble).nmant < 63, reason="long double is float64")


def parts(values):
    """With a last axis for the parts of a number."""
    with np.errstate(invalid="ignore"):
        return np.stack([values.real, values.imag] if values.dtype.kind == "c" else [values], -1).astype(np.longdouble)


def assert_kept(values, found, rtol=None, max_error=None):
    assert (found.shape, found.dtype) == (values.shape, values.dtype)
    if rtol == 0:
        assert_same_bits(found, values)
        return
    given, decoded = parts(values), parts(found)
    finite = np.isfinite(given)
    np.testing.assert_array_equal(decoded[~finite], given[~finite])
    if not finite.any():
        return
    assert given[finite].min() <= decoded[finite].min()
    assert decoded[finite].max() <= given[finite].max()
    squares = np.square(np.where(finite, decoded, 0) - np.where(finite, given, 0)).sum(-1)
    if max_error is not None:
        assert np.sqrt(squares.max()) <= max_error
    if rtol is not None:
        assert np.sqrt(squares.sum()) <= rtol * np.sqrt(np.square(given[finite.all(-1)]).sum())


def checked_chunk(values, rtol=None, max_error=None, **options):
    chunk = htrise.pack(values, rtol, max_error=max_error, **options)
    assert len(chunk) <= 1.001 * values.nbytes + 256
    assert_kept(values, htrise.unpack(chunk), rtol, max_error)
    return chunk
