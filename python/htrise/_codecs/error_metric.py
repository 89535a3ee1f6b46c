"""Measures the error of decoded values against a batch's bound."""

import math

import numpy as np

from htrise import _core
from htrise._codecs import intake
from htrise._codecs.bound import Bound
from htrise._model.fields import FieldSizes, affine_maps, by_field, finite_extremes, measure_fields, reciprocal
from htrise._model.group import Group
from htrise._model.precision import ROUNDOFF
from htrise._model.tiling import Box
from htrise._types import Array

# A factor on the bound, which leaves room for the rounding in our own check of it, and in the user's.
_MARGIN = 1 - 2e-6
# Below this rtol, squared errors could underflow to 0.
LEAST_RTOL = 1e-100
_LARGEST = np.finfo(float).max
_OWN_TYPE = "a new stream that starts with values of this type"


def _ratio(squared: Array, reference: Array) -> Array:
    with np.errstate(divide="ignore", over="ignore"):
        return np.divide(squared, reference, out=np.zeros(squared.shape), where=(squared > 0) & (reference != np.inf))


def joint_ratio(group: Group, sums: tuple[float, float, float] | None) -> float:
    """The batch's ratio, from `ErrorMetric.sums` of each process that has a part of it."""
    found = np.array([it for it in group.gather(sums) if it is not None and (it[0] or it[1])] or [(0, 0, 1)], float)
    weights = (found[:, 2:] / found[:, 2].max()) ** 2
    return float(_ratio(*(np.where(weights > 0, found[:, :2], 0) * weights).sum(axis=0)[:, None]).item())


def _part(batch: Array, samples: Array, box: Box) -> Array:
    """A view, if the ascending samples are consecutive."""
    first, last = samples[0], samples[-1]
    return batch[(slice(first, last + 1) if last - first < len(samples) else samples, *box)]


