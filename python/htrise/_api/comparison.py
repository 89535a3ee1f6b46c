"""Compares a stream's decoded samples with their originals, for `htrise verify` and `htrise report`."""

import math
from typing import NamedTuple

import numpy as np

from htrise._api.stream import Stream
from htrise._codecs import intake
from htrise._codecs.bound import Bound
from htrise._codecs.error_metric import ErrorMetric
from htrise._codecs.missing import cleared, find_missing
from htrise._model.fields import by_field
from htrise._threads import check_threads
from htrise._types import Array

_DECODED_AT_ONCE = 1 << 22  # values


class Worst(NamedTuple):
    """The error that `rtol` bounds, and its sample or its batch's first. For rtol=0, any difference is infinite."""

    error: float
    sample: int
    # With max_error: the absolute error that is largest relative to its limit, that limit, and its sample.
    absolute: float = 0.0
    limit: float = math.inf
    absolute_sample: int = 0

    @classmethod
    def differing(cls, sample: int, bound: Bound) -> "Worst":
        if bound.max_error is None:
            return cls(math.inf, sample)
        return cls(math.inf, sample, math.inf, min(bound.max_error), sample)

    def joined(self, other: "Worst") -> "Worst":
        """The worse of the two by each bound."""
        relative = other if other.error > self.error or math.isnan(other.error) else self
        absolute = other if other.absolute / other.limit > self.absolute / self.limit else self
        return absolute._replace(error=relative.error, sample=relative.sample)


def measure(stream: Stream, start: int, original: Array, bound: Bound) -> Worst:
    """Compares decoded samples from `start` on with their originals: a whole batch, if the bound is a batch's.

    A missing value that is not the same in both is an infinite error.
    """
    kinds = find_missing(original, non_finite=bound.rtol != 0)
    missing_mask = None if kinds is None else kinds != 0
    original = np.asarray(original) if missing_mask is None else cleared(original, missing_mask)
    if bound.rtol:
        metric = ErrorMetric(intake.as_numbers(original), bound, stream._threads, missing_mask=missing_mask)
        squared, largest = np.empty(metric.allowed.shape), np.zeros(metric.allowed.shape)
    step = 1 + _DECODED_AT_ONCE // math.prod(original.shape[1:])
    for first in range(0, len(original), step):
        samples = np.arange(first, min(first + step, len(original)))
        decoded = stream[start + first : start + first + len(samples)]
        found = find_missing(decoded, non_finite=bound.rtol != 0)
        expected = kinds if kinds is None or len(kinds) == 1 else kinds[samples]
        if found is not None or expected is not None:
            differs = _any_by_sample(
                np.asarray((0 if found is None else found) != (0 if expected is None else expected))
            )
            if differs.any():
                return Worst.differing(start + first + int(differs.argmax()), bound)
        decoded = np.asarray(decoded) if found is None else cleared(decoded, found != 0)
        if bound.rtol:
            squared[samples] = metric.squared_errors(intake.as_numbers(decoded), samples)
            if bound.max_error is not None:
                errors = by_field(metric.absolute_errors(intake.as_numbers(decoded), samples), bound.field_axis)
                largest[samples] = errors.max(axis=tuple(range(2, errors.ndim)))
        elif (differs := _differing(decoded, original[first : first + step])).any():
            return Worst(math.inf, start + first + int(differs.argmax()))
    if not bound.rtol:
        return Worst(0.0, start)
    ratios = metric.ratios(squared, metric.sizes.energy)
    relative = math.sqrt(ratios.max()), start + int(ratios.argmax())
    if bound.max_error is None:
        return Worst(*relative)
    limits = np.broadcast_to(bound.max_error, largest.shape)
    with np.errstate(over="ignore"):
        at = np.unravel_index((largest / limits).argmax(), largest.shape)
    return Worst(*relative, float(largest[at]), float(limits[at]), start + int(at[0]))


def _differing(decoded: Array, original: Array) -> Array:
    """For each sample."""
    try:
        original = intake.as_exact(original, decoded.dtype)
    except ValueError:  # the stream's type cannot hold them, so some differ
        if {original.dtype.kind, decoded.dtype.kind} & {"m", "M"}:
            return np.ones(len(decoded), bool)
        differs = _any_by_sample(decoded != original)
        return differs if differs.any() else ~differs
    # NaN and NaT differ from themselves.
    return _any_by_sample((decoded != original) & ((decoded == decoded) | (original == original)))


def _any_by_sample(flags: Array) -> Array:
    return np.asarray(flags.reshape(len(flags), -1).any(axis=1))


def sample_errors(original: Array, decoded: Array, bound: Bound) -> tuple[Array, Array]:
    """Each sample's relative error as `bound` counts it, and its largest absolute one, over the valid values."""
    missing_mask = ~np.isfinite(original)
    original, decoded = (intake.as_numbers(np.where(missing_mask, 0, values)) for values in (original, decoded))
    metric = ErrorMetric(
        original, bound, check_threads(None), missing_mask=missing_mask if missing_mask.any() else None
    )
    relative = metric.sample_errors(metric.squared_errors(decoded, np.arange(len(original))))
    with np.errstate(over="ignore"):
        absolute = np.abs(decoded - original).reshape(len(original), -1).max(axis=1)
    return relative, np.where(np.isnan(absolute), math.inf, absolute)
