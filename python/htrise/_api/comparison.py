"""Compares a stream's decoded samples with their originals, for `htrise verify` and `htrise report`."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from htrise._api.loss import Loss
from htrise._api.stream import Stream
from htrise._codecs import intake
from htrise._codecs.bound import LIMITS, Bound
from htrise._codecs.error_metric import ErrorMetric
from htrise._codecs.missing import cleared, find_missing
from htrise._codecs.value_errors import value_errors
from htrise._threads import check_threads
from htrise._types import Array

_DECODED_AT_ONCE = 1 << 22  # values


class Extreme(NamedTuple):
    """The figure that is largest beside its limit, and its sample."""

    figure: float
    limit: float
    sample: int

    @classmethod
    def among(cls, figures: Array, limits: Array, start: int) -> "Extreme":
        """Of (samples, fields), from sample `start` on."""
        with np.errstate(over="ignore"):
            at = np.unravel_index((figures / _scale(limits)).argmax(), figures.shape)
        return cls(float(figures[at]), float(limits[at]), start + int(at[0]))

    @property
    def share(self) -> float:
        with np.errstate(over="ignore"):
            return float(self.figure / _scale(np.array(self.limit)))


def _scale(limits: Array) -> Array:
    return np.where((limits > 0) & (limits < np.inf), limits, 1)


class Worst(NamedTuple):
    """The error that `rtol` bounds, and its sample or its batch's first. For rtol=0, any difference is infinite."""

    error: float
    sample: int
    # By the name of each bound on values. A lossy batch always has "max_error", perhaps with an infinite limit.
    on_values: Mapping[str, Extreme] = {}

    @classmethod
    def differing(cls, sample: int, bound: Bound) -> "Worst":
        limits = {name: min(limits) for name, limits in bound.on_values().items() if name in LIMITS}
        return cls(math.inf, sample, {name: Extreme(math.inf, limit, sample) for name, limit in limits.items()})

    def joined(self, other: "Worst") -> "Worst":
        """The worse of the two by each bound."""
        relative = other if other.error > self.error or math.isnan(other.error) else self
        own = self.on_values
        worse = {name: it for name, it in other.on_values.items() if name not in own or it.share > own[name].share}
        return relative._replace(on_values={**own, **worse})

    @property
    def outside(self) -> list[Extreme]:
        """Of the bounds on values."""
        return [it for it in self.on_values.values() if it.figure > it.limit]


def measure(stream: Stream, start: int, original: Array, bound: Bound, loss: Loss | None = None) -> Worst:
    """Compares decoded samples from `start` on with their originals: a whole batch, if the bound is a batch's.

    A missing value that is not the same in both is an infinite error. `loss` gets the samples if they are lossy.
    """
    if stream.dtype.kind == "c" != original.dtype.kind:  # such a stream takes real batches too
        original = original.astype(np.result_type(original.dtype, stream.dtype))
    kinds = find_missing(original, non_finite=bound.rtol != 0)
    missing_mask = None if kinds is None else kinds != 0
    valid = np.asarray(original) if missing_mask is None else cleared(original, missing_mask)
    if bound.rtol:
        metric = ErrorMetric(intake.as_numbers(valid), bound, stream._threads, missing_mask=missing_mask)
        squared = np.empty(metric.allowed.shape)
    worst = Worst(0.0, start)
    for part, decoded in _decoded_parts(stream, start, original):
        found = find_missing(decoded, non_finite=bound.rtol != 0)
        expected = kinds if kinds is None or len(kinds) == 1 else kinds[part]
        if found is not None or expected is not None:
            differs = _any_by_sample(
                np.asarray((0 if found is None else found) != (0 if expected is None else expected))
            )
            if differs.any():
                return Worst.differing(start + part.start + int(differs.argmax()), bound)
        decoded = np.asarray(decoded) if found is None else cleared(decoded, found != 0)
        if bound.rtol:
            errors = value_errors(original[part], decoded, bound, stream._threads)
            squared[part] = metric.squared_errors(decoded, np.arange(part.start, part.stop))
            figures = {"max_error": (errors.largest, np.full(errors.largest.shape, np.inf))} | errors.of_bounds(bound)
            extremes = {name: Extreme.among(it, limits, start + part.start) for name, (it, limits) in figures.items()}
            worst = worst.joined(Worst(0.0, start, extremes))
            if loss is not None:
                loss.add(original[part], decoded, bound, errors)
        elif (differs := _differing(decoded, valid[part])).any():
            return Worst(math.inf, start + part.start + int(differs.argmax()))
    if not bound.rtol:
        return worst
    ratios = metric.ratios(squared, metric.sizes.energy)
    return Worst(math.sqrt(ratios.max()), start + int(ratios.argmax()), worst.on_values)


def add_loss(loss: Loss, stream: Stream, start: int, original: Array, bound: Bound) -> None:
    """Of samples that the stream has from `start` on."""
    for part, decoded in _decoded_parts(stream, start, original):
        loss.add(original[part], decoded, bound, value_errors(original[part], decoded, bound, stream._threads))


def _decoded_parts(stream: Stream, start: int, original: Array) -> Iterator[tuple[slice, Array]]:
    """Runs of the original samples, which the stream has from `start` on, and their decoded values."""
    step = 1 + _DECODED_AT_ONCE // math.prod(original.shape[1:])
    for first in range(0, len(original), step):
        stop = min(first + step, len(original))
        yield slice(first, stop), stream[start + first : start + stop]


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
