"""What every format gives and takes: arrays that move in parts, cut along one axis."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from htrise._types import Array, DType, Shape

# Gives the indices from start to stop of one axis, with the axes in the file's order.
# No call starts before the last one stopped, so a format need not seek back.
Read: TypeAlias = Callable[[int, int], Array]
Attrs: TypeAlias = Mapping[str, Any]
Dims: TypeAlias = tuple[str, ...]

TEXT: DType = np.dtype(str)  # of any length
UNNAMED = ""
NO_ATTRS: Attrs = MappingProxyType({})


class ChoiceError(Exception):
    """The inputs leave a choice open, or do not allow the one that was made."""


class Source(NamedTuple):
    """An array in a file, neither unpacked nor masked. It holds nothing open, so there can be thousands."""

    label: str  # for messages
    shape: Shape
    dtype: DType
    reading: Callable[[int], AbstractContextManager[Read]]  # along this axis
    dims: Dims | None = None
    attrs: Attrs = NO_ATTRS

    def whole(self) -> Array:
        if 0 in self.shape:
            return np.empty(self.shape, self.dtype)
        with self.reading(0) as read:
            return read(0, self.shape[0] if self.shape else 1).reshape(self.shape)


class Contents(NamedTuple):
    """What a file holds. Names in a group are "group/name", and its attributes "/group/name"."""

    sources: Mapping[str, Source]  # under UNNAMED where a format has no names
    attrs: Attrs = NO_ATTRS
    unlimited: Sequence[str] = ()  # the dimensions that can grow
    snapshot: bool = False  # the format says that the whole file is one sample


class Input(NamedTuple):
    path: str
    contents: Contents


class Export(NamedTuple):
    """An array to write. Its parts follow each other along `axis`; an array of no axes is one part."""

    shape: Shape
    dtype: DType
    axis: int
    parts: Iterable[Array]
    dims: Dims | None = None
    attrs: Attrs = NO_ATTRS

    def placed(self) -> Iterator[tuple[Any, Array]]:
        """Pairs of an index into the whole array, and the part that goes there."""
        start = 0
        for part in self.parts:
            stop = start + (part.shape[self.axis] if self.shape else 1)
            yield along(self.axis, start, stop) if self.shape else ..., part
            start = stop


class Exports(NamedTuple):
    """What a file is to hold, named as in `Contents`."""

    arrays: Mapping[str, Export]
    attrs: Attrs = NO_ATTRS
    unlimited: Sequence[str] = ()

    @property
    def only(self) -> Export:
        (export,) = self.arrays.values()
        return export


def along(axis: int, start: int, stop: int) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(start, stop))


def variable_label(path: str, name: str) -> str:
    return f"{path} (variable {name!r})"
