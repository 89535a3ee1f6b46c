"""What every format gives and takes: an array that moves in parts, cut along one axis."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import NamedTuple, TypeAlias

from htrise._types import Array, DType, Shape

# Gives the indices from start to stop of one axis, with the axes in the file's order.
# Each call starts where the last one stopped, so a format need not seek.
Read: TypeAlias = Callable[[int, int], Array]


class Source(NamedTuple):
    """An array in a file. It holds nothing open, so there can be thousands."""

    label: str  # for messages
    variable: str | None
    shape: Shape
    dtype: DType
    reading: Callable[[int], AbstractContextManager[Read]]  # along this axis


# Only the array that is asked for is looked at: the others may be of any type.
Opener: TypeAlias = Callable[[], Source]


class Export(NamedTuple):
    """An array to write. Its parts follow each other along `axis`; an array of no axes is one part."""

    variable: str | None
    shape: Shape
    dtype: DType
    axis: int
    parts: Iterable[Array]
