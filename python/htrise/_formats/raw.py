"""Values and nothing else, in C order. The user gives their shape and type."""

import math
import os

from htrise._formats import npy
from htrise._formats.source import UNNAMED, Contents, Exports
from htrise._types import DType, Shape


def read(path: str, shape: Shape, dtype: DType, several: bool) -> Contents:
    """`shape` is a sample's if the file holds it many times or is one of `several` files, and else the array's."""
    size, unit = os.path.getsize(path), math.prod(shape) * dtype.itemsize
    if not size or size % unit:
        raise ValueError(
            f"{path} has {size:,} bytes, which is no multiple of the {unit:,} of {dtype.name} values of shape {shape}; "
            "check --shape and --dtype"
        )
    header = npy.Header(shape if size == unit else (size // unit, *shape), False, dtype, 0)
    return Contents({UNNAMED: npy.source(path, header)}, snapshot=several and size == unit)


def write(path: str, exports: Exports) -> None:
    with open(path, "w+b") as file:
        npy.write_values(file, exports.only)
