"""MATLAB's .mat: through SciPy, which reads a variable whole, or from version 7.3 on as HDF5."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

import numpy as np

from htrise._formats import cf, hdf5
from htrise._formats.library import import_library, parsing
from htrise._formats.source import Contents, Read, Source, along, variable_label
from htrise._types import DType

_KIND = "a MATLAB file"
_CLASSES = {"double": "f8", "single": "f4", "logical": "?"}
_CLASSES |= {name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")}
_VERSION_7_3 = (b"\x00\x02IM", b"\x02\x00MI")


def read(path: str) -> Contents:
    with open(path, "rb") as file:
        if file.read(128)[124:] in _VERSION_7_3:
            sources = hdf5.read(path).sources
            return Contents({name: _transposed(one) for name, one in sources.items() if not name.startswith("#")})
    with parsing(path, _KIND):
        listed = import_library("scipy.io", _KIND).whosmat(path, appendmat=False)
    sources = {}
    for name, shape, kind in listed:
        label, dtype = variable_label(path, name), np.dtype(_CLASSES.get(kind, object))
        if dtype.kind in "fb" and not name.startswith("__"):  # the listing does not tell what is complex or sparse
            values = _load(path, name)
            sparse = not isinstance(values, np.ndarray)
            dtype = (
                np.dtype(object)
                if sparse
                else np.result_type(dtype, np.complex64)
                if values.dtype.kind == "c"
                else dtype
            )
        if not name.startswith("__"):
            sources[name] = Source(label, shape, dtype, partial(_loading, path, name, dtype))
    return Contents(sources)


def _load(path: str, name: str) -> Any:
    with parsing(variable_label(path, name), _KIND):
        return import_library("scipy.io", _KIND).loadmat(path, appendmat=False, variable_names=[name])[name]


@contextmanager
def _loading(path: str, name: str, dtype: DType, axis: int) -> Iterator[Read]:
    values = _load(path, name)
    if values.dtype.kind == "c" and dtype.kind != "c":
        raise ValueError(f"{variable_label(path, name)} holds complex integers; convert them to single or double")
    # MATLAB stores whole numbers in a narrower type than their own.
    yield lambda start, stop: values[along(axis, start, stop)].astype(dtype, copy=False)


def _transposed(source: Source) -> Source:
    """MATLAB's arrays are in Fortran order, and HDF5 lists their axes backwards."""
    kind = cf.text(source.attrs, "MATLAB_class")
    plain = source.dtype.kind in "fiu" and "MATLAB_empty" not in source.attrs
    dtype = np.dtype(_CLASSES.get(kind, object) if plain else object)
    dtype = source.dtype if source.dtype.kind == "c" else dtype
    return Source(source.label, source.shape[::-1], dtype, partial(_reading, source.reading, len(source.shape), dtype))


@contextmanager
def _reading(
    reading: Callable[[int], AbstractContextManager[Read]], ndim: int, dtype: DType, axis: int
) -> Iterator[Read]:
    with reading(ndim - 1 - axis) as read:
        yield lambda start, stop: read(start, stop).T.astype(dtype, copy=False)
