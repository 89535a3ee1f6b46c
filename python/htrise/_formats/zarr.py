"""Zarr 2 and 3 in a folder or a zip archive, with xarray's names for axes and missing values."""

import base64
import os
import struct
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np

from htrise._api.loading import listed
from htrise._formats import cf, groups
from htrise._formats.library import MissingLibraryError, boxing, import_library, parsing, shared, slicing
from htrise._formats.source import (
    TEXT,
    UNNAMED,
    Attrs,
    Contents,
    Exports,
    Source,
    attribute,
    plain_attribute,
    variable_label,
)
from htrise._types import Shape

_KIND = "Zarr"
_METADATA = ("zarr.json", ".zgroup", ".zarray")
_RESERVED = (*_METADATA, ".zattrs", ".zmetadata")
_LONGEST_NAME = 255  # bytes, in most file systems
_DIMS = "_ARRAY_DIMENSIONS"


def is_store(path: str) -> bool:
    return any(os.path.isfile(os.path.join(path, name)) for name in _METADATA)


def zipped_root(path: str) -> str | None:
    """The folder of the store in a zip archive, which is "" unless the folder itself was zipped."""
    with suppress(BadZipFile), ZipFile(path) as archive:
        folders = {folder for folder, name in map(groups.split, archive.namelist()) if name in _METADATA}
        if folders and all(folder.startswith(min(folders, key=len)) for folder in folders):
            return min(folders, key=len)
    return None


def _zarr() -> Any:
    zarr = import_library("zarr", _KIND)
    if zarr.__version__.startswith("2."):
        raise MissingLibraryError('Zarr needs zarr 3 or later, and so Python 3.11; run: pip install "zarr>=3"')
    return zarr


def _store(path: str, read_only: bool = True) -> Any:
    """Zarr could take a plain path for a URL, but not these stores."""
    if os.path.isfile(path):
        return _zarr().storage.ZipStore(path, mode="r")
    return _zarr().storage.LocalStore(path, read_only=read_only)


def _items(item: Any) -> Iterator[Any]:
    yield item
    if isinstance(item, _zarr().Group):
        for _, member in sorted(item.members(), key=lambda pair: pair[0]):
            yield from _items(member)


def read(path: str) -> Contents:
    root = zipped_root(path) or "" if os.path.isfile(path) else ""
    with parsing(path, _KIND), warnings.catch_warnings(), shared(_store, path) as store:
        warnings.filterwarnings("ignore", "Object at .* is not recognized|Consolidated metadata")
        top = _zarr().open(store, path=root, mode="r")
        summed_up = {item.path for item in _items(top)}
        if isinstance(top, _zarr().Group):  # consolidated metadata is not renewed when an array grows
            top = _zarr().open_group(store, path=root, mode="r", use_consolidated=False)
        items = {item.path.removeprefix(root).lstrip("/"): item for item in _items(top)}
        arrays = {name: item for name, item in items.items() if not isinstance(item, _zarr().Group)}
        shapes, attrs = {name: array.shape for name, array in arrays.items()}, dict[str, Any]()
        for name in sorted(items.keys() - arrays.keys()):
            attrs |= groups.flat_attrs(name, _attrs(items[name]))
            folders = [found for found in Path(path, name).glob("[!.]*") if found.is_dir()]
            summed_up |= {groups.joined(name, folder.name) for folder in folders}
        sources = {name or UNNAMED: _source(path, name, array, shapes) for name, array in arrays.items()}
    if absent := sorted(summed_up - {item.path for item in items.values()}):
        warnings.warn(f"{path}: {listed(absent)} left out, being absent or having no metadata", stacklevel=1)
    return Contents(sources, attrs)


def _source(path: str, name: str, array: Any, shapes: Mapping[str, Shape]) -> Source:
    label, attrs = variable_label(path, name) if name else path, _attrs(array)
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
    dims = None
    if names and any(names):
        named = zip(
            (dim or f"{groups.split(name)[1]}_dim_{axis}" for axis, dim in enumerate(names)), array.shape, strict=True
        )
        dims = tuple(groups.inherited_dim(groups.split(name)[0], dim, size, shapes) for dim, size in named)
    elif names is not None and not array.shape:
        dims = ()
    reading = partial(slicing, partial(_find, path, array.path), label, _KIND)
    box = partial(boxing, partial(_find, path, array.path), label, _KIND)
    return Source(label, array.shape, TEXT if array.dtype.kind == "T" else array.dtype, reading, dims, attrs, box=box)


def _attrs(item: Any) -> dict[str, Any]:
    return {name: attribute(value) for name, value in item.attrs.items()}


def _find(path: str, name: str, stack: ExitStack) -> tuple[Any, Shape | None]:
    array = _zarr().open_array(stack.enter_context(shared(_store, path)), path=name, mode="r")
    return array, array.chunks


def write(path: str, exports: Exports) -> None:
    """In format 2, which every reader knows."""
    groups.check_names(exports, _KIND, _is_legal, ".h5 or .npz")
    root = _zarr().open_group(_store(path, read_only=False), mode="w-", zarr_format=2)
    for group, attrs in groups.attrs_by_group(exports.attrs).items():
        (root.require_group(group) if group else root).attrs.update(_json(attrs))
    for name, export in exports.arrays.items():
        attrs, fill = dict(export.attrs), cf.typed_fill(export.attrs, export.dtype)
        attrs.pop("_FillValue", None)
        if _DIMS in attrs:
            warnings.warn(
                f"attribute {_DIMS!r} of {name!r} left out, as Zarr has the axes under that name", stacklevel=1
            )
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


def _is_legal(name: str) -> bool:
    return name not in _RESERVED and "\\" not in name and len(name.encode()) <= _LONGEST_NAME


def plugin(options: Mapping[str, Any], fill: Any) -> dict[str, Any]:
    config = {"id": "htrise", "fill_value": fill, **options}
    return {"compressors": import_library("numcodecs", _KIND).get_codec(config)}


def _blosc(level: int) -> dict[str, Any]:
    return {"compressors": import_library("numcodecs", _KIND).Blosc("zstd", level)}


def _json(attrs: Attrs) -> dict[str, Any]:
    def plain(name: str, value: Any) -> Any:
        if isinstance(value, str):
            return plain_attribute(value)
        array = np.asarray(value)
        return (groups.attribute_text(name, array, _KIND) if array.dtype.kind in "ScmM" else array).tolist()

    return {name: plain(name, value) for name, value in attrs.items()}
