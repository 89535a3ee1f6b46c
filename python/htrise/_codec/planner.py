"""Plans a layout from a sample's shape: short modes, under a tree whose halves hold alike many values."""

import math

from htrise._model.layout import Layout
from htrise._model.tree import MOST_MODES, Nest
from htrise._types import Shape

_LONG_AXIS = 32
_SHORT_MODE = 16


def _factor(size: int, longest: int) -> list[int]:
    if size > longest:
        for small in range(math.isqrt(size), 1, -1):
            if size % small == 0:
                return _factor(size // small, _SHORT_MODE) + _factor(small, _SHORT_MODE)
    return [size]


def _split(sizes: list[int], modes: range) -> "int | Nest":
    if len(modes) == 1:
        return modes[0]

    def larger_half(cut: int) -> int:
        return max(math.prod(sizes[mode] for mode in half) for half in (modes[:cut], modes[cut:]))

    cut = min(range(len(modes) - 1, 0, -1), key=larger_half)
    return _split(sizes, modes[:cut]), _split(sizes, modes[cut:])


def plan_layout(sample_shape: Shape) -> Layout:
    sizes = [mode for size in sample_shape if size > 1 for mode in _factor(size, _LONG_AXIS)] or [1]
    while len(sizes) > MOST_MODES:
        at = min(range(len(sizes) - 1), key=lambda at: sizes[at] * sizes[at + 1])
        sizes[at : at + 2] = [sizes[at] * sizes[at + 1]]
    tree = _split(sizes, range(len(sizes)))
    return Layout(tuple(sizes), (tree,) if isinstance(tree, int) else tree)
