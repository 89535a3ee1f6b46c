"""Missing values. They are found before encoding, and put back after decoding."""

from enum import IntEnum

import numpy as np

from htrise._types import Array, DType


class Missing(IntEnum):
    """An array of these, as uint8, says what each value of a batch is. 0 is a valid value."""

    NAN = 1
    INFINITY = 2
    MINUS_INFINITY = 3
    MASKED = 4


_VALUES = {Missing.NAN: np.nan, Missing.INFINITY: np.inf, Missing.MINUS_INFINITY: -np.inf, Missing.MASKED: np.nan}


def find_missing(batch: Array, non_finite: bool = True) -> Array | None:
    """The kind of each value, or None if all are valid. Only one sample's, if all samples have the same."""
    values, kinds = np.asarray(batch), None
    if non_finite and values.dtype.kind in "fc" and not (finite := np.isfinite(values)).all():
        kinds = np.logical_not(finite, out=finite).view(np.uint8)
        if values.dtype.kind == "f" and np.isinf(values).any():
            kinds[values == np.inf], kinds[values == -np.inf] = Missing.INFINITY, Missing.MINUS_INFINITY
    if np.ma.is_masked(batch):
        masked = np.ma.getmaskarray(batch) * np.uint8(Missing.MASKED)
        kinds = masked if kinds is None else np.maximum(kinds, masked)
    if kinds is None:
        return None
    return kinds[:1].copy() if (kinds[1:] == kinds[0]).all() else np.ascontiguousarray(kinds)


def cleared(batch: Array, missing_mask: Array) -> Array:
    """A copy with zeros for the missing values."""
    values = np.array(np.asarray(batch), order="C")
    np.copyto(values, np.zeros((), values.dtype), where=missing_mask)
    return values


def convertible(batch: Array, missing_mask: Array | None, dtype: DType) -> Array:
    """With zeros for the missing values if `dtype` is not the batch's, since it may not hold what lies there."""
    same_type = batch.dtype.newbyteorder("<") == dtype.newbyteorder("<")
    return batch if missing_mask is None or same_type else cleared(batch, missing_mask)


def restore_missing(values: Array, kinds: Array) -> None:
    """Put the missing values back, in place. Under a mask, floats are NaN, and other types stay as they were stored."""
    if values.dtype.kind == "f":
        for kind in range(1, int(kinds.max(initial=0)) + 1):
            np.copyto(values, _VALUES[Missing(kind)], where=kinds == kind)
