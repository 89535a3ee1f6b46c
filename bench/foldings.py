"""The ways to cut a batch into arrays of the few axes that a peer takes."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from htrise._types import Array, Shape

# Groups of a batch's axes. The first counts the arrays, and each of the others is merged into one of their axes.
Folding = Sequence[Sequence[int]]

_FIELDS = 16  # an axis shorter than this may count fields, not points
_FEWEST_VALUES = 4096


def fold(batch: Array, folding: Folding) -> Array:
    """The arrays, along the first axis."""
    moved = batch.transpose([axis for group in folding for axis in group])
    return np.ascontiguousarray(moved).reshape(_sizes(batch.shape, folding))


def foldings(shape: Shape, most_axes: int) -> list[Folding]:
    """The batch whole, split along some axes, or with neighbours merged; also with its fields' axes first."""
    axes = [axis for axis, size in enumerate(shape) if size > 1]
    single = tuple(axis for axis in range(len(shape)) if axis not in axes)
    found: list[Folding] = []
    for count in range(len(axes) - 1):
        for split in itertools.combinations(axes, count):
            # A batch is split along two or more axes only if those count samples or fields.
            if count > 1 and any(axis and shape[axis] >= _FIELDS for axis in split):
                continue
            rest = [axis for axis in axes if axis not in split]
            for order in (rest, sorted(rest, key=lambda axis: shape[axis] >= _FIELDS)):
                for kept in range(min(len(rest), 3), min(len(rest), most_axes) + 1):
                    found += [((*single, *split), *groups) for groups in _runs(order, kept)]
    if not found:
        raise SystemExit(f"the peers need two axes or more, and a batch has shape {shape}")
    most_arrays = max(math.prod(shape) // _FEWEST_VALUES, 1)
    return [folding for folding in dict.fromkeys(found) if _sizes(shape, folding)[0] <= most_arrays]


def _runs(axes: Sequence[int], count: int) -> Iterator[list[tuple[int, ...]]]:
    for cuts in itertools.combinations(range(1, len(axes)), count - 1):
        yield [tuple(axes[start:stop]) for start, stop in itertools.pairwise((0, *cuts, len(axes)))]


def _sizes(shape: Shape, folding: Folding) -> list[int]:
    return [math.prod(shape[axis] for axis in group) for group in folding]
