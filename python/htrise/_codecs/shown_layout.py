"""What a stream of chunks shows as its layout: a flat tree at full rank, whose leaves each tile picks for itself."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from htrise._codecs.options import Options
from htrise._model.layout import Layout
from htrise._types import Array, Shape

_LEAF = "per tile"


def chunk_layout(options: Options) -> Layout:
    modes = tuple(chunk_ranks(options).values())
    return Layout(modes, tuple(range(len(modes))), options.tile, (_LEAF,) * len(modes), _LEAF)


def chunk_ranks(options: Options) -> dict[Shape, int]:
    return {(mode,): size for mode, size in enumerate(options.tile or options.sample_shape or (1,))}


def chunk_cores(options: Options) -> dict[Shape, Array]:
    """No basis is shared by all tiles, so each is the identity."""
    return {modes: _identity(size) for modes, size in chunk_ranks(options).items()}


def _identity(size: int) -> Array:
    """A read-only view of 2 * size - 1 values, since an axis may be long."""
    line = np.zeros(2 * size - 1)
    line[size - 1] = 1
    return sliding_window_view(line, size)[::-1]
