"""NumPy's .npy: a header, then the values. Nothing is ever unpickled."""

import io
import math
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from tokenize import TokenError
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from htrise._formats.library import damaged
from htrise._formats.slabs import Slabs, as_bytes, fill
from htrise._formats.source import UNNAMED, Box, Contents, Export, Exports, Read, Source
from htrise._types import Array, DType, Shape

_MOST_HEADER_BYTES = 1 << 14
COPIED_AT_ONCE = 1 << 20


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
        shape = self.shape or (1,)
        return (shape[::-1], len(shape) - 1 - axis) if self.fortran_order else (shape, axis)


def read_header(file: IO[bytes], size: int, label: str) -> Header:
    """`size` is the bytes of the whole .npy file, against which the header is checked."""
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


@contextmanager
def unpacking(
    file: IO[bytes], header: Header, axis: int, guarded: Callable[[], AbstractContextManager[None]]
) -> Iterator[Read]:
    """A `Read` for a compressed file, which cannot seek back. `guarded` turns its failures into our messages."""
    shape, stored_axis = header.as_stored(axis)

    def rest() -> Iterator[bytes]:
        with guarded():
            yield from iter(partial(file.read, COPIED_AT_ONCE), b"")

    def read(start: int, stop: int) -> Array:
        values = np.empty((*shape[:stored_axis], stop - start, *shape[stored_axis + 1 :]), header.dtype)
        with guarded():
            file.seek(header.offset + start * (values.nbytes // max(stop - start, 1)))
            fill(file, as_bytes(values))
        if stop == shape[stored_axis]:
            for _ in rest():  # the checksum is tested at the end
                pass
        return values.T if header.fortran_order else values

    if math.prod(shape[:stored_axis]) == 1:
        yield read
        return
    # Each batch is spread over the whole array: unpack it once, to a file that can seek.
    with ExitStack() as stack:
        try:
            unpacked = stack.enter_context(tempfile.TemporaryFile(buffering=0))
            for data in rest():
                while data:
                    data = data[unpacked.write(data) :]
        except OSError as error:
            error.filename = f"the temporary folder {tempfile.gettempdir()} (set by TMPDIR)"
            raise
        yield reader(unpacked, header, axis)


@contextmanager
def reading(path: str, header: Header, axis: int) -> Iterator[Read]:
    with open(path, "rb") as file:
        yield reader(file, header, axis)


def box(path: str, header: Header, index: Box) -> Array:
    """Mapped, unlike the batches, as a box is small and scattered."""
    order: Any = "F" if header.fortran_order else "C"
    return np.array(np.memmap(path, header.dtype, "r", header.offset, header.shape, order)[index])


def source(path: str, header: Header) -> Source:
    return Source(path, header.shape, header.dtype, partial(reading, path, header), box=partial(box, path, header))


def read(path: str) -> Contents:
    with open(path, "rb") as file:
        header = read_header(file, os.fstat(file.fileno()).st_size, path)
    return Contents({UNNAMED: source(path, header)})


def write_header(file: IO[bytes], export: Export) -> None:
    fields = {"descr": export.dtype.str, "fortran_order": False, "shape": export.shape}
    npy_format.write_array_header_1_0(file, fields)


def write_values(file: IO[bytes], export: Export) -> None:
    """To the end of a file that can seek and be read."""
    header = Header(export.shape, False, export.dtype, file.tell())
    file.truncate(header.end)
    slabs, start = Slabs(file, header.offset, export.shape or (1,), export.dtype, export.axis), 0
    for part in map(np.atleast_1d, export.parts):
        slabs.write(start, part)
        start += part.shape[export.axis]


def write(path: str, exports: Exports) -> None:
    with open(path, "w+b") as file:
        write_header(file, exports.only)
        write_values(file, exports.only)
