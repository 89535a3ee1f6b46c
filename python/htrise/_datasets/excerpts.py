"""A few parts of a variable, whose size does not depend on the variable's."""

import math

import numpy as np

from htrise._formats.joined import Joined
from htrise._types import Array

_RUNS, _RUN_VALUES = 4, 1 << 19
# In a run, where there are so many: enough samples to show the variation in time, and what a batch saves.
_LEAST_SAMPLES = 8


def excerpts_of(joined: Joined) -> list[Array]:
    """Runs of samples from all along the variable, cut to one box. If it cannot seek, from its start."""
    count = min(max(_RUN_VALUES // max(math.prod(joined.sample_shape), 1), _LEAST_SAMPLES), joined.length)
    runs = min(_RUNS, joined.length // count) if count else 0
    sides = list(joined.sample_shape)
    while count * math.prod(sides) * runs > _RUNS * _RUN_VALUES:
        sides[sides.index(max(sides))] = math.ceil(0.75 * max(sides))
    box = tuple(
        slice((size - side) // 2, (size + side) // 2) for size, side in zip(joined.sample_shape, sides, strict=True)
    )
    last = joined.length - count if joined.seeks else (runs - 1) * count
    with joined:
        return [joined.excerpt(range(start, start + count), box) for start in np.linspace(0, last, runs).astype(int)]
