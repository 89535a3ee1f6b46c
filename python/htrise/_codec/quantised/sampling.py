"""A few of a latent's values, from which to judge its error and its bits at any step."""

import math
from functools import lru_cache

import numpy as np

from htrise import _core
from htrise._types import Array, Shape

_GOLDEN = (math.sqrt(5) - 1) / 2
# The trellis's squared error, in steps, for values that are not small.
FINE_ERROR = 0.228
# Coded bits for each of `estimates`' own.
_BITS = 1.5


@lru_cache(maxsize=32)
def positions(size: int, count: int) -> Array:
    """Ascending: all, or one from each of `count` equal runs, with no pattern that an axis could share."""
    if size <= count:
        return np.arange(size)
    runs = np.arange(count)
    return np.asarray((runs + runs * runs * _GOLDEN % 1) * (size / count), np.int64).clip(max=size - 1)


@lru_cache(maxsize=8)
def _positions_by_unit(shape: Shape, axes: tuple[int, ...], count: int) -> Array:
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    others = [axis for axis in range(len(shape)) if axis not in axes]
    rest = tuple(shape[axis] for axis in others) or (1,)
    units = math.prod(shape) // math.prod(rest)
    within = np.unravel_index(positions(math.prod(rest), max(count // units, 64)), rest)
    offsets = sum((index * strides[axis] for index, axis in zip(within, others, strict=False)), 0 * within[0])
    for axis in reversed(axes):
        offsets = np.add.outer(np.arange(shape[axis]) * strides[axis], offsets)
    return np.asarray(offsets.reshape(units, -1))


def places_in(shape: Shape, axes: tuple[int, ...], most: int = 1 << 17) -> Array:
    """Flat positions, in a row for each index of `axes`."""
    return _positions_by_unit(shape, axes, min(max(math.prod(shape) >> 5, 1 << 15), most))


class Sample:
    """Steps and errors have one figure for each row."""

    def __init__(self, values: Array, size: int) -> None:
        """The rows together stand for `size` values."""
        self.values, self._stands_for = values.astype(np.float32, copy=False), size / values.size

    def errors(self, steps: Array) -> Array:
        return np.asarray(_core.estimates(self.values, steps)[0] * self._stands_for)

    def bits(self, steps: Array) -> float:
        return float(_core.estimates(self.values, steps)[1].sum() * self._stands_for * _BITS)

    def slopes(self, steps: Array) -> Array:
        """Of the error against the step, both in logarithms."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.log(self.errors(steps * 1.1) / self.errors(steps / 1.1)) / math.log(1.21), nan=2)

    def finest_steps(self, errors: Array) -> Array:
        """If no value were small."""
        return np.asarray(np.sqrt(errors / (FINE_ERROR * self._stands_for * self.values.shape[1])))

    def steps_for(self, errors: Array) -> Array:
        return steps_for([self], errors)


def steps_for(samples: list[Sample], errors: Array) -> Array:
    """The steps at which these blocks together leave those squared errors."""
    errors = errors.clip(2.0**-190, 2.0**190)
    # With a larger step, one value that is not zero could use up all that is allowed.
    most = np.log(errors) / 2 + 0.5
    step = -np.log(sum(sample.finest_steps(errors) ** -2 for sample in samples)) / 2
    low, high, slope, last = step - 0.5, most, np.full(len(errors), 1.5), None
    for _ in range(12):
        found = sum(sample.errors(np.exp(step)) for sample in samples)
        lacking = -np.log((found / errors).clip(1e-6, 1e6))
        if ((np.abs(lacking) < 0.003) | (high - low < 0.004)).all():
            break
        low, high = np.where(lacking > 0, step, low), np.where(lacking > 0, high, step)
        if last is not None:
            moved = step != last[0]
            slope = np.where(moved, (last[1] - lacking) / np.where(moved, step - last[0], 1), slope).clip(0.01, 2)
        last, guess = (step, lacking), step + (lacking / slope).clip(-2, 2)
        step = np.where((guess > low) & (guess < high), guess, (low + high) / 2)
    return np.asarray(np.exp(step))
