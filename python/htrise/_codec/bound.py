"""The error bound of a batch, measured on decoded values, and the corrections that enforce it."""

import math
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codec.coded import Corrections
from htrise._model.fields import FieldSizes, affine_maps, by_field, measure_fields, reciprocal
from htrise._model.precision import ROUNDOFF
from htrise._types import Array

BOUNDS = ("sample", "batch")
# Leaves room for the rounding in our own check of the bound, and in the user's.
_MARGIN = 1 - 2e-6
# Below this, squared errors could vanish unseen.
LEAST_RTOL = 1e-100


class Bound(NamedTuple):
    rtol: float
    per_sample: bool
    field_axis: int | None
    normalize: str | None

    @property
    def each_field(self) -> bool:
        return self.per_sample and self.field_axis is not None


def _ratio(squared: Array, reference: Array) -> Array:
    with np.errstate(divide="ignore", over="ignore"):
        return np.divide(squared, reference, out=np.zeros(squared.shape), where=squared > 0)


class Yardstick:
    """Measures errors in one batch. Squared errors are (samples, fields), in multiples of each field's unit."""

    def __init__(
        self, batch: Array, bound: Bound, threads: int, rounded: bool = False, holes: Array | None = None
    ) -> None:
        """`rounded` says that the batch lost digits on its way to float64, which counts as error too.

        Values in `holes`, which may be one sample's for all, count neither in the norms nor in the errors.
        """
        self._batch, self._bound, self._threads, self.holes = batch, bound, threads, holes
        self.sizes: FieldSizes = measure_fields(batch, bound.field_axis, bound.normalize, threads, holes)
        reach = _MARGIN * bound.rtol * np.sqrt(self.sizes.energy)
        count = math.prod(by_field(batch, bound.field_axis).shape[2:])
        if rounded:
            reach -= ROUNDOFF[False] * np.sqrt(self.sizes.energy + count * self.sizes.centre**2)
            if (reach < 0).any():
                raise self._unreachable("float64", "rtol=0 in a new stream")
        self.allowed: Array = reach**2

    def squared_errors(self, decoded: Array, samples: Array) -> Array:
        """Of the ascending `samples`, whose decoded values are given."""
        unit, axis = self.sizes.unit[samples], self._bound.field_axis
        first, last = samples[0], samples[-1]
        original = self._batch[first : last + 1] if last - first < len(samples) else self._batch[samples]
        if self.holes is not None:
            decoded = np.where(self._holes_of(samples), original, decoded)
        maps = affine_maps(1 / unit, 0, 1, unit.shape)
        sums = _core.moments(by_field(original, axis), by_field(decoded, axis), maps, self._threads)
        return np.nan_to_num(sums[..., 1], nan=np.inf, posinf=np.inf)

    def _holes_of(self, samples: Array) -> Array:
        assert self.holes is not None
        return self.holes if len(self.holes) == 1 else self.holes[samples]

    def relative_error(self, squared: Array) -> float:
        """The figure that `rtol` bounds: that of the worst sample and field, or of the batch."""
        return math.sqrt(self.ratios(squared, self.sizes.energy).max())

    def ratios(self, squared: Array, reference: Array) -> Array:
        """Each sample's worst ratio of the two; under the batch bound, the ratio of their sums for all."""
        if self._bound.per_sample:
            return np.asarray(_ratio(squared, reference).max(axis=1))
        return np.full(len(squared), self._joined(squared, reference, axis=None).item())

    def sample_errors(self, squared: Array) -> Array:
        """Each sample's relative error: its worst field's if the bound holds for each, else over all fields."""
        if self._bound.per_sample:
            return np.sqrt(self.ratios(squared, self.sizes.energy))
        return np.sqrt(self._joined(squared, self.sizes.energy, axis=1))

    def _joined(self, squared: Array, reference: Array, axis: int | None) -> Array:
        """The ratio of sums over fields, each in the units that the bound is stated in."""
        unit, scale = self.sizes.unit, self.sizes.scale
        if self._bound.normalize is None:
            weights = (unit / unit.max(axis=axis, keepdims=True)) ** 2
        else:
            # A constant field is normalised by a scale of 1, so its error counts in the data's units.
            weights = np.where(scale > 0, reciprocal(scale), unit.clip(2.0**-300, 2.0**300)) ** 2
        with np.errstate(over="ignore"):
            sums = [np.sum(np.where(weights > 0, terms, 0) * weights, axis=axis) for terms in (squared, reference)]
        return _ratio(*map(np.atleast_1d, sums))

    def correct(self, decoded: Array, samples: Array) -> tuple[Corrections, Array]:
        """The fewest exact values that bring each field of these samples within the bound, and what error is left."""
        axis, original = self._bound.field_axis, self._batch[samples]
        if self.holes is not None:
            original = np.where(self._holes_of(samples), decoded, original)
        unit, allowed = self.sizes.unit[samples, :, None], self.allowed[samples, :, None]

        def squared_errors(values: Array) -> Array:
            given, found = (by_field(array, axis).reshape(*unit.shape[:2], -1) / unit for array in (original, values))
            return np.nan_to_num((given - found) ** 2, nan=np.inf, posinf=np.inf)

        with np.errstate(over="ignore", invalid="ignore"):
            exact = original.astype(decoded.dtype)
            errors, least = squared_errors(decoded), squared_errors(exact)
            floor = least.sum(axis=-1, keepdims=True)
            if (floor > allowed).any():
                raise self._unreachable(decoded.dtype.name, "a new stream that starts with values of this type")
            order = np.argsort(errors - least, axis=-1, kind="stable")
            spared = np.cumsum(np.take_along_axis(errors - least, order, -1), axis=-1) + floor <= allowed
        replaced = np.empty(errors.shape, bool)
        np.put_along_axis(replaced, order, ~spared | (self._bound.rtol < LEAST_RTOL), -1)

        mask = np.empty(decoded.shape, bool)
        by_field(mask, axis)[...] = replaced.reshape(by_field(mask, axis).shape)
        mask &= decoded != exact
        rows, within = np.divmod(np.flatnonzero(mask), mask[0, ...].size)
        corrections = Corrections(samples[rows] * mask[0, ...].size + within, exact[mask])
        return corrections, np.where(replaced, least, errors).sum(axis=-1)

    def _unreachable(self, name: str, way_out: str) -> ValueError:
        return ValueError(
            f"these values decode to {name}, which cannot hold them within rtol={self._bound.rtol}; "
            f"use a larger rtol, or {way_out}"
        )
