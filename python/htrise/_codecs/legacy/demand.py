"""A batch and what its bound asks of the quantiser."""

import math
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from htrise._codecs.bound import Bound, Yardstick
from htrise._codecs.legacy.sampling import indices_in
from htrise._codecs.legacy.scales import GAIN_BITS, MOST_GAIN, UNSCALED, Scaling, code_of, narrowed
from htrise._model.fields import by_field, reciprocal
from htrise._types import Array, DType

# Under `max_error` alone, errors of about this share of it give the fewest bytes.
_USUAL_ERROR = 0.6
# Values within 2 to the power of this from 1 need no gain.
_SAFE_EXPONENT = 24
# An offset this many times the spread would take a share of the bits and of float32's digits.
_LARGE_OFFSET = 6
_LEAST_TOLERANCE = 2e-16
_UNEVEN = 1.25  # a ratio of squared errors


class Evened(Enum):
    """What a scaling gives the same allowed error, since one step will serve it."""

    NOTHING = 0
    FIELDS = 1
    SAMPLES = 2


class Sizes(NamedTuple):
    """Of some samples once scaled, as (samples, fields)."""

    to_bound: Array  # from squared errors to the yardstick's
    allowed: Array  # squared errors that would use up the bound; infinite where there can be none
    weights: Array  # from the yardstick's errors to shares of `rtol`'s bound, which add up if that is the batch's
    worth: Array  # both together
    limits: Array  # `max_error`, or infinite
    tolerance: float  # the least ratio of the allowed error to the norm


