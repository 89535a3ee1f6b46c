"""Fills in missing values smoothly, so that they cost a codec few bytes.

The valid values are averaged onto ever coarser grids. Each grid's gaps are then interpolated from the next coarser,
and smoothed. For one mask this is linear in the data, so samples of low rank stay so.
"""

import math

import numpy as np

from htrise._model.fields import by_field
from htrise._types import Array

_FILLED_AT_ONCE = 1 << 18  # values, which then stay in the cache
_SWEEPS = 1, 2  # smoothing passes on the finest grid, and on each other
_LEADING = 2  # axes: samples and fields


def fill(values: Array, missing_mask: Array, field_axis: int | None) -> None:
    """In place, in floats that are 0 where they are missing. `missing_mask` may be one sample's, for all."""
    values, missing_mask = by_field(values, field_axis), by_field(missing_mask, field_axis)
    step, within = 1 + _FILLED_AT_ONCE // math.prod(values.shape[1:]), tuple(range(_LEADING, values.ndim))
    for start in range(0, len(values) if within else 0, step):
        block, empty = (
            values[start : start + step],
            missing_mask if len(missing_mask) == 1 else missing_mask[start : start + step],
        )
        if not empty.any():
            continue
        # Scaled to near 1, so that no sum overflows.
        peak = np.maximum(block.max(within, keepdims=True), -block.min(within, keepdims=True))
        limits = np.finfo(block.dtype)
        unit = np.ldexp(np.ones((), block.dtype), np.frexp(peak)[1].clip(limits.minexp + 2, limits.maxexp - 2))
        with np.errstate(under="ignore"):
            filled = _filled(block / unit, (~empty).astype(block.dtype), _SWEEPS[0])
            if unit.max() > limits.max / 8:  # rounding could take a mean past the largest float
                np.clip(filled, -peak / unit, peak / unit, out=filled)
            np.multiply(filled, unit, out=block, where=empty)


def _filled(sums: Array, counts: Array, sweeps: int) -> Array:
    """Each cell's mean of its valid values, or, if it has none, a value interpolated from its neighbours."""
    empty, shape = counts == 0, sums.shape
    longest = max(shape[_LEADING:])
    if longest == 1 or not empty.any():
        return np.asarray(sums / np.maximum(counts, 1))
    # A short axis often counts unlike things, such as a vector's components, so it is merged last.
    axes = [axis for axis in range(_LEADING, sums.ndim) if shape[axis] > max(1, longest // 8)]
    coarse_sums, coarse_counts = sums, counts
    for axis in axes:
        coarse_sums, coarse_counts = _halved(coarse_sums, axis), _halved(coarse_counts, axis)
    guess = _filled(coarse_sums, coarse_counts, _SWEEPS[1])
    for axis in reversed(axes):
        guess = _doubled(guess, axis, shape[axis])
    means = sums / np.maximum(counts, 1)
    np.copyto(means, guess, where=empty)
    for _ in range(sweeps):
        np.copyto(means, _smoothed(means, axes, guess), where=empty)
    return np.asarray(means)


def _along(axis: int, start: int | None, stop: int | None, step: int | None = None) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(start, stop, step))


def _halved(values: Array, axis: int) -> Array:
    sums = values[_along(axis, 0, None, 2)].copy()
    sums[_along(axis, 0, values.shape[axis] // 2)] += values[_along(axis, 1, None, 2)]
    return sums


def _doubled(values: Array, axis: int, size: int) -> Array:
    """Linear interpolation to the centres of cells of half the width."""
    fine = np.empty((*values.shape[:axis], 2 * values.shape[axis], *values.shape[axis + 1 :]), values.dtype)
    fine[_along(axis, 0, 1)], fine[_along(axis, -1, None)] = values[_along(axis, 0, 1)], values[_along(axis, -1, None)]
    change = np.diff(values, axis=axis)
    change *= 0.25
    np.add(values[_along(axis, 0, -1)], change, out=fine[_along(axis, 1, -1, 2)])
    np.subtract(values[_along(axis, 1, None)], change, out=fine[_along(axis, 2, None, 2)])
    return fine[_along(axis, 0, size)]


def _smoothed(values: Array, axes: list[int], out: Array) -> Array:
    """The mean of each value and its neighbours, with the edges mirrored."""
    out[...] = values
    for axis in axes:
        for to, source in [((1, None), (0, -1)), ((0, -1), (1, None)), ((0, 1), (0, 1)), ((-1, None), (-1, None))]:
            out[_along(axis, *to)] += values[_along(axis, *source)]
    out /= 2 * len(axes) + 1
    return out
