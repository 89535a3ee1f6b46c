"""What a bound has cost: the errors in the data's units, beside the data's own variation."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from htrise._codecs.bound import Bound
from htrise._codecs.value_errors import ValueErrors, field_rows, value_errors
from htrise._types import Array

# Variation is estimated from so many places of a sample, and so many values of each run of samples.
_MOST_PLACES, _MOST_VALUES = 1 << 12, 1 << 15
_ONE_FIELD = Bound(1, True, None, None)


class Variation(NamedTuple):
    """Root mean squares about a mean. NaN where there is only one value to take it of."""

    overall: float  # about the mean of all values
    in_time: float  # about each place's mean over the samples
    in_space: float  # about each sample's mean


class FieldLoss(NamedTuple):
    largest: float
    rms: float
    low: float
    high: float
    of_values: Variation
    of_errors: Variation


class _Spread(NamedTuple):
    """Of sets of values: their counts, their means, and the norms of their deviations from those."""

    counts: Array
    means: Array
    norms: Array

    @classmethod
    def of(cls, values: Array) -> "_Spread":
        """Of the finite values along axis 0."""
        valid = np.isfinite(values)
        return cls(valid.astype(float), np.where(valid, values, 0), np.zeros((1, *values.shape[1:]))).joined()

    def joined(self) -> "_Spread":
        """The sets along axis 0 as one."""
        counts = self.counts.sum(axis=0)
        # About one of the means, so that equal values have no deviation at all.
        pivots = np.take_along_axis(self.means, self.counts.argmax(axis=0)[None], axis=0)[0]
        offsets = np.where(self.counts > 0, self.means - pivots, 0)
        shifts = (self.counts / counts.clip(1) * offsets).sum(axis=0)
        between = _norms(np.sqrt(self.counts) * np.abs(offsets - shifts))
        return _Spread(counts, pivots + shifts, np.hypot(between, _norms(self.norms)))

    def pooled(self) -> "_Spread":
        """The sets along axis 0 as one, each about its own mean. One with a single value counts for nothing."""
        counts = np.where(self.counts > 1, self.counts, 0).sum(axis=0)
        return _Spread(counts, np.zeros(counts.shape), _norms(self.norms))

    @property
    def deviations(self) -> Array:
        return np.asarray(self.norms / np.sqrt(np.where(self.counts > 1, self.counts, np.nan)))


def _norms(sizes: Array) -> Array:
    """Along axis 0, in a way that cannot overflow."""
    peaks = sizes.max(axis=0).clip(2.0**-1000)
    return np.asarray(peaks * np.sqrt(np.square(sizes / peaks).sum(axis=0)))


def _stacked(spreads: Sequence[_Spread], axis: int = 0) -> _Spread:
    return _Spread(*(np.stack(parts, axis) for parts in zip(*spreads, strict=True)))


class _Totals(NamedTuple):
    """The last axis counts the fields. In the spreads, the one before it parts the values from their errors."""

    errors: ValueErrors
    by_place: _Spread
    in_space: _Spread

    @classmethod
    def joined(cls, parts: Sequence["_Totals"]) -> "_Totals":
        errors = ValueErrors(*map(np.concatenate, zip(*(part.errors for part in parts), strict=True)))
        by_place, in_space = _stacked([it.by_place for it in parts]), _stacked([it.in_space for it in parts])
        return cls(errors.of_all_samples(), by_place.joined(), in_space.pooled())


class Loss:
    """Of one variable, over the samples that it is given. Its memory does not grow with their number."""

    def __init__(self) -> None:
        self._totals: _Totals | None = None
        self.samples = 0
        self.worst: dict[str, float] = {}  # by the name of each bound on values, the figure that it limits

    def add(
        self, original: Array, decoded: Array, bound: Bound = _ONE_FIELD, errors: ValueErrors | None = None
    ) -> None:
        """`bound` says which axis counts fields. `errors` are those of `value_errors`, if the caller has them."""
        errors = value_errors(original, decoded, bound) if errors is None else errors
        self._note({name: float(it.max(initial=0)) for name, (it, _) in errors.of_bounds(bound).items()})
        given, found = field_rows(original, bound), field_rows(decoded, bound)
        count, fields, size = given.shape
        self.samples += count
        places = _some(size, max(_MOST_PLACES // fields, 16))
        samples = _some(count, max(_MOST_VALUES // (fields * len(places)), 2))
        wide = np.result_type(given.dtype, float)
        given, found = (np.ma.filled(it.take(places, 2)[samples].astype(wide), np.nan) for it in (given, found))
        with np.errstate(all="ignore"):
            found -= given
            both = given.swapaxes(1, 2), found.swapaxes(1, 2)  # (samples, places, fields)
            by_place = _stacked([_Spread.of(it) for it in both], -2)
            own = _Totals(errors, by_place, _stacked([_Spread.of(it.swapaxes(0, 1)).pooled() for it in both], -2))
            self._totals = _Totals.joined([own] if self._totals is None else [self._totals, own])

    def _note(self, figures: Mapping[str, float]) -> None:
        self.worst |= {name: max(figure, self.worst.get(name, 0)) for name, figure in figures.items()}

    @classmethod
    def joined(cls, losses: Sequence["Loss"]) -> "Loss":
        """From those of several processes."""
        whole, parts = cls(), [loss._totals for loss in losses if loss._totals is not None]
        whole.samples = sum(loss.samples for loss in losses)
        for loss in losses:
            whole._note(loss.worst)
        with np.errstate(all="ignore"):
            whole._totals = _Totals.joined(parts) if parts else None
        return whole

    def by_field(self) -> dict[int, FieldLoss]:
        """Of the fields that have valid values."""
        if self._totals is None:
            return {}
        errors, by_place, in_space = self._totals
        with np.errstate(all="ignore"):
            deviations = np.stack([it.deviations for it in (by_place.joined(), by_place.pooled(), in_space)], axis=-1)
        return {
            field: FieldLoss(
                float(errors.largest[0, field]),
                float(errors.norms[0, field]) / math.sqrt(count),
                float(errors.lows[0, field]),
                float(errors.highs[0, field]),
                *(Variation(*own.tolist()) for own in deviations[:, field]),
            )
            for field, count in enumerate(errors.counts[0].tolist())
            if count
        }


def _some(size: int, most: int) -> Array:
    """Ascending indices, one from each of `most` stretches. A fixed stride could meet the same phase of each wave."""
    if size <= most:
        return np.arange(size)
    edges = np.arange(most + 1) * size // most
    return np.asarray(edges[:-1] + np.random.default_rng(0).integers(np.diff(edges)))
