"""The scaling between a batch and the values that the bases see.

A stored batch carries maps (scale, centre, unit) with data = (value * scale + centre) * unit.
"""

import numpy as np

from htrise import _core
from htrise._model.fields import FieldSizes, affine_maps, by_field, reciprocal
from htrise._types import Array, DType

# A field whose norm over its gain is more than 2 ** this below the largest such is scaled by its own norm.
_MOST_DRIFT = 2


def normalising_maps(sizes: FieldSizes) -> Array:
    return affine_maps(sizes.scale, sizes.centre, sizes.unit, sizes.unit.shape)


def common_maps(sizes: FieldSizes, unit: float) -> Array:
    """One power of two for the whole batch, which keeps its samples' proportions."""
    return affine_maps(1, 0, unit, sizes.unit.shape)


def _log_norms(sizes: FieldSizes) -> Array:
    logs: Array = np.log2(sizes.scale, out=np.full(sizes.unit.shape, -np.inf), where=sizes.scale > 0)
    logs += np.log2(sizes.unit)
    return logs


def field_gains(sizes: FieldSizes) -> Array:
    """Each field's geometric mean norm, over the largest of those. Divided by these, the fields weigh the same."""
    present = sizes.scale > 0
    if not present.any():
        return np.ones(present.shape[1])
    levels = _log_norms(sizes).sum(axis=0, where=present) / present.sum(axis=0).clip(1)
    seen = present.any(axis=0)
    return np.asarray(np.exp2(np.where(seen, levels - levels[seen].max(), 0).clip(-900)))


def balancing_maps(sizes: FieldSizes, gains: Array | None) -> Array:
    """Bring each sample's fields to norms near 1, by factors in proportion to the gains where those still fit."""
    levels = _log_norms(sizes) - (0 if gains is None else np.log2(gains))
    drift = levels.max(axis=1, keepdims=True, initial=-1e4) - levels
    return affine_maps(sizes.scale * np.exp2(np.where(drift <= _MOST_DRIFT, drift, 0)), 0, sizes.unit, levels.shape)


def scaled(batch: Array, field_axis: int | None, maps: Array, dtype: DType, threads: int) -> Array:
    """The values that `maps` turn into the batch."""
    inverse = affine_maps(1 / maps[..., 2], -maps[..., 1], reciprocal(maps[..., 0]), maps.shape[:2])
    values = np.empty(batch.shape, dtype)
    _core.rescale(by_field(batch, field_axis), inverse, by_field(values, field_axis), threads)
    return values


def unscale(values: Array, field_axis: int | None, maps: Array, out: Array, threads: int) -> None:
    _core.rescale(by_field(values, field_axis), maps, by_field(out, field_axis), threads)


def public_scales(maps: Array, field_axis: int | None) -> Array:
    """(offset, scale) for each sample, and for each field if there is a field axis."""
    scale, centre, unit = np.moveaxis(maps, -1, 0)
    with np.errstate(over="ignore"):
        scales = np.stack([centre * unit, np.where(scale == 0, 1, scale * unit)], axis=-1)
    return scales[:, 0] if field_axis is None else scales


def maps_from_public(scales: Array) -> Array:
    scales = scales[:, None] if scales.ndim == 2 else scales
    return affine_maps(scales[..., 1], scales[..., 0], 1, scales.shape[:2])