class ErrorMetric:
    """Measures errors in one batch. Squared errors are (samples, fields), in multiples of each field's unit."""

    def __init__(
        self, batch: Array, bound: Bound, threads: int, rounded: bool = False, missing_mask: Array | None = None
    ) -> None:
        """`rounded` says that the batch lost digits on its way to float64, which counts as error too.

        Values in `missing_mask`, which may be one sample's for all, count neither in the norms nor in the errors.
        """
        if batch.dtype.kind == "c":
            batch = intake.as_real(batch)
            missing_mask = None if missing_mask is None else np.stack([missing_mask] * 2, axis=-1)
        self.batch, self.bound, self._threads, self.missing_mask = batch, bound, threads, missing_mask
        self.sizes: FieldSizes = measure_fields(batch, bound.field_axis, bound.normalize, threads, missing_mask)
        # The squared norms that `rtol` is relative to.
        self.reference: Array = self.sizes.energy if bound.shares is None else self.sizes.energy * bound.shares
        # The squared errors that `rtol` allows. Infinite without it.
        self.allowed: Array = self._allowed(rounded)
        # For each sample and field, the most that a value may be off, in the data's units. Infinite without max_error.
        self.tolerance: Array = self._tolerance(rounded)

    def _allowed(self, rounded: bool) -> Array:
        batch, bound = self.batch, self.bound
        if bound.rtol == math.inf:
            return np.full(self.sizes.unit.shape, np.inf)
        norm = _MARGIN * bound.rtol * np.sqrt(self.reference)
        count = math.prod(by_field(batch, bound.field_axis).shape[2:])
        if rounded:
            norm -= ROUNDOFF[False] * np.sqrt(self.sizes.energy + count * self.sizes.centre**2)
            if (norm < 0).any():
                raise self.unreachable("rtol", "float64", "rtol=0 in a new stream")
        return np.asarray(norm**2)

    def _tolerance(self, rounded: bool) -> Array:
        unit, limits = self.sizes.unit, self.bound.max_error
        tolerance = np.full(unit.shape, np.inf if limits is None else _MARGIN * np.array(limits))
        if rounded and limits is not None:
            peak = np.abs(finite_extremes(self.batch, self.bound.field_axis, self._threads)).max(axis=-1)
            tolerance -= ROUNDOFF[False] * peak
            if (tolerance < 0).any():
                raise self.unreachable("max_error", "float64", "rtol=0 in a new stream")
        return tolerance

    def squared_errors(self, decoded: Array, samples: Array, box: Box = ()) -> Array:
        """Of the ascending `samples`, whose decoded values within `box` are given. Fields outside it get 0."""
        axis, fields, original = self.bound.field_axis, self.fields_in(box), self.original(samples, box)
        decoded = intake.as_real(decoded)
        unit, squared = self.sizes.unit[samples, fields], np.zeros((len(samples), self.allowed.shape[1]))
        if self.missing_mask is not None:
            decoded = np.where(self.missing_in(samples, box), original, decoded)
        maps = affine_maps(1 / unit, 0, 1, unit.shape)
        sums = _core.moments(by_field(original, axis), by_field(decoded, axis), maps, self._threads)[..., 1]
        squared[:, fields] = np.where(np.isnan(sums), np.inf, sums)
        return squared

    def absolute_errors(self, decoded: Array, samples: Array, box: Box = ()) -> Array:
        """Of each value that `squared_errors` takes, in float64 and the data's units. 0 where one is missing."""
        errors = np.empty(decoded.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            np.abs(np.subtract(self.original(samples, box), decoded, out=errors, dtype=float), out=errors)
        np.copyto(errors, np.inf, where=np.isnan(errors))
        if self.missing_mask is not None:
            np.copyto(errors, 0, where=self.missing_in(samples, box))
        return errors

    def outliers(self, decoded: Array, samples: Array, box: Box = ()) -> Array:
        """Which of those values are outside `max_error`."""
        axis, outliers = self.bound.field_axis, np.empty(decoded.shape, bool)
        errors, tolerance = by_field(self.absolute_errors(decoded, samples, box), axis), self.tolerance[samples]
        tolerance = tolerance[:, self.fields_in(box)].reshape(*errors.shape[:2], *[1] * (errors.ndim - 2))
        np.greater(errors, tolerance, out=by_field(outliers, axis))
        return outliers

    def original(self, samples: Array, box: Box = ()) -> Array:
        return _part(self.batch, samples, box)

    def fields_in(self, box: Box) -> slice:
        axis = self.bound.field_axis
        return slice(None) if axis is None or axis >= len(box) else box[axis]

    def missing_in(self, samples: Array, box: Box = ()) -> Array:
        assert self.missing_mask is not None
        return (
            self.missing_mask[(slice(None), *box)]
            if len(self.missing_mask) == 1
            else _part(self.missing_mask, samples, box)
        )

    def weights(self) -> Array:
        """Factors on the squared errors. `rtol` holds if each product, or for a batch their sum, is at most 1.

        They are 0 where `allowed` is 0 or infinite.
        """
        allowed = np.where(np.isinf(self.allowed), 0, self.allowed)
        with np.errstate(over="ignore"):
            if self.bound.per_sample:
                return np.minimum(reciprocal(allowed), _LARGEST)
            weights = np.where(allowed > 0, self._field_weights(None), 0)
            return np.minimum(_ratio(weights, np.sum(weights * allowed)), _LARGEST)

    def relative_error(self, squared: Array) -> float:
        """The relative error that `rtol` bounds: that of the worst sample and field, or of the batch."""
        return math.sqrt(self.ratios(squared, self.sizes.energy).max())

    def ratios(self, squared: Array, reference: Array) -> Array:
        """Each sample's worst ratio of the two; under the batch bound, the ratio of their sums for all."""
        if self.bound.per_sample:
            return np.asarray(_ratio(squared, reference).max(axis=1))
        return np.full(len(squared), self._joined(squared, reference, axis=None).item())

    def sample_errors(self, squared: Array) -> Array:
        """Each sample's relative error: its worst field's if the bound holds for each, else over all fields."""
        if self.bound.per_sample:
            return np.sqrt(self.ratios(squared, self.sizes.energy))
        return np.sqrt(self._joined(squared, self.sizes.energy, axis=1))

    def sums(self, squared: Array, reference: Array) -> tuple[float, float, float]:
        """The two summed over the batch, and the unit whose square both sums are multiples of."""
        errors, norms = self._sums(squared, reference, None)
        return float(errors), float(norms), float(self.sizes.unit.max()) if self.bound.normalize is None else 1.0

    def _joined(self, squared: Array, reference: Array, axis: int | None) -> Array:
        """The ratio of sums over fields."""
        return _ratio(*map(np.atleast_1d, self._sums(squared, reference, axis)))

    def _sums(self, squared: Array, reference: Array, axis: int | None) -> list[Array]:
        weights = self._field_weights(axis)
        with np.errstate(over="ignore"):
            return [np.sum(np.where(weights > 0, terms, 0) * weights, axis=axis) for terms in (squared, reference)]

    def _field_weights(self, axis: int | None) -> Array:
        """Factors from squares in each field's unit to a common one, so that they can be summed along `axis`."""
        unit, scale = self.sizes.unit, self.sizes.scale
        if self.bound.normalize is None:
            return np.asarray((unit / unit.max(axis=axis, keepdims=True)) ** 2)
        # A constant field is normalised by a scale of 1, so its error counts in the data's units.
        return np.where(scale > 0, reciprocal(scale), unit.clip(2.0**-300, 2.0**300)) ** 2

    def unreachable(self, option: str, name: str, advice: str = _OWN_TYPE) -> ValueError:
        """The error for a bound that the type `name` is too coarse to meet."""
        limit = self.bound.rtol if option == "rtol" else ", ".join(map(str, getattr(self.bound, option)))
        return ValueError(
            f"these values decode to {name}, which cannot hold them within {option}={limit}; "
            f"use a larger {option}, or {advice}"
        )
