"""netCDF 3 and 4, through netCDF4, with its unpacking and masking turned off."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import numpy as np

from htrise._formats import groups
from htrise._formats.library import damaged, import_library, parsing, shared, slicing, writing
from htrise._formats.source import TEXT, Contents, Export, Exports, Source, variable_label
from htrise._types import DType, Shape

_KIND = "netCDF"
_CACHE_BYTES = 1 << 20  # the library's own is up to 64 MB for each variable


def _open(path: str, mode: str = "r") -> Any:
    # An absolute path cannot be taken for a URL.
    file = import_library("netCDF4", _KIND).Dataset(os.path.abspath(path), mode)
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    return file


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _groups(child)


def _dimension(dimension: Any) -> str:
    return groups.joined(dimension.group().path, dimension.name)


def _attrs(holder: Any) -> dict[str, Any]:
    return {name: holder.getncattr(name) for name in holder.ncattrs()}


def _categories(variable: Any) -> dict[str, Any]:
    """An enumeration, as CF's flags."""
    if not (members := getattr(variable.datatype, "enum_dict", None)):
        return {}
    return {"flag_values": np.array(list(members.values()), variable.dtype), "flag_meanings": " ".join(members)}


def _dtype(variable: Any) -> DType:
    if variable.dtype is str:
        return TEXT
    return np.dtype(object if type(variable.datatype).__name__ == "VLType" else variable.dtype)


def read(path: str) -> Contents:
    sources, attrs, unlimited = {}, dict[str, Any](), []
    with parsing(path, _KIND), shared(_open, path) as file:
        for group in _groups(file):
            attrs |= groups.flat_attrs(group.path, _attrs(group))
            unlimited += [_dimension(dimension) for dimension in group.dimensions.values() if dimension.isunlimited()]
            for variable in group.variables.values():
                name = groups.joined(group.path, variable.name)
                label, dims = variable_label(path, name), tuple(map(_dimension, variable.get_dims()))
                reading = partial(slicing, partial(_find, path, name), label, _KIND)
                own = _categories(variable) | _attrs(variable)
                sources[name] = Source(label, variable.shape, _dtype(variable), reading, dims, own)
        least = _least_size(file) if file.disk_format == "NETCDF3" else 0
    # The library reads zeros past the end of a netCDF 3 file.
    if (size := os.path.getsize(path)) < least:
        raise damaged(path, f"it has {size:,} of at least {least:,} bytes")
    return Contents(sources, attrs, unlimited)


def _least_size(file: Any) -> int:
    """The fewest bytes that this netCDF 3 file can have: its values, and a header in the classic format."""

    def field(size: int) -> int:
        return 4 + size + -size % 4

    def listed(holder: Any) -> int:
        sizes = ((name, len(v) if isinstance(v, str) else np.asarray(v).nbytes) for name, v in _attrs(holder).items())
        return 8 + sum(field(len(name)) + 4 + field(size) for name, size in sizes)

    size = 24 + sum(field(len(name)) + 4 for name in file.dimensions) + listed(file)
    for name, variable in file.variables.items():
        size += field(len(name)) + field(4 * variable.ndim) + listed(variable) + 12
        size += math.prod(variable.shape) * variable.dtype.itemsize
    return size


def _find(path: str, name: str, stack: ExitStack) -> tuple[Any, Shape | None]:
    variable = stack.enter_context(shared(_open, path))[name]
    if not isinstance(chunks := variable.chunking(), list):
        return variable, None
    variable.set_var_chunk_cache(size=_CACHE_BYTES)
    return variable, tuple(chunks)


def write(path: str, exports: Exports) -> None:
    file = _open(path, "w")
    try:
        with writing(_KIND):
            for group, attrs in groups.attrs_by_group(exports.attrs).items():
                _set_attrs(_group(file, group), attrs)
            for name, export in exports.arrays.items():
                try:
                    variable = _create(file, name, export, exports)
                except RuntimeError as error:
                    if not _is_bad_name(error):
                        raise
                    raise ValueError(f"netCDF refuses the name of {name!r} or of its axes; write .h5 or .npz") from None
                for index, part in export.placed():
                    variable[index] = part.astype(object if variable.dtype is str else variable.dtype, copy=False)
            file.close()
    except BaseException:
        with suppress(RuntimeError, OSError):
            file.close()
        raise


def _group(file: Any, path: str) -> Any:
    return file.createGroup(path) if path else file


def _create(file: Any, name: str, export: Export, exports: Exports) -> Any:
    dimensions = []
    for path, size in zip(groups.named_dims(name, export.dims, len(export.shape)), export.shape, strict=True):
        group, short = groups.split(path)
        owner = _group(file, group)
        if short not in owner.dimensions:
            owner.createDimension(short, None if path in exports.unlimited else size)
        if path not in exports.unlimited and len(owner.dimensions[short]) != size:
            raise ValueError(f"{name!r} and another variable differ in the length of {path!r}; choose with --var")
        dimensions.append(owner.dimensions[short])
    attrs, (group, short) = dict(export.attrs), groups.split(name)
    dtype = _storable(export.dtype)
    fill = attrs.pop("_FillValue", None)
    filters = export.compression_keywords(_deflate)
    chunks = export.chunk_shape if filters else export.chunks
    variable = _group(file, group).createVariable(
        short, dtype, dimensions, fill_value=fill, chunksizes=chunks, **filters
    )
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    if isinstance(variable.chunking(), list):
        variable.set_var_chunk_cache(size=_CACHE_BYTES)
    # xarray reads bytes with this mark as booleans.
    _set_attrs(variable, attrs | ({"dtype": "bool"} if export.dtype.kind == "b" else {}))
    return variable


def _deflate(level: int) -> dict[str, Any]:
    return {"compression": "zlib", "complevel": level, "shuffle": True}


def _storable(dtype: DType) -> Any:
    if dtype.kind == "U" or (dtype.kind == "S" and dtype.itemsize > 1):
        return str
    if dtype.kind in "cmM" or dtype.itemsize > 8:
        raise ValueError(f"netCDF has no type for {dtype} values; write .npz or .zarr")
    return np.dtype({"b1": "i1", "f2": "f4"}.get(dtype.str[1:], dtype.str[1:]))


def _set_attrs(holder: Any, attrs: dict[str, Any]) -> None:
    for name, value in attrs.items():
        array = np.asarray(value)
        if array.dtype.kind in "SUcmM":
            text = np.char.decode(array, errors="replace") if array.dtype.kind == "S" else array.astype(str)
            plain = text.ravel().tolist() if text.ndim else text.item()
        else:
            plain = array.ravel().astype(_storable(array.dtype))
        try:
            holder.setncattr(name, plain)
        except AttributeError as error:
            if not _is_bad_name(error):
                raise
            warnings.warn(f"attribute {name!r} left out, as netCDF refuses that name; .h5 keeps it", stacklevel=1)


def _is_bad_name(error: Exception) -> bool:
    """Illegal, or reserved as PyTables' CLASS is. The library's errors carry no code."""
    return any(cause in str(error) for cause in ("illegal characters", "name in use", "NC_MAX_NAME"))
