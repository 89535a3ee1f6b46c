"""Exact values that replace the worst decoded ones, where the bases alone miss the bound."""

from typing import NamedTuple

import numpy as np

from htrise._codecs.error_metric import LEAST_RTOL, ErrorMetric
from htrise._model.fields import by_field
from htrise._model.tiling import Box
from htrise._types import Array


class Corrections(NamedTuple):
    """Values that replace decoded ones, at ascending flat positions in (samples, *sample_shape)."""

    positions: Array
    values: Array


def correct(
    metric: ErrorMetric, decoded: Array, samples: Array, box: Box = (), allowed: Array | None = None
) -> tuple[Corrections, Array]:
    """The fewest exact values that bring each field of these samples within the bound, and what error is left.

    `allowed`, for these samples, takes the place of the squared errors that `rtol` allows.
    """
    allowed = metric.allowed[samples] if allowed is None else allowed
    with np.errstate(over="ignore", invalid="ignore"):
        exact = metric.original(samples, box).astype(decoded.dtype)
    if metric.missing_mask is not None:
        np.copyto(exact, decoded, where=metric.missing_in(samples, box))
    mask, values = np.zeros(decoded.shape, bool), decoded
    if metric.bound.max_error is not None:
        mask = metric.outliers(decoded, samples, box)
        values = np.where(mask, exact, decoded)
        if not np.can_cast(metric.batch.dtype, decoded.dtype) and metric.outliers(values, samples, box).any():
            raise metric.unreachable("max_error", decoded.dtype.name)
    if (allowed < np.inf).any():
        mask |= _largest_errors(metric, values, exact, samples, box, allowed)
    mask &= decoded != exact

    rows, *within = np.nonzero(mask)
    positions = samples[rows]
    for axis, (size, indices) in enumerate(zip(metric.batch.shape[1:], within, strict=True)):
        positions = positions * size + indices + (box[axis].start if axis < len(box) else 0)
    return Corrections(positions, exact[mask]), metric.squared_errors(np.where(mask, exact, decoded), samples, box)


def _largest_errors(
    metric: ErrorMetric, decoded: Array, exact: Array, samples: Array, box: Box, allowed: Array
) -> Array:
    """The fewest values to replace by `exact` ones, for each field's squared error to be within `allowed`."""
    axis, fields, original = metric.bound.field_axis, metric.fields_in(box), metric.original(samples, box)
    if metric.missing_mask is not None:
        original = np.where(metric.missing_in(samples, box), decoded, original)
    unit = metric.sizes.unit[samples, fields, None]

    def squared_errors(values: Array) -> Array:
        given, found = (by_field(array, axis).reshape(*unit.shape[:2], -1) / unit for array in (original, values))
        return np.nan_to_num((given - found) ** 2, nan=np.inf, posinf=np.inf)

    with np.errstate(over="ignore", invalid="ignore"):
        errors, least = squared_errors(decoded), squared_errors(exact)
        floor = least.sum(axis=-1, keepdims=True)
        if (floor > metric.allowed[samples, fields, None]).any():
            raise metric.unreachable("rtol", decoded.dtype.name)
        order = np.argsort(errors - least, axis=-1, kind="stable")
        kept = np.cumsum(np.take_along_axis(errors - least, order, -1), axis=-1) + floor <= allowed[:, fields, None]
    replaced = np.empty(errors.shape, bool)
    np.put_along_axis(replaced, order, ~kept | (metric.bound.rtol < LEAST_RTOL), -1)
    mask = np.empty(decoded.shape, bool)
    by_field(mask, axis)[...] = replaced.reshape(by_field(mask, axis).shape)
    return mask
