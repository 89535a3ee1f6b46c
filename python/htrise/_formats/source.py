"""What every format gives and takes: arrays that move in parts, cut along one axis."""

import json
import math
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
Box: TypeAlias = tuple[slice, ...]  # a slice for each axis
Dims: TypeAlias = tuple[str, ...]

TEXT: DType = np.dtype(str)  # of any length
UNNAMED = ""
NO_ATTRS: Attrs = MappingProxyType({})
_CHUNK_VALUES = 1 << 20
_LEAST_COMPRESSED = 1 << 10  # values


class Json(str):
    """An attribute that is nested, as Zarr's may be, as JSON."""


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
    # As `reading`, but gives masked arrays, for a format whose own library decides what is missing.
    masked: Callable[[int], AbstractContextManager[Read]] | None = None
    default_fill: bool = False  # netCDF's default fill value means "missing", unless there is a `_FillValue`
    box: Callable[[Box], Array] | None = None  # reads any part, in a format that can seek; masked as by `masked`
    was_packed: Attrs = NO_ATTRS  # the attributes of a packing that a library has applied already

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
    # For netCDF, HDF5 and Zarr. `compression` is the level of the format's usual lossless method, from 0 to 9, or else
    # keywords for the library's call that creates the array.
    chunks: Shape | None = None
    compression: int | Mapping[str, Any] = 0
    default_fill: bool = True  # for netCDF: whether the default fill value of bytes is to mean "missing"

    @property
    def chunk_shape(self) -> Shape:
        """`chunks`, or else a shape that is cut along `axis` first, and then from the outermost axis on."""
        if self.chunks is not None:
            return self.chunks
        chunks = [max(size, 1) for size in self.shape]
        for axis in sorted(range(len(chunks)), key=lambda axis: axis != self.axis):
            most = max(_CHUNK_VALUES * chunks[axis] // math.prod(chunks), 1)
            chunks[axis] = math.ceil(chunks[axis] / math.ceil(chunks[axis] / most))
        return tuple(chunks)

    def compression_keywords(self, at_level: Callable[[int], Mapping[str, Any]]) -> Mapping[str, Any]:
        """Empty if the array is not to be compressed. A level is not worth its overhead on a small array."""
        if not isinstance(self.compression, int):
            return self.compression
        worthwhile = math.prod(self.shape) >= _LEAST_COMPRESSED and self.dtype.kind not in "SU"
        return at_level(self.compression) if self.compression and worthwhile else {}

    def placed(self) -> Iterator[tuple[Any, Array]]:
        """Pairs of an index into the whole array, and the values that go there. No chunk is written twice."""
        if not self.shape:
            yield from ((..., part) for part in self.parts)
            return
        start, step, waiting = 0, self.chunk_shape[self.axis], list[Array]()
        for part in self.parts:
            waiting.append(part)
            count = sum(one.shape[self.axis] for one in waiting)
            if whole := count if start + count == self.shape[self.axis] else count - count % step:
                values = part if len(waiting) == 1 else np.concatenate(waiting, self.axis)
                yield along(self.axis, start, start + whole), values[along(self.axis, 0, whole)]
                start, waiting = start + whole, [values[along(self.axis, whole, count)].copy()] * (whole < count)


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


def attribute(value: Any) -> Any:
    """As `Json` if no array holds it: a mapping, None, or a list of mixed types."""
    kinds = {type(part) for part in value} if isinstance(value, list) else {type(value)}
    nested = kinds & {dict, list, type(None)} or (len(kinds) > 1 and kinds & {str, bool})
    return Json(json.dumps(value, default=_listed)) if nested else value


def plain_attribute(value: Any) -> Any:
    """The inverse of `attribute`."""
    return json.loads(value) if isinstance(value, Json) else value


def _listed(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
