"""Netpbm's grey and colour pictures. Pillow would stretch their counts to 255 or 65535."""

import math
import re
import warnings
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from htrise._formats.library import slicing
from htrise._formats.source import UNNAMED, Contents, Dims, Source
from htrise._types import DType, Shape

_KIND = "an image"
_LONGEST_HEADER = 1 << 16  # bytes
_HEADER = re.compile(rb"P([2356])" + rb"(?:\s|#[^\r\n]*[\r\n])+(\d+)" * 3 + rb"(?:#[^\r\n]*)?\s")


def read(path: str) -> Contents | None:
    """None for any other picture."""
    with open(path, "rb") as file:
        if (header := _HEADER.match(file.read(_LONGEST_HEADER))) is None:
            return None
    kind, width, height, maxval = map(int, header.groups())
    shape = (height, width, *(3,) * (kind % 3 == 0))
    dims: Dims = ("y", "x", "color")
    dtype = np.dtype(np.uint16 if maxval > 255 else np.uint8)
    if as_frame := len(shape) == 3 and maxval > 255:  # as a PNG of 16-bit colour is
        shape, dims = (1, *shape), ("time", *dims)
    reading = partial(slicing, partial(_load, path, header.end(), shape, dtype, kind < 4), path, _KIND)
    attrs = {} if maxval in (255, 65535) else {"maxval": maxval}
    return Contents({UNNAMED: Source(path, shape, dtype, reading, dims[: len(shape)], attrs)}, snapshot=not as_frame)


def _load(path: str, offset: int, shape: Shape, dtype: DType, is_text: bool, stack: ExitStack) -> tuple[Any, None]:
    with open(path, "rb") as file:
        data, count = file.read()[offset:], math.prod(shape)
    if is_text:
        words = re.sub(rb"#[^\r\n]*", b"", data).split()
        values, more = np.array(list(map(int, words[:count])), dtype), words[count:] != []
    else:
        values, more = (
            np.frombuffer(data, dtype.newbyteorder(">"), count),
            data[count * dtype.itemsize :].strip() != b"",
        )
    if more:
        warnings.warn(f"{path} has more after its first picture, which is left out", stacklevel=1)
    return values.astype(dtype).reshape(shape), None
