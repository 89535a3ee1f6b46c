"""Zarr 2 and 3 in a folder, with xarray's names for axes and missing values."""

import base64
import json
import os
import struct
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from htrise._formats import groups
from htrise._formats.library import MissingLibraryError, import_library, parsing, slicing
from htrise._formats.source import TEXT, UNNAMED, Attrs, Contents, Exports, Source, variable_label
from htrise._types import Shape

_KIND = "Zarr"
_DIMS = "_ARRAY_DIMENSIONS"


def is_store(path: str) -> bool:
    return any(os.path.isfile(os.path.join(path, name)) for name in ("zarr.json", ".zgroup", ".zarray"))


def _zarr() -> Any:
    zarr = import_library("zarr", _KIND)
    if zarr.__version__.startswith("2."):
        raise MissingLibraryError('Zarr needs zarr 3 or later, and so Python 3.11; run: pip install "zarr>=3"')
    return zarr


def _store(path: str, read_only: bool = True) -> Any:
    """Zarr could take a plain path for a URL, but not this store."""
    return _zarr().storage.LocalStore(path, read_only=read_only)


def _items(item: Any) -> Iterator[Any]:
    yield item
    if isinstance(item, _zarr().Group):
        for _, member in sorted(item.members(), key=lambda pair: pair[0]):
            yield from _items(member)


def read(path: str) -> Contents:
    sources, attrs = {}, dict[str, Any]()
    with parsing(path, _KIND), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        for item in _items(_zarr().open(_store(path), mode="r")):
            if isinstance(item, _zarr().Group):
                attrs |= groups.flat_attrs(item.path, _attrs(item))
            else:
                sources[item.path or UNNAMED] = _source(path, item)
    return Contents(sources, attrs)


def _source(path: str, array: Any) -> Source:
    label, attrs = variable_label(path, array.path) if array.path else path, _attrs(array)
    attrs.pop(_DIMS, None)
    if array.metadata.zarr_format == 2:
        names = array.attrs.get(_DIMS)
        # Only for xarray does the value of unwritten chunks mean "missing".
        if names is not None and array.fill_value is not None and array.dtype.kind in "fiu":
            attrs["_FillValue"] = array.dtype.type(array.fill_value)
    else:
        names = array.metadata.dimension_names
        if isinstance(fill := attrs.get("_FillValue"), str) and array.dtype.kind == "f":
            attrs["_FillValue"] = array.dtype.type(struct.unpack("<d", base64.b64decode(fill))[0])
    dims = tuple(groups.joined(groups.split(array.path)[0], name) for name in names) if names and all(names) else None
    reading = partial(slicing, partial(_find, path, array.path), label, _KIND)
    return Source(label, array.shape, TEXT if array.dtype.kind == "T" else array.dtype, reading, dims, attrs)


def _attrs(item: Any) -> dict[str, Any]:
    def storable(value: Any) -> bool:
        kinds = {type(part) for part in value} if isinstance(value, list) else {type(value)}
        return kinds <= {int, float} or kinds in ({str}, {bool})

    return {name: value if storable(value) else json.dumps(value) for name, value in item.attrs.items()}


def _find(path: str, name: str, stack: ExitStack) -> tuple[Any, Shape | None]:
    array = _zarr().open_array(_store(path), path=name, mode="r")
    return array, array.chunks


def write(path: str, exports: Exports) -> None:
    """In format 2, which every reader knows."""
    root = _zarr().open_group(_store(path, read_only=False), mode="w-", zarr_format=2)
    for group, attrs in groups.attrs_by_group(exports.attrs).items():
        (root.require_group(group) if group else root).attrs.update(_json(attrs))
    for name, export in exports.arrays.items():
        if {"", ".", ".."} & set(name.replace("\\", "/").split("/")):
            raise ValueError(f"Zarr cannot have a variable named {name!r}; write .h5 or .npz")
        attrs = dict(export.attrs)
        fill = np.ravel(attrs.pop("_FillValue"))[0] if "_FillValue" in attrs else None
        attrs[_DIMS] = [groups.split(dim)[1] for dim in groups.named_dims(name, export.dims, len(export.shape))]
        array = root.create_array(
            name,
            shape=export.shape,
            dtype=str if export.dtype.kind == "U" else export.dtype,
            chunks=export.chunk_shape,
            fill_value=fill,
            attributes=_json(attrs),
            config={"write_empty_chunks": True},  # with no fill value, a chunk that is left out is undefined
            **{"compressors": None, **export.compression_keywords(_blosc)},
        )
        for index, part in export.placed():
            array[index] = part
    _zarr().consolidate_metadata(root.store)


def _blosc(level: int) -> dict[str, Any]:
    return {"compressors": import_library("numcodecs", _KIND).Blosc("zstd", level)}


def _json(attrs: Attrs) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        array = np.asarray(value)
        if array.dtype.kind == "S":
            array = np.char.decode(array, errors="replace")
        return (array.astype(str) if array.dtype.kind in "cmM" else array).tolist()

    return {name: plain(value) for name, value in attrs.items()}
