"""What the formats that need another library share: importing it, its failures, and its open files."""

import importlib
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from htrise._formats.source import Box, Read, along
from htrise._types import Array, DType, Shape

_PACKAGES = {"PIL": "pillow", "zarr": '"zarr>=3"'}
_COMPLEX_PARTS = (("r", "i"), ("re", "im"), ("real", "imag"))
_READ_AHEAD = 1 << 23  # values
_open: dict[tuple[Callable[[str], Any], str], tuple[Any, list[None]]] = {}


class MissingLibraryError(ImportError):
    pass


class UnreadableError(ValueError):
    """A reader's own refusal, which names the file, the cause and the way out."""


def import_library(module: str, purpose: str) -> Any:
    """Imports an optional library, or says what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        name = module.partition(".")[0]
        cause = "is not installed" if isinstance(error, ModuleNotFoundError) else f"does not load ({error})"
        raise MissingLibraryError(
            f"{purpose} needs {name}, which {cause}; run: pip install {_PACKAGES.get(name, name)}"
        ) from None


def damaged(label: str, cause: object) -> ValueError:
    return UnreadableError(f"{label} is damaged ({cause}); restore it from a copy, or write it again")


@contextmanager
def parsing(label: str, kind: str) -> Iterator[None]:
    """For calls into a library, which may raise anything at a file that it cannot make sense of."""
    try:
        yield
    except (MemoryError, PermissionError, MissingLibraryError, UnreadableError):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        advice = "check its suffix, that it is whole, and that no program is writing it"
        if "requires the 'imagecodecs' package" in cause:  # tifffile has no exception for that
            advice = "run: pip install imagecodecs"
        raise ValueError(f"{label} cannot be read as {kind} ({cause}); {advice}") from None


@contextmanager
def writing(kind: str) -> Iterator[None]:
    """For calls into a library that reports a full disk in its own way."""
    try:
        yield
    except (RuntimeError, AttributeError, KeyError) as error:
        raise OSError(None, f"cannot be written as {kind} ({error}); check the free space, or use .npz") from None


@contextmanager
def shared(opener: Callable[[str], Any], path: str) -> Iterator[Any]:
    """One handle for all the variables that are being read from a file."""
    if (opener, path) not in _open:
        _open[opener, path] = opener(path), []
    file, users = _open[opener, path]
    users.append(None)
    try:
        yield file
    finally:
        users.pop()
        if not users:
            del _open[opener, path]
            file.close()


@contextmanager
def slicing(find: Callable[[ExitStack], tuple[Any, Shape | None]], label: str, kind: str, axis: int) -> Iterator[Read]:
    """A `Read` for a library's array. `find` returns it and its chunks' shape, and puts its file on the stack."""
    with ExitStack() as stack:
        with parsing(label, kind):
            array, chunks = find(stack)
        unguarded = reader(array, chunks, axis)

        def read(start: int, stop: int) -> Array:
            with parsing(label, kind):
                return unguarded(start, stop)

        yield read


def boxing(find: Callable[[ExitStack], tuple[Any, Shape | None]], label: str, kind: str, box: Box) -> Array:
    """A `Source.box` for a library's array; see `slicing`."""
    with ExitStack() as stack, parsing(label, kind):
        return _plain(find(stack)[0][box or ...])


def reader(array: Any, chunks: Shape | None, axis: int) -> Read:
    """For any array that takes slices."""
    shape, held, values = tuple(array.shape), range(0), np.empty(0)

    def read(start: int, stop: int) -> Array:
        nonlocal held, values
        if not shape:
            return _plain(array[...])
        if not chunks or chunks[axis] == 1:
            return _plain(array[along(axis, start, stop)])
        if stop - 1 not in held:
            # A chunk is unpacked whole, so small batches should share it.
            most = start + _READ_AHEAD * shape[axis] // math.prod(shape)
            held = range(start, max(stop, min(stop + -stop % chunks[axis], most, shape[axis])))
            values = _plain(array[along(axis, start, held.stop)])
        return values[along(axis, start - held.start, stop - held.start)]

    return read


def plain_dtype(dtype: DType) -> DType:
    """A compound of a real and an imaginary part is complex."""
    if dtype.names in _COMPLEX_PARTS and dtype[0] == dtype[1] and dtype[0].kind in "fiu":
        return np.result_type(dtype[0], np.complex64)
    return dtype


def _plain(values: Any) -> Array:
    array = values if np.ma.isMaskedArray(values) else np.asarray(values)
    if array.dtype.names and (dtype := plain_dtype(array.dtype)).kind == "c":
        return np.stack([array[name] for name in array.dtype.names], -1).astype(dtype.char.lower()).view(dtype)[..., 0]
    return np.array(array.tolist(), str) if array.dtype.kind in "OT" else array
