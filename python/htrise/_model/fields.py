"""The size of each field of each sample, measured so that no square overflows or vanishes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._model.precision import LEAST_ENERGY, MOST_ENERGY
from htrise._types import Array

NORMALISATIONS = ("maxabs", "unitvec", "zscore")
_MOST_EXPONENT = 1000  # a unit and its inverse are both normal numbers
_COPIED_AT_ONCE = 1 << 18  # values


def by_field(batch: Array, field_axis: int | None) -> Array:
    """A view of shape (samples, fields, ...). Without a field axis, a sample is one field."""
    return batch[:, None] if field_axis is None else np.moveaxis(batch, field_axis + 1, 1)


def affine_maps(inner: Array | float, shift: Array | float, outer: Array | float, shape: tuple[int, ...]) -> Array:
    """(x * inner + shift) * outer for each sample and field, as `_core.rescale` takes it."""
    maps = np.empty((*shape, 3))
    maps[..., 0], maps[..., 1], maps[..., 2] = inner, shift, outer
    return maps


def reciprocal(values: Array) -> Array:
    """1 / values, and 0 for 0."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values != 0)


def finite_extremes(batch: Array, field_axis: int | None, threads: int) -> Array:
    """Each field's (minimum, maximum). Raises if a value is NaN or infinite."""
    extremes = _core.extremes(by_field(batch, field_axis), threads)
    if np.isnan(extremes).any():
        sample = int(np.isnan(extremes).any(axis=(1, 2)).argmax())
        refuse_non_finite(batch[sample, ...], (sample,))
    return extremes


def squared_norms(batch: Array, single: bool, threads: int) -> Array:
    return np.asarray(_core.Chain(batch.shape[1:], [], single).measure(batch, None, threads)[0])


def in_single_range(batch: Array, energy: Array, threads: int) -> bool:
    """Whether samples of these squared norms are safe in float32 as they are. Raises if one is not finite."""
    if not batch.size or _core.losses(energy, energy, LEAST_ENERGY, MOST_ENERGY)[0]:
        return True
    odd = ~((energy >= LEAST_ENERGY) & (energy <= MOST_ENERGY))
    return not finite_extremes(batch, None, threads)[odd].any()


def refuse_non_finite(values: Array, prefix: tuple[int, ...] = ()) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        index = tuple(map(int, np.unravel_index(finite.argmin(), finite.shape)))
        raise NonFiniteError("NaN" if np.isnan(values[index]) else "infinity", (*prefix, *index))


class NonFiniteError(ValueError):
    """Carries its index, so that a caller who cut the batch from a larger array can correct it."""

    def __init__(self, kind: str, index: tuple[int, ...]) -> None:
        super().__init__(kind, index)
        self.kind, self.index = kind, index

    def __str__(self) -> str:
        return (
            f"the input holds {self.kind} at index {self.index}; only a stream keeps missing values, "
            "so replace it first, for example with numpy.nan_to_num"
        )


class FieldSizes(NamedTuple):
    """Arrays of shape (samples, fields). `centre` and `scale` are in multiples of `unit`, `energy` of its square."""

    unit: Array  # a power of two near the largest magnitude
    centre: Array  # what normalising subtracts
    scale: Array  # what it divides by: 0 for a constant field, and the norm without normalising
    energy: Array  # the squared norm about the centre, to which `rtol` is relative


def _blocks(fields: Array, missing_mask: Array) -> Iterator[tuple[slice, Array, Array]]:
    step = 1 + _COPIED_AT_ONCE // math.prod(fields.shape[1:])
    for start in range(0, len(fields), step):
        place = slice(start, start + step)
        yield place, fields[place], missing_mask if len(missing_mask) == 1 else missing_mask[place]


def _valid_extremes(fields: Array, missing_mask: Array, threads: int) -> Array:
    """A field's first valid value stands in for its missing ones. A field with none counts as zeros."""
    values, missing_mask = (
        np.array(fields, order="C").reshape(*fields.shape[:2], -1),
        missing_mask.reshape(*missing_mask.shape[:2], -1),
    )
    first = np.take_along_axis(values, missing_mask.argmin(axis=2)[..., None], axis=2)
    np.copyto(values, first * ~missing_mask.all(axis=2, keepdims=True), where=missing_mask)
    return _core.extremes(values, threads)


def _valid_moments(fields: Array, missing_mask: Array, maps: Array, threads: int) -> Array:
    values = np.empty(fields.shape)
    _core.rescale(fields, maps, values, threads)
    np.copyto(values, 0, where=missing_mask)
    return _core.moments(values, None, affine_maps(1, 0, 1, maps.shape[:2]), threads)


def measure_fields(
    batch: Array, field_axis: int | None, normalize: str | None, threads: int, missing_mask: Array | None = None
) -> FieldSizes:
    """Over the values outside `missing_mask`, which may be one sample's for all. Those inside must be finite too."""
    fields, empty = by_field(batch, field_axis), None if missing_mask is None else by_field(missing_mask, field_axis)
    count = np.prod(fields.shape[2:], dtype=float)
    if empty is None:
        extremes = finite_extremes(batch, field_axis, threads)
    else:
        extremes = np.concatenate([_valid_extremes(block, gaps, threads) for _, block, gaps in _blocks(fields, empty)])
        count = np.maximum(count - empty.sum(axis=tuple(range(2, empty.ndim))), 1)
    peak = np.abs(extremes).max(axis=-1)
    # A field of zeros has no magnitude, so its errors are counted in the unit of its sample, or of the batch.
    level = np.where(peak > 0, peak, peak.max(axis=1, keepdims=True))
    level = np.where(level > 0, level, peak.max(initial=0))
    unit = np.ldexp(1.0, np.frexp(level)[1].clip(-_MOST_EXPONENT, _MOST_EXPONENT))
    centre = np.zeros(unit.shape)
    if normalize is not None:
        constant = extremes[..., 0] == extremes[..., 1]
        centre[constant] = (extremes[..., 0] / unit)[constant]

    def moments() -> Array:
        maps = affine_maps(1 / unit, -centre, 1, unit.shape)
        if empty is None:
            return np.moveaxis(_core.moments(fields, None, maps, threads), -1, 0)
        sums = [_valid_moments(block, gaps, maps[place], threads) for place, block, gaps in _blocks(fields, empty)]
        return np.moveaxis(np.concatenate(sums), -1, 0)

    total, energy = moments()
    if normalize == "zscore":
        # Twice, so that the second sum is small and corrects the first one's rounding.
        centre += total / count
        total, energy = moments()
        energy = np.maximum(energy - total**2 / count, 0)
    if normalize == "maxabs":
        return FieldSizes(unit, centre, np.where(energy > 0, peak / unit, 0), energy)
    return FieldSizes(unit, centre, np.sqrt(energy / count if normalize == "zscore" else energy), energy)
