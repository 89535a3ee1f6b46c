"""What a file remembers of its inputs, in attributes that docs/format.md specifies."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from htrise._storage.records import FormatError
from htrise._stream.stream import Stream
from htrise._types import DType, Shape

PREFIX = "_htrise"
_BATCH_AXIS, _DTYPE, _VARIABLE = f"{PREFIX}_batch_axis", f"{PREFIX}_source_dtype", f"{PREFIX}_variable"
_DTYPE_NAME = re.compile(r"[<>|][fiubmM]\d+(\[\w+\])?")


class Origin(NamedTuple):
    """The defaults describe a file that the library wrote."""

    batch_axis: int = 0
    dtype: DType | None = None
    variable: str | None = None

    def source_shape(self, shape: Shape) -> Shape:
        """A stream's shape, with the axes in the source's order."""
        return (*shape[1 : self.batch_axis + 1], shape[0], *shape[self.batch_axis + 1 :])


def remember(stream: Stream, origin: Origin) -> None:
    if origin.batch_axis:
        stream.attrs[_BATCH_AXIS] = origin.batch_axis
    if origin.dtype is not None:
        stream.attrs[_DTYPE] = origin.dtype.str
    if origin.variable is not None:
        stream.attrs[_VARIABLE] = origin.variable


def recall(stream: Stream, path: str) -> Origin:
    axis, name, variable = stream.attrs.get(_BATCH_AXIS, 0), stream.attrs.get(_DTYPE), stream.attrs.get(_VARIABLE)
    with suppress(TypeError):
        known_axis = type(axis) is int and 0 <= axis < stream.ndim
        if known_axis and (name is None or _DTYPE_NAME.fullmatch(name)) and isinstance(variable, str | None):
            return Origin(axis, None if name is None else np.dtype(name), variable)
    raise FormatError(f"{path} has {PREFIX} attributes that cannot be read here; upgrade htrise, or use htrise.open")
