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


def assert_kept(values, found, rtol=None, max_error=None, in_range=True, **others):
    assert (found.shape, found.dtype) == (values.shape, values.dtype)
    if rtol == 0:
        assert_same_bits(found, values)
        return
    given, decoded = parts(values), parts(found)
    finite = np.isfinite(given)
    np.testing.assert_array_equal(decoded[~finite], given[~finite])
    if not finite.any():
        return
    assert not in_range or given[finite].min() <= decoded[finite].min()
    assert not in_range or decoded[finite].max() <= given[finite].max()
    squares = np.square(np.where(finite, decoded, 0) - np.where(finite, given, 0)).sum(-1)
    if max_error is not None:
        assert np.sqrt(squares.max()) <= max_error
    assert_kept_on_values(given, decoded, **others)
    if rtol is not None:
        assert np.sqrt(squares.sum()) <= rtol * np.sqrt(np.square(given[finite.all(-1)]).sum())


def assert_kept_on_values(given, decoded, range_error=None, pointwise_rtol=None, pointwise_floor=0, keep_sign=False):
    """Both have a last axis for the parts of a number."""
    finite = np.isfinite(given)
    if not finite.any():
        return
    spread, whole = np.ptp(given[finite]), finite.all(-1)
    given, decoded = np.where(finite, given, 0), np.where(finite, decoded, 0)
    errors = np.sqrt(np.square(decoded - given).sum(-1))
    if range_error is not None:
        assert errors.max() <= range_error * spread
    if pointwise_rtol is not None:
        sizes = np.maximum(np.sqrt(np.square(given).sum(-1)), pointwise_floor)
        assert (errors <= pointwise_rtol * sizes)[whole].all()
    if keep_sign:
        assert not decoded[given == 0].any()
        assert (np.sign(given) * np.sign(decoded) >= 0).all()


def checked_chunk(values, rtol=None, max_error=None, effort="balanced", threads=None, **others):
    chunk = htrise.pack(values, rtol, max_error=max_error, effort=effort, threads=threads, **others)
    assert len(chunk) <= 1.001 * values.nbytes + 256
    assert_kept(values, htrise.unpack(chunk), rtol, max_error, **others)
    return chunk
