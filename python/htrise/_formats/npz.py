"""NumPy's .npz: a zip archive of .npy files, which can only be read and written from front to back."""

import math
import os
import shutil
import struct
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO
from zipfile import BadZipFile, ZipFile

import numpy as np

from htrise._formats import npy
from htrise._formats.slabs import as_bytes, fill
from htrise._formats.source import Export, Opener, Read, Source
from htrise._types import Array

_COPIED_AT_ONCE = 1 << 20
# zipfile has no one exception for damage: a wrong flag, for one, reads as encryption or an unknown method.
_DAMAGE = (BadZipFile, zlib.error, struct.error, EOFError, RuntimeError, OSError, OverflowError, UnicodeError)


@contextmanager
def _unzipping(label: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.filename is not None:
            raise
        raise npy.damaged(label, str(error) or "it ends too soon") from None


@contextmanager
def _member(path: str, name: str, label: str) -> Iterator[tuple[IO[bytes], int]]:
    with ExitStack() as stack:
        with _unzipping(label):
            archive = stack.enter_context(ZipFile(path))
            file = stack.enter_context(archive.open(f"{name}.npy"))
        yield file, archive.getinfo(f"{name}.npy").file_size


def sources(path: str) -> dict[str | None, Opener]:
    with _unzipping(path), ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    return {name: partial(_source, path, name) for name in names}


def _source(path: str, name: str) -> Source:
    label = f"{path} (array {name!r})"
    with _member(path, name, label) as (file, size), _unzipping(label):
        header = npy.read_header(file, size, label)
    return Source(label, name, header.shape, header.dtype, partial(_reading, path, name, label, header))


@contextmanager
def _reading(path: str, name: str, label: str, header: npy.Header, axis: int) -> Iterator[Read]:
    shape, stored_axis = header.as_stored(axis)
    with _member(path, name, label) as (file, _), ExitStack() as stack:

        def rest() -> Iterator[bytes]:
            with _unzipping(label):
                yield from iter(partial(file.read, _COPIED_AT_ONCE), b"")

        def read(start: int, stop: int) -> Array:
            values = np.empty((*shape[:stored_axis], stop - start, *shape[stored_axis + 1 :]), header.dtype)
            with _unzipping(label):
                file.read(0 if start else header.offset)
                fill(file, as_bytes(values))
            if stop == shape[stored_axis]:
                for _ in rest():  # the checksum is tested at the member's end
                    pass
            return values.T if header.fortran_order else values

        if math.prod(shape[:stored_axis]) == 1:
            yield read
            return
        # Each batch is spread over the whole member: unpack it once, to a file that can seek.
        try:
            unpacked = stack.enter_context(tempfile.TemporaryFile(buffering=0))
            for data in rest():
                while data:
                    data = data[unpacked.write(data) :]
        except OSError as error:
            error.filename = f"the temporary folder {tempfile.gettempdir()} (set by TMPDIR)"
            raise
        yield npy.reader(unpacked, header, axis)


def write(path: str, export: Export) -> None:
    with ZipFile(path, "w") as archive, archive.open(f"{export.variable or 'data'}.npy", "w", force_zip64=True) as file:
        if math.prod(export.shape[: export.axis]) == 1:
            npy.write_header(file, export)
            for part in export.parts:
                file.write(as_bytes(part).data)
            return
        with tempfile.TemporaryFile(dir=os.path.dirname(os.path.abspath(path))) as whole:
            npy.write_to(whole, export)
            whole.seek(0)
            shutil.copyfileobj(whole, file, _COPIED_AT_ONCE)