class Demand:
    """Raises `NonFiniteError` for such input."""

    def __init__(
        self, values: Array, bound: Bound, dtype: DType, threads: int, rounded: bool = False, holes: Array | None = None
    ) -> None:
        self.values, self.bound, self.dtype, self.threads, self.holes = values, bound, dtype, threads, holes
        self.rounded, self.relative = rounded, math.isfinite(bound.rtol)
        self.yardstick = Yardstick(values, bound, threads, rounded, holes)
        self._last: tuple[slice, Scaling, Sizes] | None = None
        sizes = self.yardstick.sizes
        self.count = values.size // sizes.unit.size  # in a field of a sample
        self.limits = self.yardstick.tolerance.min(axis=0)
        with np.errstate(over="ignore", under="ignore"):
            self._absolute = self.count * np.square((_USUAL_ERROR * self.limits / sizes.unit).clip(max=2))
        self.allowed = np.minimum(self.yardstick.allowed, self._absolute if bound.max_error else np.inf)

    @cached_property
    def each_field(self) -> bool:
        return self.bound.each_field or len(set(self.bound.max_error or ())) > 1

    @cached_property
    def largest_error(self) -> float:
        """The largest root mean square error that is allowed anywhere, in the data's units."""
        with np.errstate(over="ignore"):
            return float((np.sqrt(self.allowed / self.count) * self.yardstick.sizes.unit).max())

    @property
    def is_hopeless(self) -> bool:
        """Whether the rounding of float64 alone would pass the bound."""
        return bool((self.allowed < _LEAST_TOLERANCE**2 * self.yardstick.sizes.energy).any())

    def part(self, start: int, stop: int) -> "Demand":
        holes = self.holes_in(slice(start, stop), ())
        return Demand(
            self.values[start:stop], self.bound.of(slice(start, stop)), self.dtype, self.threads, self.rounded, holes
        )

    def unreachable(self) -> ValueError:
        return self.yardstick.unreachable("rtol" if self.bound.max_error is None else "max_error", self.dtype.name)

    def holes_in(self, samples: slice, box: tuple[slice, ...]) -> Array | None:
        return None if self.holes is None else self.holes[(samples if len(self.holes) > 1 else slice(1), *box)]

    def is_uneven(self, samples: slice) -> bool:
        """Whether some of these samples may have a much larger error than others."""
        if not (self.bound.per_sample and self.relative) or samples.stop - samples.start == 1:
            return False
        allowed, unit = self.allowed[samples], self.yardstick.sizes.unit[samples]
        logs, some = np.log2(allowed.clip(2.0**-1000)) + 2 * np.log2(unit), allowed > 0
        ranges = logs.max(axis=0, where=some, initial=-1e4) - logs.min(axis=0, where=some, initial=1e4)
        return bool(ranges.max() > math.log2(_UNEVEN))

    @np.errstate(over="ignore")  # gains are clipped
    def scaling(self, samples: slice, evened: Evened, earlier: Scaling | None, leeway: Array | float = 1.0) -> Scaling:
        """The `earlier` one is kept while it will do. Evened samples' gains are multiplied by `leeway`."""
        unit, centre, scale, energy = (matrix[samples] for matrix in self.yardstick.sizes)
        varying, bits = energy > 0, 2
        if not varying.any():
            gains = np.where(centre != 0, unit, 1.0)
        elif evened == Evened.SAMPLES:
            gains = np.where(varying, np.sqrt(self.allowed[samples] / self.count), 1) * unit * leeway
            # A gain's rounding would look like noise between the samples.
            tolerance = np.sqrt(self.allowed[samples][varying] / energy[varying]).min()
            bits = int(np.clip(1 - np.log2(tolerance + 1e-30), 4, GAIN_BITS))
        elif self.bound.normalize is not None and not self.bound.per_sample:
            gains = np.where(varying, scale, 1) * unit
        elif np.abs(np.log2(unit[varying | (centre != 0)])).max() <= _SAFE_EXPONENT:
            gains = np.ones(unit.shape)
        else:
            gains = unit if self.bound.per_sample or self.each_field else np.full(unit.shape, unit.max())
        codes = code_of(gains.clip(2.0**-999, 2.0**999), bits) << GAIN_BITS - bits
        if evened == Evened.FIELDS and self.each_field and varying.any():
            codes = (codes + (self._balance(samples, gains, varying) << GAIN_BITS)).clip(-MOST_GAIN, MOST_GAIN)
        if (
            earlier is not None
            and bits == 2
            and np.abs(codes - earlier.codes).max() <= self.bound.per_sample << GAIN_BITS
        ):
            codes = np.broadcast_to(earlier.codes, codes.shape)

        to_gain = unit / np.ldexp(1.0, (codes >> GAIN_BITS).astype(np.int32))
        centres = self._centres(samples, to_gain, varying, earlier)
        scaling = Scaling(narrowed(codes), narrowed(varying), narrowed(np.where(varying, centres, centre * to_gain)))
        return scaling if codes.any() or scaling.centres.any() or not varying.all() else UNSCALED

    def sizes(self, samples: slice, scaling: Scaling) -> Sizes:
        if (last := self._last) is None or last[0] != samples or last[1] is not scaling:
            last = self._last = samples, scaling, self._sizes(samples, scaling)
        return last[2]

    def _sizes(self, samples: slice, scaling: Scaling) -> Sizes:
        unit, centre, _, energy = (matrix[samples] for matrix in self.yardstick.sizes)
        with np.errstate(all="ignore"):
            to_bound = scaling.varying * np.square((scaling.gains / unit).clip(2.0**-400, 2.0**400))
            weights = self.yardstick.weights()[samples]
            if not self.bound.per_sample and self.relative:
                weights = weights * reciprocal(np.sum(weights * self.yardstick.allowed[samples], keepdims=True))
            allowed = np.where(to_bound > 0, self.allowed[samples] / to_bound, np.inf)
            limits = np.broadcast_to(self.limits / scaling.gains, unit.shape)
            # What normalising takes away is still in the values, unless the scaling does so too.
            left = energy + self.count * np.square(centre) * (not scaling.centres.any())
            tolerance = (self.allowed[samples] / left).min(where=energy > 0, initial=1)
        return Sizes(to_bound, allowed, weights, weights * to_bound, limits, math.sqrt(tolerance))

    def _balance(self, samples: slice, gains: Array, varying: Array) -> Array:
        """For each field, the power of two that brings its usual allowed error to the first field's."""
        errors = np.log2(self.allowed[samples].clip(2.0**-900)) / 2 + np.log2(
            self.yardstick.sizes.unit[samples] / gains
        )
        usual = errors.sum(axis=0, where=varying) / varying.sum(axis=0).clip(1)
        seen = varying.any(axis=0)
        return np.asarray(np.rint(np.where(seen, usual - usual[seen][0], 0)).clip(-60, 60).astype(np.int64))

    def _centres(self, samples: slice, to_gain: Array, varying: Array, earlier: Scaling | None) -> Array:
        """Each field's offset if it is large beside the spread, in multiples of the gain."""
        unit, centre, scale, _ = (matrix[samples] for matrix in self.yardstick.sizes)
        if self.bound.normalize == "zscore" and (np.abs(centre) > 1000 * scale).any(where=varying):
            return np.asarray(centre * to_gain)
        if (to_gain / unit != to_gain[0] / unit[0]).any():  # an offset is then another number in each sample
            return UNSCALED.centres
        fields = by_field(self.values[samples], self.bound.field_axis)
        picked = indices_in((len(fields), *fields.shape[2:]), 256)
        # (values, fields)
        seen = np.moveaxis(fields, 1, -1)[picked] / unit[picked[0]] * to_gain[picked[0]]
        mean = seen.sum(axis=0) / len(seen)
        spread = np.sqrt(np.square(seen - mean).sum(axis=0) / len(seen))
        wanted = np.where(np.abs(mean) > _LARGE_OFFSET * spread, mean, 0)[None]
        if earlier is not None and len(earlier.centres) == 1:
            near = np.abs(mean - earlier.centres) <= np.where(earlier.centres == 0, 4 * _LARGE_OFFSET, 2) * spread
            wanted = earlier.centres if near.all() else wanted
        return wanted
