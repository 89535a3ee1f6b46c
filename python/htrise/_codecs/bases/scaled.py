"""Some samples in units of their allowed error, which is how the bases see them."""

import math

import numpy as np

from htrise import _core
from htrise._codecs import intake
from htrise._codecs.bases.bases import MOST_FIELD_CODE
from htrise._codecs.bases.record import CODES_PER_OCTAVE, MOST_STEP_CODE, centres_of, field_gains
from htrise._codecs.error_metric import ErrorMetric
from htrise._codecs.error_shares import ErrorShares
from htrise._codecs.interface import Job
from htrise._codecs.missing import cleared
from htrise._model.fields import affine_maps, by_field, reciprocal
from htrise._model.inpainting import fill
from htrise._model.precision import ROUNDOFF
from htrise._model.scaling import scaled
from htrise._types import FLOAT32, Array, Shape, float_type

# The root mean square error to aim for, as a share of `max_error`. Few values then miss that bound.
_SHARE_OF_MAX_ERROR = 0.25
# A field keeps its usual proportion to the others unless its tolerance falls this many octaves behind them.
_MOST_DRIFT = 2
# A field has an offset if its values lie this many times further from 0 than from each other.
_LARGE_OFFSET = 4
# The largest values, in tolerances, that float32 and float64 arithmetic can serve.
_LARGEST_SINGLE, _LARGEST_DOUBLE = 2.0**12, 2.0**43
_MOST_FIELDS = 1 << 16
_LARGEST_TOLERANCE = 2.0 ** (MOST_STEP_CODE / CODES_PER_OCTAVE - 40)  # leaves 40 octaves for the step


class UnsuitedError(Exception):
    """Growing bases cannot serve this batch."""


