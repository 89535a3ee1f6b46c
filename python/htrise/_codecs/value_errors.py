"""Measures the errors of single values, which `max_error`, `range_error`, `pointwise_rtol` and `keep_sign` limit."""

import math
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs import intake
from htrise._codecs.bound import Bound
from htrise._model.fields import by_field
from htrise._types import Array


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


def value_errors(original: Array, decoded: Array, bound: Bound, threads: int = 1) -> ValueErrors:
    """Of two batches. A decoded value that is not finite, where the original is, has an infinite error."""
    dtype = np.result_type(intake.decoded_dtype(original.dtype), intake.decoded_dtype(decoded.dtype))
    given = np.ma.filled(original.astype(dtype), np.nan) if np.ma.isMaskedArray(original) else original
    given, found = (np.ascontiguousarray(field_rows(it, bound), dtype)[..., None] for it in (given, decoded))
    floors = None if bound.pointwise_rtol is None else np.broadcast_to(bound.pointwise_floor or 0.0, given.shape[1])
    real, counts_signs = given.real.dtype, bound.keep_sign is not None
    figures = _core.compare_values(given.view(real), found.view(real), floors, counts_signs, threads)
    return ValueErrors(*np.moveaxis(figures, -1, 0))


def field_rows(batch: Array, bound: Bound) -> Array:
    """(samples, fields, values)"""
    fields = by_field(batch, bound.field_axis)
    return fields.reshape(*fields.shape[:2], math.prod(fields.shape[2:]))
