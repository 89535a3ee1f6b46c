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

from htrise._formats import npy
from htrise._formats.library import damaged
from htrise._formats.slabs import as_bytes
from htrise._formats.source import Contents, Export, Exports, Read, Source, variable_label

# zipfile has no one exception for damage: a wrong flag, for one, reads as encryption or an unknown method.
_DAMAGE = (BadZipFile, zlib.error, struct.error, EOFError, RuntimeError, OSError, OverflowError, UnicodeError)


@contextmanager
def _unzipping(label: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.filename is not None:
            raise
        raise damaged(label, str(error) or "it ends too soon") from None


@contextmanager
def _member(path: str, name: str, label: str) -> Iterator[tuple[IO[bytes], int]]:
    with ExitStack() as stack:
        with _unzipping(label):
            archive = stack.enter_context(ZipFile(path))
            file = stack.enter_context(archive.open(f"{name}.npy"))
        yield file, archive.getinfo(f"{name}.npy").file_size


def read(path: str) -> Contents:
    with _unzipping(path), ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    return Contents({name: _source(path, name) for name in names})


def _source(path: str, name: str) -> Source:
    label = variable_label(path, name)
    with _member(path, name, label) as (file, size), _unzipping(label):
        header = npy.read_header(file, size, label)
    return Source(label, header.shape, header.dtype, partial(_reading, path, name, label, header))


@contextmanager
def _reading(path: str, name: str, label: str, header: npy.Header, axis: int) -> Iterator[Read]:
    with _member(path, name, label) as (file, _), npy.unpacking(file, header, axis, partial(_unzipping, label)) as read:
        yield read


def write(path: str, exports: Exports) -> None:
    if cut := [name for name in exports.arrays if "\0" in name]:
        raise ValueError(f"a zip archive refuses the name of {cut[0]!r}; choose it with --var, and write .npy")
    with ZipFile(path, "w") as archive:
        for name, export in exports.arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                _write_member(file, export, os.path.dirname(os.path.abspath(path)))


def _write_member(file: IO[bytes], export: Export, folder: str) -> None:
    npy.write_header(file, export)
    if math.prod(export.shape[: export.axis]) == 1:
        for part in export.parts:
            file.write(as_bytes(part).data)
        return
    with tempfile.TemporaryFile(dir=folder) as whole:
        npy.write_values(whole, export)
        whole.seek(0)
        shutil.copyfileobj(whole, file, npy.COPIED_AT_ONCE)