class ScaledSamples:
    """The samples of one record. A field's tolerance is the root mean square error that its bounds allow.

    `values` are the given ones less their centre, divided by their sample's unit and their field's gain. The product of
    those two is at most the tolerance. Raises `UnsuitedError` if the bounds are too tight for that.
    """

    def __init__(self, job: Job, usual_codes: Shape) -> None:
        """`usual_codes` are the fields' in the bases. New bases have none, and take those of these samples."""
        given, bound, dtype, threads = np.asarray(job.batch), job.bound, job.dtype, job.threads
        mask = np.ma.getmaskarray(job.batch) if np.ma.isMaskedArray(job.batch) else None
        self.given, self.mask, self.dtype, self.threads = given, mask, dtype, threads
        if by_field(given, bound.field_axis).shape[1] > _MOST_FIELDS:
            raise UnsuitedError
        valid, self.missing = intake.as_numbers(given), _missing(given, mask)
        if self.missing is not None:
            valid = cleared(valid, self.missing)
        self._subdomains = ErrorShares(job.group, valid, self.missing, bound, threads) if job.subdomain else None
        self.bound = bound = bound if self._subdomains is None else self._subdomains.bound
        self.metric = ErrorMetric(valid, bound, threads, False, self.missing)
        self._field_size = math.prod(by_field(given, bound.field_axis).shape[2:])
        extremes = self._extremes(valid)
        self._tolerances = self._find_tolerances(extremes)
        self.ranges = self._ranges(extremes)
        with np.errstate(over="ignore"):
            spans = np.diff(self.ranges.astype(float))[:, 0]
            offset = (np.abs(centres_of(self.ranges)) > _LARGE_OFFSET * spans) & self._tolerances.any(axis=0)
        self.centred = bool(offset.any())
        centres = centres_of(self.ranges) * self.centred
        self.usual_codes = usual_codes or self._usual_codes()
        self.field_codes = self._field_codes()
        self.units = self._units()
        gains = self.units[:, None] * field_gains(self.field_codes)

        extremes = np.where(extremes[..., :1] <= extremes[..., 1:], extremes, centres[:, None])
        with np.errstate(over="ignore"):
            peak = float((np.abs(extremes - centres[:, None]).max(axis=-1) * reciprocal(gains)).max())
            rounding = ROUNDOFF[dtype == FLOAT32] * np.abs(extremes).max(axis=-1) * reciprocal(self._tolerances)
        if peak > _LARGEST_DOUBLE or rounding.max() > 0.25:
            raise UnsuitedError
        self.single = peak <= _LARGEST_SINGLE
        maps = affine_maps(gains, centres, 1, gains.shape)
        self.values = scaled(valid, bound.field_axis, maps, float_type(self.single), threads)
        if self.missing is not None:
            np.copyto(self.values, 0, where=self.missing)
            fill(self.values, self.missing, bound.field_axis)

    def relative_error(self, squared: Array) -> float:
        """The figure that `rtol` bounds. With subdomains it is the whole samples', and all processes call this."""
        return self.metric.relative_error(squared) if self._subdomains is None else self._subdomains.error(squared)

    def shares(self, squared: Array) -> Array:
        """Of the squared error that the tolerances allow: the worst field's of each sample, or the batch's for all."""
        lossy = self._tolerances > 0
        with np.errstate(over="ignore", invalid="ignore"):
            factors = self.metric.sizes.unit * reciprocal(self._tolerances)
            shares = np.where(lossy, squared * factors * factors / self._field_size, 0)
        if self.bound.per_sample or self.bound.max_error or self.bound.range_error:
            return np.asarray(shares.max(axis=1))
        return np.full(len(shares), shares.sum() / max(lossy.sum(), 1))

    def _find_tolerances(self, extremes: Array) -> Array:
        """For each sample and field, in the data's units. 0 for one that must be exact, such as a field of zeros."""
        metric, limits = self.metric, _SHARE_OF_MAX_ERROR * self.metric.tolerance
        if self.bound.range_error is not None:
            halves = (extremes[..., 1] / 2 - extremes[..., 0] / 2).clip(0)
            limits = np.minimum(limits, 2 * _SHARE_OF_MAX_ERROR * np.array(self.bound.range_error) * halves)
        if self.bound.rtol < math.inf:
            weights = metric.weights()
            sharing = self._field_size * (1 if self.bound.per_sample else np.count_nonzero(weights))
            with np.errstate(over="ignore", under="ignore"):
                limits = np.minimum(limits, metric.sizes.unit * np.sqrt(reciprocal(weights * sharing)))
        lossy = limits > 0
        if (metric.sizes.energy[~lossy] > 0).any():
            raise UnsuitedError
        if not ((limits[lossy] > 1 / _LARGEST_TOLERANCE) & (limits[lossy] < _LARGEST_TOLERANCE)).all():
            raise UnsuitedError
        return np.asarray(limits)

    def _extremes(self, valid: Array) -> Array:
        """The least and the largest valid value of each sample's fields; with none, infinity and minus infinity."""
        fields = by_field(valid, self.bound.field_axis)
        if self.missing is None:
            return _core.extremes(fields, self.threads)
        fields, present = fields.astype(self.dtype, copy=False), ~by_field(self.missing, self.bound.field_axis)
        within = tuple(range(2, fields.ndim))
        low, high = (
            fields.min(within, initial=np.inf, where=present),
            fields.max(within, initial=-np.inf, where=present),
        )
        return np.stack([low, high], axis=-1).astype(float)

    def _ranges(self, extremes: Array) -> Array:
        """Each field's in all samples. In float32, rounded inwards, if that moves them by far less than a tolerance."""
        low, high = extremes[..., 0].min(axis=0), extremes[..., 1].max(axis=0)
        ranges, inwards = np.where(low <= high, [low, high], 0).T, np.array([np.inf, -np.inf], FLOAT32)
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            single = ranges.astype(FLOAT32)
            single = np.where((single - ranges) * inwards < 0, np.nextafter(single, inwards), single)
        near = np.abs(single - ranges).max(axis=1) <= self._tolerances.min(axis=0) / 64
        return np.asarray(single if (near & (single[:, 0] <= single[:, 1])).all() else ranges)

    def _levels(self) -> Array:
        """The tolerances' logarithms, in codes. NaN where a field must be exact."""
        tolerances = self._tolerances
        return CODES_PER_OCTAVE * np.log2(tolerances, out=np.full(tolerances.shape, np.nan), where=tolerances > 0)

    def _usual_codes(self) -> Shape:
        levels = self._levels()
        levels -= np.fmin.reduce(levels, axis=1, keepdims=True)
        counts = np.isfinite(levels).sum(axis=0)
        means = np.nansum(levels, axis=0) / np.maximum(counts, 1)
        return tuple(np.rint(means - means.min()).clip(0, MOST_FIELD_CODE).astype(int).tolist())

    def _field_codes(self) -> Array:
        """Gains that change from sample to sample raise the ranks, so the usual ones are kept where they can be."""
        drift = self._levels() - self.usual_codes
        near = drift >= np.fmax.reduce(drift, axis=1, keepdims=True) - _MOST_DRIFT * CODES_PER_OCTAVE
        drift -= np.fmin.reduce(np.where(near, drift, np.nan), axis=1, keepdims=True)
        codes = self.usual_codes + CODES_PER_OCTAVE * np.where(near, 0, np.floor(drift / CODES_PER_OCTAVE))
        codes -= CODES_PER_OCTAVE * (np.fmin.reduce(codes, axis=1, keepdims=True) // CODES_PER_OCTAVE)

        codes = np.where(np.isnan(codes), 0, codes + 1)
        if codes.max() > MOST_FIELD_CODE:
            raise UnsuitedError
        return codes

    def _units(self) -> Array:
        """For each sample, the largest that keeps all its fields within their tolerances."""
        units = np.where(self._tolerances > 0, self._tolerances * reciprocal(field_gains(self.field_codes)), np.inf)
        units = units.min(axis=1)
        if units.min() < 1 / _LARGEST_TOLERANCE:
            raise UnsuitedError
        return np.where(units < np.inf, units, min(units.min(), 1))


def _missing(values: Array, mask: Array | None) -> Array | None:
    missing = mask
    if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
        missing = ~finite if mask is None else mask | ~finite
    return missing if missing is not None and missing.any() else None
