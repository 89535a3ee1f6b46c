"""A few of a latent's values, from which to judge its error and its bits at any step."""

import math
from functools import lru_cache

import numpy as np

from htrise import _core
from htrise._types import Array, Shape

_GOLDEN = (math.sqrt(5) - 1) / 2
# Coded bits for each of `estimates`' own.
_BITS = 1.5


@lru_cache(maxsize=32)
def positions(size: int, count: int) -> Array:
    """Ascending: all, or one from each of `count` equal runs, with no pattern that an axis could share."""
    if size <= count:
        return np.arange(size)
    runs = np.arange(count)
    return np.asarray((runs + runs * runs * _GOLDEN % 1) * (size / count), np.int64).clip(max=size - 1)


@lru_cache(maxsize=32)
def indices_in(shape: Shape, count: int) -> tuple[Array, ...]:
    return np.unravel_index(positions(math.prod(shape), count), shape)


@lru_cache(maxsize=8)
def _positions_by_unit(shape: Shape, axes: tuple[int, ...], count: int) -> Array:
    if not axes:
        return positions(math.prod(shape), count)[None]
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    others = [axis for axis in range(len(shape)) if axis not in axes]
    rest = tuple(shape[axis] for axis in others) or (1,)
    units = math.prod(shape) // math.prod(rest)
    within = np.unravel_index(positions(math.prod(rest), max(count // units, 64)), rest)
    offsets = sum((index * strides[axis] for index, axis in zip(within, others, strict=False)), 0 * within[0])
    for axis in reversed(axes):
        offsets = np.add.outer(np.arange(shape[axis]) * strides[axis], offsets)
    return np.asarray(offsets.reshape(units, -1))


def places_in(shape: Shape, axes: tuple[int, ...], most: int = 1 << 16) -> Array:
    """Flat positions, in a row for each index of `axes`."""
    return _positions_by_unit(shape, axes, min(max(math.prod(shape) >> 6, 1 << 15), most))


class Sample:
    """Steps and errors have one figure for each row."""

    def __init__(self, values: Array, size: int) -> None:
        """The rows together stand for `size` values."""
        self.values, self.stands_for = values.astype(np.float32, copy=False), size / values.size
        self.luck: Array | float = 1.0  # the latent's errors over those of these values

    def estimates(self, steps: Array) -> tuple[Array, float]:
        """The squared errors, and the bits in all."""
        errors, bits = _core.estimates(self.values, steps, 1) * self.stands_for
        return errors * self.luck, float(bits.sum()) * _BITS

    def errors(self, steps: Array) -> Array:
        return self.estimates(steps)[0]

    def bits(self, steps: Array) -> float:
        return self.estimates(steps)[1]


def steps_for(samples: list[Sample], errors: Array) -> Array:
    """The steps at which these blocks together leave those squared errors. Only a lone one may know its luck."""
    return _core.steps_for([(sample.values, sample.stands_for) for sample in samples], errors / samples[0].luck)
