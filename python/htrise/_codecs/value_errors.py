"""Measures the errors of single values, which `max_error`, `range_error`, `pointwise_rtol` and `keep_sign` limit."""

import math
from typing import NamedTuple

import numpy as np

from htrise._codecs.bound import Bound
from htrise._model.fields import by_field, reciprocal
from htrise._types import Array

_PIECE = 1 << 15  # values that are compared at a time, so that they stay in the cache


class ValueErrors(NamedTuple):
    """Each is (samples, fields), over the values that are finite in the original and not masked."""

    counts: Array
    largest: Array  # absolute error
    norms: Array  # of the errors
    lows: Array  # of the original; of complex values, over both parts
    highs: Array
    pointwise: Array  # the largest error over max(|x|, pointwise_floor); 0 without `pointwise_rtol`
    sign_changes: Array  # zeros that are none any more, and values that have crossed 0; 0 without `keep_sign`

    @property
    def half_ranges(self) -> Array:
        """Whole ones could overflow."""
        return np.asarray((self.highs / 2 - self.lows / 2).clip(0))

    def of_all_samples(self) -> "ValueErrors":
        """As of one sample."""
        joins = (np.add, np.maximum, np.hypot, np.minimum, np.maximum, np.maximum, np.add)
        return ValueErrors(*(join.reduce(it, keepdims=True) for join, it in zip(joins, self, strict=True)))

    def of_bounds(self, bound: Bound) -> dict[str, tuple[Array, Array]]:
        """For each bound on values, by name: the figures that it limits, and its limits."""
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            shares = np.where(self.largest > 0, self.largest / self.half_ranges / 2, 0)
        figures = {"max_error": self.largest, "range_error": shares, "pointwise_rtol": self.pointwise}
        given = bound.on_values()
        found = {name: (it, np.broadcast_to(given[name], it.shape)) for name, it in figures.items() if name in given}
        if bound.keep_sign is not None:
            found["keep_sign"] = self.sign_changes * bound.keep_sign, np.zeros(self.sign_changes.shape)
        return found


def value_errors(original: Array, decoded: Array, bound: Bound) -> ValueErrors:
    """Of two batches. A decoded value that is not finite, where the original is, has an infinite error."""
    given, found = (field_rows(np.asarray(it), bound) for it in (original, decoded))
    mask = field_rows(np.ma.getmaskarray(original), bound) if np.ma.isMaskedArray(original) else None
    samples, fields, size = given.shape
    errors = ValueErrors(*np.zeros((len(ValueErrors._fields), samples, fields)))
    errors.lows[:], errors.highs[:] = np.inf, -np.inf
    step, width = max(_PIECE // max(fields * size, 1), 1), max(_PIECE // fields, 256)
    with np.errstate(all="ignore"):
        for first in range(0, samples, step):
            own = ValueErrors(*(it[first : first + step] for it in errors))
            for start in range(0, size, width):
                piece = np.s_[first : first + step, :, start : start + width]
                _add_piece(own, given[piece], found[piece], None if mask is None else mask[piece], bound)
    return errors


def field_rows(batch: Array, bound: Bound) -> Array:
    """(samples, fields, values)"""
    fields = by_field(batch, bound.field_axis)
    return fields.reshape(*fields.shape[:2], math.prod(fields.shape[2:]))


def _add_piece(into: ValueErrors, given: Array, found: Array, mask: Array | None, bound: Bound) -> None:
    wide = np.result_type(given.dtype, np.float64)
    errors = np.abs(np.subtract(found, given, dtype=wide)).astype(float, copy=False)
    largest, missing = errors.max(axis=-1), None
    if mask is not None or not np.isfinite(largest).all():
        missing = ~np.isfinite(given) if mask is None else mask | ~np.isfinite(given)
        errors[missing], given = 0, np.where(missing, np.nan, given.astype(wide))
        errors[np.isnan(errors)] = np.inf
        largest = errors.max(axis=-1)
    into.counts[:] += given.shape[-1] - (0 if missing is None else np.count_nonzero(missing, axis=-1))
    np.maximum(into.largest, largest, out=into.largest)
    is_complex = given.dtype.kind == "c"
    if is_complex and missing is not None:
        given.imag[missing] = np.nan
    for part, other in ((given.real, found.real), (given.imag, found.imag)) if is_complex else ((given, found),):
        lowest, highest = (np.minimum, np.maximum) if missing is None else (np.fmin, np.fmax)
        np.fmin(into.lows, lowest.reduce(part, axis=-1), out=into.lows, casting="unsafe")
        np.fmax(into.highs, highest.reduce(part, axis=-1), out=into.highs, casting="unsafe")
        if bound.keep_sign is not None:
            changed = ((part <= 0) & (other > 0)) | ((part >= 0) & (other < 0))
            into.sign_changes[:] += np.count_nonzero(changed, axis=-1)
    if bound.pointwise_rtol is not None:
        sizes = np.maximum(np.abs(given.astype(wide)), np.array(bound.pointwise_floor or (0.0,))[:, None])
        np.fmax(into.pointwise, np.fmax.reduce(errors / sizes, axis=-1), out=into.pointwise, casting="unsafe")
    errors *= reciprocal(largest.clip(2.0**-1000))[..., None]  # so that the squares neither overflow nor vanish
    norms = largest.clip(2.0**-1000) * np.sqrt(np.einsum("ijk,ijk->ij", errors, errors))
    np.hypot(into.norms, np.where(np.isinf(largest), np.inf, norms), out=into.norms)
