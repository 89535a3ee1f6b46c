"""NumPy's .npy: a header, then the values. Nothing is ever unpickled."""

import io
import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from tokenize import TokenError
from typing import IO, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from htrise._formats.slabs import Slabs
from htrise._formats.source import Export, Opener, Read, Source
from htrise._types import DType, Shape

_MOST_HEADER_BYTES = 1 << 14


class Header(NamedTuple):
    shape: Shape
    fortran_order: bool
    dtype: DType
    offset: int

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def as_stored(self, axis: int) -> tuple[Shape, int]:
        """The shape and axis in C order, in which a Fortran array is its transpose."""
        return (self.shape[::-1], len(self.shape) - 1 - axis) if self.fortran_order else (self.shape, axis)


def damaged(label: str, cause: object) -> ValueError:
    return ValueError(f"{label} is damaged ({cause}); restore it from a copy, or write it again")


def read_header(file: IO[bytes], size: int, label: str) -> Header:
    """Of an array that has `size` bytes in all."""
    head = io.BytesIO(file.read(_MOST_HEADER_BYTES))
    if not head.getvalue().startswith(npy_format.MAGIC_PREFIX):
        raise ValueError(f"{label} is not in the .npy format; check its suffix, or write it with numpy.save")
    try:
        first = npy_format.read_magic(head)[0] == 1
        fields = npy_format.read_array_header_1_0(head) if first else npy_format.read_array_header_2_0(head)
    except (ValueError, TypeError, LookupError, SyntaxError, TokenError, RecursionError):
        raise damaged(label, "its header cannot be read") from None
    header = Header(*fields, head.tell())
    if min(header.shape, default=0) < 0:
        raise damaged(label, f"its shape is {header.shape}")
    # Objects are pickled, so their size says nothing. They are refused by their type.
    if size < header.end and not header.dtype.hasobject:
        raise damaged(label, f"it has {size:,} of its {header.end:,} bytes")
    if size > header.end and not header.dtype.hasobject:
        warnings.warn(f"{label} has {size - header.end:,} bytes after its array, which are left out", stacklevel=2)
    return header


def reader(file: IO[bytes], header: Header, axis: int) -> Read:
    """For a file that can seek."""
    shape, axis = header.as_stored(axis)
    slabs = Slabs(file, header.offset, shape, header.dtype, axis)
    return (lambda start, stop: slabs.read(start, stop).T) if header.fortran_order else slabs.read


def sources(path: str) -> dict[str | None, Opener]:
    return {None: partial(_source, path)}


def _source(path: str) -> Source:
    with open(path, "rb") as file:
        header = read_header(file, os.fstat(file.fileno()).st_size, path)
    return Source(path, None, header.shape, header.dtype, partial(_reading, path, header))


@contextmanager
def _reading(path: str, header: Header, axis: int) -> Iterator[Read]:
    with open(path, "rb") as file:
        yield reader(file, header, axis)


def write_header(file: IO[bytes], export: Export) -> None:
    fields = {"descr": export.dtype.str, "fortran_order": False, "shape": export.shape}
    npy_format.write_array_header_1_0(file, fields)


def write_to(file: IO[bytes], export: Export) -> None:
    """To an empty file that can seek and be read."""
    write_header(file, export)
    header = Header(export.shape, False, export.dtype, file.tell())
    file.truncate(header.end)
    slabs, start = Slabs(file, header.offset, export.shape or (1,), export.dtype, export.axis), 0
    for part in map(np.atleast_1d, export.parts):
        slabs.write(start, part)
        start += part.shape[export.axis]


def write(path: str, export: Export) -> None:
    with open(path, "w+b") as file:
        write_to(file, export)
