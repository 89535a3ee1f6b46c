"""The layout that a sample gets from its shape alone."""

import math
from collections.abc import Sequence

from htrise._model.layout import Layout
from htrise._model.tree import MOST_MODES, Nest
from htrise._types import Shape

# An axis longer than the first is folded into modes of at most the second, where its factors allow.
_LONG_AXIS, SHORT_MODE = 32, 16


def even_cut(sizes: Sequence[int]) -> int:
    """Where to split two or more modes so that the larger half holds the fewest values."""
    return min(range(len(sizes) - 1, 0, -1), key=lambda cut: max(math.prod(sizes[:cut]), math.prod(sizes[cut:])))


def _factor(size: int, longest: int) -> list[int]:
    if size > longest:
        for small in range(math.isqrt(size), 1, -1):
            if size % small == 0:
                return _factor(size // small, SHORT_MODE) + _factor(small, SHORT_MODE)
    return [size]


def _split(sizes: list[int], modes: range) -> "int | Nest":
    if len(modes) == 1:
        return modes[0]
    cut = even_cut(sizes[modes.start : modes.stop])
    return _split(sizes, modes[:cut]), _split(sizes, modes[cut:])


def plan_layout(sample_shape: Shape) -> Layout:
    """From the shape alone: short modes, under a tree whose halves hold about equally many values."""
    sizes = [mode for size in sample_shape if size > 1 for mode in _factor(size, _LONG_AXIS)] or [1]
    while len(sizes) > MOST_MODES:
        at = min(range(len(sizes) - 1), key=lambda at: sizes[at] * sizes[at + 1])
        sizes[at : at + 2] = [sizes[at] * sizes[at + 1]]
    tree = _split(sizes, range(len(sizes)))
    return Layout(tuple(sizes), (tree,) if isinstance(tree, int) else tree)


def smallest_cores_layout(sample_shape: Shape) -> Layout:
    """For data that hardly compresses: Tucker's tree over short modes, whose cores stay small even at full ranks."""
    sizes = [mode for size in sample_shape if size > 1 for mode in _factor(size, SHORT_MODE)] or [1]
    if len(sizes) > MOST_MODES:
        sizes = list(plan_layout(sample_shape).reshape)
    return Layout(tuple(sizes), tuple(range(len(sizes))))
