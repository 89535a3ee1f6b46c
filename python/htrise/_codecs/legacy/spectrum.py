"""How hard a piece is to code, judged from the cosine transforms of a few small boxes of it."""

import math

import numpy as np

from htrise._codecs.legacy.leaves import COSINE
from htrise._codecs.legacy.sampling import Sample
from htrise._types import Array

_SIDE, _BOX_VALUES, _VALUES = 8, 1 << 10, 1 << 15


def spectrum(values: Array, errors: Array, field_axis: int | None) -> Sample:
    """In multiples of `errors`: a root mean square for each sample and field, in the data's units."""
    sides = [min(size, _SIDE) for size in values.shape]
    while math.prod(sides) > _BOX_VALUES:
        sides[sides.index(max(sides))] //= 2
    shape = [len(values), *(size if axis == field_axis else 1 for axis, size in enumerate(values.shape[1:]))]
    count, rng = min(_VALUES, values.size) // math.prod(sides), np.random.default_rng(0)
    starts = [rng.integers(size - side + 1, size=count) for size, side in zip(values.shape, sides, strict=True)]
    # Each axis is indexed on its own, so that no more axes are needed than the values have.
    box = tuple(
        (start[:, None] + np.arange(side)).reshape(
            count, *(side if other == axis else 1 for other in range(len(sides)))
        )
        for axis, (start, side) in enumerate(zip(starts, sides, strict=True))
    )
    units = np.broadcast_to(errors.reshape(shape), values.shape)[box]
    with np.errstate(all="ignore"):
        boxes = np.where(units > 0, values[box] / units, 0).clip(-1e15, 1e15).astype(float)
    for axis in range(1, boxes.ndim):
        COSINE.apply(boxes, boxes, axis, False, False, 1)
    return Sample(boxes.reshape(1, -1), values.size)
